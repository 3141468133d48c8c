"""The copula of the symmetric generalised hyperbolic law."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike
from numpyro import distributions as dist
from numpyro.distributions import constraints

from jtail._parameters import GAUSSIAN, Limit, Parameter, Positive
from jtail.copulas._mixture import NormalMixture
from jtail.copulas._separation import separate_normal
from jtail.special import _draws
from jtail.special._bessel import InverseGaussian
from jtail.special._elementary import logit_of
from jtail.special._supply import Source
from jtail.special._tails import Tails


class _Index(Parameter):
    typical = -1.0

    def prior(self, estimate: Any, unit: float) -> dist.Distribution:
        return dist.Normal(0.0, 3.0)


class _Concentration(Positive):
    def prior(self, estimate: Any, unit: float) -> dist.Distribution:
        return dist.LogNormal(0.0, 1.5)

    def limits(self, estimate: Any, rows: float) -> list[Limit]:
        low, high = self.ends()
        return [
            Limit(high, f"it is not determined: {GAUSSIAN}", also=("lam",)),
            Limit(low, "it may as well be 0; with a negative lam, that is the t copula"),
        ]


class Hyperbolic(NormalMixture):
    """The copula of sqrt(W) Z, where W has a density like w^(lam - 1) exp(-omega (w + 1/w) / 2).

    A large `omega` gives the Gaussian copula, and a small one with `lam` < 0 the t copula with
    -2 `lam` degrees of freedom. Extremes are independent in the limit.

    Parameters
    ----------
    corr : float or array, optional
        A correlation matrix, or a batch [..., dim, dim]. For two variables, a number or a vector.
    lam : float or array
        Any number.
    omega : float or array
        sqrt(chi psi), above 0.
    cholesky : array, optional
        In place of `corr`, its lower triangular factor, as `LKJCholesky` draws it. The matrix is
        then never factored again, so one that is nearly singular still works in float32.
    rho : float or array, optional
        In place of `corr`, the correlation of two variables. Its shape is the batch shape.
    validate_args : bool, optional
        Whether to check concrete parameters, as in NumPyro.
    """

    arg_constraints = {
        "corr": constraints.corr_matrix,
        "lam": constraints.real,
        "omega": constraints.positive,
    }
    reparametrized_params = ["corr", "lam", "omega"]
    _kinds = {"lam": _Index, "omega": _Concentration}
    lam: Array
    omega: Array

    def __init__(
        self,
        corr: ArrayLike | None = None,
        lam: ArrayLike | None = None,
        omega: ArrayLike | None = None,
        *,
        cholesky: ArrayLike | None = None,
        rho: ArrayLike | None = None,
        validate_args: bool | None = None,
    ) -> None:
        super().__init__(corr, cholesky, rho, validate_args, lam=lam, omega=omega)

    def _mixing(self) -> InverseGaussian:
        return InverseGaussian(self.lam, self.omega, jnp.zeros_like(self.omega))

    def _spherical(self, key: Source, z: Array) -> Array:
        logit = logit_of(_draws.uniform(key, z.shape[1:], z.dtype))
        return z * jnp.exp(self._mixing().log_quantile(logit) / 2)

    def _simulate_cdf(self, u: Tails, factor: Array, points: Array) -> Array:
        # W is drawn from its law given that the rarest variable is as far out as its limit.
        x, mixing = self._scores(u)[0], self._mixing()
        square = jnp.minimum(x[0], 0) ** 2
        tilted = mixing.tilted(0, square)
        precision = jnp.exp(-tilted.log_quantile(logit_of(points[-1])) / 2)
        log_chance, _ = separate_normal(x[:, None, None] * precision[None], factor, points)
        return jnp.exp(
            log_chance + square * precision**2 / 2 + tilted.log_total() - mixing.log_total()
        )
