"""From a file of any kind to rows of cells."""

import codecs
import csv
import datetime
import gzip
import io
import os
import re
import sys
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from jtail._checks import find_name
from jtail._result import listed
from jtail.io._dates import is_date
from jtail.io._numbers import Stored, is_number

MOST_BYTES, MOST_COLUMNS, MOST_CELLS = 2**28, 10_000, 30_000_000

Row = tuple[int, list[str]]  # with its line number

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_HIDDEN = "\ufeff\u200b\u200e\u200f\x1a"


class Remarks:
    """What a user should be told: `doubts` are guesses that may be wrong."""

    def __init__(self) -> None:
        self.notices: list[str] = []
        self.doubts: list[str] = []


class _Refusal(ValueError):
    """Of a file that may be sound, as against a parser's own ValueError."""


@contextmanager
def _parsing(kind: str) -> Iterator[None]:
    try:
        yield
    except (_Refusal, ImportError):
        raise
    except Exception as error:  # a damaged file can fail anywhere in its parser, in any way
        reason = str(error).partition("\n")[0]
        raise _Refusal(f"it is a damaged {kind} ({reason})") from None


def content_of(source: Any) -> bytes:
    """Of a path, of an open file, or of standard input for "-"."""
    if isinstance(source, str) and source == "-":
        source = getattr(sys.stdin, "buffer", sys.stdin)
    if not hasattr(source, "read"):
        with open(os.fspath(source), "rb") as file:
            _need_size(os.fstat(file.fileno()).st_size)
            return content_of(file)
    content = source.read(MOST_BYTES + 1)
    _need_size(len(content))
    return content.encode() if isinstance(content, str) else content


def _need_size(size: int) -> None:
    if size > MOST_BYTES:
        raise _Refusal(f"it is too large: the limit is {MOST_BYTES >> 20} MB, unpacked")


def _need_room(columns: int, cells: int) -> None:
    if columns > MOST_COLUMNS:
        raise _Refusal(f"it has {columns:,} columns, and the limit is {MOST_COLUMNS:,}")
    if cells > MOST_CELLS:
        raise _Refusal(f"it is too large: the limit is {MOST_CELLS:,} cells")


def rows_of(
    source: Any, sheet: Any, encoding: str | None, delimiter: str | None, remarks: Remarks
) -> tuple[list[Row], str]:
    """The rows that are not empty, and what separated their cells. The content shows the kind."""
    content = content_of(source)
    with _parsing("archive or workbook"):
        if content.startswith(b"PK\x03\x04"):
            archive = zipfile.ZipFile(io.BytesIO(content))
            _need_size(sum(entry.file_size for entry in archive.infolist()))
            if "xl/workbook.xml" in archive.namelist():
                return _workbook(content, sheet, remarks), ""
            if len(archive.namelist()) != 1:
                raise _Refusal("it is neither an .xlsx workbook nor an archive of one CSV file")
            content = archive.read(archive.namelist()[0])
        elif content.startswith(b"\x1f\x8b"):
            content = content_of(gzip.GzipFile(fileobj=io.BytesIO(content)))
    if sheet is not None:
        raise ValueError("only an .xlsx workbook has sheets to choose from")
    if content.startswith(b"PAR1") and b"\0" in content:
        return _parquet(content), ""
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("it is an old .xls or a locked workbook; save it as .xlsx or CSV")
    return _split(_decoded(content, encoding, remarks), delimiter)


def _decoded(content: bytes, encoding: str | None, remarks: Remarks) -> str:
    start = content[:400]
    known = encoding or next(
        (name for mark, name in _MARKS.items() if start.startswith(mark)), None
    )
    if not known and start.count(0) > len(start) / 4:
        known = "utf-16-be" if start[::2].count(0) > start[1::2].count(0) else "utf-16-le"
    try:
        text = content.decode(known or "utf-8")
    except LookupError:
        raise ValueError(f"{encoding!r} is not the name of an encoding, such as cp1250") from None
    except UnicodeError:
        text = "\0" if known else content.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace")
        remarks.notices.append(
            "it is not UTF-8, so it is read as Windows-1252; if names look wrong, see --encoding"
        )
    if "\0" in text:
        raise ValueError(
            f"it is not {known or 'readable'} text; save it as CSV in UTF-8, or see --encoding"
        )
    for mark in _HIDDEN:
        text = text.replace(mark, "")
    return text


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_date(cell)


def _delimiter_of(sample: list[str]) -> str:
    """The one under which most cells are numbers or dates."""

    def score(delimiter: str) -> int:
        rows = [row for line in sample if len(row := _cells(line, delimiter)) > 1]
        if delimiter in ", ":  # which also occur within numbers
            rows = [row for row in rows if not re.search("[;\t]", "".join(row))]
        return sum(_is_value(cell) for row in rows for cell in row[:20])

    whole = [_is_value(line.strip().strip('"')) for line in sample]
    header = sample[whole.index(True) - 1] if any(whole) and not whole[0] else ","
    if sum(whole) >= len(whole) / 2 and not re.search("[,;\t|]", header):
        spaced = [line.split() for line, value in zip(sample, whole, strict=True) if value]
        if len(header.split()) > 1 and all(
            len(row) == len(header.split()) and is_number(row[-1]) for row in spaced
        ):
            raise ValueError(
                "its spaces could separate columns or thousands; settle that with --delimiter"
            )
        return ";"  # one column, whose commas are within its numbers
    best = max("\t;|,", key=score)
    return best if score(best) else " " if score(" ") > 1.5 * sum(whole) + len(sample) / 2 else ","


