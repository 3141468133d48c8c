"""The optimiser: BFGS within bounds, written as one flat loop so that it batches under `vmap`.

A line search nested in an outer loop, as in optax, makes every problem of a batch wait for the
slowest at each step, and compiles the objective several times. Here each pass evaluates it once,
and then either accepts the point or shortens the step. Coordinates must be scaled so that the
curvature is near 1.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jtail.special import _loops
from jtail.special._derivatives import moving_as, opened

_MOST_PASSES = 400
_DENSE_UP_TO = 128  # coordinates; above that, the inverse Hessian is kept as its updates
_UPDATES = 48
_RESTARTS = 2


class Solution(NamedTuple):
    x: Array
    value: Array
    converged: Array


class _Inverse(NamedTuple):
    """The inverse Hessian: I + S'W + W'S with a row for each update, or that sum as a matrix."""

    terms: Array
    updates: Array

    @classmethod
    def identity(cls, like: Array) -> "_Inverse":
        size = len(like)
        shape = (size, size) if size <= _DENSE_UP_TO else (2, _UPDATES, size)
        return cls(jnp.zeros(shape, like.dtype), jnp.int32(0))

    def times(self, v: Array) -> Array:
        inner = (self.terms * v.reshape(*[1] * (self.terms.ndim - 1), -1)).sum(-1)
        return v + (
            inner if self.terms.ndim == 2 else (self.terms * inner[::-1, :, None]).sum((0, 1))
        )

    def updated(self, s: Array, y: Array) -> "_Inverse":
        """After a step s changed the gradient by y."""
        if self.terms.ndim == 3:
            self = _choose(self.updates == _UPDATES, _Inverse.identity(s), self)
        image, curvature = self.times(y), (s * y).sum()
        w = ((1 + (y * image).sum() / curvature) * s / 2 - image) / curvature
        if self.terms.ndim == 2:
            return _Inverse(self.terms + jnp.outer(s, w) + jnp.outer(w, s), self.updates + 1)
        return _Inverse(self.terms.at[:, self.updates].set(jnp.stack([s, w])), self.updates + 1)


class _State(NamedTuple):
    passes: Array
    restarts: Array
    x: Array
    value: Array
    gradient: Array
    inverse: _Inverse
    direction: Array
    step: Array  # zero where a search begins
    done: Array


def _choose(condition: Array, first: _Inverse, second: _Inverse) -> _Inverse:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def _value_and_gradient(objective: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    if len(x) > 1:
        return jax.value_and_grad(objective)(x)
    value, slope = jax.jvp(objective, (x,), (jnp.ones_like(x),))  # which makes fewer passes
    return value, slope[None]


def minimise(
    objective: Callable[[Array], Array], start: Array, low: Array, high: Array
) -> Solution:
    """A local minimum between `low` and `high`. A value that is not finite rejects its point."""
    eps = float(jnp.finfo(start.dtype).eps)
    tolerance = 2 * eps**0.5 if eps < 1e-10 else 100 * eps

    def blocked(x: Array, move: Array) -> Array:
        return ((x <= low) & (move < 0)) | ((x >= high) & (move > 0))

    def free_gradient(x: Array, gradient: Array) -> Array:
        return jnp.where(blocked(x, -gradient), 0, gradient)

    def is_flat(state: _State) -> Array:
        return jnp.abs(free_gradient(state.x, state.gradient)).max() <= 100 * tolerance

    def room(x: Array, direction: Array) -> Array:
        """For each coordinate, the step that reaches its bound."""
        gap = jnp.where(direction < 0, low, high) - x
        return jnp.where(direction == 0, jnp.inf, gap / direction)

    def advance(state: _State) -> _State:
        x, direction, step = state.x, state.direction, state.step
        end = jnp.where(direction < 0, low, high)
        trial = jnp.where(step >= room(x, direction), end, x + step * direction)
        value, gradient = _value_and_gradient(objective, trial)

        # Near the minimum, rounding hides any fall in value; a flatter slope then shows progress.
        slope, new_slope = (state.gradient * direction).sum(), (gradient * direction).sum()
        rise, noise = value - state.value, 300 * eps * (1 + jnp.abs(value))
        flatter = (rise <= noise) & (jnp.abs(new_slope) <= -0.9 * slope)
        finite = jnp.isfinite(value) & jnp.isfinite(gradient).all()
        first = step == 0
        accept = finite & (first | (rise < 1e-4 * step * slope) | flatter)

        # Powell's damping keeps the matrix positive definite, and lengthens steps on flat ground.
        s, moved = trial - x, direction != 0
        y, expected = (
            jnp.where(moved, v, 0) for v in (gradient - state.gradient, -step * state.gradient)
        )
        found, assumed = (s * y).sum(), (s * expected).sum()
        share = jnp.where(found < 0.1 * assumed, 0.9 * assumed / (assumed - found), 1)
        updated = state.inverse.updated(s, share * y + (1 - share) * expected)
        inverse = _choose(accept & (assumed > 0), updated, state.inverse)

        free = free_gradient(trial, gradient)
        onward = -inverse.times(free)
        onward = jnp.where(blocked(trial, -gradient) | blocked(trial, onward), 0, onward)
        onward = jnp.where((onward * free).sum() < 0, onward, -free)
        reach = 1 + jnp.abs(trial).max() / 2
        longest = jnp.minimum(reach / jnp.abs(onward).max(), room(trial, onward).min())
        shrink = -step * slope / (2 * (rise - step * slope))  # to the minimum of a parabola
        shorter = step * jnp.where(finite, jnp.clip(jnp.nan_to_num(shrink), 0.1, 0.5), 0.25)
        stuck = first | (shorter * jnp.abs(direction).max() < 10 * eps)

        # A step onto a cliff, as at Gumbel's bound in many variables, leaves a curvature so large
        # that later steps vanish. The search then begins afresh from where it stands.
        again = ~accept & stuck & ~first & ~is_flat(state) & (state.restarts < _RESTARTS)
        return _State(
            state.passes + 1,
            state.restarts + again,
            jnp.where(accept, trial, x),
            jnp.where(accept, value, state.value),
            jnp.where(accept, gradient, state.gradient),
            _choose(again, _Inverse.identity(x), inverse),
            jnp.where(accept, onward, direction),
            jnp.where(accept, jnp.minimum(longest, 1), jnp.where(again, 0, shorter)),
            jnp.where(accept, jnp.abs(free).max() <= tolerance, stuck & ~again),
        )

    zero, nan = jnp.zeros_like(start), jnp.full((), jnp.nan, start.dtype)
    x, none = jnp.clip(start, low, high), jnp.int32(0)
    state = _State(
        none, none, x, nan, zero, _Inverse.identity(x), zero, zero.sum(), jnp.bool_(False)
    )
    state = _loops.while_loop(
        lambda state: ~state.done & (state.passes < _MOST_PASSES), advance, state
    )
    return Solution(state.x, state.value, is_flat(state) & jnp.isfinite(state.value))


def minimise_smoothly(
    objective: Callable[[Array], Array], start: Array, low: Array, high: Array
) -> Solution:
    """`minimise`, with the derivatives that the implicit function theorem gives the minimum."""
    start = _loops.varying_as(objective, start)
    pure, captured = opened(objective, start)
    x, _, converged = minimise(
        partial(pure, lax.stop_gradient(captured)), *lax.stop_gradient((start, low, high))
    )

    def slope(x: Array, captured: Any, free: Array) -> Array:
        return jnp.where(free, jax.grad(pure, 1)(captured, x), 0)

    def change(x: Array, fixed: Any, moved: Any) -> Array:
        # Coordinates at a bound have a row of zeros, and stay put, as do those of no effect.
        hessian = jax.jacfwd(slope)(x, *fixed)
        hessian = jnp.where(hessian.any(1)[None], hessian, 0)
        return -jnp.linalg.pinv(hessian, float(jnp.finfo(x.dtype).eps) ** 0.7) @ slope(x, *moved)

    x = moving_as(change, x, (captured, (x > low) & (x < high)))
    return Solution(x, objective(x), converged)
