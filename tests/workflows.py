"""Every workflow that spreads over devices. As a script, it saves their results.

python workflows.py FILE [DEVICE | PORT PROCESS]
"""

import sys
import warnings

import jax
import numpy as np

import jtail
from jtail._kernels import Kernel

TOTAL = ["var", "es", "es_stderr", "mean", "mean_stderr", "contributions", "standalone_es"]


def sold_call(x):
    return x[1] - jax.nn.relu(jax.numpy.expm1(x[0]) - 0.05)


def results():
    prices = jtail.demo_prices()[["USD", "GBP"]].iloc[-121:]
    returns = jtail.log_returns(prices)
    fit = jtail.fit(returns, "gumbel", "normal")
    backtest = jtail.backtest(prices, None, None, "gumbel", "normal", window=101, draws=2000)
    risk = jtail.value_at_risk(fit, [1, -2], draws=45_000)
    plain = jtail.value_at_risk(fit, [1, -2], draws=45_000, sampling="plain")
    parts = [
        jtail.risk.contributions(fit, [[1, -2], [3, 1]], [0.9, 0.99], 25_000, sampling=way)
        for way in ("auto", "plain")
    ]
    # With heavy tails, `aggregate` takes the far ends from the margins, and returns are capped.
    lines = jtail.Joint(fit.model.copula, jtail.margins.LogNormal(0, 1))
    totals = [jtail.risk.aggregate(lines, draws=20_001, sampling=way) for way in ("auto", "plain")]
    heavy = jtail.Joint(fit.model.copula, jtail.margins.StudentT(3, 0, 0.1))
    with warnings.catch_warnings(action="ignore", category=jtail.JtailWarning):  # of that cap
        sold = jtail.value_at_risk(heavy, pnl=sold_call, draws=5000, max_return=0.8)
    credit = jtail.credit.portfolio_loss(np.linspace(0.01, 0.05, 50), 1, 1, 0.3, 5, draws=3000)
    return {
        "backtest": np.stack([backtest.var, backtest.es]),
        "risk": np.stack([risk.var, risk.es, risk.var_stderr, risk.es_stderr, plain.var, plain.es]),
        "parts": np.array([[own.var, own.es] for own in parts]),
        "totals": np.array([np.hstack([np.ravel(getattr(t, n)) for n in TOTAL]) for t in totals]),
        "function": np.stack([sold.var, sold.es, sold.es_stderr, sold.capped_share]),
        "credit": np.vstack([credit.var, credit.es, credit.contributions]),
        "bootstrap": fit.bootstrap(21).replicates["copula.theta"],
        "band": jtail.dependence.tail_coefficient(returns, 20).bootstrap(21).stderr,
        "limit": jtail.changepoint.critical_value("gumbel", 2, 40, draws=301),
    }


if __name__ == "__main__":
    path, *cluster = sys.argv[1:]
    if len(cluster) == 2:
        address = f"127.0.0.1:{cluster[0]}"
        jax.distributed.initialize(address, 2, int(cluster[1]), coordinator_bind_address=address)
    split, used = jax.make_array_from_callback, set()

    def watched(shape, sharding, part):
        used.update(sharding.device_set)
        return split(shape, sharding, part)

    jax.make_array_from_callback = watched
    if len(cluster) == 1:
        run, places = Kernel.__call__, set()

        def noted(kernel, *args, **options):
            found = run(kernel, *args, **options)
            places.update(leaf.device.id for leaf in jax.tree.leaves(found))
            return found

        Kernel.__call__ = noted
        with jax.default_device(jax.devices()[int(cluster[0])]):
            np.savez(path, **results(), devices=len(used), **{"ran on": sorted(places)})
    else:
        np.savez(path, **results(), devices=len(used))
