"""The Gaussian copula."""

from __future__ import annotations

import math
from typing import Any

import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike
from numpyro.distributions import constraints

from jtail._arrays import float_type
from jtail.copulas._elliptical import Elliptical, Mix, invert, times
from jtail.copulas._hooks import Conditional, followed
from jtail.copulas._separation import separate_normal
from jtail.special import _draws
from jtail.special._draws import Shape
from jtail.special._normal import normal_logit
from jtail.special._store import stacked, stored
from jtail.special._supply import Source
from jtail.special._tails import Tails


class Gaussian(Elliptical):
    """The copula of a normal law. No tail is dependent, whatever the correlation.

    Kendall's tau is 2 arcsin(corr) / pi. Give exactly one of `corr`, `cholesky` and `rho`.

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

    Examples
    --------
    >>> from jtail import copulas
    >>> copula = copulas.Gaussian(0.5)
    >>> round(float(copula.kendall_tau()), 3)
    0.333
    >>> round(float(copula.tail_dependence(0.99).upper), 2)
    0.13
    """

    arg_constraints = {"corr": constraints.corr_matrix}
    reparametrized_params = ["corr"]

    def __init__(
        self,
        corr: ArrayLike | None = None,
        *,
        cholesky: ArrayLike | None = None,
        rho: ArrayLike | None = None,
        validate_args: bool | None = None,
    ) -> None:
        super().__init__(corr, cholesky, rho, validate_args)

    def _scores(self, u: Tails) -> tuple[Array, Array]:
        return u.normal_score, jnp.zeros((), u.logit.dtype)

    def _latent(self, u: Tails, near: bool = False) -> tuple[Array, Array, Array]:
        x, log_unit = self._scores(u)
        return x, log_unit, -x * x / 2

    def _log_radial(self, count: Any, square: Array, log_unit: Array) -> Array:
        return -square / 2

    def _log_radial_tail(self, square: Array, log_unit: Array) -> Array:
        return -square / 2

    def _conditional(self, given: Tails, other: Tails, index: int) -> Tails:
        return Tails.from_score(
            (other.normal_score - self._rho * given.normal_score) / self._spread
        )

    def _conditional_inverse(self, given: Tails, p: Tails, index: int) -> Tails:
        return Tails.from_score(self._rho * given.normal_score + self._spread * p.normal_score)

    def _pass_on(self, u: Tails) -> tuple[Array, Array]:
        return super()._pass_on(u._replace(score=u.normal_score))

    def _pass_back(self, given: Tails, p: Tails, index: int) -> tuple[Array, Array]:
        x, noise = Tails.join([given, p]).normal_score
        own = self._rho * x + self._spread * noise
        first, second = normal_logit(stacked([own, self._spread * x - self._rho * noise]))
        return first, second

    def _draw(self, key: Source, shape: Shape) -> Tails:
        return self._draw_through(self._correlate, key, self.dim, shape)[0]

    def _draw_through(self, mix: Mix, key: Source, count: int, shape: Shape) -> tuple[Tails, Array]:
        x = mix(_draws.normal(key, (count, *shape), float_type(self)))
        return Tails.from_score(x), x

    def _draw_given(self, key: Array, given: Tails, known: tuple[int, ...], shape: Shape) -> Tails:
        z = _draws.normal(key, (self.dim - len(known), *shape), float_type(self))
        return self._in_turn(given, known, Tails.from_score(z))

    def _in_turn(self, given: Tails, known: tuple[int, ...], p: Tails) -> Tails:
        _, centres, factor = self._regress(known, given.normal_score)
        return Tails.from_score(centres + times(factor, p.normal_score))

    def _given(self, given: Tails, known: tuple[int, ...], index: int) -> Conditional:
        _, centre, spread = self._regress_one(known, given.normal_score, index)
        return (
            lambda u: Tails.from_score((u.normal_score - centre) / spread),
            lambda p: Tails.from_score(centre + spread * p.normal_score),
        )

    def _rosenblatt(self, u: Tails) -> Tails:
        _, centres, factor = self._regress((0,), (x := stored(u.normal_score))[:1])
        white = stored(times(invert(factor), x[1:] - centres))
        return followed(u.map(lambda scale: scale[:1]), Tails.from_score(white))

    def _inverse_rosenblatt(self, p: Tails) -> Tails:
        return Tails.from_score(self._correlate(p.normal_score))

    def _simulate_cdf(self, u: Tails, factor: Array, points: Array) -> Array:
        return jnp.exp(separate_normal(u.normal_score, factor, points)[0])

    def _spearman_rho(self) -> Array:
        return 6 / math.pi * jnp.arcsin(self._rho / 2)
