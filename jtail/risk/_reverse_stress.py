"""The likeliest scenario that reaches a given loss."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtail._arguments import as_draws, as_floats
from jtail._arrays import promote
from jtail._batches import in_float64, to_host
from jtail._kernels import Kernel
from jtail._result import Result, paragraphs, text_table, warn
from jtail._types import BySeries, Floats
from jtail.inference import Fit
from jtail.inference._optimiser import minimise
from jtail.inference._templates import name_of, unrotated
from jtail.joint import Joint
from jtail.margins import Empirical
from jtail.margins._foreign import as_margin
from jtail.risk._measures import as_joint
from jtail.risk._rare_loss import RareLoss
from jtail.risk._settings import PnL, Settings

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_STARTS, _ROUNDS = 8, 6
_ROUGH = 0.1  # a relative error of the chance, above which it is warned of


class ReverseStress(Result):
    """The likeliest way to lose a given amount.

    Attributes
    ----------
    scenario : array [series]
        The log returns with the highest density among all that reach the loss.
    parts : array [series]
        Each series' part of the loss in that scenario.
    loss : float
        The loss that was asked for.
    probability, probability_stderr : float
        The chance of that loss or more, in any way, and its error of simulation.
    names : tuple of str
        Of the series.
    description : str
        What the figures rest on.
    notes : tuple of str
        The warnings that were given.
    """

    scenario: Floats
    parts: Floats
    loss: float
    probability: float
    probability_stderr: float
    names: tuple[str, ...]
    description: str
    notes: tuple[str, ...]

    def to_frame(self) -> pd.DataFrame:
        """One row for each series.

        Returns
        -------
        pandas.DataFrame
            Its log return in the scenario, and its part of the loss.
        """
        import pandas as pd

        index = pd.Index(self.names, name="series")
        return pd.DataFrame({"scenario": self.scenario, "loss": self.parts}, index)

    def plot(self, ax: Axes | None = None) -> Figure:
        """Each series' move in the scenario.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from jtail import plot

        return plot.scenario(self, ax)

    def _text(self) -> str:
        rows = zip(self.names, self.scenario, self.parts, strict=True)
        return paragraphs(self.description, text_table(["series", "move", "loss"], rows))


class _Positions:
    """Amounts of money, with the methods of a `Valuation` that the search needs."""

    def __init__(self, amounts: Floats, linear: bool) -> None:
        self._amounts, self._linear = amounts[:, None], linear

    def parts(self, x: Floats) -> Floats:
        return 0 - self._amounts * (x if self._linear else np.expm1(np.minimum(x, 600)))

    def unchecked(self, x: Floats) -> Floats:
        return self.parts(x).sum(0)

    def slopes(self, x: Floats) -> Floats:
        return -self._amounts * (np.ones_like(x) if self._linear else np.exp(np.minimum(x, 600)))


def _heights(model: Joint, y: Array) -> tuple[Array, ...]:
    """At y[start, series] on the whole line: the log density, its slopes, x, and x's slopes."""
    model = promote(model)

    def height(y: Array) -> tuple[Array, Any]:
        x, log_slope = model._onto_support(y) if model._bounded else (y, 0 * y)
        return model._log_density(x.T), (x, jnp.exp(log_slope))

    value, pull, others = jax.vjp(height, y, has_aux=True)
    return value, *pull(jnp.ones_like(value)), *others


_compiled_heights = Kernel(_heights, hasty=True)


def _likeliest(event: RareLoss, book: Any, starts: Floats) -> tuple[Floats, bool]:
    """The likeliest scenario by an augmented Lagrangian, and whether that search settled."""
    model, both = event.model, np.c_[starts, event.usual].T
    y, usual = np.split(np.asarray(model._off_support(both)) if model._bounded else both, [_STARTS])
    # The search is in coordinates in which ordinary draws are uncorrelated, with unit spread.
    low, centre, high = np.nanquantile(usual, [0.16, 0.5, 0.84], 0)
    tamed = np.nan_to_num(np.clip(2 * (usual - centre) / (high - low), -3, 3))
    root = np.linalg.cholesky(tamed.T @ tamed / len(tamed) + 1e-9 * np.eye(model.dim))
    root *= (high - low)[:, None] / 2
    unit = max(abs(event.target - event.centre), event.usual_losses.std() / 100) or 1.0
    stiffness = 300.0 * (model.dim + 10)

    def at(v: Floats) -> tuple[Floats, ...]:
        """The log density and the loss's excess, each with its slopes; and x."""
        found = _compiled_heights(model, np.resize(centre + v @ root.T, (_STARTS, model.dim)))
        height, slopes, x, stretch = to_host(found)
        excess, by_x = (book.unchecked(x.T) - event.target) / unit, book.slopes(x.T).T / unit
        parts = height, slopes @ root, excess, (by_x * stretch) @ root, x
        return tuple(own[: len(v)] for own in parts)

    def objective(v: Floats, multipliers: Floats) -> tuple[Floats, Floats]:
        height, slopes, excess, pull, _ = at(v)
        force = np.maximum(multipliers - stiffness * excess, 0)
        return force * force / (2 * stiffness) - height, -force[:, None] * pull - slopes

    first = np.linalg.solve(root, (y - centre).T).T
    v, multipliers = first, np.zeros(_STARTS)
    for _ in range(_ROUNDS):
        v, _, settled = minimise(objective, multipliers, v, 0 * v - np.inf, 0 * v + np.inf)
        multipliers = np.maximum(multipliers - stiffness * at(v)[2], 0)
    # A search may run off, where a density has no peak or the P&L jumps. Its start still serves.
    height, _, excess, _, x = map(np.concatenate, zip(at(v), at(first), strict=True))
    sound = (excess > -1e-6) & np.r_[settled | (excess[:_STARTS] < 1e-3), np.ones(_STARTS, bool)]
    best = np.argmax(np.where(sound & np.isfinite(height), height, -np.inf))
    return x[best], bool((settled & (sound & (height > height[best] - 0.01))[:_STARTS]).any())


