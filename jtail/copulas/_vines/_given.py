"""Draws from a vine, and chances under it, given values or ranges of some variables.

The given variables come as early in the order as the structure allows. Each is held at its value,
or drawn within its range, and a draw's weight is the product of those densities and chances. Other
variables may have to come between them. Their normal scores are then drawn from a normal law that
is fitted to the weights, in a few rounds.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jtail.copulas._vines._packed import BLOCK, Column, Packed
from jtail.special import _draws, _loops
from jtail.special._cells import Cell
from jtail.special._derivatives import moving_as
from jtail.special._draws import Shape
from jtail.special._normal import normal_logit
from jtail.special._tails import Tails

FREE, VALUE, RANGE = range(3)  # what is known of a variable
_FITS = 6  # rounds in which the normal law is fitted
_FEWEST = 1024  # draws in such a round
_MOST_MOVES = 400


def _visit(vine: Packed, table: Array, column: Column, kind: Array, cell: Cell, p: Array) -> Any:
    """The table with this column filled, and the log of the column's weight."""
    ends = jnp.stack([end + 0 * p for end in cell])
    blank = jnp.zeros_like(ends, shape=(2 * vine.trees + 1, *ends.shape)), jnp.zeros_like(ends)
    endless = jnp.isinf(ends)
    rows, density = lax.cond(
        kind == FREE, lambda: blank, lambda: vine.up(table, column, jnp.where(endless, 0, ends))
    )
    # Other kinds get a harmless cell, which keeps their gradients finite.
    tops = jnp.where(endless, ends, rows[vine.trees])
    seen = Cell(jnp.where(kind == RANGE, tops[0], 0), jnp.where(kind == RANGE, tops[1], 1))
    p = jnp.where(kind == RANGE, seen.at(Tails.from_logit(p)).logit, p)
    rows = lax.cond(kind == VALUE, lambda: rows[:, 0], lambda: vine.down(table, column, p))
    weight = jnp.where(kind == RANGE, seen.log_width, density[0])
    return vine.filled(table, column, rows), weight


def sweep(vine: Packed, kinds: Array, cells: Cell, p: Array) -> tuple[Array, Array]:
    """The logits u[variable, ...] and their log weights, from logits p of uniform draws.

    The first axis of `kinds`, `cells` and `p` runs over the variables.
    """

    def block(rows: tuple[Cell, Array]) -> tuple[Array, Array]:
        work = vine.columns(p.dtype), *jax.tree.map(lambda own: own[order], (kinds, *rows))
        start = vine.blank_table(rows[1][0])
        table, weights = _loops.scan(lambda table, own: _visit(vine, table, *own), start, work)
        return _variables(vine, table), weights.sum(0)

    order = vine.variables()
    return vine.by_blocks(block, (cells, p))


def _variables(vine: Packed, table: Array) -> Array:
    return table[vine.places() * (2 * vine.trees + 1)]


class _Proposal(NamedTuple):
    """A normal law of the first columns' scores."""

    mean: Array
    root: Array  # of the covariance
    log_det: Array  # of the root

    def fitted(self, z: Array, log_weights: Array, used: Array) -> "_Proposal":
        """Weights that rest on few draws are evened out first, so the law moves in safe steps."""
        powers = 2.0 ** -np.arange(24, dtype=z.dtype)
        shares = jax.nn.softmax(powers[:, None] * jnp.maximum(log_weights, -1e30), axis=1)
        shares = shares[jnp.argmax((shares * shares).sum(1) * z.shape[1] < 8)]
        mean = jnp.where(used, z @ shares, 0)
        spread = ((z - mean[:, None]) * shares) @ (z - mean[:, None]).T
        values, vectors = jnp.linalg.eigh(jnp.where(used & used[:, None], spread, jnp.eye(len(z))))
        # With variances above 1/2, the weights have a finite variance too.
        sizes = jnp.sqrt(jnp.maximum(1.1 * values, 0.6))
        return _Proposal(mean, vectors * sizes, jnp.log(sizes).sum())


class _Search(NamedTuple):
    turn: Array
    last: Array  # the turn that gives the answer
    proposal: _Proposal
    z: Array  # [column, draw]: where each draw's chain stands
    log_weights: Array
    u: Array


