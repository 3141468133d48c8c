"""Tawn's asymmetric logistic copula."""

from __future__ import annotations

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike
from numpyro.distributions import constraints

from jtail._arrays import as_array, is_traced, namespace
from jtail._parameters import Limit, Parameter
from jtail._ranges import Range
from jtail.copulas._pickands import PickandsPair, Slopes, both_ways, rough_coefficient
from jtail.special import _draws
from jtail.special._draws import Shape
from jtail.special._elementary import (
    exprel,
    inverse_log_softplus,
    log,
    log1p,
    log1p_ratio,
    log_eps,
    log_exprel,
    log_large,
    log_mixture,
    log_softplus,
    softplus,
)
from jtail.special._roots import find_root
from jtail.special._store import stacked, stored, total
from jtail.special._supply import Source, Supply, split
from jtail.special._tails import Tails


class _Strength(Parameter):
    def ends(self, dtype: Any = np.float64) -> tuple[float, float]:
        # The density has a ridge that can be laid on a few rows, and that grows without bound.
        return 1.0, 60.0

    def limits(self, estimate: Any, rows: float) -> list[Limit]:
        return [Limit(1.0, "the data look independent, as at theta = 1", ("psi1", "psi2"))]


class _Weight(Parameter):
    fragile_below = 0.3

    def ends(self, dtype: Any = np.float64) -> tuple[float, float]:
        return 1e-3, 1.0


class _Side(NamedTuple):
    """A pair as one variable sees it. This takes a third of the work of the general `Slopes`.

    A variable's *term* is psi x, and S is the power sum of both terms.
    """

    theta: Array
    odds: Array  # theta times the log of the other term over its own
    rise: Array  # the log of S over its own term
    log_sum: Array  # log S
    lost: Array  # 1 - l_j, over (theta - 1) rise
    fall: Array  # -log l_j, likewise

    @classmethod
    def of(cls, theta: Array, psi: Array, own: Array, other: Array) -> _Side:
        """One variable's side, from its weight psi and the logs of its own and the other's term."""
        odds = theta * (other - own)
        rise = stored(softplus(odds) / theta)
        decay = (theta - 1) * rise  # l_j is 1 - psi + psi exp(-decay)
        lost = stored(psi * exprel(-decay))
        near, held = lost * decay < 0.5, jnp.minimum(decay, log_large(decay))
        far = jnp.where(psi < 1, 0, decay - held) - log(1 - psi + psi * jnp.exp(-held))
        ratio = log1p_ratio(jnp.where(near, -lost * decay, 0))
        fall = stored(jnp.where(near, lost * ratio, far / jnp.where(near, 1, decay)))
        return cls(theta, odds, rise, own + rise, lost, fall)

    def log_density(self, psi: Array, u: Tails) -> Array:
        """The pair's log density, from both variables' sides stacked along a first axis."""
        decay = (self.theta - 1) * self.rise
        bend = log(psi[0] * psi[1]) - total(decay) - self.log_sum[0]
        excess = total(-u.lower * self.lost * decay)
        return excess + log_mixture(-total(self.fall * decay), self.theta - 1, bend)

    def conditional(self, other_psi: Array, other: Array) -> Array:
        """log(-log) of the other variable's conditional cdf, at its log x."""
        far = self.odds < log_eps(self.odds)
        # At independence the first term stands alone, and must not underflow.
        shift = jnp.where(self.theta > 1, 0, jnp.minimum(self.log_sum + log_large(other), 0))
        rate = jnp.exp(self.log_sum - shift) * exprel(-self.rise) + (self.theta - 1) * self.fall
        common = log(stored(rate * jnp.where(far, 1 / self.theta, self.rise)))
        common = stored(common + shift + jnp.where(far, self.odds, 0))
        return log_mixture(common, 1 - other_psi, other)


