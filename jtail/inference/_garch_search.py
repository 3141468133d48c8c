"""Maximum likelihood for GARCH models, on standardised data and in batches."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtail._batches import Advance, batch_of, in_chunks
from jtail._checks import Floats
from jtail._kernels import Kernel
from jtail.inference._charts import DF_LIMITS
from jtail.inference._optimiser import minimise
from jtail.inference._solver import pad, pad_weights
from jtail.inference._stages import average
from jtail.volatility import GARCH, EllipticalGARCH

FEWEST_GARCH_ROWS = 50
_SOFT = 0.02  # keeps the log scales below from reaching minus infinity at their bounds
_STRETCH = 3.0  # brings the curvature along them near 1


def _encode(omega: float, persistence: float, share: float) -> list[float]:
    """Logs of the long-run variance, of 1 - persistence, and of the news's share of persistence."""
    rest = 1 - persistence + _SOFT
    return [math.log(value) / _STRETCH for value in (omega / rest + _SOFT, rest, share + _SOFT)]


def _decode(y: Array) -> tuple[Array, Array, Array]:
    """omega, the weight of news, and beta."""
    level, rest, share = jnp.exp(_STRETCH * y)
    # Rounding must not carry a bound past itself, nor the clip hide a slope.
    rough = jnp.stack([1 + _SOFT - rest, share - _SOFT])
    persistence, share = rough + jax.lax.stop_gradient(jnp.clip(rough, 0, 1) - rough)
    return (level - _SOFT) * rest, persistence * share, persistence * (1 - share)


_LOW = [math.log(_SOFT + 1e-7) / _STRETCH, *_encode(0, 1, 0)[1:]]
_HIGH = [math.inf, *_encode(0, 0, 1)[1:]]
_STARTS = [_encode(0.02, 0.98, 0.06), _encode(0.4, 0.6, 0.3)]
_DEGREES = (1 / 8, 1 / DF_LIMITS[1], 1 / 2.05)  # 1 / df: the start and the bounds


class Search(NamedTuple):
    model: Any
    loglik: Any  # for each row, on average
    converged: Any
    integrated: Any  # whether the persistence ended at 1


def log_densities(model: GARCH, x: Array, weights: Array) -> Array:
    return model._log_densities(x, model._variances(x, model._first_variance(x, weights))[:-1])


def _search(
    x: Array, weights: Array, fixed: Array, first: Array, student: bool, asymmetric: bool
) -> Search:
    """`fixed` holds mu and df, or NaN."""

    def build(y: Array) -> GARCH:
        omega, news, beta = _decode(y[:3])
        tilt = y[5] if asymmetric else 0 * y[5]
        mu, df = jnp.where(jnp.isnan(fixed), jnp.stack([y[3], 1 / y[4]]), fixed)
        return GARCH._make(
            mu, omega, news * (1 - tilt), beta, 2 * news * tilt, df if student else None
        )

    low, high = np.array([[*_LOW, -np.inf, _DEGREES[1], -1], [*_HIGH, np.inf, _DEGREES[2], 1]])
    start = jnp.concatenate([first, np.array([0, _DEGREES[0], 0])])
    y, value, converged = minimise(
        lambda y: -average(log_densities(build(y), x, weights), weights), start, low, high
    )
    return Search(build(y), -value, converged, y[1] <= low[1])


def _search_all(
    x: Array, fixed: Array, weights: Array, first: Array, *, student: bool, asymmetric: bool
) -> Search:
    return jax.vmap(lambda x, fixed: _search(x, weights, fixed, first, student, asymmetric))(
        x, fixed
    )


_compiled_search = Kernel(_search_all, "student", "asymmetric", batched=2)


def in_units(model: GARCH, centre: Any, unit: Any) -> GARCH:
    """The model of centre + unit X."""
    return GARCH._make(
        centre + unit * model.mu,
        unit**2 * model.omega,
        model.alpha,
        model.beta,
        model.gamma,
        model.df,
    )


def search_garch(
    x: Floats, student: bool, asymmetric: bool, mu: Any = np.nan, df: Any = np.nan
) -> Search:
    """For each of x[series, row], the better of the maxima found from a slow and a fast start."""
    centre, unit = x.mean(1), x.std(1)
    with np.errstate(invalid="ignore", divide="ignore"):  # a constant series fails, and says so
        z = pad((x - centre[:, None]) / unit[:, None], len(x) > 2)
        fixed = np.stack(np.broadcast_arrays((mu - centre) / unit, df), 1)
        weights = pad_weights(np.full(x.shape[1], 1 / x.shape[1]), len(x) > 2)
        slow, fast = (
            jax.device_get(
                _compiled_search(
                    z, fixed, weights, np.array(first), student=student, asymmetric=asymmetric
                )
            )
            for first in _STARTS
        )
        better = fast.converged & ((fast.loglik > slow.loglik + 1e-9) | ~slow.converged)
        best = jax.tree.map(lambda a, b: np.where(better, a, b), fast, slow)
        return best._replace(
            model=in_units(best.model, centre, unit), loglik=best.loglik - np.log(unit)
        )


def search_many(x: Floats, *settings: Any, advance: Advance | None = None) -> Search:
    """`search_garch` in chunks that stay in the cache."""
    size = 1 if len(x) < 3 else batch_of(2**14 // x.shape[1], 16)
    return in_chunks(lambda places: search_garch(x[places], *settings), len(x), size, advance)


def _search_elliptical(x: Array, weights: Array, *, student: bool) -> Search:
    """On whitened x[row, variable].

    Scaling h against the dispersion changes nothing, so omega is set.
    """
    dim = x.shape[1]
    rows, columns = np.tril_indices(dim)

    def build(y: Array) -> EllipticalGARCH:
        omega, news, beta = _decode(y[:3].at[0].set(0))
        lower = (
            jnp.zeros((dim, dim))
            .at[rows, columns]
            .set(jnp.where(rows == columns, jnp.exp(y[4:]), y[4:]))
        )
        return EllipticalGARCH._make(
            omega, news / dim, beta, lower @ lower.T, 1 / y[3] if student else None
        )

    zeros = np.zeros(len(rows))
    start, low, high = (
        np.r_[first, degrees, zeros + rest]
        for first, degrees, rest in zip(
            (_STARTS[0], _LOW, _HIGH), _DEGREES, (0, -np.inf, np.inf), strict=True
        )
    )
    y, value, converged = minimise(
        lambda y: -average(build(y)._log_densities(x, weights), weights),
        jnp.asarray(start),
        low,
        high,
    )
    return Search(build(y), -value, converged, y[1] <= low[1])


search_elliptical = Kernel(_search_elliptical, "student")
