"""The copula of extremes, from the ranks of the most extreme rows."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
from scipy.special import ndtri

from jtail._arguments import as_count
from jtail._batches import in_float64
from jtail._result import Estimated, counted, paragraphs, text_table, warn
from jtail._types import Data, Floats
from jtail.copulas import Copula, MaxLinear, Rotated
from jtail.dependence._atoms import pair_coefficients, phi_of, shares_within, spectral_loadings
from jtail.dependence._directions import _USUAL_K, angle_grid, one_k
from jtail.dependence._few_factors import factor_loadings
from jtail.dependence._results import PairEstimate, TailCurve, TailEstimate
from jtail.dependence._sample import Sample, Statistic, as_sample, eta_of
from jtail.dependence.kernels import Ranks

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jtail.joint import Joint

_MOST_FACTORS = 100
_MOST_SHOWN = 12  # With more factors or series than this, the loadings are not printed.


class ModelEstimate(TailEstimate):
    """An estimate from ranks that comes with its extreme-value copula."""

    model: MaxLinear

    @property
    def rotated(self) -> Copula:
        """`model` with its extremes in the data's own tail, as a `Joint` of these series needs."""
        if "lower" not in self.tail:
            return self.model
        if "upper" not in self.tail:
            return Rotated(self.model, 180)
        if len(self.tail) > 2:
            raise ValueError(
                "a copula of more than two variables has no rotation that turns only some of them;"
                " use `model`, with the lower-tail columns negated"
            )
        return Rotated(self.model, 90 if self.tail[0] == "lower" else 270)

    def _orientation(self) -> str:
        text = "`model` has these extremes in its upper tail; `rotated` has them as the data do."
        return text if "lower" in self.tail else ""


class ExtremeCopula(ModelEstimate, PairEstimate):
    """An extreme-value copula, estimated from the most extreme rows.

    Attributes
    ----------
    model : copulas.MaxLinear
        The copula. Its extremes are the large values, whichever tail the data had them in; see
        `rotated`.
    value : float or array [series, series]
        The model's tail coefficients: a number for two series, and for more a matrix.
    counted : float or array [series, series]
        The data's own coefficients at this k, as from `tail_coefficient`.
    k : int
        How many rows of each column counted as extreme.
    factors : int or None
        The number of factors that was asked for.
    phi : TailCurve or None
        The model's spectral measure, if there are two series.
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

    counted: Floats
    factors: int | None
    phi: TailCurve | None

    @property
    def loadings(self) -> Floats:
        """The model's loadings, as [series, factor]. Each series' sum to 1."""
        return np.array(self.model.loadings)

    def bootstrap(
        self, draws: int = 500, seed: int = 0, *, level: float = 0.95, block: int | None = None
    ) -> Self:
        """The same estimate with standard errors and bands, for `value` and for `phi`.

        The model is estimated again from each resample, at the same k.

        Parameters
        ----------
        draws : int
            The number of resamples, at least 20.
        seed : int
            The same seed gives the same resamples.
        level : float
            The band's confidence level.
        block : int, optional
            Rows are resampled in blocks of this length, which keeps clusters of extremes together.
            The default is the cube root of the number of rows if the data have dates, and otherwise
            1.

        Returns
        -------
        ExtremeCopula
            A copy with `stderr`, `low`, `high` and `level` set, in `phi` too.
        """
        found = super().bootstrap(draws, seed, level=level, block=block)
        phi = self.phi and self.phi.bootstrap(draws, seed, level=level, block=block)
        return dataclasses.replace(found, phi=phi)

    def plot(self, model: Estimated | ModelEstimate | Joint | Copula | None = None) -> Figure:
        """Phi and A of a pair; for more series, the tail coefficients and the loadings.

        Parameters
        ----------
        model : fit, Joint or copula, optional
            A model of the same series, to be drawn beside the estimate.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from jtail import plot

        return plot.extreme_copula(self, model)

    def _fields(self) -> dict[str, Any]:
        return super()._fields() | {"counted": self.counted}

    def _text(self) -> str:
        legend = "value: the model's tail coefficient. counted: the data's, at this k."
        table, loadings = "", self.loadings
        if self.factors and max(loadings.shape) <= _MOST_SHOWN:
            rows = zip(self.names, np.char.mod("%.3f", loadings), strict=True)
            header = ["factor", *map(str, range(1, self.factors + 1))]
            table = text_table(header, [[name, *row] for name, row in rows])
        return paragraphs(super()._text(), table, f"{legend}\n{self._orientation()}".strip())


