"""Estimates of tail dependence, and their bootstrap bands."""

from __future__ import annotations

import dataclasses
import warnings
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from jtail._arguments import as_confidence, as_count, as_draws, as_floats, as_seed
from jtail._batches import in_float64
from jtail._result import Columns, Estimated, percent, warn
from jtail._types import Floats, Ints
from jtail.copulas import Copula
from jtail.dependence._sample import Sample, Statistic, evaluate, replicates

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jtail.dependence._extreme_copula import ModelEstimate
    from jtail.joint import Joint


class TailEstimate(Columns):
    """An estimate from the k most extreme rows of each column.

    Attributes
    ----------
    value : float or array
        The estimate, with an entry for each k if there are several.
    k : int, array or None
        How many rows counted as extreme, in a shape that broadcasts with `value`; None for an
        estimate that uses every row.
    stderr, low, high : float, array or None
        The standard error and the ends of the band, in the shape of `value`. They are None until
        `bootstrap` sets them.
    level : float or None
        The band's confidence level.
    description : str
        What was estimated, and from which data.
    notes : tuple of str
        The warnings that the estimate gave.
    """

    value: Floats
    k: np.ndarray | None
    stderr: Floats | None = None
    low: Floats | None = None
    high: Floats | None = None
    level: float | None = None
    _sample: Sample
    _statistic: Statistic

    @classmethod
    def _of(
        cls, sample: Sample, statistic: Statistic, what: str, k: Any, notes: list[str], **more: Any
    ) -> Self:
        """Evaluate the statistic on the sample, and warn. `more` are a subclass's fields."""
        warn(notes)
        return cls(
            value=evaluate(statistic, [sample])[0],
            k=(k.astype(int) if (k % 1 == 0).all() else k)[()],
            description=sample.describe(what),
            notes=tuple(notes),
            _sample=sample,
            _statistic=statistic,
            **more,
        )

    @property
    def names(self) -> tuple[str, ...]:
        """The series' names, in the order of the columns."""
        return self._sample.names

    @property
    def tail(self) -> tuple[str, ...]:
        """For each column, "upper" or "lower"."""
        return self._sample.tail

    @property
    def n_rows(self) -> int:
        """The number of rows that were ranked."""
        return self._sample.rows

    @in_float64
    def bootstrap(
        self, draws: int = 500, seed: int = 0, *, level: float = 0.95, block: int | None = None
    ) -> Self:
        """The same estimate with a standard error, and a pointwise percentile band.

        The band shows sampling error at this k, not the bias of a finite k.

        Parameters
        ----------
        draws : int
            The number of resamples, at least 20.
        seed : int
            The same seed gives the same resamples.
        level : float
            The band's confidence level.
        block : int, optional
            Rows are resampled in blocks of this length, which keeps clusters of extremes together.
            The default is the cube root of the number of rows if the data have dates, and otherwise
            1.

        Returns
        -------
        TailEstimate
            A copy of the same class, with `stderr`, `low`, `high` and `level` set.
        """
        draws, level, rows = as_draws(draws, 20), as_confidence(level), self.n_rows
        usual = round(rows ** (1 / 3)) if self._sample.dated else 1
        block = usual if block is None else as_count(block, "block", 1, max(rows // 2, 1))
        values = replicates(self._statistic, self._sample, draws, as_seed(seed), block)
        # A curve may be NaN or infinite in some directions, and its band may then be so too.
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            low, high = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], 0)
            stderr = values.std(0, ddof=1)
        how = f"\n{percent(level)} band from {draws:,} resamples"
        how += f" in blocks of {block:,} rows" * (block > 1)
        description = self.description.partition("\n")[0] + how
        return dataclasses.replace(
            self, stderr=stderr, low=low, high=high, level=level, description=description
        )

    def _band(self) -> tuple[Floats, Floats]:
        """`low` and `high`, for a caller that has seen that `level` is set."""
        assert self.low is not None
        assert self.high is not None
        return self.low, self.high

    def _fields(self) -> dict[str, Any]:
        """The table's columns, each in a shape that broadcasts with `value`."""
        names = ("k", "value", "stderr", "low", "high")
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    def _columns(self) -> dict[str, Any]:
        shape = np.shape(self.value)
        return {name: np.broadcast_to(cell, shape).ravel() for name, cell in self._fields().items()}


