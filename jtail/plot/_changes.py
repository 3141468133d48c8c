"""Plots of changes in dependence."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from jtail._arguments import as_floats
from jtail._result import label_of
from jtail.changepoint import Adaptive, ChangePoint, Segmentation
from jtail.changepoint._series import Series
from jtail.plot._style import BLUE, GREY, RED, legend, log_axis, one_panel, panels, plain, time_axis

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _rows(ax: Any, series: Series) -> Any:
    index = series.table.index
    return time_axis(ax, np.arange(len(series.table.values)) if index is None else index)


def _draw_parameter(ax: Any, x: Any, theta: Any, params: dict[str, Any]) -> None:
    """Draw a line for theta, or for each pair's correlation, from theta[row, ...]."""
    many = theta.ndim > 1
    lines = theta[:, *np.triu_indices(theta.shape[-1], 1)] if many else theta
    style = {"linewidth": 0.7, "alpha": 0.6} if many else {"linewidth": 1.1, "label": "estimate"}
    ax.plot(x, lines, color=BLUE, drawstyle="steps-post", **style)
    key, values = next(iter(params.items()))
    ax.set_ylabel("correlation" if np.ndim(values) > 1 else plain(key.partition(".")[2]))
    if np.nanmax(theta) > 12 * np.nanmin(theta) >= 12:
        log_axis(ax)


def change_point(result: ChangePoint, ax: Axes | None = None) -> Figure:
    """The likelihood ratio at each split, with its maximum marked.

    Parameters
    ----------
    result : ChangePoint
        From `changepoint.likelihood_ratio`.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    ax = one_panel(ax, (9, 4.2))
    x = _rows(ax, result._series)
    ax.plot(x, result.statistics, color=BLUE, linewidth=1)
    ax.plot(x[result.index], result.statistic, "o", color=RED, label=plain(label_of(result.date)))
    ax.set(title=plain(result._series.description), ylabel="gain in log-likelihood", ylim=(0, None))
    ax.legend(frameon=False)
    return ax.figure


def segments(result: Segmentation | dict[str, Segmentation], ax: Axes | None = None) -> Figure:
    """The copula's parameter between the changes.

    Parameters
    ----------
    result : Segmentation, or a dict of them
        A dict by label draws several pairs together, without the lines that mark the changes.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    ax = one_panel(ax, (9, 4.2))
    for own in result.values() if isinstance(result, dict) else [result]:
        x = _rows(ax, own._series)
        owners = np.searchsorted(own.index, np.arange(len(x)), "right")
        _draw_parameter(ax, x, own.theta[owners], own.params)
        ax.set_title(plain(own._series.description))
    if isinstance(result, dict):
        for j, line in enumerate(ax.lines):
            line.set(color=f"C{j}", linewidth=1.6)
        legend(ax, ax.lines, result)
    for row in [] if isinstance(result, dict) else result.index:
        ax.axvline(x[row], color=GREY, linewidth=0.5, linestyle=":")
    return ax.figure


def adaptive(result: Adaptive, truth: ArrayLike | None = None) -> Figure:
    """The path of the copula's parameter, above the lengths of the intervals that it rests on.

    Parameters
    ----------
    result : Adaptive
        From `changepoint.adaptive`.
    truth : array [row], optional
        The true parameter of a simulation, which is drawn beside the estimate.

    Returns
    -------
    matplotlib.figure.Figure
    """
    figure, (top, bottom) = panels(2, 1, (10, 5.6), sharex=True, height_ratios=[2, 1])
    x = time_axis(bottom, result.dates)
    _draw_parameter(top, x, result.theta, result.params)
    if truth is not None:
        truth = as_floats(truth, "truth")
        if truth.shape != result.length.shape:
            raise ValueError(f"truth needs one value for each of the {len(x):,} rows")
        top.plot(x, truth, color=RED, drawstyle="steps-post", linewidth=1, label="truth")
        top.legend(frameon=False)
    top.set_title(plain(f"Adaptive {result.description}"))
    bottom.fill_between(x, result.length, step="post", color=GREY, alpha=0.7, linewidth=0)
    bottom.set(ylabel="interval length", ylim=(0, None))
    return figure
