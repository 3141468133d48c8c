"""Härdle's DEM/GBP study (Tables 1 to 4): as published, as reproduced, and by true IFM.

    python examples/haerdle_dem_gbp.py DEM_GBP.csv

The file has the columns date, DEM and GBP: QuantLet's `XFGmvol01/fx.dat`, 1979 to 1994.

The published Gumbel parameter is not the IFM estimate. The tables are reproduced by maximising the
sum of log dC/dv in place of the log density. That cause is our inference; we have not seen the
authors' code.
"""

import json
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import ndtr

import jtail
from jtail import copulas, margins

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


def main(path):
    jax.config.update("jax_enable_x64", True)
    prices = jtail.read_table(path)
    returns = jtail.log_returns(prices)
    static_tables(prices, returns)
    windows = sliding_window_view(returns.to_numpy()[:-1], WINDOW, axis=0).swapaxes(1, 2)
    for number, name, sign in [(3, "gumbel", 1), (4, "gumbel180", -1)]:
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
    main(sys.argv[1]) if len(sys.argv) == 2 else sys.exit(__doc__)
