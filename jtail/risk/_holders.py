"""What is held: portfolios of amounts, or a user's function. Either turns gains into losses."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.special import expit

from jtail._arrays import namespace
from jtail._types import Floats, Ints
from jtail.risk._valuation import Valuation

_MOST_SPLIT = 4096  # scenarios whose loss a function splits; each takes up to 2,000 valuations


def losses_of(gains: Any, exposure: Any, cap: Any, marked: bool) -> Any:
    """[..., portfolio, draw]. If `marked`, the last bit says whether a short position was capped.

    Such a mark survives any selection of the largest losses.
    """
    losses = (0 - exposure) @ gains
    if not marked:
        return losses
    at_cap = gains >= namespace(cap).expm1(cap)[..., None] * (1 - 1e-14)
    capped = (exposure < 0).astype(np.float32) @ at_cap.astype(np.float32)
    return with_marks(losses, capped > 0)


def revalued(value: Callable[[Any], Any], x: Any, caps: Any, marked: bool) -> Any:
    """value(x[series, draw]). If `marked`, x stops at caps[down or up, series], which marks it."""
    if not marked:
        return value(x)
    down, up = caps[..., None]
    losses, xp = value(x.clip(-down, up)), namespace(x)
    capped = ((x <= -down) | (x >= up)).any(0)
    return xp.where(xp.isfinite(losses), with_marks(losses, capped), losses)


def with_marks(losses: Any, marks: Any) -> Any:
    return ((losses.view(np.int64) & ~1) | marks).view(losses.dtype)


class Holder:
    """Portfolios with exposures[case, portfolio, series]. Returns stop at caps[case, series]."""

    def __init__(self, exposures: Floats, caps: Floats) -> None:
        self.exposures, self.caps = exposures, caps
        # Whether a cap can change a loss in the tail.
        self.marked = bool(np.isfinite(caps).any() and (exposures < 0).any())

    def held(self, cases: Ints) -> Floats:
        """[case, portfolio, series]: what a device needs, beside the caps, to value these cases."""
        return self.exposures[cases]

    def losses(self, gains: Floats, cases: Ints, portfolios: Any) -> Floats:
        """[case, portfolio, draw], from gains[case, series, draw], for the chosen portfolios."""
        return losses_of(gains, self.exposures[cases][:, portfolios], self.caps[cases], self.marked)

    def slopes(self, gains: Floats, shares: Floats) -> Floats:
        """[k, series]: the loss's slopes in the amounts held, in each mean by shares[k, draw]."""
        return -shares @ gains.T


class Revaluer(Holder):
    """One portfolio, whose "gains" are the scenarios. caps[case, down or up, series] clip them."""

    def __init__(self, function: Valuation, caps: Floats) -> None:
        self.exposures = np.ones((len(caps), 1, caps.shape[-1]))
        self.function, self.caps, self.marked = function, caps, bool(np.isfinite(caps).any())

    def held(self, cases: Ints) -> Floats:
        return self.function.levels.take(cases, 0, mode="clip")[:, None]

    def losses(self, gains: Floats, cases: Ints, portfolios: Any) -> Floats:
        found = [
            revalued(partial(self.function.losses, case=case), x, self.caps[case], self.marked)
            for x, case in zip(gains, cases, strict=True)
        ]
        return np.stack(found)[:, None]

    def slopes(self, gains: Floats, shares: Floats) -> Floats:
        """The means of the function's `parts`. Of very many scenarios, only some are split."""
        down, up = self.caps[0, ..., None]
        stakes = shares.sum(0)
        x, shares = np.clip(gains[:, stakes > 0], -down, up), shares[:, stakes > 0]
        if x.shape[1] <= _MOST_SPLIT:
            return shares @ self.function.parts(x).T
        # Each is picked in proportion to its share and its size, so that none weighs much.
        sizes = shares * abs(self.function.losses(x))
        stakes = (shares + sizes / (sizes.sum(1, keepdims=True) + 1e-300)).sum(0)
        step = stakes.sum() / _MOST_SPLIT
        picks = np.searchsorted(stakes.cumsum(), step * (np.arange(_MOST_SPLIT) + 0.5))
        own, parts = shares[:, picks] * step / stakes[picks], self.function.parts(x[:, picks])
        # A part is close to what its variable loses alone, and all the scenarios give that mean.
        alone = self._alone(x)
        some, each = alone[:, picks], own.sum(0)
        ratios = (parts * some) @ each / ((some * some) @ each + 1e-300)
        return own @ parts.T + ratios * (shares @ alone.T - own @ some.T)

    def _alone(self, x: Floats) -> Floats:
        """[series, scenario]: roughly, what each variable adds to the loss where no other moves."""
        # The function is valued at some of the ordered values, which crowd toward both ends.
        ranks = np.round(expit(np.linspace(-1, 1, 499) * np.log(4 * x.shape[1])) * (x.shape[1] - 1))
        grid, found = np.c_[np.sort(x)[:, ranks.astype(int)], np.zeros(len(x))], np.empty(x.shape)
        for j, points in enumerate(grid):
            values = np.nan_to_num(self.function.unchecked(grid, only=j), posinf=0, neginf=0)
            found[j] = np.interp(x[j], points[:-1], values[:-1] - values[-1])
        return found
