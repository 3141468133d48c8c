"""The commands on a file of prices: each calls the library, and says what to print."""

import re
import warnings
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import jtail
from jtail._arguments import MOST_DRAWS, as_draws, as_levels
from jtail._holdings import as_holdings
from jtail._result import JtailWarning, label_of, paragraphs, show
from jtail._types import is_dated
from jtail.cli._arguments import parser
from jtail.cli._cache import use_cache
from jtail.cli._input import beyond_moves, read_prices, span_of
from jtail.cli._output import Output, fields_of, save_plot
from jtail.io._frames import chosen_columns

_DEMO_DAYS = 1000  # that the demo backtest forecasts
_OF_VINES = "families", "truncate", "criterion", "structure"
_FAR = 1.4  # a ratio of volatilities that independent rows hardly ever reach


def fit(options: Namespace) -> Output:
    prices = read_prices(options, options.window)
    record, tables = span_of(prices), []
    notes: tuple[str, ...] = ()
    if options.compare is None:
        result = _fit(options, prices)
    else:
        model = model_in(options)
        for name in ("volatility", "correlation", "factors"):
            if model[name]:
                raise ValueError(f"--compare works on the returns themselves; leave out --{name}")
        ranking = jtail.compare(
            _returns(options, prices),
            entrants(options, prices.shape[1], options.compare),
            model["margins"],
            options.method,
            model["fixed"],
            ties=options.ties,
            **vine_in(options),
        )
        result, tables, notes = ranking.best, [ranking._text()], ranking.notes
        record["comparison"] = ranking.to_frame().reset_index().to_dict("records")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", JtailWarning)
        record |= fit_record(result) | ({"stderr": result.stderr} if options.errors else {})
    late = tuple(str(warning.message) for warning in caught if warning.category is JtailWarning)
    if options.save:
        result.save(options.save)
    if options.plot:
        is_vine = isinstance(result.model.copula, jtail.copulas.Vine)
        save_plot((jtail.plot.vine if is_vine else jtail.plot.fit)(result), options.plot)
    text = paragraphs(*tables, result._text(options.errors))
    return Output(
        text, record, notes + result.notes + late, (ranking if tables else result).to_frame
    )


class Book(NamedTuple):
    """A model, saved or fitted now, and what is held under it."""

    fitted: Any
    weights: Any
    prices: Any  # None, beside a saved model
    head: str  # says where the model comes from
    record: dict[str, Any]

    @classmethod
    def of(cls, options: Namespace) -> "Book":
        prices: Any = None
        saved = None
        if not options.model or options.files or options.demo:
            prices = read_prices(options, None if options.model else options.window)
        if options.model:
            saved = _saved(options, prices)
        names = list(saved.names if saved else prices.columns)
        [(kind, weights)] = held_in(options, names).items()
        if kind == "units" and not options.differences:
            weights = weights * prices[chosen_columns(names, list(prices.columns))].to_numpy()[-1]
        prepare = partial(_prepare_risk, options, simulation_in(options))
        fitted = saved or _fit(options, prices, prepare if options.command == "var" else None)
        if not getattr(fitted, "converged", True):
            raise ValueError(fitted.notes[0])
        record = ({} if saved else span_of(prices)) | {"weights": weights}
        record |= {"fit": fit_record(fitted)} if hasattr(fitted, "params") else {}
        head = _source(options, fitted, prices)
        head += f"\n{default_weights(options)}" * (not options.weights and not options.units)
        return cls(fitted, weights, prices, head, record)


def default_weights(options: Namespace) -> str:
    if options.differences:
        return "equal weights that sum to 1, so a loss is a fall in the mean of the series"
    return "equal weights that sum to 1, so losses are fractions of the portfolio's value"


def mark_saved(options: Namespace, saved: Any) -> None:
    """`mark_used`, where the result rests on a saved model alone."""
    rows = getattr(saved, "n_rows", None)
    options.used = {"series": list(saved.names), "rows": rows, "start": None, "end": None}


def _source(options: Namespace, fitted: Any, prices: Any) -> str:
    if not options.model:
        changes = "differences" if options.differences else "returns"
        head = f"{fitted.description}, fitted to {fitted.n_rows:,} {changes}"
        return head + (f" up to {label_of(prices.index[-1])}" if is_dated(prices.index) else "")
    head = f"the model saved in {show(options.model)}"
    if not options.update:
        mark_saved(options, fitted)
    elif _moves(fitted):
        head += f", carried on to {label_of(fitted.last_date or 'the last row')}"
    return head


def var(options: Namespace) -> Output:
    if (options.update or options.save) and not options.model:
        raise ValueError("--update and --save carry a saved model on, so they need --model")
    options.files += [options.update] * isinstance(options.update, str)
    book = Book.of(options)
    result = jtail.value_at_risk(book.fitted, book.weights, **simulation_in(options))
    if options.save:
        jtail.save(book.fitted, options.save)
    if not options.model:
        options.notices += _volatility_notes(options, book)
    fields = ("levels", "var", "es", "var_stderr", "es_stderr", "capped_share", "notes")
    record = book.record | fields_of(result, *fields)
    notes = getattr(book.fitted, "notes", ()) + result.notes
    return Output(paragraphs(book.head, result._text()), record, notes, result.to_frame)


