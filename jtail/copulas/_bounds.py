"""The Fréchet-Hoeffding bounds: every copula lies between these two."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jtail._arrays import float_type
from jtail.copulas._base import largest
from jtail.copulas._hooks import Flips
from jtail.copulas._independence import Constant
from jtail.special import _draws
from jtail.special._draws import Shape
from jtail.special._elementary import log_large
from jtail.special._quadrature import Cube
from jtail.special._store import stored
from jtail.special._supply import Source
from jtail.special._tails import Tails


class _Bound(Constant):
    """Every variable is one uniform U, or else 1 - U."""

    _singular = "all its mass lies on a line"

    @property
    def _opposed(self) -> Flips:
        return (False, *[self._tau < 0] * (self.dim - 1))

    def _sides(self, flips: Flips) -> list[Any]:
        """The places of the variables that move with U after these flips, and of the others."""
        turned = np.not_equal(flips, self._opposed)
        return [np.flatnonzero(side) for side in (~turned, turned) if side.any()]

    def _orthant(self, u: Tails, flips: Flips, cube: Cube) -> Array:
        least = jnp.stack([stored(u.logit[side]).min(0) for side in self._sides(flips)])
        if len(least) == 1:
            return Tails.from_logit(least).uniform
        low, high = Tails.from_logit(least.min(0)), Tails.from_logit(least.max(0))
        return jnp.maximum(low.uniform - jnp.exp(high.upper), 0)[None]

    def _conditional(self, given: Tails, other: Tails, index: int) -> Tails:
        reached = other.logit >= self._tau * given.logit
        return Tails.from_logit(
            jnp.where(reached, 10, -10).astype(given.logit.dtype) * log_large(given.logit)
        )

    def _conditional_inverse(self, given: Tails, p: Tails, index: int) -> Tails:
        return Tails.from_logit(self._tau * given.logit + jnp.zeros_like(p.logit))

    @property
    def _drivers(self) -> int:
        return 1

    def _draw(self, key: Source, shape: Shape) -> Tails:
        u = jnp.broadcast_to(_draws.uniform(key, shape, float_type(self)), (self.dim, *shape))
        return Tails.from_uniform(u).flip(self._opposed)

    def _tail_excess(self, x: Array, high: Flips) -> Array:
        excesses = [jnp.where(largest(x[side]), 0, x[side]).sum(0) for side in self._sides(high)]
        return jnp.stack(excesses).sum(0)


class Comonotone(_Bound):
    """The upper Fréchet-Hoeffding bound, min(u): all variables are equal.

    It has no density. Kendall's tau and the lower and upper tail coefficients are 1.

    Parameters
    ----------
    dim : int
        The number of variables, 2 or more.
    validate_args : bool, optional
        As in NumPyro. There is no parameter to check.
    """

    _tau = 1.0
    _max_stable = True


class Countermonotone(_Bound):
    """The lower Fréchet-Hoeffding bound, max(u1 + u2 - 1, 0): the second variable is 1 - U1.

    It has no density. Kendall's tau is -1, and the tail coefficients of the mixed corners are 1.

    Parameters
    ----------
    dim : int
        The number of variables, which must be 2.
    validate_args : bool, optional
        As in NumPyro. There is no parameter to check.
    """

    _tau = -1.0

    @classmethod
    def _check_dim(cls, dim: Any) -> int:
        if super()._check_dim(dim) != 2:
            raise ValueError(f"the lower bound is a copula in two dimensions only; got dim={dim}")
        return 2
