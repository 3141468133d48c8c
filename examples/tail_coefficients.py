"""Härdle's Figures 43 to 45: how often two losses come together.

    python examples/tail_coefficients.py BMW_DEUTSCHE_RETURNS.csv DEM_JPY.csv FOLDER [--quick]

The shares' log returns are QuantLet's, and the rates are the Federal Reserve's H.10. Both stand in
for his data, so the published values are a guide only.
"""

import argparse
from pathlib import Path

import jtail
from jtail import dependence, plot


def main(shares, rates, folder, quick=False):
    Path(folder).mkdir(parents=True, exist_ok=True)
    studies = {
        "bmw_deutsche": (jtail.read_table(shares), 90, 0.31),
        "dem_jpy": (jtail.log_returns(jtail.read_table(rates)), 60, 0.17),
    }
    for name, (returns, k, published) in studies.items():
        returns = returns.iloc[: 500 if quick else None]
        his = dependence.tail_coefficient(returns, k, "lower").bootstrap()
        chosen = dependence.tail_coefficient(returns, tail="lower").bootstrap()
        parametric = dependence.elliptical_tail_coefficient(returns)
        eta = dependence.tail_independence(returns, tail="lower")
        print(
            f"{name}, {len(returns):,} returns; published {published} at k = {k}\n"
            f"  at that k {his.value:.2f} ({his.low:.2f} to {his.high:.2f})\n"
            f"  on the plateau {chosen.value:.2f}, at k = {chosen.k}\n"
            f"  Schmidt's parametric {parametric.value:.2f} (alpha {parametric.alpha:.2f})\n"
            f"  eta {eta.value:.2f}, p {eta.p_value:.2f}"
        )
        chosen.plot().savefig(Path(folder, f"{name}_coefficient.png"), dpi=100)
        plot.copula_corner(returns).savefig(Path(folder, f"{name}_corner.png"), dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("shares", help="their log returns")
    parser.add_argument("rates", help="the exchange rates")
    parser.add_argument("folder", help="where the pictures go")
    parser.add_argument("--quick", action="store_true", help="only the first 500 days")
    main(**vars(parser.parse_args()))
