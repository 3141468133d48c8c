"""Plots of a backtest."""

from __future__ import annotations

import itertools
import math
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jtail._parameters import entries
from jtail._result import counted, percent, show
from jtail.plot._style import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PURPLE,
    RED,
    legend,
    log_axis,
    one_panel,
    panels,
    plain,
    time_axis,
)
from jtail.risk import Backtest

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LETTERS_AN_INCH = 11  # in a title
_LEGEND_COLUMN = 3.6  # inches


def backtest(
    result: Backtest, portfolio: int | str = 0, level: float | None = None, ax: Axes | None = None
) -> Figure:
    """One portfolio's daily P&L against its VaR, with the exceedances marked.

    Parameters
    ----------
    result : Backtest
        From `jtail.backtest`, or a forecast's `backtest`. Days whose fit failed get a tick.
    portfolio : int or str
        Its position or label.
    level : float, optional
        One of the backtest's confidence levels; by default all are drawn.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import jtail
    >>> prices = jtail.demo_prices().loc["2015":"2019", ["USD", "GBP"]]
    >>> result = jtail.forecast(prices, model="riskmetrics", days=500).backtest
    >>> jtail.plot.backtest(result).savefig("backtest.png")
    """
    labels, (p, chosen) = result.portfolios, result._places(portfolio, level)
    ax = one_panel(ax, (10, 4.8))
    x, pnl = time_axis(ax, result.dates), result.pnl[:, p]
    [dots] = ax.plot(x, pnl, ".", color=GREY, markersize=2.5)
    keys: dict[str, Any] = {"P&L": dots}
    colours = itertools.cycle([BLUE, ORANGE, GREEN, PURPLE])
    for k, colour in zip(chosen, colours, strict=False):
        hits, marked = result.hits[:, p, k], RED if len(chosen) == 1 else colour
        [line] = ax.plot(x, -result.var[:, p, k], color=colour, linewidth=1)
        [marks] = ax.plot(x[hits], pnl[hits], "v", color=marked, markersize=5)
        record = f"{counted(hits.sum(), 'time')} ({result.exceedance_rate[p, k]:.2%})"
        keys[f"{percent(result.levels[k])} VaR, exceeded {record}"] = line, marks
    if result.failed:
        days, floor = x[~result.converged], np.full(result.failed, 0.015)
        [keys["fit failed"]] = ax.plot(days, floor, "k|", transform=ax.get_xaxis_transform())

    # Matplotlib cuts off a title or a legend that is wider than the figure, so both are folded.
    inches = ax.bbox.width / ax.figure.dpi
    title = f"Portfolio {labels[p]}: " * (len(labels) > 1) + result.description
    lines = textwrap.wrap(show(title), math.ceil(_LETTERS_AN_INCH * inches))
    ax.set(title="\n".join(map(plain, lines)), ylabel="profit or loss")
    ax.legend(
        list(keys.values()),
        list(keys),
        frameon=False,
        ncols=max(int(inches / _LEGEND_COLUMN), 1),
        loc="upper center",
        bbox_to_anchor=(0.5, -0.08),
    )
    return ax.figure


def parameters(result: Backtest, keys: Sequence[str] | str | None = None) -> Figure:
    """The path of each parameter through a backtest, with a panel for each kind.

    If the windows' lengths vary, a last panel shows them.

    Parameters
    ----------
    result : Backtest
        The backtest of a model that has parameters.
    keys : str or list of str, optional
        Keys of its `params`; by default all.

    Returns
    -------
    matplotlib.figure.Figure
    """
    keys = list(result.params) if keys is None else [keys] if isinstance(keys, str) else keys
    kinds: dict[str, dict[str, Any]] = {}
    for key in keys:
        if key not in result.params:
            raise ValueError(f"{key!r} is not among the parameters {', '.join(result.params)}")
        owner, _, name = key.rpartition(".")
        for label, path in entries({key: result.params[key]}, result.names, axes=1):
            own = owner in result.names
            kind, line = (f"margin {name}", owner) if own else (key, label[len(key) + 1 : -1])
            kinds.setdefault(kind, {})[line] = path

    if result.length is not None and np.ptp(result.length):
        kinds["interval length"] = {"": result.length}
    if not kinds:
        raise ValueError(f"this backtest has no parameters to plot: {result.description}")
    figure, axes = panels(len(kinds), 1, (10, 0.8 + 1.9 * len(kinds)), sharex=True)
    for ax, (kind, paths) in zip(axes, kinds.items(), strict=True):
        x, few = time_axis(ax, result.dates), len(paths) <= 10
        style = {"linewidth": 1} if few else {"linewidth": 0.6, "color": BLUE, "alpha": 0.5}
        lines = [ax.plot(x, path, **style)[0] for path in paths.values()]
        ax.set_ylabel(kind if few else f"{kind}\n({len(paths)} paths)")
        if kind.endswith("df"):
            log_axis(ax)
            # Above this a t law is all but normal, and the swings of df would hide the rest.
            if np.nanmax(list(paths.values())) > 200 > np.nanmin(list(paths.values())):
                ax.set_ylim(0.8 * np.nanmin(list(paths.values())), 200)
        if any(paths):
            legend(ax, lines, paths)
    axes[0].set_title(plain(result.description))
    return figure
