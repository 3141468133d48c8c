"""The options of the commands that model the returns of a file of prices."""

import argparse

from jtail.cli import _values
from jtail.cli._options import (
    Noted,
    add_data,
    add_estimation,
    add_kind,
    add_method,
    add_model,
    add_portfolio,
    add_reselection,
    add_seed,
)


def _add_prices(command: argparse.ArgumentParser, rates: bool = True) -> None:
    add_data(command)
    add_kind(command, rates)
    add_model(command)


def _add_one_fit(command: argparse.ArgumentParser) -> None:
    _add_prices(command)
    command.add_argument("--window", type=int, metavar="N", help="fit only the last N returns")
    add_estimation(command)


def _add_saved(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--model", metavar="JSON", help="a saved fit to use; FILE is then needed only for --units"
    )


def _add_progress(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="show a progress bar (default: in a terminal)",
    )


def add_forecast(command: argparse.ArgumentParser) -> None:
    _add_prices(command)
    add_method(command, "recommended")
    add_portfolio(command, 100_000)
    add = command.add_argument
    add("--days", type=int, default=1000, metavar="N", help="to backtest, or 0 (default: 1000)")
    add("--window", type=int, metavar="N", help="returns behind each forecast (default: chosen)")
    add(
        "--refit-every",
        type=int,
        metavar="N",
        help="rows between fits (default: 25, or 1 with no filter)",
    )
    add_reselection(command)
    add("--plot", metavar="PNG", help="save the plot of P&L against VaR")
    _add_progress(command)


def add_stress(command: argparse.ArgumentParser) -> None:
    _add_one_fit(command)
    question = command.add_mutually_exclusive_group(required=True).add_argument
    question(
        "--given",
        type=_values.condition,
        action="append",
        dest="conditions",
        metavar="NAME=LOW:HIGH",
        help="a log return, as in USD=-0.02, or a range, as in USD=:-0.02; may be repeated",
    )
    question("--loss", type=_values.number, metavar="X", help="find the likeliest way to lose X")
    add_portfolio(command, 100_000, stressed=True)
    _add_saved(command)
    command.add_argument("--plot", metavar="PNG", help="save the plot of each series' move")
    command.set_defaults(update=None)


def add_report(command: argparse.ArgumentParser) -> None:
    _add_prices(command, rates=False)
    add_method(command, "recommended")
    add_portfolio(command, 100_000)
    add = command.add_argument
    add(
        "--output",
        "--out",
        "-o",
        default="report.html",
        metavar="HTML",
        help="(default: report.html)",
    )
    add(
        "--window",
        type=int,
        default=250,
        action=Noted,
        metavar="N",
        help="returns behind each forecast (default: as in forecast; 250 if flags choose a model)",
    )
    add("--days", type=int, default=1000, metavar="N", help="backtest the last N (default: 1000)")
    add(
        "--loss",
        type=_values.number,
        metavar="X",
        help="for the reverse stress test (default: twice the ES)",
    )
    add_reselection(command)
    command.set_defaults(method="ifm")


def add_fit(command: argparse.ArgumentParser) -> None:
    _add_one_fit(command)
    command.add_argument(
        "--errors",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="give standard errors (default: yes)",
    )
    command.add_argument(
        "--compare",
        type=_values.names,
        nargs="?",
        const=[],
        metavar="A,B",
        help=(
            "rank these copulas by AIC, or else the usual ones, and show the best; put it after"
            " FILE"
        ),
    )
    command.add_argument("--save", metavar="JSON", help="save the fit, for `jtail var --model`")
    command.add_argument(
        "--plot", metavar="PNG", help="save the plot of each margin's fit, or of a vine's trees"
    )
    add_seed(command)


def add_var(command: argparse.ArgumentParser) -> None:
    _add_one_fit(command)
    _add_saved(command)
    command.add_argument(
        "--update",
        nargs="?",
        const=True,
        metavar="FILE",
        help="carry --model on over newer prices, here or in FILE, without a new fit",
    )
    command.add_argument("--save", metavar="JSON", help="save the model that --update gives")
    add_portfolio(command, 100_000)


def add_backtest(command: argparse.ArgumentParser) -> None:
    _add_prices(command)
    command.add_argument(
        "--window",
        type=_values.window,
        default=250,
        metavar="N",
        help=(
            "returns in each fit, or adaptive: the copula takes those since its last change"
            " (default: 250)"
        ),
    )
    command.add_argument(
        "--adaptive",
        type=_values.setting,
        action="append",
        metavar="KEY=VALUE",
        help=(
            "a setting of the adaptive window, as in m0=40, c=1.5, alpha=0.01 or margin_window=500"
        ),
    )
    command.add_argument(
        "--refit-every",
        type=int,
        default=1,
        metavar="N",
        help="hold the parameters for N forecasts (default: 1)",
    )
    add_reselection(command)
    add_method(command, "the flags' model")
    add_portfolio(command, 10_000)
    command.add_argument("--plot", metavar="PNG", help="save the plot of P&L against VaR")
    command.add_argument(
        "--plot-parameters", metavar="PNG", help="save the plot of the parameter paths"
    )
    _add_progress(command)
