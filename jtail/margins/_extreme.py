"""The generalised extreme value and Pareto laws.

Both are simple in the *reduced variate* y = log(1 + xi z) / xi of the standardised value z, which
is smooth through xi = 0.
"""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from jax.typing import ArrayLike
from numpyro.distributions import constraints
from scipy.special import zeta

from jtail._arrays import as_array, given, namespace
from jtail._compiled import compiled
from jtail._parameters import Location, Parameter, Scale
from jtail._ranges import Range
from jtail.margins._base import Heaviness, Margin
from jtail.special._elementary import exprel, horner, log, log1p_ratio, log_large
from jtail.special._tails import Tails


class _Shape(Parameter):
    def ends(self, dtype: Any = np.float64) -> tuple[float, float]:
        return -1.0, super().ends(dtype)[1]  # below -1 the likelihood has no maximum


class _Extreme(Margin):
    arg_constraints = {
        "loc": constraints.real,
        "scale": constraints.positive,
        "xi": constraints.real,
    }
    reparametrized_params = ["loc", "scale", "xi"]
    _kinds = {"loc": Location, "scale": Scale, "xi": _Shape}
    _bounded = True
    loc: Array
    scale: Array
    xi: Array

    def __init__(
        self,
        loc: ArrayLike = 0.0,
        scale: ArrayLike = 1.0,
        xi: ArrayLike = 0.0,
        *,
        validate_args: bool | None = None,
    ) -> None:
        super().__init__((), validate_args, loc=loc, scale=scale, xi=xi)

    def _reduced(self, x: Array) -> tuple[Array, Array]:
        """y, and whether it exists; where it does not, a stand-in that keeps gradients finite."""
        z = (jnp.where(jnp.isinf(x), self.loc, x) - self.loc) / self.scale
        exists = ~(self.xi * z <= -1) & ~jnp.isinf(x)
        z = jnp.where(exists, z, 1 / (2 + jnp.abs(self.xi)))
        return z * log1p_ratio(self.xi * z), exists

    def _from_reduced(self, y: Array) -> Array:
        return self.loc + self.scale * y * exprel(self.xi * y)

    def _end(self, sign: int) -> Array:
        """The end of the support that a shape of this sign has, or else an infinite one."""
        bounded = sign * self.xi > 0
        return jnp.where(
            bounded, self.loc - self.scale / jnp.where(bounded, self.xi, 1), -sign * jnp.inf
        )

    def _inside(self, x: Array) -> tuple[Array, Array, Array]:
        low, high = self._ends()
        below, above = x <= low, x >= high
        return (
            below,
            above,
            jnp.where(below | above, self.loc + self.scale / (2 + jnp.abs(self.xi)), x),
        )

    def _log_density_anywhere(self, x: Array) -> Array:
        return self._log_density(x)

    def _cautions(self) -> list[str]:
        return [irregular_note("the margin")] if self.xi <= -0.5 else []

    def _heaviness(self) -> Heaviness:
        xp = namespace(self.xi, self.scale)
        rate = xp.where(self.xi > 0, 0, xp.where(self.xi == 0, 1 / self.scale, np.inf))
        return Heaviness(upper_index=1 / abs(xp.maximum(self.xi, 0)), upper_rate=rate)

    def _covering(self, x: Any, loc: Any, scale: Any) -> dict[str, Any]:
        """A start at xi = 0, or at a fixed xi with a scale wide enough to hold all the data."""
        xi = given(self.xi, 0.0)
        least = 1.1 * (xi[:, None] * (loc[:, None] - x)).max(1)
        return {"loc": loc, "scale": namespace(scale, least).maximum(scale, least), "xi": xi}


def irregular_note(whose: str) -> str:
    return (
        f"xi of {whose} is at or below -0.5, where the likelihood is irregular and standard errors"
        " do not hold"
    )


def _index(alpha: Any, scale: Any) -> tuple[Any, Any]:
    Range(0).check(alpha, "alpha")
    Range(0).check(scale, "scale")
    return as_array(alpha), as_array(scale)


