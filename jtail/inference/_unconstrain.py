"""A model as free numbers, for optimisers such as optax's."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, biject_to, constraints

from jtail._arrays import fresh, is_traced
from jtail._batches import broadcasting, in_float64
from jtail._model import Model
from jtail._parameters import Correlation, Parameter
from jtail._ranges import Range
from jtail._stacking import layout_of, lined_up
from jtail.inference._bijections import OntoRange, correlation_at, correlation_point

Free = dict[str, Array]
Bound = tuple[Any, Callable[[Array], Array]]  # a parameter's free numbers, and its value at any


def unconstrain(
    model: Distribution,
) -> tuple[dict[str, Array], Callable[[dict[str, Array]], Distribution]]:
    """A model's parameters as numbers that may take any value, and the way back.

    Parameters
    ----------
    model : Distribution
        A margin, a copula or a `Joint`, with concrete parameters and any batch shape.

    Returns
    -------
    free : dict of arrays
        By key, as in `Fit.params`. A step of 0.1 is small in each, whatever the data's units.
    build : callable
        From such a dict to a valid model, under `jit`, `grad` and `vmap`. `build(free)` is `model`,
        but that a parameter on an end of its range starts just inside. Far beyond any likely
        value, where a search by `jtail.fit` would stop, a parameter moves no further.

    Examples
    --------
    >>> import jax
    >>> from jtail import copulas
    >>> from jtail.inference import unconstrain
    >>> free, build = unconstrain(copulas.Clayton(2.0))
    >>> slopes = jax.grad(lambda free: build(free).log_prob([0.2, 0.3]))(free)
    >>> print(list(slopes), f"{build(free).theta:.2f}")
    ['copula.theta'] 2.00
    """
    if not isinstance(model, Distribution):
        raise TypeError(
            "unconstrain takes a margin, a copula or a Joint, such as a fit's .model; got a"
            f" {type(model).__name__}"
        )
    if is_traced(model):
        raise ValueError("unconstrain needs concrete parameters, so call it outside jit and grad")
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(model)):
        raise ValueError("the model has a parameter that is not finite, so it is no place to start")
    free: dict[str, Any] = {}
    build = _builder(model, getattr(model, "_root", ""), free)
    return {key: jnp.asarray(point, float) for key, point in free.items()}, broadcasting(build)


def _builder(model: Any, prefix: str, free: dict[str, Any]) -> Callable[[Free], Any]:
    """Add the numbers of a model and its children to `free`; give the function that rebuilds it."""
    ours = isinstance(model, Model)
    model, values = lined_up(model), {}
    for name, (point, values[name]) in _bounds(model) if ours else _foreign_bounds(model):
        if free.setdefault(prefix + name, point) is not point:
            raise ValueError(f"two parameters have the key {prefix + name!r}; rename that series")
    inner = (
        [_builder(child, prefix + label, free) for label, child in model._children()]
        if ours
        else []
    )

    def build(numbers: Free) -> Any:
        own = {name: value(jnp.asarray(numbers[prefix + name])) for name, value in values.items()}
        if not ours:
            return type(model)(**own)
        built = model._with(**own)._with_children([child(numbers) for child in inner])
        built._layout = layout_of(built)
        return built

    return build


def _bounds(model: Model) -> list[tuple[str, Bound]]:
    def bound(name: str, kind: Parameter) -> Bound:
        value = np.asarray(getattr(model, name), float)
        rule = model.arg_constraints.get(name, constraints.real)  # a vine lists none
        if isinstance(kind, Correlation):
            return _matrix(value)
        if rule.event_dim:
            onto = biject_to(rule)
            return np.clip(np.nan_to_num(in_float64(onto.inv)(value)), -20, 20), onto
        unit = np.asarray(model._frame()[1], float) ** kind.power
        return _number(kind, value, unit if np.shape(unit) == value.shape else unit.mean())

    kinds = model._parameters().items()
    return [(name, bound(name, kind)) for name, kind in kinds if not kind.known]


def _foreign_bounds(law: Distribution) -> list[tuple[str, Bound]]:
    """`_bounds` for one of NumPyro's laws, which is built afresh from the arguments it lists."""
    rules = law.arg_constraints
    plain = rules and not any(constraints.is_dependent(r) or r.event_dim for r in rules.values())
    if not plain or set(inspect.signature(type(law)).parameters) - {"validate_args"} != set(rules):
        raise ValueError(
            f"the parameters of NumPyro's {type(law).__name__} have no ranges of their own, so they"
            " cannot be set free; build that margin yourself, inside your loss"
        )
    values = {name: np.asarray(getattr(law, name), float) for name in rules}
    kinds = {name: Parameter(Range.of(rule), 1) for name, rule in rules.items()}
    return [(name, _number(kinds[name], values[name], 1.0)) for name in rules]


def _number(kind: Parameter, value: Any, unit: Any) -> Bound:
    onto = OntoRange.of(*kind.valid[:2], unit)
    point = onto.point(value, 1e-6)
    # These ends keep a value valid in float32. A closed end is valid itself, and needs none.
    ends = [onto.point(unit * np.clip(end, -1e9, 1e9), 1e-300) for end in kind.ends(np.float32)]
    low, high = np.minimum(np.minimum(*ends), point - 1), np.maximum(np.maximum(*ends), point + 1)
    return point, lambda z: onto.value(jnp.clip(z, fresh(low), fresh(high)))[0]


def _matrix(value: Any) -> Bound:
    """A correlation matrix's `Bound`. A little of the identity keeps it positive definite."""
    eye = np.eye(value.shape[-1])

    def trace(dtype: Any) -> float:
        return 8 * len(eye) * float(jnp.finfo(dtype).eps)

    def matrix(z: Array) -> Array:
        corr = correlation_at(jnp.clip(z, -_most(z.dtype), _most(z.dtype)))[0]
        return jnp.where(eye == 1, 1, (corr + corr.mT) * ((1 - trace(corr.dtype)) / 2))

    # The start is moved the other way, unless it is all but singular.
    smallest, share = np.linalg.eigvalsh(value).min(), trace(jnp.result_type(float))
    share = min(share, smallest - share)
    return in_float64(correlation_point)((value - share * eye) / (1 - share)), matrix


def _most(dtype: Any) -> float:
    """Beyond this, tanh rounds to 1, and has no slope."""
    return -0.45 * float(np.log(jnp.finfo(dtype).eps))
