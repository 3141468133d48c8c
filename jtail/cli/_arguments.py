"""The commands' options."""

import argparse
import re
from typing import Any, NoReturn

from jtail import __version__
from jtail.cli import _values
from jtail.cli._options import (
    Noted,
    add_data,
    add_estimation,
    add_families,
    add_files,
    add_kind,
    add_method,
    add_model,
    add_portfolio,
    add_seed,
)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a later option shares its start.
        super().__init__(allow_abbrev=False, **options)
        # Let a list such as -1,2 pass as a value.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}; see `{self.prog} --help`")


def _add_extremes(command: argparse.ArgumentParser) -> None:
    add_data(command, "observations")
    kind = command.add_mutually_exclusive_group().add_argument
    kind(
        "--threshold",
        type=lambda text: text if text == "auto" else _values.number(text),
        metavar="X",
        help="fit the GPD to the peaks over X (default: auto)",
    )
    kind(
        "--block",
        type=_values.count_or_text,
        metavar="PERIOD",
        help="fit the GEV to the maxima of each year, quarter, month or N rows",
    )
    kind(
        "--maxima",
        action="store_true",
        help="the rows are maxima already (default for a file with one row a year)",
    )
    add = command.add_argument
    add("--save", metavar="JSON", help="save the fit, for one series")
    add(
        "--losses", action="store_true", help="the file holds prices: study minus their log returns"
    )
    add("--tail", choices=["upper", "lower"], default="upper", help="which end (default: upper)")
    add(
        "--method",
        choices=["mle", "lmoments", "moments", "nuts"],
        default="mle",
        help="how to estimate (default: mle)",
    )
    add(
        "--family",
        default="gev",
        metavar="NAME",
        help="for maxima, such as pearson3, logpearson3 or generalisedlogistic (default: gev)",
    )
    add(
        "--run",
        type=_values.count_or_text,
        metavar="N",
        help="decluster: N rows without an exceedance end a cluster, or a time such as 48h",
    )
    add(
        "--years",
        type=_values.number,
        metavar="X",
        help="the time observed (default: by the dates)",
    )
    add("--start-month", type=int, metavar="N", help="of each year, as 10 for water years")
    add("--months", type=_values.numbers, metavar="LIST", help="a season's maxima, as in 12,1,2")
    add(
        "--min-coverage",
        type=_values.number,
        metavar="X",
        help="the share of a block that must be observed (default: 0.95)",
    )
    add(
        "--periods",
        type=_values.numbers,
        default=[10.0, 50.0, 100.0],
        metavar="LIST",
        help="return periods, in years or blocks (default: 10,50,100)",
    )
    add(
        "--per-year",
        type=_values.number,
        metavar="N",
        help="rows in a year, for a file without dates",
    )
    add("--plot", metavar="PNG", help="save the checks of the fit, for one series")
    add_seed(command)


def _add_tail(command: argparse.ArgumentParser) -> None:
    add_data(command)
    kind = command.add_mutually_exclusive_group().add_argument
    kind(
        "--differences",
        action="store_true",
        help="study each row less the one before, as for interest rates (default: log returns)",
    )
    kind("--returns", action="store_true", help="the file holds returns: study it as it is")
    kind("--prices", action="store_true", help="it holds prices, even if they do not look it")
    threshold = command.add_mutually_exclusive_group().add_argument
    threshold(
        "--k", type=int, metavar="N", help="extreme rows in each series (default: from a plateau)"
    )
    threshold("--epsilon", type=_values.number, metavar="X", help="the same, as 1 / k")
    add = command.add_argument
    add(
        "--tail",
        type=_values.names,
        metavar="SIDE",
        help="lower, upper, or one for each column, as lower,upper (default: both tails)",
    )
    add(
        "--smooth",
        type=int,
        default=3,
        metavar="N",
        help="average rho over N angles on each side (default: 3)",
    )
    add(
        "--draws",
        type=int,
        default=200,
        metavar="N",
        help="resamples for the bands, or 0 for none (default: 200)",
    )
    add(
        "--block",
        type=int,
        metavar="N",
        help="rows in each block of a resample (default: the cube root of the rows, if dated)",
    )
    add("--copula", metavar="NAME", help="fit this copula to the ranks, and show its tails too")
    add("--plot", metavar="PNG", help="save the plots of the first tail")
    add_seed(command)


def _add_credit(command: argparse.ArgumentParser) -> None:
    add_files(
        command, "a row for each loan, with pd, exposure, lgd and loading", "a generated book"
    )
    add = command.add_argument
    add(
        "--columns",
        type=_values.mapping,
        metavar="FIELD=NAME",
        help="the file's own headings, as in pd=Prob,exposure=Balance",
    )
    add(
        "--ratings",
        type=_values.chances,
        metavar="RATING=PD",
        help="the pd of each rating, as in A=0.0006,BBB=0.2%%",
    )
    add("--as-of", type=_values.date, metavar="DATE", help="from which maturity dates count")
    add("--lgd", type=_values.number, metavar="X", help="the loss given default of every loan")
    add(
        "--loading",
        type=lambda text: text if text == "irb" else _values.number(text),
        metavar="X",
        help="the loading of every loan, or irb for the one that the Basel formula assumes",
    )
    add("--maturity", type=_values.number, metavar="YEARS", help="of every loan, for that formula")
    add(
        "--factor-corr",
        type=_values.number,
        metavar="X",
        help="give each sector a factor, with this correlation between them",
    )
    add(
        "--copula",
        choices=["student", "logistic", "hyperbolic"],
        default="student",
        help="to set beside the Gaussian one (default: student)",
    )
    add("--df", type=_values.number, default=5.0, metavar="X", help="of the t copula (default: 5)")
    for name in ("--lam", "--omega"):
        add(name, type=_values.number, metavar="X", help="of the hyperbolic copula")
    add(
        "--level",
        type=_values.numbers,
        action="extend",
        metavar="LIST",
        help="confidence levels (default: 0.999)",
    )
    add("--draws", type=int, default=100_000, metavar="N", help="scenarios (default: 100000)")
    add_seed(command)
    add("--plot", metavar="PNG", help="save the plot of the loss tails")
    add("--contributions", metavar="CSV", help="save each loan's part of ES")


