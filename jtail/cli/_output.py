"""What a command hands back, and the files that it writes."""

import io
import math
import os
import warnings
from argparse import Namespace
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jtail._files import write_whole

_WRITTEN = ("plot", "plot_parameters", "csv", "save", "output", "contributions")
_LOADING = ("var", "stress", "aggregate")  # the commands whose --model is a file


class Output(NamedTuple):
    """A command's result, in each form that the user may ask for."""

    text: str
    record: dict[str, Any]  # for --json
    notes: tuple[str, ...]
    frame: Callable[[], Any]  # for --csv
    demo_source: str = "Data: European Central Bank reference rates, inverted to prices in euros."


def check_paths(options: Namespace) -> None:
    """Check the files to be written before the work, so that a slip loses no run and no file."""
    inputs = (
        [options.model, getattr(options, "update", None)] if options.command in _LOADING else []
    )
    taken = [path for path in (*options.files, *inputs) if isinstance(path, str)]
    for name in _WRITTEN:
        path, plot = getattr(options, name, None), name.startswith("plot")
        if path is None:
            continue
        if plot and not path.lower().endswith((".png", ".svg", ".pdf")):
            raise ValueError(f"a plot's file name must end in .png, .svg or .pdf; got {path!r}")
        folder = os.path.dirname(path) or "."
        if (
            not path
            or os.path.isdir(path)
            or not os.access(path if os.path.exists(path) else folder, os.W_OK)
        ):
            raise ValueError(
                f"cannot write {'a plot ' * plot}to {path!r}; check that its folder exists and is"
                " writable"
            )
        if os.path.realpath(path) in map(os.path.realpath, taken):
            raise ValueError(
                f"--{name.replace('_', '-')} would overwrite {path!r}, which this command also uses"
            )
        taken.append(path)
        if plot or name == "output":
            import matplotlib

            matplotlib.use("Agg")


def picture(figure: Any, kind: str, dpi: int = 150) -> bytes:
    from matplotlib import pyplot

    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format=kind, dpi=dpi)
    pyplot.close(figure)
    return buffer.getvalue()


def save_plot(figure: Any, path: str) -> None:
    write_whole(path, picture(figure, path[-3:].lower()))


def fields_of(result: Any, *names: str) -> dict[str, Any]:
    return {name: getattr(result, name) for name in names}


def as_json(value: Any) -> Any:
    """The value as strict JSON allows it: NaN becomes null, and an infinity "inf" or "-inf"."""
    if isinstance(value, np.ndarray | np.generic):
        finite = value.dtype.kind != "f" or np.isfinite(np.asarray(value)).all()
        return value.tolist() if finite else as_json(value.tolist())
    if isinstance(value, dict):
        return {key: as_json(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return list(map(as_json, value))
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value
