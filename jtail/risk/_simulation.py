"""Simulated losses of many portfolios under many models, a block of draws at a time."""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jtail._arguments import (
    MOST_DRAWS,
    as_choice,
    as_count,
    as_draws,
    as_floats,
    as_levels,
    as_seed,
)
from jtail._arrays import promote, take
from jtail._batches import Advance, batch_of, chunks, in_chunks, parallel_map, to_host
from jtail._kernels import Kernel, host_is_near
from jtail._result import percent
from jtail._types import Floats
from jtail.joint import Joint
from jtail.margins import Normal, StudentT
from jtail.margins._base import Heaviness, Margin
from jtail.risk._quantiles import Measures, largest, measure, tail_size
from jtail.special._elementary import expm1
from jtail.special._keys import key_at
from jtail.special._store import stored
from jtail.volatility import GarchJoint

MAX_RETURN = math.log(2)
_LARGE_SHARE = 0.1  # of ES from capped draws, above which the cap is warned of
_PORTFOLIOS = 256  # at a time
_MEMBERS = 100  # of a mixture in each block


class Settings(NamedTuple):
    levels: Any
    draws: int
    seed: int
    linear: bool
    max_return: float  # infinite for no cap
    horizon: int

    @classmethod
    def checked(
        cls, level: Any, draws: Any, seed: Any, pnl: Any, max_return: Any, horizon: Any
    ) -> "Settings":
        levels, draws = as_levels(level), as_draws(draws, 1, MOST_DRAWS)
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
        return cls(levels, draws, as_seed(seed), linear, float(cap), as_count(horizon, "horizon"))

    def static(self) -> "Settings":
        """Hashable, and the same for every seed, so that it can key a compiled program."""
        return self._replace(levels=tuple(self.levels), seed=0)


def simulate_cases(
    models: Joint,
    exposures: Floats,
    settings: Settings,
    advance: Advance | None = None,
    mixed: bool = False,
) -> Measures:
    """[case, portfolio, level], from exposures[case, portfolio, series].

    Each parameter of `models` has the cases on its first axis; if `mixed`, there is one case, and
    it is the mixture of those models. A draw depends only on the seed, its case and its position,
    so every portfolio of a case sees the same draws.
    """
    tails = to_host(_heaviness_of_each(models, settings.horizon))
    if mixed:
        tails = Heaviness(*(field.min(0, keepdims=True) for field in tails))
    caps, groups = caps_of(tails, settings), range(0, exposures.shape[1], _PORTFOLIOS)
    parts = [
        _run(
            models,
            exposures[:, first : first + _PORTFOLIOS],
            caps,
            settings,
            None if first else advance,
            mixed,
        )
        for first in groups
    ]
    found = Measures(*(np.concatenate(field, 1) for field in zip(*parts, strict=True)))
    return found._replace(
        es=np.where(infinite_moments(1, exposures, tails, settings), np.inf, found.es),
        es_stderr=np.where(
            infinite_moments(2, exposures, tails, settings), np.inf, found.es_stderr
        ),
    )


def heaviness(model: Joint, horizon: Any) -> Heaviness:
    """Of each series of one model, summed over the horizon."""

    def of(margin: Margin, zero: Array) -> Heaviness:
        return Heaviness(*(field + zero for field in margin._heaviness()))

    tails = model._each(of, jnp.zeros(model.dim))
    # Over several days, a variance that feeds on its own shocks leaves E exp(X) infinite.
    feeds = isinstance(model, GarchJoint) & (horizon > 1)
    return tails._replace(upper_rate=jnp.where(feeds, 0, tails.upper_rate))


_heaviness_of_each = Kernel(jax.vmap(heaviness, (0, None)))


def caps_of(tails: Heaviness, settings: Settings, xp: Any = np) -> Any:
    """The cap on each log return: `max_return` where E exp(X) is infinite, else none."""
    return xp.where((tails.upper_rate <= 1) & (not settings.linear), settings.max_return, np.inf)


def infinite_moments(
    order: int, exposures: Any, tails: Heaviness, settings: Settings, xp: Any = np
) -> Any:
    """[case, portfolio, 1]: whether the loss has no moment of this order in its upper tail."""
    if settings.linear:
        short, long = tails.upper_index <= order, tails.lower_index <= order
    else:
        short = (tails.upper_rate <= order) & xp.isinf(caps_of(tails, settings, xp))
        long = xp.zeros_like(short)
    return (((exposures < 0) & short[:, None]) | ((exposures > 0) & long[:, None])).any(
        -1, keepdims=True
    )


def block_size(draws: int, dim: int) -> int:
    """Small enough to stay in the cache."""
    return min(draws, 10_000 if dim <= 32 else 2_000)


def gains_of(x: Array, cap: Array, linear: bool) -> Array:
    """For each unit of exposure, from log returns x[series, draw]."""
    # With no cap, stop short of overflow: a series that is not held must add 0, not NaN.
    most = 0.85 * math.log(jnp.finfo(x.dtype).max)
    return x if linear else expm1(jnp.minimum(x, jnp.minimum(cap, most)[:, None]))


def cap_notes(capped_share: Floats, settings: Settings) -> list[str]:
    """From the share for each portfolio and level."""
    if not (capped_share > _LARGE_SHARE).any():
        return []
    return [
        f"up to {capped_share.max():.0%} of ES comes from simulated log returns that were capped at"
        f" max_return = {settings.max_return:.3g}; for such short positions, ES reflects that cap"
    ]


