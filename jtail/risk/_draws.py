"""Simulated gains and losses, a block of draws at a time.

A draw depends only on the seed, its case and its position. On a CPU, a model has two programs at
most, whatever the books and the days: one values a single portfolio, and the other stops at the
series' gains, from which NumPy values any number of portfolios.
"""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jtail._arrays import namespace, promote, take
from jtail._batches import batch_of, chunks
from jtail._kernels import Kernel, host_is_near
from jtail._types import Floats
from jtail.joint import Joint
from jtail.risk._settings import Settings
from jtail.special._elementary import expm1
from jtail.special._keys import key_at
from jtail.special._store import stored

_MEMBERS = 100  # of a mixture in each block


def block_size(draws: int, dim: int) -> int:
    """Small enough to stay in the cache."""
    return min(draws, 10_000 if dim <= 32 else 2_000)


def gains_of(x: Array, cap: Array, linear: bool) -> Array:
    """For each unit of exposure, from log returns x[series, draw]."""
    # With no cap, stop short of overflow: a series that is not held must add 0, not NaN.
    most = 0.85 * math.log(jnp.finfo(x.dtype).max)
    return x if linear else expm1(jnp.minimum(x, jnp.minimum(cap, most)[:, None]))


def losses_of(gains: Any, exposure: Any, cap: Any, marked: bool) -> Any:
    """[..., portfolio, draw]. If `marked`, the last bit says whether a short position was capped.

    Such a mark survives any selection of the largest losses.
    """
    losses = (0 - exposure) @ gains
    if not marked:
        return losses
    at_cap = gains >= namespace(cap).expm1(cap)[..., None] * (1 - 1e-14)
    capped = (exposure < 0).astype(np.float32) @ at_cap.astype(np.float32)
    return with_marks(losses, capped > 0)


def with_marks(losses: Any, marks: Any) -> Any:
    return ((losses.view(np.int64) & ~1) | marks).view(losses.dtype)


