"""Saved models: versioned JSON, from which only the types listed here are ever built.

The names of these types and of their fields are the format. To change one, raise `VERSION`, and
bring older content up to date in `load`.
"""

import dataclasses
import hashlib
import json
import math
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np

from jtail import __version__, copulas, extremes, inference, margins, volatility
from jtail._checks import is_dated, is_pandas
from jtail._distribution import Model
from jtail._files import Path, write_whole
from jtail.extremes._estimates import Estimates
from jtail.extremes._likelihood import Sample
from jtail.inference._solver import Problem
from jtail.io._read import about
from jtail.io._sources import MOST_BYTES, content_of
from jtail.joint import Joint
from jtail.volatility._garch import Parameters

VERSION = 1

_RESULTS = "BayesianFit Bootstrap Comparison EllipticalGarchFit Fit GarchFit StagedFit"
_TYPES: dict[str, Any] = {
    **{f"copulas.{name}": getattr(copulas, name) for name in copulas.__all__},
    **{f"margins.{name}": getattr(margins, name) for name in margins.__all__},
    **{name: getattr(inference, name) for name in _RESULTS.split()},
    **{name: getattr(volatility, name) for name in ("EllipticalGARCH", "GARCH", "GarchJoint")},
    "GevFit": extremes.GevFit,
    "GpdFit": extremes.GpdFit,
    "Joint": Joint,
    "fitted data": Problem,
    "extremes.estimates": Estimates,
    "extremes.sample": Sample,
}
_NAMES = {kind: name for name, kind in _TYPES.items()}
_DTYPES = ("bool", "int32", "int64", "float32", "float64")


def save(model: Any, path: Path) -> None:
    """Write a fit or a model to a JSON file, whole or not at all.

    A fit's file holds the data that it was fitted to, since errors and intervals need them.
    """
    if _name_of(type(model)) is None:
        raise ValueError(
            f"save takes a fit or a model, not a {type(model).__name__}; other results have to_csv"
        )
    content = _encode(model)
    head = {"format": "jtail", "version": VERSION, "written_by": __version__}
    text = json.dumps(head | {"sha256": _checksum(content), "content": content}, allow_nan=False)
    if len(text) >= MOST_BYTES:
        raise ValueError(
            f"the file would pass the limit of {MOST_BYTES >> 20} MB; save the fit's .model alone,"
            " with jtail.save"
        )
    write_whole(path, f"{text}\n".encode())


def load(path: Any, families: Iterable[type] = ()) -> Any:
    """What `save` wrote, exactly. No code from the file is run.

    A family of your own is found by its class name, among `families` or else among those defined.
    """
    with about(path):
        try:
            record = json.loads(content_of(path))
        except (json.JSONDecodeError, UnicodeError, RecursionError) as error:
            raise ValueError(
                f"it is damaged, or not a saved model: it is not JSON ({error})"
            ) from None
        if not isinstance(record, dict) or record.get("format") != "jtail":
            raise ValueError("it is not a model saved by jtail")
        version = record.get("version")
        if type(version) is int and version > VERSION:
            raise ValueError(
                f"it has the newer format version {version}, and this jtail reads up to {VERSION};"
                " upgrade jtail"
            )
        own = {f"user.{kind.__name__}": kind for kind in (*_descendants(Model), *families)}
        try:
            if (
                type(version) is not int
                or version < 1
                or record["sha256"] != _checksum(record["content"])
            ):
                raise ValueError("its version or its checksum is wrong")
            loaded = _decode(record["content"], own | _TYPES)
            if not isinstance(loaded, (*_NAMES, Model)):
                raise ValueError("it holds no model")
        except _Unknown as error:
            raise ValueError(
                f"it uses {error}; define that family first, or upgrade jtail"
            ) from None
        except (
            ValueError,
            LookupError,
            TypeError,
            AttributeError,
            OverflowError,
            RecursionError,
        ) as error:
            raise ValueError(f"it is damaged: {error}") from None
    return loaded


