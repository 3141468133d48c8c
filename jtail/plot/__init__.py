"""Matplotlib views of models and results. Each function returns its figure."""

from jtail.plot._backtest import backtest, parameters
from jtail.plot._copulas import (
    contours,
    density,
    elliptical_tail_coefficient,
    spectral_density,
    tail_dependence,
)

__all__ = [
    "backtest",
    "contours",
    "density",
    "elliptical_tail_coefficient",
    "parameters",
    "spectral_density",
    "tail_dependence",
]
