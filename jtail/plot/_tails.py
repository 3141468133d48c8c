"""Plots of estimates of tail dependence."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING, Any

import numpy as np

from jtail._batches import in_float64
from jtail._result import percent
from jtail.dependence import TailCoefficient, TailCurve
from jtail.dependence._coefficients import path_of
from jtail.dependence._results import PairEstimate
from jtail.inference._templates import describe
from jtail.plot._ranks import HasCopula, copula_in, draw_inverse_ranks
from jtail.plot._style import BLUE, GREY, ORANGE, RED, one_panel, panels, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_WIDE = (7.5, 4.8)
_TICKS = np.arange(5) * np.pi / 8, ["0", r"$\pi/8$", r"$\pi/4$", r"$3\pi/8$", r"$\pi/2$"]


def _need(result: Any, kind: type, source: str, dim: int | None = None) -> None:
    """Refuse anything but the result of `dependence.<source>`, on `dim` columns if given."""
    if not isinstance(result, kind) or dim not in (None, len(getattr(result, "names", ()))):
        columns = "" if dim is None else f" on {dim} columns"
        raise ValueError(f"this plot takes the result of dependence.{source}{columns}")


def _title(result: Any) -> str:
    names = ", ".join(result.names[:3]) + (", ..." if len(result.names) > 3 else "")
    same = np.ptp(result.k) == 0
    return plain(
        f"{names}: {result._sample.corner} tail" + f", k = {np.max(result.k):g}" * bool(same)
    )


def _model_curve(result: TailCurve, model: Any) -> tuple[Any, str]:
    copula = copula_in(model, len(result.names))
    curves = {"rho": copula.tail_function, "psi": copula.tail_psi, "Phi": copula.spectral_measure}
    return np.asarray(curves[result.symbol](result.angles, result.tail)), describe(copula)


def _draw_curve(ax: Any, result: TailCurve, model: Any) -> Any:
    """Draw the estimate, its band and any model's curve; return the order of the angles."""
    order = np.argsort(result.angles, None)
    angles, value, raw = (np.ravel(v)[order] for v in (result.angles, result.value, result.raw))
    if result.level:
        low, high = (np.ravel(end)[order] for end in result._band())
        label = f"{percent(result.level)} band"
        ax.fill_between(angles, low, high, color=BLUE, alpha=0.18, linewidth=0, label=label)
    smoothed = not np.array_equal(raw, value, equal_nan=True)
    if smoothed:
        ax.plot(angles, raw, color=BLUE, linewidth=0.6, alpha=0.7, label="estimate")
    ax.plot(angles, value, color=BLUE, linewidth=1.8, label="smoothed" if smoothed else "estimate")
    if model is not None:
        curve, label = _model_curve(result, model)
        ax.plot(angles, curve.ravel()[order], "--", color=RED, label=label)
    ax.set_xticks(*_TICKS)
    ax.set(xlabel="angle", ylabel=f"$\\{result.symbol}$", xlim=(0, np.pi / 2), title=_title(result))
    return order


