"""What kind of container a value is, found without importing pandas."""

import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


def is_pandas(data: Any, *kinds: str) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(data, tuple(getattr(pandas, kind) for kind in kinds))


def is_dated(index: Any) -> bool:
    return is_pandas(index, "DatetimeIndex", "PeriodIndex")
