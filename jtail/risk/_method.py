"""What `backtest` and `forecast` ask of a way to forecast."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from jtail._types import Floats
from jtail.risk._history import History
from jtail.risk._quantiles import Measures
from jtail.risk._schedule import Book, Schedule
from jtail.risk._settings import Settings


class Forecasts(NamedTuple):
    """Everything has the forecasts on its first axis."""

    measures: Measures
    params: dict[str, Floats]
    converged: Any  # [forecast, part]: for a joint model, each series and last the copula
    at_boundary: Any
    integrated: Any  # whether a GARCH model was not stationary
    blank: Any  # whether there is no fit behind it

    @classmethod
    def unfailing(cls, measures: Measures) -> "Forecasts":
        """The forecasts of a method that has no parameters to show, and never fails."""
        never = np.zeros(len(measures.var), bool)
        return cls(measures, {}, ~never[:, None], never, never, never)


class Tomorrow(NamedTuple):
    measures: Measures  # [portfolio, level]
    slopes: Floats  # [VaR or ES, portfolio, level, series], in the money held
    model: Any  # the joint law, if the method has one


class Method(Protocol):
    @property
    def description(self) -> str: ...

    @property
    def fewest(self) -> int:
        """The shortest window that it can work with."""

    @property
    def longest(self) -> int:
        """The window that it takes where the history allows."""

    @property
    def refit_every(self) -> int:
        """Its usual number of rows between fits."""

    def forecasts(
        self, book: Book, schedule: Schedule, losses: Any, settings: Settings, progress: Any
    ) -> Forecasts:
        """losses[forecast, portfolio] are what then happened, and only set each one's `depth`."""

    def tomorrow(self, book: Book, schedule: Schedule, settings: Settings) -> Tomorrow:
        """The one forecast of this schedule, with its split among the series."""

    def data_notes(self, history: History, window: int, settings: Settings) -> list[str]:
        """What it assumes of the data, and they lack."""

    def effort(self, settings: Settings) -> str:
        """Such as "10,000 draws"; empty if it simulates nothing."""
