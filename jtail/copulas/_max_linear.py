"""The copula of maxima of weighted factors."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike
from numpyro.distributions import constraints

from jtail._arrays import as_array, is_traced
from jtail._ranges import Range
from jtail.copulas._base import Copula, largest
from jtail.copulas._hooks import Flips
from jtail.copulas._many_factors import Ordered, first_arrivals
from jtail.copulas._orthants import MOST_SUBSETS, alternating_sum
from jtail.special import _draws, _loops
from jtail.special._draws import Shape
from jtail.special._elementary import expm1, log1p, log_large
from jtail.special._quadrature import Cube, leading
from jtail.special._store import across, stored
from jtail.special._supply import Source, key_of
from jtail.special._tails import Tails

_FEW = 32  # Up to so many factors, it is quickest to hold all of them at every point.


class MaxLinear(Copula):
    """The copula of X_j = max_i loadings[j, i] Z_i, with independent unit Fréchet factors Z.

    It is an extreme-value copula with no density; `dependence.extreme_copula` fits it. A pair's
    upper tail coefficient is the sum, over the factors, of the smaller of its two loadings.

    Parameters
    ----------
    loadings : array [..., variable, factor]
        None is negative, and each variable's sum to 1. There are two or more variables.
    validate_args : bool, optional
        Whether to check concrete parameters, as in NumPyro.
    """

    arg_constraints = {"loadings": constraints.independent(constraints.simplex, 1)}
    reparametrized_params = ["loadings"]
    _singular = "variables that one factor drives fall on a curve"
    _max_stable = True
    loadings: Array

    def __init__(self, loadings: ArrayLike, *, validate_args: bool | None = None) -> None:
        loadings = as_array(loadings)
        if np.ndim(loadings) < 2 or loadings.shape[-2] < 2:
            raise ValueError(
                "MaxLinear: loadings must be a matrix with a row for each of two or more"
                f" variables; got the shape {np.shape(loadings)}"
            )
        super().__init__(loadings.shape[-2:-1], validate_args, loadings=loadings)

    @classmethod
    def _check_parameter(cls, name: str, value: Any, dim: int) -> None:
        Range(0, 1, True, True).check(value, "MaxLinear: loadings")
        if not is_traced(value):
            sums = np.asarray(value).sum(-1)
            wrong = sums[np.abs(sums - 1) > 1e-6]
            if wrong.size:
                raise ValueError(
                    f"MaxLinear: each row of loadings must sum to 1; one sums to {wrong[0]:g}"
                )

    @classmethod
    def asymmetric_pareto(cls, p1: ArrayLike, p2: ArrayLike) -> Self:
        """Two variables that share one factor, and have the rest of their weight on their own.

        Parameters
        ----------
        p1, p2 : float or array
            The loadings of the first and of the second variable on the common factor, from 0 to 1.

        Returns
        -------
        MaxLinear
            With three factors. Its upper tail coefficient is min(p1, p2).
        """
        return cls._one_factor([as_array(p1), as_array(p2)])

    @classmethod
    def _one_factor(cls, common: list[Any]) -> Self:
        xp: Any = jnp if is_traced(common) else np
        shared = xp.stack(xp.broadcast_arrays(*common), -1)[..., None]
        return cls(
            xp.concatenate([shared, (1 - shared) * xp.eye(len(common), dtype=shared.dtype)], -1)
        )

    @classmethod
    def from_tau(cls, tau: ArrayLike, dim: int = 2) -> Self:
        """The member with this Kendall's tau in which all variables load alike on one factor.

        Parameters
        ----------
        tau : float or array
            From 0 to 1.
        dim : int
            The number of variables, 2 or more.

        Returns
        -------
        MaxLinear
            Each variable loads 2 tau / (1 + tau) on the common factor, and the rest on its own.
        """
        tau = as_array(tau)
        Range(0, 1, True, True).check(tau, "MaxLinear: Kendall's tau")
        return cls._one_factor([2 * tau / (1 + tau)] * cls._check_dim(dim))

    def _weights(self, like: Array) -> Array:
        """[variable, factor, ...], to broadcast against `like`, which ends with the batch."""
        c = jnp.moveaxis(self.loadings / self.loadings.sum(-1, keepdims=True), (-2, -1), (0, 1))
        return jnp.expand_dims(c, range(2, 4 + like.ndim - c.ndim))

    @property
    def _has_many(self) -> bool:
        return self.loadings.shape[-1] > _FEW

    def _summed(self, term: Callable[[Array], Array], y: Array) -> Array:
        """The sum over the factors of term(parts), for parts[variable, factor, ...] = loadings y.

        For a pair, the term must be linear in the parts while the same one is the larger.
        """

        def total(c: Array) -> Array:
            # The derivative of a maximum looks for the equal value, so compute that only once.
            return term(stored(c * y[:, None])).sum(0)

        c = self._weights(y[0])
        if not self._has_many:
            return total(c)
        if self.dim == 2:
            return total(Ordered.of(c[0], c[1]).merged(y[0], y[1]))
        others = jnp.moveaxis(c, 1, 0)[1:, :, None]
        return _loops.scan(lambda done, own: (done + total(own), None), total(c[:, :1]), others)[0]

    def _orthant(self, u: Tails, flips: Flips, cube: Cube) -> Array:
        y = -u.flip(flips).lower
        if not any(flips):
            return jnp.exp(-self._summed(_greatest, y))[None]
        if not all(flips):
            kept = flips.index(False)
            lead = self._summed(lambda parts: jnp.maximum(parts[1 - kept] - parts[kept], 0), y)
            return -u.uniform[kept] * expm1(-lead)[None]
        if self.dim == 2:
            shared = self._summed(lambda parts: parts.min(0), y)
            return (u.uniform.prod(0) - jnp.exp(shared - y.sum(0)) * expm1(-shared))[None]
        if self.dim > MOST_SUBSETS:
            raise ValueError(f"a rotated MaxLinear has a cdf for up to {MOST_SUBSETS} variables")

        def any_above(members: Array) -> Array:
            return -expm1(-self._summed(_greatest, jnp.where(members, y, 0)))

        return jnp.maximum(alternating_sum(any_above, self.dim, y[0]), 0)[None]

    def _pair(self, given: Tails, other: Tails, index: int) -> tuple[Array, Array]:
        c = self._weights(given.logit + other.logit)
        return c[index], c[1 - index]

    def _conditional(self, given: Tails, other: Tails, index: int) -> Tails:
        own, others = self._pair(given, other, index)
        if self._has_many:
            own, others = Ordered.of(own, others).merged(-given.lower, -other.lower)
        lead = own * given.lower[None] - others * other.lower[None]
        lost, kept = (jnp.where(side, own, 0).sum(0) for side in (lead > 0, lead <= 0))
        share = jnp.where(kept > 0, log1p(-jnp.where(kept > 0, lost, 0)), -10 * log_large(lost))
        return Tails.from_log(share - jnp.maximum(lead, 0).sum(0))

    def _conditional_inverse(self, given: Tails, p: Tails, index: int) -> Tails:
        factors = Ordered.of(*self._pair(given, p, index))
        return Tails.from_log(-factors.conditional_inverse(-given.lower, p.lower))

    @property
    def _drivers(self) -> int:
        return 0 if self._has_many else self.loadings.shape[-1]

    def _draw(self, key: Source, shape: Shape) -> Tails:
        if self._has_many:
            loadings = self._weights(jnp.zeros(shape)).swapaxes(0, 1)
            return Tails.from_log(-first_arrivals(key_of(key), loadings, shape))
        waits = _draws.exponential(key, (self.loadings.shape[-1], *shape), self.loadings.dtype)
        return Tails.from_log(-1 / stored(self._weights(waits[0]) / waits[None]).max(1))

    def _tail_excess(self, x: Array, high: Flips) -> Array:
        c = self._weights(x[0])
        highs, lows = np.flatnonzero(high), np.flatnonzero(np.logical_not(high))
        excess = jnp.zeros(jnp.broadcast_shapes(x.shape[1:], self.batch_shape), x.dtype)
        if len(highs) > 1:
            excess += self._summed(
                lambda parts: jnp.where(largest(parts[highs]), 0, parts[highs]).sum(0), x
            )
        if len(lows) > 1:
            # Small values come together only in variables that are equal.
            c, x = c[lows], x[lows]
            order = leading(np.arange(len(lows)), x[0])
            ahead = (x[:, None] > x[None]) | (
                (x[:, None] == x[None]) & (order[:, None] < order[None])
            )
            excess += jnp.where(((c[:, None] == c[None]).all(2) & ahead).any(0), x, 0).sum(0)
        return excess

    def _pairs(self) -> Copula:
        rows = jnp.moveaxis(self.loadings, -2, 0)
        loadings = jnp.stack(jnp.broadcast_arrays(rows[:, None], rows[None]), -2)
        return self._reshaped((2,), loadings=loadings)

    def _stable_tail(self, first: Array, second: Array) -> Array:
        """l(first, second) for two variables, at points[point, *batch]."""
        return self._summed(lambda parts: jnp.maximum(*parts), jnp.stack([first, second]))

    def _kendall_tau(self) -> Array:
        first, second = self._weights(self.loadings[..., 0, 0])
        size = self._stable_tail(second, first)
        return (first * second / jnp.where(size > 0, size, 1)).sum(0)

    def _spearman_rho(self) -> Array:
        # 12 times the integral of (1 + l(t, 1 - t))^-2, less 3; l is linear between its kinks.
        first, second = self._weights(self.loadings[..., 0, 0])
        kinks = second / jnp.where(first + second > 0, first + second, 1)
        t = jnp.sort(jnp.concatenate([kinks, 0 * kinks[:1], 0 * kinks[:1] + 1]), 0)
        heights = 1 + self._stable_tail(t, 1 - t)
        return 12 * (jnp.diff(t, axis=0) / (heights[1:] * heights[:-1])).sum(0) - 3


def _greatest(parts: Array) -> Array:
    return across(jnp.maximum, parts)
