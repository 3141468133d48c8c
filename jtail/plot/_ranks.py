"""Plots of the ranks in a corner of the data."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import numpy as np

from jtail._arguments import as_count, as_floats, as_seed
from jtail._batches import in_float64
from jtail._result import Estimated, counted
from jtail._types import Data
from jtail.copulas import Copula, Gaussian
from jtail.dependence import kendall_correlation
from jtail.dependence._extreme_copula import ModelEstimate
from jtail.dependence._sample import Sample, as_sample
from jtail.inference._templates import describe
from jtail.joint import Joint
from jtail.plot._style import BLUE, GREY, ORANGE, one_panel, panels, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

HasCopula: TypeAlias = Estimated | Joint | Copula | ModelEstimate


def copula_in(model: Any, dim: int) -> Copula:
    """The copula of a fit or a joint law, or a copula itself. It must have `dim` variables."""
    copula = model.rotated if isinstance(model, ModelEstimate) else getattr(model, "model", model)
    copula = copula if isinstance(copula, Copula) else getattr(copula, "copula", None)
    if not isinstance(copula, Copula) or copula.dim != dim or copula.batch_shape:
        raise ValueError(
            f"the model must be a fit or a copula of these {dim} series; got {model!r}"
        )
    return copula


def inverse_ranks(
    x: Data, tail: str | Sequence[str] = "upper", limit: float = 0.2, ax: Axes | None = None
) -> Figure:
    """One over the rank of each value, where rank 1 is the most extreme.

    Extremes that come alone lie along the axes, and those that come together between them.

    Parameters
    ----------
    x : table [row, series]
        Two or three series. In a new figure, three also get a panel for each pair.
    tail : {"upper", "lower"}, or one for each series
        The side from which the ranks count.
    limit : float
        Where the axes end, at most 1. The title counts the rows that lie beyond.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure. For three series it must be three-dimensional.

    Returns
    -------
    matplotlib.figure.Figure
    """
    sample = as_sample(x, tail)
    if len(sample.names) > 3:
        raise ValueError(f"this plot takes two or three columns; got {len(sample.names)}")
    if not 0 < as_floats(limit, "limit") <= 1:
        raise ValueError(f"limit is a value of 1 / rank, above 0 and at most 1; got {limit!r}")
    if len(sample.names) == 2:
        return draw_inverse_ranks(one_panel(ax, (5.5, 5.2)), sample, [0, 1], limit)
    if ax is not None:
        return draw_inverse_ranks(ax, sample, [0, 1, 2], limit)
    figure, axes = panels(2, 2, (10, 9.4))
    axes[0].remove()
    axes[0] = figure.add_subplot(axes[1].get_gridspec()[0, 0], projection="3d")
    for panel, columns in zip(axes, ([0, 1, 2], [0, 1], [0, 2], [1, 2]), strict=True):
        draw_inverse_ranks(panel, sample, columns, limit)
    return figure


def draw_inverse_ranks(ax: Any, sample: Sample, columns: list[int], limit: float) -> Figure:
    # Rows with no rank under this would all fall on the origin.
    points = 1 / sample.ranks(1000 / limit, 1).average[columns]
    shown = (points <= limit).all(0)
    ax.plot(*points[:, shown], ".", color=BLUE, markersize=5, alpha=0.7, clip_on=False)
    ax.plot(*[[0, limit]] * len(columns), color=GREY, linewidth=0.8)
    for axis, j in zip("xyz", columns, strict=False):
        ax.set(**{f"{axis}label": f"1 / rank of {plain(sample.names[j])}"})
        ax.set(
            **{f"{axis}lim": (-0.01 * limit, 1.01 * limit), f"{axis}ticks": [0, limit / 2, limit]}
        )
    hidden = "" if shown.all() else f" ({counted((~shown).sum(), 'row')} out of view)"
    ax.set_title(f"{sample.corner.capitalize()} tail{hidden}")
    if len(columns) == 3:
        ax.set_box_aspect(None, zoom=0.85)
    else:
        ax.set_aspect("equal")
    return ax.figure


@in_float64
def copula_corner(
    x: Data,
    model: HasCopula | None = None,
    tail: str | Sequence[str] = "lower",
    size: float = 0.1,
    seed: int = 0,
) -> Figure:
    """A corner of two columns' empirical copula, beside that of as many draws from a model.

    Parameters
    ----------
    x : table [row, 2]
        The two series.
    model : fit, Joint or copula, optional
        By default, the Gaussian copula with the same Kendall's tau.
    tail : {"upper", "lower"}, or one for each series
        The corner.
    size : float
        The corner's side, as a probability.
    seed : int
        The seed of the model's draws.

    Returns
    -------
    matplotlib.figure.Figure
    """
    sample = as_sample(x, tail)
    as_count(len(sample.names), "the number of columns", 2, 2)
    if not 0 < as_floats(size, "size") <= 1:
        raise ValueError(f"size must be above 0 and at most 1; got {size!r}")
    copula = Gaussian(kendall_correlation(x)) if model is None else copula_in(model, 2)
    drawn = as_sample(copula.sample(jax.random.key(as_seed(seed)), (sample.rows,)), tail)
    figure, axes = panels(1, 2, (10, 5.2), sharex=True, sharey=True)
    high = np.array(sample.tail) == "upper"
    views = (sample, "data", BLUE), (drawn, f"simulated {describe(copula)}", ORANGE)
    for ax, (own, title, colour) in zip(axes, views, strict=True):
        u = own.ranks(size * (own.rows + 1), 2).average / (own.rows + 1)
        u = u[:, (u <= size).all(0)]
        ax.plot(*np.where(high[:, None], 1 - u, u), ".", color=colour, markersize=4)
        xlim, ylim = ((1 - size, 1) if up else (0, size) for up in high)
        ax.set(xlim=xlim, ylim=ylim, aspect="equal", title=f"{title}: {u.shape[1]:,} rows")
        ax.set_xlabel(plain(sample.names[0]))
    axes[0].set_ylabel(plain(sample.names[1]))
    return figure
