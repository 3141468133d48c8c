"""The skewed t margin."""

from __future__ import annotations

from typing import Any, Self

import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike
from numpyro.distributions import constraints

from jtail._compiled import compiled
from jtail._parameters import Degrees, Location, Scale
from jtail.margins._base import Heaviness, Margin
from jtail.margins._student import StudentT
from jtail.special._elementary import LOG2, log, log1p
from jtail.special._student import inverse_beta
from jtail.special._tails import Tails


class SkewStudentT(Margin):
    """A t law whose halves are stretched: by 1 - `skew` below its mode, and by 1 + `skew` above.

    This is Hansen's skewed t, which the `arch` package uses, before it is moved to a mean of 0 and
    a variance of 1. With `skew=0` it is `StudentT`.

    Parameters
    ----------
    df : float or array
        The degrees of freedom of both tails, above 0.
    loc : float or array
        The mode.
    scale : float or array
        The mean of the two halves' scales.
    skew : float or array
        Between -1 and 1. Below 0, the lower tail is the longer one.
    validate_args : bool, optional
        Whether to check concrete parameters, as in NumPyro.
    """

    arg_constraints = {
        "df": constraints.positive,
        "loc": constraints.real,
        "scale": constraints.positive,
        "skew": constraints.open_interval(-1.0, 1.0),
    }
    reparametrized_params = ["df", "loc", "scale", "skew"]
    _kinds = {"df": Degrees, "loc": Location, "scale": Scale}
    df: Array
    loc: Array
    scale: Array
    skew: Array

    def __init__(
        self,
        df: ArrayLike,
        loc: ArrayLike = 0.0,
        scale: ArrayLike = 1.0,
        skew: ArrayLike = 0.0,
        *,
        validate_args: bool | None = None,
    ) -> None:
        super().__init__((), validate_args, df=df, loc=loc, scale=scale, skew=skew)

    @classmethod
    def _with_moments(cls, mean: Any, variance: Any, df: Any, skew: Any) -> Self:
        """The member that has this mean and variance, for `df` above 2."""
        shift, spread = _moments(df, skew)
        scale = (variance / spread) ** 0.5
        return cls._make((), df=df, loc=mean - scale * shift, scale=scale, skew=skew)

    @property
    @compiled()
    def mean(self) -> Array:
        shift = _shift(jnp.where(self.df > 1, self.df, 2), self.skew)
        return jnp.where(self.df > 1, self.loc + self.scale * shift, jnp.nan)

    @property
    @compiled()
    def variance(self) -> Array:
        finite = self.scale**2 * _moments(jnp.where(self.df > 2, self.df, 3), self.skew)[1]
        value = jnp.where(self.df > 2, finite, jnp.where(self.df > 1, jnp.inf, jnp.nan))
        return jnp.broadcast_to(value, self.batch_shape)

    def _half(self, below: Array) -> tuple[StudentT, Array]:
        """The t law that one half follows, and the log of that half's stretch."""
        extra = jnp.where(below, -self.skew, self.skew)
        law = StudentT._make((), df=self.df, loc=self.loc, scale=self.scale * (1 + extra))
        return law, log1p(extra)

    def _log_density(self, x: Array) -> Array:
        stretch = jnp.where(x < self.loc, 1 / (1 - self.skew), 1 / (1 + self.skew))
        centred = StudentT._make((), df=self.df, loc=0.0, scale=self.scale)
        return centred._log_density((x - self.loc) * stretch)

    def _to_tails(self, x: Array) -> Tails:
        below = x < self.loc
        law, stretch = self._half(below)
        return _rescaled(law._to_tails(x), below, stretch)

    def _of_half(self, tails: Tails) -> tuple[StudentT, Tails]:
        """The t law of the half in which these probabilities lie, and the same under that law."""
        below = tails.lower < log(1 - self.skew) - LOG2
        law, stretch = self._half(below)
        return law, _rescaled(tails, below, -stretch)

    def _from_tails(self, tails: Tails) -> Array:
        return StudentT._from_tails(*self._of_half(tails))

    def _from_draws(self, tails: Tails) -> Array:
        return StudentT._from_draws(*self._of_half(tails))

    def _heaviness(self) -> Heaviness:
        return Heaviness(self.df, self.df, 0.0)

    def _estimate(self, x: Any, weights: Any) -> dict[str, Any]:
        return StudentT._make(())._estimate(x, weights) | {"skew": 0.0}


def _rescaled(tails: Tails, below: Array, log_factor: Array) -> Tails:
    """`tails` with the lower chance multiplied by a factor where `below`, and else the upper."""
    near = Tails.from_log(jnp.where(below, tails.lower, tails.upper) + log_factor)
    return Tails.where(below, near, near.flip())


def _shift(df: Any, skew: Any) -> Any:
    """The mean, for a `loc` of 0 and a `scale` of 1."""
    return 4 * skew * df**0.5 * inverse_beta(df) / (df - 1)


def _moments(df: Any, skew: Any) -> tuple[Any, Any]:
    """The mean and the variance, for a `loc` of 0 and a `scale` of 1."""
    shift = _shift(df, skew)
    return shift, (1 + 3 * skew * skew) * df / (df - 2) - shift * shift
