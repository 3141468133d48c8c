"""When a dated record was being kept: its step, its gaps, its season, and so the time observed.

A record is *even* if its rows come at a step, which may change. Each row then stands for the time
up to the next, unless that pause is a *gap*. Any other record is a list of *events*, which was
being kept for the whole of its span.
"""

from typing import Any, NamedTuple

import numpy as np

from jtail._types import Floats

DAY = 86_400.0
YEAR = 365.25 * DAY
HOLIDAYS = 6 * DAY  # daily data may pause this long without a gap
_ALIKE = 0.15  # steps that differ by less, as months do, are one step
_WINDOW = 15  # steps, from which the usual one at a place is taken
SLOTS = 12 * 31  # a year has a slot for each month and day, even for those that do not exist


class Timeline(NamedTuple):
    """Times are seconds since 1970. Arrays have an entry for each time that has a value."""

    starts: Floats
    ends: Floats  # of the time that the row stands for
    steps: Floats  # the usual step there; among events, the mean
    gaps: Any  # whether a gap follows
    slack: float  # how far the record may stop short of a block's edge, as on a holiday
    events: bool
    season: Any  # by month and day, whether the record is kept then; None for all year round

    def covered(self, edges: Floats) -> Floats:
        """The time observed between each edge and the next."""
        seen = np.r_[0, np.cumsum(self.ends - self.starts)]
        knots = np.c_[self.starts, self.ends].ravel()
        return np.diff(np.interp(edges, knots, np.c_[seen[:-1], seen[1:]].ravel()))

    @property
    def days_a_year(self) -> float:
        return 365.25 if self.season is None else float(_SLOT_DAYS[self.season].sum())

    @property
    def years(self) -> float:
        """A whole season counts as a year."""
        seen = (self.ends - self.starts).sum()
        if self.events:  # the list began a wait before its first event, as it ends after its last
            seen += self.steps[0]
        return float(seen / (self.days_a_year * DAY))

    @property
    def breaks(self) -> Any:
        """The gaps that a user should know of: not the pause between one season and the next."""
        if self.season is None:
            return self.gaps
        found = self.gaps.copy()
        for k in np.flatnonzero(found):
            days = np.arange(np.ceil(self.ends[k] / DAY), self.starts[k + 1] // DAY)
            kept = self.season[slots_of(days)]
            found[k] = kept.all() or kept.sum() > self.days_a_year / 2
        return found


def seconds_of(index: Any) -> Floats:
    """The local time of each date, in seconds since 1970."""
    index = index.to_timestamp() if hasattr(index, "to_timestamp") else index.tz_localize(None)
    return index.to_numpy().astype("datetime64[ms]").astype(float) / 1e3


def slots_of(days: Floats) -> Any:
    """The slot in the year of each day since 1970: 31 x month + day, both counted from 0."""
    dates = days.astype(np.int64).astype("datetime64[D]")
    months = dates.astype("datetime64[M]")
    return 31 * (months.astype(np.int64) % 12) + (dates - months).astype(np.int64)


_SLOT_DAYS = np.bincount(slots_of(np.arange(4 * 365 + 1.0)), minlength=SLOTS) / 4


def _alike(steps: Floats, usual: Any) -> Any:
    return np.abs(steps - usual) <= _ALIKE * usual


def _usual_steps(steps: Floats) -> Floats | None:
    """The step of an even record at each place, or None for a list of events."""
    from scipy import ndimage

    if len(steps) < 3:
        return None
    overall = np.median(steps)
    if _alike(steps, overall).all():
        return np.full(len(steps), overall)
    usual = ndimage.median_filter(steps, min(_WINDOW, len(steps) | 1), mode="reflect")
    # A new step must hold for a while; a few readings during an outage set none.
    held = ndimage.uniform_filter1d(1.0 * _alike(steps, usual), _WINDOW, mode="reflect") >= 0.5
    usual = np.where(held | _alike(steps, usual) & _recur(steps), usual, overall)
    odd = steps[~_alike(steps, usual)]
    # Weekends, nights and winters are a second step that recurs.
    second = _alike(odd, np.sort(odd)[len(odd) // 2]).sum() if len(odd) else 0
    irregular = len(odd) - second * (second >= 0.7 * len(odd))
    even = irregular <= max(0.15 * len(steps), 1) and len(odd) < 0.45 * len(steps)
    return usual if even else None


def _recur(steps: Floats) -> Any:
    """Whether a step equals both of its neighbours."""
    same = np.r_[False, steps[1:] == steps[:-1], False]
    return same[1:] & same[:-1]


def _weekdays(times: Floats) -> Any:
    return (times // DAY % 7).astype(int)


def _longest_pause(times: Floats, usual: Floats) -> Floats:
    """At each place, the longest step that is no gap."""
    step = float(np.median(usual))
    closes = False
    if step < 0.9 * DAY and np.ptp(times) > 14 * DAY:
        # A market that shuts at night or on Saturdays has holidays, as daily data have.
        hours = np.unique(times % DAY)
        nightly = np.diff(np.r_[hours, hours[0] + DAY]).max() > max(1.5 * usual.max(), 7200)
        closes = bool(nightly) or len(np.unique(_weekdays(times))) < 7
    return np.maximum(1.5 * usual, np.where(closes | (usual > 0.9 * DAY), HOLIDAYS, 0))


def timeline_of(times: Floats, present: Any) -> Timeline:
    """Build a timeline from each row's time and whether it has a value. At least one must have."""
    if len(times) > 3 and np.median(np.diff(times)) > 0.5 * DAY:
        times = times // DAY * DAY  # the hour of a day's maximum says nothing of the step
    own, rows = np.unique(times[present]), np.unique(times)
    steps = np.diff(own)
    usual = _usual_steps(steps)
    if usual is None and 0.3 * len(rows) < len(own) < len(rows):
        of_rows = _usual_steps(np.diff(rows))  # an even record, with values missing at random
        usual = None if of_rows is None else of_rows[np.searchsorted(rows, own[:-1])]
    if usual is None:
        return _of_events(own, int(present.sum()))
    if len(own) > 30:  # empty rows on weekdays that never have a value are not missing
        rows = rows[np.isin(_weekdays(rows), np.unique(_weekdays(own)))]
    pause = _longest_pause(own, usual)
    gaps = steps > pause
    # What a row stands for before a gap: the usual step, with its share of the weekends.
    to_next_row = rows[np.searchsorted(rows, own[:-1]) + 1] - own[:-1]
    lengths = np.minimum(np.maximum(to_next_row, usual * (to_next_row < steps)), steps)
    lengths = np.where(steps <= (1 + _ALIKE) * usual, steps, lengths)
    cut = lengths > pause
    stretch = np.mean(lengths[~cut] / usual[~cut])
    lengths = np.r_[np.where(cut, np.minimum(stretch * usual, steps), lengths), stretch * usual[-1]]
    found = Timeline(
        starts=own,
        ends=own + lengths,
        steps=np.r_[usual, usual[-1]],
        gaps=np.r_[gaps, False],
        slack=float(np.median(pause - usual)),
        events=False,
        season=None,
    )
    long = (steps > 14 * DAY) & gaps
    return (
        found._replace(season=_season(found)) if long.any() and usual.min() < 100 * DAY else found
    )


def _of_events(times: Floats, count: int) -> Timeline:
    """The timeline of `count` events that fall at these distinct times."""
    steps = np.diff(times)
    gaps = np.zeros(len(steps), bool)
    if len(steps) >= 10:
        # A pause that chance would give once in a thousand lists, even with a quiet season in it.
        mean = np.sort(steps)[:-1].mean()
        gaps = steps > YEAR + mean * (np.log(len(steps)) + 7)
    wait = steps[~gaps].sum() / max(count - 1 - int(gaps.sum()), 1) or DAY
    lengths = np.r_[np.where(gaps, np.minimum(2 * wait, steps), steps), wait]
    waits = np.full(len(times), wait)
    return Timeline(times, times + lengths, waits, np.r_[gaps, False], 5 * wait, True, None)


def _season(line: Timeline) -> Any:
    """The days of the year on which it is usually kept, if there are some on which it never is."""
    days = np.arange(line.starts[0] // DAY, line.ends[-1] // DAY + 2)
    slots = slots_of(days[:-1])
    seen: Any = np.bincount(slots, line.covered(days * DAY) / DAY, SLOTS)
    real = _SLOT_DAYS > 0
    seen[real] /= _SLOT_DAYS[real]  # so that 29 February counts as much as its neighbours
    most = seen[_SLOT_DAYS == 1].max()
    dead = (real & (seen <= 0.1 * most)).sum()
    if most < 1.9 or dead < (14 if most > 2.9 else 60):
        return None
    season = real & (seen >= most / 2)
    season[31 + 28] = season[31 + 27]
    return season


def row_counts(times: Floats, line: Timeline) -> Floats:
    """Each row's number, if the rows that gaps took away were counted too.

    Events have no rows between them, so there a day counts as one.
    """
    steps = np.diff(times)
    at = np.clip(np.searchsorted(line.starts, times[:-1], "right") - 1, 0, None)
    if line.events:
        skipped = steps / min(DAY, line.steps[0])
    else:
        skipped = np.where(line.gaps[at], steps / line.steps[at], 1)
    return np.r_[0, np.cumsum(np.maximum(skipped, 1))]


def is_annual(index: Any) -> bool:
    """Whether dates fall one to a year, as annual peaks do, for years that start in some month."""
    if len(index) > 1.1 * (index[-1].year - index[0].year + 2):
        return False
    months = np.asarray(12 * index.year + index.month)
    shares = [len(np.unique((months - first) // 12)) / len(months) for first in range(1, 13)]
    # A flood on a year's last night may be listed in the next, but most years must then be there.
    filled = 12 * len(months) > 0.8 * np.ptp(months)
    return len(months) > 1 and (max(shares) == 1 or (filled and max(shares) >= 0.95))
