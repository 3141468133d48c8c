"""The law of a variable that is modelled only above a threshold."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike
from numpyro.distributions import constraints

from jtail._compiled import compiled
from jtail._parameters import Bound, Chance
from jtail._ranges import Range
from jtail.margins._base import Heaviness, Margin
from jtail.margins._extreme import GPD
from jtail.special._elementary import log, log1p
from jtail.special._tails import Tails


class CensoredGPD(Margin):
    """The law of max(X, threshold), where X has a GPD tail: a margin of `extremes.fit_joint_gpd`.

    It says nothing of X below the threshold. At the threshold, `log_prob` is the log of the chance
    1 - `rate`, and not of a density.

    Parameters
    ----------
    threshold : float or array
        Where the tail begins.
    rate : float or array
        The chance that X is above the threshold, between 0 and 1.
    scale, xi : float or array
        Of the excesses, as for `GPD`.
    validate_args : bool, optional
        Whether to check concrete parameters, as in NumPyro.
    """

    arg_constraints = {
        "threshold": constraints.real,
        "rate": constraints.unit_interval,
        "scale": constraints.positive,
        "xi": constraints.real,
    }
    _kinds = {"threshold": Bound, "rate": Chance} | {k: GPD._kinds[k] for k in ("scale", "xi")}
    _abstract = _atoms = _bounded = True
    threshold: Array
    rate: Array
    scale: Array
    xi: Array

    def __init__(
        self,
        threshold: ArrayLike,
        rate: ArrayLike,
        scale: ArrayLike = 1.0,
        xi: ArrayLike = 0.0,
        *,
        validate_args: bool | None = None,
    ) -> None:
        super().__init__((), validate_args, threshold=threshold, rate=rate, scale=scale, xi=xi)

    @classmethod
    def _range(cls, name: str, dim: int) -> Range:
        return Range(0, 1) if name == "rate" else super()._range(name, dim)

    @property
    def _tail(self) -> GPD:
        return GPD._make((), loc=self.threshold, scale=self.scale, xi=self.xi)

    @compiled()
    def _moments(self) -> tuple[Array, Array]:
        excess = self._tail.mean - self.threshold
        variance = self.rate * (self._tail.variance + (1 - self.rate) * excess**2)
        return self.threshold + self.rate * excess, variance

    def _heaviness(self) -> Heaviness:
        return self._tail._heaviness()

    def _ends(self) -> tuple[Any, Any]:
        return self._tail._ends()

    def _inside(self, x: Array) -> tuple[Array, Array, Array]:
        below, above = x < self.threshold, x >= self._ends()[1]
        return below, above, jnp.where(below | above, self.threshold, x)

    def _at_atom(self, x: Any) -> Any:
        return x == self.threshold

    def _log_density(self, x: Array) -> Array:
        beyond = log(self.rate) + self._tail._log_density(x)
        return jnp.where(self._at_atom(x), log1p(-self.rate), beyond)

    def _to_tails(self, x: Array) -> Tails:
        return Tails.from_log(log(self.rate) - self._tail._reduced(x)[0]).flip()

    def _cell(self, x: Array) -> tuple[Array, Array]:
        upper = self._tails_anywhere(x).logit
        return jnp.where(self._at_atom(x), -jnp.inf, upper), upper

    def _from_tails(self, tails: Tails) -> Array:
        return self._tail._from_reduced(jnp.maximum(log(self.rate) - tails.upper, 0))
