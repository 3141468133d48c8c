"""The columns that label the rows, with dates or with numbers. They are never series."""

import re
from typing import Any, NamedTuple

import numpy as np

from jtail._types import Floats
from jtail.io import _digits
from jtail.io import _headings as words
from jtail.io._dates import dates, from_serials, is_clock, is_date, is_serial, runs_one_way
from jtail.io._digits import Found
from jtail.io._grid import Grid
from jtail.io._numbers import is_missing, is_number
from jtail.io._options import Layout, Remarks

_NO_DAY = re.compile(r"\d{4}-\d\d-00")


class Block(NamedTuple):
    """Columns that share their labels. Most files have one block."""

    labels: Any  # of each of `rows`, or None
    name: str | None
    rows: Any  # of the grid, or None for all
    places: list[int]  # of the columns that are labelled


def blocks_of(grid: Grid, layout: Layout, remarks: Remarks) -> tuple[list[Block], list[int]]:
    """The blocks, and any other columns of dates, which may tell rows apart."""
    everything = range(len(grid.names))
    blank = [j for j in everything if not grid.names[j] and not any(grid.columns[j])]
    written = [j for j in everything if j == grid.date_place or grid.holds_dates(j)]
    if layout.date_column is None and len(written) > 1:
        paired = _paired(grid, written, blank, layout.dayfirst, remarks)
        if paired:
            return paired, []
    packed = {
        j: times
        for j in everything
        if j not in written and (times := _digits.packed_dates(grid, j)) is not None
    }
    if layout.date_column is None:
        found = _main_labels(grid, written, packed, blank, layout.dayfirst, remarks)
    else:
        found = _chosen(grid, layout, remarks)
    others = [j for j in (*written, *packed) if j not in found.places]
    # A column with no name beside the dates only counts the rows, as pandas writes them.
    blank += [0] * (found.times is not None and not grid.names[0])
    places = [j for j in everything if j not in (*found.places, *others, *blank)]
    name = grid.names[found.places[0]] if found.places and found.times is not None else None
    if not grid.headed:
        name = _without_header(grid, found, places, remarks)
    return [Block(found.times, name or None, None, places)], others


def _without_header(grid: Grid, found: Found, places: list[int], remarks: Remarks) -> str | None:
    """Tell the user that there is no header, and return a name for the dates, if any."""
    if found.times is None:
        if all(column[0].isdigit() or not column[0] for column in grid.columns):
            raise ValueError(
                "its first row holds data, or numbers as names; add a header row that names the"
                " columns"
            )
        remarks.doubts.append("it has no header, so its first row is read as data")
        return None
    if grid.date_place is None and is_serial(grid.columns[found.places[0]][0]):
        return grid.names[found.places[0]]
    if grid.date_place is None:  # the dates were among the numbered columns
        for count, j in enumerate(places):
            grid.names[j] = f"x{count}"
    remarks.notices.append("it has no header, so its columns are numbered from x0")
    return "date"


def _chosen(grid: Grid, layout: Layout, remarks: Remarks) -> Found:
    """The labels from the columns that the user named in `date_column`."""
    places = grid.places_of(layout.date_column or [], "--date-column")
    if len(places) > 1 and not is_clock(grid.columns[places[1]][0]):
        return _digits.given_parts(grid, places)
    if not places:
        return Found(None, [])
    times = _digits.packed_dates(grid, places[0], certain=True)
    return (
        _timed(grid, Found(times, places[:1]))
        if times is not None
        else _label(grid, places[0], layout.dayfirst, remarks, certain=True)
    )