def _moves(fitted: Any) -> bool:
    """Whether a fit or a model has a filter or DCC, so that new returns change it."""
    return isinstance(getattr(fitted, "model", fitted), jtail.volatility.GarchJoint)


def _volatility_notes(options: Namespace, book: Book) -> list[str]:
    """A note if a model with no filter describes a market that is unlike today's."""
    if getattr(book.fitted, "garch", None):
        return []
    sizes = np.abs(_returns(options, book.prices).to_numpy() @ book.weights.T)
    # Absolute values, since one large day would sway a mean of squares.
    fading = 0.97 ** np.arange(len(sizes))[::-1]
    with np.errstate(all="ignore"):
        ratios = np.nan_to_num(fading @ sizes / fading.sum() / sizes.mean(0), nan=1)
        ratio = ratios[np.abs(np.log(ratios)).argmax()]
    note = (
        f"today's volatility is about {ratio:.2g} times that of the rows fitted, so this VaR is"
        f" likely too {'low' if ratio > 1 else 'high'} for tomorrow; `jtail forecast` follows the"
        " market"
    )
    return [] if 1 / _FAR < ratio < _FAR else [note]


def _updated(options: Namespace, saved: Any, prices: Any) -> Any:
    """The saved model, carried on over the file's prices for --update."""
    if prices is None:
        raise ValueError("--update needs the new prices: give their FILE")
    if not _moves(saved):
        options.doubts.append(
            "this model has no --volatility or --correlation, so new prices do not move it"
        )
        return saved
    if not hasattr(saved, "update"):
        raise ValueError("--update needs a whole fit, as `jtail fit --save` writes it")
    names, last = list(saved.names), saved.last_date
    returns = _returns(options, prices[chosen_columns(names, list(prices.columns))])
    if last is None or not is_dated(prices.index):
        options.notices.append(
            f"with no dates to match, all {len(returns):,} returns of the file count as new"
        )
    elif not options.returns and label_of(prices.index[0]) > last:
        options.doubts.append(
            f"the model has seen prices up to {last}, and the file starts on"
            f" {label_of(prices.index[0])}, so the moves between are missed; start the file earlier"
        )
    updated = saved.update(returns.set_axis(names, axis=1))
    if updated is saved:
        options.notices.append(f"the file has no prices after {last}, the last that the model saw")
    return updated


def saved_model(options: Namespace) -> Any:
    saved = jtail.load(options.model)
    saved = getattr(saved, "best", saved)
    if not isinstance(getattr(saved, "model", saved), jtail.Joint):
        raise ValueError(f"{options.model} holds no joint model; make one with `jtail fit --save`")
    use_cache(options)
    return saved


def _saved(options: Namespace, prices: Any) -> Any:
    """The model of --model. Flags that describe a fit are refused beside it."""
    usual = parser().parse_args(["var"])
    for name in (
        "copula",
        "margins",
        "fixed",
        "volatility",
        "correlation",
        "factors",
        "method",
        "ties",
        *_OF_VINES,
        "window",
        *["columns"] * (prices is None),
    ):
        if getattr(options, name) != getattr(usual, name):
            raise ValueError(f"--model is fitted already, so --{name} cannot apply; leave it out")
    if options.units and prices is None:
        raise ValueError("--units needs the last prices: give their FILE too, or use --weights")
    saved = saved_model(options)
    if options.update:
        return _updated(options, saved, prices)
    if prices is not None:
        hint = "; add --update to carry it on" * _moves(saved)
        options.notices.append(
            f"the saved model is used as it was fitted; the file only prices --units{hint}"
        )
    return saved


def backtest(options: Namespace) -> Output:
    window = 250 if options.window == "adaptive" else max(options.window, 0)
    prices = read_prices(
        options, most=_DEMO_DAYS + window if options.demo and not options.start else None
    )
    names, simulation = list(prices.columns), simulation_in(options)
    held = held_in(options, names)
    use_cache(options)
    result = jtail.backtest(
        prices,
        **held,
        **(model_in(options) if chooses_model(options) else {"model": options.model}),
        **simulation,
        window=options.window,
        adaptive=options.adaptive and dict(options.adaptive),
        refit_every=options.refit_every,
        differences=options.differences,
        progress=options.progress,
    )
    for name, path in (("backtest", options.plot), ("parameters", options.plot_parameters)):
        if path:
            save_plot(getattr(jtail.plot, name)(result), path)
    notes = beyond_moves(result.notes, prices)
    record = backtest_record(result) | held | {"notes": notes} if options.json else {}
    return Output(result._text(), record, notes, result.to_frame)


