"""Reading a file of loans."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from datetime import date
from typing import IO, TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jtail._arguments import as_floats
from jtail._codes import as_codes
from jtail._files import Path
from jtail._result import counted, listed, warn
from jtail._types import Floats
from jtail.io import _headings as words
from jtail.io._dates import dates, from_serials, is_date
from jtail.io._grid import Grid
from jtail.io._layout import read_grid
from jtail.io._options import Layout, LayoutOption, Remarks, about
from jtail.io._read import as_layout

if TYPE_CHECKING:
    import pandas as pd

# For each field, its own names, and then those that serve only if the file has none of them.
_NAMES = {
    "pd": (
        "pd defaultprobability probabilityofdefault",
        "probabilitydefault probdefault defaultprob probofdefault pd1y pd12m 1ypd 12mpd oneyearpd"
        " ausfallwahrscheinlichkeit",
    ),
    "exposure": ("exposure ead exposureatdefault", "exposureamount exposurevalue eadamount"),
    "lgd": ("lgd lossgivendefault", "verlustquote"),
    "loading": ("loading factorloading", ""),
    "correlation": ("", "assetcorrelation assetcorr assetvaluecorrelation"),
    "maturity": (
        "maturity",
        "effectivematurity remainingmaturity residualmaturity tomaturity timetomaturity"
        " restlaufzeit",
    ),
    "sector": ("sector", ""),
    "id": ("id loanid loan obligor borrower name", ""),
    "rating": ("rating creditrating", "grade ratinggrade internalrating riskgrade"),
}
_SHARES = {
    **dict.fromkeys(words.vocabulary("pct percent percentage prozent pourcent"), 100),
    **dict.fromkeys(words.vocabulary("bp bps basispoints"), 10_000),
    "permille": 1000,
    "fraction": 1,
}
_PER_YEAR = {
    **dict.fromkeys(words.vocabulary("year years yr yrs jahre"), 1.0),
    **dict.fromkeys(words.vocabulary("quarter quarters"), 4.0),
    **dict.fromkeys(words.vocabulary("month months mo mos mth mths monate mois"), 12.0),
    **dict.fromkeys(words.vocabulary("week weeks"), 365.25 / 7),
    **dict.fromkeys(words.vocabulary("day days tage jours"), 365.25),
}
_MULTIPLES = words.vocabulary("k m mm mn mio bn 000 000s thousand thousands million millions")
_MONEY = words.vocabulary("usd eur gbp chf jpy cad aud")
_CURRENCY = words.vocabulary("currency ccy wahrung devise")
_SQUARES = words.vocabulary("correlation corr rho rsq r2 korrelation")
_BORROWER = words.vocabulary("borrower obligor counterparty customer client debtor kreditnehmer")
_LABEL = words.vocabulary("id no nr number name code ref iso")
_UNITS = frozenset([*_SHARES, *_PER_YEAR, *_MULTIPLES, *_MONEY, "in"])
_TOTAL = words.vocabulary(
    "total totals subtotal sum summe gesamt gesamtsumme zwischensumme totale totaal overall"
)
_OF_TOTAL = _TOTAL | words.vocabulary("grand sub portfolio book loans all of the exposure")


class Wishes(NamedTuple):
    """What a user says of the loans. The fields in `given` are settled, and so are not read."""

    columns: Mapping[str, str] | None = None
    ratings: Mapping[str, float] | None = None
    as_of: Any = None
    given: Collection[str] = ()


def read_loans(
    path: Path | IO[bytes] | IO[str],
    *,
    columns: Mapping[str, str] | None = None,
    ratings: Mapping[str, float] | None = None,
    as_of: date | str | None = None,
    **layout: LayoutOption,
) -> pd.DataFrame:
    r"""A file with a row for each loan.

    It needs the columns pd and exposure (or EAD), and may have lgd, loading, maturity, sector and
    id. Other columns are ignored, and rows of totals are left out. "2%" is 0.02, and so is 2 under
    a heading such as "PD (%)"; 24 under "Maturity (months)" is 2 years. With no loading, the root
    of an "Asset correlation" (the field "correlation") is taken for it.

    Parameters
    ----------
    path : path or open file
        In any layout that `read_table` takes.
    columns : dict, optional
        The file's heading for each field that it names otherwise, as in `{"exposure": "Balance"}`.
    ratings : dict, optional
        The pd of each rating, as in `{"A": 0.0006, "BBB": 0.002}`, for a file of ratings.
    as_of : date or str, optional
        The day from which maturity dates count.
    **layout
        `sheet`, `decimal` and the other options of `read_table` that settle a file's layout.

    Returns
    -------
    pandas.DataFrame
        A row for each loan, labelled by its id or else by its line.

    Examples
    --------
    >>> import pathlib
    >>> from jtail.io import read_loans
    >>> rows = ["Loan,PD (%),EAD,Maturity (months)", "A,2,500,24", "B,0.5,1200,60"]
    >>> _ = pathlib.Path("loans.csv").write_text("\n".join(rows))
    >>> read_loans("loans.csv")
           pd  exposure  maturity
    id
    A   0.020     500.0       2.0
    B   0.005    1200.0       5.0
    """
    remarks = Remarks()
    loans, undated = loans_in(path, Wishes(columns, ratings, as_of), as_layout(layout), remarks)
    warn(remarks.doubts + [f"{note}, so it is left out; give as_of= to use it" for note in undated])
    return loans


def loans_in(path: Any, wishes: Wishes, layout: Layout, remarks: Remarks) -> tuple[Any, list[str]]:
    """The loans, and a note if their maturities are dates with no day to count from."""
    own = Remarks()
    try:
        with about(path):
            return _loans(read_grid(path, layout, own), wishes, layout, own)
    finally:
        remarks.extend(own, path)


def _places(grid: Grid, wishes: Wishes) -> dict[str, int]:
    """The column of each field that is to be read, by the user's word or else by its heading."""
    mapped = dict(wishes.columns or {})
    for field in set(mapped) - set(_NAMES):
        raise ValueError(f"--columns maps {field!r}, but the fields are {', '.join(_NAMES)}")
    places = {field: grid.places_of(name, "--columns")[0] for field, name in mapped.items()}
    bare = [words.without_units(name) for name in grid.names]
    plain = ["".join(words.words_of(re.sub(r"(\bin )?%", "", name))) for name in bare]
    keys = ["".join(words.split_off(name, _UNITS)[1]) for name in bare]
    for field, (names, spare) in _NAMES.items():
        if field in places:
            continue
        spare += " maturitydate" * (field == "maturity" and wishes.as_of is not None)
        for headings, known in ((plain, names), (keys, names), (plain, spare), (keys, spare)):
            found = [j for name in known.split() for j, key in enumerate(headings) if key == name]
            found = [j for j in found if j not in places.values()]
            needed = field in ("pd", "exposure") or (headings is plain and known is names)
            if len(found) > 1 and needed and field not in ("id", "rating", *wishes.given):
                raise ValueError(
                    f"the columns {listed([grid.names[j] for j in found])} could each be the"
                    f" {field}; choose with --columns {field}=NAME (in Python, columns=)"
                )
            if found:
                places[field] = found[0]
                break
    if "correlation" in mapped and "loading" not in mapped:
        places.pop("loading", None)
    if "loading" in places or "loading" in wishes.given:
        places.pop("correlation", None)
    if wishes.ratings is not None:
        places.pop("pd", None)
    elif "pd" in places:
        places.pop("rating", None)
    elif "rating" in places:
        own = sorted(set(grid.columns[places["rating"]]) - {""})
        raise ValueError(
            f"the column 'pd' is missing, and the ratings {listed(own)} need a pd each; give"
            " them as in --ratings A=0.0006,BBB=0.002 (in Python, ratings=)"
        )
    for field in ("pd" if wishes.ratings is None else "rating", "exposure"):
        if field not in places:
            raise ValueError(
                f"the column {field!r} is missing from the header row, which has"
                f" {listed(grid.names)}; name it with --columns {field}=NAME (in Python, columns=)"
            )
    order = ["rating", *_NAMES]
    return {
        field: places[field]
        for field in sorted(places, key=order.index)
        if field not in wishes.given
    }


