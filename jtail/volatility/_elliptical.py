"""Lindskog and Hult's GARCH-type series, in which one volatility drives all the variables."""

from __future__ import annotations

import math
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jtail._arrays import as_array, typed_key
from jtail._compiled import compiled
from jtail._types import Floats
from jtail.copulas._elliptical import invert
from jtail.elliptical._law import cholesky
from jtail.special import _draws, _loops
from jtail.special._elementary import log, log1p
from jtail.special._student import inverse_beta
from jtail.volatility._dynamics import Filtered, Parameters
from jtail.volatility._persistence import check_recursion
from jtail.volatility._recursion import accumulate, backcast


class EllipticalGARCH(Parameters):
    """X = sqrt(h) Z, with next h = omega + alpha X' `dispersion`^-1 X + beta h.

    One variance h drives all the series, which have a mean of 0. Sums over several days are
    elliptical too, with the same correlations. A `persistence` of 1 or more gives a warning.
    `jtail.fit_elliptical_garch` fits this model.

    Parameters
    ----------
    omega : float
        The constant, above 0.
    alpha, beta : float
        The weights of the last row's squared norm and of its h, each 0 or more.
    dispersion : array [series, series]
        The covariance of Z, which must be positive definite.
    df : float, optional
        Z is multivariate t with `df` > 2 degrees of freedom, or by default normal.
    """

    # The parameters need no kinds, since this model's fit has a search of its own.
    _kinds = dict.fromkeys(["omega", "alpha", "beta", "dispersion", "df"])
    omega: Any
    alpha: Any
    beta: Any
    dispersion: Any
    df: Any

    def __init__(
        self,
        omega: ArrayLike,
        alpha: ArrayLike,
        beta: ArrayLike,
        dispersion: ArrayLike,
        df: ArrayLike | None = None,
    ) -> None:
        cholesky(dispersion)
        self.omega, self.alpha, self.beta = map(as_array, (omega, alpha, beta))
        self.dispersion, self.df = as_array(dispersion), None if df is None else as_array(df)
        check_recursion(self)

    @property
    def persistence(self) -> float | Floats | Array:
        """alpha x the number of series + beta, a number. Below 1, shocks die away."""
        return self.alpha * len(self.dispersion) + self.beta

    def _run(self, x: Array, weights: Array, first: Any) -> tuple[Array, Array]:
        """The squared norms of x[row, variable], and h for each row and the one after."""
        white = jnp.matmul(x, invert(jnp.linalg.cholesky(self.dispersion)).T, precision="highest")
        squares = (white * white).sum(1)
        if first is None:
            first = self.omega + self.persistence * backcast(squares, weights) / x.shape[1]
        return squares, accumulate(
            jnp.pad(self.omega + self.alpha * squares, (1, 0)).at[0].add(first), self.beta
        )

    def _log_densities(self, x: Array, weights: Array) -> Array:
        """The log density of each row of x[row, variable], given the rows before it."""
        squares, variances = self._run(x, weights, None)
        dim, squares = x.shape[1], squares / variances[:-1]
        volume = (
            dim / 2 * log(variances[:-1])
            + log(jnp.diag(jnp.linalg.cholesky(self.dispersion))).sum()
        )
        if self.df is None:
            return -squares / 2 - dim / 2 * math.log(2 * math.pi) - volume
        constant = log(inverse_beta(self.df + np.arange(dim, dtype=x.dtype))).sum()
        constant -= dim / 2 * log(self.df - 2)
        return constant - (self.df + dim) / 2 * log1p(squares / (self.df - 2)) - volume

    @compiled()
    def filter(self, x: ArrayLike, first_variance: ArrayLike | None = None) -> Filtered:
        """Run the model over a table of returns.

        Parameters
        ----------
        x : array [row, series]
            Oldest first, with any mean already removed.
        first_variance : float, optional
            The first row's h. By default it comes from the sizes of the first 75 rows.

        Returns
        -------
        Filtered
            Its variances are those of the common factor h. Its residuals are Z, as [row, series].
        """
        x = jnp.asarray(x)
        if x.shape[1:] != self.dispersion.shape[:1]:
            raise ValueError(f"x must be [row, {len(self.dispersion)}]; got the shape {x.shape}")
        variances = self._run(x, jnp.ones_like(x[:, 0]), first_variance)[1]
        return Filtered(variances[:-1], x / jnp.sqrt(variances[:-1, None]), variances[-1])

    def simulate(
        self, key: Array, variance: ArrayLike, steps: int, sample_shape: tuple[int, ...] = ()
    ) -> Array:
        """Paths of daily returns.

        Parameters
        ----------
        key : PRNG key
            Such as `jax.random.key(0)`.
        variance : float
            The first day's h.
        steps : int
            The number of days.
        sample_shape : tuple of int
            How many paths to draw; by default one.

        Returns
        -------
        array [day, *sample_shape, series]
        """
        return self._walk(
            typed_key(key), variance, operator.index(steps), tuple(sample_shape), False
        )

    def sample_sums(
        self, key: Array, variance: ArrayLike, days: int, sample_shape: tuple[int, ...] = ()
    ) -> Array:
        """The sums of `simulate`'s paths over their days, without holding the paths.

        Parameters
        ----------
        key : PRNG key
            Such as `jax.random.key(0)`.
        variance : float
            The first day's h.
        days : int
            The number of days in each sum.
        sample_shape : tuple of int
            How many sums to draw; by default one.

        Returns
        -------
        array [*sample_shape, series]
        """
        return self._walk(typed_key(key), variance, operator.index(days), tuple(sample_shape), True)

    @compiled("steps", "shape", "summed")
    def _walk(
        self, key: Array, variance: Any, steps: int, shape: tuple[int, ...], summed: bool
    ) -> Array:
        """The paths or their sums. The loop runs on uncorrelated values, which are mixed last."""
        dim, dtype = len(self.dispersion), variance.dtype

        def day(state: tuple[Array, Array], key: Array) -> tuple[tuple[Array, Array], Array | None]:
            (total, h), (key, gamma_key) = state, jax.random.split(key)
            z = _draws.normal(key, (*shape, dim), dtype)
            if self.df is not None:
                z *= jnp.sqrt(
                    (self.df - 2) / (2 * jax.random.gamma(gamma_key, self.df / 2, shape, dtype))
                )[..., None]
            white = jnp.sqrt(h)[..., None] * z
            following = self.omega + self.alpha * (white * white).sum(-1) + self.beta * h
            return (total + white, following), None if summed else white

        start = jnp.zeros((*shape, dim), dtype), jnp.broadcast_to(variance, shape)
        (total, _), paths = _loops.scan(day, start, jax.random.split(key, steps))
        return jnp.matmul(
            total if paths is None else paths,
            jnp.linalg.cholesky(self.dispersion).T,
            precision="highest",
        )
