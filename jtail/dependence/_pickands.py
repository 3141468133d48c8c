"""The Pickands function A of a pair of block maxima, from ranks."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from jtail._arguments import as_choice, as_floats
from jtail._batches import in_float64
from jtail._result import Estimated, paragraphs, show, warn
from jtail._types import Data, Floats
from jtail.copulas import Copula, MaxLinear
from jtail.dependence._atoms import pair_coefficients
from jtail.dependence._extreme_copula import ModelEstimate
from jtail.dependence._maxima import as_maxima, maxima_test
from jtail.dependence._sample import Statistic
from jtail.dependence.kernels import Ranks

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jtail.joint import Joint

KNOTS = np.arange(101) / 100
_METHODS = {"cfg": "CFG", "pickands": "Pickands's"}


class Pickands(ModelEstimate):
    """A valid Pickands function A of a pair: C(u, v) = exp(log(uv) A(log v / log(uv))).

    Attributes
    ----------
    t : float or array
        The points at which A is given, from 0 to 1.
    value : float or array
        A at each of `t`.
    raw : float or array
        The estimate there before the projection, which may be neither convex nor between max(t, 1 -
        t) and 1.
    model : copulas.MaxLinear
        The copula that has this A. Its extremes are the large values, whichever tail the data had
        them in; see `rotated`.
    method : str
        The estimator, "cfg" or "pickands".
    p_value : float
        That of `extreme_value_test` on the same rows.
    k : None
        There is no threshold, since every row counts.
    stderr, low, high : float, array or None
        The standard error and the ends of the band, in the shape of `value`. They are None until
        `bootstrap` sets them.
    level : float or None
        The band's confidence level.
    description : str
        What was estimated, and from which data.
    notes : tuple of str
        The warnings that the estimate gave.
    """

    k: None
    t: Floats
    raw: Floats
    method: str
    p_value: float

    @property
    def tail_coefficient(self) -> float:
        """The model's tail coefficient, the number 2 - 2 A(1/2)."""
        return float(pair_coefficients(np.asarray(self.model.loadings)))

    def plot(self, model: Estimated | ModelEstimate | Joint | Copula | None = None) -> Figure:
        """A in its triangle, with its band. If it has none, one is drawn from 200 resamples.

        Parameters
        ----------
        model : fit, Joint or copula, optional
            A model of the same series, to be drawn beside the estimate.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from jtail import plot

        return plot.pickands(self, model)

    def _fields(self) -> dict[str, Any]:
        return {"t": self.t} | super()._fields() | {"raw": self.raw}

    def _text(self) -> str:
        summary = (
            f"tail coefficient {self.tail_coefficient:.3f}; p_value of extreme-value dependence"
            f" {self.p_value:.3g}"
        )
        return paragraphs(super()._text(), f"{summary}\n{self._orientation()}".strip())


@in_float64
def pickands(
    x: Data,
    t: ArrayLike | None = None,
    *,
    method: Literal["cfg", "pickands"] = "cfg",
    tail: Literal["upper", "lower"] | Sequence[str] = "upper",
) -> Pickands:
    """The Pickands function A of a pair of block maxima, with no family assumed.

    A runs from max(t, 1 - t) for complete dependence to 1 for independence, and
    C(u, v) = exp(log(uv) A(log v / log(uv))). The estimate from all the rows' ranks is corrected to
    be 1 at both ends, and then projected on the valid functions by least squares.

    Parameters
    ----------
    x : table [row, 2]
        The maxima, on any scales. A row that lacks either value is left out, with a warning. For
        data that are not maxima, see `extreme_copula`.
    t : array, optional
        Where to give A, from 0 to 1; by default in steps of 0.05. The model does not depend on it.
    method : {"cfg", "pickands"}
        The estimator of Capéraà, Fougères and Genest, or that of Pickands, which is noisier.
    tail : {"upper", "lower"}, or one of these for each column
        "lower" is for minima.

    Returns
    -------
    Pickands
        `value` is A at `t`, `model` its copula, and `p_value` that of `extreme_value_test`.

    Examples
    --------
    >>> import numpy as np
    >>> from jtail import dependence
    >>> shared, first, second = np.random.default_rng(0).gumbel(size=(3, 200))
    >>> maxima = np.c_[np.maximum(shared, first), np.maximum(shared + 0.5, second)]
    >>> found = dependence.pickands(maxima, t=[0.25, 0.5, 0.75])
    >>> found.value.round(2).tolist()
    [0.8, 0.73, 0.86]
    """
    method = as_choice(method.lower() if isinstance(method, str) else method, "method", [*_METHODS])
    t = KNOTS[::5] if t is None else as_floats(t, "t")
    if not t.size:
        raise ValueError("t is empty")
    for wrong in t[(t < 0) | (t > 1)]:
        raise ValueError(f"t must be from 0 to 1; got {wrong:g}")
    sample, notes = as_maxima(x, tail, "the Pickands function")
    p_value = maxima_test(sample, []).p_value
    if p_value < 0.01:
        notes.append(
            f"these rows do not look like maxima: the test of extreme-value dependence gives p ="
            f" {p_value:.2g}, so no Pickands function describes them; take longer blocks, or use"
            " extreme_copula on the tail"
        )
    warn(notes)
    ranks = sample.ranks()
    loadings = _projected(_estimate(ranks, KNOTS, method))
    return Pickands(
        value=pickands_of(loadings, t),
        raw=_estimate(ranks, t, method)[()],
        t=t[()],
        k=None,
        method=method,
        p_value=p_value,
        model=MaxLinear(loadings),
        description=show(
            f"Pickands function of {' and '.join(sample.names)}: {_METHODS[method]} estimate,"
            f" {sample.corner} tail, {sample.rows:,} rows"
        ),
        notes=tuple(notes),
        _sample=sample,
        _statistic=statistic_at(t, method),
    )


def statistic_at(t: Floats, method: str) -> Statistic:
    """The statistic that gives the valid A at t, for a bootstrap."""
    function, finish = partial(_valid, method), partial(np.take, indices=0, axis=0)
    return Statistic(function, (t[None],), None, 0, finish, traceable=False)


def pickands_of(loadings: Floats, t: Floats) -> Any:
    """A of a max-linear pair, kept within the triangle against rounding."""
    parts = np.maximum(np.multiply.outer(1 - t, loadings[0]), np.multiply.outer(t, loadings[1]))
    return np.clip(parts.sum(-1), np.maximum(t, 1 - t), 1)


def _valid(method: str, ranks: Ranks, t: Floats) -> Any:
    """The estimate of A at t, after its projection on the valid functions."""
    return pickands_of(_projected(_estimate(ranks, KNOTS, method)), t)


def _estimate(ranks: Ranks, t: Floats, method: str) -> Floats:
    """The raw estimate of A at t, corrected to be 1 at both ends.

    It rests on min(-log U / (1 - t), -log V / t), which is exponential with the rate A(t).
    """
    y = -np.log1p(-ranks.average / (ranks.rows + 1))
    turns = y[1] / y.sum(0)  # Beyond this t, a row's second term is the smaller.
    order = np.argsort(turns)
    count = np.searchsorted(turns[order], t)
    terms = np.log(y[:, order]) if method == "cfg" else y[:, order]
    sums = np.c_[np.zeros(2), terms.cumsum(1)] / ranks.rows
    first, second = sums[0, -1] - sums[0, count], sums[1, count]
    # At either end, the term that would divide by 0 has no rows.
    rest, own = np.where(t < 1, 1 - t, 1), np.where(t > 0, t, 1)
    ends = (1 - t) * sums[0, -1] + t * sums[1, -1]
    if method == "pickands":
        return 1 / (first / rest + second / own - ends + 1)
    share = count / ranks.rows
    return np.exp(ends - first - second + (1 - share) * np.log(rest) + share * np.log(own))


def _projected(values: Floats) -> Floats:
    """The loadings of the valid A nearest to these values at the knots.

    Each knot offers the factor whose kink is there. Any mix of them is convex, and is valid once it
    is 1 at both ends, which a large weight sees to.
    """
    from scipy.optimize import nnls

    factors = np.stack([KNOTS, 1 - KNOTS])
    design = np.maximum(np.outer(1 - KNOTS, factors[0]), np.outer(KNOTS, factors[1]))
    weights = np.where(KNOTS % 1 == 0, 1e5, 1)
    masses = nnls(weights[:, None] * design, weights * values, maxiter=10_000)[0]
    loadings = (factors * masses)[:, masses > 1e-10]
    return loadings / loadings.sum(1, keepdims=True)
