"""Reading a file of loans."""

import re
from typing import TYPE_CHECKING, Any

from jtail._checks import folded
from jtail._result import listed, warn
from jtail.io._layout import Grid
from jtail.io._read import about, name_of_file, read_grid
from jtail.io._sources import Remarks

if TYPE_CHECKING:
    import pandas as pd

_NAMES = {
    "pd": ("pd", "defaultprobability", "probabilityofdefault"),
    "exposure": ("exposure", "ead", "exposureatdefault"),
    "lgd": ("lgd", "lossgivendefault"),
    "loading": ("loading", "factorloading"),
    "maturity": ("maturity",),
    "sector": ("sector",),
    "id": ("id", "loanid", "loan", "obligor", "borrower", "name"),
}


def read_loans(path: Any, **layout: Any) -> "pd.DataFrame":
    """A file with a row for each loan; `layout` takes the options of `read_table`.

    It needs the columns pd and exposure (or EAD), and may have lgd, loading, maturity, sector and
    id. Other columns are ignored. "2%" is 0.02, and so is 2 under a name such as "PD (%)".
    """
    remarks = Remarks()
    with about(path):
        loans = as_loans(read_grid(path, remarks, **layout))
    warn(f"{name_of_file(path)}: {doubt}" for doubt in remarks.doubts)
    return loans


def as_loans(grid: Grid) -> "pd.DataFrame":
    import pandas as pd

    from jtail.credit._book import loan_table

    keys = [folded(re.sub(r"\(.*\)|\[.*\]|(\bin )?%", "", name)) for name in grid.names]
    places = {}
    for field, names in _NAMES.items():
        found = [j for name in names for j, key in enumerate(keys) if key == name]
        if len(found) > 1 and field != "id":
            raise ValueError(
                f"the columns {listed([grid.names[j] for j in found])} could each be the {field};"
                " keep one"
            )
        if found:
            places[field] = found[0]
        elif field in ("pd", "exposure"):
            raise ValueError(
                f"the column {field!r} is missing from the header row, which has"
                f" {listed(grid.names)}"
            )
    text = {
        field: list(map(str, grid.columns[places.pop(field)]))
        for field in ("sector", "id")
        if field in places
    }
    lines, columns = [f"line {line}" for line in grid.lines], {}
    for field, j in places.items():
        in_percent = "%" in grid.names[j] and not any("%" in cell for cell in grid.columns[j])
        columns[field] = pd.Series(grid.numbers(j) / (100 if in_percent else 1), lines)
    loan_table(**columns)
    for line, sector in zip(lines, text.get("sector", ()), strict=False):
        if not sector:
            raise ValueError(f"the sector is missing on {line}")
    index = (
        pd.Index(text.pop("id"), name="id") if "id" in text else pd.Index(grid.lines, name="line")
    )
    return pd.DataFrame(
        {field: column.to_numpy() for field, column in columns.items()} | text, index
    )
