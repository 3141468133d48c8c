"""Plots of single series and their extremes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from jtail import extremes
from jtail._arguments import as_count
from jtail._batches import in_float64
from jtail._types import Data, Floats
from jtail.extremes import ExtremeFit, GevFit, GpdFit
from jtail.extremes._records import as_record
from jtail.inference import Fit
from jtail.margins import GEV, GPD, Normal
from jtail.margins._foreign import as_margin
from jtail.plot._fits import plotting_positions
from jtail.plot._style import BLUE, GREEN, GREY, RED, one_panel, panels, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from numpyro.distributions import Distribution

_SQUARE, _WIDE = (5.5, 5), (7.5, 4.5)


def _sample_and_law(x: Any, law: Any) -> tuple[Floats, Any, Floats]:
    """The sorted data, the law (by default their normal one), and the plotting positions."""
    ordered = np.sort(as_record(x, "upper").series)
    law = (
        Normal(ordered.mean(), ordered.std())
        if law is None
        else as_margin(getattr(law, "model", law))
    )
    return ordered, law, np.arange(1, len(ordered) + 1) / (len(ordered) + 1)


def _against_diagonal(ax: Any, x: Any, y: Any, **labels: str) -> Figure:
    ax = one_panel(ax, _SQUARE)
    ax.plot(x, y, ".", color=BLUE, markersize=4)
    ax.axline((float(x[0]), float(x[0])), slope=1, color=GREY, linewidth=1, zorder=0)
    ax.set(**labels)
    ax.locator_params(axis="x", nbins=5)  # more labels with many digits would run together
    return ax.figure


@in_float64
def pp(
    x: Data, law: Distribution | Fit | ExtremeFit | None = None, ax: Axes | None = None
) -> Figure:
    """A law's probabilities at the sorted data, against their ranks over n + 1.

    Parameters
    ----------
    x : series or array [row]
        One sample. Missing values are left out.
    law : margin, NumPyro distribution or fit of one series, optional
        By default, the normal law with the sample's mean and standard deviation.
        A fit of a lower tail describes -x, so give it the negated sample.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    ordered, law, positions = _sample_and_law(x, law)
    return _against_diagonal(
        ax, positions, law.cdf(ordered), xlabel="empirical", ylabel="model", title="Probabilities"
    )


@in_float64
def qq(
    x: Data, law: Distribution | Fit | ExtremeFit | None = None, ax: Axes | None = None
) -> Figure:
    """The data's quantiles against a law's; a heavier tail bends away from the line.

    Parameters
    ----------
    x : series or array [row]
        One sample. Missing values are left out.
    law : margin, NumPyro distribution or fit of one series, optional
        By default, the normal law with the sample's mean and standard deviation.
        A fit of a lower tail describes -x, so give it the negated sample.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    ordered, law, positions = _sample_and_law(x, law)
    return _against_diagonal(
        ax, law.icdf(positions), ordered, xlabel="model", ylabel="observed", title="Quantiles"
    )


@in_float64
def kernel_density(
    x: Data, law: Distribution | Fit | ExtremeFit | None = None, ax: Axes | None = None
) -> Figure:
    """A law's density beside a kernel estimate from the data.

    The kernel is quartic, with the bandwidth 2.78 sigma n^-0.2. Sigma is the standard deviation, or
    the interquartile range over 1.349 if that is smaller.

    Parameters
    ----------
    x : series or array [row]
        One sample. Missing values are left out.
    law : margin, NumPyro distribution or fit of one series, optional
        By default, the normal law with the sample's mean and standard deviation.
        A fit of a lower tail describes -x, so give it the negated sample.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    ordered, law, _ = _sample_and_law(x, law)
    width = (
        2.78
        * min(ordered.std(), np.ptp(np.quantile(ordered, [0.25, 0.75])) / 1.349 or np.inf)
        * len(ordered) ** -0.2
    )
    ends = np.quantile(ordered, [0.001, 0.999])
    edge = float(law.loc) if isinstance(law, GPD) else -np.inf
    grid = np.linspace(max(ends[0] - width, edge), ends[1] + width, 400)
    mirrored = np.r_[ordered, 2 * edge - ordered]  # so that no mass is lost across a threshold
    estimate = [(np.maximum(1 - ((at - mirrored) / width) ** 2, 0) ** 2).sum() for at in grid]
    ax = one_panel(ax, _WIDE)
    ax.plot(
        grid,
        15 / 16 * np.array(estimate) / (len(ordered) * width),
        color=GREY,
        label="kernel estimate",
    )
    ax.plot(grid, np.exp(law.log_prob(grid)), color=BLUE, label="model")
    ax.set(ylabel="density", title="Density", ylim=(0, None))
    ax.legend(frameon=False)
    return ax.figure


