"""What all plots share."""

from typing import Any

import numpy as np

from jtail._result import show

# Distinct for colour-blind readers too.
BLUE, ORANGE, GREEN, PURPLE, RED, GREY = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#CC79A7",
    "#D55E00",
    "#8C8C8C",
)


def panels(rows: int, columns: int, size: tuple[float, float], **options: Any) -> tuple[Any, Any]:
    """A new figure and a flat list of its axes."""
    from matplotlib import pyplot

    figure, axes = pyplot.subplots(
        rows, columns, figsize=size, layout="constrained", squeeze=False, **options
    )
    for ax in axes.flat:
        if ax.name != "3d":
            ax.spines[["top", "right"]].set_visible(False)
    return figure, list(axes.flat)


def one_panel(ax: Any, size: tuple[float, float], **options: Any) -> Any:
    """The user's axes, or else those of a new figure."""
    return panels(1, 1, size, **options)[1][0] if ax is None else ax


def plain(text: Any) -> str:
    """A user's text, safe from being typeset as a formula."""
    return show(text).replace("$", r"\$")


def legend(ax: Any, lines: Any, labels: Any) -> None:
    """Put a legend of users' names beside the axes, unless there are too many to tell apart."""
    if len(lines) <= 10:
        place = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "labelspacing": 0.2}
        ax.legend(lines, map(plain, labels), frameon=False, fontsize="small", **place)


def time_axis(ax: Any, dates: Any) -> Any:
    """The x values for some dates, with ticks to suit them."""
    from matplotlib import dates as calendar

    dates = dates.to_timestamp() if hasattr(dates, "to_timestamp") else dates
    if dates.dtype.kind == "M":
        locator = calendar.AutoDateLocator()
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(calendar.ConciseDateFormatter(locator))
        return dates
    return np.asarray(dates) if dates.dtype.kind in "iuf" else np.arange(len(dates))


def log_axis(ax: Any) -> None:
    """A logarithmic y axis, labelled in plain numbers."""
    from matplotlib import ticker

    ax.set_yscale("log")
    ax.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_formatter(ticker.NullFormatter())
