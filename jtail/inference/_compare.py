"""Ranking copula families and rotations on one data set."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from jtail._arguments import as_choice
from jtail._batches import in_float64, parallel_map
from jtail._frames import as_table
from jtail._moves import notes_on_returns
from jtail._parameters import parameters_of
from jtail._result import Fitted, paragraphs, text_table, warn
from jtail._types import Data, Floats
from jtail.copulas import Vine
from jtail.dependence._ranks import as_row_weights, weighted_ranks
from jtail.inference._best import choose_margins, with_chosen
from jtail.inference._data_notes import data_notes, table_notes
from jtail.inference._margin_stage import fit_margins
from jtail.inference._observations import as_censored
from jtail.inference._options import Options, as_ties
from jtail.inference._point_fit import point_fit
from jtail.inference._problem import as_problem
from jtail.inference._results import Fit
from jtail.inference._templates import (
    CopulaChoice,
    MarginChoice,
    dependence_template,
    free_count,
    joint_template,
    name_of,
    sampled_columns,
    split_model,
    with_fixed,
)
from jtail.inference._vines._choice import Selection, is_vine

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Comparison(Fitted):
    """Fits of several copulas to the same data, from best to worst.

    Attributes
    ----------
    names : tuple of str
        The copulas' names, best first. Any whose fit did not converge come last.
    fits : dict
        Each copula's `Fit`, by name.
    loglik, aic, bic : array [copula]
        The scores, in the order of `names`. With "pseudo" they are those of the copula alone, on
        ranks, and otherwise of the whole model.
    description : str
        What was compared, in words.
    notes : tuple of str
        The warnings that the comparison gave.
    """

    names: tuple[str, ...]
    fits: dict[str, Fit]
    loglik: Floats
    aic: Floats
    bic: Floats
    description: str
    notes: tuple[str, ...]

    @property
    def best(self) -> Fit:
        """The fit that ranks first."""
        return self.fits[self.names[0]]

    def _columns(self) -> dict[str, Any]:
        counts = [free_count(split_model(fit._problem.template)[0]) for fit in self.fits.values()]
        scores = {"loglik": self.loglik, "aic": self.aic, "bic": self.bic}
        return {"parameters": counts, **scores, "status": list(map(_status, self.fits.values()))}

    def to_frame(self) -> pd.DataFrame:
        """One row for each copula. `parameters` counts the copula's own.

        Returns
        -------
        pandas.DataFrame
        """
        import pandas as pd

        return pd.DataFrame(self._columns(), pd.Index(self.names, name="copula"))

    def plot(self, ax: Axes | None = None) -> Figure:
        """How far each copula's AIC lies above the best.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from jtail import plot

        return plot.comparison(self, ax)

    def _text(self) -> str:
        rows = [
            [name, count, *(f"{score:,.1f}" for score in scores), status]
            for name, count, *scores, status in zip(
                self.names, *self._columns().values(), strict=True
            )
        ]
        return paragraphs(
            self.description, text_table(["copula", "parameters", "loglik", "AIC", "BIC", ""], rows)
        )


def _status(fit: Fit) -> str:
    """What the table says beside a fit: that it failed, or a copula parameter at a limit."""
    if fit.converged and is_vine(split_model(fit.model)[0]):
        return ""  # some of its many edges always end on a limit
    flagged = [key for key in fit.unidentified + fit.at_boundary if key.startswith("copula.")]
    if not fit.converged:
        return "did not converge"
    return f"{flagged[0]} {fit._status(flagged[0])}" if flagged else ""


def usual_copulas(dim: int) -> list[str]:
    turns = ["", "90", "180", "270"] if dim == 2 else ["", "180"]
    lopsided = [name + turn for name in ("gumbel", "clayton", "joe") for turn in turns]
    return ["student", "gaussian", "frank", "independence", *lopsided]


