"""The Cramér-von Mises test of a copula family, by Genest and Rémillard's parametric bootstrap."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jtail._arguments import as_choice, as_draws, as_seed
from jtail._batches import in_chunks, in_float64, pad, padded_length, progress_bar
from jtail._devices import each
from jtail._kernels import Kernel
from jtail._result import Result, cause_of, warn
from jtail._types import Data, Floats
from jtail.copulas import Copula
from jtail.copulas._elliptical_family import EllipticalFamily
from jtail.copulas._mixture import NormalMixture
from jtail.dependence._ranks import highest_ranks, rankable, ranks_of, share_below
from jtail.dependence._uniformity import TIES
from jtail.inference._bootstrap import batch_size
from jtail.inference._margin_stage import logits_of
from jtail.inference._options import Options
from jtail.inference._pipeline import solve
from jtail.inference._point_fit import point_fit
from jtail.inference._problem import as_problem, has_matrix
from jtail.inference._results import Fit
from jtail.inference._templates import (
    CopulaChoice,
    copula_template,
    flips_in,
    unrotated,
    with_fixed,
)
from jtail.special._keys import key_at
from jtail.special._quadrature import Cube
from jtail.special._tails import Tails

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class GoodnessOfFit(Result):
    """A test of a copula family. A small p-value says that the data do not come from it.

    Attributes
    ----------
    statistic : float
        The sum over rows of the squared gap between the empirical and the fitted copula.
    p_value : float
        The share of replicates at least as large, counting the statistic itself, so never below 1 /
        (draws + 1).
    replicates : array [draw]
        The statistic on each sample from the fitted copula, without those whose fit failed.
    fit : Fit
        The copula, fitted to the ranks.
    notes : tuple of str
        The warnings that the test gave.
    """

    statistic: float
    p_value: float
    replicates: Floats
    fit: Fit
    notes: tuple[str, ...]

    def to_frame(self) -> pd.DataFrame:
        """One row, with the statistic, the p-value and the number of replicates.

        Returns
        -------
        pandas.DataFrame
        """
        import pandas as pd

        row = {"statistic": self.statistic, "p_value": self.p_value, "draws": len(self.replicates)}
        return pd.DataFrame(row, [self.fit.description])

    def plot(self) -> Figure:
        """The simulated statistics, with the observed one marked.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from jtail import plot

        return plot.draws({"statistic": self.replicates}, {"statistic": self.statistic})

    def _text(self) -> str:
        return (
            f"Cramer-von Mises test of the {self.fit.description}: statistic {self.statistic:.4g}, "
            f"p-value {self.p_value:.3g} from {len(self.replicates):,} draws"
        )


def _draw(copulas: Copula, places: Array, seed: int, stream: int, *, rows: int) -> Array:
    """A sample from each copula, as logits [set, variable, row]."""
    return jax.lax.map(
        lambda pair: pair[0]._draw(key_at(seed, stream, pair[1]), (rows,)).logit,
        (copulas, places),
    )


def _cdf(copulas: Copula, u: Array) -> Array:
    def one(pair: tuple[Copula, Array]) -> Array:
        return pair[0]._orthant(
            Tails.from_uniform(pair[1]), (False,) * u.shape[1], Cube(jax.random.key(0))
        )[0]

    return each(one, (copulas, u))


_compiled_draw, _compiled_cdf = Kernel(_draw, "rows", batched=2), Kernel(_cdf, batched=2)


def _distances(copulas: Copula, u: Floats, seed: int, places: Any) -> Floats:
    """The statistic for each of u[set, variable, row], which are ranks over n + 1.

    The empirical copula counts all tied rows at once, so the fitted one is read at their highest
    rank. R's `gofCopula` does the same.
    """
    u = np.apply_along_axis(highest_ranks, -1, u) / (u.shape[-1] + 1)
    family, rows = unrotated(copulas), u.shape[-1]
    has_formula = not isinstance(family, NormalMixture | EllipticalFamily) and (
        family.dim == 2 or not (has_matrix(family) or any(flips_in(copulas)))
    )
    if has_formula:
        fitted = np.asarray(_compiled_cdf(copulas, pad(u)))[:, :rows]
    else:
        # Counting draws is cheaper. Their noise enters every statistic alike, so the size holds.
        draws = _compiled_draw(copulas, places, seed, 1, rows=max(10_000, 5 * padded_length(rows)))
        fitted = np.array(list(map(share_below, np.asarray(draws).mT, logits_of(u).mT)))
    return ((np.array([share_below(own.T, own.T) for own in u]) - fitted) ** 2).sum(1)


