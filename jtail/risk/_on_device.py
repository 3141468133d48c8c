"""The route off the CPU: one program draws, values and selects, and only its results come back."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jtail._arrays import take
from jtail._batches import chunks, to_host
from jtail._devices import chunk_scale, device_count
from jtail._kernels import Kernel
from jtail._types import Floats, Ints
from jtail.risk._draws import Draws, Run, Shape
from jtail.risk._holders import Holder, losses_of
from jtail.risk._quantiles import Measures
from jtail.risk._weighted import Tail, measure_tail


def _runs(*arrays: Any, block: Any, shape: Shape, levels: Any, marked: bool, keep: int) -> Any:
    """For each run: its measures; or, of plain draws, its `keep` largest losses."""
    *runs, seed = arrays

    def of_run(work: Any, cap: Array, exposure: Array, actual: Array, count: Array) -> Any:
        sample = jax.vmap(lambda own: block(own, seed, shape))(work)
        with jax.default_matmul_precision("highest"):
            losses = losses_of(sample.gains, exposure, cap, marked)
        losses = losses.swapaxes(0, 1).reshape(len(exposure), -1)
        counted = jnp.arange(losses.shape[1]) < count
        if sample.weights is None:
            return lax.top_k(jnp.where(counted, losses, -jnp.inf), min(keep, len(counted)))[0]
        # Draws that only fill the last block weigh nothing, and sink to the bottom.
        lowest = jnp.where(counted, losses, jnp.inf).min(1, keepdims=True)
        losses = jnp.where(counted, losses, lowest)
        weights = jnp.where(counted, sample.weights.ravel(), 0)
        tail = Tail.of(losses[None], weights[None], len(counted))
        return measure_tail(tail, np.array(levels), count, marked, actual)[0]

    return jax.vmap(of_run)(*runs)


_compiled = Kernel(_runs, "block", "shape", "levels", "marked", "keep", batched=5)


class OnDevice:
    """It has the methods of `OnHost`, and gives the same results."""

    def __init__(self, draws: Draws, holder: Holder, actual: Floats) -> None:
        self.draws, self.holder, self.actual = draws, holder, actual
        room = 2**18 * chunk_scale()  # for the numbers of one call
        length = max(run.draws for run in draws.runs()) if draws.weighted else draws.size
        self._width = int(np.clip(room // length, 1, actual.shape[1]))  # portfolios at a time
        self._values = draws.values + self._width  # for each draw
        self._longest = math.ceil(min(room / self._values, draws.count / device_count()))
        self.cases = max(int(room // (self._values * draws.count)), 1) * device_count()

    def tails(self, cases: Ints, keep: int) -> Iterator[Floats]:
        longest = self.draws.size * -(-self._longest // self.draws.size)
        return (np.array(own) for own in self._results(cases, self.draws.runs(longest), keep))

    def measures(self, cases: Ints, runs: Sequence[Run]) -> list[Measures]:
        return list(self._results(cases, runs, 0))

    def _results(self, cases: Ints, runs: Sequence[Run], keep: int) -> Iterator[Any]:
        """[case, portfolio, ...] for each run, a few runs to a call."""
        draws, blocks = self.draws, max(map(self.draws.blocks_in, runs))
        room = 2**18 * chunk_scale() / (self._values * draws.size * blocks * len(cases))
        together = max(int(room * device_count()), -(-device_count() // len(cases)))

        def by_run(*leaves: Any) -> Any:
            """[run and case, block, ...]."""
            shape = len(leaves) * len(cases), blocks, *leaves[0].shape[1:]
            return np.concatenate(leaves).reshape(shape)

        for places in chunks(len(runs), min(together, len(runs))):
            own = [runs[place] for place in places]
            each, numbers = cases.repeat(blocks), np.tile(np.arange(blocks), len(cases))
            works = [draws.work(each, numbers, run) for run in own]
            work = jax.tree.map(by_run, *works)
            counts = np.repeat([run.draws for run in own], len(cases))
            found = self._by_portfolios(work, np.tile(cases, len(own)), counts, keep)
            for first in range(0, (places[-1] - places[0] + 1) * len(cases), len(cases)):
                yield take(found, slice(first, first + len(cases)))

    def _by_portfolios(self, work: Any, cases: Ints, counts: Ints, keep: int) -> Any:
        draws, holder, held = self.draws, self.holder, self.actual.shape[1]
        options = {
            "block": draws.block,
            "shape": draws.shape,
            "marked": holder.marked,
            "keep": keep,
        }
        levels = tuple(draws.settings.levels.tolist()) * draws.weighted
        parts = [
            to_host(
                _compiled(
                    work,
                    holder.caps[cases],
                    holder.exposures[cases[:, None], own],
                    self.actual[cases[:, None], own],
                    counts,
                    draws.settings.seed,
                    levels=levels,
                    **options,
                )
            )
            for own in chunks(held, self._width)
        ]
        return jax.tree.map(lambda *fields: np.concatenate(fields, 1)[:, :held], *parts)
