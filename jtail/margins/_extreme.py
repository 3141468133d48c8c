"""The generalised extreme value and Pareto laws.

Both are simple in the *reduced variate* y = log(1 + xi z) / xi of the standardised value z, which
is smooth through xi = 0.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from numpy.typing import ArrayLike
from numpyro.distributions import constraints
from scipy import special

from jtail._arrays import as_array, given, namespace
from jtail._compiled import compiled
from jtail._parameters import Location, Parameter, Scale
from jtail._ranges import Range
from jtail._types import Floats
from jtail.margins._base import Heaviness, Margin, Refusal
from jtail.margins._l_moments import ByLMoments, Moments, growth
from jtail.special._elementary import exprel, horner, log, log1p_ratio, log_large
from jtail.special._tails import Tails


class _Shape(Parameter):
    def ends(self, dtype: Any = np.float64) -> tuple[float, float]:
        return -1.0, super().ends(dtype)[1]  # Below -1 the likelihood has no maximum.


class Reduced(Margin):
    """A law that is simple in the reduced variate, with `_bend` in the place of xi."""

    _abstract = True
    _bounded = True
    loc: Array
    scale: Array

    @property
    def _bend(self) -> Array:
        raise NotImplementedError

    def _reduced(self, x: Array) -> tuple[Array, Array]:
        """The reduced variate y of x, and whether it exists.

        Where it does not, y is a stand-in that keeps gradients finite.
        """
        z = (jnp.where(jnp.isinf(x), self.loc, x) - self.loc) / self.scale
        exists = ~(self._bend * z <= -1) & ~jnp.isinf(x)
        z = jnp.where(exists, z, 1 / (2 + jnp.abs(self._bend)))
        return z * log1p_ratio(self._bend * z), exists

    def _from_reduced(self, y: Array) -> Array:
        return self.loc + self.scale * y * exprel(self._bend * y)

    def _end(self, sign: int) -> Array:
        """The end of the support that a shape of this sign has, or else an infinite one."""
        bounded = sign * self._bend > 0
        return jnp.where(
            bounded, self.loc - self.scale / jnp.where(bounded, self._bend, 1), -sign * jnp.inf
        )

    def _ends(self) -> tuple[Any, Any]:
        return self._end(1), self._end(-1)

    def _from_line(self, y: Array) -> tuple[Array, Array]:
        return self._from_reduced(y), log(self.scale) + self._bend * y

    def _to_line(self, x: Array) -> Array:
        y, exists = self._reduced(x)
        return jnp.where(exists, y, jnp.nan)

    def _inside(self, x: Array) -> tuple[Array, Array, Array]:
        low, high = self._ends()
        below, above, inner = x <= low, x >= high, self.scale / (2 + jnp.abs(self._bend))
        return below, above, jnp.where(below | above, self.loc + inner, x)

    def _log_density_anywhere(self, x: Array) -> Array:
        return self._log_density(x)

    @staticmethod
    def _covering(x: Any, loc: Any, scale: Any, bend: Any) -> dict[str, Any]:
        """A start whose scale is wide enough to hold all the data, where the shape is fixed."""
        least = 1.1 * (bend[:, None] * (loc[:, None] - x)).max(1)
        return {"loc": loc, "scale": namespace(scale, least).maximum(scale, least)}


class Extreme(Reduced):
    """A law with a location, a scale and the shape xi, which is positive for a heavy tail."""

    arg_constraints = {
        "loc": constraints.real,
        "scale": constraints.positive,
        "xi": constraints.real,
    }
    reparametrized_params = ["loc", "scale", "xi"]
    _abstract = True
    _kinds: ClassVar[dict[str, type[Parameter]]] = {"loc": Location, "scale": Scale, "xi": _Shape}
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

    @property
    def _bend(self) -> Array:
        return self.xi

    def _cautions(self) -> list[str]:
        return [irregular_note("the margin")] if self.xi <= -0.5 else []

    def _heaviness(self) -> Heaviness:
        xp = namespace(self.xi, self.scale)
        rate = xp.where(self.xi > 0, 0, xp.where(self.xi == 0, 1 / self.scale, np.inf))
        return Heaviness(upper_index=1 / abs(xp.maximum(self.xi, 0)), upper_rate=rate)

    def _moments_from(self, first: Array, second: Array, size: Array) -> tuple[Array, Array]:
        """The mean and the variance, from two terms such as `gumbel_powers` gives.

        `size` is the shape of the heavier tail: the mean is finite below 1, and the variance below
        1/2.
        """
        spread = jnp.exp(2 * self.xi * first) * second * exprel(self.xi**2 * second)
        mean = jnp.where(size < 1, self._from_reduced(first), jnp.copysign(jnp.inf, self.xi))
        variance = jnp.where(size < 0.5, self.scale**2 * spread, jnp.inf)
        return mean, jnp.broadcast_to(variance, mean.shape)


def gumbel_powers(xi: Array) -> tuple[Array, Array]:
    """log E exp(xi Y) / xi and log(E exp(2 xi Y) / E exp(xi Y)^2) / xi^2, for a Gumbel Y.

    E exp(xi Y) is Gamma(1 - xi). Both ratios lose their digits near xi = 0, so a series serves
    there.
    """
    near, k = jnp.abs(xi) < 0.1, np.arange(2, 26)
    small = jnp.where(near, xi, 0)
    one, two = (jnp.where(near | (xi >= end), 0.25, xi) for end in (1, 0.5))
    first = horner([np.euler_gamma, *(special.zeta(k) / k).tolist()], small)
    second = horner((special.zeta(k) * (2.0**k - 2) / k).tolist(), small)
    return (
        jnp.where(near, first, gammaln(1 - one) / one),
        jnp.where(near, second, (gammaln(1 - 2 * two) - 2 * gammaln(1 - two)) / two**2),
    )


def irregular_note(whose: str) -> str:
    return (
        f"xi of {whose} is at or below -0.5, where the likelihood is irregular and standard errors"
        " do not hold"
    )


def _index(alpha: Any, scale: Any) -> tuple[Any, Any]:
    """A user's tail index and scale, checked."""
    Range(0).check(alpha, "alpha")
    Range(0).check(scale, "scale")
    return as_array(alpha), as_array(scale)


