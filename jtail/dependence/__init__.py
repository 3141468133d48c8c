"""Estimators of dependence from ranks alone."""

from jtail.dependence._correlation import (
    kendall_correlation,
    kendall_tau,
    nearest_correlation,
    spearman_rho,
)
from jtail.dependence._ranks import empirical_copula, pseudo_observations

__all__ = [
    "empirical_copula",
    "kendall_correlation",
    "kendall_tau",
    "nearest_correlation",
    "pseudo_observations",
    "spearman_rho",
]
