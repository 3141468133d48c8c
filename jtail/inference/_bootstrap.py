"""The bootstrap over rows. A resample is a set of weights, so many are fitted in one batch."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from numpyro.distributions import Distribution

from jtail._arguments import as_confidence
from jtail._arrays import take
from jtail._batches import batch_of, in_chunks, in_float64
from jtail._parameters import entries, kinds_of, parameters_of
from jtail._result import Fitted, text_table, warn
from jtail._types import Floats
from jtail.dependence._ranks import holds_ranks
from jtail.inference._filter_stage import filter_kinds, filter_values, run_filters
from jtail.inference._intervals import (
    Interval,
    Point,
    Quantity,
    as_quantity,
    over_models,
    sample_interval,
)
from jtail.inference._pipeline import solve
from jtail.inference._problem import Problem
from jtail.inference._rank_cells import holds_rank_ends
from jtail.inference._templates import draws_rows, joined, sampled_columns, split_model
from jtail.margins import Normal
from jtail.margins._sampled import Sampled

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class Bootstrap(Fitted):
    """The estimates on resampled rows, from a fit's `bootstrap`.

    Attributes
    ----------
    model : Joint, copula or margin
        The original estimate; after a filter, the law of the residuals.
    replicates : dict
        By key, the estimates [draw, ...] on the resamples whose fit succeeded.
    failed : int
        How many resamples are left out because their fit failed.
    names : tuple of str
        The names of the series.
    notes : tuple of str
        The warnings that the bootstrap gave.
    """

    model: Distribution
    replicates: dict[str, Floats]
    failed: int
    names: tuple[str, ...]
    notes: tuple[str, ...]
    _models: Any  # with stand-ins for any margins that were built from their samples
    # Those margins are as large as the data, so they are built again only when they are needed.
    _samples: Any = None  # by name, the sample of each
    _seeds: Any = None  # [replicate, 2]: what chose each resample's rows
    _filters: Any = None  # the original estimate of each series' filter

    @property
    def stderr(self) -> dict[str, float | Floats]:
        """By key, the standard deviation of the replicates, in the parameter's shape."""
        return {key: (values - values[0]).std(0, ddof=1) for key, values in self.replicates.items()}

    @in_float64
    def interval(
        self, quantity: str | Callable[[Distribution], ArrayLike] | Quantity, level: float = 0.95
    ) -> Interval:
        """The percentile interval.

        Parameters
        ----------
        quantity : str or callable
            A parameter's key; for a model with a copula, "kendall_tau", "spearman_rho",
            "lower_tail" or "upper_tail"; or a JAX function of the model. After a filter, a function
            gets the law of the residuals.
        level : float
            The confidence level.

        Returns
        -------
        Interval
            Its numbers have the quantity's shape.
        """
        kinds = kinds_of(self.model) | filter_kinds(self._filters, self.names)
        kinds = {key: kinds[key] for key in self.replicates}
        own, level = as_quantity(quantity, self.model, kinds), as_confidence(level)
        if own.function is None:
            return sample_interval(
                own.name, self._estimates[own.name], self.replicates[own.name], level
            )
        models = self._with_own_margins() if self._samples and not own.of_copula else self._models
        return sample_interval(own.name, *over_models(own, self.model, models), level)

    @property
    def _estimates(self) -> dict[str, Any]:
        return parameters_of(self.model) | filter_values(self._filters, self.names)

    def _with_own_margins(self) -> Any:
        """The models, less any whose resample had too many ties to build a margin from."""
        margins, usable = list(self._models.margins), np.ones(len(self._seeds), bool)
        for name, sample in self._samples.items():
            j = self.names.index(name)
            picks = np.stack([_picks(seed, place, len(sample)) for seed, place in self._seeds])
            margins[j], built = self.model.margins[j]._batch_of(sample[picks])
            usable &= built
        if not usable.all():
            warn([f"{(~usable).sum():,} resamples have too many equal values, and are left out"])
        return take(self._models._with(margins=margins), usable)

    def to_frame(self) -> pd.DataFrame:
        """One row for each replicate, and a column for each number in the model.

        Returns
        -------
        pandas.DataFrame
        """
        import pandas as pd

        return pd.DataFrame(dict(entries(self.replicates, self.names, axes=1)))

    def plot(self) -> Figure:
        """Histograms of the replicates.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from jtail import plot

        return plot.draws(dict(entries(self.replicates, self.names, axes=1)))

    def _text(self) -> str:
        estimates = dict(entries(self._estimates, self.names))
        rows = [
            [label, estimates[label], (x - x[0]).std(ddof=1), *np.quantile(x, [0.025, 0.975])]
            for label, x in entries(self.replicates, self.names, axes=1)
        ]
        return text_table(["bootstrap", "estimate", "stderr", "2.5%", "97.5%"], rows)


def batch_size(problem: Problem) -> int:
    """How many data sets of this size stay in the cache together."""
    return batch_of(2**17 // problem.x.size, 64)


def with_stand_ins(model: Any) -> Any:
    """The model with a fixed normal law in place of each margin that is built from its sample."""
    copula, margins = split_model(model)
    laws = [Normal(0.0, 1.0) if isinstance(law, Sampled) else law for law in margins]
    return joined(model, copula, laws)


def own_ranks(problem: Problem) -> Any:
    """For a copula alone, flags [variable] on the uniforms or cells that come from ranks."""
    ranks = holds_ranks(problem.x, problem.weights)
    if problem.lower is None:
        return ranks
    columns = zip(*problem.orders(), problem.x, strict=True)
    cells = [holds_rank_ends(*own, problem.weights) for own in columns]
    return np.where((problem.lower < problem.x).any(1), cells, ranks)


def _picks(seed: int, place: int, rows: int) -> Any:
    """The rows of resample number `place`, which can be drawn again from these two integers."""
    return np.random.default_rng([seed, place]).integers(rows, size=rows)


def bootstrap(
    problem: Problem, point: Point, names: tuple[str, ...], draws: int, seed: int
) -> Bootstrap:
    """Refit on `draws` resamples.

    After a filter, residuals are resampled, and make a new path that is filtered afresh.
    """
    if draws_rows(problem.template):
        raise ValueError("the empirical copula has no parameters, and so no bootstrap")
    rows, (model, filters, _) = len(problem.weights), point
    seen = run_filters(filters, problem.x) if filters else None
    x = seen.residuals if seen else problem.x
    samples = {names[j]: x[j] for j in sampled_columns(model)}
    problem = problem._replace(template=with_stand_ins(problem.template))
    # Ranks belong to their sample, so a resample needs its own. Other uniform values stay.
    rerank = not split_model(model)[1] and own_ranks(problem)

    def refit(places: Any) -> Any:
        picks, batch = [_picks(seed, place, rows) for place in places], problem.batch(len(places))
        if seen:
            path = filters._path(seen.state, x.T[np.transpose(picks)])
            solved = solve(batch._replace(x=np.ascontiguousarray(np.moveaxis(path, 0, -1))))
        else:
            weights = problem.weights * [np.bincount(pick, minlength=rows) for pick in picks]
            solved = solve(batch._replace(weights=weights / weights.sum(1, keepdims=True)), rerank)
        return solved.model, solved.filters and solved.filters.model, solved.held.all(1)

    models, refitted, converged = in_chunks(refit, draws, min(batch_size(problem), draws))
    failed = int((~converged).sum())
    failure = f"the fit failed on {failed:,} of {draws:,} resamples"
    if draws - failed < 2:
        raise ValueError(f"{failure}, so there is no bootstrap")
    notes = [f"{failure}, which are left out"] if failed else []
    warn(notes)
    models, refitted = take((models, refitted), converged)
    return Bootstrap(
        model=model,
        replicates=parameters_of(models) | filter_values(refitted, names, problem.options.filter),
        failed=failed,
        names=names,
        notes=tuple(notes),
        _models=models,
        _filters=filters,
        _samples=samples or None,
        _seeds=np.c_[np.full(draws, seed), np.arange(draws)][converged] if samples else None,
    )
