"""How often nominal 95% intervals hold the true parameter, for each two-stage method.

    python examples/coverage_study.py [REPLICATIONS] [ROWS]

Samples have t margins with 5 degrees of freedom. This prints the table in docs/inference.md, and
takes about a quarter of an hour at the default 1,000 replications of 1,000 rows.
"""

import sys
import warnings

import jax
import numpy as np

import jtail
from jtail import copulas, margins

METHODS = ["ifm", "pseudo", "tau"]
FAMILIES = [
    ("gaussian", copulas.Gaussian.from_tau),
    ("student", lambda tau: copulas.StudentT.from_tau(tau, df=5.0)),
    ("gumbel", copulas.Gumbel.from_tau),
    ("clayton", copulas.Clayton.from_tau),
    ("frank", copulas.Frank.from_tau),
    ("joe", copulas.Joe.from_tau),
]


def covered(x, name, method, truth):
    """For each of the copula's parameters, whether its interval holds the true value."""
    if method == "ifm":
        fit = jtail.fit(x, name, "student")
    else:
        fit = jtail.fit_copula(jtail.dependence.pseudo_observations(x), name, method)
    intervals = {key: fit.interval(f"copula.{key}") for key in truth}
    return [
        np.all((intervals[key].low <= truth[key]) & (truth[key] <= intervals[key].high))
        for key in truth
    ]


def main(replications=1000, rows=1000):
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jtail.JtailWarning)
    print("| Copula | Parameter | tau | " + " | ".join(f"`{method}`" for method in METHODS) + " |")
    print("|---" * (3 + len(METHODS)) + "|")
    for seed, (name, from_tau) in enumerate(FAMILIES):
        for tau in (0.3, 0.8):
            copula = from_tau(tau)
            key = jax.random.key(100 * seed + int(10 * tau))
            samples = np.asarray(
                jtail.Joint(copula, margins.StudentT(5.0)).sample(key, (replications, rows))
            )
            truth = copula.get_args()
            rates = [
                np.mean([covered(x, name, method, truth) for x in samples], 0) for method in METHODS
            ]
            for parameter, row in zip(truth, np.transpose(rates), strict=True):
                cells = " | ".join(f"{100 * rate:.1f}" for rate in row)
                print(f"| {name} | `{parameter}` | {tau} | {cells} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
