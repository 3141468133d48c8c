"""From a file of any kind to rows of cells. The content shows the kind, and never the name."""

import gzip
import io
import os
import re
import sys
import zipfile
from typing import Any, NamedTuple

from jtail._result import listed
from jtail.io import _workbooks
from jtail.io._dates import ORIGIN
from jtail.io._options import MOST_BYTES, Layout, Refusal, Remarks, Row, need_size, parsing
from jtail.io._text import decoded, split_text

# What archivers add beside the user's own file.
_CLUTTER = re.compile(
    r"(.*/)?(__MACOSX/.*|\.[^/]*|Thumbs\.db|read_?me[^/]*|licen[cs]e[^/]*|)", re.I
)


class Source(NamedTuple):
    rows: list[Row]  # those that are not empty
    delimiter: str = ""
    origin: str = ORIGIN  # from which serial days count


def content_of(source: Any) -> bytes:
    """The bytes of a path, of an open file, or of standard input for "-"."""
    if isinstance(source, str) and source == "-":
        source = getattr(sys.stdin, "buffer", sys.stdin)
    if not hasattr(source, "read"):
        with open(os.fspath(source), "rb") as file:
            need_size(os.fstat(file.fileno()).st_size)
            return content_of(file)
    content = source.read(MOST_BYTES + 1)
    need_size(len(content))
    return content.encode() if isinstance(content, str) else content


def source_of(path: Any, layout: Layout, remarks: Remarks) -> Source:
    content, sheet = content_of(path), layout.sheet
    with parsing("archive or workbook"):
        if content.startswith(b"\x1f\x8b"):
            content = content_of(gzip.GzipFile(fileobj=io.BytesIO(content)))
        opener = _opener_of(content)
        if content.startswith(b"PK\x03\x04") and not opener:
            content, sheet = _member(zipfile.ZipFile(io.BytesIO(content)), sheet)
            opener = _opener_of(content)
    if opener:
        rows, origin = _workbooks.workbook_rows(opener, content, sheet, remarks)
        return Source(rows, origin=origin)
    if sheet is not None:
        raise ValueError("only a workbook has sheets to choose from")
    if content.startswith(b"PAR1") and b"\0" in content:
        return Source(_workbooks.parquet_rows(content))
    text = decoded(content, layout.encoding, remarks)
    if re.match(r'\s*(<(!doctype|html|\?xml|table|meta)\b|\[?\s*\{\s*")', text[:200], re.I):
        raise ValueError(
            "it is a web page, XML or JSON, whatever its name says; save the table as CSV or .xlsx"
        )
    return Source(*split_text(text, layout.delimiter))


def _opener_of(content: bytes) -> Any:
    """For a workbook, the function that opens it."""
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        return _workbooks.open_xls
    if not content.startswith(b"PK\x03\x04"):
        return None
    archive = zipfile.ZipFile(io.BytesIO(content))
    need_size(sum(entry.file_size for entry in archive.infolist()))
    parts = set(archive.namelist())
    if "xl/workbook.bin" in parts:
        raise Refusal("it is a binary .xlsb workbook; save it as .xlsx or CSV")
    if "xl/workbook.xml" in parts:
        return _workbooks.open_xlsx
    return _workbooks.open_ods if {"content.xml", "META-INF/manifest.xml"} <= parts else None


def _member(archive: zipfile.ZipFile, sheet: Any) -> tuple[bytes, Any]:
    """An archive's one file. Among several, `sheet` picks it, and is then used up."""
    names = [name for name in archive.namelist() if not _CLUTTER.fullmatch(name)]
    names = names or archive.namelist()
    if len(names) == 1:
        return archive.read(names[0]), sheet
    if sheet is None:
        raise Refusal(
            f"it is an archive of the files {listed(names)}; choose one with --sheet (in Python,"
            " sheet=)"
        )
    return archive.read(_workbooks.sheet_named(sheet, names)), None
