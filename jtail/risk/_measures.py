"""VaR and ES: by simulation, from history, and by the variance-covariance rule."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from jtail._arguments import as_floats, as_levels
from jtail._arrays import take
from jtail._batches import in_float64
from jtail._frames import as_table
from jtail._holdings import as_holdings
from jtail._moves import notes_on_returns
from jtail._result import Result, paragraphs, percent, rough, text_table, warn
from jtail._stacking import in_one_row
from jtail._types import BySeries, Data, Floats
from jtail.inference import BayesianFit, Fit
from jtail.inference._templates import alone
from jtail.joint import Joint
from jtail.margins import Margin
from jtail.margins._foreign import as_margin
from jtail.risk._heavy_tails import cap_notes, noise_notes
from jtail.risk._quantiles import Measures, largest, measure, tail_size
from jtail.risk._rows import has_only_rows
from jtail.risk._settings import MAX_RETURN, PnL, Sampling, Settings
from jtail.risk._simulation import simulate_cases

if TYPE_CHECKING:
    import pandas as pd


class Risk(Result):
    """VaR and ES of some portfolios.

    Attributes
    ----------
    var, es : array [portfolio, level]
        Positive for a loss, in the money of the weights. An infinite mean gives an infinite ES.
    var_stderr, es_stderr : array [portfolio, level]
        The sampling error of the draws or rows, not that of the model.
    capped_share : array [portfolio, level]
        The share of ES that comes from draws capped at `max_return`.
    levels : array [level]
        The confidence levels.
    portfolios : tuple of str
        Their labels.
    description : str
        What the figures rest on.
    notes : tuple of str
        The warnings that were given.
    """

    var: Floats
    es: Floats
    var_stderr: Floats
    es_stderr: Floats
    capped_share: Floats
    levels: Floats
    portfolios: tuple[str, ...]
    description: str
    notes: tuple[str, ...]

    def to_frame(self) -> pd.DataFrame:
        """One row for each portfolio and level.

        Returns
        -------
        pandas.DataFrame
            VaR, ES, their errors and the capped share.
        """
        import pandas as pd

        index = pd.MultiIndex.from_product(
            [self.portfolios, self.levels], names=["portfolio", "level"]
        )
        return pd.DataFrame(
            {name: getattr(self, name).ravel() for name in Measures._fields[:-1]}, index
        )

    def _text(self) -> str:
        capped = ["ES capped"] if self.capped_share.any() else []
        rows = [
            [name, percent(level), self.var[p, k], rough(self.var_stderr[p, k])]
            + [self.es[p, k], rough(self.es_stderr[p, k])]
            + [f"{self.capped_share[p, k]:.1%}" for _ in capped]
            for p, name in enumerate(self.portfolios)
            for k, level in enumerate(self.levels)
        ]
        table = text_table(["portfolio", "level", "VaR", "error", "ES", "error", *capped], rows)
        return paragraphs(self.description, table)


def _risk(
    found: Measures, levels: Floats, labels: tuple[str, ...], description: str, notes: list[str]
) -> Risk:
    warn(notes)
    return Risk(
        **found.shown(),
        levels=levels,
        portfolios=labels,
        description=description,
        notes=tuple(notes),
    )


def as_joint(model: Any, batched: bool = False) -> Joint:
    """The `Joint` of a model or a fit, with its parameters in float64 on the host.

    If a batch is allowed, it comes back with one axis.
    """
    name = model.names[0] if isinstance(model, Fit) else "x0"
    model = model.model if isinstance(model, Fit) else model
    model = alone(model, name) if isinstance(model, Margin) else model
    if not isinstance(model, Joint):
        raise ValueError(
            f"the model must be a Joint, such as jtail.fit(returns).model; got {model!r}"
        )
    if model.batch_shape and not batched:
        raise ValueError(f"the model must be one Joint, not a batch of shape {model.batch_shape}")
    if any(np.isnan(leaf).any() for leaf in jax.tree.leaves(model)):
        raise ValueError("the model has a parameter that is NaN; its fit did not converge")
    model = jax.tree.map(lambda leaf: np.asarray(leaf, float), model)
    return in_one_row(model) if model.batch_shape else model


def as_models(model: Any) -> tuple[Joint, Joint, bool]:
    """`as_joint`; the models to draw from, on a first axis; and whether they are a posterior's."""
    posterior = model._models if isinstance(model, BayesianFit) else None
    model = as_joint(model, batched=True)
    posterior = model if model.batch_shape else posterior
    if isinstance(posterior, Margin):
        posterior = model._with(margins=[posterior])
    return model, posterior or take(model, None), posterior is not None


