"""From the bytes of a text file to rows of cells: its encoding, and what parts its cells."""

import codecs
import contextlib
import csv
import io
import itertools
import re
import unicodedata

from jtail.io._dates import is_date
from jtail.io._headings import KNOWN, words_of
from jtail.io._numbers import is_number
from jtail.io._options import Remarks, Row, need_room

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_HIDDEN = "\ufeff\u200b\u200e\u200f\x1a"
_WIDE_DIGIT = re.compile("[\uff10-\uff19]")
_CODE_PAGES = ("gb18030", "cp932", "cp949", "big5", "cp1251")
# A number sign also starts a spreadsheet's errors, such as #N/A, and labels such as #12.
COMMENT = re.compile(r"#(?!\d|N/?A\b|NV\b|[A-Z/0]+[!?])|%%? |%+$|// ")


def decoded(content: bytes, encoding: str | None, remarks: Remarks) -> str:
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
        page = _code_page(content[:4000])
        text = "\0" if known else content.removeprefix(codecs.BOM_UTF8).decode(page, "replace")
        remarks.notices.append(
            f"it is not UTF-8, so it is read as {page}; if names look wrong, see --encoding, as in"
            " --encoding gbk or cp1250"
        )
    if "\0" in text:
        raise ValueError(
            f"it is not {known or 'readable'} text; save it as CSV in UTF-8, or see --encoding"
        )
    for mark in _HIDDEN:
        text = text.replace(mark, "")
    return text


def _code_page(start: bytes) -> str:
    """Guess the code page: one in which a heading is a known word, or else the western one."""
    for page in _CODE_PAGES:
        with contextlib.suppress(UnicodeError):
            words = words_of(start.rpartition(b"\n")[0].decode(page))
            if any(word in KNOWN and not word.isascii() for word in words):
                return page
    return "Windows-1252"


def is_value(cell: str) -> bool:
    return is_number(cell) or is_date(cell)


def narrowed(cell: str) -> str:
    """A value with plain digits for the full-width ones of East Asian keyboards."""
    plain = cell if cell.isascii() else unicodedata.normalize("NFKC", cell)
    return plain if plain != cell and _WIDE_DIGIT.search(cell) and is_value(plain) else cell


def _delimiter_of(sample: list[str]) -> str:
    """Guess the delimiter: the one under which most cells are numbers or dates."""

    def score(delimiter: str) -> int:
        rows = [row for line in sample if len(row := _cells(line, delimiter)) > 1]
        if delimiter in ", ":  # which also occur within numbers
            rows = [row for row in rows if not re.search("[;\t]", "".join(row))]
        return sum(is_value(cell) for row in rows for cell in row[:20])

    whole = [is_value(line.strip().strip('"')) for line in sample]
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
    # A few values between commas may be no more than the prose above the table.
    spaced_out = score(" ") > 1.5 * sum(whole) + len(sample) / 2
    if spaced_out and score(best) <= len(sample) // 5:
        return " "
    return best if score(best) else ","


def _sample_of(lines: list[str]) -> list[str]:
    """The first lines, without comments; under a long preamble, lines of the table too."""
    filled = (line for line in lines[:2000] if line.strip() and not COMMENT.match(line))
    sample = list(itertools.islice(filled, 60))
    if sum(line.lstrip(' "')[:1].isdigit() for line in sample) < 30 < len(lines) - 60:
        sample += [line for line in lines[-35:-5] if line.strip()]
    return sample


def _cells(line: str, delimiter: str) -> list[str]:
    """Split one line, forgiving spaces after a closing quote. A broken line is one cell."""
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


def split_text(text: str, delimiter: str | None) -> tuple[list[Row], str]:
    """The rows that are not empty, each with its line number, and the delimiter that was used."""
    if hint := re.match(r'"?sep=(.)"?[,;\t]*(?=[\r\n])', text):  # as Excel reads it
        text, delimiter = text[hint.end() :], delimiter or hint[1]
    need_room(0, max(text.count("\n"), text.count("\r")))
    lines = io.StringIO(
        re.sub(r'(?<![^,;\t\r\n])=("[^"]*")', r"\1", text) if '="' in text else text, newline=""
    ).readlines()
    sample = _sample_of(lines)
    for mark in ",;\t|":
        need_room(
            max(
                (line.count(mark) // (1 + (mark == "," and ";" in line)) + 1 for line in sample),
                default=0,
            ),
            0,
        )
    delimiter = delimiter or (_delimiter_of(sample) if sample else ",")
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise ValueError(f"the delimiter must be one character, such as ';'; got {delimiter!r}")
    need_room(0, text.count(delimiter) * (delimiter != " ") + len(lines))
    if delimiter == " ":
        lines = [re.sub(r"^([#%]+) +", r"\1", line.strip()) for line in lines]
    # A quote in a comment need not be closed.
    lines = [
        line.replace('"', "") if line[:1] in "#%" and line.count('"') % 2 else line
        for line in lines
    ]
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
    if not text.isascii() and _WIDE_DIGIT.search(text):
        rows = [(line, list(map(narrowed, row))) for line, row in rows]
    return rows, delimiter
