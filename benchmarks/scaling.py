"""Each workflow at its usual size, and at ten times the rows, the draws or the series.

    python benchmarks/scaling.py [WORKFLOW ...]

Each size runs twice in a fresh process. The table gives the second time, and the peak memory.
"""

import sys
import tempfile
import warnings

import numpy as np

import jtail

from measure import in_fresh_process, peak_megabytes, timed


def returns(rows, series):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, series)) + 0.7 * rng.normal(size=(rows, 1))
    return 0.005 * x / np.sqrt(rng.chisquare(5, (rows, 1)) / 5)


def fit(rows=2500, series=10):
    return lambda: jtail.fit(returns(rows, series))


def errors(rows=2500, series=10):
    return lambda: jtail.fit(returns(rows, series)).stderr


def var(draws=100_000, series=10):
    model = book(series)
    return lambda: jtail.value_at_risk(model, draws=draws)


def parts(draws=100_000, series=10):
    model = book(series)
    return lambda: jtail.risk.contributions(model, draws=draws)


def hedges(rows=20, draws=100_000, series=10):
    model, weights = book(series), np.random.default_rng(0).normal(size=(rows, series))
    return lambda: jtail.value_at_risk(model, weights, draws=draws)


def book(series):
    copula = jtail.copulas.StudentT((1 + np.eye(series)) / 2, 5)
    return jtail.Joint(copula, [jtail.margins.StudentT(4.0, 0.0, 0.01)] * series)


def stress(draws=100_000, series=10):
    return lambda: jtail.risk.stress(book(series), given={0: (None, -0.05)}, draws=draws)


def reverse(draws=100_000, series=10):
    return lambda: jtail.risk.reverse_stress(book(series), loss=0.2, draws=draws)


def aggregate(draws=1_000_000, series=10):
    laws = [jtail.margins.Gamma(2.0), jtail.margins.LogNormal()] * (series // 2)
    return lambda: jtail.risk.aggregate(jtail.Joint(book(series).copula, laws), draws=draws)


def zeros(rows=2500, series=3):
    x = np.maximum(returns(rows, series), 0)
    return lambda: jtail.fit(x, "gaussian", "zeroinflated gamma")


def backtest(rows=100, draws=10_000, series=10):
    prices = np.exp(returns(501 + rows, series).cumsum(0))
    return lambda: jtail.backtest(prices, window=500, draws=draws)


def garch(rows=2500, series=10):
    return lambda: jtail.fit_garch(returns(rows, series))


def gpd(rows=5000, series=10):
    return lambda: jtail.extremes.fit_gpd(returns(rows, series), 0.01).return_level(10, 250)


def tail(rows=5000, draws=200, series=10):
    return lambda: jtail.dependence.tail_coefficient(returns(rows, series)).bootstrap(draws)


def change(rows=500, draws=1000):
    seeds = iter(range(2))
    return lambda: (
        jtail.changepoint.likelihood_ratio(
            returns(rows, 2), margins="ranks", draws=draws, seed=next(seeds)
        ).p_value
    )


def credit(rows=10_000, draws=5000):
    loans = jtail.credit.demo_loans(rows)
    return lambda: jtail.credit.portfolio_loss(*loans.to_numpy().T[:4], 5, draws=draws)


def read(rows=10_000, series=10):
    file = tempfile.NamedTemporaryFile()  # noqa: SIM115
    names = ",".join(f"s{j}" for j in range(series))
    np.savetxt(file.name, returns(rows, series), "%.8f", ",", header=names, comments="")
    return lambda: jtail.read_table(file.name)


WORKFLOWS = {
    f.__name__: f
    for f in (
        fit,
        errors,
        var,
        parts,
        hedges,
        backtest,
        garch,
        gpd,
        tail,
        change,
        credit,
        read,
        stress,
        reverse,
        aggregate,
        zeros,
    )
}


def measured(name, sizes):
    warnings.simplefilter("ignore")
    call = WORKFLOWS[name](**sizes)
    call()
    return timed(call)[1], peak_megabytes()


def main(names):
    print("| Workflow | Usual | 10x rows | 10x draws | 10x series |\n|---|---|---|---|---|")
    for name in names or WORKFLOWS:
        function, cells = WORKFLOWS[name], []
        usual = dict(zip(function.__code__.co_varnames, function.__defaults__, strict=False))
        for key in (None, "rows", "draws", "series"):
            if key and key not in usual:
                cells.append("")
                continue
            sizes = {key: 10 * usual[key]} if key else {}
            seconds, memory = in_fresh_process(measured, name, sizes)
            cells.append(f"{float(f'{seconds:.2g}'):g} s, {memory:,.0f} MB")
        print(
            f"| {name} ({', '.join(f'{n:,} {key}' for key, n in usual.items())}) |"
            f" {' | '.join(cells)} |",
            flush=True,
        )


if __name__ == "__main__":
    main(sys.argv[1:])
