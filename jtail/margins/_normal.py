"""The normal margin."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike
from numpyro.distributions import constraints

from jtail._arrays import given, namespace
from jtail._compiled import compiled
from jtail._parameters import Location, Scale
from jtail.margins._base import Margin
from jtail.special._normal import LOG_ROOT_2PI, drawn_normal
from jtail.special._tails import Tails


class Normal(Margin):
    """The normal law.

    Parameters
    ----------
    loc : float or array
        The mean.
    scale : float or array
        The standard deviation, above 0.
    validate_args : bool, optional
        Whether to check concrete parameters, as in NumPyro.
    """

    arg_constraints = {"loc": constraints.real, "scale": constraints.positive}
    reparametrized_params = ["loc", "scale"]
    _kinds = {"loc": Location, "scale": Scale}
    _exact_estimate = _on_host = True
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
        return jnp.broadcast_to(self.scale**2, self.batch_shape)

    def _log_density(self, x: Array) -> Array:
        log_scale = namespace(x, self.scale).log(self.scale)
        return -0.5 * ((x - self.loc) / self.scale) ** 2 - (log_scale + LOG_ROOT_2PI)

    def _to_tails(self, x: Array) -> Tails:
        return Tails.from_score((x - self.loc) / self.scale)

    def _from_tails(self, tails: Tails) -> Array:
        return self.loc + self.scale * tails.normal_score

    def _from_draws(self, tails: Tails) -> Array:
        score = drawn_normal(tails.lower, tails.upper) if tails.score is None else tails.score
        return self.loc + self.scale * score

    def _estimate(self, x: Any, weights: Any) -> dict[str, Any]:
        xp = namespace(x, weights)
        loc = given(self.loc, xp.vecdot(weights, x))
        gaps = x - loc[:, None]
        unit = abs(gaps).max(1)  # Dividing by it keeps the squares from overflowing.
        return {
            "loc": loc,
            "scale": unit * xp.sqrt(xp.vecdot(weights, (gaps / unit[:, None]) ** 2)),
        }
