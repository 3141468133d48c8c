"""Plots of data, of fits, and of their uncertainty."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jtail._batches import in_float64, pad
from jtail._frames import as_prices
from jtail._result import Curve, percent
from jtail._types import Data, Floats
from jtail.copulas import Vine
from jtail.inference import Comparison, Fit
from jtail.inference._garch_results import VolatilityFit
from jtail.inference._templates import split_model
from jtail.margins._sampled import Sampled
from jtail.plot._copulas import contours
from jtail.plot._style import BLUE, GREY, ORANGE, RED, legend, one_panel, panels, plain, time_axis
from jtail.plot._vines import vine
from jtail.risk import Aggregate, Contributions, ReverseStress, Stress

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS = 12


def _small_panels(labels: Any) -> tuple[Figure, list[Any]]:
    """A figure with a titled panel for each of the first few labels."""
    count = min(len(labels), _MOST_PANELS)
    columns = min(count, 4)
    rows, side = math.ceil(count / columns), 2.6 if columns > 2 else 4
    figure, axes = panels(rows, columns, (side * columns, side * rows))
    for ax, label in zip(axes, labels, strict=False):
        ax.set_title(plain(label), fontsize="medium")
    for ax in axes[count:]:
        ax.remove()
    return figure, axes[:count]


def prices(data: Data, ax: Axes | None = None) -> Figure:
    """Each price as a multiple of its first, on a log scale if one rises over twentyfold.

    Parameters
    ----------
    data : series or table [row, series]
        Positive prices, oldest first. They may have gaps.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import jtail
    >>> jtail.plot.prices(jtail.demo_prices()).savefig("prices.png")
    """
    table, ax = as_prices(data, gaps=True), one_panel(ax, (10, 4))
    x = time_axis(ax, np.arange(len(table.values)) if table.index is None else table.index)
    lines = []
    for column in table.values.T:
        rows = np.flatnonzero(~np.isnan(column))
        lines += ax.plot(x[rows], column[rows] / column[rows[0]], linewidth=0.8)
    ax.set(
        ylabel="price, relative to the first", yscale="log" if ax.dataLim.ymax > 20 else "linear"
    )
    legend(ax, lines, table.names)
    return ax.figure


def plotting_positions(x: Any, censored: Any) -> tuple[Any, Any]:
    """The exact values in order, each with its rank over n + 1. Censored ones raise those ranks."""
    order = np.lexsort([~censored, x])
    seen = ~censored[order]
    return x[order][seen], 1 - np.cumprod(1 - seen / np.arange(len(x) + 1, 1, -1))[seen]


@in_float64
def fit(result: Fit | list[Fit]) -> Figure:
    """Observed against fitted quantiles of each margin, for the first 12 series.

    After a volatility filter, the residuals are drawn. A fit of a copula alone gets its contours,
    which need two variables, or a vine's trees.

    Parameters
    ----------
    result : Fit or list of them
        A list gets the margins of all its fits.

    Returns
    -------
    matplotlib.figure.Figure
    """
    fits = result if isinstance(result, list) else [result]
    inner = [getattr(own, "residual_fit", own) for own in fits]
    series = [
        each
        for own in inner
        for each in zip(own.names, split_model(own.model)[1], *own._problem.orders(), strict=False)
    ]
    if not series:
        return (vine if isinstance(inner[0].model, Vine) else contours)(inner[0].model)
    labels = [name + " (by rank, so exact)" * isinstance(law, Sampled) for name, law, *_ in series]
    figure, axes = _small_panels(labels)
    for ax, (_, law, x, censored) in zip(axes, series, strict=False):
        observed, p = plotting_positions(x, censored)
        expected = np.asarray(law.icdf(pad(p)))[: len(p)]
        ax.plot(expected, observed, ".", color=BLUE, markersize=3)
        ax.axline((expected[0], expected[0]), slope=1, color=GREY, linewidth=1, zorder=0)
        ax.locator_params(nbins=4)
    figure.supxlabel("fitted quantile", fontsize="medium")
    figure.supylabel(
        "residual" if getattr(fits[0], "garch", None) else "observed", fontsize="medium"
    )
    return figure


def draws(samples: Mapping[str, Floats], marks: Mapping[str, float] | None = None) -> Figure:
    """A histogram of each of the first 12 quantities that vary, such as a posterior's.

    Parameters
    ----------
    samples : dict
        An array [draw] for each label.
    marks : dict, optional
        For each label, a value to mark with a line.

    Returns
    -------
    matplotlib.figure.Figure
    """
    samples = {label: values for label, values in samples.items() if np.ptp(values)} or samples
    figure, axes = _small_panels(list(samples))
    for ax, (label, values) in zip(axes, samples.items(), strict=False):
        ax.hist(values, min(40, 2 + len(values) // 8), color=BLUE, alpha=0.7)
        ax.set_yticks([])
        ax.locator_params("x", nbins=4)
        if marks:
            ax.axvline(marks[label], color=RED)
    return figure


def _bars(ax: Any, names: Any, columns: dict[str, Any], label: str) -> Figure:
    ax = one_panel(ax, (7.5, min(1.3 + 0.22 * len(names) * len(columns), 20)))
    height = 0.8 / len(columns)
    for j, (key, values) in enumerate(columns.items()):
        places = np.arange(len(names)) + height * (j - (len(columns) - 1) / 2)
        ax.barh(places, values, height, color=(BLUE, ORANGE)[j], label=key)
    ax.set_yticks(range(len(names)), list(map(plain, names)))
    ax.set(xlabel=label, ylim=(len(names) - 0.5, -0.5))
    if len(columns) > 1:
        ax.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    return ax.figure


def comparison(result: Comparison, ax: Axes | None = None) -> Figure:
    """How far each copula's AIC lies above the best.

    Parameters
    ----------
    result : Comparison
        From `jtail.compare`.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    return _bars(
        ax, result.names, {"AIC": result.aic - np.nanmin(result.aic)}, "AIC above the best"
    )


