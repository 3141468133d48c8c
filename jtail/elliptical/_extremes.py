"""Extremes of mu + R A U when P(R > r) falls like r^-alpha."""

from __future__ import annotations

import math
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln
from numpy.typing import ArrayLike

from jtail._arrays import as_array, is_traced
from jtail._compiled import compiled
from jtail._ranges import Range
from jtail.copulas import StudentT
from jtail.elliptical._law import cholesky
from jtail.special._elementary import LOG2, log
from jtail.special._quadrature import leading
from jtail.special._roots import find_root
from jtail.special._student import student_cdf

_INDEX = Range(0, has_low=True)


def tail_coefficient(alpha: ArrayLike, rho: ArrayLike) -> Array:
    """The tail coefficient of an elliptical pair, which is the same in the upper and lower tail.

    Parameters
    ----------
    alpha : float or array
        The tail index of the radius, 0 or more. For Student's t it is the degrees of freedom.
    rho : float or array
        The linear correlation, from -1 to 1.

    Returns
    -------
    array
        The limiting chance that one variable is extreme, given that the other is, in the shape to
        which the arguments broadcast.

    Examples
    --------
    >>> from jtail import elliptical
    >>> round(float(elliptical.tail_coefficient(alpha=4.0, rho=0.5)), 3)
    0.253
    """
    _INDEX.check(alpha, "alpha")
    Range(-1, 1, True, True).check(rho, "rho")
    return _tail_coefficient(alpha, rho)


@compiled()
def _tail_coefficient(alpha: Any, rho: Any) -> Array:
    return 2 * student_cdf(alpha + 1, -jnp.sqrt((alpha + 1) * (1 - rho) / (1 + rho)))


def spectral_density(
    angles: ArrayLike,
    alpha: ArrayLike,
    dispersion: ArrayLike = 0.0,
    norm: Literal["euclidean", "max"] = "euclidean",
) -> Array:
    """The density of the polar angle of an elliptical pair, given that its norm is large.

    Parameters
    ----------
    angles : float or array
        In radians, from the first variable's axis toward the second's.
    alpha : float or array
        The tail index of the radius, 0 or more. It broadcasts with `angles`.
    dispersion : float or array [2, 2]
        A correlation, or a positive definite matrix.
    norm : {"euclidean", "max"}
        "max" asks that at least one variable be extreme.

    Returns
    -------
    array
        The density at each angle. It integrates to 1 over a full turn.
    """
    if norm not in ("euclidean", "max"):
        raise ValueError(f'norm must be "euclidean" or "max"; got {norm!r}')
    _INDEX.check(alpha, "alpha")
    return _spectral_density(angles, alpha, _factor(dispersion, 2), norm)


@compiled("norm")
def _spectral_density(angles: Any, alpha: Any, factor: Any, norm: str) -> Array:
    cosine, sine = jnp.cos(angles), jnp.sin(angles)
    first = cosine / factor[0, 0]
    square = first**2 + ((sine - factor[1, 0] * first) / factor[1, 1]) ** 2
    value = -(1 + alpha / 2) * log(square) - log(2 * math.pi * factor[0, 0] * factor[1, 1])
    if norm == "euclidean":
        return jnp.exp(value - _log_norm_moment(alpha, factor))

    # E max|X_j|^alpha: weighted by X_j^alpha, the other variable over X_j is Student's t.
    sizes = jnp.linalg.norm(factor, axis=1)
    rho, spread = factor[1, 0] / sizes[1], factor[1, 1] / sizes[1]
    total = jnp.zeros_like(alpha)
    for own, other in (sizes, sizes[::-1]):
        ends = [(side * own / other - rho) / spread * jnp.sqrt(alpha + 1) for side in (1, -1)]
        inside = student_cdf(alpha + 1, ends[0]) - student_cdf(alpha + 1, ends[1])
        total += 2 * (own / sizes.max()) ** alpha * inside
    largest = jnp.maximum(jnp.abs(cosine), jnp.abs(sine)) / sizes.max()
    return jnp.exp(value + alpha * log(largest) - _log_side_moment(alpha, 2)) / total


def limit_cdf(x: ArrayLike, alpha: ArrayLike, dispersion: ArrayLike | None = None) -> Array:
    """The limit law of the componentwise maxima of an elliptical law with a heavy tail.

    This is Schmidt's (5.6) with the law's own spectral measure. Above three variables the value is
    from quasi-Monte Carlo, to about four digits.

    Parameters
    ----------
    x : array [..., variable]
        For two or more variables, the maxima of n rows, over the level that the Euclidean norm
        passes once in n rows.
    alpha : float or array
        The tail index of the radius, above 0.
    dispersion : array [variable, variable] or float, optional
        A positive definite matrix, or the correlation of a pair. The default is the identity, which
        gives Schmidt's (5.7) and, for two variables, (5.8).

    Returns
    -------
    array [...]
        The cdf, which is 0 unless every variable is above 0.
    """
    Range(0).check(alpha, "alpha")
    x = as_array(x)
    shape = np.shape(x)
    if not shape or shape[-1] < 2:
        raise ValueError(f"x needs two or more variables on its last axis; got the shape {shape}")
    dim = shape[-1]
    return _limit_cdf(x, alpha, _factor(np.eye(dim) if dispersion is None else dispersion, dim))


