"""Saved models: one JSON object with a version and a checksum around its content."""

import hashlib
import json
from collections.abc import Iterable
from typing import Any

from jtail import __version__
from jtail._files import Path, write_whole
from jtail._model import Model
from jtail.io import _format_1, _format_2
from jtail.io._options import MOST_BYTES, about
from jtail.io._records import UnknownType, builder, name_of
from jtail.io._sources import content_of
from jtail.io._upgrade_1 import upgrading

VERSION = 2


def save(model: Any, path: Path) -> None:
    """Write a fit or a model to a JSON file, whole or not at all.

    A fit's file holds the data that it was fitted to, since errors and intervals need them.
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
