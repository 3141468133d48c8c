"""The Student t copula. Latent values are x / sqrt(df), held as roots: see `special._student`."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike
from numpyro.distributions import constraints

from jtail._parameters import Degrees
from jtail.copulas._elliptical import Elliptical, Mix, times
from jtail.copulas._hooks import Flips
from jtail.copulas._radial import Length
from jtail.copulas._separation import separate
from jtail.copulas._spherical_steps import Laws
from jtail.special import _draws
from jtail.special._draws import Shape
from jtail.special._elementary import expm1, horner, log, log1p, log_eps, log_large
from jtail.special._incomplete import GAMMA
from jtail.special._inverse import invert
from jtail.special._normal import normal_logit
from jtail.special._quadrature import Cube, leading
from jtail.special._store import across, stacked, stored, total
from jtail.special._student import (
    from_drawn_root,
    from_root,
    log_gamma_bend,
    logit_from_root,
    root_from_logit,
    to_root_scaled,
)
from jtail.special._student_table import drawn_logit, near_root, shared_root
from jtail.special._supply import FARTHEST, Source, Supply, chi_squared_table, split
from jtail.special._tails import Tails


class StudentT(Elliptical):
    """The copula of a t law. Every corner is tail dependent.

    The lower and the upper coefficient are 2 T(-sqrt((df + 1) (1 - corr) / (1 + corr))), where T
    is the t cdf with df + 1 degrees of freedom; the mixed corners have -corr in its place.
    Kendall's tau is 2 arcsin(corr) / pi. Give `df`, and exactly one of `corr`, `cholesky` and
    `rho`.

    Parameters
    ----------
    corr : float or array, optional
        A correlation matrix, or a batch [..., dim, dim]. For two variables, a number or a vector.
    df : float or array
        The degrees of freedom, above 0.
    cholesky : array, optional
        In place of `corr`, its lower triangular factor, as `LKJCholesky` draws it. The matrix is
        then never factored again, so one that is nearly singular still works in float32.
    rho : float or array, optional
        In place of `corr`, the correlation of two variables. Its shape is the batch shape.
    validate_args : bool, optional
        Whether to check concrete parameters, as in NumPyro.

    Examples
    --------
    >>> from jtail import copulas
    >>> tails = copulas.StudentT(0.5, df=4.0).tail_dependence()
    >>> round(float(tails.lower), 3), round(float(tails.lower_upper), 3)
    (0.253, 0.012)
    """

    arg_constraints = {"corr": constraints.corr_matrix, "df": constraints.positive}
    reparametrized_params = ["corr", "df"]
    _kinds = {"df": Degrees}
    df: Array

    def __init__(
        self,
        corr: ArrayLike | None = None,
        df: ArrayLike | None = None,
        *,
        cholesky: ArrayLike | None = None,
        rho: ArrayLike | None = None,
        validate_args: bool | None = None,
    ) -> None:
        super().__init__(corr, cholesky, rho, validate_args, df=df)

    def _scores(self, u: Tails) -> tuple[Array, Array]:
        return _unpack(root_from_logit(self.df, u.logit))

    def _latent(self, u: Tails, near: bool = False) -> tuple[Array, Array, Array]:
        root = (near_root if near else shared_root)(self.df, u.logit)
        x, log_unit = (from_drawn_root(root), 0 * self.df) if near else _unpack(root)
        return x, log_unit, -(self.df + 1) / 2 * root * root

    def _log_radial(self, count: Any, square: Array, log_unit: Array) -> Array:
        constant = log_gamma_bend(self.df / 2, count)
        return constant - (self.df + count) * (log1p(square) / 2 + log_unit)

    def _log_radial_tail(self, square: Array, log_unit: Array) -> Array:
        return -self.df * (log1p(square) / 2 + log_unit)

    def _noise(self, given: Array, other: Array) -> Array:
        """From a pair's roots, the root under df + 1 that says where `other` lies, given one."""
        width = given * given / 2
        extra = lax.stop_gradient(jnp.maximum(other * other / 2 - width, 0))
        y = from_root(other, width + extra) - self._rho * from_root(given, width + extra)
        return to_root_scaled(y / self._spread, extra)

    def _other(self, given: Array, noise: Array) -> Array:
        """The inverse of `_noise`."""
        extra = lax.stop_gradient(noise * noise / 2)
        log_unit = given * given / 2 + extra
        y = self._rho * from_root(given, log_unit) + self._spread * from_root(noise, extra)
        return to_root_scaled(y, log_unit)

    def _conditional(self, given: Tails, other: Tails, index: int) -> Tails:
        noise = self._noise(*(root_from_logit(self.df, u.logit) for u in (given, other)))
        return Tails.from_logit(logit_from_root(self.df + 1, noise))

    def _conditional_inverse(self, given: Tails, p: Tails, index: int) -> Tails:
        first, noise = root_from_logit(self.df, given.logit), root_from_logit(self.df + 1, p.logit)
        return Tails.from_logit(logit_from_root(self.df, self._other(first, noise)))

    def _pass_on(self, u: Tails) -> tuple[Array, Array]:
        roots = stored(shared_root(self.df, u.logit))
        noise = stored(self._noise(stored(roots[::-1]), roots))
        # The density of the first variable given the second, over its own.
        fall = (self.df + 2) * noise[0] ** 2 - (self.df + 1) * roots[0] ** 2 + roots[1] ** 2
        density = log_gamma_bend(self.df / 2, 2) - log(self._spread) - fall / 2
        return density, logit_from_root(self.df + 1, noise)

    def _pass_back(self, given: Tails, p: Tails, index: int) -> tuple[Array, Array]:
        logits = stacked([given.logit, p.logit])
        dfs = leading([0, 1], logits[0]) + self.df
        first, noise = stored(shared_root(dfs, logits))
        own = stored(self._other(first, noise))
        found, passed = logit_from_root(dfs, stacked([own, self._noise(own, first)]))
        return found, passed

    @property
    def _drivers(self) -> int:
        return self.dim + 1

    def _driver_table(self) -> Any:
        return chi_squared_table(np.broadcast_to(self.df, self.batch_shape))

    def _draw(self, key: Source, shape: Shape) -> Tails:
        return self._draw_through(self._correlate, key, self.dim, shape)[0]

    def _draw_through(self, mix: Mix, key: Source, count: int, shape: Shape) -> tuple[Tails, Array]:
        z, log_unit = _spherical(key, self.df, count, shape)
        root = to_root_scaled(mix(z), log_unit)
        df = jnp.broadcast_to(
            self.df, (self.dim, *[1] * (len(shape) - self.df.ndim), *self.df.shape)
        )
        u = Tails.from_logit(drawn_logit(self.df, root))._replace(student=(df, root))
        return u, from_drawn_root(root)

    def _draw_given(self, key: Array, given: Tails, known: tuple[int, ...], shape: Shape) -> Tails:
        y, log_unit = self._scores(given)
        z, extra = _spherical(key, self.df + len(known), self.dim - len(known), shape)
        square, centres, factor = self._regress(known, y)
        y = centres * jnp.exp(-extra) + jnp.sqrt(1 + square) * times(factor, z)
        return Tails.from_logit(logit_from_root(self.df, to_root_scaled(y, log_unit + extra)))

    def _laws(self, dtype: Any) -> Laws:
        return lambda count, square, log_unit: _Next(self.df + count, square, log_unit)

    @property
    def _normals(self) -> int:
        return self.dim + 1

    def _from_normals(self, w: Array) -> Tails:
        # The last one sets the chi-squared variable that divides all the others.
        spread = jnp.sqrt(2 / self.df)
        log_square = log(self.df) + spread * invert(GAMMA, (spread,), -normal_logit(w[-1]), False)
        root = to_root_scaled(self._correlate(w[:-1]), -log_square / 2)
        return Tails.from_logit(logit_from_root(self.df, root))

    def _simulate_cdf(self, u: Tails, factor: Array, points: Array) -> Array:
        # Beyond the reach of floats a limit is as good as infinite; the first sets the unit.
        root = root_from_logit(self.df, u.logit)
        _, log_unit = _unpack(jnp.minimum(root[:1], 0))
        cap = log_large(root) / 2
        limits = from_root(root, jnp.maximum(log_unit, root * root / 2 - cap))
        floor = jnp.exp(-2 * log_unit)

        def extra(k: Array) -> Array:
            return jnp.where(k == 0, log_unit, 0)

        def width(k: Array, squares: Array) -> Array:
            return jnp.sqrt(jnp.where(k == 0, 1, floor + squares))

        def to_logit(k: Array, squares: Array, y: Array) -> Array:
            return logit_from_root(self.df + k, to_root_scaled(y / width(k, squares), extra(k)))

        def from_logit(k: Array, squares: Array, logit: Array) -> Array:
            root = root_from_logit(self.df + k, logit)
            y = width(k, squares) * from_root(root, jnp.maximum(extra(k), root * root / 2 - cap))
            return jnp.clip(y, -np.exp(1.5 * cap), np.exp(1.5 * cap))

        return jnp.exp(separate(limits, factor, points, to_logit, from_logit)[0])

    def _tail_excess(self, x: Array, high: Flips) -> Array:
        # Each x_j counts with the chance that variable j is not the most extreme, given that it is
        # extreme: the rest are then t with one more degree of freedom.
        shape = jnp.broadcast_shapes(x.shape[1:], self.batch_shape)
        corr = jnp.broadcast_to(self._flipped(high).corr, (*shape, self.dim, self.dim))

        def term(j: Array, rest: Array) -> Array:
            rho = jnp.moveaxis(corr[..., j, :][..., rest], -1, 0)
            spread = jnp.sqrt((1 - rho) * (1 + rho))
            power = log(x[j] / x[rest]) / self.df
            extra = lax.stop_gradient(jnp.maximum(power, 0))
            y = (jnp.exp(power - extra) - rho * jnp.exp(-extra)) / spread
            u = Tails.from_logit(logit_from_root(self.df + 1, to_root_scaled(y, extra)))
            if self.dim == 2:
                return x[j] * jnp.exp(u.upper[0])
            rho, spread = jnp.moveaxis(rho, 0, -1), jnp.moveaxis(spread, 0, -1)
            partial = corr[..., rest, :][..., rest] - rho[..., None] * rho[..., None, :]
            partial /= spread[..., None] * spread[..., None, :]
            others = self._reshaped((self.dim - 1,), corr=partial, df=self.df + 1)
            below = others._orthant(u, (False,) * (self.dim - 1), Cube(jax.random.key(0), 2**13))
            return x[j] * (1 - below.mean(0))

        rests = np.array([np.delete(np.arange(self.dim), j) for j in range(self.dim)])
        return lax.map(lambda pair: term(*pair), (jnp.arange(self.dim), jnp.asarray(rests))).sum(0)

    def _start(self, logits: Any, weights: Any) -> dict[str, Any]:
        return super()._start(logits, weights) | {"df": 7.0}