class _Unknown(Exception):
    pass


def _descendants(kind: Any) -> Iterator[type]:
    for child in kind.__subclasses__():
        yield child
        yield from _descendants(child)


def _checksum(content: Any) -> str:
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()


def _name_of(kind: type) -> str | None:
    own = issubclass(kind, copulas.Copula | margins.Margin) and not kind.__module__.startswith(
        "jtail."
    )
    return _NAMES.get(kind, f"user.{kind.__name__}" if own else None)


def _fields(kind: Any) -> list[str]:
    if issubclass(kind, Model):
        names = *kind.gather_pytree_data_fields(), *kind.gather_pytree_aux_fields()
        inherited = *Model.gather_pytree_data_fields(), *Model.gather_pytree_aux_fields()
        return ["event_shape", *(name for name in names if name not in inherited)]
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind)]
    return list(kind._fields)


def _encode(value: Any) -> Any:
    if name := _name_of(type(value)):
        fields = {key.lstrip("_"): _encode(getattr(value, key)) for key in _fields(type(value))}
        return {"type": name, "fields": fields}
    if isinstance(value, np.ndarray | np.generic | jax.Array) and str(value.dtype) in _DTYPES:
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
        return list(map(_encode, value))
    if isinstance(value, tuple):
        return {"type": "tuple", "items": list(map(_encode, value))}
    if isinstance(value, dict):
        return {"type": "dict", "items": {key: _encode(entry) for key, entry in value.items()}}
    if is_pandas(value, "Series", "DataFrame"):
        labels = (
            {"columns": _encode_index(value.columns)}
            if value.ndim == 2
            else {"name": _encode(value.name)}
        )
        return {
            "type": "table",
            "values": _encode(value.to_numpy()),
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
    return {"dtype": None, "labels": _encode(labels), "name": index.name}


def _decode_index(node: dict[str, Any]) -> Any:
    import pandas as pd

    if node["dtype"] is None:
        return pd.Index(_decode(node["labels"], {}), name=node["name"])
    dtype, ticks = pd.api.types.pandas_dtype(node["dtype"]), np.array(node["labels"], np.int64)
    if isinstance(dtype, pd.PeriodDtype):
        return pd.PeriodIndex.from_ordinals(ticks, freq=dtype.freq, name=node["name"])
    if isinstance(dtype, pd.DatetimeTZDtype):
        return pd.DatetimeIndex(ticks.view(dtype.base), tz="UTC", name=node["name"]).tz_convert(
            dtype.tz
        )
    return pd.DatetimeIndex(ticks.view(dtype), name=node["name"])


def _decode(node: Any, types: dict[str, Any]) -> Any:
    if isinstance(node, list):
        return [_decode(entry, types) for entry in node]
    if not isinstance(node, dict):
        return node
    name = node["type"]
    if name in _DTYPES:
        array = np.array(node["values"], name)
        return array.reshape(())[()] if node["shape"] is None else array.reshape(node["shape"])
    if name == "float":
        return float(node["value"])
    if name == "tuple":
        return tuple(_decode(node["items"], types))
    if name == "dict":
        return {key: _decode(entry, types) for key, entry in node["items"].items()}
    if name == "table":
        import pandas as pd

        values, index = _decode(node["values"], types), _decode_index(node["index"])
        if "columns" in node:
            return pd.DataFrame(values, index, _decode_index(node["columns"]))
        return pd.Series(values, index, name=_decode(node["name"], types))
    if name not in types:
        raise _Unknown(f"the unknown type {str(name).removeprefix('user.')!r}")
    kind = types[name]
    fields = {key: _decode(node["fields"][key.lstrip("_")], types) for key in _fields(kind)}
    if issubclass(kind, Model):
        return kind._make(fields.pop("event_shape"), **fields)
    return kind._make(*fields.values()) if issubclass(kind, Parameters) else kind(**fields)