def contributions(result: Contributions, portfolio: int = 0, ax: Axes | None = None) -> Figure:
    """Each position's part of VaR and ES, at the highest level.

    Parameters
    ----------
    result : Contributions
        From `risk.contributions`.
    portfolio : int
        The portfolio's position, from 0.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    k = result.levels.argmax()
    parts = {"VaR": result.var[portfolio, k], "ES": result.es[portfolio, k]}
    return _bars(ax, result.names, parts, f"contribution at {percent(result.levels[k])}")


def allocation(result: Aggregate, ax: Axes | None = None) -> Figure:
    """Each loss's ES alone, beside its part of the total's, at the highest level.

    Parameters
    ----------
    result : Aggregate
        From `risk.aggregate`. Where ES is infinite, each one's VaR alone is drawn instead.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    k = result.levels.argmax()
    level = percent(result.levels[k])
    if np.isinf(result.es[k]):
        return _bars(ax, result.names, {"alone": result.standalone_var[k]}, f"VaR alone at {level}")
    parts = {"alone": result.standalone_es[k], "in the total": result.contributions[k]}
    return _bars(ax, result.names, parts, f"ES at {level}")


def scenario(result: Stress | ReverseStress, ax: Axes | None = None) -> Figure:
    """Each series' move in a stress test.

    Parameters
    ----------
    result : Stress or ReverseStress
        The first gives the means under its condition, and the second its likeliest scenario.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if isinstance(result, Stress):
        moves, label = np.nan_to_num(result.mean, posinf=0, neginf=0), "mean under the condition"
    else:
        moves, label = result.scenario, f"move in the likeliest loss of {result.loss:,.4g}"
    return _bars(ax, result.names, {"move": moves}, label)


def volatility(result: VolatilityFit, ax: Axes | None = None) -> Figure:
    """The fitted standard deviation of each row, in the units of the returns.

    Parameters
    ----------
    result : GarchFit or EllipticalGarchFit
        From `jtail.fit_garch` or `jtail.fit_elliptical_garch`.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    ax = one_panel(ax, (10, 4))
    index = getattr(result.residuals, "index", np.arange(len(result.variance)))
    lines = ax.plot(time_axis(ax, index), np.sqrt(result.variance), linewidth=0.8)
    ax.set(title=result.description, ylabel="volatility", ylim=(0, None))
    if len(lines) > 1:
        legend(ax, lines, result.names)
    return ax.figure


def curve(result: Curve, ax: Axes | None = None) -> Figure:
    """A result's main column, with a 95% band if it has standard errors.

    Parameters
    ----------
    result : BlockMaxima, Peaks, TailIndex, MeanExcess, Stability or Threshold
        A result of `jtail.extremes` that is a table.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    ax, frame = one_panel(ax, (7.5, 4.5)), result.to_frame()
    across, up, error = result._curve
    groups = frame.groupby("series", sort=False) if "series" in frame else [("", frame)]
    lines = []
    for _, part in groups:
        x, y = time_axis(ax, part.set_index(across).index), part[up]
        lines += ax.plot(x, y, "-" if error and len(part) > 1 else ".", linewidth=1.2)
        if error:
            ax.fill_between(x, y - 1.96 * part[error], y + 1.96 * part[error], alpha=0.15)
    if len(lines) > 1:
        legend(ax, lines, frame["series"].unique())
    ax.set(xlabel=across, ylabel=up, title=plain(result.description))
    return ax.figure
