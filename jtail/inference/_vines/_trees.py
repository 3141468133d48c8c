"""Fitting a vine tree by tree: each edge by its own likelihood, given what the trees below pass on.

The structure is selected on the way, by the method of Dissmann and others (2013): each tree joins
the values whose Kendall's tau is largest in size.
"""

import collections
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from jtail._parameters import Form
from jtail._types import Floats
from jtail.copulas import Vine
from jtail.copulas._vines._design import Design, Pair
from jtail.copulas._vines._skeleton import Forest, Link, Skeleton
from jtail.dependence._correlation import weighted_tau
from jtail.dependence._inversions import tau_of_pairs
from jtail.inference._cell_scores import middles
from jtail.inference._search import Found
from jtail.inference._vines._choice import Unselected
from jtail.inference._vines._edges import as_ends, flipped, passed_on
from jtail.inference._vines._pairs import Fitted, best_pairs, each, fit_pairs, prepare_pairs
from jtail.special._cells import Cell

Values = dict[tuple[int, frozenset[int]], Floats]  # by variable and those given, [set, end, row]


def _first_values(logits: Any, weights: Floats) -> Values:
    ends = np.where(weights[:, None, None] > 0, as_ends(logits), 0)
    return {(j, frozenset()): own for j, own in enumerate(ends.swapaxes(0, 1))}


def _inputs(values: Values, links: Sequence[Link]) -> Floats:
    """The two values that each link joins, as [edge, set, variable, end, row]."""
    return np.stack([np.stack([values[j, frozenset(g)] for j in pair], 1) for pair, g in links])


def _next_values(links: Sequence[Link], pairs: Sequence[Pair], fits: Any, ends: Floats) -> Values:
    def of_family(form: Form) -> Values:
        edges, sets = [k for k, pair in enumerate(pairs) if pair.form == form], ends.shape[1]
        numbers = np.concatenate([fits[k].numbers for k in edges])
        signs = np.repeat([pairs[k].signs for k in edges], sets, 0)
        passed = passed_on(form, numbers, signs, np.concatenate(ends[edges]))[1]
        return {
            (j, links[k].members - {j}): own[:, side]
            for k, own in zip(edges, np.split(passed, len(edges)), strict=True)
            for side, j in enumerate(links[k].pair)
        }

    parts = each(of_family, list(dict.fromkeys(pair.form for pair in pairs)), ends.shape[1])
    return {key: value for part in parts for key, value in part.items()}


def _found(design: Design, fits: Sequence[Fitted]) -> Found:
    numbers, loglik, converged, at_limit = zip(*fits, strict=True)
    vine = Vine._of(design, np.concatenate(numbers, 1))
    return Found(vine, np.sum(loglik, 0), np.all(converged, 0), np.concatenate(at_limit, 1))


def fit_edges(template: Vine, logits: Any, weights: Floats) -> Found:
    """The free parameters of a vine whose structure and families are known, for each set."""
    design, sets, values = template._design, len(weights), _first_values(logits, weights)
    fixed = np.broadcast_to(template._numbers(), (sets, design.starts[-1]))
    fits: dict[int, Fitted] = {}
    for tree in design.skeleton.trees:
        links = [design.skeleton.links[edge] for edge in tree]
        ends = _inputs(values, links)

        def fit(group: tuple[Form, Any], ends: Floats = ends, first: int = tree[0]) -> Any:
            form, edges = group
            own = np.concatenate(flipped(ends[edges - first], design.signs[edges, None]))
            held = np.concatenate(fixed[:, design.numbers_of(edges)].swapaxes(0, 1))
            found = fit_pairs(form, own, np.tile(weights, (len(edges), 1)), held)
            parts = zip(*(np.split(field, len(edges)) for field in found), strict=True)
            return zip(edges, itertools.starmap(Fitted, parts), strict=True)

        fits.update(itertools.chain(*each(fit, design.by_family(tree), sets)))
        if tree != design.skeleton.trees[-1]:
            pairs = [design.pairs[edge] for edge in tree]
            values = _next_values(links, pairs, [fits[edge] for edge in tree], ends)
    return _found(design, [fits[edge] for edge in sorted(fits)])


def select(choice: Unselected, logits: Any, weights: Floats, rows: float) -> Found:
    """The structure, the families and their parameters, for a batch of one set."""
    values, options = _first_values(logits, weights), choice.options
    prepare_pairs(choice)
    links: list[Link] = []
    chosen: list[tuple[Pair, Fitted]] = []
    for depth in range(options.trees):
        if options.skeleton is None:
            tree, taus = _strongest_tree(values, weights[0])
        else:
            tree = [options.skeleton.links[edge] for edge in options.skeleton.trees[depth]]
            taus = _taus(values, tree, weights[0])
        ends = _inputs(values, tree)
        best = best_pairs(options, ends[:, 0], taus, weights[0], rows)
        links, chosen = links + tree, chosen + best
        if depth + 1 < options.trees:
            values = _next_values(tree, [own[0] for own in best], [own[1] for own in best], ends)
    pairs, fits = zip(*chosen, strict=True)
    return _found(Design(Skeleton(links), pairs, names=options.names), fits)


def _taus(values: Values, links: Sequence[Link], weights: Floats) -> Floats:
    """Kendall's tau of each link's two values. A cell stands at its middle."""
    places = {key: place for place, key in enumerate(values)}
    ends = np.concatenate(list(values.values()))
    x = ends[:, 0] if ends.shape[1] == 1 else middles(Cell(*ends.swapaxes(0, 1)))
    pairs = np.array([[places[j, frozenset(given)] for j in pair] for pair, given in links])
    if np.ptp(weights):
        return np.nan_to_num([weighted_tau(x[pair], weights)[0][0, 1] for pair in pairs])
    return np.nan_to_num(tau_of_pairs(x, *pairs.T))


def _strongest_tree(values: Values, weights: Floats) -> tuple[list[Link], Floats]:
    """The tree with the largest taus in size, by Kruskal's method, and those taus.

    Two values can be joined only if the same variables are given.
    """
    groups = collections.defaultdict(list)
    for j, given in values:
        groups[tuple(sorted(given))].append(j)
    links = [
        Link(pair, given)
        for given, members in sorted(groups.items())
        for pair in itertools.combinations(sorted(members), 2)
    ]
    taus, forest = _taus(values, links, weights), Forest()
    kept = [
        k
        for k in np.argsort(-abs(taus), kind="stable")
        if forest.join(*(frozenset((j, *links[k].given)) for j in links[k].pair))
    ]
    return [links[k] for k in kept], taus[kept]
