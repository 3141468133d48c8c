"""Finding the table among a file's rows: its header, and the titles and footers around it."""

import collections
import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import NamedTuple

from jtail._checks import Floats, folded
from jtail._result import counted
from jtail.io._dates import is_date
from jtail.io._numbers import is_missing, is_number, mark_of, numbers
from jtail.io._sources import Remarks, Row

DATE_NAMES = {"date", "dates", "datetime", "datum", "fecha", "data", "observationdate", "tradedate"}
YEAR_NAMES = {"year", "jahr", "annee", "ano", "anno", "jaar", "wateryear"}
LABEL_NAMES = DATE_NAMES | YEAR_NAMES | {"day", "index", "time", "timestamp", "timeperiod"}

_SUMMARY = re.compile(
    r"(grand |sub)?totals?|summe?|gesamt|mean|average|median|count|min(imum)?|max(imum)?|end"
    r"|sources?|notes?|#(?![a-z]).*|[*©].*",
    re.I,
)


class Grid(NamedTuple):
    """A table's cells, still as text."""

    names: list[str]
    columns: list[Sequence[str]]
    lines: Sequence[int]
    date_place: int | None
    decimal: str | None  # the user's mark
    file_mark: str | None  # the one that all columns agree on
    delimiter: str

    def is_text(self, place: int) -> bool:
        """Whether a column holds words, and no attempt at a number."""
        cells = {cell for cell in self.columns[place] if not is_missing(cell)}
        return bool(cells) and not any(
            cell.lstrip("+-(")[:1].isdigit() or is_number(cell) for cell in cells
        )

    def numbers(self, place: int) -> Floats:
        cells = self.columns[place]
        mark = self.decimal or mark_of(cells) or self.file_mark
        # Where semicolons or dates with points hint at Europe, 1.234 may well be thousands.
        dotted = self.date_place is not None and "." in self.columns[self.date_place][0][:5]
        usual = self.delimiter == "," or not (
            dotted or (self.delimiter == ";" and len(self.names) > 1)
        )
        return numbers(self.names[place], cells, self.lines, mark, usual)


class _Shape(NamedTuple):
    """What most rows with values look like."""

    date_place: int | None
    numeric: list[int]

    @classmethod
    def of(cls, rows: list[list[str]]) -> "_Shape":
        rows = [row for row in rows if any(is_number(cell) or is_date(cell) for cell in row)]

        def places(test: Callable[[str], bool]) -> list[int]:
            counts = collections.Counter(
                j for row in rows for j, cell in enumerate(row) if test(cell)
            )
            filled = collections.Counter(
                j for row in rows for j, cell in enumerate(row) if not is_missing(cell)
            )
            return sorted(
                j for j, count in counts.items() if 2 * count >= max(filled[j], len(rows) / 2)
            )

        # Digits such as 20240131 are a date only in the first column, or else an amount.
        dated = [j for j in places(is_date) if not j or j not in places(is_number)]
        return cls(next(iter(dated), None), [j for j in places(is_number) if j not in dated])

    def has_date(self, row: list[str]) -> bool:
        return self.date_place is not None and is_date("".join(row[self.date_place :][:1]))

    def is_data(self, row: list[str]) -> bool:
        if self.date_place is not None:
            return self.has_date(row) and any(
                is_number(cell) for j, cell in enumerate(row) if j != self.date_place
            )
        cells = [row[j] for j in self.numeric if j < len(row) and not is_missing(row[j])]
        return (
            2 * len(cells) > len(self.numeric)
            and all(map(is_number, cells))
            and not row[0].endswith(":")
        )

    def is_footer(self, row: list[str]) -> bool:
        words = [cell for cell in row if not is_missing(cell)]
        if not words or re.match(r"\d+[-/.]\d", words[0]):
            return False
        if self.has_date(row):
            return False
        if _SUMMARY.fullmatch(words[0]):
            return True
        prose = ":" in words[0] or " " in words[0]
        if not any(map(is_number, words)):
            return self.date_place is not None or prose or len(row) < len(self.numeric)
        labelled = (
            0 in (self.date_place, *self.numeric) and words[0] == row[0] and row[0][0].isalpha()
        )
        return labelled and (
            ":" in row[0]
            or len(words) < len(self.numeric)
            or (self.date_place == 0 and not re.search(r"\d", row[0]))
            or row[0].count(" ") > 2
        )


def _is_spoilt(row: list[str]) -> bool:
    """Whether these are values gone wrong, such as #DIV/0! or "about 1.5", rather than names."""
    return all(
        is_missing(cell) or re.fullmatch(r"#[A-Z].*|-?inf|.*\d[.,]\d.*", cell) for cell in row
    )


def _header_among(rows: list[list[str]], shape: _Shape) -> int | None:
    """The row that names the columns, among those above the data."""
    needed = [j for j in shape.numeric if j] or [0]

    def rank(place: int) -> tuple[object, ...]:
        row = rows[place]
        names = [row[j] for j in needed]
        return (
            any(folded(cell) in LABEL_NAMES for cell in row),
            not row[0].endswith(":"),
            not any(map(is_number, row)),
            not all(name[0] in "[(" for name in names),  # units
            len(set(names)) == len(names),
            -place if not row[0] else -len(rows),
            place,
        )

    full = [
        place
        for place, row in enumerate(rows)
        if len(row) > needed[-1]
        and all(row[j] for j in needed)
        and not shape.has_date(row)
        and not (place and _is_spoilt(row))
    ]
    return max(full, key=rank, default=None)


