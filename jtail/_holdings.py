"""Portfolios: from a user's weights or units to an amount for each series."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jtail._arguments import as_floats
from jtail._names import find_name
from jtail._result import counted, listed
from jtail._types import Floats, is_pandas


class Holdings(NamedTuple):
    amounts: Floats  # [portfolio, series]
    labels: tuple[str, ...]


def as_holdings(holdings: Any, names: Sequence[str], what: str) -> Holdings:
    """Check a vector, a matrix with a portfolio in each row, or either labelled by series."""
    labels = None
    if holdings is None:
        holdings = np.full(len(names), 1 / len(names))
    if is_pandas(holdings, "DataFrame") and not is_pandas(holdings.index, "RangeIndex"):
        labels = tuple(map(str, holdings.index))
    if hasattr(holdings, "get_columns"):
        holdings = holdings.to_dict(as_series=False)
    if hasattr(holdings, "items"):
        holdings = _by_name(list(holdings.items()), names, what)
    amounts = np.atleast_2d(as_floats(holdings, what))
    if amounts.ndim > 2 or amounts.shape[1] != len(names) or not amounts.size:
        got = f"{amounts.shape[1]}" if amounts.shape[:-1] == (1,) else f"the shape {amounts.shape}"
        raise ValueError(
            f"{what} have the wrong length: a portfolio needs {counted(len(names), 'value')}, "
            f"one for each column ({listed(names)}); got {got}"
        )
    return Holdings(amounts, labels or tuple(map(str, range(len(amounts)))))


def _by_name(items: list[tuple[Any, Any]], names: Sequence[str], what: str) -> Floats:
    """The amounts in the order of `names`. A series that goes unmentioned is not held."""
    keys = [find_name(str(key), names) or str(key) for key, _ in items]
    if [key for key, _ in items] == list(range(len(items))) and not set(keys) <= set(names):
        return as_floats([value for _, value in items], what).T
    for key in keys:
        if key not in names or keys.count(key) > 1:
            fault = "twice" if key in names else f"but the columns are {listed(names)}"
            raise ValueError(f"{what} name {key!r} {fault}")
    given = {key: as_floats(value, what) for key, (_, value) in zip(keys, items, strict=True)}
    return np.stack(np.broadcast_arrays(*(given.get(name, 0.0) for name in names)), -1)