def searched(
    vine: Packed, key: Array, kinds: Array, cells: Cell, size: int, weighted: bool
) -> tuple[Array, Array]:
    """Like `sweep`, for `size` draws of one vine under one condition, cells[variable].

    Unless they may be `weighted`, each draw is the end of its own Metropolis chain, which moves
    by the fitted law. All rounds share one loop, so that the families are compiled once.
    """
    dtype, order, lead = cells.lower.dtype, vine.variables(), vine.lead
    work = vine.columns(dtype), kinds[order], Cell(*(end[order] for end in cells))
    used = (kinds[order] != VALUE)[:lead]

    def run(state: _Search) -> _Search:
        normal_key, test_key = jax.random.split(jax.random.fold_in(key, state.turn))
        white = _draws.normal(normal_key, (vine.dim, size), dtype)
        is_last = state.turn == state.last
        z = state.proposal.mean[:, None] + state.proposal.root @ white[:lead]
        z = z if weighted else jnp.where(is_last, state.z, z)
        p = normal_logit(jnp.concatenate([z, white[lead:]]))

        def visit(k: Array, carried: tuple[Array, Array]) -> tuple[Array, Array]:
            table, weight = _visit(vine, carried[0], *jax.tree.map(lambda own: own[k], (*work, p)))
            return table, carried[1] + weight

        start = state.proposal.log_det + (white[:lead] ** 2 - z * z).sum(0) / 2
        table, found = lax.fori_loop(
            0, jnp.where(is_last, vine.dim, lead), visit, (vine.blank_table(p[0]), start)
        )
        found, fitting = jnp.nan_to_num(found, nan=-jnp.inf, neginf=-jnp.inf), state.turn < _FITS
        proposal = jax.tree.map(
            lambda new, old: jnp.where(fitting, new, old),
            state.proposal.fitted(z, found, used),
            state.proposal,
        )
        # The less even the weights, the longer a chain takes to forget its start.
        moves = jnp.clip(12 * size * (jax.nn.softmax(found) ** 2).sum(), 0, _MOST_MOVES)
        first = (state.turn == _FITS) & (not weighted)
        last = jnp.where(first, _FITS + 2 + jnp.nan_to_num(moves).astype(jnp.int32), state.last)
        gain = found - state.log_weights + _draws.exponential(test_key, (size,), dtype)
        moved = (state.turn <= _FITS) | (gain > 0)
        kept = jnp.where(moved, z, state.z), jnp.where(moved, found, state.log_weights)
        return _Search(state.turn + 1, last, proposal, *kept, _variables(vine, table))

    zero = jnp.zeros((vine.dim, size), dtype)
    plain = _Proposal(zero[:lead, 0], jnp.eye(lead, dtype=dtype), zero[0, 0])
    rounds = jnp.int32(0), jnp.int32(_FITS + (not weighted))
    start = _Search(*rounds, plain, zero[:lead], zero[0], zero)
    with jax.default_matmul_precision("highest"):
        found = _loops.while_loop(lambda state: state.turn <= state.last, run, start)
    return found.u, found.log_weights


def draw_given(
    vine: Packed, key: Array, given: Tails, known: tuple[int, ...], shape: Shape
) -> Tails:
    """A copula's `_draw_given`."""
    is_known = np.isin(np.arange(vine.dim), known)
    places = np.array([known.index(j) if j in known else 0 for j in range(vine.dim)])
    kinds, values = jnp.where(is_known, VALUE, FREE), given.logit[places]
    if vine.lead == len(known):
        p = Tails.from_uniform(_draws.uniform(key, (vine.dim, *shape), values.dtype)).logit
        u = sweep(vine, kinds, Cell(values, values), p)[0]
    else:
        u = _by_chains(*lax.stop_gradient((vine, values)), key, kinds, shape)
        u = moving_as(_no_derivative, u, (vine.numbers, values))
    return Tails.from_logit(u[np.flatnonzero(~is_known)])


def _by_chains(vine: Packed, values: Array, key: Array, kinds: Array, shape: Shape) -> Array:
    """Logits [variable, *shape] from Markov chains, one scenario and one block at a time."""
    varying = np.broadcast_shapes(values.shape[1:], vine.batch_shape)
    axes = len(varying) - next((k for k, size in enumerate(varying) if size > 1), len(varying))
    count, cases = math.prod(shape[: len(shape) - axes]), shape[len(shape) - axes :]
    blocks = max(-(-count // (4 * BLOCK)), 1)
    size = max(-(-count // blocks), _FEWEST)

    def listed(leaf: Array, own: int) -> Array:
        ends = leaf.shape[leaf.ndim - own :]
        spread = jnp.broadcast_to(leaf, np.broadcast_shapes(varying, cases) + ends)
        return spread.reshape(-1, *ends)

    own_axes = jax.tree.unflatten(jax.tree.structure(vine), vine._own_axes())
    vines = jax.tree.map(listed, vine, own_axes)
    scenarios = listed(jnp.moveaxis(values, 0, -1), 1)

    def block(job: Array) -> Array:
        one, own = jax.tree.map(lambda leaf: leaf[job // blocks], (vines, scenarios))
        return searched(one, jax.random.fold_in(key, job), kinds, Cell(own, own), size, False)[0]

    u = lax.map(block, jnp.arange(len(scenarios) * blocks))
    u = u.reshape(-1, blocks, vine.dim, size).transpose(2, 1, 3, 0)
    return u.reshape(vine.dim, blocks * size, -1)[:, :count].reshape(vine.dim, *shape)


def _no_derivative(*_: Array) -> Array:
    raise NotImplementedError(
        "draws given variables that the vine does not join directly come from Markov chains, and"
        " have no derivatives"
    )
