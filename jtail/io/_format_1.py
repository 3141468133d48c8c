"""The reader of format 1. It is frozen: it knows the file's names, and none of today's classes.

`read` checks each object against `FIELDS`, and hands it to a `build` function that knows what
such an object has become.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

DTYPES = ("bool", "int32", "int64", "float32", "float64")

_FIT = (
    "model params loglik copula_loglik converged at_boundary unidentified fixed n_params n_rows"
    " names method description notes problem"
)
_VOLATILITY = (
    "model params loglik converged stationary variance residuals next_variance n_params names"
    " description notes"
)
_EXTREME = (
    "model params loglik converged at_boundary n_rows names method tail description notes"
    " posterior r_hat ess diverging estimates"
)
_BY_THETA = "AMH Clayton Frank Gumbel Joe Nelsen2 Nelsen12 Nelsen14 Nelsen19 Plackett"
_LAWS = {
    **{f"copulas.{name}": "theta" for name in _BY_THETA.split()},
    "copulas.Comonotone": "",
    "copulas.Countermonotone": "",
    "copulas.Gaussian": "corr",
    "copulas.Hyperbolic": "corr lam omega",
    "copulas.Independence": "",
    "copulas.Logistic": "corr part_of",
    "copulas.MaxLinear": "loadings",
    "copulas.Rotated": "copula degrees",
    "copulas.StudentT": "corr df",
    "margins.Empirical": "knots loc scale",
    "margins.GEV": "loc scale xi",
    "margins.GPD": "loc scale xi",
    "margins.Laplace": "loc scale",
    "margins.Normal": "loc scale",
    "margins.Spliced": "levels loc scale scales shapes slopes thresholds",
    "margins.StudentT": "df loc scale",
    "GarchJoint": "copula garch margins next_variance names",
    "Joint": "copula margins names",
}
_OTHERS = {
    "BayesianFit": f"{_FIT} posterior r_hat ess diverging",
    "Bootstrap": "model replicates failed names notes models",
    "Comparison": "names fits loglik aic bic description notes",
    "EllipticalGARCH": "omega alpha beta dispersion df",
    "EllipticalGarchFit": _VOLATILITY,
    "Fit": _FIT,
    "GARCH": "mu omega alpha beta gamma df",
    "GarchFit": f"{_VOLATILITY} x fixed",
    "GevFit": _EXTREME,
    "GpdFit": f"{_EXTREME} threshold exceedances n_observed per_year",
    "StagedFit": f"{_FIT} garch residual_fit",
    "copulas.Estimate": "value stderr",
    "copulas.TailDependence": "lower upper lower_upper upper_lower",
    "extremes.estimates": (
        "sample peaks method keys theta loglik free regular centre unit covariates draws"
    ),
    "extremes.sample": "x weights in_loc in_scale",
    "fitted data": "template method x weights rows",
}
# What every file of format 1 holds. An object may have further fields, which are all optional.
FIELDS = {name: ["event_shape", *own.split()] for name, own in _LAWS.items()} | {
    name: own.split() for name, own in _OTHERS.items()
}

Build = Callable[[str, dict[str, Any]], Any]


def read(node: Any, build: Build) -> Any:
    """The value of a node of JSON. Each object is made by build(its type, its fields)."""
    if isinstance(node, list):
        return [read(entry, build) for entry in node]
    if not isinstance(node, dict):
        return node
    name = node["type"]
    if name in DTYPES:
        array = np.array(node["values"], name)
        return array.reshape(())[()] if node["shape"] is None else array.reshape(node["shape"])
    if name == "float":
        return float(node["value"])
    if name == "tuple":
        return tuple(read(node["items"], build))
    if name == "dict":
        return {key: read(entry, build) for key, entry in node["items"].items()}
    if name == "table":
        return _table(node, build)
    for key in FIELDS.get(name, ()):
        if key not in node["fields"]:
            raise ValueError(f"its {name} lacks the field {key!r}")
    return build(name, {key: read(value, build) for key, value in node["fields"].items()})


def _table(node: dict[str, Any], build: Build) -> Any:
    import pandas as pd

    values, index = read(node["values"], build), _index(node["index"], build)
    if "columns" in node:
        return pd.DataFrame(values, index, _index(node["columns"], build))
    return pd.Series(values, index, name=read(node["name"], build))


def _index(node: dict[str, Any], build: Build) -> Any:
    import pandas as pd

    if node["dtype"] is None:
        return pd.Index(read(node["labels"], build), name=node["name"])
    dtype, ticks = pd.api.types.pandas_dtype(node["dtype"]), np.array(node["labels"], np.int64)
    if isinstance(dtype, pd.PeriodDtype):
        return pd.PeriodIndex.from_ordinals(ticks, freq=dtype.freq, name=node["name"])
    if isinstance(dtype, pd.DatetimeTZDtype):
        return pd.DatetimeIndex(ticks.view(dtype.base), tz="UTC", name=node["name"]).tz_convert(
            dtype.tz
        )
    return pd.DatetimeIndex(ticks.view(dtype), name=node["name"])
