"""The keys of a long table: the columns that say which series each row belongs to."""

import itertools
import re
from typing import Any

import numpy as np

from jtail.io import _headings as words
from jtail.io._grid import Grid
from jtail.io._numbers import is_missing

_PREFERRED = ("currency", "ticker", "symbol")  # where several would do, these make the best names
_MOST_CANDIDATES = 30


def codes_of(cells: Any) -> Any:
    """A number for each different value, in the order in which they first appear."""
    import pandas as pd

    return pd.factorize(np.array(cells, object) if isinstance(cells, tuple | list) else cells)[0]


def combined(*codes: Any) -> Any:
    """A number for each different combination of these codes."""
    found = codes[0]
    for other in codes[1:]:
        found = codes_of(found.astype(np.int64) * (other.max() + 1) + other)
    return found


def _could_be_key(grid: Grid, place: int) -> bool:
    """Whether a column could be a key. Numbers with decimals cannot, unless headed as one."""
    name = grid.names[place]
    if words.mentions(name, words.VALUE | words.VOLUME | words.CLOSE) and place in grid.numeric:
        return False
    return (
        place not in grid.numeric
        or words.mentions(name, words.KEY | {"tenor", "maturity", "strike", "depth"})
        or all(re.fullmatch(r"\d+(\.0+)?", cell) for cell in grid.some_cells(place))
    )


def find_keys(grid: Grid, labels: Any, places: list[int]) -> list[int]:
    """The fewest of these columns that, with the dates, tell all rows apart; or else none."""
    times, rows = codes_of(labels), len(labels)
    repeated = np.bincount(times)[times] > 1
    sdmx = any(words.words_of(grid.names[j]) == ("obs", "value") for j in places)
    headed = [j for j in places if words.mentions(grid.names[j], words.SUBJECT)]
    if not (repeated.any() or sdmx or headed):
        return []
    codes = {
        j: codes_of(grid.columns[j])
        for j in places
        if _could_be_key(grid, j) and not all(map(is_missing, grid.some_cells(j)))
    }
    codes = {j: own for j, own in codes.items() if 2 * (own.max() + 1) <= rows}

    def rank(j: int) -> tuple[Any, ...]:
        key = "".join(words.words_of(grid.names[j]))
        return (
            words.mentions(grid.names[j], words.FLAG - words.KEY) or "" in grid.columns[j],
            codes[j].max(),
            _PREFERRED.index(key) if key in _PREFERRED else len(_PREFERRED),
            j in grid.numeric,
        )

    def is_enough(keys: Any) -> bool:
        return combined(times, *(codes[j] for j in keys)).max() + 1 == rows

    if not repeated.any():
        if sdmx:  # one series, which takes the name of its key
            return sorted((j for j in codes if j not in grid.numeric), key=rank)[:1]
        return [j for j in headed if j in codes and _overlap(codes[j], labels)][:1]
    varied = sorted((j for j in codes if codes[j].max()), key=rank)[:_MOST_CANDIDATES]
    if not is_enough(varied):
        return []
    few = (keys for size in (1, 2) for keys in itertools.combinations(varied, size))
    keys = list(next(filter(is_enough, few), varied))
    for j in reversed(list(keys)):
        keys = [k for k in keys if k != j] if is_enough(set(keys) - {j}) else keys
    # In a list of events a few dates repeat, and some column may tell those apart by chance.
    series = combined(*(codes[j] for j in keys))
    filled = rows / ((series.max() + 1) * (times.max() + 1))
    named = all(j in headed for j in keys)
    words_only = all(
        j not in grid.numeric or words.mentions(grid.names[j], words.KEY) for j in keys
    )
    plain = repeated.mean() >= 0.5 and (words_only or filled > 0.7)
    return sorted(keys) if named or plain or (words_only and _overlap(series, labels)) else []


def _overlap(series: Any, labels: Any) -> bool:
    """Whether the rows come series by series, and the dates start again with each."""
    starts = np.flatnonzero(np.diff(series)) + 1
    if not 0 < len(starts) == series.max():
        return False
    spans = sorted((own.min(), own.max()) for own in np.split(labels, starts))
    return any(later[0] <= earlier[1] for earlier, later in itertools.pairwise(spans))
