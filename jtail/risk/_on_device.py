"""Drawing, valuing and reading whole runs in one program, so that only figures leave a device."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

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
from jtail.risk._holders import Holder, Revaluer, losses_of, revalued
from jtail.risk._quantiles import Measures, measure, tail_size
from jtail.risk._weighted import Tail, measure_tail, shares_by_rank


class Seen(NamedTuple):
    """One run of one case, inside the program. Draws that fill up its last block weigh nothing."""

    gains: Array  # [series, draw]
    weights: Array  # [draw]
    losses: Array  # [portfolio, draw]
    draws: Array  # how many are not filling
    actual: Array  # [portfolio]
    given: Array  # any further numbers that the caller has for this run


class Recipe(NamedTuple):
    """What the program must know beforehand."""

    read: Callable[[Seen, "Recipe"], Any]  # gives arrays that have the portfolios first
    levels: tuple[float, ...]
    marked: bool
    keep: int  # the largest losses that are wanted of plain draws; 0 for weighted ones
    loss: Any  # a user's function, or None


def _tail(seen: Seen) -> Tail:
    return Tail.of(seen.losses[None], seen.weights[None], len(seen.weights))


def _worst(seen: Seen, recipe: Recipe) -> Any:
    """The measures of weighted draws, or the largest losses of plain ones."""
    if recipe.keep:
        counted = jnp.where(seen.weights > 0, seen.losses, -jnp.inf)
        return lax.top_k(counted, min(recipe.keep, len(seen.weights)))[0]
    levels = np.array(recipe.levels)
    return measure_tail(_tail(seen), levels, seen.draws, recipe.marked, seen.actual)[0]


def _with_slopes(seen: Seen, recipe: Recipe) -> Any:
    def slopes(tail: Tail) -> Array:
        shares = shares_by_rank(tail.weights, tail.masses, np.array(recipe.levels), seen.draws)
        return -jnp.zeros_like(shares).at[:, tail.places].set(shares) @ seen.gains.T

    return _worst(seen, recipe), jax.vmap(slopes)(_tail(seen))


def _runs(*arrays: Any, block: Any, shape: Shape, recipe: Recipe) -> Any:
    """For each run: what the recipe reads from it, and whether all its losses are finite."""
    *runs, seed = arrays

    def of_run(work: Any, cap: Array, held: Array, count: Array, *others: Array) -> Any:
        sample = jax.vmap(lambda own: block(own, seed, shape))(work)
        gains = sample.gains.swapaxes(0, 1).reshape(sample.gains.shape[1], -1)
        counted = jnp.arange(gains.shape[1]) < count
        weights = counted * (1.0 if sample.weights is None else sample.weights.ravel())
        with jax.default_matmul_precision("highest"):
            if recipe.loss:
                value = jax.vmap(lambda x: recipe.loss(x, held[0]), 1)
                losses = revalued(value, gains, cap, recipe.marked)[None]
            else:
                losses = losses_of(gains, held, cap, recipe.marked)
            # The filling sinks to the bottom.
            lowest = jnp.where(counted, losses, jnp.inf).min(1, keepdims=True)
            losses = jnp.where(counted, losses, lowest)
            found = recipe.read(Seen(gains, weights, losses, count, *others), recipe)
        return found, jnp.isfinite(losses).all()

    return jax.vmap(of_run)(*runs)


_compiled = Kernel(_runs, "block", "shape", "recipe", batched=6)


class OnDevice:
    """It has the methods of `OnHost`, with the same results. Only a `whole` one can `split`."""

    def __init__(self, draws: Draws, holder: Holder, actual: Floats, whole: bool = False) -> None:
        self.draws, self.holder, self.actual = draws, holder, actual
        room = 2**18 * chunk_scale()  # for the numbers of one call
        length = max(run.draws for run in draws.runs()) if draws.weighted or whole else draws.size
        each = 1 + whole * len(draws.settings.levels)  # numbers for each loss
        self._width = int(np.clip(room // (each * length), 1, actual.shape[1]))  # portfolios
        self._values = draws.values + each * self._width  # for each draw
        self._longest = math.ceil(min(room / self._values, draws.count / device_count()))
        self.cases = max(int(room // (self._values * draws.count)), 1) * device_count()

    def tails(self, cases: Ints, keep: int) -> Iterator[Floats]:
        runs = self.draws.runs(self.draws.size * -(-self._longest // self.draws.size))
        return (np.array(own) for own in self.read(_worst, cases, runs, keep))

    def measures(self, cases: Ints, runs: Sequence[Run]) -> list[Measures]:
        return list(self.read(_worst, cases, runs))

    def split(self, runs: Sequence[Run]) -> Iterator[tuple[Measures, Floats]]:
        levels, plain = self.draws.settings.levels, not self.draws.weighted
        keep = plain * max(tail_size(levels, run.draws) for run in runs)
        results = self.read(_with_slopes, np.zeros(1, int), runs, keep)
        for run, (found, [slopes]) in zip(runs, results, strict=True):
            if plain:
                found = measure(found[..., : run.draws], levels, run.draws, self.holder.marked)
            yield found, slopes

    def read(
        self, read: Any, cases: Ints, runs: Sequence[Run], keep: int = 0, given: Any = None
    ) -> Iterator[Any]:
        """[case, portfolio, ...] for each run, a few runs to a call. `given` is [run, number]."""
        draws, blocks = self.draws, max(map(self.draws.blocks_in, runs))
        room = 2**18 * chunk_scale() / (self._values * draws.size * blocks * len(cases))
        together = max(int(room * device_count()), -(-device_count() // len(cases)))
        loss = self.holder.function.loss if isinstance(self.holder, Revaluer) else None
        recipe = Recipe(read, tuple(draws.settings.levels.tolist()), self.holder.marked, keep, loss)
        given = np.zeros((len(runs), 1)) if given is None else given

        def by_run(*leaves: Any) -> Any:
            """[run and case, block, ...]."""
            shape = len(leaves) * len(cases), blocks, *leaves[0].shape[1:]
            return np.concatenate(leaves).reshape(shape)

        for places in chunks(len(runs), min(together, len(runs))):
            own = [runs[place] for place in places]
            each, numbers = cases.repeat(blocks), np.tile(np.arange(blocks), len(cases))
            work = jax.tree.map(by_run, *(draws.work(each, numbers, run) for run in own))
            counts = np.repeat([run.draws for run in own], len(cases))
            found, finite = self._by_portfolios(
                recipe, work, np.tile(cases, len(own)), counts, given[places.repeat(len(cases))]
            )
            if loss and not finite.all():  # the host names the scenario, in its error
                run, case = divmod(int(finite.argmin()), len(cases))
                chosen = cases[case : case + 1]
                self.holder.losses(draws.sample(chosen, own[run]).gains, chosen, slice(None))
            for first in range(0, (places[-1] - places[0] + 1) * len(cases), len(cases)):
                yield take(found, slice(first, first + len(cases)))

    def _by_portfolios(
        self, recipe: Recipe, work: Any, cases: Ints, counts: Ints, given: Floats
    ) -> tuple[Any, Any]:
        draws, holder, count, parts = self.draws, self.holder, self.actual.shape[1], []
        options = {"block": draws.block, "shape": draws.shape, "recipe": recipe}
        for own in chunks(count, self._width):
            held, actual = holder.held(cases)[:, own], self.actual[cases][:, own]
            runs = work, holder.caps[cases], held, counts, actual, given
            parts.append(to_host(_compiled(*runs, draws.settings.seed, **options)))
        found, finite = zip(*parts, strict=True)
        return jax.tree.map(lambda *fields: np.concatenate(fields, 1)[:, :count], *found), finite[0]
