"""Lindskog's 3,000 samples of 90 from a t law with 3 degrees of freedom and a correlation of 0.5.

python examples/kendall_against_pearson.py FOLDER [--quick]
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot

import jtail
from jtail.dependence import kernels


def both(x):
    tau = kernels.kendall_tau(kernels.ranks(x))[0, 1]
    return jnp.sin(jnp.pi / 2 * tau), jnp.corrcoef(x.T)[0, 1]


def main(folder, quick=False):
    law = jtail.Joint(jtail.copulas.StudentT(0.5, 3), jtail.margins.StudentT(3, 0, 1))
    estimates = jax.jit(jax.vmap(both))(law.sample(jax.random.key(0), (100 if quick else 3000, 90)))
    figure, axes = pyplot.subplots(
        2, figsize=(9, 6), sharex=True, sharey=True, layout="constrained"
    )
    for ax, name, values in zip(axes, ["Kendall", "Pearson"], np.array(estimates), strict=True):
        error = np.sqrt(((values - 0.5) ** 2).mean())
        print(f"{name}: mean {values.mean():.3f}, error {error:.3f}, lowest {values.min():.2f}")
        ax.plot(values, linewidth=0.4)
        ax.set(
            title=f"{name}: root mean squared error {error:.3f}", ylim=(-1, 1), ylabel="estimate"
        )
    axes[1].set_xlabel("sample")
    Path(folder).mkdir(parents=True, exist_ok=True)
    figure.savefig(Path(folder, "kendall_against_pearson.png"), dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", help="where the pictures go")
    parser.add_argument("--quick", action="store_true", help="100 samples")
    main(**vars(parser.parse_args()))
