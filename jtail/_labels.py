"""Matching values that carry labels to the variables of a named model."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jtail._names import find_name, unnamed
from jtail._result import listed, warn
from jtail._types import is_pandas


def in_order_of(names: Sequence[str], value: Any, what: str, absent: float | None = None) -> Any:
    """Turn a frame, a labelled row or a dict into an array [..., variable]; leave all else alone.

    Further columns are left aside, and a missing one is an error. With a value for what is
    `absent`, as for holdings, it is the other way round.
    """
    columns = _columns(value)
    if columns is None:
        return value
    labels = [str(label) for label, _ in columns]
    found = [find_name(name, labels) for name in names]
    if not any(found):
        positions = list(map(str, range(len(labels))))
        has_names = list(names) != unnamed(len(names))
        if has_names and labels not in (positions, unnamed(len(labels))):
            mismatch = f"{what} name {listed(labels)}, but the model has {listed(names)}"
            if isinstance(value, Mapping) or len(labels) != len(names):
                raise ValueError(mismatch)
            warn([f"{mismatch}; they are taken in that order, so rename them or pass an array"])
        return _stacked([column for _, column in columns])
    for name, label in zip(names, found, strict=True):
        if label is None and absent is None:
            raise ValueError(f"{what} lack {name!r}: they name {listed(labels)}")
        if label is not None and (labels.count(label) > 1 or found.count(label) > 1):
            raise ValueError(f"{what} have no column of their own for {name!r}, or have two")
    if absent is not None and (unknown := [label for label in labels if label not in found]):
        raise ValueError(f"{what} name {unknown[0]!r}, but the model has {listed(names)}")
    return _stacked([absent if at is None else columns[labels.index(at)][1] for at in found])


def square_in_order_of(names: Sequence[str], matrix: Any, what: str) -> Any:
    """A frame with the variables on both axes, as an array; anything else as it is."""
    if not is_pandas(matrix, "DataFrame") or len(matrix) != len(matrix.columns):
        return matrix
    if set(matrix.index) == set(matrix.columns) and matrix.index.is_unique:
        matrix = matrix.loc[matrix.columns]
    places = in_order_of(names, type(matrix)([range(len(matrix))], columns=matrix.columns), what)
    places = places[0].astype(int)
    return matrix.to_numpy()[np.ix_(places, places)]


def _columns(value: Any) -> list[tuple[Any, Any]] | None:
    """Each label with its values, or None if the value has no labels."""
    if hasattr(value, "get_columns"):
        return [(column.name, column.to_numpy()) for column in value.get_columns()]
    if isinstance(value, Mapping) and value and all(is_pandas(v, "Series") for v in value.values()):
        import pandas as pd

        value = pd.DataFrame(value)  # aligned by date
    labelled = isinstance(value, Mapping) or is_pandas(value, "DataFrame", "Series")
    return list(value.items()) if labelled else None


def _stacked(columns: list[Any]) -> Any:
    xp: Any = jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(columns)) else np
    arrays = [
        column.to_numpy(float, na_value=np.nan) if is_pandas(column, "Series") else column
        for column in columns
    ]
    return xp.stack(xp.broadcast_arrays(*map(xp.asarray, arrays)), -1)
