"""The names of a table's columns, from the rows above its data."""

import re
import unicodedata

from jtail.io import _headings as words
from jtail.io._dates import is_date
from jtail.io._numbers import is_number
from jtail.io._shape import Shape, is_ruled, is_spoilt
from jtail.io._text import COMMENT, is_value

_LABELS = words.LABEL | words.PARTS["year"] - {"y", "an"}
_FIELDS = words.KNOWN - words.DATE | words.ADJUSTED | words.LAST | words.PRICE | words.VALUE


def header_among(rows: list[list[str]], shape: Shape, columns: int) -> int | None:
    """The row that names the columns, among those above data that have this many."""
    needed = [j for j in shape.numeric if j] or [0]

    def rank(place: int) -> tuple[object, ...]:
        row = rows[place]
        names = [row[j] for j in needed]
        described = shape.date_place == 0 and words.is_one_of(row[0], words.ATTRIBUTE)
        # Units are in lower case, where MS and FT are tickers; and mm after hh is minutes.
        units = sum(
            words.is_one_of(row[j], words.UNITS) and not row[j].isupper() and row[j - 1] != "hh"
            for j in needed
        )
        return (
            sum(map(bool, row)) <= columns + 2,  # or else it is prose, parted at its spaces
            any(words.is_one_of(cell, _LABELS) for cell in row[:200]),
            not row[0].endswith(":"),
            not any(map(is_number, row)),
            not (all(name[0] in "[(" for name in names) or is_ruled(row) or described),
            not COMMENT.match(row[0]),
            len(set(names)) == len(names),
            -units,
            shape.date_place == 0 and words.is_one_of(row[0], words.NAME),
            -place if not row[0] else -len(rows),
            place,
        )

    # A comment is the header only as the last words before the data.
    width = max([*needed, shape.date_place or 0]) + 1
    full = [
        place
        for place, row in enumerate(rows)
        if len(row) > needed[-1]
        and all(row[j] for j in needed)
        and not shape.has_date(row)
        and not (place and is_spoilt(row))
        and not (COMMENT.match(row[0]) and (place < len(rows) - 3 or len(row) < width))
    ]
    return max(full, key=rank, default=None)


def is_no_header(rows: list[list[str]], place: int, data: list[str]) -> bool:
    """Whether the best of the rows above the widest `data` is but a title, a detail, or data."""
    row, filled = rows[place], [sum(map(bool, own)) for own in rows]
    if len(data) > 2 and filled[place] == 1 and row[0]:
        return " " in row[0] and sum(map(is_value, data)) > 2
    if filled[place] > len(data) > 1 and is_date(data[0]):
        return filled.count(filled[place]) > 2  # rows of details, such as "station, id, 39001"
    long = any(len(cell) > 4 and is_number(cell) for cell in row)  # longer than a year
    return not place and is_value(row[0]) and long and 4 * sum(map(is_value, row)) >= 3 * len(row)


def name_in(cell: str) -> str:
    return unicodedata.normalize("NFC", re.sub(r"[\r\n\u00a0]+", " ", cell))


def names_in(row: list[str]) -> list[str]:
    """The names in a header, without the sign that makes it a comment."""
    bare = row[0].lstrip("#% ")
    known = row[0][:2] in ("# ", "% ") or words.is_one_of(bare, _LABELS | words.KEY)
    return list(map(name_in, [bare if known else row[0], *row[1:]]))


def _spread(row: list[str], width: int) -> list[str]:
    """Fill each empty cell from its left, since a merged cell is written only once."""
    cells = [name_in(cell) for cell in (row + [""] * width)[:width]]
    for j in range(1, width):
        cells[j] = cells[j] or cells[j - 1]
    return cells


def two_rows(
    rows: list[list[str]], place: int, shape: Shape
) -> tuple[list[str], list[str], int] | None:
    """For a header in two rows: what each column holds, whose it is, and the second row's place.

    One row repeats a few fields, such as Close and Volume, and the other says whose they are.
    """
    header = names_in(rows[place])
    width = len(header)
    # The shape knows the first 200 columns only.
    valued = [j for j in range(1, width) if j in shape.numeric or (j >= 200 and header[j])]
    repeated = len({header[j] for j in valued}) < len(valued)

    def fields_in(row: list[str]) -> int:
        return sum(words.mentions(row[j], _FIELDS) for j in valued)

    for other in sorted(range(len(rows)), key=lambda k: abs(k - place))[1:8]:
        partner = _spread(rows[other], width)
        if shape.has_date(rows[other]) or not all(partner[j] for j in valued):
            continue
        upper, lower = (partner, header) if other < place else (header, partner)
        fields, owners = (upper, lower) if fields_in(upper) > fields_in(lower) else (lower, upper)
        titled = shape.date_place == 0 and words.is_one_of(owners[0], words.SUBJECT)
        titled &= sum(map(bool, rows[other])) > 1 and fields_in(fields) > fields_in(owners)
        if (repeated or titled) and len({(fields[j], owners[j]) for j in valued}) == len(valued):
            names = [field if own else "" for field, own in zip(fields, header, strict=True)]
            if shape.date_place == 0 and not words.is_one_of(names[0], _LABELS):
                names[0] = "Date"
            return names, owners, other
    return None


def made_up(row: list[str], shape: Shape) -> list[str]:
    """Names for a file that starts with its data."""
    series = iter(range(len(row)))
    return ["date" if j == shape.date_place else f"x{next(series)}" for j in range(len(row))]


def counts_columns(row: list[str]) -> bool:
    """Whether it reads 0, 1, 2, as pandas names an array's columns."""
    labels = row[not row[0] :]
    return len(row) > 1 and labels == [str(j) for j in range(len(labels))]
