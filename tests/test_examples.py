"""Each script in `examples/` runs with `--quick`, on stand-ins for the files that it reads.

The script that remakes the reference values is tried here too.
"""

import re
import runpy
import sys
from typing import NamedTuple

import jax
import make_reference
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from support import ROOT

SCRIPTS = sorted(path.stem for path in (ROOT / "examples").glob("*.py"))
NUMBER = r"[-+]?\d[\d,]*(?:\.\d+)?(?:e[-+]?\d+)?%?"


class Case(NamedTuple):
    group: str  # scripts that need the same programs run in one worker
    arguments: str
    parts: list[str]  # of the output, in order, with # for a finite number
    pictures: str = ""


CASES = {
    "adaptive_study": Case(
        "gumbel",
        "out",
        ["Figure 38 mean absolute error", "adaptive # # #", "window 250 # # #", "1.0 uniform # #"],
        "figure_38",
    ),
    "claims_and_layers": Case(
        "extremes",
        "claims.csv",
        [
            "copula.theta # #",
            "limits ignored 25,000 to 100,000 # ( #)",
            "no limit at all",
            "99.5% # #",
        ],
    ),
    "copula_gallery": Case(
        "pictures",
        "out",
        [],
        "contours density_gumbel density_amh density_student tail_gaussian tail_student"
        " tail_against_alpha spectral_euclidean spectral_max",
    ),
    "covariate_copula": Case(
        "pictures", "", ["NUTS intercept # (#) slope # (#)", "SVI intercept # (#) slope # (#)"]
    ),
    "coverage_study": Case(
        "gumbel", "", ["| Copula | Variables |", "| gumbel | 2 | `theta` | 0.3 | # | # | # |"]
    ),
    "dependence_changes": Case(
        "gumbel",
        "out dem_gbp.csv",
        ["statistic #, p-value #", "copula.theta # # #", "next row copula.theta # # # #"],
        "dem_gbp_single dem_gbp_segments dem_gbp_adaptive",
    ),
    "false_alarms": Case(
        "portfolios",
        "",
        ["| Test | 250 days at 99% |", "| Kupiec | # | # | # |", "noisy VaRs | # | # | # |"],
    ),
    "flood_levels": Case(
        "extremes", "", ["holds too low too high", "gev lmoments # # #", "gev mle # # #"]
    ),
    "forecast_study": Case(
        "portfolios",
        "",
        [
            "| Model | Quantile loss |",
            "| recommended | # | # | # | # | # of 12 |",
            "oil, 50 days | #",
        ],
    ),
    "haerdle_dax_dow": Case(
        "gumbel",
        "dax_dow.csv out",
        ["Table 5", "50 forecasts", "[2, -1] 4.96 1.74 1.12 0.62 # # # #", "is # points"],
        "dax_dow_37_value_at_risk",
    ),
    "haerdle_dem_gbp": Case(
        "gumbel",
        "dem_gbp.csv out",
        ["Table 1", "theta 1.4461 # #", "Table 2", "theta min 1.11 # #", "Table 3", "is # points"],
        "dem_gbp_19_returns dem_gbp_20_22_margins dem_gbp_23_copula dem_gbp_24_27_parameters"
        " dem_gbp_28_33_weakest_and_strongest dem_gbp_34_36_value_at_risk",
    ),
    "haerdle_extremes": Case(
        "extremes",
        "shares.csv yen.csv out",
        ["DAIMLER PORTFOLIO", "GPD xi # # # #", "next day's 99.9% loss # # # #"],
        "allianz_autocorrelation allianz_density allianz_hill allianz_peaks"
        " yen_pp yen_qq yen_mean_excess",
    ),
    "haerdle_var_study": Case(
        "portfolios",
        "bmw_deutsche.csv dem_jpy.csv",
        [
            "Table 8",
            "464.66 326.04 242.57 stand-in data # (#) # (#) # (#)",
            "Table 9",
            "data # (#)",
        ],
    ),
    "joint_periods_study": Case(
        "extremes", "", ["; 10-year levels: # # # # # #", "; 100-year levels: # # # # # #"]
    ),
    "kendall_against_pearson": Case(
        "pictures",
        "out",
        ["Kendall: mean #, error #", "Pearson: mean #, error #"],
        "kendall_against_pearson",
    ),
    "minimum_es_portfolio": Case(
        "portfolios", "", ["equal weights #, at the minimum #", "share of ES USD # # GBP # #"]
    ),
    "optax_training": Case(
        "portfolios", "", ["optax StudentT", "likelihood #", "jtail.fit StudentT", "likelihood #"]
    ),
    "option_book": Case(
        "portfolios",
        "",
        [
            "in euros: [# #]",
            "deltas alone",
            "99.9% # # # #",
            "in full",
            "99.9% # # # #",
            "99% GBP # #",
            "a chance of #",
            "lose 500,000",
            "GBP # #",
        ],
    ),
    "records_study": Case(
        "extremes",
        "",
        ["mle, profile: xi covers #", "run=10, delta: quantile 0.999 covers #", "level covers #"],
    ),
    "sampling_study": Case(
        "portfolios", "", ["| Book | Gain in VaR |", "straddle | # | # | # | # | # |"]
    ),
    "sea_levels_and_rainfall": Case(
        "extremes",
        "out",
        ["100-year level 4.69", "profile interval # to #", "AIC #", "100-year level 106.3"],
        "sea sea_trend rain rain_stability",
    ),
    "tail_coefficients": Case(
        "pictures",
        "bmw_deutsche.csv dem_jpy.csv out",
        ["bmw_deutsche, 500 returns", "at that k # (# to #)", "dem_jpy", "eta #, p #"],
        "bmw_deutsche_coefficient bmw_deutsche_corner dem_jpy_coefficient dem_jpy_corner",
    ),
    "tail_function_study": Case(
        "pictures",
        "out",
        ["at pi/4 largest", "(0.2, 0.8) # #", "mean absolute error #"],
        "pareto max_linear max_linear_ranks",
    ),
    "treasury_bonds": Case(
        "portfolios",
        "yields.csv",
        [
            "VaR error ES error 0 99% # # # #",
            "riskmetrics 0 99% # # #",
            "given 2Y",
            "lose 500,000",
            "30Y # #",
        ],
    ),
    "treasury_tails": Case(
        "pictures",
        "yields.csv out",
        ["20Y-30Y yields #, normal #; printed form from # to #"],
        "treasury_pairs treasury_near",
    ),
    "vine_study": Case(
        "portfolios", "", ["| Data | Long | Hedged |", "20 days | # | # | #, # | #, # |"]
    ),
}


