"""Finding the table among a file's rows, and leaving out what stands above, below and beside it."""

from collections.abc import Sequence
from typing import Any

from jtail._arguments import as_choice, as_count
from jtail._codes import as_codes
from jtail._result import counted
from jtail.io import _header
from jtail.io import _headings as words
from jtail.io._dates import is_date
from jtail.io._grid import Grid
from jtail.io._numbers import is_missing, is_number
from jtail.io._options import Layout, Remarks, Row
from jtail.io._shape import Shape, is_ruled, is_spoilt
from jtail.io._sources import Source, source_of
from jtail.io._text import COMMENT, is_value

_TOO_FEW = "it has too few rows: a header and at least one row of numbers are needed"


def read_grid(path: Any, layout: Layout, remarks: Remarks) -> Grid:
    decimal = as_choice(layout.decimal, "decimal", [None, ".", ","])
    wanted = 0 if layout.table is None else as_count(layout.table, "table", 0)
    source = source_of(path, layout, remarks)
    rows = source.rows
    if blanks := as_codes(layout.na_values)[1]:
        for _, row in rows[1:]:
            # A column may have such a word for its name.
            if not blanks.isdisjoint(row) and (len(row) == 1 or any(map(is_value, row))):
                row[:] = ["NA" if cell in blanks else cell for cell in row]
    part = _Part(rows)
    for count in range(1, wanted + 1):
        rows = rows[part.next_table() :]
        if not rows:
            raise ValueError(f"it has only {counted(count, 'table')}")
        part = _Part(rows)
    cut = part.next_table()
    if cut < len(rows) and layout.table is None:
        remarks.doubts.append(
            f"another table starts on line {rows[cut][0]}, and only the first is read; choose with"
            " --table 1, 2 and so on (in Python, table=0, 1)"
        )
    return (_Part(rows[:cut]) if cut < len(rows) else part).grid(source, decimal, remarks)


class _Part:
    """Rows that start with a table. Its data are rows[start:end], and `place` is its header's."""

    def __init__(self, rows: list[Row]) -> None:
        if len(rows) < 2:
            raise ValueError(_TOO_FEW)
        self.rows, self.cells = rows, [row for _, row in rows]
        cells = self.cells
        self.shape = shape = Shape.of(cells)
        self.first = first = next(
            (k for k, row in enumerate(cells[:2000]) if shape.is_data(row)), 1
        )
        widest = max(cells[first : first + 50], key=len)
        place = _header.header_among(cells[:first], shape, len(widest))
        if place is None and first and not cells[first - 1][0].startswith("#"):
            above = [k for k in range(first) if not COMMENT.match(cells[k][0])] or range(first)
            place = max(above, key=lambda k: (sum(map(bool, cells[k])), k))
        if place is not None and _header.is_no_header(cells[:first], place, widest):
            self.first = first = 0 if not place and is_value(cells[0][0]) else first
            place = None
        if place is None and _header.counts_columns(cells[first]):
            place = first
        self.place, self.start = place, first if place is None else place + 1
        while self.start < first and shape.is_annotation(cells[self.start]):
            self.start += 1
        self.end = len(rows)
        while self.end > self.start and shape.is_footer(cells[self.end - 1]):
            self.end -= 1

    def _is_wordy(self, row: list[str]) -> bool:
        """Whether a row has no value in it, as a title or a header has none."""
        if row[-1][:1].isdigit() and row[0][:1].isdigit():  # which settles most rows quickly
            return False
        return not (any(map(is_value, row[:200])) or is_spoilt(row) or self.shape.is_comment(row))

    def _repeats_header(self, k: int) -> bool:
        """Whether the same table goes on, as in files that were joined end to end."""
        if self.place is None or self.cells[k] != self.cells[self.place] or k + 1 == self.end:
            return False
        return abs(len(self.cells[k + 1][0]) - len(self.cells[k - 1][0])) < 2 or (
            self.shape.has_date(self.cells[k + 1])
        )

    def next_table(self) -> int:
        """Where a further table starts: with a title or an empty line, and then a header."""
        k = max(self.start, self.first) + 1
        while k < self.end:
            after = k
            while after < self.end and self._is_wordy(self.cells[after]):
                after += 1
            if k < after < self.end and not (after == k + 1 and self._repeats_header(k)):
                filled = [sum(map(bool, row)) for row in self.cells[k : after + 1]]
                headed = 2 * max(filled[:-1]) > filled[-1] or max(filled[:-1]) >= filled[-1] - 1 > 0
                apart = after > k + 1 or self.rows[k][0] > self.rows[k - 1][0] + 1
                again = self.place is not None and self.cells[k] == self.cells[self.place]
                if headed and filled[-1] > 1 and (apart or again):
                    return k
            k = after + 1
        return len(self.rows)

    def grid(self, source: Source, decimal: str | None, remarks: Remarks) -> Grid:
        rows, shape, place = self.rows, self.shape, self.place
        heads, owners = [] if place is None else [place], None
        if place is None:
            header = _header.made_up(self.cells[self.first], shape)
        elif both := _header.two_rows(self.cells[: self.start], place, shape):
            header, owners, heads = both[0], both[1], [place, both[2]]
        else:
            header = _header.names_in(self.cells[place])
            self._doubt_title(header, place, remarks)
        body = [
            rows[k]
            for k in range(self.start, self.end)
            if rows[k][1][0][:1].isdigit() or not self._is_aside(k)
        ]
        if not body:
            raise ValueError(_TOO_FEW)
        self._note_skipped({line for line, _ in body} | {rows[k][0] for k in heads}, remarks)
        if len(header) == 1 and (blank := body[-1][0] - body[0][0] + 1 - len(body)):
            remarks.notices.append(f"{counted(blank, 'empty line')} left out")
        if place is not None and _has_row_names(header, body, source.delimiter):
            header = ["", *header]
        header, body = _without_margin(header, body, shape, remarks)
        columns = _columns(header, body, shape)
        return Grid(
            names=header,
            owners=(owners or [""] * len(header))[: len(header)],
            columns=columns,
            lines=[line for line, _ in body],
            headed=place is not None,
            date_place=shape.date_place if (shape.date_place or 0) < len(header) else None,
            numeric=[j for j in shape.numeric if j < len(header)],
            decimal=decimal,
            delimiter=source.delimiter,
            origin=source.origin,
        )

    def _is_aside(self, k: int) -> bool:
        row = self.cells[k]
        ruled = len(row[0]) > 2 and is_ruled(row)
        return ruled or self.shape.is_comment(row) or self._repeats_header(k)

    def _doubt_title(self, header: list[str], place: int, remarks: Remarks) -> None:
        """Warn if a lone column has a title of one word, which looks just like a header."""
        if len(header) == 1 and place and self.rows[place - 1][0] + 1 == self.rows[place][0]:
            title = self.cells[place - 1][0]
            if " " not in title and not COMMENT.match(title):
                remarks.doubts.append(
                    f"{header[0]!r} is taken for the header, and {title!r} for a title"
                )

    def _note_skipped(self, kept: set[int], remarks: Remarks) -> None:
        skipped = [(line, row) for line, row in self.rows if line not in kept]
        if not skipped:
            return
        shown = ", ".join(str(line) for line, _ in skipped[:8]) + ", ..." * (len(skipped) > 8)
        if sum(len(row) > 1 and is_value(row[0]) and is_number(row[1]) for _, row in skipped) > 4:
            remarks.doubts.append(f"a smaller table is left out, among the lines {shown}")
        else:
            lines = counted(len(skipped), "line")
            remarks.notices.append(f"{lines} of titles or notes left out: {shown}")


