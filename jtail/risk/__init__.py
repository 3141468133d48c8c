"""Value-at-Risk, expected shortfall and backtests."""

from jtail.risk._backtest import backtest
from jtail.risk._backtest_result import Backtest
from jtail.risk._coverage import (
    CoverageTest,
    TrafficLight,
    christoffersen,
    conditional_coverage,
    kupiec,
    traffic_light,
)
from jtail.risk._measures import Risk, historical, value_at_risk, variance_covariance

__all__ = [
    "Backtest",
    "CoverageTest",
    "Risk",
    "TrafficLight",
    "backtest",
    "christoffersen",
    "conditional_coverage",
    "historical",
    "kupiec",
    "traffic_light",
    "value_at_risk",
    "variance_covariance",
]
