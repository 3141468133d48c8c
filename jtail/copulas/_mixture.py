"""Elliptical copulas whose generator is an integral of normal ones over their variance W."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from jtail._arrays import float_type
from jtail.copulas._elliptical import Elliptical
from jtail.copulas._radial import Length
from jtail.copulas._spherical_steps import Laws
from jtail.special import _draws
from jtail.special._draws import Shape
from jtail.special._elementary import LOG2, log1mexp, magnitude
from jtail.special._normal import erfcx
from jtail.special._roots import find_root
from jtail.special._supply import Source, split
from jtail.special._tails import Tails


class Mixing(Protocol):
    """A measure on the variance W, not normalised."""

    def tilted(self, count: int, square: Array) -> "Mixing":
        """This measure times W^(-count / 2) exp(-square / (2 W)), as `count` values tilt it."""

    def log_total(self, function: Callable[[Array], Array] | None = None) -> Array:
        """The log of the integral of 1, or of a slowly varying, positive function of W^(-1/2)."""

    def typical_scale(self) -> Array:
        """Roughly sqrt(W)."""


@jax.jit
def to_logit(mixing: Mixing, x: Array) -> Array:
    """The logit of P(sqrt(W) Z <= x)."""
    size = magnitude(x) * math.sqrt(0.5)
    twice = mixing.tilted(0, x * x).log_total(lambda precision: erfcx(size * precision))
    tail = twice - mixing.log_total() - LOG2
    return jnp.where(x < 0, -1, 1) * (log1mexp(tail) - tail)


@jax.jit
def from_logit(mixing: Mixing, logit: Array) -> Array:
    """The inverse of `to_logit`."""
    unit = lax.stop_gradient(mixing.typical_scale())

    def miss(y: Array) -> Array:
        # On these scales the cdf is nearly a line, whether its tails are normal or heavy.
        return jnp.arcsinh(to_logit(mixing, unit * jnp.sinh(y)) / 2) - jnp.arcsinh(logit / 2)

    start = jnp.arcsinh(Tails.from_logit(lax.stop_gradient(logit)).normal_score + 0 * unit)
    reach = 60 if logit.dtype == jnp.float64 else 20
    return unit * jnp.sinh(find_root(miss, start, -reach, reach))


class _Next(NamedTuple):
    """The law of sqrt(W) Z. Its values never need a unit."""

    mixing: Mixing

    def logit(self, x: Length) -> Array:
        return to_logit(self.mixing, x.value)

    def quantile(self, logit: Array) -> Length:
        return Length(from_logit(self.mixing, logit), jnp.zeros((), logit.dtype))


class NormalMixture(Elliptical):
    """A family gives its measure on W, and a way to draw uncorrelated values."""

    def _mixing(self) -> Mixing:
        raise NotImplementedError

    def _spherical(self, key: Source, z: Array) -> Array:
        """Uncorrelated draws of the law, from standard normal ones z[variable, ...]."""
        raise NotImplementedError

    def _scores(self, u: Tails) -> tuple[Array, Array]:
        return from_logit(self._mixing(), u.logit), jnp.zeros((), u.logit.dtype)

    def _latent(self, u: Tails, near: bool = False) -> tuple[Array, Array, Array]:
        x, log_unit = self._scores(u)
        return x, log_unit, self._log_radial(1, x * x, log_unit)

    def _log_radial(self, count: Any, square: Array, log_unit: Array) -> Array:
        mixing = self._mixing()
        return mixing.tilted(count, square).log_total() - mixing.log_total()

    def _log_radial_tail(self, square: Array, log_unit: Array) -> Array:
        square = jnp.minimum(square, jnp.finfo(square.dtype).max ** 0.4)
        return self._log_radial(0, square, log_unit)

    def _conditional(self, given: Tails, other: Tails, index: int) -> Tails:
        logits = jnp.stack(jnp.broadcast_arrays(given.logit, other.logit))
        first, second = from_logit(self._mixing(), logits)
        rest = (second - self._rho * first) / self._spread
        return Tails.from_logit(to_logit(self._mixing().tilted(1, first * first), rest))

    def _conditional_inverse(self, given: Tails, p: Tails, index: int) -> Tails:
        first = self._scores(given)[0]
        rest = from_logit(self._mixing().tilted(1, first * first), p.logit)
        return Tails.from_logit(to_logit(self._mixing(), self._rho * first + self._spread * rest))

    def _laws(self, dtype: Any) -> Laws:
        return lambda count, square, log_unit: _Next(self._mixing().tilted(count, square))

    @property
    def _drivers(self) -> int:
        return self.dim + 1

    def _draw(self, key: Source, shape: Shape) -> Tails:
        normal_key, key = split(key)
        z = _draws.normal(normal_key, (self.dim, *shape), float_type(self))
        return Tails.from_logit(to_logit(self._mixing(), self._correlate(self._spherical(key, z))))