class Tawn(PickandsPair):
    """The extreme-value copula in which only a share of each variable's extremes is common.

    l(x, y) = (1 - psi1) x + (1 - psi2) y + ((psi1 x)^theta + (psi2 y)^theta)^(1 / theta). With both
    weights at 1 it is `Gumbel`. Unless they are equal, the order of the variables matters. The
    upper tail coefficient is 2 - l(1, 1), and the other corners have none.

    Parameters
    ----------
    theta : float or array
        At least 1, which is independence.
    psi1, psi2 : float or array
        The weights of the first and of the second variable, from 0 to 1.
    validate_args : bool, optional
        Whether to check concrete parameters, as in NumPyro.
    """

    arg_constraints = {
        "theta": constraints.greater_than_eq(1.0),
        "psi1": constraints.unit_interval,
        "psi2": constraints.unit_interval,
    }
    reparametrized_params = ["theta", "psi1", "psi2"]
    _kinds = {"theta": _Strength, "psi1": _Weight, "psi2": _Weight}
    theta: Array
    psi1: Array
    psi2: Array

    def __init__(
        self,
        theta: ArrayLike,
        psi1: ArrayLike = 1.0,
        psi2: ArrayLike = 1.0,
        *,
        validate_args: bool | None = None,
    ) -> None:
        super().__init__((2,), validate_args, theta=theta, psi1=psi1, psi2=psi2)

    def _weights(self, like: Array) -> tuple[Array, Array]:
        """psi[variable, ...] and theta. A weight of 0 is independence, as theta = 1 is."""
        shared = (self.psi1 > 0) & (self.psi2 > 0)
        zero = jnp.zeros((1,) * (like.ndim - len(self.batch_shape)) + self.batch_shape, like.dtype)
        psi = jnp.stack([jnp.where(shared, psi, 1) + zero for psi in (self.psi1, self.psi2)])
        return psi, jnp.where(shared, self.theta, 1)

    def _swapped(self) -> Self:
        return self._with(psi1=self.psi2, psi2=self.psi1)

    def _sharpest(self) -> Array:
        psi = self._weights(jnp.zeros(self.batch_shape, self.theta.dtype))[0]
        return log(psi[0] / psi[1])

    def _slopes(self, ratio: Array) -> Slopes:
        psi, theta = self._weights(ratio)
        logs, weight = log(psi), (theta - 1) / theta
        # l_j is 1 - psi_j + psi_j w_j^weight, with w_j its term's share of the sum of powers.
        odds = theta * both_ways(ratio + logs[1] - logs[0])
        fall = softplus(odds)  # -log w_j
        common = logs - weight * fall
        return Slopes(
            log_mixture(common, 1 - psi, jnp.zeros_like(common)),
            logs + log_softplus(odds) + log_exprel(-weight * fall),
            log(theta) + common[0] - fall[1],
            weight,
        )

    def _sides(self, u: Tails) -> tuple[_Side, Array, Array]:
        """Both variables' sides, their psi and their log x, each as [variable, ...]."""
        logs = stored(u.loglog)
        psi, theta = self._weights(logs[0])
        terms = stored(logs + stored(log(psi)))
        return _Side.of(theta, psi, terms, stored(terms[::-1])), psi, logs

    def _log_density(self, u: Tails) -> Array:
        sides, psi, _ = self._sides(u)
        return sides.log_density(psi, u)

    def _pass_on(self, u: Tails) -> tuple[Array, Array]:
        sides, psi, logs = self._sides(u)
        others = stored(sides.conditional(stored(psi[::-1]), stored(logs[::-1])))
        return sides.log_density(psi, u), stored(Tails.from_loglog(others).logit)[::-1]

    def _fall(self, own: Array, other: Array, index: int) -> Array:
        psi, theta = self._weights(own + other)
        first, second = (stored(log(psi[j])) for j in (index, 1 - index))
        side = _Side.of(theta, psi[index], stored(own + first), stored(other + second))
        return stored(side.conditional(psi[1 - index], other))

    def _conditional_inverse(self, given: Tails, p: Tails, index: int) -> Tails:
        own, wanted = stored(given.loglog), stored(p.loglog)
        psi, theta = lax.stop_gradient(self._weights(own + wanted))
        term = own + log(psi[index])
        # Each of the two parts of l has a bound with a simple root; the smaller is the start.
        rise = log_softplus(wanted - log_mixture(term, psi[index] * (theta - 1), 0 * term))
        common = term - log(psi[1 - index]) + inverse_log_softplus(log(theta) + rise) / theta
        start = stored(jnp.minimum(common, wanted - log(1 - psi[1 - index])))
        ends = start - 1, 1 + jnp.logaddexp(own, wanted)  # since l(x, y) - x is at least y - x
        root = find_root(lambda other: self._fall(own, other, index) - wanted, start, *ends)
        return Tails.from_loglog(root)

    @property
    def _drivers(self) -> int:
        return 4

    def _draw(self, key: Source, shape: Shape) -> Tails:
        # Each variable is the larger of a power of a Gumbel pair's, and a power of its own uniform.
        common_key, own_key = split(key)
        own = log(_draws.uniform(own_key, (2, *shape), self.theta.dtype))
        psi, theta = self._weights(own[0])
        common = gumbel_pair(common_key, theta, shape).lower
        rate = jnp.maximum(psi / -common, (1 - psi) / -own)
        return Tails.from_log(stacked(list(-1 / rate)))

    def _start(self, logits: Any, weights: Any) -> dict[str, Any]:
        coefficient = rough_coefficient(logits, weights)
        theta = 1 / namespace(coefficient).log2(2 - coefficient)
        return {"theta": 1.1 * theta, "psi1": 0.9, "psi2": 0.9}

    @classmethod
    def from_tau(cls, tau: ArrayLike, psi1: ArrayLike = 1.0, psi2: ArrayLike = 1.0) -> Self:
        """The member that has the given Kendall's tau.

        Parameters
        ----------
        tau : float or array
            At least 0, and below 1 / (1 / psi1 + 1 / psi2 - 1).
        psi1, psi2 : float or array
            The weights, as for the copula.

        Returns
        -------
        Tawn
            With the `theta` that gives this tau.
        """
        tau, member = as_array(tau), cls(2.0, psi1, psi2)
        Range(0, 1, has_low=True).check(tau, "Tawn: Kendall's tau")
        if not is_traced((tau, member)):
            product = member.psi1 * member.psi2
            if np.any((tau > 0) & (tau * (member.psi1 + member.psi2 - product) >= product)):
                raise ValueError(
                    "Tawn: Kendall's tau must be below 1 / (1 / psi1 + 1 / psi2 - 1); raise them"
                )
        return cls(member._solve_tau(tau, "theta", 2.0), psi1, psi2)


