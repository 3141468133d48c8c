"""From two records at a site to *events*: pairs of values that can be taken as independent.

An event is a row. With a run it is a storm: a cluster of exceedances in either record, which
brings the largest value of each. Only the events that pass a threshold are listed. The others are
*quiet*.
"""

import dataclasses
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from jtail._table import is_constant
from jtail._types import Floats
from jtail.extremes._clusters import Runs
from jtail.extremes._peaks import exceeding
from jtail.extremes._records import FEWEST_EXTREMES, Record, years_observed
from jtail.extremes._timeline import DAY, Timeline

FEWEST_JOINT = 5


class Events(NamedTuple):
    values: Floats  # [event, variable]; NaN where a record has no value during a storm
    when: Any  # the start of each event: its time in seconds, or without dates its row
    total: float  # of all events, with the quiet ones; of storms, the most that there can be
    observed: int  # the rows that were used
    years: float  # NaN if unknown
    by_chance: bool  # whether `total` is itself random, and not the length of an even record
    busy: float  # the share of the time that storms take
    ranked: Floats  # the pairs from which to judge the form of the dependence


def view(record: Record, j: int, values: Floats, sign: float = 1) -> Record:
    """The record of some columns from j on, which now hold these values."""
    table = record.table._replace(values=values, names=record.table.names[j : j + values.shape[1]])
    return dataclasses.replace(record, table=table, sign=int(sign))


def clocks_of(record: Record, j: int) -> list[Timeline] | None:
    """The timelines of columns j and j + 1, if they were not read at the same times."""
    present = ~np.isnan(record.table.values[:, j : j + 2])
    if record.times is None or present.all() or not np.ptp(record.times):
        return None
    lines = [record.timeline(j + k) for k in (0, 1)]
    steps = [np.median(line.steps) for line in lines]
    inside = (record.times >= max(line.starts[0] for line in lines)) & (
        record.times <= min(line.ends[-1] for line in lines)
    )
    even = not any(line.events for line in lines)
    shared = present.all(1).sum() / max(present[inside].sum(0).min(), 1)
    # In lists of peaks, an empty cell means a small value, and its row must not be dropped.
    apart = shared < 0.5 or max(steps) > 1.15 * min(steps) if even else shared < 0.9
    return lines if apart else None


def _within(line: Timeline, times: Floats) -> Any:
    """Whether a record was being kept at each time."""
    at = np.searchsorted(line.starts, times, "right") - 1
    return (at >= 0) & (times < line.ends[at])


def _overlap(lines: list[Timeline]) -> float:
    """The seconds in which both records were kept."""
    return float(lines[0].covered(np.c_[lines[1].starts, lines[1].ends].ravel())[::2].sum())


def _shared_time(record: Record, j: int, run: Any) -> tuple[Any, list[Timeline] | None]:
    """The rows from the time in which both records were kept, and `clocks_of` them."""
    present, names = ~np.isnan(record.table.values[:, j : j + 2]), record.table.names[j : j + 2]
    if present.all():
        return present[:, 0], None
    for name in np.array(names, object)[~present.any(0)]:
        raise ValueError(f"column {name!r} has no values")
    lines, both = clocks_of(record, j), f"{names[0]!r} and {names[1]!r}"
    used = present.all(1)
    if lines and record.times is not None:
        used = _within(lines[0], record.times) & _within(lines[1], record.times) & present.any(1)
    if not used.any():
        raise ValueError(f"{both} were never observed at the same time")
    if lines and (run is None or isinstance(run, Real)):
        raise ValueError(
            f"{both} were not read at the same times; pair their peaks with a run such as"
            ' run="48h" (--run 48h), or resample both to one step'
        )
    return used, lines


def _years(record: Record, j: int, values: Floats, lines: Any) -> tuple[float, bool]:
    """The time observed, and whether the number of rows in it is a matter of chance."""
    if lines:
        return _overlap(lines) / (DAY * min(line.days_a_year for line in lines)), True
    if record.table.index is None:
        return np.nan, False
    span, listed, _ = years_observed(view(record, j, values[:, :1]), np.ones(1, bool))
    return np.nan if span is None else span[0], bool(listed[0])


