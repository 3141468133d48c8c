"""Models of how variances and correlations move. `jtail.fit` and `jtail.fit_garch` fit them."""

from jtail.volatility._dcc import DCC
from jtail.volatility._dynamics import Filtered
from jtail.volatility._egarch import EGARCH
from jtail.volatility._elliptical import EllipticalGARCH
from jtail.volatility._ewma import EWMA
from jtail.volatility._garch import GARCH
from jtail.volatility._joint import GarchJoint

__all__ = ["DCC", "EGARCH", "EWMA", "GARCH", "EllipticalGARCH", "Filtered", "GarchJoint"]
