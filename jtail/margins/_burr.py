"""The Burr margin."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln
from numpy.typing import ArrayLike
from numpyro.distributions import constraints

from jtail._arrays import namespace
from jtail._compiled import compiled
from jtail._parameters import Scale
from jtail.margins._amount import Amount, Fading, log_moments
from jtail.margins._base import Heaviness
from jtail.special._elementary import inverse_log_softplus, log, log_softplus, softplus
from jtail.special._tails import Tails


class _Power(Fading):
    simpler = "weibull"


class Burr(Amount):
    """Burr's type XII, whose chance of exceeding x is (1 + (x / scale)^concentration)^-power.

    Its moments are finite below the order `concentration` x `power`. A `concentration` of 1 gives
    the Pareto law of actuaries (Lomax's), and a `power` of 1 the log-logistic law.

    Parameters
    ----------
    scale : float or array
        In the data's units.
    concentration : float or array
        Above 0; SciPy's `c`.
    power : float or array
        Above 0; SciPy's `d`.
    validate_args : bool, optional
        Whether to check concrete parameters, as in NumPyro.
    """

    arg_constraints = dict.fromkeys(["scale", "concentration", "power"], constraints.positive)
    reparametrized_params = ["scale", "concentration", "power"]
    _kinds = {"scale": Scale, "power": _Power}
    scale: Array
    concentration: Array
    power: Array

    def __init__(
        self,
        scale: ArrayLike,
        concentration: ArrayLike,
        power: ArrayLike,
        *,
        validate_args: bool | None = None,
    ) -> None:
        super().__init__((), validate_args, scale=scale, concentration=concentration, power=power)

    def _moment(self, order: int) -> Array:
        """E (X / scale)^order, which is infinite from the order concentration x power on."""
        share = order / self.concentration
        rest = jnp.where(share < self.power, self.power - share, 1)
        value = jnp.exp(gammaln(1 + share) + gammaln(rest) - gammaln(self.power))
        return jnp.where(share < self.power, value, jnp.inf)

    @property
    @compiled()
    def mean(self) -> Array:
        return self.scale * self._moment(1)

    @property
    @compiled()
    def variance(self) -> Array:
        first, second = self._moment(1), self._moment(2)
        return self.scale**2 * jnp.where(jnp.isinf(second), jnp.inf, second - first * first)

    def _log_density(self, x: Array) -> Array:
        y = self.concentration * log(x / self.scale)
        return log(self.concentration * self.power) - log(x) + y - (1 + self.power) * softplus(y)

    def _to_tails(self, x: Array) -> Tails:
        y = self.concentration * log(x / self.scale)
        return Tails.from_loglog(log(self.power) + log_softplus(y)).flip()

    def _log_quantile(self, tails: Tails, drawn: bool) -> Array:
        y = inverse_log_softplus(tails.flip().loglog - log(self.power))
        return log(self.scale) + y / self.concentration

    def _heaviness(self) -> Heaviness:
        return Heaviness(upper_index=self.concentration * self.power, upper_rate=0.0)

    def _estimate(self, x: Any, weights: Any) -> dict[str, Any]:
        # Start from the log-logistic law, whose log has a deviation of 1.8 / concentration.
        centre, spread = log_moments(x, weights)
        return {"scale": namespace(centre).exp(centre), "concentration": 1.8 / spread, "power": 1.0}
