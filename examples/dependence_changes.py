"""When did dependence change between the dollar and the franc, and the mark and the pound?

    python examples/dependence_changes.py FOLDER [DEM_GBP.csv]

The optional file is QuantLet's, behind Härdle's Tables 1 to 4. Returns are filtered by GARCH, since
a change in volatility alone would also look like a change in the copula.
"""

import sys
from pathlib import Path

import jtail
from jtail import changepoint


def main(folder, path=None):
    Path(folder).mkdir(parents=True, exist_ok=True)
    studies = {"franc": (jtail.demo_prices()[["USD", "CHF"]], "gaussian")}
    if path:
        studies["dem_gbp"] = jtail.read_table(path), "gumbel"
    for name, (prices, copula) in studies.items():
        returns = jtail.log_returns(prices)
        results = {
            "single": changepoint.likelihood_ratio(returns, copula, volatility="garch"),
            "segments": changepoint.segment(returns, copula, 0.01, 60, volatility="garch"),
            "adaptive": changepoint.adaptive(returns, copula, volatility="garch"),
        }
        for kind, result in results.items():
            print(result.summary(), end="\n\n")
            result.plot().savefig(Path(folder, f"{name}_{kind}.png"), dpi=100)


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) in (2, 3) else sys.exit(__doc__)