def _banded(
    ax: Any, x: Any, y: Any, error: Any, label: str | None = None, colour: str = BLUE
) -> None:
    ax.plot(x, y, color=colour, linewidth=1.2, label=label)
    ax.fill_between(x, y - 1.96 * error, y + 1.96 * error, color=colour, alpha=0.15, linewidth=0)


@in_float64
def mean_excess(
    x: Data, k: int | None = None, tail: Literal["upper", "lower"] = "upper", ax: Axes | None = None
) -> Figure:
    """The mean excess against the threshold, from about the median outward, with a 95% band.

    Parameters
    ----------
    x : series or array [row]
        One record.
    k : int, optional
        Add the GPD's lines from Hill's and the moment estimator on the k most extreme values.
    tail : {"upper", "lower"}
        The side whose values are extreme.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    found, sign = extremes.mean_excess(x, tail=tail), 1 if tail == "upper" else -1
    limits, value, error, count = np.array(
        [found.threshold, found.value, found.stderr, found.count]
    )
    shown = (count >= 5) & (count <= max(count[0] / 2, 30))
    ax = one_panel(ax, _WIDE)
    _banded(ax, limits[shown], value[shown], error[shown], "empirical")
    for estimator, colour in (
        [] if k is None else [(extremes.hill, RED), (extremes.moment_estimator, GREEN)]
    ):
        index = estimator(x, k, tail=tail)
        ends = np.array([index.threshold, limits[shown][-1]])
        line = GPD(sign * index.threshold, index.scale, index.xi).mean_excess(sign * ends)
        ax.plot(ends, line, "--", color=colour, label=f"GPD by {index.description}")
    ax.set(xlabel="threshold", ylabel="mean excess", title="Mean excess")
    ax.legend(frameon=False)
    return ax.figure


def hill(
    x: Data,
    max_k: int | None = None,
    tail: Literal["upper", "lower"] = "upper",
    ax: Axes | None = None,
) -> Figure:
    """xi against k by Hill's and the moment estimator, with 95% bands for independent data.

    Parameters
    ----------
    x : series or array [row]
        One record.
    max_k : int, optional
        The lines run from k = 10 to this; by default a tenth of the values, and at least 30.
    tail : {"upper", "lower"}
        The side whose values are extreme.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import jtail
    >>> returns = jtail.log_returns(jtail.demo_prices()["USD"])
    >>> jtail.plot.hill(returns, tail="lower").savefig("hill.png")
    """
    most = (
        max(len(as_record(x, tail).series) // 10, 30)
        if max_k is None
        else as_count(max_k, "max_k", 11)
    )
    ax = one_panel(ax, _WIDE)
    for estimator, colour in [(extremes.hill, BLUE), (extremes.moment_estimator, GREEN)]:
        found = estimator(x, tail=tail)
        path = np.array([found.k, found.xi, found.stderr])
        k, xi, error = path[:, (path[0] >= 10) & (path[0] <= most)]
        _banded(ax, k, xi, error, found.description, colour)
    ax.set(
        xlabel="k, the number of extreme values", ylabel=r"$\xi = 1 / \alpha$", title="Tail index"
    )
    ax.legend(frameon=False)
    return ax.figure


def stability(
    x: Data, thresholds: ArrayLike | None = None, tail: Literal["upper", "lower"] = "upper"
) -> Figure:
    """The GPD's xi and modified scale against the threshold, with 95% bands.

    Parameters
    ----------
    x : series or array [row]
        One record.
    thresholds : array [threshold], optional
        By default, those of `extremes.parameter_stability`.
    tail : {"upper", "lower"}
        The side whose values are extreme.

    Returns
    -------
    matplotlib.figure.Figure
    """
    found = extremes.parameter_stability(x, thresholds, tail=tail)
    figure, axes = panels(2, 1, (7.5, 6), sharex=True)
    for ax, name in zip(axes, ("xi", "modified_scale"), strict=True):
        _banded(ax, found.threshold, getattr(found, name), getattr(found, f"{name}_stderr"))
        ax.set_ylabel(name.replace("_", " "))
    axes[0].set_title("Parameter stability")
    axes[1].set_xlabel("threshold")
    return figure


def _place(fit: ExtremeFit, series: int | str) -> int:
    """The position of a user's series, which must be one that was fitted."""
    if series not in fit.names and series not in range(len(fit.names)):
        raise ValueError(
            f"series must be a name or a position below {len(fit.names)}; got {series!r}"
        )
    j = fit.names.index(series) if isinstance(series, str) else series
    if fit._usable is not None and not fit._usable[j]:
        raise ValueError(f"the series {fit.names[j]!r} could not be fitted; choose another")
    return j


