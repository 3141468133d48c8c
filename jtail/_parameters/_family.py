"""Families, which may nest, and their parameters by key. A key is a path, such as "USD.scale"."""

import functools
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, Self

import jax
import numpy as np

from jtail._arrays import namespace
from jtail._parameters._correlation import Correlation
from jtail._parameters._factors import Factors
from jtail._parameters._kinds import Chart, Parameter
from jtail._ranges import Range


class Family:
    """Anything with parameters. It has them as attributes, and is a pytree."""

    _root: ClassVar[str] = ""  # what its keys start with where it is not a child
    # The curvature of its average log density where a search starts, in its charts' coordinates.
    # A family gives it if it is far from the identity matrix, which only saves steps.
    _curvature: ClassVar[Any] = None

    def _parameters(self) -> dict[str, Parameter]:
        """The kind of each of its own parameters, by name."""
        raise NotImplementedError

    def _with(self, **fields: Any) -> Self:
        """A copy with some fields replaced, unchecked."""
        raise NotImplementedError

    def _children(self) -> list[tuple[str, Any]]:
        """The families within it, each with what it adds to the start of their keys."""
        return []

    def _with_children(self, children: list[Any]) -> Self:
        return self

    def _charts(self) -> list[Chart]:
        """The charts of its own parameters, in their order. One chart may serve several of them."""
        return list(self._parameters().values())

    def _in_units(self, shift: Any, unit: Any) -> Self:
        """The member that describes shift + unit X, where this one describes X."""
        own = self._parameters().items()
        moved = {name: kind.in_units(getattr(self, name), shift, unit) for name, kind in own}
        children = [child._in_units(shift, unit) for _, child in self._children()]
        return self._with(**moved)._with_children(children)

    def _standardised(self, shift: Any, unit: Any) -> Self:
        """The inverse of `_in_units`."""
        return self._in_units(-shift, 1.0)._in_units(0.0, 1 / unit)

    def _frame(self) -> tuple[Any, Any]:
        """The centre and the spread of its data; 0 and 1 where no parameter tells them."""
        own = [(kind, getattr(*owner)) for kind, owner in _declared(self).values()]
        shifts = [value for kind, value in own if kind.shifts]
        units = [value ** (1 / kind.power) for kind, value in own if kind.power and not kind.shifts]
        return [*shifts, 0.0][0], [*units, 1.0][0]


def _walk(model: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    yield prefix, model
    for label, child in model._children():
        yield from _walk(child, prefix + label)


def parts_of(model: Family) -> list[tuple[str, Any]]:
    """The family and all within it, each with what its keys start with."""
    return list(_walk(model, model._root))


def _declared(model: Family) -> dict[str, tuple[Parameter, tuple[Any, str]]]:
    """For each key: the parameter's kind, and the family that has it with its name there."""
    return {
        prefix + name: (kind, (part, name))
        for prefix, part in parts_of(model)
        for name, kind in part._parameters().items()
    }


def kinds_of(model: Family) -> dict[str, Parameter]:
    """The kind of every parameter of the family and of those within it, by key."""
    return {key: kind for key, (kind, _) in _declared(model).items()}


def owners_of(model: Family) -> dict[str, tuple[Any, str]]:
    """For each key, the family that has the parameter, and its name there."""
    return {key: owner for key, (_, owner) in _declared(model).items()}


def parameters_of(model: Family) -> dict[str, Any]:
    """The value of every parameter of the family and of those within it, by key."""
    return {key: getattr(*owner) for key, owner in owners_of(model).items()}


def with_parameters(model: Any, values: Mapping[str, Any], prefix: str | None = None) -> Any:
    """A copy in which the parameters with these keys are replaced, unchecked."""
    prefix = model._root if prefix is None else prefix
    own = {name: values[prefix + name] for name in model._parameters() if prefix + name in values}
    inner = [with_parameters(child, values, prefix + label) for label, child in model._children()]
    return model._with(**own)._with_children(inner)


def entries(
    values: Mapping[str, Any], names: Sequence[str], axes: int = 0
) -> Iterator[tuple[str, Any]]:
    """Each number with its label, for tables. A matrix over the series gives one for each pair.

    The values have `axes` first axes of their own, such as days or draws.
    """
    for key, value in values.items():
        if np.ndim(value) == axes:
            yield key, value
        else:
            pairs = Correlation(Range(), len(names))
            yield from zip(pairs.labels(key, names), pairs.numbers(value).T, strict=True)


def _places(charts: Iterable[Chart]) -> list[slice]:
    """Where the numbers of each lie in a row that holds them all."""
    ends = itertools.accumulate((chart.size for chart in charts), initial=0)
    return [slice(*pair) for pair in itertools.pairwise(ends)]


class Form:
    """A model's structure, which turns it into a row of numbers and back.

    Forms are equal where models have the same families, so a form can key a compiled program.
    With `factors`, a correlation matrix is searched among those that so many factors give.
    """

    def __init__(self, model: Any, factors: int | None = None) -> None:
        self.model, self.kinds, self.factors = model, kinds_of(model), factors
        self.size = sum(kind.size for kind in self.kinds.values())
        self.places = dict(zip(self.kinds, _places(self.kinds.values()), strict=True))

    @functools.cached_property
    def structure(self) -> Any:
        return jax.tree.structure(self.model._with())

    def __hash__(self) -> int:
        return hash(self.structure)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Form) and self.structure == other.structure

    def numbers(self, model: Any, batch: tuple[int, ...] = ()) -> Any:
        """The parameters of a model of this form, as one array [*batch, number]."""
        values = parameters_of(model)
        rows = [kind.numbers(values[key]) for key, kind in self.kinds.items()]
        xp = namespace(*rows)
        rows = [xp.broadcast_to(row, (*batch, row.shape[-1])) for row in rows]
        return xp.concatenate(rows, -1) if rows else np.zeros((*batch, 0))

    def build(self, numbers: Any) -> Any:
        """The model with these numbers[..., number]."""
        values = {
            key: kind.value(numbers[..., self.places[key]]) for key, kind in self.kinds.items()
        }
        return with_parameters(self.model, values)

    def marks(self, chosen: Any) -> Any:
        """[number]: whether each belongs to one of these keys."""
        sizes = [kind.size for kind in self.kinds.values()]
        return np.repeat(np.array([key in chosen for key in self.kinds], bool), sizes)

    def flagged(self, flags: Any) -> dict[str, Any]:
        """By key, whether any of its numbers is marked in flags[..., number]."""
        return {key: flags[..., place].any(-1) for key, place in self.places.items()}

    @functools.cached_property
    def charts(self) -> list[tuple[Chart, slice]]:
        """The charts of all the parameters, each with the place of its numbers in the row."""
        charts = [chart for _, part in parts_of(self.model) for chart in part._charts()]
        if count := self.factors:
            charts = [Factors(c, count) if isinstance(c, Correlation) else c for c in charts]
        return list(zip(charts, _places(charts), strict=True))
