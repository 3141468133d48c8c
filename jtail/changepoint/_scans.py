"""The likelihood ratio at the splits of samples, by whichever route suits the family."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jtail._batches import Advance, batch_of, in_chunks
from jtail._types import Floats
from jtail.changepoint import _grid
from jtail.changepoint._grid import Line
from jtail.changepoint._refits import fit_intervals
from jtail.copulas import Copula

Parameters = dict[str, Any]

# A quick scan refits at so many splits spread over the sample, and then at so many promising ones.
_SPREAD, _FOLLOWED = 7, 2


class Scan(NamedTuple):
    """The best split of each sample and the fits around it, with the samples on the first axis."""

    statistic: Any
    index: Any  # the first row after the best split
    whole: Parameters
    before: Parameters
    after: Parameters
    converged: Any


class Scanner(NamedTuple):
    """How to scan samples: on a grid if the family has a `line`, and else by refitting."""

    family: Copula  # a template, with any rotation undone
    line: Line | None  # if it has one free parameter
    trim: int  # the fewest rows on each side of a split
    ranked: bool  # whether each sample is replaced by its own ranks first

    def together(self, rows: int) -> int:
        """How many samples of this length to scan at a time."""
        if self.line:
            return 4 * batch_of(_grid.samples_in_tile(self.family.dim, rows))
        return batch_of(2**15 // (self.family.dim * rows), 32)

    def logits(self, x: Floats) -> Floats:
        """The logits of each set's own ranks in x[set, variable, row], or else x as it is."""
        if not self.ranked:
            return x
        rows, order = x.shape[-1], np.argsort(x)
        ordered, places = np.take_along_axis(x, order, -1), np.arange(rows)
        ranks: Any = places + 1.0
        new = ordered[..., 1:] != ordered[..., :-1]
        if not new.all():
            edge = np.ones((*x.shape[:-1], 1), bool)
            first = np.maximum.accumulate(places * np.concatenate([edge, new], -1), -1)
            after = np.maximum.accumulate(places * np.concatenate([new, edge], -1)[..., ::-1], -1)
            ranks = (first + rows + 1 - after[..., ::-1]) / 2
        logits = np.empty(x.shape)
        np.put_along_axis(logits, order, np.log(ranks / (rows + 1 - ranks)), -1)
        return logits

    def scan(self, x: Floats, near: Any = None, every: bool = False) -> Scan:
        """A quick scan of each of x[set, variable, row].

        `near` is the true parameter of a simulation, which lets a coarser grid do. A family with
        several parameters is refitted only at promising splits, and the edge of a moving support is
        placed only roughly. `every` removes both of those shortcuts.
        """
        if every and self.line and self.line.rough and near < self.line.rough[1]:
            return jax.tree.map(lambda *parts: np.stack(parts), *(self.exact(own)[0] for own in x))
        logits = self.logits(x)
        if self.line:
            maxima = _grid.maxima(self.family, self.line, logits, self.line.nodes(near))
            return self._read(*maxima)[0]
        splits = self._splits(x.shape[-1])
        if not every and len(splits) > _SPREAD + _FOLLOWED:
            odds = np.geomspace(splits[0] / splits[-1], splits[-1] / splits[0], _SPREAD)
            return self._search(
                logits, np.rint(x.shape[-1] * odds / (1 + odds)).astype(int), _FOLLOWED
            )
        return self._search(logits, splits, 0)

    def exact(self, x: Floats, advance: Advance | None = None) -> tuple[Scan, Floats]:
        """The scan of x[variable, row] with no shortcuts, and the statistic at every split."""
        logits, rows = self.logits(x[None]), x.shape[-1]
        splits = self._splits(rows)
        if self.line:
            wanted = np.zeros((2, rows), bool)
            wanted[:, splits - 1] = wanted[0, -1] = True
            scan, path = self._read(*_grid.refined_maxima(self.family, self.line, logits, wanted))
            return jax.tree.map(lambda leaf: leaf[0], scan), path[0]

        def refit(places: Any) -> Any:
            sides = self._fit_sides(logits, splits[places][None])
            sums = sides[2][0].reshape(2, len(places), rows)
            at = sums[:, np.arange(len(places)), splits[places] - 1]
            return at[0] + sums[1, :, -1] - at[1]

        both = in_chunks(refit, len(splits), batch_of(16), advance)
        scan = jax.tree.map(lambda leaf: leaf[0], self._search(logits, splits[[both.argmax()]], 0))
        return scan, np.maximum(both - both.max() + scan.statistic, 0)

    def fit(self, x: Floats) -> Parameters:
        """The estimate from all of x[variable, row]."""
        if self.line:
            return self._replace(trim=x.shape[-1] // 2).exact(x)[0].whole
        params = fit_intervals(self.family, self.logits(x[None]), [[0]], x.shape[-1])[0]
        return {name: value[0, 0] for name, value in params.items()}

    def _splits(self, rows: int) -> Any:
        """The rows that may be the first after a change."""
        return np.arange(self.trim, rows - self.trim + 1)

    def _read(self, value: Floats, y: Floats) -> tuple[Scan, Floats]:
        """The scans, and the statistic as [set, split], from the grid's maxima and their y."""
        assert self.line
        line, sets, splits = self.line, np.arange(len(value)), self._splits(value.shape[-1])
        inner = value[..., splits[0] - 1 : splits[-1]]
        path = np.maximum(inner[:, 0] + inner[:, 1] - value[:, 0, -1:], 0)
        index = splits[path.argmax(1)]

        def parameters(own: Floats) -> Parameters:
            found = line.decode(own)
            held = self.family.get_args().items()
            spread = {name: np.broadcast_to(v, own.shape + np.shape(v)) for name, v in held}
            return spread | {line.name: line.value(found)}

        whole = parameters(y[:, 0, -1])
        before, after = (parameters(y[sets, side, index - 1]) for side in (0, 1))
        return Scan(path.max(1), index, whole, before, after, np.isfinite(path).all(1)), path

    def _fit_sides(self, logits: Floats, splits: Any) -> tuple[Any, Any, Floats]:
        """At splits[set, split]: the fits before them, and then those after."""
        rows = logits.shape[-1]
        first, last = np.hstack([0 * splits, splits]), np.hstack([splits, 0 * splits + rows])
        return fit_intervals(self.family, logits, first, last)

    def _search(self, logits: Floats, splits: Any, rounds: int) -> Scan:
        """Refit at `splits`, and then for `rounds` at the split that looks best among the rest.

        Each fit bounds both sides of every split from below, which shows where to refit next.
        """
        sets, rows = np.arange(len(logits)), logits.shape[-1]
        allowed, tried = self._splits(rows), np.tile(splits, (len(logits), 1))
        whole = fit_intervals(self.family, logits, np.zeros((len(sets), 1), int), rows)
        found = [whole, self._fit_sides(logits, tried)]
        while True:
            params, converged, sums = jax.tree.map(lambda *parts: np.concatenate(parts, 1), *found)
            before = sums[..., allowed - 1]
            after = sums[..., -1:] - before
            path = before.max(1) + after.max(1) - sums[..., -1:].max(1)
            if len(found) == rounds + 2:
                break
            path[sets[:, None], tried - self.trim] = -np.inf
            tried = np.c_[tried, allowed[path.argmax(1)]]
            found.append(self._fit_sides(logits, tried[:, -1:]))
        best = path.argmax(1)
        picks = [
            sums[..., -1].argmax(1),
            *(side[sets, :, best].argmax(1) for side in (before, after)),
        ]
        on_all, on_first, on_second = (
            {name: value[sets, pick] for name, value in params.items()} for pick in picks
        )
        statistic, held = np.maximum(path.max(1), 0), converged[sets, picks].all(0)
        return Scan(statistic, allowed[best], on_all, on_first, on_second, held)
