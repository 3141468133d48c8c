"""*Scores*: each row's log density, with its slopes in the parameters.

They are all that the search, the standard errors and the likelihood ratios need of a family, so a
family compiles once. Parameters come as numbers[set, number], and data as [set, variable, row].
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jtail._parameters import Form
from jtail.copulas import Copula
from jtail.inference._search import average
from jtail.special._elementary import log
from jtail.special._store import stored
from jtail.special._tails import Tails
from jtail.special._tiles import over_rows, prepare_rows, summed_rows
from jtail.volatility._dynamics import Dynamics

WIDTH = 256  # of a lane


class Scores(NamedTuple):
    """The values and slopes of a function of each row, which is usually its log density."""

    value: Any  # [set, row]
    by_number: Any  # [number, set, row]
    by_data: Any = None  # [variable, set, row], if asked for
    others: Any = None  # further results, without slopes

    def rows(self) -> Any:
        return self.by_number

    def mean(self, weights: Any) -> tuple[Any, Any]:
        """The average value[set], and its slopes[set, number]."""
        return average(self.value, weights), average(self.by_number, weights).T


def with_slopes(
    function: Callable[[Array, Array], Any], numbers: Array, data: Array, by_data: bool
) -> Scores:
    """The `Scores` of one lane. function(numbers, data) gives the values and any other results."""

    def along(tangent: Array) -> Any:
        return jax.jvp(lambda own: function(own, data), (numbers,), (tangent,), has_aux=True)

    def summed(data: Array) -> Any:  # rows do not affect each other
        return jax.tree.map(jnp.sum, function(numbers, data)[0])

    eye = jnp.eye(len(numbers), dtype=data.dtype)
    value, slopes, others = jax.vmap(along, out_axes=(None, 0, None))(eye)
    return Scores(value, slopes, jax.jacrev(summed)(data) if by_data else None, others)


def _log_density(law: Any, data: Array) -> Array:
    """A copula's log density at logits, a filter's at a series and weights, or a margin's.

    A margin's second variable, if it has one, marks the values that are censored.
    """
    if isinstance(law, Dynamics):
        residuals, variance, _ = law._smoothed()._follow(*data)
        return law._innovations(data)._log_density(residuals) - log(variance) / 2
    if isinstance(law, Copula):
        return law._log_density(Tails.from_logit(data).map(stored))
    return law._log_density(data[0]) if len(data) == 1 else law._observed(*data)[0]


def _mean_lane(numbers: Array, data: Array, *, form: Form) -> Array:
    def mean(numbers: Array) -> Array:
        values = data if isinstance(form.model, Dynamics) else data[:-1]
        return average(_log_density(form.build(numbers), values), data[-1])

    if form.size == 1:  # forward mode then makes the smaller program
        return jnp.stack(jax.jvp(mean, (numbers,), (jnp.ones_like(numbers),)))
    if form.size == 2 and isinstance(form.model, Copula):  # and here also the faster one
        rows = _density_lane(numbers, data[:-1], form=form, by_data=False)
        return jnp.append(*rows.mean(data[-1]))
    return jnp.append(*jax.value_and_grad(mean)(numbers))


def _density_lane(numbers: Array, data: Array, *, form: Form, by_data: bool) -> Scores:
    return with_slopes(
        lambda own, data: (_log_density(form.build(own), data), None), numbers, data, by_data
    )


def _logit_lane(numbers: Array, data: Array, *, form: Form, slopes: bool) -> Scores:
    def logit(numbers: Array, data: Array) -> Any:
        law = form.build(numbers)
        if law._atoms:
            return jnp.stack(law._cell(data[0])), None
        return law._to_tails(data[0]).logit, None

    if slopes:
        return with_slopes(logit, numbers, data, False)
    return Scores(logit(numbers, data)[0], None)


def _width(form: Form) -> int | None:
    return None if isinstance(form.model, Dynamics) else WIDTH


def _is_hasty(form: Form) -> bool:
    """Whether compiling would outlast the work.

    A copula of many variables needs a large program for each number of them. One with a single
    parameter is found in a few passes, and a margin whose estimate has a closed form in one.
    """
    if isinstance(form.model, Copula):
        return form.model.dim > 2 or form.size == 1
    return getattr(form.model, "_exact_estimate", False)


def density_mean(form: Form, numbers: Any, data: Any, weights: Any) -> tuple[Any, Any]:
    """`density_scores(...).mean(weights)`, at twice the speed."""
    sums = summed_rows(
        _mean_lane, numbers, data, weights, _width(form), form=form, hasty=_is_hasty(form)
    )
    return sums[:, 0], sums[:, 1:]


def prepare_mean(form: Form, variables: int) -> None:
    prepare_rows(
        _mean_lane, form.size, variables + 1, WIDTH, _is_hasty(form), summed=True, form=form
    )


def density_scores(
    form: Form, numbers: Any, data: Any, by_data: bool = False, width: int | None = None
) -> Scores:
    """The scores of the log density.

    With no `width`, they are taken to be for standard errors. Those need few passes, so the program
    is compiled in haste.
    """
    options: dict[str, Any] = {"form": form, "by_data": by_data, "hasty": width is None}
    return over_rows(_density_lane, numbers, data, width or _width(form), **options)


def logit_scores(form: Form, numbers: Any, x: Any, slopes: bool = False) -> Scores:
    """Scores of the logit of a margin's cdf; with atoms, of both ends of a cell, on a new axis."""
    return over_rows(_logit_lane, numbers, x, WIDTH, _is_hasty(form), form=form, slopes=slopes)
