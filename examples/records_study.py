"""How often 95% intervals for extremes hold the truth, on short, clustered and rounded records.

python examples/records_study.py [SAMPLES] [--quick]
"""

import argparse
import warnings

import numpy as np
from scipy import signal, stats

import jtail
from jtail import extremes

DAYS = round(50 * 365.25)


def report(name, bounds, truth):
    low, high = np.asarray(bounds.low), np.asarray(bounds.high)
    known = ~np.isnan(low + high)
    above, below = (low[known] > truth).mean(), (high[known] < truth).mean()
    print(
        f"{name:58} covers {1 - above - below:6.1%}; too high {above:5.1%}, too low {below:5.1%}"
        f" ({known.sum()} samples)",
        flush=True,
    )


def short(rng, samples):
    law = stats.genextreme(-0.15, 100, 30)
    x = law.rvs((25, samples), rng)
    for method, intervals in [("lmoments", ["simulation", "delta"]), ("mle", ["profile", "delta"])]:
        fit = extremes.fit_gev(x, method)
        for how in intervals:
            level = fit.return_level_interval(100, method=how)
            report(f"25 maxima, {method}, {how}: 100-year level", level, law.ppf(0.99))
            report(f"25 maxima, {method}, {how}: xi", fit.interval("xi", method=how), 0.15)
    law = stats.genpareto(0.15, 0, 30)
    fit = extremes.fit_gpd(law.rvs((40, samples), rng), 0, "lmoments", years=20)
    report("40 peaks, lmoments: 100-year level", fit.return_level_interval(100), law.isf(1 / 200))


def clustered(rng, samples):
    """Daily flow of 50 exp(0.6 z), with z an AR(1) of 0.95 and unit variance."""
    noise = rng.normal(size=(DAYS + 300, samples))
    z = signal.lfilter([(1 - 0.95**2) ** 0.5], [1, -0.95], noise, axis=0)[300:]
    flow = 50 * np.exp(0.6 * z)
    for run in (None, 10):
        fit = extremes.fit_gpd(flow, 155, run=run, years=50)
        report(f"clustered flow, run={run}: 100-year level", fit.return_level_interval(100), 486)
        for p in (0.99, 0.999):
            truth = 50 * np.exp(0.6 * stats.norm.ppf(p))
            for how in ("profile", "delta"):
                bounds = fit.quantile_interval(p, method=how)
                report(f"clustered flow, run={run}, {how}: quantile {p}", bounds, truth)


def rounded(rng, samples):
    x = rng.exponential(3, (DAYS, samples)).round()
    fit = extremes.fit_gpd(x, years=50)
    bounds = fit.return_level_interval(100)
    report("whole numbers, automatic threshold: 100-year level", bounds, 3 * np.log(2 * DAYS))


def main(samples=1000, quick=False):
    warnings.simplefilter("ignore", jtail.JtailWarning)
    count = 5 if quick else samples
    short(np.random.default_rng(1), count)
    clustered(np.random.default_rng(2), count // 2)
    rounded(np.random.default_rng(3), count // 5)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("samples", nargs="?", type=int, default=1000, help="default: 1000")
    parser.add_argument(
        "--quick", action="store_true", help="5 samples of short records, and fewer of the others"
    )
    main(**vars(parser.parse_args()))
