"""Intervals for parameters, and for values derived from a model."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jtail._arrays import take
from jtail._batches import to_host
from jtail._kernels import Kernel
from jtail._parameters import CHANCE, Correlation, Form, Parameter, Stretch, parameters_of
from jtail._result import Result, percent, text_table
from jtail._types import Floats
from jtail.inference._covariance import Covariance
from jtail.inference._templates import joined, split_model
from jtail.volatility import GarchJoint

if TYPE_CHECKING:
    import pandas as pd


class Interval(Result):
    """An estimate with its standard error and interval.

    Attributes
    ----------
    estimate : float or array
        The quantity's value under the fitted model.
    stderr : float or array
        Its standard error, in the same shape; NaN where there is none.
    low, high : float or array
        The ends of the interval, in the same shape. They need not lie evenly about the estimate.
    level : float
        The confidence level.
    name : str
        What was estimated; "value" for a function of the model.
    """

    estimate: float | Floats
    stderr: float | Floats
    low: float | Floats
    high: float | Floats
    level: float
    name: str

    def _columns(self) -> dict[str, Any]:
        return {
            name: np.ravel(getattr(self, name)) for name in ("estimate", "stderr", "low", "high")
        }

    def _labels(self) -> list[str]:
        return [f"{self.name}{list(place) or ''}" for place in np.ndindex(np.shape(self.estimate))]

    def to_frame(self) -> pd.DataFrame:
        """One row for each number.

        Returns
        -------
        pandas.DataFrame
        """
        import pandas as pd

        return pd.DataFrame(self._columns(), self._labels())

    def _text(self) -> str:
        columns = self._columns()
        return text_table(
            [f"{percent(self.level)} interval", *columns],
            zip(self._labels(), *columns.values(), strict=True),
        )


class Quantity(NamedTuple):
    """A parameter by its key; or function(model, *arrays), of the copula alone if `of_copula`."""

    name: str
    function: Any = None
    stretch: Stretch = Stretch()
    arrays: tuple[Any, ...] = ()
    of_copula: bool = False


class Point(NamedTuple):
    """An estimate, as the stages gave it."""

    model: Any  # after a filter, the law of the residuals
    filters: Any  # with a model for each series, or None
    x: Any  # [series, row]: what the filters ran over

    def law(self) -> Any:
        """The next row's law. A filter's parameters move it through the last state too."""
        if self.filters is None:
            return self.model
        weights = jnp.full(self.x.shape[1], 1 / self.x.shape[1])
        states = jax.vmap(lambda own, x: own._follow(x, weights)[2])(self.filters, self.x)
        return GarchJoint._of(self.model, self.filters, take(states, (..., -1)))


def _kendall_tau(copula: Any) -> Any:
    return copula.kendall_tau()


def _spearman_rho(copula: Any) -> Any:
    return copula.spearman_rho()


def _lower_tail(copula: Any) -> Any:
    return copula.tail_dependence().lower


def _upper_tail(copula: Any) -> Any:
    return copula.tail_dependence().upper


_DERIVED = {
    "kendall_tau": (_kendall_tau, Correlation.stretch),
    "spearman_rho": (_spearman_rho, Correlation.stretch),
    "lower_tail": (_lower_tail, CHANCE),
    "upper_tail": (_upper_tail, CHANCE),
}


def as_quantity(quantity: Any, model: Any, kinds: dict[str, Parameter]) -> Quantity:
    """Check a user's key, name or function, and find the scale on which its interval is even."""
    if isinstance(quantity, Quantity):
        return quantity
    if callable(quantity):
        # A new object is traced afresh, in case what the function refers to has changed.
        return Quantity("value", functools.partial(quantity))
    if isinstance(quantity, str) and quantity in kinds:
        return Quantity(quantity, None, kinds[quantity].stretch)
    derived = _DERIVED if split_model(model)[0] else {}
    name = "kendall_tau" if quantity == "tau" else quantity
    if not isinstance(name, str) or name not in derived:
        choices = ", ".join([*derived, *kinds][:16])
        raise ValueError(
            f"the quantity must be a function of the model, or one of {choices}; got {quantity!r}"
        )
    return Quantity(name, *derived[name], of_copula=True)