@compiled()
def _limit_cdf(x: Any, alpha: Any, factor: Any) -> Array:
    sizes = jnp.linalg.norm(factor, axis=1)
    corr = jnp.matmul(factor, factor.T, precision="highest") / jnp.outer(sizes, sizes)
    copula = StudentT._make(sizes.shape, corr=corr, df=alpha)
    log_rates = alpha * copula._rows(log(sizes / jnp.where(x > 0, x, 1)))
    log_rates += _log_side_moment(alpha, len(sizes)) - _log_norm_moment(alpha, factor)
    bound = math.log(jnp.finfo(x.dtype).max) / 4
    rates = jnp.exp(jnp.clip(log_rates, -bound, bound))
    value = jnp.exp(copula._tail_excess(rates, (True,) * len(sizes)) - rates.sum(0))
    return jnp.where(jnp.isnan(x).any(-1), jnp.nan, jnp.where((x > 0).all(-1), value, 0))


def max_stable_cdf(
    x: ArrayLike, alpha: ArrayLike, directions: ArrayLike, masses: ArrayLike | None = None
) -> Array:
    """The limit law of componentwise maxima, for a spectral measure on finitely many points.

    This is Schmidt's (5.6): exp(-sum of mass x max_j (direction_j / x_j)^alpha), where only
    positive ratios count. `dependence.extreme_directions` estimates such a measure.

    Parameters
    ----------
    x : array [..., variable]
        The scaled maxima, as in `limit_cdf`.
    alpha : float or array
        The tail index, above 0.
    directions : array [point, variable]
        Points on the unit sphere.
    masses : array [point], optional
        None may be negative. By default they are equal, and sum to 1.

    Returns
    -------
    array [...]
        The cdf, which is 0 unless every variable is above 0.
    """
    Range(0).check(alpha, "alpha")
    x, points = as_array(x), as_array(directions)
    if np.ndim(points) != 2 or np.shape(x)[-1:] != points.shape[1:]:
        raise ValueError(
            f"x[..., variable] and directions[point, variable] do not match: {np.shape(x)},"
            f" {np.shape(points)}"
        )
    masses = 1 / len(points) if masses is None else masses
    _INDEX.check(masses, "a mass")
    return _max_stable_cdf(x, alpha, points, masses)


@compiled()
def _max_stable_cdf(x: Any, alpha: Any, directions: Any, masses: Any) -> Array:
    ratios = (directions / jnp.where(x <= 0, 1, x)[..., None, :]).max(-1)
    powers = jnp.where(ratios <= 0, 0, jnp.where(ratios <= 0, 1, ratios) ** alpha[..., None])
    return jnp.where((x <= 0).any(-1), 0, jnp.exp(-(masses * powers).sum(-1)))


def _factor(dispersion: Any, dim: int) -> Any:
    """The Cholesky factor of a user's dispersion, which for a pair may be a correlation."""
    matrix = as_array(dispersion)
    if not np.ndim(matrix) and dim == 2:
        Range(-1, 1).check(matrix, "a correlation")
        matrix = (jnp if is_traced(matrix) else np).array([[1, matrix], [matrix, 1]])
    if np.shape(matrix) != (dim, dim):
        raise ValueError(
            f"dispersion must be a {dim} x {dim} matrix; got the shape {np.shape(matrix)}"
        )
    return cholesky(matrix)


def _log_side_moment(alpha: Array, dim: int) -> Array:
    """log E max(U_1, 0)^alpha."""
    constant = math.lgamma(dim / 2) - math.lgamma(0.5) - LOG2
    return constant + gammaln((alpha + 1) / 2) - gammaln((alpha + dim) / 2)


def _log_norm_moment(alpha: Array, factor: Array) -> Array:
    """log E |A U|^alpha, by inverting the moment generating function of Q = |A Z|^2 / 2.

    E Q^s is Gamma(s + 1) / (2 pi i) times the integral of z^(-s - 1) E exp(z Q), taken here along
    the vertical line through the saddle point, where nothing cancels.
    """
    dim, s = len(factor), alpha / 2
    eigenvalues = jnp.linalg.eigvalsh(jnp.matmul(factor, factor.T, precision="highest"))
    top = lax.stop_gradient(eigenvalues[-1])
    shares = leading(eigenvalues / top, s)

    def slope(z: Array) -> Array:
        return z * (shares / (1 - shares * z)).sum(0) / 2 - s - 1

    saddle = lax.stop_gradient(find_root(slope, (s + 1) / (s + 1 + dim / 2), 1e-6, 1 - 1e-6))
    t = leading(np.arange(0.5, 500) / 12, s)
    width = jnp.minimum(saddle, 1 - saddle)
    z = saddle + 1j * width * jnp.sinh(t)
    logs = -(s + 1) * jnp.log(z) - jnp.log(1 - shares[:, None] * z[None]).sum(0) / 2
    height = lax.stop_gradient(logs[0].real)
    integral = (jnp.exp(logs - height).real * jnp.cosh(t)).sum(0) * width / (12 * math.pi)
    return (
        gammaln(s + 1)
        + height
        + log(integral)
        + s * log(top)
        + math.lgamma(dim / 2)
        - gammaln(s + dim / 2)
    )
