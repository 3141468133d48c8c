"""The options of the commands that study extremes, tails, loans or claims."""

import argparse

from jtail.cli import _values
from jtail.cli._options import (
    add_data,
    add_estimation,
    add_families,
    add_files,
    add_levels,
    add_sampling,
    add_seed,
)


def add_extremes(command: argparse.ArgumentParser) -> None:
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
        help="for maxima, as gumbel, pearson3, logpearson3 or generalisedlogistic (default: gev)",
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


def add_joint(command: argparse.ArgumentParser) -> None:
    add_data(command, "two series", "generated records of flow and surge")
    kind = command.add_mutually_exclusive_group().add_argument
    kind(
        "--thresholds",
        type=lambda text: text if text.endswith("%") else _values.portfolio(text),
        metavar="LIST",
        help="as 6,0.3 or wave=6,surge=0.3, or a quantile of each (default: 95%%)",
    )
    kind(
        "--maxima",
        action="store_true",
        help="the rows are maxima, with GEV margins (default for a file with one row a year)",
    )
    add = command.add_argument
    add(
        "--copula",
        default="gumbel",
        metavar="NAME",
        help="such as galambos, huslerreiss, tawn or gaussian (default: gumbel)",
    )
    add("--method", choices=["mle", "nuts"], default="mle", help="how to estimate (default: mle)")
    add(
        "--fixed",
        type=_values.setting,
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="hold a parameter, as in copula.psi1=1 or xi=0; may be repeated",
    )
    add(
        "--run",
        type=_values.count_or_text,
        metavar="N",
        help="pair and decluster: N rows without an exceedance end a storm, or a time such as 48h",
    )
    add(
        "--tail",
        type=_values.names,
        default=["upper"],
        metavar="SIDE",
        help="upper, lower, or one for each column, as upper,lower (default: upper)",
    )
    add(
        "--losses", action="store_true", help="the file holds prices: study minus their log returns"
    )
    time = command.add_mutually_exclusive_group().add_argument
    time("--years", type=_values.number, metavar="X", help="observed (default: by the dates)")
    time("--per-year", type=_values.number, metavar="N", help="rows in a year, without dates")
    add(
        "--levels",
        type=_values.portfolio,
        action="append",
        default=[],
        metavar="LIST",
        help="give the periods of this event, as 9,0.7 or wave=9,surge=0.7; may be repeated",
    )
    add(
        "--periods",
        type=_values.numbers,
        default=[10.0, 100.0],
        metavar="LIST",
        help="of the isolines and design events, in years (default: 10,100)",
    )
    add(
        "--kind",
        choices=["and", "or", "kendall"],
        default="and",
        help="of those periods (default: and)",
    )
    add("--plot", metavar="PNG", help="save the plot of the isolines")
    add("--save", metavar="JSON", help="save the fit")
    add_seed(command)


def add_tail(command: argparse.ArgumentParser) -> None:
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


def _share(text: str) -> float:
    """A number such as 0.45 or 45%."""
    return _values.number(text.removesuffix("%")) / (100 if text.endswith("%") else 1)


def add_credit(command: argparse.ArgumentParser) -> None:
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
    add("--lgd", type=_share, metavar="X", help="the loss given default of every loan")
    add(
        "--loading",
        type=lambda text: text if text == "irb" else _share(text),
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
    add_levels(command, "confidence levels (default: 0.999)")
    add("--draws", type=int, default=100_000, metavar="N", help="scenarios (default: 100000)")
    add_seed(command)
    add("--plot", metavar="PNG", help="save the plot of the loss tails")
    add("--contributions", metavar="CSV", help="save each loan's part of ES")


def add_aggregate(command: argparse.ArgumentParser) -> None:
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
    add_levels(command, "confidence levels (default: 0.995)")
    add("--draws", type=int, default=1_000_000, metavar="N", help="scenarios (default: 1000000)")
    add_sampling(command)
    add_seed(command)
    add("--model", metavar="JSON", help="a saved fit to use, in place of FILE")
    add("--save", metavar="JSON", help="save the fit")
    add("--plot", metavar="PNG", help="save the plot of the allocation")