class GEV(Extreme, ByLMoments):
    """The law of maxima, with cdf exp(-(1 + xi z)^(-1 / xi)), where z = (x - loc) / scale.

    Parameters
    ----------
    loc : float or array
        The value at which the cdf is exp(-1).
    scale : float or array
        Above 0, in the data's units.
    xi : float or array
        Positive for a heavy upper tail, so it is minus SciPy's `c`. At 0 the law is Gumbel's, and
        below 0 it ends at `loc` - `scale` / `xi`.
    validate_args : bool, optional
        Whether to check concrete parameters, as in NumPyro.

    Examples
    --------
    The level that a yearly maximum passes once in 100 years:

    >>> from jtail import margins
    >>> law = margins.GEV(loc=30.0, scale=5.0, xi=0.1)
    >>> round(float(law.icdf(0.99)), 1)
    59.2
    """

    _shape_range = (-8.0, 6.0)

    @classmethod
    def gumbel(cls, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> Self:
        """Gumbel's law, with cdf exp(-exp(-z)), where z = (x - loc) / scale.

        Parameters
        ----------
        loc : float or array
            The mode.
        scale : float or array
            Above 0.

        Returns
        -------
        GEV
            With `xi` = 0.
        """
        return cls(loc, scale, 0.0)

    @classmethod
    def frechet(cls, alpha: ArrayLike, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> Self:
        """Fréchet's law, with cdf exp(-z^-alpha), where z = (x - loc) / scale.

        Parameters
        ----------
        alpha : float or array
            The tail index, above 0.
        loc : float or array
            The lower end of the support.
        scale : float or array
            Above 0.

        Returns
        -------
        GEV
            With `xi` = 1 / `alpha`. Its own `loc` and `scale` are not those given here.
        """
        index, unit = _index(alpha, scale)
        return cls(as_array(loc) + unit, unit / index, 1 / index)

    @classmethod
    def weibull(cls, alpha: ArrayLike, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> Self:
        """The reversed Weibull law, with cdf exp(-(-z)^alpha), where z = (x - loc) / scale.

        Parameters
        ----------
        alpha : float or array
            The shape, above 0.
        loc : float or array
            The upper end of the support.
        scale : float or array
            Above 0.

        Returns
        -------
        GEV
            With `xi` = -1 / `alpha`. Its own `loc` and `scale` are not those given here.
        """
        index, unit = _index(alpha, scale)
        return cls(as_array(loc) - unit, unit / index, -1 / index)

    def _log_density(self, x: Array) -> Array:
        y, exists = self._reduced(x)
        exists &= ~(y < -2 * log_large(y))  # Further down, exp(-y) would overflow.
        y = jnp.where(exists, y, 0)
        return jnp.where(exists, -(1 + self.xi) * y - jnp.exp(-y) - log(self.scale), -jnp.inf)

    def _to_tails(self, x: Array) -> Tails:
        y = self._reduced(x)[0]
        return Tails.from_loglog(jnp.minimum(-y, 2 * log_large(y)))

    def _from_tails(self, tails: Tails) -> Array:
        return self._from_reduced(-tails.loglog)

    @compiled()
    def _moments(self) -> tuple[Array, Array]:
        return self._moments_from(*gumbel_powers(self.xi), self.xi)

    def _estimate(self, x: Any, weights: Any) -> dict[str, Any]:
        xp = namespace(x, weights)
        mean = xp.vecdot(weights, x)
        scale = xp.maximum(xp.vecdot(weights, abs(x - mean[:, None])), (mean - x.min(1)) / 4)
        loc, xi = given(self.loc, mean - np.euler_gamma * scale), given(self.xi, 0.0)
        return self._covering(x, loc, scale, xi) | {"xi": xi}

    @staticmethod
    def _standard_l_moments(xi: Floats) -> Moments:
        tiny, half = np.abs(xi) < 1e-6, growth(np.log(2), xi)
        exact = special.gammaln(1 - xi) / np.where(tiny, 1, xi)
        centre = np.where(tiny, np.euler_gamma + np.pi**2 / 12 * xi, exact)
        return growth(centre, xi), half * np.exp(xi * centre), 2 * growth(np.log(3), xi) / half - 3

    @staticmethod
    def _standard_values(p: Floats, xi: Floats) -> Floats:
        return growth(-np.log(-np.log(p)), xi)


class GPD(Extreme):
    """The law of peaks over a threshold, with tail (1 + xi z)^(-1 / xi); z = (x - loc) / scale.

    Parameters
    ----------
    loc : float or array
        The threshold, which is the lower end of the support. A fit needs it in `fixed`.
    scale : float or array
        Above 0, in the data's units.
    xi : float or array
        Positive for a heavy tail. At 0 the law is exponential, and below 0 it ends at `loc` -
        `scale` / `xi`.
    validate_args : bool, optional
        Whether to check concrete parameters, as in NumPyro.

    Examples
    --------
    >>> from jtail import margins
    >>> law = margins.GPD(loc=10.0, scale=2.0, xi=0.5)
    >>> round(float(law.sf(14.0)), 3), round(float(law.mean_excess(14.0)), 3)
    (0.25, 8.0)
    """

    _must_fix = "loc"

    @classmethod
    def exponential(cls, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> Self:
        """The exponential law, with tail exp(-(x - loc) / scale).

        Parameters
        ----------
        loc : float or array
            The lower end of the support.
        scale : float or array
            The mean excess over `loc`, above 0.

        Returns
        -------
        GPD
            With `xi` = 0.
        """
        return cls(loc, scale, 0.0)

    @classmethod
    def pareto(cls, alpha: ArrayLike, scale: ArrayLike = 1.0) -> Self:
        """Pareto's law, with tail (x / scale)^-alpha.

        Parameters
        ----------
        alpha : float or array
            The tail index, above 0.
        scale : float or array
            The lower end of the support, above 0.

        Returns
        -------
        GPD
            With `xi` = 1 / `alpha`. Its own `scale` is that given here over `alpha`.
        """
        index, unit = _index(alpha, scale)
        return cls(unit, unit / index, 1 / index)

    @classmethod
    def beta(cls, alpha: ArrayLike, scale: ArrayLike = 1.0) -> Self:
        """The bounded form, with tail (-x / scale)^alpha from -`scale` to 0.

        Parameters
        ----------
        alpha : float or array
            The shape, above 0.
        scale : float or array
            The width of the support, above 0.

        Returns
        -------
        GPD
            With `xi` = -1 / `alpha`. Its own `scale` is that given here over `alpha`.
        """
        index, unit = _index(alpha, scale)
        return cls(-unit, unit / index, -1 / index)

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
    def mean_excess(self, threshold: ArrayLike) -> Array:
        """The mean excess over a threshold: E(X - threshold | X > threshold).

        Parameters
        ----------
        threshold : float or array
            In the data's units. It broadcasts with `batch_shape`.

        Returns
        -------
        array
            It is infinite for an `xi` of 1 or more, and NaN above the support.
        """
        above, xi = jnp.asarray(threshold) - self.loc, jnp.where(self.xi < 1, self.xi, 0)
        value = (self.scale + xi * jnp.maximum(above, 0)) / (1 - xi) - jnp.minimum(above, 0)
        return jnp.where(self.xi < 1, jnp.where(value < 0, jnp.nan, value), jnp.inf)

    def _refusals(self, x: Any) -> Iterator[Refusal]:
        yield x < self.loc, f"the gpd margin takes no values below its loc of {self.loc:g}"

    def _estimate(self, x: Any, weights: Any) -> dict[str, Any]:
        scale, xi = (weights * (x - self.loc[:, None])).sum(1), given(self.xi, 0.0)
        return self._covering(x, self.loc, scale, xi) | {"xi": xi}