def _slopes_and_value(point: Point, arrays: Any, *, function: Any) -> tuple[Any, Any]:
    def value(model: Any, filters: Any) -> tuple[Any, Any]:
        return (jnp.asarray(function(Point(model, filters, point.x).law(), *arrays), float),) * 2

    return jax.jacrev(value, (0, 1), has_aux=True)(*point[:2])


def _values(models: Any, arrays: Any, *, function: Any) -> Any:
    return jax.lax.map(lambda model: function(model, *arrays), models)


_compiled_slopes = Kernel(_slopes_and_value, "function", named=True)
_compiled_values = Kernel(_values, "function", named=True)


def _evaluate(quantity: Quantity, point: Point) -> tuple[Any, Any]:
    if quantity.of_copula:
        point = Point(split_model(point.model)[0], None, None)
    point = point._replace(x=point.x if point.filters else None)
    point = jax.tree.map(lambda leaf: np.asarray(leaf, float), point)
    return to_host(_compiled_slopes(point, quantity.arrays, function=quantity.function))


def delta_value(quantity: Quantity, point: Point, copula: Any) -> Any:
    """The quantity's value with another copula in place of the estimate's."""
    model = joined(point.model, copula, split_model(point.model)[1])
    return _evaluate(quantity, point._replace(model=model))[1]


def delta_error(
    quantity: Quantity, point: Point, found: Covariance, free: Sequence[str]
) -> tuple[Any, Any]:
    """The value and its error; NaN where it moves with one of the `free` keys that has none."""
    (by_model, by_filters), value = _evaluate(quantity, point)
    form, slopes = Form(point.model), np.zeros((*value.shape, len(found.known)))
    lost = np.zeros(value.shape, bool)
    for key, gradient in parameters_of(by_model).items():
        kind, place = form.kinds[key], form.places[key]
        slopes[..., place] = kind.slopes(gradient)
        if key in free and not found.known[place].all():
            # At its limit a df hardly moves most values, but it decides the tail coefficients.
            faded = kind.fades_at_limit and found.known.any() and quantity.stretch is not CHANCE
            lost |= slopes[..., place].any(-1) & (not faded)
    if by_filters:  # a filter's parameter on a boundary counts as known
        numbers = Form(by_filters).numbers(by_filters, (*value.shape, len(point.x)))
        slopes[..., form.size :] = numbers.reshape(*value.shape, -1)
    slopes = slopes[..., found.known] * found.units
    return value, np.where(lost, np.nan, np.sqrt((slopes @ found.matrix * slopes).sum(-1)))


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def normal_interval(
    quantity: Quantity, value: Any, error: Any, level: float, other: Any
) -> Interval:
    """The normal interval on the quantity's own scale, widened to hold that around `other` too."""
    forward, backward, slope = quantity.stretch
    value, error = np.asarray(value), np.asarray(error)
    reach = special.ndtri((1 + level) / 2) * error * slope(value)
    low, high = (
        np.where(error == 0, value, backward(forward(centre) + side))[()]
        for centre, side in ((np.minimum(value, other), -reach), (np.maximum(value, other), reach))
    )
    return Interval(
        estimate=value[()], stderr=error[()], low=low, high=high, level=level, name=quantity.name
    )


def over_models(quantity: Quantity, model: Any, models: Any) -> tuple[Any, Any]:
    """A function's value for one model, and for each of a batch."""
    if quantity.of_copula:
        model, models = split_model(model)[0], split_model(models)[0]
    both = jax.tree.map(
        lambda one, many: np.concatenate([np.asarray(one)[None], many]), model, models
    )
    if not jax.tree.leaves(both):
        value = np.asarray(quantity.function(model, *quantity.arrays))
        return value, np.stack([value, value])
    values = np.asarray(_compiled_values(both, quantity.arrays, function=quantity.function))
    return values[0], values[1:]


def sample_interval(name: str, estimate: Any, draws: Any, level: float) -> Interval:
    """The interval between percentiles of posterior draws, or of bootstrap replicates."""
    low, high = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], 0)
    error = np.std(draws, 0, ddof=1)
    return Interval(estimate=estimate, stderr=error, low=low, high=high, level=level, name=name)
