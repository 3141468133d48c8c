"""A table's cells, still as text. A column becomes numbers only when it is asked for."""

import contextlib
import dataclasses
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from jtail._names import find_name
from jtail._result import listed
from jtail._types import Floats
from jtail.io import _headings as words
from jtail.io._dates import is_clock, is_date, is_serial
from jtail.io._numbers import is_letter, is_missing, is_number, mark_of, numbers

_POWERS = {"K": 3, "k": 3, "M": 6, "B": 9, "T": 12}  # as in a volume of 1.18M
_WHOLE = re.compile(r"-?(\d+([.,]0*)?|\d{1,3}(\D\d{3})+([.,]0+)?|\d\.\d+[eE]\+?\d+)")
_NO_VALUES = words.KEY | words.FLAG


@dataclasses.dataclass
class Grid:
    names: list[str]
    owners: list[str]  # under a header of two rows, whose each column is; or else empty
    columns: list[Sequence[str]]
    lines: Sequence[int]
    headed: bool  # or else the names are made up
    date_place: int | None  # of the first column of written dates
    numeric: list[int]  # the columns that mostly hold numbers
    decimal: str | None  # the user's mark
    delimiter: str
    origin: str  # from which serial days count
    _marks: dict[int, str | None] = dataclasses.field(default_factory=dict)

    def places_of(self, wanted: str | Sequence[str], option: str) -> list[int]:
        """The columns that a user names in an option."""
        places = []
        for name in [wanted] if isinstance(wanted, str) else wanted:
            found = find_name(str(name), self.names)
            if found is None:
                raise ValueError(
                    f"{option} names {name!r}, which is not among {listed(self.names)}"
                )
            places.append(self.names.index(found))
        return places

    def cells(self, place: int, rows: Any = None) -> Sequence[str]:
        column = self.columns[place]
        return column if rows is None else [column[row] for row in rows.tolist()]

    def some_cells(self, place: int) -> list[str]:
        """A few cells that are not missing, from all over the column."""
        column = self.columns[place]
        spread = [*column[:10], *column[10 :: max(len(column) // 20, 1)]]
        return [cell for cell in spread if not is_missing(cell)]

    def holds_dates(self, place: int) -> bool:
        cells = self.some_cells(place)
        name = self.names[place]
        named = words.mentions(name, words.DATE - {"data"}) or words.words_of(name) == ("day",)
        if named and "to" not in words.words_of(name) and cells and all(map(is_serial, cells)):
            return True
        return 2 * sum(not is_number(cell) and is_date(cell) for cell in cells) > len(cells)

    def is_text(self, place: int) -> bool:
        """Whether a column holds words or codes, as against numbers, even mistyped ones."""
        name = self.names[place]
        coded = words.mentions(name, _NO_VALUES) and not words.mentions(name, words.VALUE)
        if not coded and any(map(is_number, self.columns[place][:5])):
            return False
        cells = {cell for cell in self.columns[place] if not is_missing(cell)}
        if any(map(is_number, cells)):
            # Codes may be digits in part. One word among many numbers is a slip, though.
            others = sum(not is_number(cell) for cell in cells)
            return coded and others > 0 and (len(cells) < 20 or 5 * others > len(cells))
        like_numbers = any(cell.lstrip("+-(")[:1].isdigit() for cell in cells)
        return bool(cells) and (
            not like_numbers or coded or len(cells) == 1 or all(map(is_clock, cells))
        )

    def _mark(self, place: int) -> str | None:
        if place not in self._marks:
            self._marks[place] = mark_of(self.columns[place])
        return self._marks[place]

    def _file_mark(self) -> str | None:
        """The decimal mark that all columns agree on."""
        if -1 not in self._marks:
            marks = set(map(self._mark, self.numeric)) - {None}
            self._marks[-1] = marks.pop() if len(marks) == 1 else None
        return self._marks[-1]

    def numbers(self, place: int, rows: Any = None, letters: set[str] | None = None) -> Floats:
        """Parse a column's `rows`, or all of them.

        If a set of `letters` is given, a lone letter counts as missing and is added to it.
        """
        cells = self.cells(place, rows)
        lines = self.lines if rows is None else [self.lines[row] for row in rows.tolist()]
        try:
            return self._parsed(place, cells, lines)
        except ValueError:
            sized = words.mentions(self.names[place], words.VOLUME | words.MAYBE_VOLUME)
            found = set() if letters is None else set(filter(is_letter, cells))
            if not (sized or found):
                raise
        if letters is not None:
            letters |= found
        powers = [_POWERS.get(cell[-1:], 0) * (sized and len(cell) > 1) for cell in cells]
        bare = [
            "" if cell in found else cell[:-1].strip() if power else cell
            for cell, power in zip(cells, powers, strict=True)
        ]
        return self._parsed(place, bare, lines) * 10.0 ** np.array(powers)

    def numbers_if_any(self, place: int, rows: Any = None) -> Floats | None:
        """The column's numbers, or None if it has other text. It may not be wanted at all."""
        with contextlib.suppress(ValueError):
            return self.numbers(place, rows, set())
        return None

    def whole_numbers(self, place: int, faulty: int | None = None) -> Any:
        """A column of whole numbers, or None. Given `faulty`, a few other cells become that."""
        some = self.some_cells(place)
        if 10 * sum(not _WHOLE.fullmatch(cell) for cell in some) >= max(len(some), 1):
            return None
        column = self.columns[place]
        values = self.numbers_if_any(place)
        if values is None and faulty is not None:
            values = np.array([float(cell) if cell.isdecimal() else np.nan for cell in column])
        if values is None:
            return None
        sound = (np.abs(values) < 2.0**63) & (values == np.floor(values))
        if sound.mean() < (1 if faulty is None else 0.9):
            return None
        return np.where(sound, values, faulty or 0).astype(np.int64)

    def _parsed(self, place: int, cells: Sequence[str], lines: Sequence[int]) -> Floats:
        mark = self.decimal or self._mark(place) or self._file_mark()
        # Where semicolons or dates with points hint at Europe, 1.234 may well be thousands.
        dotted = self.date_place is not None and "." in self.columns[self.date_place][0][:5]
        usual = self.delimiter == "," or not (
            dotted or (self.delimiter == ";" and len(self.names) > 1)
        )
        return numbers(self.names[place], cells, lines, mark, usual)