def _main_labels(
    grid: Grid,
    written: list[int],
    packed: dict[int, Any],
    blank: list[int],
    dayfirst: bool | None,
    remarks: Remarks,
) -> Found:
    """The best labels that the file offers: dates in any form, or else a column of numbers."""

    def rank(j: int) -> tuple[bool, ...]:
        """A date that never changes, or an expiry, is not the date of the values."""
        name = grid.names[j]
        moves = len(set(grid.columns[j])) > 1 or len(grid.lines) == 1
        filled = 2 * sum(map(is_missing, grid.columns[j][:100])) <= min(len(grid.lines), 100)
        own = not words.mentions(name, words.OTHER_DATE) or j == 0
        return moves, filled, own, j in written, j in packed and words.mentions(name, words.TIME)

    main = max([*written, *packed], key=rank, default=None)
    if main not in written or not all(rank(main)[:3]):
        parts = _digits.named_parts(grid)
        if parts and (
            main not in packed or len(np.unique(packed[main])) <= len(np.unique(parts.times))
        ):
            return _with_clock(grid, parts, dayfirst)
    if main in packed:
        return _with_clock(grid, _timed(grid, Found(packed[main], [main])), dayfirst)
    if main is not None and (main == grid.date_place or rank(main)[1]):
        return _written(grid, main, dayfirst, remarks)
    if parts := _digits.unnamed_parts(grid, dayfirst):
        return _with_clock(grid, parts, dayfirst)
    named = [
        j for j, name in enumerate(grid.names) if j not in blank and (not name or _is_label(name))
    ]
    if named:
        place = min(named, key=lambda j: not words.is_one_of(grid.names[j], words.DATE))
        return _label(grid, place, dayfirst, remarks)
    serials = _unnamed_serials(grid)
    return Found(None, []) if serials is None else Found(from_serials(serials, grid.origin), [0])


def _is_label(name: str) -> bool:
    return "".join(words.words_of(name)) in words.LABEL - {"data"}


def _label(
    grid: Grid, place: int, dayfirst: bool | None, remarks: Remarks, certain: bool = False
) -> Found:
    """The labels in a column that only its heading, or the user, marks as such."""
    cells = grid.columns[place]
    dated = certain or words.is_one_of(grid.names[place], words.DATE)
    if grid.is_text(place) and not dated:
        return Found(None, [place])
    if is_number(cells[0]) and not any(is_date(cell) for cell in cells if not is_number(cell)):
        labels = _counted(grid, place, dated)
        return Found(labels, [] if labels is None else [place])
    return _written(grid, place, dayfirst, remarks)


def _clocks(grid: Grid, taken: list[int]) -> list[int]:
    return [
        j for j, cells in enumerate(grid.columns) if j not in taken and all(map(is_clock, cells))
    ][:1]


def _timed(grid: Grid, days: Found) -> Found:
    """Add the time from a column of hours, if the days alone repeat."""
    whole_days = (days.times == days.times.astype("datetime64[D]")).all()
    repeats = _digits.has_repeats(days.times)
    return _digits.with_hours(grid, days) if whole_days and repeats else days


def _with_clock(grid: Grid, found: Found, dayfirst: bool | None) -> Found:
    """Add the time of day from a column of times such as 09:30, if there is one."""
    for j in _clocks(grid, found.places):
        days = np.datetime_as_string(found.times, "D")
        cells = [f"{day} {time}" for day, time in zip(days, grid.columns[j], strict=True)]
        return Found(dates(grid.names[j], cells, grid.lines, dayfirst), [*found.places, j])
    return found


def _written(grid: Grid, place: int, dayfirst: bool | None, remarks: Remarks) -> Found:
    cells, clocks = list(grid.columns[place]), _clocks(grid, [place])
    if clocks and all(map(is_serial, cells)):
        days = from_serials(np.array(cells, float), grid.origin)
        return _with_clock(grid, Found(days, [place]), dayfirst)
    for j in clocks:
        # A workbook's dates may hold a time of their own.
        cells = [
            day if ":" in day else f"{day} {time}"
            for day, time in zip(cells, grid.columns[j], strict=True)
        ]
    times = _dates_in(grid, place, cells, grid.lines, dayfirst, remarks)
    return _timed(grid, Found(times, [place, *clocks]))


def _dates_in(
    grid: Grid, place: int, cells: Any, lines: Any, dayfirst: bool | None, remarks: Remarks
) -> Any:
    """Written dates, among which some may have lost their format and show as serial days."""
    name = grid.names[place]
    try:
        return dates(name, cells, lines, dayfirst)
    except ValueError as error:
        refusal = error
    # Old floods are often dated by their month or year alone.
    vague = [cell for cell in cells if _NO_DAY.fullmatch(cell)]
    if vague:
        remarks.notices.append(f"a day or month of 00, as in {vague[0]}, is read as the first")
        cells = [c.replace("-00", "-01") if _NO_DAY.fullmatch(c) else c for c in cells]
        return _dates_in(grid, place, cells, lines, dayfirst, remarks)
    serial = np.array(list(map(is_serial, cells)))
    own = np.array(cells, object)
    if not serial.any():
        raise refusal
    if serial.all():
        return from_serials(own.astype(float), grid.origin)
    times = np.empty(len(cells), "datetime64[us]")
    times[serial] = from_serials(own[serial].astype(float), grid.origin)
    times[~serial] = dates(name, list(own[~serial]), np.array(lines)[~serial].tolist(), dayfirst)
    # A spreadsheet that turned only some text into dates may have swapped their days and months.
    steps = np.abs(np.diff(times).astype(float))
    seams = steps[serial[1:] != serial[:-1]]
    if not runs_one_way(times) or seams.max() > 40 * max(np.median(steps), 86_400e6):
        raise refusal
    return times


