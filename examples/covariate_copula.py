"""Your own NumPyro model, by NUTS and by SVI: a copula whose strength depends on a covariate.

    python examples/covariate_copula.py [--quick]

Do the dollar and the pound move together more, against the euro, after a turbulent month?
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import optax
from numpyro import distributions as dist
from numpyro.infer import MCMC, NUTS, SVI, Trace_ELBO, autoguide

import jtail
from jtail import copulas


def model(turbulence, u):
    intercept = numpyro.sample("intercept", dist.Normal(0, 2))
    slope = numpyro.sample("slope", dist.Normal(0, 1))
    theta = 1 + jnp.exp(intercept + slope * turbulence)
    with numpyro.plate("days", len(u)):
        numpyro.sample("u", copulas.Gumbel(theta), obs=u)


def main(quick=False):
    days, warmup, samples, steps = (200, 30, 50, 200) if quick else (2000, 300, 1000, 2000)
    returns = jtail.log_returns(jtail.demo_prices()[["USD", "GBP"]])
    past = np.log(returns["USD"].rolling(21).std().shift()).iloc[-days:]
    turbulence = ((past - past.mean()) / past.std()).to_numpy()
    u = jtail.dependence.pseudo_observations(returns.iloc[-days:]).to_numpy()

    mcmc = MCMC(NUTS(model), num_warmup=warmup, num_samples=samples, progress_bar=False)
    mcmc.run(jax.random.key(0), turbulence, u)

    guide = autoguide.AutoMultivariateNormal(model)
    svi = SVI(model, guide, optax.adam(optax.cosine_decay_schedule(0.05, steps)), Trace_ELBO())
    params = svi.run(jax.random.key(1), steps, turbulence, u, progress_bar=False).params
    approximate = guide.sample_posterior(jax.random.key(2), params, sample_shape=(samples,))

    for method, draws in [("NUTS", mcmc.get_samples()), ("SVI", approximate)]:
        print(
            method,
            *(f"{name} {draws[name].mean():.3f} ({draws[name].std():.3f})" for name in draws),
            sep="   ",
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--quick", action="store_true", help="fewer days, draws and steps")
    main(**vars(parser.parse_args()))
