"""The report's sections on the forecast, and on how it did beside the simple methods."""

import contextlib
import functools

import numpy as np

import jtail
from jtail._result import counted, percent
from jtail.cli._forecast import forecast_of, method_in
from jtail.cli._input import beyond_moves
from jtail.cli._page import element, image, table
from jtail.cli._study import Section, Study

_SIMPLE = {
    "filtered": "filtered historical simulation",
    "riskmetrics": "RiskMetrics",
    "historical": "historical simulation",
}
_OURS = "this report"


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
