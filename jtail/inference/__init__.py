"""Fitting margins and copulas to data, and judging the fits."""

from jtail.inference._bootstrap import Bootstrap
from jtail.inference._compare import Comparison, compare
from jtail.inference._elliptical_garch import EllipticalGarchFit, fit_elliptical_garch
from jtail.inference._estimate import Estimate, estimate
from jtail.inference._fit import fit, fit_copula, fit_margin
from jtail.inference._fit_garch import fit_garch
from jtail.inference._garch_results import GarchFit
from jtail.inference._goodness import GoodnessOfFit, goodness_of_fit
from jtail.inference._intervals import Interval
from jtail.inference._moment_fit import MomentFit
from jtail.inference._posterior import BayesianFit
from jtail.inference._results import Fit
from jtail.inference._staged_fit import StagedFit
from jtail.inference._unconstrain import unconstrain

__all__ = [
    "BayesianFit",
    "Bootstrap",
    "Comparison",
    "EllipticalGarchFit",
    "Estimate",
    "Fit",
    "GarchFit",
    "GoodnessOfFit",
    "Interval",
    "MomentFit",
    "StagedFit",
    "compare",
    "estimate",
    "fit",
    "fit_copula",
    "fit_elliptical_garch",
    "fit_garch",
    "fit_margin",
    "goodness_of_fit",
    "unconstrain",
]
