"""One-factor losses with no simulation: a book of equal loans, and the limit of many small ones."""

from __future__ import annotations

import math
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, special, stats

from jtail._arguments import as_count, as_levels
from jtail._batches import in_float64
from jtail._result import counted, show
from jtail._types import Floats
from jtail.credit._book import Book, as_book
from jtail.credit._latent import REACH, Latent
from jtail.credit._results import CreditLoss

_STENCIL = np.arange(-3, 5)  # A quadrature node is spread over these nearby grid points.


def _normal_rule(step: float) -> tuple[Floats, Floats]:
    """Nodes at most `step` apart, and their weights, for the mean over a standard normal law."""
    nodes = np.linspace(-REACH, REACH, math.ceil(2 * REACH / step) + 1)
    return nodes, special.softmax(-nodes * nodes / 2)


def _result(var: Any, es: Any, expected: Any, levels: Floats, what: str) -> CreditLoss:
    return CreditLoss(
        var=np.array(var, float),
        es=np.array(es, float),
        expected_loss=float(expected),
        levels=levels,
        description=f"{what}; expected loss {show(float(expected))}",
        notes=(),
    )


@in_float64
def homogeneous_loss(
    loans: int,
    pd: float,
    exposure: float,
    lgd: float,
    loading: float,
    df: float | None = None,
    level: ArrayLike = (0.99, 0.999),
    *,
    copula: Literal["gaussian", "student", "hyperbolic"] | None = None,
    lam: float | None = None,
    omega: float | None = None,
) -> CreditLoss:
    """VaR and ES of a book of equal loans with one factor, by quadrature.

    The model is that of `portfolio_loss`, but there is no simulation error.

    Parameters
    ----------
    loans : int
        The number of loans, up to ten million.
    pd : float
        Each loan's chance of default in the period, from 0 to 1.
    exposure : float
        The money at risk in each loan.
    lgd : float
        The share of the exposure that a default loses, from 0 to 1.
    loading : float
        The weight of the factor, strictly between -1 and 1. Its square is the asset correlation.
    df : float, optional
        The degrees of freedom of a t copula. By default the copula is Gaussian.
    level : float or list
        Confidence levels.
    copula : {"gaussian", "student", "hyperbolic"}, optional
        The law of the latent values. The default is "student" if `df` is given, and else
        "gaussian".
    lam, omega : float, optional
        The shape of the hyperbolic copula, which needs both; see `copulas.Hyperbolic`.

    Returns
    -------
    CreditLoss

    Examples
    --------
    The defaults among 1,000 loans at 99% and 99.9%, under a Gaussian and a t copula:

    >>> from jtail import credit
    >>> book = {"pd": 0.01, "exposure": 1.0, "lgd": 1.0, "loading": 0.4}
    >>> credit.homogeneous_loss(1000, **book).var.tolist()
    [65.0, 119.0]
    >>> credit.homogeneous_loss(1000, **book, df=5).var.tolist()
    [166.0, 367.0]
    """
    count, levels = as_count(loans, "loans", 1, 10**7), as_levels(level)
    book = as_book(pd, exposure, lgd, loading, None, None)
    latent = Latent.checked(copula, df, lam, omega, count)
    if book.loadings.size > 1:
        raise ValueError("equal loans take one number each for pd, exposure, lgd and loading")
    if latent.name == "logistic":
        raise ValueError(
            "the logistic copula is no normal mixture, so it has no such quadrature; use"
            " portfolio_loss"
        )
    chances, weights = _default_rates(book, latent, count)

    def beyond(defaults: int, among: int = count) -> Floats:
        return stats.binom.sf(defaults, among, chances)

    var, es = [], []
    for chance in 1 - levels:
        # Bisect for the fewest defaults that are passed with no more than this chance.
        low, high = -1, count
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (
                (low, middle) if weights @ beyond(middle) <= chance * (1 + 1e-9) else (middle, high)
            )
        excess = count * chances * beyond(high - 1, count - 1) - high * beyond(high)
        var.append(high * book.size[0])
        es.append((high + max(weights @ excess, 0) / chance) * book.size[0])
    what = f"{counted(count, 'equal loan')}, {latent}, by quadrature"
    return _result(var, es, count * book.size[0] * book.pd[0], levels, what)


