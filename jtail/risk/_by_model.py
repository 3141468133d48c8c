"""Forecasts from a joint model: fit it on each window, and simulate it for each day."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jtail._arguments import as_choice
from jtail._arrays import take
from jtail._batches import progress_bar
from jtail._parameters import kinds_of
from jtail._result import counted
from jtail.copulas import Independence
from jtail.dependence._uniformity import tie_notes
from jtail.inference._observations import need_support
from jtail.inference._options import Options, as_options, as_ties
from jtail.inference._problem import (
    RANK_METHODS,
    Problem,
    fewest_rows,
    has_matrix,
    method_for,
    need_distinct,
    need_fixed,
    need_likelihood,
)
from jtail.inference._templates import (
    describe,
    draws_rows,
    free_count,
    joint_template,
    sampled_columns,
    with_fixed,
)
from jtail.inference._vines._choice import Selection, is_vine
from jtail.joint import Joint
from jtail.risk._adapting import with_path
from jtail.risk._contributions import measures_and_slopes
from jtail.risk._history import History
from jtail.risk._method import Forecasts, Tomorrow
from jtail.risk._quantiles import Measures
from jtail.risk._reselection import rows_between_selections, selection_rows, with_vine
from jtail.risk._rolling import Rolled, roll
from jtail.risk._schedule import Book, Schedule
from jtail.risk._settings import Settings
from jtail.risk._simulation import prepare_simulation, simulate_cases

_MOST_NUMBERS = 2**24  # in the models of all the days that are held in memory at once


class ByModel(NamedTuple):
    """A `Method`."""

    template: Joint
    options: Options
    fixed: Any
    method: str
    description: str
    longest: int
    refit_every: int
    reselect_every: int | None = None  # rows, if it selects a vine
    path: Any = None  # an adaptive copula for each forecast, in place of a fitted one

    @classmethod
    def of(
        cls,
        names: tuple[str, ...],
        copula: Any = "student",
        margins: Any = "student",
        volatility: Any = None,
        correlation: Any = None,
        factors: Any = None,
        fixed: Any = None,
        method: str = "ifm",
        ties: Any = None,
        reselect_every: Any = None,
        **selection: Any,
    ) -> "ByModel":
        template = joint_template(copula, margins, names, Selection(**selection))
        every = rows_between_selections(template, reselect_every)
        options, fixed = as_options(template, volatility, correlation, factors, fixed)
        options = options._replace(ties=as_ties(ties))
        as_choice(method, "a forecast's method", ["ifm", "mle", "pseudo", "tau"])
        parts = describe(template, options.factors), volatility, options.dcc and "dcc"
        selects = f"structure and families selected every {counted(every, 'row')}" if every else ""
        description = ", ".join(filter(None, [*parts, f"by {method}" * (method != "ifm"), selects]))
        # A model that cannot follow the market needs a short window, and a fit each day.
        usual = (1000, 25) if options.moves else (500, 1)
        method = method_for(template, method, options)
        return cls(template, options, fixed, method, description, *usual, every)

    @property
    def fewest(self) -> int:
        return fewest_rows(self.template, self.options)

    @property
    def simulates(self) -> bool:
        return not (draws_rows(self.template) and self._sampled)

    @property
    def _sampled(self) -> bool:
        return len(sampled_columns(self.template)) == self.template.dim

    def _templates(self, history: History, count: int) -> Joint:
        history.returns.need_variation()
        templates = with_fixed(self.template, self.fixed, count)
        need_fixed(templates)
        first = take(templates, 0)
        if not self.fixed:  # which may set another support for each day
            need_support(history.returns, first, self.method not in RANK_METHODS)
        need_likelihood(Problem(first, self.method, np.zeros(0), np.zeros(0), 0, self.options))
        if free_count(templates.copula) or self.reselect_every:
            need_distinct(history.returns)
        if self.path is None:
            return templates
        return templates._with(copula=Independence(self.template.dim))

    def forecasts(
        self, book: Book, schedule: Schedule, losses: Any, settings: Settings, progress: Any
    ) -> Forecasts:
        templates = self._templates(book.history, len(losses))
        exposures, dim = book.exposures(schedule), self.template.dim
        if not self.options.moves:
            prepare_simulation(self.template, settings)
        rows = schedule.window.max() * (
            len(sampled_columns(self.template)) + dim * draws_rows(self.template)
        )
        squares = 3 * has_matrix(self.template) + 8 * is_vine(self.template.copula)
        selected = selection_rows(schedule, self.reselect_every, book.history)
        parts: list[Forecasts] = []
        for days in schedule.groups(
            max(_MOST_NUMBERS // (rows + squares * dim**2 + dim), 1), selected
        ):
            # The last fit that held goes first, in case the next ones fail.
            held = np.flatnonzero(np.concatenate([[], *(part.converged.all(1) for part in parts)]))
            lead = held[-1:][schedule.fitted[held[-1:]] >= schedule.window[days[0]]]
            own = take(schedule, np.r_[lead, days])
            own = own._replace(window=np.full(len(own.today), schedule.window[days[0]]))
            with progress_bar(progress, len(own.fits()[0]), "fitting", "window") as advance:
                chosen = take(templates, np.r_[lead, days])
                rolled = self._rolled(chosen, book.history, own, selected[days[0]], advance)
            keys = list(rolled.params)  # in their order, which JAX's maps lose
            rolled = take(rolled, slice(len(lead), None))
            rolled = rolled._replace(params={key: rolled.params[key] for key in keys})
            if self.path is not None:
                rolled = with_path(rolled, self.template.copula, take(self.path, days))
            today = settings.at(book.levels(schedule)[days])
            parts.append(
                _simulated(rolled, exposures[days], losses[days], today, days[0], progress)
            )
        found = jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)
        self._need_a_fit(found.blank, found.converged)
        return found._replace(params={key: found.params[key] for key in rolled.params})

    def _rolled(
        self, templates: Joint, history: History, schedule: Schedule, selected: int, advance: Any
    ) -> Rolled:
        """Any vine is selected on the window that ends before the row `selected`."""
        if not self.reselect_every:
            return roll(templates, self.method, self.options, history, schedule, advance)
        x = history.windows(np.array([selected]), int(schedule.window[0]))
        templates = with_vine(templates, self.method, self.options, x)
        rolled = roll(templates, self.method, self.options, history, schedule, advance)
        # Each selection has parameters of its own, so they make no paths.
        own = kinds_of(templates.copula)
        return rolled._replace(params={k: v for k, v in rolled.params.items() if k not in own})

    def _need_a_fit(self, blank: Any, converged: Any) -> None:
        if blank.all():
            worst, names = converged.sum(0).argmin(), self.template.names
            part = "the copula" if worst == len(names) else f"the margin of {names[worst]!r}"
            raise ValueError(
                f"no window could be fitted, most often because of {part}; "
                "look for long runs of equal prices, or try another family"
            )

    def tomorrow(self, book: Book, schedule: Schedule, settings: Settings) -> Tomorrow:
        templates, exposures = self._templates(book.history, 1), book.exposures(schedule)
        [selected] = selection_rows(schedule, self.reselect_every, book.history)
        rolled = self._rolled(templates, book.history, schedule, selected, lambda count: None)
        self._need_a_fit(rolled.blank, rolled.converged)
        settings = settings.at(book.levels(schedule))
        model = take(rolled.models, 0)
        return Tomorrow(*measures_and_slopes(settings, model, exposures[0]), model)

    def data_notes(self, history: History, window: int, settings: Settings) -> list[str]:
        """A note on the first stretch with heavy ties; a year's peg would hide in the whole."""
        returns, length = history.returns, max(window, 250)
        by_ranks = self.method == "pseudo" and self._sampled and not self.options.moves
        outcome = "The copula takes each tied value for the interval of ranks that it shares"
        if by_ranks and self.options.ties == "intervals":
            return []
        unasked = self.options.ties is None and self.options.affords_pairs(self.template.dim)
        outcome *= by_ranks and unasked
        continuous = ~np.array([law._atoms for law in self.template.margins])
        for first in range(0, 0 if draws_rows(self.template) else len(history), length // 2):
            first = max(min(first, len(history) - length), 0)
            rows, where = slice(first, first + length), f" from {returns.row(first)}"
            whole = history.known[rows].all(0) & continuous
            names = tuple(np.array(returns.names, object)[whole])
            if names and (notes := tie_notes(returns.values[rows, whole].T, names, where, outcome)):
                return notes
        return []

    def effort(self, settings: Settings) -> str:
        return f"{counted(settings.draws, 'draw')}" * (self.simulates or settings.horizon > 1)


def _simulated(
    rolled: Rolled, exposures: Any, losses: Any, settings: Settings, first: int, progress: Any
) -> Forecasts:
    if rolled.blank.all():
        nothing = np.full((*losses.shape, len(settings.levels)), np.nan)
        return Forecasts(Measures(*[nothing] * len(Measures._fields)), *rolled[1:])
    with progress_bar(progress, len(losses), "simulating", "day") as advance:
        found = simulate_cases(
            settings, rolled.models, exposures, advance, losses=losses, first=first
        )
    return Forecasts(found, *rolled[1:])
