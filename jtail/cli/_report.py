"""The `report` command: one page that needs no other file."""

import datetime
import os
from argparse import Namespace
from typing import Any

import jtail
from jtail._arguments import as_count
from jtail._batches import parallel_map, progress_bar
from jtail._files import write_whole
from jtail._result import paragraphs, show
from jtail.cli import _page
from jtail.cli._cache import use_cache
from jtail.cli._forecast import forecast_of, method_in
from jtail.cli._input import read_prices
from jtail.cli._output import Output, fields_of
from jtail.cli._portfolios import chooses_model, held_in, simulation_in
from jtail.cli._sections import JOINT, SECTIONS, SLOWEST
from jtail.cli._study import Section, Study
from jtail.io._options import name_of_file

_FEWEST_ROWS = 50  # for a filter; with fewer, the default model of `fit` takes its place


def report(options: Namespace) -> Output:
    prices = read_prices(options, gaps=True)
    for name in ("window", "days"):
        as_count(getattr(options, name), f"--{name}")
    held_in(options, list(prices.columns))  # so that errors need not wait for JAX
    simulation_in(options)
    _prepare(options, prices.shape[1])
    study = Study(options, prices, _forecast(options, prices))
    wanted = {
        title: build
        for title, build in SECTIONS.items()
        if prices.shape[1] > 1 or title not in JOINT
    }
    sections = _sections(study, wanted)
    sources = [os.path.basename(name_of_file(path)) for path in options.files]
    source = ", ".join(sources) or "the demo's exchange rates"
    settings = _settings(options, study, source)
    order = ["Value-at-Risk and expected shortfall", "Backtest"]
    findings = [sections[title].finding for title in dict.fromkeys([*order, *sections])]
    findings = list(filter(None, findings))

    parts = [_page.element("p", f"{source}; made on {datetime.date.today()}", "aside")]
    parts += [_page.element("h2", "Summary"), _page.bullets(findings)]
    for title, section in sections.items():
        parts += [_page.element("h2", title), *section.parts]
        parts += [_page.element("p", f"Note: {note}.", "note") for note in section.notes]
    parts += [
        _page.element("h2", "Settings"),
        _page.table(["setting", "value"], list(settings.items())),
    ]
    if options.demo:
        parts.append(_page.element("p", Output._field_defaults["demo_source"], "aside"))
    write_whole(options.output, _page.page("Joint tail risk report", parts))

    notes = tuple(
        dict.fromkeys(
            note
            for own in sections.values()
            for note in own.notes
            if note not in options.notices + options.doubts
        )
    )
    record = {"report": options.output, "findings": findings, "settings": settings, "notes": notes}
    record |= fields_of(study.forecast, "levels", "var", "es")
    text = paragraphs("\n".join(map(show, findings)), show(f"The report is in {options.output}."))
    return Output(text, record, notes, study.forecast.to_frame)


def _prepare(options: Namespace, dim: int) -> None:
    """Start to compile the slowest of the copulas to compare, while the forecast is made."""
    use_cache(options)
    from jtail.inference._copula_stage import prepare_copula
    from jtail.inference._templates import copula_template

    if dim > 1:
        prepare_copula(copula_template("student", dim))


def _forecast(options: Namespace, prices: Any) -> Any:
    model, rows = method_in(options), len(prices) - 1
    if rows < _FEWEST_ROWS and model == "recommended":
        model = {}
    # A model that the flags choose keeps its usual window; a named method picks its own.
    window = (
        min(options.window, rows)
        if "window" in options.given or not isinstance(model, str)
        else None
    )
    return forecast_of(options, prices, model, window=window, progress=False)


def _sections(study: Study, wanted: dict[str, Any]) -> dict[str, Section]:
    """Build the sections side by side, so that one draws or traces while another compiles."""

    def build(title: str) -> Section:
        try:
            return wanted[title](study)
        except ValueError as error:  # such as too few rows, which need not cost the whole page
            return Section(f"{title}: left out.", [], [f"left out: {error}"])

    for name in ("changepoint", "extremes", "plot"):  # threads must not race to import them
        getattr(jtail, name)
    order, sections = [title for title in dict.fromkeys([*SLOWEST, *wanted]) if title in wanted], {}
    with progress_bar(None, len(wanted), "reporting", "section") as advance:
        for title, section in zip(order, parallel_map(build, order), strict=True):
            sections[title] = section
            advance(1)
    return {title: sections[title] for title in wanted}


def _settings(options: Namespace, study: Study, source: str) -> dict[str, Any]:
    import jax

    hidden = (
        "command",
        "files",
        "demo",
        "json",
        "csv",
        "output",
        "notices",
        "doubts",
        "used",
        "alone",
        "given",
        "differences",
    )
    given = {
        key.replace("_", " "): value + 1 if key == "table" and value is not None else value
        for key, value in vars(options).items()
        if key not in hidden
    }
    given |= {"level": study.forecast.levels.tolist(), "window": study.forecast.window}
    if chooses_model(options):
        given["volatility"] = options.volatility or "no filter"
    else:
        given["model"] = method_in(options)
    if study.prices.shape[1] == 1 or not chooses_model(options):
        del given["copula"]
    shown = {
        key: ", ".join(map(str, value)) if isinstance(value, list) else str(value)
        for key, value in given.items()
        if value not in (None, []) and (value is not False or key == "dayfirst")
    }
    return {
        "data": source,
        **shown,
        "jtail version": jtail.__version__,
        "JAX version": jax.__version__,
    }
