"""Margins that are seen only between two limits."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike
from numpyro.distributions import Distribution, constraints

from jtail._arrays import as_array, float_type, is_traced
from jtail._compiled import compiled
from jtail._parameters import Bound, Parameter
from jtail._ranges import Range
from jtail.margins._base import Heaviness, Refusal
from jtail.margins._counts import Count
from jtail.margins._wrapped import Wrapped
from jtail.special._cells import Cell
from jtail.special._elementary import log_large
from jtail.special._quadrature import leading
from jtail.special._tails import Tails


class Truncated(Wrapped):
    """The law of a draw from `margin`, given that it lies from `low` to `high`.

    It suits losses that are reported only above a deductible. Where a loss is known to have passed
    a limit, it is censored instead; see `jtail.fit`. A fit takes the limits as known: name it as in
    "truncated lognormal" with `fixed={"low": 500}`, or pass an instance that has them.

    Parameters
    ----------
    margin : Margin
        The law before truncation.
    low, high : float or array, optional
        The limits, both of which a count may reach. None, or an infinity, sets no limit.
    validate_args : bool, optional
        Whether to check concrete parameters, as in NumPyro.
    """

    arg_constraints = {"low": constraints.real, "high": constraints.real}
    _kinds = {"low": Bound, "high": Bound}
    _bounded = True
    low: Any
    high: Any

    def __init__(
        self,
        margin: Distribution,
        low: ArrayLike | None = None,
        high: ArrayLike | None = None,
        *,
        validate_args: bool | None = None,
    ) -> None:
        self.low = self.high = None
        limits = {
            name: as_array(value)
            for name, value, none in (("low", low, -np.inf), ("high", high, np.inf))
            if value is not None and (is_traced(value) or np.any(np.asarray(value) != none))
        }
        self._wrap(margin, validate_args, **limits)

    @classmethod
    def _range(cls, name: str, dim: int) -> Range:
        return Range(has_low=name == "low", has_high=name == "high")

    def _held(self) -> dict[str, Any]:
        return {name: value for name, value in self.get_args().items() if value is not None}

    _checked_args = _held

    def _parameters(self) -> dict[str, Parameter]:
        return {name: kind for name, kind in super()._parameters().items() if name in self._held()}

    def validate_args(self, strict: bool = True) -> None:
        """Raise a ValueError unless `low` is below `high` and `margin` has values between them.

        Parameters
        ----------
        strict : bool
            Whether traced parameters, which cannot be checked, raise a RuntimeError.
        """
        super().validate_args(strict)
        if not self._unchecked and not is_traced(self):
            low, high = self._limits
            if np.any(np.asarray(low) >= np.asarray(high)):
                raise ValueError(f"Truncated: low must be below high; got {low} and {high}")
            # Under a caller's `jit` the answer is traced, even though the parameters are concrete.
            empty = self._is_empty()
            if not is_traced(empty) and np.any(empty):
                raise ValueError(f"Truncated: {self.margin!r} has no values from {low} to {high}")

    @property
    def _limits(self) -> tuple[Any, Any]:
        """`low` and `high`, with an infinity where there is none."""
        held = self._held()
        return held.get("low", -math.inf), held.get("high", math.inf)

    @property
    def _atoms(self) -> bool:
        return self.margin._atoms

    @property
    def _kept(self) -> Cell:
        """The inner law's probabilities that lie within the limits."""
        low, high = (jnp.asarray(limit, float_type(self)) for limit in self._limits)
        return Cell(
            low if self.low is None else self.margin._cell(low)[0],
            high if self.high is None else self.margin._cell(high)[1],
        )

    @compiled()
    def _is_empty(self) -> Array:
        return self._kept.lower >= self._kept.upper

    def _ends(self) -> tuple[Any, Any]:
        (low, high), (first, last) = self._limits, self.margin._ends()
        low, high = (jnp.ceil(low), jnp.floor(high)) if self._discrete else (low, high)
        return jnp.maximum(low, first), jnp.minimum(high, last)

    def _inside(self, x: Array) -> tuple[Array, Array, Array]:
        if not self._atoms:
            return super()._inside(x)
        (low, high), (below, above, inner) = self._limits, self.margin._inside(x)
        return below | (x < low), above | (x > high), inner

    def _at_atom(self, x: Any) -> Any:
        return self.margin._at_atom(x)

    def _log_density(self, x: Array) -> Array:
        low, high = self._limits
        value = self.margin._log_density(x) - self._kept.log_width
        return jnp.where((x < low) | (x > high), -jnp.inf, value)

    def _log_density_anywhere(self, x: Array) -> Array:
        below, above, x = self.margin._inside(x)  # The limits themselves have a density.
        return jnp.where(below | above, -jnp.inf, self._log_density(x))

    def _to_tails(self, x: Array) -> Tails:
        return Tails.from_logit(self._kept.share(self.margin._to_tails(x).logit))

    def _cell(self, x: Array) -> tuple[Array, Array]:
        lower, upper = map(self._kept.share, self.margin._cell(x))
        return lower, upper

    def _from_tails(self, tails: Tails) -> Array:
        return jnp.clip(self.margin._from_tails(self._kept.at(tails)), *self._ends())

    def _heaviness(self) -> Heaviness:
        (low, high), inner = self._limits, self.margin._heaviness()
        xp: Any = jnp if is_traced(self) else np
        pairs = zip((low, high, high), inner, strict=True)
        return Heaviness(*(xp.where(xp.isinf(limit), own, np.inf) for limit, own in pairs))

    @compiled()
    def _moments(self) -> tuple[Array, Array]:
        if self._discrete:
            return self._moments_of_counts()
        # Integrate the quantile function, by a tanh-sinh rule that goes as deep as floats do.
        like = jnp.zeros(self.batch_shape, float_type(self))
        t = np.linspace(-1, 1, 201) * np.arcsinh(log_large(like) / np.pi)
        u = Tails.from_logit(leading(np.pi * np.sinh(t), like))
        root = jnp.sqrt(leading(np.pi * np.cosh(t) * (t[1] - t[0]), like))
        root *= jnp.exp((u.lower + u.upper) / 2)
        x, tails = self._from_tails(u), self._heaviness()
        mean = (root * root * x).sum(0)
        variance = ((root * (x - mean)) ** 2).sum(0)
        mean += jnp.where(tails.upper_index <= 1, jnp.inf, 0)
        mean -= jnp.where(tails.lower_index <= 1, jnp.inf, 0)
        return mean, jnp.where(jnp.minimum(*tails[:2]) <= 2, jnp.inf, variance)

    def _moments_of_counts(self) -> tuple[Array, Array]:
        """The moments, from Panjer's (k + 1) p(k + 1) = (a k + b) p(k) summed over the limits."""
        if not isinstance(self.margin, Count):
            raise NotImplementedError("for its moments, truncate the count before you inflate it")
        mean, variance, (low, high) = self.margin.mean, self.margin.variance, self._ends()
        a, b = 1 - mean / variance, mean * mean / variance

        def edge(k: Array, power: int) -> Array:
            mass = jnp.exp(self.margin._log_density_anywhere(k) - self._kept.log_width)
            return jnp.where(jnp.isinf(k), 0, k) ** power * mass

        first = (b + edge(low, 1) - edge(high + 1, 1)) / (1 - a)
        second = ((a + b) * first + b + edge(low, 2) - edge(high + 1, 2)) / (1 - a)
        return first, second - first * first

    def _refusals(self, x: Any) -> Iterator[Refusal]:
        low, high = self._limits
        yield (x < low) | (x > high), f"its margin is truncated to [{low:g}, {high:g}]"
        yield from self.margin._refusals(x)

    def _estimate(self, x: Any, weights: Any) -> dict[str, Any]:
        return self.margin._estimate(x, weights)
