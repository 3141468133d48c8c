"""Rolling backtests, against the same loops in `peers.py`.

    python benchmarks/backtests.py [DEM_GBP.csv]

Without that file, the ECB dollar and pound stand in. Each side runs in a fresh process with no
compilation cache, and its time per day is the best of three runs.
"""

import multiprocessing
import sys

import numpy as np

import jtail

import peers
from measure import in_processes, peak_megabytes, timed

UNITS = np.array([[1, 1], [1, 2], [2, 1], [2, 3], [3, 2], [-1, 2], [1, -2], [-2, 1], [2, -1]])


def jobs(path):
    ecb = jtail.demo_prices()
    pair = jtail.read_table(path) if path else ecb[["USD", "GBP"]].iloc[-3720:]
    levels = np.array([0.95, 0.99, 0.995, 0.999])
    yield {
        "title": f"Gumbel, normal margins, {'/'.join(pair.columns)}",
        "prices": pair.to_numpy(),
        "ours": {"units": UNITS, "copula": "gumbel", "margins": "normal", "fixed": {"loc": 0}},
        "peer": (peers.gumbel_backtest, UNITS),
        "window": 250,
        "levels": levels,
        "key": "copula.theta",
        "peer_days": 400,
    }
    yield {
        "title": "t copula, t margins, 8 currencies",
        "prices": ecb.to_numpy()[3600:5101],  # through January 2015
        "ours": {},
        "peer": (peers.student_backtest, np.full((1, 8), 1 / 8)),
        "window": 500,
        "levels": levels[1:2],
        "key": "copula.df",
        "peer_days": 60,
    }


def run_ours(job):
    def run():
        settings = {"window": job["window"], "level": job["levels"], "progress": False}
        return jtail.backtest(job["prices"], **job["ours"], **settings)

    result, first = timed(run)
    per_day = min(timed(run)[1] for _ in range(3)) / len(result.var)
    return (result.var, result.es, result.params[job["key"]]), per_day, first, peak_megabytes()


def run_peer(job):
    function, held = job["peer"]
    days = range(job["peer_days"])
    runs = [
        timed(lambda: function(job["prices"], days, held, job["window"], job["levels"], 10_000))
        for _ in range(3)
    ]
    return runs[0][0], min(seconds for _, seconds in runs) / len(days), peak_megabytes()


def main(path=None):
    cores = multiprocessing.cpu_count()
    for job in jobs(path):
        [(ours, per_day, first, memory)] = in_processes(run_ours, job)
        [(theirs, peer_per_day, peer_memory)] = in_processes(run_peer, job)
        shared = np.mean([run[1] for run in in_processes(run_peer, job, cores)]) / cores
        ratios = [a[: len(b)] / b for a, b in zip(ours, theirs, strict=True)]
        print(
            f"{job['title']}, {len(ours[0]):,} days\n"
            f"  jtail {1e3 * per_day:.2f} ms a day, first call {first:.1f} s, {memory:.0f} MB\n"
            f"  peer {1e3 * peer_per_day:.2f} ms a day, {peer_memory:.0f} MB: "
            f"{peer_per_day / per_day:.1f}x\n"
            f"  peer split over {cores} processes: {shared / per_day:.1f}x\n"
            f"  mean ratio of VaR {ratios[0].mean():.4f}, of ES {ratios[1].mean():.4f}; "
            f"{job['key']} differs by at most {np.abs(ratios[2] - 1).max():.1e}"
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