def _loans(grid: Grid, wishes: Wishes, layout: Layout, remarks: Remarks) -> tuple[Any, list[str]]:
    import pandas as pd

    from jtail.credit._book import loan_table

    places = _places(grid, wishes)
    rows = _without_totals(grid, places, remarks)
    lines = [grid.lines[row] for row in rows]
    remarks.doubts.extend(_doubts(grid, places, rows))
    text = {
        field: list(map(str, grid.cells(places.pop(field), rows)))
        for field in ("sector", "id")
        if field in places
    }
    columns: dict[str, Floats] = {}
    undated = []
    for field, j in places.items():
        if field == "rating":
            columns["pd"] = _rated(grid.cells(j, rows), lines, wishes.ratings or {})
        elif field == "maturity" and _holds_dates(grid, j, rows):
            if wishes.as_of is None:
                undated.append(f"the column {grid.names[j]!r} holds dates, and no years")
            else:
                columns[field] = _years_left(grid, j, rows, wishes.as_of, layout.dayfirst)
        else:
            values = grid.numbers(j, rows)
            values[np.isin(values, as_codes(layout.na_values)[0] or [])] = np.nan
            columns[field] = values / _divisor(grid, j, field, values, remarks)
    labels = [f"line {line}" for line in lines]
    loan_table(**{field: pd.Series(values, labels) for field, values in columns.items()})
    if "correlation" in columns:
        columns["loading"] = np.sqrt(columns.pop("correlation"))
    for label, sector in zip(labels, text.get("sector", ()), strict=False):
        if not sector:
            raise ValueError(f"the sector is missing on {label}")
    index = pd.Index(text.pop("id"), name="id") if "id" in text else pd.Index(lines, name="line")
    return pd.DataFrame(columns | text, index), undated