def amount_notes(model: Joint, amounts: Floats, found: Measures, settings: Settings) -> list[str]:
    """A note where the variables are plainly losses or sizes, and not log returns."""
    if settings.function:
        return []
    long, gross = (amounts >= 0).all(1) & amounts.any(1), abs(amounts).sum(1)
    sure_gain = long & (found.var.max(-1) <= 0)
    odd = (sure_gain & (found.var.max(-1) < -gross / 2)).any() and not settings.linear
    if not odd and (sure_gain.any() or (found.capped_share > 0.9).any()):
        laws = map(as_margin, model._laws)
        odd = all(law._bounded and np.min(law._bounds()[0]) >= 0 for law in laws)
    note = (
        "these variables look like positive amounts, such as claims, but are taken here for log"
        " returns, so a larger one counts as a gain; for the risk of their sum, use risk.aggregate"
    )
    return [note] * bool(odd)


@in_float64
def value_at_risk(
    model: Joint | Margin | Fit,
    weights: BySeries | None = None,
    level: ArrayLike = 0.99,
    draws: int = 100_000,
    seed: int = 0,
    *,
    horizon: int = 1,
    pnl: PnL = "exact",
    max_return: float | None = MAX_RETURN,
    sampling: Sampling = "auto",
) -> Risk:
    """VaR and ES of portfolios, from one simulation of a `Joint` law of log returns.

    Parameters
    ----------
    model : Joint, margin or Fit
        A Bayesian fit gives the posterior predictive VaR and ES, which allow for the uncertainty in
        the parameters. So does a batched `Joint`, whose members are taken for equally likely draws
        from a posterior of your own. For a model of losses themselves, see `risk.aggregate`.
    weights : array [series] or [portfolio, series], or dict, optional
        The money held; a short position is negative. The default is equal weights that sum to 1.
    level : float or array [level]
        Confidence levels, such as 0.99.
    draws : int
        Of the simulation. Over one day, historical simulation takes each of its rows once instead.
    seed : int
        Of those draws. It gives the same result on any number of devices.
    horizon : int
        The days over which returns are summed, along paths on which a filter or a DCC moves.
    pnl : {"exact", "linear"} or callable
        The sum of weight x (exp(return) - 1), or of weight x return. Or else, in place of
        `weights`, a JAX function from the log returns[series] of one scenario to its P&L.
    max_return : float or None
        A short position in a heavy-tailed log return has no finite ES, so such returns are capped
        at this. With None, that ES is `inf`. A function is capped only in a series and direction
        in which its loss grows as such a position's does.
    sampling : {"auto", "plain", "sobol", "importance"}
        "plain" draws are independent, and the same whatever is held. "sobol" spreads them evenly.
        "importance" also aims them at the portfolios' largest losses, and weights them. "auto"
        does that wherever the model allows it, and is "plain" elsewhere. A `pnl` function that
        explodes far out gets "sobol", and one that is not finite there gets "plain".

    Returns
    -------
    Risk
        With `var`, `es` and their errors of simulation as [portfolio, level].

    Examples
    --------
    >>> import jtail
    >>> from jtail import Joint, copulas, margins
    >>> pair = Joint(copulas.Gaussian(0.5), margins.Normal(0, 0.01), ["USD", "GBP"])
    >>> found = jtail.value_at_risk(pair, {"USD": 600, "GBP": 400}, [0.95, 0.99])
    >>> found.var.round(1), found.es.round(1)
    (array([[14.2, 20.1]]), array([[17.8, 23. ]]))
    """
    model, models, mixed = as_models(model)
    settings = Settings.checked(
        level, draws, seed, pnl, max_return, horizon, model.names, sampling=sampling
    )
    holdings = settings.holdings(weights, model.names)
    found = take(simulate_cases(settings, models, holdings.amounts[None], mixed=mixed), 0)
    days = f" over {settings.horizon} days" * (settings.horizon > 1)
    source = f"{settings.draws:,} draws"
    if not mixed and has_only_rows(model, settings.horizon):
        source = f"all {model.copula.ranks.shape[-1]:,} rows"
    description = f"{'posterior predictive ' * mixed}VaR and ES{days} from {source}"
    notes = simulation_notes(model, holdings.amounts, found, settings, mixed)
    return _risk(found, settings.levels, holdings.labels, description, notes)


