"""How often 95% intervals of a joint return period hold the truth.

python examples/joint_periods_study.py [SAMPLES] [--quick]
"""

import argparse
import warnings

import jax
import numpy as np
import pandas as pd

import jtail
from jtail import Joint, copulas, extremes, margins

KINDS = ("and", "or", "kendall")
TAILS = [margins.GPD(0, 1, 0.1), margins.GPD(0, 1, -0.1)]


def levels_of(model, period, per_year):
    """Those that each variable alone passes once in this many years."""
    return np.array([law.icdf(1 - 1 / (period * per_year)) for law in model.margins])


def report(title, model, per_year, intervals, methods):
    for period in (10, 100):
        levels = levels_of(model, period, per_year)
        cells = []
        for method in methods:
            for kind in KINDS:
                truth = extremes.joint_return_period(model, levels, kind, per_year)
                low, high = intervals(levels, kind, method)
                cells.append(f"{np.mean((low <= truth) & (truth <= high)):.1%}")
        print(f"{title}; {period}-year levels:", *cells, flush=True)


def events(title, copula, years, per_year, thresholds, samples):
    model = Joint(copula, TAILS)
    x = model.sample(jax.random.key(years), (samples, years * per_year))
    fit = extremes.fit_joint_gpd(x, thresholds, type(copula), years=years)

    def intervals(levels, kind, method):
        return extremes.joint_return_period_interval(fit, levels, kind, method=method)

    report(title, model, per_year, intervals, ["simulation", "delta"])


def storms(samples, years=40, per_year=8):
    """Daily records. A storm lasts three days, and reaches the second gauge a day later."""
    model, rng = Joint(copulas.Gumbel(1.5), TAILS), np.random.default_rng(0)
    dates = pd.date_range("1980", periods=round(365.25 * years))
    sizes = np.asarray(model.sample(jax.random.key(1), (samples, 2 * years * per_year)))
    sites = []
    for own in sizes:
        days = rng.integers(1, len(dates) - 2, rng.poisson(years * per_year))
        x = rng.uniform(0, 0.1, (len(dates), 2))
        for lag in (0, 1):
            for step, share in ((-1, 0.7), (0, 1), (1, 0.8)):
                np.maximum.at(x[:, lag], days + step + lag, share * own[: len(days), lag])
        sites.append(pd.DataFrame(x, dates))
    fit = extremes.fit_joint_gpd(sites, [1.3, 1.1], run="48h")

    def intervals(levels, kind, method):
        return extremes.joint_return_period_interval(fit, levels, kind, method=method)

    report(
        "40 years of storms in daily records", model, per_year, intervals, ["simulation", "delta"]
    )


def maxima(samples):
    model = Joint(copulas.Gumbel(2.0), [margins.GEV(0, 1, 0.1), margins.GEV(0, 1, -0.1)])
    records = np.asarray(model.sample(jax.random.key(2), (samples, 60)))
    fits = [jtail.fit(x, "gumbel", "gev", "mle") for x in records]

    def intervals(levels, kind, method):
        return np.transpose([extremes.joint_return_period_interval(f, levels, kind) for f in fits])

    report("60 annual maxima", model, 1, intervals, [None])


def main(samples=500, quick=False):
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jtail.JtailWarning)
    count = 2 if quick else samples
    print('Coverage of "and", "or" and "kendall" by the default method, and then by "delta"')
    events("50 years, 125 peaks each, Gumbel(1.5)", copulas.Gumbel(1.5), 50, 50, "95%", count)
    if quick:
        return
    events("25 years, 50 peaks each, Gumbel(2)", copulas.Gumbel(2.0), 25, 20, "90%", count)
    events("40 years, 200 peaks each, Galambos(0.4)", copulas.Galambos(0.4), 40, 100, "95%", count)
    storms(count)
    maxima(count)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("samples", nargs="?", type=int, default=500, help="default: 500")
    parser.add_argument(
        "--quick", action="store_true", help="2 samples of the first kind of record"
    )
    main(**vars(parser.parse_args()))
