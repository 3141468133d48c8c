"""Format 2 as JSON. Objects are records from `_records`; arrays and tables are as in format 1."""

import math
from typing import Any

import jax
import numpy as np

from jtail._types import is_dated, is_pandas
from jtail.extremes._maps import is_xarray
from jtail.io import _format_1
from jtail.io._format_1 import DTYPES, Build
from jtail.io._records import fields_of, name_of


def read(node: Any, build: Build) -> Any:
    """The value of a node of JSON. Each record becomes build(its type, its fields)."""
    if isinstance(node, list):
        return [read(entry, build) for entry in node]
    if not isinstance(node, dict):
        return node
    if "record" in node:
        return build(node["type"], {key: read(own, build) for key, own in node["record"].items()})
    if node["type"] == "tuple":
        return tuple(read(node["items"], build))
    if node["type"] == "dict":
        return {key: read(entry, build) for key, entry in node["items"].items()}
    if node["type"] not in (*DTYPES, "float", "table"):
        raise ValueError(f"its {node['type']} has no record")
    return _format_1.read(node, build)


def encode(value: Any) -> Any:
    """A value in JSON's own types, as `read` takes it."""
    value = value.to_numpy() if is_xarray(value) else value  # its fit holds the coordinates
    if name := name_of(type(value)):
        fields = {key: encode(entry) for key, entry in fields_of(name, value).items()}
        return {"type": name, "record": fields}
    if isinstance(value, np.ndarray | np.generic | jax.Array) and str(value.dtype) in DTYPES:
        flat = np.ravel(value).tolist()
        return {
            "type": str(value.dtype),
            "shape": None if isinstance(value, np.generic) else list(value.shape),
            "values": [entry if math.isfinite(entry) else str(entry) for entry in flat],
        }
    if isinstance(value, float) and not math.isfinite(value):
        return {"type": "float", "value": str(value)}
    if isinstance(value, str | int | float | None):
        return value
    if isinstance(value, list):
        return list(map(encode, value))
    if isinstance(value, tuple):
        return {"type": "tuple", "items": list(map(encode, value))}
    if isinstance(value, dict):
        return {"type": "dict", "items": {key: encode(entry) for key, entry in value.items()}}
    if is_pandas(value, "Series", "DataFrame"):
        labels = (
            {"columns": _encode_index(value.columns)}
            if value.ndim == 2
            else {"name": encode(value.name)}
        )
        return {
            "type": "table",
            "values": encode(value.to_numpy()),
            "index": _encode_index(value.index),
            **labels,
        }
    raise ValueError(
        f"cannot save a {type(value).__name__}; only jtail's families, and subclasses of them, can"
        " be saved"
    )


def _encode_index(index: Any) -> dict[str, Any]:
    if is_dated(index):
        return {"dtype": str(index.dtype), "labels": index.asi8.tolist(), "name": index.name}
    labels = [
        label if isinstance(label, str | int | float) else str(label) for label in index.tolist()
    ]
    return {"dtype": None, "labels": encode(labels), "name": index.name}
