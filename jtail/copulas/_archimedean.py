"""Archimedean copulas, C(u) = psi(sum phi(u_j)), worked on the log scale of t = phi(u)."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jtail._arrays import float_type
from jtail.copulas._base import largest
from jtail.copulas._generator_steps import Derivatives, Steps
from jtail.copulas._hooks import Conditional, Flips, followed
from jtail.copulas._orthants import MOST_SUBSETS, alternating_sum, flipped_pair
from jtail.copulas._theta import OneParameter
from jtail.special import _draws, _loops
from jtail.special._derivatives import moving_as
from jtail.special._draws import Shape
from jtail.special._elementary import expm1, floats, log, log1p, logaddexp, logsumexp
from jtail.special._quadrature import Cube, leading, unit_rule, weighted_sum
from jtail.special._store import stored, total
from jtail.special._supply import Source, Supply, split
from jtail.special._tails import Tails


class ArchimedeanBase(OneParameter):
    """The base of the Archimedean families, whose generator is phi and its inverse psi.

    A family implements the hooks of its generator, and overrides any others for which it has a
    closed form.
    """

    _opposed_at: ClassVar[float | None] = None  # the theta that gives the lower Fréchet bound
    # Whether a pair is always drawn by its conditional quantile. It must be if the family has no
    # `_log_frailty`, or takes a negative theta, for which no frailty exists.
    _inverts_pairs: ClassVar[bool] = False
    _conditions = True

    def _log_generator(self, u: Tails) -> Array:
        """log phi(u)."""
        raise NotImplementedError

    def _log_slope(self, u: Tails) -> Array:
        """log |phi'(u)|."""
        raise NotImplementedError

    def _inverse(self, log_t: Array) -> Tails:
        """The probability psi(t), from log t."""
        raise NotImplementedError

    def _log_derivative(self, log_t: Array, order: int) -> Array:
        """log |psi^(order)(t)|, for an order of 1 or more."""
        raise NotImplementedError

    def _derivatives_to(self, most: int) -> Derivatives:
        """`_log_derivative` for a traced order up to `most`. A family of pairs needs none."""
        raise NotImplementedError

    def _log_frailty(self, key: Source, shape: Shape) -> Array:
        """The log of a draw whose Laplace transform is psi. It need not be differentiable."""
        raise NotImplementedError

    def _tail_indices(self) -> tuple[Any, Any]:
        """The powers (a, b) with which phi(u) grows as u^-a at 0, and falls as (1 - u)^b at 1.

        None stands for a tail that has no dependence.
        """
        return None, None

    def _log_density(self, u: Tails) -> Array:
        log_t = stored(logsumexp(stored(self._log_generator(u)), 0))
        return stored(self._log_derivative(log_t, self.dim)) + total(self._log_slope(u))

    def _lower_orthant(self, u: Tails) -> Tails:
        return self._inverse(logsumexp(self._log_generator(u), 0))

    def _orthant(self, u: Tails, flips: Flips, cube: Cube) -> Array:
        cdf = self._lower_orthant(u.flip(flips))
        if not any(flips):
            return cdf.uniform[None]
        if self.dim == 2:
            return flipped_pair(self, u, flips, cdf)[None]
        log_t = self._log_generator(u.flip())
        if self.dim > MOST_SUBSETS:
            return self._simulate_survival(log_t, cube)

        def any_above(members: Array) -> Array:
            return jnp.exp(self._inverse(logsumexp(jnp.where(members, log_t, -jnp.inf), 0)).upper)

        direct = jnp.maximum(alternating_sum(any_above, self.dim, log_t[0]), 0)
        eps = float(jnp.finfo(direct.dtype).eps)
        rounding = lax.stop_gradient(eps * 2**self.dim * (u.uniform * (3 - u.lower)).sum(0))
        cancelled = direct * eps**0.4 < rounding

        def integrate(direct: Array) -> Array:
            # A spike at the origin would be missed, but the sum then still has digits to show it.
            found = self._over_box(log_t)
            return jnp.where(cancelled & (jnp.abs(found - direct) <= rounding), found, direct)

        return _loops.if_any(cancelled, integrate, direct)[None]

    def _over_box(self, log_t: Array) -> Array:
        """P(all variables exceed), as the integral of |psi^(dim)(sum s)| over 0 < s < t.

        It serves where inclusion and exclusion cancels. Extremes are then independent and the box
        is small, so the integrand is all but constant, and a few Sobol' points suffice.
        """
        from scipy.stats import qmc

        half = qmc.Sobol(self.dim, scramble=False).random_base2(7) + 2.0**-8
        logs = jnp.asarray(np.log(np.r_[half, 1 - half]), log_t.dtype)

        def height(point: Array) -> Array:
            log_sum = logsumexp(log_t + leading(point, log_t[0]), 0)
            return jnp.exp(self._log_derivative(log_sum, self.dim) + log_t.sum(0))

        return weighted_sum(height, logs, jnp.full_like(logs[:, 0], 1 / len(logs)))

    def _simulate_survival(self, log_t: Array, cube: Cube) -> Array:
        """P(all variables exceed) as [replicate, ...]. They are independent given the frailty."""

        def replicate(key: Array) -> Array:
            room = (1,) * (log_t.ndim - 1 - len(self.batch_shape))
            shape = (max(1, cube.points // cube.replicates), *room, *self.batch_shape)
            log_v = lax.stop_gradient(self)._log_frailty(key, shape)
            # Simulated frailties carry no derivative in theta: say so, and give no wrong one.
            log_v = moving_as(_no_derivative, log_v, self.theta)

            def times(product: Array, row: Array) -> tuple[Array, None]:
                return product * -expm1(-jnp.exp(jnp.minimum(log_v + row, 10))), None

            return _loops.scan(times, jnp.ones_like(log_v + log_t[0]), log_t)[0].mean(0)

        return lax.map(replicate, jax.random.split(cube.key, cube.replicates))

    @property
    def _drivers(self) -> int:
        return 2 if self.dim == 2 else self.dim + 2  # Most frailties take two drivers.

    def _draw(self, key: Source, shape: Shape) -> Tails:
        # Sobol' points do better with the two drivers of inversion than with a frailty's four.
        if self.dim == 2 and (self._inverts_pairs or isinstance(key, Supply)):
            return super()._draw(key, shape)
        frailty_key, key = split(key)
        log_e = log(_draws.exponential(key, (self.dim, *shape), float_type(self)))
        log_t = log_e - lax.stop_gradient(self)._log_frailty(frailty_key, shape)
        return self._inverse(moving_as(_draw_change, log_t, self))

    def _given(self, given: Tails, known: tuple[int, ...], index: int) -> Conditional:
        if self.dim == 2:
            return super()._given(given, known, index)
        log_t, k = logsumexp(self._log_generator(given), 0), len(known)
        steps = self._steps(k)
        return (
            lambda u: Tails.from_loglog(steps.log_fall(log_t, k, self._log_generator(u))),
            lambda p: self._inverse(steps.log_step(log_t, k, p.loglog)),
        )

    def _steps(self, most: int) -> Steps:
        return Steps(self, most)

    def _in_turn(self, given: Tails, known: tuple[int, ...], p: Tails) -> Tails:
        if self.dim == 2:
            return super()._in_turn(given, known, p)
        steps = self._steps(self.dim - 1)

        def step(log_t: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            log_s = steps.log_step(log_t, *row)
            return logaddexp(log_t, log_s), log_s

        log_t = logsumexp(self._log_generator(given), 0) + jnp.zeros_like(p.logit[0])
        counts = jnp.arange(len(known), self.dim, dtype=jnp.int32)
        return self._inverse(_loops.scan(step, log_t, (counts, p.loglog))[1])

    def _rosenblatt(self, u: Tails) -> Tails:
        if self.dim == 2:
            return super()._rosenblatt(u)
        steps, log_s = self._steps(self.dim - 1), stored(self._log_generator(u))

        def step(log_t: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            return logaddexp(log_t, row[1]), steps.log_fall(log_t, *row)

        counts = jnp.arange(1, self.dim, dtype=jnp.int32)
        falls = _loops.scan(step, log_s[0], (counts, log_s[1:]))[1]
        return followed(u.map(lambda scale: scale[:1]), Tails.from_loglog(falls))

    def _radial_survival(self, log_r: Array) -> Array:
        """P(sum phi(U_j) > r). The sum is independent of its terms' shares, which are uniform."""
        chance = self._inverse(log_r).uniform
        for k in range(1, self.dim):
            chance += jnp.exp(k * log_r + self._log_derivative(log_r, k) - math.lgamma(k + 1))
        return chance

    def _kendall_tau(self) -> Array:
        nodes, weights = unit_rule(float_type(self), 32)
        like = jnp.zeros(self.batch_shape, weights.dtype)
        u = nodes.map(lambda scale: leading(scale, like))
        return 1 - 4 * (leading(weights, like) * self._generator_over_slope(u)).sum(0)

    def _generator_over_slope(self, u: Tails) -> Array:
        """phi(u) / |phi'(u)|, from which Kendall's tau and Kendall's distribution follow."""
        return jnp.exp(self._log_generator(u) - self._log_slope(u))

    def _tail_excess(self, x: Array, high: Flips) -> Array:
        lower, upper = self._tail_indices()
        lows, highs = x[np.flatnonzero(np.logical_not(high))], x[np.flatnonzero(high)]
        excess = jnp.zeros(jnp.broadcast_shapes(x.shape[1:], self.batch_shape), x.dtype)
        if upper is not None and len(highs) > 1:
            excess += _logistic_excess(highs, upper)
        if lower is math.inf and len(lows) > 1:
            excess += jnp.where(largest(lows), 0, lows).sum(0)
        elif lower is not None and len(lows) > 1:
            excess += _negative_logistic_excess(lows, jnp.asarray(lower, x.dtype))
        if self._opposed_at is not None and len(lows) == len(highs) == 1:
            excess += jnp.where(self.theta == self._opposed_at, x.min(0), 0)
        return excess


def _draw_change(log_t: Array, fixed: ArchimedeanBase, moved: ArchimedeanBase) -> Array:
    """Draws of log phi(U) move with theta so that their sum keeps its quantile."""
    log_r, dim = logsumexp(log_t, 0), fixed.dim
    log_density = dim * log_r + fixed._log_derivative(log_r, dim) - math.lgamma(dim)
    return moved._radial_survival(log_r) * jnp.exp(-log_density)


def _no_derivative(*_: Array) -> Array:
    raise NotImplementedError(
        f"the cdf of a rotated copula is simulated above {MOST_SUBSETS} dimensions, "
        "and has no derivative in theta"
    )


def _logistic_excess(x: Array, index: Array) -> Array:
    """sum(x) - (sum x^index)^(1 / index), with the largest term cancelled exactly."""
    pivot = largest(x)
    top = jnp.where(pivot, x, 0).sum(0)
    powers = jnp.where(pivot, 0, jnp.exp(index * log(x / top))).sum(0)
    return jnp.maximum(jnp.where(pivot, 0, x).sum(0) - top * expm1(log1p(powers) / index), 0)


def _negative_logistic_excess(x: Array, index: Array) -> Array:
    """`_tail_excess` in the lower corner, which is 0 for an index up to 0.

    It comes by inclusion and exclusion from each subset's joint tail (sum x^-index)^(-1 / index).
    """
    if len(x) > MOST_SUBSETS:
        raise ValueError(f"the lower tail function is available for up to {MOST_SUBSETS} variables")
    x, safe = floats(x, jnp.where(index > 0, index, 1))

    def joint(members: Array) -> Array:
        log_sum = logsumexp(jnp.where(members, -safe * log(x), -jnp.inf), 0)
        return jnp.where(members.sum(0) > 1, jnp.exp(-log_sum / safe), 0)

    return jnp.where(index > 0, -alternating_sum(joint, len(x), x[0]), 0)
