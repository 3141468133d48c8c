"""The report's sections: each calls the library, and puts the result in words."""

import functools
import itertools
from argparse import Namespace
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

import jtail
from jtail._batches import parallel_map
from jtail._result import cause_of, counted, label_of, percent
from jtail._types import is_dated
from jtail.cli._input import beyond_moves, span_of
from jtail.cli._page import element, image, table
from jtail.cli._portfolios import held_in, model_in, simulation_in

_MOST_PAIRS, _CHANGE_ROWS = 15, 2500
_CLUSTERS = (
    "large falls come in clusters, so the errors of the tails' shapes are too small; a filter such"
    " as --volatility garch lets VaR follow them"
)


class Study(NamedTuple):
    options: Namespace
    prices: Any
    returns: Any
    fit: Any
    weights: Any
    risk: Any

    @property
    def unit(self) -> str:
        dated = is_dated(self.prices.index)
        step = self.prices.index.to_series().diff().median() if dated else None
        return "day" if step == np.timedelta64(1, "D") else "period"

    def money(self, amount: float) -> str:
        if not self.options.weights and not self.options.units:
            return f"{amount:.2%}"
        return f"{amount:,.0f}" if abs(amount) >= 1000 else f"{amount:.4g}"


class Section(NamedTuple):
    finding: str  # for the summary
    parts: list[str]
    notes: Sequence[str] = ()


def _data(study: Study) -> Section:
    returns, span = study.returns, " to ".join(span_of(study.returns).values())
    rows = [
        [
            name,
            f"{x.std():.2%}",
            f"{x.min():.2%}",
            label_of(x.idxmin()),
            f"{x.max():.2%}",
            label_of(x.idxmax()),
        ]
        for name, x in returns.items()
    ]
    parts = [
        element("p", f"{len(returns):,} log returns of {returns.shape[1]} series, {span}."),
        image(
            lambda: jtail.plot.prices(study.prices),
            "The price of each series, relative to its first",
        ),
        table(["series", "standard deviation", "worst", "on", "best", "on"], rows),
    ]
    return Section("", parts, study.options.doubts + study.options.notices)


def _margins(study: Study) -> Section:
    fit, returns = study.fit, study.returns
    keys = list(
        dict.fromkeys(key.rpartition(".")[2] for key in fit.params if not key.startswith("copula."))
    )
    rows = [[name, *(fit.params.get(f"{name}.{key}", "") for key in keys)] for name in fit.names]
    text = f"The model: {fit.description}. Points on the line mean that a series' own law fits it."
    parts = [
        element("p", text),
        table(["series", *keys], rows),
        image(fit.plot, "Observed against fitted quantiles"),
    ]
    try:
        share = max(0.05, min(30 / len(returns), 0.25))
        tails = jtail.extremes.fit_gpd(returns, returns.quantile(share).to_numpy(), tail="lower")
        # Several of these notes advise options that a report does not have.
        notes = [
            _CLUSTERS if cause_of(note) == "clusters" else note
            for note in tails.notes
            if cause_of(note) not in ("ties", "gaps")
        ]
        losses = -np.c_[tails.quantile(0.999), tails.expected_shortfall(0.999)].T
    except ValueError as error:
        return Section("", parts, [*fit.notes, f"the tails were not fitted: {error}"])
    xi, errors = np.atleast_1d(tails.params["xi"], tails.stderr["xi"])
    rows = [
        [name, f"{xi[j]:.2f}", f"{errors[j]:.2f}", *(f"{loss[j]:.2%}" for loss in losses)]
        for j, name in enumerate(fit.names)
    ]
    text = (
        f"A generalised Pareto law is fitted to the worst {share:.0%} of each series. A shape above"
        " 0 means a heavier tail than the normal law has."
    )
    header = [
        "series",
        "shape",
        "its error",
        f"fall passed 1 {study.unit} in 1,000",
        "mean fall beyond that",
    ]
    worst = np.nanargmax(losses[0])
    finding = (
        f"{fit.names[worst]}{' has the deepest tail of its own' * (len(fit.names) > 1)}: one"
        f" {study.unit} in 1,000, its log return falls below -{losses[0][worst]:.1%}."
    )
    return Section(finding, [*parts, element("p", text), table(header, rows)], [*fit.notes, *notes])


