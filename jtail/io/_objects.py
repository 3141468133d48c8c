"""Between today's objects and the content of a saved file. Only the types here are ever built.

A class may gain a field with a default, which older files then take. To rename or drop a field,
or to add one with no default, give the class a function in `_UPGRADES`.
"""

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np

from jtail import copulas, extremes, inference, margins, volatility
from jtail._checks import is_dated, is_pandas
from jtail._distribution import Model
from jtail.extremes._estimates import Estimates
from jtail.extremes._likelihood import Sample
from jtail.extremes._maps import is_xarray
from jtail.inference._solver import Problem
from jtail.io._format_1 import DTYPES, Build
from jtail.joint import Joint
from jtail.volatility._garch import Parameters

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


def _with_years(saved: dict[str, Any]) -> dict[str, Any]:
    rate = saved["per_year"]
    return {"years": None if rate is None else saved["n_observed"] / rate} | saved


# By type: from the fields in a file to today's.
_UPGRADES: dict[str, Callable[[dict[str, Any]], dict[str, Any]]] = {"GpdFit": _with_years}


class UnknownType(Exception):
    """The file is sound, but names a family that is not defined here."""


def name_of(kind: type) -> str | None:
    """The name of a type in a file, or None if it cannot be saved."""
    own = issubclass(kind, copulas.Copula | margins.Margin) and not kind.__module__.startswith(
        "jtail."
    )
    return _NAMES.get(kind, f"user.{kind.__name__}" if own else None)


def _descendants(kind: Any) -> Iterator[type]:
    for child in kind.__subclasses__():
        yield child
        yield from _descendants(child)


def _fields(kind: Any) -> dict[str, str]:
    """Each attribute that is saved, under its name in a file."""
    if issubclass(kind, Model):
        names = *kind.gather_pytree_data_fields(), *kind.gather_pytree_aux_fields()
        inherited = *Model.gather_pytree_data_fields(), *Model.gather_pytree_aux_fields()
        own = ["event_shape", *(name for name in names if name not in inherited)]
    elif dataclasses.is_dataclass(kind):
        own = [field.name for field in dataclasses.fields(kind)]
    else:
        own = kind._fields
    return {name.lstrip("_"): name for name in own}


def builder(families: Iterable[type]) -> Build:
    """For a reader. A user's family is looked for in `families`, and then among those defined."""
    types: dict[str, Any] = {
        f"user.{kind.__name__}": kind for kind in (*_descendants(Model), *families)
    } | _TYPES

    def build(name: str, saved: dict[str, Any]) -> Any:
        if name not in types:
            raise UnknownType(name.removeprefix("user."))
        kind, saved = types[name], _UPGRADES.get(name, dict)(saved)
        # A class attribute is the default of a field that the file does not have.
        fields = {
            own: saved[key]
            for key, own in _fields(kind).items()
            if key in saved or not hasattr(kind, own) or key == "event_shape"
        }
        if issubclass(kind, Model):
            return kind._make(fields.pop("event_shape"), **fields)
        return kind._make(*fields.values()) if issubclass(kind, Parameters) else kind(**fields)

    return build


def encode(value: Any) -> Any:
    """As JSON's own types."""
    value = value.to_numpy() if is_xarray(value) else value  # its fit holds the coordinates
    if name := name_of(type(value)):
        fields = {key: encode(getattr(value, own)) for key, own in _fields(type(value)).items()}
        return {"type": name, "fields": fields}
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
