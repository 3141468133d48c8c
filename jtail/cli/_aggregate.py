"""The `aggregate` command: from a file of losses to the risk of their total."""

from argparse import Namespace
from typing import Any

import numpy as np

import jtail
from jtail._arguments import MOST_DRAWS, as_draws, as_levels
from jtail._frames import as_table
from jtail._result import listed, paragraphs, show
from jtail.cli._cache import use_cache
from jtail.cli._input import mark_used, read_input
from jtail.cli._output import Output, fields_of, save_plot
from jtail.cli._portfolios import fit_record, mark_saved, saved_model, vine_in
from jtail.io import _headings as words
from jtail.io._frames import chosen_columns, complete_rows

# Columns that stand beside losses in a file, and that no one means to add to them.
_TERMS = words.vocabulary(
    "limit limits deductible retention attachment premium exposure insured total sum censored year"
)
_DEMO_SOURCE = "Data: generated claims, of no real insurer."


def aggregate(options: Namespace) -> Output:
    levels, layer = as_levels(options.level or 0.995), _layer(options.layer)
    as_draws(options.draws, 1, MOST_DRAWS)  # before any fit
    if options.model:
        if options.files or options.demo or options.given or options.censored or options.limit:
            raise ValueError("--model is fitted already, so leave out FILE and the model's flags")
        fitted, head = saved_model(options), f"the model saved in {show(options.model)}"
        mark_saved(options, fitted)
    else:
        fitted = _fit(options)
        head = fitted._text(errors=False)
    result = jtail.risk.aggregate(
        fitted, levels, layer, options.draws, options.seed, sampling=options.sampling
    )
    if options.save:
        jtail.save(fitted, options.save)
    if options.plot:
        save_plot(result.plot(), options.plot)
    names = "levels var es var_stderr es_stderr mean mean_stderr contributions standalone_var"
    names += " standalone_es var_benefit es_benefit"
    notes = (*getattr(fitted, "notes", ()), *result.notes)
    record = {"columns": result.names, "notes": notes} | fields_of(result, *names.split())
    if hasattr(fitted, "params"):
        record["fit"] = fit_record(fitted)
    terms = layer and "the loss is what a layer of {1:,.10g} above {0:,.10g} pays on the total"
    text = paragraphs(head, terms and terms.format(*options.layer), result._text())
    return Output(text, record, notes, result.to_frame, _DEMO_SOURCE)


def _layer(terms: list[float] | None) -> Any:
    """The loss function for --layer, or None for the plain total."""
    if terms is None:
        return None
    if len(terms) != 2 or not (0 <= terms[0] < np.inf and terms[1] > 0):
        raise ValueError(
            "--layer takes a retention of 0 or more, and a positive width or inf, as in 1e5,4e5"
        )
    return lambda x: (x.sum() - terms[0]).clip(0, terms[1])


def _fit(options: Namespace) -> Any:
    losses, censored = _read(options)
    use_cache(options)
    margins = options.margins[0] if len(options.margins) == 1 else options.margins
    model = {"margins": margins, "fixed": dict(options.fixed), "censored": censored}
    model |= vine_in(options)
    fitted = jtail.fit(losses, **model, **fields_of(options, "copula", "method", "ties", "seed"))
    if not fitted.converged:
        raise ValueError(fitted.notes[0])
    return fitted


def _read(options: Namespace) -> tuple[Any, Any]:
    """The losses, and which of them are censored."""
    flags, limits = options.censored or {}, options.limit or {}
    if options.demo and not options.files:
        claims = jtail.risk.demo_claims()
        table = claims[chosen_columns(options.columns, ["loss", "expense"])]
        mark_used(options, table)
        return table, {"loss": claims["censored"]} if "loss" in table else None
    helpers = [*flags.values(), *(name for name in limits.values() if not _is_number(name))]
    wanted = options.columns
    if helpers and not wanted:
        raise ValueError(
            "--censored and --limit read other columns, so name the losses by --columns"
        )
    options.columns = wanted and list(dict.fromkeys([*wanted, *helpers]))
    table = read_input(options, "observations")
    names = chosen_columns(wanted, list(table.columns))
    terms = [name for name in names if not wanted and words.mentions(name, _TERMS)]
    if terms and len(terms) < len(names):
        options.doubts.append(
            f"left out as no losses: {listed(terms)}; choose with --columns, and if a loss stops at"
            " a limit, say so with --limit or --censored"
        )
        names = [name for name in names if name not in terms]
    table = table.set_axis(np.arange(len(table))) if not table.index.is_unique else table
    losses = complete_rows(table[names], options.notices)
    options.used |= {"series": names, "rows": len(losses)}
    table, censored = table.loc[losses.index], dict.fromkeys(names, np.zeros(len(losses), bool))
    for is_flag, sources in ((True, flags), (False, limits)):
        for name, source in sources.items():
            [name] = chosen_columns([name], names)
            censored[name] = censored[name] | _marks(table, name, source, is_flag)
    return losses, censored


def _is_number(text: str) -> bool:
    try:
        return bool(np.isfinite(float(text)))
    except ValueError:
        return False


def _marks(table: Any, name: str, source: str, is_flag: bool) -> Any:
    """Which losses of a column are censored, by a column of flags or by a limit.

    A limit that is missing, or not positive, is no limit; an empty flag is no flag.
    """
    if not is_flag and _is_number(source):
        return table[name].to_numpy() >= float(source)
    own = as_table(table[chosen_columns([source], list(table.columns))], source, gaps=True)
    values = np.nan_to_num(own.values)
    if is_flag:
        remedy = "a flag is 1 where the loss is censored, and else 0 or empty"
        own.refuse(~np.isin(values, [0, 1]), "the flag {value:g}", remedy)
    return (values[:, 0] > 0) & (is_flag | (table[name].to_numpy() >= values[:, 0]))
