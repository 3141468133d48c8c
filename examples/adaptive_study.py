"""Härdle's two Gumbel paths (Figures 38 and 39), and the false alarms when nothing changes.

    python examples/adaptive_study.py FOLDER [REPLICATIONS] [--quick]

Errors count from row 30. A fixed window uses all earlier rows until it is full. The delay is the
median number of rows until an estimate is nearer the new theta than the old; a change that is
missed counts as the whole of its segment. The false alarms take about a quarter of an hour.
"""

import argparse
import itertools
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jtail
from jtail import changepoint, copulas

PATHS = [np.repeat([1.0, 5, 1], 60), np.repeat([1.5, 6, 3, 1], [260, 60, 60, 60])]


@jax.jit
def moving_window(u, window):
    def at(row):
        rows = np.arange(len(u))
        weights = (rows < row) & (rows >= row - window)
        return jtail.inference.estimate(u, "gumbel", weights=weights).params["copula.theta"]

    return jax.lax.map(at, np.maximum(np.arange(len(u)), 30))


def scores(estimates, truth):
    """From estimates[replication, row]."""
    row = {"mean absolute error": np.abs(estimates - truth)[:, 30:].mean()}
    edges = [*np.flatnonzero(np.diff(truth)) + 1, len(truth)]
    for first, last in itertools.pairwise(edges):
        old, new, part = truth[first - 1], truth[first], estimates[:, first:last]
        nearer = np.c_[np.abs(part - new) < np.abs(part - old), np.ones(len(part), bool)]
        row[f"delay {old:g} to {new:g}"] = np.median(nearer.argmax(1))
    return row


def false_alarms(theta, margins, samples, draws):
    """How often the single test of 120 rows rejects, and the search of 30, 60 and 120 rows."""
    u = np.asarray(copulas.Gumbel(theta).sample(jax.random.key(1), (samples, 120)))
    single = [
        changepoint.likelihood_ratio(own, margins=margins, draws=199, seed=seed).p_value <= 0.05
        for seed, own in enumerate(u)
    ]
    # Laid end to end, every 120th row looks back on a sample of its own.
    long = changepoint.adaptive(u.reshape(-1, 2), max_length=120, margins=margins, draws=draws)
    return {"single, 5%": np.mean(single), "adaptive, 4.375%": long.changed[120::120].mean()}


def main(folder, replications=100, quick=False):
    replications, draws = (2, 200) if quick else (replications, None)
    jax.config.update("jax_enable_x64", True)
    Path(folder).mkdir(parents=True, exist_ok=True)
    for number, truth in enumerate(PATHS[:1] if quick else PATHS, 38):
        samples = np.asarray(copulas.Gumbel(truth).sample(jax.random.key(0), (replications,)))
        results = [changepoint.adaptive(u, draws=draws) for u in samples]
        table = {"adaptive": scores(np.array([result.theta for result in results]), truth)}
        for window in (30, 120, 250):
            estimates = np.array([moving_window(u, window) for u in samples])
            table[f"window {window}"] = scores(estimates, truth)
        print(f"Figure {number}\n{pd.DataFrame(table).T.round(3).to_string()}")
        results[0].plot(truth).savefig(Path(folder, f"figure_{number}.png"), dpi=100)
    cases = [(theta, margins) for margins in ("uniform", "ranks") for theta in (1.0, 1.2, 5.0)]
    cases, repeats = (cases[:1], 3) if quick else (cases, 20 * replications)
    rates = {case: false_alarms(*case, repeats, draws) for case in cases}
    print(f"False alarms\n{pd.DataFrame(rates).T.round(4)}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", help="where the pictures go")
    parser.add_argument("replications", nargs="?", type=int, default=100, help="default: 100")
    parser.add_argument(
        "--quick", action="store_true", help="one path and one case, with few draws"
    )
    main(**vars(parser.parse_args()))
