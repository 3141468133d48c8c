"""The `extremes` command."""

import dataclasses
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

import numpy as np

import jtail
from jtail._frames import as_prices, as_table
from jtail._moves import move_notes
from jtail._result import Note, cause_of, listed, paragraphs, show, text_table
from jtail._table import counts_years
from jtail._types import is_dated
from jtail.cli._cache import use_cache
from jtail.cli._input import mark_used, read_input
from jtail.cli._output import Output, fields_of, save_plot

_LEVELS = [0.99, 0.999]
_GEV = {"gev": None, "gumbel": {"xi": 0.0}}  # the families that `fit_gev` fits, and what they hold


def extremes(options: Namespace) -> Output:
    table = read_input(options, "prices" if options.losses else "observations")
    if options.demo and not options.columns:
        table = table[["USD"]]
        mark_used(options, table)
    if (options.plot or options.save) and table.shape[1] > 1:
        raise ValueError("--plot and --save take one series; choose it with --columns")
    losses = options.losses or options.demo
    if losses:
        options.doubts += move_notes(as_prices(table))
        table = -jtail.log_returns(table)
    use_cache(options)
    texts, records, fits, failures = [], {}, [], []
    notes: dict[str, list[tuple[str, str]]] = {}  # by cause: each series, and its note
    for name, series in table.items():
        # A column may start late or end early.
        present = np.flatnonzero(series.notna())
        series = series.iloc[present[0] : present[-1] + 1]
        try:
            fit = _fit(series, options)
            text, records[name] = _levels(fit, options)
        except ValueError as error:
            failures.append((name, error))
            continue
        fits.append(fit)
        texts += [f"{show(name)}{', daily losses' * losses}: {fit._text()}", text]
        for note in _notes(fit, series, options):
            notes.setdefault(cause_of(note), []).append((name, note))
    if not fits:
        raise failures[0][1]
    if options.plot:
        of_gev = hasattr(fit, "tail")
        save_plot(
            fit.plot(per_year=options.per_year) if of_gev else jtail.plot.return_level(fit),
            options.plot,
        )
    if options.save:
        fit.save(options.save)
    if any(cause_of(note) == "codes" for note in options.doubts):
        notes.pop("missing", None)  # the reader has said where those gaps come from
    told = [_once(*zip(*own, strict=True)) for own in notes.values()]
    if failures:
        names = listed([name for name, _ in failures])
        told.append(
            f"{len(failures):,} of {table.shape[1]:,} series could not be fitted: {names}. For the"
            f" first, {failures[0][1]}"
        )
    return Output(
        paragraphs(*texts), {"series": records}, tuple(told), lambda: _frame(fits, records)
    )


def _once(names: Sequence[str], notes: Sequence[str]) -> str:
    """One note for all the series that share its cause."""
    return f"{names[0]}: {notes[0]}" + f" (likewise {listed(names[1:])})" * (len(names) > 1)


def _notes(fit: Any, series: Any, options: Namespace) -> list[str]:
    """A fit's notes, with the advice to add --losses if the series looks like a price."""
    slow = options.run is None and as_table(series.dropna(), "the data").prices_notes(0.1)
    if not slow:
        return list(fit.notes)
    # That is also why its exceedances cluster.
    clusters = [note for note in fit.notes if cause_of(note) == "clusters"]
    cause = clusters[0] if clusters else "it moves slowly, so its extremes are far from independent"
    others = [note for note in fit.notes if note not in clusters]
    return [*others, Note.of("clusters", f"{cause}; if it is a price, add --losses")]


def _frame(fits: list[Any], records: dict[str, Any]) -> Any:
    """The parameters, and then the return levels with their intervals."""
    import pandas as pd

    parts = [fit.to_frame().reset_index() for fit in fits]
    parts = [
        own if "series" in own else own.assign(series=name)
        for own, name in zip(parts, records, strict=True)
    ]
    for name, record in records.items():
        if levels := record.get("return_levels"):
            labels = [f"return level {period:g}" for period in levels["period"]]
            ends = {"estimate": levels["level"], "low": levels["low"], "high": levels["high"]}
            parts.append(pd.DataFrame({"series": name, "parameter": labels} | ends))
    return pd.concat(parts, ignore_index=True)


def are_maxima(series: Any) -> bool:
    """Whether a series has one value a year, and so is taken for annual maxima."""
    from jtail.extremes._timeline import is_annual  # it loads JAX, which a bad file need not

    index = series.dropna().index
    return is_annual(index) if is_dated(index) else counts_years(index) and index.is_unique


