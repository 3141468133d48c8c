import json
import os
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jtail
from jtail.cli import main

from support import ROOT, close

CLEAN = "date,A,B\n2024-01-02,1.5,10\n2024-01-03,1.25,11\n2024-01-04,2,12.5\n"
QUICK = ["--copula", "gaussian", "--margins", "normal"]


def read(folder, content):
    path = folder / "table.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return jtail.read_table(path)


@pytest.fixture
def file(tmp_path, prices):
    prices[["USD", "GBP"]].iloc[-121:].to_csv(tmp_path / "prices.csv")
    return str(tmp_path / "prices.csv")


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.replace("\n", "\r\n\r\n"),
        CLEAN.replace("\n", ",\r"),
        CLEAN.replace(",", " , "),
        CLEAN.replace("-", ""),
        re.sub(r"(-0\d),", r"\1 00:00:00-05:00,", CLEAN),
        'A,date,B\n2,2024-01-04,"12.5"\n1.25,2024-01-03,11\n1.5,2024-01-02,1e1\n',
    ],
)
def test_forms_of_one_table(tmp_path, content):
    table = read(tmp_path, content)
    assert table.to_dict("list") == {"A": [1.5, 1.25, 2], "B": [10, 11, 12.5]}
    assert list(table.index) == list(pd.date_range("2024-01-02", periods=3))


def test_labels_of_rows_are_never_taken_for_a_series(tmp_path):
    assert list(read(tmp_path, ",A,B\n0,1,2\n1,3,4\n").columns) == ["A", "B"]
    assert list(read(tmp_path, "Year,A\n1999,1\n2000,3\n").index) == [1999, 2000]
    assert read(tmp_path, "A,B\n1,NA\n3,4\n").isna().sum().tolist() == [0, 1]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "too few rows"),
        (CLEAN.replace(",", ";"), "not separated by commas"),
        (CLEAN.replace("1.25", '"1,25"'), "'A' holds '1,25' on line 3"),
        (CLEAN.replace("1.25", "1,25"), "line 3 has 4 cells"),
        (CLEAN.replace("2024-01-03", "03/01/2024"), "line 3, which is not an ISO date"),
        (CLEAN.replace("01-03", "01-02"), "2024-01-02 is repeated on line 3"),
        (CLEAN.replace("B", "A"), "two columns are named 'A'"),
        (CLEAN.partition("\n")[2], "first row holds data"),
        (CLEAN.replace("A", "é").encode("cp1252"), "not UTF-8"),
    ],
)
def test_files_that_are_refused(tmp_path, content, message):
    with pytest.raises(ValueError, match=f"table.csv: .*{message}"):
        read(tmp_path, content)


@given(st.integers(0, len(CLEAN)), st.text('0123456789,-.\n"eA ', max_size=4), st.integers(0, 12))
def test_any_edit_gives_a_table_or_a_clear_error(tmp_path_factory, place, text, dropped):
    try:
        outcome = set(
            map(
                str,
                read(
                    tmp_path_factory.getbasetemp(), CLEAN[:place] + text + CLEAN[place + dropped :]
                ).dtypes,
            )
        )
    except ValueError as error:
        outcome = "table.csv: " in str(error)
    assert outcome in (True, {"float64"})


def test_log_returns_keep_the_form_of_the_prices(prices):
    close(jtail.log_returns(prices), np.log(prices).diff().iloc[1:], 0, 1e-14)
    assert jtail.log_returns(prices).index.equals(prices.index[1:])
    assert jtail.log_returns(prices["USD"]).name == "USD"
    found = jtail.log_returns([1, 1 + 2**-40, 1e300, 1e-300])
    assert isinstance(found, np.ndarray)
    close(found, [np.log1p(2**-40), 300 * np.log(10), -600 * np.log(10)], 1e-14)
    close(prices.loc["1999-01-04", "USD"], 1 / 1.1789)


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
    ],
)
def test_bad_input_exits_2_with_one_line(capsys, arguments, message):
    assert main(arguments.split()) == 2
    out, err = capsys.readouterr()
    assert not out
    assert re.fullmatch(f"jtail: error: .*{message}.*\n", err)


def test_in_a_new_process_with_optimised_code_and_a_cache(tmp_path):
    command = [sys.executable, "-m", "jtail", "var", "--demo", "--columns", "USD,GBP", *QUICK]
    environment = os.environ | {"XLA_FLAGS": "", "JTAIL_CACHE_DIR": str(tmp_path)}
    done = subprocess.run(
        command, capture_output=True, text=True, env=environment, cwd=ROOT, check=True
    )
    assert "European Central Bank" in done.stdout
    assert not done.stderr
    var = float(re.search(r"99% +(\S+)", done.stdout)[1])
    close(
        var, 2.326 * jtail.log_returns(jtail.demo_prices()[["USD", "GBP"]]).mean(axis=1).std(), 0.03
    )
    assert list(tmp_path.iterdir())
