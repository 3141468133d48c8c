import json
import os
import re
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jtail
from jtail.cli import main

from support import ROOT, close

QUICK = ["--copula", "gaussian", "--margins", "normal"]


@pytest.fixture
def file(tmp_path, prices):
    prices[["USD", "GBP"]].iloc[-121:].to_csv(tmp_path / "prices.csv")
    return str(tmp_path / "prices.csv")


def run(capsys, *arguments):
    assert main([*arguments, "--json"]) == 0
    return json.loads(capsys.readouterr().out, parse_constant=pytest.fail)


def test_fit_command(capsys, file):
    returns = np.log(pd.read_csv(file, index_col=0)).diff().iloc[-100:]
    record = run(capsys, "fit", file, *QUICK, "--window", "100", "--method", "mle")
    close(record["params"]["copula.corr"], returns.corr(), 1e-6)
    close(record["stderr"]["GBP.loc"], returns["GBP"].std(ddof=0) / 10, 1e-6)

    assert (
        main(
            [
                "fit",
                file,
                "--margins",
                "normal",
                "--no-errors",
                "--compare",
                "independence,gaussian",
            ]
        )
        == 0
    )
    assert re.search(
        "copulas by AIC.*independence.*parameter  +estimate", capsys.readouterr().out, re.S
    )


def test_an_error_tells_what_the_reader_left_out(capsys, file):
    pd.read_csv(file).assign(GBP=np.nan).to_csv(file, index=False)
    assert main(["tail", file]) == 2
    assert re.fullmatch(
        ".*at least two columns.*left out as empty: GBP.\n", capsys.readouterr().err
    )
    assert main(["extremes", file, "--columns", "GBP"]) == 2
    assert "no values in these rows of GBP" in capsys.readouterr().err


def test_var_command(capsys, file):
    prices = jtail.read_table(file)
    record = run(
        capsys, "var", file, *QUICK, "--units", "-1,2", "--units", "GBP=3", "--level", "0.95,0.99"
    )
    fit = jtail.fit(jtail.log_returns(prices), "gaussian", "normal")
    close(
        record["es"],
        jtail.value_at_risk(fit, [[-1, 2], [0, 3]] * prices.to_numpy()[-1], [0.95, 0.99]).es,
    )


def test_backtest_command(capsys, file, tmp_path):
    pictures = [tmp_path / "var.png", tmp_path / "paths.png"]
    options = ["--window", "100", "--plot", str(pictures[0]), "--plot-parameters", str(pictures[1])]
    record = run(capsys, "backtest", file, *QUICK, *options)
    close(
        record["pnl"],
        (pd.read_csv(file, index_col=0).pct_change().iloc[-20:] @ [[0.5], [0.5]]),
        1e-9,
        1e-14,
    )
    assert (record["days"], record["failed"], len(record["dates"])) == (20, 0, 20)
    assert all(picture.read_bytes().startswith(b"\x89PNG") for picture in pictures)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("var", "either a FILE or --demo"),
        ("var missing.csv", "missing.csv: No such file"),
        ("var --demo --level 0.01", "Did you mean 0.99"),
        ("var --demo --weights 1,2", "wrong length"),
        ("var --demo --weights 1,x", "'x' is not a number"),
        ("fit --demo --columns USD,XYZ", "'XYZ' is not among USD"),
        ("fit --demo --start 2090", "no rows lie between"),
        ("fit --demo --fixed df=-1", "df must be in"),
        ("backtest --demo --plot nowhere/x.png", "cannot write a plot"),
        ("price", "invalid choice"),
        ("var --demo --draws 10000000000", "too many draws.*limit"),
        ("var --demo --returns", "moves slowly, as prices do"),
        ("var --model a.json --copula frank", "--copula cannot apply"),
        ("fit a.csv --save a.csv", "would overwrite"),
        ("credit --demo --lgd 45", "write 2% as 0.02"),
    ],
)
def test_bad_input_exits_2_with_one_line(capsys, arguments, message):
    assert main(arguments.split()) == 2
    out, err = capsys.readouterr()
    assert not out
    assert re.fullmatch(f"jtail: error: .*{message}.*\n", err)


