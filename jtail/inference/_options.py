"""A user's choices of what moves in a model, and of factors: the stages beyond the usual two."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jtail import copulas
from jtail._arguments import as_choice, as_count, as_floats
from jtail._parameters import kinds_of
from jtail._ranges import Range
from jtail.copulas._elliptical import Elliptical
from jtail.inference._filter_stage import filter_template
from jtail.inference._templates import free_keys, name_of, unrotated
from jtail.margins import Normal, SkewStudentT
from jtail.margins._wrapped import Wrapped
from jtail.volatility import DCC

_MOST_BY_PAIRS = 30  # series
MAX_LINEAR_ROUTE = (
    ". Fit it to the tail with dependence.extreme_copula(x, k, factors=q), and give its `model`"
    " margins with jtail.Joint"
)


class Options(NamedTuple):
    """The stages and settings of a fit beyond its margins and its copula."""

    filter: Any = None  # the template of each series' `Dynamics`
    dcc: Any = None  # the template of a `DCC`
    factors: int | None = None
    ties: str | None = None  # how ranks take them, as in `fit`

    def affords_pairs(self, series: int) -> bool:
        """Whether heavy ties get the pairwise likelihood unasked; it is slow for many series."""
        return series <= _MOST_BY_PAIRS and not self.factors

    @property
    def moves(self) -> bool:
        """Whether the next row's law depends on the last rows."""
        return bool(self.filter or self.dcc)


def as_options(
    template: Any, volatility: Any, correlation: Any, factors: Any, fixed: Any
) -> tuple[Options, Any]:
    """Check the options for a joint template. Also give what is left of `fixed` for it."""
    filter, dcc = _filter_for(template, volatility), None
    if as_choice(correlation, "correlation", [None, "dcc"]) and template.dim > 1:
        _need_family(template.copula, (copulas.Gaussian, copulas.StudentT), 'correlation="dcc"')
        dcc = DCC._make(np.float64(np.nan), np.float64(np.nan), None, None, None)
    if factors is not None and template.dim > 1:
        _need_family(template.copula, Elliptical, "factors")
        factors = as_count(factors, "factors", 1, template.dim - 1)
    options = Options(filter, dcc, factors if template.dim > 1 else None)
    if not isinstance(fixed, Mapping):
        return options, fixed
    taken = {name for margin in template.margins for name in margin._parameters()}
    own = {name: fixed[name] for name in fixed if filter and name in {*filter._can_fix} - taken}
    weights = {
        key.removeprefix(DCC._root): fixed[key] for key in fixed if dcc and key in kinds_of(dcc)
    }
    options = options._replace(filter=with_held(filter, own), dcc=with_held(dcc, weights))
    if weights:
        total = np.nansum([options.dcc.a, options.dcc.b])
        Range(0, 1, has_low=True).check(total, "dcc.a + dcc.b")
    used = {*own, *(DCC._root + name for name in weights)}
    return options, {key: value for key, value in fixed.items() if key not in used}


def as_ties(ties: Any) -> str | None:
    return as_choice(ties, "ties", [None, "intervals", "average"])


def with_held(template: Any, fixed: dict[str, Any]) -> Any:
    """A filter's or a DCC's template, with some parameters held. None sets one free."""
    for name, value in fixed.items():
        what = f"fixed[{template._root + name!r}]"
        number: Any = np.float64(np.nan)
        if value is not None:
            number = as_floats(value, what)[()]
            if number.ndim:
                raise ValueError(f"{what} must be one number; got the shape {number.shape}")
            template._parameters()[name].valid.check(number, what)
        template = template._with(**{name: number})
    return template


def _need_family(copula: Any, kinds: Any, what: str) -> None:
    if not isinstance(copula, kinds):
        raise ValueError(
            f'{what} needs a copula with a correlation matrix, "gaussian" or "student"; got'
            f" {name_of(copula)!r}"
            + MAX_LINEAR_ROUTE
            * isinstance(unrotated(copula), copulas.MaxLinear)
        )


def _filter_for(template: Any, volatility: Any) -> Any:
    """The filter's template. Its shocks are normal or skewed t if all margins are, and else t."""
    for margin in template.margins if volatility else ():
        kinds = {kind.shifts for kind in kinds_of(margin).values() if kind.power}
        if kinds != {True, False} or isinstance(margin, Wrapped):
            raise ValueError(
                f"the {name_of(margin)} margin cannot be shifted and scaled, as the residuals of a"
                " filter must be; choose another, or drop `volatility`"
            )
    families = {type(margin) for margin in template.margins}
    law = name_of(*families) if families in ({Normal}, {SkewStudentT}) else "student"
    filter = filter_template(volatility, law)
    # Where nothing else is to be fitted, the law of the innovations changes no residual.
    plain = filter_template(volatility, "normal")
    return filter if plain and free_keys(plain) else plain
