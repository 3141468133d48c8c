"""From a user's names and fixed values to a template: a model whose free parameters are NaN."""

import functools
import inspect
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from types import ModuleType
from typing import Any, TypeAlias, TypeVar

import numpy as np

from jtail import copulas, margins
from jtail._arguments import as_floats
from jtail._arrays import as_array, is_traced
from jtail._labels import square_in_order_of
from jtail._model import Model
from jtail._names import unnamed
from jtail._parameters import (
    Correlation,
    Factors,
    kinds_of,
    owners_of,
    parameters_of,
    with_parameters,
)
from jtail._result import counted
from jtail.copulas import Copula, Rotated, Vine
from jtail.copulas._hooks import Flips
from jtail.copulas._matrices import as_matrix
from jtail.copulas._rotated import flips_of
from jtail.inference._vines._choice import Selection, Unselected, is_vine, vine_template
from jtail.joint import Joint
from jtail.margins import Margin
from jtail.margins._sampled import Sampled
from jtail.margins._wrapped import Wrapped

M = TypeVar("M", bound=Model)
BEST = "best"  # in the place of a margin's name
# A user chooses a family by its name, its class or an instance.
CopulaChoice: TypeAlias = str | type[Copula] | Copula
MarginChoice: TypeAlias = str | type[Margin] | Margin


def name_of(model: Model | type[Model]) -> str:
    if isinstance(model, Rotated):
        return name_of(model.copula) + str(model.degrees or "")
    return model._name() + (f" {name_of(model.margin)}" if isinstance(model, Wrapped) else "")


@functools.cache
def _families(module: ModuleType, kind: Any) -> dict[str, Any]:
    """Every family that a module exports, so that a new one needs no entry here."""
    members: list[Any] = [getattr(module, name) for name in module.__all__]
    return {
        name_of(member): member
        for member in members
        if kind in getattr(member, "__mro__", ()) and not vars(member).get("_abstract")
    }


def _family(choice: Any, module: ModuleType, kind: Any, hint: str = "") -> Any:
    known = _families(module, kind)
    if isinstance(choice, str) and choice.lower() in known:
        return known[choice.lower()]
    choice = type(choice) if isinstance(choice, kind) else choice
    if inspect.isclass(choice) and issubclass(choice, kind) and not vars(choice).get("_abstract"):
        return choice
    raise ValueError(
        f"unknown {kind.__name__.lower()} {choice!r}; choose from {', '.join(sorted(known))}{hint}"
    )


def _blank(family: type[M], event_shape: tuple[int, ...]) -> M:
    kinds = family._kinds_in(math.prod(event_shape)).items()
    return family._make(event_shape, **{name: np.full(kind.shape, np.nan) for name, kind in kinds})


def copula_template(choice: Any, dim: int) -> Copula:
    """The template for a name such as "gumbel180", a class, or an instance of any parameters."""
    degrees = 0
    if is_vine(choice.copula if isinstance(choice, Rotated) else choice):
        raise ValueError(
            "a vine can be fitted by fit, fit_copula, compare, backtest and forecast, and with no"
            " rotation as a whole; choose one family here"
        )
    if isinstance(choice, Rotated) and not isinstance(choice.copula, Rotated):
        choice, degrees = choice.copula, choice.degrees
    elif isinstance(choice, str):
        turned = re.fullmatch("(.*)(90|180|270)", choice.lower())
        if turned and turned[1] in _families(copulas, Copula):
            choice, degrees = turned[1], int(turned[2])
    flips_of(degrees, dim)
    hint = ", or vine; add 90, 180 or 270 for a rotation, as in gumbel180"
    family = _family(choice, copulas, Copula, hint)
    family._check_dim(dim)
    if degrees and family is copulas.Empirical:
        raise ValueError("the empirical copula follows its rows, so it has no rotation to fit")
    return Rotated(_blank(family, (dim,)), degrees) if degrees else _blank(family, (dim,))


def dependence_template(choice: Any, names: Sequence[str], selection: Selection) -> Copula:
    """`copula_template` for these series, where the choice may also be a vine."""
    if not is_vine(choice):
        selection.need_none('with copula="vine"')
        return copula_template(choice, len(names))
    return vine_template(choice, names, selection, lambda family: copula_template(family, 2))


def margin_template(choice: Any) -> Margin:
    """The template for a name such as "zeroinflated gamma", a class, or an instance.

    An instance's parameters are ignored, but for those that are always known, as limits are.
    """
    family, inner = _margin_families(choice)
    blank = _blank(family, ()) if inner is None else _wrapping(family, choice, inner)
    # A margin that takes its shape from its sample is neither shifted nor scaled.
    return blank._unmoved(()) if isinstance(blank, Sampled) else blank


