"""VaR and ES, given what some of the series do."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from jtail._arrays import take
from jtail._batches import in_float64
from jtail._result import paragraphs, show, text_table, warn
from jtail._types import BySeries, Floats
from jtail.inference import Fit
from jtail.joint import Joint
from jtail.margins._base import Heaviness
from jtail.risk._conditions import Condition, Sampler
from jtail.risk._heavy_tails import cap_notes, heaviness_of_cases, with_infinities
from jtail.risk._holders import Holder
from jtail.risk._measures import Risk, amount_notes, as_joint
from jtail.risk._quantiles import Measures, largest, measure, tail_size
from jtail.risk._sampling import holder_of
from jtail.risk._settings import MAX_RETURN, PnL, Settings

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Given = float | tuple[float | None, float | None]  # a value, or a range

_LEAST_LOG = -300.0  # below this, a log weight is what rounding has left of zero
_FEWEST_BEYOND = 20  # effective draws beyond VaR, with fewer of which the figures are warned of


class Stress(Risk):
    """VaR and ES under a condition.

    Attributes
    ----------
    mean : array [series]
        Each series' mean under the condition. Given a market's fall, minus this is marginal ES.
    probability, probability_stderr : float
        The chance of the condition; 0 if it gives the exact value of a continuous variable.
    names : tuple of str
        Of the series.
    var, es : array [portfolio, level]
        Positive for a loss, in the money of the weights. An infinite mean gives an infinite ES.
    var_stderr, es_stderr : array [portfolio, level]
        The sampling error of the draws or rows, not that of the model.
    capped_share : array [portfolio, level]
        The share of ES that comes from draws capped at `max_return`.
    levels : array [level]
        The confidence levels.
    portfolios : tuple of str
        Their labels.
    description : str
        What the figures rest on.
    notes : tuple of str
        The warnings that were given.
    """

    mean: Floats
    probability: float
    probability_stderr: float
    names: tuple[str, ...]

    def plot(self, ax: Axes | None = None) -> Figure:
        """Each series' mean under the condition.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from jtail import plot

        return plot.scenario(self, ax)

    def _text(self) -> str:
        means = text_table(["series", "mean"], zip(self.names, self.mean, strict=True))
        return paragraphs(super()._text(), means)


def _holder(amounts: Floats, tails: Heaviness, condition: Condition, settings: Settings) -> Holder:
    """Its caps count from where the condition starts."""
    holder = holder_of(amounts[None], tails, settings)
    starts = np.maximum([-condition.high, condition.low], 0)
    holder.caps = holder.caps + (starts if settings.function else starts[1])
    return holder


def _losses(x: Floats, holder: Holder, linear: bool) -> Floats:
    """[portfolio, draw], from log returns x[series, draw]."""
    gains = x if linear else np.expm1(np.minimum(x, np.minimum(holder.caps[0], 600)[:, None]))
    return holder.losses(gains[None], np.zeros(1, int), slice(None))[0]


def _resampled(losses: Floats, weights: Floats, settings: Settings, marked: bool) -> Measures:
    """Evenly spaced points on each portfolio's weighted quantile function stand in for draws."""
    count = settings.draws
    keep = tail_size(settings.levels, count)
    if not np.ptp(weights) and len(weights) == count:
        return measure(largest(losses, keep), settings.levels, count, marked)
    order = np.argsort(-losses)
    depths = (np.arange(keep) + 0.5) / count * weights.sum()
    tails = [
        own[at[weights[at].cumsum().searchsorted(depths)]]
        for own, at in zip(losses, order, strict=True)
    ]
    return measure(np.array(tails), settings.levels, count, marked)


