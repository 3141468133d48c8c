"""What the copulas of elliptical laws share: the correlation matrix and its linear algebra."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jtail._distribution import Range, as_array, is_traced
from jtail.copulas._base import Copula, Flips
from jtail.special._elementary import log, log1p, magnitude, softplus
from jtail.special._quadrature import Cube, log_integral
from jtail.special._store import across, stacked
from jtail.special._tails import Tails


class Elliptical(Copula):
    """The copula of R A U, where A A' = `corr` and U is uniform on the sphere."""

    corr: Array

    def __init__(self, corr: Any, validate_args: bool | None, **others: Any) -> None:
        corr = as_matrix(corr, type(self).__name__)
        super().__init__(corr.shape[-1:], validate_args, corr=corr, **others)

    def _scores(self, u: Tails) -> tuple[Array, Array]:
        """The latent values over a unit that keeps them finite, and the log of that unit."""
        raise NotImplementedError

    def _log_radial(self, square: Array, log_unit: Array) -> Array:
        """The term of the log density that holds x' corr^-1 x, which is `square` in unit^2."""
        raise NotImplementedError

    def _log_radial_tail(self, square: Array, log_unit: Array) -> Array:
        """log P(R^2 > square), for the radius of any two variables; `square` is in unit^2."""
        raise NotImplementedError

    def _simulate_cdf(self, u: Tails, factor: Array, points: Array) -> Array:
        """The integrand at points[dim, ...] for one u[variable], given corr's Cholesky factor."""
        raise NotImplementedError

    def _describe(self) -> dict[str, Any]:
        single = np.shape(self.corr) == (2, 2)
        return {**self.get_args(), "corr": self.corr[0, 1] if single else self.corr}

    @property
    def _rho(self) -> Array:
        return (self.corr[..., 0, 1] + self.corr[..., 1, 0]) / 2

    @property
    def _spread(self) -> Array:
        """sqrt(1 - rho^2)."""
        return jnp.sqrt((1 - self._rho) * (1 + self._rho))

    def _quadratic(self, x: Array) -> tuple[Array, Array]:
        """x' corr^-1 x, and half the log determinant."""
        if self.dim == 2:
            rest = (x[1] - self._rho * x[0]) / self._spread
            return x[0] * x[0] + rest * rest, (log1p(self._rho) + log1p(-self._rho)) / 2
        factor = jnp.linalg.cholesky(self.corr)
        white = times(invert(factor), x)
        return across(jnp.add, white * white), log(jnp.diagonal(factor, 0, -2, -1)).sum(-1)

    def _correlate(self, z: Array) -> Array:
        if self.dim == 2:
            return stacked([z[0], self._rho * z[0] + self._spread * z[1]])
        return times(jnp.linalg.cholesky(self.corr), z)

    def _regress(self, known: tuple[int, ...], x: Array, z: Array) -> tuple[Array, Array, Array]:
        """Given x at `known`: its quadratic form, the others' centre, and their correlated z."""
        order = np.array([*known, *np.delete(np.arange(self.dim), known)])
        factor, k = jnp.linalg.cholesky(self.corr[..., order[:, None], order]), len(known)
        white = times(invert(factor[..., :k, :k]), x)
        return (
            (white * white).sum(0),
            times(factor[..., k:, :k], white),
            times(factor[..., k:, k:], z),
        )

    def _flipped(self, flips: Flips) -> Self:
        return self._with(corr=jnp.where(np.not_equal.outer(flips, flips), -self.corr, self.corr))

    def _orthant(self, u: Tails, flips: Flips, cube: Cube) -> Array:
        flipped = self._flipped(flips)
        if self.dim == 2:
            return _pair_cdf(flipped, u.logit)[None]
        return _many_cdf(flipped, u.logit, cube)

    def _pairs(self) -> Copula:
        rho = jnp.where(np.eye(self.dim, dtype=bool), 0, self.corr)
        rho = jnp.broadcast_to(rho, (*self.batch_shape, self.dim, self.dim))
        rho = jnp.moveaxis(rho, (-2, -1), (0, 1))
        return self._reshaped((2,), corr=two_by_two(rho))

    def _kendall_tau(self) -> Array:
        return 2 / math.pi * jnp.arcsin(self._rho)

    @classmethod
    def _start(cls, u: Tails, weights: Array) -> dict[str, Array]:
        # A bounded function of the logit: near the normal score, but no outlier can dominate it.
        scores = jnp.tanh(u.logit / 6)
        products = (scores * weights[None]) @ scores.T
        sizes = jnp.sqrt(jnp.diag(products))
        eye = jnp.eye(len(scores), dtype=scores.dtype)
        return {"corr": (products / jnp.outer(sizes, sizes) + 1e-6 * eye) / (1 + 1e-6)}

    @classmethod
    def from_tau(cls, tau: Any, *args: Any, **kwargs: Any) -> Self:
        """The copula with corr = sin(pi tau / 2). Its other parameters follow `tau`."""
        tau = as_array(tau)
        closed = np.ndim(tau) > 1
        Range(-1, 1, closed, closed).check(tau, f"{cls.__name__}: Kendall's tau")
        return cls((jnp if is_traced(tau) else np).sin(math.pi / 2 * tau), *args, **kwargs)


