"""When did dependence change between the dollar and the franc, and the mark and the pound?

    python examples/dependence_changes.py FOLDER [DEM_GBP.csv] [--quick]

The optional file is QuantLet's, behind Härdle's Tables 1 to 4. Returns are filtered by GARCH, since
a change in volatility alone would also look like a change in the copula.
"""

import argparse
from pathlib import Path

import jtail
from jtail import changepoint


def main(folder, path=None, quick=False):
    Path(folder).mkdir(parents=True, exist_ok=True)
    studies = {"franc": (jtail.demo_prices()[["USD", "CHF"]], "gaussian")}
    if path:
        studies["dem_gbp"] = jtail.read_table(path), "gumbel"
    size = {"draws": 200} if quick else {}
    for name, (prices, copula) in [studies.popitem()] if quick else studies.items():
        returns = jtail.log_returns(prices).iloc[-300 if quick else 0 :]
        results = {
            "single": changepoint.likelihood_ratio(returns, copula, volatility="garch", **size),
            "segments": changepoint.segment(returns, copula, 0.01, 60, volatility="garch", **size),
            "adaptive": changepoint.adaptive(returns, copula, volatility="garch", **size),
        }
        for kind, result in results.items():
            print(result.summary(), end="\n\n")
            result.plot().savefig(Path(folder, f"{name}_{kind}.png"), dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", help="where the pictures go")
    parser.add_argument("path", nargs="?", help="the prices of the mark and the pound")
    parser.add_argument(
        "--quick", action="store_true", help="300 days of the last pair, with few draws"
    )
    main(**vars(parser.parse_args()))
