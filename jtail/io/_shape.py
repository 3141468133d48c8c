"""What a table's rows look like, and so which rows of a file are not its data."""

import collections
import re
from collections.abc import Callable
from typing import NamedTuple

from jtail.io import _headings as words
from jtail.io._dates import is_date
from jtail.io._numbers import is_missing, is_number
from jtail.io._text import COMMENT, is_value

_SUMMARY = re.compile(
    r"(grand |sub)?totals?|summe?|gesamt|mean|average|median|count|min(imum)?|max(imum)?|end"
    r"|sources?|notes?|#(?![a-z]).*|[*©].*",
    re.I,
)


def is_spoilt(row: list[str]) -> bool:
    """Whether these are values gone wrong, such as #DIV/0! or "about 1.5", rather than names."""
    return all(
        is_missing(cell) or re.fullmatch(r"#[A-Z].*|-?inf|.*\d[.,]\d.*", cell) for cell in row
    )


def is_ruled(row: list[str]) -> bool:
    """Whether it only lays out the columns: with dashes, or with widths such as 5s and 10d."""
    return all(re.fullmatch(r"\d+[sdn]|[-=_+: ]{3,}|", cell) for cell in row)


class Shape(NamedTuple):
    """What most rows with values look like."""

    date_place: int | None
    numeric: list[int]

    @classmethod
    def of(cls, rows: list[list[str]]) -> "Shape":
        rows = [row for row in rows if not COMMENT.match(row[0])] or rows
        rows = [row[:200] for row in rows[:150] + rows[150 :: max(len(rows) // 50, 1)]]
        rows = [row for row in rows if any(map(is_value, row))]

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

        # Digits such as 20240131 may be an amount; beyond the first column, more must show it.
        numeric = places(is_number)
        dated = [j for j in places(is_date) if not j or j not in numeric]
        return cls(next(iter(dated), None), [j for j in numeric if j not in dated])

    def has_date(self, row: list[str]) -> bool:
        return self.date_place is not None and is_date("".join(row[self.date_place :][:1]))

    def is_comment(self, row: list[str]) -> bool:
        """Where the first column holds labels, as a loan's, one may start with a number sign."""
        if row[0][:1] not in "#%/" or not COMMENT.match(row[0]):
            return False
        return 0 in (self.date_place, *self.numeric) or not any(map(is_value, row[1:]))

    def is_data(self, row: list[str]) -> bool:
        row = row[:200]
        if self.is_comment(row):
            return False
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

    def is_annotation(self, row: list[str]) -> bool:
        """Whether a row between the header and the data only describes them, as units do."""
        if row[0].endswith(":") or is_ruled(row) or self.is_comment(row):
            return True
        if len(row) > 1 and set(row) <= {"-", ""}:  # a dash for "no unit"
            return True
        if self.has_date(row) or row[0][:1].isdigit() or is_spoilt(row):
            return False
        if not any(map(is_number, row)):
            return True
        # A word in place of the date, before a count such as the number of decimals.
        counts = all(len(cell) < 3 for cell in row if is_number(cell))
        described = counts or words.mentions(row[0], words.ATTRIBUTE)
        return self.date_place == 0 and described and not is_missing(row[0])

    def is_footer(self, row: list[str]) -> bool:
        cells = [cell for cell in row if not is_missing(cell)]
        if not cells or re.match(r"\d+[-/.]\d", cells[0]):
            return False
        if self.has_date(row):
            return False
        if _SUMMARY.fullmatch(cells[0]):
            return True
        prose = ":" in cells[0] or " " in cells[0]
        if not any(map(is_number, cells)):
            return self.date_place is not None or prose or len(row) < len(self.numeric)
        labelled = (
            0 in (self.date_place, *self.numeric) and cells[0] == row[0] and row[0][0].isalpha()
        )
        return labelled and (
            ":" in row[0]
            or len(cells) < len(self.numeric)
            or (self.date_place == 0 and not re.search(r"\d", row[0]))
            or row[0].count(" ") > 2
        )
