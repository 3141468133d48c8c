"""Dates as people write them."""

import datetime
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jtail._names import folded
from jtail._types import Floats

# In English, German, French, Spanish, Italian, Dutch and Portuguese. Any clear start will do.
_MONTHS = [
    "january januar janner janvier enero gennaio januari janeiro",
    "february februar fevrier febrero febbraio februari fevereiro",
    "march marz mrz mars marzo maart mrt marco",
    "april avril abril aprile",
    "may mai mayo maggio mei maio",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
]
_MONTH_OF = {
    name[:length]: month
    for month, names in enumerate(_MONTHS, 1)
    for name in names.split()
    for length in range(3 + name.startswith("jui"), len(name) + 1)
}
_WEEKDAY = re.compile(
    r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? |[^\W\d]+(?:tag|di|woch), ", re.I
)
_CLOCK = re.compile(
    r"(?:^|,? +|T)(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([AaPp]\.?[Mm]\.?)?"
    r" ?(?:Z|[A-Z]{2,4}|\w+/\w+)? ?(?:([+-])(\d\d?):?(\d\d)?)?$",
    re.ASCII,
)
_COMPACT = re.compile(r"(1[89]\d\d|2[01]\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])", re.ASCII)
_COMPACT_CLOCK = re.compile(r"(\d{8})[ T](\d\d)(\d\d)(\d\d)?Z?", re.ASCII)
_ISO = re.compile(r"(?:\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d)?)?\n)++", re.ASCII)
_DECIMAL = re.compile(r"-?\d*\.\d+")
_ORDERS = {"dmy": (2, 1, 0), "mdy": (2, 0, 1), "ymd": (0, 1, 2)}
EITHER_ORDER = (
    "every date fits both the day first and the month first; say which with --dayfirst or"
    " --monthfirst (in Python, dayfirst=True or False)"
)
ORIGIN = "1899-12-30"  # of Excel's serial days


class _Written(NamedTuple):
    fields: tuple[int, ...]  # year, month and day; if `loose`, in the order that they were written
    loose: bool
    short: bool  # whether the year has two digits
    seconds: float = 0
    offset: float = 0  # of its time zone


def _calendar(text: str) -> _Written | None:
    """Read a date that has no weekday or time, or return None."""
    if found := _COMPACT.fullmatch(text):
        return _Written(tuple(map(int, found.groups())), False, False)
    text = re.sub(r"(?<=\d)(st|nd|rd|th|er)\b|\b(of|de)\b", "", text)
    words = re.findall(r"[0-9]+|[^\W\d]+", text)
    if re.search(r"[^\w ,./-]", text) or not 2 <= len(words) <= 3 or not text[0].isalnum():
        return None
    shape = "".join(
        {1: "n", 2: "n", 4: "Y"}.get(len(w), "?") if w.isascii() and w.isdigit() else "M"
        for w in words
    )
    values = [int(word) for word, kind in zip(words, shape, strict=True) if kind in "nY"]
    if "M" not in shape:
        if not re.fullmatch(r"\d+([-/]|\. ?)\d+\1\d+\.?|\d+[-/]\d+", text):
            return None
        if shape in ("Yn", "nY"):
            return _Written((*(values if shape == "Yn" else values[::-1]), 1), False, False)
        return (
            _Written(tuple(values), shape != "Ynn", shape == "nnn")
            if shape in ("Ynn", "nnY", "nnn")
            else None
        )
    name = folded(words[shape.index("M")])
    if name in ("q", "m") and shape in ("YMn", "MnY"):
        year, count = values if shape == "YMn" else values[::-1]
        return _Written((year, 3 * count - 2 if name == "q" else count, 1), False, False)
    if name not in _MONTH_OF or shape not in ("nMY", "MnY", "nMn", "Mnn", "YMn", "MY", "YM", "Mn"):
        return None
    year, day = [*(values if shape[0] == "Y" else values[::-1]), 1][:2]
    return _Written((year, _MONTH_OF[name], day), False, "Y" not in shape)


def _read(cell: str) -> _Written | None:
    if len(cell) > 80 or _DECIMAL.fullmatch(cell):
        return None
    cell = " ".join(cell.split())
    if packed := _COMPACT_CLOCK.fullmatch(cell):
        cell = "{} {}:{}:{}".format(*packed.groups("00"))
    weekday, clock = _WEEKDAY.match(cell), _CLOCK.search(cell)
    found = _calendar(cell[weekday.end() if weekday else 0 : clock.start() if clock else None])
    if not found or not clock:
        return found
    hour, minute, second, half, sign, *zone = clock.groups("0")
    hours = int(hour) if half == "0" else int(hour) % 12 + 12 * (half[0] in "pP")
    seconds = 3600 * hours + 60 * int(minute) + float(second.replace(",", "."))
    offset = (3600 * int(zone[0]) + 60 * int(zone[1])) * (-1 if sign == "-" else 1)
    return (
        found._replace(seconds=seconds, offset=offset)
        if int(minute) < 60 and seconds <= 86_400
        else None
    )


