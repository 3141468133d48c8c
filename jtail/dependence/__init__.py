"""Estimators of dependence from ranks alone."""

from jtail.dependence import kernels
from jtail.dependence._coefficients import (
    EllipticalTail,
    elliptical_tail_coefficient,
    tail_coefficient,
    tail_independence,
)
from jtail.dependence._correlation import (
    kendall_correlation,
    kendall_tau,
    nearest_correlation,
    spearman_rho,
)
from jtail.dependence._directions import (
    angle_grid,
    exceedance_probability,
    extremal_coefficient,
    extreme_measure,
    spectral_measure,
    tail_function,
    tail_psi,
)
from jtail.dependence._extreme_copula import ExtremeCopula, extreme_copula
from jtail.dependence._maxima import ExtremeValueTest, extreme_value_test
from jtail.dependence._pickands import Pickands, pickands
from jtail.dependence._ranks import empirical_copula, pseudo_observations
from jtail.dependence._results import (
    Exceedance,
    TailCoefficient,
    TailCurve,
    TailEstimate,
    TailIndependence,
)
from jtail.dependence._sphere import ExtremeDirections, extreme_directions

__all__ = [
    "EllipticalTail",
    "Exceedance",
    "ExtremeCopula",
    "ExtremeDirections",
    "ExtremeValueTest",
    "Pickands",
    "TailCoefficient",
    "TailCurve",
    "TailEstimate",
    "TailIndependence",
    "angle_grid",
    "elliptical_tail_coefficient",
    "empirical_copula",
    "exceedance_probability",
    "extremal_coefficient",
    "extreme_copula",
    "extreme_directions",
    "extreme_measure",
    "extreme_value_test",
    "kendall_correlation",
    "kendall_tau",
    "kernels",
    "nearest_correlation",
    "pickands",
    "pseudo_observations",
    "spearman_rho",
    "spectral_measure",
    "tail_coefficient",
    "tail_function",
    "tail_independence",
    "tail_psi",
]
