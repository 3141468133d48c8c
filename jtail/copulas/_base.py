"""The interface of a copula. Its methods work through the private hooks of `_hooks`."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints

from jtail._arguments import corner_of
from jtail._arrays import as_array, float_type, typed_key
from jtail._blocks import at_points, in_blocks
from jtail._compiled import compiled
from jtail._model import Model, checked_sample
from jtail._ranges import Range
from jtail.copulas._hooks import Flips, Hooks
from jtail.special._draws import Shape
from jtail.special._elementary import log_large
from jtail.special._keys import fast_key
from jtail.special._quadrature import Cube, leading
from jtail.special._store import across, stored
from jtail.special._tails import Tails


class TailDependence(NamedTuple):
    """Tail coefficients in the four corners; `lower_upper` has the first variable low."""

    lower: Array
    upper: Array
    lower_upper: Array
    upper_lower: Array


class Estimate(NamedTuple):
    """A value and its Monte Carlo standard error, which is zero where nothing was simulated."""

    value: Array
    stderr: Array


_ANGLES = Range(0, float(np.float32(np.pi / 2)), True, True)
_CORNERS = ((False, False), (True, True), (False, True), (True, False))


class Copula(Hooks):
    """A law on the unit cube whose margins are uniform."""

    support = constraints.independent(constraints.unit_interval, 1)
    _domain = Range(0, 1, True, True)

    _abstract = True  # no family to fit by name; the mark is not inherited
    _root = "copula."

    def _rows(self, value: Array) -> Array:
        return event_first(self, value, self.dim)

    @checked_sample
    @compiled()
    def log_prob(self, value: Any) -> Array:
        """The log density at `value[..., variable]`; -inf outside the open cube, and NaN at NaN."""
        return at_points(self, self._log_prob, value)

    def _log_prob(self, value: Array) -> Array:
        u = stored(self._rows(value))
        inside = (u > 0) & (u < 1)
        density = self._log_density(Tails.from_uniform(jnp.where(inside, u, 0.5)))
        outside = jnp.where(across(jnp.logical_or, jnp.isnan(u)), jnp.nan, -jnp.inf)
        return jnp.where(across(jnp.logical_and, inside), density, outside)

    def cdf(self, value: Any) -> Array:
        """P(U <= value). Where that takes simulation, `cdf_estimate` gives the error too."""
        return self.cdf_estimate(value).value

    def cdf_estimate(self, value: Any, key: Any = None, points: int = 2**15) -> Estimate:
        """The cdf and its standard error, from about `points` quasi-random points if needed."""
        key = jax.random.key(0) if key is None else typed_key(key)
        return self._cdf(value, key, operator.index(points))

    def sf(self, value: Any) -> Array:
        """P(U > value): the chance that all the variables exceed, accurate however small.

        Parameters
        ----------
        value : array, [..., variable]
            Probabilities. Their distance from 1 is taken before any rounding to float32.
        """
        return self._cdf(1 - as_array(value), jax.random.key(0), 2**15, True).value

    @compiled("points", "high")
    def _cdf(self, value: Any, key: Array, points: int, high: bool = False) -> Estimate:
        u = self._rows(value)
        below, above = u <= 0, u >= 1
        tails = Tails.from_uniform(jnp.where(below | above, 0.5, u))
        return cdf_from_tails(self, tails, below, above, Cube(key, points), high)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draws of shape `sample_shape + batch_shape + (dim,)`, differentiable in parameters."""
        return self._sample(typed_key(key), tuple(sample_shape))

    @compiled("shape")
    def _sample(self, key: Array, shape: Shape) -> Array:
        def draw(key: Array, shape: Shape) -> Array:
            u = self._draw(key, shape).uniform
            # Round toward the inside, so that every draw has a density.
            limits = jnp.finfo(u.dtype)
            return jnp.moveaxis(stored(jnp.clip(u, limits.tiny, 1 - limits.epsneg)), 0, -1)

        return in_blocks(self, draw, fast_key(key), shape)

    @compiled("given")
    def conditional_cdf(self, u: Any, given: int = 0) -> Array:
        """P(U2 <= u2 | U1 = u1) at u = (u1, u2); with `given=1`, P(U1 <= u1 | U2 = u2)."""
        return self._condition(self._conditional, u, given)

    @compiled("given")
    def conditional_icdf(self, u: Any, given: int = 0) -> Array:
        """The inverse of `conditional_cdf`: u2 from (u1, p); with `given=1`, u1 from (p, u2)."""
        return self._condition(self._conditional_inverse, u, given)

    def _condition(self, hook: Callable[[Tails, Tails, int], Tails], u: Array, given: int) -> Array:
        self._need_two("a conditional distribution")
        if given not in (0, 1):
            raise ValueError(f"given must be 0 or 1; got {given!r}")
        u = self._rows(u)
        tails, other = _closed(u), u[1 - given]
        value = hook(tails.row(given), tails.row(1 - given), given).uniform
        value = jnp.where(other == 0, 0, jnp.where(other == 1, 1, value))
        return jnp.where(((u >= 0) & (u <= 1)).all(0), value, jnp.nan)

    @compiled()
    def rosenblatt(self, u: Any) -> Array:
        """Rosenblatt's transform: u1, F(u2 | u1), F(u3 | u1, u2), and so on.

        It turns draws from a copula with a density into independent uniform values.

        Parameters
        ----------
        u : array, [..., variable]
            Probabilities. A 0 or a 1 stays as it is, and later variables are given a value next to
            it. A row that has a value outside [0, 1] becomes NaN.

        Returns
        -------
        array, [..., variable]
            The leading axes are broadcast with the copula's batch.
        """
        return self._transform(self._rosenblatt, u)

    @compiled()
    def inverse_rosenblatt(self, p: Any) -> Array:
        """The inverse of `rosenblatt`: each variable at its quantile p, given all before it.

        It turns independent uniform values, or quasi-random points, into draws from the copula.

        Parameters
        ----------
        p : array, [..., variable]
            Probabilities. A 0 or a 1 stays as it is, and a row that has a value outside [0, 1]
            becomes NaN.

        Returns
        -------
        array, [..., variable]
            The leading axes are broadcast with the copula's batch.
        """
        return self._transform(self._inverse_rosenblatt, p)

    def _transform(self, hook: Callable[[Tails], Tails], value: Array) -> Array:
        u = self._rows(value)
        u = jnp.broadcast_to(u, (self.dim, *jnp.broadcast_shapes(u.shape[1:], self.batch_shape)))
        valid = (u >= 0) & (u <= 1)
        found = hook(_closed(jnp.where(valid, u, 0.5)).map(stored)).uniform
        found = jnp.where(u == 0, 0, jnp.where(u == 1, 1, found))
        return jnp.moveaxis(stored(jnp.where(valid.all(0), found, jnp.nan)), 0, -1)

    def _pairwise(self, measure: Callable[["Copula"], Array], diagonal: float = 1.0) -> Array:
        if self.dim == 2:
            return jnp.broadcast_to(measure(self), self.batch_shape)
        matrix = jnp.broadcast_to(measure(self._pairs()), (self.dim, self.dim, *self.batch_shape))
        matrix = jnp.moveaxis(matrix, (0, 1), (-2, -1))
        return jnp.where(np.eye(self.dim, dtype=bool), diagonal, matrix)

    @compiled()
    def kendall_tau(self) -> Array:
        """Kendall's tau: a number for two variables, a matrix for more."""
        return self._pairwise(lambda pair: pair._kendall_tau())

    @compiled()
    def spearman_rho(self) -> Array:
        """Spearman's rho: a number for two variables, a matrix for more."""
        return self._pairwise(lambda pair: pair._spearman_rho())

    def tail_dependence(self, level: Any = None, conditional: bool = False) -> TailDependence:
        """The chance that one variable is extreme when another is, in each corner.

        With no `level`, this is the limit. At a level such as 0.99, it is P(U2 > 0.99 | U1 > 0.99)
        in the upper corner and P(U2 < 0.01 | U1 < 0.01) in the lower. With `conditional`, U1 is
        held *at* the threshold, and the chances for the two choices of U1 are added; the limit is
        the same. More than two variables give matrices.
        """
        if level is None:
            return self._tail_limits()
        Range(0, 1).check(level, "level")
        return self._tail_chances(level, conditional)

    @compiled()
    def _tail_limits(self) -> TailDependence:
        def corner(high: Flips) -> Array:
            def limit(pair: Copula) -> Array:
                return pair._tail_excess(pair._rows(jnp.ones(2, float_type(self))), high)

            return self._pairwise(limit, float(high[0] == high[1]))

        return TailDependence(*map(corner, _CORNERS))

    @compiled("conditional")
    def _tail_chances(self, level: Any, conditional: bool) -> TailDependence:
        def corners(level: Array) -> TailDependence:
            def chance(pair: Copula, high: Flips) -> Array:
                u = Tails.from_uniform(pair._rows(jnp.stack([level, level]))).flip()
                if not conditional:
                    return pair._orthant(u, high, Cube(jax.random.key(0)))[0] / (1 - level)
                u = u.flip(high)
                parts = (pair._conditional(u.row(j), u.row(1 - j), j) for j in (0, 1))
                first, second = (h.flip(high[1 - j]).uniform for j, h in enumerate(parts))
                return first + second

            def corner(high: Flips) -> Array:
                return self._pairwise(lambda pair: chance(pair, high), float(high[0] == high[1]))

            return TailDependence(*map(corner, _CORNERS))

        values = jax.vmap(corners)(level.ravel())
        return jax.tree.map(lambda value: value.reshape(level.shape + value.shape[1:]), values)

    def tail_psi(self, angles: Any, tail: str | tuple[str, ...] = "upper") -> Array:
        """The model's psi(angle): l(1, cot angle), with l the stable tail dependence function.

        Angles lie in [0, pi/2]. More than two variables take `angles[..., dim - 1]`. `tail` is
        "upper", "lower", or one of these for each variable.
        """
        _ANGLES.check(angles, "an angle")
        return self._tail_curves(angles, corner_of(tail, self.dim))[0]

    def tail_function(self, angles: Any, tail: str | tuple[str, ...] = "upper") -> Array:
        """The model's rho(angle): 0 for independent extremes, 1 for complete dependence.

        The arguments are those of `tail_psi`.
        """
        _ANGLES.check(angles, "an angle")
        return self._tail_curves(angles, corner_of(tail, self.dim))[1]

    @compiled("high")
    def _tail_curves(self, angles: Any, high: Flips) -> tuple[Array, Array]:
        angles = angles[..., None] if self.dim == 2 else angles
        angles = event_first(self, angles, self.dim - 1)
        # Both ends of the range stand for their limits.
        cotangents = jnp.clip(1 / jnp.tan(angles), 1e-17, 1e17)
        x = jnp.concatenate([jnp.ones_like(cotangents[:1]), cotangents])
        excess = self._tail_excess(x, high)
        psi = jnp.where((angles == 0).any(0), jnp.inf, x.sum(0) - excess)
        return psi, excess / jnp.where(largest(x), 0, x).sum(0)

    def pickands(self, t: Any) -> Array:
        """A(t) of an extreme-value copula, which is C(u, v) = exp(log(uv) A(log v / log(uv))).

        Parameters
        ----------
        t : float or array
            From 0 to 1. More than two variables take `t[..., dim - 1]`: the shares of all but the
            first.
        """
        if not self._max_stable:
            raise ValueError(
                f"{type(self).__name__} is no extreme-value copula, so it has no Pickands function;"
                " that of its maxima is attractor().pickands"
            )
        self._domain.check(t := as_array(t), "t")
        if self.dim > 2 and np.ndim(t):
            Range(0, 1 + 1e-6, True, True).check(t.sum(-1), "the sum of the shares t")
        return self._pickands(t)

    @compiled()
    def _pickands(self, t: Any) -> Array:
        t = event_first(self, t[..., None] if self.dim == 2 else t, self.dim - 1)
        x = jnp.concatenate([jnp.maximum(1 - t.sum(0, keepdims=True), 0), t])
        return 1 - self._tail_excess(x + jnp.finfo(x.dtype).eps ** 2, (True,) * self.dim)

    def attractor(self, tail: str | tuple[str, ...] = "upper") -> "Copula":
        """The extreme-value copula to which the copula of the maxima of many rows tends.

        Parameters
        ----------
        tail : str or tuple of str
            "upper", "lower", or one of these for each variable. A lower tail's minima are negated,
            so the attractor always has its extremes in the upper corner.
        """
        from jtail.copulas._attractors import attractor_of  # it needs the families

        return attractor_of(self, corner_of(tail, self.dim))

    def spectral_measure(self, angles: Any, tail: str | tuple[str, ...] = "upper") -> Array:
        """The model's Phi(angle) for a pair, which `dependence.spectral_measure` estimates.

        Independent extremes put a mass of 1 at each end, and complete dependence puts 1 at pi / 4.

        Parameters
        ----------
        angles : float or array
            From 0 to pi / 2. A mass at an angle is included.
        tail : str or tuple of str
            "upper", "lower", or one of these for each variable.
        """
        from jtail.copulas._attractors import spectral_measure_of

        self._need_two("the spectral measure")
        _ANGLES.check(angles, "an angle")
        return spectral_measure_of(self.attractor(tail), angles, self.batch_shape)

    @classmethod
    def from_tau(cls, tau: Any, *args: Any, **kwargs: Any) -> Self:
        """The member of the family that has the given Kendall's tau."""
        raise ValueError(f"Kendall's tau does not determine the parameters of {cls.__name__}")


