"""Plots of copulas and of elliptical extremes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from jtail import elliptical
from jtail._arguments import as_floats, corner_of
from jtail._batches import in_float64
from jtail._labels import square_in_order_of
from jtail.copulas import Copula
from jtail.dependence._sphere import ExtremeDirections
from jtail.joint import Joint
from jtail.margins import Normal
from jtail.plot._style import BLUE, ORANGE, one_panel, panels, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _pairs(copulas: Copula | Sequence[Copula]) -> list[Copula]:
    chosen: list[Any] = list(copulas) if isinstance(copulas, list | tuple) else [copulas]
    for copula in chosen or [None]:
        if not isinstance(copula, Copula) or copula.dim != 2 or copula.batch_shape:
            raise ValueError(f"this plot needs single copulas of two variables; got {copula!r}")
    return chosen


def _label(copula: Copula) -> str:
    return plain(repr(copula).replace(", dim=2", "").replace("copula=", ""))


def _grid(x: Any) -> Any:
    return np.stack(np.meshgrid(x, x), -1)


@in_float64
def density(copula: Copula, ax: Axes | None = None) -> Figure:
    """A copula's density, as a surface over the unit square from 0.02 to 0.98.

    Parameters
    ----------
    copula : Copula
        A single copula of two variables, which has a density.
    ax : matplotlib.axes.Axes, optional
        Three-dimensional axes to draw in; by default in a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    [copula], u = _pairs(copula), _grid(np.linspace(0.02, 0.98, 49))
    height = np.exp(copula.log_prob(u))
    ax = one_panel(ax, (6.5, 5.5), subplot_kw={"projection": "3d"})
    ax.plot_surface(
        u[..., 0],
        u[..., 1],
        height,
        cmap="viridis",
        vmax=np.quantile(height, 0.99),
        edgecolor="k",
        linewidth=0.1,
    )
    ax.set(
        xlabel="$u_1$",
        ylabel="$u_2$",
        zlabel="density",
        zlim=(0, height.max()),
        title=_label(copula),
    )
    ax.set_box_aspect(None, zoom=0.9)
    return ax.figure


@in_float64
def contours(copulas: Copula | Sequence[Copula], ax: Axes | None = None) -> Figure:
    """Contours of the joint density that a copula gives to standard normal margins.

    Parameters
    ----------
    copulas : Copula or list of them
        Single copulas of two variables. Each gets a panel.
    ax : matplotlib.axes.Axes, optional
        Where to draw one copula; by default in a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    chosen, x = _pairs(copulas), _grid(np.linspace(-3.2, 3.2, 161))
    if ax is not None and len(chosen) > 1:
        raise ValueError("one ax holds the contours of one copula; leave it out for several")
    heights = [np.exp(Joint(copula, Normal()).log_prob(x)) for copula in chosen]
    columns = int(np.ceil(np.sqrt(len(chosen))))
    rows = -(-len(chosen) // columns)
    axes: list[Any] = panels(rows, columns, (4.4 * columns, 4.4 * rows))[1] if ax is None else [ax]
    for panel, copula, height in zip(axes, chosen, heights, strict=False):
        lines = panel.contour(
            x[..., 0],
            x[..., 1],
            height,
            [0.002, 0.01, 0.025, 0.05, 0.1, 0.15, 0.2],
            cmap="viridis",
            vmax=0.25,
        )
        panel.clabel(lines, fmt="%g", fontsize="x-small")
        panel.set(xlabel="$x_1$", ylabel="$x_2$", aspect="equal")
        panel.set_title(_label(copula), fontsize="medium")
    for panel in axes[len(chosen) :]:
        panel.remove()
    return axes[0].figure


@in_float64
def tail_dependence(
    copulas: Copula | Sequence[Copula],
    tail: str | Sequence[str] = "upper",
    conditional: bool = False,
    ax: Axes | None = None,
) -> Figure:
    """Each copula's tail coefficient at levels from 0.5, and its limit as a dot at level 1.

    Parameters
    ----------
    copulas : Copula or list of them
        Single copulas of two variables.
    tail : {"upper", "lower"}, or one for each variable
        The corner.
    conditional : bool
        Whether one variable is held at its threshold, as in `Copula.tail_dependence`.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    chosen, levels = _pairs(copulas), 1 - np.linspace(1, 0.01, 120) ** 3 / 2
    sides = ["upper" if high else "lower" for high in corner_of(tail, 2)]
    corner = "_".join(dict.fromkeys(sides))
    ax = one_panel(ax, (8.5, 4.8))
    for copula in chosen:
        [line] = ax.plot(
            levels,
            getattr(copula.tail_dependence(levels, conditional), corner),
            label=_label(copula),
        )
        ax.plot(
            1, getattr(copula.tail_dependence(), corner), "o", color=line.get_color(), clip_on=False
        )
    ax.set(xlabel="level", ylabel=f"{corner.replace('_', '-')} tail coefficient", ylim=(0, None))
    ax.legend(frameon=False, fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))
    return ax.figure


