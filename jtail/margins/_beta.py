"""The beta margin."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike
from numpyro.distributions import constraints

from jtail._arrays import namespace
from jtail._compiled import compiled
from jtail.margins._amount import Concentration
from jtail.margins._base import Margin, Refusal
from jtail.special._elementary import log, log1p, logit_of, sigmoid
from jtail.special._incomplete import BETA, beta_logit, log_beta_density
from jtail.special._inverse import invert
from jtail.special._tails import Tails


class Beta(Margin):
    """The law of a share, with a density in proportion to x^(a - 1) (1 - x)^(b - 1).

    Parameters
    ----------
    concentration1 : float or array
        a, above 0.
    concentration0 : float or array
        b, above 0.
    validate_args : bool, optional
        Whether to check concrete parameters, as in NumPyro.
    """

    arg_constraints = dict.fromkeys(["concentration1", "concentration0"], constraints.positive)
    reparametrized_params = ["concentration1", "concentration0"]
    _kinds = dict.fromkeys(arg_constraints, Concentration)
    _bounded = True
    concentration1: Array
    concentration0: Array

    def __init__(
        self,
        concentration1: ArrayLike,
        concentration0: ArrayLike,
        *,
        validate_args: bool | None = None,
    ) -> None:
        shapes = {"concentration1": concentration1, "concentration0": concentration0}
        super().__init__((), validate_args, **shapes)

    @property
    def _shapes(self) -> tuple[Array, Array]:
        return self.concentration1, self.concentration0

    @property
    @compiled()
    def mean(self) -> Array:
        return self.concentration1 / sum(self._shapes)

    @property
    @compiled()
    def variance(self) -> Array:
        total = sum(self._shapes)
        return self.mean * self.concentration0 / (total * (total + 1))

    def _ends(self) -> tuple[Any, Any]:
        return 0.0, 1.0

    def _from_line(self, y: Array) -> tuple[Array, Array]:
        x = Tails.from_logit(y)
        return x.uniform, x.lower + x.upper

    def _to_line(self, x: Array) -> Array:
        return logit_of(x)

    def _log_density(self, x: Array) -> Array:
        return log_beta_density(*self._shapes, logit_of(x)) - log(x) - log1p(-x)

    def _to_tails(self, x: Array) -> Tails:
        return Tails.from_logit(beta_logit(*self._shapes, logit_of(x)))

    def _from_tails(self, tails: Tails) -> Array:
        return sigmoid(invert(BETA, self._shapes, tails.logit, False))

    def _from_draws(self, tails: Tails) -> Array:
        x = sigmoid(invert(BETA, self._shapes, tails.logit, True))
        limits = jnp.finfo(x.dtype)
        # A draw that rounded to 0 or 1 would have no density.
        return jnp.clip(x, limits.tiny, 1 - limits.epsneg)

    def _refusals(self, x: Any) -> Iterator[Refusal]:
        rule = "the beta margin takes only shares strictly between 0 and 1"
        yield (x < 0) | (x > 1), f"{rule}; divide by the whole, or by 100 for percent"
        yield x == 0, f'{rule}; for zeros among them, choose "zeroinflated beta"'
        yield x == 1, f'{rule}; for ones among them, fit 1 - x with "zeroinflated beta"'

    def _estimate(self, x: Any, weights: Any) -> dict[str, Any]:
        xp = namespace(x, weights)
        mean = xp.vecdot(weights, x)
        total = xp.vecdot(weights, x * (1 - x)) / xp.vecdot(weights, (x - mean[:, None]) ** 2)
        return {"concentration1": mean * total, "concentration0": (1 - mean) * total}
