"""Every workflow that spreads over devices. As a script, it saves their results.

python workflows.py FILE [DEVICE | PORT PROCESS]
"""

import sys

import jax
import numpy as np

import jtail
from jtail._kernels import Kernel


def results():
    prices = jtail.demo_prices()[["USD", "GBP"]].iloc[-121:]
    returns = jtail.log_returns(prices)
    fit = jtail.fit(returns, "gumbel", "normal")
    backtest = jtail.backtest(prices, None, None, "gumbel", "normal", window=101, draws=2000)
    risk = jtail.value_at_risk(fit, [1, -2], draws=45_000)
    plain = jtail.value_at_risk(fit, [1, -2], draws=45_000, sampling="plain")
    total = jtail.risk.aggregate(fit, draws=20_000)
    credit = jtail.credit.portfolio_loss(np.linspace(0.01, 0.05, 50), 1, 1, 0.3, 5, draws=3000)
    return {
        "backtest": np.stack([backtest.var, backtest.es]),
        "risk": np.stack([risk.var, risk.es, risk.var_stderr, risk.es_stderr, plain.var, plain.es]),
        "total": np.r_[total.es, total.contributions[0]],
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