def _copulas(study: Study) -> Section:
    garch = getattr(study.fit, "garch", None)
    x = study.returns if garch is None else garch.residuals
    ranking = jtail.compare(x, margins=None, method="pseudo")
    best, used = ranking.names[0], study.fit.description.partition(" ")[0]
    finding = f"Of {len(ranking.names)} copulas, {best} describes the dependence best"
    finding += ", and this report uses it." if best == used else f"; this report uses {used}."
    rows = [
        [name, row.parameters, f"{row.loglik:,.1f}", f"{row.aic - ranking.aic[0]:,.1f}", row.status]
        for name, row in ranking.to_frame().iterrows()
    ]
    text = (
        "A copula says how the series move together, apart from their own laws. Each is fitted to"
        " the ranks. A gap in AIC of more than 10 is strong evidence against a copula."
    )
    header = ["copula", "parameters", "log-likelihood", "AIC above the best", ""]
    return Section(finding, [element("p", f"{text} {finding}"), table(header, rows)], ranking.notes)


def _tails(study: Study) -> Section:
    # A share rises with k, so pairs can be ranked only at one k.
    returns, k = study.returns, round(len(study.returns) ** 0.5)
    lower, upper = (
        jtail.dependence.tail_coefficient(returns, k, side) for side in ("lower", "upper")
    )
    lower = lower.bootstrap(200, study.options.seed)
    pairs = list(itertools.combinations(lower.names, 2))
    found = lower.to_frame().assign(upper=upper.to_frame()["value"].to_numpy())
    found = found.sort_values("value", ascending=False)[:_MOST_PAIRS]
    rows = [
        [
            " and ".join(pairs[j]),
            f"{row.value:.0%}",
            f"{row.low:.0%} to {row.high:.0%}",
            int(row.k),
            f"{row.upper:.0%}",
        ]
        for j, row in found.iterrows()
    ]
    finding = (
        f"{rows[0][0]} fall together{' most' * (len(pairs) > 1)}: {rows[0][1]} of the"
        f" {rows[0][3]:,} worst {study.unit}s of one are also among the worst of the other."
    )
    text = (
        "The share of one series' most extreme rows that are also the other's, from the data alone."
        " Independent series would share about as many as the extremes make up of all rows."
    )
    header = ["pair", "falls shared", "95% band", "extremes counted", "rises shared"]
    parts = [element("p", text), table(header, rows)]
    if len(pairs) > 1:
        parts.append(
            image(lambda: jtail.plot.tail_matrix(lower, upper), "Tail coefficients of all pairs")
        )
    return Section(finding, parts, list(dict.fromkeys(lower.notes + upper.notes)))


def _changes(study: Study) -> Section:
    returns = study.returns.iloc[-_CHANGE_ROWS:]
    largest = np.sort(np.argsort(-np.abs(study.weights[0]) * returns.std().to_numpy())[:3])
    pairs = list(itertools.combinations(returns.columns[largest], 2))

    def segments(pair: Any) -> Any:
        options = {"volatility": "garch", "draws": 500, "seed": study.options.seed}
        return jtail.changepoint.segment(returns[list(pair)], "gaussian", 0.01, 60, **options)

    # Side by side, since this section takes longest, and would otherwise end on its own.
    found = dict(zip(map(" and ".join, pairs), parallel_map(segments, pairs), strict=True))
    rows = [
        [pair, label_of(row["first"]), label_of(row["last"]), f"{theta:.2f}"]
        for pair, result in found.items()
        for (_, row), theta in zip(result.to_frame().iterrows(), result.theta, strict=True)
    ]
    changes = [(result.index[-1], pair) for pair, result in found.items() if len(result.index)]
    finding = f"No change in dependence was found in the last {len(returns):,} returns."
    if changes:
        row, pair = max(changes)
        before, after = found[pair].theta[-2:]
        finding = (
            f"Dependence has changed, most recently on {label_of(returns.index[row])}, when the"
            f" correlation of {pair} went from {before:.2f} to {after:.2f}."
        )
    text = (
        f"For the {len(largest)} largest risks held, over the last {len(returns):,} returns: the"
        " periods between changes in correlation, tested at 1% once changes in volatility are"
        " filtered out."
    )
    figure = image(lambda: jtail.plot.segments(found), "The correlation in each period")
    parts = [element("p", text), figure, table(["pair", "from", "to", "correlation"], rows)]
    return Section(
        finding, parts, list(dict.fromkeys(n for own in found.values() for n in own.notes))
    )


