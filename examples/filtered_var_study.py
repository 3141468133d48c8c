"""Does the 99% VaR of an equal-weight portfolio hold its level? Four models, window 750.

    python examples/filtered_var_study.py [GERMAN_STOCKS.csv] [DEM_GBP.csv]

This prints the table in docs/volatility.md. The ECB currencies are bundled; the other two files are
QuantLet's. Of the shares, it uses Härdle's Allianz, Commerzbank and Daimler.
"""

import sys
import warnings

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

import jtail
from jtail import risk

WINDOW, LEVEL = 750, 0.99
MODELS = {
    "GARCH, t margins, t copula": {"volatility": "garch"},
    "t margins, t copula": {},
    "normal": {"copula": "gaussian", "margins": "normal"},
}


def study(title, prices):
    losses = -prices.pct_change().mean(axis=1).to_numpy()[1:]
    forecasts = {
        name: jtail.backtest(prices, window=WINDOW, **model).var[:, 0, 0]
        for name, model in MODELS.items()
    }
    forecasts["historical"] = risk.historical(
        sliding_window_view(losses[:-1], WINDOW).T, LEVEL
    ).var[:, 0]
    for name, var in forecasts.items():
        hits = losses[WINDOW:] > var
        score = 1e4 * risk.quantile_loss(losses[WINDOW:], var, LEVEL)
        tests = f"{risk.kupiec(hits, LEVEL).p_value:.3f} | {risk.christoffersen(hits).p_value:.3f}"
        print(
            f"| {title}, {len(hits):,} days | {name} | {np.mean(hits):.2%} | {tests} |"
            f" {score:.2f} |",
            flush=True,
        )


def main(shares=None, rates=None):
    warnings.simplefilter("ignore", jtail.JtailWarning)
    print("| Data | Model | Exceeded | Kupiec p | Christoffersen p | Quantile loss x 10,000 |")
    print("|---" * 6 + "|")
    study("ECB currencies", jtail.demo_prices())
    if shares:
        study("German shares", jtail.read_table(shares, ["ALLIANZ", "COMMERZBANK", "DAIMLER"]))
    if rates:
        study("DEM/GBP", jtail.read_table(rates))


if __name__ == "__main__":
    main(*sys.argv[1:])
