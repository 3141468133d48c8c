"""Numbers as people write them."""

import collections
import functools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jtail._types import Floats

_MISSING = {
    *("", ".", "..", "...", "\u2026", ":", "-", "--", "---", "\u2013", "\u2014", "***"),
    *("na", "n/a", "n.a.", "nan", "nd", "n.d.", "none", "null", "<na>"),
    *("#n/a", "#n/a n/a", "#na", "#nv"),
}
_SIGNS = str.maketrans("\u2212\u2013\u2019\u00a0\u202f\u2009", "--'   ")
_SYMBOL = r"[A-Z]{0,2}[$€£¥₹₩₽₺₪฿]|kr\.?|zł|Kč|Fr\."
_CODE = "USD|EUR|GBP|JPY|CHF|CAD|AUD|NZD|SEK|NOK|DKK|PLN|CZK|HUF|CNY|HKD|SGD|INR|BRL|MXN|ZAR"
_DRESSED = re.compile(
    rf"(?P<first>[+-]?) ?(?P<before>{_SYMBOL}|(?:{_CODE})(?= ))? *(?P<second>[+(-]?)"
    r"(?P<digits>[0-9.,' ]*[0-9][.,]?)(?:[eE](?P<power>[+-]?[0-9]{1,4}))?"
    rf" ?(?P<after>%|{_SYMBOL}|(?<= )(?:{_CODE}))?(?P<last>[)-]?)"
)
_FORMS = {  # by decimal mark; India groups by two above the thousands
    ".": re.compile(r"(\d*|[1-9]\d?\d?([,' ])\d{3}(\2\d{3})*|[1-9]\d?(,\d\d)+,\d{3})(\.\d*)?"),
    ",": re.compile(r"(\d*|[1-9]\d?\d?([.' ])\d{3}(\2\d{3})*)(,\d*)?"),
}
_WORDS = {".": "point", ",": "comma"}


class Stored(str):
    """A number that the file holds as one, so that no convention applies to it."""


class _Number(NamedTuple):
    values: dict[str, float]  # under each decimal mark that it fits
    unit: str

    @property
    def doubtful(self) -> bool:
        return len(set(self.values.values())) > 1


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


@functools.lru_cache(maxsize=4096)
def _read(cell: str) -> _Number | None:
    text, sign = cell.translate(_SIGNS), ""
    if text.startswith("(") and text.endswith(")"):  # an accountant's minus
        text, sign = text[1:-1].strip(), "-"
    found = _DRESSED.fullmatch(text) if len(text) < 400 else None
    if not found or (found["before"] and found["after"]):
        return None
    sign += (found["first"] + found["second"] + found["last"]).replace("()", "-")
    if sign not in ("", "+", "-"):
        return None
    unit, digits = found["before"] or found["after"] or "", found["digits"]
    power = int(found["power"] or 0) - 2 * (unit == "%")
    values = {
        mark: float(f"{sign}{re.sub(f'[^0-9{mark}]', '', digits).replace(',', '.')}e{power}")
        for mark, form in _FORMS.items()
        if form.fullmatch(digits)
    }
    return _Number(values, unit) if values else None


def is_number(cell: str) -> bool:
    return _read(cell) is not None


def is_letter(cell: str) -> bool:
    """Whether it is a letter such as M or .C, which databases put for a value that is missing."""
    return len(cell) < 3 and bool(re.fullmatch(r"\.?[A-Z]|MM", cell))


def _marked(cells: Sequence[str]) -> Iterator[tuple[int, _Number]]:
    """The numbers that are written with a point or a comma."""
    for row, cell in enumerate(cells):
        number = ("." in cell or "," in cell) and not isinstance(cell, Stored) and _read(cell)
        if number:
            yield row, number


def mark_of(cells: Sequence[str]) -> str | None:
    """The decimal mark that a column itself shows."""
    text = "".join(cells)
    if "." not in text or "," not in text:
        shown = (number.values for _, number in _marked(cells) if len(number.values) == 1)
        return next(iter(next(shown, "")), None)
    votes: collections.Counter[str] = collections.Counter()
    against: collections.Counter[str] = collections.Counter()
    for row, number in _marked(cells):
        if len(number.values) == 1:
            both = "." in cells[row] and "," in cells[row]  # as in 1.234,5, which is no slip
            votes[next(iter(number.values))] += len(cells) if both else 1
        elif number.doubtful:
            against["," if "." in cells[row] else "."] += 1
    # One slip among values such as 1.234 must not turn them all into thousands.
    return next((mark for mark, count in votes.most_common(1) if count > against[mark]), None)


def numbers(
    name: str, cells: Sequence[str], lines: Sequence[int], mark: str | None, usual: bool
) -> Floats:
    """Parse a column of numbers; an error names the line at fault.

    With no decimal `mark`, a cell that could be read in two ways is an error, unless it has a point
    and that is the `usual` mark in such a file.
    """

    def fault(row: int, reason: str) -> ValueError:
        return ValueError(
            f"column {name!r} holds {cells[row][:60]!r} on line {lines[row]}, {reason}"
        )

    for row, doubt in _marked(cells) if mark is None else ():
        if doubt.doubtful and not (usual and "." in cells[row]):
            raise fault(
                row,
                f"which could be {doubt.values['.']:g} or {doubt.values[',']:g}; give the decimal"
                ' mark with --decimal point or --decimal comma (in Python, decimal="." or'
                ' ",")',
            )
    mark = mark or "."
    values = _plain(cells, mark)
    if values is None:
        values = np.full(len(cells), np.nan)
        units: dict[str, int] = {}
        for row, cell in enumerate(cells):
            if isinstance(cell, Stored):
                values[row] = float(cell)
            elif not is_missing(cell):
                number = _read(cell)
                if number is None:
                    raise fault(
                        row,
                        "which is not a number; correct it, choose other columns, or if it marks a"
                        " missing value name it with --na-values (in Python, na_values=)",
                    )
                if mark not in number.values:
                    raise fault(
                        row,
                        f"but its decimal mark is a {_WORDS[mark]}; correct it, or see --decimal",
                    )
                values[row] = number.values[mark]
                if values[row]:
                    units.setdefault(number.unit, row)
        if len(set(units) - {""}) > 1 or ("%" in units and len(units) > 1):
            first, second = sorted(units.values())[-2:]
            raise fault(
                second, f"but {cells[first]!r} on line {lines[first]}; use one unit throughout"
            )
    for row in np.flatnonzero(np.isinf(values)).tolist():
        raise fault(row, "which is too large")
    return values


def _plain(cells: Sequence[str], mark: str) -> Floats | None:
    """Parse a column of bare digits quickly, or return None if it holds anything else."""
    text = "\n".join(cells)
    if re.search(f"[^0-9{mark}eE+\n-]", text):
        return None
    try:
        return np.array([float(cell.replace(mark, ".") or "nan") for cell in cells])
    except ValueError:
        return None