class TailCurve(TailEstimate):
    """psi, rho or Phi, with one value for each direction.

    Attributes
    ----------
    symbol : str
        Which curve it is: "psi", "rho" or "Phi".
    angles : array [...] or [..., series - 1]
        The directions in radians. With three or more series, each has an axis of angles.
    value : array [...]
        The curve in each direction, after any smoothing.
    raw : array [...]
        The same before smoothing.
    independent : array [...] or None
        For rho, what independent columns would give on average at this k.
    k : int or array [...]
        The threshold: one number, or one for each direction.
    stderr, low, high : float, array or None
        The standard error and the ends of the band, in the shape of `value`. They are None until
        `bootstrap` sets them.
    level : float or None
        The band's confidence level.
    description : str
        What was estimated, and from which data.
    notes : tuple of str
        The warnings that the estimate gave.
    """

    k: np.ndarray
    symbol: str
    angles: Floats
    raw: Floats
    independent: Floats | None = None

    def _fields(self) -> dict[str, Any]:
        if len(self.names) == 2:
            return {"angle": self.angles} | super()._fields()
        angles = zip(self.names[1:], np.moveaxis(self.angles, -1, 0), strict=True)
        return {f"angle {name}": angle for name, angle in angles} | super()._fields()

    def plot(self, model: Estimated | ModelEstimate | Joint | Copula | None = None) -> Figure:
        """The curve of two series, or the surface of three.

        Parameters
        ----------
        model : fit, Joint or copula, optional
            A model of the same series, to be drawn beside the estimate.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from jtail import plot

        if self.symbol == "Phi":
            return plot.spectral_measure(self, model=model)
        return (plot.tail_function if len(self.names) == 2 else plot.tail_surface)(self, model)


class PairEstimate(TailEstimate):
    """An estimate for each pair: a number for two series, or else a matrix after any axes of k."""

    k: np.ndarray

    def _columns(self) -> dict[str, Any]:
        columns = super()._columns()
        if len(self.names) == 2:
            return columns
        first, second = (axis.ravel() for axis in np.indices(self.value.shape)[-2:])
        names = np.array(self.names, dtype=object)
        columns = {"first": names[first], "second": names[second]} | columns
        return {name: column[first < second] for name, column in columns.items()}


class TailCoefficient(PairEstimate):
    """The share of one series' k most extreme rows that are among the other's.

    Attributes
    ----------
    value : float or array [..., series, series]
        A number for two series, and for more a matrix. Several k add their axes in front.
    k : int or array
        How many rows counted as extreme, in a shape that broadcasts with `value`. If k was chosen,
        each pair has its own.
    plateau : tuple or None
        If k was chosen, the first and the last k of each pair's plateau, in the shape of `value`.
    stderr, low, high : float, array or None
        The standard error and the ends of the band, in the shape of `value`. They are None until
        `bootstrap` sets them.
    level : float or None
        The band's confidence level.
    description : str
        What was estimated, and from which data.
    notes : tuple of str
        The warnings that the estimate gave.
    """

    plateau: tuple[Ints, Ints] | None

    def _fields(self) -> dict[str, Any]:
        ends = dict(zip(("plateau from", "to"), self.plateau or (), strict=False))
        return super()._fields() | ends

    def plot(self) -> Figure:
        """The coefficient against k; for more than two series at one k each, the matrix.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from jtail import plot

        matrix = len(self.names) > 2 and self.value.ndim == 2
        return (plot.tail_matrix if matrix else plot.tail_coefficient)(self)


class TailIndependence(PairEstimate):
    """Ledford and Tawn's eta: 1 for dependent extremes, and 1/2 for independent series.

    Attributes
    ----------
    value : float or array [..., series, series]
        eta: a number for two series, and for more a matrix. Several k add their axes in front.
    k : int or array
        How many jointly extreme rows it rests on, in a shape that broadcasts with `value`.
    stderr, low, high : float, array or None
        The standard error and the ends of the band, in the shape of `value`. They are None until
        `bootstrap` sets them.
    level : float or None
        The band's confidence level.
    description : str
        What was estimated, and from which data.
    notes : tuple of str
        The warnings that the estimate gave.
    """

    @property
    def eta(self) -> Floats:
        """Another name for `value`: a number, or [..., series, series]."""
        return self.value

    @property
    def p_value(self) -> Floats:
        """The test of eta = 1 against eta < 1 for independent rows, in the shape of `value`."""

        return ndtr((self.value - 1) * np.sqrt(self.k))

    def _fields(self) -> dict[str, Any]:
        return super()._fields() | {"p_value": self.p_value}


class Exceedance(TailEstimate):
    """The chance of a joint extreme in one row.

    Attributes
    ----------
    value : array [..., 2]
        The chances `any` and `all`, on the last axis.
    chances : array [..., series]
        The chance that each series on its own passes its level.
    k : int
        How many rows of a column counted as extreme.
    stderr, low, high : float, array or None
        The standard error and the ends of the band, in the shape of `value`. They are None until
        `bootstrap` sets them.
    level : float or None
        The band's confidence level.
    description : str
        What was estimated, and from which data.
    notes : tuple of str
        The warnings that the estimate gave.
    """

    chances: Floats

    @property
    def any(self) -> Floats:
        """The chance that at least one series passes its level: a number, or [...]."""
        return self.value[..., 0][()]

    @property
    def all(self) -> Floats:
        """The chance that every series passes its level: a number, or [...]."""
        return self.value[..., 1][()]

    def maxima_cdf(self, rows: ArrayLike) -> Floats | float:
        """The law of the maxima: the chance that no series passes its level in so many rows.

        Parameters
        ----------
        rows : float or array
            The number of rows, which are taken to be independent. It broadcasts with `any`.

        Returns
        -------
        float or array
            exp(-`rows` x `any`), which is accurate for rare events.
        """
        rows = as_floats(rows, "rows")
        if (rows < 0).any():
            raise ValueError(f"rows must not be negative; got {rows.min():g}")
        return np.exp(-rows * self.any)

    def _fields(self) -> dict[str, Any]:
        own = zip(self.names, np.moveaxis(self.chances[..., None], -2, 0), strict=True)
        chances = {f"P({name})": chance for name, chance in own}
        return {"event": np.array(["any", "all"], dtype=object)} | chances | super()._fields()
