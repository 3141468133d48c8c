"""Univariate laws that hand a copula both of their log tails."""

from jtail.margins._base import Margin
from jtail.margins._extreme import GEV, GPD
from jtail.margins._laplace import Laplace
from jtail.margins._normal import Normal
from jtail.margins._sampled import Empirical, Spliced
from jtail.margins._skew_student import SkewStudentT
from jtail.margins._student import StudentT

__all__ = [
    "GEV",
    "GPD",
    "Empirical",
    "Laplace",
    "Margin",
    "Normal",
    "SkewStudentT",
    "Spliced",
    "StudentT",
]
