"""Log returns, and the bundled prices."""

from importlib import resources
from typing import TYPE_CHECKING, Any

import numpy as np

from jtail._checks import as_prices, is_pandas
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
    returns = table.log_returns()
    if isinstance(prices, list | tuple) or (
        hasattr(prices, "dtype") and not hasattr(prices, "name")
    ):
        return returns.values[:, 0] if np.ndim(prices) == 1 else returns.values
    import pandas as pd

    index = (
        prices.index[1:]
        if returns.index is None and is_pandas(prices, "DataFrame", "Series")
        else returns.index
    )
    if hasattr(prices, "dtype"):
        return pd.Series(returns.values[:, 0], index, name=prices.name)
    whole = is_pandas(prices, "DataFrame") and prices.shape[1] == len(table.names)
    return pd.DataFrame(returns.values, index, prices.columns if whole else list(table.names))


def demo_prices() -> "pd.DataFrame":
    """The daily price in euros of eight currencies since 1999.

    Source: the European Central Bank's reference rates, quoted per euro and inverted here.
    """
    with resources.as_file(resources.files("jtail.io") / "ecb_eur_fx.csv") as path:
        return 1 / read_table(path)
