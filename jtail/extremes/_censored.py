"""The censored likelihood of a pair above thresholds, for many sites at once.

The model is a `Joint` of two `CensoredGPD` margins, and this is its `log_prob`, arranged for speed:
all quiet events are one row with a large weight. Data are excesses, and 0 where censored.

Nobody can count the quiet *storms*. Their likelihood is therefore that of the listed ones, given
that they are listed, and the thresholds' own chances are estimated with the rest.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtail._arrays import given, take
from jtail._batches import batch_of, in_shares
from jtail._parameters import Form, with_parameters
from jtail._types import Floats
from jtail.copulas import Copula, Gumbel
from jtail.extremes._likelihood import Sample, first_guess
from jtail.inference._search import Found, average, changes, maximise
from jtail.inference._templates import flips_in, unrotated
from jtail.joint import Joint
from jtail.margins import CensoredGPD
from jtail.special._elementary import log, log1mexp
from jtail.special._store import stored, total
from jtail.special._tails import Tails
from jtail.special._tiles import prepare_rows, summed_rows

_WIDTH = 64  # the rows in a lane
# Where the margins' numbers lie, after the copula's: a column for each of the two variables.
THRESHOLDS, RATES, SCALES, SHAPES = ([first, first + 4] for first in range(-8, -4))


class Excesses(NamedTuple):
    """The excesses of one site's events or, with a further first axis, of many sites'."""

    x: Any  # [variable, row]
    weights: Any  # [row]: the events that each stands for
    storms: Any = None  # the weight of all the listed ones, if the events are storms

    @classmethod
    def of(cls, values: Floats, limits: Floats, counts: Floats | None) -> "Excesses":
        """From the listed values[site, event, variable], and the counts of all events, if known."""
        x = np.fmax(values - limits[:, None], 0).mT
        listed = (x > 0).any(1)
        x, sizes = np.pad(x, ((0, 0), (0, 0), (1, 0))), listed.sum(1).astype(float)
        if counts is None:
            return cls(x, np.c_[0 * sizes, listed], sizes)
        return cls(x, np.c_[counts - sizes, listed])


def template_of(copula: Copula, names: Any = None) -> Joint:
    """The model to fit: this copula, and two margins whose scale and xi are free."""
    blank = np.float64(np.nan)
    margin = CensoredGPD._make((), threshold=0.0, rate=0.5, scale=blank, xi=blank)
    return Joint(copula, [margin, margin], names)


def loglik(model: Joint, data: Excesses) -> Array:
    """The log likelihood of one site, in a form that JAX can trace."""
    x, weights, storms = data
    if storms is not None:
        quiet = loglik(model, Excesses(jnp.zeros((2, 1)), jnp.ones(1)))
        return loglik(model, Excesses(x, weights)) - storms * log1mexp(quiet)
    both = jax.tree.map(lambda *own: stored(jnp.stack(own)[:, None]), *model.margins)
    above, y = x > 0, both._tail._reduced(x)
    inside, y = y[1], stored(y[0])
    own = jnp.where(inside, log(both.rate / both.scale) - (1 + both.xi) * y, -jnp.inf)
    u = Tails.from_log(log(both.rate) - y).flip().map(stored)
    corner = Tails.from_uniform(both.rate[:, 0]).flip()
    joined = model.copula._log_censored(u, above, corner)
    return average(stored(total(jnp.where(above, own, 0)) + joined), weights)


def _lane(numbers: Array, data: Array, *, form: Form) -> Array:
    def summed(numbers: Array) -> Array:
        return loglik(form.build(numbers), Excesses(data[:2], data[2]))

    return jnp.append(*jax.value_and_grad(summed)(numbers))


def prepare(form: Form) -> None:
    """Start to compile, while the data are being checked."""
    prepare_rows(_lane, form.size, 3, _WIDTH, summed=True, form=form)


def totals(form: Form, numbers: Floats, data: Excesses) -> tuple[Floats, Floats]:
    """The log likelihood[site], and its slopes[site, number]."""
    sums = summed_rows(_lane, numbers, data.x, data.weights, _WIDTH, form=form)
    if data.storms is None:
        return sums[:, 0], sums[:, 1:]
    chance, slopes = listed_chance(form, numbers)
    value = sums[:, 0] - data.storms * np.log(chance)
    return value, sums[:, 1:] - (data.storms / chance)[:, None] * slopes


def listed_chance(form: Form, numbers: Floats) -> tuple[Floats, Floats]:
    """The chance [site] that an event passes either threshold, and its slopes[site, number]."""
    numbers = numbers.copy()
    numbers[:, THRESHOLDS] = 0
    quiet = Excesses(np.zeros((len(numbers), 2, 1)), np.ones((len(numbers), 1)))
    value, slopes = totals(form, numbers, quiet)
    return -np.expm1(value), -np.exp(value)[:, None] * slopes


def units_of(data: Excesses) -> Floats:
    """The median excess [site, variable], which is the unit in which the search works."""
    ordered, counts = np.sort(data.x), (data.x > 0).sum(-1, keepdims=True)
    return np.take_along_axis(ordered, ordered.shape[-1] - 1 - counts // 2, -1)[..., 0]


def _start(form: Form, fixed: Floats, data: Excesses, rates: Floats) -> Floats:
    """Where the search starts: each tail by its L-moments, and the copula from the joint counts."""
    above = data.x > 0
    together = above.all(1).sum(1) / above.sum(2).min(1)
    share = np.clip((together - rates.max(1)) / (1 - rates.max(1)), 0.05, 0.95)[:, None]
    # A family starts from a sample. In this one, that share of the rows is on the diagonal.
    steps = np.linspace(-2.0, 2.0, 5)
    sample = np.stack(np.meshgrid(steps, steps)).reshape(2, -1)
    weights = (1 - share) / 25 + share * np.eye(5).ravel() / 5
    logits = np.where(np.array(flips_in(form.model.copula))[:, None], -sample, sample)
    family = unrotated(form.model.copula)
    values = family._start(np.broadcast_to(logits, (len(fixed), 2, 25)), weights)
    if isinstance(family, Gumbel) and family is form.model.copula:  # its own start is one for all
        values = {"theta": 1 / np.log2(2 - share[:, 0])}
    begun = with_parameters(form.model, {f"copula.{key}": own for key, own in values.items()})
    start = form.numbers(begun, (len(fixed),)).astype(float)
    x = data.x.reshape(-1, data.x.shape[-1])
    held = np.c_[np.zeros(len(x)), np.log(fixed[:, SCALES].ravel()), fixed[:, SHAPES].ravel()]
    tails = first_guess(Sample(x, 1.0 * (x > 0), None, None), held, True).reshape(-1, 2, 3)
    start[:, SCALES], start[:, SHAPES] = np.exp(tails[..., 1]), tails[..., 2]
    start[:, RATES] = rates
    return given(fixed, start)


def estimate(form: Form, fixed: Floats, data: Excesses, rates: Floats) -> Found:
    """The maximum over the numbers that are NaN in `fixed`. Its `model` holds all the numbers.

    Rates that are free are at least rates[site, variable].
    """
    sizes, floors = (data.x > 0).any(1).sum(1), np.full(fixed.shape, np.nan)
    floors[:, RATES] = np.nan if data.storms is None else rates

    def search(places: Any) -> Found:
        own, held = take((data, fixed), places)
        # Per listed event, the curvature is near 1.
        storms = None if own.storms is None else np.ones(len(places))
        mean = Excesses(own.x, own.weights / sizes[places, None], storms)
        start = _start(form, held, own, rates[places])
        found = maximise(
            lambda numbers, data: totals(form, numbers, data),
            *(mean, form, held, start),
            alike=True,
            floors=floors[places],
        )
        return found._replace(model=form.numbers(found.model, (len(held),)))

    found = in_shares(search, len(fixed), batch_of(2**17 // data.x.shape[-1], 512))
    at_floor = found.model <= floors * (1 + 1e-9)
    return found._replace(loglik=found.loglik * sizes, at_limit=found.at_limit | at_floor)


def information(form: Form, numbers: Floats, data: Excesses, moving: Any) -> Floats:
    """[site, number, number]: minus the Hessian in the numbers that are `moving`, else 0."""
    kinds = list(form.kinds.values())
    # On a bound of its range, a number is moved just inside it.
    lows, highs = (np.array([kind.valid[k] for kind in kinds]) for k in (0, 1))
    inward = 2e-6 * ((numbers - lows < 1e-7) * 1.0 - (highs - numbers < 1e-7))
    numbers = numbers + inward
    slopes: Any = np.stack([k.stretch.slope(v) for k, v in zip(kinds, numbers.T, strict=True)], 1)
    steps = np.minimum(1e-6 / slopes, np.minimum(numbers - lows, highs - numbers) / 2)
    places, found = np.flatnonzero(moving), np.zeros((*numbers.shape, form.size))
    moves = [steps * np.eye(form.size)[k] for k in places]
    slopes = changes(lambda moved: totals(form, moved, data)[1], numbers, moves)
    for k, change in zip(places, slopes, strict=True):
        found[:, k] = -change * moving / steps[:, k, None]
    return (found + found.mT) / 2
