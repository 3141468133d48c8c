"""A book of sold currency options, valued in full beside its delta approximation.

Run: python examples/option_book.py
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import jtail
from jtail import risk

fit = jtail.fit(jtail.log_returns(jtail.demo_prices()[["USD", "GBP"]].iloc[-1500:]))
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


deltas = np.asarray(jax.grad(pnl)(jnp.zeros(2)))
print(f"The deltas, in euros: {deltas.round(-3)}\n")
print(f"By its deltas alone:\n{jtail.value_at_risk(fit, deltas, [0.99, 0.999], pnl='linear')}\n")
print(f"Valued in full:\n{jtail.value_at_risk(fit, level=[0.99, 0.999], pnl=pnl)}\n")
print(f"{risk.contributions(fit, pnl=pnl)}\n")
print(f"{risk.stress(fit, given={'USD': (None, -0.02)}, pnl=pnl)}\n")
print(risk.reverse_stress(fit, loss=500_000, pnl=pnl))
