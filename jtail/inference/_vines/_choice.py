"""From a user's choices for a vine to its template."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jtail import copulas
from jtail._arguments import as_choice, as_count
from jtail._names import find_name, unnamed
from jtail._parameters import Form
from jtail._result import listed
from jtail.copulas import Copula, Rotated, Vine
from jtail.copulas._elliptical import Elliptical
from jtail.copulas._vines._design import Design, Pair
from jtail.copulas._vines._skeleton import Link, Skeleton, as_link

FAMILIES = (
    *("independence", "gaussian", "student", "clayton", "gumbel"),
    *("frank", "joe", "bb1", "bb7", "tawn"),
)
# A rotation of one of these is another member of the same family.
_SYMMETRIC = (Elliptical, copulas.Independence, copulas.Frank, copulas.Plackett)


class Selection(NamedTuple):
    """The arguments of `fit` that concern a vine, as the user gave them."""

    families: Any = None
    truncate: Any = None
    criterion: Any = "aic"
    structure: Any = None

    def need_none(self, why: str) -> None:
        for name, value in self._asdict().items():
            if value is not None and not (isinstance(value, str) and value == "aic"):
                raise ValueError(f"{name} applies only where a vine is selected, {why}")


class Candidate(NamedTuple):
    """A family that an edge may have."""

    form: Form
    degrees: int | None  # None for whichever suit the edge

    def rotations(self, tau: float) -> tuple[int, ...]:
        if self.degrees is not None:
            return (self.degrees,)
        return (90, 270) if tau < 0 else (0, 180)


class Options(NamedTuple):
    """A checked `Selection`."""

    candidates: tuple[Candidate, ...]
    trees: int
    criterion: str
    skeleton: Skeleton | None
    names: tuple[str, ...] | None


class Unselected(Copula):
    """The template of a vine whose families, and perhaps structure, are still to be chosen."""

    pytree_aux_fields = ("options",)
    options: Options

    @classmethod
    def _name(cls) -> str:
        return Vine._name()


def is_vine(choice: Any) -> bool:
    """Whether a user's choice of copula, a template or a model is a vine."""
    if isinstance(choice, str):
        return choice.lower() == Vine._name()
    return choice is Vine or isinstance(choice, Vine | Unselected)


def vine_template(
    choice: Any, names: Sequence[str], selection: Selection, pair_of: Callable[[Any], Copula]
) -> Copula:
    """A given vine with blank parameters, or an `Unselected` one.

    `pair_of` makes the template of a pair from a user's choice of family.
    """
    dim, labels = len(names), None if list(names) == unnamed(len(names)) else tuple(names)
    Vine._check_dim(dim)
    if isinstance(choice, Vine):
        selection.need_none(
            "and a Vine is given here; pass it as `structure` to select its families"
        )
        places = _places_of(choice, names)
        design = Design(
            Skeleton(_links_of(choice, places)),
            choice._design.pairs,
            tuple(places[j] for j in choice.order),
            labels,
        )
        return Vine._of(design, np.full(design.starts[-1], np.nan))
    skeleton = (
        None if selection.structure is None else _skeleton(selection.structure, names, labels)
    )
    trees = len(skeleton.trees) if skeleton else dim - 1
    if selection.truncate is not None:
        trees = min(trees, as_count(selection.truncate, "truncate"))
    criterion = as_choice(selection.criterion, "criterion", ["aic", "bic"])
    options = Options(_candidates(selection.families, pair_of), trees, criterion, skeleton, labels)
    return Unselected._make((dim,), options=options)


def _candidates(families: Any, pair_of: Callable[[Any], Copula]) -> tuple[Candidate, ...]:
    families = FAMILIES if families is None else families
    found = []
    for choice in (
        families if isinstance(families, Iterable) and not isinstance(families, str) else [families]
    ):
        if is_vine(choice):
            raise ValueError("families are those of a vine's pairs, so a vine cannot be among them")
        template = pair_of(choice)
        pair, family = Pair.of(template)
        family._check_family()
        as_given = isinstance(template, Rotated) or isinstance(family, _SYMMETRIC)
        found.append(Candidate(pair.form, pair.degrees if as_given else None))
    if not found:
        raise ValueError(f"families is empty; name at least one, such as {listed(FAMILIES[1:4])}")
    return tuple(dict.fromkeys(found))


def _places_of(vine: Vine, names: Sequence[str]) -> list[int]:
    """The column of each of a vine's variables."""
    if vine.dim != len(names):
        raise ValueError(f"the vine has {vine.dim} variables, but the data have {len(names)}")
    if vine.names is None or list(names) == unnamed(len(names)):
        return list(range(vine.dim))
    found = [find_name(name, names) for name in vine.names]
    if set(found) != set(names):
        raise ValueError(f"the vine names {listed(vine.names)}, but the data have {listed(names)}")
    return [list(names).index(str(name)) for name in found]


def _links_of(vine: Vine, places: list[int]) -> list[Link]:
    return [
        as_link([places[j] for j in pair], [places[j] for j in given])
        for pair, given in vine._design.skeleton.links
    ]


def _skeleton(structure: Any, names: Sequence[str], labels: Any) -> Skeleton:
    if isinstance(structure, Vine):
        return Skeleton(_links_of(structure, _places_of(structure, names)))
    edges = list(structure) if isinstance(structure, Iterable) else [structure]
    for edge in edges:
        if not isinstance(edge, tuple | list) or len(edge) not in (2, 3):
            wrong = structure if isinstance(structure, str) else edge
            raise ValueError(
                "structure must be a Vine, or a list of edges such as ((0, 2), (1,)), each with"
                f" its pair and what is given; got {wrong!r}"
            )
    return Skeleton([as_link(edge[0], edge[1], names) for edge in edges], labels, len(names))