@pytest.fixture(scope="module")
def stand_ins(prices, returns):
    """The ECB's rates under other names, and made-up claims."""

    def named(table, names):
        return table.iloc[:1000, : len(names.split())].set_axis(names.split(), axis=1)

    shocks = np.random.default_rng(0).exponential(size=(3, 300))
    loss, alae = np.expm1(0.3 * (shocks[0] + shocks[1:])) * [[20_000], [8000]]
    claims = {"loss": np.minimum(loss, 1e5), "alae": alae, "censored": (loss > 1e5).astype(int)}
    return {
        "bmw_deutsche.csv": named(returns, "BMW DEUTSCHE_BANK"),
        "claims.csv": pd.DataFrame(claims),
        "dax_dow.csv": named(prices, "DAX DJIA"),
        "dem_gbp.csv": named(prices, "DEM GBP"),
        "dem_jpy.csv": named(prices[["USD", "JPY"]], "DEM JPY"),
        "shares.csv": named(prices, "ALLIANZ COMMERZBANK DAIMLER"),
        "yen.csv": named(1 / prices[["JPY"]], "JPY_per_USD"),
        "yields.csv": named(5 * prices / prices.iloc[0], "3M 6M 2Y 5Y 7Y 10Y 20Y 30Y"),
    }


@pytest.fixture
def run(monkeypatch, tmp_path):
    """As from a shell in an empty folder, but in this process, to share its compiled programs."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "examples")

    def run(script, *arguments):
        monkeypatch.setattr(sys, "argv", [script, *arguments])
        runpy.run_path(str(ROOT / "examples" / f"{script}.py"), run_name="__main__")

    usual = jax.config.jax_enable_x64  # some scripts switch it on
    yield run
    jax.config.update("jax_enable_x64", usual)
    plt.close("all")


@pytest.mark.parametrize("name", sorted(path.name for path in make_reference.FOLDER.glob("*.csv")))
def test_some_reference_rows_are_remade(name):
    # A density of many variables takes seconds.
    rows = [row for row in make_reference.read(name) if len(row.get("u", "").split()) <= 3]
    inputs = make_reference.TABLES[name][1]
    for row in rows[:: len(rows) // 11]:
        remade = make_reference.remake(name, row | dict.fromkeys(list(row)[inputs:], ""))
        for key, text in row.items():
            assert make_reference.difference(text, remade[key]) <= make_reference.TOLERANCE, row


def test_every_script_has_a_case():
    assert sorted(CASES) == SCRIPTS


@pytest.mark.slow
@pytest.mark.parametrize("script", SCRIPTS)
def test_help(script, run, capsys):
    with pytest.raises(SystemExit, match=r"^0$"):
        run(script, "--help")
    assert re.search(rf"python examples/{script}\.py .*\[--quick\]", capsys.readouterr().out)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("script", "case"),
    [
        pytest.param(name, case, id=name, marks=pytest.mark.xdist_group(f"scripts of {case.group}"))
        for name, case in CASES.items()
    ],
)
def test_a_quick_run(script, case, run, stand_ins, tmp_path, capsys):
    for name in stand_ins.keys() & case.arguments.split():
        stand_ins[name].to_csv(tmp_path / name, index=name != "claims.csv")
    run(script, *case.arguments.split(), "--quick")

    output = rest = capsys.readouterr().out
    print(output)  # for the report of a failure
    assert not re.search(r"\b(nan|inf)\b", output, re.IGNORECASE)
    for part in case.parts:
        found = re.search(re.escape(part).replace(r"\ ", r"\s*").replace(r"\#", NUMBER), rest)
        assert found, part
        rest = rest[found.end() :]

    pictures = list(tmp_path.rglob("*.png"))
    assert {path.stem for path in pictures} == set(case.pictures.split())
    for path in pictures:
        assert plt.imread(path)[..., :3].std() > 0.02, f"{path.name} is blank"
