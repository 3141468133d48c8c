"""The independence copula."""

from __future__ import annotations

from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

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
    def from_tau(cls, tau: ArrayLike, dim: int = 2) -> Self:
        """The family's only member, if it has the given Kendall's tau.

        Parameters
        ----------
        tau : float
            0 for `Independence`, 1 for `Comonotone` and -1 for `Countermonotone`. Any other value
            is a ValueError.
        dim : int
            The number of variables.

        Returns
        -------
        Copula
            That member.
        """
        Range(cls._tau, cls._tau, True, True).check(tau, f"{cls.__name__}: Kendall's tau")
        return cls(dim)


class Independence(Constant):
    """The copula of independent variables: the product of all the u.

    Parameters
    ----------
    dim : int
        The number of variables, 2 or more.
    validate_args : bool, optional
        As in NumPyro. There is no parameter to check.
    """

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
