"""The Weibull margin."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike
from numpyro.distributions import constraints

from jtail._arrays import given, namespace
from jtail._compiled import compiled
from jtail._parameters import Scale
from jtail.margins._amount import Amount, Concentration, log_moments
from jtail.margins._base import Heaviness
from jtail.margins._extreme import GEV
from jtail.special._elementary import log, log_large
from jtail.special._tails import Tails


class Weibull(Amount):
    """The law whose chance of exceeding x is exp(-(x / scale)^concentration).

    Parameters
    ----------
    scale : float or array
        In the data's units.
    concentration : float or array
        The shape, above 0. Below 1, the tail is longer than an exponential one.
    validate_args : bool, optional
        Whether to check concrete parameters, as in NumPyro.
    """

    arg_constraints = {"scale": constraints.positive, "concentration": constraints.positive}
    reparametrized_params = ["scale", "concentration"]
    _kinds = {"scale": Scale, "concentration": Concentration}
    scale: Array
    concentration: Array

    def __init__(
        self, scale: ArrayLike, concentration: ArrayLike, *, validate_args: bool | None = None
    ) -> None:
        super().__init__((), validate_args, scale=scale, concentration=concentration)

    @property
    def _negated(self) -> GEV:
        """The law of -X."""
        xi = -1 / self.concentration
        return GEV._make((), loc=-self.scale, scale=-self.scale * xi, xi=xi)

    @property
    @compiled()
    def mean(self) -> Array:
        return -self._negated.mean

    @property
    @compiled()
    def variance(self) -> Array:
        return self._negated.variance

    def _log_hazard(self, x: Array) -> Array:
        """The log of the cumulative hazard, capped so that its exponential stays finite."""
        return jnp.minimum(self.concentration * log(x / self.scale), 2 * log_large(x))

    def _log_density(self, x: Array) -> Array:
        y = self._log_hazard(x)
        return y - jnp.exp(y) + log(self.concentration) - log(x)

    def _to_tails(self, x: Array) -> Tails:
        return Tails.from_loglog(self._log_hazard(x)).flip()

    def _log_quantile(self, tails: Tails, drawn: bool) -> Array:
        return log(self.scale) + tails.flip().loglog / self.concentration

    def _heaviness(self) -> Heaviness:
        xp, shape = namespace(self.concentration, self.scale), self.concentration
        rate = xp.where(shape < 1, 0, xp.where(shape == 1, 1 / self.scale, np.inf))
        return Heaviness(upper_rate=rate)

    def _estimate(self, x: Any, weights: Any) -> dict[str, Any]:
        # The log of a Weibull variable has a standard deviation of 1.28 / concentration.
        shape, top = given(self.concentration, 1.28 / log_moments(x, weights)[1]), x.max(1)
        powers = (weights * (x / top[:, None]) ** shape[:, None]).sum(1)
        return {"scale": top * powers ** (1 / shape), "concentration": shape}