@in_float64
def compare(
    returns: Data,
    copulas: Sequence[CopulaChoice] | None = None,
    margins: MarginChoice | Sequence[MarginChoice] | Mapping[str, MarginChoice] | None = "student",
    method: Literal["ifm", "mle", "pseudo"] = "ifm",
    fixed: Mapping[str, ArrayLike] | None = None,
    *,
    weights: ArrayLike | None = None,
    criterion: Literal["aic", "bic"] = "aic",
    censored: Data | None = None,
    ties: Literal["intervals", "average"] | None = None,
    families: Sequence[CopulaChoice] | None = None,
    truncate: int | None = None,
    structure: Vine | Sequence[tuple[Sequence[int | str], Sequence[int | str]]] | None = None,
) -> Comparison:
    """Fit several copulas as `jtail.fit` would, and rank them by AIC or BIC.

    The rows are taken to be independent, so filter returns first if their volatility moves.

    Parameters
    ----------
    returns : table [row, series]
        Log returns or any other observations, of two series or more.
    copulas : list of str or families, optional
        By default the t, Gaussian, Frank and independence copulas, and Gumbel, Clayton and Joe in
        every rotation; above two series, by 0 and 180 degrees only.
    margins : str, family, a list or dict with one for each column, or None
        As in `jtail.fit`, but none that is built from its sample. None fits no margins, and needs
        "pseudo".
    method : {"ifm", "mle", "pseudo"}
        As in `jtail.fit`. With "pseudo" the scores are those of the copula alone, on ranks.
    fixed : dict, optional
        Parameters to hold, by key. A copula's key applies to the families that have it.
    criterion : {"aic", "bic"}
        What ranks the copulas, and picks the pairs of a "vine" among them.
    weights, censored, ties
        As in `jtail.fit`.
    families, truncate, structure
        As in `jtail.fit`, for a "vine" among the copulas.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> import jtail
    >>> returns = jtail.log_returns(jtail.demo_prices().loc["2008":"2011", ["USD", "GBP"]])
    >>> jtail.compare(returns, ["gaussian", "student", "gumbel"]).names
    ('student', 'gumbel', 'gaussian')
    """
    as_choice(criterion, "criterion", ["aic", "bic"])
    if method in ("tau", "nuts"):
        raise ValueError(
            f'AIC and BIC need a maximised likelihood, which method "{method}" does not give'
        )
    table = as_table(returns, "the returns")
    table.need_columns("a copula")
    censored, options, ranking = as_censored(censored, table), Options(ties=as_ties(ties)), None
    choices = usual_copulas(len(table.names)) if copulas is None else copulas
    choices = [choices] if isinstance(choices, str) else choices
    selection = Selection(families, truncate, "aic", structure)
    if not any(map(is_vine, choices := list(choices))):
        selection.need_none('with "vine" among the copulas')
    selections = [
        selection._replace(criterion=criterion)
        if is_vine(choice) and not isinstance(choice, Vine)
        else Selection()
        for choice in choices
    ]
    entrants = list(zip(choices, selections, strict=True))
    if margins is None and method != "pseudo":
        raise ValueError('with margins=None the copulas see only ranks, so use method="pseudo"')
    if margins is None:
        warn(notes_on_returns(table) if censored is None else [])
        table.need_variation()
        ranks = weighted_ranks(table.values.T, as_row_weights(weights, table))
        table = table._replace(values=ranks.T)
        models = [dependence_template(choice, table.names, own) for choice, own in entrants]
    else:
        margins, held, ranking = choose_margins(table, margins, weights, censored)
        fixed = with_chosen(fixed, held, table.names)
        models = [joint_template(choice, margins, table.names, own) for choice, own in entrants]
        warn(note for model in models[:1] for note in table_notes(table, model))
    templates = {name_of(split_model(model)[0]): model for model in models}
    if not templates:
        raise ValueError("copulas is empty; name at least one")
    if sampled_columns(next(iter(templates.values()))):
        raise ValueError('to compare copulas without a model of the margins, use method="pseudo"')
    keys = [set(parameters_of(split_model(template)[0])) for template in templates.values()]
    problems = []
    for template, own_keys in zip(templates.values(), keys, strict=True):
        own, foreign = fixed, set().union(*keys) - own_keys
        if isinstance(fixed, dict):
            own = {key: value for key, value in fixed.items() if key not in foreign}
        template = with_fixed(template, own, names=table.names)
        problems.append(as_problem(template, method, table, weights, options, censored))
    if any(problem.by_pairs for problem in problems) and any(map(is_vine, choices)):
        raise ValueError(
            "where values stand for intervals, a vine has a full likelihood and other copulas of"
            " more than two series only a pairwise one, so they cannot be ranked together; fit"
            ' vines with other `families`, such as ["gaussian"], and compare their AIC'
            + ', or pass ties="average"'
            * (not problems[0].has_cells)
        )
    # The margins are the same for all, and so is what the data lack.
    first, on_data = problems[0].batch(), data_notes(problems[0], table.names)
    laws = fit_margins(split_model(first.template)[1], first.x, first.weights, first.censored)
    fits = list(parallel_map(lambda own: point_fit(own, table.names, laws, on_data), problems))
    fits = [dataclasses.replace(fit, ranking=ranking) for fit in fits]

    ranked = method == "pseudo"
    loglik = np.array([fit.copula_loglik if ranked else fit.loglik for fit in fits])
    scored = [fit._problem.template for fit in fits]
    scored = [split_model(own)[0] if ranked else own for own in scored]
    counts = np.array(list(map(free_count, scored)))
    scores = {"aic": 2 * counts - 2 * loglik, "bic": math.log(first.rows) * counts - 2 * loglik}
    order = np.lexsort([scores[criterion], [not fit.converged for fit in fits]])
    names = tuple(list(templates)[j] for j in order)
    failed = [name for name, fit in zip(templates, fits, strict=True) if not fit.converged]
    notes = [f"the fit did not converge for {', '.join(failed)}"] if failed else []
    if on_data:
        notes = [", with ".join(notes + on_data)]
    warn(notes)
    their_margins = fits[0].description.partition(", ")[2]
    basis = "the copula alone, on ranks" if ranked else f"{their_margins}, {method}"
    by_pairs = any(problem.by_pairs for problem in problems) and "pairwise" not in basis
    basis += ", pairwise likelihood" * by_pairs
    return Comparison(
        names=names,
        fits={name: fits[j] for name, j in zip(names, order, strict=True)},
        loglik=loglik[order],
        aic=scores["aic"][order],
        bic=scores["bic"][order],
        description=f"copulas by {criterion.upper()} on {fits[0].n_rows:,} rows: {basis}",
        notes=tuple(notes),
    )
