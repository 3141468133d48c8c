"""Ranking backtests of the same portfolios, with Diebold and Mariano's test of each gap."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtr

from jtail._arguments import as_choice
from jtail._result import Result, counted, label_of, paragraphs, percent, show, text_table
from jtail._types import Flags, Floats, Ints
from jtail.risk._backtest_result import Backtest
from jtail.risk._coverage import joint_scores, quantile_losses
from jtail.risk._forecast import Forecast

if TYPE_CHECKING:
    import pandas as pd

_FEWEST_DAYS = 20


class BacktestComparison(Result):
    """Backtests side by side, on the days that all of them have. Lower scores are better.

    Attributes
    ----------
    quantile_loss, joint_score, exceedances : array [model, portfolio, level]
        The models are in the order of `names`, as they were given.
    statistic, p_value : array [model, model, portfolio, level]
        Diebold and Mariano's, for the `score` named. Above 0, the first model did worse.
    names : tuple of str
        Of the models.
    score : {"quantile", "joint"}
        What they are ranked and tested by.
    dates : index [day]
        The days that all of them have.
    levels : array [level]
        The confidence levels.
    portfolios : tuple of str
        Their labels.
    """

    names: tuple[str, ...]
    quantile_loss: Floats
    joint_score: Floats
    exceedances: Ints
    statistic: Floats
    p_value: Floats
    score: str
    dates: pd.Index
    levels: Floats
    portfolios: tuple[str, ...]

    @property
    def _leaders(self) -> Any:
        scores = self.quantile_loss if self.score == "quantile" else self.joint_score
        return np.where(np.isnan(scores), np.inf, scores).argmin(0)

    @property
    def best(self) -> NDArray[np.object_]:
        """[portfolio, level]: the name of the model with the lowest score."""
        return np.array(self.names, object)[self._leaders]

    @property
    def _against_best(self) -> Floats:
        return np.take_along_axis(self.p_value, self._leaders[None, None], 1)[:, 0]

    @property
    def beaten(self) -> Flags:
        """[model, portfolio, level]: whether it did worse than the best, beyond chance at 5%.

        The best was picked from the same data, so the 5% is shared among all the pairs.
        """
        return self._against_best < 0.1 / (len(self.names) * (len(self.names) - 1))

    def _columns(self) -> dict[str, Any]:
        shown = {
            name: getattr(self, name) for name in ("exceedances", "quantile_loss", "joint_score")
        }
        return shown | {"p_value": self._against_best, "beaten": self.beaten}

    def to_frame(self) -> pd.DataFrame:
        """One row for each model, portfolio and level. `p_value` is that against the best.

        Returns
        -------
        pandas.DataFrame
            The exceedances, both scores, that p-value, and whether the model is beaten.
        """
        import pandas as pd

        index = pd.MultiIndex.from_product(
            [self.names, self.portfolios, self.levels], names=["model", "portfolio", "level"]
        )
        return pd.DataFrame({key: value.ravel() for key, value in self._columns().items()}, index)

    def _text(self) -> str:
        columns, leaders, rows = self._columns(), self._leaders, []
        for p, k, m in np.ndindex(*leaders.shape, len(self.names)):
            count, loss, score, chance, beaten = (own[m, p, k] for own in columns.values())
            test = ["", "best"] if m == leaders[p, k] else [f"{chance:.3f}", "beaten" * int(beaten)]
            place = self.names[m], self.portfolios[p], percent(self.levels[k])
            rows.append([*place, count, loss, score, *test])
        header = [
            "model",
            "portfolio",
            "level",
            "exceeded",
            "quantile loss",
            "joint score",
            "p",
            "",
        ]
        span = " to ".join(show(label_of(self.dates[end])) for end in (0, -1))
        head = (
            f"{counted(len(self.dates), 'forecast')}, {span}; p is Diebold and Mariano's against"
            f" the best {'quantile loss' if self.score == 'quantile' else 'joint score'}"
        )
        return paragraphs(head, text_table(header, rows))


def compare_backtests(
    backtests: Mapping[str, Backtest | Forecast], score: Literal["quantile", "joint"] = "quantile"
) -> BacktestComparison:
    """Score several backtests on their common days, and test whether the gaps are beyond chance.

    Parameters
    ----------
    backtests : dict
        By name, each a `Backtest`, or a `Forecast` that has one. They need the same portfolios,
        levels and horizon, and are matched by their dates.
    score : {"quantile", "joint"}
        What to rank and test by: the quantile loss of VaR, or `joint_score` of VaR and ES.

    Returns
    -------
    BacktestComparison

    Examples
    --------
    >>> import jtail
    >>> prices = jtail.demo_prices()["USD"].loc["2005":"2010"]
    >>> tests = {name: jtail.forecast(prices, model=name) for name in ("historical", "riskmetrics")}
    >>> jtail.risk.compare_backtests(tests).best
    array([['riskmetrics']], dtype=object)
    """
    as_choice(score, "score", ["quantile", "joint"])
    if not isinstance(backtests, Mapping) or len(backtests) < 2:
        raise ValueError('give at least two backtests by name, as in {"mine": a, "theirs": b}')
    named: Any = {str(name): getattr(own, "backtest", own) for name, own in backtests.items()}
    for name, own in named.items():
        if not isinstance(own, Backtest):
            raise ValueError(f"{name!r} is no backtest, nor a forecast that has one")
    dates, (losses, var, es) = _on_common_days(named)
    first = next(iter(named.values()))
    daily = {
        "quantile": quantile_losses(losses, var, 1 - first.levels),
        "joint": joint_scores(losses, var, es, 1 - first.levels),
    }
    statistic = _diebold_mariano(daily[score][:, :, None] - daily[score][:, None])
    return BacktestComparison(
        names=tuple(named),
        quantile_loss=daily["quantile"].mean(0),
        joint_score=daily["joint"].mean(0),
        exceedances=(losses > var).sum(0),
        statistic=statistic,
        p_value=2 * stdtr(len(dates) - 1, -abs(statistic)),
        score=score,
        dates=dates,
        levels=first.levels,
        portfolios=first.portfolios,
    )


def _on_common_days(named: dict[str, Backtest]) -> tuple[Any, list[Floats]]:
    """Those days, and the losses, VaR and ES as [day, model, portfolio, level]."""
    import pandas as pd

    (leader, first), *_ = named.items()
    days = [pd.Index(own.dates)[~np.isnan(own.var[:, 0, 0])] for own in named.values()]
    dates, parts = functools.reduce(pd.Index.intersection, days), []
    if len(dates) < _FEWEST_DAYS:
        raise ValueError(
            f"the backtests have {counted(len(dates), 'day')} in common, and a comparison needs"
            f" {_FEWEST_DAYS}; give them the same prices and horizon"
        )
    for name, own in named.items():
        rows, order = pd.Index(own.dates).get_indexer(dates), np.argsort(own.levels)
        if len(order) != len(first.levels) or (own.levels[order] != np.sort(first.levels)).any():
            raise ValueError(f"{name!r} and {leader!r} have different levels")
        order = order[np.argsort(np.argsort(first.levels))]
        parts.append((-own.pnl[rows, :, None], own.var[rows][..., order], own.es[rows][..., order]))
        losses, size = parts[-1][0], abs(parts[0][0]).max()
        if losses.shape != parts[0][0].shape or abs(losses - parts[0][0]).max() > 1e-6 * size:
            raise ValueError(
                f"{name!r} and {leader!r} have different P&L on the same days, so they do not"
                " forecast the same thing; give them the same prices, holdings, horizon and pnl"
            )
    return dates, [np.stack(field, 1) for field in zip(*parts, strict=True)]


def _diebold_mariano(gaps: Floats) -> Floats:
    """The mean of gaps[day, ...] over its error, by Newey and West. Equal scores give 0."""
    days, mean = len(gaps), gaps.mean(0)
    centred, reach = gaps - mean, int(days ** (1 / 3)) + 1
    variance = sum(
        (2 - (lag == 0)) * (1 - lag / reach) * (centred[lag:] * centred[: days - lag]).sum(0)
        for lag in range(reach)
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(mean == 0, 0, mean / np.sqrt(variance / (days * (days - 1))))