def _risk(study: Study) -> Section:
    risk, money, options = study.risk, study.money, study.options
    k, many = risk.levels.argmax(), len(risk.portfolios) > 1
    span = study.unit if options.horizon == 1 else f"{options.horizon} {study.unit}s"
    finding = (
        f"{'For portfolio 0, over' if many else 'Over'} the next {span}, the loss should stay below"
        f" {money(risk.var[0, k])} with {percent(risk.levels[k])} confidence (VaR). When it does"
        f" not, it averages {money(risk.es[0, k])} (ES)."
    )
    rows = [
        [
            *[name] * many,
            percent(level),
            money(risk.var[p, j]),
            money(risk.es[p, j]),
            f"{risk.es_stderr[p, j] / abs(risk.es[p, j] or 1):.1%}",
        ]
        for p, name in enumerate(risk.portfolios)
        for j, level in enumerate(risk.levels)
    ]
    equal, alone = not options.weights and not options.units, study.prices.shape[1] == 1
    text = (
        f"{finding} The model is fitted to all {len(study.returns):,} returns."
        + " The series are held in equal amounts, and losses are shares of the total."
        * (equal and not alone)
    )
    parts = [
        element("p", text),
        table([*["portfolio"] * many, "level", "VaR", "ES", "simulation error of ES"], rows),
    ]
    if alone:
        return Section(finding, parts, risk.notes)
    if np.isinf(risk.es).any():
        return Section(finding, parts, [*risk.notes, "ES is infinite, so it cannot be split"])
    split = jtail.risk.contributions(study.fit, study.weights, **simulation_in(options))
    for p, name in enumerate(risk.portfolios):
        rows = [
            [series, money(held), money(var), money(es), f"{es / (risk.es[p, k] or np.nan):.0%}"]
            for series, held, var, es in zip(
                split.names, study.weights[p], split.var[p, k], split.es[p, k], strict=True
            )
        ]
        text = (
            f"Contributions at {percent(risk.levels[k])}{f' to portfolio {name}' * many}; they add"
            " up to VaR and ES."
        )
        parts += [element("p", text), table(["series", "held", "VaR", "ES", "share of ES"], rows)]
    return Section(
        finding, [*parts, image(split.plot, "Each position's part of the risk")], risk.notes
    )


def _backtest(study: Study) -> Section:
    options = study.options
    prices = study.prices.iloc[-(options.days + options.window + 1) :]
    result = jtail.backtest(
        prices,
        **held_in(options, list(study.prices.columns)),
        **model_in(options),
        **simulation_in(options) | {"draws": max(options.draws // 10, min(options.draws, 10_000))},
        window=options.window,
        progress=False,
    )
    text = (
        f"For each of the last {counted(len(result.dates), 'forecast')}, the same model was fitted"
        f" to the {options.window:,} returns before it, and its VaR compared with what then"
        " happened."
    )
    parts = [element("p", text)]
    for p in range(len(result.portfolios)):
        parts += [element("p", result.verdict(p, level)) for level in result.levels]
        parts.append(image(functools.partial(result.plot, p), "Profit and loss against VaR"))
    return Section(result.verdict(), parts, beyond_moves(result.notes, prices))


# These need two series.
JOINT = ("Copula comparison", "Tail dependence", "Changes in dependence")
SLOWEST = ("Changes in dependence", "Copula comparison")
SECTIONS: dict[str, Callable[[Study], Section]] = {
    "Data": _data,
    "Margins and their tails": _margins,
    "Copula comparison": _copulas,
    "Tail dependence": _tails,
    "Changes in dependence": _changes,
    "Value-at-Risk and expected shortfall": _risk,
    "Backtest": _backtest,
}
