"""VaR and ES as differentiable functions, and what their derivatives give."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from jtail._arguments import as_choice, as_confidence
from jtail._arrays import as_array, promote, take, typed_key
from jtail._batches import broadcasting, in_float64
from jtail._labels import in_order_of
from jtail._types import BySeries
from jtail.inference import BayesianFit, Fit, Interval
from jtail.inference._intervals import Quantity, over_models, sample_interval
from jtail.joint import Joint
from jtail.risk._draws import block_size, gains_of
from jtail.risk._heavy_tails import caps_of, heaviness, infinite_moments
from jtail.risk._measures import as_joint
from jtail.risk._quantiles import rank_of, reach_of, tail_size
from jtail.risk._settings import MAX_RETURN, PnL, Sampling, Settings
from jtail.risk._simulation import simulate_cases
from jtail.risk._valuation import Growth
from jtail.special._keys import fast_key, key_at

_POSTERIOR_DRAWS = 200  # that an interval simulates under


class Simulated(NamedTuple):
    """VaR and ES as a pytree.

    Attributes
    ----------
    var, es : Array [portfolio, level]
        Positive for a loss, in the money of the weights.
    """

    var: Array
    es: Array


def simulate(
    model: Joint,
    weights: BySeries | None,
    key: Array,
    level: ArrayLike = 0.99,
    draws: int = 100_000,
    *,
    horizon: int = 1,
    pnl: PnL = "exact",
    max_return: float | None = MAX_RETURN,
) -> Simulated:
    """`value_at_risk` as a pure JAX function, differentiable in `weights` and the parameters.

    The draws are plain ones, so for one key the result is a smooth function to optimise. The
    derivative of ES is that of the simulated number. That of VaR is averaged over the draws near
    the quantile, since a single draw's would be noise.

    Parameters
    ----------
    model : Joint
        One law of log returns; use `jax.vmap` for a batch.
    weights : array [series] or [portfolio, series], dict, or None
        The money held. It is None with a `pnl` function, in all of whose inputs the result is
        differentiable.
    key : Array
        A random key.
    level : float or array [level]
        Confidence levels; not traced.
    draws : int
        Of the simulation; not traced.
    horizon, pnl, max_return
        As in `jtail.value_at_risk`.

    Returns
    -------
    Simulated
        In JAX's precision.

    Examples
    --------
    >>> import jax
    >>> from jtail import Joint, copulas, margins, risk
    >>> pair = Joint(copulas.Gaussian(0.5), margins.Normal(0, 0.01), ["USD", "GBP"])
    >>> def es(weights):
    ...     return risk.simulate(pair, weights, jax.random.key(0)).es[0, 0]
    >>> print(jax.grad(es)(jax.numpy.array([600.0, 400.0])).round(2))
    [0.02 0.02]
    """
    if not isinstance(model, Joint) or model.batch_shape:
        raise ValueError(f"simulate needs one Joint; use vmap for a batch. Got {model!r}")
    settings = Settings.checked(level, draws, 0, pnl, max_return, horizon, model.names)
    if settings.function:  # it may read traced values, so no compiled program can be kept for it
        amounts = settings.holdings(weights, model.names).amounts
        return _simulated(model, amounts, fast_key(typed_key(key)), settings)
    weights = as_array(in_order_of(model.names, weights, "weights", absent=0.0))
    if jnp.ndim(weights) not in (1, 2) or weights.shape[-1] != model.dim:
        raise ValueError(
            f"weights have the wrong length: a portfolio needs {model.dim} values; got the shape"
            f" {jnp.shape(weights)}"
        )
    return _simulate(model, weights, fast_key(typed_key(key)), settings.static())


@broadcasting
def _simulated(model: Joint, weights: Any, key: Array, settings: Settings) -> Simulated:
    model, exposures = promote((model, jnp.atleast_2d(weights)))
    draws, size = settings.draws, block_size(settings.draws, model.dim)
    tails = heaviness(lax.stop_gradient(model), settings.horizon)
    caps, function = caps_of(tails, settings, jnp), settings.function
    if function:
        value = jax.vmap(function.loss, 1)
        growth = Growth.of(lambda x: lax.stop_gradient(value(jnp.asarray(x))), model.dim, jnp)
        down, up = growth.caps(tails, settings.max_return, jnp)[0, ..., None]
        no_mean = growth.lacks_moment(1, tails, settings.max_return, jnp).any()
    else:
        no_mean = infinite_moments(1, exposures[None], tails, settings, jnp)[0]

    @jax.checkpoint
    def block(index: Array) -> Array:
        x = model._draw_sums(
            jax.random.fold_in(jax.random.fold_in(key, index), 0), (size,), settings.horizon
        )
        if function:
            return value(jnp.clip(x, -down, up))[None]
        return -jnp.matmul(exposures, gains_of(x, caps[0], settings.linear), precision="highest")

    blocks = lax.map(block, jnp.arange(-(-draws // size)))
    losses = blocks.swapaxes(0, 1).reshape(len(exposures), -1)[:, :draws]
    # XLA selects fast only in float32, so choose there with room to spare, and sort what is chosen.
    unit = jnp.maximum(jnp.abs(exposures).max(1, keepdims=True), 1e-30)
    rough = lax.stop_gradient(losses / unit).astype(jnp.float32)
    chosen = lax.top_k(rough, min(draws, tail_size(settings.levels, draws) + 16))[1]
    tail = -jnp.sort(-jnp.take_along_axis(losses, chosen, 1))

    def at(level: float) -> Simulated:
        rank = rank_of(level, draws)
        reach = min(reach_of(level, draws), rank, draws - 1 - rank)
        near, var = tail[:, rank - reach : rank + reach + 1].mean(1), tail[:, rank]
        es = var + (tail[:, :rank] - var[:, None]).sum(1) / (draws * (1 - level))
        return Simulated(near + lax.stop_gradient(var - near), es)

    var, es = (jnp.stack(field, 1) for field in zip(*map(at, settings.levels), strict=True))
    return Simulated(var, jnp.where(no_mean, jnp.inf, es))


_simulate = jax.jit(_simulated, static_argnums=3)


class _Measure(NamedTuple):
    """VaR or ES on the plain draws of `value_at_risk`. Equal ones share a compiled program."""

    name: str
    settings: Settings

    def __call__(self, model: Joint, weights: Array, seed: int) -> Array:
        return getattr(_simulate(model, weights, key_at(seed), self.settings), self.name)


@in_float64
def interval(
    fit: Fit,
    weights: BySeries | None = None,
    level: ArrayLike = 0.99,
    draws: int = 100_000,
    seed: int = 0,
    *,
    measure: Literal["var", "es"] = "var",
    confidence: float = 0.95,
    horizon: int = 1,
    pnl: PnL = "exact",
    max_return: float | None = MAX_RETURN,
    sampling: Sampling = "auto",
) -> Interval:
    """How uncertain VaR or ES is because the parameters are estimated.

    A Bayesian fit gives a credible interval, and any other the delta method's. Simulation error is
    not included.

    Parameters
    ----------
    fit : Fit
        From `jtail.fit`.
    weights : array [series] or [portfolio, series], or dict, optional
        The money held; a short position is negative. The default is equal weights that sum to 1.
    level : float or array [level]
        Confidence levels, such as 0.99.
    draws, seed, horizon, pnl, max_return
        As in `jtail.value_at_risk`.
    measure : {"var", "es"}
        Which of the two.
    confidence : float
        Of the interval.
    sampling : {"auto", "plain", "sobol", "importance"}
        For the estimate at the centre of a delta interval, which is that of `jtail.value_at_risk`.
        The width, and a credible interval, come from plain draws.

    Returns
    -------
    Interval
        In money, as [portfolio, level].
    """
    if not isinstance(fit, Fit):
        raise ValueError(
            "an interval needs the result of jtail.fit, not only its model; got"
            f" {type(fit).__name__}"
        )
    model = as_joint(fit)
    settings = Settings.checked(
        level, draws, seed, pnl, max_return, horizon, model.names, sampling=sampling
    )
    amounts = settings.holdings(weights, model.names).amounts
    as_choice(measure, "measure", ["var", "es"])
    function = _Measure(measure, settings.static())
    quantity = Quantity(measure, function, arrays=(amounts, settings.seed))
    if not isinstance(fit, BayesianFit):
        found = fit.interval(quantity, confidence)
        if sampling == "plain":
            return found
        [best] = getattr(simulate_cases(settings, take(model, None), amounts[None]), measure)
        gap = np.subtract(best, found.estimate, out=np.zeros_like(best), where=np.isfinite(best))
        return dataclasses.replace(found, estimate=best, low=found.low + gap, high=found.high + gap)
    models = take(fit._models, slice(None, None, math.ceil(fit.diverging.size / _POSTERIOR_DRAWS)))
    return sample_interval(
        measure, *over_models(quantity, model, models), as_confidence(confidence)
    )
