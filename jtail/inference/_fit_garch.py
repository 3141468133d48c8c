"""Fitting GARCH models to a user's series."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jtail._arguments import as_choice, as_floats
from jtail._batches import in_float64
from jtail._frames import as_table, in_form_of, is_one_series
from jtail._moves import notes_on_returns
from jtail._result import warn
from jtail._table import Table
from jtail.inference._filter_stage import fit_filters
from jtail.inference._garch_results import GarchFit, garch_fit
from jtail.inference._problem import need_series
from jtail.volatility import GARCH


def check_series(table: Table) -> Table:
    need_series(table)
    warn(notes_on_returns(table))
    return table


def _with_fixed(template: GARCH, fixed: Any) -> GARCH:
    allowed = [name for name in ("mu", "df") if name in template._parameters()]
    if not isinstance(fixed, Mapping | None) or set(fixed or {}) - set(allowed):
        raise ValueError(f"a GARCH fit can fix {' and '.join(allowed)} only; got {fixed!r}")
    values = {name: as_floats(value, f"fixed[{name!r}]") for name, value in (fixed or {}).items()}
    for name, value in values.items():
        template._kinds[name].valid.check(float(value), f"fixed[{name!r}]")
    return template._with(**values)


def is_student(innovations: str) -> bool:
    return as_choice(innovations, "innovations", ["student", "normal"]) == "student"


@in_float64
def fit_garch(
    x: Any,
    innovations: str = "student",
    *,
    asymmetric: bool = False,
    fixed: dict[str, Any] | None = None,
) -> GarchFit:
    """Fit GARCH(1,1) to a series of returns, or to each column of a table, by maximum likelihood.

    The keys are "mu", "omega", "alpha" and "beta"; "df" for t innovations; and "gamma" if
    `asymmetric`, which is the GJR form. `fixed` may hold "mu" and "df".
    """
    table = check_series(as_table(x, "the returns"))
    template = GARCH._template(is_student(innovations), bool(asymmetric))
    template, series = _with_fixed(template, fixed), np.ascontiguousarray(table.values.T)
    found = fit_filters(template, series)
    result = garch_fit(template, found, series, table.names, is_one_series(x, table))
    warn(result.notes)
    residuals = in_form_of(x, table._replace(values=found.residuals.T))
    return dataclasses.replace(result, residuals=residuals)
