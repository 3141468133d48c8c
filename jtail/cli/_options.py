"""The groups of options that commands share."""

import argparse
import functools
from typing import Any

from jtail.cli import _values


def add_files(command: argparse.ArgumentParser, content: str, demo: str) -> Any:
    """Add FILE, the outputs and the layout. Give the function that adds to the layout's group."""
    add = command.add_argument
    add(
        "files",
        nargs="*",
        metavar="FILE",
        help=f"CSV, a workbook or Parquet, or - for standard input: {content}",
    )
    add("--demo", action="store_true", help=f"use {demo} in place of FILE")
    add("--json", action="store_true", help="print the result as JSON")
    add("--csv", metavar="CSV", help="also write the result's table to this file")
    add = command.add_argument_group("the file's layout, where it cannot be told").add_argument
    add("--sheet", metavar="NAME", help="of a workbook or an archive, or its number from 1")
    add("--table", type=_values.position, metavar="N", help="of several in the file, from 1")
    add("--decimal", type=_values.mark, metavar="MARK", help="point or comma")
    add("--delimiter", type=_values.mark, metavar="MARK", help="between cells, such as ; or tab")
    add("--encoding", metavar="NAME", help="such as cp1250")
    add("--dayfirst", action="store_true", default=None, help="01/02/2024 is 1 February")
    add("--monthfirst", action="store_false", dest="dayfirst", default=None, help="it is January 2")
    add(
        "--na-values",
        type=_values.codes,
        action="extend",
        metavar="LIST",
        help="what marks a missing value, as in -9999,Ice; or none, to take such numbers for data",
    )
    return add


def add_data(
    command: argparse.ArgumentParser,
    content: str = "prices",
    demo: str = "the bundled ECB exchange rates",
) -> None:
    add = add_files(
        command,
        f"{content}, a column for each series. Several files are joined by date",
        demo,
    )
    add(
        "--date-column",
        type=_values.names,
        metavar="NAME",
        help="the column of dates, or those of the year, month, day and hour, as in Y,M,D",
    )
    add("--keys", type=_values.names, metavar="A,B", help="the columns that name each row's series")
    add = command.add_argument
    add("--columns", type=_values.names, metavar="A,B", help="use these columns only")
    add("--start", type=_values.date, metavar="DATE", help="ignore rows before this date")
    add("--end", type=_values.date, metavar="DATE", help="ignore rows after this date")


def add_kind(command: argparse.ArgumentParser, rates: bool) -> None:
    group = command.add_argument_group("what the file holds")
    kind, unit = (group.add_mutually_exclusive_group().add_argument for _ in range(2))
    kind("--prices", action="store_true", help="prices, even if they do not look it (the default)")
    kind("--returns", action="store_true", help="log returns")
    command.set_defaults(differences=False)
    if rates:
        kind(
            "--differences",
            action="store_true",
            help="rates, which move by differences; a weight is then the gain for a rise of 1",
        )
    group.add_argument("--simple", action="store_true", help="those returns are simple ones")
    unit("--percent", action="store_true", help="they are in percent: 1.5 is 1.5%%")
    unit("--fractions", action="store_true", help="they are not, however large (the default)")


class Noted(argparse.Action):
    """An action that stores a value and adds its name to `options.given`.

    The value cannot show whether a flag was given, since it may equal the default.
    """

    def __call__(self, parser: Any, options: Any, value: Any, flag: Any = None) -> None:
        appends = self.default == []
        setattr(options, self.dest, [*getattr(options, self.dest), value] if appends else value)
        options.given = {*options.given, self.dest}


