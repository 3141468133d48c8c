"""Return levels of a fitted margin, with intervals from the profile likelihood."""

from typing import Any

import numpy as np
from jax import Array
from scipy.special import ndtri

from jtail._arguments import as_floats
from jtail._parameters import Form
from jtail._ranges import Range
from jtail._types import Floats
from jtail.inference._covariance import Covariance
from jtail.inference._intervals import Interval, Quantity
from jtail.inference._margin_stage import observed
from jtail.inference._problem import Problem
from jtail.inference._scores import Scores, density_mean, with_slopes
from jtail.inference._search import maximise_past_kinks
from jtail.special._tails import Tails
from jtail.special._tiles import over_rows

# How far the level is pulled from its estimate, in standard errors: down, and up.
_PULLS = np.array([-np.geomspace(0.3, 12, 20), np.geomspace(0.3, 300, 20)])
_STIFFNESS = 10.0


def check_per_year(per_year: Any) -> None:
    Range(0).check(as_floats(per_year, "per_year"), "per_year")


def logits_of_periods(period: Any, per_year: Any) -> Floats:
    """The logit of the chance that one row stays below the level of each period."""
    check_per_year(per_year)
    rows = as_floats(period, "the period") * per_year
    Range(1).check(rows, "the period, in rows,")
    return np.log(rows - 1)


def level_of(margin: Any, logits: Array) -> Array:
    return margin._from_tails(Tails.from_logit(logits))


def _level_lane(numbers: Array, data: Array, *, form: Form) -> Scores:
    return with_slopes(
        lambda own, data: (level_of(form.build(own), data[0]), None), numbers, data, False
    )


def levels(form: Form, numbers: Floats, logits: Floats) -> tuple[Floats, Floats]:
    """Return levels [set] and slopes [set, number], at numbers[set, number] and logits[set]."""
    found = over_rows(_level_lane, numbers, logits[:, None, None], 1, True, cost=64, form=form)
    return found.value[:, 0], found.by_number[..., 0].T


def levels_of(margin: Any, logits: Floats) -> tuple[Floats, Floats]:
    """`levels` of one margin."""
    return levels(Form(margin), Form(margin).numbers(margin, logits.shape), logits)


def profile_interval(
    problem: Problem, model: Any, found: Covariance | None, quantity: Quantity, level: float
) -> Interval:
    """The interval of a `quantity` whose function is `level_of`; NaN if there is no covariance."""
    if model._discrete:
        raise ValueError("the levels of a count move in steps; for their interval, use bootstrap()")
    [logits], unit = quantity.arrays, model._frame()[1]
    values, slopes = levels_of(model, logits.ravel())
    errors = np.full(len(values), np.nan)
    if found:
        slopes = slopes[:, found.known] * (found.units / unit)
        errors = unit * np.sqrt((slopes @ found.matrix * slopes).sum(1))
    low, high = np.transpose(
        [
            _profile_bounds(problem, model, logit, error, level) if error > 0 else [at + error] * 2
            for at, logit, error in zip(values, logits.ravel(), errors, strict=True)
        ]
    )
    fields = {"estimate": values, "stderr": errors, "low": low, "high": high}
    shaped = {name: own.reshape(logits.shape)[()] for name, own in fields.items()}
    return Interval(**shaped, level=level, name=quantity.name)


@np.errstate(all="ignore")
def _profile_bounds(
    problem: Problem, model: Any, logit: float, error: float, confidence: float
) -> Floats:
    """The two levels at which the profile likelihood has fallen enough; infinite if it never does.

    A search that pulls the level toward a target ends on the profile, wherever that is.
    """
    (shift, unit), form, count = model._frame(), Form(model), _PULLS.size
    many = problem._replace(x=(problem.x - shift) / unit).batch(count)
    data, logits = observed(many.x, many.censored, np.arange(1)), np.full(count, logit)
    fixed, start = (
        form.numbers(own._standardised(shift, unit), (count,)) for own in (problem.template, model)
    )
    best, error = levels(form, start, logits)[0][0], error / unit

    def loglik(numbers: Floats, given: Any) -> tuple[Floats, Floats]:
        value, slopes = density_mean(form, numbers, *given[:2])
        level, by_number = levels(form, numbers, logits[: len(numbers)])
        # Far levels are pulled by their ratio, which keeps the search well scaled.
        distance, weight = (level - best) / error, _STIFFNESS / problem.rows
        miss = np.arcsinh(distance) - np.arcsinh(given[2])
        pull = weight * miss / (error * np.hypot(1, distance))
        return value - weight * miss * miss / 2, slopes - pull[:, None] * by_number

    given = data, many.weights, _PULLS.ravel()
    found = maximise_past_kinks(loglik, given, form, fixed, start, form.marks(model._kinks()))
    numbers = form.numbers(found.model, (count,))
    top, fallen = (density_mean(form, own, data, many.weights)[0] for own in (start, numbers))
    roots = np.sqrt(2 * problem.rows * np.maximum(top - fallen, 0)).reshape(2, -1)
    reached = np.arcsinh((levels(form, numbers, logits)[0] - best) / error).reshape(2, -1)
    wanted = ndtri((1 + confidence) / 2)
    ends = [_crossing(roots[side], reached[side], wanted) for side in (0, 1)]
    return shift + unit * (best + error * np.sinh(ends))


def _crossing(roots: Floats, reached: Floats, wanted: float) -> float:
    """Where the profile reaches `wanted` on one side of the estimate.

    A search that stopped early lies off the profile, and is passed over.
    """
    from scipy.interpolate import PchipInterpolator

    side, order = np.sign(np.nansum(reached)), np.argsort(abs(reached))
    roots, reached = np.r_[0, roots[order]], np.r_[0, reached[order]]
    on_profile = roots < np.r_[np.fmin.accumulate(roots[:0:-1])[::-1], np.inf]
    if not roots[on_profile].max() > wanted:
        return side * np.inf
    return float(PchipInterpolator(roots[on_profile], reached[on_profile])(wanted))
