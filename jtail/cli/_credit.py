"""The `credit` command."""

from argparse import Namespace
from typing import Any

import jtail
from jtail._arguments import as_levels
from jtail._files import write_csv
from jtail.cli._cache import use_cache
from jtail.cli._input import layout_in, need_source, remarks_in
from jtail.cli._output import Output, fields_of, save_plot
from jtail.io._loans import Wishes, loans_in

_DEMO_SOURCE = "Data: a generated book of loans, of no real lender."
_SETTABLE = ("lgd", "loading", "maturity")
_FIELDS = ("model", "levels", "var", "es", "var_stderr", "es_stderr", "economic_capital")


def credit(options: Namespace) -> Output:
    need_source(options)
    if len(options.files) > 1:
        raise ValueError("give one file of loans")
    if options.demo:
        loans = jtail.credit.demo_loans()
    else:
        given = [name for name in _SETTABLE if getattr(options, name) is not None]
        wishes = Wishes(options.columns, options.ratings, options.as_of, given)
        loans, undated = loans_in(options.files[0], wishes, layout_in(options), remarks_in(options))
        for note in undated:
            raise ValueError(
                f"{note}; give the day to count from with --as-of, or all loans one --maturity"
            )
    options.used = {"series": list(loans.columns), "rows": len(loans), "start": None, "end": None}
    lgd, loading = _column(loans, options, "lgd"), _column(loans, options, "loading")
    if isinstance(loading, str):
        loading = jtail.credit.irb_loading(loans["pd"])
    if options.factor_corr is not None and "sector" not in loans:
        raise ValueError("--factor-corr needs a column named sector")
    if options.factor_corr is None and "sector" in loans:
        options.notices.append("all sectors share one factor; --factor-corr gives each its own")
    if options.maturity is None and "maturity" not in loans:
        options.notices.append("there is no maturity column, so the IRB formula takes 2.5 years")
    use_cache(options)
    result = jtail.credit.compare_capital(
        loans["pd"],
        loans["exposure"],
        lgd,
        loading,
        options.df,
        as_levels(options.level or 0.999),
        maturity=loans.get("maturity", 2.5) if options.maturity is None else options.maturity,
        sectors=None if options.factor_corr is None else loans["sector"],
        **fields_of(options, "copula", "lam", "omega", "factor_corr", "draws", "seed"),
    )
    if options.plot:
        save_plot(result.plot(), options.plot)
    if options.contributions:
        write_csv(result.contribution_frame(), options.contributions)
    record: dict[str, Any] = {"loans": len(loans), "expected_loss": result.heavy.expected_loss}
    record |= fields_of(result, "exposure", "irb", "hidden", "notes")
    record["gaussian"] = fields_of(result.gaussian, *_FIELDS)
    record[options.copula] = fields_of(result.heavy, *_FIELDS)
    return Output(result._text(), record, result.notes, result.to_frame, _DEMO_SOURCE)


def _column(loans: Any, options: Namespace, name: str) -> Any:
    given = getattr(options, name)
    if given is None and name not in loans:
        other = (
            ", or --loading irb for the Basel formula's. Name a column of asset correlations with"
            " --columns correlation=NAME"
        ) * (name == "loading")
        raise ValueError(
            f"the column {name!r} is missing from the header row; name it with --columns"
            f" {name}=NAME, or give --{name} X for all loans{other}"
        )
    return loans[name] if given is None else given
