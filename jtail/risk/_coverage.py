"""Tests of whether a VaR was exceeded as often as it should be, and at unrelated times."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import bdtr, chdtrc, rel_entr

from jtail._arguments import as_count, as_draws, as_floats, as_levels, as_seed
from jtail._result import Result, text_table
from jtail._types import Flags, Floats, Ints

if TYPE_CHECKING:
    import pandas as pd


class _Cells(Result):
    """A result whose fields, but for `name`, have the shape of `hits` without its first axis."""

    name: str

    def _columns(self) -> dict[str, Any]:
        return {key: np.ravel(value) for key, value in vars(self).items() if key != "name"}

    def to_frame(self) -> pd.DataFrame:
        """One row for each series of hits.

        Returns
        -------
        pandas.DataFrame
            With a column for each field.
        """
        import pandas as pd

        return pd.DataFrame(self._columns())

    def _text(self) -> str:
        columns = self._columns()
        rows = ([place, *row] for place, row in enumerate(zip(*columns.values(), strict=True)))
        return text_table([self.name, *columns], rows)


class CoverageTest(_Cells):
    """A test of forecasts. Arrays have the shape of the test's data, without the axis of days.

    Attributes
    ----------
    name : str
        Of the test.
    statistic, p_value : float or array
        A small p-value speaks against the forecasts.
    informative : bool or array
        False where the data cannot inform the test; the other two are then NaN.
    """

    statistic: Floats
    p_value: Floats
    informative: Flags


class TrafficLight(_Cells):
    """The Basel zone. Arrays have the shape of the hits, without the axis of days.

    Attributes
    ----------
    name : str
        Of the test.
    zone : str or array
        "green" where `probability` is below 95% or there is no exceedance, "yellow" where it is
        below 99.99%, and else "red".
    exceedances, days : int or array
        How many there were, in how many days.
    probability : float or array
        The chance that a correct VaR has at most that many exceedances.
    """

    zone: NDArray[np.str_]
    exceedances: Ints
    days: Ints
    probability: Floats


def _as_hits(hits: Any) -> Any:
    values = as_floats(hits, "hits")
    if not values.ndim or not values.size:
        raise ValueError("hits must hold one entry for each day, and at least one day")
    if not np.isin(values, (0, 1)).all():
        raise ValueError(
            "hits must be True or 1 on the days when the loss exceeded VaR, else False or 0"
        )
    return values == 1


def rates_of(level: Any, hits: Any) -> Any:
    """The chance of a hit: one for all series, or one for each along the last axis."""
    levels = as_levels(level)
    if len(levels) == 1:
        return 1 - levels[0]
    if hits.ndim < 2 or hits.shape[-1] != len(levels):
        raise ValueError(
            f"{len(levels)} levels need hits[day, ..., {len(levels)}]; got the shape {hits.shape}"
        )
    return 1 - levels


def _test(name: str, statistic: Any, freedom: int) -> CoverageTest:
    statistic = np.maximum(statistic, 0)
    return CoverageTest(
        name=name,
        statistic=statistic,
        p_value=chdtrc(freedom, statistic),
        informative=~np.isnan(statistic),
    )


def kupiec(hits: ArrayLike, level: ArrayLike = 0.99) -> CoverageTest:
    """Kupiec's test that VaR is exceeded on a share 1 - `level` of days.

    Parameters
    ----------
    hits : bool array [day, ...]
        Whether the loss exceeded VaR.
    level : float or array
        The confidence level; or one for each place along the last axis.

    Returns
    -------
    CoverageTest
        The statistic is a likelihood ratio, taken for chi-squared with 1 degree of freedom.

    Examples
    --------
    >>> from jtail import risk
    >>> print(risk.kupiec([True] * 7 + [False] * 243, 0.99).p_value.round(3))
    0.019
    """
    hits = _as_hits(hits)
    return _test("Kupiec", _kupiec(hits.sum(0), len(hits), rates_of(level, hits)), 1)


def _kupiec(count: Any, days: int, rates: Any) -> Any:
    return 2 * (rel_entr(count, days * rates) + rel_entr(days - count, days - days * rates))


def exact_kupiec(counts: Any, days: int, rates: Any) -> Any:
    """[..., level]: the binomial p-value; the chi-squared one is too small in short tests."""
    possible = np.arange(days + 1)[:, None]
    chances = np.diff(bdtr(possible, days, rates), axis=0, prepend=0)
    as_far = _kupiec(possible, days, rates) >= _kupiec(counts, days, rates)[..., None, :] - 1e-9
    return (chances * as_far).sum(-2)


def christoffersen(hits: ArrayLike) -> CoverageTest:
    """Christoffersen's test that a hit does not change the chance of one on the next day.

    Parameters
    ----------
    hits : bool array [day, ...]
        Whether the loss exceeded VaR.

    Returns
    -------
    CoverageTest
        The statistic is a likelihood ratio, taken for chi-squared with 1 degree of freedom.
    """
    hits = _as_hits(hits)
    sides = np.stack([~hits, hits])
    pairs = (sides[:, None, :-1] & sides[None, :, 1:]).sum(2)
    expected = pairs.sum(0, keepdims=True) * pairs.sum(1, keepdims=True) / max(len(hits) - 1, 1)
    statistic = np.where(
        (expected > 0).all((0, 1)), 2 * rel_entr(pairs, expected).sum((0, 1)), np.nan
    )
    return _test("Christoffersen", statistic, 1)


def conditional_coverage(hits: ArrayLike, level: ArrayLike = 0.99) -> CoverageTest:
    """Kupiec's and Christoffersen's tests at once.

    Parameters
    ----------
    hits : bool array [day, ...]
        Whether the loss exceeded VaR.
    level : float or array
        The confidence level; or one for each place along the last axis.

    Returns
    -------
    CoverageTest
        The statistic is a likelihood ratio, taken for chi-squared with 2 degrees of freedom.
    """
    return _test(
        "conditional coverage", kupiec(hits, level).statistic + christoffersen(hits).statistic, 2
    )


def traffic_light(hits: ArrayLike, level: ArrayLike = 0.99, days: int | None = 250) -> TrafficLight:
    """The Basel zone of a VaR, from its recent exceedances.

    Parameters
    ----------
    hits : bool array [day, ...]
        Whether the loss exceeded VaR.
    level : float or array
        The confidence level; or one for each place along the last axis.
    days : int or None
        How many of the last days count; None for all.

    Returns
    -------
    TrafficLight
    """
    hits = _as_hits(hits)
    if days is not None:
        hits = hits[-as_count(days, "days") :]
    count = hits.sum(0)
    probability = bdtr(count, len(hits), rates_of(level, hits))
    zone = np.array(["green", "yellow", "red"])[
        np.digitize(probability, [0.95, 0.9999]) * (count > 0)
    ]
    return TrafficLight(
        name="traffic light",
        zone=zone,
        exceedances=count,
        days=0 * count + len(hits),
        probability=probability,
    )


def finite_or_zero(es: Any) -> Any:
    """An infinite ES becomes 0, which the tests and scores also take for no forecast."""
    return np.where(np.isposinf(es), 0, es)


def as_forecasts(losses: Any, *forecasts: Any) -> list[Any]:
    arrays = [
        as_floats(losses, "losses"),
        *(as_floats(each, "each forecast") for each in forecasts),
    ]
    if (
        not arrays[0].ndim
        or not arrays[0].size
        or any(array.ndim not in (0, arrays[0].ndim) for array in arrays)
    ):
        raise ValueError(
            "losses and forecasts need the same axes, with days first; got the shapes"
            f" {[array.shape for array in arrays]}"
        )
    return list(np.broadcast_arrays(*arrays))


def quantile_loss(losses: ArrayLike, var: ArrayLike, level: ArrayLike = 0.99) -> Floats:
    """The mean pinball loss of a VaR. The true quantile minimises it, so lower is better.

    Parameters
    ----------
    losses, var : array [day, ...]
        What was lost, and its forecast.
    level : float or array
        The confidence level; or one for each place along the last axis.

    Returns
    -------
    array [...]
        In the unit of the losses.
    """
    losses, var = as_forecasts(losses, var)
    return quantile_losses(losses, var, rates_of(level, losses)).mean(0)


def quantile_losses(losses: Any, var: Any, rates: Any) -> Any:
    return (rates - (losses > var)) * (var - losses)


def joint_score(
    losses: ArrayLike, var: ArrayLike, es: ArrayLike, level: ArrayLike = 0.99
) -> Floats:
    """Fissler and Ziegel's score of VaR and ES together, in the form whose gaps have no unit.

    A day scores (VaR + max(loss - VaR, 0) / (1 - level)) / ES + log ES - 1. The true pair minimises
    its mean, so lower is better.

    Parameters
    ----------
    losses, var, es : array [day, ...]
        What was lost, and its forecasts.
    level : float or list
        The confidence level; or one for each place along the last axis.

    Returns
    -------
    array, [...]
        The mean over the days; NaN where some ES is not finite and positive.
    """
    losses, var, es = as_forecasts(losses, var, finite_or_zero(es))
    return joint_scores(losses, var, es, rates_of(level, losses)).mean(0)


def joint_scores(losses: Any, var: Any, es: Any, rates: Any) -> Any:
    es = np.where((es > 0) & (es < np.inf), es, np.nan)
    return (var + np.maximum(losses - var, 0) / rates) / es + np.log(es) - 1


def es_test(
    losses: ArrayLike, var: ArrayLike, es: ArrayLike, draws: int = 10_000, seed: int = 0
) -> CoverageTest:
    """McNeil and Frey's test that, where VaR was exceeded, loss / ES averages 1 and not more.

    Parameters
    ----------
    losses, var, es : array [day, ...]
        What was lost, and its forecasts. It needs five exceedances, and a finite, positive ES.
    draws, seed : int
        Of the bootstrap behind the p-value.

    Returns
    -------
    CoverageTest
        The statistic is Student's. The p-value is one-sided: a small one says that ES is too low.
    """
    losses, var, es = as_forecasts(losses, var, finite_or_zero(es))
    draws, rng = as_draws(draws), np.random.default_rng(as_seed(seed))
    statistic, p_value = (np.full(losses.shape[1:], np.nan) for _ in range(2))

    def student(ratios: Any) -> Any:
        with np.errstate(invalid="ignore", divide="ignore"):
            return ratios.mean(-1) / ratios.std(-1, ddof=1) * ratios.shape[-1] ** 0.5

    for cell in np.ndindex(losses.shape[1:]):
        days = np.flatnonzero(losses[:, *cell] > var[:, *cell])
        if len(days) >= 5 and (es[days, *cell] > 0).all():
            gaps = losses[days, *cell] / es[days, *cell] - 1
            statistic[cell] = student(gaps)
            resampled = student(rng.choice(gaps - gaps.mean(), (draws, len(days))))
            p_value[cell] = (1 + (resampled >= statistic[cell]).sum()) / (1 + draws)
    statistic, p_value = statistic[()], p_value[()]
    return CoverageTest(
        name="ES", statistic=statistic, p_value=p_value, informative=~np.isnan(statistic)
    )
