"""The plot of curves of equal joint return period."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from jtail.extremes import Isolines
from jtail.plot._style import BLUE, GREEN, GREY, ORANGE, PURPLE, RED, one_panel, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_TITLES = {
    "and": "Both levels passed",
    "or": "Either level passed",
    "kendall": "Kendall's return period",
}


def isolines(result: Isolines, site: str | int | None = None, ax: Axes | None = None) -> Figure:
    """Curves of equal return period, with the likeliest design event on each, over a fit's events.

    A curve is thick where the density is at least half of its highest value.

    Parameters
    ----------
    result : Isolines
        From `extremes.isolines`.
    site : str or int, optional
        The site's label or position, if there are many.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if not isinstance(result, Isolines):
        raise ValueError("this plot takes the result of extremes.isolines")
    fit, count = result._fit, result.design[0].size // 2
    if fit:
        place = int(np.flatnonzero(fit._usable)[fit._site(site)])
    elif site is None and count == 1:
        place = 0
    elif isinstance(site, int | np.integer) and 0 <= site < count:
        place = site
    else:
        raise ValueError(f"site must be a place in the batch, from 0 to {count - 1}; got {site!r}")
    ax = one_panel(ax, (7.5, 5.6))
    if fit:
        events = fit.events(site).to_numpy()
        ax.plot(*events.T, ".", color=GREY, markersize=3.5, label="events beyond a threshold")
        for line, name in zip((ax.axvline, ax.axhline), fit.names, strict=True):
            line(np.ravel(fit.thresholds[name])[place], color="black", linestyle=":", linewidth=0.8)
    elif result._rows is not None:
        ax.plot(*result._rows.T, ".", color=GREY, markersize=3.5, label="data")
    curves = result.curves.reshape(len(result.periods), count, -1, 2)[:, place]
    heights = result.density.reshape(len(result.periods), count, -1)[:, place]
    designs = result.design.reshape(-1, count, 2)[:, place]
    for k, (period, curve, design) in enumerate(zip(result.periods, curves, designs, strict=True)):
        colour = (BLUE, ORANGE, GREEN, RED, PURPLE)[k % 5]
        ax.plot(*curve.T, color=colour, linewidth=1.2)
        likely = np.where(heights[k, :, None] >= 0.5, curve, np.nan)
        ax.plot(*likely.T, color=colour, linewidth=4, alpha=0.5)
        label = f"{period:g}-year" + f": {design[0]:.4g}, {design[1]:.4g}" * bool(
            np.isfinite(design[0])
        )
        ax.plot(*design, "o", color=colour, markeredgecolor="black", label=label)
    where = f" at {fit.sites[place]}" if fit and fit.sites else ""
    title = f"{_TITLES[result.kind]}{where}: isolines and likeliest design events"
    ax.set(xlabel=plain(result.names[0]), ylabel=plain(result.names[1]), title=plain(title))
    ax.legend(
        frameon=False, fontsize="small", loc="upper center", bbox_to_anchor=(0.5, -0.11), ncols=3
    )
    return ax.figure
