"""The scores of a vine, by the chain rule through its trees.

An edge is a function of a few inputs, so its derivatives come from differences of the program that
it already has. A cell's *coordinates* are its place and the log of its width, both in logits, so
that no difference can turn it inside out. Arrays of an edge's inputs or outputs have those first.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jtail._parameters import Form
from jtail._types import Floats
from jtail.copulas._vines._design import kinds_in_vine
from jtail.inference._search import average
from jtail.inference._vines._edges import as_ends, passed_on
from jtail.special._cells import Cell

_STEP, _OUTER_STEP = 1e-5, 1e-4


def _gaps(ends: Floats) -> Floats:
    """Each cell's width in logits; 0 for an exact value, and for a cell that reaches 0 or 1."""
    return np.nan_to_num(ends[..., -1, :] - ends[..., 0, :], posinf=0)


def _coordinates(ends: Floats) -> Floats:
    """Each cell's place and log width, in the shape of `ends`."""
    if ends.shape[-2] == 1:
        return ends
    place = np.where(np.isinf(ends[..., 0, :]), ends[..., 1, :], ends[..., 0, :])
    gaps = _gaps(ends)
    return np.stack([np.nan_to_num(place, posinf=0), np.log(gaps + (gaps == 0))], -2)


class _Batch:
    """Some edges of one family, in all sets: numbers[item, number], ends[item, variable, end, row].

    The inputs are the numbers, and then each variable's coordinates. The outputs are the log
    density, and then the coordinates of the two values that are passed on.
    """

    def __init__(self, form: Form, numbers: Floats, signs: Floats, ends: Floats) -> None:
        self.form, self.numbers, self.signs, self.ends = form, numbers, signs, ends
        self.inputs = form.size + 2 * ends.shape[2]

    def moved(self, which: int, step: float) -> tuple["_Batch", Floats]:
        """The batch with one input moved within its range; and how far, as [item, 1]."""
        numbers, ends = self.numbers.copy(), self.ends
        if which < self.form.size:
            kind, old = list(kinds_in_vine(self.form).values())[which], self.numbers[:, which]
            new = old + np.sign(step) * abs(kind.pull(kind.encode(old), None, step))
            numbers[:, which] = np.where(kind.valid.holds(new), new, old)
            distance = numbers[:, which] - old
        else:
            (variable, is_width), ends = divmod(which - self.form.size, ends.shape[2]), ends.copy()
            own, distance = ends[:, variable], np.full(len(ends), step)
            own[:, is_width:] += (np.expm1(step) * _gaps(own))[:, None] if is_width else step
        return _Batch(self.form, numbers, self.signs, ends), distance[:, None]

    def changes(
        self, function: Callable[[list["_Batch"]], Floats], count: int, step: float
    ) -> Floats:
        """[input, ..., item, row]: slopes of function(batches)[batch, ...] in the first inputs."""
        moves = (self.moved(which, side) for which in range(count) for side in (step, -step))
        batches, distances = zip(*moves, strict=True)
        found, spans = function(list(batches)), np.subtract(distances[::2], distances[1::2])
        return (found[::2] - found[1::2]) / np.expand_dims(spans, tuple(range(1, found.ndim - 2)))

    def slopes(self, count: int) -> Floats:
        """The outputs' slopes [input, output, item, row] in the first `count` inputs."""
        return self.changes(_outputs, count, _STEP)

    def bends(self, count: int, pulls: Floats) -> Floats:
        """Second derivatives [input, first input, item, row] of the outputs weighted by `pulls`."""

        def summed(batches: list[_Batch]) -> Floats:
            return np.stack([(batch.slopes(count) * pulls).sum(1) for batch in batches])

        return self.changes(summed, self.inputs, _OUTER_STEP)


def _outputs(batches: list[_Batch]) -> Floats:
    """The outputs [batch, output, item, row] of several batches, from one call of the program."""
    fields = ((batch.numbers, batch.signs, batch.ends) for batch in batches)
    density, passed = passed_on(batches[0].form, *map(np.concatenate, zip(*fields, strict=True)))
    rows = density.shape[-1]
    found = np.concatenate(
        [density[:, None], _coordinates(passed).reshape(len(passed), -1, rows)], 1
    )
    return found.reshape(len(batches), -1, *found.shape[1:]).swapaxes(1, 2)