def _fit(series: Any, options: Namespace) -> Any:
    """Fit peaks over a threshold or maxima, as the options or else the dates suggest."""
    # The reader has dealt with codes for missing values.
    common = {"tail": options.tail, "na_values": []}
    how = {"method": options.method, "seed": options.seed}
    blocks = fields_of(options, "start_month", "months", "min_coverage")
    blocked = options.block is not None or any(value is not None for value in blocks.values())
    if blocked and (options.maxima or options.threshold is not None):
        raise ValueError("--start-month, --months and --min-coverage describe a --block")
    if not (blocked or options.maxima) and (
        options.threshold is not None or not are_maxima(series)
    ):
        if options.family.lower() != "gev":
            raise ValueError(
                "--family is for maxima; add --block, or --maxima if the rows are such"
            )
        peaks = fields_of(options, "threshold", "run", "years")
        return jtail.extremes.fit_gpd(series, **peaks, **how, **common)
    if options.run is not None:
        raise ValueError("--run declusters peaks over a threshold, not maxima")
    if options.years is not None:
        raise ValueError("--years gives the rate of peaks over a --threshold, not of maxima")
    if blocked:
        block: Any = "year" if options.block is None else options.block
        series = jtail.extremes.block_maxima(series, block, **blocks, **common)
    elif are_maxima(series):
        # Where most rows are empty, they are the dates of other series' maxima, and no gaps.
        series = series.dropna() if series.isna().mean() > 0.5 else series
    if options.family.lower() in _GEV:
        fit = jtail.extremes.fit_gev(series, **how, fixed=_GEV[options.family.lower()], **common)
    else:
        fit = _other_family(series, blocked, options)
    of_blocks = f" {series.description.partition(' ')[2]}" if blocked else ""
    return dataclasses.replace(fit, description=fit.description + of_blocks)


def _other_family(series: Any, blocked: bool, options: Namespace) -> Any:
    from jtail.extremes._blocks import daily_notes, fitted_blocks, zero_notes

    if options.tail == "lower":
        raise ValueError("--family fits maxima; for minima, use the GEV")
    record = fitted_blocks(series, None)[0] if blocked else None
    table = record.table if record else as_table(series.dropna(), "the maxima")
    maxima = {table.names[0]: table.values[~np.isnan(table.values)]}
    fit = jtail.fit_margin(maxima, options.family, options.method, seed=options.seed)
    notes = (
        *(record.notes if record else daily_notes(table.index)),
        *zero_notes(table),
        *fit.notes,
    )
    return dataclasses.replace(fit, description=f"{fit.description} of maxima", notes=notes)


def _levels(fit: Any, options: Namespace) -> tuple[str, dict[str, Any]]:
    """A fit's quantiles and return levels, as text and as the record for --json."""
    fields = (
        "description",
        "method",
        "params",
        "stderr",
        "loglik",
        "converged",
        "at_boundary",
        "n_rows",
        "notes",
    )
    record, tables = fields_of(fit, *fields) | {"tail": options.tail}, []
    if not fit.converged:
        return "", record
    yearly: dict[str, Any] | None = {}
    unit = "blocks"
    if isinstance(fit, jtail.extremes.GpdFit):
        has_rate = options.per_year is not None or fit.per_year
        unit, yearly = "years", {"per_year": options.per_year} if has_rate else None
        levels = [p for p in _LEVELS if 1 - p < fit.exceedances / fit.n_observed]
        columns = {
            "level": levels,
            "quantile": fit.quantile(levels),
            "es": fit.expected_shortfall(levels),
        }
        record |= fields_of(fit, "threshold", "exceedances", "years") | {"quantiles": columns}
        if levels:
            rows = zip(*columns.values(), strict=True)
            tables.append(text_table(["level", "quantile", "ES"], rows))
    if yearly is None:
        advice = "For return levels, say how many rows a year has with --per-year, or give --years."
        return paragraphs(*tables, advice), record
    periods = np.array(options.periods)
    columns = {
        "period": periods,
        "level": fit.return_level(periods, **yearly),
        **fields_of(fit.return_level_interval(periods, **yearly), "low", "high"),
    }
    header = [f"period in {unit}", "return level", "95% low", "95% high"]
    tables.append(text_table(header, zip(*columns.values(), strict=True)))
    return paragraphs(*tables), record | {"return_levels": columns}
