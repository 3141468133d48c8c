"""The Galambos and Hüsler-Reiss copulas, which near independence faster than any power of theta."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints

from jtail._arrays import namespace
from jtail._parameters import Positive
from jtail.copulas._pickands import PickandsPair, Slopes, both_ways, rough_coefficient
from jtail.copulas._theta import OneParameter
from jtail.special._elementary import LOG2, log, log1p, log_softplus, softplus
from jtail.special._normal import LOG_ROOT_2PI
from jtail.special._tails import Tails


class _Strength(Positive):
    def ends(self, dtype: Any = np.float64) -> tuple[float, float]:
        return 0.05, 1e4  # below the first, Kendall's tau is under 1e-6


class _FromZero(PickandsPair, OneParameter):
    """theta = 0 stands for its limit, independence."""

    arg_constraints = {"theta": constraints.nonnegative}
    _abstract = True
    _kinds = {"theta": _Strength}
    _typical = 1.0

    def _floored(self, ratio: Array) -> tuple[Array, Array]:
        """theta and `both_ways`. At this floor, the copula has long rounded to independence."""
        return jnp.maximum(self.theta, 1e-5), both_ways(jnp.where(self.theta > 0, ratio, 0))

    @classmethod
    def _theta_of(cls, tau: Any) -> Any:
        return jnp.where(tau > 0, super()._theta_of(tau + 0.5 * (tau == 0)), 0)


class Galambos(_FromZero):
    """The extreme-value copula with A(t) = 1 - (t^-theta + (1 - t)^-theta)^(-1 / theta).

    Large values come together, with a tail coefficient of 2^(-1 / theta). R's evd calls it the
    negative logistic model.

    Parameters
    ----------
    theta : float or array
        At least 0, which is independence.
    dim : int
        The number of variables, which must be 2.
    validate_args : bool, optional
        Whether to check concrete parameters, as in NumPyro.
    """

    def _slopes(self, ratio: Array) -> Slopes:
        theta, ratios = self._floored(ratio)
        # 1 - l_j is sigmoid(theta s)^(1 + 1 / theta).
        lost = Tails.from_loglog(log1p(1 / theta) + log_softplus(-theta * ratios))
        return Slopes(
            lost.upper, lost.lower, log1p(theta) + lost.lower[0] - softplus(theta * ratios[0])
        )

    def _start(self, logits: Any, weights: Any) -> dict[str, Any]:
        # A search from afar could overshoot onto the flat ground near independence, and stay.
        return {"theta": -LOG2 / namespace(logits, weights).log(rough_coefficient(logits, weights))}


class HuslerReiss(_FromZero):
    """The extreme-value copula with l_x = Phi(1 / theta + theta log(x / y) / 2).

    It is the limit of maxima of normal pairs whose correlation nears 1 as their number grows. Its
    tail coefficient is 2 - 2 Phi(1 / theta).

    Parameters
    ----------
    theta : float or array
        At least 0, which is independence.
    dim : int
        The number of variables, which must be 2.
    validate_args : bool, optional
        Whether to check concrete parameters, as in NumPyro.
    """

    def _slopes(self, ratio: Array) -> Slopes:
        theta, ratios = self._floored(ratio)
        z = 1 / theta - theta / 2 * ratios
        kept = Tails.from_score(z)
        return Slopes(kept.lower, kept.upper, log(theta / 2) - z[0] * z[0] / 2 - LOG_ROOT_2PI)

    def _start(self, logits: Any, weights: Any) -> dict[str, Any]:
        # The normal quantile is nearly the logit over 1.7.
        odds = 2 / rough_coefficient(logits, weights) - 1
        return {"theta": 1.7 / namespace(odds).log(odds)}
