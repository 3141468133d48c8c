"""Numbers that stand for a missing value, such as -9999, told from data that equal one."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jtail._result import Note, counted, some_of
from jtail._types import Floats

_NINES = [
    float(f"{'9' * whole}.{'9' * decimals}") for whole in range(2, 10) for decimals in range(4)
]
# Besides runs of nines: other repeated digits, the ends of 16-bit integers, and well logs' code.
_NEGATIVE = [66, 77, 88, 666, 777, 888, 6666, 7777, 8888, 88888, 999.25, 32767, 32768]
_CODES = np.array([*_NINES, 32767, 65535, *(-code for code in _NINES + _NEGATIVE)])
_SHORT = np.array([-9, -9.9, -9.99, -9.999])  # codes only among values that are never negative
_ALL = np.r_[_CODES, _SHORT]
_ALL = np.unique(np.r_[_ALL, _ALL[np.abs(_ALL) < 1e4].astype(np.float32)])  # as float32 holds them
_FILL_VALUES = np.array([1e20, 1e30, 1e35, 1e36, 9.96921e36, 1e37, 3.40282e38])  # of gridded files


class Codes(NamedTuple):
    cells: Any  # [row, column]: which values are codes
    notes: list[str]


def _candidates(values: Floats) -> Any:
    """Mark the values that equal a usual code, whether or not they are one here."""
    if values.flags.fnc:  # masks go by rows, which is slow across memory
        return _candidates(values.T).T
    found = (values <= -9) | (values >= 99)  # which spares returns any further look
    own = values[found]
    listed = _ALL[np.minimum(np.searchsorted(_ALL, own), len(_ALL) - 1)] == own
    huge = np.abs(own) > 9e19
    listed[huge] = np.isclose(np.abs(own[huge, None]), _FILL_VALUES, 1e-5).any(-1)
    found[found] = listed
    return found


def _is_code(code: float, column: Floats, marked: Any, known: bool) -> bool:
    """Whether this value lies so far from the column's data that it must be a code.

    `marked` are all the candidates, and `known` says that another column has this code.
    """
    data, count = column[~marked & ~np.isnan(column)], int((column == code).sum())
    if not len(data):
        return known or code <= -99 or (code >= 999 and count > 2)
    low, high = data.min(), data.max()
    beyond = max(low - code, code - high)
    if -10 < code < 0:
        return bool(low >= 0 and (count > 1 or known))
    if beyond > 0 and (known or code < 0 <= low):
        return True
    if len(data) < 5:
        return beyond > 10 * (high - low) and (code < 0 or code > 10 * abs(high))
    # A price may come to rest at 99.99, but it walks there, as it does to any other level.
    largest_step = np.abs(np.diff(data)).max()
    if beyond > max(high - low, 3 * largest_step * (code > 0), 0.05 * code):
        return True
    if code < 0:
        return count > 2 and beyond > 0.25 * (high - low)
    rows = np.flatnonzero(~marked & ~np.isnan(column))
    after = np.searchsorted(rows, np.flatnonzero(column == code))
    neighbours = data[np.clip([after - 1, after], 0, len(data) - 1)]
    far = np.median(np.abs(neighbours - code).min(0))
    return bool(far > max((3 if count < 3 else 2) * largest_step, 0.05 * code))


def _is_heaped(code: float, column: Floats) -> bool:
    """Whether a code is far commoner than any of the values around it."""
    levels, counts = np.unique(column[~np.isnan(column)], return_counts=True)
    at = np.searchsorted(levels, code)
    around = np.r_[counts[max(at - 10, 0) : at], counts[at + 1 : at + 11], 1]
    others = np.delete(levels, at)
    apart = len(others) > 0 and np.abs(others - code).min() > 0.1 * np.ptp(others)
    extreme = abs(code) >= 999 or (apart and abs(code) >= 99)
    return bool(extreme and counts[at] >= 5 * around.max())


def find_codes(
    values: Floats, names: Sequence[str], given: Sequence[float] | None, categories: bool = False
) -> Codes:
    """Find the codes in values[row, column], whose oldest row comes first.

    The codes that a user has `given` need no note. An empty list says that there are none. With
    `categories`, a column of a few values may hold -99 as one of them, as for "no policy limit".
    """
    cells = np.zeros(values.shape, bool)
    for code in given or ():
        cells |= (values == code) | (values == np.array(code).astype(np.float32))
    if given is not None and not len(given):
        return Codes(cells, [])
    marked = _candidates(values) & ~cells
    if not marked.any():
        return Codes(cells, [])
    for j in np.flatnonzero(marked.any(0)) if categories else ():
        if 20 * len(np.unique(values[:, j])) < len(values):
            marked[:, j] &= (np.abs(values[:, j]) > 99) | (values[:, j] % 1 != 0)
    rest = np.where(cells, np.nan, values)
    pairs = [
        (c, j) for j in np.flatnonzero(marked.any(0)) for c in np.unique(rest[marked[:, j], j])
    ]
    found, codes = np.zeros_like(cells), set[float]()
    # A code that is plain in one column needs less evidence in the others, so they go again.
    for known in (False, True):
        for code, j in pairs:
            if (code in codes) >= known and _is_code(code, rest[:, j], marked[:, j], known):
                found[:, j] |= rest[:, j] == code
                codes.add(code)
    notes: list[str] = []
    if codes:
        note = (
            f"{_shown(codes)} {'is' if len(codes) == 1 else 'are'} taken for a missing value, in"
            f" {counted(found.sum(), 'cell')} of {some_of(names, found.any(0))}; confirm that with"
            " --na-values (in Python, na_values=), or give none (in Python, []) to keep such values"
        )
        notes.append(Note.of("codes", note))
    heaped = [
        (code, j)
        for code, j in pairs
        if not found[rest[:, j] == code, j].any() and _is_heaped(code, rest[:, j])
    ]
    if heaped:
        whose = some_of(names, np.isin(np.arange(len(names)), [j for _, j in heaped]))
        notes.append(
            f"{_shown({code for code, _ in heaped})} is far commoner in {whose} than the values"
            " around it, and is kept as data; if it marks a missing value, say so with --na-values"
            " (in Python, na_values=)"
        )
    return Codes(cells | found, notes)


def _shown(codes: set[float]) -> str:
    return " and ".join(f"{code:.7g}" if code % 1 else f"{code:.10g}" for code in sorted(codes))


def as_codes(na_values: Any) -> tuple[list[float] | None, set[str]]:
    """A user's `na_values`, as numbers and as words. The first is None if the data must tell."""
    if na_values is None:
        return None, set()
    if isinstance(na_values, dict):
        raise ValueError("na_values must be a list of numbers or words, which serves all columns")
    numbers, words = [], set()
    given: Any = [na_values] if np.isscalar(na_values) else na_values
    for value in given:
        try:
            numbers.append(float(value))
        except (TypeError, ValueError):
            words.add(str(value).strip())
    return numbers if numbers or not words else None, words
