"""Grids from xarray, which stays optional: their cells become series, and results become maps.

A *grid* is a dict of plain values, so that it can be saved: "dims", "shape" and "coords".
"""

import itertools
import sys
from typing import Any

import numpy as np

from jtail._result import listed

Grid = dict[str, Any]


def is_xarray(value: Any, kind: str = "DataArray") -> bool:
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(value, getattr(xarray, kind))


def _dates_of(labels: Any) -> Any:
    """A pandas index, with the dates of a climate model's calendar placed in their real months."""
    import pandas as pd

    if not hasattr(labels[0], "calendar") or isinstance(labels, pd.DatetimeIndex):
        return labels
    months = np.array([12 * (t.year - 1970) + t.month - 1 for t in labels]).astype("datetime64[M]")
    share = np.array([(t.day - 1 + (t.hour + t.minute / 60) / 24) / t.daysinmonth for t in labels])
    first, after = months.astype("datetime64[s]"), (months + 1).astype("datetime64[s]")
    return pd.DatetimeIndex(first + np.rint(share * (after - first).astype(float)).astype("m8[s]"))


def _time_axis(array: Any) -> Any:
    dated = [
        dim
        for dim, labels in array.indexes.items()
        if dim in array.dims and len(labels) and hasattr(labels[0], "year")
    ]
    named = [dim for dim in array.dims if str(dim).lower() in ("time", "year", "date", "block")]
    if dated or named or array.ndim <= 2:
        return (dated or named or array.dims)[0]
    raise ValueError(
        f"the grid has no axis of time among {listed(list(map(str, array.dims)))}; give one dates,"
        ' or name it "time"'
    )


def from_grid(array: Any) -> tuple[Any, Grid | None]:
    """A DataFrame with a column for each cell, and the grid; or, with one axis, a Series."""
    import pandas as pd

    if is_xarray(array, "Dataset"):
        raise ValueError(f"choose one variable of the Dataset: {listed(list(map(str, array)))}")
    time = _time_axis(array)
    array = array.transpose(time, ...)
    index = _dates_of(array.indexes[time]) if time in array.indexes else None
    if array.ndim == 1:
        return pd.Series(array.to_numpy(), index, name=array.name), None
    dims = array.dims[1:]
    coords = {
        str(name): (tuple(own.dims), _plain(own.to_numpy()))
        for name, own in array.coords.items()
        if own.dims and set(own.dims) <= set(dims)
    }
    labels = [[f"{dim}={label}" for label in array[dim].to_numpy()] for dim in dims]
    names = list(map(", ".join, itertools.product(*labels)))
    frame = pd.DataFrame(array.to_numpy().reshape(len(array), -1), index, names)
    return frame, {"dims": tuple(dims), "shape": tuple(array.shape[1:]), "coords": coords}


def _plain(values: Any) -> Any:
    """Coordinates in a form that a saved file can hold."""
    if values.dtype.kind in "iuf":
        return values if values.dtype.kind == "f" else values.astype(np.int64)
    return values.astype(str).tolist()


def shaped(values: Any, grid: Grid | None) -> Any:
    """[..., series] as [..., *the grid's axes], also for each entry of a dict."""
    if grid is None or values is None:
        return values
    if isinstance(values, dict):
        return {key: shaped(entry, grid) for key, entry in values.items()}
    return np.reshape(values, (*np.shape(values)[:-1], *grid["shape"]))


def as_map(values: Any, grid: Grid | None, axis: str = "draw", labels: Any = None) -> Any:
    """A `shaped` array with the grid's coordinates. Any first axis is `axis`, with `labels`."""
    if grid is None or values is None or is_xarray(values):
        return values
    if isinstance(values, dict):
        return {key: as_map(entry, grid, axis, labels) for key, entry in values.items()}
    try:
        import xarray
    except ImportError:  # a saved map still opens, as a plain array
        return values
    extra = np.ndim(values) - len(grid["dims"])
    axis += "_" * (axis in grid["dims"] or axis in grid["coords"])
    first = [axis] if extra == 1 else [f"{axis}_{k}" for k in range(extra)]
    coords = grid["coords"] | ({axis: labels} if extra == 1 and labels is not None else {})
    return xarray.DataArray(values, coords, (*first, *grid["dims"]))


def flat(values: Any, grid: Grid | None) -> Any:
    """The inverse of `shaped`."""
    values = np.asarray(values)
    return values.reshape(*values.shape[: -len(grid["dims"])], -1) if grid else values


def by_cell(values: Any, grid: Grid, what: str) -> Any:
    """A value for each series, from a map that is matched to the grid by its coordinates."""
    import xarray

    like = as_map(np.zeros(grid["shape"]), grid)
    try:
        own = values.sel({dim: like[dim] for dim in like.indexes if dim in values.indexes})
        return flat(xarray.broadcast(own, like)[0].transpose(*grid["dims"]), grid)
    except (KeyError, ValueError):
        raise ValueError(
            f"{what} must have a value in each cell of the grid of {listed(grid['dims'])}"
        ) from None
