"""Value-at-Risk, expected shortfall, forecasts and backtests."""

from jtail.risk._backtest import backtest
from jtail.risk._backtest_result import Backtest
from jtail.risk._contributions import Contributions, contributions
from jtail.risk._coverage import (
    CoverageTest,
    TrafficLight,
    christoffersen,
    conditional_coverage,
    es_test,
    joint_score,
    kupiec,
    quantile_loss,
    traffic_light,
)
from jtail.risk._forecast import Forecast, forecast
from jtail.risk._measures import Risk, historical, value_at_risk, variance_covariance
from jtail.risk._ranking import BacktestComparison, compare_backtests
from jtail.risk._sensitivity import Simulated, interval, simulate
from jtail.risk._simulated_tests import acerbi_szekely, du_escanciano, dynamic_quantile

__all__ = [
    "Backtest",
    "BacktestComparison",
    "Contributions",
    "CoverageTest",
    "Forecast",
    "Risk",
    "Simulated",
    "TrafficLight",
    "acerbi_szekely",
    "backtest",
    "christoffersen",
    "compare_backtests",
    "conditional_coverage",
    "contributions",
    "du_escanciano",
    "dynamic_quantile",
    "es_test",
    "forecast",
    "historical",
    "interval",
    "joint_score",
    "kupiec",
    "quantile_loss",
    "simulate",
    "traffic_light",
    "value_at_risk",
    "variance_covariance",
]
