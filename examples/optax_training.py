"""An optax training loop on minibatches: a t copula with t margins, beside the exact maximum."""

import jax
import jax.numpy as jnp
import optax

import jtail
from jtail import copulas, margins

STEPS, BATCH = 1500, 512


def main():
    returns = jtail.log_returns(jtail.demo_prices()[["USD", "GBP"]])
    x = jnp.asarray(returns.to_numpy())
    laws = {name: margins.StudentT(8, 0, spread) for name, spread in returns.std().items()}
    free, build = jtail.inference.unconstrain(jtail.Joint(copulas.StudentT(0.0, 8), laws))
    optimiser = optax.adam(optax.cosine_decay_schedule(0.03, STEPS))

    @jax.jit
    def step(free, state, key):
        batch = jax.random.choice(key, x, (BATCH,))
        gradient = jax.grad(lambda free: -build(free).log_prob(batch).mean())(free)
        updates, state = optimiser.update(gradient, state)
        return optax.apply_updates(free, updates), state

    state = optimiser.init(free)
    for key in jax.random.split(jax.random.key(0), STEPS):
        free, state = step(free, state, key)

    exact = jtail.fit(returns, method="mle")
    for name, model in [("optax", build(free)), ("jtail.fit", exact.model)]:
        print(f"{name:10} {model.copula}, log-likelihood {model.log_prob(x).sum():.1f}")


if __name__ == "__main__":
    main()
