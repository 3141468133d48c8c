"""Which model forecasts tomorrow's VaR best? It gives the figures of docs/forecasts.md.

    python examples/forecast_study.py [FOLDER] [--only MODEL ...] [--quick]

It needs `arch`, for the baseline and for the prices that ship with it. FOLDER holds the files that
`data_sets` names, from QuantLet and the Federal Reserve; without it they are passed over.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from arch import arch_model
from arch.data import nasdaq, sp500, wti

import jtail
from jtail import risk

LEVELS, FIRST, EVERY = np.array([0.975, 0.99]), 750, 25
MOVING = {"volatility": "gjr", "correlation": "dcc"}
MODELS = {
    "recommended": "recommended",
    "filtered": "filtered",
    "riskmetrics": "riskmetrics",
    "historical": "historical",
    "GJR, t margins, t copula": {"volatility": "gjr"},
    "GJR, DCC, skewed t margins, t copula": MOVING | {"margins": "skewstudent"},
    "t margins, t copula": {},
}


def data_sets(folder):
    """(name, whether it was held back while the model was chosen, prices)."""

    def read(name):
        return pd.read_csv(Path(folder, f"{name}.csv"), index_col=0, parse_dates=True)

    indices = pd.DataFrame(
        {"SP500": sp500.load()["Adj Close"], "NASDAQ": nasdaq.load()["Adj Close"]}
    )
    yield "8 currencies", False, jtail.demo_prices()
    yield "S&P 500, Nasdaq", False, indices
    yield "S&P 500, oil", True, indices[["SP500"]].join(wti.load()).dropna()
    if folder is None:
        return
    shares = read("german_stocks_1974_1996")
    yields = read("fed_h15_treasury")[["2Y", "5Y", "10Y", "30Y"]].dropna()
    yield "10 German shares", False, shares.iloc[:, ::2]
    yield "DEM, GBP", False, read("dem_gbp_1979_1994")
    yield "4 zero-coupon Treasuries", False, np.exp(-yields * [2, 5, 10, 30] / 100)
    yield "10 other German shares", True, shares.iloc[:, 1::2]
    yield "DAX, Dow", True, read("dax_dow_1998_2004")
    yield "DEM, JPY", True, read("dem_jpy_1989_2001")
    yield "BMW, Deutsche Bank", True, np.exp(read("bmw_deutsche_log_returns").cumsum())


def baseline(pnl):
    """[day, level]: a GJR filter of the P&L, with the quantile of its last 750 residuals."""
    found, unit = [], pnl[:FIRST].std()
    for row in range(FIRST, len(pnl), EVERY):
        x = pnl[row - FIRST : row + EVERY] / unit
        params = arch_model(x[:FIRST], o=1, dist="t", rescale=False).fit(disp="off").params
        run = arch_model(x, o=1, dist="t", rescale=False).fix(params)
        for day, size in enumerate(run.conditional_volatility[FIRST:]):
            quantiles = np.quantile(run.std_resid[day : day + FIRST], 1 - LEVELS)
            found.append(-unit * (params["mu"] + size * quantiles))
    return np.array(found)


def cases(prices, models):
    """For each model, portfolio and level: the quantile loss over the baseline's, and the test."""
    count, days = prices.shape[1], len(prices) - 1 - FIRST
    weights = np.array([np.ones(count), (-1.0) ** np.arange(count)]) / count
    pnl = prices.pct_change().to_numpy()[1:] @ weights.T
    forecasts = {"baseline": np.stack([baseline(own) for own in pnl.T], 1)}
    for name in models:
        found = jtail.forecast(prices, weights, level=LEVELS, model=MODELS[name], days=days)
        forecasts[name] = found.backtest.var
    losses = -pnl[FIRST:, :, None]
    for name, var in forecasts.items():
        scores = [risk.quantile_loss(losses, own, LEVELS) for own in (var, forecasts["baseline"])]
        passes = risk.conditional_coverage(losses > var, LEVELS).p_value > 0.05
        for p, k in np.ndindex(passes.shape):
            yield name, bool(p), scores[0][p, k] / scores[1][p, k], passes[p, k]


def show(title, groups):
    print(f"\n| {title} | Quantile loss | Long | Hedged | Held back | Coverage passes |")
    print("|---" * 6 + "|")
    for name, own in groups:
        parts = own, own[~own.hedged], own[own.hedged], own[own.held_back]
        cells = [f"{part.loss.mean():.3f}" if len(part) else "" for part in parts]
        print("|", " | ".join([name, *cells]), f"| {own.passes.sum()} of {len(own)} |")


def main(folder=None, only=None, quick=False):
    models = only or [name for name in MODELS if not quick or isinstance(MODELS[name], str)]
    rows = FIRST + 1 + 50 if quick else None
    sets = [(name, held_back, prices.iloc[:rows]) for name, held_back, prices in data_sets(folder)]
    warnings.simplefilter("ignore")
    table = pd.DataFrame(
        [
            (f"{name}, {len(prices) - 1 - FIRST:,} days", held_back, *case)
            for name, held_back, prices in sets
            for case in cases(prices, models)
        ],
        columns=["data", "held_back", "model", "hedged", "loss", "passes"],
    )
    show("Model", table.groupby("model", sort=False))
    show("Data", table[table.model == "recommended"].groupby("data", sort=False))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", nargs="?", help="where the data files are")
    parser.add_argument(
        "--only", nargs="+", choices=MODELS, metavar="MODEL", help="of: %(choices)s"
    )
    parser.add_argument("--quick", action="store_true", help="50 days, and no copulas unless named")
    main(**vars(parser.parse_args()))
