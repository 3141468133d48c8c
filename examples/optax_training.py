"""An optax training loop on minibatches: a t copula with t margins, beside the exact maximum."""

import jax
import jax.numpy as jnp
import optax

import jtail
from jtail import copulas, margins

STEPS, BATCH = 1500, 512


def build(raw):
    """From unconstrained numbers to a model."""
    copula = copulas.StudentT(jnp.tanh(raw["corr"]), jnp.exp(raw["copula_df"]))
    return jtail.Joint(
        copula, margins.StudentT(jnp.exp(raw["df"]), raw["loc"], jnp.exp(raw["scale"]))
    )


def main():
    percent = 100 * jtail.log_returns(jtail.demo_prices()[["USD", "GBP"]])
    x = jnp.asarray(percent.to_numpy())
    optimiser = optax.adam(optax.cosine_decay_schedule(0.03, STEPS))

    @jax.jit
    def step(raw, state, key):
        batch = jax.random.choice(key, x, (BATCH,))
        gradient = jax.grad(lambda raw: -build(raw).log_prob(batch).mean())(raw)
        updates, state = optimiser.update(gradient, state)
        return optax.apply_updates(raw, updates), state

    pair = jnp.zeros(2)
    raw = {"corr": pair[0], "copula_df": pair[0] + 2, "df": pair + 2, "loc": pair, "scale": pair}
    state = optimiser.init(raw)
    for key in jax.random.split(jax.random.key(0), STEPS):
        raw, state = step(raw, state, key)

    exact = jtail.fit(percent, method="mle")
    for name, model in [("optax", build(raw)), ("jtail.fit", exact.model)]:
        print(f"{name:10} {model.copula}, log-likelihood {model.log_prob(x).sum():.1f}")


if __name__ == "__main__":
    main()
