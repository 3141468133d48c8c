"""A vine as tables of numbers, so that one program serves every structure of its size.

The variables are visited in the vine's order. Each has a *column*: its edges to earlier variables,
one in each tree. Going up a column turns the variable into its probability given all before it, and
going down turns that back. A step picks its family by a switch, so each family is compiled once.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jtail._arrays import float_type, namespace
from jtail._devices import on_cpu
from jtail._parameters import Form
from jtail.copulas._base import Copula
from jtail.special import _draws, _loops
from jtail.special._draws import Shape
from jtail.special._store import stored
from jtail.special._supply import Source
from jtail.special._tails import Tails

BLOCK = 1024  # points at a time, so that their values stay in the cache


class Column(NamedTuple):
    """One variable's edges to earlier ones. Each field but `place` has the trees first."""

    place: Any  # in the order
    numbers: Any  # [tree, number, *batch]: the parameters of each edge
    family: Any  # a place in `Packed.families`
    second: Any  # whether the column's variable is the second of its pair
    own_sign: Any  # -1 where the rotation flips the column's variable
    other_sign: Any
    other: Any  # the row of the table that holds the other variable's value


def held(logit: Array) -> Array:
    """Bound a logit. A family may give any where it has no mass, and the next must stay finite."""
    most = 1e12 if logit.dtype == jnp.float64 else 1e6
    return jnp.clip(logit, -most, most)


def pair_step(pair: Copula, logits: Array) -> tuple[Array, Array]:
    """The log density at logits[variable, ...], and the two values that are passed on."""
    density, passed = pair._pass_on(Tails.from_logit(logits).map(stored))
    shape = jnp.broadcast_shapes(logits.shape[1:], pair.batch_shape)
    return jnp.broadcast_to(density, shape), held(jnp.broadcast_to(passed, (2, *shape)))


def _up(pair: Copula, second: Array, own: Array, other: Array) -> tuple[Array, ...]:
    def in_order(rows: Array) -> Array:
        return rows if pair._exchangeable else jnp.where(second, rows[::-1], rows)

    density, passed = pair_step(pair, in_order(stored(jnp.stack([own, other]))))
    return *in_order(passed), density


def _down(pair: Copula, second: Array, own: Array, other: Array) -> tuple[Array, ...]:
    given, p = (Tails.from_logit(logit).map(stored) for logit in (other, own))

    def back(pair: Copula, index: int) -> tuple[Array, ...]:
        found = pair._pass_back(given, p, index)
        return tuple(held(jnp.broadcast_to(logit, own.shape)) for logit in found)

    if pair._exchangeable:
        return back(pair, 0)
    if (swapped := pair._swapped()) is not None:
        return back(jax.tree.map(lambda a, b: jnp.where(second, a, b), pair, swapped), 0)
    return lax.cond(second, lambda: back(pair, 0), lambda: back(pair, 1))


