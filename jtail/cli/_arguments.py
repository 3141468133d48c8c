"""The commands, and the parser that reads them."""

import argparse
import re
from typing import Any, NoReturn

from jtail import __version__
from jtail.cli import _portfolio_flags, _study_flags

# By name: the function that adds a command's options, and its purpose.
_COMMANDS = {
    "forecast": (
        _portfolio_flags.add_forecast,
        "tomorrow's VaR and ES, and a backtest of the same procedure",
    ),
    "fit": (_portfolio_flags.add_fit, "fit a copula and margins to the log returns"),
    "var": (
        _portfolio_flags.add_var,
        "Value-at-Risk and expected shortfall under one fitted model",
    ),
    "stress": (
        _portfolio_flags.add_stress,
        "the risk given some moves, or the likeliest way to a given loss",
    ),
    "backtest": (
        _portfolio_flags.add_backtest,
        "forecast each past day's VaR from the days before, and test it",
    ),
    "extremes": (
        _study_flags.add_extremes,
        "return levels of each series, from block maxima or peaks over a threshold",
    ),
    "joint": (
        _study_flags.add_joint,
        "joint return periods and design events of two series, such as surge and rain",
    ),
    "tail": (
        _study_flags.add_tail,
        "how often the series' extremes come together, from their ranks alone",
    ),
    "aggregate": (
        _study_flags.add_aggregate,
        "VaR, ES and allocation of a total of losses, from a file of claims",
    ),
    "credit": (
        _study_flags.add_credit,
        "the capital that a book of loans needs: by the IRB formula, and under two copulas",
    ),
    "report": (
        _portfolio_flags.add_report,
        "write one HTML page on the data, the model, its risk and its backtest",
    ),
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a later option shares its start.
        super().__init__(allow_abbrev=False, **options)
        # Let a list such as -1,2 pass as a value.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}; see `{self.prog} --help`")


def parser() -> argparse.ArgumentParser:
    root = _Parser(prog="jtail", description="Joint tail risk: how bad can things get together?")
    root.add_argument("--version", action="version", version=f"jtail {__version__}")
    commands = root.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (add_options, purpose) in _COMMANDS.items():
        add_options(commands.add_parser(name, help=purpose, description=purpose))
    return root
