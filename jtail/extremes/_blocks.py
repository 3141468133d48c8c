"""Maxima over blocks of a record."""

import math
from typing import Any, NamedTuple

import numpy as np

from jtail._checks import Floats, as_choice, as_count, as_floats, is_dated
from jtail._distribution import Range
from jtail._result import Curve, warn
from jtail.extremes._records import as_record, longest_pause, seconds_of
from jtail.margins import GEV

_PERIODS = {"year": "Y", "quarter": "Q", "month": "M", "week": "W", "day": "D"}
_COVERED = 0.95  # of a block, for it to be complete


class BlockMaxima(Curve):
    """One entry for each block, with a last axis for the series if there are several.

    A block is `complete` if the record spans it and gaps take at most 5% of it. An empty one is
    NaN.
    """

    value: Floats  # the maximum, or for the lower tail the minimum
    complete: Any
    count: Any  # of observations
    block: Any  # the calendar period, or the block's number
    names: tuple[str, ...]
    tail: str

    _curve = ("block", "value", None)

    def _columns(self) -> dict[str, Any]:
        labels = {"block": np.repeat(np.asarray(self.block), len(self.names))}
        labels |= {"series": np.tile(self.names, len(self.block))} if self.value.ndim > 1 else {}
        return labels | {
            name: getattr(self, name).ravel() for name in ("value", "count", "complete")
        }


def block_maxima(series: Any, block: str | int = "year", *, tail: str = "upper") -> BlockMaxima:
    """The maximum of each calendar "year", "quarter", "month", "week" or "day", or of N rows."""
    record = as_record(series, tail)
    values, index = record.table.values, record.table.index
    if isinstance(block, str):
        frequency = _PERIODS[as_choice(block, "block", list(_PERIODS))]
        if not is_dated(index):
            raise ValueError(
                f"blocks of a {block} need dates; give the series a DatetimeIndex, or a number of"
                " rows as the block"
            )
        import pandas as pd

        times = seconds_of(index)
        first, last = pd.to_datetime(times[[0, -1]], unit="s").to_period(frequency)
        periods = pd.period_range(first, last + 1)
        labels, edges, pause = periods[:-1], seconds_of(periods), longest_pause(times)
    else:
        size, times, pause = as_count(block, "block"), np.arange(len(values), dtype=float), 1.0
        edges = size * np.arange(math.ceil(len(values) / size) + 1.0)
        labels = np.arange(len(edges) - 1)

    owner = np.searchsorted(edges, times, "right") - 1
    shape = (len(labels), values.shape[1])
    largest, count = np.full(shape, np.nan), np.zeros(shape, int)
    np.fmax.at(largest, owner, values)
    np.add.at(count, owner, ~np.isnan(values))
    complete = np.stack(
        [_complete(times, ~np.isnan(column), edges, pause) for column in values.T], 1
    ) & (count > 0)
    warn(record.notes)
    own = np.s_[:, 0] if record.single else np.s_[:]
    return BlockMaxima(
        value=record.sign * largest[own],
        complete=complete[own],
        count=count[own],
        block=labels,
        names=record.table.names,
        tail=tail,
        description=(
            f"{'maxima' if record.sign > 0 else 'minima'} of each"
            f" {block if isinstance(block, str) else f'{block} rows'}"
        ),
        notes=tuple(record.notes),
    )


def _complete(times: Floats, present: Any, edges: Floats, pause: float) -> Any:
    """A row that is present covers the time up to the next, unless that is a gap."""
    steps = np.diff(times)
    usual = np.median(steps) if len(steps) else pause
    ends = times + np.append(np.where(steps <= pause, steps, usual), usual)
    seen = np.r_[0, np.cumsum((ends - times) * present)]
    covered = np.interp(edges, np.c_[times, ends].ravel(), np.c_[seen[:-1], seen[1:]].ravel())
    # The record's own first and last days may fall on a holiday.
    slack = min(pause - usual, 0.45 * np.diff(edges).min())
    start, end = times[present][0], ends[present][-1]
    spanned = (edges[:-1] >= start - slack) & (edges[1:] <= end + slack)
    return spanned & (np.diff(covered) >= _COVERED * np.diff(np.clip(edges, start, end)))


class Norming(NamedTuple):
    """(maximum - loc) / scale tends to the law `limit`."""

    scale: Any
    loc: Any
    limit: GEV


def norming_constants(
    law: str, n: Any, *, rate: float = 1.0, alpha: float | None = None, kappa: float = 1.0
) -> Norming:
    """For the maximum of n standard "normal", "exponential" (with a `rate`) or "pareto" draws.

    The last is any law whose tail is like `kappa` x^-`alpha`.
    """
    n = as_floats(n, "n")
    Range(1).check(n, "n")
    if as_choice(law, "law", ["normal", "exponential", "pareto"]) == "normal":
        root = np.sqrt(2 * np.log(n))
        return Norming(1 / root, root - np.log(4 * math.pi * np.log(n)) / (2 * root), GEV.gumbel())
    if law == "exponential":
        Range(0).check(rate, "rate")
        return Norming(0 * n + 1 / rate, np.log(n) / rate, GEV.gumbel())
    if alpha is None:
        raise ValueError("a Pareto tail needs its index, alpha")
    Range(0).check(kappa, "kappa")
    limit = GEV.frechet(alpha)
    return Norming((kappa * n) ** (1 / alpha), 0 * n, limit)