def _default_rates(book: Book, latent: Latent, count: int) -> tuple[Floats, Floats]:
    """A rule for the law of a loan's chance given the scenario, fine enough for `count` loans."""
    if book.pd[0] in (0, 1):
        return book.pd, np.ones(1)
    slope, width = abs(book.loadings[0, 0]) / book.own[0], 1 / math.sqrt(count + 4)
    threshold, inverse_scale = latent.thresholds(book.pd)[0] / book.own[0], latent.inverse_scale()
    z, z_weights = _normal_rule(min(0.25, 0.5 * width / (slope + 1e-9)))
    v, v_weights = np.zeros(1), np.ones(1)
    if latent.name != "gaussian":
        v = _normal_rule(0.01)[0]
        pace = np.abs(np.diff(np.clip(threshold * inverse_scale(v), -REACH, REACH))).max() / 0.01
        v, v_weights = _normal_rule(min(0.1, 0.4 * max(slope, width) / (pace + 1e-9)))
    # Nodes are spread over one even grid by Lagrange's weights, so that few binomials are needed.
    step = 0.2 * width
    reach = math.ceil(REACH / step)
    weights = np.zeros(2 * reach + len(_STENCIL))
    for part in np.array_split(np.arange(len(v)), 1 + len(v) * len(z) // 2**18):
        limits = threshold * inverse_scale(v[part])[:, None] - slope * z
        cell, place = np.divmod(np.clip(limits.ravel() / step, -reach, reach) + reach, 1)
        mass = np.outer(v_weights[part], z_weights).ravel()
        for j, own in enumerate(_STENCIL):
            share = math.prod((place - other) / (own - other) for other in np.delete(_STENCIL, j))
            weights += np.bincount(cell.astype(int) + j, mass * share, len(weights))
    return special.ndtr(step * (np.arange(len(weights)) - reach + _STENCIL[0])), weights


@in_float64
def large_portfolio_loss(
    pd: ArrayLike,
    exposure: ArrayLike,
    lgd: ArrayLike,
    loading: ArrayLike,
    df: float | None = None,
    level: ArrayLike = (0.99, 0.999),
    *,
    copula: Literal["gaussian", "student", "logistic", "hyperbolic"] | None = None,
    lam: float | None = None,
    omega: float | None = None,
) -> CreditLoss:
    """VaR and ES if each loan were split into very many, so that only the shared risk remains.

    The model is that of `portfolio_loss`, with one factor. For the Gaussian copula this is
    Vasicek's limit, which is also that of the logistic one.

    Parameters
    ----------
    pd : float or array [loan]
        The chance of default in the period, from 0 to 1.
    exposure : float or array [loan]
        The money at risk, 0 or more.
    lgd : float or array [loan]
        The share of the exposure that a default loses, from 0 to 1.
    loading : float or array [loan]
        The weight of the factor, strictly between -1 and 1. All must have the same sign.
    df : float, optional
        The degrees of freedom of a t copula. By default the copula is Gaussian.
    level : float or list
        Confidence levels.
    copula : {"gaussian", "student", "logistic", "hyperbolic"}, optional
        The law of the latent values. The default is "student" if `df` is given, and else
        "gaussian".
    lam, omega : float, optional
        The shape of the hyperbolic copula, which needs both; see `copulas.Hyperbolic`.

    Returns
    -------
    CreditLoss

    Examples
    --------
    >>> from jtail import credit
    >>> loss = credit.large_portfolio_loss(pd=0.01, exposure=1000.0, lgd=1.0, loading=0.4)
    >>> loss.var.round(1).tolist()
    [63.9, 117.1]
    """
    book, levels = as_book(pd, exposure, lgd, loading, None, None), as_levels(level)
    latent = Latent.checked("gaussian" if copula == "logistic" else copula, df, lam, omega, 2)
    if book.loadings.shape[1] > 1 or book.loadings.min() < 0 < book.loadings.max():
        raise ValueError("the limit needs one factor, and loadings of one sign; use portfolio_loss")
    first, kinds = book.classes(book.pd)
    size, slopes = np.bincount(kinds, book.size), (np.abs(book.loadings[:, 0]) / book.own)[first]
    thresholds = (latent.thresholds(book.pd) / book.own)[first]
    inverse_scale = latent.inverse_scale()

    # Losses rise along parallel lines in the plane of the factor and the scale's score. Where they
    # rise with both, slanted lines cross each contour at a good angle.
    slanted = latent.name != "gaussian" and not ((book.pd > 0.5) & (book.pd < 1)).any()
    sine = math.sqrt(0.5) * slanted
    cosine = math.sqrt(1 - sine * sine)
    across, weights = (
        (np.zeros(1), np.ones(1))
        if latent.name == "gaussian"
        else _normal_rule(0.3 if slanted else 0.03)
    )

    def loss(along: Any, across: Any) -> Floats:
        factor, score = cosine * along - sine * across, sine * along + cosine * across
        return (
            special.ndtr(inverse_scale(score)[..., None] * thresholds + factor[..., None] * slopes)
            @ size
        )

    def crossings(x: float) -> Floats:
        """How far along each line the loss reaches x."""
        from scipy.optimize import elementwise  # It is slow to import.

        found = elementwise.find_root(
            lambda along, at: loss(along, at) - x, (-REACH, REACH), args=(across,)
        )
        return np.where(
            found.success, found.x, np.where(loss(0 * across, across) > x, -REACH, REACH)
        )

    nodes, masses = special.roots_sh_legendre(160)
    var, es = [], []
    for chance in 1 - levels:
        ends = loss(np.array([[-REACH], [REACH]]), across[None])
        x = float(loss(np.full(1, -special.ndtri(chance)), np.zeros(1))[0])
        if len(across) > 1 and np.ptp(ends) > 0:

            def miss(x: float, chance: float = chance) -> float:
                return weights @ special.ndtr(-crossings(x)) - chance

            low, high = ends.min() - 1e-9 * size.sum(), ends.max() + 1e-9 * size.sum()
            x = max(optimize.brentq(miss, low, high, xtol=1e-14 * size.sum(), rtol=1e-10), 0)
        excess = 0.0
        for start, at, weight in zip(crossings(x), across, weights, strict=True):
            along = start + (REACH - start) * nodes
            terms = np.maximum(loss(along, at + 0 * along) - x, 0) * stats.norm.pdf(along)
            excess += weight * (REACH - start) * (masses @ terms)
        var.append(x)
        es.append(x + excess / chance)
    return _result(var, es, book.size @ book.pd, levels, f"large-portfolio limit, {latent}")
