"""The `extremes` command."""

from argparse import Namespace
from typing import Any

import numpy as np

import jtail
from jtail._checks import as_table, is_dated
from jtail._result import paragraphs, show, text_table
from jtail.cli._cache import use_cache
from jtail.cli._input import has_years, read_input
from jtail.cli._output import Output, fields_of, save_plot

_LEVELS = [0.99, 0.999]


def extremes(options: Namespace) -> Output:
    table = read_input(options, gaps=not options.losses)
    if options.demo and not options.columns:
        table = table[["USD"]]
    if (options.plot or options.save) and table.shape[1] > 1:
        raise ValueError("--plot and --save take one series; choose it with --columns")
    losses = options.losses or options.demo
    table = -jtail.log_returns(table) if losses else table
    use_cache(options)
    texts, records, notes, fits = [], {}, [], []
    for name, series in table.items():
        # A column may start late or end early.
        series = series.loc[series.first_valid_index() : series.last_valid_index()]
        fit = _fit(series, options)
        fits.append(fit)
        text, records[name] = _levels(fit, options)
        texts += [f"{show(name)}{', daily losses' * losses}: {fit._text()}", text]
        notes += [f"{name}: {note}" for note in fit.notes]
        if as_table(series.dropna(), "the data").prices_notes(0.1):
            notes.append(
                f"{name} moves slowly, so its extremes are far from independent; if it is a price,"
                " add --losses"
            )
    if options.plot:
        save_plot(fit.plot(per_year=options.per_year), options.plot)
    if options.save:
        fit.save(options.save)
    return Output(
        paragraphs(*texts), {"series": records}, tuple(notes), lambda: _frame(fits, records)
    )


def _frame(fits: list[Any], records: dict[str, Any]) -> Any:
    """The parameters, and then the return levels with their intervals."""
    import pandas as pd

    parts = [fit.to_frame().reset_index() for fit in fits]
    for name, record in records.items():
        if levels := record.get("return_levels"):
            labels = [f"return level {period:g}" for period in levels["period"]]
            ends = {"estimate": levels["level"], "low": levels["low"], "high": levels["high"]}
            parts.append(pd.DataFrame({"series": name, "parameter": labels} | ends))
    return pd.concat(parts, ignore_index=True)


def _is_yearly(index: Any) -> bool:
    if is_dated(index):
        return index.year.is_unique and len(index) > 1
    return has_years(index)


def _fit(series: Any, options: Namespace) -> Any:
    common = {"method": options.method, "tail": options.tail, "seed": options.seed}
    if (
        options.block is None
        and not options.maxima
        and (options.threshold is not None or not _is_yearly(series.index))
    ):
        return jtail.extremes.fit_gpd(series, options.threshold, run=options.run, **common)
    if options.run is not None:
        raise ValueError("--run declusters peaks over a threshold, not maxima")
    if options.block is None:
        return jtail.extremes.fit_gev(series, **common)
    return jtail.extremes.fit_gev(
        jtail.extremes.block_maxima(series, options.block, tail=options.tail), **common
    )


def _levels(fit: Any, options: Namespace) -> tuple[str, dict[str, Any]]:
    fields = (
        "description",
        "method",
        "tail",
        "params",
        "stderr",
        "loglik",
        "converged",
        "at_boundary",
        "n_rows",
        "notes",
    )
    record, tables = fields_of(fit, *fields), []
    if not fit.converged:
        return "", record
    yearly: dict[str, Any] | None = {}
    unit = "blocks"
    if isinstance(fit, jtail.extremes.GpdFit):
        unit, yearly = (
            "years",
            (
                {"per_year": options.per_year}
                if options.per_year is not None or fit.per_year
                else None
            ),
        )
        levels = [p for p in _LEVELS if 1 - p < fit.exceedances / fit.n_observed]
        columns = {
            "level": levels,
            "quantile": fit.quantile(levels),
            "es": fit.expected_shortfall(levels),
        }
        record |= fields_of(fit, "threshold", "exceedances") | {"quantiles": columns}
        tables += [
            text_table(["level", "quantile", "ES"], zip(*columns.values(), strict=True))
        ] * bool(levels)
    if yearly is None:
        return (
            paragraphs(*tables, "For return levels, say how many rows a year has with --per-year."),
            record,
        )
    periods = np.array(options.periods)
    columns = {
        "period": periods,
        "level": fit.return_level(periods, **yearly),
        **fit.return_level_interval(periods, **yearly)._asdict(),
    }
    header = [f"period in {unit}", "return level", "95% low", "95% high"]
    return paragraphs(*tables, text_table(header, zip(*columns.values(), strict=True))), record | {
        "return_levels": columns
    }
