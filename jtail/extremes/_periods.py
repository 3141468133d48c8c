"""Joint return periods, and their intervals."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike
from scipy import special

from jtail._arguments import as_choice, as_confidence, as_floats
from jtail._arrays import as_array, is_traced, promote
from jtail._batches import in_float64, parallel_map, to_host
from jtail._kernels import Kernel
from jtail._names import unnamed
from jtail._parameters import Form
from jtail._ranges import Range
from jtail._result import warn
from jtail._stacking import lined_up
from jtail._types import BySeries, Floats
from jtail.copulas import Copula
from jtail.copulas._joint_tails import KINDS, joint_chances, kendall_tail, need_kendall
from jtail.extremes._censored import RATES, THRESHOLDS
from jtail.extremes._joint_results import JointGpdFit
from jtail.extremes._maps import as_map
from jtail.extremes._results import Bounds
from jtail.extremes._sites import pairs_in
from jtail.inference import Bootstrap, Fit
from jtail.inference._intervals import Quantity
from jtail.joint import Joint
from jtail.margins import CensoredGPD
from jtail.special._tails import Tails
from jtail.special._tiles import over_rows
from jtail.volatility import GarchJoint

if TYPE_CHECKING:
    from xarray import DataArray

T = TypeVar("T")
_FEWEST_WORTH = 100  # weighted draws, below which an interval is rough
_UNDATED = (
    "the data have no dates, so this period counts rows as years; say how many rows a year has"
    " with per_year (--per-year), or fit with years="
)


def law_of(model: Any, kind: str) -> Any:
    """The `Joint` or the copula in a user's model or fit, if it has periods of this kind."""
    as_choice(kind, "kind", list(KINDS))
    law = model if isinstance(model, Joint | Copula) else getattr(model, "model", None)
    if isinstance(law, GarchJoint):
        raise ValueError(
            "a model with a volatility filter describes the next period alone, so it has no return"
            " periods; fit without one"
        )
    if not isinstance(law, Joint | Copula) or law.dim < 2:
        raise ValueError(
            "a joint return period needs a Joint, a copula or a fit of two or more series; got"
            f" {type(model).__name__}"
        )
    if kind == "kendall":
        need_kendall(_copula_of(law))
    return law


def _chances(law: Any, levels: Array) -> Array:
    """The chances [2, ...] that all the levels are passed, and that any is."""
    x = law._rows(levels)
    x = jnp.broadcast_to(x, (len(x), *jnp.broadcast_shapes(x.shape[1:], law.batch_shape)))
    if isinstance(law, Copula):
        return joint_chances(law, Tails.from_uniform(x))
    return joint_chances(law.copula, law._each(lambda own, row: own._tails_anywhere(row), x))


def _copula_of(law: Any) -> Copula:
    return law if isinstance(law, Copula) else law.copula