class Draws:
    """The blocks of all cases, numbered through. Each parameter of `models` has the cases first.

    If `mixed`, there is one case, which is the mixture of those models. `first` is the number of
    the first case, where a job's cases come in parts.
    """

    def __init__(
        self, models: Joint, caps: Floats, settings: Settings, mixed: bool = False, first: int = 0
    ) -> None:
        self.models, self.caps, self.settings, self._first = models, caps, settings, first
        self._packed = models._packed()
        self.size = block_size(settings.draws, models.dim)
        self.blocks = -(-settings.draws // self.size)  # in a case
        count = len(jax.tree.leaves(models)[0])
        if not self._packed.copula.batch_shape:  # as for a vine that has no parameters
            copula = jax.tree.map(lambda leaf: leaf[None].repeat(count, 0), self._packed.copula)
            self._packed = self._packed._with(copula=copula)
        self._order = np.random.default_rng(settings.seed).permutation(count) if mixed else None
        self._static = {"size": self.size, "horizon": settings.horizon, "linear": settings.linear}

    def together(self, values: int = 1) -> int:
        """The blocks in one call, if a draw gives so many values. Several hide a call's cost."""
        return batch_of(2**18 // (self.size * values), 16)

    def marks(self, exposures: Floats) -> bool:
        """Whether a cap can change a loss in the tail."""
        return bool(np.isfinite(self.caps).any() and (exposures < 0).any())

    def valued(self, amounts: Floats, gains: Floats) -> Floats:
        """The losses[portfolio, draw] at some of its `gains`."""
        return -amounts @ gains

    def split(self, gains: Floats) -> Floats:
        """[series, draw]: the slopes of the P&L in the amounts held, at some of its `gains`."""
        return gains

    def _calls(self, items: Any, values: int = 1) -> Iterator[tuple[Any, Any, tuple[Any, ...]]]:
        """For each call: its places in `items`, its blocks' numbers of draws, and its arguments."""
        for chunk in chunks(len(items), self.together(values)):
            cases, blocks = np.divmod(items[chunk], self.blocks)
            members = cases
            if self._order is not None:
                turns = _MEMBERS * blocks[:, None] + np.arange(_MEMBERS)
                members = self._order[turns % len(self._order)]
            # A last call is filled up with blocks of no draws, which are skipped.
            counts = np.minimum(self.settings.draws - blocks * self.size, self.size)
            counts[chunk[-1] - chunk[0] + 1 :] = 0
            yield (
                chunk,
                counts,
                (
                    take(self._packed, members),
                    self.caps[cases],
                    self._first + cases,
                    blocks,
                    counts,
                ),
            )

    def prepare(self, exposures: Floats) -> None:
        """Start to compile `losses` for such exposures, if it needs no marks."""
        valued = exposures.shape[1] == 1
        [(chunk, _, work)] = self._calls(np.zeros(1, int), 1 if valued else self.models.dim)
        options = self._static | {"keep": None, "marked": False}
        _compiled.prepare(*work, exposures[chunk] if valued else None, 0, **options)

    def _run(
        self, items: Any, exposures: Any, keep: int | None = None, marked: bool = False
    ) -> Iterator[Floats]:
        """[block, series or portfolio, draw], for a few blocks of one size at a time."""
        values = self.models.dim if exposures is None else exposures.shape[1]
        for chunk, counts, work in self._calls(items, values):
            held = None if exposures is None else exposures[chunk]
            found = _compiled(
                *work, held, self.settings.seed, keep=keep, marked=marked, **self._static
            )
            firsts = np.flatnonzero(np.diff(counts, prepend=-1))
            runs = zip(np.split(np.asarray(found), firsts[1:]), counts[firsts], strict=True)
            yield from (run[..., :count] for run, count in runs if count)

    def gains(self, items: Any, by_series: bool = False) -> Iterator[Floats]:
        """[series, draw] of each block; `by_series`, from the program for a single portfolio."""
        if not by_series:
            return itertools.chain.from_iterable(self._run(items, None))
        dim = self.models.dim
        runs = self._run(items.repeat(dim), np.tile(-np.eye(dim)[:, None], (len(items), 1, 1)))
        rows = itertools.chain.from_iterable(runs)
        return (np.concatenate(list(itertools.islice(rows, dim))) for _ in items)

    def losses(self, items: Any, exposures: Floats, keep: int, marked: bool) -> Iterator[Floats]:
        """[block, portfolio, draw], or the `keep` largest draws, from exposures[case, ...]."""
        cases, done = items // self.blocks, 0
        if not host_is_near():  # selecting on the device spares a long copy
            runs = self._run(items, exposures[cases], min(keep, self.size), marked)
            yield from map(np.array, runs)
        elif exposures.shape[1] == 1 and not marked:
            yield from map(np.array, self._run(items, exposures[cases]))
        else:
            # Larger steps would leave the cache, and smaller ones make threads wait for Python.
            step = max(2**18 // (exposures.shape[1] * self.size), 1)
            for run in self._run(items, None):
                for gains in np.split(run, range(step, len(run), step)):
                    own, done = cases[done : done + len(gains)], done + len(gains)
                    yield losses_of(gains, exposures[own], self.caps[own], marked)


def _blocks(
    *arrays: Any, size: int, horizon: int, linear: bool, keep: int | None, marked: bool
) -> Array:
    """[item, portfolio, draw] of losses, or their `keep` largest; with no exposures, the gains."""
    models, caps, cases, blocks, counts, exposures, seed = arrays

    def drawn(
        model: Joint, cap: Array, case: Array, block: Array, count: Array, exposure: Any
    ) -> Array:
        shape = (-(-size // _MEMBERS), _MEMBERS) if model.batch_shape else (size,)
        x = model._draw_sums(key_at(seed, block, case), shape, horizon)
        gains = gains_of(stored(x.reshape(model.dim, -1)[:, :size]), cap, linear)
        if exposure is None:
            return gains
        losses = losses_of(stored(gains), exposure, cap, marked)
        if keep is None:
            return losses
        return lax.top_k(jnp.where(jnp.arange(size) < count, losses, -jnp.inf), keep)[0]

    work = *promote((models, caps)), cases, blocks, counts, exposures

    def fill(item: Array, results: Array) -> Array:
        own = jax.tree.map(lambda leaf: lax.dynamic_index_in_dim(leaf, item, keepdims=False), work)
        return lax.dynamic_update_index_in_dim(results, drawn(*own), item, 0)

    rows = models.dim if exposures is None else exposures.shape[1]
    return lax.fori_loop(0, (counts > 0).sum(), fill, jnp.zeros((len(cases), rows, keep or size)))


_compiled = Kernel(_blocks, "size", "horizon", "linear", "keep", "marked", batched=6)
