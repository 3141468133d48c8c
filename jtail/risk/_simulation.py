"""VaR and ES of many portfolios under many models, from the largest of their simulated losses."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from jtail._arrays import take
from jtail._batches import Advance, in_chunks, parallel_map
from jtail._kernels import host_is_near
from jtail._types import Floats
from jtail.inference._templates import draws_rows, sampled_columns
from jtail.inference._vines._choice import is_vine
from jtail.joint import Joint
from jtail.risk._draws import Draws
from jtail.risk._heavy_tails import heaviness_of_cases, with_infinities
from jtail.risk._quantiles import Measures, largest, measure, tail_size
from jtail.risk._revalued import draws_of
from jtail.risk._settings import Settings

_PORTFOLIOS = 256  # at a time


def simulate_cases(
    models: Joint,
    exposures: Floats,
    settings: Settings,
    advance: Advance | None = None,
    mixed: bool = False,
    losses: Any = None,
    first: int = 0,
) -> Measures:
    """[case, portfolio, level], from exposures[case, portfolio, series].

    `models`, `mixed` and `first` are as in `Draws`. Every portfolio of a case sees the same draws.
    losses[case, portfolio] are the actual ones, if they are known.
    """
    tails = heaviness_of_cases(models, settings.horizon, mixed)
    draws = draws_of(models, tails, settings, mixed, first)
    losses = np.full(exposures.shape[:2], -np.inf) if losses is None else losses
    groups = [slice(at, at + _PORTFOLIOS) for at in range(0, exposures.shape[1], _PORTFOLIOS)]
    parts = [
        _measures(draws, exposures[:, own], losses[:, own], None if own.start else advance)
        for own in groups
    ]
    found = Measures(*(np.concatenate(field, 1) for field in zip(*parts, strict=True)))
    return with_infinities(found, exposures, tails, settings)


def prepare_simulation(template: Joint, exposures: Floats, settings: Settings) -> None:
    """Start to compile for models like one `template`, while they are being fitted."""
    if (
        host_is_near()
        and not settings.function
        and not (sampled_columns(template) or draws_rows(template) or is_vine(template.copula))
        and (exposures.shape[1] > 1 or exposures.min() >= 0)
    ):
        Draws(take(template, None), np.zeros((1, template.dim)), settings).prepare(exposures)


def _measures(draws: Draws, exposures: Floats, actual: Floats, advance: Advance | None) -> Measures:
    settings, blocks, cases = draws.settings, draws.blocks, len(exposures)
    keep = tail_size(settings.levels, settings.draws)
    marked = draws.marks(exposures)

    def tails_of(items: Any) -> Iterator[Floats]:
        for losses in draws.losses(items, exposures, keep, marked):
            yield from largest(losses, keep)

    def measured(places: Any) -> Measures:
        items = np.arange(places[0] * blocks, (places[-1] + 1) * blocks)
        tails = tails_of(items)
        if cases == 1:  # the cores then share its blocks
            shares = np.array_split(items, min(blocks, max(-(-blocks // draws.together()), 2)))
            tails = itertools.chain.from_iterable(
                parallel_map(lambda own: list(tails_of(own)), shares)
            )
        kept = {
            place: _merged(itertools.islice(tails, blocks), keep) for place in np.unique(places)
        }
        tail = np.stack([kept[place] for place in places])
        return measure(tail, settings.levels, settings.draws, marked, actual[places])

    if cases == 1:
        return measured(np.zeros(1, int))
    values = 1 if exposures.shape[1] == 1 else draws.models.dim
    return in_chunks(measured, cases, draws.together(values) * -(-4 // blocks), advance)


def _merged(tails: Iterable[Floats], keep: int) -> Floats:
    parts: list[Floats] = []
    for part in tails:
        parts.append(part)
        if len(parts) * part.shape[-1] > 3 * keep:
            parts = [largest(np.concatenate(parts, -1), keep)]
    return parts[0] if len(parts) == 1 else largest(np.concatenate(parts, -1), keep)
