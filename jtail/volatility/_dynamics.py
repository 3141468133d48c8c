"""What a model of volatility must say of itself, so that it can filter, be fitted and simulate."""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple, Self

import jax
import numpy as np
from jax import Array

from jtail._arrays import fresh, is_traced
from jtail._parameters import Family, Parameter
from jtail._types import Floats
from jtail.margins import Margin
from jtail.special import _loops


class Filtered(NamedTuple):
    """A series seen through a model of volatility.

    For a table, each field gains a last axis of series; under `EllipticalGARCH` only `residuals`
    does.

    Attributes
    ----------
    variance : array [row]
        Each row's variance, given the rows before it.
    residuals : array [row]
        Each value less its mean, over the root of that variance.
    next_variance : array []
        The variance of the row after the last.
    """

    variance: Array
    residuals: Array
    next_variance: Array


class Parameters(Family):
    """A pytree of named numbers, which are checked when a user makes it and never after."""

    _kinds: ClassVar[dict[str, Any]]  # by name; a field that holds None is no parameter
    _endless: ClassVar[bool] = False  # whether shocks are meant never to die away

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(
            cls,
            lambda model: (list(map(fresh, model._values.values())), None),
            lambda _, values: cls._make(*values),
        )

    @classmethod
    def _make(cls, *values: Any) -> Self:
        model = object.__new__(cls)
        model.__dict__.update(zip(cls._kinds, values, strict=True))
        return model

    @property
    def _values(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._kinds}

    def _with(self, **fields: Any) -> Self:
        return self._make(*(self._values | fields).values())

    def _parameters(self) -> dict[str, Parameter]:
        return {name: kind for name, kind in self._kinds.items() if getattr(self, name) is not None}

    @property
    def persistence(self) -> float | Floats | Array:
        """How much of a shock to the variance is left a day later, in the parameters' shape."""
        raise NotImplementedError

    @property
    def _integrated(self) -> Any:
        """Whether shocks never die away, though they should."""
        return (self.persistence >= 1 - 1e-12) & (not self._endless)

    def __repr__(self) -> str:
        def show(value: Any) -> str:
            plain = not (np.ndim(value) or is_traced(value))
            return f"{value:.6g}" if plain else f"<{' x '.join(map(str, np.shape(value)))}>"

        fields = (f"{name}={show(getattr(self, name))}" for name in self._parameters())
        return f"{type(self).__name__}({', '.join(fields)})"


def nonstationary_note(persistence: float, whose: str = "the GARCH model") -> str:
    return (
        f"{whose} is not stationary: its persistence is {persistence:.6g}, so shocks never die away"
        " and there is no long-run variance; forecasts of a few days are still finite"
    )


class Dynamics(Parameters):
    """A filter for one series: X = mean + sqrt(variance) Z, where the past sets mean and variance.

    All that it needs of the past is its *state*, a pytree of numbers. `_step` and `_moments` work
    elementwise, on NumPy's arrays as on JAX's.
    """

    _of_innovations: ClassVar[tuple[str, ...]] = ()  # parameters that only shape the law of Z
    _can_fix: tuple[str, ...] = ()  # the others that its charts let a fit hold

    def _first_state(self, x: Array, weights: Array) -> Any:
        """The state before x[row]. The weights sum to 1, and are zero on padding."""
        raise NotImplementedError

    def _step(self, state: Any, x: Any) -> Any:
        """The state after one more value."""
        raise NotImplementedError

    def _moments(self, state: Any) -> tuple[Any, Any]:
        """The mean and the variance of the next value."""
        raise NotImplementedError

    def _innovations(self, like: Array) -> Margin:
        """The law of Z that the filter is fitted under, with the precision of `like`."""
        raise NotImplementedError

    def _starts(self) -> list[dict[str, float]]:
        """Parameters from which to search, for data of mean 0 and variance 1."""
        raise NotImplementedError

    def _shown(self) -> list[str]:
        """The names of the parameters that the results of a fit to this template show."""
        return list(self._parameters())

    def _describe(self) -> str:
        """This template's name in the description of a fit."""
        return type(self).__name__

    def _advance(self, state: Any, residual: Any) -> tuple[Any, Any]:
        """One step of a path: the next state, and the value that has this residual."""
        mean, variance = self._moments(state)
        x = mean + variance**0.5 * residual
        return self._step(state, x), x

    def _path(self, state: Any, residuals: Any) -> Any:
        """The values[day, ...] that have these residuals."""
        if isinstance(residuals, jax.Array):
            # A scan's state must have the paths' shape from the start.
            state = jax.tree.map(lambda leaf: leaf + 0 * residuals[0], state)
            return _loops.scan(self._advance, state, residuals)[1]
        values = np.empty(residuals.shape)
        for day, residual in enumerate(residuals):
            state, values[day] = self._advance(state, residual)
        return values

    def _smoothed(self) -> Dynamics:
        """The model with any corners of its likelihood rounded off, as a search needs."""
        return self

    def _follow(self, x: Array, weights: Array) -> tuple[Array, Array, Any]:
        """For each of x[row]: its residual, its variance, and the state after it."""
        return self._follow_from(self._first_state(x, weights), x)

    def _states(self, first: Any, x: Array) -> tuple[Any, Any]:
        """The last state, and that before each of x[row]."""
        return _loops.scan(lambda state, value: (self._step(state, value), state), first, x)

    def _follow_from(self, first: Any, x: Array) -> tuple[Array, Array, Any]:
        """`_follow`, from a given state."""
        last, before = self._states(first, x)
        after = jax.tree.map(lambda rest, one: jax.numpy.append(rest[1:], one), before, last)
        mean, variance = self._moments(before)
        return (x - mean) * jax.numpy.sqrt(1 / variance), variance, after
