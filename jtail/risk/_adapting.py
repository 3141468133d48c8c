"""A backtest's copula from the rows since its last change."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jtail._arguments import as_count
from jtail._parameters import with_parameters
from jtail.changepoint._adaptive import Path, Procedure
from jtail.changepoint._series import need_parameters, public
from jtail.copulas import Copula
from jtail.inference._problem import has_matrix
from jtail.inference._templates import with_fixed
from jtail.joint import Joint
from jtail.risk._rolling import Rolled

_SETTINGS = ("margin_window", "m0", "c", "alpha", "trim", "max_length", "draws")


def adaptive_window(
    window: Any, given: Any, template: Joint, fixed: Any, shortest: int, seed: int
) -> tuple[Procedure, int]:
    """The procedure, and the window of the margins."""
    if window != "adaptive":
        raise ValueError(
            'window must be a number of returns or "adaptive", which `adaptive` needs; got'
            f" {window!r}"
        )
    if not isinstance(given, Mapping | None) or set(given or ()) - set(_SETTINGS):
        raise ValueError(f"adaptive takes the settings {', '.join(_SETTINGS)}; got {given!r}")
    settings = dict(given or {})
    held = {key: value for key, value in (fixed or {}).items() if str(key).startswith("copula.")}
    copula = with_fixed(template.copula, held)
    need_parameters(copula)
    margin_window = as_count(settings.pop("margin_window", 250), "margin_window", shortest)
    # A third of m0 can be all that a forecast rests on, which must be enough for a whole matrix.
    usual = 12 * copula.dim if has_matrix(copula) else 0
    settings.setdefault("m0", min(max(30, usual), margin_window))
    procedure = Procedure.checked(copula, True, seed, **settings)
    if procedure.lengths[0] > margin_window:
        raise ValueError(f"m0 must not exceed the margin_window of {margin_window:,} returns")
    return procedure, margin_window


def with_path(rolled: Rolled, template: Copula, path: Path) -> Rolled:
    """The same forecasts, with the adaptive copula in place of the one fitted with the margins."""
    days = np.arange(len(path.length))
    latest = np.maximum.accumulate(np.where(path.converged, days, 0))
    params = public({name: values[latest] for name, values in path.params.items()})
    return rolled._replace(
        models=rolled.models._with(copula=with_parameters(template, params)),
        params=params | rolled.params,
        converged=np.c_[rolled.converged[:, :-1], path.converged],
        at_boundary=rolled.at_boundary | path.at_boundary,
        blank=rolled.blank | ~np.maximum.accumulate(path.converged),
    )
