"""The lognormal margin, and what it shares with other laws of exp(Y)."""

from __future__ import annotations

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike
from numpyro.distributions import constraints

from jtail._arrays import namespace
from jtail._compiled import compiled
from jtail._parameters import LogLocation
from jtail.margins._amount import Amount
from jtail.margins._base import Heaviness, Margin
from jtail.margins._normal import Normal
from jtail.special._elementary import expm1, log
from jtail.special._tails import Tails


class Logged(Amount):
    """The law of exp(Y), with the parameters of Y."""

    _abstract = True
    _kinds = {"loc": LogLocation}
    _family_of_log: ClassVar[type[Margin]]
    loc: Array
    scale: Array

    @property
    def _of_log(self) -> Any:
        """The law of Y."""
        return self._family_of_log._make((), **self.get_args())

    def _frame(self) -> tuple[Any, Any]:
        return 0.0, namespace(self.loc).exp(self.loc)

    def _log_density(self, x: Array) -> Array:
        return self._of_log._log_density(log(x)) - log(x)

    def _to_tails(self, x: Array) -> Tails:
        return self._of_log._to_tails(log(x))

    def _log_quantile(self, tails: Tails, drawn: bool) -> Array:
        return self._of_log._from_draws(tails) if drawn else self._of_log._from_tails(tails)

    def _estimate(self, x: Any, weights: Any) -> dict[str, Any]:
        return self._of_log._estimate(namespace(x).log(x), weights)


class LogNormal(Logged):
    """The law whose logarithm is normal.

    Parameters
    ----------
    loc : float or array
        The mean of the natural logarithm, so the median is exp(`loc`).
    scale : float or array
        The standard deviation of that logarithm.
    validate_args : bool, optional
        Whether to check concrete parameters, as in NumPyro.
    """

    arg_constraints = {"loc": constraints.real, "scale": constraints.positive}
    reparametrized_params = ["loc", "scale"]
    _family_of_log = Normal
    _exact_estimate = True

    def __init__(
        self, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0, *, validate_args: bool | None = None
    ) -> None:
        super().__init__((), validate_args, loc=loc, scale=scale)

    @property
    @compiled()
    def mean(self) -> Array:
        return jnp.exp(self.loc + self.scale**2 / 2)

    @property
    @compiled()
    def variance(self) -> Array:
        return self.mean**2 * expm1(self.scale**2)

    def _heaviness(self) -> Heaviness:
        return Heaviness(upper_rate=0.0)
