"""Tests of whether a VaR was exceeded as often as it should be, and at unrelated times."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import bdtr, chdtrc, rel_entr

from jtail._arguments import as_count, as_draws, as_floats, as_levels, as_seed
from jtail._result import Result, text_table

if TYPE_CHECKING:
    import pandas as pd


class _Cells(Result):
    """A result whose fields, but for `name`, have the shape of `hits` without its first axis."""

    name: str

    def _columns(self) -> dict[str, Any]:
        return {key: np.ravel(value) for key, value in vars(self).items() if key != "name"}

    def to_frame(self) -> "pd.DataFrame":
        """One row for each series of hits."""
        import pandas as pd

        return pd.DataFrame(self._columns())

    def _text(self) -> str:
        columns = self._columns()
        rows = ([place, *row] for place, row in enumerate(zip(*columns.values(), strict=True)))
        return text_table([self.name, *columns], rows)


class CoverageTest(_Cells):
    """A test of forecasts. Where the data cannot inform it, statistic and p-value are NaN."""

    statistic: Any
    p_value: Any
    informative: Any


class TrafficLight(_Cells):
    """The Basel zone, from the chance that a correct VaR has at most this many exceedances."""

    zone: Any  # "green" below 95% or with none, "yellow" below 99.99%, else "red"
    exceedances: Any
    days: Any
    probability: Any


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


def kupiec(hits: Any, level: Any = 0.99) -> CoverageTest:
    """Kupiec's test that hits[day, ...] occur on a share 1 - `level` of days."""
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


def christoffersen(hits: Any) -> CoverageTest:
    """Christoffersen's test that a hit does not change the chance of one on the next day."""
    hits = _as_hits(hits)
    sides = np.stack([~hits, hits])
    pairs = (sides[:, None, :-1] & sides[None, :, 1:]).sum(2)
    expected = pairs.sum(0, keepdims=True) * pairs.sum(1, keepdims=True) / max(len(hits) - 1, 1)
    statistic = np.where(
        (expected > 0).all((0, 1)), 2 * rel_entr(pairs, expected).sum((0, 1)), np.nan
    )
    return _test("Christoffersen", statistic, 1)


def conditional_coverage(hits: Any, level: Any = 0.99) -> CoverageTest:
    """Both of those tests at once."""
    return _test(
        "conditional coverage", kupiec(hits, level).statistic + christoffersen(hits).statistic, 2
    )


def traffic_light(hits: Any, level: Any = 0.99, days: int | None = 250) -> TrafficLight:
    """The Basel zone for the last `days` of hits[day, ...], or for all of them with `days=None`."""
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


def quantile_loss(losses: Any, var: Any, level: Any = 0.99) -> Any:
    """The mean pinball loss of var[day, ...].

    The true quantile minimises it, so lower is better.
    """
    losses, var = as_forecasts(losses, var)
    return quantile_losses(losses, var, rates_of(level, losses)).mean(0)


def quantile_losses(losses: Any, var: Any, rates: Any) -> Any:
    return (rates - (losses > var)) * (var - losses)


def joint_score(losses: Any, var: Any, es: Any, level: Any = 0.99) -> Any:
    """Fissler and Ziegel's score of VaR and ES together, in the form whose gaps have no unit.

    A day scores (VaR + max(loss - VaR, 0) / (1 - level)) / ES + log ES - 1. The true pair minimises
    its mean, so lower is better.

    Parameters
    ----------
    losses, var, es : array, [day, ...]
        What was lost, and its forecasts.
    level : float or list
        The confidence level; or one for each place along the last axis.

    Returns
    -------
    array, [...]
        The mean over the days; NaN where some ES is not finite and positive.
    """
    losses, var, es = as_forecasts(losses, var, np.where(np.isposinf(es), 0, es))
    return joint_scores(losses, var, es, rates_of(level, losses)).mean(0)


def joint_scores(losses: Any, var: Any, es: Any, rates: Any) -> Any:
    es = np.where((es > 0) & (es < np.inf), es, np.nan)
    return (var + np.maximum(losses - var, 0) / rates) / es + np.log(es) - 1


def es_test(losses: Any, var: Any, es: Any, draws: int = 10_000, seed: int = 0) -> CoverageTest:
    """McNeil and Frey's test that, where VaR was exceeded, loss / ES averages 1 and not more.

    The statistic is Student's, and its one-sided p-value comes from a bootstrap. A small one says
    that ES is too low. It needs five exceedances, and an ES that is finite and positive.
    """
    losses, var, es = as_forecasts(losses, var, np.where(np.isposinf(es), 0, es))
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
