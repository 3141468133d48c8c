"""Intervals for parameters, and for values derived from a model."""

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jtail._distribution import Range
from jtail._result import Result, percent, text_table
from jtail.inference._errors import Covariance, gathered
from jtail.inference._templates import owners_of, parameters_of, split_model

if TYPE_CHECKING:
    import pandas as pd


class Interval(Result):
    """An estimate with its standard error and interval. All four have the quantity's shape."""

    estimate: Any
    stderr: Any
    low: Any
    high: Any
    level: float
    name: str

    def _columns(self) -> dict[str, Any]:
        return {
            name: np.ravel(getattr(self, name)) for name in ("estimate", "stderr", "low", "high")
        }

    def _labels(self) -> list[str]:
        return [f"{self.name}{list(place) or ''}" for place in np.ndindex(np.shape(self.estimate))]

    def to_frame(self) -> "pd.DataFrame":
        """One row for each number."""
        import pandas as pd

        return pd.DataFrame(self._columns(), self._labels())

    def _text(self) -> str:
        columns = self._columns()
        return text_table(
            [f"{percent(self.level)} interval", *columns],
            zip(self._labels(), *columns.values(), strict=True),
        )


class Quantity(NamedTuple):
    """A function of the model, and a scale on which its estimate is nearly normal."""

    name: str
    function: Callable[[Any], Any]
    forward: Callable[[Any], Any] = np.asarray
    backward: Callable[[Any], Any] = np.asarray
    slope: Callable[[Any], Any] = np.ones_like


_CORRELATION = (np.arctanh, np.tanh, lambda r: 1 / (1 - r * r))
_CHANCE = (special.logit, special.expit, lambda p: 1 / (p * (1 - p)))
_POSITIVE = (np.log, np.exp, np.reciprocal)
_DEGREES = (lambda df: -1 / df, lambda y: 1 / np.maximum(-y, 0), lambda df: df**-2.0)
_DERIVED: dict[str, tuple[Any, ...]] = {
    "kendall_tau": (lambda model: split_model(model)[0].kendall_tau(), *_CORRELATION),
    "spearman_rho": (lambda model: split_model(model)[0].spearman_rho(), *_CORRELATION),
    "lower_tail": (lambda model: split_model(model)[0].tail_dependence().lower, *_CHANCE),
    "upper_tail": (lambda model: split_model(model)[0].tail_dependence().upper, *_CHANCE),
}


@functools.cache
def _parameter(key: str) -> Callable[[Any], Any]:
    return lambda model: parameters_of(model)[key]


@jax.jit(static_argnums=0)
def _gradients_and_value(function: Callable[[Any], Any], model: Any) -> tuple[Any, Any]:
    return jax.jacrev(lambda model: (jnp.asarray(function(model), float),) * 2, has_aux=True)(model)


def as_quantity(quantity: Any, model: Any) -> Quantity:
    if isinstance(quantity, Quantity):
        return quantity
    if callable(quantity):
        return Quantity(
            "value", functools.partial(quantity)
        )  # a new object, so it is traced afresh
    if isinstance(quantity, str) and quantity in owners_of(model):
        scale = _scale_of(*owners_of(model)[quantity])
        return Quantity(quantity, _parameter(quantity), *scale)
    derived = _DERIVED if split_model(model)[0] else {}
    name = "kendall_tau" if quantity == "tau" else quantity
    if not isinstance(name, str) or name not in derived:
        choices = ", ".join([*derived, *parameters_of(model)][:16])
        raise ValueError(
            f"the quantity must be a function of the model, or one of {choices}; got {quantity!r}"
        )
    return Quantity(name, *derived[name])


def _scale_of(part: Any, name: str) -> tuple[Any, ...]:
    if name in ("corr", "df"):
        return _CORRELATION if name == "corr" else _DEGREES
    valid = part._range(name, math.prod(part.event_shape))
    return (
        _POSITIVE
        if valid == Range(0)
        else (np.asarray, lambda y: np.clip(y, valid.low, valid.high))
    )


def delta_interval(
    quantity: Quantity,
    model: Any,
    found: Covariance,
    unknown: tuple[str, ...],
    level: float,
    other: Any = None,
) -> Interval:
    """By the delta method. It is NaN where the quantity moves with a parameter in `unknown`.

    If there is an `other` estimate of the model, the interval also holds the one around that.
    """
    model, other = jax.tree.map(lambda leaf: np.asarray(leaf, float), (model, other))
    gradients, estimate = jax.device_get(_gradients_and_value(quantity.function, model))
    variance = np.zeros(estimate.shape)
    if found.entries:
        slopes = gathered(gradients, found.entries) * found.units
        variance = (slopes @ found.matrix * slopes).sum(-1)
    for key in unknown:
        moves = parameters_of(gradients)[key].reshape(*estimate.shape, -1).any(-1)
        if key.endswith("df") and found.entries:
            # At its limit a df hardly moves most values, but it decides the tail coefficients.
            moves = quantity.name == key or (key == "copula.df" and quantity.name.endswith("_tail"))
        variance = np.where(moves, np.nan, variance)
    stderr = np.sqrt(variance)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        reach = special.ndtri((1 + level) / 2) * stderr * quantity.slope(estimate)
        centres = [estimate]
        if other is not None:
            centres.append(jax.device_get(_gradients_and_value(quantity.function, other)[1]))
        ends = [
            np.where(stderr == 0, estimate, quantity.backward(quantity.forward(centre) + side))
            for centre, side in ((np.min(centres, 0), -reach), (np.max(centres, 0), reach))
        ]
    return Interval(
        estimate=estimate[()],
        stderr=stderr[()],
        low=ends[0][()],
        high=ends[1][()],
        level=level,
        name=quantity.name,
    )


def sample_interval(quantity: Quantity, model: Any, models: Any, level: float) -> Interval:
    """From the percentiles over a batch of models: posterior draws, or bootstrap replicates."""
    both = jax.tree.map(
        lambda one, many: np.concatenate([np.asarray(one)[None], many]), model, models
    )
    if jax.tree.leaves(both):
        estimate, *rest = np.asarray(
            jax.jit(lambda both: jax.lax.map(quantity.function, both))(both)
        )
    else:
        estimate, *rest = [np.asarray(quantity.function(model))] * 3
    low, high = np.quantile(rest, [(1 - level) / 2, (1 + level) / 2], 0)
    return Interval(
        estimate=estimate,
        stderr=np.std(rest, 0, ddof=1),
        low=low,
        high=high,
        level=level,
        name=quantity.name,
    )