@in_float64
def stress(
    model: Joint | Fit,
    weights: BySeries | None = None,
    given: Mapping[str, Given] | Mapping[int, Given] | None = None,
    level: ArrayLike = 0.99,
    pnl: PnL = "exact",
    *,
    draws: int = 100_000,
    seed: int = 0,
    max_return: float | None = MAX_RETURN,
) -> Stress:
    """VaR, ES and each series' mean, given values or ranges of some series.

    Parameters
    ----------
    model : Joint or Fit
        The law of one row of log returns.
    weights : vector, matrix or dict, optional
        The money held, as in `jtail.value_at_risk`.
    given : dict
        For a series, by name or position: a value, or a range (low, high) in which None sets no
        limit. `{"USD": (None, -0.02)}` is a log return of -2% or less.
    level : float or list
        Confidence levels.
    pnl : {"exact", "linear"} or callable
        As in `jtail.value_at_risk`.
    draws : int
        All of them meet the condition, however rare it is.
    seed : int
        Of those draws.
    max_return : float or None
        As in `jtail.value_at_risk`, but counted from the start of a series' range.

    Returns
    -------
    Stress

    Examples
    --------
    >>> from jtail import Joint, copulas, margins, risk
    >>> pair = Joint(copulas.Gaussian(0.5), margins.Normal(0, 0.01), ["USD", "GBP"])
    >>> fall = risk.stress(pair, {"GBP": 400}, given={"USD": (None, -0.02)})
    >>> fall.var.round(), round(fall.probability, 3)
    (array([[13.]]), 0.023)
    """
    model = as_joint(model)
    settings = Settings.checked(level, draws, seed, pnl, max_return, 1, model.names)
    holdings, condition = settings.holdings(weights, model.names), Condition.of(model, given)
    sampler, tails = Sampler(model, condition, settings), heaviness_of_cases(take(model, None), 1)
    limits = np.stack([condition.low, condition.high, condition.high])
    tails = Heaviness(*np.where(np.isfinite(limits)[:, None], np.inf, tails))

    holder = _holder(holdings.amounts, tails, condition, settings)
    losses, logs, sums, tops = [], [], [], []
    for x, log_weight in sampler:
        x, log_weight = take((x, log_weight), np.s_[..., log_weight > _floor(sampler)])
        if len(log_weight):
            losses.append(_losses(x, holder, settings.linear))
            logs.append(log_weight)
            tops.append(log_weight.max())
            sums.append(x @ np.exp(log_weight - tops[-1]))
    if not logs:
        rare = "its chance is below 1e-130" if model.copula._conditions else "no draw met it"
        raise ValueError(f"the condition {condition} cannot happen under this model, or {rare}")
    shares = np.exp(np.concatenate(logs) - max(tops))
    effective = shares.sum() ** 2 / (shares @ shares)
    found = _resampled(np.concatenate(losses, 1), shares, settings, holder.marked)
    wider = np.sqrt(settings.draws / effective)
    found = found._replace(var_stderr=wider * found.var_stderr, es_stderr=wider * found.es_stderr)
    found = take(with_infinities(take(found, None), holdings.amounts[None], tails, settings), 0)

    mean = np.exp(np.subtract(tops, max(tops))) @ sums / shares.sum()
    with np.errstate(invalid="ignore"):
        mean += np.where(tails.upper_index[0] > 1, 0, np.inf)
        mean -= np.where(tails.lower_index[0] > 1, 0, np.inf)
    chance = np.exp(max(tops)) * shares.sum() / settings.draws * (not sampler.exact.any())
    error = chance * np.sqrt(max(1 / effective - 1 / settings.draws, 0))
    notes = amount_notes(model, holdings.amounts, found, settings)
    notes = notes or cap_notes(found.capped_share, settings)
    if effective * (1 - settings.levels.max()) < _FEWEST_BEYOND and wider > 2:
        notes.append(
            f"the draws that meet the condition are worth only {effective:,.0f} independent ones,"
            " so VaR and ES are rough; use more draws, or a milder condition"
        )
    warn(notes)
    odds = f", which has a chance of {chance:.3g}" * bool(chance)
    return Stress(
        **found.shown(),
        mean=np.clip(mean, condition.low, condition.high),
        probability=float(chance),
        probability_stderr=float(error),
        levels=settings.levels,
        portfolios=holdings.labels,
        names=model.names,
        description=show(f"VaR and ES given {condition}{odds}, from {settings.draws:,} draws"),
        notes=tuple(notes),
    )


def _floor(sampler: Sampler) -> float:
    """One range has its chance exactly, however small."""
    return -np.inf if len(sampler.condition.places) == 1 else _LEAST_LOG
