"""A vine's cdf and its measures of pairs, which have no closed forms, from quasi-random points.

Steps are smoothed over a narrow band, so that each measure has its derivatives in the parameters.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jtail._arrays import float_type
from jtail.copulas._base import TailDependence
from jtail.copulas._hooks import Flips
from jtail.copulas._vines._given import RANGE, sweep
from jtail.copulas._vines._packed import Packed
from jtail.special._cells import Cell
from jtail.special._elementary import log, logit_of, sigmoid
from jtail.special._quadrature import Cube
from jtail.special._tails import Tails

_BAND = 0.02  # The width, in logits, over which a step is smoothed.
_FAR = -600.0  # the log of a chance that stands for the limit
_SHUFFLES = 16  # For Kendall's tau, each draw is compared with so many others.


def _members(vine: Any, shape: tuple[int, ...]) -> Array:
    """[member, number], for a batch that is broadcast to this shape and then flattened."""
    numbers = vine._numbers()
    return jnp.broadcast_to(numbers, (*shape, numbers.shape[-1])).reshape(-1, numbers.shape[-1])


def _each(vine: Any, function: Any) -> Any:
    """function(numbers) for each member of the batch."""
    found = lax.map(function, _members(vine, vine.batch_shape))
    return jax.tree.map(lambda own: own.reshape(vine.batch_shape + own.shape[1:]), found)


def _led_by(vine: Any, numbers: Array, first: Array) -> Packed:
    """The vine packed so that the variable `first` comes first. That position may be traced."""
    design = vine._design
    orders = [design.order_from((j,)) for j in range(vine.dim)]
    steps, places = (
        jnp.asarray(np.stack(own)) for own in zip(*map(design.plan, orders), strict=True)
    )
    return Packed.of(
        design.families, numbers, steps[first], places[first], jnp.array(orders)[first]
    )


def orthant(vine: Any, u: Tails, flips: Flips, cube: Cube) -> Array:
    """A copula's `_orthant`, one point at a time and the rarest variable first."""
    shape = jnp.broadcast_shapes(u.logit.shape[1:], vine.batch_shape)
    ends = jnp.broadcast_to(jnp.moveaxis(u.logit, 0, -1), (*shape, vine.dim)).reshape(-1, vine.dim)
    points = logit_of(cube.sobol(vine.dim, ends.dtype))

    def one(arguments: tuple[Array, Array]) -> Array:
        numbers, end = arguments
        packed = _led_by(vine, numbers, end.argmin())
        cells = Cell(jnp.full_like(end, -jnp.inf), end).flip(np.array(flips))
        cells, p = Cell(*(own[:, None, None] for own in cells)), points[packed.places()]
        return jnp.exp(sweep(packed, jnp.full(vine.dim, RANGE), cells, p)[1]).mean(-1)

    runs = lax.map(jax.checkpoint(one), (_members(vine, shape), ends))
    return runs.T.reshape(cube.replicates, *shape)


def _draws(vine: Any, numbers: Array) -> Array:
    """The logits of a fixed set of quasi-random draws, as [variable, draw]."""
    packed = vine._packed_with(numbers)
    p = Cube(jax.random.key(0)).sobol(vine.dim, numbers.dtype).reshape(vine.dim, -1)
    return packed._inverse_rosenblatt(Tails.from_uniform(p[packed.places()])).logit


def _with_ones(matrix: Array, diagonal: float = 1.0) -> Array:
    return jnp.where(np.eye(matrix.shape[-1], dtype=bool), diagonal, matrix)


def kendall_tau(vine: Any) -> Array:
    def one(numbers: Array) -> Array:
        logits, rng = _draws(vine, numbers), np.random.default_rng(0)

        def concordance(others: Array) -> Array:
            signs = 2 * sigmoid((logits - logits[:, others]) / _BAND) - 1
            return jnp.matmul(signs, signs.T, precision="highest") / len(others)

        shuffles = np.stack([rng.permutation(logits.shape[1]) for _ in range(_SHUFFLES)])
        return _with_ones(lax.map(jax.checkpoint(concordance), shuffles).mean(0))

    return _each(vine, one)


def spearman_rho(vine: Any) -> Array:
    def one(numbers: Array) -> Array:
        with jax.default_matmul_precision("highest"):
            return _with_ones(jnp.corrcoef(sigmoid(_draws(vine, numbers))))

    return _each(vine, one)


def tail_chances(vine: Any, level: Array | None, conditional: bool) -> TailDependence:
    """Each variable in turn is drawn in each of its tails, and the others given it."""
    dtype = float_type(vine)
    tail = Tails.from_log(jnp.asarray(_FAR, dtype) if level is None else log(1 - level))
    p = Cube(jax.random.key(0), 2**12, 1).sobol(vine.dim, dtype)
    share = jnp.ones_like(p[0]) if conditional else p[0]
    sides = jnp.array([[1], [-1]], dtype)
    first = Tails.from_log(tail.lower + log(share)).logit * sides
    p = jnp.concatenate([first[None], logit_of(p[1:]) * sides])

    def one(numbers: Array) -> TailDependence:
        def given(j: Array) -> Array:
            """[other variable, its tail, the given one's tail]."""
            packed = _led_by(vine, numbers, j)
            u = packed._inverse_rosenblatt(Tails.from_logit(p[packed.places()])).logit
            return sigmoid((tail.logit - u[:, None] * sides[..., None]) / _BAND).mean(-1)

        found = lax.map(jax.checkpoint(given), jnp.arange(vine.dim))
        # Either variable can be the given one. Those two chances are equal, or else add up.
        corners = [
            (found[..., b, a] + found[..., a, b].T) / (1 if conditional else 2)
            for a, b in ((0, 0), (1, 1), (0, 1), (1, 0))
        ]
        return TailDependence(*map(_with_ones, corners, (1.0, 1.0, 0.0, 0.0)))

    return _each(vine, one)
