"""When did dependence change? Likelihood-ratio tests, and estimates from the rows since."""

from jtail.changepoint._adaptive import Adaptive, adaptive
from jtail.changepoint._segments import Segmentation, segment
from jtail.changepoint._single import ChangePoint, critical_value, likelihood_ratio

__all__ = [
    "Adaptive",
    "ChangePoint",
    "Segmentation",
    "adaptive",
    "critical_value",
    "likelihood_ratio",
    "segment",
]
