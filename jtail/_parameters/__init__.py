"""Families own their parameters: each declares a *kind* for every one, and names its children.

Code outside a family asks the kind for what it needs, and never looks at a parameter's name.
"""

from jtail._parameters._correlation import Correlation
from jtail._parameters._factors import Factors, loadings_of
from jtail._parameters._family import (
    Family,
    Form,
    entries,
    kinds_of,
    owners_of,
    parameters_of,
    parts_of,
    with_parameters,
)
from jtail._parameters._kinds import (
    CHANCE,
    GAUSSIAN,
    Bound,
    Chance,
    Chart,
    Degrees,
    Limit,
    Location,
    LogLocation,
    Parameter,
    Positive,
    Rate,
    Scale,
    Stretch,
)

__all__ = [
    "CHANCE",
    "GAUSSIAN",
    "Bound",
    "Chance",
    "Chart",
    "Correlation",
    "Degrees",
    "Factors",
    "Family",
    "Form",
    "Limit",
    "Location",
    "LogLocation",
    "Parameter",
    "Positive",
    "Rate",
    "Scale",
    "Stretch",
    "entries",
    "kinds_of",
    "loadings_of",
    "owners_of",
    "parameters_of",
    "parts_of",
    "with_parameters",
]
