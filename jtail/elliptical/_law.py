"""The law of mu + R A U, and of its projections."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike
from numpyro.distributions import Distribution, constraints

from jtail._arrays import as_array, is_traced, typed_key
from jtail._compiled import compiled
from jtail._model import Model, checked_sample
from jtail._ranges import Range
from jtail.margins import Margin
from jtail.margins._base import Heaviness
from jtail.margins._foreign import as_margin
from jtail.special import _draws
from jtail.special._elementary import LOG2, log, log1mexp, log_large, magnitude
from jtail.special._keys import fast_key
from jtail.special._quadrature import log_integral
from jtail.special._roots import find_root
from jtail.special._student import logit_from_root, to_root
from jtail.special._tails import Tails


class Elliptical(Model):
    """The law of `loc` + R A U, where U is uniform on the unit sphere and R has the law `radial`.

    It is a NumPyro distribution with no batch axes; use `vmap` for a batch.

    Parameters
    ----------
    radial : Distribution
        Any continuous NumPyro law of one variable on the positive numbers, such as `normal_radius`
        or `student_radius` gives.
    loc : float or array [variable]
        The centre.
    dispersion : array [variable, variable], optional
        A A', which must be positive definite. Give either this or `factor`.
    factor : array [variable, column], optional
        A itself, with two or more columns. U has one dimension for each column.
    validate_args : bool, optional
        Whether to check concrete parameters, as in NumPyro.

    Examples
    --------
    A bivariate t law, and the dispersion of the sum of its variables:

    >>> from jtail import elliptical
    >>> radial = elliptical.student_radius(2, df=4.0)
    >>> law = elliptical.Elliptical(radial, dispersion=[[1.0, 0.5], [0.5, 1.0]])
    >>> round(float(law.log_prob([0.0, 1.0])), 2)
    -2.56
    >>> law.linear_map([[1.0, 1.0]]).dispersion.round(2).tolist()
    [[3.0]]
    """

    arg_constraints = {"loc": constraints.real_vector, "factor": constraints.real_matrix}
    pytree_data_fields = ("loc", "factor", "radial")
    support = constraints.real_vector
    loc: Array
    factor: Array

    def __init__(
        self,
        radial: Distribution,
        loc: ArrayLike = 0.0,
        dispersion: ArrayLike | None = None,
        *,
        factor: ArrayLike | None = None,
        validate_args: bool | None = None,
    ) -> None:
        if not isinstance(radial, Distribution) or radial.event_shape or radial.support.is_discrete:
            raise TypeError(
                f"radial must be a continuous NumPyro law of one variable; got {radial!r}"
            )
        Range(0, has_low=True).check(
            as_margin(radial)._ends()[0], "the lower end of the radial law"
        )
        if (dispersion is None) == (factor is None):
            raise ValueError("give either a dispersion matrix or its factor")
        root = cholesky(dispersion) if factor is None else as_array(factor)
        if np.ndim(root) != 2 or root.shape[1] < 2 or radial.batch_shape:
            raise ValueError(
                "Elliptical takes one radial law and one matrix of two or more columns; "
                f"use vmap for a batch. Got the shapes {radial.batch_shape} and {np.shape(root)}"
            )
        centre = as_array(loc)
        if np.shape(centre) not in ((), root.shape[:1]):
            raise ValueError(
                f"loc must be a number, or hold {len(root)}; got the shape {centre.shape}"
            )
        self.radial = radial
        super().__init__(root.shape[:1], validate_args, loc=centre + 0 * root[:, 0], factor=root)

    @property
    def dispersion(self) -> Array:
        """A A' as [variable, variable]. It is proportional to the covariance if there is one."""
        return self.factor @ self.factor.T

    def _describe(self) -> dict[str, Any]:
        return {"radial": self.radial, "loc": self.loc, "factor": self.factor}

    def linear_map(self, matrix: ArrayLike, shift: ArrayLike = 0.0) -> Elliptical:
        """The law of `shift` + `matrix` X, such as that of several portfolios' returns.

        Parameters
        ----------
        matrix : array [new variable, variable]
            A row of weights for each new variable.
        shift : float or array [new variable]
            What is added to each.

        Returns
        -------
        Elliptical
            With the same radial law.
        """
        weights = as_array(matrix)
        if np.ndim(weights) != 2 or weights.shape[1:] != self.event_shape:
            raise ValueError(
                f"the matrix needs {len(self.loc)} columns; got the shape {np.shape(weights)}"
            )
        return Elliptical(
            self.radial, as_array(shift) + weights @ self.loc, factor=weights @ self.factor
        )

    def marginal(self, variables: Sequence[int]) -> Elliptical:
        """The joint law of some of the variables.

        Parameters
        ----------
        variables : sequence of int
            Their positions, in the order wanted.

        Returns
        -------
        Elliptical
        """
        return self.linear_map(np.eye(len(self.loc), dtype=self.loc.dtype)[list(variables)])

    def margin(self, variable: int) -> Margin:
        """The law of one variable, with its cdf and quantiles, which come from quadrature.

        Parameters
        ----------
        variable : int
            Its position.

        Returns
        -------
        Margin
        """
        variable = range(len(self.loc))[variable]
        scale = (self.factor[variable] ** 2).sum() ** 0.5
        Range(0).check(scale, "the variable's scale")
        return _Projection._make(
            (), loc=self.loc[variable], scale=scale, radial=self.radial, sphere=self.factor.shape[1]
        )

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Independent draws.

        Parameters
        ----------
        key : PRNG key
            Such as `jax.random.key(0)`.
        sample_shape : tuple of int
            How many draws to make; by default one.

        Returns
        -------
        array [*sample_shape, variable]
        """
        return self._sample(typed_key(key), tuple(sample_shape))

    @compiled("shape")
    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self.loc + jnp.matmul(
            _spherical(key, self.radial, self.factor.shape[1], shape, self.loc.dtype),
            self.factor.T,
            precision="highest",
        )

    @checked_sample
    def log_prob(self, value: ArrayLike) -> Array:
        """The log density.

        Parameters
        ----------
        value : array [..., variable]
            The points.

        Returns
        -------
        array [...]

        Raises
        ------
        NotImplementedError
            If the dispersion matrix is singular, so that there is no density.
        """
        count, sphere = self.factor.shape
        if count > sphere or (not is_traced(self.factor) and _rank(self.factor) < count):
            raise NotImplementedError(
                "this law has no density, since its dispersion matrix is singular"
            )
        if np.shape(value)[-1:] != (count,):
            raise ValueError(
                f"expected {count} values on the last axis; got the shape {np.shape(value)}"
            )
        return self._log_prob(value)

    @compiled()
    def _log_prob(self, value: Any) -> Array:
        lower = jnp.linalg.cholesky(jnp.matmul(self.factor, self.factor.T, precision="highest"))
        white = jnp.einsum(
            "ij,...j->...i", jnp.linalg.inv(lower), value - self.loc, precision="highest"
        )
        square = jnp.maximum((white * white).sum(-1), jnp.finfo(white.dtype).tiny ** 0.5)
        generator = _log_generator(self.radial, self.factor.shape[1], len(lower), jnp.sqrt(square))
        far = jnp.isinf(value).any(-1) & ~jnp.isnan(value).any(-1)
        return jnp.where(far, -jnp.inf, generator - log(jnp.diag(lower)).sum())


def cholesky(dispersion: Any) -> Any:
    """The lower factor of a user's dispersion matrix, which is checked unless it is traced."""
    matrix = as_array(dispersion)
    rule = "dispersion must be a symmetric, positive definite matrix"
    if np.ndim(matrix) != 2 or len(matrix) != matrix.shape[1]:
        raise ValueError(f"{rule}; got the shape {np.shape(matrix)}")
    if is_traced(matrix):
        return jnp.linalg.cholesky(matrix)
    matrix = np.asarray(matrix)
    if not np.abs(matrix - matrix.T).max() <= 1e-6 * np.abs(matrix).max():
        raise ValueError(f"{rule}; it is not symmetric, or not finite")
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise ValueError(
            f"{rule}; its smallest eigenvalue is {np.linalg.eigvalsh(matrix)[0]:.3g}"
        ) from None


