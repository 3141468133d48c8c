import io
import json
import os
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot

import jtail
from jtail import copulas, margins
from jtail.io._saved import _checksum

from families import FAMILIES
from saved_uses import LATER_USES, USES, numbers_in
from support import ROOT, close

pytestmark = pytest.mark.filterwarnings("ignore::jtail.JtailWarning")
FORMAT_1 = ROOT / "tests" / "format_1"  # written by the first release that could save; never edit
SUMMARIES = json.loads((FORMAT_1 / "expected.txt").read_text())
ANSWERS = json.loads((FORMAT_1 / "answers.txt").read_text())  # what that release gave for `USES`
FORMAT_2 = ROOT / "tests" / "format_2"  # the same objects and a few more; never edit
ANSWERS |= json.loads((FORMAT_2 / "answers.txt").read_text())
FOLDERS = pytest.mark.parametrize("folder", [FORMAT_1, FORMAT_2], ids=lambda folder: folder.name)


@pytest.mark.parametrize("name", SUMMARIES)
def test_format_1_opens_whole(name):
    found = jtail.load(FORMAT_1 / f"{name}.json")
    assert type(found).__name__ == SUMMARIES[name]["type"]
    for key, value in SUMMARIES[name]["params"].items():
        close(getattr(found, "best", found).params[key], value, 0)


@FOLDERS
@pytest.mark.parametrize("name", USES)
def test_a_file_answers_as_its_own_release_did(folder, name, tmp_path):
    found = jtail.load(folder / f"{name}.json")
    found.save(tmp_path / "again.json")
    for own in (found, jtail.load(tmp_path / "again.json")):
        close(numbers_in(USES[name](own)), ANSWERS[name], 1e-5)


@pytest.mark.parametrize("name", LATER_USES)
def test_what_only_format_2_holds(name):
    found = numbers_in(LATER_USES[name](jtail.load(FORMAT_2 / f"{name}.json")))
    np.testing.assert_allclose(found, ANSWERS[name], 1e-4)  # in which NaN must stay NaN


def records(node):
    """Each type in a file, with each of its fields."""
    if isinstance(node, dict):
        yield from ((node["type"], field) for field in node.get("record", ()))
    for child in (
        node.values() if isinstance(node, dict) else node if isinstance(node, list) else ()
    ):
        yield from records(child)


@pytest.mark.parametrize("name", [*USES, *LATER_USES])
def test_format_2_keeps_its_names_and_has_no_private_one(name, tmp_path):
    jtail.save(jtail.load(FORMAT_2 / f"{name}.json"), tmp_path / f"{name}.json")
    frozen, written = (
        set(records(json.loads((folder / f"{name}.json").read_text())))
        for folder in (FORMAT_2, tmp_path)
    )
    assert frozen <= written
    assert not [pair for pair in written if re.search(r"\b_", " ".join(pair))]


@FOLDERS
def test_every_family_opens(folder):
    lines = (folder / "families.jsonl").read_text().splitlines()
    laws = [jtail.load(io.StringIO(line)) for line in lines]
    assert list(map(repr, laws)) == ANSWERS["families"]
    close(numbers_in([law.icdf([0.001, 0.4]) for law in laws[-7:]]), ANSWERS["quantiles"], 1e-4)


@pytest.mark.parametrize("name", ["posterior", "filtered", "garch", "comparison", "bootstrap"])
def test_loaded_results_print_plot_and_export(name):
    found = jtail.load(FORMAT_1 / f"{name}.json")
    assert found._repr_html_().startswith("<pre>")
    assert found.plot().axes[0].has_data()
    assert len(found.to_csv().splitlines()) == len(found.to_frame()) + 1
    pyplot.close("all")


def test_a_loaded_fit_works_as_the_original(returns, tmp_path):
    fit = jtail.fit(returns.iloc[-120:, :2], "gumbel180", "normal", volatility="garch")
    fit.save(tmp_path / "fit.json")
    found = jtail.load(tmp_path / "fit.json")
    first, second = (jtail.value_at_risk(own, horizon=3, draws=2000) for own in (fit, found))
    close(second.es, first.es, 0)
    assert found.summary() == fit.summary()


@pytest.mark.slow
def test_every_family_and_any_index(returns, tmp_path):
    for family in FAMILIES:
        model = jtail.Joint(
            copulas.Rotated(family.at(family.taus), 90),
            [margins.GEV(), margins.Empirical([1, 2, 4])],
        )
        jtail.save(model, tmp_path / "joint.json")
        found = jtail.load(tmp_path / "joint.json")
        assert repr(found) == repr(model)
        for name, value in model.copula.copula.get_args().items():
            close(getattr(found.copula.copula, name), value, 0)
    x = returns["USD"].iloc[-120:]
    for index in (
        x.index.tz_localize("Asia/Tokyo"),
        x.index.to_period("D"),
        [f"r{j}" for j in range(120)],
    ):
        fit = jtail.fit_garch(x.set_axis(index), "normal")
        fit.save(tmp_path / "garch.json")
        pd.testing.assert_series_equal(
            jtail.load(tmp_path / "garch.json").residuals, fit.residuals, check_freq=False
        )


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "model.json"
    jtail.save(copulas.Gumbel(2), path)

    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        jtail.save(copulas.Gumbel(3), path)
    assert (jtail.load(path).theta, list(tmp_path.iterdir())) == (2, [path])


TEXT = (FORMAT_1 / "margin.json").read_text()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXT[:-40], "damaged"),
        (TEXT.replace('"n_rows": 60', '"n_rows": 61'), "checksum"),
        (TEXT.replace('"version": 1', '"version": 3'), "newer format version 3"),
        ("[]", "not a model"),
        ("[" * 100_000, "not JSON"),
    ],
    ids=range(5),
)
def test_files_that_are_refused(text, message):
    with pytest.raises(ValueError, match=message):
        jtail.load(io.StringIO(text))


ANY = st.recursive(
    st.none()
    | st.integers()
    | st.floats()
    | st.sampled_from(["type", "Fit", "float64", "table", "os.system"]),
    lambda inner: (
        st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(["type", "fields"]), inner)
    ),
    max_leaves=3,
)


@FOLDERS
@settings(max_examples=300)
@given(st.lists(st.integers(0, 30), max_size=7), ANY)
def test_any_edit_gives_a_model_or_a_clear_error(folder, path, value):
    """The checksum is made to fit, so that the edit reaches the decoder."""
    record = json.loads((folder / "margin.json").read_text())
    node, key = record, "content"
    for step in path:
        if isinstance(node[key], dict | list) and node[key]:
            node = node[key]
            key = list(node)[step % len(node)] if isinstance(node, dict) else step % len(node)
    node[key] = value
    record["sha256"] = _checksum(record["content"])
    try:
        outcome = isinstance(jtail.load(io.StringIO(json.dumps(record))), jtail.inference.Fit)
    except ValueError as error:
        outcome = str(error).startswith("the file: it ")
    assert outcome
