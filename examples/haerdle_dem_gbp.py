"""Härdle's DEM/GBP study (Tables 1 to 4): as published, as reproduced, and by true IFM.

    python examples/haerdle_dem_gbp.py DEM_GBP.csv [FOLDER] [--quick]

The file has the columns date, DEM and GBP: QuantLet's `XFGmvol01/fx.dat`, 1979 to 1994.
With a folder, it also draws Figures 19 to 36 there.

The published Gumbel parameter is not the IFM estimate. The tables are reproduced by maximising the
sum of log dC/dv in place of the log density. That cause is our inference; we have not seen the
authors' code.
"""

import argparse
import json
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import ndtr, ndtri

import jtail
from jtail import copulas, margins, plot

PUBLISHED = json.loads((Path(__file__).parents[1] / "tests/reference/dem_gbp.json").read_text())
UNITS, LEVELS, WINDOW = PUBLISHED["units"], PUBLISHED["level"], PUBLISHED["window"]


@jax.jit
def conditional_theta(u):
    """For each of u[window, row, 2], the theta that maximises the sum of log dC/dv, by Newton."""

    def objective(log_excess, u):
        copula = copulas.Gumbel(1 + jnp.exp(log_excess))
        return jnp.log(copula.conditional_cdf(u, given=1)).sum()

    def solve(u):
        def step(_, y):
            slope, bend = jax.jvp(lambda y: jax.grad(objective)(y, u), (y,), (1.0,))
            return y + jnp.clip(slope / jnp.abs(bend), -0.5, 0.5)

        return 1 + jnp.exp(jax.lax.fori_loop(0, 12, step, -1.0))

    return jax.lax.map(solve, u)


def probabilities(windows):
    """Under zero-mean normal margins. The study's deviation divides by n - 1."""
    return ndtr(windows / windows.std(-2, ddof=1, keepdims=True))


def show(title, columns, index, digits):
    print(f"\n{title}\n{pd.DataFrame(columns, index).round(digits).to_string()}")


def static_tables(prices, returns):
    fit = jtail.fit(returns, "gumbel", "normal", fixed={"loc": 0})
    theta = float(conditional_theta(probabilities(returns.to_numpy()[None]))[0])
    scales = np.array([fit.params["DEM.scale"], fit.params["GBP.scale"]])
    reproduced = jtail.Joint(copulas.Gumbel(theta), margins.Normal(0, scales))

    def column(model):
        risk = jtail.value_at_risk(model, prices.to_numpy()[-1], LEVELS, draws=1_000_000)
        return [model.copula.theta, *-risk.var[0]]

    columns = {
        "published": [
            PUBLISHED["static"]["theta_published"],
            *PUBLISHED["published_table_1_pnl_quantiles"],
        ],
        "reproduced": column(reproduced),
        "true IFM": column(fit.model),
    }
    show("Table 1: quantiles of P&L for one unit of each", columns, ["theta", *LEVELS], 4)
    return {"reproduced": theta, "true IFM": fit.params["copula.theta"]}


def parameter_table(windows, theta, ifm):
    def describe(*paths):
        return [f(path) for path in paths for f in (np.min, np.max, np.mean, np.median, np.std)]

    columns = {
        "published": np.ravel(PUBLISHED["published_table_2"]),
        "reproduced": describe(*1e3 * windows.std(1, ddof=1).T, theta),
        "true IFM": describe(1e3 * ifm["DEM.scale"], 1e3 * ifm["GBP.scale"], ifm["copula.theta"]),
    }
    rows = [["1000 sigma DEM", "1000 sigma GBP", "theta"], ["min", "max", "mean", "median", "std"]]
    show("Table 2: parameters on the moving window", columns, pd.MultiIndex.from_product(rows), 2)


def grid(rows, columns, size, **options):
    return plt.subplots(rows, columns, figsize=size, layout="constrained", **options)


def cloud(ax, points, title, theta=None):
    """Standardised returns, under the contours of a Gumbel copula with normal margins."""
    if theta:
        plot.contours(copulas.Gumbel(theta), ax)
    ax.plot(*points.T, ".", color="grey", markersize=2, zorder=0)
    ax.set(xlabel="DEM", ylabel="GBP", xlim=(-5, 5), ylim=(-5, 5), aspect="equal", title=title)


