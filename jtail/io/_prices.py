"""Log returns, and the bundled prices."""

from __future__ import annotations

from importlib import resources
from typing import TYPE_CHECKING, overload

import numpy as np

from jtail._frames import as_prices, as_table, in_form_of
from jtail._moves import gap_notes, move_notes
from jtail._result import warn
from jtail._table import Table
from jtail._types import Data, Floats, is_dated
from jtail.io._read import read_table

if TYPE_CHECKING:
    import pandas as pd
    from jax import Array


@overload
def log_returns(prices: np.ndarray | Array | list | tuple) -> Floats: ...
@overload
def log_returns(prices: Data) -> pd.Series | pd.DataFrame: ...
def log_returns(prices: Data) -> Floats | pd.Series | pd.DataFrame:
    """log(price / previous price), with one row fewer.

    A warning names a change that cannot be one step of a market: a split, or one across a long gap.
    It stays in the returns.

    Parameters
    ----------
    prices : series or table [row, series]
        Positive prices with no missing values, oldest first.

    Returns
    -------
    array, pandas.Series or pandas.DataFrame
        Fractions, each dated by its later price. Arrays and lists give an array, a series gives a
        series, and any table with names gives a DataFrame.

    Examples
    --------
    >>> import jtail
    >>> jtail.log_returns([100, 102, 99]).round(4)
    array([ 0.0198, -0.0299])
    """
    table = as_prices(prices)
    table.need_rows(2, "a return")
    warn(table.returns_notes() or move_notes(table))
    return in_form_of(prices, table.log_returns())


@overload
def differences(rates: np.ndarray | Array | list | tuple) -> Floats: ...
@overload
def differences(rates: Data) -> pd.Series | pd.DataFrame: ...
def differences(rates: Data) -> Floats | pd.Series | pd.DataFrame:
    """Each row less the one before: the changes of interest rates, which may be negative.

    A warning names a change across a long gap in the dates.

    Parameters
    ----------
    rates : series or table [row, series]
        Levels with no missing values, oldest first.

    Returns
    -------
    array, pandas.Series or pandas.DataFrame
        In the rates' own units, with one row fewer, and in the forms of `log_returns`.

    Examples
    --------
    >>> import jtail
    >>> jtail.differences([0.25, -0.25, 0.5])
    array([-0.5 ,  0.75])
    """
    table = as_table(rates, "the rates")
    table.need_oldest_first()
    table.need_rows(2, "a difference")
    warn(gap_notes(table))
    index = None if table.index is None else table.index[1:]
    return in_form_of(rates, Table(np.diff(table.values, axis=0), table.names, index))


def demo_prices() -> pd.DataFrame:
    """The daily price in euros of eight currencies since 1999.

    Source: the European Central Bank's reference rates, quoted per euro and inverted here.

    Returns
    -------
    pandas.DataFrame
        A row for each business day, oldest first, and a column for each currency.

    Examples
    --------
    >>> import jtail
    >>> jtail.demo_prices()[["USD", "GBP"]].head(2).round(4)
                   USD     GBP
    date
    1999-01-04  0.8482  1.4063
    1999-01-05  0.8482  1.4041
    """
    with resources.as_file(resources.files("jtail.io") / "ecb_eur_fx.csv") as path:
        return 1 / read_table(path)


def prices_from(returns: Table, simple: bool) -> pd.DataFrame:
    """Prices that start at 1, a step before the first row, and have these returns."""
    import pandas as pd

    returns.refuse(
        simple & (returns.values <= -1), "the return {value:g}", "a simple return is above -1"
    )
    logs = np.nancumsum(np.log1p(returns.values) if simple else returns.values, 0)
    if np.abs(logs).max() > 600:
        raise ValueError("these values add up to an impossible change in price; are they returns?")
    index = pd.RangeIndex(len(logs)) if returns.index is None else returns.index
    index = index.insert(0, index[0] - (np.timedelta64(1, "D") if is_dated(index) else 1))
    # A series has a price after each of its returns, and before its first.
    priced = np.pad(~np.isnan(returns.values), ((1, 0), (0, 0)))
    priced[priced.argmax(0) - 1, np.arange(priced.shape[1])] = True
    prices = np.where(priced, np.exp(np.r_[0 * logs[:1], logs]), np.nan)
    return pd.DataFrame(prices, index, list(returns.names))
