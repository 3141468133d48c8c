"""VaR and ES of many portfolios under many models, from the largest of their simulated losses."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from jtail._arrays import take
from jtail._batches import Advance, in_chunks, parallel_map
from jtail._devices import host_is_near
from jtail._types import Floats, Ints
from jtail.inference._templates import draws_rows, sampled_columns
from jtail.inference._vines._choice import is_vine
from jtail.joint import Joint
from jtail.risk._draws import Draws, Run, Sample
from jtail.risk._heavy_tails import heaviness_of_cases, with_infinities
from jtail.risk._holders import Holder
from jtail.risk._on_device import OnDevice
from jtail.risk._quantiles import Measures, largest, measure, pooled, tail_size
from jtail.risk._rows import Rows
from jtail.risk._sampling import draws_for, holder_of, kind_of_draws, or_plain
from jtail.risk._settings import Settings
from jtail.risk._weighted import Tail, measure_tail

_CACHED = 2**19  # losses that are valued and selected at a time


@or_plain
def simulate_cases(
    settings: Settings,
    models: Joint,
    exposures: Floats,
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
    holder = holder_of(exposures, tails, settings)
    draws = draws_for(holder, models, tails, settings, mixed, first)
    actual = np.full(exposures.shape[:2], -np.inf) if losses is None else losses
    route = (OnHost if stays_on_host(draws) else OnDevice)(draws, holder, actual)
    if len(exposures) == 1:
        found = _measures(route, np.zeros(1, int))
    else:
        found = in_chunks(lambda own: _measures(route, own), len(exposures), route.cases, advance)
    return with_infinities(found, exposures, tails, settings)


def stays_on_host(draws: Draws) -> bool:
    return host_is_near() or isinstance(draws, Rows)


def prepare_simulation(template: Joint, settings: Settings) -> None:
    """Start to compile for models like one `template`, while they are being fitted."""
    if host_is_near() and not (
        sampled_columns(template) or draws_rows(template) or is_vine(template.copula)
    ):
        models = take(template, None)
        kind_of_draws(models, settings)(models, np.zeros((1, template.dim)), settings).prepare()


def _measures(route: "OnHost | OnDevice", cases: Ints) -> Measures:
    draws, holder = route.draws, route.holder
    # The last chunk is filled up with repeats, which only a device's program needs.
    cases = np.unique(cases) if isinstance(route, OnHost) else cases
    if draws.weighted:
        runs = draws.runs()
        return pooled(route.measures(cases, runs), [run.draws for run in runs])
    keep = tail_size(draws.settings.levels, draws.count)
    tail = _merged(route.tails(cases, keep), keep)
    return measure(tail, draws.settings.levels, draws.count, holder.marked, route.actual[cases])


def _merged(tails: Iterable[Floats], keep: int) -> Floats:
    """The `keep` largest of all, with never many more than that in memory."""
    parts: list[Floats] = []
    held = 0
    for part in tails:
        parts.append(part)
        held += part.shape[-1]
        if held > 3 * keep:
            parts, held = [largest(np.concatenate(parts, -1), keep)], keep
    return parts[0] if len(parts) == 1 else largest(np.concatenate(parts, -1), keep)


class OnHost:
    """NumPy values the portfolios and selects, since XLA sorts slowly on a CPU."""

    def __init__(self, draws: Draws, holder: Holder, actual: Floats) -> None:
        self.draws, self.holder, self.actual = draws, holder, actual
        # Enough cases for a chunk to fill its calls, and to outweigh its steps in Python.
        blocks = -(-draws.count // draws.size)
        self.cases = max(min(blocks, 4) * draws.together() // blocks, 1)
        self._alone = len(actual) == 1  # the cores then share its blocks, and else the cases
        self._share = 0.0  # of the draws, that the measures have needed so far

    def steps(self, sample: Sample) -> list[tuple[slice, list[slice]]]:
        """A sample's cases, each with its portfolios, in parts whose losses stay in the cache."""
        (cases, dim, count), held = sample.gains.shape, self.holder.exposures.shape[1]
        # Each part reads all the gains, so there are more portfolios in it where those are many.
        width = max(_CACHED // count, min(dim, 16))
        length = max(width // held, 1)
        parts = [slice(at, at + width) for at in range(0, held, width)]
        return [(slice(at, at + length), parts) for at in range(0, cases, length)]

    def tails(self, cases: Ints, keep: int) -> Iterable[Floats]:
        """[case, portfolio, draw]: the `keep` largest losses of each stretch of plain draws."""

        def of_run(run: Run) -> Floats:
            sample = self.draws.sample(cases, run)
            return np.concatenate(
                [
                    np.concatenate(
                        [largest(self._losses(sample, cases, own, part), keep) for part in parts], 1
                    )
                    for own, parts in self.steps(sample)
                ]
            )

        # A run is one call, but a small job is still cut in two, for the cores to share.
        blocks = min(self.draws.together(), -(-self.draws.count // self.draws.size // 2))
        runs = self.draws.runs(self.draws.size * max(blocks // len(cases), 1))
        return parallel_map(of_run, runs) if self._alone and len(runs) > 1 else map(of_run, runs)

    def measures(self, cases: Ints, runs: Sequence[Run]) -> list[Measures]:
        """[case, portfolio, level] of each run of weighted draws."""
        return [self._measured(self.draws.sample(cases, run, self._alone), cases) for run in runs]

    def split(self, runs: Sequence[Run]) -> Iterator[tuple[Measures, Floats]]:
        """For each run of the one case: its measures, and their slopes[portfolio, k, series].

        Those of VaR at each level come first along k, and then those of ES.
        """
        case, levels = np.zeros(1, int), self.draws.settings.levels
        for run in runs:
            sample, parts, slopes = self.draws.sample(case, run, share=True), [], []
            for part in self.steps(sample)[0][1]:
                losses = self.holder.losses(sample.gains, case, part)
                tail, measures = self.ranked(losses, sample.weights, self.actual[:, part], True)
                parts.append(measures)
                for row in range(losses.shape[1]):
                    shares, places = tail.shares(row, levels, run.draws)
                    slopes.append(self.holder.slopes(sample.gains[0][:, places], shares))
            yield Measures.joined(parts, 1), np.array(slopes)

    def _measured(self, sample: Sample, cases: Ints) -> Measures:
        def of_part(own: slice, part: slice) -> Measures:
            losses = self._losses(sample, cases, own, part)
            return self.ranked(losses, sample.weights[own], self.actual[cases[own], part])[1]

        def of_cases(own: slice, parts: list[slice]) -> Measures:
            each = parallel_map if self._alone and len(parts) > 1 else map
            return Measures.joined(list(each(lambda part: of_part(own, part), parts)), 1)

        return Measures.joined([of_cases(*step) for step in self.steps(sample)], 0)

    def ranked(
        self, losses: Floats, weights: Floats | None, actual: Floats, wide: bool = False
    ) -> tuple[Tail, Measures]:
        """The tail and measures of losses[case, portfolio, draw]; `wide`, for `Tail.shares` too.

        It sorts about as many as earlier samples needed, and more if those prove too few.
        """
        count, levels, marked = losses.shape[-1], self.draws.settings.levels, self.holder.marked
        needed = tail_size(levels, count)
        if weights is None:
            tail = Tail.of(losses, np.ones((len(losses), count)), needed)
            worst = tail.losses.reshape(*losses.shape[:2], -1)
            return tail, measure(worst, levels, count, marked, actual)
        if not self._share and len(losses) > 1:  # one case finds it out for them all
            self.ranked(losses[:1], weights[:1], actual[:1], wide)
        share = self._share or 1.5 * max(1 - levels.min(), self.draws.tail_share)
        while True:
            keep = count if share > 0.7 else min(int(1.05 * share * count) + 16, count)
            tail = Tail.of(losses, weights, keep)
            found, read = measure_tail(tail, levels, count, marked, actual.ravel())
            if wide:
                read = np.maximum(read, tail.ranks_within(np.full((1, 1), needed + 16))[:, 0])
            if keep == count or read.max() < keep - 1:
                break
            share *= 1.6
        self._share = max(0.99 * self._share, read.max() / count)
        return tail, Measures(*(field.reshape(*losses.shape[:2], -1) for field in found))

    def _losses(self, sample: Sample, cases: Ints, own: slice, part: slice) -> Floats:
        return self.holder.losses(sample.gains[own], cases[own], part)