def event_first(model: Model, value: Array, count: int) -> Array:
    """[..., variable] as [variable, ...], with room for the model's batch axes."""
    if value.shape[-1:] != (count,):
        raise ValueError(
            f"expected {count} values on the last axis for this {type(model).__name__}; "
            f"got the shape {value.shape}"
        )
    missing = len(model.batch_shape) - value.ndim + 1
    return jnp.moveaxis(value[(None,) * missing], -1, 0)


def _at_ends(u: Tails, below: Array, above: Array) -> Tails:
    """The marked entries moved to 0 or 1, or rather to the farthest points that stay finite."""
    end = jnp.where(above, 2, -2).astype(u.logit.dtype) * log_large(u.logit)
    return Tails.where(below | above, Tails.from_logit(end), u)


def _closed(u: Array) -> Tails:
    """Tails on the closed cube."""
    below, above = u <= 0, u >= 1
    return _at_ends(Tails.from_uniform(jnp.where(below | above, 0.5, u)), below, above)


def cdf_from_tails(
    copula: Copula, u: Tails, below: Array, above: Array, cube: Cube, high: bool = False
) -> Estimate:
    """The cdf at u[variable, ...], with the marked entries at 0 or 1; if `high`, that of 1 - U."""
    runs = copula._orthant(_at_ends(u, below, above), (high,) * copula.dim, cube)
    error = runs.std(0, ddof=1) / len(runs) ** 0.5 if len(runs) > 1 else 0 * runs[0]
    # On a face of the cube the answer is known, whatever the family.
    known = below.any(0) | ((~above).sum(0) <= 1) | jnp.isnan(u.logit).any(0)
    face = jnp.where(below, 0, jnp.where(above, 1, u.uniform)).prod(0)
    return Estimate(jnp.where(known, face, runs.mean(0)), jnp.where(known, 0, error))


def largest(x: Array) -> Array:
    """Marks exactly one largest entry along the first axis."""
    if len(x) == 2:
        return jnp.stack([x[0] >= x[1], x[0] < x[1]])
    return leading(np.arange(len(x)), x[0]) == x.argmax(0)[None].astype(x.dtype)
