"""How often the 95% interval of a 100-year level holds the truth, for the flood families.

Each record has 40 annual maxima. Run: python examples/flood_levels.py [records]
"""

import sys
import warnings

import numpy as np
from scipy import stats

import jtail

RECORDS = int(sys.argv[1]) if len(sys.argv) > 1 else 400
QUANTILES = {
    "gev": stats.genextreme(-0.15, 100, 30).ppf,
    "generalisedlogistic": stats.fisk(5, 0, 100).ppf,
    "pearson3": stats.pearson3(1.0, 100, 30).ppf,
    "logpearson3": lambda p: np.exp(stats.pearson3(0.3, 5, 0.5).ppf(p)),
}

warnings.simplefilter("ignore", jtail.JtailWarning)
print(f"{'family':20} {'method':9} {'holds':>6} {'too low':>8} {'too high':>9}")
for family, quantile in QUANTILES.items():
    records, truth = quantile(np.random.default_rng(0).uniform(size=(RECORDS, 40))), quantile(0.99)
    for method in ("lmoments", "mle"):
        found = [jtail.fit_margin(x, family, method).return_level_interval(100) for x in records]
        low, high = np.array([(own.low, own.high) for own in found]).T
        holds = np.mean((low <= truth) & (truth <= high))
        misses = f"{np.mean(high < truth):8.1%} {np.mean(low > truth):9.1%}"
        print(f"{family:20} {method:9} {holds:6.1%} {misses}", flush=True)
