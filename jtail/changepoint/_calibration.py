"""What the statistic does when nothing changes, by simulation."""

import functools
import math
from typing import Any

import jax
import numpy as np
from jax import Array

from jtail._batches import batch_of, chunks, in_chunks, progress_bar
from jtail._kernels import Kernel
from jtail._types import Floats
from jtail.changepoint._scans import Parameters, Scan, Scanner
from jtail.copulas import Copula
from jtail.special._keys import key_at

_BLOCK = 128  # So many rows share a key, so that a longer sample extends a shorter one.
_STEP = 1.0  # Critical values are simulated at parameters this far apart on the grid's scale.


def _draw(places: Array, blocks: Array, copula: Copula, seed: int) -> Array:
    def one(place: Array, block: Array) -> Array:
        return copula._draw(key_at(seed, place, block), (_BLOCK,)).logit

    return jax.vmap(one)(places, blocks)


_compiled_draw = Kernel(_draw, batched=2)


def _samples(copula: Copula, seed: int, places: Any, rows: int) -> Floats:
    """The simulated samples that have the numbers `places`, as logits[set, variable, row]."""
    blocks = -(-rows // _BLOCK)
    parts = [
        _compiled_draw(places[own // blocks], own % blocks, copula, seed)
        for own in chunks(len(places) * blocks, batch_of(256, 256))
    ]
    drawn = np.concatenate(parts)[: len(places) * blocks].reshape(-1, blocks, copula.dim, _BLOCK)
    return drawn.swapaxes(1, 2).reshape(len(places), copula.dim, -1)[..., :rows]


class _Null:
    """A scanner and a true model, which can key a cache."""

    def __init__(self, scanner: Scanner, truth: Parameters) -> None:
        self.scanner = scanner
        self.copula = scanner.family._with(**{k: np.array(v, float) for k, v in truth.items()})
        leaves, structure = jax.tree.flatten((scanner.family, self.copula))
        self._key = structure, *(np.asarray(leaf).tobytes() for leaf in leaves), *scanner[2:]

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Null) and self._key == other._key


def null_scans(
    scanner: Scanner, truth: Parameters, rows: int, draws: int, seed: int, every: bool = False
) -> tuple[Floats, Floats]:
    """Each sample's statistic, and its estimate if that is one number.

    They are kept for the next call with the same arguments. `every` is as in `Scanner.scan`.
    """
    return _simulate(_Null(scanner, truth), rows, draws, seed, every)


@functools.lru_cache(maxsize=512)
def _simulate(null: _Null, rows: int, draws: int, seed: int, every: bool) -> tuple[Floats, Floats]:
    scanner, copula = null.scanner, null.copula
    line, near = scanner.line, _near(scanner, copula.get_args())

    def scans(places: Any) -> tuple[Floats, Floats]:
        # The rows are reversed so that a longer sample adds older rows, as a longer interval does.
        scan = scanner.scan(_samples(copula, seed, places, rows)[..., ::-1], near, every)
        return scan.statistic, line.number(scan.whole) if line else 0 * places

    # Only refitting is slow enough to need a bar.
    with progress_bar(False if line else None, draws, "calibrating", "sample") as advance:
        return in_chunks(scans, draws, min(scanner.together(rows), draws), advance)


def _near(scanner: Scanner, truth: Parameters) -> Any:
    """The true value of a family's one free parameter, kept on its line; None with several."""
    line = scanner.line
    return line and np.clip(line.number(truth), line.low, line.high)


def p_value_of(scanner: Scanner, x: Floats, scan: Scan, draws: int, seed: int) -> tuple[float, int]:
    """The p-value of the scan of x[variable, row], and how many simulated samples it rests on."""
    simulated, estimates = null_scans(scanner, scan.whole, x.shape[-1], draws, seed)
    line, near = scanner.line, _near(scanner, scan.whole)
    if line:
        # Near an end of the range the statistic's law turns on the estimate: compare like cases.
        ends, on_end = np.isin(estimates, (line.low, line.high)), near in (line.low, line.high)
        if ends.mean() > 0.05:
            nearest = np.argsort(np.abs(estimates - near), kind="stable")
            simulated = simulated[nearest[ends[nearest] == on_end][: max(draws // 2, 1)]]
    # The data get the samples' own, quicker scan, so that its small errors cancel.
    observed = scanner.scan(x[None], near).statistic[0]
    return float((1 + (simulated >= observed - 1e-9).sum()) / (len(simulated) + 1)), len(simulated)


def upper_quantile(values: Floats, count: int) -> float:
    """The smallest of the values that at most `count` of them exceed."""
    return float(np.sort(values)[-1 - min(max(count, 0), len(values) - 1)])


def allowance(level: float, draws: int) -> int:
    """How many simulated statistics may exceed a limit that a new one passes with `level`."""
    return math.floor(level * (draws + 1) * (1 + 1e-12)) - 1


def _sequence(
    scanner: Scanner, truth: Parameters, lengths: list[int], levels: Floats, draws: int, seed: int
) -> float:
    """The last interval's critical value, such that any interval rejects with the last level."""
    alive, limit = np.ones(draws, bool), math.inf
    for rows, level in zip(lengths, levels, strict=True):
        statistics = null_scans(scanner, truth, rows, draws, seed)[0]
        limit = upper_quantile(statistics[alive], allowance(level, draws) - int((~alive).sum()))
        alive &= statistics <= limit
    return limit


def sequential_limits(
    scanner: Scanner,
    estimates: Parameters,
    lengths: list[int],
    levels: Floats,
    draws: int,
    seed: int,
) -> Floats:
    """`_sequence` at each estimate, interpolated on a fixed grid that is simulated where needed."""
    line, family = scanner.line, scanner.family
    if line is None:
        limit = _sequence(scanner, reference(family), lengths, levels, draws, seed)
        return np.full(len(next(iter(estimates.values()))), limit)
    first, last = line.ends
    # Further out, the law of the statistic has settled.
    step = _STEP / (3 if line.rough else 1)
    grid = np.arange(max(first, -5), min(last, 5) + 1e-9, step)
    y = np.clip(line.encode(line.number(estimates)), grid[0], grid[-1])
    used = grid[np.abs(y[:, None] - grid).min(0) < step * (1 - 1e-9)]
    values = line.value(line.decode(used))
    limits = [_sequence(scanner, {line.name: v}, lengths, levels, draws, seed) for v in values]
    return np.interp(y, used, limits)


def reference(family: Copula) -> Parameters:
    """A typical member. With a matrix free, the statistic's law hardly depends on which it is."""
    kinds, held = family._parameters(), family.get_args().items()
    return {name: kinds[name].typical if np.isnan(value).any() else value for name, value in held}