def test_in_a_new_process_with_optimised_code_and_a_cache(tmp_path, returns):
    command = [sys.executable, "-m", "jtail", "var", "--demo", "--columns", "USD,GBP", *QUICK]
    environment = os.environ | {"XLA_FLAGS": "", "JAX_DISABLE_MOST_OPTIMIZATIONS": "0"}
    environment["JTAIL_CACHE_DIR"] = str(tmp_path)
    done = subprocess.run(
        command, capture_output=True, text=True, env=environment, cwd=ROOT, check=True
    )
    assert "European Central Bank" in done.stdout
    sizes = returns[["USD", "GBP"]].mean(axis=1).abs()
    ratio = sizes.ewm(alpha=0.03).mean().iloc[-1] / sizes.mean()
    assert re.fullmatch(f"jtail: note: today's volatility is about {ratio:.2f} .*\n", done.stderr)
    var = float(re.search(r"99% +(\S+)", done.stdout)[1])
    close(
        var, 2.326 * jtail.log_returns(jtail.demo_prices()[["USD", "GBP"]]).mean(axis=1).std(), 0.03
    )
    assert list(tmp_path.iterdir())


def test_missing_values_drop_their_rows_and_are_counted(capsys, file, tmp_path):
    prices = jtail.read_table(file)
    prices.iloc[[5, 9], 1] = np.nan
    prices.to_csv(tmp_path / "gaps.csv", na_rep="#N/A")
    prices.dropna().to_csv(file)
    assert main(["var", str(tmp_path / "gaps.csv"), *QUICK, "--json"]) == 0
    out, err = capsys.readouterr()
    assert "2 rows of 121 had a missing value and were left out" in err
    assert json.loads(out) == run(capsys, "var", file, *QUICK)


def test_returns_and_prices_are_told_apart(capsys, file, tmp_path):
    simple, other = jtail.read_table(file).pct_change().iloc[1:], str(tmp_path / "returns.csv")
    expected = run(capsys, "var", file, *QUICK)["es"]
    for table, options, message in [
        (simple, [], "add --returns"),
        (1 + simple, [], "--returns or --prices"),
        (300 * simple, ["--returns"], "--percent"),
    ]:
        table.to_csv(other)
        assert main(["var", other, *options]) == 2
        assert message in capsys.readouterr().err
    (100 * simple).to_csv(other)
    close(
        run(capsys, "var", other, *QUICK, "--returns", "--simple", "--percent")["es"],
        expected,
        1e-7,
    )
    with pytest.warns(jtail.JtailWarning, match="as prices do"):
        jtail.risk.variance_covariance(jtail.read_table(file))
    with pytest.warns(jtail.JtailWarning, match="as returns do"):
        jtail.log_returns(1 + simple)


def test_a_yahoo_file_for_each_asset(capsys, file, tmp_path):
    for name, close_price in jtail.read_table(file).items():
        quotes = dict.fromkeys(["Open", "High", "Low", "Close"], close_price.round(1))
        pd.DataFrame(quotes | {"Adj Close": close_price, "Volume": 0}).to_csv(
            tmp_path / f"{name}.csv"
        )
    files = [str(tmp_path / f"{name}.csv") for name in ("USD", "GBP")]
    found = run(capsys, "var", *files, *QUICK, "--weights", "gbp=2,Usd=1")
    assert found == run(capsys, "var", file, *QUICK, "--weights", "1,2")


def test_a_saved_fit_feeds_var(capsys, file, tmp_path):
    saved, table = str(tmp_path / "fit.json"), tmp_path / "var.csv"
    run(capsys, "fit", file, *QUICK, "--no-errors", "--save", saved)
    found = run(capsys, "var", "--model", saved, "--horizon", "2", "--csv", str(table))
    assert found["es"] == run(capsys, "var", file, *QUICK, "--horizon", "2")["es"]
    close(pd.read_csv(table)["es"], found["es"][0])


def test_credit_command(capsys, tmp_path):
    path, picture = tmp_path / "loans.csv", tmp_path / "tails.png"
    rows = "".join(f"=L{j};1,0;1.000,50 €;45%;0,4\n" for j in range(100))
    path.write_text(f"Name;PD (%);EAD;lgd;Loading\n{rows}Total;;100.050,00;;\n", "cp1252")
    parts = ["--contributions", str(tmp_path / "parts.csv"), "--plot", str(picture)]
    record = run(capsys, "credit", str(path), "--draws", "5000", *parts)
    close(record["irb"], 0.0738534 * 100_050, 1e-6)
    close(
        record["student"]["es"],
        jtail.credit.homogeneous_loss(100, 0.01, 1000.5, 0.45, 0.4, 5, 0.999).es,
        0.03,
    )
    assert (tmp_path / "parts.csv").read_text().splitlines()[1].startswith("'=L0,")
    assert picture.read_bytes().startswith(b"\x89PNG")
    path.write_text("Grade,Balance,Maturity\n" + "BB,1000.5,2028-07-01\n" * 100)
    options = "--columns exposure=Balance --ratings BB=1% --lgd 45% --loading 0.4 --draws 5000"
    assert main(["credit", str(path), *options.split()]) == 2
    assert "--as-of" in capsys.readouterr().err
    for option in (["--as-of", "2026-01-01"], ["--maturity", "2.5"]):
        close(
            run(capsys, "credit", str(path), *options.split(), *option)["irb"], record["irb"], 1e-3
        )
    for text, message in [
        ("pd,ead\n0.1,1\n2,1\n", "line 3.*write 2% as"),
        ("pd,lgd\n0.1,1\n", "'exposure' is missing"),
    ]:
        path.write_text(text)
        assert main(["credit", str(path)]) == 2
        assert re.search(message, capsys.readouterr().err)