def _cells(line: str, delimiter: str) -> list[str]:
    """Of one line, with spaces after a closing quote forgiven. A broken line is one cell."""
    line = (
        re.sub(f'" +(?=[{re.escape(delimiter)}]|$)', '"', line.strip(" \r\n"))
        if delimiter != " "
        else line.strip()
    )
    try:
        return _tidy(
            next(csv.reader([line], delimiter=delimiter, skipinitialspace=True, strict=True))
        )
    except csv.Error:
        return [line]


def _tidy(row: list[str]) -> list[str]:
    return list(map(str.strip, row))


def _split(text: str, delimiter: str | None) -> tuple[list[Row], str]:
    if hint := re.match(r'"?sep=(.)"?[,;\t]*(?=[\r\n])', text):  # as Excel reads it
        text, delimiter = text[hint.end() :], delimiter or hint[1]
    _need_room(0, max(text.count("\n"), text.count("\r")))
    lines = io.StringIO(
        re.sub(r'(?<![^,;\t\r\n])=("[^"]*")', r"\1", text) if '="' in text else text, newline=""
    ).readlines()
    sample = [line for line in lines[:200] if line.strip()][:60]
    for mark in ",;\t|":
        _need_room(
            max(
                (line.count(mark) // (1 + (mark == "," and ";" in line)) + 1 for line in sample),
                default=0,
            ),
            0,
        )
    delimiter = delimiter or (_delimiter_of(sample) if sample else ",")
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise ValueError(f"the delimiter must be one character, such as ';'; got {delimiter!r}")
    _need_room(0, text.count(delimiter) * (delimiter != " ") + len(lines))
    if delimiter == " ":
        lines = [line.strip() for line in lines]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    rows: list[Row] = []
    while (first := reader.line_num) < len(lines):
        try:
            row = _tidy(next(reader))
        except csv.Error as error:
            if reader.line_num > first + 1:
                raise ValueError(
                    f"line {first + 1} is not valid CSV ({error}); look for a stray quote"
                ) from None
            row = _cells(lines[first], delimiter)
        if any(row):
            rows.append((first + 1, row))
    return rows, delimiter


def _as_cell(value: Any) -> str:
    if isinstance(value, int | float | np.number) and not isinstance(value, bool):
        return "" if value != value else Stored(value)
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat().removesuffix("T00:00:00")
    return "" if value is None else str(value).strip()


def _typed_rows(values: Iterable[Iterable[Any]]) -> Iterator[Row]:
    count = 0
    for line, row in enumerate(values, 1):
        cells = list(map(_as_cell, row))
        count += len(cells) + 1
        while cells and not cells[-1]:
            cells.pop()
        _need_room(len(cells), count)
        if cells:
            yield line, cells


def _padded(rows: Iterable[Row]) -> list[Row]:
    """To one width, without the empty columns on the left."""
    rows = list(rows)
    width = max((len(row) for _, row in rows), default=0)
    _need_room(width, width * len(rows))
    left = min((next(j for j, cell in enumerate(row) if cell) for _, row in rows), default=0)
    return [(line, row[left:] + [""] * (width - len(row))) for line, row in rows]


def _workbook(content: bytes, sheet: Any, remarks: Remarks) -> list[Row]:
    import openpyxl

    def read(name: str, most: int | None = None) -> list[Row]:
        book[name].reset_dimensions()  # some programs state them wrongly
        return _padded(_typed_rows(book[name].iter_rows(max_row=most, values_only=True)))

    def has_table(name: str) -> bool:
        return sum(any(map(is_number, row[:20])) for _, row in read(name, 100)) > 1

    # The warnings are of styles and extensions.
    with _parsing("workbook"), warnings.catch_warnings(action="ignore"):
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        names = [each.title for each in book.worksheets]
        if sheet is not None:
            return read(_sheet_named(sheet, names))
        shown = [name for name in names if book[name].sheet_state == "visible"]
        tables = list(filter(has_table, shown)) or names[:1]
        if len(tables) > 1:
            remarks.doubts.append(
                f"it has the sheets {listed(tables)}, and the first is read; choose with"
                " --sheet (in Python, sheet=)"
            )
        return read(tables[0])


def _sheet_named(sheet: Any, names: list[str]) -> str:
    if isinstance(sheet, int):
        sheet = names[sheet] if 0 <= sheet < len(names) else sheet
    elif str(sheet).isdecimal() and sheet not in names and 0 < int(sheet) <= len(names):
        sheet = names[int(sheet) - 1]
    found = find_name(str(sheet), names)
    if found is None:
        raise _Refusal(f"it has no sheet {sheet!r}, only {listed(names)}")
    return found


def _parquet(content: bytes) -> list[Row]:
    try:
        from pyarrow import parquet
    except ImportError:
        raise ValueError("Parquet needs pyarrow: install jtail with the extra [parquet]") from None
    with _parsing("Parquet file"):
        file = parquet.ParquetFile(io.BytesIO(content))
        _need_room(file.metadata.num_columns, file.metadata.num_columns * file.metadata.num_rows)
        frame = file.read().to_pandas()
    if hasattr(frame.index, "year") or any(frame.index.names):
        frame = frame.reset_index(
            names=[name or "" for name in frame.index.names], allow_duplicates=True
        )
    cells = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    return _padded(_typed_rows([list(map(str, frame.columns)), *cells]))
