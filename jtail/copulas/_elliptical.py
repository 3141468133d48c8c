"""What the copulas of elliptical laws share: the correlation matrix and its linear algebra."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from numpy.typing import ArrayLike

from jtail._arrays import as_array, is_traced, namespace
from jtail._ranges import Range
from jtail.copulas._base import Copula
from jtail.copulas._hooks import Conditional, Flips, followed
from jtail.copulas._matrices import as_factor, as_matrix, pairs_of, product_of, two_by_two
from jtail.copulas._radial import Length
from jtail.copulas._spherical_steps import Known, Law, Laws, logits_in_turn, quantiles_in_turn
from jtail.special._derivatives import moving_as
from jtail.special._draws import Shape
from jtail.special._elementary import log, log1p, magnitude, softplus
from jtail.special._quadrature import Cube, log_integral
from jtail.special._store import across, stacked, total
from jtail.special._supply import Source
from jtail.special._tails import Tails

Mix = Callable[[Array], Array]  # from uncorrelated values[count, ...] to latent ones[dim, ...]


class Elliptical(Copula):
    """The copula of R A U, where A A' = `corr` and U is uniform on the sphere."""

    _strength, _exchangeable = "corr", True
    _conditions = True
    pytree_data_fields = ("_factor",)
    _factor: Any = None  # corr's Cholesky factor, if that was given; it is then stored alone

    def __init__(
        self, corr: Any, cholesky: Any, rho: Any, validate_args: bool | None, **others: Any
    ) -> None:
        name = type(self).__name__
        if sum(form is not None for form in (corr, cholesky, rho)) != 1:
            raise TypeError(f"{name} needs exactly one of corr, cholesky and rho")
        if missing := [key for key, value in others.items() if value is None]:
            raise TypeError(f"{name} needs {missing[0]}")
        if cholesky is None:
            matrix = as_matrix(corr, name) if rho is None else pairs_of(rho, f"{name}: rho")
            self.corr = matrix
        else:
            matrix = self._factor = as_factor(cholesky, name)
        super().__init__(matrix.shape[-1:], validate_args, **others)

    @property
    def corr(self) -> Array:
        """The correlation matrix, as [..., variable, variable]."""
        matrix: Any = vars(self).get("corr")
        return matrix if self._factor is None else product_of(self._factor)

    @corr.setter
    def corr(self, matrix: Any) -> None:
        self.__dict__["corr"] = matrix

    @property
    def cholesky(self) -> Array:
        """The lower triangular L with L L' = `corr`, as [..., variable, variable]."""
        return jnp.linalg.cholesky(self.corr) if self._factor is None else self._factor

    def _held(self) -> dict[str, Any]:
        stored = vars(self) | ({} if self._factor is None else {"corr": self._factor})
        return {name: stored[name] for name in self.arg_constraints}

    def _own_axes_of(self, name: str, field: Any) -> list[int]:
        return super()._own_axes_of("corr" if name == "_factor" else name, field)

    def _with(self, **fields: Any) -> Self:
        # The matrix and its factor replace each other.
        if fields.get("_factor") is not None:
            fields["corr"] = None
        elif "corr" in fields:
            fields["_factor"] = None
        return super()._with(**fields)

    def _checked_args(self) -> dict[str, Any]:
        # A factor's product can round to a singular matrix, so `as_factor` checks the factor.
        held = self._held().items()
        return {name: value for name, value in held if name != "corr" or self._factor is None}

    def _scores(self, u: Tails) -> tuple[Array, Array]:
        """The latent values over a unit that keeps them finite, and the log of that unit."""
        raise NotImplementedError

    def _latent(self, u: Tails, near: bool = False) -> tuple[Array, Array, Array]:
        """`_scores`, and the log density of each latent value, up to a constant.

        With `near`, points far out may give NaN, if that makes for a smaller program.
        """
        raise NotImplementedError

    def _log_radial(self, count: Any, square: Array, log_unit: Array) -> Array:
        """The log density of `count` uncorrelated variables, whose squares sum to `square` unit^2.

        It omits the same constants as `_latent` does. `count` may be traced.
        """
        raise NotImplementedError

    def _log_density(self, u: Tails) -> Array:
        x, log_unit, own = self._latent(u)
        square, half_log_det = self._quadratic(x)
        return self._log_radial(self.dim, square, log_unit) - half_log_det - total(own)

    def _spherical_pair(self) -> Self:
        """Two uncorrelated variables with the same `_latent` and `_log_radial`."""
        return self._reshaped((2,), corr=np.eye(2))

    def _log_radial_tail(self, square: Array, log_unit: Array) -> Array:
        """log P(R^2 > square), for the radius of any two variables; `square` is in unit^2."""
        raise NotImplementedError

    def _draw_through(self, mix: Mix, key: Source, count: int, shape: Shape) -> tuple[Tails, Array]:
        """Draws whose correlation `mix` sets, and their latent values.

        Only a family that is the same in any number of variables has them.
        """
        raise NotImplementedError

    def _laws(self, dtype: Any) -> Laws:
        """The laws of an uncorrelated latent value given some others, whose count may be traced."""
        raise NotImplementedError

    def _simulate_cdf(self, u: Tails, factor: Array, points: Array) -> Array:
        """The integrand at points[dim, ...] for one u[variable], given corr's Cholesky factor."""
        raise NotImplementedError

    def _describe(self) -> dict[str, Any]:
        held = self._held()
        if self._factor is not None:
            return {"cholesky": held.pop("corr"), **held}
        return held | {"corr": self.corr[0, 1] if np.shape(self.corr) == (2, 2) else self.corr}

    @property
    def _rho(self) -> Array:
        if self._factor is not None:
            return self._factor[..., 1, 0]
        return (self.corr[..., 0, 1] + self.corr[..., 1, 0]) / 2

    @property
    def _spread(self) -> Array:
        """sqrt(1 - rho^2)."""
        if self._factor is not None:
            return self._factor[..., 1, 1]
        return jnp.sqrt((1 - self._rho) * (1 + self._rho))

    def _is_opposed(self) -> Array:
        return self._rho < 0

    def _quadratic(self, x: Array) -> tuple[Array, Array]:
        """x' corr^-1 x, and half the log determinant."""
        if self.dim == 2 and self._factor is None:
            rest = (x[1] - self._rho * x[0]) / self._spread
            return x[0] * x[0] + rest * rest, (log1p(self._rho) + log1p(-self._rho)) / 2
        factor = self.cholesky
        white = times(invert(factor), x)
        return across(jnp.add, white * white), log(jnp.diagonal(factor, 0, -2, -1)).sum(-1)

    def _correlate(self, z: Array) -> Array:
        """Turn uncorrelated values z[variable, ...] into values with the correlation `corr`."""
        if self.dim == 2:
            return stacked([z[0], self._rho * z[0] + self._spread * z[1]])
        return times(self.cholesky, z)

    def _factor_in(self, order: Any) -> Array:
        """The Cholesky factor for the variables in another order."""
        if self._factor is None:
            return jnp.linalg.cholesky(self.corr[..., order[:, None], order])
        upper = jnp.linalg.qr(self._factor[..., order, :].mT)[1]
        return upper.mT * jnp.sign(jnp.diagonal(upper, 0, -2, -1))[..., None, :]

    def _regress(self, known: tuple[int, ...], x: Array) -> tuple[Array, Array, Array]:
        """Given x at `known`: its quadratic form, and the others' centres and Cholesky factor."""
        if self.dim == 2:
            return x[0] * x[0], self._rho * x, self._spread[..., None, None]
        order = np.array([*known, *np.delete(np.arange(self.dim), known)])
        factor = self.cholesky if (np.diff(order) > 0).all() else self._factor_in(order)
        k = len(known)
        white = times(invert(factor[..., :k, :k]), x)
        return (white * white).sum(0), times(factor[..., k:, :k], white), factor[..., k:, k:]

    def _regress_one(self, known: tuple[int, ...], x: Array, index: int) -> tuple[Array, ...]:
        """`_regress` for the one variable `index`, with its spread in the place of the factor."""
        square, centres, factor = self._regress(known, x)
        row = index - sum(j < index for j in known)
        return square, centres[row], jnp.sqrt((factor[..., row, :] ** 2).sum(-1))

    def _laws_and_margin(self, dtype: Any) -> tuple[Laws, Law]:
        laws, zero = self._laws(dtype), jnp.zeros((), dtype)
        return laws, laws(0, zero, zero)

    def _given(self, given: Tails, known: tuple[int, ...], index: int) -> Conditional:
        laws, margin = self._laws_and_margin(given.logit.dtype)
        x, log_unit = self._scores(given)
        square, centre, spread = self._regress_one(known, x, index)
        rest = laws(len(known), square, log_unit)

        def cdf(u: Tails) -> Tails:
            x = margin.quantile(u.logit)
            unit = jnp.maximum(x.log_unit, log_unit)
            gap = x.over(unit) - Length(centre, log_unit).over(unit)
            return Tails.from_logit(rest.logit(Length(gap / spread, unit)))

        def quantile(p: Tails) -> Tails:
            z = rest.quantile(p.logit)
            unit = jnp.maximum(z.log_unit, log_unit)
            x = Length(centre, log_unit).over(unit) + spread * z.over(unit)
            return Tails.from_logit(margin.logit(Length(x, unit)))

        return cdf, quantile

    def _in_turn(self, given: Tails, known: tuple[int, ...], p: Tails) -> Tails:
        laws, margin = self._laws_and_margin(p.logit.dtype)
        x, log_unit = self._scores(given)
        square, centres, factor = self._regress(known, x)
        start = Known(centres, square, log_unit)
        others = quantiles_in_turn(laws, len(known), start, factor, p.logit)
        return Tails.from_logit(margin.logit(others))

    def _rosenblatt(self, u: Tails) -> Tails:
        laws, margin = self._laws_and_margin(u.logit.dtype)
        x, log_units = jnp.broadcast_arrays(*margin.quantile(u.logit))
        square, centres, factor = self._regress((0,), x[:1])
        start, others = Known(centres, square, log_units[0]), Length(x[1:], log_units[1:])
        logits = logits_in_turn(laws, 1, start, factor, others)
        return followed(u.map(lambda scale: scale[:1]), Tails.from_logit(logits))

    def _flipped(self, flips: Flips) -> Self:
        """The copula in which the marked variables become 1 - U, so their correlations turn."""
        matrix = self._held()["corr"]
        matrix = jnp.where(np.not_equal.outer(flips, flips), -matrix, matrix)
        return self._with(**{"corr" if self._factor is None else "_factor": matrix})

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

    def _start(self, logits: Any, weights: Any) -> dict[str, Any]:
        # A bounded function of the logit: near the normal score, but no outlier can dominate it.
        xp = namespace(logits, weights)
        scores = xp.clip(logits, -4, 4)
        products = (scores * weights[:, None]) @ scores.mT
        sizes = xp.sqrt(xp.linalg.diagonal(products))
        corr = products / (sizes[:, None] * sizes[:, :, None] * (1 + 1e-6))
        return super()._start(logits, weights) | {"corr": corr}

    @classmethod
    def from_tau(cls, tau: ArrayLike, *args: ArrayLike, **kwargs: ArrayLike) -> Self:
        """The member that has the given Kendall's tau, through corr = sin(pi tau / 2).

        Parameters
        ----------
        tau : float or array
            For two variables, a number or a vector in (-1, 1). Or else a matrix
            [..., variable, variable] with 1 on its diagonal, which must give a valid `corr`.
        *args, **kwargs
            The constructor's arguments after `corr`, such as `df`.

        Returns
        -------
        Copula
            A member of this family.
        """
        tau = as_array(tau)
        closed = np.ndim(tau) > 1
        Range(-1, 1, closed, closed).check(tau, f"{cls.__name__}: Kendall's tau")
        family: Callable[..., Self] = cls  # Each family's constructor has its own arguments.
        return family((jnp if is_traced(tau) else np).sin(math.pi / 2 * tau), *args, **kwargs)


