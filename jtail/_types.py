"""The types of public signatures, and what kind of container a value is, without pandas."""

import sys
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

# `ArrayLike` is NumPy's: a number, nested lists, or an array of NumPy, JAX or pandas.
Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Flags: TypeAlias = NDArray[np.bool_]
# Rows of observations: an array, a pandas or polars frame, or a dict of columns.
Data: TypeAlias = ArrayLike | Mapping[str, ArrayLike]
# A value for each series: in their order, or by name in a dict, a Series or a frame's columns.
BySeries: TypeAlias = ArrayLike | Mapping[str, ArrayLike]


def is_pandas(data: Any, *kinds: str) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(data, tuple(getattr(pandas, kind) for kind in kinds))


def is_dated(index: Any) -> bool:
    return is_pandas(index, "DatetimeIndex", "PeriodIndex")
