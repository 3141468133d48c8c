"""The part of a file that the options select."""

from argparse import Namespace
from typing import Any

import jtail
from jtail._checks import is_dated
from jtail._result import label_of
from jtail.io._read import chosen_columns


def read_input(options: Namespace) -> Any:
    if options.demo == (options.file is not None):
        raise ValueError("give either a FILE or --demo")
    if options.demo:
        prices = jtail.demo_prices()
        prices = prices[chosen_columns(options.columns, list(prices.columns))]
    else:
        prices = jtail.read_table(options.file, options.columns)
    if options.start or options.end:
        if not is_dated(prices.index):
            raise ValueError("--start and --end need a file with a column of dates")
        whole, prices = prices, prices.loc[options.start : options.end]
        if prices.empty:
            span = " to ".join(span_of(whole).values())
            raise ValueError(f"no rows lie between --start and --end; the data run from {span}")
    return prices


def span_of(prices: Any) -> dict[str, Any]:
    return {"start": label_of(prices.index[0]), "end": label_of(prices.index[-1])}
