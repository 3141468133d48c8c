"""Draws whose losses come from a user's function, and the choice among the kinds of draws."""

from collections.abc import Iterator
from typing import Any, cast

import numpy as np

from jtail._types import Floats
from jtail.joint import Joint
from jtail.margins._base import Heaviness
from jtail.risk._draws import Draws, with_marks
from jtail.risk._heavy_tails import caps_of
from jtail.risk._rows import Rows, has_only_rows
from jtail.risk._settings import Settings
from jtail.risk._valuation import Valuation


class Revalued(Draws):
    """The "gains" are the scenarios themselves, and there is one portfolio."""

    def __init__(self, scenarios: Draws, tails: Heaviness) -> None:
        self._scenarios, self.settings = scenarios, scenarios.settings
        self.models, self.size, self.blocks = scenarios.models, scenarios.size, scenarios.blocks
        self._function = cast(Valuation, self.settings.function)
        self.caps = self._function.growth.caps(tails, self.settings.max_return)

    def together(self, values: int = 1) -> int:
        return self._scenarios.together(self.models.dim)

    def marks(self, exposures: Floats) -> bool:
        return bool(np.isfinite(self.caps).any())

    def gains(self, items: Any, by_series: bool = False) -> Iterator[Floats]:
        caps = self.caps[items // self.blocks, ..., None]
        for x, (down, up) in zip(self._scenarios.gains(items), caps, strict=True):
            yield np.clip(x, -down, up)

    def losses(self, items: Any, exposures: Floats, keep: int, marked: bool) -> Iterator[Floats]:
        for x, case in zip(self.gains(items), items // self.blocks, strict=True):
            losses, (down, up) = self._function.losses(x, case), self.caps[case, ..., None]
            if marked:
                losses = with_marks(losses, ((x == -down) | (x == up)).any(0))
            yield losses[None, None]

    def valued(self, amounts: Floats, gains: Floats) -> Floats:
        return self._function.losses(gains)[None]

    def split(self, gains: Floats) -> Floats:
        return -self._function.parts(gains) if gains.size else gains


def draws_of(
    models: Joint, tails: Heaviness, settings: Settings, mixed: bool = False, first: int = 0
) -> Draws:
    """The other arguments are those of `Draws`."""
    caps = caps_of(tails, settings)
    if not mixed and has_only_rows(models, settings.horizon):
        draws: Draws = Rows(models, caps, settings)
    else:
        draws = Draws(models, caps, settings, mixed, first)
    return Revalued(draws, tails) if settings.function else draws
