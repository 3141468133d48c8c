"""How often the 95% interval of a 100-year level holds the truth, for the flood families.

    python examples/flood_levels.py [RECORDS] [--quick]

Each record has 40 annual maxima.
"""

import argparse
import warnings

import numpy as np
from scipy import stats

import jtail

QUANTILES = {
    "gev": stats.genextreme(-0.15, 100, 30).ppf,
    "generalisedlogistic": stats.fisk(5, 0, 100).ppf,
    "pearson3": stats.pearson3(1.0, 100, 30).ppf,
    "logpearson3": lambda p: np.exp(stats.pearson3(0.3, 5, 0.5).ppf(p)),
}


def main(records=400, quick=False):
    warnings.simplefilter("ignore", jtail.JtailWarning)
    print(f"{'family':20} {'method':9} {'holds':>6} {'too low':>8} {'too high':>9}")
    for family, quantile in list(QUANTILES.items())[: 1 if quick else None]:
        u = np.random.default_rng(0).uniform(size=(3 if quick else records, 40))
        maxima, truth = quantile(u), quantile(0.99)
        for method in ("lmoments", "mle"):
            found = [jtail.fit_margin(x, family, method).return_level_interval(100) for x in maxima]
            low, high = np.array([(own.low, own.high) for own in found]).T
            holds = np.mean((low <= truth) & (truth <= high))
            misses = f"{np.mean(high < truth):8.1%} {np.mean(low > truth):9.1%}"
            print(f"{family:20} {method:9} {holds:6.1%} {misses}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("records", nargs="?", type=int, default=400, help="default: 400")
    parser.add_argument("--quick", action="store_true", help="3 records of the first family")
    main(**vars(parser.parse_args()))
