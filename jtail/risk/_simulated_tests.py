"""Tests of VaR and ES whose p-values come from simulation.

Exceedances are rare, so the chi-squared and normal limits of these statistics mislead at usual
sample sizes. Each is instead compared with its law under correct forecasts.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse, special

from jtail._arguments import as_count, as_draws, as_floats, as_seed
from jtail._types import Floats
from jtail.risk._coverage import CoverageTest, as_forecasts, finite_or_zero, rates_of

_DEGREES = np.geomspace(2.2, 200, 60)


def _by_cell(
    name: str, rates: Any, shape: tuple[int, ...], test: Callable[[Any, float], tuple[float, Any]]
) -> CoverageTest:
    """test(cell, rate) gives a statistic, and for each simulated one whether it is as extreme."""
    statistic, p_value = np.full((2, *shape), np.nan)[:, None]
    for cell in np.ndindex(shape):
        statistic[0, *cell], beyond = test(cell, float(np.broadcast_to(rates, shape)[cell]))
        if not np.isnan(statistic[0, *cell]):
            p_value[0, *cell] = (1 + np.sum(beyond)) / (1 + len(beyond))
    return CoverageTest(
        name=name, statistic=statistic[0], p_value=p_value[0], informative=~np.isnan(statistic[0])
    )


def _null_hits(days: int, rate: float, draws: Any, seed: Any) -> tuple[Any, Any]:
    """A sparse [draw, day] of independent exceedances, and the generator that gave them."""
    rng, total = np.random.default_rng(as_seed(seed)), as_draws(draws) * days
    places = rng.geometric(rate, round(total * rate + 6 * (total * rate) ** 0.5) + 10).cumsum() - 1
    places = places[places < total]
    return sparse.csc_array((np.ones(len(places)), np.divmod(places, days)), (draws, days)), rng


def dynamic_quantile(
    losses: ArrayLike,
    var: ArrayLike,
    level: ArrayLike = 0.99,
    lags: int = 4,
    draws: int = 2000,
    seed: int = 0,
) -> CoverageTest:
    """Engle and Manganelli's test that nothing known the day before predicts an exceedance.

    Exceedances, less their chance, are regressed on a constant, their own past and the VaR.

    Parameters
    ----------
    losses, var : array [day, ...]
        What was lost, and its forecast.
    level : float or list
        The confidence level; or one for each place along the last axis.
    lags : int
        How many earlier days' exceedances enter.
    draws, seed : int
        Of the simulation behind the p-value.

    Returns
    -------
    CoverageTest
        In long samples the statistic is chi-squared, with `lags` + 2 degrees of freedom.
    """
    (losses, var), lags = as_forecasts(losses, var), as_count(lags, "lags", 0)
    days = len(losses)

    def statistics(hits: Any, forecast: Floats, rate: float) -> Floats:
        shifted = [hits[:, lags - lag : days - lag] for lag in range(lags + 1)]
        centred = forecast[lags:] - forecast[lags:].mean()
        known = np.c_[np.ones(days - lags), centred / (centred.std() or 1)]
        products = np.empty((hits.shape[0], lags + 3, lags + 3))
        products[:, -2:, -2:] = known.T @ known
        for i, own in enumerate(shifted):
            products[:, i, -2:] = products[:, -2:, i] = own @ known
            for j in range(i + 1):
                products[:, i, j] = products[:, j, i] = own.multiply(shifted[j]).sum(1)
        pulls = products[:, 1:, 0] - rate * products[:, 1:, -2]
        # The tiny term drops a regressor that never varies.
        fitted = np.linalg.solve(products[:, 1:, 1:] + 1e-9 * np.eye(lags + 2), pulls[..., None])
        return np.vecdot(pulls, fitted[..., 0]) / (rate * (1 - rate))

    def test(cell: Any, rate: float) -> tuple[float, Any]:
        if days < 5 * (lags + 2):
            return np.nan, None
        own = sparse.csc_array((losses[:, *cell] > var[:, *cell])[None].astype(float))
        both = sparse.vstack([own, _null_hits(days, rate, draws, seed)[0]], "csc")
        found = statistics(both, var[:, *cell], rate)
        return found[0], found[1:] >= found[0] - 1e-9

    return _by_cell("dynamic quantile", rates_of(level, losses), losses.shape[1:], test)


def acerbi_szekely(
    losses: ArrayLike,
    var: ArrayLike,
    es: ArrayLike,
    level: ArrayLike = 0.99,
    conditional: bool = False,
    draws: int = 10_000,
    seed: int = 0,
) -> CoverageTest:
    """Acerbi and Székely's tests that ES was not too low.

    The second, and default, adds up loss / ES over the exceedances, so it sees both their number
    and their size. The first averages them, and so takes VaR to be right. Beyond VaR, losses are
    simulated from the t law that has the forecasts' usual ratio of ES to VaR.

    Parameters
    ----------
    losses, var, es : array [day, ...]
        What was lost, and its forecasts. The test needs an ES that is finite and positive.
    level : float or list
        The confidence level; or one for each place along the last axis.
    conditional : bool
        Whether to take the first test.
    draws, seed : int
        Of the simulation behind the p-value.

    Returns
    -------
    CoverageTest
        The statistic is 0 on average, and below 0 where ES is too low. The p-value is one-sided.
    """
    losses, var, es = as_forecasts(losses, var, finite_or_zero(es))
    days, draws = len(losses), as_draws(draws)

    def test(cell: Any, rate: float) -> tuple[float, Any]:
        loss, limit, mean = losses[:, *cell], var[:, *cell], es[:, *cell]
        hits, rng = loss > limit, np.random.default_rng(as_seed(seed))
        if (mean <= 0).any() or (conditional and not hits.any()):
            return np.nan, None
        counts = np.full(draws, hits.sum()) if conditional else rng.binomial(days, rate, draws)
        shares = rng.choice(limit / mean, counts.sum())
        excesses = rng.choice(_excesses(np.median(limit / mean), rate), counts.sum())
        sums = np.bincount(np.arange(draws).repeat(counts), shares + (1 - shares) * excesses, draws)
        total, expected = (loss / mean)[hits].sum(), hits.sum() if conditional else days * rate
        return 1 - total / expected, sums >= total

    return _by_cell("Acerbi-Szekely", rates_of(level, losses), losses.shape[1:], test)


def _excesses(share: float, rate: float) -> Floats:
    """Equally likely excesses over VaR, of mean 1, for the t law whose VaR is this share of ES."""
    df, t = _DEGREES, -special.stdtrit(_DEGREES, rate)
    density = (1 + t * t / df) ** (-(df + 1) / 2) / (special.beta(df / 2, 0.5) * np.sqrt(df))
    k = abs(t * rate * (df - 1) / ((df + t * t) * density) - share).argmin()
    excesses = -special.stdtrit(df[k], rate * (np.arange(1000) + 0.5) / 1000) - t[k]
    return excesses / excesses.mean()


def du_escanciano(
    depth: ArrayLike, level: ArrayLike = 0.99, lags: int = 0, draws: int = 10_000, seed: int = 0
) -> CoverageTest:
    """Du and Escanciano's tests of ES, from how deep into its forecast tail each loss reached.

    Parameters
    ----------
    depth : array [day, ...]
        The cumulative violations, as in `Backtest.depth`: 1 - p / (1 - level) where the forecast
        gave a larger loss the chance p < 1 - level, and else 0.
    level : float or list
        The confidence level; or one for each place along the last axis.
    lags : int
        With 0, the test of their mean, on both sides. Otherwise, that of so many of their
        autocorrelations; the authors take 5.
    draws, seed : int
        Of the simulation behind the p-value.

    Returns
    -------
    CoverageTest
        In long samples the statistic is standard normal; or with `lags`, chi-squared.
    """
    values, lags = as_floats(depth, "depth"), as_count(lags, "lags", 0)
    if not values.ndim or not values.size or ((values < 0) | (values > 1)).any():
        raise ValueError("depth must hold a value from 0 to 1 for each day")
    days = len(values)

    def statistics(depths: Any, rate: float) -> Floats:
        mean = rate / 2
        if not lags:
            return (depths.sum(1) / days - mean) * np.sqrt(days / (rate * (1 / 3 - rate / 4)))

        def covariance(lag: int) -> Floats:
            late, early = depths[:, lag:], depths[:, : days - lag]
            sums = late.multiply(early).sum(1) - mean * (late.sum(1) + early.sum(1))
            return sums / (days - lag) + mean * mean

        return days * sum(covariance(lag + 1) ** 2 for lag in range(lags)) / covariance(0) ** 2

    def test(cell: Any, rate: float) -> tuple[float, Any]:
        if lags and (days <= 2 * lags or not values[:, *cell].any()):
            return np.nan, None
        null, rng = _null_hits(days, rate, draws, seed)
        null.data = rng.random(null.nnz)
        own = statistics(sparse.csc_array(values[None, :, *cell]), rate)[0]
        found = statistics(null, rate)
        if lags:  # like the data, a sample needs an exceedance to have autocorrelations
            return own, (found >= own - 1e-9)[null.sum(1) > 0]
        sides = found >= own - 1e-9, found <= own + 1e-9
        return own, np.arange(len(found)) < 2 * min(side.sum() for side in sides) + 1

    return _by_cell("Du-Escanciano", rates_of(level, values), values.shape[1:], test)