def _margin_families(choice: Any) -> tuple[Any, Any]:
    """The family, and the choice of the one within it, or None."""
    if isinstance(choice, Wrapped):
        return type(choice), choice.margin
    if isinstance(choice, str) and choice.lower() == BEST:
        raise ValueError(
            f'"{BEST}" is chosen on all the rows at once, which only jtail.fit, fit_margin and'
            " compare can do; name the families here"
        )
    if isinstance(choice, str):
        plain = re.sub(r"[\s_-]", "", choice.lower()).replace("ized", "ised").replace("iii", "3")
        for name, family in _families(margins, Margin).items():
            if issubclass(family, Wrapped) and plain.startswith(name) and plain != name:
                return family, plain.removeprefix(name)
        choice = plain if plain in _families(margins, Margin) else choice
    family = _family(choice, margins, Margin, f", or {BEST}")
    if issubclass(family, Wrapped) and not family._usual:
        raise ValueError(f'name the family within it too, as in "{name_of(family)} lognormal"')
    return family, family._usual if issubclass(family, Wrapped) else None


def _wrapping(family: Any, choice: Any, inner: Any) -> Margin:
    within, kinds = margin_template(inner), family._kinds_in(1)
    if isinstance(within, Sampled) or set(kinds) & set(kinds_of(within)):
        raise ValueError(f"a {name_of(family)} {name_of(within)} margin cannot be fitted")
    values: dict[str, Any] = dict.fromkeys(kinds, np.float64(np.nan))
    for name in (name for name in kinds if kinds[name].known and isinstance(choice, Wrapped)):
        value = getattr(choice, name)
        values[name] = None if value is None else as_floats(value, name)
        if np.ndim(value):
            raise ValueError(f"a margin to fit needs one number for {name}, and not a batch")
    return family._make((), margin=within, **values)


def innermost(margin: Margin) -> Margin:
    return innermost(margin.margin) if isinstance(margin, Wrapped) else margin


def each_column(margins: Any, names: Sequence[str]) -> list[Any]:
    """A choice for each column, from one for all, a list, or a dict by column."""
    if isinstance(margins, Mapping):
        if set(map(str, margins)) != set(names):
            raise ValueError(
                f"margins must name each column ({', '.join(names)}); got {list(margins)}"
            )
        margins = [{str(key): value for key, value in margins.items()}[name] for name in names]
    if not isinstance(margins, list | tuple | np.ndarray):
        margins = [margins] * len(names)
    if len(margins) != len(names):
        raise ValueError(
            f"margins must be one name, or one for each of the {len(names)} columns; got"
            f" {len(margins)}"
        )
    return list(margins)


def joint_template(
    copula: Any, margins: Any, names: Sequence[str], selection: Selection | None = None
) -> Joint:
    """The template of a `Joint` of these series. With no `selection`, a vine is refused."""
    if "copula" in names:
        raise ValueError(
            "a column is named 'copula', which is kept for the copula's parameters; rename it"
        )
    margins = each_column(margins, names)
    labels = names if len(names) > 1 else unnamed(2)
    if selection is None:
        dependence = copula_template(copula, len(labels))
    else:
        # One series has no dependence, so a vine's names and structure do not apply.
        own = (copula, selection) if len(names) > 1 or not is_vine(copula) else (Vine, Selection())
        dependence = dependence_template(own[0], labels, own[1])
    laws = list(map(margin_template, margins))
    if len(names) > 1:
        return Joint(dependence, laws, names)
    one = alone(laws[0], names[0])
    return one._with(copula=dependence._reshaped((1,))) if draws_rows(dependence) else one


def alone(margin: Margin, name: str) -> Joint:
    """One series as a joint law, so that it takes the same path as many. Its copula is trivial."""
    return Joint(copulas.Independence._make((1,)), [margin], [name])


def unrotated(copula: Copula) -> Any:
    return copula.copula if isinstance(copula, Rotated) else copula


def flips_in(copula: Copula) -> Flips:
    return copula._flips if isinstance(copula, Rotated) else (False,) * copula.dim


def split_model(model: Any) -> tuple[Any, list[Any]]:
    """The copula or None, and the list of margins, of a joint law or of either part alone."""
    if isinstance(model, Joint):
        return model.copula, model.margins
    return (model, []) if isinstance(model, Copula | None) else (None, [model])


def joined(like: Any, copula: Any, margins: list[Any]) -> Any:
    """The inverse of `split_model`, for a model that has the same parts as `like`."""
    if isinstance(like, Joint):
        return like._with(copula=copula, margins=margins)
    return copula if isinstance(like, Copula) else margins[0]


