"""The report's sections on the forecast, and on how it did beside the simple methods."""

import contextlib
import functools
from typing import Any

import numpy as np

import jtail
from jtail._result import counted, percent
from jtail.cli._forecast import forecast_of, method_in
from jtail.cli._input import beyond_moves
from jtail.cli._page import element, image, table
from jtail.cli._portfolios import chooses_model
from jtail.cli._study import Section, Study

_SIMPLE = {
    "filtered": "filtered historical simulation",
    "riskmetrics": "RiskMetrics",
    "historical": "historical simulation",
}
_OURS = "this report"
_STRESS_ROWS, _MOST_MOVES = 1000, 20


def risk(study: Study) -> Section:
    found, money, options = study.forecast, study.money, study.options
    k, many = found.levels.argmax(), len(found.portfolios) > 1
    span = study.unit if options.horizon == 1 else f"{options.horizon} {study.unit}s"
    finding = (
        f"{'For portfolio 0, over' if many else 'Over'} the next {span}, the loss should stay below"
        f" {money(found.var[0, k])} with {percent(found.levels[k])} confidence (VaR). When it does"
        f" not, it averages {money(found.es[0, k])} (ES)."
    )
    rows = [
        [
            *[name] * many,
            percent(level),
            money(found.var[p, j]),
            money(found.es[p, j]),
            f"{found.es_stderr[p, j] / abs(found.es[p, j] or 1):.1%}",
        ]
        for p, name in enumerate(found.portfolios)
        for j, level in enumerate(found.levels)
    ]
    equal, alone = not options.weights and not options.units, len(found.names) == 1
    text = f"{finding} The method: {'; '.join(found.description.splitlines()[1:])}."
    text += " The series are held in equal amounts, and losses are shares of the total." * (
        equal and not alone
    )
    header = [*["portfolio"] * many, "level", "VaR", "ES", "sampling error of ES"]
    parts = [element("p", text), table(header, rows)]
    told = found.backtest.notes if found.backtest else ()
    notes = [note for note in beyond_moves(found.notes, study.prices) if note not in told]
    if alone:
        return Section(finding, parts, notes)
    if np.isinf(found.es).any():
        return Section(finding, parts, [*notes, "ES is infinite, so it cannot be split"])
    split = found.contributions
    for p, name in enumerate(found.portfolios):
        rows = [
            [series, money(held), money(var), money(es), f"{es / (found.es[p, k] or np.nan):.0%}"]
            for series, held, var, es in zip(
                split.names, found.weights[p], split.var[p, k], split.es[p, k], strict=True
            )
        ]
        text = (
            f"Contributions at {percent(found.levels[k])}{f' to portfolio {name}' * many}; they add"
            " up to VaR and ES."
        )
        parts += [element("p", text), table(["series", "held", "VaR", "ES", "share of ES"], rows)]
    return Section(finding, [*parts, image(split.plot, "Each position's part of the risk")], notes)


def reverse_stress(study: Study) -> Section:
    found, money, options = study.forecast, study.money, study.options
    model, source = _smooth_model(study)
    held = dict(zip(found.names, found.weights[0], strict=True))
    weights, loss = np.array([held[name] for name in model.names]), options.loss
    if loss is None:
        size = np.where(np.isinf(found.es[0]), found.var[0], found.es[0]).max()
        loss = float(f"{2 * size / options.horizon**0.5:.2g}")
    result = jtail.risk.reverse_stress(
        model, weights, loss, options.pnl, draws=20_000, seed=options.seed
    )
    order = np.argsort(-abs(result.parts))
    moves = np.expm1(np.minimum(result.scenario, 600))
    leading = " and ".join(f"{model.names[j]} moves {moves[j]:+.1%}" for j in order[:2])
    odds = float(f"{1 / max(result.probability, 1e-300):.2g}")
    finding = (
        f"A loss of {money(loss)} or more in one {study.unit}"
        f"{' for portfolio 0' * (len(found.portfolios) > 1)} has a chance of about 1 in"
        f" {f'{odds:,.0f}' if odds < 1e12 else f'{odds:.0e}'}. In its likeliest scenario,"
        f" {leading}."
    )
    text = (
        f"What would lose that much? {finding} This comes from {source}, and so far beyond the data"
        " it depends on that model."
    )
    rows = [
        [model.names[j], money(weights[j]), f"{moves[j]:+.2%}", money(result.parts[j])]
        for j in order[:_MOST_MOVES]
    ]
    parts = [element("p", text), table(["series", "held", "move", "loss"], rows)]
    return Section(finding, parts, result.notes)