def _among_fitted(fit: ExtremeFit, j: int) -> int:
    return j if fit._usable is None else int(fit._usable[:j].sum())


def _extremes_of(fit: ExtremeFit, j: int) -> tuple[Floats, Any]:
    """The fitted values and their law; with covariates, their residuals on the standard scale."""
    found, j = fit._estimates, _among_fitted(fit, j)
    rows = found.sample.weights[j] > 0
    if len(found.keys) == 3:
        loc, scale, xi = found.parameters(found.theta)[j]
        values = found.centre[j] + found.unit[j] * found.sample.x[j, rows]
        return values, type(fit.model)(loc, scale, xi)
    sample = type(found.sample)(*(field[j, rows] for field in found.sample))
    law: Any = sample.law(found.theta[j], found.peaks)
    return np.asarray(law._reduced(sample.x)[0]), GPD() if found.peaks else GEV()


@in_float64
def return_level(
    fit: ExtremeFit | Fit,
    series: int | str = 0,
    per_year: float | None = None,
    covariates: Mapping[str, float] | float | None = None,
    ax: Axes | None = None,
) -> Figure:
    """The return level against the period, with a 95% band and the observed extremes.

    Parameters
    ----------
    fit : GevFit, GpdFit or Fit
        The last comes from `jtail.fit_margin`.
    series : int or str
        The position or name of the series to draw. For a fit of several by maximum likelihood, the
        band comes from the delta method.
    per_year : float, optional
        The rows in a year. By default a `GpdFit` takes that from its years, or else counts periods
        in observations, and a `Fit` has 1. A `GevFit` always counts in blocks.
    covariates : dict or float, optional
        For a fit with covariates, the value of each. The observed extremes are then left out.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if isinstance(fit, Fit):
        return _margin_levels(fit, per_year or 1, ax)
    j = _place(fit, series)
    observed = np.sort(_extremes_of(fit, j)[0])
    periods = (len(observed) + 1) / np.arange(len(observed), 0, -1)
    options: dict[str, Any] = {"covariates": covariates}
    unit, shortest = "blocks", 1.01
    if isinstance(fit, GpdFit):
        yearly = per_year or (None if fit.per_year else 1.0)
        unit = "years" if per_year or fit.per_year else "observations"
        periods = periods / fit._yearly(yearly)[_among_fitted(fit, j)]
        options, shortest = options | {"per_year": yearly}, 1.001 / np.min(fit._yearly(yearly))
    assert isinstance(fit, GevFit | GpdFit)
    grid = np.geomspace(max(periods[0], shortest), 10 * periods[-1], 40)
    many = fit.method == "mle" and len(fit.names) > 1  # a profile for every series would be slow
    curves = [
        fit.return_level(grid, **options),
        *fit.return_level_interval(grid, method="delta" if many else None, **options),
    ]
    level, low, high = (np.asarray(curve).reshape(len(grid), -1)[:, j] for curve in curves)
    points = (periods, fit._sign * observed) if covariates is None else None
    return _level_curve(ax, grid, (level, low, high), points, unit)


def _margin_levels(fit: Fit, per_year: float, ax: Any) -> Figure:
    observed, p = plotting_positions(*(own[0] for own in fit._problem.orders()))
    grid = np.geomspace(1.05, 10 * fit.n_rows, 16) / per_year
    found = fit.return_level_interval(grid, per_year=per_year)
    points = 1 / ((1 - p) * per_year), observed
    return _level_curve(ax, grid, (found.estimate, found.low, found.high), points, "years")


def _level_curve(ax: Any, grid: Any, curves: Any, points: Any, unit: str) -> Figure:
    ax = one_panel(ax, _WIDE)
    ax.plot(grid, curves[0], color=BLUE)
    ax.fill_between(grid, *curves[1:], color=BLUE, alpha=0.15, linewidth=0)
    if points:
        ax.plot(*points, ".", color="k", markersize=4)
    ax.set(
        xscale="log",
        xlabel=f"return period, in {unit}",
        ylabel="return level",
        title="Return level",
    )
    ax.xaxis.set_major_formatter("{x:g}")
    return ax.figure


@in_float64
def extreme_fit(fit: ExtremeFit, series: int | str = 0, per_year: float | None = None) -> Figure:
    """Check a fit by its probabilities, quantiles, density and return levels.

    With covariates, only the first three are drawn, and they show the residuals.

    Parameters
    ----------
    fit : GevFit or GpdFit
        From `extremes.fit_gev` or `extremes.fit_gpd`.
    series : int or str
        The position or name of the series to draw.
    per_year : float, optional
        The rows in a year, as in `return_level`.

    Returns
    -------
    matplotlib.figure.Figure
    """
    j, plain_fit = _place(fit, series), len(fit._estimates.keys) == 3
    figure, axes = panels(2, 2, (10, 8)) if plain_fit else panels(1, 3, (13, 4.4))
    for view, ax in zip((pp, qq, kernel_density), axes, strict=False):
        view(*_extremes_of(fit, j), ax)
    if plain_fit:
        return_level(fit, j, per_year, ax=axes[3])
    figure.suptitle(
        plain(f"{fit.names[j]}: {fit.description}" + ("" if plain_fit else "; residuals"))
    )
    return figure


def autocorrelation(x: Data, lags: int = 50, ax: Axes | None = None) -> Figure:
    """The autocorrelations of returns, of their sizes and of their squares.

    The grey band holds 95% of those of independent data.

    Parameters
    ----------
    x : series or array [row]
        One series of returns, oldest first.
    lags : int
        The longest lag, in rows.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    values = as_record(x, "upper").series
    lags = as_count(lags, "lags", 1, len(values) - 1)
    ax = one_panel(ax, _WIDE)
    for name, series, colour in [
        ("returns", values, BLUE),
        ("sizes", np.abs(values), RED),
        ("squares", values**2, GREEN),
    ]:
        z = (series - series.mean()) / series.std()
        ax.plot(
            range(1, lags + 1),
            [z[k:] @ z[:-k] / len(z) for k in range(1, lags + 1)],
            ".-",
            color=colour,
            linewidth=1,
            label=name,
        )
    ax.axhspan(*np.array([-1.96, 1.96]) / len(values) ** 0.5, color=GREY, alpha=0.2, linewidth=0)
    ax.set(xlabel="lag", ylabel="autocorrelation", title="Autocorrelation")
    ax.legend(frameon=False)
    return ax.figure
