"""The constants that bring the maximum of n draws from a known law to its limit."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from numpyro.distributions import Distribution

from jtail._arguments import as_choice, as_floats
from jtail._batches import in_float64
from jtail._compiled import compiled
from jtail._ranges import Range
from jtail._types import Floats
from jtail.margins import GEV
from jtail.margins._foreign import as_margin, check_margin
from jtail.special._tails import Tails

if TYPE_CHECKING:
    from scipy.stats.distributions import rv_frozen

_DISCRETE = "the maxima of a discrete law need not have a limit; give a continuous law"


class Norming(NamedTuple):
    """The constants with which (maximum - loc) / scale tends to a limit.

    Attributes
    ----------
    scale, loc : float or array
        In the law's units, and in the shape of `n`.
    limit : margins.GEV
        The standard law of Gumbel, Fréchet or Weibull.
    """

    scale: float | Floats
    loc: float | Floats
    limit: GEV


def norming_constants(
    law: Distribution | rv_frozen | Literal["normal", "exponential", "pareto"],
    n: ArrayLike,
    *,
    rate: float = 1.0,
    alpha: float | None = None,
    kappa: float = 1.0,
    xi: float | None = None,
) -> Norming:
    """The scale and the location that bring the maximum of n independent draws to its limit.

    With q the quantile at 1 - 1 / n, they are q and 0 in Fréchet's domain; the mean excess over q,
    and q, in Gumbel's; and the distance from q to the law's end, and that end, in Weibull's.

    Parameters
    ----------
    law : distribution or str
        A continuous margin, NumPyro law or frozen SciPy law. The names "normal", "exponential" and
        "pareto" give the textbooks' closed forms; the last is any tail like `kappa` x^-`alpha`.
    n : float or array
        The number of draws, above 1.
    rate : float
        The rate of the "exponential" law.
    alpha, kappa : float
        The index of the "pareto" tail, which it needs, and its constant factor.
    xi : float, optional
        The limit's shape, for a distribution. By default it is read from the density's far tail.

    Returns
    -------
    Norming
        `scale` and `loc`, each in the shape of `n`, and the `limit`.

    Examples
    --------
    >>> from jtail import extremes
    >>> scale, loc, limit = extremes.norming_constants("normal", 1000)
    >>> print(f"{scale:.3f} {loc:.3f}")
    0.269 3.116
    """
    n = as_floats(n, "n")
    Range(1).check(n, "n")
    if not isinstance(law, str):
        if (rate, alpha, kappa) != (1, None, 1):
            raise ValueError("rate, alpha and kappa go with a name; a distribution has its own")
        return _of_law(law, n, xi)
    if xi is not None:
        raise ValueError(f"xi goes with a distribution, and not with the name {law!r}")
    if as_choice(law, "law", ["normal", "exponential", "pareto"]) == "normal":
        root = np.sqrt(2 * np.log(n))
        return Norming(1 / root, root - np.log(4 * math.pi * np.log(n)) / (2 * root), GEV.gumbel())
    if law == "exponential":
        Range(0).check(rate, "rate")
        return Norming(0 * n + 1 / rate, np.log(n) / rate, GEV.gumbel())
    if alpha is None:
        raise ValueError("a Pareto tail needs its index, alpha")
    Range(0).check(kappa, "kappa")
    limit = GEV.frechet(alpha)
    return Norming((kappa * n) ** (1 / alpha), 0 * n, limit)


class _Tail(NamedTuple):
    """What is needed of a law, whichever library it comes from."""

    log_density: Callable[[Floats], Any]
    log_sf: Callable[[Floats], Any]
    isf: Callable[[Floats], Any]
    end: Any


@compiled()
def _isf(self: Any, p: Any) -> Any:
    return self._from_tails(Tails.from_uniform(p).flip())


def _tail_of(law: Any) -> _Tail:
    if isinstance(law, Distribution):
        check_margin(law, "law")
        margin = as_margin(law)
        if margin._discrete:
            raise ValueError(_DISCRETE)
        return _Tail(margin.log_prob, margin.log_sf, lambda p: _isf(margin, p), margin._bounds()[1])
    if hasattr(law, "isf") and hasattr(law, "dist"):
        if hasattr(law.dist, "pmf"):
            raise ValueError(_DISCRETE)
        return _Tail(law.logpdf, law.logsf, law.isf, law.support()[1])
    raise ValueError(
        'law must be "normal", "exponential", "pareto", or a distribution with its parameters, such'
        f" as margins.Gamma(2, 1) or scipy.stats.gamma(2); got {law!r}"
    )


@in_float64
def _of_law(law: Any, n: Floats, xi: float | None) -> Norming:
    tail = _tail_of(law)
    if np.ndim(tail.end):
        raise ValueError(f"give one law, and not a batch of the shape {np.shape(tail.end)}")
    end = float(tail.end)
    with np.errstate(all="ignore"):  # a density is asked for far beyond where it underflows
        q = np.asarray(tail.isf(1 / n), float)
        log_sf = np.asarray(tail.log_sf(q))
        for wrong in n[~(np.abs(log_sf + np.log(n)) < 1e-3)]:
            raise ValueError(
                f"no value of this law is exceeded with the chance 1 / n, for n = {wrong:g}: it has"
                " an atom there, its parameters are not valid, or its quantile is lost to rounding"
            )
        xi = _shape(tail) if xi is None else float(xi)
        Range().check(xi, "xi")
        if xi == 0:
            return Norming(_mean_excess(tail, q, log_sf)[()], q[()], GEV.gumbel())
    if (xi < 0) != math.isfinite(end):
        raise ValueError(f"xi = {xi:g} does not suit a law whose upper end is {end:g}")
    if xi < 0:
        return Norming(end - q, 0 * n + end, GEV.weibull(-1 / xi))
    for wrong in n[q <= 0]:
        raise ValueError(
            f"the scale of a heavy tail is its quantile at 1 - 1 / n, which for n = {wrong:g} is"
            " not positive; take a larger n, or shift the law"
        )
    return Norming(q[()], 0 * n, GEV.frechet(1 / xi))


def _shape(tail: _Tail) -> float:
    """xi, from the power with which the density falls toward the end, be that finite or not."""
    end, (middle, high) = float(tail.end), np.asarray(tail.isf(np.array([0.5, 0.01])), float)
    if not high > middle:  # an atom holds both
        high = float(tail.isf(np.array(1e-8)))
    t = np.arange(1.0, 690, 0.25)
    if math.isfinite(end):
        x = end - (end - middle) * np.exp(-t)
        gap = end - x
        # Any nearer the end, rounding would blur the gap.
        usable = gap > 1e-9 * max(abs(end), end - middle)
    else:
        gap = (high - middle) * np.exp(t)
        x = middle + gap
        usable = gap < 1e100
    if not usable[:12].all():
        raise ValueError("this law's end is too large beside its spread to read its tail; give xi")
    heights = np.asarray(tail.log_density(np.where(usable, x, high)))
    count = int(np.argmin(usable & (np.abs(heights) < 1e30)))
    if usable[count] and heights[count - 1] > -760:
        # A density that is computed without logs loses its digits well before it underflows.
        count = int(np.argmin(heights > -600))
    index = math.inf
    if count >= 8:  # or else it has vanished within a few times its own spread
        log_gap = np.log(gap[:count])
        index = _limit(t[: count - 1], -np.diff(heights[:count] + log_gap) / abs(np.diff(log_gap)))
    if index == math.inf:
        # Quantiles that crowd together show an end of which the law's support says nothing.
        inner, outer = np.diff(np.asarray(tail.isf(np.array([1e-6, 1e-9, 1e-12]))))
        if math.isfinite(end) or not outer < inner / 4:
            return 0.0
    elif index > 0:
        return (-1 if math.isfinite(end) else 1) / float(f"{index:.6g}")
    raise ValueError(
        "this law's tail settles on no power within the range of floats, so its maxima may have no"
        " limit; if they have one, give xi"
    )


def _limit(t: Floats, indices: Floats) -> float:
    """The limit of a tail's local index as its log distance t grows; NaN if there is no telling."""
    early, later, last = np.interp(t[-1] * np.array([0.5, 0.5**0.5, 1]), t, indices)
    ratio, change = (last - later) / (later - early), abs(last / later - 1)
    if ratio >= 0.95 and last > 1.02 * later > 0:
        # A formula that loses its digits shows a burst of growth too, but not a steady one.
        steady = np.diff(indices[t >= t[-1] / 2]) > 0
        return math.inf if steady.all() else math.nan
    if change > 1e-6 and abs(ratio) < 0.8:
        # A slowly varying factor adds about k / t to the index, which Aitken's rule takes out.
        limit = last + (last - later) * ratio / (1 - ratio)
        return limit if abs(limit - last) < 0.2 * last else math.nan
    return last if change < 1e-4 else math.nan


def _mean_excess(tail: _Tail, q: Floats, log_sf: Floats) -> Floats:
    """The mean excess over q, by the trapezoid rule in the log of the excess.

    The grid is centred on the inverse of the hazard at q, which is the scale of that excess.
    """
    step, unit = 0.02, np.exp(log_sf - np.asarray(tail.log_density(q)))
    excess = unit[..., None] * np.exp(np.arange(-36, 36, step))
    x = q[..., None] + excess
    inside = x < float(tail.end)
    heights = np.asarray(tail.log_density(np.where(inside, x, q[..., None]))) - log_sf[..., None]
    masses = np.where(inside & np.isfinite(heights), excess * np.exp(heights), 0)
    return (excess * masses).sum(-1) / masses.sum(-1)
