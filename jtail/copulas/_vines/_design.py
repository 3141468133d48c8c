"""All of a vine but its parameters: the structure, each edge's family and rotation, and names."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from numpyro import distributions as dist

from jtail._parameters import Correlation, Form, Parameter
from jtail._ranges import Range
from jtail.copulas._base import Copula
from jtail.copulas._independence import Independence
from jtail.copulas._rotated import Rotated, flips_of
from jtail.copulas._vines._skeleton import Skeleton


class _Rho(Parameter):
    """The correlation of one pair."""

    stretch, typical = Correlation.stretch, 0.5

    def encode(self, numbers: Any) -> Any:
        return np.arctanh(numbers)

    def decode(self, y: Any, anchor: Any) -> Any:
        return np.tanh(y)

    def pull(self, y: Any, anchor: Any, slopes: Any) -> Any:
        return slopes / np.cosh(y) ** 2

    def prior(self, estimate: Any, unit: float) -> dist.Distribution:
        return dist.Uniform(-1.0, 1.0)


class Pair(NamedTuple):
    """What kind of copula an edge has."""

    form: Form  # of the family, with no rotation
    degrees: int

    @classmethod
    def of(cls, copula: Copula) -> tuple["Pair", Copula]:
        """The kind of this copula, and the copula without its rotation."""
        flips = np.zeros(2, bool)
        while isinstance(copula, Rotated):
            flips, copula = flips ^ copula._flips, copula.copula
        degrees = next(own for own in (0, 90, 180, 270) if flips_of(own, 2) == tuple(flips))
        if copula._singular:
            raise ValueError(f"{type(copula).__name__} has no density: {copula._singular}")
        return cls(form_of(copula), degrees), copula

    @property
    def name(self) -> str:
        return self.form.model._name() + str(self.degrees or "")

    @property
    def signs(self) -> Any:
        """[variable]: what the rotation does to logits."""
        return np.where(flips_of(self.degrees, 2), -1.0, 1.0)

    def build(self, numbers: Any) -> Copula:
        family = self.form.build(numbers)
        return Rotated._make((2,), copula=family, degrees=self.degrees) if self.degrees else family


def form_of(family: Copula) -> Form:
    """The family's `Form`, which is the same for every member, however it was built."""
    blanks = {name: np.full(kind.shape, np.nan) for name, kind in family._parameters().items()}
    blank = family._with(**blanks)
    if len(jax.tree.leaves(blank)) > len(blanks):
        raise ValueError(f"{type(family).__name__} holds arrays that are not its parameters")
    if set(blank.gather_pytree_aux_fields()) == set(Independence.gather_pytree_aux_fields()):
        return _plain_form(cast(Any, type(family)))
    return Form(blank)


@functools.cache
def _plain_form(family: Any) -> Form:
    kinds = family._kinds_in(2).items()
    return Form(family._make((2,), **{name: np.full(kind.shape, np.nan) for name, kind in kinds}))


def kinds_in_vine(form: Form) -> dict[str, Parameter]:
    """The kinds of a pair's parameters by name, as a vine's fit searches them.

    A correlation matrix becomes the one number "rho". A range in which the support moves is left
    out, since some rows would have no likelihood there.
    """
    kinds = {}
    for name, kind in form.model._parameters().items():
        if isinstance(kind, Correlation):
            name, kind = "rho", _Rho(Range(-1, 1), 2)
        elif name == form.model._strength and form.model._moving_support:
            kind = type(kind)(Range(form.model._moving_support[1], has_low=True), 2)
        kinds[name] = kind
    return kinds