@in_float64
def goodness_of_fit(
    u: Data,
    copula: CopulaChoice = "student",
    draws: int = 1000,
    seed: int = 0,
    *,
    method: Literal["pseudo", "tau"] | None = None,
    fixed: Mapping[str, ArrayLike] | None = None,
    progress: bool | None = None,
) -> GoodnessOfFit:
    """Test whether the rows come from some member of a copula family.

    This is the Cramér-von Mises test with a parametric bootstrap. It takes the rows to be
    independent. Each simulated sample gets the data's own ties.

    Parameters
    ----------
    u : table [row, variable]
        The columns are ranked first, so any margins will do.
    copula : str or family
        As in `jtail.fit`, but not a vine.
    draws : int
        How many samples to draw from the fitted copula. Each is ranked and refitted.
    seed : int
        The same seed gives the same samples.
    method : {"pseudo", "tau"}, optional
        How to fit. The default is "pseudo" where the family has a density.
    fixed : dict, optional
        Parameters to hold in every fit, as in `{"copula.df": 4}`.
    progress : bool, optional
        Whether to show a progress bar; by default only in a terminal or a notebook.

    Returns
    -------
    GoodnessOfFit

    Examples
    --------
    >>> import jtail
    >>> returns = jtail.log_returns(jtail.demo_prices().loc["2008":"2011", ["USD", "GBP"]])
    >>> test = jtail.goodness_of_fit(returns, "clayton", draws=99)
    >>> test.p_value
    0.01
    """
    table, draws, seed = rankable(u), as_draws(draws), as_seed(seed)
    table.need_columns("a copula")
    table = table._replace(values=ranks_of(table.values) / (len(table.values) + 1))
    template = with_fixed(copula_template(copula, len(table.names)), fixed, names=table.names)
    method = method or ("tau" if unrotated(template)._singular else "pseudo")
    problem = as_problem(
        template,
        as_choice(method, "method", ["pseudo", "tau"]),
        table,
        None,
        Options(ties="average"),
    )
    fit = point_fit(problem, table.names)
    if not fit.converged:
        raise ValueError(f"there is no fitted copula to test: {fit.notes[0]}")
    size, ordered, rows = batch_size(problem), np.sort(problem.x), len(table.values)
    fitted = problem._replace(template=fit.model).batch(size)

    def replicate(places: Any) -> tuple[Floats, Any]:
        drawn = _compiled_draw(fitted.template, places, seed, 0, rows=padded_length(rows))
        sample = np.asarray(drawn)[..., :rows]
        # Each sample takes the data's own ranks, and with them its ties.
        ranked = np.empty(sample.shape)
        np.put_along_axis(ranked, np.argsort(sample), ordered[None], -1)
        solved = solve(problem.batch(size)._replace(x=ranked))
        return _distances(solved.model, ranked, seed, places), solved.converged.all(1)

    statistic = float(_distances(fitted.template, fitted.x, seed, np.full(size, draws))[0])
    with progress_bar(progress, draws, "refitting", "sample") as advance:
        replicates, converged = in_chunks(replicate, draws, size, advance)
    notes = [note for note in fit.notes if cause_of(note) != TIES]  # the test allows for them
    if not converged.all():
        notes.append(
            f"the fit failed on {(~converged).sum():,} of {draws:,} samples, which are left out"
        )
    warn(notes)
    replicates = replicates[converged]
    p_value = (1 + (replicates >= statistic).sum()) / (1 + len(replicates))
    return GoodnessOfFit(
        statistic=statistic,
        p_value=float(p_value),
        replicates=replicates,
        fit=fit,
        notes=tuple(notes),
    )
