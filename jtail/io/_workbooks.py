"""Rows of cells from files that hold typed values: workbooks and Parquet."""

import datetime
import io
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple
from xml.parsers import expat

import numpy as np

from jtail._names import find_name
from jtail._result import listed
from jtail.io._dates import ORIGIN
from jtail.io._numbers import Stored, is_number
from jtail.io._options import Refusal, Remarks, Row, need_room, parsing
from jtail.io._text import narrowed

_ORIGIN_1904 = "1904-01-01"  # of workbooks from older Macs


class Book(NamedTuple):
    """A workbook of any kind."""

    names: list[str]
    hidden: set[str]
    values: Callable[[str, int | None], Iterable[Iterable[Any]]]  # of a sheet's first rows, or all
    origin: str  # from which its serial days count


def _as_cell(value: Any) -> str:
    if isinstance(value, int | float | np.number) and not isinstance(value, bool):
        return "" if value != value else Stored(value)
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat().removesuffix("T00:00:00")
    return "" if value is None else narrowed(str(value).strip())


def _typed_rows(values: Iterable[Iterable[Any]]) -> Iterator[Row]:
    count = 0
    for line, row in enumerate(values, 1):
        cells = list(map(_as_cell, row))
        count += len(cells) + 1
        while cells and not cells[-1]:
            cells.pop()
        need_room(len(cells), count)
        if cells:
            yield line, cells


def _padded(rows: Iterable[Row]) -> list[Row]:
    """Pad the rows to one width, and drop the empty columns on the left."""
    rows = list(rows)
    width = max((len(row) for _, row in rows), default=0)
    need_room(width, width * len(rows))
    left = min((next(j for j, cell in enumerate(row) if cell) for _, row in rows), default=0)
    return [(line, row[left:] + [""] * (width - len(row))) for line, row in rows]


def open_xlsx(content: bytes) -> Book:
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)

    def values(name: str, most: int | None) -> Iterable[Iterable[Any]]:
        book[name].reset_dimensions()  # some programs state them wrongly
        return book[name].iter_rows(max_row=most, values_only=True)

    names = [each.title for each in book.worksheets]
    hidden = {name for name in names if book[name].sheet_state != "visible"}
    return Book(names, hidden, values, _ORIGIN_1904 if book.epoch.year == 1904 else ORIGIN)


def open_xls(content: bytes) -> Book:
    import xlrd

    if "EncryptedPackage".encode("utf-16-le") in content:
        raise Refusal("it is a locked workbook; save it without its password")
    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO())

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return moment.time() if cell.value < 1 else moment
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else _whole(cell.value)

    def values(name: str, most: int | None) -> Iterable[Iterable[Any]]:
        sheet = book.sheet_by_name(name)
        return (map(value, sheet.row(k)) for k in range(sheet.nrows)[:most])

    hidden = {sheet.name for sheet in book.sheets() if sheet.visibility}
    return Book(book.sheet_names(), hidden, values, _ORIGIN_1904 if book.datemode else ORIGIN)


def _need_room_for_ods(content: bytes) -> None:
    """Check the size first, since counts of repeats can unfold a tiny file to gigabytes."""
    reached = {"rows": 0, "columns": 0}
    width = 0

    def visit(tag: str, attributes: dict[str, str]) -> None:
        nonlocal width
        if tag == "table:table":
            reached["rows"] = width = 0
        elif tag == "table:table-row":
            reached["rows"] += int(attributes.get("table:number-rows-repeated", 1))
            reached["columns"] = 0
        elif tag.endswith("table-cell"):
            reached["columns"] += int(attributes.get("table:number-columns-repeated", 1))
            if "office:value-type" in attributes:
                width = max(width, reached["columns"])
                need_room(width, width * reached["rows"])

    parser = expat.ParserCreate()
    parser.StartElementHandler = visit
    with zipfile.ZipFile(io.BytesIO(content)) as archive, archive.open("content.xml") as part:
        parser.ParseFile(part)


def open_ods(content: bytes) -> Book:
    import python_calamine as calamine

    _need_room_for_ods(content)
    book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))

    def values(name: str, most: int | None) -> Iterable[Iterable[Any]]:
        sheet = book.get_sheet_by_name(name)
        return (map(_whole, row) for row in sheet.to_python(skip_empty_area=False, nrows=most))

    shown = calamine.SheetVisibleEnum.Visible
    hidden = {sheet.name for sheet in book.sheets_metadata if sheet.visible != shown}
    return Book(book.sheet_names, hidden, values, ORIGIN)


def _whole(value: Any) -> Any:
    """Turn 2024.0 back into 2024, or it would no longer look like a year or a key."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def workbook_rows(
    opener: Callable[[bytes], Book], content: bytes, sheet: Any, remarks: Remarks
) -> tuple[list[Row], str]:
    """The rows of one sheet, and the origin of its serial days."""

    def read(name: str, most: int | None = None) -> list[Row]:
        return _padded(_typed_rows(book.values(name, most)))

    def has_table(name: str) -> bool:
        return sum(any(map(is_number, row[:20])) for _, row in read(name, 100)) > 1

    # The parsers warn of styles and extensions, which do not affect the values.
    with parsing("workbook"), warnings.catch_warnings(action="ignore"):
        book = opener(content)
        if sheet is not None:
            return read(sheet_named(sheet, book.names)), book.origin
        shown = [name for name in book.names if name not in book.hidden]
        tables = list(filter(has_table, shown)) or book.names[:1]
        if len(tables) > 1:
            remarks.doubts.append(
                f"it has the sheets {listed(tables)}, and the first is read; choose with"
                " --sheet (in Python, sheet=)"
            )
        return read(tables[0]), book.origin


def sheet_named(sheet: Any, names: list[str]) -> str:
    if isinstance(sheet, int):
        sheet = names[sheet] if 0 <= sheet < len(names) else sheet
    elif str(sheet).isdecimal() and sheet not in names and 0 < int(sheet) <= len(names):
        sheet = names[int(sheet) - 1]
    found = find_name(str(sheet), names)
    if found is None:
        raise Refusal(f"it has no sheet {sheet!r}, only {listed(names)}")
    return found


def parquet_rows(content: bytes) -> list[Row]:
    try:
        from pyarrow import parquet
    except ImportError:
        raise ValueError("Parquet needs pyarrow: install jtail with the extra [parquet]") from None
    with parsing("Parquet file"):
        file = parquet.ParquetFile(io.BytesIO(content))
        need_room(file.metadata.num_columns, file.metadata.num_columns * file.metadata.num_rows)
        frame = file.read().to_pandas()
    if hasattr(frame.index, "year") or any(frame.index.names):
        frame = frame.reset_index(
            names=[name or "" for name in frame.index.names], allow_duplicates=True
        )
    cells = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    return _padded(_typed_rows([list(map(str, frame.columns)), *cells]))