class Design:
    """The static part of a vine's pytree, which must therefore be hashable.

    `palette` lists further families to compile, so that vines of other families share a program.
    """

    def __init__(
        self,
        skeleton: Skeleton,
        pairs: Sequence[Pair],
        order: tuple[int, ...] | None = None,
        names: tuple[str, ...] | None = None,
        palette: Sequence[Form] = (),
    ) -> None:
        self.skeleton, self.pairs, self.names = skeleton, tuple(pairs), names
        self.order = order or skeleton.order(range(skeleton.dim))
        forms = {*palette, *(pair.form for pair in pairs), _plain_form(Independence)}
        self.families = tuple(
            sorted(forms, key=lambda form: (form.size, type(form.model).__name__))
        )
        self.starts = np.cumsum([0, *(pair.form.size for pair in pairs)])  # of each edge's numbers
        self._identity = skeleton, self.pairs, self.order, names, self.families
        self._hash = hash(self._identity)
        self._plans: dict[tuple[int, ...], tuple[Any, Any]] = {}

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Design) and self._identity == other._identity)

    def edge_name(self, edge: int) -> str:
        """An edge's pair as text. That names it, since no two edges join the same pair."""
        plain = self.names and "," not in "".join(self.names)
        names: Any = self.names if plain else range(self.skeleton.dim)
        return ",".join(str(names[j]) for j in self.skeleton.links[edge].pair)

    @functools.cached_property
    def kinds(self) -> dict[str, Parameter]:
        """The kind of every parameter, under names such as "0,1.theta"."""
        own = {form: kinds_in_vine(form) for form in self.families}
        return {
            f"{self.edge_name(edge)}.{name}": kind
            for edge, pair in enumerate(self.pairs)
            for name, kind in own[pair.form].items()
        }

    @functools.cached_property
    def places(self) -> dict[str, int]:
        return {name: place for place, name in enumerate(self.kinds)}

    def numbers_of(self, edges: Any) -> Any:
        """[edge, number]: the places of the parameters of some edges of one family."""
        return self.starts[edges, None] + np.arange(self.pairs[edges[0]].form.size)

    def by_family(self, edges: Any) -> list[tuple[Form, Any]]:
        groups: dict[Form, list[int]] = {}
        for edge in edges:
            groups.setdefault(self.pairs[edge].form, []).append(edge)
        return [(form, np.array(own)) for form, own in groups.items()]

    @functools.cached_property
    def signs(self) -> Any:
        """What each edge's rotation does to logits, as [edge, variable]."""
        return np.array([pair.signs for pair in self.pairs])

    def order_from(self, first: tuple[int, ...]) -> tuple[int, ...]:
        """An order of the variables in which those in `first` come as early as they can."""
        rest = [j for j in self.order if j not in first]
        return self.skeleton.order([*first, *rest]) if first else self.order

    def plan(self, order: tuple[int, ...]) -> tuple[Any, Any]:
        """For `Packed`: its steps, and the places of its numbers. -1 stands for none."""
        if order not in self._plans:
            self._plans[order] = self._plan(order)
        return self._plans[order]

    def _plan(self, order: tuple[int, ...]) -> tuple[Any, Any]:
        dim, trees, column = len(order), len(self.skeleton.trees), np.argsort(order)
        # A column with fewer edges than there are trees is filled up with independence.
        blank = [self.families.index(_plain_form(Independence)), 0.0, 1, 1, 0]
        steps = np.tile(blank, (dim, trees, 1))
        places = np.full((dim, trees, max(self.families[-1].size, 1)), -1, np.int32)
        rows = np.r_[column * (2 * trees + 1), np.zeros(2 * len(self.pairs), int)]  # of each value
        for edge, (link, pair) in enumerate(zip(self.skeleton.links, self.pairs, strict=True)):
            side = int(column[link.pair[1]] > column[link.pair[0]])
            at = column[link.pair[side]], len(link.given)
            other, signs = rows[self.skeleton.sources[edge, 1 - side]], self.signs[edge]
            steps[at] = self.families.index(pair.form), side, signs[side], signs[1 - side], other
            places[at][: pair.form.size] = range(*self.starts[edge : edge + 2])
            own = at[0] * (2 * trees + 1) + at[1] + 1
            rows[dim + 2 * edge + side], rows[dim + 2 * edge + 1 - side] = own, own + trees
        return steps, places