class VineScores:
    """Like `Scores`. A parameter's slope is that of its own edge's density, or of the `whole`.

    The first is what a fit tree by tree sets to zero. Only the second comes with `by_data`.
    """

    def __init__(self, form: Form, numbers: Floats, logits: Any, whole: bool) -> None:
        self._design, self._numbers, self._whole = form.model._design, numbers, whole
        self._skeleton, self._data = self._design.skeleton, as_ends(logits)
        self._values = dict(enumerate(self._data.swapaxes(0, 1)))  # each [set, end, row]
        self.value = np.zeros_like(self._data[:, 0, 0])
        self._found: tuple[Floats, Floats] | None = None
        for edges, batch in self._batches():
            density, passed = passed_on(batch.form, batch.numbers, batch.signs, batch.ends)
            self.value += density.reshape(len(edges), *self.value.shape).sum(0)
            passed = passed.reshape(len(edges), len(numbers), *passed.shape[1:])
            for places, own in zip(self._outlets(edges), passed, strict=True):
                self._values |= dict(zip(places, own.swapaxes(0, 1), strict=True))

    def _outlets(self, edges: Any) -> Any:
        """[edge, 2]: the values that they pass on."""
        return self._skeleton.dim + 2 * edges[:, None] + np.arange(2)

    def _batches(self, backward: bool = False) -> Iterator[tuple[Any, _Batch]]:
        """The edges and their batch, for each family of each tree in turn.

        A batch's items run over its edges, and within each over the sets.
        """
        design, sets = self._design, len(self._numbers)
        for tree in self._skeleton.trees[:: -1 if backward else 1]:
            for form, edges in design.by_family(tree):
                numbers = self._numbers[:, design.numbers_of(edges)].swapaxes(0, 1)
                sources = self._skeleton.sources[edges]
                ends = [np.stack([self._values[j] for j in own], 1) for own in sources]
                fields = (
                    np.concatenate(numbers),
                    design.signs[edges].repeat(sets, 0),
                    np.concatenate(ends),
                )
                yield edges, _Batch(form, *fields)

    def _pulls(self, edges: Any, by_value: Floats) -> Floats:
        """[output, item, row]: the slopes of the whole log density in a batch's outputs."""
        own = by_value[self._outlets(edges)].transpose(1, 2, 0, 3, 4)
        own = own.reshape(2 * own.shape[1], -1, own.shape[-1])
        return np.concatenate([np.ones_like(own[:1]), own])

    @property
    def _slopes(self) -> tuple[Floats, Floats]:
        """The slopes in the numbers [number, set, row] and values [value, coordinate, set, row]."""
        # Before Python 3.12, `cached_property` would make all threads wait for each other.
        self._found = self._found or self._pulled_back()
        return self._found

    @np.errstate(all="ignore")
    def _pulled_back(self) -> tuple[Floats, Floats]:
        shape, width = self.value.shape, self._data.shape[2]
        by_number = np.zeros((self._numbers.shape[1], *shape))
        by_value = np.zeros((len(self._values), width, *shape))
        for edges, batch in self._batches(backward=True):
            size = batch.form.size
            if not size and not self._whole:
                continue
            found = batch.slopes(batch.inputs if self._whole else size)
            found = (found * self._pulls(edges, by_value)).sum(1) if self._whole else found[:, 0]
            found = found.reshape(len(found), len(edges), *shape).swapaxes(0, 1)
            by_number[self._design.numbers_of(edges)] = found[:, :size]
            for sources, own in zip(self._skeleton.sources[edges], found, strict=True):
                by_value[sources] += own[size:].reshape(2, width, *shape) if self._whole else 0
        return by_number, by_value

    def rows(self) -> Floats:
        return self._slopes[0]

    def mean(self, weights: Floats) -> tuple[Floats, Floats]:
        return average(self.value, weights), average(self.rows(), weights).T

    @property
    def by_data(self) -> Any:
        """[variable, set, row], or for cells as in `CellScores`."""
        place, *width = self._slopes[1][: self._skeleton.dim].swapaxes(0, 1)
        if not width:
            return place
        data = self._data.swapaxes(0, 1)
        upper = np.divide(width[0], _gaps(data), where=_gaps(data) > 0, out=np.zeros_like(place))
        upper = np.where(np.isinf(data[:, :, 0]), place, upper)
        return Cell(place - upper, upper)

    @np.errstate(all="ignore")
    def curvature(self, weights: Floats) -> Floats:
        """[slope, number]: how the average of each slope moves with each number, for one set."""
        rows, width = len(weights), self._data.shape[2]
        found = np.zeros((self._numbers.shape[1],) * 2)
        by_value = self._slopes[1] * self._whole
        # For each value: the numbers that it depends on, and its slopes[coordinate, those, row].
        moves = dict.fromkeys(
            range(self._skeleton.dim), (np.zeros(0, int), np.zeros((width, 0, rows)))
        )
        for edges, batch in self._batches():
            size = batch.form.size
            count = batch.inputs if self._whole else size
            slopes = batch.slopes(batch.inputs)
            bends = batch.bends(count, self._pulls(edges, by_value)) * weights if count else None
            for k, (edge, own) in enumerate(
                zip(edges, self._design.numbers_of(edges), strict=True)
            ):
                parts = [
                    (own, np.eye(size)[..., None]),
                    *(moves[j] for j in self._skeleton.sources[edge]),
                ]
                places, inputs = _joined(parts, rows)
                if bends is not None:
                    pulled = np.einsum("ijr,inr->jnr", bends[:, :, k], inputs)
                    found[np.ix_(places, places)] += (inputs[:count] @ pulled.mT).sum(0)
                passed = np.einsum("ior,inr->onr", slopes[:, 1:, k], inputs)
                for outlet, part in zip(self._outlets(edges)[k], np.split(passed, 2), strict=True):
                    moves[outlet] = places, part
            older = self._skeleton.sources[
                self._skeleton.trees[len(self._skeleton.links[edges[0]].given)]
            ]
            moves = {j: own for j, own in moves.items() if j >= older.min()}
        return found


def _joined(parts: list[tuple[Any, Floats]], rows: int) -> tuple[Any, Floats]:
    """The numbers that an edge's inputs depend on, and their slopes[input, those, row]."""
    places = functools.reduce(np.union1d, (own for own, _ in parts))
    inputs, first = np.zeros((sum(len(slopes) for _, slopes in parts), len(places), rows)), 0
    for own, slopes in parts:
        inputs[first : first + len(slopes), places.searchsorted(own)] = slopes
        first += len(slopes)
    return places, inputs