def times(matrix: Array, x: Array) -> Array:
    """matrix[*batch, i, j] x[j, ..., *batch]."""
    return jnp.einsum("...ij,j...->i...", matrix, x, precision="highest")


def invert(factor: Array) -> Array:
    """The inverse of each lower triangular matrix."""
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
    # A correlation that float32 has rounded to 1 gets the cdf of its nearest neighbour.
    most = 1 - jnp.finfo(x.dtype).epsneg
    end = jnp.broadcast_to(jnp.arctanh(jnp.clip(copula._rho, -most, most)), shape)
    reach = 60 if x.dtype == jnp.float64 else 17
    bound = jnp.maximum(jnp.exp(u.lower.min(0)) - jnp.exp(u.upper.min(0)), 0)
    return bound + jnp.exp(log_integral(log_slope, jnp.minimum(end, 0) - reach, end)) / math.pi


def _pair_cdf(copula: Elliptical, logit: Array) -> Array:
    """A pair's cdf, with the derivatives that `_pair_change` gives it."""
    inputs = copula, logit
    return moving_as(_pair_change, _integrate_pair(*lax.stop_gradient(inputs)), inputs)


def _pair_change(_: Array, fixed: tuple[Elliptical, Array], moved: tuple[Elliptical, Array]) -> Any:
    # The bound has a kink that the integral cancels, so the slopes in u come from a closed form.
    copula, u = fixed[0], Tails.from_logit(fixed[1])
    change = _integrate_pair(moved[0], u.logit)
    for j in (0, 1):
        slope = copula._conditional(u.row(j), u.row(1 - j), j).lower + u.lower[j] + u.upper[j]
        change += jnp.exp(slope) * moved[1][j]
    return change


def _many_cdf(copula: Elliptical, logit: Array, cube: Cube) -> Array:
    """Genz's separation of variables, one point at a time and the rarest variable first."""
    dim, shape = copula.dim, jnp.broadcast_shapes(logit.shape[1:], copula.batch_shape)
    points = cube.sobol(dim, logit.dtype)

    def listed(value: Array, event: int) -> Array:
        own = value.shape[value.ndim - event :]
        return jnp.broadcast_to(value, shape + own).reshape(-1, *own)

    def one(arguments: tuple[list[Array], Array]) -> Array:
        single, order = structure.unflatten(arguments[0]), jnp.argsort(arguments[1])
        u = Tails.from_logit(arguments[1][order])
        return single._simulate_cdf(u, single._factor_in(order), points).mean(-1)

    structure: Any = jax.tree.structure(copula._with())
    parameters = list(map(listed, jax.tree.leaves(copula), copula._own_axes()))
    runs = jax.lax.map(jax.checkpoint(one), (parameters, listed(jnp.moveaxis(logit, 0, -1), 1)))
    return runs.T.reshape(cube.replicates, *shape)
