"""Finding one asset's open, high, low and close: by their headings, or else by their values."""

import itertools
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jtail._result import listed
from jtail._types import Floats
from jtail.io import _headings as words

Sampler = Callable[[int], Floats | None]  # a column's latest values, oldest first

# A heading is of the first kind that it mentions: "Prev Close" is no close, nor "Open Price".
_KINDS = {
    "other": words.OTHER_QUOTE,
    "open": words.OPEN,
    "high": words.HIGH,
    "low": words.LOW,
    "adjusted": words.ADJUSTED,
    "close": words.CLOSE,
    "last": words.LAST,
    "price": words.PRICE,
}
CLOSES = ("adjusted", "close", "last", "price")  # the best first
_ALL = frozenset().union(*_KINDS.values())
_NEARBY = 6  # columns, within which an asset's quotes stand
_SHARE = 0.98  # of rows on which low <= high must hold, since real files have slips


class Quotes(NamedTuple):
    close: int
    members: list[int]  # all of the asset's quotes, with the close
    owner: str | None  # the rest of their headings, as in "AAA Close"; None if they have none


def kind_of(heading: str) -> str | None:
    if words.mentions(heading, words.VOLUME | words.CHANGE):
        return None
    return next((kind for kind, known in _KINDS.items() if words.mentions(heading, known)), None)


def _owner(heading: str) -> tuple[str, ...]:
    """The words of a heading that say whose quote it is."""
    bare = heading if heading.startswith("(") else words.without_units(heading)
    return words.split_off(re.sub(r"^\d[a-z]?\. ", "", bare), _ALL)[1]


def _as_written(owner: tuple[str, ...], heading: str) -> str:
    """The owner's words, in the heading's own spelling."""
    found = re.search(r"[\W_]*".join(map(re.escape, owner)), heading, re.I)
    return found[0] if found else heading


def _are_near(first: Floats | None, second: Floats | None) -> bool:
    """Whether two columns typically lie within about 10% of each other."""
    if first is None or second is None:
        return False  # so the column stays a series, and its fault is named
    both = (first > 0) & (second > 0) if len(first) == len(second) else np.zeros(0, bool)
    return bool(both.any() and np.median(np.abs(np.log(first[both] / second[both]))) < 0.1)


def by_headings(headings: Sequence[str], sample: Sampler) -> list[Quotes]:
    """Find each asset's quotes among columns with headings such as Open and Close."""
    groups: dict[tuple[str, ...], dict[int, str]] = {}
    for j, heading in enumerate(headings):
        if kind := kind_of(heading):
            groups.setdefault(_owner(heading), {})[j] = kind
    found = []
    for owner, kinds in groups.items():
        closes = sorted(
            (j for j in kinds if kinds[j] in CLOSES), key=lambda j: CLOSES.index(kinds[j])
        )
        if len(kinds) < 2 or not closes:
            continue
        # LOW and OPEN are tickers too, so short of a full set the values must agree as well.
        full = {"open", "high", "low"} <= set(kinds.values())
        members = [
            j
            for j in kinds
            if full
            or j in closes[:1]
            or (kinds[closes[0]], kinds[j]) == CLOSES[:2]
            or any(_are_near(sample(j), sample(k)) for k in closes if k != j)
        ]
        # "Price (EUR)" and "Price (USD)" are two series.
        if full or len({kinds[j] for j in members}) > 1:
            name = _as_written(owner, headings[closes[0]]) if owner else None
            found.append(Quotes(closes[0], members, name))
    return found


def by_values(headings: Sequence[str], sample: Sampler, dated: bool) -> list[Quotes]:
    """Find each asset's quotes by their values, for headings in an unknown language or none.

    The order of the rows is sure only if they are `dated`.
    """
    if not 3 <= len(headings) <= 200:
        return []
    columns = {j: own for j in range(len(headings)) if (own := sample(j)) is not None}
    columns = {
        j: own
        for j, own in columns.items()
        if (own > 0).sum() >= max(0.9 * np.isfinite(own).sum(), 3)
    }
    found: list[Quotes] = []
    for high, low in itertools.permutations(columns, 2):
        if abs(high - low) >= _NEARBY or any(
            j in own.members for own in found for j in (high, low)
        ):
            continue
        near = [j for j in columns if max(abs(j - high), abs(j - low)) <= _NEARBY]
        near = [j for j in near if len(columns[j]) == len(columns[high])]
        if low in near and (
            quotes := _between(high, low, {j: columns[j] for j in near}, headings, dated)
        ):
            found.append(quotes)
    return sorted(found)