class Packed(Copula):
    """A vine's density, draws and transforms. The members of a batch share one structure.

    The *table* holds every value: for each column, those of its own variable from the bottom up,
    and then those of the other variables of its edges.
    """

    _abstract = True
    pytree_data_fields = ("numbers", "steps", "order")
    pytree_aux_fields = ("families", "lead")

    numbers: Any  # [*batch, column, tree, number]
    steps: Any  # [*batch, column, tree, field]: the last five fields of `Column`, as floats
    order: Any  # [*batch, column]: the variable of each, likewise
    families: tuple[Form, ...]
    lead: int  # so many first columns hold all the variables that are to be given

    @classmethod
    def of(
        cls, families: Any, numbers: Any, steps: Any, places: Any, order: Any, lead: int = 0
    ) -> "Packed":
        """From a vine's numbers[*batch, number], and the plan of its `Design` for this order."""
        xp, batch = namespace(numbers, steps), numbers.shape[:-1]
        numbers = xp.concatenate([numbers, xp.zeros((*batch, 1), numbers.dtype)], -1)
        # Whole numbers are exact in float32, which never widens the type of the parameters.
        steps, order = (
            xp.broadcast_to(xp.asarray(own, np.float32), batch + np.shape(own))
            for own in (steps, order)
        )
        fields = {"numbers": numbers[..., places], "steps": steps, "order": order}
        return cls._make(order.shape[-1:], **fields, families=families, lead=lead)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.numbers.shape[:-3]

    @property
    def trees(self) -> int:
        return self.numbers.shape[-2]

    def _own_axes_of(self, name: str, field: Any) -> list[int]:
        return [1 if name == "order" else 3]

    def variables(self) -> Array:
        """The variable of each column."""
        return self.order.reshape(-1, self.dim)[0].astype(jnp.int32)

    def places(self) -> Array:
        """[variable]: the column of each."""
        return jnp.argsort(self.variables())

    def columns(self, dtype: Any) -> Column:
        """All the columns as one `Column`, whose fields gain a first axis for them."""
        steps = jnp.moveaxis(self.steps.reshape(-1, *self.steps.shape[-3:])[0], -1, 0)
        numbers = jnp.moveaxis(self.numbers, (-3, -2, -1), (0, 1, 2)).astype(dtype)
        family, other = steps[0].astype(jnp.int32), steps[4].astype(jnp.int32)
        places = jnp.arange(self.dim, dtype=jnp.int32)
        signs = steps[2:4].astype(dtype)
        return Column(places, numbers, family, steps[1] > 0, signs[0], signs[1], other)

    def blank_table(self, like: Array) -> Array:
        return jnp.zeros_like(like, shape=(self.dim * (2 * self.trees + 1), *like.shape))

    def _along(self, step: Any, table: Array, column: Column, start: Array) -> Any:
        """Take `step` through a column's edges, from the value `start` of its variable.

        It gives that variable's last value. For each tree it also gives the value before the step,
        the other variable's new value, and going up the log density.
        """

        def branch(form: Form) -> Any:
            def run(numbers: Array, *rest: Array) -> Any:
                return step(form.build(jnp.moveaxis(numbers[: form.size], 0, -1)), *rest)

            return run

        # A gradient would otherwise keep the intermediate results of all families, for each edge.
        @jax.checkpoint
        def one(own: Array, edge: Any) -> tuple[Array, Any]:
            (numbers, family, second, own_sign, other_sign), other = edge
            pair = own * own_sign, jnp.broadcast_to(other * other_sign, own.shape)
            new, passed, *rest = lax.switch(family, branches, numbers, second, *pair)
            return new * own_sign, (own, passed * other_sign, *rest)

        branches = list(map(branch, self.families))
        edges = column[1:-1], table.at[column.other].get(mode="promise_in_bounds")
        return _loops.scan(one, start, edges, reverse=step is _down)

    def up(self, table: Array, column: Column, u: Array) -> tuple[Array, Array]:
        """The column's rows of the table, and the log of u's density given the earlier ones."""
        top, (own, others, densities) = self._along(_up, table, column, u)
        return jnp.concatenate([own, top[None], others]), densities.sum(0)

    def down(self, table: Array, column: Column, p: Array) -> Array:
        """The column's rows of the table, where its variable is at the quantile p."""
        u, (own, others) = self._along(_down, table, column, p)
        return jnp.concatenate([u[None], own, others])

    def filled(self, table: Array, column: Column, rows: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(table, rows, column.place * len(rows), 0)

    def by_blocks(self, function: Callable[[Any], Any], rows: Any) -> Any:
        """function(rows), for a pytree of arrays [k, ...] that broadcast with the batch."""
        leaves = jax.tree.leaves(rows)
        shape = jnp.broadcast_shapes(self.batch_shape, *(leaf.shape[1:] for leaf in leaves))
        rows = jax.tree.map(lambda own: _spread(own, shape), rows)
        count = math.prod(shape)
        if self.batch_shape or count <= BLOCK or not on_cpu():
            return function(rows)
        blocks = -(-count // BLOCK)
        size = -(-count // blocks)

        def cut(own: Array) -> Array:
            own = jnp.pad(own.reshape(len(own), -1), ((0, 0), (0, blocks * size - count)), "edge")
            return own.reshape(len(own), blocks, size).swapaxes(0, 1)

        def joined(own: Array) -> Array:
            own = jnp.moveaxis(own, 0, -2).reshape(*own.shape[1:-1], -1)
            return own[..., :count].reshape(*own.shape[:-1], *shape)

        return jax.tree.map(joined, lax.map(jax.checkpoint(function), jax.tree.map(cut, rows)))

    def _sweep(self, logits: Array, upward: bool) -> tuple[Array, Any]:
        """Take logits[variable, ...] through every column, and going up, sum the log density."""

        def visit(table: Array, pair: tuple[Column, Array]) -> tuple[Array, Any]:
            rows, density = self.up(table, *pair) if upward else (self.down(table, *pair), 0.0)
            return self.filled(table, pair[0], rows), (rows[self.trees * upward], density)

        def block(logits: Array) -> tuple[Array, Any]:
            work = self.columns(logits.dtype), logits[self.variables()]
            ends, densities = _loops.scan(visit, self.blank_table(logits[0]), work)[1]
            return ends[self.places()], densities.sum(0) if upward else None

        return self.by_blocks(block, logits)

    def _log_density(self, u: Tails) -> Array:
        return self._sweep(u.logit, True)[1]

    def _rosenblatt(self, u: Tails) -> Tails:
        return Tails.from_logit(self._sweep(u.logit, True)[0])

    def _inverse_rosenblatt(self, p: Tails) -> Tails:
        return Tails.from_logit(self._sweep(p.logit, False)[0])

    def _draw(self, key: Source, shape: Shape) -> Tails:
        p = _draws.uniform(key, (self.dim, *shape), float_type(self))
        return self._inverse_rosenblatt(Tails.from_uniform(p))

    def _draw_given(self, key: Array, given: Tails, known: tuple[int, ...], shape: Shape) -> Tails:
        from jtail.copulas._vines._given import draw_given  # it needs this class

        return draw_given(self, key, given, known, shape)


def _spread(rows: Array, shape: Shape) -> Array:
    room = (1,) * (len(shape) + 1 - rows.ndim)
    return jnp.broadcast_to(rows.reshape(len(rows), *room, *rows.shape[1:]), (len(rows), *shape))
