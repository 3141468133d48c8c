"""`help()` is enough: public names have NumPy-style sections, types and working examples."""

import contextlib
import dataclasses
import doctest
import functools
import inspect
import re

import interface
import pytest
from matplotlib import pyplot

import jtail

PUBLIC = interface.public()
PACKAGES = sorted({path.split(".")[1] for path in PUBLIC})


def section(text, title):
    """The names that a section lists, or None if there is no such section."""
    found = re.search(rf"^{title}\n-+\n(.*?)(?=^\w[\w ]*\n-{{3,}}$|\Z)", text, re.S | re.M)
    if found is None:
        return None
    heads = re.findall(r"^(\S.*?)(?: :|$)", found[1], re.M)
    return {name.lstrip("*") for head in heads for name in head.split(", ")}


def code_of(value):
    """The function behind a property or a class; None for a result, which users do not build."""
    if isinstance(value, property):
        return value.fget
    if isinstance(value, functools.cached_property):
        return value.func
    if inspect.isclass(value):
        own = getattr(value.__init__, "__module__", "").startswith("jtail")
        return value.__init__ if own and not dataclasses.is_dataclass(value) else None
    return getattr(value, "__func__", value)


def fields_of(kind):
    """The public fields of a result or a named tuple."""
    if dataclasses.is_dataclass(kind):
        return {field.name for field in dataclasses.fields(kind) if not field.name.startswith("_")}
    return set(kind._fields) if issubclass(kind, tuple) else set()


def faults(value):
    text, code = inspect.getdoc(value) or "", code_of(value)
    if not text:
        yield "no docstring"
    hints = dict(inspect.get_annotations(code)) if code else {}
    if code:
        arguments = set(inspect.signature(code).parameters) - {"self", "cls"}
        listed = (section(text, "Parameters") or set()) | (
            section(text, "Other Parameters") or set()
        )
        if arguments - listed:
            yield f"Parameters lacks {sorted(arguments - listed)}"
        gives = hints.get("return") not in (None, "None") and inspect.isroutine(value)
        gives = gives and not isinstance(value, functools.cached_property)
        if gives and section(text, "Returns") is None and section(text, "Yields") is None:
            yield "no Returns"
    if inspect.isclass(value):
        fields = fields_of(value)
        if missing := fields - (section(text, "Attributes") or set()):
            yield f"Attributes lacks {sorted(missing)}"
        for base in reversed(value.__mro__):
            hints |= {k: v for k, v in inspect.get_annotations(base).items() if k in fields}
    if vague := [name for name, hint in hints.items() if re.search(r"\bAny\b", str(hint))]:
        yield f"Any in {vague}"


@pytest.mark.parametrize("package", PACKAGES)
def test_sections_name_every_argument_and_field_and_no_type_is_any(package):
    own = {path: value for path, value in PUBLIC.items() if path.split(".")[1] == package}
    found = [f"{path}: {fault}" for path, value in own.items() for fault in faults(value)]
    assert not found, "\n".join(found)


def examples(value):
    text = getattr(value, "__func__", value).__doc__ or ""
    return text if ">>>" in text else ""


def test_the_main_names_have_an_example():
    main = [getattr(jtail, name) for name in jtail.__all__ if name != "JtailWarning"]
    assert not [own for own in main if not inspect.ismodule(own) and not examples(own)]


@pytest.mark.slow
@pytest.mark.parametrize(
    "path",
    [
        pytest.param(path, marks=pytest.mark.xdist_group(f"examples of {path.split('.')[1]}"))
        for path, value in PUBLIC.items()
        if examples(value)
    ],
)
def test_example_prints_what_it_shows(path, tmp_path):
    text = inspect.cleandoc(examples(PUBLIC[path]))
    test = doctest.DocTestParser().get_doctest(text, {}, path, None, 0)
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
    with contextlib.chdir(tmp_path):
        outcome = runner.run(test)
    pyplot.close("all")
    assert outcome.attempted
    assert not outcome.failed
