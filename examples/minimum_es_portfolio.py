"""The long-only mix of eight currencies with the smallest 97.5% ES, by gradient descent.

python examples/minimum_es_portfolio.py [--quick]
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd

import jtail
from jtail import risk

LEVEL = 0.975


def main(quick=False):
    series, steps, draws = (2, 30, 10_000) if quick else (8, 300, 500_000)
    returns = jtail.log_returns(jtail.demo_prices()).iloc[-1000:, :series]
    model = jtail.fit(returns).model
    optimiser = optax.adam(optax.cosine_decay_schedule(0.2, steps))

    def log_es(logits, key):
        return jnp.log(risk.simulate(model, jax.nn.softmax(logits), key, LEVEL, 10_000).es[0, 0])

    @jax.jit
    def step(logits, state, key):
        # Fresh draws at each step, so that the weights cannot fit one sample's noise.
        updates, state = optimiser.update(jax.grad(log_es)(logits, key), state)
        return optax.apply_updates(logits, updates), state

    logits = jnp.zeros(model.dim)
    state = optimiser.init(logits)
    for key in jax.random.split(jax.random.key(0), steps):
        logits, state = step(logits, state, key)

    weights = np.array([np.full(model.dim, 1 / model.dim), jax.nn.softmax(logits)])
    parts = risk.contributions(model, weights, LEVEL, draws=draws).es[:, 0]
    print(f"ES with equal weights {parts[0].sum():.3%}, at the minimum {parts[1].sum():.3%}")
    print("At the minimum, each holding's share of ES equals its weight:")
    table = {"weight": weights[1], "share of ES": parts[1] / parts[1].sum()}
    print(pd.DataFrame(table, model.names).round(3))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "--quick", action="store_true", help="two currencies, and fewer steps and draws"
    )
    main(**vars(parser.parse_args()))
