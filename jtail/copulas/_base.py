"""The interface of a copula. Its methods work through the private hooks of `_hooks`."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike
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
from jtail.special._tails import GivenTails, Tails


class TailDependence(NamedTuple):
    """The chance that one variable is extreme when another is, in each of the four corners.

    Each field is an array [*level_shape, *batch_shape] for two variables. For more, it ends with
    two further axes, [first variable, second variable].

    Attributes
    ----------
    lower : array
        Both variables are low. A matrix has 1 on its diagonal.
    upper : array
        Both are high. A matrix has 1 on its diagonal.
    lower_upper : array
        The first is low and the second high. A matrix has 0 on its diagonal.
    upper_lower : array
        The first is high and the second low. A matrix has 0 on its diagonal.
    """

    lower: Array
    upper: Array
    lower_upper: Array
    upper_lower: Array


class Estimate(NamedTuple):
    """A probability that may have been simulated, with its error.

    Attributes
    ----------
    value : array [...]
        The probability at each point.
    stderr : array [...]
        Its Monte Carlo standard error, which is zero where nothing was simulated.
    """

    value: Array
    stderr: Array


_ANGLES = Range(0, float(np.float32(np.pi / 2)), True, True)
_CORNERS = ((False, False), (True, True), (False, True), (True, False))


class Copula(Hooks):
    """The base of all copulas: a law on the unit cube whose margins are uniform.

    A copula is a NumPyro distribution. It follows JAX's precision, and works under `jit`, `vmap`
    and `grad`. A family's parameters may be arrays, which broadcast to its `batch_shape`; the
    leading axes of any points broadcast with that. Build a family such as `Gumbel`; the
    constructor of this class is for subclasses.

    Parameters
    ----------
    event_shape : tuple of int
        (dim,), the number of variables.
    validate_args : bool or None
        Whether to check concrete parameters, as in NumPyro.
    **parameters : float or array
        A value for each key of the family's `arg_constraints`.

    Examples
    --------
    >>> import jax
    >>> from jtail import copulas
    >>> copula = copulas.Gumbel(2.0)
    >>> copula.sample(jax.random.key(0), (1000,)).shape
    (1000, 2)
    >>> round(float(copula.cdf([0.5, 0.5])), 3)
    0.375
    """

    support = constraints.independent(constraints.unit_interval, 1)
    _domain = Range(0, 1, True, True)

    _abstract = True  # no family to fit by name; the mark is not inherited
    _root = "copula."

    def _rows(self, value: Array) -> Array:
        """A user's value[..., variable] as [variable, ...], which is how the hooks take it."""
        return event_first(self, value, self.dim)

    @checked_sample
    @compiled()
    def log_prob(self, value: ArrayLike) -> Array:
        """The log density. A family that has none raises a NotImplementedError.

        Parameters
        ----------
        value : array [..., variable]
            Probabilities.

        Returns
        -------
        array [...]
            It is -inf outside the open unit cube, and NaN at NaN.
        """
        return at_points(self, self._log_prob, jnp.asarray(value))

    def _log_prob(self, value: Array) -> Array:
        u = stored(self._rows(value))
        inside = (u > 0) & (u < 1)
        density = self._log_density(GivenTails.from_uniform(jnp.where(inside, u, 0.5)))
        outside = jnp.where(across(jnp.logical_or, jnp.isnan(u)), jnp.nan, -jnp.inf)
        return jnp.where(across(jnp.logical_and, inside), density, outside)

    def cdf(self, value: ArrayLike) -> Array:
        """The chance that all the variables are at or below `value`.

        Parameters
        ----------
        value : array [..., variable]
            Probabilities. One outside [0, 1] counts as the nearer end.

        Returns
        -------
        array [...]
            P(U <= value). Where that takes simulation, `cdf_estimate` gives the error too.
        """
        return self.cdf_estimate(value).value

    def cdf_estimate(
        self, value: ArrayLike, key: Array | None = None, points: int = 2**15
    ) -> Estimate:
        """The cdf with its standard error.

        Above two variables, the cdf of an elliptical copula or a vine is simulated. So is that of
        a rotated Archimedean copula above 16. Other copulas ignore `key` and `points`.

        Parameters
        ----------
        value : array [..., variable]
            Probabilities. One outside [0, 1] counts as the nearer end.
        key : PRNG key, optional
            It randomises the simulation. The default is a fixed key, so calls repeat exactly.
        points : int
            About how many points to simulate for each value.

        Returns
        -------
        Estimate
            `value` and `stderr`, each as [...].
        """
        key = jax.random.key(0) if key is None else typed_key(key)
        return self._cdf(self._points(value), key, operator.index(points))

    def sf(self, value: ArrayLike) -> Array:
        """The chance that all the variables exceed `value`.

        For a pair it is accurate however small it is. The manual's page on accuracy gives the
        limits for more variables.

        Parameters
        ----------
        value : array [..., variable]
            Probabilities. Their distance from 1 is taken before any rounding to float32.

        Returns
        -------
        array [...]
            P(U > value), which is not 1 - `cdf`.
        """
        return self._cdf(1 - self._points(value), jax.random.key(0), 2**15, True).value

    @compiled("points", "high")
    def _cdf(self, value: Any, key: Array, points: int, high: bool = False) -> Estimate:
        u = self._rows(value)
        below, above = u <= 0, u >= 1
        tails = Tails.from_uniform(jnp.where(below | above, 0.5, u))
        return cdf_from_tails(self, tails, below, above, Cube(key, points), high)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Independent draws, differentiable in the parameters.

        Parameters
        ----------
        key : PRNG key
            Such as `jax.random.key(0)`.
        sample_shape : tuple of int
            How many draws to make of each member of the batch; by default one.

        Returns
        -------
        array [*sample_shape, *batch_shape, variable]
            Values strictly between 0 and 1.
        """
        return self._sample(typed_key(key), tuple(sample_shape))

    @compiled("shape")
    def _sample(self, key: Array, shape: Shape) -> Array:
        def draw(key: Array, shape: Shape) -> Array:
            return jnp.moveaxis(stored(rounded_inward(self._draw(key, shape).uniform)), 0, -1)

        return in_blocks(self, draw, fast_key(key), shape)

    def conditional_cdf(self, u: ArrayLike, given: int = 0) -> Array:
        """The cdf of one variable of a pair, given the value of the other.

        Parameters
        ----------
        u : array [..., 2]
            The probabilities (u1, u2).
        given : {0, 1}
            The position of the variable that is known.

        Returns
        -------
        array [...]
            P(U2 <= u2 | U1 = u1), or with `given=1`, P(U1 <= u1 | U2 = u2). It is NaN for a row
            that has a value outside [0, 1].
        """
        return self._condition(self._points(u), given, False)

    def conditional_icdf(self, u: ArrayLike, given: int = 0) -> Array:
        """The quantile of one variable of a pair, given the other: `conditional_cdf` inverted.

        Parameters
        ----------
        u : array [..., 2]
            The known value in its own place, and the probability p in the other: (u1, p), or with
            `given=1`, (p, u2).
        given : {0, 1}
            The position of the variable that is known.

        Returns
        -------
        array [...]
            u2, or with `given=1`, u1. It is NaN for a row that has a value outside [0, 1].
        """
        return self._condition(self._points(u), given, True)

    @compiled("given", "inverse")
    def _condition(self, u: Array, given: int, inverse: bool) -> Array:
        self._need_two("a conditional distribution")
        if given not in (0, 1):
            raise ValueError(f"given must be 0 or 1; got {given!r}")
        u = self._rows(u)
        tails, other = _closed(u), u[1 - given]
        hook = self._conditional_inverse if inverse else self._conditional
        value = hook(tails.row(given), tails.row(1 - given), given).uniform
        value = jnp.where(other == 0, 0, jnp.where(other == 1, 1, value))
        return jnp.where(((u >= 0) & (u <= 1)).all(0), value, jnp.nan)

    @compiled()
    def rosenblatt(self, u: ArrayLike) -> Array:
        """Rosenblatt's transform: u1, F(u2 | u1), F(u3 | u1, u2), and so on.

        It turns draws from a copula with a density into independent uniform values.

        Parameters
        ----------
        u : array [..., variable]
            Probabilities. A 0 or a 1 stays as it is, and later variables are given a value next to
            it. A row that has a value outside [0, 1] becomes NaN.

        Returns
        -------
        array [..., variable]
            The leading axes are broadcast with the copula's batch.
        """
        return self._transform(self._rosenblatt, jnp.asarray(u))

    @compiled()
    def inverse_rosenblatt(self, p: ArrayLike) -> Array:
        """The inverse of `rosenblatt`: each variable at its quantile p, given all before it.

        It turns independent uniform values, or quasi-random points, into draws from the copula.

        Parameters
        ----------
        p : array [..., variable]
            Probabilities. A 0 or a 1 stays as it is, and a row that has a value outside [0, 1]
            becomes NaN.

        Returns
        -------
        array [..., variable]
            The leading axes are broadcast with the copula's batch.
        """
        return self._transform(self._inverse_rosenblatt, jnp.asarray(p))

    def _transform(self, hook: Callable[[Tails], Tails], value: Array) -> Array:
        """Apply a Rosenblatt hook to value[..., variable], minding the ends and invalid rows."""
        u = self._rows(value)
        u = jnp.broadcast_to(u, (self.dim, *jnp.broadcast_shapes(u.shape[1:], self.batch_shape)))
        valid = (u >= 0) & (u <= 1)
        found = hook(_closed(jnp.where(valid, u, 0.5)).map(stored)).uniform
        found = jnp.where(u == 0, 0, jnp.where(u == 1, 1, found))
        return jnp.moveaxis(stored(jnp.where(valid.all(0), found, jnp.nan)), 0, -1)

    def _pairwise(self, measure: Callable[[Copula], Array], diagonal: float = 1.0) -> Array:
        """A measure of pairs: one value for two variables, and for more a matrix of them."""
        if self.dim == 2:
            return jnp.broadcast_to(measure(self), self.batch_shape)
        matrix = jnp.broadcast_to(measure(self._pairs()), (self.dim, self.dim, *self.batch_shape))
        matrix = jnp.moveaxis(matrix, (0, 1), (-2, -1))
        return jnp.where(np.eye(self.dim, dtype=bool), diagonal, matrix)

    @compiled()
    def kendall_tau(self) -> Array:
        """Kendall's tau of each pair of variables.

        Returns
        -------
        array [*batch_shape], or [*batch_shape, variable, variable] above two variables
            From -1 to 1.
        """
        return self._pairwise(lambda pair: pair._kendall_tau())

    @compiled()
    def spearman_rho(self) -> Array:
        """Spearman's rho of each pair of variables, which is their correlation under the copula.

        Returns
        -------
        array [*batch_shape], or [*batch_shape, variable, variable] above two variables
            From -1 to 1.
        """
        return self._pairwise(lambda pair: pair._spearman_rho())

    def tail_dependence(
        self, level: ArrayLike | None = None, conditional: bool = False
    ) -> TailDependence:
        """The chance that one variable is extreme when another is, in each corner.

        Parameters
        ----------
        level : float or array, optional
            Strictly between 0 and 1. At 0.99, the result is P(U2 > 0.99 | U1 > 0.99) in the upper
            corner and P(U2 < 0.01 | U1 < 0.01) in the lower. By default it is the limit as the
            level nears 1.
        conditional : bool
            If True, one variable is held *at* the threshold, and the chances for the two choices
            of that variable are added. The limit is the same.

        Returns
        -------
        TailDependence
            `lower`, `upper`, `lower_upper` and `upper_lower`; matrices above two variables.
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

    def tail_psi(self, angles: ArrayLike, tail: str | tuple[str, ...] = "upper") -> Array:
        """The model's psi(angle) = l(1, cot angle), with l the stable tail dependence function.

        Parameters
        ----------
        angles : float or array
            From 0 to pi / 2. More than two variables take [..., dim - 1]: an angle for each
            variable but the first.
        tail : str or tuple of str
            The corner: "upper", "lower", or one of these for each variable.

        Returns
        -------
        array [...]
            From max(1, cot angle) for complete dependence to 1 + cot angle for independent
            extremes. It is inf at an angle of 0.
        """
        _ANGLES.check(angles, "an angle")
        return self._tail_curves(angles, corner_of(tail, self.dim))[0]

    def tail_function(self, angles: ArrayLike, tail: str | tuple[str, ...] = "upper") -> Array:
        """The model's rho(angle): `tail_psi`, rescaled between its two bounds.

        Parameters
        ----------
        angles : float or array
            From 0 to pi / 2. More than two variables take [..., dim - 1]: an angle for each
            variable but the first.
        tail : str or tuple of str
            The corner: "upper", "lower", or one of these for each variable.

        Returns
        -------
        array [...]
            From 0 for independent extremes to 1 for complete dependence. For a pair at pi / 4, it
            is the tail coefficient.
        """
        _ANGLES.check(angles, "an angle")
        return self._tail_curves(angles, corner_of(tail, self.dim))[1]

    @compiled("high")
    def _tail_curves(self, angles: Any, high: Flips) -> tuple[Array, Array]:
        """The values of `tail_psi` and of `tail_function`."""
        angles = angles[..., None] if self.dim == 2 else angles
        angles = event_first(self, angles, self.dim - 1)
        # Both ends of the range stand for their limits.
        cotangents = jnp.clip(1 / jnp.tan(angles), 1e-17, 1e17)
        x = jnp.concatenate([jnp.ones_like(cotangents[:1]), cotangents])
        excess = self._tail_excess(x, high)
        psi = jnp.where((angles == 0).any(0), jnp.inf, x.sum(0) - excess)
        return psi, excess / jnp.where(largest(x), 0, x).sum(0)

    def pickands(self, t: ArrayLike) -> Array:
        """A(t) of an extreme-value copula, which is C(u, v) = exp(log(uv) A(log v / log(uv))).

        Parameters
        ----------
        t : float or array
            From 0 to 1. More than two variables take `t[..., dim - 1]`: the shares of all but the
            first.

        Returns
        -------
        array [...]
            From the largest share, for complete dependence, to 1 for independence.

        Raises
        ------
        ValueError
            If this is no extreme-value copula. Its `attractor()` is one.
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

    def attractor(self, tail: str | tuple[str, ...] = "upper") -> Copula:
        """The extreme-value copula to which the copula of the maxima of many rows tends.

        Parameters
        ----------
        tail : str or tuple of str
            "upper", "lower", or one of these for each variable. A lower tail's minima are negated,
            so the attractor always has its extremes in the upper corner.

        Returns
        -------
        Copula
            A named family where there is one, such as `ExtremalT` for a `StudentT` pair. Any other
            has no density and no draws above two variables.
        """
        from jtail.copulas._attractors import attractor_of  # it needs the families

        return attractor_of(self, corner_of(tail, self.dim))

    def spectral_measure(self, angles: ArrayLike, tail: str | tuple[str, ...] = "upper") -> Array:
        """The model's Phi(angle) for a pair, which `dependence.spectral_measure` estimates.

        Independent extremes put a mass of 1 at each end, and complete dependence puts 1 at pi / 4.

        Parameters
        ----------
        angles : float or array
            From 0 to pi / 2. A mass at an angle is included.
        tail : str or tuple of str
            "upper", "lower", or one of these for each variable.

        Returns
        -------
        array [...]
            The mass at or below each angle. The whole mass is 2 less the tail coefficient.
        """
        from jtail.copulas._attractors import spectral_measure_of

        self._need_two("the spectral measure")
        _ANGLES.check(angles, "an angle")
        return spectral_measure_of(self.attractor(tail), angles, self.batch_shape)

    # Each family has further arguments of its own, so no one type would let them all override this.
    @classmethod
    def from_tau(cls, tau: ArrayLike, *args, **kwargs) -> Self:  # type: ignore[no-untyped-def]  # noqa: ANN002, ANN003
        """The member of the family that has the given Kendall's tau.

        Parameters
        ----------
        tau : float or array
            Kendall's tau.
        *args, **kwargs
            What else the family needs; see its own `from_tau`.

        Returns
        -------
        Copula
            A family whose parameters tau does not determine raises a ValueError instead.
        """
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


def rounded_inward(u: Array) -> Array:
    """Move draws that have rounded to 0 or 1 just inside, so that every draw has a density."""
    limits = jnp.finfo(u.dtype)
    return jnp.clip(u, limits.tiny, 1 - limits.epsneg)


def _at_ends(u: Tails, below: Array, above: Array) -> Tails:
    """The marked entries moved to 0 or 1, or rather to the farthest points that stay finite."""
    end = jnp.where(above, 2, -2).astype(u.logit.dtype) * log_large(u.logit)
    return Tails.where(below | above, Tails.from_logit(end), u)


def _closed(u: Array) -> Tails:
    """Probabilities as `Tails` that stay finite even at 0 and 1."""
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
