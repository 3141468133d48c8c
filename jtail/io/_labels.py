"""The column that labels the rows: it must never be taken for a series."""

from typing import Any

import numpy as np

from jtail._checks import Floats, folded
from jtail.io._dates import dates, from_serials, is_clock, is_date
from jtail.io._layout import DATE_NAMES, LABEL_NAMES, YEAR_NAMES, Grid
from jtail.io._numbers import is_number


def row_labels(grid: Grid, dayfirst: bool | None) -> tuple[Any, list[int]]:
    """The dates or numbers of the rows, or None, and the columns that they came from."""
    keys = list(map(folded, grid.names))
    used = [j for j, name in enumerate(grid.names) if not name and not any(grid.columns[j])]
    place = grid.date_place
    if place is None:
        named = [
            j
            for j, key in enumerate(keys)
            if j not in used and (key in LABEL_NAMES - {"data"} or not grid.names[j])
        ]
        place = min(named, key=lambda j: keys[j] not in DATE_NAMES, default=None)
    if grid.date_place is None and "year" in keys and "month" in keys:
        parts = [keys.index(key) for key in ("year", "month", "day") if key in keys]
        cells = list(map("-".join, zip(*(grid.columns[j] for j in parts), strict=True)))
        return dates("year, month and day", cells, grid.lines, dayfirst), parts + used
    if place is None:
        serials = _unnamed_serials(grid)
        return (None, used) if serials is None else (from_serials(serials), [0, *used])

    cells, name = list(grid.columns[place]), grid.names[place]
    if place != grid.date_place and grid.is_text(place) and keys[place] not in DATE_NAMES:
        return None, [place, *used]
    if place != grid.date_place and is_number(cells[0]) and not all(map(is_date, cells)):
        labels = _counted(grid, place, keys[place])
        return labels, used if labels is None else [place, *used]
    others = [j for j, column in enumerate(grid.columns) if j != place]
    clocks = [j for j in others if all(map(is_clock, grid.columns[j]))][:1]
    for j in clocks:
        cells = [f"{day} {time}" for day, time in zip(cells, grid.columns[j], strict=True)]
    repeats = [
        j
        for j in others
        if all(is_date(cell) and not is_number(cell) for cell in grid.columns[j][:20])
    ]
    return dates(name, cells, grid.lines, dayfirst), [place, *clocks, *repeats, *used]


def _is_ordered(values: Floats) -> bool:
    return bool((np.diff(values) > 0).all() or (np.diff(values) < 0).all())


def _counted(grid: Grid, place: int, key: str) -> Any:
    """From a column of numbers: Excel's days, years or a count. None if it is a market's index."""
    values = grid.numbers(place)
    whole = bool((values % 1 == 0).all() and (np.abs(values) < 2**53).all())
    if key == "index" and not (whole and _is_ordered(values)):
        return None
    for row in np.flatnonzero(np.isnan(values)).tolist():
        raise ValueError(
            f"column {grid.names[place]!r} is empty on line {grid.lines[row]}; fill it in, or"
            " delete the line"
        )
    if key in DATE_NAMES and values.max() > 3000 and values.min() > 60 and values.max() < 80_000:
        return from_serials(values)
    if key not in YEAR_NAMES and _are_serials(values):
        return from_serials(values)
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
