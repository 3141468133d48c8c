"""The role of each column, from its heading and its values: the one place that picks the series.

The labels of the rows and the keys of a long table have been taken out already; see `_columns`.
"""

import enum
import functools
from collections.abc import Sequence
from typing import Literal

import numpy as np

from jtail._result import listed
from jtail._types import Floats, is_dated
from jtail.io import _headings as words
from jtail.io import _quotes
from jtail.io._columns import Arranged, Column
from jtail.io._options import Remarks

# What a file is read for. "table" is `read_table`, which keeps every column of numbers. "any
# prices" are vouched for by the user, however rough, and "levels" are rates or the like.
Purpose = Literal["table", "prices", "any prices", "levels", "returns", "observations"]

_PARTS = frozenset().union(*words.PARTS.values())
_NUMBERED = {(word,) for word in ("id", "no", "nr", "number", "code")}  # as in "claim no"


class Role(enum.Enum):
    """What a column is for. The value is what a notice calls those that are left out."""

    SERIES = ""
    TEXT = "text"
    DATE = "parts of the date"
    KEY = "labels"
    QUOTE = "other quotes"
    VOLUME = "volumes and the like"
    CHANGE = "changes"
    FLAG = "flags"
    OTHER = "further details"


def series_in(table: Arranged, purpose: Purpose, asset: str, remarks: Remarks) -> list[Column]:
    """The series, under their final names. One asset's close is named `asset`, if that is given."""
    groups: dict[str, list[Column]] = {}
    for column in table.columns:
        groups.setdefault(column.owner, []).append(column)
    # Owners with the same fields are treated alike, as the one with the most rows shows.
    judged: dict[tuple[str, ...], _Judge] = {}
    for own in sorted(groups.values(), key=lambda own: -len(own[0].rows)):
        fields = tuple(column.field for column in own)
        if fields not in judged:
            judged[fields] = _Judge(table, own, purpose, remarks)
    series = []
    for own in groups.values():
        series += judged[tuple(column.field for column in own)].chosen(own, asset)
    left_out = [pair for judge in judged.values() for pair in judge.left_out()]
    if any(groups) and purpose != "table":
        # A key may itself name a field, as in rows of "AAA, close" and "AAA, volume".
        series = [column._replace(field=column.name, owner="") for column in series]
        judge = _Judge(table, series, purpose, remarks, by_headings=True)
        series, left_out = judge.chosen(series, asset), left_out + judge.left_out()
    _tell(table, left_out, remarks)
    return series


def years_in(table: Arranged) -> Floats | None:
    """The first column, if nothing else labels the rows and it runs through years as they do."""
    if type(table.index).__name__ != "RangeIndex" or len(table.columns) < 2:
        return None
    values = table.grid.numbers_if_any(table.columns[0].place)
    if values is None or len(values) < 10 or not (1750 < values.min() < values.max() < 2200):
        return None
    steps = np.diff(values) * np.sign(values[-1] - values[0])
    usual = np.median(steps)
    even = steps.min() > 0 and usual <= 1 and np.mean(np.abs(steps - usual) < 0.1 * usual) > 0.7
    return values if even else None


def _tell(table: Arranged, left_out: list[tuple[Column, Role]], remarks: Remarks) -> None:
    def is_unsure(column: Column) -> bool:
        """Words that vary may be the key of a long table, or numbers gone wrong."""
        marks = column.owner or words.mentions(column.field, words.FLAG | words.TIME)
        return not marks and len(set(table.grid.columns[column.place])) > 1

    parts = []
    for role in Role:
        own = [column for column, its in left_out if its is role]
        part = f"as {role.value}: {listed(list(dict.fromkeys(column.field for column in own)))}"
        if role is Role.TEXT and any(map(is_unsure, own)):
            remarks.doubts.append(f"left out {part}")
        elif own:
            parts.append(part)
    if parts:
        remarks.notices.append(f"left out {'; '.join(parts)}")


