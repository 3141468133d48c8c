"""Hsing, Klüppelberg and Kuhn's study of the swap rates of 2001, on Treasury yields instead.

    python examples/treasury_tails.py TREASURY.csv FOLDER [--quick]

The file is the Federal Reserve's H.15, with columns such as 3M and 10Y. Each pair stands beside
normal data of the same means and covariances.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib import pyplot

import jtail
from jtail import dependence, plot

PAIRS = [["20Y", "30Y"], ["3M", "6M"], ["3M", "30Y"]]
TRIPLES = {"near": ["5Y", "7Y", "10Y"], "far": ["3M", "2Y", "30Y"]}
ANGLES = np.arange(1, 200) * np.pi / 400


def main(path, folder, quick=False):
    Path(folder).mkdir(parents=True, exist_ok=True)
    changes = jtail.differences(jtail.read_table(path).loc["2001"].dropna())
    draws = np.random.default_rng(0).multivariate_normal(
        changes.mean(), changes.cov(), len(changes)
    )
    normal = pd.DataFrame(draws, columns=changes.columns)

    def rho(x, **options):
        return dependence.tail_function(x, ANGLES, epsilon=0.06, tail="lower", **options)

    pairs, triples = (PAIRS[:1], {"near": TRIPLES["near"]}) if quick else (PAIRS, TRIPLES)
    figure, axes = pyplot.subplots(
        len(pairs), 4, figsize=(17, 4 * len(pairs)), squeeze=False, layout="constrained"
    )
    print(f"{len(changes)} daily changes; rho of falls at pi/4, and its range as printed")
    for row, pair in zip(axes, pairs, strict=True):
        real, simulated = rho(changes[pair], smooth=5), rho(normal[pair], smooth=5)
        printed = rho(changes[pair], printed=True).value
        print(
            f"{'-'.join(pair):8} yields {real.value[99]:.2f}, normal {simulated.value[99]:.2f};"
            f" printed form from {printed.min():.1f} to {printed.max():.1f}"
        )
        phi = dependence.spectral_measure(changes[pair], ANGLES, epsilon=0.06, tail="lower")
        plot.inverse_ranks(changes[pair], "lower", 1, row[0])
        plot.tail_function(real.bootstrap(), ax=row[1])
        plot.tail_function(simulated, ax=row[2])
        row[2].set_title("simulated normal data")
        plot.spectral_measure(phi, row[3])
    figure.savefig(Path(folder, "treasury_pairs.png"), dpi=80)

    for name, three in triples.items():
        surface = dependence.tail_function(changes[three], smooth=3, epsilon=0.06, tail="lower")
        surface.plot().savefig(Path(folder, f"treasury_{name}.png"), dpi=90)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("path", help="the yields")
    parser.add_argument("folder", help="where the pictures go")
    parser.add_argument("--quick", action="store_true", help="one pair, and one surface")
    main(**vars(parser.parse_args()))
