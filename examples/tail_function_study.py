"""The simulation studies of Hsing, Klüppelberg and Kuhn, on samples of 10,000.

    python examples/tail_function_study.py FOLDER [REPLICATIONS] [--quick]

Each row of a figure has 1 / rank, the smoothed estimate beside the true rho, and its root mean
squared error. The last figures are the max-linear model of three variables.
"""

import argparse
from pathlib import Path

import jax
import numpy as np
from matplotlib import pyplot

from jtail import copulas, dependence, plot
from jtail.dependence import kernels

ROWS, SMOOTH = 10_000, 5
ANGLES = np.arange(1, 100) * np.pi / 200
K = np.floor(np.interp(ANGLES, [np.pi / 4, np.pi / 2], [200, 210]))  # epsilon falls to 1 / 210
LOADINGS = np.array([[0.2, 0.2, 0, 0.6, 0], [0.6, 0, 0.2, 0, 0.2], [0.2, 0.6, 0.2, 0, 0]])


def pareto_maxima(loadings):
    """The papers' model, whose factors are Pareto, and its extreme-value limit."""

    def draw(key):
        factors = jax.random.pareto(key, 1.0, (ROWS, 1, loadings.shape[1]))
        return (factors * loadings[None]).max(-1)

    return draw, copulas.MaxLinear(loadings)


def from_copula(copula):
    return (lambda key: copula.sample(key, (ROWS,))), copula


MODELS = {
    "gumbel": {
        f"Gumbel, lambda = {value}": from_copula(copulas.Gumbel(np.log(2) / np.log(2 - value)))
        for value in (0.3, 0.7, 0.9)
    },
    "pareto": {
        f"Pareto, p = ({p}, {q})": pareto_maxima(np.array([[p, 1 - p, 0], [q, 0, 1 - q]]))
        for p, q in [(0.7, 0.3), (0.5, 0.5), (0.2, 0.8)]
    },
    "normal": {
        f"Normal, rho = {rho}": from_copula(copulas.Gaussian(rho)) for rho in (0.2, 0.5, 0.9)
    },
}


@jax.jit
def estimates(samples):
    """[replicate, angle]."""
    along = jax.vmap(kernels.tail_function, (None, 0, 0))
    return jax.vmap(lambda x: along(kernels.ranks(x), ANGLES, K))(samples)


def root_mean_squared_error(samples, truth):
    box = np.abs(np.subtract.outer(range(len(ANGLES)), range(len(ANGLES)))) <= SMOOTH
    raw = np.concatenate([estimates(samples[j : j + 10]) for j in range(0, len(samples), 10)])
    return np.sqrt(((raw @ box / box.sum(0) - truth) ** 2).mean(0))


def main(folder, replications=100, quick=False):
    Path(folder).mkdir(parents=True, exist_ok=True)
    keys = jax.random.split(jax.random.key(0), 2 if quick else replications)
    print(f"{'root mean squared error':26} {'at pi/4':>8} {'largest':>8}")
    for name, models in [("pareto", MODELS["pareto"])] if quick else MODELS.items():
        figure, axes = pyplot.subplots(3, 3, figsize=(14, 12), layout="constrained")
        for row, (title, (draw, copula)) in zip(axes, models.items(), strict=True):
            samples = np.asarray(jax.vmap(draw)(keys))
            error = root_mean_squared_error(samples, np.asarray(copula.tail_function(ANGLES)))
            print(f"{title:26} {error[49]:8.3f} {error.max():8.3f}")
            plot.inverse_ranks(samples[0], limit=0.1, ax=row[0])
            plot.tail_function(
                dependence.tail_function(samples[0], ANGLES, K, SMOOTH), copula, row[1]
            )
            row[1].set_title(title)
            row[2].plot(ANGLES, error)
            row[2].set(xlabel="angle", title="root mean squared error", ylim=(0, None))
        figure.savefig(Path(folder, f"{name}.png"), dpi=90)

    draw, copula = pareto_maxima(LOADINGS)
    x = draw(keys[0])
    surface = dependence.tail_function(x, dependence.angle_grid(20 if quick else 100, 3), 200, 3)
    gap = np.nanmean(np.abs(surface.value - np.asarray(copula.tail_function(surface.angles))))
    print(f"three variables: mean absolute error {gap:.3f}")
    plot.inverse_ranks(x, limit=0.1).savefig(Path(folder, "max_linear_ranks.png"), dpi=90)
    surface.plot(copula).savefig(Path(folder, "max_linear.png"), dpi=90)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", help="where the pictures go")
    parser.add_argument("replications", nargs="?", type=int, default=100, help="default: 100")
    parser.add_argument(
        "--quick",
        action="store_true",
        help="2 replications of the Pareto models, and a coarse surface",
    )
    main(**vars(parser.parse_args()))
