"""Simulated losses of many portfolios under many models, a block of draws at a time."""

import itertools
import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jtail._batches import Advance, chunks, kernel, parallel_map
from jtail._checks import Floats, as_choice, as_count, as_floats, as_levels, as_seed
from jtail._distribution import promote
from jtail._result import percent
from jtail.joint import Joint, take
from jtail.margins._base import Heaviness
from jtail.margins._foreign import as_margin
from jtail.risk._quantiles import Measures, largest, measure, tail_size
from jtail.special._draws import GENERATOR
from jtail.special._store import stored

MAX_RETURN = math.log(2)
_LARGE_SHARE = 0.1  # of ES from capped draws, above which the cap is warned of
_PORTFOLIOS = 256  # at a time


class Settings(NamedTuple):
    levels: Floats
    draws: int
    seed: int
    linear: bool
    max_return: float  # infinite for no cap

    @classmethod
    def checked(cls, level: Any, draws: Any, seed: Any, pnl: Any, max_return: Any) -> "Settings":
        levels, draws = as_levels(level), as_count(draws, "draws")
        fewest = math.ceil(round(1 / (1 - levels.max()), 6))
        if draws < fewest:
            raise ValueError(
                f"too few draws: {draws:,} leave none beyond the {percent(levels.max())} level; "
                f"use at least {fewest:,}, and better {100 * fewest:,}"
            )
        cap = math.inf if max_return in (None, math.inf) else as_floats(max_return, "max_return")
        if np.ndim(cap) or cap <= 0:
            raise ValueError(
                f"max_return must be a positive log return, or None; got {max_return!r}"
            )
        linear = as_choice(pnl, "pnl", ["exact", "linear"]) == "linear"
        return cls(levels, draws, as_seed(seed), linear, float(cap))


def simulate(
    models: Joint,
    exposures: Floats,
    tails: Heaviness,
    settings: Settings,
    advance: Advance | None = None,
) -> Measures:
    """[case, portfolio, level], from exposures[case, portfolio, series].

    Each parameter of `models` has the cases on its first axis. A draw depends only on the seed,
    its case and its position, so every portfolio of a case sees the same draws.
    """
    explosive = (tails.upper_rate <= 1) & (not settings.linear)  # E exp(X) is infinite
    caps = np.where(explosive, settings.max_return, np.inf)
    groups = range(0, exposures.shape[1], _PORTFOLIOS)
    parts = [
        _run(
            models,
            exposures[:, first : first + _PORTFOLIOS],
            caps,
            settings,
            None if first else advance,
        )
        for first in groups
    ]
    found = Measures(*(np.concatenate(field, 1) for field in zip(*parts, strict=True)))

    def lacks_moment(order: int) -> Any:
        if settings.linear:
            short, long = tails.upper_index <= order, tails.lower_index <= order
        else:
            short, long = (tails.upper_rate <= order) & np.isinf(caps), np.zeros_like(explosive)
        exposed = ((exposures < 0) & short[:, None]) | ((exposures > 0) & long[:, None])
        return exposed.any(-1, keepdims=True)

    return found._replace(
        es=np.where(lacks_moment(1), np.inf, found.es),
        es_stderr=np.where(lacks_moment(2), np.inf, found.es_stderr),
    )


def heaviness(model: Joint, cases: int) -> Heaviness:
    """Of each margin, as [case, series]."""
    if isinstance(model.margins, list):
        each = [as_margin(margin)._heaviness() for margin in model.margins]
        fields = [np.stack(np.broadcast_arrays(*field), -1) for field in zip(*each, strict=True)]
    else:
        fields = list(as_margin(model.margins)._heaviness())
    return Heaviness(*(np.broadcast_to(field, (cases, model.dim)) for field in fields))


def cap_notes(capped_share: Floats, settings: Settings) -> list[str]:
    """From the share for each portfolio and level."""
    if not (capped_share > _LARGE_SHARE).any():
        return []
    return [
        f"up to {capped_share.max():.0%} of ES comes from simulated log returns that were capped at"
        f" max_return = {settings.max_return:.3g}; for such short positions, ES reflects that cap"
    ]


def _run(
    models: Joint, exposures: Floats, caps: Floats, settings: Settings, advance: Advance | None
) -> Measures:
    cases, portfolios, dim = exposures.shape
    draws, keep = settings.draws, tail_size(settings.levels, settings.draws)
    size = min(draws, 10_000 if dim <= 32 else 2_000)  # a block stays in the cache
    blocks = -(-draws // size)
    together = 1 if cases == 1 or portfolios > 32 else 8  # enough to hide the cost of a call
    marked = bool(np.isfinite(caps).any() and (exposures < 0).any())
    on_host = jax.default_backend() == "cpu"  # where NumPy selects far faster than XLA
    losses = partial(
        _compiled_losses,
        size=size,
        linear=settings.linear,
        marked=marked,
        keep=None if on_host else min(keep, size),
    )

    def tail_of(job: tuple[Any, int]) -> Floats:
        places, block = job
        wanted = min(size, draws - block * size)
        inputs = take((models, exposures, caps), places)
        return largest(np.asarray(losses(*inputs, places, settings.seed, block, wanted)), keep)

    places = chunks(cases, together)
    tails = parallel_map(tail_of, itertools.product(places, range(blocks)))
    waiting: list[Floats] = []
    found = []
    for first in range(0, cases, together):
        parts: list[Floats] = []
        for part in itertools.islice(tails, blocks):
            parts.append(part)
            if len(parts) * part.shape[-1] > 3 * keep:
                parts = [largest(np.concatenate(parts, -1), keep)]
        waiting.append(largest(np.concatenate(parts, -1), keep))
        if sum(tail.size for tail in waiting) > 2**19 or first + together >= cases:
            found.append(measure(np.concatenate(waiting), settings.levels, draws, marked))
            waiting = []
        if advance:
            advance(min(together, cases - first))
    return Measures(*(np.concatenate(field)[:cases] for field in zip(*found, strict=True)))


def _losses(
    models: Joint,
    exposures: Array,
    caps: Array,
    cases: Array,
    seed: int,
    block: int,
    wanted: int,
    *,
    size: int,
    linear: bool,
    marked: bool,
    keep: int | None,
) -> Array:
    """[case, portfolio, draw]: one block, or its `keep` largest. Draws past `wanted` are -inf."""
    key = jax.random.fold_in(jax.random.key(seed, impl=GENERATOR), block)

    def one(inputs: tuple[Joint, Array, Array, Array]) -> Array:
        model, exposure, cap, case = inputs
        x = stored(model._draw(jax.random.fold_in(key, case), (size,)))
        # With no cap, stop short of overflow: a series that is not held must add 0, not NaN.
        gains = x if linear else jnp.expm1(jnp.minimum(x, jnp.minimum(cap, 600)[:, None]))
        losses = 0 - exposure @ gains
        if marked:
            # The last bit says whether a short position was capped, and so survives any selection.
            capped = (exposure < 0).astype(jnp.float32) @ (x > cap[:, None]).astype(jnp.float32)
            bits = (lax.bitcast_convert_type(losses, jnp.int64) & ~1) | (capped > 0)
            losses = lax.bitcast_convert_type(bits, losses.dtype)
        losses = jnp.where(jnp.arange(size) < wanted, losses, -jnp.inf)
        return losses if keep is None else lax.top_k(losses, keep)[0]

    return lax.map(one, (*promote((models, exposures, caps)), cases))


_compiled_losses = kernel(_losses, "size", "linear", "marked", "keep")