def _need_density(model: Joint) -> None:
    remedy = "no scenario is likelier than another; fit a smooth model, or see risk.stress"
    if unrotated(model.copula)._singular:
        raise ValueError(f"the {name_of(model.copula)} copula has no density, so {remedy}")
    for law in map(as_margin, model._laws):
        if law._atoms or isinstance(law, Empirical):
            raise ValueError(f"the {name_of(law)} margin has no smooth density, so {remedy}")


@in_float64
def reverse_stress(
    model: Joint | Fit,
    weights: BySeries | None = None,
    loss: float = 0.05,
    pnl: PnL = "exact",
    *,
    draws: int = 100_000,
    seed: int = 0,
) -> ReverseStress:
    """The likeliest scenario in which a portfolio loses a given amount, and the chance of as much.

    Parameters
    ----------
    model : Joint or Fit
        The law of one row of log returns. It needs a smooth density.
    weights : vector or dict, optional
        The money held in one portfolio, as in `jtail.value_at_risk`.
    loss : float
        In the same money; with the default weights, a share of the portfolio's value.
    pnl : {"exact", "linear"} or callable
        As in `jtail.value_at_risk`. No return is capped.
    draws : int
        For the chance, by importance sampling.
    seed : int
        Of those draws, and of the search's starts.

    Returns
    -------
    ReverseStress

    Examples
    --------
    >>> from jtail import Joint, copulas, margins, risk
    >>> pair = Joint(copulas.Gaussian(0.5), margins.Normal(0, 0.01), ["USD", "GBP"])
    >>> worst = risk.reverse_stress(pair, {"USD": 600, "GBP": 400}, loss=30)
    >>> worst.scenario.round(3), round(worst.probability, 4)
    (array([-0.032, -0.028]), 0.0002)
    """
    model, target = as_joint(model), as_floats(loss, "loss")
    settings = Settings.checked(0.5, as_draws(draws, 100, 10**8), seed, pnl, None, 1, model.names)
    amounts = settings.holdings(weights, model.names).amounts
    if target.ndim or len(amounts) > 1:
        raise ValueError("reverse_stress takes one portfolio and one loss at a time")
    _need_density(model)
    if not settings.linear and amounts.min() >= 0 and target >= amounts.sum():
        raise ValueError(
            f"a loss of {target:g} cannot be reached: the portfolio is worth only"
            f" {amounts.sum():g}, and has no short position"
        )
    book: Any = settings.function or _Positions(amounts[0], settings.linear)
    blank = np.zeros((_STARTS, model.dim))
    _compiled_heights.prepare(model, blank)
    with np.errstate(all="ignore"):  # a search meets overflow far out, and steps back
        event = RareLoss(model, book.unchecked, float(target), settings.seed)
        if settings.function and not np.isfinite(event.usual_losses).all():
            settings.function.refuse(event.usual, event.usual_losses)
        starts = event.starts()
        if not len(centres := event.nearest(starts)):
            raise ValueError(
                f"a loss of {target:g} cannot be reached, or has a chance below 1e-300: the largest"
                f" that the search found is {event.largest(starts):.4g}"
            )
        chance = event.chance(centres, settings.draws)
        points = np.resize(np.r_[centres[: _STARTS - 2] * 1.02, starts], (_STARTS, starts.shape[1]))
        scenario, settled = _likeliest(event, book, event.scenarios(points))
    notes = [
        "the search for the scenario did not settle, so it reaches the loss but may not be the"
        " likeliest; look for a jump in the P&L, or a margin whose density has no smooth peak"
    ] * (not settled)
    if not chance.stderr <= _ROUGH * chance.value:
        notes.append("the chance is rough, since that loss can come about in many ways; add draws")
    warn(notes)
    return ReverseStress(
        scenario=scenario,
        parts=book.parts(scenario[:, None])[:, 0],
        loss=float(target),
        probability=chance.value,
        probability_stderr=chance.stderr,
        names=model.names,
        description=(
            f"the likeliest way to lose {target:,.6g}\nthat loss or more has a chance of"
            f" {chance.value:.3g}, with an error of {chance.stderr:.2g}"
        ),
        notes=tuple(notes),
    )
