"""Value-at-Risk, expected shortfall and backtests."""

from jtail.risk._backtest import backtest
from jtail.risk._backtest_result import Backtest
from jtail.risk._contributions import Contributions, contributions
from jtail.risk._coverage import (
    CoverageTest,
    TrafficLight,
    christoffersen,
    conditional_coverage,
    es_test,
    kupiec,
    quantile_loss,
    traffic_light,
)
from jtail.risk._measures import Risk, historical, value_at_risk, variance_covariance
from jtail.risk._sensitivity import Simulated, interval, simulate

__all__ = [
    "Backtest",
    "Contributions",
    "CoverageTest",
    "Risk",
    "Simulated",
    "TrafficLight",
    "backtest",
    "christoffersen",
    "conditional_coverage",
    "contributions",
    "es_test",
    "historical",
    "interval",
    "kupiec",
    "quantile_loss",
    "simulate",
    "traffic_light",
    "value_at_risk",
    "variance_covariance",
]