def add_families(command: argparse.ArgumentParser, margins: str, examples: str) -> None:
    command.set_defaults(given=())
    add = functools.partial(command.add_argument, action=Noted)
    add(
        "--copula",
        default="student",
        metavar="NAME",
        help="such as gaussian, gumbel180 or vine (default: student)",
    )
    add(
        "--margins",
        type=_values.names,
        default=[margins],
        metavar="NAME",
        help=f"such as {examples}: one for all columns, or a list (default: {margins})",
    )
    add(
        "--fixed",
        type=_values.setting,
        default=[],
        metavar="KEY=VALUE",
        help="hold a parameter, as in copula.df=4 or loc=0; may be repeated",
    )
    add(
        "--families",
        type=_values.names,
        metavar="A,B",
        help="that a vine's pairs may have, with their rotations (default: ten usual ones)",
    )
    add("--truncate", type=int, metavar="N", help="the most trees in a vine (default: all)")
    add(
        "--criterion",
        choices=["aic", "bic"],
        help="what picks a vine's families, or ranks copulas (default: aic)",
    )
    add("--structure", metavar="JSON", help="take a vine's edges from this saved fit or vine")


def add_reselection(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--reselect-every",
        type=int,
        action=Noted,
        metavar="N",
        help="rows between selections of a vine's structure and families (default: 125)",
    )


def add_estimation(command: argparse.ArgumentParser) -> None:
    add = functools.partial(command.add_argument, action=Noted)
    add(
        "--method",
        choices=["ifm", "mle", "pseudo", "tau", "nuts"],
        default="ifm",
        help="how to estimate (default: ifm)",
    )
    add(
        "--ties",
        choices=["intervals", "average"],
        help="how ranks take tied values (default: as intervals, if the ties are heavy)",
    )


def add_model(command: argparse.ArgumentParser) -> None:
    add_families(command, "student", "normal, skewstudent or best")
    add = functools.partial(command.add_argument, action=Noted)
    add(
        "--volatility",
        choices=["garch", "gjr", "egarch", "ewma"],
        help="filter each series first (default: no filter)",
    )
    add("--correlation", choices=["dcc"], help="let it move from day to day (default: constant)")
    add("--factors", type=int, metavar="K", help="build the correlation from K factors")


def add_method(command: argparse.ArgumentParser, default: str) -> None:
    command.add_argument(
        "--model",
        choices=["recommended", "historical", "riskmetrics", "filtered"],
        help=f"a whole method, in place of --copula and the like (default: {default})",
    )


def add_seed(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--seed", type=int, default=0, metavar="N", help="of the random draws (default: 0)"
    )


def add_levels(command: argparse.ArgumentParser, help: str) -> None:
    command.add_argument(
        "--level", type=_values.numbers, action="extend", metavar="LIST", help=help
    )


def add_sampling(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--sampling",
        choices=["auto", "plain", "sobol", "importance"],
        default="auto",
        help="how draws are placed (default: auto, the most accurate way that suits the model)",
    )


def add_portfolio(command: argparse.ArgumentParser, draws: int, stressed: bool = False) -> None:
    held = command.add_mutually_exclusive_group().add_argument
    held(
        "--weights",
        type=_values.portfolio,
        action="append",
        metavar="LIST",
        help=(
            "money held, as 100,-50 or USD=100,GBP=-50; repeat for more portfolios (default: equal"
            " weights that sum to 1)"
        ),
    )
    held(
        "--units",
        type=_values.portfolio,
        action="append",
        metavar="LIST",
        help="shares held, likewise",
    )
    add_levels(command, "confidence levels, as 0.95,0.99 (default: 0.99)")
    add = command.add_argument
    add(
        "--draws",
        type=int,
        default=draws,
        metavar="N",
        help=f"simulated returns (default: {draws})",
    )
    if not stressed:  # a stress test covers one day, and has a sampler of its own
        add_sampling(command)
        add("--horizon", type=int, default=1, metavar="DAYS", help="of the forecast (default: 1)")
    add_seed(command)
    add(
        "--pnl",
        choices=["exact", "linear"],
        default="exact",
        help="from exp(return) - 1, or from the log return itself (default: exact)",
    )
    add(
        "--max-return",
        type=lambda text: None if text.lower() == "none" else _values.number(text),
        default=argparse.SUPPRESS,
        metavar="X",
        help="cap on heavy-tailed simulated log returns, or none (default: log 2)",
    )
