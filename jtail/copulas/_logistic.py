"""Schmidt's logistic copula."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike
from numpyro.distributions import constraints

from jtail._arrays import float_type
from jtail.copulas._base import Copula
from jtail.copulas._mixture import NormalMixture
from jtail.copulas._separation import separate_normal
from jtail.special import _draws, _loops
from jtail.special._elementary import LOG2, log, sigmoid
from jtail.special._quadrature import weighted_sum
from jtail.special._store import total
from jtail.special._supply import Source, key_of
from jtail.special._tails import Tails


@cache
def _alternating_weights(count: int) -> Any:
    """Cohen, Villegas and Zagier's weights, which sum a slow alternating series to 5.8^-count."""
    terms = np.array(
        [count * math.comb(count + m, 2 * m) * 4**m // (count + m) for m in range(count + 1)], float
    )
    return (-1.0) ** np.arange(count) * terms[::-1].cumsum()[::-1][1:] / terms.sum()


class _Series(NamedTuple):
    """Masses (-1)^(k - 1) (2k)^power exp(-k square) at the variances 1 / (2k)."""

    power: Array
    square: Array

    def tilted(self, count: int, square: Array) -> _Series:
        return _Series(self.power + count / 2, self.square + square)

    def log_total(self, function: Callable[[Array], Array] | None = None) -> Array:
        dtype = self.square.dtype
        weights = _alternating_weights(28 if dtype == jnp.float64 else 13)
        k = jnp.arange(1, len(weights) + 1, dtype=dtype)

        def term(k: Array) -> Array:
            mass = jnp.exp((1 - k) * self.square)
            return mass if function is None else mass * function(jnp.sqrt(2 * k))

        series = weighted_sum(term, k, jnp.asarray(weights, dtype) * k**self.power)
        return log(series) + LOG2 * self.power - self.square

    def typical_scale(self) -> Array:
        return jnp.full_like(self.square, 0.8)


class Logistic(NormalMixture):
    """The copula of the elliptical law with density generator exp(-q) / (1 + exp(-q))^2.

    Its tails are independent. The generator is the same in every dimension, so the copula of some
    of the variables is not the `Logistic` copula of their number.

    Parameters
    ----------
    corr : float or array, optional
        A correlation matrix, or a batch [..., dim, dim]. For two variables, a number or a vector.
    cholesky : array, optional
        In place of `corr`, its lower triangular factor, as `LKJCholesky` draws it. The matrix is
        then never factored again, so one that is nearly singular still works in float32.
    rho : float or array, optional
        In place of `corr`, the correlation of two variables. Its shape is the batch shape.
    validate_args : bool, optional
        Whether to check concrete parameters, as in NumPyro.
    """

    arg_constraints = {"corr": constraints.corr_matrix}
    reparametrized_params = ["corr"]
    pytree_aux_fields = ("_part_of",)
    _part_of: int | None = None  # the dimension of the law of which this is a margin

    def __init__(
        self,
        corr: ArrayLike | None = None,
        *,
        cholesky: ArrayLike | None = None,
        rho: ArrayLike | None = None,
        validate_args: bool | None = None,
    ) -> None:
        super().__init__(corr, cholesky, rho, validate_args)

    def _pairs(self) -> Copula:
        return super()._pairs()._with(_part_of=self.dim)

    def _spherical_pair(self) -> Self:
        return super()._spherical_pair()._with(_part_of=self._part_of or self.dim)

    def _mixing(self) -> _Series:
        zero = jnp.zeros((), float_type(self))
        return _Series(zero + 1 - (self._part_of or self.dim) / 2, zero)

    def _spherical(self, key: Source, z: Array) -> Array:
        # The generator is a normal one times sigmoid(q)^2, so reject by that factor.
        own = key_of(key)

        def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
            normal_key, test_key = jax.random.split(jax.random.fold_in(own, state[0]))
            square = total(_draws.normal(normal_key, z.shape, z.dtype) ** 2) / 2
            accept = _draws.uniform(test_key, square.shape, z.dtype) < sigmoid(square) ** 2
            return state[0] + 1, jnp.where((state[1] < 0) & accept, square, state[1])

        start = (jnp.uint32(0), jnp.full_like(z[0], -1))
        square = _loops.while_loop(lambda state: (state[1] < 0).any(), attempt, start)[1]
        return z * jnp.sqrt(square / total(z * z))

    def _simulate_cdf(self, u: Tails, factor: Array, points: Array) -> Array:
        mixing = self._mixing()
        log_chance, squares = separate_normal(math.sqrt(2) * self._scores(u)[0], factor, points)
        return (
            jnp.exp(log_chance + LOG2 * mixing.power - mixing.log_total())
            * sigmoid(squares / 2) ** 2
        )
