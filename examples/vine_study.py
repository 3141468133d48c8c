"""Does a vine forecast VaR better than the t copula? This prints the table in docs/vines.md.

    python examples/vine_study.py [FOLDER] [--days N]

It takes the sets of more than two series from forecast_study.py, and FOLDER is as there.
"""

import argparse
import warnings

import numpy as np
from forecast_study import FIRST, LEVELS, data_sets

import jtail
from jtail import risk

COPULAS = "vine", "student"


def row_of(prices, days):
    """Over a long and a hedged portfolio, each at two levels."""
    count = prices.shape[1]
    weights = np.array([np.ones(count), (-1.0) ** np.arange(count)]) / count
    tests = {
        name: jtail.forecast(
            prices, weights, level=LEVELS, model={"copula": name, "volatility": "gjr"}, days=days
        ).backtest
        for name in COPULAS
    }
    ranking = risk.compare_backtests(tests)
    long, hedged = np.divide(*ranking.quantile_loss).mean(1)
    wins = [ranking.beaten[loser].sum() for loser in (1, 0)]
    passes = [(test.conditional_coverage.p_value > 0.05).sum() for test in tests.values()]
    return f"{long:.3f} | {hedged:.3f} | {wins[0]}, {wins[1]} | {passes[0]}, {passes[1]}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?")
    parser.add_argument("--days", type=int, default=10_000, help="the most to forecast")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    print("| Data | Long | Hedged | Clear wins: vine, t | Coverage passes: vine, t |")
    print("|---" * 5 + "|")
    for name, _, prices in data_sets(options.folder):
        if prices.shape[1] > 2:
            days = min(options.days, len(prices) - 1 - FIRST)
            print(f"| {name}, {days:,} days | {row_of(prices, days)} |", flush=True)


if __name__ == "__main__":
    main()
