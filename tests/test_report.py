import csv
import html
import os
import re
import shutil
import subprocess

import pytest
from matplotlib import pyplot

import jtail
from jtail.cli import main

NAMES = ["<b>x</b>", "=1+1", r"$a_b\z$"]


@pytest.fixture(scope="module")
def report(tmp_path_factory, prices):
    folder = tmp_path_factory.mktemp("report")
    prices.iloc[-251:, :3].set_axis(NAMES, axis=1).to_csv(folder / "prices.csv")
    options = [
        "--copula",
        "gaussian",
        "--margins",
        "normal",
        "--window",
        "200",
        "--draws",
        "2000",
        "--seed",
        "77",
    ]
    assert (
        main(["report", str(folder / "prices.csv"), *options, "-o", str(folder / "page.html")]) == 0
    )
    return folder / "page.html"


def test_the_page_is_whole_and_keeps_names_as_text(report):
    page = report.read_text("utf-8")
    assert len(re.findall("<h2>", page)) == 10
    assert "left out" not in page
    assert not re.search(r'<b>|<script|(src|href)="(?!data:)', page)
    assert all(f"<td>{html.escape(name)}</td>" in page for name in NAMES)
    assert re.search(f"seed</td><td>77<.*{jtail.__version__}", page, re.S)
    prices = jtail.read_table(report.parent / "prices.csv")
    fit = jtail.fit(jtail.log_returns(prices).iloc[-200:], "gaussian", "normal")
    assert f"below {jtail.value_at_risk(fit, draws=2000, seed=77).var[0, 0]:.2%} with 99%" in page
    assert re.search("has a chance of about 1 in [\\d,]+. In its likeliest scenario", page)
    assert all(f"<td>{name}</td>" in page for name in ("RiskMetrics", "historical simulation"))


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_the_page_in_a_browser(report):
    flags = [
        "headless",
        "disable-gpu",
        "no-first-run",
        "disable-background-networking",
        "disable-component-update",
        "dump-dom",
    ]
    flags += [f"user-data-dir={report.parent / 'profile'}"] + ["no-sandbox"] * (
        hasattr(os, "geteuid") and os.geteuid() == 0
    )
    command = ["chromium", *(f"--{flag}" for flag in flags), report.as_uri()]
    page = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    assert "<td>&lt;b&gt;x&lt;/b&gt;</td>" in page
    assert page.count("<img") == 6


def test_names_stay_text_in_csv_and_plots(returns):
    named = returns.iloc[-200:, :3].set_axis(NAMES, axis=1)
    risk = jtail.risk.historical(named)
    assert [row[0] for row in csv.reader(risk.to_csv().splitlines())][1:] == [
        NAMES[0],
        "'=1+1",
        NAMES[2],
    ]
    assert "<b>" not in risk._repr_html_()
    figure = jtail.extremes.block_maxima(named, "month").plot()
    figure.canvas.draw()  # as a formula, the last name would fail here
    assert len(figure.axes[0].get_legend().texts) == 3
    pyplot.close("all")
