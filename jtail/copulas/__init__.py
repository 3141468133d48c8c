"""Copulas: NumPyro distributions on the unit cube."""

from jtail.copulas._amh import AMH
from jtail.copulas._base import Copula, Estimate, TailDependence
from jtail.copulas._bb1 import BB1
from jtail.copulas._bb7 import BB7
from jtail.copulas._bounds import Comonotone, Countermonotone
from jtail.copulas._clayton import Clayton
from jtail.copulas._elliptical_family import EllipticalFamily
from jtail.copulas._empirical import Empirical
from jtail.copulas._extremal_t import ExtremalT
from jtail.copulas._frank import Frank
from jtail.copulas._galambos import Galambos, HuslerReiss
from jtail.copulas._gaussian import Gaussian
from jtail.copulas._generated import Archimedean
from jtail.copulas._gumbel import Gumbel
from jtail.copulas._hyperbolic import Hyperbolic
from jtail.copulas._independence import Independence
from jtail.copulas._joe import Joe
from jtail.copulas._logistic import Logistic
from jtail.copulas._max_linear import MaxLinear
from jtail.copulas._nelsen2 import Nelsen2
from jtail.copulas._nelsen12_14 import Nelsen12, Nelsen14
from jtail.copulas._nelsen19 import Nelsen19
from jtail.copulas._own_pickands import ExtremeValue
from jtail.copulas._plackett import Plackett
from jtail.copulas._rotated import Rotated
from jtail.copulas._student import StudentT
from jtail.copulas._tawn import Tawn
from jtail.copulas._vines._vine import Vine

__all__ = [
    "AMH",
    "BB1",
    "BB7",
    "Archimedean",
    "Clayton",
    "Comonotone",
    "Copula",
    "Countermonotone",
    "EllipticalFamily",
    "Empirical",
    "Estimate",
    "ExtremalT",
    "ExtremeValue",
    "Frank",
    "Galambos",
    "Gaussian",
    "Gumbel",
    "HuslerReiss",
    "Hyperbolic",
    "Independence",
    "Joe",
    "Logistic",
    "MaxLinear",
    "Nelsen2",
    "Nelsen12",
    "Nelsen14",
    "Nelsen19",
    "Plackett",
    "Rotated",
    "StudentT",
    "TailDependence",
    "Tawn",
    "Vine",
]