class _Next(NamedTuple):
    """The law of an uncorrelated latent value, given others whose squares sum to `square`."""

    df: Array  # with one more for each of those
    square: Array
    log_unit: Array

    def logit(self, x: Length) -> Array:
        root = to_root_scaled(x.value / jnp.sqrt(1 + self.square), x.log_unit - self.log_unit)
        return logit_from_root(self.df, root)

    def quantile(self, logit: Array) -> Length:
        # As in `_unpack`, the unit grows only once 1 is lost beside the new sum of squares.
        root = root_from_logit(self.df, logit)
        excess = log1p(self.square) + root * root + log_eps(root)
        extra = lax.stop_gradient(jnp.maximum(excess, 0) / 2)
        return Length(jnp.sqrt(1 + self.square) * from_root(root, extra), self.log_unit + extra)


def _unpack(root: Array) -> tuple[Array, Array]:
    """Latent values, and the log of their unit: 1, unless they are so large that 1 is lost."""
    log_unit = lax.stop_gradient(
        jnp.maximum(across(jnp.maximum, root * root) + log_eps(root), 0) / 2
    )
    return from_root(root, log_unit), log_unit


def _spherical(key: Source, df: Array, dim: int, shape: Shape) -> tuple[Array, Array]:
    """Uncorrelated draws and the log of their unit, with no rejection.

    In 2m dimensions, 1 / (1 + R^2) is Beta(df / 2, m): a product of m powers of uniforms.
    """
    if isinstance(key, Supply):
        # A single driver sets the spread of all the others, so that it can be aimed at the tail.
        size = _draws.normal(key, shape, df.dtype) / FARTHEST
        log_square = stored(horner(jnp.unstack(key.table, axis=-1), size))
        return _draws.normal(key, (dim, *shape), df.dtype), -log_square / 2
    direction_key, radius_key = split(key)
    m = (dim + 1) // 2
    z = _draws.normal(direction_key, (2 * m, *shape), df.dtype)
    waits = _draws.exponential(radius_key, (m, *shape), df.dtype)
    s = total(waits / (df / 2 + leading(np.arange(m), waits[0])))
    return z[:dim] * stored(jnp.sqrt(-expm1(-s) / total(z * z))), s / 2