def backtest_record(result: Any) -> dict[str, Any]:
    names = "kupiec christoffersen conditional_coverage dynamic_quantile es_test acerbi_szekely"
    tests = {
        name: {key: value for key, value in vars(getattr(result, name)).items() if key != "name"}
        for name in f"{names} du_escanciano traffic_light".split()
    }
    scores = "exceedances", "exceedance_rate", "quantile_loss", "joint_score", "p_value"
    return (
        {"model": result.description, "columns": result.names, "days": len(result.dates)}
        | fields_of(result, "levels", *scores, "horizon", "failed")
        | tests
        | {"dates": list(map(label_of, result.dates))}
        | fields_of(result, "pnl", "var", "es", "capped_share", "converged", "params", "length")
    )


def chooses_model(options: Namespace) -> bool:
    """Whether any flag describes a model, in place of a method that --model names."""
    flags = [name for name in model_in(options) if name in options.given]
    if flags and options.model:
        flag = flags[0].replace("_", "-")
        raise ValueError(f"--model names a whole method, so leave out --{flag}")
    return bool(flags)


def model_in(options: Namespace) -> dict[str, Any]:
    """The arguments of `jtail.fit` that describe the model, from the flags."""
    margins = options.margins[0] if len(options.margins) == 1 else options.margins
    return {
        "copula": options.copula,
        "margins": margins,
        "fixed": dict(options.fixed),
        "volatility": options.volatility,
        "correlation": options.correlation,
        "factors": options.factors,
    } | vine_in(options)


def entrants(options: Namespace, series: int, named: list[str] | None = None) -> list[str] | None:
    """The copulas to compare, or None for the usual ones. A vine that --copula asks for joins."""
    from jtail.inference._compare import usual_copulas

    if options.copula.lower() != "vine" or "vine" in map(str.lower, named or ()):
        return named or None
    return [*(named or usual_copulas(series)), "vine"]


def vine_in(options: Namespace) -> dict[str, Any]:
    """The arguments for a vine that flags have given."""
    given = {name: getattr(options, name, None) for name in (*_OF_VINES, "reselect_every")}
    if options.structure:
        saved = jtail.load(options.structure)
        for part in ("best", "model", "copula"):
            saved = getattr(saved, part, saved)
        if not isinstance(saved, jtail.copulas.Vine):
            raise ValueError(f"{options.structure} holds no vine, so it gives no --structure")
        given["structure"] = saved
    return {name: value for name, value in given.items() if value is not None}


def _returns(options: Namespace, prices: Any) -> Any:
    returns = (jtail.differences if options.differences else jtail.log_returns)(prices)
    # Only now, so that a bad file is refused without waiting for JAX.
    use_cache(options)
    return returns


def _prepare_risk(options: Namespace, simulation: dict[str, Any], returns: Any) -> None:
    """Start to compile the simulation, so that it is ready when the fit is."""
    from jtail.inference._templates import joint_template
    from jtail.risk._settings import MAX_RETURN, Settings
    from jtail.risk._simulation import prepare_simulation

    known = not any(re.match("best|truncated", name.lower()) for name in options.margins)
    known &= options.copula.lower() != "vine"
    if known and not (options.volatility or options.correlation) and options.method != "nuts":
        model = model_in(options)
        template = joint_template(model["copula"], model["margins"], list(returns.columns))
        settings: dict[str, Any] = {"max_return": MAX_RETURN} | simulation
        prepare_simulation(template, Settings.checked(**settings))


def _fit(options: Namespace, prices: Any, before: Callable[[Any], None] | None = None) -> Any:
    returns = _returns(options, prices)
    if before:
        before(returns)
    return jtail.fit(returns, **model_in(options), **fields_of(options, "method", "ties", "seed"))


def simulation_in(options: Namespace) -> dict[str, Any]:
    given = {
        key: value
        for key, value in vars(options).items()
        if key in ("draws", "seed", "horizon", "pnl", "max_return", "sampling")
    }
    as_draws(options.draws, 1, MOST_DRAWS)  # before any fit
    given |= {"pnl": "linear"} if options.differences else {}  # which is exact for differences
    return {"level": as_levels(options.level or 0.99), **given}


def held_in(options: Namespace, names: list[str]) -> dict[str, Any]:
    kind = "units" if options.units else "weights"
    given = getattr(options, kind) or [None]
    return {kind: np.concatenate([as_holdings(one, names, kind).amounts for one in given])}


def fit_record(result: Any) -> dict[str, Any]:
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
        "ranking",
        "notes",
    )
    checks = fields_of(result, "r_hat", "ess", "divergences") if result.method == "nuts" else {}
    if isinstance(vine := result.model.copula, jtail.copulas.Vine):
        checks["edges"] = vine.to_frame().to_dict("records")
    return (
        {"model": result.description, "columns": result.names} | fields_of(result, *fields) | checks
    )