def on_host(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a small job on a model and arrays: it is compiled lightly, and returns NumPy arrays."""
    return lambda *args: to_host(_in_haste(*args, function=function))


def _ready(law: Any, *arrays: Any, function: Callable[..., T]) -> T:
    """Call the function with everything in one precision, and a stacked law lined up."""
    law, *rest = promote((law, *arrays))
    return function(lined_up(law), *rest)


_in_haste = Kernel(_ready, "function", hasty=True)


def _chance(law: Any, levels: Any, kind: str) -> Any:
    """The joint chance of this kind. It stays traceable if its arguments are traced."""
    traced = is_traced((law, levels))
    run = (lambda function: partial(_ready, function=function)) if traced else on_host
    found = run(_chances)(law, levels)[int(kind != "and")]
    return run(kendall_tail)(_copula_of(law), found) if kind == "kendall" else found


def _lane(_: Array, data: Array, *, form: Form) -> Array:
    """`_chances` on a lane of rows, each of which has its own numbers and then its two levels."""
    return _chances(form.build(data[:-2].T), data[-2:].T)


def _kendall_lane(_: Array, data: Array, *, form: Form) -> Array:
    """Kendall's chance for rows that each have a copula's numbers and then an "or" chance."""
    return kendall_tail(form.build(data[:-1].T), data[-1])


def _chance_of_numbers(form: Form, numbers: Floats, levels: Floats, kind: str) -> Floats:
    """The joint chance for numbers[..., number] and levels[..., 2], by programs for any shape."""
    shape = np.broadcast_shapes(numbers.shape[:-1], levels.shape[:-1])
    parts = [np.broadcast_to(part, (*shape, part.shape[-1])) for part in (numbers, levels)]
    data, none = np.concatenate(parts, -1).reshape(1, -1, form.size + 2).mT, np.zeros((1, 1))
    if not data.size:
        return np.zeros(shape)
    # Lanes this wide go one at a time, so a copula can skip the routes that its rows do not need.
    found = over_rows(_lane, none, data, 512, True, form=form)[int(kind != "and")]
    if kind == "kendall":
        pair = Form(form.model.copula)
        data = np.concatenate([data[:, : pair.size], found[:, None]], 1)
        found = over_rows(_kendall_lane, none, data, 64, True, cost=64, form=pair)
    return found.reshape(shape)


def _need_tail(levels: Floats, limits: Any, names: Any, signs: Any) -> None:
    """Refuse levels that fall short of the thresholds. Both have the signs applied."""
    for j, (name, limit, sign) in enumerate(zip(names, limits, signs, strict=True)):
        level, limit = np.broadcast_arrays(levels[..., j], limit)
        if (short := level < limit - 1e-12 * abs(limit)).any():
            raise ValueError(
                f"the level {sign * level[short][0]:g} of {name!r} is"
                f" {'below' if sign > 0 else 'above'} its threshold of {sign * limit[short][0]:g},"
                " where the fit says nothing; take a level further out, or move the threshold"
            )


class _Asked(NamedTuple):
    """A user's levels for a fit above thresholds."""

    fit: JointGpdFit
    levels: Floats  # [..., fitted site, 2], with the signs applied

    @classmethod
    def of(cls, fit: JointGpdFit, given: Any) -> _Asked:
        levels = pairs_in(given, fit.names, fit._grid, "levels") * fit._signs
        try:
            shape = np.broadcast_shapes(levels.shape[:-1], fit._shape)
        except ValueError:
            raise ValueError(
                f"levels of the shape {levels.shape} do not broadcast with sites of the shape"
                f" {fit._shape}; for several levels at every site, give levels[:, None]"
            ) from None
        first = shape[: len(shape) - len(fit._shape)]
        levels = np.broadcast_to(levels, (*first, *fit._shape, 2))
        levels = levels.reshape(*first, len(fit._usable), 2)[..., fit._usable, :]
        limits = fit._estimates.numbers[:, THRESHOLDS]
        _need_tail(levels, limits.T, fit.names, fit._signs)
        return cls(fit, np.maximum(levels, limits))

    def chance(self, numbers: Floats, kind: str, sites: Any = slice(None)) -> Floats:
        """The joint chance [..., *the levels' axes, site] under numbers[..., site, number]."""
        room = (1,) * (self.levels.ndim - 2)
        numbers = numbers.reshape(*numbers.shape[:-2], *room, *numbers.shape[-2:])
        form = self.fit._estimates.form
        return _chance_of_numbers(form, numbers, self.levels[..., sites, :], kind)

    def varied(self, numbers: Floats, kind: str, sites: Any = slice(None)) -> Floats:
        """`chance` under other numbers, at the fit's own count of events.

        Of storms, only the listed ones were counted, so their count moves with the numbers.
        """
        found, chance = self.fit._estimates, self.chance(numbers, kind, sites)
        if found.least_rates is None:
            return chance
        limits = found.numbers[:, THRESHOLDS].reshape(*[1] * (self.levels.ndim - 2), -1, 2)
        listed = self._replace(levels=limits).chance(numbers, "or", sites)
        return chance / listed * (found.listed / found.counts)[sites]

    def shaped(self, values: Floats) -> Any:
        return as_map(self.fit._own(values), self.fit._grid, "level")


@in_float64
def chance_under(fit: JointGpdFit, levels: Any, kind: str) -> Any:
    asked = _Asked.of(fit, levels)
    return asked.shaped(asked.chance(fit._estimates.numbers, kind))


def events_a_year(model: Any, per_year: Any) -> Any:
    """The rate that turns a chance into a period. A fit above thresholds has one for each site."""
    if per_year is not None:
        per_year = as_array(per_year) if is_traced(per_year) else as_floats(per_year, "per_year")
        Range(0).check(per_year, "per_year")
    if not isinstance(model, JointGpdFit):
        return 1.0 if per_year is None else per_year
    found = model._estimates
    if per_year is None and not np.isnan(found.years).any():
        return found.counts / found.years
    if per_year is None:
        warn([_UNDATED])
    rows = np.asarray(1.0 if per_year is None else per_year)
    if rows.shape not in ((), model._shape):
        raise ValueError(f"per_year must be a number, or one for each site; got {rows.shape}")
    rows = np.broadcast_to(rows, model._shape).ravel()[model._usable]
    return rows * found.counts / found.observed


def _levels_of(law: Any, levels: Any) -> Any:
    if isinstance(law, Copula):
        names = tuple(unnamed(law.dim))
        levels = as_array(levels) if is_traced(levels) else pairs_in(levels, names, None, "levels")
        Range(0, 1, True, True).check(levels, "for a copula, levels are probabilities and")
        return levels
    if is_traced((law, levels)):
        return law._points(levels)
    levels = pairs_in(levels, law.names, None, "levels")
    limits: Any = [own.threshold if isinstance(own, CensoredGPD) else -np.inf for own in law._laws]
    if len(limits) == 1:  # one law, whose last axis runs over the variables
        limits = list(np.moveaxis(limits[0] + np.zeros(law.dim), -1, 0))
    with np.errstate(invalid="ignore"):
        _need_tail(levels, limits, law.names, np.ones(law.dim))
    return levels


def _plain(values: Any) -> Any:
    values = np.asarray(values)
    return values if values.ndim else values.item()


def joint_return_period(
    model_or_fit: JointGpdFit | Fit | Joint | Copula,
    levels: BySeries,
    kind: Literal["and", "or", "kendall"] = "and",
    per_year: ArrayLike | None = None,
) -> float | Floats | Array | DataArray:
    """The mean time, in years, between joint extremes beyond these levels.

    Parameters
    ----------
    model_or_fit : JointGpdFit, Fit, Joint or copula
        The law of one event. A batch of models, or many sites, are done in one call.
    levels : array [..., variable], or a dict or frame by column
        In the data's units; for a copula, probabilities. The other axes broadcast with the batch.
    kind : {"and", "or", "kendall"}
        Whether every level must be passed, or at least one. "kendall" counts the events whose
        joint cdf is higher than the levels' own; it takes a pair, and lies between the two.
    per_year : float, optional
        The rows in a year. By default a fit above thresholds takes that from its dates, and
        anything else has 1, as annual maxima do.

    Returns
    -------
    float or array
        Infinite where the model gives no chance, as beyond the end of a margin.

    Examples
    --------
    >>> from jtail import extremes
    >>> fit = extremes.fit_joint_gpd(extremes.demo_gauges(), [250.05, 0.5005], run="72h")
    >>> levels = {"flow": 700, "surge": 1.1}
    >>> [round(extremes.joint_return_period(fit, levels, kind)) for kind in ("and", "or")]
    [22, 6]
    """
    law, rate = law_of(model_or_fit, kind), events_a_year(model_or_fit, per_year)
    if not isinstance(model_or_fit, JointGpdFit) and is_traced((law, levels, rate)):
        return 1 / (rate * _chance(law, _levels_of(law, levels), kind))
    return _period(model_or_fit, law, levels, kind, rate)


@in_float64
@np.errstate(divide="ignore")
def _period(model: Any, law: Any, levels: Any, kind: str, rate: Any) -> Any:
    if not isinstance(model, JointGpdFit):
        return _plain(1 / (rate * _chance(law, _levels_of(law, levels), kind)))
    asked = _Asked.of(model, levels)
    return asked.shaped(1 / (rate * asked.chance(model._estimates.numbers, kind)))


def _log_chances(law: Any, levels: Array) -> Array:
    return jnp.log(_ready(law, levels, function=_chances))


def _log_kendall(law: Any, levels: Array) -> Array:
    return jnp.log(_chance(law, levels, "kendall"))[None]


@in_float64
def joint_return_period_interval(
    fit: JointGpdFit | Fit | Bootstrap,
    levels: BySeries,
    kind: Literal["and", "or", "kendall"] = "and",
    per_year: ArrayLike | None = None,
    level: float = 0.95,
    method: Literal["simulation", "delta", "posterior"] | None = None,
) -> Bounds:
    """The bounds of `joint_return_period`, in years.

    Parameters
    ----------
    fit : JointGpdFit, Fit or Bootstrap
        For the last two, the interval is their own, on the scale of the log period.
    levels, kind, per_year
        As in `joint_return_period`.
    level : float
        The confidence level.
    method : {"simulation", "delta", "posterior"}, optional
        For a fit above thresholds. By default, it takes draws of the parameters in proportion to
        their likelihood times exp(-xi / 2), or those of NUTS. "delta" is far quicker for many
        sites, and holds the truth less often beyond the data.

    Returns
    -------
    Bounds
        `low` and `high`. An end that the data leave open is infinite.

    Examples
    --------
    >>> from jtail import extremes
    >>> fit = extremes.fit_joint_gpd(extremes.demo_gauges(), [250.05, 0.5005], run="72h")
    >>> levels = {"flow": 700, "surge": 1.1}
    >>> low, high = extremes.joint_return_period_interval(fit, levels, method="delta")
    >>> round(low), round(high)
    (11, 44)
    """
    law, level = law_of(fit, kind), as_confidence(level)
    if not isinstance(fit, JointGpdFit | Fit | Bootstrap):
        raise ValueError(f"an interval needs a fit, and a {type(fit).__name__} has no data")
    rate = events_a_year(fit, per_year)
    if not isinstance(fit, JointGpdFit):
        if method is not None:
            raise ValueError("method is for a fit above thresholds; this fit has its own interval")
        function = _log_kendall if kind == "kendall" else _log_chances
        found = fit.interval(Quantity(kind, function, arrays=(_levels_of(law, levels),)), level)
        logs = np.array([found.high, found.low])[:, int(kind == "or")]
        ends = (np.exp(-end) / rate for end in logs)
        return Bounds(*map(_plain, ends))
    allowed = ["posterior"] if fit.posterior else ["simulation", "delta"]
    what = f'after a fit by "{fit.method}", the interval\'s method'
    asked, tails = _Asked.of(fit, levels), np.array([(1 + level) / 2, (1 - level) / 2])
    route = _by_delta if as_choice(method or allowed[0], what, allowed) == "delta" else _by_draws
    with np.errstate(all="ignore"):
        return Bounds(*map(asked.shaped, 1 / (rate * route(asked, kind, tails))))


def _count_errors(asked: _Asked) -> Floats:
    """The standard error of the log of each site's number of events; 0 if that is not random."""
    found = asked.fit._estimates
    return found.by_chance / np.sqrt(found.counts if found.least_rates is None else found.listed)


def _by_draws(asked: _Asked, kind: str, tails: Floats) -> Floats:
    """The ends [end, ..., site] of the chance, as its quantiles over draws of the parameters."""
    found = asked.fit._estimates
    draws = found.draws
    if draws is None:
        draws, worth = found.weighted_draws
        note = (
            "the likelihood is too far from normal for this interval, which is rough; take a copula"
            ' with fewer parameters, or fit by method="nuts"'
        )
        warn([note] * bool((worth < _FEWEST_WORTH).any()))
    scores = np.random.default_rng(0).standard_normal(len(draws))
    errors = _count_errors(asked)

    def of_site(k: int) -> Floats:
        chances = asked.varied(draws[:, [k]], kind, [k])[..., 0]
        return np.quantile(chances.T * np.exp(errors[k] * scores), tails, -1).T

    ends = np.stack(list(parallel_map(of_site, range(len(errors)))))
    return np.moveaxis(ends, (0, -1), (-1, 0))


def _by_delta(asked: _Asked, kind: str, tails: Floats) -> Floats:
    """The ends [end, ..., site] of the chance, by the delta method on its log."""
    found = asked.fit._estimates
    covariance = found.covariance(found.moving)
    errors = np.sqrt(np.linalg.diagonal(covariance))
    steps = 1e-4 * np.nan_to_num(errors)
    moves = steps * np.eye(found.form.size)[:, None]
    ahead, behind = np.log(asked.varied(found.numbers + np.stack([moves, -moves]), kind))
    slopes = np.moveaxis(ahead - behind, 0, -1) / np.where(steps > 0, 2 * steps, 1)
    variance = np.einsum("...si,sij,...sj->...s", slopes, covariance, slopes)
    reach = np.multiply.outer(special.ndtri(tails), np.sqrt(variance + _count_errors(asked) ** 2))
    # A parameter on a bound has no error, and would make the interval far too narrow.
    return np.where(
        np.delete(found.at_limit, RATES, 1).any(1),
        np.nan,
        asked.chance(found.numbers, kind) * np.exp(reach),
    )
