"""The optimiser: BFGS within bounds, for a batch of problems, on the host or under a trace.

Each pass evaluates the objective once, and then either accepts the point or shortens the step, so
no problem waits for another's line search. On the host, problems leave the batch as they finish.
Coordinates must be scaled so that the curvature is near 1. Arrays are [problem, coordinate].
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jtail._arrays import is_traced, namespace, take
from jtail.special import _loops
from jtail.special._derivatives import moving_as

# From the coordinates and the problems' own data, to values[problem] and their gradients.
Objective = Callable[[Any, Any], tuple[Any, Any]]

_MOST_PASSES = 400
_TRIAL_PASSES = 16  # in which a search must come below its `ceiling`
_DENSE_UP_TO = 128  # coordinates; above that, the inverse Hessian is kept as its updates
_UPDATES = 48
_RESTARTS = 2
_LAST_STEP = 2.5e-6  # within what `_is_flat` allows
_SPIKE = 30, 1e6  # after so many updates, a slope this steep leads to no minimum
_SAME_BASIN = 1e-3  # a squared distance: one standard error of a fit to a thousand rows


class Solution(NamedTuple):
    x: Any
    value: Any
    converged: Any


class _State(NamedTuple):
    """The searches between two passes. A field with one number for each problem is a column."""

    x: Any
    low: Any
    high: Any
    value: Any
    gradient: Any
    # The inverse Hessian is I + S'W + W'S, with a row of S and W for each update. This is that
    # sum as a matrix; or, for many coordinates, [problem, S or W, update, coordinate].
    terms: Any
    direction: Any
    step: Any  # zero where a search begins
    updates: Any
    restarts: Any
    done: Any


def _dot(a: Any, b: Any) -> Any:
    return (a * b).sum(1, keepdims=True)


def _choose(condition: Any, first: Any, second: Any) -> Any:
    """`where`, with one condition for each problem."""
    return namespace(first).where(condition.reshape(-1, *[1] * (first.ndim - 1)), first, second)


def _times_inverse(terms: Any, v: Any) -> Any:
    if terms.ndim == 3:
        return v + (terms @ v[..., None])[..., 0]
    return v + ((terms @ v[:, None, :, None])[:, ::-1].mT @ terms).sum((1, 2))


def _updated(terms: Any, s: Any, y: Any, wanted: Any) -> Any:
    """The inverse Hessian's terms after a step s changed the gradient by y, where `wanted`."""
    xp, image, curvature = namespace(s), _times_inverse(terms, y), _dot(s, y)
    w = ((1 + _dot(y, image) / curvature) * s / 2 - image) / curvature
    pair = _choose(wanted, xp.stack([s, w], 1), 0)
    if terms.ndim == 3:
        return terms + pair.mT @ pair[:, ::-1]
    return _choose(wanted, xp.concatenate([pair[:, :, None], terms[:, :, :-1]], 2), terms)


def _tolerance(x: Any) -> float:
    eps = float(np.finfo(x.dtype).eps)
    return 2 * eps**0.5 if eps < 1e-10 else 100 * eps


def _blocked(state: _State, x: Any, move: Any) -> Any:
    """Which coordinates lie on a bound that `move` would cross."""
    return ((x <= state.low) & (move < 0)) | ((x >= state.high) & (move > 0))


def _is_flat(state: _State) -> Any:
    small = abs(state.gradient) <= 100 * _tolerance(state.x)
    return (small | _blocked(state, state.x, -state.gradient)).all(1, keepdims=True)