def _headed(grid: Grid, names: frozenset[str]) -> list[int]:
    """The columns whose heading is such a name, alone or as in "Borrower ID"."""
    keys = ["".join(words.split_off(name, _LABEL)[1]) for name in grid.names]
    return [j for j, key in enumerate(keys) if key in names]


def _doubts(grid: Grid, places: dict[str, int], rows: Any) -> Iterator[str]:
    """The signs that the rows do not mean what the models take them to mean."""

    def counts(j: int) -> Counter[str]:
        return Counter(str(cell) for cell in grid.cells(j, rows) if cell)

    for j in _headed(grid, _BORROWER) + ([places["id"]] if "id" in places else []):
        if repeated := [label for label, count in counts(j).items() if count > 1]:
            yield (
                f"{grid.names[j]!r} repeats {listed(repeated, 3)}, but each row defaults as a"
                " borrower of its own, which understates the risk; merge each borrower's loans"
                " into one row"
            )
            break
    exposure = grid.names[places["exposure"]]
    converted = words.mentions(exposure, _MONEY) or re.search(
        r"\((?!EAD)[A-Z]{3}\)|[€$£¥]", exposure
    )
    for j in [] if converted else _headed(grid, _CURRENCY):
        if len(own := sorted(set(map(str.upper, counts(j))))) > 1:
            yield (
                f"{grid.names[j]!r} holds {listed(own, 5)}, but {exposure!r} is summed as it"
                ' stands; convert it to one currency, and head it as in "exposure (EUR)"'
            )
    if "loading" in places and words.mentions(name := grid.names[places["loading"]], _SQUARES):
        yield (
            f"{name!r} is taken for the loading, whose square is the asset correlation; if it holds"
            " that correlation, use --columns correlation=NAME (in Python, columns=)"
        )


def _unit_in(heading: str, units: Mapping[str, float]) -> float | None:
    return next((size for word, size in units.items() if words.mentions(heading, {word})), None)


def _divisor(grid: Grid, place: int, field: str, values: Floats, remarks: Remarks) -> float:
    """What takes a column from the unit in its heading to a fraction, or to years."""
    name = grid.names[place]
    if field == "exposure":
        if words.mentions(name, _MULTIPLES):
            remarks.notices.append(f"all results are in the unit of {name!r}")
        return 1
    if field != "maturity":
        signed = any("%" in cell for cell in grid.columns[place])
        unit = 1 if signed else _unit_in(name.replace("‰", " permille"), _SHARES)
        if field == "pd" and unit is None and 0.25 < np.median(values) <= values.max() <= 1:
            remarks.doubts.append(
                f"a typical {name!r} is read as {np.median(values):.0%}; if it is in percent,"
                ' head it "pd (%)", and otherwise "pd (fraction)"'
            )
        return unit or 1
    unit = _unit_in(name, _PER_YEAR)
    if unit is None and len(values) > 2 and values.max() > 30 and not (values % 3).any():
        remarks.doubts.append(
            f"{name!r} reaches {values.max():g} and is read as years; if it is in months, head it"
            ' "maturity (months)"'
        )
    return unit or 1