def static_figures(returns, thetas):
    figure, axes = grid(2, 1, (10, 5), sharex=True, sharey=True)
    for ax, name in zip(axes, returns, strict=True):
        ax.plot(returns[name], linewidth=0.4)
        ax.set_ylabel(f"log return of {name}")
    yield "19_returns", figure
    figure, axes = grid(1, 3, (14, 4.5))
    axes[0].plot(*returns.to_numpy().T, ".", markersize=2)
    axes[0].set(xlabel="DEM", ylabel="GBP", title="Log returns")
    for ax, name in zip(axes[1:], returns, strict=True):
        plot.kernel_density(returns[name], margins.Normal(0, returns[name].std()), ax)
        ax.set_title(f"{name}, against the normal law")
    yield "20_22_margins", figure
    figure, axes = grid(1, 2, (11, 6))
    for ax, (kind, theta) in zip(axes, thetas.items(), strict=True):
        cloud(ax, (returns / returns.std()).to_numpy(), f"{kind}: theta = {theta:.4f}", theta)
    yield "23_copula", figure


def moving_figures(windows, theta, thetas, reproduced, ifm):
    figure, axes = grid(3, 1, (10, 8), sharex=True)
    for ax, name, path in zip(axes, ("DEM", "GBP"), windows.std(1, ddof=1).T, strict=False):
        ax.plot(ifm.dates, path)
        ax.set_ylabel(f"sigma of {name}")
    for kind, path in {"reproduced": theta, "true IFM": ifm.params["copula.theta"]}.items():
        [line] = axes[2].plot(ifm.dates, path, label=kind)
        axes[2].axhline(thetas[kind], color=line.get_color(), linestyle=":")
    ends = [theta.argmin(), theta.argmax()]
    axes[2].plot(ifm.dates[ends], theta[ends], "ko", label="weakest and strongest")
    axes[2].set_ylabel("theta; dotted, on all days")
    axes[2].legend(frameon=False)
    yield "24_27_parameters", figure
    figure, axes = grid(2, 3, (14, 9.4))
    for (seen, drawn, square), day in zip(axes, ends, strict=True):
        title = f"{WINDOW} days before {ifm.dates[day]:%Y-%m-%d}: theta = {theta[day]:.2f}"
        cloud(seen, windows[day] / windows[day].std(0, ddof=1), title, theta[day])
        u = np.asarray(copulas.Gumbel(theta[day]).sample(jax.random.key(0), (10_000,)))
        cloud(drawn, ndtri(u), "10,000 draws")
        square.plot(*u.T, ".", color="grey", markersize=1.5)
        square.set(xlabel="DEM", ylabel="GBP", aspect="equal", title="The same, as probabilities")
    yield "28_33_weakest_and_strongest", figure
    figure, axes = grid(3, 1, (14, 12))
    for ax, level in zip(axes, (None, 0.95, 0.999), strict=True):
        plot.backtest(reproduced, UNITS.index([2, 1]), level, ax)
        ax.set_title("Two units of DEM and one of GBP, as reproduced")
    yield "34_36_value_at_risk", figure


def save(figures, folder):
    for name, figure in figures if folder else ():
        Path(folder).mkdir(parents=True, exist_ok=True)
        figure.savefig(Path(folder) / f"dem_gbp_{name}.png")
        plt.close(figure)


def main(path, folder=None, quick=False):
    jax.config.update("jax_enable_x64", True)
    prices = jtail.read_table(path).iloc[: WINDOW + 51 if quick else None]
    returns = jtail.log_returns(prices)
    thetas = static_tables(prices, returns)
    save(static_figures(returns, thetas), folder)
    windows = sliding_window_view(returns.to_numpy()[:-1], WINDOW, axis=0).swapaxes(1, 2)
    tables = [(3, "gumbel", 1), (4, "gumbel180", -1)]
    for number, name, sign in tables[:1] if quick else tables:
        theta = np.asarray(conditional_theta(probabilities(sign * windows)))
        reproduced, ifm = (
            jtail.backtest(
                prices,
                units=UNITS,
                copula=name,
                margins="normal",
                window=WINDOW,
                level=LEVELS,
                fixed=fixed,
            )
            for fixed in ({"loc": 0, "copula.theta": theta}, {"loc": 0})
        )
        if number == 3:
            parameter_table(windows, theta, ifm.params)
            save(moving_figures(windows, theta, thetas, reproduced, ifm), folder)
        rates = {
            "published": np.array(PUBLISHED[name]["published_percent"]),
            "reproduced": 100 * reproduced.exceedance_rate,
            "true IFM": 100 * ifm.exceedance_rate,
        }
        columns = {
            (kind, level): table[:, k]
            for kind, table in rates.items()
            for k, level in enumerate(LEVELS)
        }
        show(f"Table {number}: exceedances in percent, {name}", columns, list(map(str, UNITS)), 2)
        gap = np.abs(rates["reproduced"] - rates["published"]).mean()
        print(f"The reproduction is {gap:.3f} points from the published rates, on average.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("path", help="the prices")
    parser.add_argument("folder", nargs="?", help="where the pictures go")
    parser.add_argument(
        "--quick", action="store_true", help="only the first 50 forecasts, and no Table 4"
    )
    main(**vars(parser.parse_args()))
