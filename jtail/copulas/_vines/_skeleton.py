"""The structure of a vine: which edges it has, what feeds each, and the orders of its variables."""

import collections
import operator
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jtail._names import find_name
from jtail._result import counted, listed


class Link(NamedTuple):
    """An edge without its copula."""

    pair: tuple[int, int]
    given: tuple[int, ...]

    @property
    def members(self) -> frozenset[int]:
        return frozenset((*self.pair, *self.given))

    def label(self, names: Sequence[str] | None = None) -> str:
        pair, given = (tuple(names[j] for j in own) if names else own for own in self)
        return f"the edge {pair}" + f" given {given}" * bool(given)


def as_link(pair: Any, given: Any, names: Sequence[str] | None = None) -> Link:
    """A checked link, from a user's positions or names."""

    def place(variable: Any) -> int:
        if isinstance(variable, str) and names and (name := find_name(variable, names)):
            return list(names).index(name)
        if not isinstance(variable, int | np.integer) or variable < 0:
            known = f", or one of {listed(names)}" if names else ""
            raise ValueError(f"{what} has {variable!r}, which is no position from 0 up{known}")
        if names and variable >= len(names):
            raise ValueError(f"{what} has {variable}, but there are only {len(names)} variables")
        return operator.index(variable)

    what = f"the edge {pair!r} given {given!r}"
    if any(isinstance(own, str) or not isinstance(own, Iterable) for own in (pair, given)):
        raise ValueError(f"{what} must hold two tuples, as (0, 2) and (1,) are")
    both, others = tuple(map(place, pair)), tuple(sorted(map(place, given)))
    if len(both) != 2:
        raise ValueError(f"{what} must join two variables")
    if len({*both, *others}) != 2 + len(others):
        raise ValueError(f"{what} has a variable twice")
    return Link(both, others)


def as_names(names: Any) -> tuple[str, ...] | None:
    labels = None if names is None else tuple(map(str, names))
    if labels is not None and (isinstance(names, str) or len(set(labels)) < max(len(labels), 2)):
        raise ValueError(f"names must hold a different name for each variable; got {names!r}")
    return labels


class Forest:
    """Nodes that are joined one pair at a time."""

    def __init__(self) -> None:
        self._above: dict[Any, Any] = {}

    def _root(self, node: Any) -> Any:
        while node in self._above:
            node = self._above[node]
        return node

    def join(self, first: Any, second: Any) -> bool:
        """Join two nodes and return True, unless a path connects them already."""
        first, second = self._root(first), self._root(second)
        if first != second:
            self._above[first] = second
        return first != second


class Skeleton:
    """Checked links, tree by tree.

    Values are numbered: first the variables, and then two for each edge. The first of those two is
    the probability of the edge's first variable, given the second and all that the edge is given.

    Attributes
    ----------
    sources : array, [edge, 2]
        The values that each edge takes.
    trees : list of ranges
        The edges of each tree.
    """

    def __init__(
        self, links: Iterable[Link], names: Sequence[str] | None = None, dim: int = 0
    ) -> None:
        self.links = tuple(sorted(links, key=lambda link: len(link.given)))
        if not self.links:
            raise ValueError("a vine needs at least one edge, such as ((0, 1), (), Gumbel(2.0))")
        self.dim = dim or len(names or ()) or 1 + max(max(link.members) for link in self.links)
        self._values = {(j, frozenset[int]()): j for j in range(self.dim)}
        self.trees: list[range] = []
        sources: list[list[int]] = []
        for depth in range(len(self.links[-1].given) + 1):
            own, forest = [link for link in self.links if len(link.given) == depth], Forest()
            self.trees.append(range(len(sources), len(sources) + len(own)))
            for link in own:
                sources.append(self._attach(link, len(sources), forest, names))
            if len(own) < self.dim - 1 - depth:
                self._refuse_gap(depth, forest, names)
        self.sources = np.array(sources)

    def _attach(self, link: Link, edge: int, forest: Forest, names: Any) -> list[int]:
        given, depth = frozenset(link.given), len(link.given)
        for j in link.pair:
            if (j, given) not in self._values:
                own, *others = (repr(names[k]) if names else str(k) for k in (j, *link.given))
                rest = f"one of {', '.join(others)}, given the rest" if depth > 1 else others[0]
                raise ValueError(
                    f"{link.label(names)} needs an edge in tree {depth} that joins {own} with"
                    f" {rest}, and there is none"
                )
        if (link.pair[0], link.members - {link.pair[0]}) in self._values:
            raise ValueError(f"{link.label(names)} is listed twice")
        if not forest.join(*(given | {j} for j in link.pair)):
            raise ValueError(f"{link.label(names)} closes a cycle in tree {depth + 1}")
        for side, j in enumerate(link.pair):
            self._values[j, link.members - {j}] = self.dim + 2 * edge + side
        return [self._values[j, given] for j in link.pair]

    def _refuse_gap(self, depth: int, forest: Forest, names: Any) -> None:
        """Name the first link of the next tree that the gap breaks, or else one that is missing."""
        for link in self.links:
            if len(link.given) == depth + 1:
                self._attach(link, 0, Forest(), names)
        known = [key for key in self._values if len(key[1]) == depth]
        missing = next(
            Link((a, b), tuple(sorted(given)))
            for a, given in known
            for b, same in known
            if same == given and forest.join(given | {a}, given | {b})
        )
        raise ValueError(
            f"tree {depth + 1} of a vine of {self.dim} variables needs"
            f" {counted(self.dim - 1 - depth, 'edge')}, and has {len(self.trees[depth])}; add"
            f" {missing.label(names)}, say, with Independence() if it has no dependence"
        )

    def __hash__(self) -> int:
        return hash(self.links)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Skeleton) and self.links == other.links

    def order(self, wanted: Sequence[int]) -> tuple[int, ...]:
        """An order in which each variable can be drawn given those before it, close to `wanted`.

        A variable can come last if it is in only one edge of each tree. Without it, the others
        make a vine again. So variables are taken off, each time the last of `wanted` that can be.
        """
        left, edges = list(wanted), list(self.links)
        counts = collections.Counter(j for link in edges for j in link.members)
        taken: list[int] = []
        while left:
            most = min(len(self.trees), len(left) - 1)
            last = next(j for j in reversed(left) if counts[j] == most)
            counts.subtract(j for link in edges if last in link.pair for j in link.members)
            edges = [link for link in edges if last not in link.pair]
            left.remove(last)
            taken.append(last)
        return tuple(reversed(taken))

    def checked_order(self, order: Iterable[Any], names: Sequence[str] | None) -> tuple[int, ...]:
        """A user's order as positions, after a check that the vine can take it."""
        wanted = [names.index(j) if names and j in names else j for j in order]
        if len(wanted) != self.dim or set(wanted) != set(range(self.dim)):
            raise ValueError(
                f"order must hold each of the {self.dim} variables once; got {order!r}"
            )
        found = self.order(list(map(int, wanted)))
        if list(found) != wanted:
            raise ValueError(
                f"this vine cannot take its variables in the order {order!r}; the nearest that it"
                f" can is {tuple(names[j] for j in found) if names else found}"
            )
        return found
