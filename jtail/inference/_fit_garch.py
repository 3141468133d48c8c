"""Fitting models of volatility to a user's series."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

from jtail._arguments import as_choice
from jtail._batches import in_float64
from jtail._frames import as_table, in_form_of, is_one_series
from jtail._moves import notes_on_returns
from jtail._result import warn
from jtail._table import Table
from jtail._types import Data
from jtail.inference._filter_stage import FILTERS, fit_filters
from jtail.inference._garch_results import GarchFit, garch_fit
from jtail.inference._options import with_held
from jtail.inference._problem import need_series
from jtail.volatility._variance import INNOVATIONS


def check_series(table: Table) -> Table:
    need_series(table)
    warn(notes_on_returns(table))
    return table


def _with_fixed(template: Any, fixed: Any) -> Any:
    allowed = [
        n for n in template._parameters() if n in template._can_fix + template._of_innovations
    ]
    if not isinstance(fixed, Mapping | None) or set(fixed or {}) - set(allowed):
        raise ValueError(f"a GARCH fit can fix {' and '.join(allowed)} only; got {fixed!r}")
    return with_held(template, dict(fixed or {}))


@in_float64
def fit_garch(
    x: Data,
    innovations: Literal["student", "normal", "skewstudent"] = "student",
    *,
    asymmetric: bool = False,
    fixed: Mapping[str, float | None] | None = None,
    volatility: Literal["garch", "gjr", "egarch", "ewma"] = "garch",
) -> GarchFit:
    """Fit a model of volatility to a series of returns, or to each column of a table.

    Parameters
    ----------
    x : series or table [row] or [row, series]
        The returns, oldest first: at least 50 rows, which are taken to be evenly spaced.
    innovations : {"student", "normal", "skewstudent"}
        The law of the standardised shocks. A t law adds the key "df", and a skewed one "skew" too.
    asymmetric : bool
        With "garch", the same as `volatility="gjr"`.
    fixed : dict, optional
        Values to hold, of "mu", "df", "skew" and EWMA's "decay". None sets one free.
    volatility : {"garch", "gjr", "egarch", "ewma"}
        The model. The keys are "mu", "omega", "alpha" and "beta", and for the asymmetric two
        "gamma". EWMA holds "mu" at 0 and "decay" at 0.94, unless `fixed` says otherwise.

    Returns
    -------
    GarchFit
        By maximum likelihood.

    Examples
    --------
    >>> import jtail
    >>> returns = jtail.log_returns(jtail.demo_prices().loc["2008":"2011", ["USD", "GBP"]])
    >>> fit = jtail.fit_garch(returns["GBP"])
    >>> print(f"{fit.params['beta']:.2f} {fit.next_variance**0.5:.4f} {fit.quantile(0.01):.3f}")
    0.92 0.0044 -0.011
    """
    table = check_series(as_table(x, "the returns"))
    as_choice(innovations, "innovations", list(INNOVATIONS))
    if as_choice(volatility, "volatility", list(FILTERS)) == "garch" and asymmetric:
        volatility = "gjr"
    template = _with_fixed(FILTERS[volatility](innovations), fixed)
    series = np.ascontiguousarray(table.values.T)
    found = fit_filters(template, series)
    result = garch_fit(template, found, series, table.names, is_one_series(x, table))
    warn(result.notes)
    residuals = in_form_of(x, table._replace(values=found.residuals.T))
    return dataclasses.replace(result, residuals=residuals)