def test_help_needs_no_jax():
    script = (
        "import sys, jtail.cli\ntry: jtail.cli.main(['--help'])\nfinally: print(list(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=ROOT)
    assert "report" in done.stdout
    assert not re.search("'(jax|numpy|pandas)'", done.stdout)


@pytest.mark.skipif(os.name != "posix", reason="sends a signal")
def test_ctrl_c_stops_cleanly():
    command = [sys.executable, "-m", "jtail", "backtest", "--demo", "--progress"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, cwd=ROOT) as process:
        process.stderr.read(5)  # the progress bar has begun
        process.send_signal(signal.SIGINT)
        assert process.stderr.read().endswith(b"jtail: interrupted\n")
    assert process.returncode == 130


def test_one_asset_goes_from_its_quotes_to_every_answer(capsys, tmp_path, prices):
    price, path = prices["USD"].iloc[-121:], str(tmp_path / "dollar.csv")
    bars = {"Open": price.shift().bfill(), "High": 1.01 * price, "Low": 0.99 * price}
    pd.DataFrame(bars | {"Close": price, "Volume": 10**6}).to_csv(path)
    returns = np.log(price).diff().to_numpy()[1:]

    def var(x):
        return -np.expm1(stats.norm.ppf(0.01, x.mean(), x.std()))

    close(run(capsys, "fit", path, *QUICK)["params"]["dollar.scale"], returns.std())
    close(run(capsys, "var", path, *QUICK)["var"], var(returns), 0.02)
    test = run(capsys, "backtest", path, *QUICK, "--window", "100")
    close(np.ravel(test["var"]), [var(returns[k : k + 100]) for k in range(20)], 0.08)
    page = str(tmp_path / "page.html")
    report = run(capsys, "report", path, *QUICK, "--window", "100", "-o", page)
    close(report["var"], var(returns[-100:]), 0.02)
    assert not [note for note in report["notes"] if "left out" in note]
    dates = [str(day.date()) for day in price.index[[0, -1]]]
    assert list(report["used"].values()) == [["dollar"], 121, *dates]
    assert main(["var", path, *QUICK, "--window", "50"]) == 0
    first = f"Used: dollar; 51 rows, {price.index[-51].date()} to {dates[1]}\n"
    assert capsys.readouterr().out.startswith(first)


def test_what_is_no_market_move_gets_one_warning(capsys, file, tmp_path):
    table, other = jtail.read_table(file), str(tmp_path / "other.csv")
    table.assign(GBP=table["GBP"] / np.where(np.arange(121) < 60, 1, 5)).to_csv(other)
    for command in (["var"], ["backtest", "--window", "100"]):
        assert main([*command, other, *QUICK]) == 0
        day = table.index[60].date()
        [warning] = re.findall("jtail: warning: (.*)", capsys.readouterr().err)
        assert warning.startswith(f"'GBP' falls by 80% on {day}")

    # A return after a gap is still one day's.
    returns = table.pct_change()[1:]
    returns.set_axis(returns.index + pd.to_timedelta(900 * (np.arange(120) > 50), "D")).to_csv(
        other
    )
    assert not run(capsys, "backtest", other, *QUICK, "--window", "100", "--returns")["notes"]
    (30 * returns).to_csv(other)
    assert "--percent" in run(capsys, "var", other, *QUICK, "--returns")["notes"][0]
    assert not run(capsys, "var", other, *QUICK, "--returns", "--fractions")["notes"]
    returns.map("{:.8%}".format).to_csv(other)
    found = run(capsys, "var", other, *QUICK, "--returns", "--simple", "--percent")
    close(found["es"], run(capsys, "var", file, *QUICK)["es"], 1e-6)
