"""Härdle's adaptive estimate: for each row, from the longest recent interval with no change."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from jtail._arguments import as_count, as_draws, as_floats, as_seed
from jtail._batches import Advance, in_chunks, in_float64, progress_bar
from jtail._parameters import entries
from jtail._result import Result, label_of, paragraphs, show, text_table, warn
from jtail._types import Data, Flags, Floats, Ints
from jtail.changepoint._calibration import sequential_limits
from jtail.changepoint._scans import Parameters, Scan, Scanner
from jtail.changepoint._series import (
    GARCH_ROWS,
    as_alpha,
    as_rows,
    as_template,
    fewest_rows,
    is_ranked,
    public,
    scanner_of,
    series_of,
    theta_in,
)
from jtail.copulas import Copula

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_MOST_INTERVALS = 50


class Path(NamedTuple):
    """The estimates at the rows that were asked for, which are on the first axis of each field."""

    params: Parameters
    length: Any
    changed: Any
    converged: Any
    at_boundary: Any


def _scan_intervals(
    scanner: Scanner, x: Floats, starts: Any, length: int, advance: Advance
) -> Scan:
    """The scans of the intervals of x[variable, row] that have this length and these starts."""
    windows, size = np.moveaxis(sliding_window_view(x, length, 1), 1, 0), scanner.together(length)
    return in_chunks(
        lambda places: scanner.scan(windows[starts[places]]), len(starts), size, advance
    )


class Procedure(NamedTuple):
    """The checked settings of the adaptive estimate, which a backtest shares."""

    scanner: Scanner
    lengths: list[int]
    levels: Floats  # the chance of a false alarm in any interval up to each
    draws: int
    seed: int

    @classmethod
    def checked(
        cls,
        template: Copula,
        ranked: bool,
        seed: Any,
        m0: Any = 30,
        c: Any = 2,
        alpha: Any = 0.05,
        trim: Any = None,
        max_length: Any = None,
        draws: Any = None,
    ) -> Procedure:
        m0, fewest = as_count(m0, "m0"), fewest_rows(template)
        scanner = scanner_of(template, max(m0 // 3, fewest) if trim is None else trim, ranked)
        if m0 < 2 * scanner.trim:
            raise ValueError(
                f"m0 must be at least {2 * scanner.trim}, for a split with trim = {scanner.trim}"
                f" rows on each side; got {m0}"
            )
        growth = as_floats(c, "c")
        if growth.ndim or growth <= 1:
            raise ValueError(f"c is the factor by which intervals grow, above 1; got {c!r}")
        quick = scanner.line is not None
        longest = max(4 * m0, 1000 if quick else 250) if max_length is None else max_length
        count = (
            math.floor(math.log((as_count(longest, "max_length", m0) + 1 - 1e-6) / m0, growth)) + 1
        )
        if count > _MOST_INTERVALS:
            raise ValueError(f"c = {c!r} gives {count:,} intervals; raise it, or lower max_length")
        draws = as_draws((5000 if quick else 1000) if draws is None else draws)
        alpha, k = as_alpha(alpha, draws), np.arange(count)
        lengths = np.floor(m0 * growth**k * (1 + 1e-12)).astype(int)
        last = np.diff(lengths, append=np.inf) > 0  # Equal lengths are tested only once.
        levels = alpha * (1 - growth ** -(k + 1.0))
        return cls(scanner, lengths[last].tolist(), levels[last], draws, as_seed(seed))

    def run(self, x: Floats, rows: Any, progress: bool | None) -> Path:
        """The estimate for each of `rows`, from the part of x[variable, row] before it."""
        scanner, count = self.scanner, len(rows)
        held = scanner.family.get_args().items()
        params = {name: np.full((count, *np.shape(value)), np.nan) for name, value in held}
        path = Path(params, np.zeros(count, int), *np.zeros((3, count), bool))
        for k, length in enumerate(self.lengths):
            active = np.flatnonzero(~path.changed & (rows >= length))
            if not active.size:
                break
            with progress_bar(progress, len(active), f"intervals of {length}", "row") as advance:
                scan = _scan_intervals(scanner, x, rows[active] - length, length, advance)
            steps = self.lengths[: k + 1], self.levels[: k + 1]
            changed = scan.statistic > sequential_limits(
                scanner, scan.whole, *steps, self.draws, self.seed
            )
            path.changed[active], path.converged[active] = changed, scan.converged
            path.length[active] = np.where(changed, length - scan.index, length)
            for name, values in params.items():
                values[active] = scan.whole[name]
                values[active[changed]] = scan.after[name][changed]
        for name, kind in scanner.family._parameters().items():
            ends = scanner.line[1:3] if scanner.line and name == scanner.line.name else kind.ends()
            if not kind.shape:
                path.at_boundary[:] |= np.isclose(params[name][:, None], ends, 1e-9, 0).any(1)
        return path


class Adaptive(Result):
    """For each row, the estimate from the `length` rows just before it.

    The first rows have too few before them: there the parameters are NaN and the length is 0.

    Attributes
    ----------
    params : dict of array [row, ...]
        The estimates by key, such as "copula.theta".
    length : array of int [row]
        How many rows each estimate rests on.
    changed : array of bool [row]
        Whether a change ended the search, rather than the start of the data or `max_length`.
    next_params : dict
        The estimates for the row after the last.
    next_length : int
        How many rows they rest on.
    intervals : array of int [interval]
        The lengths that are tried, in rising order.
    levels : array [interval]
        The chance of a false alarm in any interval up to each.
    dates : pandas.Index or array [row]
        The data's own index, or else the row numbers.
    names : tuple of str
        The series.
    description : str
        The family, and how the data were prepared.
    notes : tuple of str
        The warnings that the estimate gave.
    """

    params: dict[str, Floats]
    length: Ints
    changed: Flags
    next_params: dict[str, Floats]
    next_length: int
    intervals: Ints
    levels: Floats
    dates: pd.Index | Ints
    names: tuple[str, ...]
    description: str
    notes: tuple[str, ...]

    @property
    def theta(self) -> Floats:
        """The first parameter as [row]; a correlation of three or more series adds two axes."""
        return theta_in(self.params)

    @property
    def next_theta(self) -> Floats | float:
        """`theta` for the row after the last: a number, or [series, series]."""
        return theta_in(self.next_params)

    def to_frame(self) -> pd.DataFrame:
        """The estimates as a table, with the data's own index.

        Returns
        -------
        pandas.DataFrame
            A column for each parameter, then `length` and `changed`.
        """
        import pandas as pd

        columns = dict(entries(self.params, self.names, 1))
        return pd.DataFrame(columns | {"length": self.length, "changed": self.changed}, self.dates)

    def plot(self, truth: ArrayLike | None = None) -> Figure:
        """The parameter's path above the intervals' lengths; see `jtail.plot.adaptive`.

        Parameters
        ----------
        truth : array [row], optional
            The true parameter of a simulation, to be drawn beside the estimate.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from jtail import plot

        return plot.adaptive(self, truth)

    def _text(self) -> str:
        known = self.length > 0
        paths = dict(entries(self.params, self.names, 1)) | {"length": self.length}
        coming = [*dict(entries(self.next_params, self.names)).values(), self.next_length]
        rows = [
            [label, *np.quantile(path[known], [0, 0.5, 1], method="nearest"), last]
            for (label, path), last in zip(paths.items(), coming, strict=True)
        ]
        span = " to ".join(show(label_of(date)) for date in self.dates[known][[0, -1]])
        head = (
            f"adaptive {self.description}: intervals of {self.intervals[0]:,} to"
            f" {self.intervals[-1]:,} rows\n{span}; a change cut the interval short on"
            f" {self.changed[known].mean():.0%} of the rows"
        )
        return paragraphs(head, text_table(["", "lowest", "median", "highest", "next row"], rows))


