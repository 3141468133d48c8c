"""Jobs with no peer, each held to a budget of time or memory.

    python benchmarks/budgets.py [DEM_GBP.csv]

Each runs once in a fresh process, so its time includes compiling. Without the file, as many returns
of the ECB dollar and pound stand in.
"""

import sys

import jax
import numpy as np

import jtail

from jobs import MILLION, heavy
from measure import in_fresh_process, peak_megabytes, timed


def adaptive(path):
    prices = jtail.read_table(path) if path else jtail.demo_prices()[["USD", "GBP"]].iloc[-3720:]
    jtail.changepoint.adaptive(jtail.log_returns(prices), "gumbel", margins="ranks")


def credit(loans):
    jtail.credit.portfolio_loss(*jtail.credit.demo_loans(loans).to_numpy().T[:4], 5)


def rho(angles):
    jtail.dependence.tail_function(heavy(MILLION, 2), jtail.dependence.angle_grid(angles), 1000)


def book(series):
    """A factor model with filters, and then the recommended forecast, of 250 returns."""
    rng = np.random.default_rng(0)
    loadings, sizes = (
        rng.normal(0.5, 0.4, (3, series)),
        np.exp(rng.normal(0, 0.05, (251, 1)).cumsum(0)),
    )
    x = 0.01 * sizes * (rng.standard_t(5, (251, 3)) @ loadings + rng.standard_t(5, (251, series)))
    jtail.value_at_risk(jtail.fit(x[1:], volatility="gjr", factors=3))
    jtail.forecast(np.exp(x.cumsum(0)))


def vine(series):
    """Selection from 2,000 rows, the density and draws."""
    rng = np.random.default_rng(0)
    x = rng.standard_t(5, (2000, series)) - rng.gamma(4, 0.5, (2000, 1))
    model = jtail.fit_copula(jtail.dependence.pseudo_observations(x), "vine", truncate=3).model
    model.log_prob(model.sample(jax.random.key(0), (10_000,)))


def measured(job, size):
    """The time, the peak memory, and the number of programs that were compiled."""
    events = []
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
    seconds = timed(lambda: job(size))[1]
    return seconds, peak_megabytes(), sum("backend_compile" in name for name in events)


def main(path=None):
    search, loans, wide, few, many = (
        in_fresh_process(measured, *job)
        for job in [(adaptive, path), (credit, 100_000), (book, 500), (rho, 200), (rho, 20_000)]
    )
    twenty, hundred = (in_fresh_process(measured, vine, series) for series in (20, 100))
    pair = "DEM/GBP" if path else "USD/GBP"
    rows = [
        (f"Adaptive Gumbel path of {pair}, with its calibration", search, "60 s", search[0] < 60),
        ("100,000 loans, t copula, 100,000 draws", loans, "4,000 MB", loans[1] < 4000),
        (
            "500 series on 250 rows: GJR, t copula with 3 factors, its VaR, and `forecast`",
            wide,
            "60 s, 4,000 MB",
            wide[0] < 60 and wide[1] < 4000,
        ),
        (
            f"A vine of 20 series and 3 trees: selection, draws, density; {twenty[2]} programs",
            twenty,
            "",
            True,
        ),
        (
            f"The same for 100 series; {hundred[2]} programs",
            hundred,
            "4,000 MB, no more programs",
            hundred[1] < 4000 and hundred[2] <= twenty[2],
        ),
        ("rho on a million rows, at 200 angles", few, "", True),
        ("The same at 20,000 angles", many, "twice that memory", many[1] < 2 * few[1]),
    ]
    print("| Job | First call | Peak MB | Budget |\n|---|---|---|---|")
    for title, (seconds, memory, _), budget, _ in rows:
        print(f"| {title} | {seconds:.0f} s | {memory:,.0f} | {budget} |")
    sys.exit(0 if all(row[-1] for row in rows) else "a job is over its budget")


if __name__ == "__main__":
    main(*sys.argv[1:])
