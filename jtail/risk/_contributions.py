"""Euler's split of VaR and ES among the positions."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jtail._arrays import take
from jtail._batches import in_float64
from jtail._result import Result, paragraphs, percent, text_table
from jtail._types import Floats
from jtail.joint import Joint
from jtail.risk._heavy_tails import heaviness_of_cases
from jtail.risk._measures import as_joint, value_at_risk
from jtail.risk._quantiles import rank_of, reach_of, tail_size
from jtail.risk._revalued import draws_of
from jtail.risk._settings import MAX_RETURN, Settings

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class Contributions(Result):
    """Euler's split of risk: each position's weight times the derivative in it.

    The arrays are [portfolio, level, series], and sum over the series to VaR and ES.
    """

    var: Floats
    es: Floats
    levels: Floats
    portfolios: tuple[str, ...]
    names: tuple[str, ...]
    notes: tuple[str, ...]

    def to_frame(self) -> "pd.DataFrame":
        """One row for each portfolio, level and series."""
        import pandas as pd

        index = pd.MultiIndex.from_product(
            [self.portfolios, self.levels, self.names], names=["portfolio", "level", "series"]
        )
        return pd.DataFrame({"var": self.var.ravel(), "es": self.es.ravel()}, index)

    def plot(self, portfolio: int = 0, ax: Any = None) -> "Figure":
        """A bar for each position."""
        from jtail import plot

        return plot.contributions(self, portfolio, ax)

    def _text(self) -> str:
        rows = [
            [
                self.portfolios[p],
                percent(self.levels[k]),
                self.names[j],
                self.var[p, k, j],
                self.es[p, k, j],
            ]
            for p, k, j in np.ndindex(self.es.shape)
        ]
        return paragraphs(
            "contributions to risk", text_table(["portfolio", "level", "series", "VaR", "ES"], rows)
        )


def weight_slopes(model: Joint, amounts: Floats, settings: Settings) -> Floats:
    """[VaR or ES, portfolio, level, series]: the slopes of `simulate` in the weights.

    Each is a weighted sum of the series' gains over the draws in the tail. One pass over the
    simulation finds those draws, and a second adds up their gains.
    """
    models = take(model, None)
    draws = draws_of(models, heaviness_of_cases(models, settings.horizon), settings)
    count = draws.settings.draws
    keep, blocks = tail_size(settings.levels, count), np.arange(draws.blocks)
    # In a small job, drawing again for each series takes less time than compiling another program.
    by_series = (
        len(amounts) == 1 and amounts.min() >= 0 and count * model.dim**2 * settings.horizon < 10**7
    )
    losses, places = np.zeros((len(amounts), 0)), np.zeros((len(amounts), 0), int)
    for block, gains in enumerate(draws.gains(blocks, by_series)):
        own = np.tile(block * draws.size + np.arange(gains.shape[1]), (len(amounts), 1))
        losses, places = np.c_[losses, draws.valued(amounts, gains)], np.c_[places, own]
        if losses.shape[1] > 4 * keep or block == blocks[-1]:
            top = np.argpartition(-losses, keep - 1)[:, :keep]
            losses, places = (np.take_along_axis(part, top, 1) for part in (losses, places))
    places = np.take_along_axis(places, np.argsort(-losses), 1)

    shares = np.zeros((2, len(settings.levels), keep))  # of each rank, from the worst
    for k, level in enumerate(settings.levels):
        rank, beyond = rank_of(level, count), count * (1 - level)
        reach = min(reach_of(level, count), rank, count - 1 - rank)
        shares[0, k, rank - reach : rank + reach + 1] = 1 / (2 * reach + 1)
        shares[1, k, :rank], shares[1, k, rank] = 1 / beyond, 1 - rank / beyond
    slopes = np.zeros((2, len(amounts), len(settings.levels), model.dim))
    owners, places = np.divmod(places, draws.size)
    for block, gains in enumerate(draws.gains(blocks, by_series)):
        for p, inside in enumerate(owners == block):
            slopes[:, p] -= shares[..., inside] @ draws.split(gains[:, places[p, inside]]).T
    return slopes


@in_float64
def contributions(
    model: Any,
    weights: Any = None,
    level: Any = 0.99,
    draws: int = 100_000,
    seed: int = 0,
    *,
    horizon: int = 1,
    pnl: Any = "exact",
    max_return: float | None = MAX_RETURN,
) -> Contributions:
    """How much of VaR and ES each position accounts for; arguments as in `value_at_risk`.

    A `pnl` function is split among the series by Aumann and Shapley's rule: each is charged with
    what its own moves lose, as all move together from zero to the scenario.
    """
    model = as_joint(model)
    settings = Settings.checked(level, draws, seed, pnl, max_return, horizon, model.names)
    total = value_at_risk(
        model, weights, level, draws, seed, horizon=horizon, pnl=pnl, max_return=max_return
    )
    if np.isinf(total.es).any():
        raise ValueError(
            "ES is infinite here, so it cannot be split; set max_return, or use lighter margins"
        )
    amounts = settings.holdings(weights, model.names).amounts
    labels = total.levels, total.portfolios, model.names
    return split_by(weight_slopes(model, amounts, settings), amounts, total, *labels, total.notes)


def split_by(
    slopes: Floats,
    amounts: Floats,
    total: Any,
    levels: Floats,
    portfolios: Any,
    names: Any,
    notes: Any,
) -> Contributions:
    """`total` has the VaR and ES that the parts add up to. An infinite ES has parts of NaN."""
    parts, wholes = slopes * amounts[:, None], np.stack([total.var, total.es])
    # The draws near the quantile average to slightly off VaR; share that gap by size.
    gaps, sizes = np.where(np.isinf(wholes), np.nan, wholes) - parts.sum(-1), np.abs(parts) + 1e-300
    var, es = parts + gaps[..., None] * sizes / sizes.sum(-1, keepdims=True)
    return Contributions(
        var=var, es=es, levels=levels, portfolios=portfolios, names=names, notes=notes
    )
