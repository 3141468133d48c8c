"""Families 12 and 14 of Nelsen's table: outer powers of the Clayton generator."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jtail._ranges import Range
from jtail.copulas._outer_power import OuterPower
from jtail.special import _draws
from jtail.special._draws import Shape
from jtail.special._elementary import log, log_softplus, softplus
from jtail.special._quadrature import leading
from jtail.special._supply import Source, split
from jtail.special._tails import Tails


class _ParetoPower(OuterPower):
    """The outer powers of g(y) = (1 + y)^-shape."""

    _typical = 1.5
    _taus = Range(1 / 3, 1, has_low=True)

    @property
    def _shape(self) -> Array:
        raise NotImplementedError

    def _log_base(self, u: Tails) -> Array:
        return -Tails.from_loglog(u.loglog - log(self._shape)).logit

    def _base_inverse(self, log_y: Array) -> Tails:
        return Tails.from_loglog(log(self._shape) + log_softplus(log_y))

    def _log_moments(self, log_y: Array, order: int) -> tuple[Array, Array]:
        k = leading(np.arange(order), log_y)
        rising = log(self._shape + k).cumsum(0)
        return -self._shape * softplus(log_y), rising - (k + 1) * softplus(-log_y)

    def _log_decay(self, log_y: Array, log_step: Array) -> Array:
        return log(self._shape + 1) + log_softplus(log_step - softplus(log_y))

    def _log_frailty(self, key: Source, shape: Shape) -> Array:
        stable_key, gamma_key = split(key)
        log_stable = _draws.log_stable(stable_key, 1 / self.theta, shape)
        return log_stable + self.theta * _draws.log_gamma(gamma_key, self._shape, shape)

    def _tail_indices(self) -> tuple[Array, Array]:
        return self.theta / self._shape, self.theta


class Nelsen12(_ParetoPower):
    """The Archimedean copula with generator (1 / u - 1)^theta. Both tails are dependent.

    The lower tail coefficient is 2^(-1 / theta), and the upper one 2 - 2^(1 / theta). Kendall's
    tau is 1 - 2 / (3 theta).

    Parameters
    ----------
    theta : float or array
        At least 1, which is `Clayton(1)`.
    dim : int
        The number of variables, 2 or more.
    validate_args : bool, optional
        Whether to check concrete parameters, as in NumPyro.
    """

    @property
    def _shape(self) -> Array:
        return jnp.ones_like(self.theta)

    def _kendall_tau(self) -> Array:
        return 1 - 2 / (3 * self.theta)

    @classmethod
    def _theta_of(cls, tau: Any) -> Any:
        return 2 / (3 * (1 - tau))


class Nelsen14(_ParetoPower):
    """The Archimedean copula with generator (u^(-1 / theta) - 1)^theta.

    The lower tail coefficient is 1/2, and the upper one 2 - 2^(1 / theta). Kendall's tau is
    1 - 2 / (1 + 2 theta).

    Parameters
    ----------
    theta : float or array
        At least 1, which is `Clayton(1)`.
    dim : int
        The number of variables, 2 or more.
    validate_args : bool, optional
        Whether to check concrete parameters, as in NumPyro.
    """

    @property
    def _shape(self) -> Array:
        return self.theta

    def _kendall_tau(self) -> Array:
        return 1 - 2 / (1 + 2 * self.theta)

    @classmethod
    def _theta_of(cls, tau: Any) -> Any:
        return 1 / (1 - tau) - 0.5
