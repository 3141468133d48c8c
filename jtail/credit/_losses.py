"""Simulated losses of any book."""

from __future__ import annotations

from typing import Any, Literal, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from jtail._arguments import as_draws, as_levels, as_seed
from jtail._arrays import take
from jtail._batches import in_float64, progress_bar
from jtail._result import counted, percent, show, warn
from jtail._types import Floats
from jtail.credit._book import as_book
from jtail.credit._latent import Latent
from jtail.credit._results import PortfolioLoss
from jtail.credit._sampling import Simulator

_ROUGH = 0.05  # An ES whose relative error is above this gets a warning.


class ModelOptions(TypedDict, total=False):
    """The keyword arguments of `portfolio_loss` that describe the copula and the factors."""

    copula: Literal["gaussian", "student", "logistic", "hyperbolic"] | None
    lam: float | None
    omega: float | None
    factor_corr: ArrayLike | None
    sectors: ArrayLike | None


class LossOptions(ModelOptions, total=False):
    """All the arguments of `portfolio_loss` after `level`."""

    draws: int
    seed: int
    importance: bool
    progress: bool | None


@in_float64
def portfolio_loss(
    pd: ArrayLike,
    exposure: ArrayLike,
    lgd: ArrayLike,
    loading: ArrayLike,
    df: float | None = None,
    level: ArrayLike = (0.99, 0.999),
    draws: int = 100_000,
    seed: int = 0,
    *,
    copula: Literal["gaussian", "student", "logistic", "hyperbolic"] | None = None,
    lam: float | None = None,
    omega: float | None = None,
    factor_corr: ArrayLike | None = None,
    sectors: ArrayLike | None = None,
    importance: bool = True,
    progress: bool | None = None,
) -> PortfolioLoss:
    """VaR, ES and each loan's part in ES, for the defaults of one period, by simulation.

    A loan's latent value is loading Z + sqrt(1 - loading^2) e, for a shared factor Z and its own
    noise e. Under a copula other than the Gaussian, one random scale multiplies all these values. A
    loan defaults if its value is below that value's own `pd` quantile, and then loses `exposure` x
    `lgd`. A number holds for all the loans, and pandas Series must share one index.

    Parameters
    ----------
    pd : float or array [loan]
        The chance of default in the period, from 0 to 1.
    exposure : float or array [loan]
        The money at risk, 0 or more.
    lgd : float or array [loan]
        The share of the exposure that a default loses, from 0 to 1.
    loading : float, array [loan] or array [loan, factor]
        The weight of the shared factor in a loan's latent value, strictly between -1 and 1. Its
        square is the asset correlation. With several factors, they must together explain less than
        all of that value's variance.
    df : float, optional
        The degrees of freedom of a t copula. By default the copula is Gaussian.
    level : float or list
        Confidence levels.
    draws : int
        The number of scenarios, from 100 to 20 million.
    seed : int
        The same seed gives the same scenarios.
    copula : {"gaussian", "student", "logistic", "hyperbolic"}, optional
        The law of the latent values. The default is "student" if `df` is given, and else
        "gaussian".
    lam, omega : float, optional
        The shape of the hyperbolic copula, which needs both; see `copulas.Hyperbolic`.
    factor_corr : float or array [factor, factor], optional
        The correlation between the factors, which are independent by default. Sectors are in sorted
        order, unless this is a labelled DataFrame.
    sectors : array [loan], optional
        A label for each loan, which then loads on its sector's factor alone. It needs
        `factor_corr`.
    importance : bool
        Whether to draw most scenarios in the tail and weigh them, which makes the errors far
        smaller. Otherwise they are drawn as they come.
    progress : bool, optional
        Whether to show a progress bar; by default only in a terminal or a notebook.

    Returns
    -------
    PortfolioLoss

    Examples
    --------
    ES in millions, and the loan that adds most to it:

    >>> from jtail import credit
    >>> book = credit.demo_loans(100)
    >>> loss = credit.portfolio_loss(
    ...     book.pd, book.exposure, book.lgd, book.loading, df=5, level=0.999, draws=20_000
    ... )
    >>> round(float(loss.es[0]) / 1e6), loss.loans[loss.contributions[:, 0].argmax()]
    (13, 'loan 98')
    """
    book = as_book(pd, exposure, lgd, loading, factor_corr, sectors)
    latent = Latent.checked(copula, df, lam, omega, len(book.pd))
    levels, draws, seed = as_levels(level), as_draws(draws, 100, 20_000_000), as_seed(seed)
    if not importance and draws * (1 - levels.max()) < 1 - 1e-9:
        raise ValueError(
            f"too few draws: {draws:,} leave none beyond the {percent(levels.max())} level"
        )
    simulator = Simulator(book, latent, levels, seed)
    proposal = simulator.tuned() if importance else simulator.plain()
    points, owners, proposal = proposal.draw(draws, [seed, 0])
    scenarios = simulator.scenarios(points, proposal.aims[owners])
    with progress_bar(progress, draws, "simulating", "draw") as advance:
        outcome = simulator.run(scenarios, proposal.targets, advance=advance)[0]
    losses, weights = outcome.loss, proposal.weights(points, outcome.log_ratios)
    order = np.argsort(losses, kind="stable")
    rows = [_measure(losses, weights, order, owners, 1 - level) for level in levels]
    var, es, var_stderr, es_stderr, shares = map(np.array, zip(*rows, strict=True))

    # Only the tail's scenarios are drawn again, so no table of draws by loans is ever held.
    tail = take(scenarios._replace(shares=shares.T), np.flatnonzero(shares.any(0)))
    with progress_bar(progress, len(tail.position), "allocating", "draw") as advance:
        chances = simulator.run(tail, proposal.targets, advance=advance)[1].T
    chances[book.pd == 1] = 1
    # Loans that are alike have the same true chance, so their mean has less noise.
    kinds = book.classes(book.pd, book.size)[1]
    means = np.stack([np.bincount(kinds, own) / np.bincount(kinds) for own in chances.T], 1)

    unit, certain, expected = simulator.unit, book.size[book.pd == 1].sum(), book.size @ book.pd
    rough = (es_stderr * unit > _ROUGH * (es * unit + certain)).any()
    unseen = (es == 0).any() and expected > certain  # A loss is possible, but none was drawn.
    notes = [f"the error of ES is over {_ROUGH:.0%} of it; use more draws"] * bool(rough or unseen)
    warn(notes)
    return PortfolioLoss(
        var=var * unit + certain,
        es=es * unit + certain,
        var_stderr=var_stderr * unit,
        es_stderr=es_stderr * unit,
        expected_loss=float(expected),
        contributions=means[kinds] * book.size[:, None],
        losses=losses[order] * unit + certain,
        weights=weights[order],
        loans=np.arange(len(book.pd)) if book.index is None else book.index,
        levels=levels,
        model=str(latent),
        description=(
            f"{counted(len(book.pd), 'loan')}, {latent}, {draws:,} draws; expected loss"
            f" {show(expected)}"
        ),
        notes=tuple(notes),
    )


