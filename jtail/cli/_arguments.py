"""The commands' options."""

import argparse
import datetime
import re
from typing import Any, NoReturn

from jtail import __version__


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a later option shares its start.
        super().__init__(allow_abbrev=False, **options)
        # Let a list such as -1,2 pass as a value.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}; see `{self.prog} --help`")


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number") from None


def _numbers(text: str) -> list[float]:
    return list(map(_number, text.split(",")))


def _setting(text: str) -> tuple[str, float]:
    name, equals, value = text.rpartition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE; got {text!r}")
    return name.strip(), _number(value)


def _portfolio(text: str) -> Any:
    if "=" not in text:
        return _numbers(text)
    pairs = list(map(_setting, text.split(",")))
    if len(dict(pairs)) < len(pairs):
        raise argparse.ArgumentTypeError(f"{text!r} names a column twice")
    return dict(pairs)


def _window(text: str) -> int | str:
    try:
        return text if text == "adaptive" else int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is neither a whole number nor adaptive"
        ) from None


def _date(text: str) -> str:
    try:
        datetime.date.fromisoformat((text + "-01-01")[:10] if len(text) in (4, 7) else text)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a date such as 2024-01-31, 2024-01 or 2024"
        ) from None
    return text


def _add_data(command: argparse.ArgumentParser, content: str = "prices") -> None:
    add = command.add_argument
    add(
        "file",
        nargs="?",
        metavar="FILE",
        help=f"a CSV file of {content}, one column for each series",
    )
    add("--demo", action="store_true", help="use the bundled ECB exchange rates in place of FILE")
    add("--columns", type=_names, metavar="A,B", help="use these columns only")
    add("--start", type=_date, metavar="DATE", help="ignore rows before this date")
    add("--end", type=_date, metavar="DATE", help="ignore rows after this date")
    add("--json", action="store_true", help="print the result as JSON")


def _add_model(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add(
        "--copula",
        default="student",
        metavar="NAME",
        help="such as gaussian or gumbel180 (default: student)",
    )
    add(
        "--margins",
        type=_names,
        default=["student"],
        metavar="NAME",
        help="such as normal or spliced: one for all columns, or a list (default: student)",
    )
    add(
        "--fixed",
        type=_setting,
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="hold a parameter, as in copula.df=4 or loc=0; may be repeated",
    )
    add(
        "--volatility",
        choices=["garch", "gjr"],
        help="filter each series first (default: no filter)",
    )


def _add_seed(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--seed", type=int, default=0, metavar="N", help="of the random draws (default: 0)"
    )


def _add_portfolio(command: argparse.ArgumentParser, draws: int) -> None:
    held = command.add_mutually_exclusive_group().add_argument
    held(
        "--weights",
        type=_portfolio,
        action="append",
        metavar="LIST",
        help=(
            "money held, as 100,-50 or USD=100,GBP=-50; repeat for more portfolios (default: equal"
            " weights that sum to 1)"
        ),
    )
    held("--units", type=_portfolio, action="append", metavar="LIST", help="shares held, likewise")
    add = command.add_argument
    add(
        "--level",
        type=_numbers,
        action="extend",
        metavar="LIST",
        help="confidence levels, as 0.95,0.99 (default: 0.99)",
    )
    add(
        "--draws",
        type=int,
        default=draws,
        metavar="N",
        help=f"simulated returns (default: {draws})",
    )
    add("--horizon", type=int, default=1, metavar="DAYS", help="of the forecast (default: 1)")
    _add_seed(command)
    add(
        "--pnl",
        choices=["exact", "linear"],
        default="exact",
        help="from exp(return) - 1, or from the log return itself (default: exact)",
    )
    add(
        "--max-return",
        type=lambda text: None if text.lower() == "none" else _number(text),
        default=argparse.SUPPRESS,
        metavar="X",
        help="cap on heavy-tailed simulated log returns, or none (default: log 2)",
    )


def _add_extremes(command: argparse.ArgumentParser) -> None:
    _add_data(command, "observations")
    kind = command.add_mutually_exclusive_group().add_argument
    kind(
        "--threshold",
        type=lambda text: text if text == "auto" else _number(text),
        metavar="X",
        help="fit the GPD to the peaks over X (default: auto)",
    )
    kind(
        "--block",
        type=lambda text: int(text) if text.isdecimal() else text,
        metavar="PERIOD",
        help="fit the GEV to the maxima of each year, quarter, month or N rows",
    )
    kind(
        "--maxima",
        action="store_true",
        help="the rows are maxima already (default for a file with one row a year)",
    )
    add = command.add_argument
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
        "--run", type=int, metavar="N", help="decluster: N rows without an exceedance end a cluster"
    )
    add(
        "--periods",
        type=_numbers,
        default=[10.0, 50.0, 100.0],
        metavar="LIST",
        help="return periods, in years or blocks (default: 10,50,100)",
    )
    add("--per-year", type=_number, metavar="N", help="rows in a year, for a file without dates")
    add("--plot", metavar="PNG", help="save the checks of the fit, for one series")
    _add_seed(command)


def _add_tail(command: argparse.ArgumentParser) -> None:
    _add_data(command)
    kind = command.add_mutually_exclusive_group().add_argument
    kind(
        "--differences",
        action="store_true",
        help="study each row less the one before, as for interest rates (default: log returns)",
    )
    kind("--returns", action="store_true", help="the file holds returns: study it as it is")
    threshold = command.add_mutually_exclusive_group().add_argument
    threshold(
        "--k", type=int, metavar="N", help="extreme rows in each series (default: from a plateau)"
    )
    threshold("--epsilon", type=_number, metavar="X", help="the same, as 1 / k")
    add = command.add_argument
    add(
        "--tail",
        type=_names,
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
    _add_seed(command)


def parser() -> argparse.ArgumentParser:
    root = _Parser(prog="jtail", description="Joint tail risk: how bad can things get together?")
    root.add_argument("--version", action="version", version=f"jtail {__version__}")
    commands = root.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        made = commands.add_parser(name, help=purpose, description=purpose)
        _add_data(made)
        _add_model(made)
        return made

    fit = command("fit", "fit a copula and margins to the log returns")
    var = command("var", "Value-at-Risk and expected shortfall for the next day")
    for each in (fit, var):
        each.add_argument("--window", type=int, metavar="N", help="fit only the last N returns")
        each.add_argument(
            "--method",
            choices=["ifm", "mle", "pseudo", "tau", "nuts"],
            default="ifm",
            help="how to estimate (default: ifm)",
        )
    fit.add_argument(
        "--errors",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="give standard errors (default: yes)",
    )
    fit.add_argument(
        "--compare",
        type=_names,
        nargs="?",
        const=[],
        metavar="A,B",
        help=(
            "rank these copulas by AIC, or else the usual ones, and show the best; put it after"
            " FILE"
        ),
    )
    _add_seed(fit)
    _add_portfolio(var, 100_000)

    backtest = command("backtest", "forecast each past day's VaR from the days before, and test it")
    backtest.add_argument(
        "--window",
        type=_window,
        default=250,
        metavar="N",
        help=(
            "returns in each fit, or adaptive: the copula takes those since its last change"
            " (default: 250)"
        ),
    )
    backtest.add_argument(
        "--adaptive",
        type=_setting,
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
    _add_portfolio(backtest, 10_000)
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
    return root
