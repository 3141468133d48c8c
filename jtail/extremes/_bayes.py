"""The posterior of a GEV or GPD, in coordinates that keep all the data inside the support.

The support's end moves with the parameters, and is a wall on which NUTS diverges. So loc and scale
are replaced by the reduced variates of the smallest and the largest value, which have no such
limit.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import distributions as dist

from jtail._ranges import Range
from jtail._types import Floats
from jtail.extremes._likelihood import Sample
from jtail.inference._bijections import OntoRange
from jtail.inference._nuts import Sampling, sample
from jtail.inference._priors import Prior
from jtail.special._elementary import exprel

# The value of a sampling argument: a count, a seed, or the priors by key.
SamplingOption: TypeAlias = int | Mapping[str, dist.Distribution] | None


class _Posterior(NamedTuple):
    data: Sample
    laws: list[Any]  # the prior of each coordinate but xi, in the user's units; None if it is fixed
    shape: Any  # the `Prior` of xi, or its fixed value
    offset: Any  # with `matrix`, carries theta to the user's parameters, but for scale's exp
    matrix: Any

    @property
    def peaks(self) -> bool:
        return self.laws[0] is None

    def _extent(self, slopes: Array) -> tuple[Array, Array]:
        """The smallest and the largest value, once the covariates' effects are taken out."""
        split = self.data.in_loc.shape[1]
        x = self.data.x - self.data.in_loc @ slopes[:split]
        return (
            (0 * x[0], (x * jnp.exp(-self.data.in_scale @ slopes[split:])).max())
            if self.peaks
            else (x.min(), x.max())
        )

    def decode(self, z: Array) -> tuple[Array, Array]:
        """theta at the sampler's point z, and the log prior density there.

        z holds the log of the distance between the two reduced variates, then the smaller of them
        (not for peaks, where it is 0), then xi unless that is fixed, and then the slopes.
        """
        first, used = (0 * z[0], 1) if self.peaks else (z[1], 2)
        xi, log_prior = self.shape, 0 * z[0]
        if isinstance(self.shape, Prior):
            (xi, log_prior), used = self.shape.decode(z[used : used + 1]), used + 1
        (low, high), spread = self._extent(z[used:]), jnp.exp(z[0])
        log_rise = xi * first + z[0] + jnp.log(exprel(xi * spread))
        log_scale = jnp.log(high - low) - log_rise
        loc = low - jnp.exp(log_scale) * first * exprel(xi * first)
        theta = jnp.concatenate([jnp.stack([loc, log_scale, xi]), z[used:]])

        # The Jacobian from z to loc and scale.
        log_prior += (
            z[0]
            + log_scale
            + xi * (first + spread)
            - log_rise
            + (0 if self.peaks else log_scale + xi * first)
        )
        values = self.offset + self.matrix @ theta
        log_prior += values[1] - log_scale  # where covariates move the scale's origin
        for law, value in zip(self.laws, values.at[1].set(jnp.exp(values[1])), strict=True):
            if law is not None:
                log_prior += jnp.where(law.support(value), law.log_prob(value), -jnp.inf)
        return theta, log_prior

    def potential(self, z: Array) -> Array:
        theta, log_prior = self.decode(z)
        value = -log_prior - self.data.loglik(theta, self.peaks)
        return jnp.where(jnp.isnan(value), jnp.inf, value)


def _as_prior(law: Any, key: str) -> Any:
    if not isinstance(law, dist.Distribution) or law.shape() or law.support.is_discrete:
        raise ValueError(
            f"the prior of {key} must be one NumPyro continuous law of one variable; got {law!r}"
        )
    return jax.tree.map(lambda leaf: np.asarray(leaf, float), law)


def stacked_draws(each: list[tuple[Floats, Any]]) -> tuple[Floats, Any]:
    """Join several runs of NUTS into draws[draw, run, number] and diverging[chain, draw, run]."""
    draws, diverging = (np.stack(field, 2) for field in zip(*each, strict=True))
    return draws.reshape(-1, *draws.shape[2:]), diverging


def posterior_draws(
    data: Sample, keys: list[str], fixed: Floats, offset: Floats, matrix: Floats, settings: Sampling
) -> tuple[Floats, Any]:
    """Run NUTS on one series, for theta[chain, draw, coordinate] and the draws that diverged."""
    given, peaks = dict(settings.priors or {}), not np.isnan(fixed[0])
    free = [key for key, value in zip(keys, fixed, strict=True) if np.isnan(value)]
    for key in set(given) - set(free):
        raise ValueError(f"priors names {key!r}, but the free parameters are {', '.join(free)}")
    # Wide normal laws on the standardised coordinates, carried to the user's units.
    widths = np.r_[10, 2, 0.5, np.full(data.in_loc.shape[1], 10), np.ones(data.in_scale.shape[1])]
    defaults = [
        dist.Normal(centre, width)
        for centre, width in zip(offset, np.linalg.norm(matrix * widths, axis=1), strict=True)
    ]
    defaults[1] = dist.LogNormal(defaults[1].loc, defaults[1].scale)
    laws = [
        _as_prior(given.get(key, law), key) if key in free else None
        for key, law in zip(keys, defaults, strict=True)
    ]

    shape, xi = fixed[2], []
    if laws[2] is not None:
        allowed = Range.of(laws[2].support)
        if allowed.high <= -1:
            raise ValueError("the prior of xi has no mass above -1")
        shape = Prior(laws[2], OntoRange.of(max(allowed.low, -1.0), allowed.high))
        xi = shape.encode(np.array(0.0))
    rows = data.weights.sum()
    start = np.r_[
        np.log(np.log(rows) + (0.5 if peaks else 2)),
        [] if peaks else [-1.4],
        xi,
        np.zeros(len(keys) - 3),
    ]
    return sample(
        _Posterior(data, [*laws[:2], None, *laws[3:]], shape, offset, matrix), start, rows, settings
    )