def _measure(
    losses: Floats, weights: Floats, order: Any, strata: Any, chance: float
) -> tuple[Any, ...]:
    """VaR, ES, their errors, and each draw's weight in ES."""
    falling = order[::-1]
    reached = weights[falling].cumsum()

    def quantile(beyond: float) -> float:
        place = np.searchsorted(reached, beyond * (1 + 1e-10), "right")
        return losses[falling[min(place, len(order) - 1)]]

    def error(terms: Floats) -> float:
        """The standard error of their sum, given that each stratum has a fixed size."""
        means = np.bincount(strata, terms) / np.maximum(np.bincount(strata), 1)
        return float(np.linalg.norm(terms - means[strata]))

    var = quantile(chance)
    # Equal losses that were summed in another order differ in their last digits.
    at = np.abs(losses - var) <= 1e-12 * var
    above = (losses > var) & ~at
    shares = weights * above / chance
    shares += at * weights / weights[at].sum() * (1 - shares.sum())
    reach = 1.96 * error(weights * (above | at if not above.any() else above))
    var_stderr = (quantile(chance - reach) - quantile(chance + reach)) / (2 * 1.96)
    return (
        var,
        shares @ losses,
        var_stderr,
        error(weights * above * (losses - var)) / chance,
        shares,
    )
