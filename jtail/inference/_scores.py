"""*Scores*: each row's log density, with its slopes in the parameters.

They are all that the search, the standard errors and the likelihood ratios need of a family, so a
family compiles once. Parameters come as numbers[set, number], and data as [set, variable, row].
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtail._parameters import Form
from jtail.copulas import Copula
from jtail.inference._search import average
from jtail.special._elementary import log
from jtail.special._store import stored
from jtail.special._tails import Tails
from jtail.special._tiles import over_rows

WIDTH = 256  # of a lane


class Scores(NamedTuple):
    """Of a function of each row, which is a log density unless said otherwise."""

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
    """Of one lane, where function(numbers, data) gives the values and any further results."""

    def along(tangent: Array) -> Any:
        return jax.jvp(lambda own: function(own, data), (numbers,), (tangent,), has_aux=True)

    def summed(data: Array) -> Any:  # rows do not affect each other
        return jax.tree.map(jnp.sum, function(numbers, data)[0])

    eye = jnp.eye(len(numbers), dtype=data.dtype)
    value, slopes, others = jax.vmap(along, out_axes=(None, 0, None))(eye)
    return Scores(value, slopes, jax.jacrev(summed)(data) if by_data else None, others)


def density_lane(numbers: Array, data: Array, *, form: Form, by_data: bool) -> Scores:
    def density(numbers: Array, data: Array) -> Any:
        law = form.build(numbers)
        points = Tails.from_logit(data).map(stored) if isinstance(law, Copula) else data[0]
        return law._log_density(points), None

    return with_slopes(density, numbers, data, by_data)


def logit_lane(numbers: Array, data: Array, *, form: Form, slopes: bool) -> Scores:
    def logit(numbers: Array, data: Array) -> Any:
        return form.build(numbers)._to_tails(data[0]).logit, None

    if slopes:
        return with_slopes(logit, numbers, data, False)
    return Scores(logit(numbers, data)[0], None)


def _filter_lane(numbers: Array, data: Array, *, form: Form) -> Scores:
    def density(numbers: Array, data: Array) -> Any:
        model = form.build(numbers)
        residuals, variance, _ = followed = model._follow(*data)
        return model._innovations(data)._log_density(residuals) - log(variance) / 2, followed

    return with_slopes(density, numbers, data, False)


def density_scores(
    form: Form, numbers: Any, data: Any, by_data: bool = False, width: int = WIDTH
) -> Scores:
    """Of a margin at its values, or of a copula at logits."""
    return over_rows(density_lane, numbers, data, width, form=form, by_data=by_data)


def logit_scores(form: Form, numbers: Any, x: Any, slopes: bool = False) -> Scores:
    """Of the logit of a margin's cdf."""
    return over_rows(logit_lane, numbers, x, WIDTH, form=form, slopes=slopes)


def filter_scores(form: Form, numbers: Any, x: Any, width: int, seen: int | None = None) -> Scores:
    """From x[set, row], in lanes that hold a whole series; `others` are from `Dynamics._follow`.

    The first state may look at only the first `seen` rows.
    """
    data = x[:, None].repeat(2, 1)
    data[:, 1] = (np.arange(x.shape[1]) < (seen := seen or x.shape[1])) / seen  # the weights
    return over_rows(_filter_lane, numbers, data, width, looping=True, form=form)
