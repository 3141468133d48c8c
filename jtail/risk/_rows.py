"""Historical simulation over one day, where every row is taken once and nothing is drawn."""

from typing import Any

import numpy as np

from jtail import copulas, margins
from jtail._types import Floats, Ints
from jtail.joint import Joint
from jtail.risk._draws import Draws, Run, Sample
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

    def __init__(
        self, models: Any, caps: Floats, settings: Settings, mixed: bool = False, first: int = 0
    ) -> None:
        self.size = self.count = models.copula.ranks.shape[-1]
        self.models, self.caps, self.settings, self.tail_share = models, caps, settings, 1.0

    def together(self) -> int:
        return 16

    def sample(self, cases: Ints, run: Run, share: bool = False, drivers: bool = False) -> Sample:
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
        return Sample(x if self.settings.linear else np.expm1(x))
