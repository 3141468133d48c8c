"""Remake the values in tests/reference without jtail, and compare them with those that are there.

    python tests/make_reference.py [DEM_GBP.csv] [--write]

It prints the largest difference in each column, and fails if one is beyond its tolerance. With
`--write` it rewrites the files instead. It takes about three minutes.

The CSV files come from the defining formulas, in mpmath at 60 digits or more. Their first columns
are the inputs, which are read as doubles and kept: for a new case, add a row of inputs and write.

dem_gbp.json needs the prices behind Härdle's Tables 1 to 4 (QuantLet's `XFGmvol01/fx.dat`, with the
columns date, DEM and GBP), and is passed over without them. Its fits come from SciPy's root finder,
and its rates of exceedance from quadrature. The portfolios, the levels, the window and all that is
named "published" are the paper's, and stay.

These are not remade here:

- interface.tsv is what `python tests/interface.py` printed in the checkout of a release.
- tests/format_1 and tests/format_2 hold objects that jtail saved when each format was new. Each
  answers.txt has what that same code gave for the calls in `saved_uses.py`. They show that old
  files still open, so they must never be written again.
- evd_pairs.json and switching.json come from R, by the scripts beside them.
"""

import argparse
import copy
import csv
import json
import re
import sys
from pathlib import Path

import mpmath as mp
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import special
from scipy.optimize import elementwise

import oracles

FOLDER = Path(__file__).parent / "reference"
TOLERANCE = 1e-14  # relative, for the CSV files


def slope(function, x):
    """A central difference, which keeps about 40 of 60 digits."""
    step = mp.mpf(10) ** -20
    return (function(x + step) - function(x - step)) / (2 * step)


def archimedean(family, theta, u):
    *values, conditional = oracles.archimedean(family, theta, u)
    return *values, conditional if len(u) == 2 else None


def gev_gpd(family, xi, x):
    def reduced(xi):
        return mp.log1p(xi * x) / xi if xi else x

    def log_prob(xi):
        return -(1 + xi) * reduced(xi) - (mp.exp(-reduced(xi)) if family == "GEV" else 0)

    cdf = mp.exp(-mp.exp(-reduced(xi))) if family == "GEV" else -mp.expm1(-reduced(xi))
    return cdf, log_prob(xi), slope(log_prob, xi)


def student_icdf(df, p):
    """The root is sought between logs, in which the tail is nearly a straight line."""
    tail = min(p, 1 - p)
    start = mp.log(-special.stdtrit(float(df), float(tail)))
    root = mp.findroot(
        lambda y: mp.log(oracles.student_tail(df, mp.exp(y)) / tail), (start, start + 1e-9)
    )
    return mp.sign(p - 0.5) * mp.exp(root)


def student_quantile(df, p):
    return student_icdf(df, p), slope(lambda df: student_icdf(df, p), df)


def student_log_density(df, dim, distance):
    """Of a t law whose scatter has determinant 1, at this squared Mahalanobis distance."""
    norm = mp.loggamma((df + dim) / 2) - mp.loggamma(df / 2) - dim * mp.log(df * mp.pi) / 2
    return norm - (df + dim) / 2 * mp.log1p(distance / df)


def student_copula(rho, df, u):
    def log_prob(rho, df):
        x, y = (student_icdf(df, p) for p in u)
        distance = (x * x - 2 * rho * x * y + y * y) / (1 - rho**2)
        joint = student_log_density(df, 2, distance) - mp.log(1 - rho**2) / 2
        return joint - student_log_density(df, 1, x * x) - student_log_density(df, 1, y * y)

    by_rho, by_df = slope(lambda r: log_prob(r, df), rho), slope(lambda n: log_prob(rho, n), df)
    return log_prob(rho, df), by_rho, by_df


# Each file's formula, and how many of its columns are inputs.
TABLES = {
    "archimedean.csv": (archimedean, 3),
    "gev_gpd.csv": (gev_gpd, 3),
    "student_copula.csv": (student_copula, 3),
    "student_quantile.csv": (student_quantile, 2),
}


def read(name):
    with open(FOLDER / name, newline="") as file:
        return list(csv.DictReader(file))


def remake(name, row):
    """The row, as text, with all but its inputs computed anew."""

    def parse(key):
        if key == "family":
            return row[key]
        numbers = [mp.mpf(float(text)) for text in row[key].split()]
        return numbers if key == "u" else numbers[0]

    formula, count = TABLES[name]
    with mp.workdps(60):
        values = formula(*map(parse, list(row)[:count]))
    texts = ["" if value is None else repr(float(value)) for value in values]
    return row | dict(zip(list(row)[count:], texts, strict=True))


def difference(old, new):
    """Relative, between two cells. It is infinite if only one of them is a finite number."""
    if old == new:
        return 0.0
    old, new = float(old or "nan"), float(new or "nan")
    if not np.isfinite([old, new]).all():
        return np.inf
    return abs(new - old) / (max(abs(old), abs(new)) or 1)


def gumbel_log_conditional(theta, x, y):
    """log dC/dv, at x = -log u and y = -log v."""
    norm = (x**theta + y**theta) ** (1 / theta)
    return y - norm + (theta - 1) * np.log(y / norm)