def _rank(factor: Any) -> int:
    """The rank of the factor with its rows scaled to length 1, so that units do not matter."""
    rows = np.asarray(factor)
    sizes = np.linalg.norm(rows, axis=1, keepdims=True)
    return int(np.linalg.matrix_rank(rows / np.where(sizes > 0, sizes, 1)))


def _spherical(
    key: Array, radial: Distribution, dim: int, shape: tuple[int, ...], dtype: Any
) -> Array:
    """Draws of R U, as [*shape, dim]."""
    key, radius_key = jax.random.split(key)
    z = _draws.normal(fast_key(key), (*shape, dim), dtype)
    return (
        radial.sample(radius_key, shape)[..., None] * z / jnp.linalg.norm(z, axis=-1, keepdims=True)
    )


def _log_area(dim: int) -> float:
    """The log of the area of the unit sphere in `dim` dimensions."""
    return LOG2 + dim / 2 * math.log(math.pi) - math.lgamma(dim / 2)


def _log_radial(radial: Distribution, r: Array) -> Array:
    """The log density of the radius, which is -inf outside its support."""
    margin = as_margin(radial)
    below, above, r = margin._inside(r)
    return jnp.where(below | above, -jnp.inf, margin._log_density(r))


def _beyond(radial: Distribution, r: Array, log_weight: Callable[[Array, Array], Array]) -> Array:
    """log E[weight(R, s); R > r], integrated over log s, where s^2 = R^2 - r^2."""
    reach = log_large(r) / 4

    def limit(end: Any, default: Array) -> Array:
        cuts = (end > r) & jnp.isfinite(end)
        end = jnp.where(cuts, end, 2 * r + 1)
        return jnp.where(cuts, log((end - r) * (end + r)) / 2, default)

    def log_f(y: Array) -> Array:
        s = jnp.exp(y)
        radius = jnp.hypot(r, s)
        return _log_radial(radial, radius) + log_weight(radius, s) + 2 * y - log(radius)

    low, high = as_margin(radial)._ends()
    outside = r >= high
    r = jnp.where(outside, high / 2, r)
    around = lax.stop_gradient(log(jnp.maximum(r, 1)))
    value = log_integral(log_f, limit(low, 0 * r - reach), limit(high, around + reach), 96)
    return jnp.where(outside, -jnp.inf, value)


