"""The time to a 1% error in 99.9% ES, against plain simulation in NumPy; and a large book.

    python benchmarks/credit.py

Each side's time is scaled by the square of its error: the spread over seeds for jtail, and the
usual formula for NumPy.
"""

import numpy as np
from scipy import stats

from measure import in_processes, peak_megabytes, timed

PEER_DRAWS, OUR_DRAWS = 100_000, 2000


def book(loans):
    rng = np.random.default_rng(0)
    chances = np.exp(rng.uniform(np.log(0.001), np.log(0.05), loans))
    return chances, rng.lognormal(0, 1, loans), 0.45, rng.uniform(0.25, 0.5, loans)


def ours(job):
    from jtail import credit

    loans, df, draws, seeds = job
    runs = [
        timed(lambda s=seed: credit.portfolio_loss(*book(loans), df, 0.999, draws, s).es[0])
        for seed in range(seeds)
    ]
    es, seconds = np.transpose(runs)
    return es.mean(), es.std() / es.mean(), np.median(seconds), seconds[0], peak_megabytes()


def plain(df):
    chances, exposure, lgd, loading = book(10_000)
    own, rng, losses = np.sqrt(1 - loading**2), np.random.default_rng(), []
    limits = np.float32([stats.t.ppf(chances, df or np.inf) / own, -loading / own])
    size = np.float32(exposure * lgd)
    for _ in range(PEER_DRAWS // 20):
        scale = np.sqrt(rng.chisquare(df, 20) / df) if df else np.ones(20)
        shared = np.float32(np.c_[scale, rng.normal(size=20)])
        losses.append((rng.standard_normal((20, 10_000), np.float32) < shared @ limits) @ size)
    return np.concatenate(losses)


def main():
    for df in (None, 5):
        [(es, error, seconds, first, memory)] = in_processes(ours, (10_000, df, OUR_DRAWS, 30))
        parts, peer_seconds = timed(lambda df=df: in_processes(plain, df, 2))
        losses = np.concatenate(parts)
        excess = np.maximum(losses - np.quantile(losses, 0.999), 0) / 0.001
        expected = np.quantile(losses, 0.999) + excess.mean()
        peer_seconds *= (excess.std() / len(losses) ** 0.5 / expected / 0.01) ** 2
        # The pilot runs take as long for any accuracy, so a smaller error earns nothing.
        seconds *= max(error / 0.01, 1) ** 2
        print(
            f"10,000 loans, df {df}: ES {es:.1f} against {expected:.1f}\n  jtail {seconds:.2f} s"
            f" (error {error:.2%}), first call {first:.1f} s, {memory:.0f} MB\n  NumPy on two cores"
            f" {peer_seconds:.1f} s: {peer_seconds / seconds:.0f}x"
        )
    [(*_, first, memory)] = in_processes(ours, (100_000, 5, 100_000, 1))
    print(f"100,000 loans, 100,000 draws: {first:.0f} s, {memory:.0f} MB")


if __name__ == "__main__":
    main()
