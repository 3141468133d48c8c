"""The plot of credit losses."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from jtail._result import percent
from jtail.credit import CapitalComparison, PortfolioLoss
from jtail.plot._style import BLUE, GREEN, GREY, RED, one_panel

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def loss_tails(result: PortfolioLoss | CapitalComparison, ax: Axes | None = None) -> Figure:
    """The chance of passing each credit loss, on a log scale, with VaR marked at each level.

    Parameters
    ----------
    result : PortfolioLoss or CapitalComparison
        A comparison gives both of its models, and the IRB formula's loss at 99.9%.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    ax = one_panel(ax, (8, 4.8))
    books = [result] if isinstance(result, PortfolioLoss) else [result.gaussian, result.heavy]
    floor = (1 - books[0].levels.max()) / 10
    for book, colour in zip(books, (BLUE, RED), strict=False):
        chances = book.tail_probability(book.losses)
        losses = np.linspace(0, book.losses[np.argmax(chances <= floor)], 600)
        ax.plot(losses, book.tail_probability(losses), color=colour, label=book.model)
        ax.plot(book.var, 1 - book.levels, "o", color=colour)
    if isinstance(result, CapitalComparison):
        loss = result.irb + result.heavy.expected_loss
        ax.plot(loss, 0.001, "D", color=GREEN, label="IRB capital + expected loss")
    for level in books[0].levels:
        ax.axhline(1 - level, color=GREY, linewidth=0.6, linestyle=":")
        ax.text(0.01, 1 - level, percent(level), va="bottom", transform=ax.get_yaxis_transform())
    ax.set(yscale="log", ylim=(floor, 1), xlim=(0, None), title="Credit losses")
    ax.set(xlabel="loss", ylabel="chance of a larger loss")
    ax.xaxis.set_major_formatter("{x:,.12g}")
    ax.locator_params("x", nbins=6)
    ax.legend(frameon=False)
    return ax.figure
