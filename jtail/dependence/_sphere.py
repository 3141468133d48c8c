"""The spectral measure on the whole sphere: the directions in which the largest rows point."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from jtail._arguments import as_choice, as_count
from jtail._batches import in_float64
from jtail._result import Columns, listed, warn
from jtail._types import Data, Floats, Ints
from jtail.dependence._correlation import correlation_of, kendall_tau
from jtail.dependence._ranks import rankable
from jtail.dependence._sample import as_norm_count

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ORDERS = {"euclidean": 2, "max": np.inf}
_ROUNDING = 1e-9  # Two norms are tied if they differ by less than this share.


class ExtremeDirections(Columns):
    """An estimate of the spectral measure, as masses on points of the unit sphere.

    The points are the rows (x - centre) / scale, each over its norm, the largest first.

    Attributes
    ----------
    directions : array [point, series]
        The points. There are k, or more if norms tie for the last place.
    masses : array [point]
        Each point's mass. They sum to 1.
    norms : array [point]
        The norm of each point's scaled row.
    index : pandas.Index or array [point]
        Each point's date or label, or else its row's position.
    threshold : float
        The (k + 1)-th largest norm.
    alpha : float
        Hill's estimate of the tail index of the norms.
    dispersion : array [series, series]
        That of the scaled rows if their law is elliptical, from Kendall's tau.
    centre, scale : array [series]
        In the data's units. Without `standardise` they are 0 and 1.
    k : int
        How many of the largest rows were used.
    norm : str
        "euclidean" or "max".
    names : tuple of str
        The series.
    description : str
        What was estimated, and from which data.
    notes : tuple of str
        The warnings that the estimate gave.
    """

    directions: Floats
    masses: Floats
    norms: Floats
    index: pd.Index | Ints
    threshold: float
    alpha: float
    dispersion: Floats
    centre: Floats
    scale: Floats
    k: int
    norm: Literal["euclidean", "max"]
    names: tuple[str, ...]

    @property
    def angles(self) -> Floats:
        """For two series, each point's angle from the first one's axis: [point], from 0 to 2 pi."""
        if len(self.names) != 2:
            raise ValueError(
                f"angles need two series, and these directions have {len(self.names)}:"
                f" {listed(self.names)}; estimate them again from a pair"
            )
        return np.arctan2(self.directions[:, 1], self.directions[:, 0]) % (2 * np.pi)

    def density(self, bins: int = 24) -> tuple[Floats, Floats]:
        """For two series, a histogram of the angles that integrates to 1 over a full turn.

        Parameters
        ----------
        bins : int
            The first is centred on the angle 0. A multiple of 8 keeps the axes and the diagonals,
            where rounded data heap up, off the bins' edges.

        Returns
        -------
        angles, heights : array [bin]
            The middle of each bin, and the density there.
        """
        bins = as_count(bins, "bins", 2, 100_000)
        width = 2 * np.pi / bins
        places = np.floor(self.angles / width + 0.5).astype(int) % bins
        return np.arange(0.0, bins) * width, np.bincount(places, self.masses, bins) / width

    def plot(self, ax: Axes | None = None) -> Figure:
        """Draw the directions of a pair; see `jtail.plot.extreme_directions`.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from jtail import plot

        return plot.extreme_directions(self, ax=ax)

    def _columns(self) -> dict[str, Any]:
        own = {"row": self.index, "norm": self.norms, "mass": self.masses}
        labels = [f"{name} direction" for name in self.names]
        return own | dict(zip(labels, self.directions.T, strict=True))


@in_float64
def extreme_directions(
    x: Data,
    k: int | None = None,
    norm: Literal["euclidean", "max"] = "euclidean",
    *,
    standardise: bool = True,
) -> ExtremeDirections:
    """Estimate the spectral measure on the whole sphere, from the k rows of largest norm.

    This is the measure of Lindskog and Hult, and of `elliptical.spectral_density`: it covers every
    corner at once, and assumes that the series share one tail index. `spectral_measure` works on
    ranks in one corner, and does not.

    Parameters
    ----------
    x : table [row, series]
        Two or more series, such as returns, with no missing value and no constant column.
    k : int, optional
        The default is twice the root of the number of rows, but at most half of them. Rows whose
        norms tie for the last places share those places' mass equally.
    norm : {"euclidean", "max"}
        With "max", a row is extreme if at least one series is.
    standardise : bool
        Whether to take each column less its median, and over the 90% quantile of its distances from
        that, so that units do not matter. Otherwise the rows are taken as they are.

    Returns
    -------
    ExtremeDirections
        Its `alpha`, `directions` and `masses` are the arguments of `elliptical.max_stable_cdf`.

    Examples
    --------
    >>> import jtail
    >>> returns = jtail.log_returns(jtail.demo_prices()).iloc[:, :2]
    >>> found = jtail.dependence.extreme_directions(returns, k=100)
    >>> round(found.alpha, 1), found.directions.shape
    (4.1, (100, 2))
    """
    order = _ORDERS[as_choice(norm, "norm", list(_ORDERS))]
    table = rankable(x)
    table.need_columns("a spectral measure")
    rows, middle = len(table.values), np.median(table.values, 0)
    k = as_norm_count(k, rows)
    # A mean distance would follow the few largest rows, where the tails are very heavy.
    sizes = np.array([np.quantile(own[own > 0], 0.9) for own in np.abs(table.values - middle).T])
    centre, scale = (middle, sizes) if standardise else (0 * middle, np.ones_like(sizes))
    z = (table.values - centre) / scale
    unit = np.abs(z).max()
    norms = unit * np.linalg.norm(z / unit, order, axis=1)
    ranking = np.argsort(-norms, kind="stable")
    largest, last, threshold = norms[ranking[[0, k - 1, k]]]
    if threshold == 0 or largest <= threshold * (1 + _ROUNDING):
        raise ValueError(
            f"the k = {k:,} largest norms are tied or reach 0, so they have no tail; change k"
        )
    chosen = ranking[: np.sum(norms >= last * (1 - _ROUNDING))]
    sure = norms[chosen] > last * (1 + _ROUNDING)
    masses = np.where(sure, 1, (k - sure.sum()) / (~sure).sum()) / k
    alpha = 1 / np.log(norms[ranking[:k]] / threshold).mean()
    corr, notes = correlation_of(kendall_tau(table))

    causes = table.prices_notes()
    if np.linalg.norm((middle - centre) / unit, order) > threshold / unit / 2:
        causes.append(
            "the rows lie far from the origin, so the largest point toward their centre whatever"
            " their tails; centre them, or leave standardise on"
        )
    if (~sure).sum() > max(k / 2, 3):
        causes.append(
            f"ties swamp the tail: {(~sure).sum():,} rows share the norm {last:.6g}, against"
            f" k = {k:,}, so alpha says little"
        )
    notes = [*causes[:1], *notes]
    warn(notes)
    return ExtremeDirections(
        directions=z[chosen] / norms[chosen, None],
        masses=masses,
        norms=norms[chosen],
        index=chosen if table.index is None else table.index[chosen],
        threshold=float(threshold),
        alpha=float(alpha),
        dispersion=corr * np.outer(sizes / scale, sizes / scale),
        centre=centre,
        scale=scale,
        k=k,
        norm=norm,
        names=table.names,
        description=(
            f"directions of the k = {k:,} largest of {rows:,} {'standardised ' * standardise}rows,"
            f" in the {norm} norm: alpha {alpha:.4g}"
        ),
        notes=tuple(notes),
    )