@in_float64
def elliptical_tail_coefficient(
    rho: ArrayLike = (-0.5, 0.0, 0.5, 0.9), max_alpha: float = 12, ax: Axes | None = None
) -> Figure:
    """The tail coefficient of an elliptical pair against its tail index alpha.

    Parameters
    ----------
    rho : float or list
        Correlations, each of which gets a line.
    max_alpha : float
        Where the axis ends.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    alpha, rho = np.linspace(0, max_alpha, 241), as_floats(rho, "rho").ravel()
    curves = elliptical.tail_coefficient(alpha[:, None], rho)
    ax = one_panel(ax, (7, 4.5))
    ax.plot(alpha, curves, label=[rf"$\rho$ = {value:g}" for value in rho])
    ax.set(
        xlabel=r"tail index $\alpha$",
        ylabel=r"tail coefficient $\lambda$",
        xlim=(0, max_alpha),
        ylim=(0, 1),
    )
    ax.legend(frameon=False)
    return ax.figure


@in_float64
def spectral_density(
    alpha: ArrayLike = (0, 2, 4, 8, 16),
    dispersion: ArrayLike = 0.5,
    norm: Literal["euclidean", "max"] = "euclidean",
    ax: Axes | None = None,
) -> Figure:
    """The density of the angle of an elliptical pair, given that its norm is large.

    Parameters
    ----------
    alpha : float or list
        Tail indices, each of which gets a line.
    dispersion : float or array [2, 2]
        A correlation, or the dispersion matrix.
    norm : {"euclidean", "max"}
        How the pair's size is measured.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    angles, alpha = np.linspace(0, 2 * np.pi, 721), as_floats(alpha, "alpha").ravel()
    curves = elliptical.spectral_density(angles[:, None], alpha, dispersion, norm)
    ax = one_panel(ax, (8, 4.5))
    ax.plot(angles, curves, label=[rf"$\alpha$ = {value:g}" for value in alpha])
    return _over_a_turn(ax, f"Spectral density in the {norm} norm")


@in_float64
def extreme_directions(
    result: ExtremeDirections,
    alpha: float | None = None,
    dispersion: ArrayLike | None = None,
    bins: int = 24,
    ax: Axes | None = None,
) -> Figure:
    """A histogram of a pair's extreme directions, beside the density of an elliptical law.

    Parameters
    ----------
    result : ExtremeDirections
        From `dependence.extreme_directions`, for two series.
    alpha : float, optional
        The law's tail index; by default the result's estimate.
    dispersion : float or array [2, 2], optional
        Its correlation or matrix, for the rows as the result has scaled them; by default the
        result's estimate.
    bins : int
        The number of bins in the full turn.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if not isinstance(result, ExtremeDirections):
        raise TypeError(
            f"expected the result of dependence.extreme_directions; got a {type(result).__name__}"
        )
    (middles, heights), angles = result.density(bins), np.linspace(0, 2 * np.pi, 1441)
    alpha = result.alpha if alpha is None else float(alpha)
    dispersion = result.dispersion if dispersion is None else dispersion
    dispersion = square_in_order_of(result.names, dispersion, "dispersion")
    curve = elliptical.spectral_density(angles, alpha, dispersion, result.norm)
    ax = one_panel(ax, (8, 4.5))
    # The first bin lies across the angle 0, and so shows at both ends.
    edges, label = np.r_[0, middles + middles[1] / 2, 2 * np.pi], f"the {result.k:,} largest rows"
    ax.stairs(np.r_[heights, heights[0]], edges, fill=True, color=BLUE, alpha=0.5, label=label)
    ax.plot(angles, curve, color=ORANGE, label=rf"elliptical, $\alpha$ = {alpha:.3g}")
    first, second = map(plain, result.names)
    figure = _over_a_turn(ax, f"Extreme directions in the {result.norm} norm")
    ax.set_xlabel(f"angle, from a rise in {first} toward a rise in {second}")
    return figure


def _over_a_turn(ax: Any, title: str) -> Figure:
    ax.set_xticks(np.arange(5) * np.pi / 2, ["0", r"$\pi/2$", r"$\pi$", r"$3\pi/2$", r"$2\pi$"])
    ax.set(xlabel="angle", ylabel="density", title=title, xlim=(0, 2 * np.pi), ylim=(0, None))
    ax.legend(frameon=False)
    return ax.figure