def _between(
    high: int, low: int, columns: dict[int, Floats], headings: Sequence[str], dated: bool
) -> Quotes | None:
    """The quotes that these two columns bound, if they are a day's high and low."""
    rows = (columns[high] > 0) & (columns[low] > 0)
    x = {j: own[rows] for j, own in columns.items()}
    if rows.sum() < 3 or np.mean(x[high] >= x[low]) < _SHARE:
        return None
    inside = [
        j
        for j in x
        if j not in (high, low) and np.mean((x[low] <= x[j]) & (x[j] <= x[high])) >= _SHARE
    ]
    # Four assets may also keep their order, but their spread is then no day's range.
    step = np.abs(np.diff(x[high] + x[low])).mean() / 2
    spread = np.mean(x[high] - x[low])
    if not inside or not 0.3 * step < spread <= min(8 * step, 0.5 * np.mean(x[low])):
        return None
    if len(inside) == 1:
        own = _is_close(x[inside[0]], x[high], x[low])
        return Quotes(inside[0], sorted([high, low, *inside]), None) if own else None

    def overnight(pair: tuple[int, int]) -> float:
        """From the second column on one day to the first on the next."""
        return float(np.nanmean(np.abs(x[pair[0]][1:] - x[pair[1]][:-1])))

    opening, close = min(itertools.permutations(inside, 2), key=overnight)
    sides = np.sign(x[close] - x[opening])
    # The close is now above the open and now below, with no memory, as no spread of two assets is.
    turns = np.mean(np.diff(sides[sides != 0]) != 0) if np.count_nonzero(sides) > 1 else 0
    usual = low == high + 1 and {high - 1, low + 1} <= set(inside)  # open, high, low and close
    if turns < 0.25 and not (usual and spread < 4 * step):
        return None
    # Each open follows the last close, far more than each close follows the last open.
    share = overnight((opening, close)) / (overnight((close, opening)) or 1)
    shown = dated and len(sides) >= 8 and turns >= 0.25 and share < (0.75 if usual else 0.85)
    if not shown and usual and turns >= 0.25:
        close = low + 1
    elif not shown:
        names = [headings[j] for j in sorted((high, low, *inside))]
        raise ValueError(
            f"the columns {listed(names)} look like one asset's open, high, low and close, but"
            " nothing shows which is the close; choose with --columns (in Python, columns=)"
        )
    adjusted = [j for j in x if j != close and _is_adjusted(x[j], x[close])]
    members = sorted({high, low, *inside, *adjusted})
    return Quotes(next((j for j in adjusted if j > close), close), members, None)


def _is_close(x: Floats, high: Floats, low: Floats) -> bool:
    """Whether x is a close: it lies anywhere in the day's range, and leads the next day's."""
    middle, width = (high + low) / 2, high - low
    place = ((x - middle) / np.where(width > 0, width, np.inf))[:-1]
    if len(x) < 20 or place.std() < 0.2 or np.mean(np.diff(np.sign(place)) != 0) < 0.25:
        return False
    return bool(np.mean(place * np.diff(middle)) > 0.3 * place.std() * np.diff(middle).std())


def _is_adjusted(other: Floats, close: Floats) -> bool:
    """Whether it is the close times a factor of at most 1, which changes on a few days only."""
    with np.errstate(invalid="ignore", divide="ignore"):
        factor = np.log(other / close)
        steady = np.abs(np.diff(factor)) < 0.05 * np.nanmean(np.abs(np.diff(np.log(close))))
    return bool(steady.mean() > 0.9 and np.ptp(factor) > 0 and abs(factor[-1]) < 1)
