"""Matplotlib views of models and results. Each function returns its figure."""

from jtail.plot._backtest import backtest, parameters
from jtail.plot._copulas import (
    contours,
    density,
    elliptical_tail_coefficient,
    spectral_density,
    tail_dependence,
)
from jtail.plot._extremes import (
    autocorrelation,
    extreme_fit,
    hill,
    kernel_density,
    mean_excess,
    pp,
    qq,
    return_level,
    stability,
)

__all__ = [
    "autocorrelation",
    "backtest",
    "contours",
    "density",
    "elliptical_tail_coefficient",
    "extreme_fit",
    "hill",
    "kernel_density",
    "mean_excess",
    "parameters",
    "pp",
    "qq",
    "return_level",
    "spectral_density",
    "stability",
    "tail_dependence",
]