def events_of(record: Record, j: int, limits: Floats, signs: Floats, run: Any) -> Events:
    """The events of the site in columns j and j + 1. An error says why it cannot be fitted."""
    values, names = record.table.values[:, j : j + 2], record.table.names[j : j + 2]
    used, lines = _shared_time(record, j, run)
    observed = int(np.count_nonzero(used))
    values = values if observed == len(used) else np.where(used[:, None], values, np.nan)
    above = [values[:, k] > limits[k] for k in (0, 1)]
    for k in (k for k in (0, 1) if np.count_nonzero(above[k]) < FEWEST_EXTREMES):
        if np.isnan(limits[k]):
            raise ValueError(f"column {names[k]!r} has no threshold")
        exceeding(view(record, j + k, values[:, [k]], signs[k]), 0, limits[k], FEWEST_EXTREMES)
    rows, (years, listed) = np.flatnonzero(above[0] | above[1]), _years(record, j, values, lines)
    if run is None or (isinstance(run, Real) and run == 0):
        pairs = values if observed == len(used) else values[used]
        found = Events(values.T.take(rows, 1).T, rows, observed, observed, years, listed, 0, pairs)
    else:
        peaks, begins, total, busy = _storms(
            view(record, j, values), limits, run, rows, used, lines
        )
        found = Events(peaks, begins, total, observed, years, True, busy, peaks)
    _need_enough(found, limits, names, run is not None)
    return found if record.times is None else found._replace(when=record.times[found.when])


def _storms(
    record: Record, limits: Floats, run: Any, rows: Any, used: Any, lines: list[Timeline] | None
) -> tuple[Floats, Any, float, float]:
    """Find the storms: their peaks, first rows, greatest possible count, and share of the time."""
    runs = Runs.of(record, run)
    cluster = runs.clusters(0, rows)
    first = np.flatnonzero(np.diff(cluster, prepend=-1))
    begins, ends = rows[first], rows[np.r_[first[1:], len(rows)] - 1]
    values = record.table.values
    # A record that stays short of its threshold may have its own peak a little earlier or later.
    early = np.searchsorted(runs.places, runs.places[begins] - runs.length)
    late = np.searchsorted(runs.places, runs.places[ends] + runs.length, "right")
    short = _largest(np.where(values > limits, np.nan, values), early, late)
    peaks = np.fmax(_largest(values, begins, ends + 1), short)

    timed = runs.places is record.times
    if record.times is not None and (timed or record.timeline(0).events):
        own = lines or [record.timeline(0)] * 2
        unit = 1.0 if timed else np.ptp(runs.places) / np.ptp(record.times)
        step = unit * np.mean([0 if line.events else np.median(line.steps) for line in own])
        whole, reach = unit * _overlap(own), runs.length
        if step and not lines:  # rows come in whole steps
            reach = np.floor(reach / step + 1e-6) * step
    else:
        step, whole, reach = np.float64(1), used.sum(), np.floor(runs.length)
    spent = (runs.places[ends] - runs.places[begins] + reach + step / 2).sum()
    busy = np.clip(spent / whole, 1e-6, 1)  # events in a list take no time at all under a run of 0
    # So many events make independent records share storms as often as independent events would.
    return peaks, begins, len(peaks) / (busy * (2 - busy)), busy


def _largest(values: Floats, starts: Any, stops: Any) -> Floats:
    """The largest value of each column in each of these ranges of rows."""
    padded = np.r_[values, np.full((1, 2), np.nan)]
    return np.fmax.reduceat(padded, np.c_[starts, stops].ravel())[::2]


def _need_enough(events: Events, limits: Floats, names: tuple[str, ...], stormy: bool) -> None:
    above = limits[:, None] < events.values.T
    for name, column, marks in zip(names, events.values.T, above, strict=True):
        own = column[marks]
        if len(own) < FEWEST_EXTREMES:
            raise ValueError(
                f"too few exceedances after declustering: {name!r} has {len(own)} clusters, and"
                f" at least {FEWEST_EXTREMES} are needed; shorten the run"
            )
        if abs(own[0] - own[1]) <= 1e-9 * abs(own[0]) and is_constant(own):
            raise ValueError(f"the extremes of {name!r} are constant, so they have no law to fit")
        if len(own) >= events.total:
            raise ValueError(
                f"every event has {name!r} beyond its threshold, so nothing shows how rare that is;"
                " give the whole record, or a threshold further out"
            )
    if (joint := np.count_nonzero(above[0] & above[1])) < FEWEST_JOINT:
        pairing = "" if stormy else ", or pair peaks that come a little apart with run= (--run)"
        raise ValueError(
            f"too few joint exceedances: {names[0]!r} and {names[1]!r} pass their thresholds"
            f" together in {joint} of {events.total:,.0f} events, and at least {FEWEST_JOINT} are"
            f" needed; take thresholds that more values pass{pairing}"
        )
