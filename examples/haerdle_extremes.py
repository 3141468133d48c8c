"""The first part of Härdle's talk: three German shares, and the yen (Figures 7 to 9).

    python examples/haerdle_extremes.py GERMAN_STOCKS.csv JPY_USD.csv FOLDER

The shares are QuantLet's, and the yen is from the Federal Reserve's H.10. Plots go into the folder.
"""

import sys
from pathlib import Path

import pandas as pd

import jtail
from jtail import extremes, plot


def shares(path):
    prices = jtail.read_table(path, ["ALLIANZ", "COMMERZBANK", "DAIMLER"])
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


def main(shares_path, yen_path, folder):
    yen = jtail.log_returns(jtail.read_table(yen_path))
    figures = {
        "yen_pp": plot.pp(yen),
        "yen_qq": plot.qq(yen),
        "yen_mean_excess": plot.mean_excess(yen, k=200),
    }
    Path(folder).mkdir(parents=True, exist_ok=True)
    for name, figure in (shares(shares_path) | figures).items():
        figure.savefig(Path(folder, f"{name}.png"), dpi=120)


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) == 4 else sys.exit(__doc__)
