"""Maximum likelihood for a batch of any family, in the coordinates that the family declares."""

import itertools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from jtail._arrays import given, namespace, take, without_gradient
from jtail._batches import batch_of, parallel_map
from jtail._parameters import Form
from jtail.inference._optimiser import Objective, minimise

_PILOT = 12  # sets


class Found(NamedTuple):
    """One part of a model, fitted to each data set."""

    model: Any
    loglik: Any  # for each row, on average
    converged: Any
    at_limit: Any  # [set, number]


def maximise(
    loglik: Objective,
    data: Any,
    form: Form,
    fixed: Any,
    start: Any,
    starts: int = 1,
    alike: bool = False,
    floors: Any = None,
    scores: Any = None,
    needed: Any = -np.inf,
) -> Found:
    """Maximise over the numbers that are NaN in fixed[set, number].

    loglik(numbers, data) gives the average log density of each set, and its slopes in the numbers.
    `starts` is as in `minimise`. Many sets on the host that are `alike`, and start near their
    maxima, take their first curvature from a few of them, which halves the steps. On the
    host, floors[set, number] raises the lower bounds of single numbers, where it is not NaN.
    scores[number, row] of the first set's start, each times the root of its weight, give the first
    curvature of a search in many numbers that are tied together. A search that does not soon reach
    the log density needed[set] gives up.
    """
    if not form.size:
        value = loglik(fixed, data)[0]
        return Found(form.model, value, namespace(value).isfinite(value), fixed > 0)
    xp, start = namespace(fixed, start), without_gradient(start)
    begun = [chart.begin(start[:, place], fixed[:, place]) for chart, place in form.charts]
    y, low, high, anchors = zip(*begun, strict=True)
    if floors is not None:
        low = tuple(
            own
            if np.isnan(floors[:, place]).all()
            else np.fmax(own, chart.begin(floors[:, place], None)[0])
            for own, (chart, place) in zip(low, form.charts, strict=True)
        )
    ends = list(itertools.accumulate((part.shape[1] for part in y), initial=0))
    charts = [(*pair, slice(*ends[k : k + 2])) for k, pair in enumerate(form.charts)]

    def decode(y: Any, fixed: Any, anchors: Any) -> Any:
        parts = [chart.decode(y[:, own], anchors[k]) for k, (chart, _, own) in enumerate(charts)]
        return given(fixed, xp.concatenate(parts, 1))

    def pulled(y: Any, slopes: Any, anchors: Any) -> Any:
        parts = [
            chart.pull(y[:, own], anchors[k], slopes[:, place])
            for k, (chart, place, own) in enumerate(charts)
        ]
        return xp.concatenate(parts, 1)

    def objective(y: Any, arguments: Any) -> tuple[Any, Any]:
        data, fixed, anchors = arguments
        value, slopes = loglik(decode(y, fixed, anchors), data)
        return -value, -pulled(y, xp.where(xp.isnan(fixed), slopes, 0), anchors)

    bounded = [xp.concatenate(parts, 1) for parts in (y, low, high)]
    arguments, curvature = (data, fixed, anchors), form.model._curvature
    if alike and len(fixed) >= 4 * _PILOT:
        curvature = _usual_curvature(objective, bounded[0], arguments)
    if scores is not None:
        first = take((bounded[0], anchors), np.zeros(scores.shape[1], int))
        rows = pulled(first[0], np.nan_to_num(scores.T) * np.isnan(fixed[0]), first[1])
        curvature = _outer_curvature(rows, (bounded[1] < bounded[0]) & (bounded[0] < bounded[2]))
    y, value, converged = minimise(
        objective, arguments, *bounded, curvature=curvature, starts=starts, ceiling=-needed
    )
    numbers = decode(y, fixed, anchors)
    return Found(form.build(numbers), -value, converged, xp.isnan(fixed) & at_limits(form, numbers))


def _outer_curvature(rows: Any, inside: Any) -> Any:
    """The information in rows[row, coordinate]. One on its bound is not mixed with the others."""
    information, eye = rows.T @ rows, np.eye(rows.shape[1])
    # Few rows leave some directions without any, so a little is added to each.
    return (
        information * np.maximum(np.outer(inside[0], inside[0]), eye) * (1 + eye / 50) + 1e-4 * eye
    )


@np.errstate(all="ignore")
def _usual_curvature(objective: Objective, y: Any, arguments: Any) -> Any:
    """The median Hessian of a few problems, made safe to start a search with."""
    size = y.shape[1]
    chosen = np.linspace(0, len(y) - 1, _PILOT).astype(int).repeat(size + 1)
    moves = np.tile(1e-5 * np.eye(size + 1, size), (_PILOT, 1))
    slopes = objective(y[chosen] + moves, take(arguments, chosen))[1].reshape(_PILOT, -1, size)
    hessian = np.median(np.nan_to_num(slopes[:, :-1] - slopes[:, -1:]), 0) / 1e-5
    # A coordinate that is fixed has no slope, and must not be mixed with the others.
    moving = np.outer(*[hessian.any(0)] * 2)
    values, vectors = np.linalg.eigh(np.where(moving, (hessian + hessian.T) / 2, np.eye(size)))
    return np.where(moving, (vectors * np.clip(abs(values), 0.03, 30)) @ vectors.T, np.eye(size))


def maximise_past_kinks(
    loglik: Objective,
    data: Any,
    form: Form,
    fixed: Any,
    start: Any,
    kinked: Any,
    scores: Any = None,
) -> Found:
    """At a kink no gradient vanishes, so a second search holds the numbers that are `kinked`."""
    found = maximise(loglik, data, form, fixed, start, scores=scores)
    if not kinked.any():
        return found
    start = form.numbers(found.model, (len(fixed),))
    fixed = namespace(start).where(kinked, start, fixed)
    return maximise(loglik, data, form, fixed, start, scores=scores)


def in_slices(loglik: Objective, values: int) -> Objective:
    """`loglik` on a few sets of so many `values` at a time, so that they stay in the cache."""
    size = batch_of(2**17 // values, 2**17)

    def sliced(numbers: Any, data: Any) -> tuple[Any, Any]:
        cuts = (slice(at, at + size) for at in range(0, len(numbers), size))
        means, slopes = zip(*(loglik(*take((numbers, data), own)) for own in cuts), strict=True)
        return np.concatenate(means), np.concatenate(slopes)

    return sliced


def at_limits(form: Form, numbers: Any) -> Any:
    """Flags [set, number] on the numbers that lie on a bound of the search."""
    flags = [chart.at_limit(numbers[:, place]) for chart, place in form.charts]
    return namespace(numbers).concatenate(flags, 1)


def failing(form: Form, at_limit: Any) -> Any:
    """[set]: whether the search has ended on a bound that shows there is no maximum."""
    keys = [key for key, kind in form.kinds.items() if kind.fails_at_limit]
    return (at_limit & form.marks(keys)).any(-1)


def average(values: Any, weights: Any) -> Any:
    """The weighted mean over rows. One of no weight counts for nothing, even if it is infinite."""
    xp = namespace(values, weights)
    if xp is np and np.isfinite(plain := np.vecdot(values, weights)).all():
        return plain
    return (weights * xp.where(weights > 0, values, 0)).sum(-1)


def changes(function: Callable[[Any], Any], at: Any, moves: Iterable[Any]) -> Iterable[Any]:
    """For each small move, its effect on function(at), by central differences."""

    @np.errstate(all="ignore")
    def change(move: Any) -> Any:
        return (function(at + move) - function(at - move)) / 2

    return parallel_map(change, moves)
