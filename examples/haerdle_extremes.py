"""The first part of Härdle's talk: three German shares, and the yen (Figures 7 to 9).

    python examples/haerdle_extremes.py GERMAN_STOCKS.csv JPY_USD.csv FOLDER [--quick]

The shares are QuantLet's, and the yen is from the Federal Reserve's H.10. Plots go into the folder.
"""

import argparse
from pathlib import Path

import pandas as pd

import jtail
from jtail import extremes, plot


def shares(path, rows):
    prices = jtail.read_table(path, ["ALLIANZ", "COMMERZBANK", "DAIMLER"]).iloc[:rows]
    losses = -jtail.log_returns(prices.assign(PORTFOLIO=prices.sum(axis=1)))
    garch = jtail.fit_garch(losses)
    peaks = extremes.fit_gpd(losses, losses.quantile(0.95))
    filtered = extremes.fit_gpd(garch.residuals, garch.residuals.quantile(0.95))
    table = {
        "Hill's alpha, k = 100": [extremes.hill(losses[name], 100).alpha for name in losses],
        "GPD xi": peaks.params["xi"],
        "99.9% loss, GPD": peaks.quantile(0.999),
        "99.9% loss, observed": losses.quantile(0.999).to_numpy(),
        "99.9% loss, normal": (losses.mean() + 3.0902 * losses.std()).to_numpy(),
        "GARCH persistence": garch.model.persistence,
        "GPD xi of its residuals": filtered.params["xi"],
        "next day's 99.9% loss": garch.params["mu"]
        + garch.next_variance**0.5 * filtered.quantile(0.999),
    }
    print(pd.DataFrame(table, losses.columns).T.round(4))
    allianz = losses["ALLIANZ"]
    return {
        "allianz_autocorrelation": plot.autocorrelation(-allianz),
        "allianz_density": plot.kernel_density(-allianz),
        "allianz_hill": plot.hill(allianz),
        "allianz_peaks": peaks.plot("ALLIANZ"),
    }


def main(shares_path, yen_path, folder, quick=False):
    rows = 1000 if quick else None
    yen = jtail.log_returns(jtail.read_table(yen_path).iloc[:rows])
    figures = {
        "yen_pp": plot.pp(yen),
        "yen_qq": plot.qq(yen),
        "yen_mean_excess": plot.mean_excess(yen, k=200),
    }
    Path(folder).mkdir(parents=True, exist_ok=True)
    for name, figure in (shares(shares_path, rows) | figures).items():
        figure.savefig(Path(folder, f"{name}.png"), dpi=120)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("shares_path", help="the prices of the shares")
    parser.add_argument("yen_path", help="the yen per dollar")
    parser.add_argument("folder", help="where the pictures go")
    parser.add_argument("--quick", action="store_true", help="only the first 1,000 days")
    main(**vars(parser.parse_args()))
