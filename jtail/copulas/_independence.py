"""The independence copula."""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array

from jtail._arrays import float_type
from jtail._ranges import Range
from jtail.copulas._base import Copula
from jtail.copulas._hooks import Conditional, Flips
from jtail.special import _draws
from jtail.special._draws import Shape
from jtail.special._quadrature import Cube
from jtail.special._supply import Source
from jtail.special._tails import Tails


class Constant(Copula):
    """A copula with no parameters."""

    _tau: ClassVar[float]

    def __init__(self, dim: int = 2, *, validate_args: bool | None = None) -> None:
        super().__init__((self._check_dim(dim),), validate_args)

    def _describe(self) -> dict[str, Any]:
        return {"dim": self.dim}

    def _kendall_tau(self) -> Array:
        return jnp.asarray(self._tau)

    def _spearman_rho(self) -> Array:
        return jnp.asarray(self._tau)

    @classmethod
    def from_tau(cls, tau: Any, dim: int = 2) -> Self:
        """The copula itself, if `tau` is its one value."""
        Range(cls._tau, cls._tau, True, True).check(tau, f"{cls.__name__}: Kendall's tau")
        return cls(dim)


class Independence(Constant):
    """The copula of independent variables."""

    _tau = 0.0
    _exchangeable = _conditions = _max_stable = True

    def _log_density(self, u: Tails) -> Array:
        return jnp.zeros_like(u.logit[0])

    def _orthant(self, u: Tails, flips: Flips, cube: Cube) -> Array:
        return jnp.exp(u.lower.sum(0))[None]

    def _conditional(self, given: Tails, other: Tails, index: int) -> Tails:
        return other

    def _conditional_inverse(self, given: Tails, p: Tails, index: int) -> Tails:
        return p

    def _draw(self, key: Source, shape: Shape) -> Tails:
        return Tails.from_uniform(_draws.uniform(key, (self.dim, *shape), float_type(self)))

    def _given(self, given: Tails, known: tuple[int, ...], index: int) -> Conditional:
        return lambda u: u, lambda p: p

    def _in_turn(self, given: Tails, known: tuple[int, ...], p: Tails) -> Tails:
        return p

    def _rosenblatt(self, u: Tails) -> Tails:
        return u
