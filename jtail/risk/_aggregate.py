"""The VaR and ES of a total of losses, its allocation, and the benefit of diversification."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jtail._batches import in_float64
from jtail._result import Result, paragraphs, percent, rough, some_of, text_table, warn
from jtail._types import Floats
from jtail.inference import Fit
from jtail.joint import Joint
from jtail.margins import Margin
from jtail.risk._heavy_tails import noise_notes
from jtail.risk._measures import as_models, few_rows_notes
from jtail.risk._rows import Rows
from jtail.risk._sampling import or_plain
from jtail.risk._settings import Sampling, Settings
from jtail.risk._totals import Totals
from jtail.risk._valuation import Growth, Valuation

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Aggregate(Result):
    """The risk of a total loss, in its unit. Errors are the simulation's, not the model's.

    Attributes
    ----------
    var, es, var_stderr, es_stderr : array [level]
        An infinite mean gives an infinite ES.
    mean, mean_stderr : float
        The expected loss, which for a layer is its pure premium.
    contributions : array [level, series]
        Each variable's part of ES; they sum to it.
    standalone_var, standalone_es : array [level, series]
        Of the loss where that variable is the only one that is not zero.
    var_benefit, es_benefit : array [level]
        The benefit of diversification: the sum of the standalone figures, less the total's. It can
        be negative for a `loss` such as a layer, which the variables reach more easily together.
    levels : array [level]
        The confidence levels.
    names : tuple of str
        Of the series.
    description : str
        What the figures rest on.
    notes : tuple of str
        The warnings that were given.
    """

    var: Floats
    es: Floats
    var_stderr: Floats
    es_stderr: Floats
    mean: float
    mean_stderr: float
    contributions: Floats
    standalone_var: Floats
    standalone_es: Floats
    var_benefit: Floats
    es_benefit: Floats
    levels: Floats
    names: tuple[str, ...]
    description: str
    notes: tuple[str, ...]

    def to_frame(self) -> pd.DataFrame:
        """For each level, a row for each series alone, and last one for the total.

        Returns
        -------
        pandas.DataFrame
            VaR, ES and the part of the total's ES.
        """
        import pandas as pd

        labels = [self.levels, [*self.names, "(total)"]]
        columns = {
            "var": np.c_[self.standalone_var, self.var],
            "es": np.c_[self.standalone_es, self.es],
            "contribution": np.c_[self.contributions, self.es],
        }
        index = pd.MultiIndex.from_product(labels, names=["level", "series"])
        return pd.DataFrame({name: own.ravel() for name, own in columns.items()}, index)

    def plot(self, ax: Axes | None = None) -> Figure:
        """Each variable's ES alone, beside its part of the total's.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from jtail import plot

        return plot.allocation(self, ax)

    def _text(self) -> str:
        mean = f"mean {self.mean:,.6g}, with an error of {rough(self.mean_stderr)}"
        totals = [
            [percent(level), var, rough(first), es, rough(second), *saved]
            for level, var, first, es, second, *saved in zip(
                self.levels,
                self.var,
                self.var_stderr,
                self.es,
                self.es_stderr,
                self.var_benefit,
                self.es_benefit,
                strict=True,
            )
        ]
        parts = [
            [name, percent(level), *(own[k, j] for own in self._by_series)]
            for k, level in enumerate(self.levels)
            for j, name in enumerate(self.names)
        ]
        header = ["level", "VaR", "error", "ES", "error", "VaR saved", "ES saved"]
        by_series = text_table(["series", "level", "VaR alone", "ES alone", "part of ES"], parts)
        return paragraphs(
            f"{self.description}\n{mean}",
            text_table(header, totals),
            by_series * (len(self.names) > 1),
        )

    @property
    def _by_series(self) -> tuple[Floats, ...]:
        return self.standalone_var, self.standalone_es, self.contributions


