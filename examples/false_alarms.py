"""How often each test of forecasts rejects true ones at 5%. It prints the table in docs/risk.md.

python examples/false_alarms.py [--quick]
"""

import argparse

import numpy as np
from scipy import stats

from jtail import risk

LAW = stats.t(5)
CASES = [(250, 0.99), (1000, 0.99), (1000, 0.975)]
TESTS = {
    "Kupiec": "kupiec",
    "Christoffersen": "christoffersen",
    "Dynamic quantile": "dynamic_quantile",
    "McNeil and Frey": "es_test",
    "Acerbi and Székely": "acerbi_szekely",
    "Du and Escanciano": "du_escanciano",
}


def p_values(days, level, paths):
    """For losses with a GARCH variance and t innovations, forecast by their true law."""
    rng = np.random.default_rng(days)
    z, scale = LAW.rvs((days, paths), random_state=rng), np.ones((days, paths))
    for day in range(1, days):
        scale[day] = np.sqrt(0.03 + scale[day - 1] ** 2 * (0.9 + 0.042 * z[day - 1] ** 2))
    t = LAW.ppf(level)
    losses, var, es = scale * z, scale * t, scale * (5 + t * t) / 4 * LAW.pdf(t) / (1 - level)
    depth = np.maximum(1 - LAW.sf(z) / (1 - level), 0)
    test = backtest(losses, var, es, depth, level)
    found = {name: getattr(test, field).p_value for name, field in TESTS.items()}
    noisy = {
        n: backtest(losses, var * rng.lognormal(0, 0.2, var.shape), es, depth, level) for n in "ab"
    }
    return found | {
        "The verdict": test.p_value,
        "Diebold and Mariano, of two equally noisy VaRs": risk.compare_backtests(noisy).p_value[
            0, 1
        ],
    }


def backtest(losses, var, es, depth, level):
    """With only what the tests read."""
    unused = "var_stderr es_stderr capped_share params converged at_boundary names description"
    return risk.Backtest(
        var=var[..., None],
        es=es[..., None],
        depth=depth[..., None],
        pnl=-losses,
        dates=np.arange(len(losses)),
        horizon=1,
        levels=np.array([level]),
        portfolios=tuple(map(str, range(losses.shape[1]))),
        notes=(),
        **dict.fromkeys(unused.split()),
    )


def main(quick=False):
    results = [p_values(*case, 20 if quick else 2000) for case in CASES]
    print(
        "| Test |", " | ".join(f"{days:,} days at {100 * level:g}%" for days, level in CASES), "|"
    )
    print("|---" * 4 + "|")
    for name in results[0]:
        print(f"| {name} |", " | ".join(f"{np.mean(own[name] < 0.05):.1%}" for own in results), "|")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--quick", action="store_true", help="20 paths in place of 2,000")
    main(**vars(parser.parse_args()))
