"""The trees of a vine."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jtail._arguments import as_count
from jtail._types import Floats
from jtail.copulas import Vine
from jtail.copulas._vines._table import edge_columns
from jtail.inference import Fit
from jtail.joint import Joint
from jtail.plot._style import BLUE, GREY, RED, panels, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_LABELLED = 30  # nodes, above which an edge's family is no longer written on it


def vine(model: Vine | Joint | Fit, trees: int | Sequence[int] | None = None) -> Figure:
    """A vine's trees, with each edge's family and Kendall's tau.

    An edge is thicker where tau is larger, and red where it is negative. From tree 2 on, a node is
    an edge of the tree before.

    Parameters
    ----------
    model : Vine, Joint or Fit
        The vine, or what holds it.
    trees : int or list of int, optional
        Which to draw, counted from 1. By default the first three, or for many variables the first.

    Returns
    -------
    Figure
    """
    model = getattr(model, "model", model)
    model = getattr(model, "copula", model)
    if not isinstance(model, Vine):
        raise TypeError(f"this plot needs a vine; got a {type(model).__name__}")
    if trees is None:
        trees = range(1, min(model.trees, 3 if model.dim <= 8 else 1) + 1)
    chosen = [as_count(tree, "a tree", 1, model.trees) for tree in np.ravel(trees).tolist()]
    columns, side = edge_columns(model._one("a plot")), min(3.0 + 0.36 * model.dim, 18)
    across = min(len(chosen), 3 if model.dim <= 8 else 2)
    down = math.ceil(len(chosen) / across)
    figure, axes = panels(down, across, (1.15 * side * across, 0.85 * side * down))
    for ax in axes:
        ax.axis("off")
    for ax, tree in zip(axes, chosen, strict=False):
        _draw_tree(ax, model, tree, columns)
    return figure


def _draw_tree(ax: Any, model: Vine, tree: int, columns: dict[str, Any]) -> None:
    skeleton = model._design.skeleton
    edges = skeleton.trees[tree - 1]
    if tree == 1:
        ends, labels = skeleton.sources[edges], list(map(str, model.names or range(model.dim)))
    else:
        below = skeleton.trees[tree - 2]
        ends = (skeleton.sources[edges] - model.dim) // 2 - below[0]
        labels = [_node_label(columns["pair"][edge], columns["given"][edge]) for edge in below]
    points = _layout(ends, len(labels))
    for edge, line in zip(edges, points[ends], strict=True):
        family, tau = columns["family"][edge], columns["tau"][edge]
        colour, style = (GREY, ":") if not tau else (BLUE if tau > 0 else RED, "-")
        ax.plot(*line.T, style, color=colour, linewidth=1 + 6 * abs(tau), alpha=0.6)
        if len(labels) <= _MOST_LABELLED and tau:
            box = {"boxstyle": "round,pad=0.1", "color": "white", "alpha": 0.75, "linewidth": 0}
            text = f"{plain(family)}\n{tau:.2f}"
            ax.text(*line.mean(0), text, ha="center", va="center", fontsize=7, bbox=box)
    for point, label in zip(points, labels, strict=True):
        box = {"boxstyle": "round,pad=0.25", "facecolor": "#EEF3F7", "edgecolor": GREY}
        text = "\n".join(map(plain, label.split("\n")))
        ax.text(*point, text, ha="center", va="center", fontsize=8, bbox=box)
    ax.margins(0.12)
    ax.set_title(f"tree {tree}", fontsize="medium")


def _node_label(pair: Any, given: Any) -> str:
    others = ", ".join(map(str, given)) if len(given) <= 2 else f"{len(given)} others"
    return ", ".join(map(str, pair)) + f"\n| {others}" * bool(given)


def _layout(ends: Any, count: int) -> Floats:
    """Place the nodes [node, 2] at distances near those along the tree, by stress majorisation."""
    from scipy.sparse import coo_array, csgraph

    graph = coo_array((np.ones(len(ends)), tuple(ends.T)), (count, count)).tocsr()
    steps = csgraph.shortest_path(graph, directed=False)
    # Rings around the most central node, in the order of a walk, start with few crossings.
    centre = int(steps.max(1).argmin())
    walk = csgraph.depth_first_order(graph, centre, directed=False)[0]
    points = steps[centre] * np.exp(2j * np.pi * np.argsort(walk) / count)
    weights = 1 / np.where(steps > 0, steps, np.inf) ** 2
    for _ in range(300):
        gaps = points[:, None] - points
        wanted = points + steps * gaps / np.maximum(abs(gaps), 1e-9)
        points = (points + (weights * wanted).sum(1) / weights.sum(1)) / 2
    points -= points.mean()
    points *= np.exp(-0.5j * np.angle((points**2).sum()))  # with its long axis across the page
    return np.c_[points.real, points.imag].round(6)
