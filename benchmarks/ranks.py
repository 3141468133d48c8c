"""Rank estimators against SciPy and NumPy.

python benchmarks/ranks.py
"""

import itertools
import tracemalloc

import numpy as np
from scipy import stats

from measure import compare

K = 1000


def data(rows, columns):
    rng = np.random.default_rng(0)
    return rng.standard_t(4, (rows, columns)) + rng.standard_t(4, (rows, 1))


def angles(count=200):
    return (np.arange(count) + 0.5) * np.pi / (2 * count)


def our_rho(x, count=200):
    from jtail import dependence

    return dependence.tail_function(x, angles(count), K).value


def scipy_rho(x):
    first, second = (stats.rankdata(-column) for column in x.T)
    limits = np.minimum(len(x), np.floor(K / np.tan(angles())))
    # Only the first column's extremes can count, and one search serves every angle.
    return np.searchsorted(np.sort(second[first <= K]), limits, "right") / np.minimum(K, limits)


def our_tau(x):
    from jtail import dependence

    return dependence.kendall_tau(x)[np.triu_indices(x.shape[1], 1)]


def scipy_tau(x):
    return np.array([stats.kendalltau(*pair).statistic for pair in itertools.combinations(x.T, 2)])


def main():
    for title, ours, peer, x in [
        ("rho at 200 angles, a million rows", our_rho, scipy_rho, data(10**6, 2)),
        ("tau matrix, 5,000 x 50", our_tau, scipy_tau, data(5000, 50)),
    ]:
        found, expected = compare(title, ours, peer, x, repeats=7)
        print(f"  largest difference {np.abs(found - expected).max():.1e}")
    for count in (200, 20_000):
        x = data(10**6, 2)
        our_rho(x, count)
        tracemalloc.start()
        our_rho(x, count)
        print(
            f"rho at {count:,} angles: {tracemalloc.get_traced_memory()[1] / 2**20:.0f} MB of"
            " arrays"
        )
        tracemalloc.stop()


if __name__ == "__main__":
    main()
