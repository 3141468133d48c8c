"""Value-at-Risk, expected shortfall, forecasts, backtests, totals of losses and stress tests."""

from jtail.risk._aggregate import Aggregate, aggregate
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
from jtail.risk._demo import demo_claims
from jtail.risk._forecast import Forecast, forecast
from jtail.risk._measures import Risk, historical, value_at_risk, variance_covariance
from jtail.risk._ranking import BacktestComparison, compare_backtests
from jtail.risk._reverse_stress import ReverseStress, reverse_stress
from jtail.risk._sensitivity import Simulated, interval, simulate
from jtail.risk._simulated_tests import acerbi_szekely, du_escanciano, dynamic_quantile
from jtail.risk._stress import Stress, stress

__all__ = [
    "Aggregate",
    "Backtest",
    "BacktestComparison",
    "Contributions",
    "CoverageTest",
    "Forecast",
    "ReverseStress",
    "Risk",
    "Simulated",
    "Stress",
    "TrafficLight",
    "acerbi_szekely",
    "aggregate",
    "backtest",
    "christoffersen",
    "compare_backtests",
    "conditional_coverage",
    "contributions",
    "demo_claims",
    "du_escanciano",
    "dynamic_quantile",
    "es_test",
    "forecast",
    "historical",
    "interval",
    "joint_score",
    "kupiec",
    "quantile_loss",
    "reverse_stress",
    "simulate",
    "stress",
    "traffic_light",
    "value_at_risk",
    "variance_covariance",
]
