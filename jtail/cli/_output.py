"""What a command hands back, and the files that it writes."""

import math
import os
from typing import Any, NamedTuple

import numpy as np


class Output(NamedTuple):
    text: str
    record: dict[str, Any]
    notes: tuple[str, ...]


def plot_path(path: str) -> str:
    """Checked before the work, so that a long run is not lost to a typing slip."""
    if not path.lower().endswith((".png", ".svg", ".pdf")):
        raise ValueError(f"a plot's file name must end in .png, .svg or .pdf; got {path!r}")
    folder = os.path.dirname(path) or "."
    if os.path.isdir(path) or not os.path.isdir(folder) or not os.access(folder, os.W_OK):
        raise ValueError(
            f"cannot write a plot to {path!r}; check that its folder exists and is writable"
        )
    import matplotlib

    matplotlib.use("Agg")
    return path


def save_plot(figure: Any, path: str) -> None:
    from matplotlib import pyplot

    figure.savefig(path, dpi=150)
    pyplot.close(figure)


def fields_of(result: Any, *names: str) -> dict[str, Any]:
    return {name: getattr(result, name) for name in names}


def as_json(value: Any) -> Any:
    """As strict JSON: NaN becomes null, and an infinity the string "inf" or "-inf"."""
    if isinstance(value, np.ndarray | np.generic):
        finite = value.dtype.kind != "f" or np.isfinite(value).all()
        return value.tolist() if finite else as_json(value.tolist())
    if isinstance(value, dict):
        return {key: as_json(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return list(map(as_json, value))
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value