def _kendall_root(theta: Array, wait: Array) -> Array:
    """The x at which theta x - log(1 + x) = `wait`, by Newton's method, to about 1e-7."""
    # It starts from the root with 2x / (2 + x) in place of the log, in a form that never cancels.
    slope = 2 * (theta - 1) - wait
    size = jnp.abs(slope) + jnp.sqrt(slope * slope + 8 * theta * wait)
    x = stored(jnp.where(slope > 0, 4 * wait, size) / jnp.where(slope > 0, size, 2 * theta))
    for _ in range(2):
        x = stored(x - (theta * x - log1p(x) - wait) * (1 + x) / (theta - 1 + theta * x))
    return x


def gumbel_pair(key: Source, theta: Array, shape: Shape) -> Tails:
    """Draws [variable, *shape] of a Gumbel pair, which is the member with both weights at 1."""
    # -log C(U) is one exponential, plus a second with chance 1 / theta; its split is uniform.
    if isinstance(key, Supply):  # Sobol' points gain more from two drivers than from three
        chance, share = _draws.uniform(key, (2, *shape), theta.dtype)
        log_cdf = stored(-theta * _kendall_root(theta, stored(-log(chance))))
    else:
        first, second, share = _draws.uniform(key, (3, *shape), theta.dtype)
        log_cdf = stored(log(first * jnp.minimum(theta * second, 1)))
    parts = stored(log(stacked([share, 1 - share])))
    return Tails.from_log(stored(log_cdf[None] * jnp.exp(parts * (1 / theta))))