class GEV(_Extreme):
    """The law of maxima, with cdf exp(-(1 + xi z)^(-1 / xi)). A positive `xi` is a heavy tail."""

    @classmethod
    def gumbel(cls, loc: Any = 0.0, scale: Any = 1.0) -> Self:
        """The form exp(-exp(-z))."""
        return cls(loc, scale, 0.0)

    @classmethod
    def frechet(cls, alpha: Any, loc: Any = 0.0, scale: Any = 1.0) -> Self:
        """The form exp(-z^-alpha), above `loc`."""
        alpha, scale = _index(alpha, scale)
        return cls(as_array(loc) + scale, scale / alpha, 1 / alpha)

    @classmethod
    def weibull(cls, alpha: Any, loc: Any = 0.0, scale: Any = 1.0) -> Self:
        """The form exp(-(-z)^alpha), below `loc`, with `alpha` > 0."""
        alpha, scale = _index(alpha, scale)
        return cls(as_array(loc) - scale, scale / alpha, -1 / alpha)

    def _ends(self) -> tuple[Any, Any]:
        return self._end(1), self._end(-1)

    def _from_line(self, y: Array) -> tuple[Array, Array]:
        return self._from_reduced(y), log(self.scale) + self.xi * y

    def _to_line(self, x: Array) -> Array:
        y, exists = self._reduced(x)
        return jnp.where(exists, y, jnp.nan)

    def _log_density(self, x: Array) -> Array:
        y, exists = self._reduced(x)
        exists &= ~(y < -2 * log_large(y))
        y = jnp.where(exists, y, 0)
        return jnp.where(exists, -(1 + self.xi) * y - jnp.exp(-y) - log(self.scale), -jnp.inf)

    def _to_tails(self, x: Array) -> Tails:
        y = self._reduced(x)[0]
        return Tails.from_loglog(jnp.minimum(-y, 2 * log_large(y)))

    def _from_tails(self, tails: Tails) -> Array:
        return self._from_reduced(-tails.loglog)

    @property
    def mean(self) -> Array:
        return self._moments()[0]

    @property
    def variance(self) -> Array:
        return self._moments()[1]

    @compiled()
    def _moments(self) -> tuple[Array, Array]:
        # In log Gamma(1 - xi) / xi and its second difference, which have series at xi = 0.
        near, k = jnp.abs(self.xi) < 0.1, np.arange(2, 26)
        small = jnp.where(near, self.xi, 0)
        one, two = (jnp.where(near | (self.xi >= end), 0.25, self.xi) for end in (1, 0.5))
        first = jnp.where(
            near, horner([np.euler_gamma, *(zeta(k) / k).tolist()], small), gammaln(1 - one) / one
        )
        series = horner((zeta(k) * (2.0**k - 2) / k).tolist(), small)
        second = jnp.where(near, series, (gammaln(1 - 2 * two) - 2 * gammaln(1 - two)) / two**2)
        variance = (
            self.scale**2 * jnp.exp(2 * self.xi * first) * second * exprel(self.xi**2 * second)
        )
        mean = jnp.where(self.xi < 1, self._from_reduced(first), jnp.inf)
        return mean, jnp.broadcast_to(jnp.where(self.xi < 0.5, variance, jnp.inf), mean.shape)

    def _estimate(self, x: Any, weights: Any) -> dict[str, Any]:
        xp = namespace(x, weights)
        mean = xp.vecdot(weights, x)
        scale = xp.maximum(xp.vecdot(weights, abs(x - mean[:, None])), (mean - x.min(1)) / 4)
        return self._covering(x, given(self.loc, mean - np.euler_gamma * scale), scale)


class GPD(_Extreme):
    """The law of peaks over the threshold `loc`, with tail (1 + xi z)^(-1 / xi)."""

    _must_fix = "loc"

    @classmethod
    def exponential(cls, loc: Any = 0.0, scale: Any = 1.0) -> Self:
        """The form with tail exp(-z)."""
        return cls(loc, scale, 0.0)

    @classmethod
    def pareto(cls, alpha: Any, scale: Any = 1.0) -> Self:
        """The form with tail (x / scale)^-alpha, above `scale`."""
        alpha, scale = _index(alpha, scale)
        return cls(scale, scale / alpha, 1 / alpha)

    @classmethod
    def beta(cls, alpha: Any, scale: Any = 1.0) -> Self:
        """The form with tail (-x / scale)^alpha, from -`scale` to 0, with `alpha` > 0."""
        alpha, scale = _index(alpha, scale)
        return cls(-scale, scale / alpha, -1 / alpha)

    def _ends(self) -> tuple[Any, Any]:
        return self.loc, self._end(-1)

    def _from_line(self, y: Array) -> tuple[Array, Array]:
        # A value that rounded to the threshold would have a chance of zero, and stop a copula.
        least = self.loc + jnp.abs(self.loc) * jnp.finfo(y.dtype).eps
        x = jnp.maximum(self._from_reduced(jnp.exp(y)), least)
        return x, log(self.scale) + self.xi * jnp.exp(y) + y

    def _to_line(self, x: Array) -> Array:
        y, exists = self._reduced(x)
        return jnp.where(exists, log(y), jnp.nan)

    def _log_density(self, x: Array) -> Array:
        y, exists = self._reduced(x)
        return jnp.where(exists & ~(x < self.loc), -(1 + self.xi) * y - log(self.scale), -jnp.inf)

    def _to_tails(self, x: Array) -> Tails:
        return Tails.from_log(-self._reduced(x)[0]).flip()

    def _from_tails(self, tails: Tails) -> Array:
        return self._from_reduced(-tails.upper)

    @property
    @compiled()
    def mean(self) -> Array:
        return self.loc + self.mean_excess(self.loc)

    @property
    @compiled()
    def variance(self) -> Array:
        xi = jnp.where(self.xi < 0.5, self.xi, 0)
        value = jnp.where(self.xi < 0.5, (self.scale / (1 - xi)) ** 2 / (1 - 2 * xi), jnp.inf)
        return jnp.broadcast_to(value, self.batch_shape)

    @compiled()
    def mean_excess(self, threshold: Any) -> Array:
        """E(X - threshold | X > threshold); NaN above the support."""
        above, xi = threshold - self.loc, jnp.where(self.xi < 1, self.xi, 0)
        value = (self.scale + xi * jnp.maximum(above, 0)) / (1 - xi) - jnp.minimum(above, 0)
        return jnp.where(self.xi < 1, jnp.where(value < 0, jnp.nan, value), jnp.inf)

    def _estimate(self, x: Any, weights: Any) -> dict[str, Any]:
        return self._covering(x, self.loc, (weights * (x - self.loc[:, None])).sum(1))
