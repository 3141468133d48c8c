"""The report's sections: each calls the library, and puts the result in words."""

import contextlib
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

import jtail
from jtail._batches import parallel_map
from jtail._result import cause_of, label_of
from jtail.cli import _risk_sections
from jtail.cli._input import span_of
from jtail.cli._page import element, image, table
from jtail.cli._portfolios import chooses_model, entrants, model_in, vine_in
from jtail.cli._study import Section, Study

_MOST_PAIRS, _CHANGE_ROWS = 15, 2500
_CLUSTERS = "large falls come in clusters, so the errors of the tails' shapes are too small"


def _data(study: Study) -> Section:
    returns, span = study.returns, " to ".join(span_of(study.returns).values())
    rows = [
        [
            name,
            f"{x.count():,}",
            f"{x.std():.2%}",
            f"{x.min():.2%}",
            label_of(x.idxmin()),
            f"{x.max():.2%}",
            label_of(x.idxmax()),
        ]
        for name, x in returns.items()
        if x.count()
    ]
    parts = [
        element("p", f"{len(returns):,} log returns of {returns.shape[1]} series, {span}."),
        image(
            lambda: jtail.plot.prices(study.prices),
            "The price of each series, relative to its first",
        ),
        table(["series", "returns", "standard deviation", "worst", "on", "best", "on"], rows),
    ]
    return Section("", parts, study.options.doubts + study.options.notices)


def _own_fits(study: Study) -> dict[str, Any]:
    """A fit of each series alone, on all its own returns, where they are enough."""
    from jtail.inference._templates import margin_template

    returns, model, fits = study.returns, model_in(study.options), {}
    margins = np.broadcast_to(model["margins"], returns.shape[1])
    for name, margin in zip(returns, margins.tolist(), strict=True):
        own = margin_template(margin)._parameters()
        fixed = {
            key: value
            for key, value in model["fixed"].items()
            if key.removeprefix(f"{name}.") in (*own, *("mu", "decay") * bool(model["volatility"]))
        }
        with contextlib.suppress(ValueError):
            x, volatility = returns[[name]].dropna(), model["volatility"]
            fits[name] = jtail.fit(x, margins=margin, fixed=fixed, volatility=volatility)
    if not fits:
        raise ValueError("no series has enough returns that vary")
    return fits


def _margins(study: Study) -> Section:
    fits = _own_fits(study)
    returns, names = study.returns[list(fits)], list(fits)
    keys = dict.fromkeys(key.rpartition(".")[2] for fit in fits.values() for key in fit.params)
    rows = [[name, *(fits[name].params.get(f"{name}.{key}", "") for key in keys)] for name in names]
    models = "; ".join(dict.fromkeys(fit.description for fit in fits.values()))
    text = f"Each series on its own: {models}. Points on the line mean that this law fits it."
    on_fits = list({cause_of(note): note for fit in fits.values() for note in fit.notes}.values())
    parts = [
        element("p", text),
        table(["series", *keys], rows),
        image(lambda: jtail.plot.fit(list(fits.values())), "Observed against fitted quantiles"),
    ]
    try:
        share = max(0.05, min(30 / len(returns), 0.25))
        tails = jtail.extremes.fit_gpd(returns, returns.quantile(share).to_numpy(), tail="lower")
        # Several of these notes advise options that a report does not have.
        notes = [
            _CLUSTERS if cause_of(note) == "clusters" else note
            for note in tails.notes
            if cause_of(note) not in ("ties", "gaps", "missing")
        ]
        losses = -np.c_[tails.quantile(0.999), tails.expected_shortfall(0.999)].T
    except ValueError as error:
        return Section("", parts, [*on_fits, f"the tails were not fitted: {error}"])
    xi, errors = np.atleast_1d(tails.params["xi"], tails.stderr["xi"])
    rows = [
        [name, f"{xi[j]:.2f}", f"{errors[j]:.2f}", *(f"{loss[j]:.2%}" for loss in losses)]
        for j, name in enumerate(names)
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
        f"{names[worst]}{' has the deepest tail of its own' * (len(names) > 1)}: one"
        f" {study.unit} in 1,000, its log return falls below -{losses[0][worst]:.1%}."
    )
    return Section(finding, [*parts, element("p", text), table(header, rows)], [*on_fits, *notes])


def _copulas(study: Study) -> Section:
    (x, notes), options = study.common(), study.options
    if options.volatility:
        x = jtail.fit_garch(x, volatility=options.volatility).residuals
    choices, vine = entrants(options, x.shape[1]), vine_in(options)
    # Ties as intervals would give a vine a likelihood of another kind than the rest have.
    ranking = jtail.compare(
        x,
        choices,
        margins=None,
        method="pseudo",
        ties="average" if choices else None,
        families=vine.get("families"),
        truncate=vine.get("truncate"),
        structure=vine.get("structure"),
    )
    best, used = ranking.names[0], options.copula.lower()
    finding = f"Of {len(ranking.names)} copulas, {best} describes the dependence best"
    if chooses_model(options):
        finding += ", and this report uses it" if best == used else f"; this report uses {used}"
    finding += "."
    rows = [
        [name, row.parameters, f"{row.loglik:,.1f}", f"{row.aic - ranking.aic[0]:,.1f}", row.status]
        for name, row in ranking.to_frame().iterrows()
    ]
    text = (
        "A copula says how the series move together, apart from their own laws. Each is fitted to"
        " the ranks. A gap in AIC of more than 10 is strong evidence against a copula."
    )
    header = ["copula", "parameters", "log-likelihood", "AIC above the best", ""]
    parts = [element("p", f"{text} {finding}"), table(header, rows)]
    return Section(finding, parts, [*notes, *ranking.notes])


def _tails(study: Study) -> Section:
    returns, notes = study.common()
    # A share rises with k, so pairs can be ranked only at one k.
    k = round(len(returns) ** 0.5)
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
    return Section(finding, parts, list(dict.fromkeys([*notes, *lower.notes, *upper.notes])))


def _changes(study: Study) -> Section:
    returns = study.common()[0].iloc[-_CHANGE_ROWS:]
    held = study.forecast.weights[0, study.prices.columns.get_indexer(returns.columns)]
    largest = np.sort(np.argsort(-np.abs(held) * returns.std().to_numpy())[:3])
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


# These need two series.
JOINT = ("Copula comparison", "Tail dependence", "Changes in dependence")
# These start first, so that the cores finish together.
SLOWEST = (
    "Changes in dependence",
    "Copula comparison",
    "Reverse stress test",
    "Backtest",
    "Margins and their tails",
)
SECTIONS: dict[str, Callable[[Study], Section]] = {
    "Data": _data,
    "Margins and their tails": _margins,
    "Copula comparison": _copulas,
    "Tail dependence": _tails,
    "Changes in dependence": _changes,
    "Value-at-Risk and expected shortfall": _risk_sections.risk,
    "Backtest": _risk_sections.backtest,
    "Reverse stress test": _risk_sections.reverse_stress,
}
