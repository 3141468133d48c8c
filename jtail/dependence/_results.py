"""Estimates of tail dependence, and their bootstrap bands."""

import dataclasses
import warnings
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from jtail._arguments import as_confidence, as_count, as_draws, as_floats, as_seed
from jtail._batches import in_float64
from jtail._result import Columns, percent, show, warn
from jtail._types import Floats
from jtail.dependence._sample import Sample, Statistic, evaluate, replicates

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class TailEstimate(Columns):
    """An estimate from the k most extreme rows of each column."""

    value: Any
    k: Any  # in a shape that broadcasts with `value`
    stderr: Any = None  # these four are set by `bootstrap`
    low: Any = None
    high: Any = None
    level: float | None = None
    _sample: Sample
    _statistic: Statistic

    @classmethod
    def _of(
        cls, sample: Sample, statistic: Statistic, what: str, k: Any, notes: list[str], **more: Any
    ) -> Self:
        warn(notes)
        listed = (
            " and ".join(sample.names) if len(sample.names) == 2 else f"{len(sample.names)} series"
        )
        return cls(
            value=evaluate(statistic, [sample])[0],
            k=(k.astype(int) if (k % 1 == 0).all() else k)[()],
            description=show(f"{what} of {listed}: {sample.corner} tail, {sample.rows:,} rows"),
            notes=tuple(notes),
            _sample=sample,
            _statistic=statistic,
            **more,
        )

    @property
    def names(self) -> tuple[str, ...]:
        return self._sample.names

    @property
    def tail(self) -> tuple[str, ...]:
        """For each column, "upper" or "lower"."""
        return self._sample.tail

    @property
    def n_rows(self) -> int:
        return self._sample.rows

    @in_float64
    def bootstrap(
        self, draws: int = 500, seed: int = 0, *, level: float = 0.95, block: int | None = None
    ) -> Self:
        """The same estimate with `stderr`, and a pointwise percentile band from `low` to `high`.

        Rows are resampled in blocks of `block`, which keeps clusters of extremes together. The
        default is the cube root of their number if the data have dates, and otherwise 1. The band
        shows sampling error at this k, not the bias of a finite k.
        """
        draws, level, rows = as_draws(draws, 20), as_confidence(level), self.n_rows
        usual = round(rows ** (1 / 3)) if self._sample.dated else 1
        block = usual if block is None else as_count(block, "block", 1, max(rows // 2, 1))
        values = replicates(self._statistic, self._sample, draws, as_seed(seed), block)
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # at NaN or inf
            low, high = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], 0)
            stderr = values.std(0, ddof=1)
        how = f"\n{percent(level)} band from {draws:,} resamples"
        how += f" in blocks of {block:,} rows" * (block > 1)
        description = self.description.partition("\n")[0] + how
        return dataclasses.replace(
            self, stderr=stderr, low=low, high=high, level=level, description=description
        )

    def _fields(self) -> dict[str, Any]:
        """The table's columns, each in a shape that broadcasts with `value`."""
        names = ("k", "value", "stderr", "low", "high")
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    def _columns(self) -> dict[str, Any]:
        shape = np.shape(self.value)
        return {name: np.broadcast_to(cell, shape).ravel() for name, cell in self._fields().items()}


class TailCurve(TailEstimate):
    """psi, rho or Phi, with one value for each direction."""

    symbol: str
    angles: Floats  # as given: with three or more series, [..., series - 1]
    raw: Any  # before smoothing
    independent: Any  # rho only: what independent columns would give on average at this k

    def _fields(self) -> dict[str, Any]:
        if len(self.names) == 2:
            return {"angle": self.angles} | super()._fields()
        angles = zip(self.names[1:], np.moveaxis(self.angles, -1, 0), strict=True)
        return {f"angle {name}": angle for name, angle in angles} | super()._fields()

    def plot(self, model: Any = None) -> "Figure":
        """The curve, or for three series the surface; beside a model's, if one is given."""
        from jtail import plot

        if self.symbol == "Phi":
            return plot.spectral_measure(self, model=model)
        return (plot.tail_function if len(self.names) == 2 else plot.tail_surface)(self, model)


class PairEstimate(TailEstimate):
    """For two series a number, and for more a matrix, after any axes of k."""

    def _columns(self) -> dict[str, Any]:
        columns = super()._columns()
        if len(self.names) == 2:
            return columns
        first, second = (axis.ravel() for axis in np.indices(self.value.shape)[-2:])
        names = np.array(self.names, dtype=object)
        columns = {"first": names[first], "second": names[second]} | columns
        return {name: column[first < second] for name, column in columns.items()}


class TailCoefficient(PairEstimate):
    """The share of one series' k most extreme rows that are among the other's."""

    plateau: tuple[Any, Any] | None  # the first and the last k of the plateau, if k was chosen

    def _fields(self) -> dict[str, Any]:
        ends = dict(zip(("plateau from", "to"), self.plateau or (), strict=False))
        return super()._fields() | ends

    def plot(self) -> "Figure":
        """The coefficient against k; for more than two series at one k each, the matrix."""
        from jtail import plot

        matrix = len(self.names) > 2 and self.value.ndim == 2
        return (plot.tail_matrix if matrix else plot.tail_coefficient)(self)


class TailIndependence(PairEstimate):
    """Ledford and Tawn's eta: 1 for dependent extremes, and 1/2 for independent series."""

    @property
    def eta(self) -> Any:
        return self.value

    @property
    def p_value(self) -> Any:
        """Of tail dependence, eta = 1, against eta < 1, for independent rows."""
        from scipy.special import ndtr

        return ndtr((self.value - 1) * np.sqrt(self.k))

    def _fields(self) -> dict[str, Any]:
        return super()._fields() | {"p_value": self.p_value}


class Exceedance(TailEstimate):
    """The chance of a joint extreme in one row. The last axis of `value` holds `any` and `all`."""

    chances: Floats  # [..., series]: of each series on its own

    @property
    def any(self) -> Any:
        """The chance that at least one series passes its level."""
        return self.value[..., 0][()]

    @property
    def all(self) -> Any:
        """The chance that every series does."""
        return self.value[..., 1][()]

    def maxima_cdf(self, rows: Any) -> Any:
        """The law of the maxima: the chance that none does in this many independent rows."""
        rows = as_floats(rows, "rows")
        if (rows < 0).any():
            raise ValueError(f"rows must not be negative; got {rows.min():g}")
        return np.exp(-rows * self.any)

    def _fields(self) -> dict[str, Any]:
        own = zip(self.names, np.moveaxis(self.chances[..., None], -2, 0), strict=True)
        chances = {f"P({name})": chance for name, chance in own}
        return {"event": np.array(["any", "all"], dtype=object)} | chances | super()._fields()
