"""What a user may say of a file, and what the reader says back."""

import contextlib
import dataclasses
import os
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from jtail._result import Note, cause_of

MOST_BYTES, MOST_COLUMNS, MOST_CELLS = 2**28, 10_000, 30_000_000

Row = tuple[int, list[str]]  # with its line number
LayoutOption = str | float | Sequence[str | float] | None  # the value of any field of `Layout`


class Layout(NamedTuple):
    """The options of `read_table` that settle how a file is read. None leaves it to the content."""

    sheet: str | int | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    delimiter: str | None = None
    encoding: str | None = None
    na_values: Any = None
    date_column: str | Sequence[str] | None = None
    keys: str | Sequence[str] | None = None
    table: int | None = None


@dataclasses.dataclass
class Remarks:
    """What a user should be told: `doubts` are guesses that may be wrong."""

    notices: list[str] = dataclasses.field(default_factory=list)
    doubts: list[str] = dataclasses.field(default_factory=list)

    def extend(self, other: "Remarks", path: Any) -> None:
        """Take over the remarks on one file, each under that file's name."""
        self.notices += [f"{name_of_file(path)}: {note}" for note in other.notices]
        self.doubts += [
            Note.of(cause_of(note), f"{name_of_file(path)}: {note}") for note in other.doubts
        ]


class Refusal(ValueError):
    """A reason not to read a file that may be sound, as against a parser's own ValueError."""


@contextlib.contextmanager
def parsing(kind: str) -> Iterator[None]:
    """Report any failure as damage, since a damaged file can fail anywhere in its parser."""
    try:
        yield
    except (Refusal, ImportError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in a parser written in Rust is no Exception
        reason = str(error).partition("\n")[0]
        raise Refusal(f"it is a damaged {kind} ({reason})") from None


def need_size(size: int) -> None:
    if size > MOST_BYTES:
        raise Refusal(f"it is too large: the limit is {MOST_BYTES >> 20} MB, unpacked")


def need_room(columns: int, cells: int) -> None:
    if columns > MOST_COLUMNS:
        raise Refusal(f"it has {columns:,} columns, and the limit is {MOST_COLUMNS:,}")
    if cells > MOST_CELLS:
        raise Refusal(f"it is too large: the limit is {MOST_CELLS:,} cells")


def name_of_file(path: Any) -> str:
    name = (
        os.fspath(path)
        if isinstance(path, str | os.PathLike)
        else getattr(path, "name", "the file")
    )
    return "standard input" if name == "-" else str(name)


@contextlib.contextmanager
def about(path: Any) -> Iterator[None]:
    """Put the file's name in front of any ValueError."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{name_of_file(path)}: {error}") from None
