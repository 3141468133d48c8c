"""The simulation behind `aggregate`: a total loss, its parts, and each variable on its own."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jtail._arrays import take
from jtail._batches import parallel_map
from jtail._types import Floats
from jtail.joint import Joint
from jtail.risk._contributions import closed
from jtail.risk._draws import Run, Sample
from jtail.risk._far_tails import FarTails
from jtail.risk._heavy_tails import heaviness_of_cases
from jtail.risk._holders import Holder, Revaluer
from jtail.risk._quantiles import Measures, pooled
from jtail.risk._sampling import draws_for
from jtail.risk._settings import Settings
from jtail.risk._simulation import OnHost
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
        self.figures = _pooled(list(map(self._of_run, runs)), [run.draws for run in runs])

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
        means = self.holder.slopes(x[:, places], shares[len(levels) :])
        parts = closed(means if self.function else -means, total.es)
        if self.far is None:
            thresholds = np.maximum(total.var.max(), alone.var.max(1)) * (not self.function)
            self.far = FarTails.of(self.draws.models, self.tails, thresholds)
        # The margins give the means of these excesses exactly, so they add nothing to the errors.
        excesses, summed = np.zeros(len(x)), np.zeros(run.draws)
        for j in np.flatnonzero(np.isfinite(self.far.thresholds)):
            own = np.maximum(x[j] - self.far.thresholds[j], 0)
            excesses[j], summed = (weights * own).mean(), summed + own
        if summed.any():
            rests = (np.maximum(losses[0, 0] - var, 0) - summed for var in total.var)
            errors = [self._error_of_mean(weights * rest) for rest in rests]
            total = total._replace(es_stderr=errors / (1 - levels))
        rest = losses[0, 0] - summed
        # Dividing by the weights' own sum keeps their noise out of a loss that hardly varies.
        mean = np.average(rest, weights=None if sample.weights is None else weights)
        return Figures(
            total, alone, parts, excesses, mean, self._error_of_mean(weights * (rest - mean))
        )

    def _alone(self, sample: Sample, series: int) -> Measures:
        """The measures of the loss where all other variables are zero."""
        [x] = sample.gains
        losses = self.function.unchecked(x, only=series) if self.function else x[series]
        if not np.isfinite(losses).all():  # a function with no value at zero has no such risk
            blank = np.full((1, 1, len(self.draws.settings.levels)), np.nan)
            return Measures(*[blank] * len(Measures._fields))
        return self._each.ranked(losses[None, None], sample.weights, _NEVER)[1]

    def _error_of_mean(self, values: Floats) -> float:
        if not self.draws.weighted:
            return float(values.std() / np.sqrt(len(values)))
        sums = np.pad(values, (0, -len(values) % REPLICATES)).reshape(-1, REPLICATES).sum(0)
        return float(error_of_sum(sums, len(values)) / len(values))


@np.errstate(invalid="ignore", over="ignore")
def _pooled(runs: list[Figures], draws: list[int]) -> Figures:
    totals, alones, parts, excesses, means, errors = zip(*runs, strict=True)
    shares = np.divide(draws, sum(draws))
    part, excess, mean = (np.tensordot(shares, own, 1) for own in (parts, excesses, means))
    error = float(np.linalg.norm(shares * errors))
    return Figures(pooled(totals, draws), pooled(alones, draws), part, excess, float(mean), error)
