"""The copula of each edge: its fit, and the choice of its family."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jtail._arrays import take
from jtail._batches import parallel_map
from jtail._parameters import Form
from jtail._types import Floats
from jtail.copulas._elliptical import Elliptical
from jtail.copulas._vines._design import Pair, kinds_in_vine
from jtail.inference._copula_stage import fit_dependence, prepare_copula
from jtail.inference._vines._choice import Candidate, Options, Unselected
from jtail.inference._vines._edges import flipped, prepare_edges
from jtail.special._cells import Cell

_MANY_EDGES = 30  # among which nearly every family turns up
_WORTH_TWO_SHAPES = 3.0  # in log likelihood, over independence
_WITHIN_REACH = 3.0  # in log likelihood, below what would win
# Added to the criterion of a fragile fit. Tawn's ridge can be turned to catch a few rows by chance,
# which gains more than its three parameters cost.
_DOUBT = 12.0
# The share of its likelihood that counts for a fit with no proper maximum. It then wins only where
# the others miss nearly all of the dependence, as for a series and its near copy.
_IMPROPER = 0.1


class Fitted(NamedTuple):
    """Fits of one family. Each field has the edges, or the sets, on its first axis."""

    numbers: Floats
    loglik: Floats  # for each row, on average
    converged: Any
    at_limit: Any


def each(function: Callable[[Any], Any], jobs: Sequence[Any], sets: int = 1) -> Iterable[Any]:
    """Map over all cores, unless there are many sets: their caller has shared out the cores."""
    return parallel_map(function, jobs) if sets == 1 and len(jobs) > 1 else map(function, jobs)


def prepare_pairs(template: Any) -> None:
    """If a vine is still to be selected, start to compile the families that it may have."""
    if not isinstance(template, Unselected):
        return
    forms = [candidate.form for candidate in template.options.candidates]
    for form in forms:
        prepare_copula(form.model)
    if template.dim * (template.options.trees - 1) > _MANY_EDGES:
        for form in forms:
            prepare_edges(form)


@np.errstate(all="ignore")
def fit_pairs(
    form: Form, ends: Floats, weights: Floats, fixed: Any = None, needed: Any = -np.inf
) -> Fitted:
    """Fit one family, with no rotation, to each edge of ends[edge, variable, end, row]."""
    fixed = np.full((len(ends), form.size), np.nan) if fixed is None else fixed
    needed = np.broadcast_to(needed, len(ends))
    declared = zip(kinds_in_vine(form).values(), form.kinds.values(), strict=True)
    floors = [own.valid.low if own.valid.low > kind.valid.low else np.nan for own, kind in declared]
    found = Fitted(fixed.copy(), np.zeros(len(ends)), np.ones(len(ends), bool), fixed > np.inf)
    wide = (ends[:, :, 0] < ends[:, :, -1]).any((1, 2)) & (ends.shape[2] > 1)
    for edges in filter(len, map(np.flatnonzero, (~wide, wide))):
        own = ends if len(edges) == len(ends) else ends[edges]
        data = Cell(own[:, :, 0], own[:, :, 1]) if wide[edges[0]] else own[:, :, 0]
        search = {"floors": np.tile(floors, (len(edges), 1)), "needed": needed[edges]}
        model, *rest = fit_dependence(form.build(fixed[edges]), data, weights[edges], **search)
        for whole, part in zip(found, [form.numbers(model, edges.shape), *rest], strict=True):
            whole[edges] = part
    return found


def best_pairs(
    options: Options, ends: Floats, taus: Floats, weights: Floats, rows: float
) -> list[tuple[Pair, Fitted]]:
    """For each of ends[edge, variable, end, row], the best candidate by the criterion.

    A lopsided family of several parameters is slow to fit. It is tried only on edges where the
    simpler ones have found some dependence, since it cannot earn its penalty elsewhere. Its search
    stops early if it stays well behind them.
    """
    penalty = 2.0 if options.criterion == "aic" else math.log(rows)
    best: list[Any] = [(math.inf, None, None)] * len(ends)
    gains = np.full(len(ends), -np.inf)

    def tried(
        candidate: Candidate, edges: Any, bars: Floats
    ) -> list[tuple[int, float, Pair, Fitted]]:
        form = candidate.form
        jobs = [(k, Pair(form, degrees)) for k in edges for degrees in candidate.rotations(taus[k])]
        if not jobs:
            return []
        places = [k for k, _ in jobs]
        own = flipped(ends[places], np.array([pair.signs for _, pair in jobs]))
        needed = ((penalty * form.size - bars[places]) / 2 - _WITHIN_REACH) / rows
        found = fit_pairs(form, own, np.broadcast_to(weights, own[:, 0, 0].shape), needed=needed)
        improper = ~found.converged | ran_away(form, found.numbers).any(1)
        fragile = (found.numbers < [k.fragile_below for k in form.kinds.values()]).any(1)
        counted = rows * found.loglik * np.where(improper, _IMPROPER, 1)
        scores = penalty * form.size - 2 * counted + _DOUBT * (fragile | improper)
        scores = np.where(np.isfinite(scores), scores, np.finfo(float).max)
        return [
            (k, scores[at], pair, take(found, slice(at, at + 1)))
            for at, (k, pair) in enumerate(jobs)
        ]

    simple = [
        c for c in options.candidates if c.form.size < 2 or isinstance(c.form.model, Elliptical)
    ]
    for stage in (simple, [own for own in options.candidates if own not in simple]):
        edges = np.flatnonzero((gains == -np.inf) | (gains > _WORTH_TWO_SHAPES))
        stage = sorted(stage, key=lambda own: -own.form.size)  # so that the cores finish together
        bars = np.array([own[0] for own in best])
        for results in each(functools.partial(tried, edges=edges, bars=bars), stage):
            for k, score, pair, fit in results:
                if pair.form.size and fit.converged[0]:
                    gains[k] = max(gains[k], rows * fit.loglik[0])
                if score < best[k][0]:
                    best[k] = score, pair, fit
    for form in {pair.form for _, pair, _ in best}:
        prepare_edges(form)
    return [own[1:] for own in best]


def ran_away(form: Form, numbers: Floats) -> Any:
    """[..., number]: whether a parameter with no bound has reached the end of its search."""
    ends = [
        kind.ends()[1] * 0.999
        if math.isinf(kind.valid.high) and not kind.fades_at_limit
        else np.inf
        for kind in form.kinds.values()
    ]
    return np.abs(numbers) >= ends
