"""How far the rough forms of `_student` are off, at a few logits, as a series in df.

SciPy works the series out once, on the host. A program then gets the table for its own df from one
small matrix product, and has no search for a quantile to compile or to run.
"""

import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jtail._types import Floats
from jtail.special import _polynomial
from jtail.special._store import stored

Correction = Callable[[Floats, Floats], Floats]  # from df and logits, to a ratio near 1

_TERMS, _LEAST = 36, 0.01  # a smaller df gets the table of this one
# There are two series. From df = 1 up, one runs in log(1 + 30 / df); the other runs in log df. Both
# reach a little further than they serve, since an arcsine has no slope at its ends.
_BEND, _UPPER_SPAN = 30.0, math.log1p(30 / 0.9)
_TOP, _LOWER_SPAN = 1.1, math.log(1.1 / 0.009)


def _rough_root(df: Floats, logit: Floats) -> Floats:
    square = 16 / math.pi * special.poch(df / 2, 0.5) ** 2
    return logit * np.sqrt(2 / (square + np.hypot(square, df * logit)))


def of_root(df: Floats, logit: Floats) -> Floats:
    """The root at a logit, over `rough_root`."""
    half, tails = df / 2, 2 * special.expit(-logit)
    # Both tails together are the incomplete beta function at z = exp(-root^2).
    z, rest = special.betaincinv(half, 0.5, tails), special.betainccinv(0.5, half, tails)
    power_law = -(np.log(tails * half) + special.betaln(half, 0.5)) / half
    with np.errstate(divide="ignore"):
        square = np.where(z < 1e-18, power_law, np.where(z < 0.5, -np.log(z), -np.log1p(-rest)))
    return np.sqrt(square) / _rough_root(df, logit)


def of_logit(df: Floats, logit: Floats) -> Floats:
    """The true logit at the `rough_root` of a logit, over that logit."""
    half, square = df / 2, _rough_root(df, logit) ** 2
    far = special.betainc(half, 0.5, np.exp(-square))
    tails = np.where(square < 1, special.betaincc(0.5, half, -np.expm1(-square)), far)
    tails = np.where(square > 42, np.exp(-half * square - special.betaln(half, 0.5)) / half, tails)
    return np.log(2 / tails - 1) / logit


@functools.cache
def _series(correction: Correction, logits: tuple[float, ...]) -> Floats:
    """[term, logit]: the Chebyshev coefficients of the upper series, and then of the lower."""
    share = (1 - _polynomial.nodes(_TERMS)[:, None]) / 2
    nodes = _BEND / np.expm1(_UPPER_SPAN * share), _TOP * np.exp(-_LOWER_SPAN * share)
    matrix = _polynomial.values_to_chebyshev(_TERMS).T
    return np.concatenate([matrix @ (correction(df, np.array(logits)) - 1) for df in nodes])


def excess_at(correction: Correction, df: Array, logits: Floats) -> Array:
    """[*df.shape, logit]: the correction less 1, to about 1e-12 in float64."""
    df = jnp.maximum(df, _LEAST)[..., None]
    share = jnp.where(df < 1, jnp.log(_TOP / df) / _LOWER_SPAN, jnp.log1p(_BEND / df) / _UPPER_SPAN)
    waves = stored(jnp.cos(np.arange(_TERMS, dtype=df.dtype) * (2 * jnp.arcsin(jnp.sqrt(share)))))
    both = jnp.where((df < 1)[..., None] == np.array([[False], [True]]), waves[..., None, :], 0)
    series = _series(correction, tuple(logits)).astype(df.dtype)
    return jnp.matmul(both.reshape(*df.shape[:-1], 2 * _TERMS), series, precision="highest")
