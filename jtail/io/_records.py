"""What a saved file says of each kind of object, and how today's classes are built from that.

A record holds public attributes, and the data that errors and intervals need. The names here belong
to the format, and stay whatever becomes of the classes. A record may gain a field only if reading
does without it; `tests/format_2/` holds files that must always open.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jtail import copulas, extremes, inference, margins, volatility
from jtail._model import Model
from jtail._parameters import with_parameters
from jtail.copulas._elliptical import Elliptical
from jtail.extremes._estimates import Estimates
from jtail.extremes._joint_estimates import JointEstimates
from jtail.extremes._likelihood import Sample
from jtail.inference._bootstrap import with_stand_ins
from jtail.inference._options import Options
from jtail.inference._problem import Problem
from jtail.inference._templates import blanked
from jtail.io._format_1 import Build
from jtail.joint import Joint
from jtail.volatility._dynamics import Parameters

Fields = dict[str, Any]


class UnknownType(Exception):
    """The file is sound, but names a family that is not defined here."""


class _Record(NamedTuple):
    kind: Any
    plain: str  # the fields that are attributes of the same name
    write: Callable[[Any], Fields] = lambda value: {}  # the other fields
    read: Callable[[Fields], Fields] = lambda fields: {}  # from all fields, the other attributes


def _write_data(fit: Any) -> Fields:
    """The data of a fit. In the file, `data` is [row, series] and `weights` sum to 1."""
    problem = fit._problem
    return {"data": problem.x.T, "weights": problem.weights, "effective_rows": problem.rows}


def _write_fit(fit: Any) -> Fields:
    problem = fit._problem
    marks = {"censored": problem.censored, "lower": problem.lower}
    marks = {key: None if value is None else value.T for key, value in marks.items()}
    return _write_data(fit) | marks | {"ties": problem.options.ties or "heavy"}


def _problem(fields: Fields, template: Any, method: str, options: Options) -> Fields:
    data = np.ascontiguousarray(fields["data"].T), fields["weights"], fields["effective_rows"]
    return {"_problem": Problem(template, method, *data, options)}


def _read_fit(fields: Fields) -> Fields:
    template = blanked(fields["model"], fields["fixed"])
    # A file that does not say how it took ties has averaged their ranks.
    ties = {None: "average", "heavy": None}.get(fields["ties"], fields["ties"])
    options = Options(factors=fields["factors"], ties=ties)
    problem = _problem(fields, template, fields["method"], options)["_problem"]
    marks = {key: fields[key].T for key in ("censored", "lower") if fields[key] is not None}
    return {"_problem": problem._replace(**marks)}


def _write_staged(fit: Any) -> Fields:
    return {"later_returns": None if fit._later is None else fit._later.T}


def _read_staged(fields: Fields) -> Fields:
    problem, first = fields["residual_fit"]._problem, fields["garch"] and fields["garch"]._problem
    dcc, later = getattr(fields["model"], "dcc", None), fields["later_returns"]
    filter = first and first.options.filter
    options = Options(filter, dcc and blanked(dcc, fields["fixed"]), fields["factors"])
    options = options._replace(ties=problem.options.ties)
    problem = problem._replace(x=(first or problem).x, options=options)
    return {"_problem": problem, "_later": None if later is None else later.T}


def _write_garch(fit: Any) -> Fields:
    held = {name: getattr(fit._problem.options.filter, name) for name in fit.model._parameters()}
    return _write_data(fit) | {"fixed": {k: float(v) for k, v in held.items() if not np.isnan(v)}}


def _read_garch(fields: Fields) -> Fields:
    model, held = fields["model"], fields["fixed"]
    values = {name: np.float64(held.get(name, np.nan)) for name in model._parameters()}
    return _problem(fields, None, "mle", Options(model._with(**values)))


def _write_bootstrap(found: Any) -> Fields:
    return {"samples": found._samples, "resample_seeds": found._seeds, "garch": found._filters}


def _read_bootstrap(fields: Fields) -> Fields:
    return {
        "_models": with_parameters(with_stand_ins(fields["model"]), fields["replicates"]),
        "_samples": fields["samples"],
        "_seeds": fields["resample_seeds"],
        "_filters": fields["garch"],
    }


def _write_extremes(fit: Any) -> Fields:
    return {"standardised": fit._estimates, "fitted_series": fit._usable, "grid": fit._grid}


def _read_extremes(fields: Fields) -> Fields:
    names = {"_estimates": "standardised", "_usable": "fitted_series", "_grid": "grid"}
    return {own: fields[key] for own, key in names.items()}


def _write_peaks(fit: Any) -> Fields:
    errors = {"log_rate_error": fit._rate_error, "log_share_error": fit._share_error}
    return _write_extremes(fit) | errors | {"all_exceedances": fit._marginal}


def _read_peaks(fields: Fields) -> Fields:
    errors = {"_rate_error": fields["log_rate_error"], "_share_error": fields["log_share_error"]}
    return _read_extremes(fields) | errors | {"_marginal": fields["all_exceedances"]}


# Extremes less `centre` and over `unit`, and their estimate `theta`: loc, log scale, xi, slopes.
_SAMPLE = ("data", "weights", "loc_covariates", "scale_covariates")
_STANDARDISED = _Record(
    Estimates,
    "peaks method keys theta loglik free regular centre unit covariates draws",
    lambda found: dict(zip(_SAMPLE, found.sample, strict=True)),
    lambda fields: {"sample": Sample(*(fields[key] for key in _SAMPLE))},
)
_ANY_FIT = "model params loglik converged names description notes"
_FIT = f"{_ANY_FIT} copula_loglik at_boundary unidentified fixed n_params n_rows method factors"
_FIT += " ranking"
_POSTERIOR = "posterior r_hat ess diverging"
_VOLATILITY = f"{_ANY_FIT} stationary variance residuals next_variance n_params"
_EXTREME = f"{_ANY_FIT} at_boundary n_rows method tail {_POSTERIOR}"
_PEAKS = f"{_EXTREME} threshold exceedances n_observed per_year years"
_OF_PAIRS = {
    "estimates": "_estimates",
    "fitted_sites": "_usable",
    "dated": "_dated",
    "grid": "_grid",
}
_RECORDS = {
    "Fit": _Record(inference.Fit, _FIT, _write_fit, _read_fit),
    "MomentFit": _Record(inference.MomentFit, _FIT, _write_fit, _read_fit),
    "BayesianFit": _Record(inference.BayesianFit, f"{_FIT} {_POSTERIOR}", _write_fit, _read_fit),
    "StagedFit": _Record(
        inference.StagedFit, f"{_FIT} garch residual_fit last_date", _write_staged, _read_staged
    ),
    "GarchFit": _Record(inference.GarchFit, _VOLATILITY, _write_garch, _read_garch),
    "EllipticalGarchFit": _Record(inference.EllipticalGarchFit, _VOLATILITY),
    "Comparison": _Record(inference.Comparison, "names fits loglik aic bic description notes"),
    "Bootstrap": _Record(
        inference.Bootstrap,
        "model replicates failed names notes",
        _write_bootstrap,
        _read_bootstrap,
    ),
    "GevFit": _Record(extremes.GevFit, _EXTREME, _write_extremes, _read_extremes),
    "GpdFit": _Record(extremes.GpdFit, _PEAKS, _write_peaks, _read_peaks),
    "standardised extremes": _STANDARDISED,
    "JointGpdFit": _Record(
        extremes.JointGpdFit,
        f"{_ANY_FIT} method tail sites thresholds exceedances joint_exceedances n_events years"
        f" per_year {_POSTERIOR}",
        lambda fit: {key: getattr(fit, own) for key, own in _OF_PAIRS.items()},
        lambda fields: {own: fields[key] for key, own in _OF_PAIRS.items()},
    ),
    # `numbers` are the copula's parameters, and then each margin's threshold, rate, scale and xi.
    "joint extremes": _Record(
        JointEstimates,
        "copula numbers free at_limit loglik converged values when counts observed years by_chance"
        " least_rates draws",
    ),
    "GARCH": _Record(volatility.GARCH, "mu omega alpha beta gamma df skew"),
    "EGARCH": _Record(volatility.EGARCH, "mu omega alpha beta gamma df skew"),
    "EWMA": _Record(volatility.EWMA, "mu decay df skew"),
    "DCC": _Record(
        volatility.DCC,
        "a b target state",
        lambda dcc: {"latent_spread": dcc._spread},
        lambda fields: {"_spread": fields["latent_spread"]},
    ),
    "EllipticalGARCH": _Record(volatility.EllipticalGARCH, "omega alpha beta dispersion df"),
    "copulas.Vine": _Record(copulas.Vine, "edges names order"),
    "copulas.Estimate": _Record(copulas.Estimate, "value stderr"),
    "copulas.TailDependence": _Record(
        copulas.TailDependence, "lower upper lower_upper upper_lower"
    ),
}

# A law's record holds `dim`, its parameters, and these further fields: in a file, and in the class.
_FURTHER = {
    Elliptical: {"cholesky": "_factor"},
    copulas.Rotated: {"copula": "copula", "degrees": "degrees"},
    margins.Empirical: {"knots": "knots"},
    margins.Spliced: {key: key for key in ("thresholds", "scales", "shapes", "levels", "slopes")},
    margins.Truncated: {"margin": "margin"},
    margins.ZeroInflated: {"margin": "margin"},
    Joint: {"copula": "copula", "margins": "margins", "names": "names"},
    volatility.GarchJoint: {"garch": "garch", "state": "_state", "dcc": "dcc"},
    copulas.Empirical: {"ranks": "ranks"},
}
# Fields that a file may lack, and that are then None.
_OPTIONAL = {
    "Fit": ["factors", "ranking", "censored", "lower", "ties"],
    "BayesianFit": ["factors", "ranking", "censored", "lower", "ties"],
    "StagedFit": ["factors", "ranking", "last_date", "later_returns"],
    "GARCH": ["skew"],
    "GarchJoint": ["dcc"],
}
_TYPES: dict[str, Any] = {
    **{f"copulas.{name}": getattr(copulas, name) for name in copulas.__all__},
    **{f"margins.{name}": getattr(margins, name) for name in margins.__all__},
    "Joint": Joint,
    "GarchJoint": volatility.GarchJoint,
} | {name: record.kind for name, record in _RECORDS.items()}
_NAMES = {kind: name for name, kind in _TYPES.items()}


def _is_users(kind: type) -> bool:
    is_family = issubclass(kind, copulas.Copula | margins.Margin)
    return is_family and not kind.__module__.startswith("jtail.")


def name_of(kind: type) -> str | None:
    """The name of a type in a file, or None if it cannot be saved."""
    return _NAMES.get(kind, f"user.{kind.__name__}" if _is_users(kind) else None)


def _law_fields(kind: Any) -> dict[str, str]:
    fields = {name: name for name in kind.arg_constraints}
    for base in kind.__mro__:
        fields |= _FURTHER.get(base, {})
        for group in ("pytree_data_fields", "pytree_aux_fields") if _is_users(base) else ():
            fields |= {name.lstrip("_"): name for name in vars(base).get(group, ())}
    return fields


def fields_of(name: str, value: Any) -> Fields:
    """The record of an object whose type has this name."""
    if name in _RECORDS:
        record = _RECORDS[name]
        return {key: getattr(value, key) for key in record.plain.split()} | record.write(value)
    fields = {key: getattr(value, own) for key, own in _law_fields(type(value)).items()}
    return ({"dim": value.dim} if value.event_shape else {}) | fields


def _descendants(kind: Any) -> Iterator[type]:
    for child in kind.__subclasses__():
        yield child
        yield from _descendants(child)


def builder(families: Iterable[type]) -> Build:
    """The function with which a reader makes an object from each record.

    A user's family is looked for in `families`, and then among all those that are defined.
    """
    types = {f"user.{kind.__name__}": kind for kind in (*_descendants(Model), *families)} | _TYPES

    def build(name: str, fields: Fields) -> Any:
        if name not in types:
            raise UnknownType(name.removeprefix("user."))
        kind: Any = types[name]
        fields = dict.fromkeys(_OPTIONAL.get(name, ())) | fields
        try:
            if name not in _RECORDS:
                own = {attribute: fields[key] for key, attribute in _law_fields(kind).items()}
                return kind._make(
                    () if issubclass(kind, margins.Margin) else (fields["dim"],), **own
                )
            own = {key: fields[key] for key in _RECORDS[name].plain.split()}
            own |= _RECORDS[name].read(fields)
        except KeyError as error:
            raise ValueError(f"its {name} lacks the field {error}") from None
        # A model of volatility that was fitted is not checked, and so not warned of, again.
        return kind._make(*own.values()) if issubclass(kind, Parameters) else kind(**own)

    return build
