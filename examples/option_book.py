"""A book of sold currency options, valued in full beside its delta approximation.

python examples/option_book.py [--quick]
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import jtail
from jtail import risk

LEVELS = [0.99, 0.999]
NOTIONAL, VOLATILITY, YEARS = np.array([10e6, 5e6]), np.array([0.07, 0.06]), 10 / 252


def call(spot, strike, years):
    """Black's price, at no interest, for a spot of 1 today."""
    spread = VOLATILITY * years**0.5
    d = jnp.log(spot / strike) / spread + spread / 2
    return spot * norm.cdf(d) - strike * norm.cdf(d - spread)


def strangles(spot, years):
    """A call 1% above today's spot and a put 0.5% below, on each currency."""
    put = call(spot, 0.995, years) - spot + 0.995
    return (call(spot, 1.01, years) + put) @ NOTIONAL


def pnl(returns):
    return strangles(jnp.ones(2), YEARS) - strangles(jnp.exp(returns), YEARS - 1 / 252)


def main(quick=False):
    returns = jtail.log_returns(jtail.demo_prices()[["USD", "GBP"]].iloc[-1500:])
    fit = jtail.fit(returns, "gaussian", "normal") if quick else jtail.fit(returns)
    size = {"draws": 20_000} if quick else {}
    deltas = np.asarray(jax.grad(pnl)(jnp.zeros(2)))
    print(f"The deltas, in euros: {deltas.round(-3)}\n")
    linear = jtail.value_at_risk(fit, deltas, LEVELS, pnl="linear", **size)
    print(f"By its deltas alone:\n{linear}\n")
    print(f"Valued in full:\n{jtail.value_at_risk(fit, level=LEVELS, pnl=pnl, **size)}\n")
    print(risk.contributions(fit, pnl=pnl, **size), end="\n\n")
    print(risk.stress(fit, given={"USD": (None, -0.02)}, pnl=pnl, **size), end="\n\n")
    print(risk.reverse_stress(fit, loss=500_000, pnl=pnl, **size))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--quick", action="store_true", help="a normal model, and fewer draws")
    main(**vars(parser.parse_args()))
