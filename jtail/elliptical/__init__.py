"""Elliptical laws mu + R A U, and their extremes when R is regularly varying."""

from jtail.elliptical._extremes import limit_cdf, max_stable_cdf, spectral_density, tail_coefficient
from jtail.elliptical._law import Elliptical
from jtail.elliptical._radii import normal_radius, student_radius

__all__ = [
    "Elliptical",
    "limit_cdf",
    "max_stable_cdf",
    "normal_radius",
    "spectral_density",
    "student_radius",
    "tail_coefficient",
]