def _smooth_model(study: Study) -> tuple[Any, str]:
    """A law of the next row that has a density, and what it is."""
    found = study.forecast
    if chooses_model(study.options) and found.model is not None:
        return found.model, "the forecast's own model"
    held = study.prices.loc[:, found.weights[0] != 0]
    returns = jtail.log_returns(held.dropna().iloc[-_STRESS_ROWS - 1 :])
    filtered, many = len(returns) >= _STRESS_ROWS // 4, held.shape[1] > min(len(returns) // 5, 50)
    factors = min(5, held.shape[1] - 1) if many else None
    fit = jtail.fit(returns, volatility="gjr" if filtered else None, factors=factors)
    if not getattr(fit, "residual_fit", fit).converged:
        raise ValueError("no smooth model fits these returns; look for long runs of equal prices")
    return fit.model, f"a model of the last {len(returns):,} returns ({fit.description})"


def backtest(study: Study) -> Section:
    result = study.forecast.backtest
    if result is None:
        raise ValueError("too few rows: there are none to forecast beyond the first window")
    text = (
        f"For each of the last {counted(len(result.dates), 'forecast')}, the very same procedure"
        " was given only the prices before it, and its VaR compared with what then happened."
    )
    parts = [element("p", text)]
    for p in range(len(result.portfolios)):
        parts += [element("p", result.verdict(p, level)) for level in result.levels]
        parts.append(image(functools.partial(result.plot, p), "Profit and loss against VaR"))
    with contextlib.suppress(ValueError):  # too few days to compare
        parts += _beside_the_simple_methods(study)
    return Section(result.verdict(), parts, result.notes)


def _beside_the_simple_methods(study: Study) -> list[str]:
    found, money = {_OURS: study.forecast}, study.money
    for name, title in _SIMPLE.items():
        with contextlib.suppress(ValueError):  # one that cannot be fitted is left out
            if name != method_in(study.options):
                found[title] = forecast_of(study.options, study.prices, name, progress=False)
    ranking = jtail.risk.compare_backtests(found)
    text = (
        f"The usual simple methods, on the same {counted(len(ranking.dates), 'forecast')}. Quantile"
        " loss scores each day's VaR: lower is better, and this report's is 1. Where p is above"
        " 0.05, the gap to this report may be chance (Diebold and Mariano's test)."
    )
    many, losses = len(ranking.portfolios) > 1, ranking.quantile_loss
    rows = [
        [
            title,
            *[name] * many,
            percent(level),
            money(own.var[p, k]),
            money(own.es[p, k]),
            int(ranking.exceedances[m, p, k]),
            f"{losses[m, p, k] / (losses[0, p, k] or np.nan):.2f}",
            f"{ranking.p_value[m, 0, p, k]:.2f}" * bool(m),
            "fails" if own.backtest.p_value[p, k] < 0.05 else "passes",
        ]
        for p, name in enumerate(ranking.portfolios)
        for k, level in enumerate(ranking.levels)
        for m, (title, own) in enumerate(found.items())
    ]
    header = ["method", *["portfolio"] * many, "level", "VaR", "ES", "exceeded", "quantile loss"]
    return [element("p", text), table([*header, "p", "backtest"], rows)]
