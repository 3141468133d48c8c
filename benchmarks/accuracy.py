"""The time to a given error in 99% ES, against an earlier commit in the same run.

    python benchmarks/accuracy.py [--against fce2c17] [--rounds 3]

The model is the default one, a t copula with t margins, fitted to eight currencies. The errors are
the spreads over seeds, not those that the results state. The earlier code draws plainly, so the
time that it needs goes with one over the square of the error. It fails under the floor.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import warnings

import numpy as np
from waiting import ROOT, earlier_source

from measure import peak_megabytes, timed

FLOOR, SEEDS, DRAWS = 20, 200, (10_000, 100_000)


def side(draws):
    """Print the figures of whichever jtail this process finds."""
    import jtail

    warnings.simplefilter("ignore")
    model = jtail.fit(jtail.log_returns(jtail.demo_prices()).iloc[-2000:]).model
    first, *later = (
        timed(lambda seed=seed: jtail.value_at_risk(model, draws=draws, seed=seed))
        for seed in range(SEEDS + 1)
    )
    es = [found.es[0, 0] for found, _ in later]
    seconds = statistics.median(seconds for _, seconds in later)
    figures = np.mean(es), np.std(es, ddof=1) / np.mean(es), seconds, first[1], peak_megabytes()
    print(json.dumps(figures))


def measured(source, draws):
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"PYTHONPATH": str(source), "JTAIL_CACHE_DIR": folder}
        command = [sys.executable, __file__, "--side", str(draws)]
        return json.loads(subprocess.check_output(command, cwd=folder, env=environment))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", default="fce2c17", help="a commit")
    parser.add_argument("--rounds", type=int, default=3, help="each figure is their median")
    parser.add_argument("--side", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.side:
        return side(options.side)
    with tempfile.TemporaryDirectory() as scratch:
        jobs = [(earlier_source(options.against, scratch), 100_000), *((ROOT, n) for n in DRAWS)]
        rounds = [[measured(*job) for job in jobs] for _ in range(options.rounds)]
    print("| Code | Draws | Error | Time | Ratio at that error | First call | Peak MB |")
    print("|---" * 7 + "|")
    figures = np.median(rounds, 0)
    ratios = figures[0, 1] ** 2 * figures[0, 2] / (figures[:, 1] ** 2 * figures[:, 2])
    for (source, draws), (es, error, seconds, first, memory), ratio in zip(
        jobs, figures, ratios, strict=True
    ):
        if abs(es / figures[0, 0] - 1) > 4 * np.hypot(error, figures[0, 1]) / SEEDS**0.5:
            raise SystemExit(f"the mean ES differs: {es} against {figures[0, 0]}")
        name = "today's" if source == ROOT else options.against
        shown = f"**{float(f'{ratio:.2g}'):,.0f}x**" * (source == ROOT)
        print(
            f"| {name} | {draws:,} | {100 * error:.2g}% | {1000 * seconds:.0f} ms | {shown} |"
            f" {first:.1f} s | {memory:,.0f} |"
        )
    sys.exit(0 if ratios[1:].min() >= FLOOR else "a ratio is under its floor")


if __name__ == "__main__":
    main()
