"""The interface of a copula.

A family implements the private hooks. They take and give `Tails` whose *first* axis runs over the
variables and whose last axes are the batch, so that parameters broadcast and rows are contiguous.
"""

import operator
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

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
from jtail.special import _draws
from jtail.special._draws import Shape
from jtail.special._elementary import log_large
from jtail.special._keys import fast_key
from jtail.special._quadrature import Cube, leading, unit_rule, weighted_sum
from jtail.special._roots import find_root
from jtail.special._store import across, stored
from jtail.special._tails import Tails

Flips = tuple[bool, ...]
Conditional = tuple[Callable[[Tails], Tails], Callable[[Tails], Tails]]  # a cdf, and its inverse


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


class Copula(Model):
    """A law on the unit cube whose margins are uniform."""

    support = constraints.independent(constraints.unit_interval, 1)
    _domain = Range(0, 1, True, True)

    _abstract = True  # no family to fit by name; the mark is not inherited
    _root = "copula."
    # The parameter that sets the strength of dependence, which Kendall's tau determines.
    _strength: ClassVar[str | None] = None
    _pair_only: ClassVar[bool] = False
    _exchangeable: ClassVar[bool] = False  # whether each pair's law is the same in either order
    _max_stable: ClassVar[bool] = False  # whether it is an extreme-value copula
    # Why the family has no density, if it has none.
    _singular: ClassVar[str | None] = None
    # The range of theta over which the support moves and the density is bounded, if there is one.
    _moving_support: ClassVar[tuple[float, float] | None] = None

    @property
    def dim(self) -> int:
        """The number of variables."""
        return self.event_shape[0]

    def _log_density(self, u: Tails) -> Array:
        raise NotImplementedError(
            f"{type(self).__name__} has no density, and so no log_prob: {self._singular}"
        )

    def _orthant(self, u: Tails, flips: Flips, cube: Cube) -> Array:
        """[replicate, ...]: the cdf of the law in which the marked variables become 1 - U."""
        raise NotImplementedError

    def _conditional(self, given: Tails, other: Tails, index: int) -> Tails:
        """P(the other variable <= `other` | variable `index` = `given`)."""
        raise NotImplementedError

    def _conditional_inverse(self, given: Tails, p: Tails, index: int) -> Tails:
        def miss(logit: Array) -> Array:
            return self._conditional(given, Tails.from_logit(logit), index).logit - p.logit

        shape = jnp.broadcast_shapes(given.logit.shape, p.logit.shape, self.batch_shape)
        reach = 1e3 + 4 * (jnp.abs(given.logit) + jnp.abs(p.logit))
        return Tails.from_logit(
            find_root(miss, jnp.broadcast_to(given.logit, shape), -reach, reach)
        )

    def _log_censored(self, u: Tails, exact: Array, corner: Tails) -> Array:
        """The log of a pair's cdf, differentiated in the variables that are `exact` in each row.

        The others are known only to lie below `corner[variable]`, and `u` holds that for them.
        """
        rows = u.row(0), u.row(1)
        if self._exchangeable:
            given, other = (Tails.where(exact[0], rows[j], rows[1 - j]) for j in (0, 1))
            one = self._conditional(given, other, 0).lower
        else:
            sides = [self._conditional(rows[j], rows[1 - j], j).lower for j in (0, 1)]
            one = jnp.where(exact[0], sides[0], sides[1])
        none = jnp.log(self._orthant(corner, (False, False), Cube(jax.random.key(0)))[0])
        some = jnp.where(exact[0] & exact[1], self._log_density(u), one)
        return jnp.where(exact[0] | exact[1], some, none)

    def _is_opposed(self) -> Any:
        """Whether a pair's mass lies nearer the diagonal on which one falls as the other rises."""
        return False

    def _draw(self, key: Array, shape: Shape) -> Tails:
        """[variable, *shape], where `shape` ends with the batch."""
        u = Tails.from_uniform(_draws.uniform(key, (2, *shape), float_type(self)))
        return Tails.join([u.row(0), self._conditional_inverse(u.row(0), u.row(1), 0)])

    def _draw_given(self, key: Array, given: Tails, known: tuple[int, ...], shape: Shape) -> Tails:
        """The other variables in their order, when those at `known` equal `given`."""
        p = _draws.uniform(key, (self.dim - len(known), *shape), given.logit.dtype)
        return self._in_turn(given, known, Tails.from_uniform(p))

    @property
    def _conditions(self) -> bool:
        """Whether it has `_given`."""
        return self.dim == 2

    def _given(self, given: Tails, known: tuple[int, ...], index: int) -> Conditional:
        """The law of variable `index`, when those at `known` equal `given`."""
        self._need_two("conditional sampling")
        return (
            lambda u: self._conditional(given.row(0), u, known[0]),
            lambda p: self._conditional_inverse(given.row(0), p, known[0]),
        )

    def _in_turn(self, given: Tails, known: tuple[int, ...], p: Tails) -> Tails:
        """The other variables, each at its quantile p given all before it."""
        rows, first = list(map(given.row, range(len(known)))), len(known)
        for k, index in enumerate(sorted(set(range(self.dim)) - set(known))):
            rows.append(self._given(Tails.join(rows), known, index)[1](p.row(k)))
            known += (index,)
        return Tails.join(rows[first:])

    @property
    def _normals(self) -> int:
        """How many values `_from_normals` takes."""
        return self.dim

    def _from_normals(self, w: Array) -> Tails:
        """A smooth map that turns independent standard normals w[normal, ...] into draws."""
        first, others = Tails.from_score(w[:1]), Tails.from_score(w[1:])
        return Tails.join([first, self._in_turn(first, (0,), others)], jnp.concatenate)

    def _tail_excess(self, x: Array, high: Flips) -> Array:
        """sum(x) - l(x), with l the stable tail dependence function of the given corner.

        It is 0 where extremes are independent.
        """
        return jnp.zeros(jnp.broadcast_shapes(x.shape[1:], self.batch_shape), x.dtype)

    def _tail_slopes(self, ratio: Array) -> Array:
        """[variable, ...]: the slopes of an extreme-value pair's l, where log(y / x) = `ratio`."""
        reach = log_large(ratio) / 2
        x = jnp.exp(jnp.stack([0 * ratio, jnp.clip(ratio, -reach, reach)]))
        return 1 - jax.grad(lambda x: self._tail_excess(x, (True, True)).sum())(x)

    def _pairs(self) -> "Copula":
        """The two-variable margins, as a batch [i, j, *batch], or just one if all are alike."""
        return self._reshaped((2,))

    def _kendall_tau(self) -> Array:
        def cdf(first: Tails, p: Tails) -> Array:
            u = Tails.join([first, self._conditional_inverse(first, p, 0)])
            return self._orthant(u, (False, False), Cube(jax.random.key(0)))[0]

        return 4 * self._integrate(cdf) - 1

    def _spearman_rho(self) -> Array:
        def product(first: Tails, p: Tails) -> Array:
            return (first.uniform - 0.5) * (self._conditional_inverse(first, p, 0).uniform - 0.5)

        return 12 * self._integrate(product)

    def _integrate(self, function: Callable[[Tails, Tails], Array]) -> Array:
        """Over the unit square."""
        nodes, weights = unit_rule(float_type(self), 16)
        like = jnp.zeros(self.batch_shape, weights.dtype)
        inner = nodes.map(lambda scale: leading(scale, like) + like)

        def line(first: Tails) -> Array:
            first = first.map(lambda scale: scale + like[None])
            return (leading(weights, like) * function(first, inner)).sum(0)

        return weighted_sum(line, nodes, weights)

    @compiled("name", "start", "valid")
    def _solve_tau(self, tau: Any, name: str, start: float, valid: Range | None = None) -> Array:
        """The value of a parameter that gives this tau, which must rise with it."""
        valid = valid or self._range(name, 2)
        tau = tau + jnp.zeros(self.batch_shape, tau.dtype)

        def miss(value: Array) -> Array:
            return self._with(**{name: value})._kendall_tau() - tau

        ends = max(valid.low, -1e12), min(valid.high, 1e12)
        return find_root(miss, jnp.full_like(tau, start), *ends)

    def _start(self, logits: Any, weights: Any) -> dict[str, Any]:
        """Where a fit begins, from logits[set, variable, row] and weights[set, row]."""
        return {name: kind.typical for name, kind in self._parameters().items()}

    def _check_family(self) -> None:
        """Before a fit, refuse a user's family that is no copula at all."""

    @classmethod
    def _check_dim(cls, dim: Any) -> int:
        if not isinstance(dim, int | np.integer) or dim < 2:
            raise ValueError(f"{cls.__name__}: dim must be a whole number, 2 or more; got {dim!r}")
        if cls._pair_only and dim != 2:
            raise ValueError(f"{cls.__name__} is a copula in two dimensions only; got dim={dim}")
        return int(dim)

    def _need_two(self, what: str) -> None:
        if self.dim != 2:
            raise ValueError(f"{what} needs two variables; this copula has {self.dim}")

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
