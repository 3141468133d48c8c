"""The result of a backtest."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from jtail._result import Result, counted, label_of, paragraphs, percent, show, text_table
from jtail._types import Flags, Floats, Ints
from jtail.risk import _coverage, _simulated_tests

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Backtest(Result):
    """Each day's forecast beside what then happened.

    A day whose fit failed has `converged` False, and is forecast from the last fit that held. If
    there is none yet, its VaR is NaN and the tests start after it.

    Attributes
    ----------
    var, es : array [day, portfolio, level]
        The forecasts, in money and positive for a loss.
    var_stderr, es_stderr : array [day, portfolio, level]
        Their sampling errors, from the draws or rows.
    capped_share : array [day, portfolio, level]
        The share of ES that comes from draws capped at `max_return`.
    depth : array [day, portfolio, level]
        How far into its forecast tail the loss reached: 0 up to VaR, and at most 1.
    pnl : array [day, portfolio]
        What was then gained, in money.
    params : dict of arrays [day, ...]
        By key, the values behind each forecast.
    converged, at_boundary : bool array [day]
        Whether the day's fit held, and whether a parameter ended on a limit of its range.
    dates : index or array [day]
        The prices' own labels, or else their row numbers. A forecast is dated by its last day.
    horizon : int
        The days in each forecast.
    length : int array [day]
        The returns behind the copula, which vary if the window adapts.
    levels : array [level]
        The confidence levels.
    portfolios : tuple of str
        Their labels.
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
    capped_share: Floats
    depth: Floats | None = None
    pnl: Floats
    params: dict[str, Floats]
    converged: Flags
    at_boundary: Flags
    dates: pd.Index | Ints
    horizon: int
    length: Ints | None = None
    levels: Floats
    portfolios: tuple[str, ...]
    names: tuple[str, ...]
    description: str
    notes: tuple[str, ...]

    @property
    def hits(self) -> Flags:
        """[day, portfolio, level]: whether the loss exceeded VaR."""
        return -self.pnl[..., None] > self.var

    @property
    def _tested(self) -> Flags:
        return self._since_first(self.hits)[0]

    def _since_first(self, *arrays: Any) -> list[Any]:
        return [array[~np.isnan(self.var[:, 0, 0])] for array in arrays]

    @property
    def failed(self) -> int:
        """The number of days whose fit did not converge."""
        return int((~self.converged).sum())

    @property
    def exceedances(self) -> Ints:
        """[portfolio, level]: on how many days the loss exceeded VaR."""
        return self.hits.sum(0)

    @property
    def exceedance_rate(self) -> Floats:
        """[portfolio, level]: the same, as a fraction of the days with a forecast."""
        return self._tested.mean(0)

    @property
    def kupiec(self) -> _coverage.CoverageTest:
        """[portfolio, level]: whether that rate is 1 - level."""
        return _coverage.kupiec(self._tested, self.levels)

    @property
    def christoffersen(self) -> _coverage.CoverageTest:
        """[portfolio, level]: whether exceedances are independent from day to day."""
        return _coverage.christoffersen(self._tested)

    @property
    def conditional_coverage(self) -> _coverage.CoverageTest:
        """[portfolio, level]: both tests at once."""
        return _coverage.conditional_coverage(self._tested, self.levels)

    @property
    def traffic_light(self) -> _coverage.TrafficLight:
        """[portfolio, level]: the Basel zone of the last 250 days."""
        return _coverage.traffic_light(self._tested, self.levels)

    @cached_property
    def dynamic_quantile(self) -> _coverage.CoverageTest:
        """[portfolio, level]: whether VaR, or the last four days, predicted the exceedances."""
        return _simulated_tests.dynamic_quantile(*self._outcomes[:2], self.levels)

    @property
    def acerbi_szekely(self) -> _coverage.CoverageTest:
        """[portfolio, level]: whether the losses beyond VaR added up to more than ES said."""
        return _simulated_tests.acerbi_szekely(*self._outcomes, self.levels)

    @property
    def du_escanciano(self) -> _coverage.CoverageTest:
        """[portfolio, level]: whether the losses reached as deep into the tail as they should."""
        return _simulated_tests.du_escanciano(self._since_first(self.depth)[0], self.levels)

    @property
    def joint_score(self) -> Floats:
        """[portfolio, level]: a score of VaR and ES together; lower is better."""
        return _coverage.joint_score(*self._outcomes, self.levels)

    @property
    def _outcomes(self) -> tuple[Any, Any, Any]:
        losses, var, es = self._since_first(-self.pnl[..., None], self.var, self.es)
        return losses, var, es

    @cached_property
    def _p_values(self) -> Floats:
        """[test, portfolio, level]: the verdict's, each times their number (Bonferroni)."""
        by_rate = _coverage.exact_kupiec(self.exceedances, len(self._tested), 1 - self.levels)
        others = self.christoffersen, self.dynamic_quantile, self.es_test
        return np.fmin(4 * np.array([by_rate, *(test.p_value for test in others)]), 1)

    @property
    def p_value(self) -> Floats:
        """[portfolio, level]: of the verdict's four tests together. Below 0.05, it fails."""
        return self._p_values.min(0)

    @cached_property
    def es_test(self) -> _coverage.CoverageTest:
        """[portfolio, level]: whether the losses beyond VaR were larger than ES said."""
        return _coverage.es_test(*self._outcomes)

    @property
    def quantile_loss(self) -> Floats:
        """[portfolio, level]: a score for ranking models on the same days; lower is better."""
        return _coverage.quantile_loss(*self._outcomes[:2], self.levels)

    def _places(self, portfolio: int | str, level: float | None) -> tuple[int, list[int]]:
        """The position of a portfolio, and those of one level or of all, in rising order."""
        labels, levels = self.portfolios, self.levels
        if portfolio not in labels and portfolio not in range(len(labels)):
            raise ValueError(
                f"portfolio must be a position below {len(labels)}, or one of {labels}; got"
                f" {portfolio!r}"
            )
        chosen = [k for k in np.argsort(levels) if level is None or np.isclose(levels[k], level)]
        if not chosen:
            raise ValueError(f"the backtest has the levels {levels.tolist()}; got {level!r}")
        return labels.index(portfolio) if isinstance(portfolio, str) else portfolio, chosen

    def verdict(self, portfolio: int | str = 0, level: float | None = None) -> str:
        """What the tests say, in plain words; by default of the highest level.

        Four tests share one chance of a false alarm, 5%: Kupiec's, by its exact law,
        Christoffersen's, the dynamic quantile test and `es_test`.

        Parameters
        ----------
        portfolio : int or str
            Its position or label.
        level : float, optional
            One of `levels`.

        Returns
        -------
        str
            Three sentences: the outcome, the count behind it, and the Basel zone.
        """
        p, (*_, k) = self._places(portfolio, level)
        days, count = len(self._tested), self.exceedances[p, k]
        expected, faults = days * (1 - self.levels[k]), []
        by_rate, by_runs, by_past, by_size = self._p_values[:, p, k] < 0.05
        if by_rate:
            faults.append(
                "that is too often to be chance, so it understates the risk"
                if count > expected
                else "that is too seldom to be chance, so it overstates the risk"
            )
        if by_runs:
            faults.append(
                "exceedances are not independent from one day to the next, so it is slow to follow"
                " the market"
            )
        elif by_past and not by_rate:
            faults.append(
                "exceedances could be foreseen from the VaR or from the last few days, so it is"
                " slow to follow the market"
            )
        if by_size:
            faults.append("the losses beyond it were larger than ES said")
        outcome = "fails" if faults else "passes" if expected >= 2 else "cannot be judged by"
        faults = faults or [
            "that is within chance" if expected >= 2 else "so few forecasts say little"
        ]
        return (
            f"The {percent(self.levels[k])} VaR {outcome} its backtest. It was exceeded"
            f" {counted(count, 'time')} in {counted(days, 'forecast')}, against {expected:.1f}"
            f" expected; {'; and '.join(faults)}. The Basel traffic light of the last"
            f" {self.traffic_light.days[p, k]:,} is {self.traffic_light.zone[p, k]}."
        )

    def to_frame(self) -> pd.DataFrame:
        """One row for each day, portfolio and level.

        Returns
        -------
        pandas.DataFrame
            The P&L, VaR and ES, whether VaR was exceeded, and whether the fit held.
        """
        import pandas as pd

        axes = [self.dates, self.portfolios, self.levels]
        columns = {
            "pnl": self.pnl[..., None],
            "var": self.var,
            "es": self.es,
            "hit": self.hits,
            "converged": self.converged[:, None, None],
        }
        return pd.DataFrame(
            {
                name: np.broadcast_to(column, self.var.shape).ravel()
                for name, column in columns.items()
            },
            pd.MultiIndex.from_product(axes, names=["date", "portfolio", "level"]),
        )

    def plot(
        self, portfolio: int | str = 0, level: float | None = None, ax: Axes | None = None
    ) -> Figure:
        """P&L against VaR, with the exceedances marked; see `jtail.plot.backtest`.

        Parameters
        ----------
        portfolio : int or str
            Its position or label.
        level : float, optional
            One of `levels`; by default all are drawn.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from jtail import plot

        return plot.backtest(self, portfolio, level, ax)

    def _text(self) -> str:
        days, light = len(self._tested), self.traffic_light
        counts, tests = (
            self.exceedances,
            (self.kupiec, self.christoffersen, self.dynamic_quantile, self.es_test),
        )
        span = " to ".join(show(label_of(self.dates[end])) for end in (0, -1))
        length = counted(len(self.dates), "day" if self.horizon == 1 else "period")
        head = (
            f"backtest: {self.description}\n{length}, {span}; {counted(self.failed, 'failed fit')}"
        )
        rows = [
            [
                name,
                percent(level),
                counts[p, k],
                f"{days * (1 - level):.1f}",
                f"{counts[p, k] / days:.2%}",
            ]
            + [f"{test.p_value[p, k]:.3f}" if test.informative[p, k] else "-" for test in tests]
            + [f"{light.zone[p, k]} ({light.exceedances[p, k]}/{light.days[p, k]})"]
            for p, name in enumerate(self.portfolios)
            for k, level in enumerate(self.levels)
        ]
        header = [
            "portfolio",
            "level",
            "exceeded",
            "expected",
            "rate",
            "Kupiec p",
            "Christoffersen p",
            "DQ p",
            "ES p",
            "Basel zone",
        ]
        return paragraphs(head, text_table(header, rows))
