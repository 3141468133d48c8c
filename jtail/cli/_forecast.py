"""The `forecast` command, and what the report shares with it."""

from argparse import Namespace
from typing import Any

import jtail
from jtail._result import label_of, paragraphs
from jtail.cli._cache import use_cache
from jtail.cli._input import beyond_moves, read_prices
from jtail.cli._output import Output, fields_of, save_plot
from jtail.cli._portfolios import (
    backtest_record,
    chooses_model,
    default_weights,
    held_in,
    model_in,
    simulation_in,
)


def method_in(options: Namespace) -> Any:
    """The `model` for `jtail.forecast`: a method's name, or the dict that the flags describe."""
    return model_in(options) if chooses_model(options) else options.model or "recommended"


def forecast_of(options: Namespace, prices: Any, model: Any, **others: Any) -> Any:
    settings = held_in(options, list(prices.columns)) | simulation_in(options)
    use_cache(options)
    return jtail.forecast(prices, model=model, days=options.days, **settings, **others)


def forecast(options: Namespace) -> Output:
    prices = read_prices(options, gaps=True)
    others = fields_of(options, "window", "refit_every", "differences", "progress")
    result = forecast_of(options, prices, method_in(options), **others)
    if options.plot:
        save_plot(result.plot(), options.plot)
    notes = beyond_moves(result.notes, prices)
    fields = "levels", "var", "es", "var_stderr", "es_stderr", "capped_share", "weights", "window"
    record = fields_of(result, "description", *fields) | {
        "date": label_of(result.date),
        "columns": result.names,
        "contributions": fields_of(result.contributions, "var", "es"),
        "backtest": result.backtest and options.json and backtest_record(result.backtest),
        "notes": notes,
    }
    equal = default_weights(options) * (not options.weights and not options.units)
    return Output(paragraphs(equal, result._text()), record, notes, result.to_frame)
