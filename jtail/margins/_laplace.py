"""The Laplace margin."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike
from numpyro.distributions import constraints

from jtail._arrays import given, namespace
from jtail._compiled import compiled
from jtail._parameters import Location, Scale
from jtail.margins._base import Heaviness, Margin
from jtail.special._elementary import LOG2, expm1, log, log1p, magnitude
from jtail.special._tails import Tails


class Laplace(Margin):
    """The law with density exp(-|x - loc| / scale) / (2 scale).

    Parameters
    ----------
    loc : float or array
        The mean, which is also the median.
    scale : float or array
        The mean distance from `loc`, above 0.
    validate_args : bool, optional
        Whether to check concrete parameters, as in NumPyro.
    """

    arg_constraints = {"loc": constraints.real, "scale": constraints.positive}
    reparametrized_params = ["loc", "scale"]
    _kinds = {"loc": Location, "scale": Scale}
    _exact_estimate = True
    loc: Array
    scale: Array

    def __init__(
        self, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0, *, validate_args: bool | None = None
    ) -> None:
        super().__init__((), validate_args, loc=loc, scale=scale)

    @property
    @compiled()
    def mean(self) -> Array:
        return jnp.broadcast_to(self.loc, self.batch_shape)

    @property
    @compiled()
    def variance(self) -> Array:
        return jnp.broadcast_to(2 * self.scale**2, self.batch_shape)

    def _log_density(self, x: Array) -> Array:
        return -jnp.abs(x - self.loc) / self.scale - log(2 * self.scale)

    def _to_tails(self, x: Array) -> Tails:
        z = (x - self.loc) / self.scale
        return Tails.from_logit(z + jnp.where(z < 0, -1, 1) * log1p(-expm1(-magnitude(z))))

    def _from_tails(self, tails: Tails) -> Array:
        size = magnitude(tails.logit)
        rest = jnp.where(size < 1, log1p(expm1(-size) / 2), log1p(jnp.exp(-size)) - LOG2)
        return self.loc + self.scale * (tails.logit + jnp.where(tails.logit < 0, -rest, rest))

    def _kinks(self) -> dict[str, float]:
        return {"loc": 1.0}

    def _heaviness(self) -> Heaviness:
        return Heaviness(upper_rate=1 / self.scale)

    def _estimate(self, x: Any, weights: Any) -> dict[str, Any]:
        xp, sets = namespace(x, weights), np.arange(len(x))
        order = xp.argsort(x)
        below = weights[sets[:, None], order].cumsum(1)
        # Where half the weight lies on each side of a gap, the median is the gap's middle.
        slack = 10 * x.shape[1] ** 0.5 * np.finfo(x.dtype).eps
        low, high = (x[sets, order[sets, (below < 0.5 + side).sum(1)]] for side in (-slack, slack))
        loc = given(self.loc, (low + high) / 2)
        return {"loc": loc, "scale": xp.vecdot(weights, abs(x - loc[:, None]))}
