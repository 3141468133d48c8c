"""A book of bonds, forecast and backtested on Treasury yields.

Run: python examples/treasury_bonds.py fed_h15_treasury.csv

The file holds the Federal Reserve's H.15 constant-maturity yields in percent, with a column of
dates and those named 2Y, 5Y, 10Y and 30Y.
"""

import sys

import jax.numpy as jnp
import numpy as np

import jtail
from jtail import risk

yields = jtail.read_table(sys.argv[1])[["2Y", "5Y", "10Y", "30Y"]].dropna()
YEARS, FACE = np.array([2, 5, 10, 30]), np.array([20e6, 10e6, -8e6, 2e6])


def pnl(changes, today):
    """Each bond starts the day at par, with a coupon that equals its yield."""
    rate = (today + changes) / 200 + 1e-15  # for half a year; never exactly zero
    annuity = -jnp.expm1(-2 * YEARS * jnp.log1p(rate)) / rate
    return -(changes / 200 * annuity) @ FACE


found = {
    name: jtail.forecast(yields, model=name, pnl=pnl, differences=True)
    for name in ("recommended", "historical", "riskmetrics")
}
print(found["recommended"], end="\n\n")
print(risk.compare_backtests(found), end="\n\n")

fit, today = jtail.fit(jtail.differences(yields)[-1000:]), yields.to_numpy()[-1]
print(risk.stress(fit, given={"2Y": (0.25, None)}, pnl=lambda x: pnl(x, today)), end="\n\n")
print(risk.reverse_stress(fit, loss=500_000, pnl=lambda x: pnl(x, today)))
