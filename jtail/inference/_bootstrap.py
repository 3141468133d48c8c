"""The bootstrap over rows. A resample is a set of weights, so many are fitted in one batch."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jtail._batches import batch_of, in_chunks, in_float64
from jtail._checks import Floats, as_confidence
from jtail._result import Fitted, text_table, warn
from jtail.dependence._ranks import holds_ranks
from jtail.inference._intervals import Interval, as_quantity, sample_interval
from jtail.inference._solver import Problem, solve
from jtail.inference._templates import entries, parameters_of, split_model, with_parameters
from jtail.joint import take

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class Bootstrap(Fitted):
    """The estimates on resampled rows. Resamples whose fit failed are counted, and left out."""

    model: Any  # the original estimate
    replicates: dict[str, Any]  # by key, each [draw, ...]
    failed: int
    names: tuple[str, ...]
    notes: tuple[str, ...]
    _models: Any  # with stand-ins for any margins that were built from their samples
    # Those margins are as large as the data, so they are built again only when they are needed.
    _samples: Any = None  # by name, the sample of each
    _seeds: Any = None  # [replicate, 2]: what chose each resample's rows

    @property
    def stderr(self) -> dict[str, Any]:
        """By key: the standard deviation of the replicates."""
        return {key: (values - values[0]).std(0, ddof=1) for key, values in self.replicates.items()}

    @in_float64
    def interval(self, quantity: Any, level: float = 0.95) -> Interval:
        """The percentile interval; `quantity` is as in `Fit.interval`."""
        own, level = as_quantity(quantity, self.model), as_confidence(level)
        model, models = self.model, self._models
        if self._samples and isinstance(quantity, str):
            model = with_parameters(take(models, 0), parameters_of(model))
        elif self._samples:
            models = self._with_own_margins()
        return sample_interval(own, model, models, level)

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

    def to_frame(self) -> "pd.DataFrame":
        """One row for each replicate."""
        import pandas as pd

        return pd.DataFrame(dict(entries(self.replicates, self.names, axes=1)))

    def plot(self) -> "Figure":
        """Histograms of the replicates."""
        from jtail import plot

        return plot.draws(dict(entries(self.replicates, self.names, axes=1)))

    def _text(self) -> str:
        estimates = dict(entries(parameters_of(self.model), self.names))
        rows = [
            [
                label,
                estimates[label],
                (values - values[0]).std(ddof=1),
                *np.quantile(values, [0.025, 0.975]),
            ]
            for label, values in entries(self.replicates, self.names, axes=1)
        ]
        return text_table(["bootstrap", "estimate", "stderr", "2.5%", "97.5%"], rows)


def batch_size(problem: Problem) -> int:
    """How many data sets of this size stay in the cache together."""
    return batch_of(2**15 // problem.x.size, 32)


def _picks(seed: int, place: int, rows: int) -> Any:
    return np.random.default_rng([seed, place]).integers(rows, size=rows)


def bootstrap(
    problem: Problem,
    model: Any,
    names: tuple[str, ...],
    draws: int,
    seed: int,
    samples: dict[str, Floats] | None = None,
) -> Bootstrap:
    """`samples` are those behind any margins of `model` that have stand-ins in the problem."""
    rows = len(problem.weights)
    # Ranks belong to their sample, so a resample needs its own. Other uniform values stay.
    rerank = not split_model(model)[1] and holds_ranks(problem.x, problem.weights)

    def refit(places: Any) -> Any:
        picks = (_picks(seed, place, rows) for place in places)
        weights = problem.weights * [np.bincount(pick, minlength=rows) for pick in picks]
        solved = solve(
            problem.batch(len(places))._replace(weights=weights / weights.sum(1, keepdims=True)),
            rerank,
        )
        return solved.model, solved.converged.all(1)

    models, converged = in_chunks(refit, draws, batch_size(problem))
    failed = int((~converged).sum())
    if draws - failed < 2:
        raise ValueError(
            f"the fit failed on {failed:,} of {draws:,} resamples, so there is no bootstrap"
        )
    notes = (
        [f"the fit failed on {failed:,} of {draws:,} resamples, which are left out"]
        if failed
        else []
    )
    warn(notes)
    models = take(models, converged)
    return Bootstrap(
        model=model,
        replicates=parameters_of(models),
        failed=failed,
        names=names,
        notes=tuple(notes),
        _models=models,
        _samples=samples,
        _seeds=np.c_[np.full(draws, seed), np.arange(draws)][converged] if samples else None,
    )
