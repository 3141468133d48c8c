"""The scores of a copula whose data are cells[set, variable, row], and not all exact.

For two variables this is the exact likelihood. For more it is the *pairwise* one: the sum over all
pairs, divided by the number of pairs that each variable is in.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtail._arrays import namespace
from jtail._parameters import Form
from jtail.copulas._cells import BY_INTERVALS, log_cell_density
from jtail.copulas._elliptical import Elliptical
from jtail.inference._scores import WIDTH, Scores
from jtail.inference._search import average
from jtail.special._cells import Cell
from jtail.special._tiles import over_rows, prepare_rows

# By the number of intervals in a row: the width of a lane, and the values that a row costs.
_LANES = {1: (WIDTH, 1), 2: (8, 32)}
_MIXERS = np.random.default_rng(0).integers(2**63, size=(4, 1), dtype=np.uint64) * 2 + 1


def _lane(numbers: Array, data: Array, *, pair: Form, count: int | None) -> Scores:
    """The scores of one pair. `data` holds both lower ends, and then both upper ones."""

    def density(numbers: Array, data: Array) -> Array:
        route = log_cell_density if count is None else BY_INTERVALS[count]
        return route(pair.build(numbers.T), Cell(*jnp.split(data, 2)))

    # With its own copy of the numbers in each row, one backward pass gives every slope.
    value, pull = jax.vjp(density, numbers[:, None] + jnp.zeros_like(data[0]), data)
    return Scores(value, *pull(jnp.ones_like(value)))


def distinct_rows(data: Any, marked: Any) -> tuple[Any, Any]:
    """Find the marked rows that repeat, by a hash of their bits.

    Gives [set, place], a row for each distinct one; and [set, row], each row's place among those.
    """
    bits = np.ascontiguousarray(data).view(np.uint64)
    keys = np.where(marked, ((bits ^ bits >> 29) * _MIXERS).sum(1) >> 1, np.uint64(2**63))
    order = np.argsort(keys)
    keys = np.take_along_axis(keys, order, 1)
    new = np.c_[np.ones(len(keys), bool), keys[:, 1:] != keys[:, :-1]] & (keys < 2**63)
    ranks, places = new.cumsum(1) - 1, np.empty_like(order)
    np.put_along_axis(places, order, ranks, 1)
    chosen = order[:, :1].repeat(ranks.max() + 1, 1)
    chosen[np.nonzero(new)[0], ranks[new]] = order[new]
    return chosen, places


class CellScores:
    """Like `Scores`. `by_data` is a `Cell` of slopes; an exact value has its slope in `lower`.

    exact(form, numbers, logits, by_data) gives the family's scores where all values are exact.
    """

    def __init__(
        self, form: Form, numbers: Any, cells: Cell, by_data: bool, exact: Callable[..., Any]
    ) -> None:
        self._given, self._exact = (form, numbers, cells), exact
        family, xp, (sets, dim, rows) = form.model, namespace(numbers, *cells), cells.lower.shape
        pairs, self._matrix = np.transpose(np.triu_indices(dim, 1)), isinstance(family, Elliptical)
        self._pair = Form(family._spherical_pair() if self._matrix else family._reshaped((2,)))
        own = numbers[:, None, len(pairs) * self._matrix :].repeat(len(pairs), 1)
        own = xp.concatenate([numbers[:, : len(pairs), None], own], 2) if self._matrix else own
        data = xp.concatenate([end[:, pairs] for end in cells], 2).reshape(-1, 4, rows)
        found = self._of_pairs(own.reshape(len(data), self._pair.size), data, by_data)
        value, self._slopes, by_end = jax.tree.map(
            lambda rows: rows.reshape(*rows.shape[:-2], sets, len(pairs), -1) / (dim - 1), found[:3]
        )
        self.value, self.by_data = value.sum(1), None
        if by_data:
            members = np.eye(dim)[pairs]  # [pair, place in it, variable]
            ends = by_end.reshape(2, 2, *by_end.shape[1:])
            self.by_data = Cell(*xp.einsum("ekspr,pkv->evsr", ends, members, optimize=True))

    def _of_pairs(self, numbers: Any, data: Any, by_data: bool) -> Scores:
        if namespace(numbers, data) is not np:
            return over_rows(_lane, numbers, data, WIDTH, pair=self._pair, count=None)
        counts = (data[:, :2] < data[:, 2:]).sum(1)
        found = np.zeros((1 + self._pair.size + 4 * by_data, *counts.shape))
        present = np.unique(counts).tolist()
        for count in present[1:]:  # these compile while the first does
            width, cost = _LANES[count]
            prepare_rows(_lane, self._pair.size, 4, width, cost=cost, pair=self._pair, count=count)
        for count in present:
            sets = np.flatnonzero((counts == count).any(1))
            marked = counts[sets] == count
            # Counts and zeros repeat, and each distinct row needs working out only once.
            chosen, places = distinct_rows(data[sets], marked)
            own = np.take_along_axis(data[sets], chosen[:, None], 2)
            if count:
                width, cost = _LANES[count]
                scores = over_rows(
                    _lane, numbers[sets], own, width, cost=cost, pair=self._pair, count=count
                )
            else:
                scores = self._exact(self._pair, numbers[sets], own[:, :2], by_data)
            parts = [scores.value[None], scores.rows(), *[scores.by_data] * by_data]
            stack = np.take_along_axis(np.concatenate(parts), places[None], 2)
            found[: len(stack), sets] += np.where(marked, stack, 0)
        value, slopes, by_end = np.split(found, [1, 1 + self._pair.size])
        return Scores(value[0], slopes, by_end if by_data else None)

    def rows(self) -> Any:
        shared = self._slopes[int(self._matrix) :].sum(2)
        if not self._matrix:
            return shared
        return namespace(shared).concatenate([self._slopes[0].swapaxes(0, 1), shared])

    def mean(self, weights: Any) -> tuple[Any, Any]:
        return average(self.value, weights), average(self.rows(), weights).T

    def curvature(self, weights: Any) -> Any:
        """As for `EllipticalScores`. No correlation enters another pair's likelihood."""
        (form, numbers, cells), count = self._given, self._slopes.shape[2]
        step = 1e-5 * (1 - numbers**2) * (np.arange(form.size) < count)
        above, below = (
            CellScores(form, numbers + side, cells, False, self._exact).mean(weights)[1][0, :count]
            for side in (step, -step)
        )
        return np.diag((above - below) / (2 * step[0, :count]))


def middles(cells: Cell) -> Any:
    """The logit of the middle of each cell."""
    xp = namespace(*cells)
    lower, upper = (
        xp.logaddexp(*(-xp.logaddexp(0, sign * end) for end in cells)) for sign in (-1, 1)
    )
    return lower - upper