def _advance(objective: Objective, state: _State, data: Any) -> _State:
    """One pass: evaluate the trial point, and either accept it or shorten the step."""
    x, direction, step = state.x, state.direction, state.step
    xp, eps = namespace(x), float(np.finfo(x.dtype).eps)

    def room(x: Any, direction: Any) -> tuple[Any, Any]:
        """For each coordinate, the bound ahead and the step that reaches it."""
        end = xp.where(direction < 0, state.low, state.high)
        return end, xp.where(direction == 0, np.inf, (end - x) / direction)

    end, most = room(x, direction)
    trial = xp.where(step >= most, end, x + step * direction)
    value, gradient = objective(trial, data)
    value = value[:, None]

    # Near the minimum, rounding hides any fall in value; a flatter slope then shows progress.
    slope, new_slope = _dot(state.gradient, direction), _dot(gradient, direction)
    rise, noise = value - state.value, 300 * eps * (1 + abs(value))
    flatter = (rise <= noise) & (abs(new_slope) <= -0.9 * slope)
    finite = xp.isfinite(value) & xp.isfinite(gradient).all(1, keepdims=True)
    first = step == 0
    accept = finite & (first | (rise < 1e-4 * step * slope) | flatter)

    # Powell's damping keeps the matrix positive definite, and lengthens steps on flat ground.
    s, moved = trial - x, direction != 0
    y, expected = (gradient - state.gradient) * moved, -step * state.gradient * moved
    found, assumed = _dot(s, y), _dot(s, expected)
    share = xp.where(found < 0.1 * assumed, 0.9 * assumed / (assumed - found), 1)
    terms, learns = state.terms, accept & (assumed > 0)
    if terms.ndim == 4:  # a full list of updates starts afresh
        terms = _choose(~learns | (state.updates % _UPDATES > 0), terms, 0)
    terms = _updated(terms, s, share * y + (1 - share) * expected, learns)

    held = _blocked(state, trial, -gradient)
    free = xp.where(held, 0, gradient)
    onward = -_times_inverse(terms, free)
    onward = xp.where(held | _blocked(state, trial, onward), 0, onward)
    onward = xp.where(_dot(onward, free) < 0, onward, -free)
    reach = (1 + abs(trial).max(1, keepdims=True) / 2) / abs(onward)
    longest = xp.minimum(reach, room(trial, onward)[1]).min(1, keepdims=True)
    shrink = -step * slope / (2 * (rise - step * slope))  # to the minimum of a parabola
    shorter = step * xp.where(finite, xp.fmin(xp.fmax(shrink, 0.1), 0.5), 0.25)
    stuck = first | (shorter * abs(direction).max(1, keepdims=True) < 10 * eps)

    # A step onto a cliff, as at Gumbel's bound in many variables, leaves a curvature so large
    # that later steps vanish. The search then begins afresh from where it stands.
    again = ~accept & stuck & ~first & ~_is_flat(state) & (state.restarts < _RESTARTS)
    # A last step that is tiny leaves an error far smaller still, and is taken without a look.
    tiny = xp.maximum(abs(onward), abs(free)).max(1, keepdims=True) <= _LAST_STEP
    trial = xp.where(tiny, xp.clip(trial + onward, state.low, state.high), trial)
    steepest = abs(free).max(1, keepdims=True)
    over = tiny | (steepest <= _tolerance(x))
    over |= (state.updates > _SPIKE[0]) & (steepest > _SPIKE[1])
    return state._replace(
        x=xp.where(accept, trial, x),
        value=xp.where(accept, value, state.value),
        gradient=xp.where(accept, gradient, state.gradient),
        terms=_choose(~again, terms, 0),
        direction=xp.where(accept, onward, direction),
        step=xp.where(accept, xp.minimum(longest, 1), xp.where(again, 0, shorter)),
        updates=state.updates + learns,
        restarts=state.restarts + again,
        done=xp.where(accept, over, stuck & ~again),
    )


def _solution(state: _State) -> Solution:
    converged = _is_flat(state) & namespace(state.x).isfinite(state.value)
    return Solution(state.x, state.value[:, 0], converged[:, 0])