def _has_row_names(header: list[str], body: list[Row], delimiter: str) -> bool:
    """Whether each row starts with a name that has no heading over it, as R writes them."""
    if any(len(row) != len(header) + 1 for _, row in body) or not any(row[-1] for _, row in body):
        return False
    first = [row[0] for _, row in body]
    labels = first[0] == "1" or is_date(first[0]) or not any(map(is_number, first[:20]))
    # A decimal comma without quotes also makes one cell too many.
    parted = delimiter == "," and all(
        row[-1].isdigit() and row[-2].lstrip("-").isdigit() for _, row in body
    )
    dates_named = words.mentions(header[0], words.TIME) and is_date(first[0])
    return labels and len(set(first)) == len(first) and not (parted or dates_named)


def _without_margin(
    header: list[str], body: list[Row], shape: Shape, remarks: Remarks
) -> tuple[list[str], list[Row]]:
    """Drop the figures that stand to the right of the table, beyond an empty column."""
    width = max(len(header), *(len(row) for _, row in body))
    names = header + [""] * (width - len(header))
    for edge in range(max(1, (shape.date_place or 0) + 2), width - 1):
        if names[edge] or any("".join(row[edge : edge + 1]) for _, row in body):
            continue
        beside = [row[edge:] for _, row in body if any(row[edge:])]
        if not beside:
            break
        labels = [next(filter(None, row)) for row in beside]
        worded = 2 * sum(not (is_value(cell) or is_missing(cell)) for cell in labels) > len(labels)
        few = 2 * len(beside) < len(body)
        if not any(names[edge:]) or (worded and (few or len(set(labels)) == len(labels))):
            remarks.notices.append(f"the cells to the right of column {edge} are left out")
            body = [(line, row[:edge]) for line, row in body if any(row[:edge])]
            while len(body) > 1 and shape.is_footer(body[-1][1]):
                body.pop()
            return header[:edge], body
    return header, body


def _columns(header: list[str], body: list[Row], shape: Shape) -> list[Sequence[str]]:
    """Turn the rows into columns. Refuse a row of the wrong width, or values with no heading."""
    width = len(header)
    # Flags at the end of a row are often left off where there is none to give.
    needed = [j + 1 for j, name in enumerate(header) if name]
    while len(needed) > 2 and words.mentions(header[needed[-1] - 1], words.FLAG):
        needed.pop()
    for line, row in body:
        if len(row) != width:
            holiday = len(row) == 1 and shape.has_date(row)
            if any(row[width:]) or (len(row) < max(needed, default=1) and not holiday):
                raise ValueError(
                    f"line {line} has {counted(len(row), 'cell')}, but the header has {width}; look"
                    " for a stray separator or quote, or see --delimiter"
                )
            row[:] = (row + [""] * width)[:width]
    columns: list[Sequence[str]] = list(zip(*(row for _, row in body), strict=True))
    for j, name in enumerate(header):
        if not name and j and j != shape.date_place and any(columns[j]) and any(header[:j]):
            at = next(k for k, cell in enumerate(columns[j]) if cell)
            if not is_date(columns[j][at]) or is_number(columns[j][at]):
                raise ValueError(
                    f"column {j + 1} has no name, but holds {columns[j][at][:60]!r} on line"
                    f" {body[at][0]}"
                )
    return columns
