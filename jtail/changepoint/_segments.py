"""Several changes in one series, by binary segmentation."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from jtail._arguments import as_seed
from jtail._arrays import take
from jtail._batches import in_float64
from jtail._parameters import entries
from jtail._result import Result, counted, label_of, paragraphs, text_table, warn
from jtail._types import Data, Floats, Ints
from jtail.changepoint._calibration import p_value_of
from jtail.changepoint._scans import Scan
from jtail.changepoint._series import Series, as_alpha, public, theta_in
from jtail.changepoint._single import fit_notes, prepared, usual_draws
from jtail.copulas import Copula

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Segmentation(Result):
    """The changes in order, and the parameters of the segments between them.

    Attributes
    ----------
    index : array of int [change]
        The first row after each change.
    dates : pandas.Index or array [change]
        Those rows' labels, or their numbers if the rows have none.
    statistic, p_value : array [change]
        The test of each change, on the rows between its two neighbours.
    params : dict of array [segment, ...]
        The estimates by key, such as "copula.theta". There is one more segment than changes.
    alpha : float
        The chance of any false change that was asked for.
    notes : tuple of str
        The warnings that the search gave.
    """

    index: Ints
    dates: pd.Index | Ints
    statistic: Floats
    p_value: Floats
    params: dict[str, Floats]
    alpha: float
    notes: tuple[str, ...]
    _series: Series

    @property
    def theta(self) -> Floats:
        """The first parameter as [segment]; a correlation of three or more series adds two axes."""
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

    def to_frame(self) -> pd.DataFrame:
        """The segments as a table.

        Returns
        -------
        pandas.DataFrame
            A row for each: its first and last row, its length, the test of the change that began
            it, and its parameters.
        """
        import pandas as pd

        return pd.DataFrame(
            self._columns() | dict(entries(self.params, self._series.table.names, 1))
        )

    def plot(self, ax: Axes | None = None) -> Figure:
        """The parameter of each segment; see `jtail.plot.segments`.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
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
    u: Data,
    copula: str | type[Copula] | Copula = "gumbel",
    alpha: float = 0.05,
    trim: int = 10,
    *,
    margins: Literal["uniform", "ranks"] | None = None,
    volatility: Literal["ewma", "garch", "gjr", "egarch"] | None = None,
    fixed: Mapping[str, ArrayLike] | None = None,
    draws: int | None = None,
    seed: int = 0,
) -> Segmentation:
    """Find every change: split where `likelihood_ratio` rejects, and test both parts again.

    Each change is then placed again between its neighbours, and dropped if it no longer stands.

    Parameters
    ----------
    u : table [row, series]
        Two or more series, oldest row first, whose rows are independent. They hold uniforms
        strictly between 0 and 1, unless `margins` or `volatility` says otherwise.
    copula : str, class or Copula
        The family, such as "gaussian" or "gumbel180". It must have a density, and cannot be a vine.
        An instance's parameters are ignored.
    alpha : float
        About the chance of any false change, above 0 and at most 0.5. A part is tested at `alpha`
        times its share of the rows.
    trim : int
        The fewest rows in a segment.
    margins : {None, "uniform", "ranks"}
        "ranks" takes data on any scales, such as returns; the simulated samples are then ranked
        too. The default takes uniforms, and does the same if they are these rows' own
        pseudo-observations.
    volatility : {None, "ewma", "garch", "gjr", "egarch"}
        A filter for raw returns. It is fitted to each series, and its residuals are ranked.
    fixed : dict, optional
        Parameters that are known and do not change, by key, such as `{"copula.df": 4}`.
    draws : int, optional
        The simulated samples behind each test: by default 2,000, or 500 for a family with several
        free parameters.
    seed : int
        The same seed gives the same simulated samples.

    Returns
    -------
    Segmentation

    Examples
    --------
    The correlation rises from 0 to 0.8 at row 60:

    >>> import numpy as np
    >>> from jtail import changepoint
    >>> x = np.random.default_rng(0).normal(size=(120, 2))
    >>> x[60:, 1] = 0.8 * x[60:, 0] + 0.6 * x[60:, 1]
    >>> found = changepoint.segment(x, "gaussian", margins="ranks", draws=200)
    >>> found.index.tolist(), found.theta.round(1).tolist()
    ([58], [0.1, 0.8])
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

    # Moving one change may move its neighbours' best places, so this is repeated a few times.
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