def _log_generator(radial: Distribution, sphere: int, count: int, r: Array) -> Array:
    """The log density of `count` coordinates of R U, at distance r from the centre."""
    if count == sphere:
        return _log_radial(radial, r) + (1 - sphere) * log(r) - _log_area(sphere)

    def log_weight(radius: Array, s: Array) -> Array:
        return (2 - sphere) * log(radius) + (sphere - count - 2) * log(s)

    return _beyond(radial, r, log_weight) + _log_area(sphere - count) - _log_area(sphere)


class _Projection(Margin):
    """The law of loc + scale R U_1, where U has `sphere` dimensions."""

    arg_constraints = {"loc": constraints.real, "scale": constraints.positive}
    pytree_data_fields = ("loc", "scale", "radial")
    pytree_aux_fields = ("sphere",)
    loc: Array
    scale: Array
    radial: Distribution
    sphere: int

    @property
    def _bounded(self) -> bool:
        return hasattr(self.radial.support, "upper_bound")

    def _ends(self) -> tuple[Any, Any]:
        reach = as_margin(self.radial)._ends()[1]
        width = jnp.where(
            jnp.isfinite(reach), self.scale * jnp.where(jnp.isfinite(reach), reach, 0), jnp.inf
        )
        return self.loc - width, self.loc + width

    def _heaviness(self) -> Heaviness:
        _, index, rate = as_margin(self.radial)._heaviness()
        return Heaviness(index, index, rate / self.scale)

    def _log_density(self, x: Array) -> Array:
        return _log_generator(
            self.radial, self.sphere, 1, magnitude(x - self.loc) / self.scale
        ) - log(self.scale)

    def _logit(self, z: Array) -> Array:
        """The logit of P(R U_1 <= z), from the chance of U_1 > |z| / R averaged over R."""
        r = magnitude(z)

        def log_chance(radius: Array, s: Array) -> Array:
            # U_1 / sqrt(1 - U_1^2) is Student's t over the root of its degrees of freedom.
            df = jnp.asarray(self.sphere - 1, z.dtype)
            return Tails.from_logit(logit_from_root(df, to_root(r / s))).upper

        tail = _beyond(self.radial, r, log_chance)
        return jnp.where(z < 0, -1, 1) * (log1mexp(tail) - tail)

    def _to_tails(self, x: Array) -> Tails:
        return Tails.from_logit(self._logit((x - self.loc) / self.scale))

    def _from_tails(self, tails: Tails) -> Array:
        def miss(y: Array) -> Array:
            return jnp.arcsinh(self._logit(jnp.sinh(y))) - jnp.arcsinh(tails.logit)

        reach = log_large(tails.logit) / 2
        return self.loc + self.scale * jnp.sinh(
            find_root(miss, jnp.arcsinh(tails.logit / 2), -reach, reach)
        )

    @compiled("shape")
    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return (
            self.loc
            + self.scale * _spherical(key, self.radial, self.sphere, shape, self.loc.dtype)[..., 0]
        )
