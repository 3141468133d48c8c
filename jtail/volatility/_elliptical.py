"""Lindskog and Hult's GARCH-type series, in which one volatility drives all the variables."""

import math
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtail._arrays import as_array, typed_key
from jtail._compiled import compiled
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

    Z has mean 0 and the covariance `dispersion`. It is multivariate t with `df` > 2 degrees of
    freedom, or normal if that is None. Sums over several days are elliptical too, with the same
    correlations.
    """

    _kinds = dict.fromkeys(["omega", "alpha", "beta", "dispersion", "df"])  # it has its own search
    omega: Any
    alpha: Any
    beta: Any
    dispersion: Any
    df: Any

    def __init__(self, omega: Any, alpha: Any, beta: Any, dispersion: Any, df: Any = None) -> None:
        cholesky(dispersion)
        self.omega, self.alpha, self.beta = map(as_array, (omega, alpha, beta))
        self.dispersion, self.df = as_array(dispersion), None if df is None else as_array(df)
        check_recursion(self)

    @property
    def persistence(self) -> Any:
        return self.alpha * len(self.dispersion) + self.beta

    def _run(self, x: Array, weights: Array, first: Array | None) -> tuple[Array, Array]:
        """The squared norms of x[row, variable], and h for each row and the one after."""
        white = jnp.matmul(x, invert(jnp.linalg.cholesky(self.dispersion)).T, precision="highest")
        squares = (white * white).sum(1)
        if first is None:
            first = self.omega + self.persistence * backcast(squares, weights) / x.shape[1]
        return squares, accumulate(
            jnp.pad(self.omega + self.alpha * squares, (1, 0)).at[0].add(first), self.beta
        )

    def _log_densities(self, x: Array, weights: Array) -> Array:
        squares, variances = self._run(x, weights, None)
        dim, squares = x.shape[1], squares / variances[:-1]
        volume = (
            dim / 2 * log(variances[:-1])
            + log(jnp.diag(jnp.linalg.cholesky(self.dispersion))).sum()
        )
        if self.df is None:
            return -squares / 2 - dim / 2 * math.log(2 * math.pi) - volume
        constant = log(inverse_beta(self.df + np.arange(dim, dtype=x.dtype))).sum() - dim / 2 * log(
            self.df - 2
        )
        return constant - (self.df + dim) / 2 * log1p(squares / (self.df - 2)) - volume

    @compiled()
    def filter(self, x: Any, first_variance: Any = None) -> Filtered:
        """Run the model over x[row, variable]. The variances are those of the common factor h."""
        if x.shape[1:] != self.dispersion.shape[:1]:
            raise ValueError(f"x must be [row, {len(self.dispersion)}]; got the shape {x.shape}")
        variances = self._run(x, jnp.ones_like(x[:, 0]), first_variance)[1]
        return Filtered(variances[:-1], x / jnp.sqrt(variances[:-1, None]), variances[-1])

    def simulate(
        self, key: Any, variance: Any, steps: int, sample_shape: tuple[int, ...] = ()
    ) -> Array:
        """Paths [day, *sample_shape, variable], where the first day has h = `variance`."""
        return self._walk(
            typed_key(key), variance, operator.index(steps), tuple(sample_shape), False
        )

    def sample_sums(
        self, key: Any, variance: Any, days: int, sample_shape: tuple[int, ...] = ()
    ) -> Array:
        """[*sample_shape, variable]: the sum over `days`, where the first has h = `variance`."""
        return self._walk(typed_key(key), variance, operator.index(days), tuple(sample_shape), True)

    @compiled("steps", "shape", "summed")
    def _walk(
        self, key: Array, variance: Any, steps: int, shape: tuple[int, ...], summed: bool
    ) -> Array:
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