def as_matrix(corr: Any, name: str) -> Any:
    """A number, or a vector of them, stands for the 2 x 2 matrix of each."""
    corr = as_array(corr)
    if np.ndim(corr) < 2:
        Range(-1, 1).check(corr, f"{name}: corr")
        return two_by_two(corr)
    if corr.shape[-1] != corr.shape[-2] or corr.shape[-1] < 2:
        raise ValueError(
            f"{name}: corr must be a number in (-1, 1), or a square correlation matrix of two or "
            f"more variables; got the shape {corr.shape}"
        )
    return corr


def two_by_two(rho: Any) -> Any:
    xp: Any = jnp if is_traced(rho) else np
    rho = xp.asarray(rho)
    one = xp.ones_like(rho)
    return xp.stack([xp.stack([one, rho], -1), xp.stack([rho, one], -1)], -2)


def times(matrix: Array, x: Array) -> Array:
    """matrix[*batch, i, j] x[j, ..., *batch]."""
    return jnp.einsum("...ij,j...->i...", matrix, x, precision="highest")


def invert(factor: Array) -> Array:
    eye = jnp.broadcast_to(jnp.eye(factor.shape[-1], dtype=factor.dtype), factor.shape)
    return solve_triangular(factor, eye, lower=True)


def _integrate_pair(copula: Elliptical, logit: Array) -> Array:
    """The lower Fréchet bound, plus the cdf's derivative in atanh(rho) integrated up to rho."""
    u = Tails.from_logit(logit)
    x, log_unit = copula._scores(u)
    plus, minus = ((x[0] + x[1]) / 2) ** 2, ((x[0] - x[1]) / 2) ** 2

    def log_slope(t: Array) -> Array:
        square = plus * (1 + jnp.exp(-2 * t)) + minus * (1 + jnp.exp(2 * t))
        return (
            copula._log_radial_tail(square, log_unit) - magnitude(t) - softplus(-2 * magnitude(t))
        )

    shape = jnp.broadcast_shapes(plus.shape, copula.batch_shape)
    end = jnp.broadcast_to(jnp.arctanh(copula._rho), shape)
    reach = 60 if x.dtype == jnp.float64 else 17
    bound = jnp.maximum(jnp.exp(u.lower.min(0)) - jnp.exp(u.upper.min(0)), 0)
    return bound + jnp.exp(log_integral(log_slope, jnp.minimum(end, 0) - reach, end)) / math.pi


_pair_cdf = jax.custom_jvp(_integrate_pair)


@_pair_cdf.defjvp
def _(primals: tuple[Elliptical, Array], tangents: tuple[Any, Array]) -> tuple[Array, Array]:
    # The bound has a kink that the integral cancels, so the slopes in u come from a closed form.
    copula, logit = primals
    _, change = jax.jvp(lambda copula: _integrate_pair(copula, logit), (copula,), (tangents[0],))
    u = Tails.from_logit(logit)
    for j in (0, 1):
        slope = copula._conditional(u.row(j), u.row(1 - j), j).lower + u.lower[j] + u.upper[j]
        change += jnp.exp(slope) * tangents[1][j]
    return _pair_cdf(copula, logit), change


def _many_cdf(copula: Elliptical, logit: Array, cube: Cube) -> Array:
    """Genz's separation of variables, one point at a time and the rarest variable first."""
    dim, shape = copula.dim, jnp.broadcast_shapes(logit.shape[1:], copula.batch_shape)
    points = cube.sobol(dim, logit.dtype)

    def listed(value: Array, event: int) -> Array:
        own = value.shape[value.ndim - event :]
        return jnp.broadcast_to(value, shape + own).reshape(-1, *own)

    def one(arguments: tuple[dict[str, Array], Array]) -> Array:
        single, order = copula._with(**arguments[0]), jnp.argsort(arguments[1])
        factor = jnp.linalg.cholesky(single.corr[order][:, order])
        return single._simulate_cdf(Tails.from_logit(arguments[1][order]), factor, points).mean(-1)

    parameters = {
        name: listed(value, 2 * (name == "corr")) for name, value in copula.get_args().items()
    }
    runs = jax.lax.map(jax.checkpoint(one), (parameters, listed(jnp.moveaxis(logit, 0, -1), 1)))
    return runs.T.reshape(cube.replicates, *shape)
