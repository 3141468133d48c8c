"""GARCH models of volatility. `jtail.fit_garch` and `jtail.fit_elliptical_garch` fit them."""

from jtail.volatility._dynamics import Filtered
from jtail.volatility._elliptical import EllipticalGARCH
from jtail.volatility._garch import GARCH
from jtail.volatility._joint import GarchJoint

__all__ = ["GARCH", "EllipticalGARCH", "Filtered", "GarchJoint"]
