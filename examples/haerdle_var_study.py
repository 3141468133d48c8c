"""Härdle's VaR study (Tables 8 and 9), on STAND-IN data: the talk's own series are not available.

    python examples/haerdle_var_study.py BMW_DEUTSCHE_LOG_RETURNS.csv DEM_JPY_PRICES.csv [--quick]

The first file holds QuantLet's log returns, which lack 1997; the second the Federal Reserve's H.10
rates. Each model gives 100 VaR estimates, each from as many draws as the data have rows. The
published figures fit weights of one half and a scale of 1e4, though the talk says 1e5.
"""

import argparse

import numpy as np
import pandas as pd
from scipy.optimize import minimize_scalar

import jtail
from jtail import risk

LEVELS, WEIGHTS = [0.99, 0.975, 0.95], [0.5, 0.5]
PUBLISHED = {
    8: [
        [489.93, 347.42, 270.41],
        [397.66, 335.28, 280.69],
        [464.66, 326.04, 242.57],
        [515.98, 357.40, 260.27],
    ],
    9: [
        [155.15, 126.63, 98.27],
        [138.22, 116.30, 97.56],
        [155.01, 118.28, 92.35],
        [158.25, 120.08, 94.14],
    ],
}


def multivariate_t(returns, tolerance):
    """A t copula and t margins that share one df, chosen by the profile likelihood."""

    def fit(df):
        return jtail.fit(returns, method="mle", fixed={"df": df, "copula.df": df})

    return fit(
        minimize_scalar(lambda df: -fit(df).loglik, bounds=(2, 30), options={"xatol": tolerance}).x
    )


def study(number, returns, quick):
    returns = returns.iloc[: 1000 if quick else None]
    fits = {
        "normal": jtail.fit(returns, "gaussian", "normal"),
        "multivariate t": multivariate_t(returns, 5 if quick else 0.01),
        "t copula, t margins": jtail.fit(returns, "student", "student"),
    }
    historical = 1e4 * risk.historical(-returns @ WEIGHTS, LEVELS).var[0]
    cells = {"historical": [f"{value:.1f}" for value in historical]}
    for name, fit in fits.items():
        runs = 1e4 * np.concatenate(
            [
                jtail.value_at_risk(fit, WEIGHTS, LEVELS, len(returns), seed, pnl="linear").var
                for seed in range(3 if quick else 100)
            ]
        )
        cells[name] = [f"{run.mean():.1f} ({run.std(ddof=1):.1f})" for run in runs.T]
    rows = {}
    for (name, found), published in zip(cells.items(), PUBLISHED[number], strict=True):
        rows[name, "published"], rows[name, "stand-in data"] = published, found
    print(f"\nTable {number}: VaR x 10,000, mean (deviation); {', '.join(returns.columns)}")
    print(pd.DataFrame(rows, LEVELS).T.to_string())


def main(returns_path, prices_path, quick=False):
    study(8, jtail.read_table(returns_path), quick)
    study(9, jtail.log_returns(jtail.read_table(prices_path)), quick)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("returns_path", help="the log returns of the shares")
    parser.add_argument("prices_path", help="the exchange rates")
    parser.add_argument(
        "--quick", action="store_true", help="1,000 days, 3 estimates and a rough df"
    )
    main(**vars(parser.parse_args()))
