"""Simulated gains of each series, a block of draws at a time.

A draw depends only on the seed, its case and its position. On a CPU the program stops at the gains,
and NumPy values the portfolios, so one program serves VaR, its split and a backtest of any book.
"""

import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jtail._arrays import namespace, promote, take
from jtail._batches import batch_of, chunks
from jtail._kernels import Kernel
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
    """[portfolio, draw]. If `marked`, the last bit says whether a short position was capped.

    Such a mark survives any selection of the largest losses.
    """
    losses = (0 - exposure) @ gains
    if not marked:
        return losses
    at_cap = gains >= namespace(cap).expm1(cap)[:, None] * (1 - 1e-14)
    capped = (exposure < 0).astype(np.float32) @ at_cap.astype(np.float32)
    return ((losses.view(np.int64) & ~1) | (capped > 0)).view(losses.dtype)


class Draws:
    """The blocks of all cases, numbered through. Each parameter of `models` has the cases first.

    If `mixed`, there is one case, which is the mixture of those models.
    """

    def __init__(
        self, models: Joint, caps: Floats, settings: Settings, mixed: bool = False
    ) -> None:
        self.models, self.caps, self.settings = models, caps, settings
        self.size = block_size(settings.draws, models.dim)
        self.blocks = -(-settings.draws // self.size)  # in a case
        self.together = batch_of(2**17 // (self.size * models.dim), 16)  # in one call
        count = len(jax.tree.leaves(models)[0])
        self._order = np.random.default_rng(settings.seed).permutation(count) if mixed else None
        self._static = {"size": self.size, "horizon": settings.horizon, "linear": settings.linear}

    def _work(self, items: Any) -> tuple[Any, ...]:
        cases, blocks = np.divmod(items, self.blocks)
        members = cases
        if self._order is not None:
            members = self._order[
                (_MEMBERS * blocks[:, None] + np.arange(_MEMBERS)) % len(self._order)
            ]
        return take(self.models, members), self.caps[cases], cases, blocks

    def _counts(self, items: Any) -> Any:
        return np.minimum(self.settings.draws - items % self.blocks * self.size, self.size)

    def prepare(self) -> None:
        """Start to compile `gains`."""
        _compiled_gains.prepare(*self._work(np.zeros(self.together, int)), 0, **self._static)

    def gains(self, items: Any) -> Iterator[Floats]:
        """[series, draw], for each of these blocks."""
        for chunk in chunks(len(items), self.together):
            own = items[chunk]
            found = np.asarray(
                _compiled_gains(*self._work(own), self.settings.seed, **self._static)
            )
            for j, count in enumerate(self._counts(np.unique(own))):
                yield found[j, :, :count]

    def largest_losses(
        self, items: Any, exposures: Floats, keep: int, marked: bool
    ) -> Iterator[Floats]:
        """[portfolio, keep] for each block, chosen on the device, which spares it a long copy."""
        options = self._static | {"keep": min(keep, self.size), "marked": marked}
        for chunk in chunks(len(items), self.together):
            own = items[chunk]
            held = exposures[own // self.blocks], self._counts(own)
            found = _compiled_largest(*self._work(own), *held, self.settings.seed, **options)
            yield from np.array(found)[: len(np.unique(own))]


def _block(
    model: Joint,
    cap: Array,
    case: Array,
    block: Array,
    seed: int,
    size: int,
    horizon: int,
    linear: bool,
) -> Array:
    shape = (-(-size // _MEMBERS), _MEMBERS) if model.batch_shape else (size,)
    x = model._draw_sums(key_at(seed, block, case), shape, horizon)
    return gains_of(stored(x.reshape(model.dim, -1)[:, :size]), cap, linear)


def _gains(
    models: Joint, caps: Array, cases: Array, blocks: Array, seed: int, **static: Any
) -> Array:
    """[item, series, draw]."""
    work = *promote((models, caps)), cases, blocks
    return lax.map(lambda own: _block(*own, seed, **static), work)  # type: ignore[call-arg]


def _largest(*arrays: Any, keep: int, marked: bool, **static: Any) -> Array:
    """[item, portfolio, keep]. Spare draws of a last block count as -inf."""
    models, caps, cases, blocks, exposures, counts, seed = arrays

    def one(own: Any) -> Array:
        model, cap, case, block, exposure, count = own
        losses = losses_of(
            stored(_block(model, cap, case, block, seed, **static)), exposure, cap, marked
        )
        return lax.top_k(jnp.where(jnp.arange(static["size"]) < count, losses, -jnp.inf), keep)[0]

    return lax.map(one, (*promote((models, caps)), cases, blocks, exposures, counts))


_compiled_gains = Kernel(_gains, "size", "horizon", "linear", batched=4)
_compiled_largest = Kernel(_largest, "size", "horizon", "linear", "keep", "marked", batched=6)
