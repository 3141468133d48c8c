"""The extremal t copula."""

from __future__ import annotations

import math
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln
from numpy.typing import ArrayLike
from numpyro.distributions import constraints

from jtail._arrays import as_array, is_traced, namespace
from jtail._parameters import Positive
from jtail._ranges import Range
from jtail.copulas._matrices import as_matrix, two_by_two
from jtail.copulas._pickands import PickandsPair, Slopes, both_ways, rough_coefficient
from jtail.special._elementary import expm1, log
from jtail.special._student import logit_from_root, to_root_scaled
from jtail.special._tails import Tails


class _Index(Positive):
    """As it grows, with a correlation that nears 1, the family turns into Hüsler and Reiss's."""

    typical = 4.0

    def ends(self, dtype: Any = np.float64) -> tuple[float, float]:
        return 0.05, 100.0


class ExtremalT(PickandsPair):
    """The copula of the maxima of many t pairs: the attractor of `StudentT(corr, df)`.

    It is the attractor of every elliptical pair whose tails fall with the power `df`. Its upper
    tail coefficient is that of the t copula, and the other corners have none.

    Parameters
    ----------
    corr : float or array
        A correlation, a vector of them, or matrices [..., 2, 2].
    df : float or array
        The degrees of freedom, above 0.
    validate_args : bool, optional
        Whether to check concrete parameters, as in NumPyro.
    """

    arg_constraints = {"corr": constraints.corr_matrix, "df": constraints.positive}
    reparametrized_params = ["corr", "df"]
    _kinds = {"df": _Index}
    _exchangeable = True
    corr: Array
    df: Array

    def __init__(
        self, corr: ArrayLike, df: ArrayLike, *, validate_args: bool | None = None
    ) -> None:
        corr = as_matrix(corr, "ExtremalT")
        super().__init__((self._check_dim(corr.shape[-1]),), validate_args, corr=corr, df=df)

    def _describe(self) -> dict[str, Any]:
        return {"corr": self.corr[..., 0, 1], "df": self.df}

    def _with(self, **fields: Any) -> Self:
        if "rho" in fields:  # as the search for a tau moves it
            fields["corr"] = two_by_two(fields.pop("rho"))
        return super()._with(**fields)

    def _slopes(self, ratio: Array) -> Slopes:
        # l_j is the t cdf of df + 1 degrees at sqrt(df + 1) (exp(power) - rho) / spread.
        rho, df = (self.corr[..., 0, 1] + self.corr[..., 1, 0]) / 2, self.df
        spread, power = jnp.sqrt((1 - rho) * (1 + rho)), -both_ways(ratio) / df
        extra = lax.stop_gradient(jnp.maximum(power - 1, 0))
        y = expm1(power - extra) - expm1(-extra) + (1 - rho) * jnp.exp(-extra)
        root = to_root_scaled(y / spread, extra)
        kept = Tails.from_logit(logit_from_root(df + 1, root))
        constant = gammaln(df / 2 + 1) - gammaln((df + 1) / 2) - math.log(math.pi) / 2
        density = constant - (df / 2 + 1) * root[0] * root[0]
        return Slopes(kept.lower, kept.upper, density + power[0] - log(df * spread))

    def _start(self, logits: Any, weights: Any) -> dict[str, Any]:
        # The correlation that gives about the data's tail coefficient at 4 degrees of freedom.
        odds = 2 / rough_coefficient(logits, weights) - 1
        square = (namespace(odds).log(odds) / 1.45) ** 2 / 5
        return {"corr": two_by_two((1 - square) / (1 + square)), "df": 4.0}

    @classmethod
    def from_tau(cls, tau: ArrayLike, df: ArrayLike) -> Self:
        """The member that has the given Kendall's tau.

        Parameters
        ----------
        tau : float or array
            Above 0, and below 1.
        df : float or array
            The degrees of freedom.

        Returns
        -------
        ExtremalT
            With the `corr` that gives this tau.
        """
        tau = as_array(tau)
        Range(0, 1).check(tau, "ExtremalT: Kendall's tau")
        rho = cls(0.5, df)._solve_tau(tau, "rho", 0.5, Range(-1 + 1e-7, 1 - 1e-7))
        return cls(two_by_two(rho if is_traced(rho) else np.asarray(rho)), df)
