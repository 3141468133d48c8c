"""Reading tables, and the bundled sample."""

from jtail.io._prices import demo_prices, differences, log_returns
from jtail.io._read import read_table

__all__ = ["demo_prices", "differences", "log_returns", "read_table"]
