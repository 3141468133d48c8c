"""The `joint` command."""

import warnings
from argparse import Namespace
from typing import Any

import numpy as np

import jtail
from jtail._frames import as_prices, as_table
from jtail._moves import move_notes
from jtail._result import JtailWarning, cause_of, listed, paragraphs, text_table
from jtail._types import is_dated
from jtail.cli._cache import use_cache
from jtail.cli._extremes import are_maxima
from jtail.cli._input import mark_used, need_source, read_input
from jtail.cli._output import Output, fields_of, save_plot
from jtail.io._frames import chosen_columns


def joint(options: Namespace) -> Output:
    if options.demo:
        table = _demo(options)
    else:
        table = read_input(options, "prices" if options.losses else "observations")
    if table.shape[1] != 2:
        raise ValueError(
            f"this takes two series, and the data have {table.shape[1]}:"
            f" {listed(list(table.columns))}; choose two with --columns, or give a second file"
        )
    if options.losses:
        options.doubts += move_notes(as_prices(table))
        table = -jtail.log_returns(table)
    use_cache(options)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", JtailWarning)
        fit = _fit(table, options)
        texts, record, periods = _periods(fit, options) if fit.converged else ([], {}, None)
    later = [str(own.message) for own in caught if own.category is JtailWarning]
    notes = [*fit.notes, *(note for note in later if note not in fit.notes)]
    if any(cause_of(note) == "codes" for note in options.doubts):
        notes = [note for note in notes if cause_of(note) != "missing"]  # the reader said why
    dated = is_dated(table.index)
    if dated and options.run is None and as_table(table.dropna(), "the data").prices_notes(0.1):
        notes.append("the values move slowly; if they are prices, add --losses")
    if options.save:
        fit.save(options.save)
    fields = ["description", "method", "params", "stderr", "loglik", "converged"]
    if isinstance(fit, jtail.extremes.JointGpdFit):
        fields += ["thresholds", "exceedances", "joint_exceedances", "n_events", "years"]
    return Output(
        paragraphs(fit._text(), *texts),
        fields_of(fit, *fields) | record,
        tuple(notes),
        lambda: fit.to_frame() if periods is None else periods,
        "Data: generated, and of no real place.",
    )


def _demo(options: Namespace) -> Any:
    need_source(options)
    table = jtail.extremes.demo_gauges().loc[options.start : options.end]
    table = table[chosen_columns(options.columns, list(table.columns))]
    if table.empty:
        raise ValueError("no rows lie between --start and --end; the data run from 1969 to 2019")
    options.run = "3D" if options.run is None else options.run
    mark_used(options, table)
    return table


def _fit(table: Any, options: Namespace) -> Any:
    how = {"method": options.method, "fixed": dict(options.fixed) or None}
    how |= {"seed": options.seed} if options.method == "nuts" else {}
    annual = options.thresholds is None and all(are_maxima(own) for _, own in table.items())
    if not (options.maxima or annual):
        return jtail.extremes.fit_joint_gpd(
            table,
            options.thresholds or "95%",
            options.copula,
            tail=options.tail * (2 if len(options.tail) == 1 else 1),
            na_values=[],  # the reader has dealt with codes for missing values
            **fields_of(options, "run", "years"),
            **how,
        )
    if options.run is not None or options.years is not None or set(options.tail) != {"upper"}:
        raise ValueError(
            "--run, --years and --tail are for --thresholds, and these rows are maxima"
        )
    left = int(table.isna().any(axis=1).sum())
    if is_dated(table.index) and left > len(table) / 2:
        raise ValueError("the two series' maxima fall on different dates; label the rows by year")
    if left:
        options.doubts.append(f"{left:,} rows lack one of the two maxima, and are left out")
    return jtail.fit(table.dropna(), options.copula, "gev", **how)


def _periods(fit: Any, options: Namespace) -> tuple[list[str], dict[str, Any], Any]:
    """The design events, and then the periods of any given levels: as text, JSON and a table."""
    import pandas as pd

    # These load JAX, which a bad file need not wait for.
    from jtail.copulas._joint_tails import KINDS
    from jtail.extremes._sites import pairs_in

    extremes, rate = jtail.extremes, options.per_year
    if rate is None and getattr(fit, "years", 1) is None:
        advice = "say how many rows a year has with --per-year, or give --years"
        if options.plot or options.levels:
            raise ValueError(f"the file has no dates; for return periods, {advice}")
        return [f"For return periods, {advice}."], {}, None
    curves = extremes.isolines(fit, options.periods, options.kind, rate)
    if options.plot:
        save_plot(curves.plot(), options.plot)
    given = [pairs_in(own, fit.names, None, "--levels") for own in options.levels]
    levels = np.array([*given, *curves.design])
    names = ["given"] * len(given) + [f"{period:g}-year" for period in options.periods]
    header = ["event", *(f"{name} level" for name in fit.names), "kind", "period", "low", "high"]

    def periods_of(kind: Any) -> dict[str, Any]:
        period = extremes.joint_return_period(fit, levels, kind, rate)
        low, high = extremes.joint_return_period_interval(fit, levels, kind, rate)
        return {"period": period, "low": low, "high": high}

    found = {kind: periods_of(kind) for kind in KINDS}
    rows = [
        [name, *levels[j], kind, *(column[j] for column in columns.values())]
        for j, name in enumerate(names)
        for kind, columns in found.items()
    ]
    title = (
        "Return periods in years, with 95% intervals. An event named by its period is the likeliest"
        f' on the "{options.kind}" isoline.'
    )
    record = {
        "design_events": fields_of(curves, "kind", "periods", "design"),
        "return_periods": {"levels": levels} | found,
    }
    return [title, text_table(header, rows)], record, pd.DataFrame(rows, columns=header)
