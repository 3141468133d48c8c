"""How often nominal 95% intervals hold the true parameter, for each two-stage method.

    python examples/coverage_study.py [REPLICATIONS] [ROWS] [VARIABLES ...] [--quick]

Samples have t margins with 5 degrees of freedom. It gives the figures of docs/inference.md, and
takes about an hour at the default 1,000 replications of 1,000 rows. Any further arguments choose
the numbers of variables, among 2, 5 and 10.
"""

import argparse
import warnings

import jax
import numpy as np

import jtail
from jtail import copulas, margins

METHODS = ["ifm", "pseudo", "tau"]
FAMILIES = {
    "gaussian": copulas.Gaussian,
    "student": copulas.StudentT,
    "gumbel": copulas.Gumbel,
    "clayton": copulas.Clayton,
    "frank": copulas.Frank,
    "joe": copulas.Joe,
}
CASES = [(name, 2, tau) for name in FAMILIES for tau in (0.3, 0.8)] + [
    (name, dim, 0.15) for name in ("student", "gumbel", "clayton") for dim in (5, 10)
]


def member(name, dim, tau):
    """The copula with this tau for every pair."""
    if "theta" in FAMILIES[name].arg_constraints:
        return FAMILIES[name].from_tau(tau, dim=dim)
    corr = np.where(np.eye(dim), 1, np.sin(np.pi / 2 * tau))
    return FAMILIES[name](corr, **({"df": 5.0} if name == "student" else {}))


def covered(x, name, method, truth):
    """For each of the copula's parameters, the share of its entries that their intervals hold."""
    if method == "ifm":
        fit = jtail.fit(x, name, "student")
    else:
        fit = jtail.fit_copula(jtail.dependence.pseudo_observations(x), name, method)
    shares = []
    for key, value in truth.items():
        interval = fit.interval(f"copula.{key}")
        inside = np.asarray((interval.low <= value) & (value <= interval.high))
        shares.append(inside[np.triu_indices_from(inside, 1)].mean() if inside.ndim else inside)
    return shares


def main(replications=1000, rows=1000, variables=(), quick=False):
    cases = [case for case in CASES if not variables or case[1] in variables]
    if quick:
        cases, replications, rows = [("gumbel", 2, 0.3)], 4, 200
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jtail.JtailWarning)
    headings = ["Copula", "Variables", "Parameter", "tau", *(f"`{method}`" for method in METHODS)]
    print("| " + " | ".join(headings) + " |\n" + "|---" * len(headings) + "|")
    for name, dim, tau in cases:
        copula = member(name, dim, tau)
        key = jax.random.key(100 * list(FAMILIES).index(name) + int(10 * tau))
        law = jtail.Joint(copula, margins.StudentT(5.0))
        samples, truth = np.asarray(law.sample(key, (replications, rows))), copula.get_args()
        rates = [
            np.mean([covered(x, name, method, truth) for x in samples], 0) for method in METHODS
        ]
        for parameter, row in zip(truth, np.transpose(rates), strict=True):
            cells = " | ".join(f"{100 * rate:.1f}" for rate in row)
            print(f"| {name} | {dim} | `{parameter}` | {tau} | {cells} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("replications", nargs="?", type=int, default=1000, help="default: 1000")
    parser.add_argument("rows", nargs="?", type=int, default=1000, help="default: 1000")
    parser.add_argument("variables", nargs="*", type=int, help="among 2, 5 and 10; default: all")
    parser.add_argument("--quick", action="store_true", help="one copula, on 4 samples of 200 rows")
    main(**vars(parser.parse_args()))