@in_float64
def aggregate(
    model: Joint | Margin | Fit,
    level: ArrayLike = 0.995,
    loss: Callable[[Array], ArrayLike] | None = None,
    draws: int = 1_000_000,
    seed: int = 0,
    *,
    sampling: Sampling = "auto",
) -> Aggregate:
    """The VaR, ES and allocation of a sum of losses, or of any function of them.

    Parameters
    ----------
    model : Joint, margin or Fit
        Its variables are the losses themselves. A Bayesian fit, or a batch of equally likely
        models, gives the posterior predictive figures.
    level : float or list
        Confidence levels.
    loss : callable, optional
        A JAX function from one draw x[series] to one number, such as the part of a claim that a
        layer pays. The default is the sum.
    draws : int
        Of the simulation.
    seed : int
        Of those draws.
    sampling : {"auto", "plain", "sobol", "importance"}
        As in `jtail.value_at_risk`. Draws are aimed at the tail of the total.

    Returns
    -------
    Aggregate

    Examples
    --------
    >>> import jax.numpy as jnp
    >>> from jtail import Joint, copulas, margins, risk
    >>> lines = Joint(copulas.Gaussian(0.5), [margins.LogNormal(0, 1), margins.LogNormal(0, 0.5)])
    >>> total = risk.aggregate(lines, 0.995)
    >>> total.var.round(1), total.es.round(1)
    (array([15.3]), array([21.3]))
    >>> layer = risk.aggregate(lines, loss=lambda x: jnp.clip(x.sum() - 10, 0, 20))
    >>> round(layer.mean, 2)
    0.08
    """
    (model, models, mixed), notes = as_models(model), []
    settings = Settings.checked(level, draws, seed, "linear", None, 1, sampling=sampling)
    function = None if loss is None else Valuation(loss, "loss", model.names)
    simulated, levels = or_plain(Totals)(settings, models, mixed, function), settings.levels
    count, source, far = simulated.draws.count, "draws", simulated.far
    if isinstance(simulated.draws, Rows):
        notes, source = few_rows_notes(count, levels), "rows"
    total, alone, parts, excesses, mean, error = simulated.figures
    # The sum grows with each variable as it rises.
    growth = function.growth if function else Growth(np.array([[0], [1]]), np.zeros((2, 1)))
    no_mean, no_variance = (
        growth.lacks_moment(order, simulated.tails, np.inf)[0].any(0) for order in (1, 2)
    )
    no_variance &= np.isinf(far.thresholds)

    # What the draws missed of each far tail's mean goes into ES.
    extra = np.where(no_mean, np.inf, (far.means - excesses) / (1 - levels[:, None]))
    es, each, parts = total.es + extra.sum(1), alone.es.T + extra, parts + extra
    errors = total.es_stderr, error
    es_error, mean_error = (np.where(no_variance.any(), np.inf, own) for own in errors)
    if no_variance.any() and not no_mean.any():
        notes.append(
            f"the tail of {some_of(model.names, no_variance)} leaves this loss with no finite"
            " variance, so its simulated mean and ES are rough, and most often too low"
        )
    elif not no_mean.any():
        notes += noise_notes(total._replace(es=es, es_stderr=es_error))
    warn(notes)
    with np.errstate(invalid="ignore"):  # an infinite ES has no benefit to show
        return Aggregate(
            var=total.var,
            es=es,
            var_stderr=total.var_stderr,
            es_stderr=es_error,
            mean=np.inf if no_mean.any() else float(mean + far.means.sum()),
            mean_stderr=float(mean_error),
            contributions=parts,
            standalone_var=alone.var.T,
            standalone_es=each,
            var_benefit=alone.var.sum(0) - total.var,
            es_benefit=each.sum(1) - es,
            levels=levels,
            names=model.names,
            description=(
                f"{'posterior predictive ' * mixed}VaR and ES of the"
                f" {'loss function' if function else 'total loss'}, from {count:,} {source}"
            ),
            notes=tuple(notes),
        )
