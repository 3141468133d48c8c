"""The copula of extremes, from the ranks of the most extreme rows."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from jtail._arguments import as_count
from jtail._batches import in_float64
from jtail._result import counted, paragraphs, show, text_table, warn
from jtail._types import Floats
from jtail.copulas import Copula, MaxLinear, Rotated
from jtail.dependence._atoms import pair_coefficients, phi_of, shares_within, spectral_loadings
from jtail.dependence._directions import _USUAL_K, angle_grid, one_k
from jtail.dependence._few_factors import factor_loadings
from jtail.dependence._results import PairEstimate, TailCurve, TailEstimate
from jtail.dependence._sample import Sample, Statistic, as_sample
from jtail.dependence.kernels import Ranks

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_FACTORS = 100
_MOST_SHOWN = 12  # factors or series in a printed table of loadings


class ModelEstimate(TailEstimate):
    """An estimate from ranks that comes with its extreme-value copula."""

    model: MaxLinear  # its extremes are the large values, whichever tail the data had them in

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
    """An extreme-value copula from the tail. `value` holds its tail coefficients."""

    counted: Any  # the data's own coefficients at this k, as from `tail_coefficient`
    factors: int | None  # as given
    phi: TailCurve | None  # the model's spectral measure, for two series

    @property
    def loadings(self) -> Floats:
        """The model's, as [series, factor]."""
        return np.array(self.model.loadings)

    def bootstrap(
        self, draws: int = 500, seed: int = 0, *, level: float = 0.95, block: int | None = None
    ) -> Self:
        """With bands for `value` and for `phi`; see `TailEstimate.bootstrap` for the arguments."""
        found = super().bootstrap(draws, seed, level=level, block=block)
        phi = self.phi and self.phi.bootstrap(draws, seed, level=level, block=block)
        return dataclasses.replace(found, phi=phi)

    def plot(self, model: Any = None) -> "Figure":
        """Phi and A of a pair, or else all pairs' coefficients; beside `model`'s, if given."""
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
    x: Any,
    k: Any = _USUAL_K,
    *,
    factors: int | None = None,
    tail: Any = "upper",
    epsilon: Any = None,
) -> ExtremeCopula:
    """The extreme-value copula that the most extreme rows point to, with no family assumed.

    Parameters
    ----------
    x : table, [row, series]
        Two or more series, on any scales. For block maxima, see `pickands`.
    k : int
        How many rows of each column count as extreme.
    factors : int, optional
        Fit so many factors in all, by least squares on the stable tail dependence function. A
        factor that drives only one series counts too. By default each extreme row is a factor,
        with the mass that maximum empirical likelihood gives it.
    tail : {"upper", "lower"}, or one of these for each column
        Where the extremes are.
    epsilon : float, optional
        1 / k, in its place.

    Returns
    -------
    ExtremeCopula
        Its `model` is a `copulas.MaxLinear`, and `phi` is the spectral measure of a pair.
    """
    sample = as_sample(x, tail)
    k = one_k(sample, k, epsilon)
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
        listed = " and ".join(sample.names) if len(loadings) == 2 else f"{len(loadings)} series"
        return {
            "value": measure(loadings),
            "k": int(k),
            "description": show(
                f"{what} of {listed}: {sample.corner} tail, {sample.rows:,} rows,"
                f" {counted(loadings.shape[1], 'factor')}"
            ),
            "notes": tuple(notes),
            "_sample": sample,
            "_statistic": Statistic(function, (k[None],), k, 1, finish, traceable=False),
        }

    phi = None
    if len(loadings) == 2:
        angles = angle_grid(200)
        own = fields("spectral measure Phi", partial(phi_of, angles=angles))
        phi = TailCurve(symbol="Phi", angles=angles, raw=own["value"], independent=None, **own)
    own = fields("extreme-value copula", pair_coefficients)
    return ExtremeCopula(model=MaxLinear(loadings), counted=seen, factors=factors, phi=phi, **own)


def _measured(refit: Callable[..., Floats], measure: Any, ranks: Ranks, k: float) -> Any:
    return measure(refit(ranks, k))


def _worst(sample: Sample, scores: Any, level: float) -> tuple[Any, str] | None:
    """The place and names of the pair with the largest normal score, if that is significant."""
    from scipy.special import ndtri

    dim = len(sample.names)
    scores = np.triu(np.broadcast_to(scores, (dim, dim)), 1)
    i, j = np.unravel_index(scores.argmax(), scores.shape)
    if scores[i, j] < -ndtri(level / (dim * (dim - 1) / 2)):
        return None
    return (i, j) if dim > 2 else (), f"{sample.names[i]!r} and {sample.names[j]!r}"


def _fading_notes(sample: Sample, value: Any) -> list[str]:
    """A model carries the dependence seen at k to every level, even where it fades."""
    # This is `tail_independence`, whose kernel would take far longer to compile than all the rest.
    k, logs = round(sample.rows**0.5), np.log(sample.ranks().average)
    eta = np.ones((len(logs), len(logs)))
    for i, own in enumerate(logs[:-1]):
        joint = np.partition(np.maximum(own, logs[i + 1 :]), k)
        eta[i, i + 1 :] = joint[:, k] - joint[:, :k].mean(1)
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
    """Where the model is at odds with the count of a pair's joint extremes."""
    chance = k / sample.rows
    expected = (2 * chance - 1 + (1 - chance) ** (2 - value)) / chance
    middle = ((expected + seen) * k / 2 + 1) / (k + 2)  # kept off 0 and 1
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
