"""The simulation behind `aggregate`: a total loss, its parts, and each variable on its own."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jtail._arrays import namespace, take
from jtail._batches import parallel_map
from jtail._types import Floats
from jtail.joint import Joint
from jtail.risk._contributions import closed
from jtail.risk._draws import Run, Sample
from jtail.risk._far_tails import FarTails
from jtail.risk._heavy_tails import heaviness_of_cases
from jtail.risk._holders import Holder, Revaluer
from jtail.risk._on_device import OnDevice, Recipe, Seen
from jtail.risk._quantiles import Measures, pooled
from jtail.risk._sampling import draws_for
from jtail.risk._settings import Settings
from jtail.risk._simulation import OnHost, stays_on_host
from jtail.risk._valuation import Valuation
from jtail.risk._weighted import error_of_sum
from jtail.special._sobol import REPLICATES

_CASE, _NEVER = np.zeros(1, int), np.full((1, 1), -np.inf)  # the only case, which has no outcome


class Figures(NamedTuple):
    """What one run gives, or all. The means and errors leave out the excesses of `FarTails`."""

    total: Measures  # [level]
    alone: Measures  # [series, level]
    parts: Floats  # [level, series]: of the total's ES
    excesses: Floats  # [series]: their mean in the draws
    mean: float
    mean_error: float


class Means(NamedTuple):
    """What one run gives once its VaR is known."""

    excesses: Any  # [series]: over the thresholds of `FarTails`
    excess_errors: Any  # [level]: of the total's mean excess over VaR, less those excesses
    mean: Any
    mean_error: Any


class Totals:
    """The simulation of one total loss, a run at a time."""

    def __init__(
        self, settings: Settings, models: Joint, mixed: bool, function: Valuation | None
    ) -> None:
        self.tails, self.function = heaviness_of_cases(models, 1, mixed), function
        uncapped = np.full((1, 2, models.dim), np.inf)
        self.holder = (
            Revaluer(function, uncapped)
            if function
            else Holder(-np.ones((1, 1, models.dim)), uncapped[:, 0])
        )
        self.draws = draws_for(self.holder, models, self.tails, settings, mixed)
        self._total, self._each = (OnHost(self.draws, self.holder, _NEVER) for _ in range(2))
        self.far: Any = None  # set by the first run
        runs = self.draws.runs()
        on_host = stays_on_host(self.draws) or function
        figures = list(map(self._of_run, runs)) if on_host else self._on_device(runs)
        self.figures = _pooled(figures, [run.draws for run in runs])

    def _thresholds(self, total: Measures, alone: Measures) -> Floats:
        if self.far is None:
            thresholds = np.maximum(total.var.max(), alone.var.max(1)) * (not self.function)
            self.far = FarTails.of(self.draws.models, self.tails, thresholds)
        return self.far.thresholds

    @np.errstate(invalid="ignore", over="ignore")
    def _of_run(self, run: Run) -> Figures:
        sample, levels = self.draws.sample(_CASE, run, share=True), self.draws.settings.levels
        [x], weights = sample.gains, 1.0 if sample.weights is None else sample.weights[0]
        losses = self.holder.losses(sample.gains, _CASE, slice(None))
        tail, total = self._total.ranked(losses, sample.weights, _NEVER)
        total = take(total, (0, 0))
        each = parallel_map(partial(self._alone, sample), range(len(x)))
        alone = take(Measures.joined(list(each), 1), 0)
        shares, places = tail.shares(0, levels, run.draws)
        slopes = self.holder.slopes(x[:, places], shares[len(levels) :])
        limits = self._thresholds(total, alone), total.var
        means = _means(x, losses[0, 0], weights, run.draws, *limits, self.draws.weighted)
        return self._figures(total, alone, slopes, means)

    def _on_device(self, runs: list[Run]) -> list[Figures]:
        """It draws the runs twice, since the thresholds of the means come from the measures."""
        dim, count = self.draws.models.dim, len(self.draws.settings.levels)
        each = Holder(-np.r_[np.ones((1, dim)), np.eye(dim)][None], self.holder.caps)
        route = OnDevice(self.draws, each, _NEVER.repeat(dim + 1, 1), whole=True)
        found = [
            (take(own, (0, 0)), take(own, np.s_[0, 1:]), slopes[0, count:])
            for own, slopes in route.split(runs)
        ]
        given = np.array([np.r_[self._thresholds(*own[:2]), own[0].var] for own in found])
        route = OnDevice(self.draws, self.holder, _NEVER, whole=True)
        means = route.read(_read_means, _CASE, runs, int(not self.draws.weighted), given)
        return [
            self._figures(*own, take(row, (0, 0))) for own, row in zip(found, means, strict=True)
        ]

    def _figures(self, total: Measures, alone: Measures, slopes: Floats, means: Means) -> Figures:
        parts = closed(slopes if self.function else -slopes, total.es)
        if means.excesses.any():
            total = total._replace(es_stderr=means.excess_errors / (1 - self.draws.settings.levels))
        return Figures(total, alone, parts, means.excesses, means.mean, means.mean_error)

    def _alone(self, sample: Sample, series: int) -> Measures:
        """The measures of the loss where all other variables are zero."""
        [x] = sample.gains
        losses = self.function.unchecked(x, only=series) if self.function else x[series]
        if not np.isfinite(losses).all():  # a function with no value at zero has no such risk
            blank = np.full((1, 1, len(self.draws.settings.levels)), np.nan)
            return Measures(*[blank] * len(Measures._fields))
        return self._each.ranked(losses[None, None], sample.weights, _NEVER)[1]


def _means(
    x: Any, losses: Any, weights: Any, count: Any, thresholds: Any, var: Any, replicated: bool
) -> Means:
    """Of the first `count` of x[series, draw] and losses[draw]; any further ones weigh nothing."""
    xp = namespace(x)

    def error(values: Any) -> Any:
        if not replicated:
            gaps = weights * (values - (weights * values).sum() / count)
            return xp.sqrt(gaps @ gaps) / count
        rows = xp.pad(weights * values, (0, -len(values) % REPLICATES)).reshape(-1, REPLICATES)
        return error_of_sum(rows.sum(0), count) / count

    # The margins give the means of these excesses exactly, so they add nothing to the errors.
    excesses, summed = [], 0.0
    for own, threshold in zip(x, thresholds, strict=True):
        over = xp.fmax(own - threshold, 0)
        excesses.append((weights * over).sum() / count)
        summed = summed + over
    errors = [error(xp.maximum(losses - own, 0) - summed) for own in var]
    rest = losses - summed
    # Dividing by the weights' own sum keeps their noise out of a loss that hardly varies.
    mean = (weights * rest).sum() / (weights.sum() if replicated else count)
    return Means(xp.array(excesses), xp.array(errors), mean, error(rest - mean))


def _read_means(seen: Seen, recipe: Recipe) -> Means:
    dim = len(seen.gains)
    limits = seen.given[:dim], seen.given[dim:]
    found = _means(seen.gains, seen.losses[0], seen.weights, seen.draws, *limits, not recipe.keep)
    return take(found, None)


@np.errstate(invalid="ignore", over="ignore")
def _pooled(runs: list[Figures], draws: list[int]) -> Figures:
    totals, alones, parts, excesses, means, errors = zip(*runs, strict=True)
    shares = np.divide(draws, sum(draws))
    part, excess, mean = (np.tensordot(shares, own, 1) for own in (parts, excesses, means))
    error = float(np.linalg.norm(shares * errors))
    return Figures(pooled(totals, draws), pooled(alones, draws), part, excess, float(mean), error)