class _Judge:
    """The roles of one owner's columns, or of all columns where there are no owners."""

    def __init__(
        self,
        table: Arranged,
        columns: list[Column],
        purpose: Purpose,
        remarks: Remarks,
        by_headings: bool = False,
    ) -> None:
        self.table, self.columns, self.purpose, self.remarks = table, columns, purpose, remarks
        self.sample = functools.cache(lambda j: table.sample(columns[j]))
        self.roles = [Role.SERIES] * len(columns)
        self.assets: dict[int, str | None] = {}  # each close, and its asset's name if it has one
        self.owned = bool(columns and columns[0].owner)
        self.priced = any(_quotes.kind_of(own.field) in _quotes.CLOSES for own in columns)
        if by_headings:
            self._find_quotes(False)
            self._mark(Role.VOLUME, list(filter(self._has_volume_heading, self.open)))
            return
        for j in self.open:
            if table.grid.is_text(columns[j].place):
                self.roles[j] = Role.TEXT
        if self.owned:
            self._find_value()
        if purpose != "table":
            self._find_labels()
            self._find_quotes(True)
            self._mark(Role.VOLUME, list(filter(self._has_volume_heading, self.open)))
            self._find_idle()
            self._find_companions()
        if self.owned and purpose != "observations":  # an asset has one price, or one return
            returns = self._headed(words.CHANGE)
            closes = self._of_kinds(_quotes.CLOSES) if purpose != "table" else []
            self._keep_first(returns if purpose == "returns" else closes)

    @property
    def open(self) -> list[int]:
        """The columns that still count as series."""
        return [j for j, role in enumerate(self.roles) if role is Role.SERIES]

    def _mark(self, role: Role, places: Sequence[int]) -> None:
        """Give these columns a role, unless none would be left as a series."""
        if set(self.open) - set(places):
            for j in places:
                self.roles[j] = role

    def _known(self, j: int) -> Floats:
        values = self.sample(j)
        return np.zeros(0) if values is None else values[~np.isnan(values)]

    def _is_constant(self, j: int) -> bool:
        column = self.columns[j]
        if len(self._known(j)) < 3 or np.ptp(self._known(j)):
            return False
        return len(set(self.table.grid.cells(column.place, column.rows)) - {""}) == 1

    def _is_whole(self, j: int) -> bool:
        return len(self._known(j)) > 0 and not (self._known(j) % 1).any()

    def _roughness(self, j: int) -> float:
        """A typical change in the log of a positive column: 0.01 for prices, 0.4 for volumes."""
        values = self._known(j)
        if len(values) < 10 or values.min() < 0 or (values > 0).sum() < 5:
            return np.nan
        return float(np.median(np.abs(np.diff(np.log(values[values > 0])))))

    def _headed(self, known: words.Vocabulary) -> list[int]:
        return [j for j in self.open if words.mentions(self.columns[j].field, known)]

    def _find_value(self) -> None:
        """Keep one of an owner's fields: its value, or in a plain table its close."""
        grid = self.table.grid
        self._mark(
            Role.OTHER, [j for j in self.open if not any(grid.columns[self.columns[j].place])]
        )
        self._mark(Role.KEY, list(filter(self._is_constant, self.open)))
        best = [j for j in self.open if words.is_one_of(self.columns[j].field, words.VALUE)]
        self._keep_first(best + self._of_kinds(_quotes.CLOSES[:2]) * (self.purpose == "table"))

    def _of_kinds(self, kinds: Sequence[str]) -> list[int]:
        """The columns headed as these kinds of quote, in the order of the kinds."""
        own = {j: _quotes.kind_of(self.columns[j].field) for j in self.open}
        return [j for kind in kinds for j in own if own[j] == kind]

    def _keep_first(self, places: list[int]) -> None:
        self._mark(Role.OTHER, [j for j in self.open if places and j != places[0]])

    def _find_labels(self) -> None:
        """Mark the columns that only label the rows: parts of dates, counters, keys and flags."""

        def is_part(j: int) -> bool:
            named = words.is_one_of(
                self.columns[j].field, _PARTS - {"min", "mm", "m", "d", "h", "y"}
            )
            return named and self._is_whole(j) and is_dated(self.table.index)

        def counts_rows(j: int) -> bool:
            steps = set(np.diff(self._known(j)).tolist())
            return len(self._known(j)) >= 20 and steps in ({1}, {-1})

        def is_code(j: int) -> bool:
            """Headed as a key or a flag, and with a few values that repeat."""
            values = self._known(j)
            few = 4 * len(np.unique(values)) <= len(values) or len(values) < 8
            return self.sample(j) is None or not len(values) or (self._is_whole(j) and few)

        observed = self.purpose == "observations"
        self._mark(Role.DATE, list(filter(is_part, self.open)))
        self._mark(Role.KEY, list(filter(counts_rows, self.open)))
        if self.open[:1] == [0] and years_in(self.table) is not None:
            self._mark(Role.DATE, [0])
        numbered = [j for j in self.open if words.words_of(self.columns[j].field)[-1:] in _NUMBERED]
        self._mark(Role.KEY, list(filter(self._is_whole, numbered)))
        keys = [j for j in self._headed(words.KEY) if is_code(j) or self._is_constant(j)]
        counts = ("number", "of")
        self._mark(
            Role.KEY, [j for j in keys if words.words_of(self.columns[j].field)[:2] != counts]
        )
        # A measurement's error has decimals, as has an asset whose name holds such a word.
        flags = self._headed(words.FLAG)
        self._mark(Role.FLAG, [j for j in flags if is_code(j) or (observed and self._is_mark(j))])

    def _find_idle(self) -> None:
        """Mark the columns that never change, or hardly ever."""
        observed = self.purpose == "observations"
        constant = [
            j for j in self.open if self._is_constant(j) and (observed or self._is_whole(j))
        ]
        if constant and not observed and len(constant) < len(self.open):
            names = listed([self.columns[j].field for j in constant])
            self.remarks.doubts.append(f"{names} never changes, so it is taken for a label")
        self._mark(Role.KEY, constant)
        self._mark(Role.FLAG, list(filter(self._is_switch, self.open)))

    def _is_mark(self, j: int) -> bool:
        """Whether the heading ends in such a word, as "Sigma" and "Flow uncertainty" do."""
        return words.words_of(words.without_units(self.columns[j].field))[-1] in words.FLAG

    def _is_switch(self, j: int) -> bool:
        """Whether it holds small whole numbers that are nearly all one, as quality marks do."""
        if len(self._known(j)) < 20 or not self._is_whole(j) or self.purpose == "returns":
            return False
        values = self.table.grid.numbers_if_any(self.columns[j].place, self.columns[j].rows)
        if values is None or np.nanmin(values) < 0 or np.nanmax(values) > 99:
            return False
        levels, counts = np.unique(values[~np.isnan(values)], return_counts=True)
        mostly = counts.max() >= 0.9 * counts.sum()
        # Rainfall in a desert is mostly 0 too, but then takes many values.
        return not (levels % 1).any() and bool(
            levels.max() <= 1 or (mostly and (len(levels) <= 4 or levels[counts.argmax()] == 1))
        )

    def _find_quotes(self, by_values: bool) -> None:
        """Keep each asset's close, and mark its other quotes."""
        places = self.open
        headings = [self.columns[j].field for j in places]

        def sample(k: int) -> Floats | None:
            return self.sample(places[k])

        found = _quotes.by_headings(headings, sample)
        if self.purpose == "observations":  # where "Max", "Min" and "Last" may be temperatures
            kinds = [{_quotes.kind_of(headings[k]) for k in own.members} for own in found]
            found = [own for own, has in zip(found, kinds, strict=True) if has & {"open", "close"}]
        if by_values and not found and self.purpose != "returns":
            found = _quotes.by_values(headings, sample, is_dated(self.table.index))
        if self.purpose == "returns" and self._headed(words.CHANGE):
            return
        for own in found:
            close = places[own.close]
            self.assets[close] = own.owner or (
                self.columns[close].field if len(found) > 1 else None
            )
            self._mark(Role.QUOTE, [places[k] for k in own.members if k != own.close])
        if None in self.assets.values():  # the whole table is about that one asset
            self._mark(Role.OTHER, [j for j in self.open if j not in self.assets])

    def _has_volume_heading(self, j: int) -> bool:
        field = self.columns[j].field
        if not (self.priced or self.purpose in ("prices", "any prices")):
            return False  # the volume of a flood, or the amount of a claim
        if not words.mentions(field, words.VOLUME | words.MAYBE_VOLUME) or any(self._known(j) < 0):
            return False
        return words.mentions(field, words.VOLUME) or (
            words.mentions(field, words.MAYBE_VOLUME)
            and (not self._roughness(j) < 0.1 or (self._is_whole(j) and self.priced))
        )

    def _find_companions(self) -> None:
        """Mark what comes with a price: its change, and a volume that no heading names."""
        changes = [j for j in self._headed(words.CHANGE) if not self._roughness(j) < 0.1]
        quoted = [j for j in self.open if _quotes.kind_of(self.columns[j].field)]
        if self.purpose == "returns" and changes:
            self._mark(Role.QUOTE, [j for j in quoted if self._roughness(j) < 0.1])
            return
        if quoted or self.purpose in ("prices", "any prices"):
            self._mark(Role.CHANGE, changes)
        if self.purpose != "prices" or not is_dated(self.table.index):
            return
        calm = [self._roughness(j) for j in self.open if self._roughness(j) < 0.1]
        rough = [j for j in self.open if calm and self._roughness(j) > max(0.15, 4 * max(calm))]
        counts = [j for j in rough if self._is_whole(j) and np.median(self._known(j)) >= 100]
        if counts:
            self.remarks.doubts.append(
                f"{listed([self.columns[j].field for j in counts])} holds whole numbers that jump"
                " about, so it is taken for a volume; to use it, name it in --columns"
            )
        self._mark(Role.VOLUME, counts)
        for j in set(rough) - set(counts):
            raise ValueError(
                f"column {self.columns[j].field!r} changes by {np.expm1(self._roughness(j)):.0%} on"
                " a typical row, as a volume does and a price does not; say which columns are"
                " prices with --columns (in Python, columns=)"
            )

    def chosen(self, columns: list[Column], asset: str) -> list[Column]:
        """The series among `columns`, which have the same fields as the ones that were judged."""
        series = []
        for j in self.open:
            name = columns[j].name
            if len(self.open) == 1 and (columns[j].owner or j in self.assets):
                name = columns[j].owner or asset or self.assets[j] or name
                if not self.owned:
                    self.remarks.notices.append(
                        f"it holds the quotes of one asset, so {columns[j].field!r} is used"
                    )
            elif j in self.assets and not self.owned:
                name = self.assets[j] or name
            series.append(columns[j]._replace(name=name))
        return series

    def left_out(self) -> list[tuple[Column, Role]]:
        return [
            pair
            for pair in zip(self.columns, self.roles, strict=True)
            if pair[1] is not Role.SERIES
        ]
