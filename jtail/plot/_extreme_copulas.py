"""Plots of extreme-value copulas that were estimated from ranks."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from jtail._batches import in_float64
from jtail._result import percent
from jtail.dependence import ExtremeCopula, Pickands
from jtail.dependence._extreme_copula import ModelEstimate
from jtail.dependence._pickands import KNOTS, pickands_of, statistic_at
from jtail.inference._templates import describe, unrotated
from jtail.plot._ranks import HasCopula, copula_in
from jtail.plot._style import BLUE, GREY, ORANGE, RED, one_panel, panels, plain
from jtail.plot._tails import _need, _title, spectral_measure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@in_float64
def pickands(result: Pickands, model: HasCopula | None = None, ax: Axes | None = None) -> Figure:
    """The Pickands function in its triangle, with a pointwise band.

    Parameters
    ----------
    result : Pickands
        From `dependence.pickands`. If it has no band yet, one is drawn from 200 resamples.
    model : fit, Joint or copula, optional
        A model of the same series. Its function is drawn too, or its attractor's if it has none.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    _need(result, Pickands, "pickands")
    banded, ax = result, one_panel(ax, (6.5, 4.8))
    if not result.level:
        dense = statistic_at(KNOTS, result.method)
        banded = dataclasses.replace(result, t=KNOTS, _statistic=dense).bootstrap(200)
    order = np.argsort(banded.t, None)
    t, low, high = (np.ravel(own)[order] for own in (banded.t, *banded._band()))
    label = f"{percent(banded.level)} band"
    if len(t) > 10:
        ax.fill_between(t, low, high, color=BLUE, alpha=0.18, linewidth=0, label=label)
    else:
        ax.vlines(t, low, high, color=BLUE, alpha=0.4, linewidth=3, label=label)
    _draw_triangle(ax, result, model)
    names = plain(", ".join(result.names))
    ax.set_title(f"{names}: {result.n_rows:,} rows, extreme-value p = {result.p_value:.2g}")
    return ax.figure


def _draw_triangle(ax: Any, result: ModelEstimate, model: Any) -> None:
    t = np.linspace(0, 1, 401)
    own = pickands_of(np.asarray(result.model.loadings), t)
    ax.plot(t, own, color=BLUE, linewidth=1.8, label="estimate")
    if model is not None:
        copula = copula_in(model, 2)
        label = describe(copula) + ("" if unrotated(copula)._max_stable else ", its attractor")
        ax.plot(t, copula.attractor(result.tail).pickands(t), "--", color=RED, label=label)
    ax.plot([0, 1], [1, 1], ":", color=GREY, label="independence")
    ax.plot([0, 0.5, 1], [1, 0.5, 1], "--", color=ORANGE, linewidth=1, label="complete dependence")
    ax.set(xlabel=f"t, the share of {plain(result.names[1])}", ylabel="A(t)")
    ax.set(xlim=(0, 1), ylim=(0.48, 1.02))
    ax.legend(frameon=False, fontsize="small", loc="lower left")


@in_float64
def extreme_copula(result: ExtremeCopula, model: HasCopula | None = None) -> Figure:
    """A pair's spectral measure and Pickands function, or more series' coefficients and loadings.

    Parameters
    ----------
    result : ExtremeCopula
        From `dependence.extreme_copula`, with or without a bootstrap.
    model : fit, Joint or copula, optional
        A model of the same series, whose curves or coefficients are drawn too.

    Returns
    -------
    matplotlib.figure.Figure
    """
    _need(result, ExtremeCopula, "extreme_copula")
    figure, (left, right) = panels(1, 2, (12, 4.8))
    if result.phi:
        spectral_measure(result.phi, left, model=model)
        _draw_triangle(right, result, model)
        right.set_title(f"Pickands function; tail coefficient {result.value:.2f}")
    else:
        _draw_coefficients(left, result, model)
        _draw_loadings(right, result)
    return figure


def _draw_coefficients(ax: Any, result: ExtremeCopula, model: Any) -> None:
    pairs = np.triu_indices(len(result.names), 1)
    seen, value = result.counted[pairs], result.value[pairs]
    ax.plot([0, 1], [0, 1], ":", color=GREY)
    if result.level:
        label = f"{percent(result.level)} band"
        low, high = result._band()
        ax.vlines(seen, low[pairs], high[pairs], color=BLUE, alpha=0.4, label=label)
    ax.plot(seen, value, "o", color=BLUE, markersize=5, label="estimate")
    if model is not None:
        copula = copula_in(model, len(result.names))
        limits = np.asarray(copula.attractor(result.tail).tail_dependence().upper)
        ax.plot(seen, limits[pairs], "x", color=RED, label=describe(copula))
    ax.set(xlabel="tail coefficient of a pair, as counted", ylabel="in the model")
    ax.set(xlim=(-0.02, 1.02), ylim=(-0.02, 1.02), title=_title(result))
    ax.legend(frameon=False, fontsize="small", loc="upper left")


def _draw_loadings(ax: Any, result: ExtremeCopula) -> None:
    """Draw each factor as wide as its mass, so that many small ones show as well as a few."""
    loadings, rows = result.loadings, np.arange(len(result.names))
    loadings = loadings[:, loadings.any(0)]
    masses = loadings.max(0)
    order = np.lexsort([-loadings.sum(0) / masses, loadings.argmax(0)])
    order = np.arange(len(masses)) if result.factors else order
    edges, shares = np.r_[0, masses[order].cumsum()], (loadings / masses)[:, order]
    image = ax.pcolormesh(edges, np.r_[rows, len(rows)] - 0.5, shares, cmap="Blues", vmin=0, vmax=1)
    if result.factors:
        ax.vlines(edges[1:-1], -0.5, len(rows) - 0.5, color=GREY, linewidth=0.8)
    ax.set_yticks(rows, map(plain, result.names), fontsize=min(10, 250 / len(rows)))
    ax.invert_yaxis()
    ax.set(xlabel="factors, each as wide as its largest loading", title="Loadings")
    ax.figure.colorbar(image, ax=ax, shrink=0.8, label="share of the largest")
