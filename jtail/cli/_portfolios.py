"""The commands on a file of prices: each calls the library, and says what to print."""

import warnings
from argparse import Namespace
from typing import Any

import numpy as np

import jtail
from jtail._checks import as_count, as_holdings, as_levels, as_prices, is_dated
from jtail._result import JtailWarning, label_of, paragraphs
from jtail.cli._cache import use_cache
from jtail.cli._input import read_input, span_of
from jtail.cli._output import Output, as_json, fields_of, plot_path, save_plot

_DEMO_DAYS = 1000  # that the demo backtest forecasts


def fit(options: Namespace) -> Output:
    prices = _last(read_input(options), options.window)
    record, tables = span_of(prices), []
    notes: tuple[str, ...] = ()
    if options.compare is None:
        result = _fit(options, prices)
    else:
        model = _model(options)
        if options.volatility:
            raise ValueError("--compare works on the returns themselves; leave out --volatility")
        ranking = jtail.compare(
            _returns(prices),
            options.compare or None,
            model["margins"],
            options.method,
            model["fixed"],
        )
        result, tables, notes = ranking.best, [ranking._text()], ranking.notes
        record["comparison"] = ranking.to_frame().reset_index().to_dict("records")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", JtailWarning)
        record |= _fit_record(result) | ({"stderr": result.stderr} if options.errors else {})
    late = tuple(str(warning.message) for warning in caught if warning.category is JtailWarning)
    return Output(
        paragraphs(*tables, result._text(options.errors)),
        as_json(record),
        notes + result.notes + late,
    )


def var(options: Namespace) -> Output:
    prices = _last(read_input(options), options.window)
    names, simulation = list(prices.columns), _simulation(options)
    weights = _portfolios(options.weights, names, "weights")
    if options.units:
        weights = _portfolios(options.units, names, "units") * prices.to_numpy()[-1]
    fitted = _fit(options, prices)
    if not fitted.converged:
        raise ValueError(fitted.notes[0])
    result = jtail.value_at_risk(fitted, weights, **simulation)
    fields = ("levels", "var", "es", "var_stderr", "es_stderr", "capped_share", "notes")
    record = span_of(prices) | {"weights": weights} | fields_of(result, *fields)
    head = f"{fitted.description}, fitted to {fitted.n_rows:,} returns"
    head += f" up to {label_of(prices.index[-1])}" if is_dated(prices.index) else ""
    if not options.weights and not options.units:
        head += "\nequal weights that sum to 1, so losses are fractions of the portfolio's value"
    text = paragraphs(head, result._text())
    return Output(text, as_json(record | {"fit": _fit_record(fitted)}), fitted.notes + result.notes)


def backtest(options: Namespace) -> Output:
    prices = read_input(options)
    if options.demo and not options.start:
        window = 250 if options.window == "adaptive" else max(options.window, 0)
        prices = prices.iloc[-(_DEMO_DAYS + window + 1) :]
    names, simulation = list(prices.columns), _simulation(options)
    kind = "units" if options.units else "weights"
    held = {kind: _portfolios(getattr(options, kind), names, kind)}
    plots = {"backtest": options.plot, "parameters": options.plot_parameters}
    plots = {name: plot_path(path) for name, path in plots.items() if path}
    as_prices(prices)
    use_cache()
    result = jtail.backtest(
        prices,
        **held,
        **_model(options),
        **simulation,
        window=options.window,
        adaptive=options.adaptive and dict(options.adaptive),
        refit_every=options.refit_every,
        progress=options.progress,
    )
    for name, path in plots.items():
        save_plot(getattr(jtail.plot, name)(result), path)
    tests = {
        name: {key: value for key, value in vars(getattr(result, name)).items() if key != "name"}
        for name in ("kupiec", "christoffersen", "conditional_coverage", "es_test", "traffic_light")
    }
    record = (
        {"model": result.description, "columns": names, **held, "days": len(result.dates)}
        | fields_of(
            result,
            "levels",
            "exceedances",
            "exceedance_rate",
            "quantile_loss",
            "horizon",
            "failed",
            "notes",
        )
        | tests
        | {"dates": list(map(label_of, result.dates))}
        | fields_of(result, "pnl", "var", "es", "capped_share", "converged", "params", "length")
    )
    return Output(result._text(), as_json(record) if options.json else {}, result.notes)


def _last(prices: Any, window: int | None) -> Any:
    if window is None:
        return prices
    if as_count(window, "--window") >= len(prices):
        raise ValueError(
            f"too few rows: --window {window} needs {window + 1:,}, and the data have"
            f" {len(prices):,}"
        )
    return prices.iloc[-window - 1 :]


def _model(options: Namespace) -> dict[str, Any]:
    margins = options.margins[0] if len(options.margins) == 1 else options.margins
    return {
        "copula": options.copula,
        "margins": margins,
        "fixed": dict(options.fixed),
        "volatility": options.volatility,
    }


def _returns(prices: Any) -> Any:
    returns = jtail.log_returns(prices)
    use_cache()  # only now, so that a bad file is refused without waiting for JAX
    return returns


def _fit(options: Namespace, prices: Any) -> Any:
    returns = _returns(prices)
    return jtail.fit(returns, **_model(options), method=options.method, seed=options.seed)


def _simulation(options: Namespace) -> dict[str, Any]:
    given = {
        key: value
        for key, value in vars(options).items()
        if key in ("draws", "seed", "horizon", "pnl", "max_return")
    }
    return {"level": as_levels(options.level or 0.99), **given}


def _portfolios(given: list[Any] | None, names: list[str], what: str) -> Any:
    return np.concatenate([as_holdings(one, names, what).amounts for one in given or [None]])


def _fit_record(result: Any) -> dict[str, Any]:
    fields = (
        "method",
        "n_rows",
        "params",
        "loglik",
        "aic",
        "bic",
        "converged",
        "at_boundary",
        "unidentified",
        "fixed",
        "notes",
    )
    checks = fields_of(result, "r_hat", "ess", "divergences") if result.method == "nuts" else {}
    return (
        {"model": result.description, "columns": result.names} | fields_of(result, *fields) | checks
    )
