"""The manual's code runs as it is written. As a script, this redraws the manual's pictures."""

import contextlib
import re
import shlex
import shutil
import tempfile

import numpy as np
import pytest
from matplotlib import pyplot

import jtail
from jtail.cli import main
from jtail.cli._arguments import parser

from support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(f"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


def commands(page):
    lines = "".join(blocks(page, "sh")).splitlines()
    return [shlex.split(line)[1:] for line in lines if line.startswith("jtail ")]


def run(page):
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), {"__name__": "__main__"})


def pictures(page):
    return re.findall(r"\]\(images/(.*?)\)", page.read_text("utf-8"))


@pytest.mark.filterwarnings("ignore:::arviz")
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.stem, marks=[pytest.mark.slow] * (page.stem != "README"))
        for page in PAGES
        if blocks(page, "python")
    ],
)
def test_python_code_runs_without_a_warning(page, tmp_path, request):
    if page.stem in ("own-models", "numpyro", "changes", "credit"):
        request.getfixturevalue("optimised")
    with contextlib.chdir(tmp_path):
        run(page)
    pyplot.close("all")
    assert all((tmp_path / name).stat().st_size for name in pictures(page))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere_and_options_exist(page):
    text = page.read_text("utf-8")
    for target in re.findall(r"\]\(([^)#]+)", text):
        assert (page.parent / target).exists(), target
    for script in re.findall(r"\b(?:examples|benchmarks|tests)/\w+\.py", text):
        assert (ROOT / script).exists(), script
    for arguments in commands(page):
        assert parser().parse_args(arguments).command == arguments[0]


def test_the_index_of_examples_lists_each_script():
    listed = re.findall(r"^\| `(\w+\.py)", (ROOT / "docs" / "examples.md").read_text("utf-8"), re.M)
    assert sorted(listed) == sorted(path.name for path in (ROOT / "examples").glob("[!_]*.py"))


@pytest.mark.exhaustive
def test_shell_commands_run(tmp_path, prices):
    pair = prices[["USD", "GBP"]]
    with contextlib.chdir(tmp_path):
        pair.iloc[-800:].to_csv("prices.csv")
        pair.iloc[-800:].set_axis(["2Y", "10Y"], axis=1).to_csv("yields.csv")
        np.abs(jtail.log_returns(pair["USD"])).to_csv("flow.csv")
        jtail.risk.demo_claims().astype(float).to_csv("claims.csv", index=False)
        jtail.extremes.demo_gauges().to_csv("gauges.csv")
        jtail.credit.demo_loans(100).to_csv("loans.csv")
        for page in PAGES:
            for arguments in commands(page):
                assert main(arguments) == 0, arguments


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for page in filter(pictures, PAGES):
            run(page)
            for name in pictures(page):
                shutil.copy(name, ROOT / "docs" / "images" / name)