def simulation_notes(
    model: Joint, amounts: Floats, found: Measures, settings: Settings, mixed: bool = False
) -> list[str]:
    """What a user should know before trusting these measures[portfolio, level]."""
    notes = amount_notes(model, amounts, found, settings) or cap_notes(found.capped_share, settings)
    if not mixed and has_only_rows(model, settings.horizon):
        return notes + few_rows_notes(model.copula.ranks.shape[-1], settings.levels)
    return notes or (noise_notes(found) if settings.function else [])


def few_rows_notes(count: int, levels: Floats) -> list[str]:
    note = (
        f"{count:,} losses are too few for the {percent(levels.max())} level: "
        "VaR and ES are just the largest of them, which understates both"
    )
    return [note] if count * (1 - levels.max()) < 1 - 1e-9 else []


def historical(losses: Data, level: ArrayLike = 0.99) -> Risk:
    """VaR and ES of observed losses.

    VaR is the lower quantile, and ES the mean of the quantile function above the level. The errors
    take the rows for independent.

    Parameters
    ----------
    losses : array [row] or table [row, portfolio]
        Positive for a loss.
    level : float or array [level]
        Confidence levels, such as 0.99.

    Returns
    -------
    Risk
        In the unit of the losses.

    Examples
    --------
    >>> from jtail import risk
    >>> found = risk.historical(range(1, 101), 0.95)
    >>> found.var, found.es
    (array([[95.]]), array([[98.]]))
    """
    table, levels = as_table(losses, "the losses"), as_levels(level)
    count = len(table.values)
    found = measure(largest(table.values.T.copy(), tail_size(levels, count)), levels, count)
    notes = few_rows_notes(count, levels)
    return _risk(found, levels, table.names, f"historical VaR and ES from {count:,} losses", notes)


def variance_covariance(
    returns: Data, weights: BySeries | None = None, level: ArrayLike = 0.99, horizon: float = 1
) -> Risk:
    """VaR and ES for normal, linear P&L with zero mean, and the returns' sample covariance.

    Parameters
    ----------
    returns : table [row, series]
        Log returns.
    weights : array [series] or [portfolio, series], or dict, optional
        The money held; a short position is negative. The default is equal weights that sum to 1.
    level : float or array [level]
        Confidence levels, such as 0.99.
    horizon : float
        The result for one row is carried to so many rows by the square root of time.

    Returns
    -------
    Risk
        The errors are those of estimating a normal law's spread from these rows.
    """
    table, levels = as_table(returns, "the returns"), as_levels(level)
    warn(notes_on_returns(table))
    table.need_rows(2, "a covariance")
    holdings, days = as_holdings(weights, table.names, "weights"), as_floats(horizon, "horizon")
    if days.ndim or days <= 0:
        raise ValueError(f"horizon must be a positive number of rows; got {horizon!r}")
    deviation = (table.values @ holdings.amounts.T).std(0, ddof=1)[:, None] * np.sqrt(days)
    score = ndtri(levels)
    var = deviation * score
    es = deviation * np.exp(-score * score / 2) / (math.sqrt(2 * math.pi) * (1 - levels))
    error = (2 * (len(table.values) - 1)) ** -0.5  # of a normal sample's deviation, relative
    found = Measures(var, es, error * var, error * es, 0 * var, 0 * var)
    description = (
        f"variance-covariance VaR and ES at a horizon of {days:g}, from {len(table.values):,} rows"
    )
    return _risk(found, levels, holdings.labels, description, [])
