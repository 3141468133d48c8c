"""The bootstrap over rows. A resample is a set of weights, so many are fitted in one batch."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jtail._batches import batch_of, in_chunks, in_float64
from jtail._checks import as_confidence
from jtail._result import Fitted, text_table, warn
from jtail.inference._intervals import Interval, as_quantity, sample_interval
from jtail.inference._solver import Problem, solve
from jtail.inference._templates import entries, parameters_of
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
    _models: Any

    @property
    def stderr(self) -> dict[str, Any]:
        """By key: the standard deviation of the replicates."""
        return {key: (values - values[0]).std(0, ddof=1) for key, values in self.replicates.items()}

    @in_float64
    def interval(self, quantity: Any, level: float = 0.95) -> Interval:
        """The percentile interval; `quantity` is as in `Fit.interval`."""
        return sample_interval(
            as_quantity(quantity, self.model), self.model, self._models, as_confidence(level)
        )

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


def bootstrap(
    problem: Problem, model: Any, names: tuple[str, ...], draws: int, seed: int
) -> Bootstrap:
    rows = len(problem.weights)

    def refit(places: Any) -> Any:
        picks = (np.random.default_rng([seed, place]).integers(rows, size=rows) for place in places)
        weights = problem.weights * [np.bincount(pick, minlength=rows) for pick in picks]
        solved = solve(
            problem.batch(len(places))._replace(weights=weights / weights.sum(1, keepdims=True)),
            True,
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
    )
