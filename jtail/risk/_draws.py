"""Plain draws: the series' gains under a model, from independent random numbers.

A *case* is one model, such as that of one day of a backtest. Its draws come in *blocks*, and a draw
depends only on the seed, its case and its position. A *run* is a stretch of blocks that is held in
memory together. On a CPU a model has one program, whatever the portfolios and the days.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jtail._batches import batch_of, chunks, parallel_map
from jtail._devices import on_cpu
from jtail._kernels import Kernel
from jtail._types import Floats, Ints
from jtail.joint import Joint
from jtail.risk._flat import Flat
from jtail.risk._settings import Settings
from jtail.special._elementary import expm1
from jtail.special._keys import key_at
from jtail.special._store import stored
from jtail.special._supply import Source

_MEMBERS = 100  # of a mixture in each block
_BEYOND = 500  # the fewest draws of a run beyond VaR; with fewer, a mean over runs would be biased


def block_size(draws: int, dim: int) -> int:
    """Small enough to stay in the cache."""
    return min(draws, 10_000 if dim <= 32 else 2_000)


def gains_of(x: Array, cap: Array, linear: bool) -> Array:
    """The gain on each unit of exposure, from log returns x[series, draw]."""
    # With no cap, stop short of overflow: a series that is not held must add 0, not NaN.
    most = 0.85 * math.log(jnp.finfo(x.dtype).max)
    return x if linear else expm1(jnp.minimum(x, jnp.minimum(cap, most)[:, None]))


class Shape(NamedTuple):
    """What a program must know of a block beforehand."""

    size: int
    horizon: int
    linear: bool


class Run(NamedTuple):
    number: int
    first: int  # of its blocks
    draws: int


class Sample(NamedTuple):
    """The draws of one run, for a few cases."""

    gains: Any  # [case, series, draw]
    weights: Any = None  # [case, draw]; None for plain draws
    drivers: Any = None  # [case, driver, draw], where they were asked for


def drawn_gains(model: Joint, cap: Array, source: Source, shape: Shape) -> Array:
    """[series, draw]. The members of a batched model take turns."""
    members = model.batch_shape
    layout = (-(-shape.size // math.prod(members)), *members)
    x = model._draw_sums(source, layout, shape.horizon)
    return gains_of(stored(x.reshape(model.dim, -1)[:, : shape.size]), cap, shape.linear)


def plain_block(work: Any, seed: Any, shape: Shape) -> Sample:
    flat, cap, case, block = work
    return Sample(drawn_gains(flat.model(), cap, key_at(seed, block, case), shape))


class Draws:
    """The blocks of all cases. Each parameter of `models` has the cases first.

    If `mixed`, there is one case, which is the mixture of those models. `first` is the number of
    the first case, where a job's cases come in parts.
    """

    block: Callable[..., Sample] = staticmethod(plain_block)  # one, from one item of `work`
    weighted = False
    drivers = 0  # the given random numbers behind each draw

    def __init__(
        self, models: Joint, caps: Floats, settings: Settings, mixed: bool = False, first: int = 0
    ) -> None:
        self.models, self.caps, self.settings, self._first = models, caps, settings, first
        self.count, self._mixed = settings.draws, mixed
        packed, self._members = models._packed(), len(jax.tree.leaves(models)[0])
        if not packed.copula.batch_shape:  # as for a vine that has no parameters
            copula = jax.tree.map(lambda own: own[None].repeat(self._members, 0), packed.copula)
            packed = packed._with(copula=copula)
        self._copula, self._flat = packed.copula, Flat.of(packed)
        self.size = block_size(settings.draws, models.dim)
        self.tail_share = 1 - settings.levels.max()  # of the draws, beyond the highest VaR

    @property
    def shape(self) -> Shape:
        return Shape(self.size, self.settings.horizon, self.settings.linear)

    @functools.cached_property
    def _order(self) -> Ints:
        """That in which the members of a mixture take their turns."""
        return np.random.default_rng(self.settings.seed).permutation(self._members)

    @property
    def values(self) -> int:
        """How many numbers a call gives for each draw."""
        return self.models.dim + self.weighted + self.drivers

    def blocks_in(self, run: Run) -> int:
        return -(-run.draws // self.size)

    def together(self) -> int:
        """The blocks in one call. Several hide a call's cost."""
        return batch_of(2**18 // (self.size * self.values), 128)

    def runs(self, longest: int | None = None) -> list[Run]:
        """Cut the draws into equal runs, by default the shortest that give a sound VaR and ES."""
        if longest is None:
            longest = int(max(min(2**24 // self.models.dim, 2**20), _BEYOND / self.tail_share))
        blocks = -(-self.count // self.size)
        count = -(-blocks // max(longest // self.size, 1))
        edges = [blocks * number // count for number in range(count + 1)]
        return [
            Run(number, first, min(end * self.size, self.count) - first * self.size)
            for number, (first, end) in enumerate(itertools.pairwise(edges))
        ]

    def work(self, cases: Ints, blocks: Ints, run: Run) -> tuple[Any, ...]:
        """What `block` needs for each of these blocks, which count from the start of the run."""
        members, blocks = cases, run.first + blocks
        if self._mixed:
            turns = _MEMBERS * blocks[:, None] + np.arange(_MEMBERS)
            members = self._order[turns % self._members]
        return self._flat[members], self.caps[cases], self._first + cases, blocks

    def _arguments(self, items: Ints, cases: Ints, run: Run) -> tuple[Any, ...]:
        """The arguments of one call. Repeats that fill up its end are marked, and skipped."""
        own, blocks = np.divmod(items, self.blocks_in(run))
        wanted = np.diff(items, prepend=-1) > 0
        return self.work(cases[own], blocks, run), wanted, self.settings.seed

    def prepare(self) -> None:
        """Start to compile."""
        [first] = chunks(1, self.together())
        arguments = self._arguments(first, first, Run(0, 0, 1))
        _compiled.prepare(*arguments, block=self.block, shape=self.shape)

    def sample(self, cases: Ints, run: Run, share: bool = False, drivers: bool = False) -> Sample:
        """Draw one run of these cases, onto the host. With `share`, all cores work on it."""
        blocks = self.blocks_in(run)
        calls = chunks(len(cases) * blocks, self.together())

        def called(items: Ints) -> list[Floats]:
            found = _compiled(
                *self._arguments(items, cases, run), block=self.block, shape=self.shape
            )
            return [np.asarray(own) for own in found[: 1 + self.weighted + drivers]]

        if len(calls) == 1 and blocks == 1:
            return Sample(*(own[: len(cases), ..., : run.draws] for own in called(calls[0])))
        rows = (self.models.dim,), (), (self.drivers,)
        wholes = [
            np.empty((len(cases), *own, blocks, self.size))
            for own in rows[: 1 + self.weighted + drivers]
        ]

        def fill(items: Ints) -> None:
            count = items[-1] - items[0] + 1
            own, places = np.divmod(items[:count], blocks)
            for whole, part in zip(wholes, called(items), strict=True):
                whole[own, ..., places, :] = part[:count]

        list(parallel_map(fill, calls) if share and len(calls) > 1 else map(fill, calls))
        return Sample(*(own.reshape(*own.shape[:-2], -1)[..., : run.draws] for own in wholes))

    def gains(self) -> Iterator[Floats]:
        """[series, draw] of the first case, a few blocks at a time."""
        runs = self.runs(self.together() * self.size)
        return (self.sample(np.zeros(1, int), run).gains[0] for run in runs)


def _blocks(work: Any, wanted: Array, seed: Any, *, block: Any, shape: Shape) -> Sample:
    """Each field has the items of `work` first. Those that are not `wanted` come last."""
    one = jax.jit(lambda own: block(own, seed, shape))  # so that it is traced once
    if not on_cpu():
        return jax.vmap(one)(work)

    def item(place: Any) -> Any:
        return jax.tree.map(
            lambda leaf: lax.dynamic_index_in_dim(leaf, place, keepdims=False), work
        )

    def fill(place: Array, results: Sample) -> Sample:
        return jax.tree.map(
            lambda old, new: lax.dynamic_update_index_in_dim(old, new, place, 0),
            results,
            one(item(place)),
        )

    like = one.eval_shape(item(0))
    blank = jax.tree.map(lambda new: lax.empty((len(wanted), *new.shape), new.dtype), like)
    return lax.fori_loop(0, wanted.sum(), fill, blank)


# In haste it compiles in two thirds of the time, and the usual models run as fast.
_compiled = Kernel(_blocks, "block", "shape", batched=2, hasty=True)