def _add_forecast(command: argparse.ArgumentParser) -> None:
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
    add("--plot", metavar="PNG", help="save the plot of P&L against VaR")
    add(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="show a progress bar (default: in a terminal)",
    )


def _add_stress(command: argparse.ArgumentParser) -> None:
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
    add_portfolio(command, 100_000, horizon=False)
    add = command.add_argument
    add("--model", metavar="JSON", help="a saved fit to use; FILE is then needed only for --units")
    add("--plot", metavar="PNG", help="save the plot of each series' move")
    command.set_defaults(update=None)


def _add_aggregate(command: argparse.ArgumentParser) -> None:
    add_data(command, "losses", "generated claims")
    add_families(command, "best", "lognormal, gamma, poisson or zeroinflated-gamma")
    add_estimation(command)
    add = command.add_argument
    add(
        "--censored",
        type=_values.mapping,
        metavar="LOSS=FLAG",
        help="the column that holds 1 where a loss is only a lower limit",
    )
    add(
        "--limit",
        type=_values.mapping,
        metavar="LOSS=LIMIT",
        help="a column or a number; a loss that reaches it is only a lower limit",
    )
    add(
        "--layer",
        type=_values.numbers,
        metavar="RETENTION,WIDTH",
        help="study what this layer pays on the total, and not the total",
    )
    add(
        "--level",
        type=_values.numbers,
        action="extend",
        metavar="LIST",
        help="confidence levels (default: 0.995)",
    )
    add("--draws", type=int, default=1_000_000, metavar="N", help="scenarios (default: 1000000)")
    add_seed(command)
    add("--model", metavar="JSON", help="a saved fit to use, in place of FILE")
    add("--save", metavar="JSON", help="save the fit")
    add("--plot", metavar="PNG", help="save the plot of the allocation")


def _add_report(command: argparse.ArgumentParser) -> None:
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
    command.set_defaults(method="ifm")


def parser() -> argparse.ArgumentParser:
    root = _Parser(prog="jtail", description="Joint tail risk: how bad can things get together?")
    root.add_argument("--version", action="version", version=f"jtail {__version__}")
    commands = root.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        made = commands.add_parser(name, help=purpose, description=purpose)
        add_data(made)
        add_kind(made, rates=name != "report")
        add_model(made)
        return made

    _add_forecast(
        command("forecast", "tomorrow's VaR and ES, and a backtest of the same procedure")
    )
    fit = command("fit", "fit a copula and margins to the log returns")
    var = command("var", "Value-at-Risk and expected shortfall under one fitted model")
    stress = command("stress", "the risk given some moves, or the likeliest way to a given loss")
    for each in (fit, var, stress):
        each.add_argument("--window", type=int, metavar="N", help="fit only the last N returns")
        add_estimation(each)
    _add_stress(stress)
    fit.add_argument(
        "--errors",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="give standard errors (default: yes)",
    )
    fit.add_argument(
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
    fit.add_argument("--save", metavar="JSON", help="save the fit, for `jtail var --model`")
    add_seed(fit)
    var.add_argument(
        "--model", metavar="JSON", help="a saved fit to use; FILE is then needed only for --units"
    )
    var.add_argument(
        "--update",
        nargs="?",
        const=True,
        metavar="FILE",
        help="carry --model on over newer prices, here or in FILE, without a new fit",
    )
    var.add_argument("--save", metavar="JSON", help="save the model that --update gives")
    add_portfolio(var, 100_000)

    backtest = command("backtest", "forecast each past day's VaR from the days before, and test it")
    backtest.add_argument(
        "--window",
        type=_values.window,
        default=250,
        metavar="N",
        help=(
            "returns in each fit, or adaptive: the copula takes those since its last change"
            " (default: 250)"
        ),
    )
    backtest.add_argument(
        "--adaptive",
        type=_values.setting,
        action="append",
        metavar="KEY=VALUE",
        help=(
            "a setting of the adaptive window, as in m0=40, c=1.5, alpha=0.01 or margin_window=500"
        ),
    )
    backtest.add_argument(
        "--refit-every",
        type=int,
        default=1,
        metavar="N",
        help="hold the parameters for N forecasts (default: 1)",
    )
    add_method(backtest, "the flags' model")
    add_portfolio(backtest, 10_000)
    backtest.add_argument("--plot", metavar="PNG", help="save the plot of P&L against VaR")
    backtest.add_argument(
        "--plot-parameters", metavar="PNG", help="save the plot of the parameter paths"
    )
    backtest.add_argument(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="show a progress bar (default: in a terminal)",
    )
    purpose = "return levels of each series, from block maxima or peaks over a threshold"
    _add_extremes(commands.add_parser("extremes", help=purpose, description=purpose))
    purpose = "how often the series' extremes come together, from their ranks alone"
    _add_tail(commands.add_parser("tail", help=purpose, description=purpose))
    purpose = "VaR, ES and allocation of a total of losses, from a file of claims"
    _add_aggregate(commands.add_parser("aggregate", help=purpose, description=purpose))
    purpose = "the capital that a book of loans needs: by the IRB formula, and under two copulas"
    _add_credit(commands.add_parser("credit", help=purpose, description=purpose))
    _add_report(
        command("report", "write one HTML page on the data, the model, its risk and its backtest")
    )
    return root