def _layout(exposures: Floats, capped: bool, settings: Settings) -> tuple[int, dict[str, Any]]:
    """The items in one call of the kernel, and its static arguments."""
    cases, portfolios, dim = exposures.shape
    size, keep = block_size(settings.draws, dim), tail_size(settings.levels, settings.draws)
    marked = bool(capped and (exposures < 0).any())
    # Many portfolios of few series are valued on the host, one case at a time, in its cache.
    valued = marked or portfolios <= dim or not host_is_near()
    static: dict[str, Any] = {"size": size, "horizon": settings.horizon, "linear": settings.linear}
    static |= {
        "marked": marked,
        "valued": valued,
        "keep": None if host_is_near() else min(keep, size),
    }
    fitting = 2**18 // (size * (portfolios if valued else dim))  # several hide the cost of a call
    return batch_of(1 if cases == 1 else fitting, 16), static


def prepare_simulation(template: Joint, exposures: Floats, settings: Settings) -> None:
    """Start to compile for models like one `template`, while they are being fitted."""
    if all(isinstance(margin, Normal | StudentT) for margin in template.margins):
        capped = not settings.linear and any(isinstance(m, StudentT) for m in template.margins)
        together, static = _layout(exposures[:, :_PORTFOLIOS], capped, settings)
        first = np.zeros(together, int)
        held = exposures[first, :_PORTFOLIOS]
        _compiled_losses.prepare(
            take(take(template, None), first), held, held[:, 0], first, first, 0, 0, **static
        )


def _run(
    models: Joint,
    exposures: Floats,
    caps: Floats,
    settings: Settings,
    advance: Advance | None,
    mixed: bool,
) -> Measures:
    together, static = _layout(exposures, bool(np.isfinite(caps).any()), settings)
    cases, draws, keep = len(exposures), settings.draws, tail_size(settings.levels, settings.draws)
    blocks = -(-draws // static["size"])
    shuffled = np.random.default_rng(settings.seed).permutation(len(jax.tree.leaves(models)[0]))

    def tails_of(items: Any) -> Iterator[Floats]:
        """Of each of these blocks, which are numbered through all the cases."""
        for chunk in chunks(len(items), together):
            places, block = np.divmod(items[chunk], blocks)
            members = places
            if mixed:
                members = shuffled[
                    (_MEMBERS * block[:, None] + np.arange(_MEMBERS)) % len(shuffled)
                ]
            work = take(models, members), exposures[places], caps[places], places, block
            found = np.asarray(_compiled_losses(*work, settings.seed, draws, **static))
            for j in range(chunk[-1] - chunk[0] + 1):
                if static["valued"]:
                    yield largest(found[j].copy(), keep)
                else:
                    gains = found[j, :, : draws - block[j] * static["size"]]
                    yield largest((0 - exposures[places[j]]) @ gains, keep)

    def measured(places: Any) -> Measures:
        items = np.arange(places[0] * blocks, (places[-1] + 1) * blocks)
        tails = tails_of(items)
        if cases == 1:
            parts = parallel_map(
                lambda own: list(tails_of(own)), np.split(items, items[together::together])
            )
            tails = itertools.chain.from_iterable(parts)
        kept = {
            place: _merged(itertools.islice(tails, blocks), keep) for place in np.unique(places)
        }
        return measure(
            np.stack([kept[place] for place in places]), settings.levels, draws, static["marked"]
        )

    if cases == 1:
        return measured(np.zeros(1, int))
    return in_chunks(measured, cases, together * -(-8 // blocks), advance)


def _merged(tails: Iterable[Floats], keep: int) -> Floats:
    parts: list[Floats] = []
    for part in tails:
        parts.append(part)
        if len(parts) * part.shape[-1] > 3 * keep:
            parts = [largest(np.concatenate(parts, -1), keep)]
    return largest(np.concatenate(parts, -1), keep)


def _losses(
    models: Joint,
    exposures: Array,
    caps: Array,
    cases: Array,
    blocks: Array,
    seed: int,
    draws: int,
    *,
    size: int,
    horizon: int,
    linear: bool,
    marked: bool,
    valued: bool,
    keep: int | None,
) -> Array:
    """[item, portfolio, draw]: a block of a case, or its `keep` largest. Spare draws are -inf.

    Unless `valued`, it stops at the gains, [item, series, draw].
    """

    def one(inputs: tuple[Joint, Array, Array, Array, Array]) -> Array:
        model, exposure, cap, case, block = inputs
        key = key_at(seed, block, case)
        shape = (-(-size // _MEMBERS), _MEMBERS) if model.batch_shape else (size,)
        x = stored(model._draw_sums(key, shape, horizon).reshape(model.dim, -1)[:, :size])
        if not valued:
            return gains_of(x, cap, linear)
        losses = (0 - exposure) @ stored(gains_of(x, cap, linear))
        if marked:
            # The last bit says whether a short position was capped, and so survives any selection.
            capped = (exposure < 0).astype(jnp.float32) @ (x > cap[:, None]).astype(jnp.float32)
            bits = (lax.bitcast_convert_type(losses, jnp.int64) & ~1) | (capped > 0)
            losses = lax.bitcast_convert_type(bits, losses.dtype)
        losses = jnp.where(jnp.arange(size) < draws - block * size, losses, -jnp.inf)
        return losses if keep is None else lax.top_k(losses, keep)[0]

    return lax.map(one, (*promote((models, exposures, caps)), cases, blocks))


_compiled_losses = Kernel(
    _losses, "size", "horizon", "linear", "marked", "valued", "keep", batched=5
)
