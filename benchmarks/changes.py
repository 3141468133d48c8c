"""Change points, against refitting both sides of every split with pyvinecopulib.

    python benchmarks/changes.py [DEM_GBP.csv]

Without that file, the ECB dollar and pound stand in. The peer scans 100 samples, and its time is
scaled to the 5,000 of a critical value.
"""

import itertools
import sys

import numpy as np

from measure import compare, in_processes, peak_megabytes, timed

ROWS, TRIM, DRAWS, PEER_DRAWS = 120, 10, 5000, 100
SEEDS = itertools.count()  # a repeated call would be answered from the cache


def our_critical_value(theta):
    from jtail import changepoint

    return changepoint.critical_value("gumbel", theta, ROWS, draws=DRAWS, seed=next(SEEDS))


def peer_scans(theta):
    import pyvinecopulib as pv

    truth = pv.Bicop(family=pv.BicopFamily.gumbel, parameters=np.array([[theta]]))
    copula, controls = pv.Bicop(family=truth.family), pv.FitControlsBicop(parametric_method="mle")

    def loglik(u):
        copula.fit(np.asfortranarray(u), controls)
        return copula.loglik()

    samples = [truth.sample(ROWS, seeds=[seed]) for seed in range(PEER_DRAWS)]
    splits = range(TRIM, ROWS - TRIM + 1)
    return samples, [
        max(loglik(u[:k]) + loglik(u[k:]) for k in splits) - loglik(u) for u in samples
    ]


def adaptive_path(path):
    import jtail

    prices = jtail.read_table(path) if path else jtail.demo_prices()[["USD", "GBP"]].iloc[-3720:]
    returns = jtail.log_returns(prices)
    seconds = timed(lambda: jtail.changepoint.adaptive(returns, margins="ranks", progress=False))[1]
    return len(returns), seconds, peak_megabytes()


def main(path=None):
    title = f"critical value from {DRAWS:,} samples of {ROWS} rows"
    limit, (samples, expected) = compare(
        title, our_critical_value, peer_scans, 2.0, 5, 1, DRAWS / PEER_DRAWS
    )
    [(rows, seconds, memory)] = in_processes(adaptive_path, path)
    from jtail import changepoint

    gaps = np.subtract([changepoint.likelihood_ratio(u).statistic for u in samples], expected)
    print(
        f"  {limit:.3f}; on the peer's samples the statistics differ by {gaps.min():.1e} to"
        f" {gaps.max():.1e}"
    )
    print(f"adaptive path of {rows:,} returns: {seconds:.0f} s in a new process, {memory:.0f} MB")


if __name__ == "__main__":
    main(*sys.argv[1:])