def _by_ticker(rows: list[Row], remarks: Remarks) -> list[Row]:
    """yfinance heads each column with a field and a ticker; keep each ticker's closing price."""
    heads = {folded(row[0]): row for _, row in rows[:2]}
    if set(heads) != {"price", "ticker"} or "Close" not in heads["price"]:
        return rows
    field = "Adj Close" if "Adj Close" in heads["price"] else "Close"
    kept = [j for j, name in enumerate(heads["price"]) if name == field or not j]
    remarks.notices.append(f"each ticker's {field!r} is used")
    rows = [(rows[1][0], ["Date", *heads["ticker"][1:]]), *rows[2:]]
    return [(line, [row[j] for j in kept if j < len(row)]) for line, row in rows]


def _name(cell: str) -> str:
    return unicodedata.normalize("NFC", re.sub(r"[\r\n\u00a0]+", " ", cell))


def find_table(rows: list[Row], delimiter: str, decimal: str | None, remarks: Remarks) -> Grid:
    rows = _by_ticker(rows, remarks)
    cells = [row for _, row in rows]
    shape = _Shape.of([row[:200] for row in cells[:150] + cells[150 :: max(len(cells) // 50, 1)]])
    first = next(
        (k for k, row in enumerate(cells[:1000]) if shape.is_data(row[:200])),
        min(1, len(cells) - 1),
    )
    if len(rows) < 2:
        raise ValueError("it has too few rows: a header and at least one row of numbers are needed")
    place = _header_among(cells[:first], shape)
    if place is None and first and not cells[first - 1][0].startswith("#"):
        place = max(range(first), key=lambda k: (sum(map(bool, cells[k])), k))
    if place is None:
        header, start = _unnamed(cells[first], shape, remarks), first
        start += header == cells[first]
    else:
        header, start = [cells[place][0].removeprefix("# "), *cells[place][1:]], place + 1
        if (
            len(header) == 1
            and place
            and rows[place - 1][0] + 1 == rows[place][0]
            and " " not in cells[place - 1][0]
        ):
            remarks.doubts.append(
                f"{header[0]!r} is taken for the header, and {cells[place - 1][0]!r} for a title"
            )
        while start < first and _is_annotation(cells[start], shape):
            start += 1
    end = len(rows)
    while end > start and shape.is_footer(cells[end - 1]):
        end -= 1
    valued = 0 in (shape.date_place, *shape.numeric)  # or else a loan's label may start with #
    body = [(line, row) for line, row in rows[start:end] if not (valued and row[0][:2] == "# ")]
    if not body:
        raise ValueError("it has too few rows: a header and at least one row of numbers are needed")
    kept = {line for line, _ in body} | {rows[first if place is None else place][0]}
    skipped = [line for line, _ in rows if line not in kept]
    if skipped:
        shown = ", ".join(map(str, skipped[:8])) + ", ..." * (len(skipped) > 8)
        remarks.notices.append(
            f"{counted(len(skipped), 'line')} of titles or notes left out: {shown}"
        )
    if len(header) == 1 and (blank := body[-1][0] - body[0][0] + 1 - len(body)):
        remarks.notices.append(f"{counted(blank, 'empty line')} left out")
    names, columns = _columns(list(map(_name, header)), body, shape)
    marks = {mark_of(columns[j]) for j in shape.numeric if j < len(columns)} - {None}
    file_mark = marks.pop() if len(marks) == 1 else None
    date_place = shape.date_place if (shape.date_place or 0) < len(names) else None
    return Grid(
        names, columns, [line for line, _ in body], date_place, decimal, file_mark, delimiter
    )


def _is_annotation(row: list[str], shape: _Shape) -> bool:
    """Such as units, between the header and the data."""
    values = shape.has_date(row) or any(map(is_number, row)) or _is_spoilt(row)
    return row[0].endswith(":") or not (values or re.match(r"\d", row[0]))


def _unnamed(row: list[str], shape: _Shape, remarks: Remarks) -> list[str]:
    """Names for a file that starts with numbers."""
    labels = row[not row[0] :]
    if (
        labels == [str(j) for j in range(len(labels))] and len(row) > 1
    ):  # as pandas names an array's columns
        return row
    if shape.date_place is None:
        if all(cell.isdigit() or not cell for cell in row):
            raise ValueError(
                "its first row holds data, or numbers as names; add a header row that names the"
                " columns"
            )
        remarks.doubts.append("it has no header, so its first row is read as data")
    series = iter(range(len(row)))
    return ["date" if j == shape.date_place else f"x{next(series)}" for j in range(len(row))]


def _columns(
    header: list[str], body: list[Row], shape: _Shape
) -> tuple[list[str], list[Sequence[str]]]:
    width = len(header)
    named = max((j + 1 for j, name in enumerate(header) if name), default=1)
    for line, row in body:
        if len(row) != width:
            holiday = len(row) == 1 and shape.has_date(row)
            if any(row[width:]) or (len(row) < named and not holiday):
                raise ValueError(
                    f"line {line} has {counted(len(row), 'cell')}, but the header has {width}; look"
                    " for a stray separator or quote, or see --delimiter"
                )
            row[:] = (row + [""] * width)[:width]
    columns: list[Sequence[str]] = list(zip(*(row for _, row in body), strict=True))
    for j, name in enumerate(header):
        if not name and j and j != shape.date_place and any(columns[j]) and any(header[:j]):
            at = next(k for k, cell in enumerate(columns[j]) if cell)
            raise ValueError(
                f"column {j + 1} has no name, but holds {columns[j][at][:60]!r} on line"
                f" {body[at][0]}"
            )
    for name, count in collections.Counter(filter(None, header)).items():
        if count > 1:
            raise ValueError(f"two columns are named {name!r}; rename one")
    return header, columns