def _paired(
    grid: Grid, written: list[int], blank: list[int], dayfirst: bool | None, remarks: Remarks
) -> list[Block]:
    """A block for each column of dates with values to its right; none if the layout differs."""
    ends = [*written[1:], len(grid.names)]
    groups = [
        (j, [k for k in range(j + 1, end) if k not in blank])
        for j, end in zip(written, ends, strict=True)
    ]
    valued = all(any(not grid.is_text(k) for k in places) for _, places in groups)
    if not valued or any(grid.names[k] and not grid.is_text(k) for k in range(written[0])):
        return []
    if any(words.mentions(grid.names[j], words.OTHER_DATE) for j in written[1:]):
        return []
    if all(grid.columns[j] == grid.columns[written[0]] for j in written):
        return []
    blocks = []
    for j, places in groups:
        places = [k for k in places if not grid.is_text(k)]
        filled = [[not is_missing(cell) for cell in grid.columns[k]] for k in (j, *places)]
        rows = np.flatnonzero(np.any(filled, 0))
        if not np.array(filled[0])[rows].all() and j != written[0] and np.mean(filled[0]) < 0.5:
            return []  # a date on a few rows only, such as a dividend's
        lines = np.array(grid.lines)[rows].tolist()
        times = _dates_in(grid, j, grid.cells(j, rows), lines, dayfirst, remarks)
        if 2 * len(np.unique(times)) < len(times) + 1 < 2 * len(times):
            return []
        if not runs_one_way(times) and j != written[0]:
            remarks.doubts.append(
                f"the dates in {grid.names[j]!r} are out of order, so the values beside them take"
                f" those of {grid.names[written[0]]!r}; --date-column confirms that"
            )
            return []
        blocks.append(Block(times, grid.names[written[0]] or None, rows, places))
    first = blocks[0].labels
    step = np.abs(np.diff(first)).min() if len(first) > 1 else np.timedelta64(0, "D")
    # Dates within a step of each other are the start and the end of one row's period.
    if all(len(b.labels) == len(first) and (np.abs(b.labels - first) < step).all() for b in blocks):
        return []
    remarks.notices.append("each value is matched with the date on its left")
    return blocks


def _is_ordered(values: Floats) -> bool:
    return bool((np.diff(values) > 0).all() or (np.diff(values) < 0).all())


def _counted(grid: Grid, place: int, dated: bool) -> Any:
    """Read numbers as labels: Excel's days, years or a count. None if they are a market's index."""
    values, name = grid.numbers(place), grid.names[place]
    whole = bool((values % 1 == 0).all() and (np.abs(values) < 2**53).all())
    if words.words_of(name) == ("index",) and not (dated or (whole and _is_ordered(values))):
        return None
    for row in np.flatnonzero(np.isnan(values)).tolist():
        raise ValueError(f"column {name!r} is empty on line {grid.lines[row]}; fill it in")
    if dated and values.max() > 3000 and values.min() > 60 and values.max() < 80_000:
        return from_serials(values, grid.origin)
    if not words.is_one_of(name, words.YEAR) and _are_serials(values):
        return from_serials(values, grid.origin)
    return values.astype(np.int64) if whole else values


def _are_serials(values: Floats) -> bool:
    """Days from 1954 to 2064, in order, with the gaps of weekends or months."""
    steps = np.abs(np.diff(values))
    near = len(values) > 4 and values.min() > 20_000 and values.max() < 60_000
    return bool(near and _is_ordered(values) and 1 < steps.max() <= 31)


def _unnamed_serials(grid: Grid) -> Floats | None:
    cells = grid.columns[0]
    if (
        len(grid.names) < 2
        or len(cells) < 20
        or not all(len(c) == 5 and c.isascii() and c.isdigit() for c in cells)
    ):
        return None
    values = np.array(cells, float)
    return values if _are_serials(values) else None
