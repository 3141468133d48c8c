"""Family 2 of Nelsen's table."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln
from numpyro.distributions import constraints

from jtail._ranges import Range
from jtail.copulas._archimedean import ArchimedeanBase
from jtail.copulas._base import Copula
from jtail.special import _draws
from jtail.special._draws import Shape
from jtail.special._elementary import (
    inverse_log_softplus,
    log,
    log_large,
    log_softplus,
    logaddexp,
)
from jtail.special._supply import Source
from jtail.special._tails import Tails


class Nelsen2(ArchimedeanBase):
    """The Archimedean pair with generator (1 - u)^theta.

    It has no density, since a share 1 / theta of its mass lies on a curve. The upper tail
    coefficient is 2 - 2^(1 / theta), and the lower one 0. Kendall's tau is 1 - 2 / theta.

    Parameters
    ----------
    theta : float or array
        At least 1, which is `Countermonotone`.
    dim : int
        The number of variables, which must be 2.
    validate_args : bool, optional
        Whether to check concrete parameters, as in NumPyro.
    """

    arg_constraints = {"theta": constraints.greater_than_eq(1.0)}
    _singular = "a share 1 / theta of its mass lies on a curve"
    _taus = Range(-1, 1, has_low=True)
    _opposed_at = 1.0
    _pair_only = True

    _log_density = Copula._log_density

    @property
    def _excess(self) -> Array:
        """1 - 1 / theta, kept above zero."""
        return jnp.maximum((self.theta - 1) / self.theta, jnp.finfo(self.theta.dtype).tiny ** 0.25)

    def _log_generator(self, u: Tails) -> Array:
        return self.theta * u.upper

    def _inverse(self, log_t: Array) -> Tails:
        inside = log_t < 0
        u = Tails.from_log(jnp.where(inside, log_t, -1) / self.theta).flip()
        return Tails.where(inside, u, _zero(log_t))

    def _conditional(self, given: Tails, other: Tails, index: int) -> Tails:
        first, second = self._log_generator(given), self._log_generator(other)
        chance = Tails.from_loglog(log(self._excess) + log_softplus(second - first))
        return Tails.where(logaddexp(first, second) <= 0, chance, _zero(first))

    def _conditional_inverse(self, given: Tails, p: Tails, index: int) -> Tails:
        first = self._log_generator(given)
        free = first + inverse_log_softplus(p.loglog - log(self._excess))
        return self._inverse(jnp.minimum(free, Tails.from_log(first).upper))

    def _draw(self, key: Source, shape: Shape) -> Tails:
        size, share = _draws.uniform(key, (2, *shape), self.theta.dtype)
        radius = self.theta * jnp.minimum(log(size) - log(self._excess), 0)
        return self._inverse(radius + log(jnp.stack([share, 1 - share])))

    def _kendall_tau(self) -> Array:
        return 1 - 2 / self.theta

    def _spearman_rho(self) -> Array:
        return 4 * jnp.exp(2 * gammaln(1 + 1 / self.theta) - gammaln(1 + 2 / self.theta)) - 3

    @classmethod
    def _theta_of(cls, tau: Any) -> Any:
        return 2 / (1 - tau)

    def _tail_indices(self) -> tuple[None, Array]:
        return None, self.theta


def _zero(like: Array) -> Tails:
    return Tails.from_logit(jnp.full_like(like, -10 * log_large(like)))
