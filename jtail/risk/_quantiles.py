"""VaR, ES and their sampling errors from the largest losses of a sample."""

import functools
import math
import timeit
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jtail._arrays import namespace
from jtail._types import Floats

_SIEVE = 16  # one loss in so many sets the bar


class Measures(NamedTuple):
    """Each is [..., level]."""

    var: Floats
    es: Floats
    var_stderr: Floats
    es_stderr: Floats
    capped_share: Floats
    depth: Floats  # how far into the tail the actual loss reached, from 0 at VaR to 1

    def shown(self) -> dict[str, Floats]:
        """The fields of a forecast that has no outcome yet."""
        return dict(zip(self._fields[:-1], self, strict=False))

    @classmethod
    def joined(cls, parts: Sequence["Measures"], axis: int) -> "Measures":
        return cls(*(np.concatenate(field, axis) for field in zip(*parts, strict=True)))


@np.errstate(over="ignore", invalid="ignore")
def pooled(runs: Sequence[Measures], draws: Sequence[int]) -> Measures:
    """The mean over independent runs of so many draws."""
    if len(runs) == 1:
        return runs[0]
    shares = np.divide(draws, sum(draws))
    each = Measures(*(np.stack(field, -1) for field in zip(*runs, strict=True)))
    # Counted from the first run, a value on which all agree comes out exactly.
    mean = Measures(*(own[..., 0] + (own - own[..., :1]) @ shares for own in each))
    errors = (np.sqrt(own**2 @ shares**2) for own in (each.var_stderr, each.es_stderr))
    return mean._replace(**dict(zip(("var_stderr", "es_stderr"), errors, strict=True)))


def rank_of(level: float, count: int) -> int:
    """How many of `count` losses come above the lower quantile."""
    # 0.95 * 100 is not quite 95 in floating point.
    return count - math.ceil(count * level * (1 - 1e-14))


def reach_of(level: Any, count: Any) -> Any:
    """How many ranks a 95% interval for the quantile spans on each side."""
    xp = namespace(count)
    return xp.ceil(1.96 * xp.sqrt(count * level * (1 - level))).astype(int)


def tail_size(levels: Any, count: int) -> int:
    """How many of the largest losses `measure` needs."""
    deepest = max(rank_of(level, count) + reach_of(level, count) for level in levels)
    return min(count, int(deepest) + 1)


def largest(losses: Floats, keep: int) -> Floats:
    """The `keep` largest along the last axis, in any order. It may reorder `losses`."""
    if losses.shape[-1] > max(8 * keep, 4096) and _sieve_pays():
        losses = _sieved(losses.reshape(-1, losses.shape[-1]), keep).reshape(*losses.shape[:-1], -1)
    return _selected(losses, keep)


@functools.cache
def _sieve_pays() -> bool:
    """NumPy selects several times slower on some processors. Both routes give the same losses."""
    sample, keep = np.random.default_rng(0).normal(size=(8, 10_000)), 300

    def seconds(first: Any) -> float:
        return min(timeit.repeat(lambda: _selected(first(sample.copy()), keep), number=1, repeat=7))

    return seconds(lambda losses: _sieved(losses, keep)) < seconds(lambda losses: losses)


def _selected(losses: Floats, keep: int) -> Floats:
    cut = losses.shape[-1] - keep
    if cut <= 0:
        return losses
    # Positive floats are in the order of their bits, and NumPy selects integers faster.
    losses.view(np.int64).partition(cut, -1)
    if not (losses[..., cut] > 0).all():
        losses.partition(cut, -1)
    return losses[..., cut:].copy()


def _sieved(losses: Floats, keep: int) -> Floats:
    """Fewer losses that still hold the largest, padded with -inf."""
    share = keep / _SIEVE
    # A bar from a part of each row, set low enough that nearly always more than `keep` pass it.
    bar = _selected(losses[:, ::_SIEVE].copy(), math.ceil(share + 3 * math.sqrt(share) + 3)).min(1)
    passed = np.flatnonzero(~(losses < bar[:, None]))
    counts = np.diff(np.searchsorted(passed, np.arange(len(losses) + 1) * losses.shape[1]))
    if counts.min() < keep:
        return losses
    fewer = np.full((len(losses), counts.max()), -np.inf)
    fewer[np.arange(counts.max()) < counts[:, None]] = losses.take(passed)
    return fewer


def measure(
    tail: Floats, levels: Floats, count: int, marked: bool = False, actual: Any = None
) -> Measures:
    """The measures, from the largest of `count` losses. If `marked`, an odd one was capped."""
    actual = np.full(tail.shape[:-1], -np.inf) if actual is None else actual
    larger = ((tail >= actual[..., None]).sum(-1) + 0.5) / (count + 1)
    tail = np.sort(tail, -1)[..., ::-1].copy()
    capped = tail * (tail.view(np.int64) & 1) if marked else None

    def at(level: float) -> tuple[Floats, ...]:
        rank, reach, beyond = rank_of(level, count), reach_of(level, count), count * (1 - level)
        var = tail[..., rank]
        above, below = max(rank - reach, 0), min(rank + reach, count - 1)
        spacing = (tail[..., above] - tail[..., below]) / max(below - above, 1)
        excess = tail[..., :rank] - var[..., None]
        total = excess.sum(-1)
        es = var + total / beyond
        spread = np.sqrt(np.maximum(np.vecdot(excess, excess) - total * total / count, 0))
        share = np.zeros_like(es)
        if capped is not None:
            part = capped[..., :rank].sum(-1) + max(beyond - rank, 0) * capped[..., rank]
            share += np.clip(part / np.where(es == 0, 1, beyond * es), 0, 1)
        depth = np.where(actual > var, np.maximum(1 - larger / (1 - level), 0), 0)
        return var, es, spacing * math.sqrt(beyond * level), spread / beyond, share, depth

    with np.errstate(over="ignore", invalid="ignore"):  # uncapped losses may overflow when squared
        return Measures(*(np.stack(field, -1) for field in zip(*map(at, levels), strict=True)))
