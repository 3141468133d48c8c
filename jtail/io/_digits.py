"""Dates that look like numbers: packed into one column, as 202401 is, or spread over several."""

from typing import Any, NamedTuple

import numpy as np

from jtail.io import _headings as words
from jtail.io._dates import EITHER_ORDER, days_from, month_named, runs_one_way, with_century
from jtail.io._grid import Grid

_NONE = np.datetime64("NaT", "us")
_FAULTY = -1  # in place of a cell that is no whole number
_SECONDS = {"hour": 3600, "minute": 60}
_MOST = {"quarter": 4, "month": 12, "day": 31, "day of the year": 366, "hour": 24, "minute": 59}


class Found(NamedTuple):
    """The time of each row, and the columns that it was read from."""

    times: Any
    places: list[int]


def _after(days: Any, seconds: Any) -> Any:
    return days.astype("datetime64[us]") + np.asarray(seconds).astype("timedelta64[s]")


def _clock(digits: Any, length: int) -> Any:
    """Seconds from HH, HHMM or HHMMSS, or -1 where there is no such time."""
    full = digits * 100 ** (3 - length // 2)
    hour, minute, second = full // 10_000, full // 100 % 100, full % 100
    seconds = 3600 * hour + 60 * minute + second
    return np.where((full >= 0) & (minute < 60) & (second < 60) & (seconds <= 86_400), seconds, -1)


def _packed(values: Any, length: int) -> Any:
    """Read YYYYMM, YYYYMMDD, or the latter with a time; NaT where there is no such date."""
    day, clock = np.divmod(values * 100 + 1 if length == 6 else values, 10 ** max(length - 8, 0))
    year, seconds = day // 10_000, _clock(clock, max(length - 8, 2))
    real = (year >= 1750) & (year < 2200) & (seconds >= 0)
    days = days_from(np.where(real, year, 0), day // 100 % 100, day % 100)
    return np.where(real, _after(days, seconds), _NONE)


def _is_even(times: Any) -> bool:
    """Whether these move on in like steps, as dates do and amounts do not."""
    steps = np.diff(np.unique(times)).astype(float)
    if len(steps) < 2:
        return False
    usual = np.median(steps)
    return bool(np.mean(np.abs(steps - usual) <= 0.11 * usual) > 0.6)


def packed_dates(grid: Grid, place: int, certain: bool = False) -> Any:
    """A column's digits as times, if they can only be that or its heading says so; or else None."""
    if min(map(len, grid.some_cells(place)[:3]), default=0) < 6:
        return None
    values, name = grid.whole_numbers(place, _FAULTY), grid.names[place]
    if values is None:
        return None
    named = certain or words.mentions(name, words.TIME) or not (name or place)
    sound = values != _FAULTY
    times = _calendar_digits(values, named)
    if times is None:
        # Volumes are as large as times, and "time" may be a part of their heading.
        plainly = certain or words.is_one_of(name, words.TIME)
        times = _epoch(values, values[sound], named, plainly)
    if times is None:
        return None
    for row in np.flatnonzero(np.isnat(times) | ~sound).tolist():
        if words.mentions(name, words.OTHER_DATE):
            return None
        raise ValueError(
            f"column {name!r} holds {grid.columns[place][row][:60]!r} on line {grid.lines[row]},"
            " which is not a date; correct it"
        )
    return times


def _calendar_digits(values: Any, named: bool) -> Any:
    length = len(str(int(np.median(np.abs(values)))))
    if length not in (6, 8, 10, 12, 14):
        return None
    times = _packed(values, length)
    real = times[~np.isnat(times)]
    # Most amounts of eight digits are no date, but a few of six digits may well all be.
    plain = len(np.unique(real)) >= 5 if length > 6 else _is_even(real)
    return times if len(real) > 0.9 * len(times) and (named or plain) else None


def _epoch(values: Any, sound: Any, named: bool, plainly: bool) -> Any:
    """Read seconds since 1970, or their thousandths and so on, if they end in 1973 to 2103."""
    unit = next((10**k for k in (0, 3, 6, 9) if 1e8 <= np.abs(sound).max() / 10**k < 4.2e9), None)
    if unit is None:
        return None
    steps = np.diff(sound)
    onward = np.sign(steps[steps != 0])
    ordered = len(onward) > 3 and abs(onward.mean()) > 0.8
    if not (plainly or (ordered and (named or (np.ptp(sound) > 3 * unit and _is_even(sound))))):
        return None
    ticks = values * (10**6 // unit) if unit <= 10**6 else (values + 500) // 1000
    return ticks.astype("datetime64[us]")


def _part(grid: Grid, place: int, kind: str) -> Any:
    """A column as whole numbers that this part of a date can take, or else None."""
    values = grid.whole_numbers(place) if 0 <= place < len(grid.names) else None
    if values is None and kind == "month" and 0 <= place < len(grid.names):
        months = {cell: month_named(cell) for cell in set(grid.columns[place])}
        return np.array([months[c] for c in grid.columns[place]]) if all(months.values()) else None
    if values is None:
        return None
    if kind == "year":
        values = with_century(values) if values.min() >= 0 and values.max() < 100 else values
        return values if values.min() >= 1000 and values.max() < 2400 else None
    return (
        values if values.min() >= (kind not in _SECONDS) and values.max() <= _MOST[kind] else None
    )


def _assembled(parts: dict[str, Any]) -> Any:
    ones = np.ones_like(parts["year"])
    month = 3 * parts["quarter"] - 2 if "quarter" in parts else parts.get("month", ones)
    days = days_from(parts["year"], month, parts.get("day", ones))
    seconds = sum(size * parts.get(kind, 0) for kind, size in _SECONDS.items())
    return _after(days, seconds + 86_400 * (parts.get("day of the year", 1) - 1))


def has_repeats(times: Any) -> bool:
    return len(np.unique(times)) < len(times)


def _headed(grid: Grid, kind: str, taken: list[int]) -> list[int]:
    known = words.PARTS[kind]
    return [
        j for j, name in enumerate(grid.names) if j not in taken and words.is_one_of(name, known)
    ]


def with_hours(grid: Grid, days: Found) -> Found:
    """Add the time of day from a column of hours or of HHMM, and from one of minutes."""
    for j in _headed(grid, "hour", days.places):
        values = grid.whole_numbers(j)
        if values is None:
            continue
        written = max(map(len, grid.columns[j]))
        length = 2 if values.max() <= 24 and written < 6 else 4 if written <= 4 else 6
        seconds = _clock(values, length)
        if (seconds < 0).any():
            continue
        found = Found(_after(days.times, seconds), [*days.places, j])
        for k in _headed(grid, "minute", found.places) if length == 2 else ():
            minutes = _part(grid, k, "minute")
            # "min" and "mm" also head temperatures and rainfall.
            if (
                minutes is not None
                and k == j + 1
                and (has_repeats(found.times) or not np.ptp(minutes))
            ):
                return Found(_after(found.times, 60 * minutes), [*found.places, k])
        return found
    return days


def given_parts(grid: Grid, places: list[int]) -> Found:
    """Build dates from columns that the user named as year, month, day, hour and minute."""
    kinds = dict(zip(("year", "month", "day", "hour", "minute"), places, strict=False))
    return _checked(grid, kinds, {kind: _part(grid, j, kind) for kind, j in kinds.items()})


def _checked(grid: Grid, places: dict[str, int], parts: dict[str, Any]) -> Found:
    for kind, j in places.items():
        if parts[kind] is None:
            least, most = (0, 2399) if kind == "year" else (kind not in _SECONDS, _MOST[kind])
            sound = [
                (cell.isdecimal() and least <= int(cell) <= most)
                or (kind == "month" and bool(month_named(cell)))
                for cell in grid.columns[j]
            ]
            row = int(np.argmin(sound))
            raise ValueError(
                f"column {grid.names[j]!r} holds {grid.columns[j][row][:60]!r} on line"
                f" {grid.lines[row]}, which is not a date's {kind}; correct it"
            )
    times = _assembled(parts)
    for row in np.flatnonzero(np.isnat(times)).tolist():
        shown = "-".join(grid.columns[j][row] for j in places.values())
        raise ValueError(f"line {grid.lines[row]} has {shown}, which is not a date; correct it")
    return Found(times, list(places.values()))


def named_parts(grid: Grid) -> Found | None:
    """Build dates from columns headed Year, Month and Day or the like, if there are such."""
    places: dict[str, int] = {}
    parts: dict[str, Any] = {}

    def take(kind: str, heading: str) -> bool:
        for j in _headed(grid, heading, list(places.values())):
            values = _part(grid, j, kind)
            # A word in full is that part even if a cell is wrong; "mm" may be millimetres.
            spelled = words.words_of(grid.names[j]) == (kind,) and (
                kind != "year" or any(words.words_of(name) == ("month",) for name in grid.names)
            )
            if values is not None or spelled:
                places[kind], parts[kind] = j, values
                return True
        return False

    if not take("year", "year"):
        return None
    if take("month", "month"):
        daily = take("day", "day")
        short = len(grid.names[places["month"]]) < 3 and parts["year"] is not None
        if short and not daily and not has_repeats(parts["year"]):
            return None
    else:
        if parts["year"] is None or not has_repeats(parts["year"]):
            return None  # one row a year, which a day beside it only describes
        daily = take("day of the year", "day of the year") or take("day of the year", "day")
        if not (daily or take("quarter", "quarter")):
            return None
    found = _checked(grid, places, parts)
    return with_hours(grid, found) if daily else found


def unnamed_parts(grid: Grid, dayfirst: bool | None) -> Found | None:
    """Build dates from a column of years that repeat, if its neighbours run as a calendar does."""
    for j, name in enumerate(grid.names[:8]):
        short = len(grid.columns[j][0]) < 4 and not words.is_one_of(name, words.PARTS["year"])
        years = None if short else _part(grid, j, "year")
        if years is None or 2 * len(np.unique(years)) > len(years) or years.min() < 1750:
            continue
        orders = [{"month": j + 1, "day": j + 2}]
        orders += [{"month": j - 1, "day": j - 2}] * (dayfirst is not False)
        orders += [{"month": j - 2, "day": j - 1}] * (dayfirst is not True)
        found = [own for order in orders if (own := _calendar(grid, {"year": j} | order))]
        if len(found) > 1 and found[0].places[1] < j and (found[0].times != found[1].times).any():
            raise ValueError(f"its first columns are a day and a month, and {EITHER_ORDER}")
        for order in ({"month": j + 1}, {"month": j - 1}, {"day of the year": j + 1}):
            own = _calendar(grid, {"year": j} | order)
            # A whole number after a month that never repeats is a value, and not its day.
            if own and (not found or not has_repeats(own.times)):
                return own
        if found:
            return found[0]
    return None


def _calendar(grid: Grid, places: dict[str, int]) -> Found | None:
    """The dates in these columns, or None unless all are real and nearly all run one way."""
    parts = {kind: _part(grid, j, kind) for kind, j in places.items()}
    if any(values is None for values in parts.values()):
        return None
    if any(words.mentions(grid.names[j], words.KEY) for j in places.values()):
        return None
    last = list(places)[-1]
    if last != "day" and parts[last].max() < _MOST[last] - (last != "month"):
        return None  # with no day to bear it out, a column of months must reach December
    times = _assembled(parts)
    if np.isnat(times).any() or len(np.unique(times)) < 2:
        return None
    for kind in _SECONDS if last == "day" else ():
        place = max(places.values()) + 1
        values = _part(grid, place, kind) if has_repeats(times) else None
        if values is None or not runs_one_way(finer := _assembled(parts | {kind: values})):
            break
        places, parts, times = places | {kind: place}, parts | {kind: values}, finer
    steps = np.sign(np.diff(times).astype(np.int64))
    return Found(times, list(places.values())) if abs(steps[steps != 0].mean()) > 0.9 else None
