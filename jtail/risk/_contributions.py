"""Euler's split of VaR and ES among the positions."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from jtail._arrays import take
from jtail._batches import in_float64
from jtail._result import Result, paragraphs, percent, text_table, warn
from jtail._types import BySeries, Floats
from jtail.inference import Fit
from jtail.joint import Joint
from jtail.margins import Margin
from jtail.risk._heavy_tails import heaviness_of_cases, with_infinities
from jtail.risk._measures import as_joint, simulation_notes
from jtail.risk._on_device import OnDevice
from jtail.risk._quantiles import Measures, pooled
from jtail.risk._sampling import draws_for, holder_of, or_plain
from jtail.risk._settings import MAX_RETURN, PnL, Sampling, Settings
from jtail.risk._simulation import OnHost, simulate_cases, stays_on_host

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Contributions(Result):
    """Euler's split of risk: each position's weight times the derivative in it.

    Attributes
    ----------
    var, es : array [portfolio, level, series]
        In money. They sum over the series to VaR and ES; a hedge has a negative part.
    levels : array [level]
        The confidence levels.
    portfolios : tuple of str
        Their labels.
    names : tuple of str
        Of the series.
    notes : tuple of str
        The warnings that were given.
    """

    var: Floats
    es: Floats
    levels: Floats
    portfolios: tuple[str, ...]
    names: tuple[str, ...]
    notes: tuple[str, ...]

    def to_frame(self) -> pd.DataFrame:
        """One row for each portfolio, level and series.

        Returns
        -------
        pandas.DataFrame
            The parts of VaR and of ES.
        """
        import pandas as pd

        index = pd.MultiIndex.from_product(
            [self.portfolios, self.levels, self.names], names=["portfolio", "level", "series"]
        )
        return pd.DataFrame({"var": self.var.ravel(), "es": self.es.ravel()}, index)

    def plot(self, portfolio: int = 0, ax: Axes | None = None) -> Figure:
        """A bar for each position.

        Parameters
        ----------
        portfolio : int
            Its position.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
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


@or_plain
def measures_and_slopes(
    settings: Settings, model: Joint, amounts: Floats
) -> tuple[Measures, Floats]:
    """The measures[portfolio, level], and their slopes[VaR or ES, portfolio, level, series].

    A slope in an amount is a weighted mean of that series' gains over the draws in the tail.
    """
    models, never = take(model, None), np.full((1, len(amounts)), -np.inf)
    tails = heaviness_of_cases(models, settings.horizon)
    holder = holder_of(amounts[None], tails, settings)
    draws = draws_for(holder, models, tails, settings)
    # A function is split by its gradients in the tail's scenarios, which the host picks.
    on_host, runs = stays_on_host(draws) or settings.function, draws.runs()
    route = OnHost(draws, holder, never) if on_host else OnDevice(draws, holder, never, whole=True)
    (found, each), counts = zip(*route.split(runs), strict=True), [run.draws for run in runs]
    slopes = np.average(each, 0, counts)
    if draws.weighted or len(runs) == 1:
        total = pooled(found, counts)
        total = with_infinities(total, amounts[None], tails, settings)
    else:  # whose figures are those of all the draws together, and not a mean over runs
        total = simulate_cases(settings, models, amounts[None])
    return take(total, 0), slopes.reshape(len(amounts), 2, -1, model.dim).swapaxes(0, 1)


@in_float64
def contributions(
    model: Joint | Margin | Fit,
    weights: BySeries | None = None,
    level: ArrayLike = 0.99,
    draws: int = 100_000,
    seed: int = 0,
    *,
    horizon: int = 1,
    pnl: PnL = "exact",
    max_return: float | None = MAX_RETURN,
    sampling: Sampling = "auto",
) -> Contributions:
    """How much of VaR and ES each position accounts for.

    A `pnl` function is split among the series by Aumann and Shapley's rule: each is charged with
    what its own moves lose, as all move together from zero to the scenario.

    Parameters
    ----------
    model : Joint, margin or Fit
        The law of log returns. Of a Bayesian fit, it takes the one model in `fit.model`.
    weights : array [series] or [portfolio, series], or dict, optional
        The money held; a short position is negative. The default is equal weights that sum to 1.
    level : float or array [level]
        Confidence levels, such as 0.99.
    draws, seed, horizon, pnl, max_return, sampling
        As in `jtail.value_at_risk`.

    Returns
    -------
    Contributions
        They sum to the figures that `jtail.value_at_risk` gives for the same arguments.

    Examples
    --------
    >>> from jtail import Joint, copulas, margins, risk
    >>> pair = Joint(copulas.Gaussian(0.5), margins.Normal(0, 0.01), ["USD", "GBP"])
    >>> risk.contributions(pair, [600, 400]).es.round()
    array([[[14.,  8.]]])
    """
    model = as_joint(model)
    settings = Settings.checked(
        level, draws, seed, pnl, max_return, horizon, model.names, sampling=sampling
    )
    holdings = settings.holdings(weights, model.names)
    total, slopes = measures_and_slopes(settings, model, holdings.amounts)
    if np.isinf(total.es).any():
        raise ValueError(
            "ES is infinite here, so it cannot be split; set max_return, or use lighter margins"
        )
    warn(notes := simulation_notes(model, holdings.amounts, total, settings))
    labels = settings.levels, holdings.labels, model.names
    return split_by(slopes, holdings.amounts, total, *labels, tuple(notes))


def closed(parts: Floats, wholes: Floats) -> Floats:
    """parts[..., series], moved in proportion to their sizes so that they sum to the wholes."""
    sizes = np.abs(parts) + 1e-300
    return parts + (wholes - parts.sum(-1))[..., None] * sizes / sizes.sum(-1, keepdims=True)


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
    wholes = np.stack([total.var, total.es])
    # The draws near the quantile average to slightly off VaR.
    var, es = closed(slopes * amounts[:, None], np.where(np.isinf(wholes), np.nan, wholes))
    return Contributions(
        var=var, es=es, levels=levels, portfolios=portfolios, names=names, notes=notes
    )
