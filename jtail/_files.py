"""Writing files: whole or not at all, and with users' text kept as text."""

import os
import secrets
import shutil
from typing import Any

Path = str | os.PathLike[str]

UNFINISHED: set[str] = set()  # the drafts being written, which a signal handler removes


def write_whole(path: Path, content: bytes) -> None:
    """Write to a draft and then rename it, so that a failure leaves the old file as it was."""
    if os.path.exists(path) and not os.path.isfile(path):  # a pipe, a device or a folder
        with open(path, "wb") as file:
            file.write(content)
        return
    target = os.path.realpath(path)
    draft = os.path.join(os.path.dirname(target), f".jtail-{secrets.token_hex(8)}.tmp")
    UNFINISHED.add(draft)
    try:
        with open(draft, "xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if os.path.exists(target):
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from None
    finally:
        if os.path.exists(draft):
            os.remove(draft)
        UNFINISHED.discard(draft)


def _inert(cell: Any) -> Any:
    """An apostrophe keeps a spreadsheet from running text as a formula."""
    active = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if active else cell


def csv_text(frame: Any) -> str:
    """A DataFrame as CSV. Its index is written unless it only counts the rows."""
    import pandas as pd

    counting = isinstance(frame.index, pd.RangeIndex) and frame.index.name is None
    frame = frame.reset_index(drop=counting, allow_duplicates=True).rename(columns=_inert)
    for j, dtype in enumerate(frame.dtypes):
        if dtype.kind == "O":
            frame.isetitem(j, frame.iloc[:, j].map(_inert))
    return frame.to_csv(index=False, lineterminator="\r\n")


def write_csv(frame: Any, path: Path) -> None:
    text = csv_text(frame)
    # Excel takes UTF-8 for a local code page unless it is marked.
    write_whole(path, text.encode("ascii" if text.isascii() else "utf-8-sig", "replace"))
