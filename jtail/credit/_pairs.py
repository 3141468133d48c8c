"""How likely two loans are to default together."""

from typing import Any

import numpy as np

from jtail._batches import in_chunks, in_float64
from jtail._kernels import Kernel
from jtail._types import Floats
from jtail.credit._book import Book, as_book
from jtail.credit._latent import Latent

_MOST_LOANS, _MOST_KINDS = 10_000, 2_000

_cdf = Kernel(lambda copula, u: copula.cdf(u))


def _joint(pd: Any, loading: Any, df: Any, **model: Any) -> tuple[Book, Floats, bool]:
    """Numbers alone stand for two such loans."""
    alike = not np.ndim(pd) and not np.ndim(loading)
    factor_corr, sectors = model.pop("factor_corr"), model.pop("sectors")
    book = as_book([pd, pd] if alike else pd, 1, 1, loading, factor_corr, sectors)
    latent = Latent.checked(df=df, loans=len(book.pd), **model)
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
    return book, matrix, alike


@in_float64
def joint_default_probability(
    pd: Any,
    loading: Any,
    df: float | None = None,
    *,
    copula: str | None = None,
    lam: float | None = None,
    omega: float | None = None,
    factor_corr: Any = None,
    sectors: Any = None,
) -> Any:
    """The matrix of the chances that both of two loans default; see `portfolio_loss`.

    If `pd` and `loading` are numbers, it is one number, for two such loans.
    """
    model = {
        "copula": copula,
        "lam": lam,
        "omega": omega,
        "factor_corr": factor_corr,
        "sectors": sectors,
    }
    _, matrix, alike = _joint(pd, loading, df, **model)
    return matrix[0, 1] if alike else matrix


def default_correlation(pd: Any, loading: Any, df: float | None = None, **model: Any) -> Any:
    """The correlation of two loans' defaults, in the forms of `joint_default_probability`.

    It is NaN for a loan whose `pd` is 0 or 1.
    """
    joint = joint_default_probability(pd, loading, df, **model)
    chances = np.diag(joint) if np.ndim(joint) else np.full(1, float(pd))
    spread = np.sqrt(np.where((chances > 0) & (chances < 1), chances * (1 - chances), np.nan))
    matrix = (joint - np.outer(chances, chances)) / np.outer(spread, spread)
    return matrix.reshape(np.shape(joint))[()]
