"""The arrays behind a fit above two thresholds, and their errors, which are found on first use."""

import dataclasses
from functools import cached_property
from typing import Any

import numpy as np

from jtail._arrays import take
from jtail._batches import in_float64, parallel_map
from jtail._parameters import Form
from jtail._types import Floats
from jtail.copulas import Copula
from jtail.extremes import _censored
from jtail.extremes._censored import RATES, SCALES, SHAPES, THRESHOLDS, Excesses
from jtail.extremes._joint_draws import by_weighting
from jtail.extremes._likelihood import inverses


@dataclasses.dataclass(frozen=True)
class JointEstimates:
    """The estimates at the sites that could be fitted, which lie on the first axis.

    A lower tail has been negated, so that all extremes are large.
    """

    copula: Copula  # only its family matters
    numbers: Floats  # [site, number]
    free: Any  # [number]
    at_limit: Any  # [site, number]
    loglik: Floats
    converged: Any
    values: Floats  # [site, event, variable]: the listed events, and then NaN
    counts: Floats  # of all events; of storms, an estimate
    least_rates: Floats | None  # [site, variable], if the events are storms
    when: Floats  # [site, event]; this and the next three are as in `Events`
    observed: Any
    years: Floats
    by_chance: Any
    draws: Floats | None  # [draw, site, number], from NUTS

    @cached_property
    def form(self) -> Form:
        return Form(_censored.template_of(self.copula))

    @cached_property
    def moving(self) -> Any:
        """Mark the numbers that an interval lets vary: those that are free, and the rates."""
        return self.free | np.isin(np.arange(-len(self.free), 0), RATES)

    @cached_property
    def _standard(self) -> tuple[Floats, Excesses, Floats]:
        """The numbers and the data for excesses in their own units, and each number's unit."""
        counts = self.counts if self.least_rates is None else None
        data = Excesses.of(self.values, self.numbers[:, THRESHOLDS], counts)
        units, numbers = np.ones_like(self.numbers), self.numbers.copy()
        units[:, SCALES], numbers[:, THRESHOLDS] = _censored.units_of(data), 0
        return numbers / units, data._replace(x=data.x / units[:, SCALES, None]), units

    @cached_property
    def exceedances(self) -> Any:
        """The counts [site, 3] of events beyond the first threshold, the second, and both."""
        first, second = (self.values[..., j] > self.numbers[:, [THRESHOLDS[j]]] for j in (0, 1))
        return np.stack([first, second, first & second], 1).sum(2)

    @property
    def listed(self) -> Any:
        """[site]: the events that pass either threshold."""
        return self.exceedances @ [1, 1, -1]

    @cached_property
    @in_float64
    def _information(self) -> Floats:
        return _censored.information(self.form, *self._standard[:2], self.moving)

    def covariance(self, moving: Any) -> Floats:
        """The covariance [site, number, number] of those `moving`; NaN where none holds."""
        inside = moving & ~self.at_limit
        both, eye = inside[:, :, None] & inside[:, None], np.eye(len(moving))
        inverse = inverses(np.where(both, self._information, eye)) * both
        regular = ((self.numbers[:, SHAPES] > -0.5) | ~self.free[SHAPES]).all(1)
        sound = self.converged & regular
        units = self._standard[2]
        return np.where(sound[:, None, None], inverse * units[:, None] * units[..., None], np.nan)

    @cached_property
    @in_float64
    def weighted_draws(self) -> tuple[Floats, Floats]:
        """numbers[draw, site, number] that follow the likelihood, and their worth[site]."""
        (numbers, data, units), curvature = self._standard, self._information

        def of_site(k: int) -> tuple[Floats, float]:
            rows = np.flatnonzero(data.weights[k])[-1] + 1
            own, least = take((data, self.least_rates), k)
            own = own._replace(x=own.x[:, :rows], weights=own.weights[:rows])
            return by_weighting(self.form, numbers[k], self.moving, curvature[k], own, least)

        draws, worth = zip(*parallel_map(of_site, range(len(numbers))), strict=True)
        found = np.stack(draws, 1) * units
        found[..., THRESHOLDS] = self.numbers[:, THRESHOLDS]
        return found, np.array(worth)
