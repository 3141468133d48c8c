"""Univariate laws that hand a copula both of their log tails."""

from jtail.margins._base import Margin
from jtail.margins._beta import Beta
from jtail.margins._burr import Burr
from jtail.margins._censored import CensoredGPD
from jtail.margins._counts import NegativeBinomial, Poisson
from jtail.margins._extreme import GEV, GPD
from jtail.margins._gamma import Gamma
from jtail.margins._laplace import Laplace
from jtail.margins._logistic import GeneralisedLogistic
from jtail.margins._lognormal import LogNormal
from jtail.margins._normal import Normal
from jtail.margins._pearson import LogPearson3, Pearson3
from jtail.margins._sampled import Empirical, Spliced
from jtail.margins._skew_student import SkewStudentT
from jtail.margins._student import StudentT
from jtail.margins._truncated import Truncated
from jtail.margins._weibull import Weibull
from jtail.margins._zero_inflated import ZeroInflated

__all__ = [
    "GEV",
    "GPD",
    "Beta",
    "Burr",
    "CensoredGPD",
    "Empirical",
    "Gamma",
    "GeneralisedLogistic",
    "Laplace",
    "LogNormal",
    "LogPearson3",
    "Margin",
    "NegativeBinomial",
    "Normal",
    "Pearson3",
    "Poisson",
    "SkewStudentT",
    "Spliced",
    "StudentT",
    "Truncated",
    "Weibull",
    "ZeroInflated",
]
