"""Univariate laws that hand a copula both of their log tails."""

from jtail.margins._base import Margin
from jtail.margins._laplace import Laplace
from jtail.margins._normal import Normal
from jtail.margins._student import StudentT

__all__ = ["Laplace", "Margin", "Normal", "StudentT"]
