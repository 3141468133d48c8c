"""Matplotlib views of models and results. Each function returns its figure."""

from jtail.plot._backtest import backtest, parameters
from jtail.plot._changes import adaptive, change_point, segments
from jtail.plot._copulas import (
    contours,
    density,
    elliptical_tail_coefficient,
    extreme_directions,
    spectral_density,
    tail_dependence,
)
from jtail.plot._credit import loss_tails
from jtail.plot._extreme_copulas import extreme_copula, pickands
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
from jtail.plot._fits import (
    allocation,
    comparison,
    contributions,
    curve,
    draws,
    fit,
    prices,
    scenario,
    volatility,
)
from jtail.plot._isolines import isolines
from jtail.plot._ranks import copula_corner, inverse_ranks
from jtail.plot._tails import (
    spectral_measure,
    tail_coefficient,
    tail_function,
    tail_matrix,
    tail_overview,
    tail_surface,
)
from jtail.plot._vines import vine

__all__ = [
    "adaptive",
    "allocation",
    "autocorrelation",
    "backtest",
    "change_point",
    "comparison",
    "contours",
    "contributions",
    "copula_corner",
    "curve",
    "density",
    "draws",
    "elliptical_tail_coefficient",
    "extreme_copula",
    "extreme_directions",
    "extreme_fit",
    "fit",
    "hill",
    "inverse_ranks",
    "isolines",
    "kernel_density",
    "loss_tails",
    "mean_excess",
    "parameters",
    "pickands",
    "pp",
    "prices",
    "qq",
    "return_level",
    "scenario",
    "segments",
    "spectral_density",
    "spectral_measure",
    "stability",
    "tail_coefficient",
    "tail_dependence",
    "tail_function",
    "tail_matrix",
    "tail_overview",
    "tail_surface",
    "vine",
    "volatility",
]
