"""From the objects of format 1 to the records of format 2."""

import dataclasses
from typing import Any

import numpy as np
from scipy.special import ndtr

from jtail._batches import in_float64
from jtail.inference._templates import blanked, sampled_columns
from jtail.io._format_1 import Build
from jtail.io._records import Fields


def upgrading(build: Build) -> Build:
    """Wrap the builder of format 2, so that it takes the objects of format 1."""

    def upgrade(name: str, old: Fields) -> Any:
        if name in ("fitted data", "extremes.sample"):  # these join the record that holds them
            return old
        if name == "extremes.estimates":
            name = "standardised extremes"
        if "event_shape" in old:
            return build(name, old | _law(old))
        return build(name, old | _CHANGES.get(name, dict)(old))

    return upgrade


def _law(old: Fields) -> Fields:
    renamed = {"cholesky": old.get("factor"), "state": old.get("next_variance")}
    return dict(zip(["dim"], old["event_shape"], strict=False)) | renamed | old


def _fit(old: Fields) -> Fields:
    own = old["problem"]
    return {"data": own["x"].T, "weights": own["weights"], "effective_rows": own["rows"]}


@in_float64
def _staged(old: Fields) -> Fields:
    """Put the margins that come from a sample back into the inner fit.

    Format 1 held each there as a normal law, and its data as normal scores.
    """
    inner, garch, columns = old["residual_fit"], old["garch"], sampled_columns(old["model"])
    if not columns:
        return {}
    x, laws, samples = inner._problem.x.copy(), list(inner.model.margins), old.get("samples") or {}
    for j in columns:
        laws[j] = old["model"].margins[j]._unmoved(())
        if garch or samples:
            x[j] = np.asarray(garch.residuals)[:, j] if garch else samples[old["names"][j]]
        else:  # the margin's quantiles at the ranks are all that is left of the sample
            x[j] = laws[j].icdf(ndtr(x[j]))
    model = inner.model._with(margins=laws)
    problem = inner._problem._replace(template=blanked(model, inner.fixed), x=x)
    return {"residual_fit": dataclasses.replace(inner, model=model, _problem=problem)}


def _garch(old: Fields) -> Fields:
    rows, held = old["x"].shape[1], [*old["fixed"], *{"gamma"} - set(old["params"])]
    fixed = {name: float(np.ravel(getattr(old["model"], name))[0]) for name in held}
    data = {"data": old["x"].T, "weights": np.full(rows, 1 / rows), "effective_rows": rows}
    return data | {"fixed": fixed}


def _bootstrap(old: Fields) -> Fields:
    return {"samples": old.get("samples"), "resample_seeds": old.get("seeds"), "garch": None}


def _standardised(old: Fields) -> Fields:
    names = {"data": "x", "weights": "weights", "loc_covariates": "in_loc"}
    names |= {"scale_covariates": "in_scale"}
    return {key: old["sample"][own] for key, own in names.items()}


def _extremes(old: Fields) -> Fields:
    optional = {"fitted_series": old.get("usable"), "grid": old.get("grid")}
    return {"standardised": old["estimates"]} | optional


def _peaks(old: Fields) -> Fields:
    years = None if old["per_year"] is None else old["n_observed"] / old["per_year"]
    return _extremes(old) | {
        "years": old.get("years", years),
        "log_rate_error": old.get("rate_error"),
        "log_share_error": old.get("share_error"),
        "all_exceedances": old.get("marginal"),
    }


_CHANGES: dict[str, Any] = {
    "Fit": _fit,
    "BayesianFit": _fit,
    "StagedFit": _staged,
    "GarchFit": _garch,
    "Bootstrap": _bootstrap,
    "standardised extremes": _standardised,
    "GevFit": _extremes,
    "GpdFit": _peaks,
}
