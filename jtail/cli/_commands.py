"""The commands: each reads its input, calls the library, and says what to print."""

import math
import os
import warnings
from argparse import Namespace
from typing import Any, NamedTuple

import numpy as np

import jtail
from jtail._checks import as_count, as_holdings, as_levels, as_prices, is_dated, label_of
from jtail._result import JtailWarning, paragraphs
from jtail.cli._cache import use_cache
from jtail.io._read import chosen_columns

_DEMO_DAYS = 1000  # that the demo backtest forecasts


class Output(NamedTuple):
    text: str
    record: dict[str, Any]
    notes: tuple[str, ...]


def fit(options: Namespace) -> Output:
    prices = _last(_prices(options), options.window)
    record, tables = _span(prices), []
    notes: tuple[str, ...] = ()
    if options.compare is None:
        result = _fit(options, prices)
    else:
        model = _model(options)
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
        _plain(record),
        notes + result.notes + late,
    )


def var(options: Namespace) -> Output:
    prices = _last(_prices(options), options.window)
    names, simulation = list(prices.columns), _simulation(options)
    weights = _portfolios(options.weights, names, "weights")
    if options.units:
        weights = _portfolios(options.units, names, "units") * prices.to_numpy()[-1]
    fitted = _fit(options, prices)
    if not fitted.converged:
        raise ValueError(fitted.notes[0])
    result = jtail.value_at_risk(fitted, weights, **simulation)
    fields = ("levels", "var", "es", "var_stderr", "es_stderr", "capped_share", "notes")
    record = _span(prices) | {"weights": weights} | _fields(result, *fields)
    head = f"{fitted.description}, fitted to {fitted.n_rows:,} returns"
    head += f" up to {label_of(prices.index[-1])}" if is_dated(prices.index) else ""
    if not options.weights and not options.units:
        head += "\nequal weights that sum to 1, so losses are fractions of the portfolio's value"
    text = paragraphs(head, result._text())
    return Output(text, _plain(record | {"fit": _fit_record(fitted)}), fitted.notes + result.notes)


def backtest(options: Namespace) -> Output:
    prices = _prices(options)
    if options.demo and not options.start:
        prices = prices.iloc[-(_DEMO_DAYS + max(options.window, 0) + 1) :]
    names, simulation = list(prices.columns), _simulation(options)
    kind = "units" if options.units else "weights"
    held = {kind: _portfolios(getattr(options, kind), names, kind)}
    plots = {"backtest": options.plot, "parameters": options.plot_parameters}
    plots = {name: _plot_path(path) for name, path in plots.items() if path}
    as_prices(prices)
    use_cache()
    result = jtail.backtest(
        prices,
        **held,
        **_model(options),
        **simulation,
        window=options.window,
        progress=options.progress,
    )
    for name, path in plots.items():
        _save(getattr(jtail.plot, name)(result), path)
    tests = {
        name: {key: value for key, value in vars(getattr(result, name)).items() if key != "name"}
        for name in ("kupiec", "christoffersen", "conditional_coverage", "traffic_light")
    }
    record = (
        {"model": result.description, "columns": names, **held, "days": len(result.dates)}
        | _fields(result, "levels", "exceedances", "exceedance_rate", "failed", "notes")
        | tests
        | {"dates": list(map(label_of, result.dates))}
        | _fields(result, "pnl", "var", "es", "capped_share", "converged", "params")
    )
    return Output(result._text(), _plain(record) if options.json else {}, result.notes)


def _prices(options: Namespace) -> Any:
    if options.demo == (options.file is not None):
        raise ValueError("give either a FILE of prices or --demo")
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
            span = " to ".join(_span(whole).values())
            raise ValueError(f"no rows lie between --start and --end; the data run from {span}")
    return prices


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
    return {"copula": options.copula, "margins": margins, "fixed": dict(options.fixed)}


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
        if key in ("draws", "seed", "pnl", "max_return")
    }
    return {"level": as_levels(options.level or 0.99), **given}


def _portfolios(given: list[Any] | None, names: list[str], what: str) -> Any:
    return np.concatenate([as_holdings(one, names, what).amounts for one in given or [None]])


def _plot_path(path: str) -> str:
    """Checked before the work, so that a long run is not lost to a typing slip."""
    if not path.lower().endswith((".png", ".svg", ".pdf")):
        raise ValueError(f"a plot's file name must end in .png, .svg or .pdf; got {path!r}")
    folder = os.path.dirname(path) or "."
    if os.path.isdir(path) or not os.path.isdir(folder) or not os.access(folder, os.W_OK):
        raise ValueError(
            f"cannot write a plot to {path!r}; check that its folder exists and is writable"
        )
    import matplotlib

    matplotlib.use("Agg")
    return path


def _save(figure: Any, path: str) -> None:
    from matplotlib import pyplot

    figure.savefig(path, dpi=150)
    pyplot.close(figure)


def _span(prices: Any) -> dict[str, Any]:
    return {"start": label_of(prices.index[0]), "end": label_of(prices.index[-1])}


def _fields(result: Any, *names: str) -> dict[str, Any]:
    return {name: getattr(result, name) for name in names}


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
    checks = _fields(result, "r_hat", "ess", "divergences") if result.method == "nuts" else {}
    return (
        {"model": result.description, "columns": result.names} | _fields(result, *fields) | checks
    )


def _plain(value: Any) -> Any:
    """As strict JSON: NaN becomes null, and an infinity the string "inf" or "-inf"."""
    if isinstance(value, np.ndarray | np.generic):
        finite = value.dtype.kind != "f" or np.isfinite(value).all()
        return value.tolist() if finite else _plain(value.tolist())
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value
