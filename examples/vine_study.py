"""Does a vine forecast VaR better than the t copula? It gives the figures of docs/vines.md.

    python examples/vine_study.py [FOLDER] [--days N] [--quick]

It takes the sets of more than two series from forecast_study.py, and FOLDER is as there.
"""

import argparse
import warnings

import numpy as np
from forecast_study import FIRST, LEVELS, data_sets

import jtail
from jtail import risk

MODELS = {name: {"copula": name, "volatility": "gjr"} for name in ("vine", "student")}
QUICK = {
    "vine": {"copula": "vine", "margins": "normal", "families": ["gaussian"]},
    "student": {"copula": "student", "margins": "normal"},
}


def row_of(prices, days, models):
    """Over a long and a hedged portfolio, each at two levels."""
    count = prices.shape[1]
    weights = np.array([np.ones(count), (-1.0) ** np.arange(count)]) / count
    tests = {
        name: jtail.forecast(prices, weights, level=LEVELS, model=model, days=days).backtest
        for name, model in models.items()
    }
    ranking = risk.compare_backtests(tests)
    long, hedged = np.divide(*ranking.quantile_loss).mean(1)
    wins = [ranking.beaten[loser].sum() for loser in (1, 0)]
    passes = [(test.conditional_coverage.p_value > 0.05).sum() for test in tests.values()]
    return f"{long:.3f} | {hedged:.3f} | {wins[0]}, {wins[1]} | {passes[0]}, {passes[1]}"


def main(folder=None, days=10_000, quick=False):
    warnings.simplefilter("ignore")
    print("| Data | Long | Hedged | Clear wins: vine, t | Coverage passes: vine, t |")
    print("|---" * 5 + "|")
    for name, _, prices in data_sets(folder):
        if prices.shape[1] > 2:
            count = min(20 if quick else days, len(prices) - 1 - FIRST)
            row = row_of(prices.iloc[:, : 3 if quick else None], count, QUICK if quick else MODELS)
            print(f"| {name}, {count:,} days | {row} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", nargs="?", help="where the data files are")
    parser.add_argument("--days", type=int, default=10_000, help="the most to forecast")
    parser.add_argument(
        "--quick", action="store_true", help="20 days of three series, with a plainer model"
    )
    main(**vars(parser.parse_args()))
