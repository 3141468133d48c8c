"""How likely two loans are to default together."""

from __future__ import annotations

from typing import Literal, Unpack

import numpy as np
from numpy.typing import ArrayLike

from jtail._batches import in_chunks, in_float64
from jtail._kernels import Kernel
from jtail._types import Floats
from jtail.credit._book import Book, as_book
from jtail.credit._latent import Latent
from jtail.credit._losses import ModelOptions

_MOST_LOANS, _MOST_KINDS = 10_000, 2_000

_cdf = Kernel(lambda copula, u: copula.cdf(u))


def _joint(book: Book, latent: Latent) -> Floats:
    """The chance that both default, as [loan, loan]. Each pair of kinds is worked out once."""
    first, kinds = book.classes(book.pd)
    if len(kinds) > _MOST_LOANS or len(first) > _MOST_KINDS:
        raise ValueError(
            f"a matrix of all pairs takes up to {_MOST_LOANS:,} loans, of up to {_MOST_KINDS:,}"
            f" kinds; got {len(kinds):,} of {len(first):,}. Pass some of them"
        )
    i, j = np.triu_indices(len(first))
    rho = (book.loadings[first] @ book.loadings[first].T)[i, j]
    u, table = book.pd[first][np.c_[i, j]], np.empty((len(first), len(first)))
    found = in_chunks(lambda own: _cdf(latent.pair(rho[own]), u[own]), len(rho), 64)
    table[i, j] = table[j, i] = found
    matrix = table[np.ix_(kinds, kinds)]
    np.fill_diagonal(matrix, book.pd)
    return matrix


@in_float64
def joint_default_probability(
    pd: ArrayLike,
    loading: ArrayLike,
    df: float | None = None,
    *,
    copula: Literal["gaussian", "student", "logistic", "hyperbolic"] | None = None,
    lam: float | None = None,
    omega: float | None = None,
    factor_corr: ArrayLike | None = None,
    sectors: ArrayLike | None = None,
) -> Floats | float:
    """The chance that both of two loans default, under the model of `portfolio_loss`.

    It takes up to 10,000 loans, with up to 2,000 different combinations of `pd` and loadings.

    Parameters
    ----------
    pd : float or array [loan]
        The chance of default in the period, from 0 to 1.
    loading : float, array [loan] or array [loan, factor]
        The weight of the shared factor in a loan's latent value, strictly between -1 and 1. Its
        square is the asset correlation. With several factors, they must together explain less than
        all of that value's variance.
    df : float, optional
        The degrees of freedom of a t copula. By default the copula is Gaussian.
    copula : {"gaussian", "student", "logistic", "hyperbolic"}, optional
        The law of the latent values. The default is "student" if `df` is given, and else
        "gaussian".
    lam, omega : float, optional
        The shape of the hyperbolic copula, which needs both; see `copulas.Hyperbolic`.
    factor_corr : float or array [factor, factor], optional
        The correlation between the factors, which are independent by default. Sectors are in sorted
        order, unless this is a labelled DataFrame.
    sectors : array [loan], optional
        A label for each loan, which then loads on its sector's factor alone. It needs
        `factor_corr`.

    Returns
    -------
    float or array [loan, loan]
        If `pd` and `loading` are numbers, one number for two such loans. Otherwise a matrix of all
        pairs, with `pd` on its diagonal.

    Examples
    --------
    >>> from jtail import credit
    >>> round(float(credit.joint_default_probability(pd=0.01, loading=0.4)), 5)
    0.00027
    """
    alike = not np.ndim(pd) and not np.ndim(loading)
    book = as_book([pd, pd] if alike else pd, 1, 1, loading, factor_corr, sectors)
    matrix = _joint(book, Latent.checked(copula, df, lam, omega, len(book.pd)))
    return matrix[0, 1] if alike else matrix


def default_correlation(
    pd: ArrayLike, loading: ArrayLike, df: float | None = None, **model: Unpack[ModelOptions]
) -> Floats | float:
    """The correlation between two loans' defaults, under the model of `portfolio_loss`.

    Parameters
    ----------
    pd : float or array [loan]
        The chance of default in the period, from 0 to 1.
    loading : float, array [loan] or array [loan, factor]
        The weight of the shared factor in a loan's latent value, strictly between -1 and 1. Its
        square is the asset correlation. With several factors, they must together explain less than
        all of that value's variance.
    df : float, optional
        The degrees of freedom of a t copula. By default the copula is Gaussian.
    **model
        `copula`, `lam`, `omega`, `factor_corr` and `sectors`, as for `joint_default_probability`.

    Returns
    -------
    float or array [loan, loan]
        If `pd` and `loading` are numbers, one number for two such loans, and otherwise a matrix of
        all pairs. It is NaN for a loan whose `pd` is 0 or 1.

    Examples
    --------
    It is far below the asset correlation, which here is 0.16:

    >>> from jtail import credit
    >>> round(float(credit.default_correlation(pd=0.01, loading=0.4)), 3)
    0.017
    """
    joint = joint_default_probability(pd, loading, df, **model)
    chances = np.diag(joint) if np.ndim(joint) else np.full(1, pd, float)
    spread = np.sqrt(np.where((chances > 0) & (chances < 1), chances * (1 - chances), np.nan))
    matrix = (joint - np.outer(chances, chances)) / np.outer(spread, spread)
    return matrix.reshape(np.shape(joint))[()]