@in_float64
def extreme_copula(
    x: Data,
    k: int = _USUAL_K,
    *,
    factors: int | None = None,
    tail: Literal["upper", "lower"] | Sequence[str] = "upper",
    epsilon: float | None = None,
) -> ExtremeCopula:
    """The extreme-value copula that the most extreme rows point to, with no family assumed.

    The model keeps the dependence seen at k at every level, so extremes that look tail independent
    get a warning. For block maxima, see `pickands`.

    Parameters
    ----------
    x : table [row, series]
        Two or more series on any scales, with no missing value and no constant column.
    k : int
        How many rows of each column count as extreme. It must be below the number of rows.
    factors : int, optional
        Fit so many factors in all, up to 100, by least squares on the stable tail dependence
        function. A factor that drives only one series counts too. By default each extreme row is a
        factor, with the mass that maximum empirical likelihood gives it.
    tail : {"upper", "lower"}, or one of these for each column
        Where the extremes are. Losses among returns are in the lower tail.
    epsilon : float, optional
        1 / k, to be given in place of `k`.

    Returns
    -------
    ExtremeCopula
        Its `model` is a `copulas.MaxLinear`, and `phi` is the spectral measure of a pair.

    Examples
    --------
    >>> import jtail
    >>> returns = jtail.log_returns(jtail.demo_prices()).iloc[:, :2]
    >>> found = jtail.dependence.extreme_copula(returns, k=100, tail="lower")
    >>> round(float(found.value), 2), round(float(found.counted), 2)
    (0.27, 0.24)
    """
    sample = as_sample(x, tail)
    return _estimate(sample, one_k(sample, k, epsilon), factors)


def _estimate(sample: Sample, k: Any, factors: int | None) -> ExtremeCopula:
    ranks = sample.ranks(k, 1)
    if factors is None:
        loadings = spectral_loadings(ranks, k)
        refit: Callable[[Ranks, float], Floats] = spectral_loadings
    else:
        factors = as_count(factors, "factors", 1, _MOST_FACTORS)
        loadings = factor_loadings(ranks, k, factors)
        refit = partial(factor_loadings, count=factors, start=loadings)

    value, shares = pair_coefficients(loadings), shares_within(ranks, k)
    seen = np.minimum(shares @ shares.T / k, 1)
    np.fill_diagonal(seen, 1)
    seen = seen[0, 1] if len(seen) == 2 else seen
    misfit, fading = _misfit_notes(sample, value, seen, k, factors), _fading_notes(sample, value)
    # Each of these causes can bring on the other notes, so only the likeliest is told.
    notes = sample.tie_notes(k) or (misfit if factors else fading) or misfit or fading
    warn(notes)

    def fields(what: str, measure: Callable[[Floats], Any]) -> dict[str, Any]:
        function, finish = partial(_measured, refit, measure), partial(np.take, indices=0, axis=0)
        return {
            "value": measure(loadings),
            "k": int(k),
            "description": f"{sample.describe(what)}, {counted(loadings.shape[1], 'factor')}",
            "notes": tuple(notes),
            "_sample": sample,
            "_statistic": Statistic(function, (k[None],), k, 1, finish, traceable=False),
        }

    phi = None
    if len(loadings) == 2:
        angles = angle_grid(200)
        own = fields("spectral measure Phi", partial(phi_of, angles=angles))
        phi = TailCurve(symbol="Phi", angles=angles, raw=own["value"], **own)
    own = fields("extreme-value copula", pair_coefficients)
    return ExtremeCopula(model=MaxLinear(loadings), counted=seen, factors=factors, phi=phi, **own)


def _measured(refit: Callable[..., Floats], measure: Any, ranks: Ranks, k: float) -> Any:
    return measure(refit(ranks, k))


def _worst(sample: Sample, scores: Any, level: float) -> tuple[Any, str] | None:
    """The place and names of the pair with the largest normal score, if that is significant."""
    dim = len(sample.names)
    scores = np.triu(np.broadcast_to(scores, (dim, dim)), 1)
    i, j = np.unravel_index(scores.argmax(), scores.shape)
    if scores[i, j] < -ndtri(level / (dim * (dim - 1) / 2)):
        return None
    return (i, j) if dim > 2 else (), f"{sample.names[i]!r} and {sample.names[j]!r}"


def _fading_notes(sample: Sample, value: Any) -> list[str]:
    """A note on the pair whose dependence fades most plainly, though the model's never does."""
    k, logs = round(sample.rows**0.5), np.log(sample.ranks().average)
    eta: Any = np.ones((len(logs), len(logs)))
    for i, own in enumerate(logs[:-1]):
        eta[i, i + 1 :] = eta_of(np.maximum(own, logs[i + 1 :]), k)
    eta = eta[0, 1] if len(eta) == 2 else eta
    if not (worst := _worst(sample, (1 - eta) * np.sqrt(k) * (value > 0.01), 0.01)):
        return []
    at, names = worst
    return [
        f"the extremes of {names} look tail independent (eta = {eta[at]:.2f}, below 1 at the 1%"
        f" level), yet the model keeps a tail coefficient of {value[at]:.2f} at every level; read"
        " its far joint chances as upper bounds"
    ]


def _misfit_notes(sample: Sample, value: Any, seen: Any, k: Floats, factors: Any) -> list[str]:
    """A note on the pair for which the model is most at odds with the count of joint extremes."""
    chance = k / sample.rows
    expected = (2 * chance - 1 + (1 - chance) ** (2 - value)) / chance
    middle = ((expected + seen) * k / 2 + 1) / (k + 2)  # It must not reach 0 or 1.
    scores = np.abs(expected - seen) / np.sqrt(middle * (1 - middle) / k)
    if not (worst := _worst(sample, scores * (np.abs(expected - seen) > 0.05), 0.001)):
        return []
    at, names = worst
    remedy = (
        "raise `factors`, which must include those that drive only one series"
        if factors
        else "too many of the rows count as extreme, so lower k or give `factors`"
    )
    return [
        f"the model gives {names} a tail coefficient of {value[at]:.2f}, against {seen[at]:.2f}"
        f" counted; {remedy}"
    ]
