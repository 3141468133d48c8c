"""A book of bonds, forecast and backtested on Treasury yields.

    python examples/treasury_bonds.py fed_h15_treasury.csv [--quick]

The file holds the Federal Reserve's H.15 constant-maturity yields in percent, with a column of
dates and those named 2Y, 5Y, 10Y and 30Y.
"""

import argparse
import functools

import jax.numpy as jnp
import numpy as np

import jtail
from jtail import risk

YEARS, FACE = np.array([2, 5, 10, 30]), np.array([20e6, 10e6, -8e6, 2e6])


def pnl(changes, today):
    """Each bond starts the day at par, with a coupon that equals its yield."""
    rate = (today + changes) / 200 + 1e-15  # for half a year; never exactly zero
    annuity = -jnp.expm1(-2 * YEARS * jnp.log1p(rate)) / rate
    return -(changes / 200 * annuity) @ FACE


def main(path, quick=False):
    yields = jtail.read_table(path)[["2Y", "5Y", "10Y", "30Y"]].dropna()
    days, size = ({"days": 50}, {"draws": 20_000}) if quick else ({}, {})
    found = {
        name: jtail.forecast(yields, model=name, pnl=pnl, differences=True, **days)
        for name in ("recommended", "historical", "riskmetrics")
    }
    print(found["recommended"], end="\n\n")
    print(risk.compare_backtests(found), end="\n\n")

    changes, today = jtail.differences(yields)[-1000:], yields.to_numpy()[-1]
    fit = jtail.fit(changes, "gaussian", "normal") if quick else jtail.fit(changes)
    book = functools.partial(pnl, today=today)
    print(risk.stress(fit, given={"2Y": (0.25, None)}, pnl=book, **size), end="\n\n")
    print(risk.reverse_stress(fit, loss=500_000, pnl=book, **size))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("path", help="the yields")
    parser.add_argument(
        "--quick", action="store_true", help="50 forecasts, a normal model and fewer draws"
    )
    main(**vars(parser.parse_args()))
