"""Reading tables, saving models, and the bundled sample."""

from typing import TYPE_CHECKING, Any

from jtail.io._loans import read_loans
from jtail.io._prices import demo_prices, differences, log_returns
from jtail.io._read import read_prices, read_table

if TYPE_CHECKING:
    from jtail.io._saved import load, save

__all__ = [
    "demo_prices",
    "differences",
    "load",
    "log_returns",
    "read_loans",
    "read_prices",
    "read_table",
    "save",
]


def __getattr__(name: str) -> Any:
    if name not in ("load", "save"):
        raise AttributeError(f"module 'jtail.io' has no attribute {name!r}")
    from jtail.io import _saved  # it needs JAX, which a bad file should not wait for

    return getattr(_saved, name)