def is_date(cell: str) -> bool:
    """Whether a cell has the shape of a date, even if no such day exists."""
    return _read(cell) is not None


def is_serial(cell: str) -> bool:
    """Whether it could be one of Excel's days, from 1927 on."""
    return bool(re.fullmatch(r"[1-7]\d{4}(\.\d*)?", cell, re.ASCII))


def month_named(cell: str) -> int | None:
    return _MONTH_OF.get(folded(cell))


def is_clock(cell: str) -> bool:
    return len(cell) < 40 and bool(_CLOCK.fullmatch(cell))


def from_serials(days: Floats, origin: str) -> Any:
    """The times for Excel's count of days from `origin`."""
    return np.datetime64(origin, "us") + np.rint(days * 86_400).astype("timedelta64[s]")


def with_century(year: Any, ahead: int = 1) -> Any:
    """The latest year with these last two digits that is at most `ahead` years from now."""
    latest = datetime.date.today().year + ahead
    return latest - (latest - year) % 100


def _in_order(written: list[_Written], order: str, ahead: int) -> Any:
    year, month, day = np.array([each.fields for each in written]).T[list(_ORDERS[order])]
    year = np.where([each.short for each in written], with_century(year, ahead), year)
    return days_from(year, month, day)


def days_from(year: Any, month: Any, day: Any) -> Any:
    """The dates for arrays of whole numbers, with NaT where there is no such date."""
    months = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1).astype("timedelta64[D]")
    real = (year > 0) & (month >= 1) & (month <= 12) & (days.astype("datetime64[M]") == months)
    return np.where(real, days, np.datetime64("NaT", "D"))


def runs_one_way(days: Any) -> bool:
    return bool((days[1:] >= days[:-1]).all() or (days[1:] <= days[:-1]).all())


def dates(
    name: str, cells: Sequence[str], lines: Sequence[int], dayfirst: bool | None, ahead: int = 1
) -> Any:
    """Parse a column of dates; an error names the line at fault.

    Times stay local, so that a zone never moves the trading day. They become UTC only if they would
    otherwise repeat, as when the clocks go back.
    """

    def fault(row: Any, reason: str) -> ValueError:
        return ValueError(
            f"column {name!r} holds {cells[row][:60]!r} on line {lines[row]}, {reason}"
        )

    if _ISO.fullmatch("\n".join([*cells, ""])) and min(cells) > "0001":
        try:
            return np.array(cells, "datetime64[us]")
        except ValueError:
            pass  # the slow way names the line
    written: list[_Written] = []
    for row, cell in enumerate(cells):
        found = _read(cell)
        if found is None:
            raise fault(row, "which is not a date; correct it")
        if written and found.loose != written[0].loose:
            raise fault(row, f"but {cells[0]!r} above; write all dates in one way")
        written.append(found)

    orders = ["dmy", "mdy"] if dayfirst is None else ["dmy" if dayfirst else "mdy"]
    readings = {
        order: _in_order(written, order, ahead)
        for order in (orders if written[0].loose else ["ymd"])
    }
    fitting = [days for days in readings.values() if not np.isnat(days).any()]
    short = any(each.short for each in written)
    if short and written[0].loose and dayfirst is None and not any(map(runs_one_way, fitting)):
        year_first = _in_order(written, "ymd", ahead)
        fitting = [year_first] if len(cells) > 1 and runs_one_way(year_first) else fitting
    if not fitting:
        order, days = min(readings.items(), key=lambda item: np.isnat(item[1]).sum())
        how = {"dmy": " with the day first", "mdy": " with the month first"}.get(order, "")
        raise fault(np.isnat(days).argmax(), f"which is not a date{how}; correct it")
    if (fitting[0] != fitting[-1]).any():
        raise fault((fitting[0] != fitting[-1]).argmax(), f"and {EITHER_ORDER}")
    days = fitting[0]
    if short and not runs_one_way(days) and np.ptp(days).astype(int) > 80 * 365:
        raise fault(days.argmax(), "whose century is unclear; write years with four digits")
    seconds, offsets = (
        (1e6 * np.array([each[-2:] for each in written], float).T).round().astype("timedelta64[us]")
    )
    local = days + seconds
    return (
        local - offsets
        if seconds.any()
        and len(np.unique(local)) < len(local)
        and len(np.unique(days)) < len(days) - 1
        else local
    )
