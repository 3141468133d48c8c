"""Copulas: NumPyro distributions on the unit cube."""

from jtail.copulas._base import Copula, Estimate, TailDependence
from jtail.copulas._clayton import Clayton
from jtail.copulas._frank import Frank
from jtail.copulas._gaussian import Gaussian
from jtail.copulas._gumbel import Gumbel
from jtail.copulas._independence import Independence
from jtail.copulas._rotated import Rotated
from jtail.copulas._student import StudentT

__all__ = [
    "Clayton",
    "Copula",
    "Estimate",
    "Frank",
    "Gaussian",
    "Gumbel",
    "Independence",
    "Rotated",
    "StudentT",
    "TailDependence",
]