def _holds_dates(grid: Grid, place: int, rows: Any) -> bool:
    cells = grid.cells(place, rows[:50])
    serials = all(re.fullmatch(r"[3-7]\d{4}(\.0)?", cell) for cell in cells)
    return serials or 2 * sum(map(is_date, cells)) > len(cells)


def _years_left(grid: Grid, place: int, rows: Any, as_of: Any, dayfirst: bool | None) -> Floats:
    import pandas as pd

    cells, lines = grid.cells(place, rows), [grid.lines[row] for row in rows]
    try:
        today = pd.Timestamp(as_of).tz_localize(None).to_datetime64()
    except (TypeError, ValueError):
        raise ValueError(f"as_of must be a date such as 2025-12-31; got {as_of!r}") from None
    if any(map(is_date, cells)):
        ends = dates(grid.names[place], cells, lines, dayfirst, ahead=60)
    else:
        ends = from_serials(grid.numbers(place, rows), grid.origin)
    years = (ends - today) / np.timedelta64(1, "D") / 365.25
    for row in np.flatnonzero(years <= 0).tolist():
        raise ValueError(
            f"the loan on line {lines[row]} matures on {cells[row]}, which is not after"
            f" {str(today)[:10]}; check --as-of, or give all loans one --maturity"
        )
    return years


def _rated(cells: Any, lines: list[int], ratings: Mapping[str, float]) -> Floats:
    """The pd of each loan's rating. Ratings match in any letter case, but BB+ is not BB-."""
    given = {str(name).strip(): value for name, value in dict(ratings).items()}
    chances = {name.casefold(): value for name, value in given.items()}
    absent = [k for k, cell in enumerate(cells) if cell.casefold() not in chances]
    if absent:
        names = list(dict.fromkeys(repr(str(cells[k])) for k in absent))
        raise ValueError(
            f"no pd is given for the rating {listed(names)}, first on line {lines[absent[0]]}; add"
            " it to --ratings (in Python, ratings=)"
        )
    return as_floats([given.get(cell, chances[cell.casefold()]) for cell in cells], "ratings")


def _without_totals(grid: Grid, places: dict[str, int], remarks: Remarks) -> Any:
    """The rows that are loans. A label alone does not tell, since a borrower may be Total SA."""
    amounts = grid.numbers(places["exposure"])
    texts = [j for j in range(len(grid.names)) if j not in grid.numeric or j == places.get("id")]
    totals: list[int] = []
    unsure, since, whole, count = False, 0.0, 0.0, 0  # the sums since the last total, and of all
    for row, amount in enumerate(np.nan_to_num(amounts).tolist()):
        labels = [grid.columns[j][row] for j in texts]
        worded = [label for label in labels if words.mentions(label, _TOTAL)]
        sums = [since, whole] if row else [np.nansum(amounts) - amount]
        # Each amount may have been rounded.
        adds_up = amount > 0 and any(abs(amount - own) <= 5e-4 * amount for own in sums)
        bare = any(not words.split_off(label, _OF_TOTAL)[1] for label in worded)
        last = row == len(amounts) - 1 and count >= 5 and abs(amount - whole) <= 1e-6 * amount
        if bare or (worded and adds_up) or last:
            totals.append(row)
            unsure |= not (worded and adds_up)
            since = 0.0
        else:
            since, whole, count = since + amount, whole + amount, count + 1
    if totals:
        lines = listed([str(grid.lines[row]) for row in totals], 8)
        note = f"{counted(len(totals), 'row')} of totals left out, on line {lines}"
        (remarks.doubts if unsure else remarks.notices).append(note)
    if len(totals) == len(amounts):
        raise ValueError("it has totals, but no loans")
    return np.setdiff1d(np.arange(len(amounts)), totals)
