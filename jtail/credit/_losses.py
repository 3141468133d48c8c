"""Simulated losses of any book."""

from typing import Any

import numpy as np

from jtail._arguments import as_draws, as_levels, as_seed
from jtail._arrays import take
from jtail._batches import in_float64, progress_bar
from jtail._result import counted, percent, show, warn
from jtail._types import Floats
from jtail.credit._book import as_book
from jtail.credit._latent import Latent
from jtail.credit._results import PortfolioLoss
from jtail.credit._sampling import Simulator

_ROUGH = 0.05  # the relative error of ES that is warned of


@in_float64
def portfolio_loss(
    pd: Any,
    exposure: Any,
    lgd: Any,
    loading: Any,
    df: float | None = None,
    level: Any = (0.99, 0.999),
    draws: int = 100_000,
    seed: int = 0,
    *,
    copula: str | None = None,
    lam: float | None = None,
    omega: float | None = None,
    factor_corr: Any = None,
    sectors: Any = None,
    importance: bool = True,
    progress: bool | None = None,
) -> PortfolioLoss:
    """VaR, ES and each loan's part in ES, for the defaults of one period.

    The first four arguments are numbers, or have a value for each loan. A loan's latent value is
    loading Z + sqrt(1 - loading^2) e, and it defaults below that value's own `pd` quantile. The
    copula is Gaussian, or t if `df` is given; `copula` may also be "logistic", or "hyperbolic" with
    `lam` and `omega`.

    For several factors, give `loading[loan, factor]`, or one loading and a label in `sectors` for
    each loan. `factor_corr` is their correlation: a number or a matrix, with sectors in sorted
    order unless it is a labelled DataFrame. `importance=False` draws scenarios as they come.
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
    kinds = book.classes(book.pd, book.size)[1]  # loans that are alike share their noise
    chances = np.stack([np.bincount(kinds, own) / np.bincount(kinds) for own in chances.T], 1)[
        kinds
    ]

    unit, certain, expected = simulator.unit, book.size[book.pd == 1].sum(), book.size @ book.pd
    notes = []
    if (es_stderr * unit > _ROUGH * (es * unit + certain)).any() or (es == 0).any() & (
        expected > certain
    ):
        notes.append(f"the error of ES is over {_ROUGH:.0%} of it; use more draws")
    warn(notes)
    return PortfolioLoss(
        var=var * unit + certain,
        es=es * unit + certain,
        var_stderr=var_stderr * unit,
        es_stderr=es_stderr * unit,
        expected_loss=float(expected),
        contributions=chances * book.size[:, None],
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
        return losses[
            falling[min(np.searchsorted(reached, beyond * (1 + 1e-10), "right"), len(order) - 1)]
        ]

    def error(terms: Floats) -> float:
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
