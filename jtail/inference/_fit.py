"""Fitting a joint law, a copula or a margin to a table."""

import dataclasses
from typing import Any

from jtail._batches import in_float64
from jtail._frames import as_table
from jtail._moves import notes_on_returns
from jtail._result import warn
from jtail.inference._new_rows import last_date_of
from jtail.inference._nuts import Sampling
from jtail.inference._options import as_options
from jtail.inference._point_fit import point_fit
from jtail.inference._posterior import sample_posterior
from jtail.inference._problem import Problem, as_problem, as_uniforms, ranked_with
from jtail.inference._results import Fit
from jtail.inference._templates import copula_template, joint_template, margin_template, with_fixed
from jtail.margins._sampled import Sampled


@in_float64
def fit(
    returns: Any,
    copula: Any = "student",
    margins: Any = "student",
    method: str = "ifm",
    fixed: dict[str, Any] | None = None,
    *,
    volatility: str | None = None,
    correlation: str | None = None,
    factors: int | None = None,
    weights: Any = None,
    **sampling: Any,
) -> Fit:
    """Fit a copula and margins to a table whose rows are observations.

    `copula` is a name such as "gumbel180", or a family. `margins` is one name, or one for each
    column. `method` is one of:

    - "ifm": each margin by maximum likelihood, then the copula on their probabilities
    - "mle": all parameters jointly
    - "pseudo": the copula on ranks, so that a wrong margin cannot mislead it
    - "tau": the copula from Kendall's tau
    - "nuts": the Bayesian posterior; this takes `priors`, `chains`, `draws`, `warmup` and `seed`

    `fixed` holds parameters at given values, as in `{"copula.df": 4, "USD.loc": 0}`; a bare name
    such as "loc" applies to every margin. `weights` give each row's relative importance.

    With `volatility` "garch", "gjr", "egarch" or "ewma", each series is filtered first, and the
    margins and copula are fitted to the residuals. With `correlation="dcc"`, the correlation of a
    Gaussian or t copula moves too. `model` is then the law of the next day's returns, and
    `update` carries it on. `fixed` may hold "mu", "decay", "dcc.a" and "dcc.b".

    `factors=k` builds the correlation matrix from k factors, so that there may be more series than
    rows. `copula="empirical"` with `margins="empirical"` draws whole rows: historical simulation.

    One series has no dependence to fit, so `copula` then plays no part.
    """
    table = as_table(returns, "the returns")
    table.need_columns("a copula", 1)
    warn(notes_on_returns(table))
    template = joint_template(copula, margins, table.names)
    options, fixed = as_options(template, volatility, correlation, factors, fixed)
    problem = as_problem(with_fixed(template, fixed), method, table, weights, options)
    result: Any = _run(problem, table.names, sampling)
    return dataclasses.replace(result, last_date=last_date_of(table)) if options.moves else result


@in_float64
def fit_copula(
    u: Any,
    copula: Any = "student",
    method: str = "pseudo",
    fixed: dict[str, Any] | None = None,
    *,
    weights: Any = None,
    **sampling: Any,
) -> Fit:
    """Fit a copula to values that are uniform already, such as pseudo-observations.

    The values are used as they are, except that with `weights` a column of plain ranks is ranked
    again with those weights. "pseudo" and "mle" give the same estimate, but the standard errors of
    "pseudo" allow for the values being ranks. The rest is as in `fit`.
    """
    table = ranked_with(weights, as_uniforms(u))
    template = with_fixed(copula_template(copula, len(table.names)), fixed, names=table.names)
    problem = as_problem(template, "mle" if method == "ifm" else method, table, weights)
    return _run(problem, table.names, sampling)


@in_float64
def fit_margin(
    x: Any,
    margin: Any = "student",
    method: str = "mle",
    fixed: dict[str, Any] | None = None,
    *,
    weights: Any = None,
    **sampling: Any,
) -> Fit:
    """Fit one series by "mle" or "nuts". The keys are bare names; the rest is as in `fit`."""
    table = as_table(x, "the values")
    if len(table.names) > 1:
        raise ValueError(
            f"fit_margin takes one series, not {len(table.names)} columns; see jtail.fit"
        )
    template = with_fixed(margin_template(margin), fixed)
    if isinstance(template, Sampled):
        raise ValueError(
            f"this margin has no parameters to fit; call margins.{type(template).__name__}(x)"
        )
    problem = as_problem(template, "mle" if method == "ifm" else method, table, weights)
    return _run(problem, table.names, sampling)


def check_sampling(method: str, sampling: dict[str, Any]) -> None:
    for name in sampling:
        if name not in Sampling._fields:
            raise TypeError(f"a fit has no argument {name!r}")
        if method != "nuts" and name != "seed":
            raise ValueError(f'{name} applies only to method="nuts"')


def _run(problem: Problem, names: tuple[str, ...], sampling: dict[str, Any]) -> Fit:
    check_sampling(problem.method, sampling)
    if problem.method == "nuts":
        settings = Sampling(**sampling).checked()
        start = point_fit(problem._replace(method="ifm"), names)
        result: Fit = sample_posterior(start, settings)
    else:
        result = point_fit(problem, names)
    warn(result.notes)
    return result
