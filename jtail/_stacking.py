"""Keeping a model's parameters lined up when `vmap` or `scan` stacks many models into one.

Parameters broadcast from the right, but stacking adds axes on the left. Three stacked copies of
Normal(loc[3], scale[]) hold loc[3, 3] and scale[3], which would lay the scales along the wrong
axis. So a model whose parameters differ in rank notes a *layout* when it is built, and its methods
first insert the axes that are missing. Its attributes keep the shapes that the user gave.
"""

from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

T = TypeVar("T")


class Layout(NamedTuple):
    """One entry for each leaf of the model, as it was built."""

    ranks: tuple[int, ...]
    missing: tuple[int, ...]  # batch axes that the model has, and the leaf lacks


def layout_of(model: Any) -> Layout | None:
    """The model's layout, or None if every leaf has all the batch axes and so needs no help."""
    ranks, batch = tuple(map(np.ndim, jax.tree.leaves(model))), len(model.batch_shape)
    missing = tuple(batch - rank + own for rank, own in zip(ranks, model._own_axes(), strict=True))
    return Layout(ranks, missing) if any(missing) else None


def lined_up(model: T) -> T:
    """The model with parameters that broadcast; itself, unless it has been stacked."""
    layout = getattr(model, "_layout", None)
    if layout is None:
        return model
    structure: Any
    leaves, structure = jax.tree.flatten(model)
    added = {np.ndim(leaf) - rank for leaf, rank in zip(leaves, layout.ranks, strict=True)}
    if len(added) > 1 or (stacked := added.pop()) <= 0:
        return model
    leaves = [with_axes(leaf, stacked, n) for leaf, n in zip(leaves, layout.missing, strict=True)]
    return structure.unflatten(leaves)._with()


def with_axes(leaf: Any, after: int, count: int) -> Any:
    """Insert `count` axes of length one after the first `after` axes."""
    return leaf[(slice(None),) * after + (None,) * count] if count else leaf


def in_one_row(model: Any) -> Any:
    """A concrete batch of any shape as a batch with one axis, which every leaf has in full."""
    model = lined_up(model)
    structure: Any
    leaves, structure = jax.tree.flatten(model)

    def flat(leaf: Any, own: int) -> Any:
        shape = ((1,) * own + np.shape(leaf))[np.ndim(leaf) :]
        return np.broadcast_to(leaf, model.batch_shape + shape).reshape(-1, *shape)

    return structure.unflatten(list(map(flat, leaves, model._own_axes())))._with()
