"""The ways to forecast that have names."""

from collections.abc import Mapping
from typing import Any, Literal, TypeAlias, get_args

from jtail._arguments import as_choice
from jtail.inference._vines._choice import Selection
from jtail.risk._by_model import ByModel
from jtail.risk._method import Method
from jtail.risk._recommended import Recommended
from jtail.risk._riskmetrics import RiskMetrics

Name: TypeAlias = Literal["recommended", "historical", "riskmetrics", "filtered"]
ModelChoice: TypeAlias = Name | Mapping[str, object]  # the dict holds arguments of `jtail.fit`
NAMES = get_args(Name)
_ARGUMENTS = (
    "copula",
    "margins",
    "method",
    "volatility",
    "correlation",
    "factors",
    "fixed",
    "ties",
    *Selection._fields,
    "reselect_every",
)


def as_method(model: Any, names: tuple[str, ...]) -> Method:
    """The method that a name stands for, or that a dict of `fit`'s arguments describes."""
    if isinstance(model, Mapping):
        for key in set(model) - set(_ARGUMENTS):
            raise ValueError(f"model takes the keys {', '.join(_ARGUMENTS)}; got {key!r}")
        return ByModel.of(names, **model)
    if not isinstance(model, str):
        raise ValueError(
            f"model must be one of {', '.join(map(repr, NAMES))}, or a dict of fit's arguments; got"
            f" a {type(model).__name__}"
        )
    if as_choice(model, "model", NAMES) in ("recommended", "riskmetrics"):
        return Recommended() if model == "recommended" else RiskMetrics()
    rows = ByModel.of(names, "empirical", "empirical", "gjr" if model == "filtered" else None)
    return rows._replace(description=f"{'filtered ' * (model == 'filtered')}historical simulation")
