"""Frees and Valdez's liability claims, from the file to the price of a reinsurance layer.

    python examples/claims_and_layers.py loss_alae.csv [--quick]

The file is `loss` in R's copula package: 1,500 claims with their expenses (ALAE), policy limits,
and a flag for the losses that reached them.
"""

import argparse

import jax.numpy as jnp
import pandas as pd

import jtail
from jtail import Joint, copulas, risk

LAYERS = [(25_000, 100_000), (125_000, 500_000), (500_000, 1_000_000)]


def layer(retention, limit):
    """The reinsurer pays the loss between the two, and the same share of the expenses."""

    def paid(claim):
        loss, expense = jnp.minimum(claim[0], limit), claim[1]
        share = jnp.maximum(loss - retention, 0) / jnp.maximum(loss, retention)
        return share * (loss + expense)

    return paid


def main(path, quick=False):
    claims = pd.read_csv(path)
    x, censored = claims[["loss", "alae"]], {"loss": claims["censored"]}

    print(
        jtail.fit_margin(x["loss"], "lognormal" if quick else "best", censored=claims["censored"]),
        end="\n\n",
    )
    pareto = {"margins": "gpd", "fixed": {"loc": 0}}  # the paper's margins
    families = ["gumbel"] if quick else ["gumbel", "frank", "gaussian"]
    print(jtail.compare(x, families, **pareto, censored=censored), end="\n\n")
    fit = jtail.fit(x, "gumbel", **pareto, method="mle", censored=censored)
    print(fit.summary(), end="\n\n")

    models = {
        "fitted": fit.model,
        "as if independent": Joint(copulas.Independence(), fit.model.margins),
        "limits ignored": jtail.fit(x, "gumbel", **pareto, method="mle").model,
    }
    size = {"draws": 20_000} if quick else {}
    print("The pure premium for each claim, with its error of simulation")
    print(f"{'layer':>22}", *(f"{name:>20}" for name in models))
    for retention, limit in LAYERS[:1] if quick else LAYERS:
        found = [
            risk.aggregate(model, loss=layer(retention, limit), **size) for model in models.values()
        ]
        prices = (f"{own.mean:>14,.0f} ({own.mean_stderr:3.0f})" for own in found)
        print(f"{retention:>9,} to {limit:>9,}", *prices)

    print(f"\nWith no limit at all:\n{risk.aggregate(fit, [0.99, 0.995], **size)}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("path", help="the claims")
    parser.add_argument("--quick", action="store_true", help="fewer families, layers and draws")
    main(**vars(parser.parse_args()))
