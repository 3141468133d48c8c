"""Fitting margins and copulas to data."""

from jtail.inference._fit import fit
from jtail.inference._results import Fit

__all__ = ["Fit", "fit"]