def keys_named(model: Model, given: Any, what: str) -> Iterator[tuple[str, str, Any]]:
    """(key, the user's name for it, value) for a user's dict; a bare name means all margins."""
    if not isinstance(given, Mapping | None):
        raise ValueError(f'{what} must be a dict with keys such as "copula.df"; got {given!r}')
    owners = owners_of(model)
    # Bare names go first, so that a column's own entry overrides them.
    for key, value in sorted((given or {}).items(), key=lambda item: item[0] in owners):
        bare = [k for k, (part, name) in owners.items() if name == key and isinstance(part, Margin)]
        if key not in owners and not bare:
            meant = f"; did you mean 'copula.{key}'?" if f"copula.{key}" in owners else ""
            if isinstance(split_model(model)[0], Unselected) and str(key).startswith("copula."):
                raise ValueError(
                    f"{what} names {key!r}, but a vine has no parameters until it is selected; pass"
                    " a Vine as the copula, whose structure and families are then kept"
                )
            listed = ", ".join(list(owners)[:12]) + (", ..." if len(owners) > 12 else "")
            raise ValueError(f"{what} names {key!r}, but the parameters are {listed}{meant}")
        yield from ((target, key, value) for target in bare or [key])


def with_fixed(template: M, fixed: Any, days: int | None = None, names: Sequence[str] = ()) -> M:
    """Apply a user's `fixed`. With `days`, every parameter gains a first axis of that length.

    A labelled matrix is matched to the template's names; a copula alone takes them from `names`.
    """
    values, owners, kinds = parameters_of(template), owners_of(template), kinds_of(template)
    names = getattr(template, "names", names)
    for key, name, value in keys_named(template, fixed, "fixed"):
        if names and isinstance(kinds[key], Correlation):
            value = square_in_order_of(names, value, f"the columns of fixed[{name!r}]")
        if isinstance(owners[key][0], Sampled):
            raise ValueError(
                f"fixed names {key!r}, but that margin comes from its sample, so it has nothing"
                " to fix"
            )
        values[key] = _fixed_value(*owners[key], value, f"fixed[{name!r}]", days)
    if days is not None:
        for key, blank in parameters_of(template).items():
            values[key] = np.broadcast_to(values[key], (days, *blank.shape))
    unset = [key for key, kind in kinds.items() if kind.known and not is_traced(values[key])]
    values |= {key: None for key in unset if np.isnan(values[key]).all()}
    return with_parameters(template, values)


def _fixed_value(part: Model, name: str, value: Any, what: str, days: int | None) -> Any:
    array: Any = as_array(value) if is_traced(value) else as_floats(value, what)
    kind = part._parameters()[name]
    shape = kind.shape
    if isinstance(kind, Correlation) and kind.dim == 2:
        array = as_matrix(array, what)
    if array.shape not in (shape, (days, *shape)):
        wanted = f"a {shape[0]} x {shape[1]} matrix" if shape else "a number"
        wanted += "" if days is None else f", or one for each of the {days:,} forecast days"
        raise ValueError(f"{what} must be {wanted}; got the shape {np.shape(value)}")
    try:
        part._check_parameter(name, array, int(np.prod(part.event_shape)))
    except ValueError as error:
        raise ValueError(f"{what}: {error}") from None
    return array


def free_keys(template: Any) -> list[str]:
    return [key for key, blank in parameters_of(template).items() if np.isnan(blank).any()]


def free_count(template: Any, factors: int | None = None) -> int:
    """How many numbers a fit estimates."""
    return sum(
        Factors(kind, factors).freedom if factors and isinstance(kind, Correlation) else kind.size
        for kind in map(kinds_of(template).__getitem__, free_keys(template))
    )


def blanked(model: Any, held: Sequence[str]) -> Any:
    """The template that gave a fitted model, in which these keys were held."""
    values = parameters_of(model).items()
    return with_parameters(
        model, {key: np.nan * np.asarray(v) for key, v in values if key not in held}
    )


def with_selected(template: Any, model: Any) -> Any:
    """Where a template leaves its vine to be selected, that of a fitted model takes its place."""
    copula, margins = split_model(template)
    if not isinstance(copula, Unselected):
        return template
    return joined(template, blanked(split_model(model)[0], ()), margins)


def is_fitted(copula: Any) -> bool:
    """Whether a template has a copula with parameters, or one that may get them."""
    return bool(copula and (kinds_of(copula) or isinstance(copula, Unselected)))


def sampled_columns(model: Any) -> list[int]:
    return [j for j, margin in enumerate(split_model(model)[1]) if isinstance(margin, Sampled)]


def draws_rows(model: Any) -> bool:
    """Whether the model's copula is the empirical one, which draws whole rows of the data."""
    return isinstance(unrotated(split_model(model)[0]), copulas.Empirical)


def describe(model: Model, factors: int | None = None) -> str:
    if isinstance(model, Joint) and model.dim == 1:
        return describe(model.margins[0])
    if isinstance(model, Joint):
        kinds = " and ".join(dict.fromkeys(map(name_of, model.margins)))
        return f"{describe(model.copula, factors)}, {kinds} margins"
    kind = "copula" if isinstance(model, Copula) else "margin"
    return f"{name_of(model)} {kind}" + (f" of {counted(factors, 'factor')}" if factors else "")
