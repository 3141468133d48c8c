"""Historical simulation over one day, where every row is taken once and nothing is drawn."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jtail import copulas, margins
from jtail._types import Floats
from jtail.joint import Joint
from jtail.risk._draws import Draws, losses_of
from jtail.risk._settings import Settings


def has_only_rows(models: Joint, horizon: int) -> bool:
    """Whether all that it can draw are the rows of one sample."""
    if horizon > 1 or not isinstance(models.copula, copulas.Empirical):
        return False
    knots = models.copula.ranks.shape[-1] + 2
    return isinstance(models.margins, list) and all(
        isinstance(law, margins.Empirical) and law.knots.shape[-1] == knots
        for law in models.margins
    )


class Rows(Draws):
    """Each case is one block, whose draws are its rows."""

    def __init__(self, models: Any, caps: Floats, settings: Settings) -> None:
        self.size, self.blocks = models.copula.ranks.shape[-1], 1
        self.models, self.caps, self.settings = models, caps, settings._replace(draws=self.size)

    def _gains(self, cases: Any) -> Floats:
        """[case, series, row]."""
        models: Any = self.models
        # Tied values share a rank, whose whole part is the place of one of them.
        places = models.copula.ranks[cases].astype(int).swapaxes(0, 1)
        x = np.stack(
            [
                law.loc[cases, None] + law.scale[cases, None] * law.knots[cases[:, None], own]
                for law, own in zip(models.margins, places, strict=True)
            ],
            1,
        )
        return x if self.settings.linear else np.expm1(x)

    def together(self, values: int = 1) -> int:
        return 16

    def gains(self, items: Any, by_series: bool = False) -> Iterator[Floats]:
        return iter(self._gains(items))

    def losses(self, items: Any, exposures: Floats, keep: int, marked: bool) -> Iterator[Floats]:
        yield losses_of(self._gains(items), exposures[items], None, marked=False)
