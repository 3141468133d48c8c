"""Several changes in one series, by binary segmentation."""

import functools
import itertools
from typing import TYPE_CHECKING, Any

import numpy as np

from jtail._arguments import as_seed
from jtail._arrays import take
from jtail._batches import in_float64
from jtail._parameters import entries
from jtail._result import Result, counted, label_of, paragraphs, text_table, warn
from jtail._types import Floats
from jtail.changepoint._calibration import p_value_of
from jtail.changepoint._scans import Scan
from jtail.changepoint._series import Series, as_alpha, public, theta_in
from jtail.changepoint._single import fit_notes, prepared, usual_draws

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class Segmentation(Result):
    """The changes in order, and the parameters of the segments between them."""

    index: Any  # [change]: the first row after each
    dates: Any  # [change]: those rows' labels
    statistic: Floats  # [change]: on the rows between its two neighbours
    p_value: Floats  # [change]: likewise
    params: dict[str, Any]  # by key, each [segment, ...]
    alpha: float
    notes: tuple[str, ...]
    _series: Series

    @property
    def theta(self) -> Floats:
        """[segment]: theta, or the correlation."""
        return theta_in(self.params)

    def _columns(self) -> dict[str, Any]:
        edges, label = np.r_[0, self.index, len(self._series.table.values)], self._series.label
        return {
            "first": [label(row) for row in edges[:-1]],
            "last": [label(row - 1) for row in edges[1:]],
            "rows": np.diff(edges),
            "statistic": np.r_[np.nan, self.statistic],
            "p_value": np.r_[np.nan, self.p_value],
        }

    def to_frame(self) -> "pd.DataFrame":
        """One row for each segment, with the test of the change that began it."""
        import pandas as pd

        return pd.DataFrame(
            self._columns() | dict(entries(self.params, self._series.table.names, 1))
        )

    def plot(self, ax: Any = None) -> "Figure":
        """The parameter of each segment; see `jtail.plot.segments`."""
        from jtail import plot

        return plot.segments(self, ax)

    def _text(self) -> str:
        values = dict(entries(self.params, self._series.table.names, 1))
        columns = self._columns() | (values if len(values) <= 4 else {})
        for end in ("first", "last"):
            columns[end] = list(map(label_of, columns[end]))
        head = (
            f"{self._series.description}: {counted(len(self.index), 'change')} at alpha ="
            f" {self.alpha:g}"
        )
        return paragraphs(head, text_table(list(columns), zip(*columns.values(), strict=True)))


@in_float64
def segment(
    u: Any,
    copula: Any = "gumbel",
    alpha: float = 0.05,
    trim: int = 10,
    *,
    margins: str | None = None,
    volatility: str | None = None,
    fixed: dict[str, Any] | None = None,
    draws: int | None = None,
    seed: int = 0,
) -> Segmentation:
    """Find every change: split where `likelihood_ratio` rejects, and test both parts again.

    A part is tested at `alpha` times its share of the rows, so that about `alpha` is the chance of
    any false change. Each change is then placed again between its neighbours, and dropped if it no
    longer stands. The other arguments are those of `likelihood_ratio`.
    """
    series, scanner = prepared(u, copula, trim, margins, volatility, fixed)
    draws, seed, rows = usual_draws(draws, scanner, 2000), as_seed(seed), series.x.shape[1]
    alpha = as_alpha(alpha, draws)

    @functools.cache
    def scan_of(first: int, last: int) -> Scan:
        x = series.x[:, first:last]
        return scanner.exact(x)[0] if scanner.line else take(scanner.scan(x[None]), 0)

    @functools.cache
    def test(first: int, last: int, draws: int = draws) -> tuple[float, int]:
        return p_value_of(scanner, series.x[:, first:last], scan_of(first, last), draws, seed)

    def change_in(first: int, last: int) -> int | None:
        level = alpha * (last - first) / rows
        # Most parts have no change, and the first few samples already hold too many larger ones.
        chance, count = test(first, last, max(draws // 10, 1))
        if round(chance * (count + 1)) > max(level * (draws + 1), 1):
            return None
        chance, count = test(first, last)
        stands = chance <= max(level, 1 / (count + 1))
        return first + int(scan_of(first, last).index) if stands else None

    edges, waiting = [0, rows], [(0, rows)]
    while waiting:
        first, last = waiting.pop()
        change = change_in(first, last) if last - first >= 2 * scanner.trim else None
        if change:
            edges = sorted([*edges, change])
            waiting += [(first, change), (change, last)]

    for _ in range(3):
        settled, j = list(edges), 1
        while j < len(edges) - 1:
            change = change_in(edges[j - 1], edges[j + 1])
            edges[j : j + 1] = [change] if change else []
            j += bool(change)
        if edges == settled:
            break

    spans = list(zip(edges, edges[2:], strict=False))
    fits = [scanner.fit(series.x[:, first:last]) for first, last in itertools.pairwise(edges)]
    index = np.array(edges[1:-1], int)
    notes = list(series.notes)
    for row, span in zip(index, spans, strict=True):
        notes += fit_notes(scanner, scan_of(*span), series.label(row))
    warn(notes)
    return Segmentation(
        index=index,
        dates=index if series.table.index is None else series.table.index[index],
        statistic=np.array([scan_of(*span).statistic for span in spans]),
        p_value=np.array([test(*span)[0] for span in spans]),
        params=public({name: np.stack([fit[name] for fit in fits]) for name in fits[0]}),
        alpha=alpha,
        notes=tuple(notes),
        _series=series,
    )