@in_float64
def tail_function(
    result: TailCurve, model: HasCopula | None = None, ax: Axes | None = None
) -> Figure:
    """A pair's rho or psi against the angle, with its smoothing and any band.

    Parameters
    ----------
    result : TailCurve
        From `dependence.tail_function`, for two series.
    model : fit, Joint or copula, optional
        Its limit is drawn beside the estimate.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    _need(result, TailCurve, "tail_function", 2)
    ax = one_panel(ax, _WIDE)
    order = _draw_curve(ax, result, model)
    angles = np.ravel(result.angles)[order]
    if result.symbol == "rho" and result.independent is not None:
        chance = np.ravel(result.independent)[order]
        ax.plot(angles, chance, ":", color=GREY, label="independence, at this k")
    ax.set_ylim((-0.02, 1.02) if result.symbol == "rho" else (0.9, 6))
    ax.legend(frameon=False, fontsize="small")
    return ax.figure


@in_float64
def spectral_measure(
    result: TailCurve, ax: Axes | None = None, *, model: HasCopula | None = None
) -> Figure:
    """A pair's spectral measure Phi, beside those of independent and of equal extremes.

    Parameters
    ----------
    result : TailCurve
        From `dependence.spectral_measure`.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.
    model : fit, Joint or copula, optional
        Its own Phi is drawn beside the estimate.

    Returns
    -------
    matplotlib.figure.Figure
    """
    _need(result, TailCurve, "spectral_measure", 2)
    ax, end = one_panel(ax, _WIDE), np.pi / 2
    _draw_curve(ax, result, model)
    ax.plot([0, 0, end, end], [0, 1, 1, 2], ":", color=GREY, label="independence", clip_on=False)
    ax.plot(
        [0, end / 2, end / 2, end],
        [0, 0, 1, 1],
        "--",
        color=ORANGE,
        linewidth=1,
        label="complete dependence",
    )
    ax.set_ylim(-0.03, 2.03)
    ax.legend(frameon=False, fontsize="small", loc="upper left")
    return ax.figure


@in_float64
def tail_surface(result: TailCurve, model: HasCopula | None = None) -> Figure:
    """The tail function of three series: in perspective, as contours and as an image.

    Parameters
    ----------
    result : TailCurve
        From `dependence.tail_function`, on a grid of angles such as `dependence.angle_grid`'s.
    model : fit, Joint or copula, optional
        Its limit gets a second row of panels.

    Returns
    -------
    matplotlib.figure.Figure
    """
    _need(result, TailCurve, "tail_function", 3)
    if result.angles.ndim != 3 or min(result.value.shape) < 2:
        raise ValueError("a surface needs a grid of angles; see dependence.angle_grid")
    views = [
        (result.value, _title(result)),
        *([] if model is None else [_model_curve(result, model)]),
    ]
    figure, axes = panels(len(views), 3, (13.5, 4.3 * len(views)))
    x, y = np.moveaxis(result.angles, -1, 0)
    top = 1 if result.symbol == "rho" else np.nanquantile(result.value, 0.8)
    colours = {"cmap": "viridis", "vmin": 0, "vmax": top}
    # The contours lie just below round values, at which rounding would speckle a plateau.
    levels = top * (np.arange(1, 10) / 10 - 1e-4)
    for row, (height, title) in enumerate(views):
        flat, lines, image = axes[3 * row : 3 * row + 3]
        solid = figure.add_subplot(flat.get_subplotspec(), projection="3d")
        flat.remove()
        solid.plot_surface(x, y, height, edgecolor="k", linewidth=0.05, **colours)
        solid.set(zlim=(0, top), zlabel=f"$\\{result.symbol}$")
        solid.set_box_aspect(None, zoom=0.9)
        contours = lines.contour(x, y, height, levels, linewidths=1, **colours)
        lines.clabel(contours, fmt="%.2g", fontsize="x-small")
        lines.set(title=title, aspect="equal")
        figure.colorbar(image.pcolormesh(x, y, height, **colours), ax=image, shrink=0.8)
        image.set_aspect("equal")
        for ax in (solid, lines, image):
            for axis, name in zip((ax.xaxis, ax.yaxis), result.names[1:], strict=True):
                axis.set_ticks(_TICKS[0][::2], _TICKS[1][::2])
                axis.set_label_text(f"angle of {plain(name)}")
    return figure


@in_float64
def tail_coefficient(result: TailCoefficient, ax: Axes | None = None) -> Figure:
    """The tail coefficient of each pair against k, the number of extreme rows.

    Parameters
    ----------
    result : TailCoefficient
        From `dependence.tail_coefficient`. A single k is marked on the whole path. Two series also
        get their plateau and band, if the result has them.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    _need(result, TailCoefficient, "tail_coefficient")
    pair, rows = len(result.names) == 2, result.n_rows
    single = np.ndim(result.value) == (0 if pair else 2)
    if single:
        most = int(min(rows - 1, max(rows // 5, 3 * np.max(result.k))))
        k, path, order = np.arange(1, most + 1), path_of(result._sample, most), np.arange(most)
    else:
        order = np.argsort(result.k, None)
        k, path = np.ravel(result.k)[order], result.value
    ax = one_panel(ax, _WIDE)
    pairs = list(itertools.combinations(range(len(result.names)), 2))
    for i, j in pairs:

        def own(values: Any, at: Any = (...,) if pair else (..., i, j)) -> Any:
            shape = (
                np.shape(values)
                if np.ndim(values) > np.ndim(result.value)
                else np.shape(result.value)
            )
            return np.broadcast_to(values, shape)[at].ravel()

        style: dict[str, Any] = {"color": BLUE}
        if len(pairs) > 10:
            style["alpha"] = 0.3
        elif not pair:
            style = {"label": plain(f"{result.names[i]}, {result.names[j]}")}
        colour = ax.plot(k, own(path)[order], linewidth=1, **style)[0].get_color()
        if single:
            chosen, value = own(result.k), own(result.value)
            label = f"{value[0]:.2f} at k = {chosen[0]}" if pair else ""
            ax.plot(chosen, value, "o", color=RED if pair else colour, markersize=5, label=label)
        if result.level and pair:
            label, ends = f"{percent(result.level)} band", (own(result.low), own(result.high))
            if single:
                ax.vlines(result.k, *ends, color=RED, label=label)
            else:
                ax.fill_between(
                    k, *(end[order] for end in ends), color=BLUE, alpha=0.18, label=label
                )
    if pair and result.plateau:
        ax.axvspan(*result.plateau, color=ORANGE, alpha=0.2, linewidth=0, label="plateau")
    ax.plot(k, k / rows, ":", color=GREY, label="independence")
    ax.set(
        xlabel="k",
        ylabel="tail coefficient",
        xlim=(0, k.max()),
        ylim=(0, 1.02),
        title=_title(result),
    )
    ax.legend(frameon=False, fontsize="small", ncols=1 + (len(pairs) > 3))
    return ax.figure


def tail_matrix(
    result: PairEstimate, other: PairEstimate | None = None, ax: Axes | None = None
) -> Figure:
    """The coefficients of all pairs, as a shaded matrix.

    Parameters
    ----------
    result : TailCoefficient or TailIndependence
        An estimate with one k for each pair.
    other : a result of the same kind, optional
        For the same series, such as in the other tail. It fills the half above the diagonal.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    _need(result, PairEstimate, "tail_coefficient")
    dim = len(result.names)
    for each in (result, other or result):
        if np.ndim(each.value) != (0 if dim == 2 else 2) or each.names != result.names:
            raise ValueError(
                "a matrix needs one k for each pair, and the same series in both halves"
            )
    above = np.triu(np.ones((dim, dim), bool))
    matrix = np.where(
        np.eye(dim, dtype=bool), np.nan, np.where(above, (other or result).value, result.value)
    )
    ax = one_panel(ax, (7.2, 6))
    image = ax.imshow(matrix, cmap="Blues", vmin=0, vmax=1)
    for (i, j), value in np.ndenumerate(matrix if dim <= 14 else []):
        if i != j:
            colour = "white" if value > 0.6 else "black"
            ax.text(j, i, f"{value:.2f}", ha="center", va="center", color=colour, fontsize="small")
    names, size = list(map(plain, result.names)), min(10, 330 / dim)
    ax.set_xticks(range(dim), names, rotation=45, ha="right", rotation_mode="anchor", fontsize=size)
    ax.set_yticks(range(dim), names, fontsize=size)
    title = f"{result._sample.corner.capitalize()} tail"
    ax.set_title(title + (f" below the diagonal, {other._sample.corner} above" if other else ""))
    label = "tail coefficient" if isinstance(result, TailCoefficient) else r"$\eta$"
    ax.figure.colorbar(image, ax=ax, shrink=0.8, label=label)
    return ax.figure


def tail_overview(
    coefficient: TailCoefficient, rho: TailCurve, phi: TailCurve, model: HasCopula | None = None
) -> Figure:
    """Four views of one pair's tail: 1 / rank, the coefficient against k, rho and Phi.

    Parameters
    ----------
    coefficient : TailCoefficient
        From `dependence.tail_coefficient`.
    rho : TailCurve
        From `dependence.tail_function`.
    phi : TailCurve
        From `dependence.spectral_measure`.
    model : fit, Joint or copula, optional
        Its limits are drawn beside rho and Phi.

    Returns
    -------
    matplotlib.figure.Figure
    """
    _need(coefficient, TailCoefficient, "tail_coefficient", 2)
    figure, axes = panels(2, 2, (12, 9))
    draw_inverse_ranks(axes[0], coefficient._sample, [0, 1], 0.2)
    tail_coefficient(coefficient, axes[1])
    tail_function(rho, model, axes[2])
    spectral_measure(phi, axes[3], model=model)
    return figure
