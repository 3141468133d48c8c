"""Fitting a joint law, a copula or a margin to a table."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Literal

from numpy.typing import ArrayLike
from numpyro.distributions import Distribution

from jtail._batches import in_float64
from jtail._frames import as_table
from jtail._result import warn
from jtail._types import Data
from jtail.copulas import Vine
from jtail.inference._best import choose_margins, with_chosen
from jtail.inference._data_notes import table_notes
from jtail.inference._moment_fit import moment_fit
from jtail.inference._new_rows import last_date_of
from jtail.inference._nuts import Sampling
from jtail.inference._observations import as_cells, as_censored, as_uniforms, ranked_with
from jtail.inference._options import Options, as_options, as_ties
from jtail.inference._point_fit import point_fit
from jtail.inference._posterior import sample_posterior
from jtail.inference._problem import Problem, as_problem
from jtail.inference._results import Fit
from jtail.inference._short_cut import short_cut
from jtail.inference._templates import (
    CopulaChoice,
    MarginChoice,
    dependence_template,
    joint_template,
    margin_template,
    with_fixed,
)
from jtail.inference._vines._choice import Selection
from jtail.margins._sampled import Sampled


@in_float64
def fit(
    returns: Data,
    copula: CopulaChoice = "student",
    margins: MarginChoice | Sequence[MarginChoice] | Mapping[str, MarginChoice] = "student",
    method: Literal["ifm", "mle", "pseudo", "tau", "nuts"] = "ifm",
    fixed: Mapping[str, ArrayLike] | None = None,
    *,
    volatility: Literal["garch", "gjr", "egarch", "ewma"] | None = None,
    correlation: Literal["dcc"] | None = None,
    factors: int | None = None,
    weights: ArrayLike | None = None,
    censored: Data | None = None,
    ties: Literal["intervals", "average"] | None = None,
    families: Sequence[CopulaChoice] | None = None,
    truncate: int | None = None,
    criterion: Literal["aic", "bic"] = "aic",
    structure: Vine | Sequence[tuple[Sequence[int | str], Sequence[int | str]]] | None = None,
    **sampling: int | Mapping[str, Distribution] | None,
) -> Fit:
    """Fit a copula and margins to a table whose rows are observations.

    Without `volatility` or `correlation`, the rows are taken to be independent draws from one law.

    Parameters
    ----------
    returns : table [row, series]
        Log returns, losses or any other observations. One series has no dependence to fit, so
        `copula` then plays no part.
    copula : str or family
        Such as "gumbel180". "empirical" with empirical margins draws whole rows: historical
        simulation. "vine" selects a vine; a `copulas.Vine` keeps its structure and families, and
        has its parameters fitted.
    margins : str, family, or a list or dict with one for each column
        Such as "lognormal", "poisson" or "zeroinflated gamma". "best" picks by AIC, and the
        result's `ranking` shows the others.
    method : {"ifm", "mle", "pseudo", "tau", "nuts"}
        "ifm" fits each margin by maximum likelihood, and then the copula on their probabilities.
        "mle" fits all parameters jointly. "pseudo" fits the copula on ranks, so that a wrong margin
        cannot mislead it, and "tau" takes it from Kendall's tau. "nuts" samples the posterior.
    fixed : dict, optional
        Parameters to hold, as in `{"copula.df": 4, "USD.loc": 0}`. A bare name such as "loc"
        applies to every margin. With a filter or DCC, also "mu", "decay", "dcc.a" and "dcc.b".
    volatility : {"garch", "gjr", "egarch", "ewma"}, optional
        Filter each series first, and fit the margins and copula to the residuals. `model` is then
        the law of the next day's returns, and `update` carries it on.
    correlation : {"dcc"}, optional
        Let the correlation of a Gaussian or t copula move too.
    factors : int, optional
        Build the correlation matrix from so many factors, so that there may be more series than
        rows.
    weights : array [row], optional
        Each row's relative importance, on any scale; by default all are equal. A row of weight 0 is
        left out.
    censored : table of booleans [row, series], optional
        True where a value is only a lower limit, as a claim at its policy's limit is. A dict or a
        frame need name only the columns that have any.
    ties : {"intervals", "average"}, optional
        How a fit on ranks takes tied values: as the interval of ranks that they share, or at its
        middle. By default only heavy ties are intervals, with a warning.
    families : list, optional
        For "vine", those that each pair may have. A name such as "gumbel" stands for all its
        rotations, and "gumbel180" for one. The default is independence, Gaussian, t, Clayton,
        Gumbel, Frank, Joe, BB1, BB7 and Tawn.
    truncate : int, optional
        For "vine", the most trees. Later ones are taken to be independent.
    criterion : {"aic", "bic"}
        For "vine", what picks each pair's family. BIC leaves more pairs independent.
    structure : Vine, or list of (pair, given), optional
        For "vine", the edges, by position or name. Only their families are then selected.
    **sampling
        For "nuts": `priors`, a dict of NumPyro laws with keys as in `fixed`; `chains` (4); `draws`
        (1,000) and `warmup` (300) in each chain; and `seed` (0).

    Returns
    -------
    Fit
        A `BayesianFit` after "nuts". A `StagedFit` with a filter, DCC or a part that is built from
        its sample.

    Notes
    -----
    Censored values, counts, extra zeros and tied ranks enter by the chance of their interval. That
    likelihood is exact for two series. For more it is the pairwise one, with sandwich errors, but
    a vine has one of its own. A vine is fitted tree by tree, and "mle" then refines all its edges.

    Examples
    --------
    >>> import jtail
    >>> returns = jtail.log_returns(jtail.demo_prices().loc["2008":"2011", ["USD", "GBP"]])
    >>> fit = jtail.fit(returns, copula="student", margins="student")
    >>> print(f"{fit.params['copula.corr'][0, 1]:.2f} {fit.params['USD.df']:.1f}")
    0.43 6.1
    """
    table = as_table(returns, "the returns")
    table.need_columns("a copula", 1)
    censored = as_censored(censored, table)
    margins, held, ranking = choose_margins(table, margins, weights, censored, volatility)
    selection = Selection(families, truncate, criterion, structure)
    template = joint_template(copula, margins, table.names, selection)
    warn(table_notes(table, template))
    fixed = with_chosen(fixed, held, table.names)
    options, fixed = as_options(template, volatility, correlation, factors, fixed)
    options = options._replace(ties=as_ties(ties))
    problem = as_problem(with_fixed(template, fixed), method, table, weights, options, censored)
    result: Any = dataclasses.replace(_run(problem, table.names, sampling), ranking=ranking)
    return dataclasses.replace(result, last_date=last_date_of(table)) if options.moves else result


@in_float64
def fit_copula(
    u: Data,
    copula: CopulaChoice = "student",
    method: Literal["pseudo", "mle", "tau", "nuts"] = "pseudo",
    fixed: Mapping[str, ArrayLike] | None = None,
    *,
    weights: ArrayLike | None = None,
    lower: Data | None = None,
    ties: Literal["intervals", "average"] | None = None,
    families: Sequence[CopulaChoice] | None = None,
    truncate: int | None = None,
    criterion: Literal["aic", "bic"] = "aic",
    structure: Vine | Sequence[tuple[Sequence[int | str], Sequence[int | str]]] | None = None,
    **sampling: int | Mapping[str, Distribution] | None,
) -> Fit:
    """Fit a copula to values that are uniform already, such as pseudo-observations.

    Parameters
    ----------
    u : table [row, variable]
        They are used as they are, except that with `weights` a column of plain ranks is ranked
        again with those weights.
    copula : str or family
        As in `jtail.fit`.
    method : {"pseudo", "mle", "tau", "nuts"}
        The first two give the same estimate from untied values, but the standard errors of
        "pseudo" allow for the values being ranks. For a vine, "pseudo" fits tree by tree, and
        "mle" then refines all the edges together.
    fixed, weights, ties, families, truncate, criterion, structure, **sampling
        As in `jtail.fit`.
    lower : table [row, variable], optional
        For discrete data, where u is F(x): F just below x. Where the two are equal, the value is
        exact. A censored value has F(x) here, and 1 in u.

    Returns
    -------
    Fit

    Examples
    --------
    >>> import jtail
    >>> returns = jtail.log_returns(jtail.demo_prices().loc["2008":"2011", ["USD", "GBP"]])
    >>> fit = jtail.fit_copula(jtail.dependence.pseudo_observations(returns), "gumbel")
    >>> theta = fit.interval("copula.theta")
    >>> print(f"{theta.estimate:.2f}, from {theta.low:.2f} to {theta.high:.2f}")
    1.39, from 1.31 to 1.46
    """
    table, ends = (as_uniforms(u), None) if lower is None else as_cells(u, lower)
    options_given = fixed, weights, lower, ties, families, truncate, structure
    plain = all(own is None for own in options_given) and criterion == "aic" and not sampling
    if plain and isinstance(copula, str) and method in ("pseudo", "mle"):
        found = short_cut(table, copula, method)
        if found is not None:
            return found
    table, ends = ranked_with(weights, table, ends)
    selection = Selection(families, truncate, criterion, structure)
    template = with_fixed(
        dependence_template(copula, table.names, selection), fixed, names=table.names
    )
    # With no margins to fit first, "ifm" is plain maximum likelihood.
    method, options = "mle" if method == "ifm" else method, Options(ties=as_ties(ties))
    if ends is not None and ties is not None:
        raise ValueError("`lower` already says which values are intervals, so leave out `ties`")
    problem = as_problem(template, method, table, weights, options, lower=ends)
    return _run(problem, table.names, sampling)


@in_float64
def fit_margin(
    x: Data,
    margin: MarginChoice = "student",
    method: Literal["mle", "nuts", "lmoments"] = "mle",
    fixed: Mapping[str, ArrayLike] | None = None,
    *,
    weights: ArrayLike | None = None,
    censored: Data | None = None,
    **sampling: int | Mapping[str, Distribution] | None,
) -> Fit:
    """Fit a margin to one series, whose rows are taken to be independent draws from one law.

    Parameters
    ----------
    x : series [row]
        The observations.
    margin : str or family
        As in `jtail.fit`, or "best".
    method : {"mle", "nuts", "lmoments"}
        L-moments fit "gev", "generalisedlogistic", "pearson3" and "logpearson3".
    fixed : dict, optional
        Parameters to hold, by their bare names.
    weights, censored, **sampling
        As in `jtail.fit`.

    Returns
    -------
    Fit
        It also gives return levels. It is a `BayesianFit` after "nuts", and a `MomentFit` after
        "lmoments".

    Examples
    --------
    >>> import jtail
    >>> returns = jtail.log_returns(jtail.demo_prices().loc["2008":"2011", ["USD", "GBP"]])
    >>> fit = jtail.fit_margin(returns["USD"], "student")
    >>> print(f"{fit.params['df']:.1f} {fit.return_level(10, per_year=250):.3f}")
    6.1 0.039
    """
    table = as_table(x, "the values")
    if len(table.names) > 1:
        raise ValueError(
            f"fit_margin takes one series, not {len(table.names)} columns; see jtail.fit"
        )
    censored = as_censored(censored, table)
    [margin], held, ranking = choose_margins(table, [margin], weights, censored)
    template = with_fixed(margin_template(margin), with_chosen(fixed, held))
    if isinstance(template, Sampled):
        raise ValueError(
            f"this margin has no parameters to fit; call margins.{type(template).__name__}(x)"
        )
    usual = "mle" if method in ("ifm", "lmoments") else method
    problem = as_problem(template, usual, table, weights, censored=censored)
    problem = problem._replace(method="lmoments") if method == "lmoments" else problem
    return dataclasses.replace(_run(problem, table.names, sampling), ranking=ranking)


def check_sampling(method: str, sampling: dict[str, Any]) -> None:
    """Refuse unknown keywords, and settings of NUTS other than `seed` for another method."""
    for name in sampling:
        if name not in Sampling._fields:
            raise TypeError(f"a fit has no argument {name!r}")
        if method != "nuts" and name != "seed":
            raise ValueError(f'{name} applies only to method="nuts"')


def _run(problem: Problem, names: tuple[str, ...], sampling: dict[str, Any]) -> Fit:
    """Solve a checked problem by its method, and give its warnings."""
    check_sampling(problem.method, sampling)
    if problem.method == "nuts":
        settings = Sampling(**sampling).checked()
        start = point_fit(problem._replace(method="ifm"), names)
        result: Fit = sample_posterior(start, settings)
    elif problem.method == "lmoments":
        result = moment_fit(problem, names)
    else:
        result = point_fit(problem, names)
    warn(result.notes)
    return result