def gumbel_log_density(theta, x, y):
    norm = (x**theta + y**theta) ** (1 / theta)
    return x + y - norm + (theta - 1) * np.log(x * y / norm**2) + np.log(1 + (theta - 1) / norm)


def best_theta(objective, z):
    """For each of z[window, row, 2], where the objective's slope in theta is zero."""
    x, y = np.moveaxis(-special.log_ndtr(z), -1, 0)

    def score(theta, index):  # a step in the complex plane gives the slope without cancellation
        return objective(theta[..., None] + 1e-30j, x[index], y[index]).imag.sum(-1) * 1e30

    found = elementwise.find_root(score, (1.0, 20.0), args=(np.arange(len(z)),))
    assert found.success.all()
    return found.x


def chance_below(pnl, holdings, scale, theta):
    """P(P&L < pnl) on each day, with normal log returns `scale * z` and a Gumbel copula for z.

    Given the second z, the P&L is monotone in the first, so one integral is left. Its integrand is
    smooth and decays fast, which suits the trapezoid rule.
    """
    z, step = np.linspace(-8, 8, 801, retstep=True)
    rest = pnl[:, None] - holdings[:, 1:] * np.expm1(scale[:, 1:] * z)
    edge = np.log1p(rest / holdings[:, :1]) / scale[:, :1]
    x, y = -special.log_ndtr(edge), -special.log_ndtr(z)
    below = np.exp(gumbel_log_conditional(theta[:, None], x, y))
    chance = below @ (step * np.exp(-z * z / 2) / np.sqrt(2 * np.pi))
    return np.where(holdings[:, 0] * scale[:, 0] > 0, chance, 1 - chance)


def dem_gbp(old, path):
    new, window = copy.deepcopy(old), old["window"]
    prices = np.loadtxt(path, delimiter=",", skiprows=1, usecols=(1, 2))
    returns = np.diff(np.log(prices), axis=0)

    def fits(windows):
        """Zero-mean normal margins; then true IFM, and what gives the printed tables."""
        scale = np.sqrt((windows**2).mean(1))
        for name, objective in [
            ("ifm", gumbel_log_density),
            ("conditional_objective", gumbel_log_conditional),
        ]:
            yield name, scale, best_theta(objective, windows / scale[:, None])

    (_, [scale], [theta]), (_, _, [conditional]) = fits(returns[None])
    new["static"].update(scale=scale.tolist(), theta=theta, theta_conditional_objective=conditional)
    windows = sliding_window_view(returns[:-1], window, axis=0).swapaxes(1, 2)
    new["forecast_days"] = len(windows)
    today, change = prices[window:-1], np.diff(prices, axis=0)[window:]
    # The copula turned by 180 degrees is that of the negated returns.
    for copula, sign in [("gumbel", 1), ("gumbel180", -1)]:
        for name, scale, theta in fits(sign * windows):
            # A loss exceeds the VaR exactly when its own chance is below 1 - level.
            chances = np.array(
                [
                    chance_below(change @ own, today * own, sign * scale, theta)
                    for own in old["units"]
                ]
            )
            rates = (chances[..., None] < 1 - np.array(old["level"])).mean(1)
            summary = [theta.min(), theta.max(), theta.mean(), np.median(theta)]
            new[copula][name] = {
                "theta_min_max_mean_median": np.round(summary, 5).tolist(),
                "percent": (100 * rates).round(3).tolist(),
            }
    return new


def leaves(tree, path=""):
    for key, value in tree.items():
        if isinstance(value, dict):
            yield from leaves(value, f"{path}{key}.")
        else:
            yield path + key, np.array(value)


def as_json(tree):
    """With each innermost list on one line."""
    text = json.dumps(tree, indent=1)
    return re.sub(r"\[[^\[\]]*\]", lambda found: json.dumps(json.loads(found[0])), text) + "\n"


def report(name, key, gap, tolerance):
    agrees = bool(gap <= tolerance)
    print(f"{name:21} {key:58} {gap:8.1e}{'' if agrees else '  DIFFERS'}", flush=True)
    return agrees


def main(prices=None, write=False):
    agree = []
    print("The largest differences: relative in the CSV files, and absolute in the JSON")
    for name, (_, count) in TABLES.items():
        old = read(name)
        new = [remake(name, row) for row in old]
        for key in list(old[0])[count:]:
            gap = max(difference(a[key], b[key]) for a, b in zip(old, new, strict=True))
            agree.append(report(name, key, gap, TOLERANCE))
        if write:
            lines = [new[0].keys(), *(row.values() for row in new)]
            (FOLDER / name).write_text("".join(",".join(line) + "\n" for line in lines))
    if prices:
        path = FOLDER / "dem_gbp.json"
        old = json.loads(path.read_text())
        new = dem_gbp(old, prices)
        for (key, a), (_, b) in zip(leaves(old), leaves(new), strict=True):
            if "published" not in key and key not in ("units", "level", "window"):
                agree.append(report(path.name, key, np.abs(a - b).max(), 1e-7))
        if write:
            path.write_text(as_json(new))
    else:
        print("dem_gbp.json is passed over: it needs the path of the prices")
    return 0 if write or all(agree) else 1


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("prices", nargs="?", help="those of the mark and the pound")
    parser.add_argument("--write", action="store_true", help="rewrite the files")
    sys.exit(main(**vars(parser.parse_args())))
