"""Saved models: one JSON object with a version and a checksum around its content."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterable
from typing import IO, Any

from jtail import __version__
from jtail._files import Path, write_whole
from jtail._model import Model
from jtail._result import Fitted
from jtail.copulas import Estimate, TailDependence
from jtail.io import _format_1, _format_2
from jtail.io._options import MOST_BYTES, about
from jtail.io._records import UnknownType, builder, name_of
from jtail.io._sources import content_of
from jtail.io._upgrade_1 import upgrading
from jtail.volatility._dynamics import Parameters

VERSION = 2


def save(model: Fitted | Model | Parameters | Estimate | TailDependence, path: Path) -> None:
    """Write a fit or a model to a JSON file that `load` reads back exactly.

    A fit's file holds the data that it was fitted to, since errors and intervals need them. To
    share the parameters without those data, save its `model`.

    Parameters
    ----------
    model : fit or model
        A fit, a comparison or a bootstrap; or a margin, a copula, a joint law or a model of
        volatility. Other results have `to_csv`.
    path : str or path
        The file, which is replaced whole or not at all. The limit is 256 MB.

    Examples
    --------
    >>> import jtail
    >>> jtail.save(jtail.copulas.Clayton(2.0), "copula.json")
    >>> jtail.load("copula.json")
    Clayton(theta=2, dim=2)
    """
    if name_of(type(model)) is None:
        raise ValueError(
            f"save takes a fit or a model, not a {type(model).__name__}; other results have to_csv"
        )
    content = _format_2.encode(model)
    head = {"format": "jtail", "version": VERSION, "written_by": __version__}
    text = json.dumps(head | {"sha256": _checksum(content), "content": content}, allow_nan=False)
    if len(text) >= MOST_BYTES:
        raise ValueError(
            f"the file would pass the limit of {MOST_BYTES >> 20} MB; save the fit's .model alone,"
            " with jtail.save"
        )
    write_whole(path, f"{text}\n".encode())


def load(
    path: Path | IO[bytes] | IO[str], families: Iterable[type] = ()
) -> Fitted | Model | Parameters | Estimate | TailDependence:
    """Read what `save` wrote, in this release or an earlier one. No code from the file is run.

    Parameters
    ----------
    path : str, path or open file
        The file, or "-" for standard input. One that fails its checksum is refused.
    families : list of classes
        Your own margins and copulas. One is found by its class name, here or else among all those
        that are defined.

    Returns
    -------
    fit or model
        Of the type that was saved.

    Examples
    --------
    >>> import jtail
    >>> jtail.save(jtail.margins.GEV(10.0, 2.0, 0.25), "law.json")
    >>> jtail.load("law.json")
    GEV(loc=10, scale=2, xi=0.25)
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
        try:
            if (
                type(version) is not int
                or version < 1
                or record["sha256"] != _checksum(record["content"])
            ):
                raise ValueError("its version or its checksum is wrong")
            if version == 1:
                loaded = _format_1.read(record["content"], upgrading(builder(families)))
            else:
                loaded = _format_2.read(record["content"], builder(families))
            if name_of(type(loaded)) is None and not isinstance(loaded, Model):
                raise ValueError("it holds no model")
        except UnknownType as error:
            raise ValueError(
                f"it uses the unknown type {str(error)!r}; define that family first, or upgrade"
                " jtail"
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


def _checksum(content: Any) -> str:
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()
