"""Exceedances that come in clusters: parting them, noticing them, and allowing for them."""

import datetime
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jtail._arguments import as_count
from jtail._result import Note, some_of
from jtail._types import Floats
from jtail.extremes._records import FEWEST_EXTREMES, Record
from jtail.extremes._timeline import HOLIDAYS, row_counts

_FALSE_ALARMS = 1e-5  # the chance that independent data are said to cluster, over a whole batch
_MATERIAL = 0.8  # an extremal index above this changes little
_HIGHER = (0.05, 0.02)  # shares of the record, above which clusters are also looked for
Found = dict[int, tuple[float, int]]


class Runs(NamedTuple):
    """A cluster ends where more than `length` passes between two exceedances, or at a gap.

    A few lost hours are no such gap: they only count towards the run, or they would part a storm.
    """

    record: Record
    places: Floats  # of each row: its time, or its number if no gap had taken rows away
    length: float

    @classmethod
    def of(cls, record: Record, run: Any) -> "Runs":
        """Read a user's `run`, which is None, a number of rows, or a time such as "48h"."""
        rows = np.arange(len(record.table.values), dtype=float)
        if run is None:
            return cls(record, rows, 0)
        if not isinstance(run, str | datetime.timedelta | np.timedelta64):
            places = rows
            if record.times is not None and len(rows) > 1:
                places = row_counts(record.times, record.timeline())
            return cls(record, places, as_count(run, "run", 0) + 1e-6)
        if record.times is None:
            raise ValueError(f"a run of {run} needs dates; without them, give a number of rows")
        return cls(record, record.times, _seconds(run))

    def clusters(self, j: int, rows: Any) -> Any:
        """The number of the cluster of each of these rows of series j."""
        apart, times = np.diff(self.places[rows]) > self.length, self.record.times
        if times is not None and not apart.all():
            line = self.record.timeline(j)
            resumed = line.starts[1:][line.gaps[:-1] & (np.diff(line.starts) > HOLIDAYS)]
            apart |= np.diff(np.searchsorted(resumed, times[rows], "right")) > 0
        return np.r_[0, np.cumsum(apart)]

    def peaks(self, j: int, rows: Any) -> tuple[Any, Any]:
        """Among these exceedances: the row of each cluster's peak, and its size."""
        column, cluster = self.record.table.values[:, j], self.clusters(j, rows)
        sizes = np.bincount(cluster)
        return rows[np.lexsort([-column[rows], cluster])[np.cumsum(sizes) - sizes]], sizes


def _seconds(run: Any) -> float:
    import pandas as pd

    try:
        if isinstance(run, str):
            number = run.strip().rstrip("dwH")
            if not run.strip()[-1:].isalpha():
                raise ValueError  # pandas would take "2" for nanoseconds
            # pandas spells its letters in one case only.
            run = (
                number + run.strip()[len(number) :].swapcase() if not number[-1:].isalpha() else run
            )
        seconds = pd.Timedelta(run).total_seconds()
    except (ValueError, OverflowError):
        seconds = np.nan
    if not seconds >= 0:
        raise ValueError(
            f'run must be a number of rows, or a time such as "48h" or "3D"; got {run!r}'
        )
    return seconds


def by_intervals(waits: Floats) -> tuple[float, int]:
    """Ferro and Segers's extremal index, and the run that gives about that many clusters."""
    first, second = (
        (waits, waits**2) if waits.max() <= 2 else (waits - 1, (waits - 1) * (waits - 2))
    )
    value, count = min(1, 2 * first.mean() ** 2 / second.mean()), len(waits) + 1
    return float(value), int(np.r_[np.sort(waits)[::-1], 0][min(int(value * count), count - 1)])


def _clustering(series: Any, rows: Any, values: Floats, counts: Any, chance: float) -> Found:
    """The extremal index and a run, for each series whose short waits are too common for chance.

    The exceedances of all series are listed together, in order. `counts` has each series' length.
    """

    def tally(marks: Any) -> Any:
        return np.bincount(series[1:], marks & (series[1:] == series[:-1]), len(counts))

    waits, steps, sizes = np.diff(rows), np.diff(values), np.bincount(series, minlength=len(counts))
    # Sorted values say nothing of time.
    tested = (sizes >= FEWEST_EXTREMES) & (tally(steps < 0) > 0) & (tally(steps > 0) > 0)
    share = np.where(tested, sizes / np.maximum(counts, 1), 0.5)
    short = np.maximum(np.floor(np.array([[0], [0.1], [0.3]]) / share), 1)
    seen = np.array([tally(waits <= own[series[1:]]) for own in short])
    odds = special.bdtrc(seen - 1, np.maximum(sizes - 1, 1), 1 - (1 - share) ** short).min(0)
    found: Found = {}
    ends = np.cumsum(sizes)
    for j in np.flatnonzero(tested & (odds <= chance / len(short))).tolist():
        index, run = by_intervals(waits[ends[j] - sizes[j] : ends[j] - 1].astype(float))
        found |= {j: (index, max(run, 1))} if index < _MATERIAL else {}
    return found


def cluster_notes(record: Record, limits: Floats, usable: Any) -> list[str]:
    """One note for all the series whose exceedances cluster."""
    columns = record.table.values.T
    present = ~np.isnan(columns)
    series, rows = np.divmod(
        np.flatnonzero(columns > np.where(usable, limits, np.inf)[:, None]), columns.shape[1]
    )
    values, counts = columns[series, rows], np.full(len(columns), columns.shape[1])
    if not present.all():
        counts, rows = present.sum(1), present.cumsum(1, np.int32)[series, rows]
    chance = _FALSE_ALARMS / usable.sum() / (1 + len(_HIGHER))
    found = _clustering(series, rows, values, counts, chance)

    # Above a low threshold the clusters run together, but the levels that matter lie higher.
    sizes = np.bincount(series, minlength=len(columns))
    tops = np.full((len(columns), sizes.max() + 1), np.inf)
    tops[series, np.arange(len(series)) - (np.cumsum(sizes) - sizes)[series]] = -values
    tops.sort()
    for share in _HIGHER:
        place = np.minimum(np.ceil((counts - 1) * share - 1e-9).astype(int), sizes)
        cuts = np.where(place < sizes, -tops[np.arange(len(tops)), place], np.inf)
        kept = values > cuts[series]
        found = _clustering(series[kept], rows[kept], values[kept], counts, chance) | found
    if not found:
        return []
    index, run = min(found.values())
    whose = some_of(record.table.names, np.isin(np.arange(len(usable)), list(found)))
    note = (
        f"the exceedances of {whose} come in clusters (an extremal index of {index:.2f}), so"
        " intervals are too narrow and return periods too short; fit one peak of each cluster, as"
        f" with run={run} (--run {run})"
    )
    note += ", or give run=0 if the rows are not in order of time" * (record.times is None)
    return [Note.of("clusters", note)]


def dependence_within(excesses: Floats, cluster: Any) -> tuple[float, float]:
    """The weight that each exceedance deserves in a fit to all, and the error of their log rate.

    Both compare the spread of sums over clusters with what independent values would have.
    """
    count = len(excesses)
    ranks = np.argsort(np.argsort(excesses, kind="stable"))
    scores = -np.log1p(-(ranks + 0.5) / count)
    # A row adds 1 to the count beyond a level, and its score less 1 to the scale.
    sums = np.bincount(cluster, scores - 0.5)
    weight = ((scores - 0.5) ** 2).sum() / (sums**2).sum()
    return min(weight, 1.0), float(np.sqrt((np.bincount(cluster) ** 2.0).sum()) / count)
