"""The three forms in which a user gives correlations: a matrix, its factor, or pairs."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jtail._arrays import as_array, is_traced
from jtail._batches import broadcasting
from jtail._ranges import Range


def as_matrix(corr: Any, name: str) -> Any:
    """A number, or a vector of them, stands for the 2 x 2 matrix of each."""
    corr = as_array(corr)
    if np.ndim(corr) < 2:
        return pairs_of(corr, f"{name}: corr")
    if corr.shape[-1] != corr.shape[-2] or corr.shape[-1] < 2:
        raise ValueError(
            f"{name}: corr must be a number in (-1, 1), or a square correlation matrix of two or "
            f"more variables; got the shape {corr.shape}. Give a batch of pairs as rho="
        )
    if is_traced(corr) and corr.shape[-1] == 2:
        # A traced grid of four correlations cannot be refused, but must not pass for one matrix.
        off = jnp.abs(jnp.diagonal(corr, 0, -2, -1) - 1).max(-1)
        return jnp.where(off[..., None, None] > 1e-3, jnp.nan, corr)
    return corr


def pairs_of(rho: Any, what: str) -> Any:
    """The 2 x 2 matrix of each entry, for an array of any shape."""
    rho = as_array(rho)
    Range(-1, 1).check(rho, what)
    return two_by_two(rho)


def two_by_two(rho: Any) -> Any:
    xp: Any = jnp if is_traced(rho) else np
    rho = xp.asarray(rho)
    one = xp.ones_like(rho)
    return xp.stack([xp.stack([one, rho], -1), xp.stack([rho, one], -1)], -2)


def as_factor(cholesky: Any, name: str) -> Any:
    """The Cholesky factor of a correlation matrix. A traced one cannot be checked."""
    factor = as_array(cholesky)
    rule = (
        f"{name}: cholesky must be lower triangular, with a positive diagonal and rows of length 1"
    )
    if np.ndim(factor) < 2 or not factor.shape[-1] == factor.shape[-2] > 1:
        raise ValueError(f"{rule}; got the shape {np.shape(factor)}")
    if is_traced(factor):
        return jnp.tril(factor)
    values = np.asarray(factor, float)
    diagonal, lengths = np.diagonal(values, 0, -2, -1), np.linalg.norm(values, axis=-1)
    for found, faults, fault in (
        (values, np.triu(values, 1) != 0, "above the diagonal it holds"),
        (diagonal, ~(diagonal > 0), "its diagonal holds"),
        (lengths, ~(np.abs(lengths - 1) <= 1e-5), "one row has the length"),
    ):
        if faults.any():
            raise ValueError(f"{rule}; {fault} {found[faults][0]:g}")
    return factor


@broadcasting
def product_of(factor: Any) -> Any:
    """L L', with exact ones on its diagonal."""
    eye = np.eye(factor.shape[-1], dtype=bool)
    if isinstance(factor, np.ndarray):
        return np.where(eye, 1, factor @ factor.mT)
    return jnp.where(eye, 1, jnp.matmul(factor, factor.mT, precision="highest"))
