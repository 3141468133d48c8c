"""The `tail` command."""

from argparse import Namespace
from typing import Any

import numpy as np

import jtail
from jtail._frames import as_table
from jtail._moves import gap_notes
from jtail._result import paragraphs, text_table
from jtail.cli._cache import use_cache
from jtail.cli._input import check_prices, price_purpose, read_input, span_of
from jtail.cli._output import Output, fields_of, save_plot

_FIELDS = ("value", "k", "stderr", "low", "high")


def tail(options: Namespace) -> Output:
    if options.returns:
        table = read_input(options, "returns")
    elif options.differences:
        table = read_input(options, "levels")
        options.doubts += gap_notes(as_table(table, "the rates"))
    else:
        table = read_input(options, price_purpose(options))
        check_prices(table, options)
    change = jtail.differences if options.differences else jtail.log_returns
    x = table if options.returns else change(table)
    use_cache(options)
    chosen = options.tail and (options.tail[0] if len(options.tail) == 1 else options.tail)
    studies = [_study(x, side, options) for side in ([chosen] if chosen else ["lower", "upper"])]
    fit = None
    if options.copula:
        fit = jtail.fit_copula(jtail.dependence.pseudo_observations(x), options.copula)
    if options.plot:
        save_plot(_figure(studies, fit), options.plot)

    kind = "values" if options.returns else "differences" if options.differences else "log returns"
    texts = [_text(study, fit) for study in studies]
    legend = (
        f"From the ranks of the {kind}. value: the share of one series' k extremes that are also"
        " the other's.\nA small p_value says that eta is below 1, so the share fades to 0 further"
        " out."
    )
    notes = [note for study in studies for result in study.values() for note in result.notes]
    notes += as_table(x, "the data").prices_notes() if options.returns else []
    notes = list(dict.fromkeys([*notes, *(fit.notes if fit else ())]))
    record = span_of(x) | {
        "columns": list(x.columns),
        "n_rows": len(x),
        "data": kind,
        "notes": notes,
    }
    record["tails"] = {
        study["coefficient"]._sample.corner: _record(study, fit) for study in studies
    }
    return Output(paragraphs(*texts, legend), record, tuple(notes), lambda: _frame(studies))


def _frame(studies: list[dict[str, Any]]) -> Any:
    import pandas as pd

    found = [study["coefficient"] for study in studies]
    return pd.concat(
        [own.to_frame().assign(tail=own._sample.corner) for own in found], ignore_index=True
    )


def _study(x: Any, side: Any, options: Namespace) -> dict[str, Any]:
    """The estimates for one tail, by name: as many as the number of series allows."""
    dependence = jtail.dependence
    coefficient = dependence.tail_coefficient(x, options.k, side, epsilon=options.epsilon)
    study: dict[str, Any] = {"coefficient": coefficient}
    k = int(np.max(coefficient.k))
    if x.shape[1] <= 3:
        study["rho"] = dependence.tail_function(x, k=k, smooth=options.smooth, tail=side)
    if x.shape[1] == 2:
        study["phi"] = dependence.spectral_measure(x, k=k, tail=side)
    for name in study if options.draws else ():
        if x.shape[1] == 2 or name == "coefficient":
            study[name] = study[name].bootstrap(options.draws, options.seed, block=options.block)
    return study | {"eta": dependence.tail_independence(x, tail=side)}


def _limits(fit: Any, sides: tuple[str, ...]) -> Any:
    """The model's coefficient for each pair, in the corner that the pair has."""
    corners, dim = fit.model.tail_dependence(), len(sides)
    return [
        np.broadcast_to(
            getattr(corners, "_".join(dict.fromkeys([sides[i], sides[j]]))), (dim, dim)
        )[i, j]
        for i, j in zip(*np.triu_indices(dim, 1), strict=True)
    ]


def _text(study: dict[str, Any], fit: Any) -> str:
    coefficient, eta = study["coefficient"], study["eta"]._columns()
    columns = coefficient._columns() | {"eta": eta["value"], "p_value": eta["p_value"]}
    columns.pop("stderr", None)
    if fit:
        columns["model"] = _limits(fit, coefficient.tail)
    rows = [[_short(cell) for cell in row] for row in zip(*columns.values(), strict=True)]
    parts = [coefficient.description, text_table(list(columns), rows)]
    if "phi" in study:
        rho = study["rho"]
        picks = np.linspace(0, len(rho.angles), 9)[1:-1].astype(int)
        rows = [
            [name, *map(_short, values[picks])]
            for name, values in (("rho", rho.value), ("Phi", study["phi"].value))
        ]
        parts.append(text_table(["angle", *(f"{angle:.2f}" for angle in rho.angles[picks])], rows))
    return paragraphs(*parts)


def _short(cell: Any) -> Any:
    return f"{cell:.3f}" if isinstance(cell, float | np.floating) and np.isfinite(cell) else cell


def _record(study: dict[str, Any], fit: Any) -> dict[str, Any]:
    record = {name: fields_of(result, *_FIELDS) for name, result in study.items()}
    record["coefficient"]["plateau"] = study["coefficient"].plateau
    record["eta"] = fields_of(study["eta"], "value", "k", "p_value")
    for name in set(study) & {"rho", "phi"}:
        record[name]["angles"] = study[name].angles
    if fit:
        record["model"] = {"params": fit.params, "pairs": _limits(fit, study["eta"].tail)}
    return record


def _figure(studies: list[dict[str, Any]], fit: Any) -> Any:
    first = studies[0]
    if "phi" in first:
        return jtail.plot.tail_overview(first["coefficient"], first["rho"], first["phi"], fit)
    if "rho" in first:
        return jtail.plot.tail_surface(first["rho"], fit)
    return jtail.plot.tail_matrix(*(study["coefficient"] for study in studies))
