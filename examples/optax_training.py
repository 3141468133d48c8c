"""An optax training loop on minibatches: a t copula with t margins, beside the exact maximum.

python examples/optax_training.py [--quick]
"""

import argparse

import jax
import jax.numpy as jnp
import optax

import jtail
from jtail import copulas, margins

BATCH = 512


def main(quick=False):
    steps = 100 if quick else 1500
    returns = jtail.log_returns(jtail.demo_prices()[["USD", "GBP"]])
    x = jnp.asarray(returns.to_numpy())
    laws = {name: margins.StudentT(8, 0, spread) for name, spread in returns.std().items()}
    free, build = jtail.inference.unconstrain(jtail.Joint(copulas.StudentT(0.0, 8), laws))
    optimiser = optax.adam(optax.cosine_decay_schedule(0.03, steps))

    @jax.jit
    def step(free, state, key):
        batch = jax.random.choice(key, x, (BATCH,))
        gradient = jax.grad(lambda free: -build(free).log_prob(batch).mean())(free)
        updates, state = optimiser.update(gradient, state)
        return optax.apply_updates(free, updates), state

    state = optimiser.init(free)
    for key in jax.random.split(jax.random.key(0), steps):
        free, state = step(free, state, key)

    exact = jtail.fit(returns, method="mle")
    for name, model in [("optax", build(free)), ("jtail.fit", exact.model)]:
        print(f"{name:10} {model.copula}, log-likelihood {model.log_prob(x).sum():.1f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--quick", action="store_true", help="100 steps in place of 1,500")
    main(**vars(parser.parse_args()))
