"""The gamma margin."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike
from numpyro.distributions import constraints

from jtail._arrays import given, namespace
from jtail._compiled import compiled
from jtail._parameters import Rate
from jtail.margins._amount import Amount, Concentration
from jtail.margins._base import Heaviness
from jtail.special._elementary import log
from jtail.special._incomplete import GAMMA, gamma_logit, log_gamma_density
from jtail.special._inverse import invert
from jtail.special._tails import Tails


class Gamma(Amount):
    """The law with a density in proportion to x^(concentration - 1) exp(-rate x).

    Parameters
    ----------
    concentration : float or array
        The shape, above 0.
    rate : float or array
        The inverse of the scale, so the mean is `concentration` / `rate`.
    validate_args : bool, optional
        Whether to check concrete parameters, as in NumPyro.
    """

    arg_constraints = {"concentration": constraints.positive, "rate": constraints.positive}
    reparametrized_params = ["concentration", "rate"]
    _kinds = {"concentration": Concentration, "rate": Rate}
    concentration: Array
    rate: Array

    def __init__(
        self, concentration: ArrayLike, rate: ArrayLike = 1.0, *, validate_args: bool | None = None
    ) -> None:
        super().__init__((), validate_args, concentration=concentration, rate=rate)

    @property
    @compiled()
    def mean(self) -> Array:
        return self.concentration / self.rate

    @property
    @compiled()
    def variance(self) -> Array:
        return self.mean / self.rate

    @property
    def _spread(self) -> Array:
        """The standard deviation over the mean."""
        return jnp.sqrt(1 / self.concentration)

    def _reduced(self, x: Array) -> Array:
        """log(x / mean) over the spread, which tends to a normal variable as the shape grows."""
        return log(x * (self.rate / self.concentration)) / self._spread

    def _log_density(self, x: Array) -> Array:
        return log_gamma_density(self._spread, self._reduced(x)) - log(x) - log(self._spread)

    def _to_tails(self, x: Array) -> Tails:
        return Tails.from_logit(gamma_logit(self._spread, self._reduced(x)))

    def _log_quantile(self, tails: Tails, drawn: bool) -> Array:
        w = invert(GAMMA, (self._spread,), tails.logit, drawn)
        return self._spread * w + log(self.concentration / self.rate)

    def _heaviness(self) -> Heaviness:
        return Heaviness(upper_rate=self.rate)

    def _estimate(self, x: Any, weights: Any) -> dict[str, Any]:
        xp = namespace(x, weights)
        mean = xp.vecdot(weights, x)
        gap = -xp.vecdot(weights, xp.log(x / mean[:, None]))
        # Minka's closed form is within 2% of the maximum.
        shape = given(self.concentration, (3 - gap + xp.sqrt((gap - 3) ** 2 + 24 * gap)) / 12 / gap)
        return {"concentration": shape, "rate": shape / mean}
