"""Extreme value analysis: block maxima, peaks over thresholds, the tail index and joint periods."""

from jtail.extremes._blocks import BlockMaxima, block_maxima
from jtail.extremes._demo import demo_gauges
from jtail.extremes._fit import fit_gev, fit_gpd
from jtail.extremes._gev_fit import GevFit
from jtail.extremes._gpd_fit import GpdFit
from jtail.extremes._isolines import Isolines, isolines
from jtail.extremes._joint import joint_exceedance
from jtail.extremes._joint_fit import fit_joint_gpd
from jtail.extremes._joint_results import JointGpdFit
from jtail.extremes._norming import norming_constants
from jtail.extremes._peaks import ExtremalIndex, Peaks, extremal_index, peaks_over_threshold
from jtail.extremes._periods import joint_return_period, joint_return_period_interval
from jtail.extremes._results import Bounds, ExtremeFit
from jtail.extremes._tail_index import MeanExcess, TailIndex, hill, mean_excess, moment_estimator
from jtail.extremes._threshold import Stability, Threshold, choose_threshold, parameter_stability

__all__ = [
    "BlockMaxima",
    "Bounds",
    "ExtremalIndex",
    "ExtremeFit",
    "GevFit",
    "GpdFit",
    "Isolines",
    "JointGpdFit",
    "MeanExcess",
    "Peaks",
    "Stability",
    "TailIndex",
    "Threshold",
    "block_maxima",
    "choose_threshold",
    "demo_gauges",
    "extremal_index",
    "fit_gev",
    "fit_gpd",
    "fit_joint_gpd",
    "hill",
    "isolines",
    "joint_exceedance",
    "joint_return_period",
    "joint_return_period_interval",
    "mean_excess",
    "moment_estimator",
    "norming_constants",
    "parameter_stability",
    "peaks_over_threshold",
]
