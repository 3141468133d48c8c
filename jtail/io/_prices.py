"""Log returns, and the bundled prices."""

from importlib import resources
from typing import TYPE_CHECKING, Any

import numpy as np

from jtail._checks import Table, as_prices, as_table, in_form_of
from jtail._result import warn
from jtail.io._read import read_table

if TYPE_CHECKING:
    import pandas as pd


def log_returns(prices: Any) -> Any:
    """log(price / previous price), with one row fewer.

    Arrays and lists give an array, a pandas series gives a series, and any table with names gives
    a pandas DataFrame. Each return carries the date of its later price.
    """
    table = as_prices(prices)
    table.need_rows(2, "a return")
    warn(table.returns_notes())
    return in_form_of(prices, table.log_returns())


def differences(rates: Any) -> Any:
    """Each row less the one before, in the forms of `log_returns`; for interest rates."""
    table = as_table(rates, "the rates")
    table.need_oldest_first()
    table.need_rows(2, "a difference")
    index = None if table.index is None else table.index[1:]
    return in_form_of(rates, Table(np.diff(table.values, axis=0), table.names, index))


def demo_prices() -> "pd.DataFrame":
    """The daily price in euros of eight currencies since 1999.

    Source: the European Central Bank's reference rates, quoted per euro and inverted here.
    """
    with resources.as_file(resources.files("jtail.io") / "ecb_eur_fx.csv") as path:
        return 1 / read_table(path)
