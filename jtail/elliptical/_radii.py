"""The radial laws of the two best-known elliptical families."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import Array, random
from jax.scipy.special import betaln, gammaln
from numpy.typing import ArrayLike
from numpyro.distributions import Distribution, constraints

from jtail._arrays import as_array, float_type
from jtail._compiled import compiled
from jtail._model import Model, checked_sample
from jtail.special._elementary import LOG2, log
from jtail.special._student import log1p_square


class _NormalRadius(Model):
    arg_constraints = {"dim": constraints.positive}
    support = constraints.positive
    dim: Array

    def __init__(self, **parameters: Any) -> None:
        super().__init__((), None, **parameters)

    def _log_gamma(self, key: Array, concentration: Any, shape: tuple[int, ...]) -> Array:
        return random.loggamma(key, concentration, shape + self.batch_shape, float_type(self))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return jnp.exp((LOG2 + self._log_gamma(key, self.dim / 2, sample_shape)) / 2)

    @checked_sample
    @compiled()
    def log_prob(self, value: Any) -> Array:
        half = self.dim / 2
        return (self.dim - 1) * log(value) - value * value / 2 - (half - 1) * LOG2 - gammaln(half)


class _StudentRadius(_NormalRadius):
    arg_constraints = {"dim": constraints.positive, "df": constraints.positive}
    df: Array

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        key, other = random.split(key)
        shrink = self._log_gamma(other, self.df / 2, sample_shape) - jnp.log(self.df / 2)
        return super().sample(key, sample_shape) * jnp.exp(-shrink / 2)

    @checked_sample
    @compiled()
    def log_prob(self, value: Any) -> Array:
        dim, df = self.dim, self.df
        constant = LOG2 - betaln(dim / 2, df / 2) - dim / 2 * log(df)
        return (
            constant + (dim - 1) * log(value) - (dim + df) / 2 * log1p_square(value / jnp.sqrt(df))
        )


def normal_radius(dim: int) -> Distribution:
    """The law of the radius R that makes mu + R A U normal: R^2 is chi-squared.

    Parameters
    ----------
    dim : int
        The number of columns of A, which gives R^2 its degrees of freedom.

    Returns
    -------
    Distribution
        For the `radial` of `Elliptical`, whose dispersion is then its covariance.
    """
    return _NormalRadius(dim=as_array(dim))


def student_radius(dim: int, df: ArrayLike) -> Distribution:
    """The law of the radius R that makes mu + R A U Student's t: R^2 / dim is F(dim, df).

    Parameters
    ----------
    dim : int
        The number of columns of A.
    df : float
        The degrees of freedom, above 0, which are also the tail index of R.

    Returns
    -------
    Distribution
        For the `radial` of `Elliptical`.
    """
    return _StudentRadius(dim=as_array(dim), df=df)
