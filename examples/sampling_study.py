"""How much aimed draws gain over plain ones, and whether their stated errors are true.

    python examples/sampling_study.py [--quick]

Each book is simulated with many seeds. The gain is the variance of plain draws over that of the
default, at the same number of draws. The truth is taken from fifty times as many aimed draws.
"""

import argparse
import warnings

import jax.numpy as jnp
import numpy as np

import jtail
from jtail import Joint, copulas, margins


def books(quick):
    returns = jtail.log_returns(jtail.demo_prices()).iloc[-2000:]
    pair = jtail.fit(returns[["USD", "GBP"]], "gaussian", "normal").model

    def straddle(x):
        return -jnp.abs(x[0]) + 0.3 * x[1]

    def far_calls(x):
        """A long position, and sold calls that are reached about once in 5,000 days."""
        return x.sum() - 200 * jnp.maximum(x[1] - 3.5 * pair.margins[1].scale, 0)

    yield "A sold straddle", pair, {"pnl": straddle}
    yield "A long book, and sold calls far out of the money", pair, {"pnl": far_calls}
    if quick:
        return
    eight = jtail.fit(returns).model
    yield "Eight currencies, t copula and margins", eight, {}
    yield "A hedged book of them", eight, {"weights": [1, -1, 0, 0, 0, 0, 0.5, -0.5]}
    yield "Thirty random books", eight, {"weights": np.random.default_rng(0).normal(size=(30, 8))}
    moving = jtail.fit(returns.iloc[:, :3], volatility="gjr", correlation="dcc").model
    yield "Three currencies over ten days, GJR and DCC", moving, {"horizon": 10}
    apart = Joint(copulas.Independence(8), margins.StudentT(3.0, 0, 0.01))
    yield "Eight independent t(3) returns", apart, {}


def simulated(model, options, seeds, draws, sampling="auto"):
    """[VaR, ES and then their errors, seed, portfolio], at 99%."""
    runs = [
        jtail.value_at_risk(model, draws=draws, seed=seed, sampling=sampling, **options)
        for seed in seeds
    ]
    fields = "var", "es", "var_stderr", "es_stderr"
    return np.array([[getattr(run, field)[:, 0] for run in runs] for field in fields])


def main(quick=False):
    warnings.simplefilter("ignore", jtail.JtailWarning)
    seeds, draws = (range(1, 4), 10_000) if quick else (range(1, 201), 100_000)
    print("| Book | Gain in VaR | in ES | Spread over stated error, VaR | ES | Within two errors |")
    print("|---" * 6 + "|")
    for name, model, options in books(quick):
        truth = simulated(model, options, [0], 50 * draws)[:2]
        aimed, plain = (simulated(model, options, seeds, draws, way) for way in ("auto", "plain"))
        variance = aimed[:2].var(1, ddof=1)
        gains = np.median(plain[:2].var(1, ddof=1) / variance, 1)
        ratios = np.sqrt(variance / (aimed[2:] ** 2).mean(1)).mean(1)
        within = (abs(aimed[:2] - truth) < 2 * aimed[2:]).mean()
        cells = [f"{float(f'{gain:.2g}'):,g}" for gain in gains] + [f"{own:.2f}" for own in ratios]
        print(f"| {name} | {' | '.join(cells)} | {within:.0%} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--quick", action="store_true", help="a short trial on small input")
    main(**vars(parser.parse_args()))