@in_float64
def adaptive(
    u: Data,
    copula: str | type[Copula] | Copula = "gumbel",
    m0: int = 30,
    c: float = 2,
    alpha: float = 0.05,
    seed: int = 0,
    *,
    trim: int | None = None,
    max_length: int | None = None,
    margins: Literal["uniform", "ranks"] | None = None,
    volatility: Literal["ewma", "garch", "gjr", "egarch"] | None = None,
    fixed: Mapping[str, ArrayLike] | None = None,
    draws: int | None = None,
    progress: bool | None = None,
) -> Adaptive:
    """Estimate the copula at each row from the longest interval before it that shows no change.

    Intervals of m0 c^k rows are tested in turn, as by `likelihood_ratio`. At the first that is
    rejected, the rows after its change are used. No estimate sees its own row or a later one.

    Parameters
    ----------
    u : table [row, series]
        Two or more series, oldest row first, whose rows are independent. They hold uniforms
        strictly between 0 and 1, unless `margins` or `volatility` says otherwise.
    copula : str, class or Copula
        The family, such as "gaussian" or "gumbel180". It must have a density, and cannot be a vine.
        An instance's parameters are ignored.
    m0 : int
        The length of the shortest interval, at least twice `trim`.
    c : float
        The factor by which intervals grow, above 1.
    alpha : float
        Above 0 and at most 0.5. With no change, one of the first k + 1 intervals is rejected with
        the chance alpha (1 - c^-(k+1)).
    seed : int
        The same seed gives the same simulated samples.
    trim : int, optional
        The fewest rows on each side of a split; by default a third of `m0`, or as many as the
        family needs.
    max_length : int, optional
        No interval is longer. The default is 1,000, or 250 for a family with several free
        parameters, but at least 4 `m0`.
    margins : {None, "uniform", "ranks"}
        "ranks" takes data on any scales, and ranks each interval on its own. The default takes
        uniforms.
    volatility : {None, "ewma", "garch", "gjr", "egarch"}
        A filter for raw returns, whose residuals are ranked. It is fitted every 250 rows, to
        earlier rows only, and estimates start at row 250.
    fixed : dict, optional
        Parameters that are known and do not change, by key, such as `{"copula.df": 4}`.
    draws : int, optional
        The simulated samples behind each critical value: by default 5,000, or 1,000 for a family
        with several free parameters.
    progress : bool, optional
        Whether to show a progress bar; by default only in a terminal or a notebook.

    Returns
    -------
    Adaptive

    Examples
    --------
    The correlation rises from 0 to 0.8 at row 60:

    >>> import numpy as np
    >>> from jtail import changepoint
    >>> x = np.random.default_rng(0).normal(size=(120, 2))
    >>> x[60:, 1] = 0.8 * x[60:, 0] + 0.6 * x[60:, 1]
    >>> found = changepoint.adaptive(x, "gaussian", margins="ranks", draws=200, progress=False)
    >>> round(float(found.theta[60]), 1), round(float(found.next_theta), 1)
    (0.1, 0.8)
    """
    ranked = is_ranked(margins, volatility)
    table = as_rows(u, ranked)
    template = as_template(copula, table.names, fixed)
    procedure = Procedure.checked(template, ranked, seed, m0, c, alpha, trim, max_length, draws)
    start = max(procedure.lengths[0], GARCH_ROWS if volatility else 0)
    table.need_rows(
        start + 1, "a GARCH filter" if start > m0 else f"an estimate with m0 = {start:,}"
    )
    series, count = series_of(table, template, ranked, volatility, GARCH_ROWS), len(table.values)
    rows = np.arange(count + 1)
    path = procedure.run(series.x, np.where(rows < start, 0, rows), progress)
    notes = list(series.notes)
    if not path.converged[start:].all():
        notes.append(f"a fit did not converge for {(~path.converged[start:]).sum():,} of the rows")
    warn(notes)
    return Adaptive(
        params=public({name: values[:-1] for name, values in path.params.items()}),
        length=path.length[:-1],
        changed=path.changed[:-1],
        next_params=public({name: values[-1] for name, values in path.params.items()}),
        next_length=int(path.length[-1]),
        intervals=np.array(procedure.lengths),
        levels=procedure.levels,
        dates=rows[:-1] if table.index is None else table.index,
        names=table.names,
        description=series.description,
        notes=tuple(notes),
    )