@np.errstate(all="ignore")
def minimise(
    objective: Objective,
    data: Any,
    start: Any,
    low: Any,
    high: Any,
    *,
    curvature: Any = None,
    starts: int = 1,
    ceiling: Any = np.inf,
) -> Solution:
    """A local minimum between `low` and `high`. A value that is not finite rejects its point.

    Every array in the pytree `data` has the problems on its first axis. Under a trace, the result
    has the derivatives in `data` that the implicit function theorem gives it. `curvature` is a
    first guess at the Hessian, in place of the identity. If each run of `starts` problems is one
    function from several starts, a search stops unfinished once it trails close behind another.
    On the host, so does one that is slow to come below ceiling[problem].
    """
    traced, (count, size) = is_traced((data, start)), start.shape
    xp: Any = jnp if traced else np
    x, zero = xp.clip(start, low, high), xp.zeros_like(start)
    shape = (size, size) if size <= _DENSE_UP_TO or curvature is not None else (2, _UPDATES, size)
    terms, column, none = xp.zeros((count, *shape), x.dtype), zero[:, :1], xp.zeros((count, 1), int)
    if curvature is not None:
        terms += (np.linalg.inv(curvature) - np.eye(size)).astype(x.dtype)
    state = _State(x, low, high, column + np.nan, zero, terms, zero, column, none, none, none > 0)
    if traced:
        return _traced(objective, state, data)
    return _on_host(objective, state, data, starts, curvature, np.broadcast_to(ceiling, count))


def _trailing(found: Solution, going: Any, starts: int, curvature: Any) -> Any:
    """Which searches have a better one close by, that has converged or may yet."""
    x, sound = found.x.reshape(-1, starts, found.x.shape[1]), found.converged.copy()
    sound[going] = True
    gaps, value = x[:, :, None] - x[:, None], np.where(sound, found.value, np.nan)
    near = np.vecdot(gaps if curvature is None else gaps @ curvature, gaps) < _SAME_BASIN
    return (near & (value.reshape(-1, starts, 1) > value.reshape(-1, 1, starts))).any(2).ravel()


def _on_host(
    objective: Objective, state: _State, data: Any, starts: int, curvature: Any, ceiling: Any
) -> Solution:
    found, places = jax.tree.map(np.copy, _solution(state)), np.arange(len(state.x))
    for passes in range(1, _MOST_PASSES + 1):
        state = _advance(objective, state, data)
        done = state.done[:, 0] | (passes == _MOST_PASSES)
        if passes == _TRIAL_PASSES:
            done |= state.value[:, 0] > ceiling[places]
        if starts > 1:
            found.x[places], found.value[places] = state.x, state.value[:, 0]
            done |= _trailing(found, places, starts, curvature)[places]
        if done.any():
            for whole, part in zip(found, _solution(state), strict=True):
                whole[places[done]] = part[done]
            if done.all():
                break
            places, state, data = take((places, state, data), ~done)
    return found


def _traced(objective: Objective, start: _State, data: Any) -> Solution:
    start, held = lax.stop_gradient((start, data))

    def advance(carried: tuple[Any, _State]) -> tuple[Any, _State]:
        passes, old = carried
        new = _advance(objective, old, held)
        return passes + 1, jax.tree.map(lambda a, b: _choose(old.done, a, b), old, new)

    def going(carried: tuple[Any, _State]) -> Any:
        return ~carried[1].done.all() & (carried[0] < _MOST_PASSES)

    x, _, converged = _solution(_loops.while_loop(going, advance, (jnp.int32(0), start))[1])

    def slope(x: Any, data: Any, free: Any) -> Any:
        return jnp.where(free, objective(x, data)[1], 0)

    def change(x: Any, fixed: Any, moved: Any) -> Any:
        # Coordinates at a bound have a row of zeros, and stay put, as do those of no effect.
        hessian = jax.jacfwd(lambda shift: slope(x + shift[None], *fixed))(0 * x[0])
        hessian = jnp.where(hessian.any(2)[:, None], hessian, 0)
        inverse = jnp.linalg.pinv(hessian, float(jnp.finfo(x.dtype).eps) ** 0.7)
        return -(inverse @ slope(x, *moved)[..., None])[..., 0]

    x = moving_as(change, x, (data, (x > start.low) & (x < start.high)))
    return Solution(x, objective(x, data)[0], converged)
