"""Your own NumPyro model, by NUTS and by SVI: a copula whose strength depends on a covariate.

Do the dollar and the pound move together more, against the euro, after a turbulent month?
"""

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


def main():
    returns = jtail.log_returns(jtail.demo_prices()[["USD", "GBP"]])
    past = np.log(returns["USD"].rolling(21).std().shift()).iloc[-2000:]
    turbulence = ((past - past.mean()) / past.std()).to_numpy()
    u = jtail.dependence.pseudo_observations(returns.iloc[-2000:]).to_numpy()

    mcmc = MCMC(NUTS(model), num_warmup=300, num_samples=1000, progress_bar=False)
    mcmc.run(jax.random.key(0), turbulence, u)

    guide = autoguide.AutoMultivariateNormal(model)
    svi = SVI(model, guide, optax.adam(optax.cosine_decay_schedule(0.05, 2000)), Trace_ELBO())
    params = svi.run(jax.random.key(1), 2000, turbulence, u, progress_bar=False).params
    approximate = guide.sample_posterior(jax.random.key(2), params, sample_shape=(1000,))

    for method, draws in [("NUTS", mcmc.get_samples()), ("SVI", approximate)]:
        print(
            method,
            *(f"{name} {draws[name].mean():.3f} ({draws[name].std():.3f})" for name in draws),
            sep="   ",
        )


if __name__ == "__main__":
    main()
