"""jtail's public names with their arguments and defaults, and its flags with theirs.

Run in the checkout of a release, it prints that release's list, as in `reference/interface.tsv`.
"""

import argparse
import dataclasses
import importlib
import inspect

import jtail
from jtail.cli._arguments import parser


def _arguments(function):
    """Such as "x", "level=0.99", "**" and, for one that is passed by name only, ".pnl='exact'"."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [
        {own.VAR_POSITIONAL: "*", own.VAR_KEYWORD: "**"}.get(own.kind)
        or "." * (own.kind == own.KEYWORD_ONLY)
        + own.name
        + ("" if own.default is own.empty else f"={own.default!r}")
        for own in parameters
    ]


def _members(path, kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("jtail")]
    names = {name for base in ours for name in (*vars(base), *inspect.get_annotations(base))}
    for name in sorted(name for name in names if not name.startswith(("_", "pytree_"))):
        member = getattr(kind, name, None)
        yield f"{path}.{name}", _arguments(member) if inspect.isroutine(member) else []


def _names(path, module):
    for name in getattr(module, "__all__", ()):
        value, own = getattr(module, name), f"{path}.{name}"
        # Results are made by the package alone.
        yield (
            own,
            _arguments(value) if callable(value) and not dataclasses.is_dataclass(value) else [],
        )
        yield from _names(own, value) if inspect.ismodule(value) else ()
        yield from _members(own, value) if inspect.isclass(value) else ()


def _flags(path, command):
    """A flag's default and choices are listed as arguments by name."""
    for action in command._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, own in action.choices.items():
                yield from _flags(f"{path} {name}", own)
            continue
        facts = [
            f".default={action.default!r}",
            *(f".{choice}=" for choice in action.choices or ()),
        ]
        yield from ((f"{path} {flag}", facts) for flag in action.option_strings or [action.dest])


def public():
    """Each public function, class, method and property that jtail defines, once, by its path."""
    found = {}
    modules = [name for name in jtail.__all__ if inspect.ismodule(getattr(jtail, name))]
    for home in [*modules, "dependence.kernels", "joint", "_result"]:
        module = importlib.import_module(f"jtail.{home}")
        for name in getattr(module, "__all__", ["JtailWarning"]):
            value = getattr(module, name)
            if callable(value):
                found.setdefault(id(value), (f"jtail.{home}.{name}", value))
            for base in value.__mro__ if inspect.isclass(value) else ():
                members = vars(base).items() if base.__module__.startswith("jtail") else ()
                for key, member in members:
                    is_code = inspect.isroutine(member) or isinstance(member, property)
                    if is_code and not key.startswith(("_", "tree_", "gather_", "support")):
                        path = f"jtail.{base.__module__.split('.')[1]}.{base.__name__}.{key}"
                        found.setdefault(id(member), (path, member))
    return dict(found.values())


def listing():
    kernels = importlib.import_module("jtail.dependence.kernels")
    names = *_names("jtail", jtail), *_names("jtail.dependence.kernels", kernels)
    return dict([*names, *_flags("jtail", parser())])


if __name__ == "__main__":
    for name, arguments in listing().items():
        print(name, *arguments, sep="\t")
