"""The kernel: which loans default in each scenario.

A loan's chance in a scenario is compared with a 32-bit draw, so it is worked out in float32.
Thresholds and losses are float64.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jtail._batches import padded_length
from jtail._devices import each
from jtail._kernels import Kernel
from jtail._types import Floats
from jtail.credit._book import Book
from jtail.special._keys import key_at
from jtail.special._roots import find_root
from jtail.special._store import stored

GROUP = 256  # One call takes this many scenarios on each device.
_BINS = 16  # To solve for a tilt, loans are grouped by size into this many bins.
_MOST_TILT = 20.0


class Loans(NamedTuple):
    """A book for the kernel, padded with loans that never default.

    A loan defaults if its own noise e < threshold / S - slopes Z, for the shared scale S and the
    factors Z.
    """

    thresholds: Any
    slopes: Any  # [factor, loan]
    size: Any  # the loss in a default, over the largest such loss
    real: Any  # 1 for a loan, and 0 for padding
    bins: Any  # [loan, bin]: 1 in the bin of its size
    undo: Any  # [factor, factor]: the inverse of I + slopes slopes'

    @classmethod
    def of(cls, book: Book, thresholds: Floats, size: Floats) -> "Loans":
        def pad(values: Floats, fill: float = 0) -> Floats:
            room = padded_length(len(size), fine=True) - len(size)
            return np.concatenate([values, np.full((room, *values.shape[1:]), fill)])

        slopes = book.loadings / book.own[:, None]
        places = np.minimum(-2 * np.log2(np.maximum(size, 1e-9)), _BINS - 1).astype(int)
        bins = np.eye(_BINS)[places] * ((size > 0) & (book.pd > 0))[:, None]
        return cls(
            pad(np.clip(thresholds / book.own, -1e150, 1e150), -1e150),
            np.ascontiguousarray(pad(slopes).T),
            pad(size),
            pad(np.ones(len(size))).astype(np.float32),
            pad(bins).astype(np.float32),
            np.linalg.inv(np.eye(slopes.shape[1]) + slopes.T @ slopes),
        )


class Scenarios(NamedTuple):
    """What all loans share in each scenario, with the scenarios on the first axis."""

    position: Any  # its number, which keys the loans' own draws so that they can be repeated
    factors: Any  # [scenario, factor]
    inverse_scale: Any
    aim: Any  # 0 for defaults as they come, or else the number of the target to tilt them toward
    shares: Any  # [scenario, level]: its weight in the sum of defaults that is returned


class Outcome(NamedTuple):
    """What happened in each scenario. The moments are zero except in a pilot run."""

    loss: Any
    log_ratios: Any  # [scenario, target]: of the tilted law of the defaults to the true one
    mean: Any  # of the loss, given the scenario
    variance: Any


def _uniforms(seed: int, positions: Array, count: int) -> Array:
    """The loans' own draws as [scenario, loan], in float32 and strictly between 0 and 1."""
    bits = jax.vmap(lambda at: jax.random.bits(key_at(seed, at), (count,), jnp.uint32))
    u = (stored(bits(positions)).astype(jnp.float32) + 0.5) * 2.0**-32
    return jnp.minimum(u, 1 - 2.0**-24)


def _normal_cdf(x: Array) -> Array:
    return lax.erfc(x * -math.sqrt(0.5)) / 2


def _tilts(chances: Array, loans: Loans, targets: Array) -> Array:
    """[target, scenario]: the theta at which odds times exp(theta size) give the target loss."""
    counts = loans.bins.sum(0).astype(float)
    sizes = (loans.size @ loans.bins.astype(float) / jnp.maximum(counts, 1))[None, None]
    means = (chances @ loans.bins).astype(float) / jnp.maximum(counts, 1)[None]
    logits = jax.scipy.special.logit(jnp.clip(means, 1e-30, 1 - 1e-7))[None]

    def miss(log_theta: Array) -> Array:
        tilted = jax.nn.sigmoid(
            logits + jnp.minimum(jnp.exp(log_theta)[..., None] * sizes, _MOST_TILT)
        )
        return jnp.log((tilted * sizes) @ counts / targets[:, None])

    found = find_root(miss, jnp.zeros((len(targets), len(chances))), -12.0, 8.0, 0.02)
    return jnp.exp(found).astype(jnp.float32)


def _tilted(
    u: Array, chances: Array, aim: Array, loans: Loans, targets: Array
) -> tuple[Array, Array]:
    """Defaults under Glasserman and Li's exponential twist, and each target's log ratio.

    The twist helps books in which the loans' own noise matters beside the factors.
    """
    size = loans.size.astype(jnp.float32)[None]
    tilts = [
        jnp.minimum(row[:, None] * size, _MOST_TILT)
        for row in stored(_tilts(chances, loans, targets))
    ]
    gains, drawn = [stored(chances * jnp.expm1(tilt)) for tilt in tilts], chances
    for j, gain in enumerate(gains, 1):
        drawn = jnp.where(aim[:, None] == j, (chances + gain) / (1 + gain), drawn)
    defaults = stored(u < drawn)
    terms = [
        jnp.where(defaults, tilt, 0) - jnp.log1p(gain)
        for tilt, gain in zip(tilts, gains, strict=True)
    ]
    return defaults, jnp.stack([stored(term) @ loans.real for term in terms], 1)


def _block(
    at: Scenarios, loans: Loans, targets: Array, seed: int, piloting: Array, radial: bool
) -> tuple[Outcome, Array]:
    """The outcomes of a few scenarios, and their defaults as [scenario, loan]."""
    u, inverse_scale = _uniforms(seed, at.position, len(loans.size)), at.inverse_scale
    if radial:
        # X = R A U. A U is the normal vector over its own length, which Woodbury's formula gives.
        noise = stored(jax.scipy.special.ndtri(u) * loans.real[None]).astype(float)
        rest = at.factors - noise @ loans.slopes.T
        square = (noise * noise).sum(1) + (at.factors**2 - rest * (rest @ loans.undo)).sum(1)
        inverse_scale = stored(inverse_scale * jnp.sqrt(jnp.maximum(square, 1e-30)))
    shift = at.factors * loans.slopes if len(loans.slopes) == 1 else at.factors @ loans.slopes
    limits = jnp.clip(inverse_scale[:, None] * loans.thresholds[None] - shift, -20, 20)
    chances = stored(_normal_cdf(stored(limits.astype(jnp.float32))))
    none = jnp.zeros((len(u), len(targets)), jnp.float32)
    defaults, ratios = lax.cond(
        (targets > 0).all(),
        lambda: _tilted(u, chances, at.aim, loans, targets),
        lambda: (u < chances, none),
    )
    size = loans.size.astype(jnp.float32)
    moments = lax.cond(
        piloting,
        lambda: (chances @ size, (chances * (1 - chances)) @ (size * size)),
        lambda: (none[:, 0], none[:, 0]),
    )
    marks = stored(defaults.astype(float))
    return Outcome(marks @ loans.size, ratios, *moments), marks


def _simulate(
    groups: Scenarios, loans: Loans, targets: Array, seed: int, piloting: Array, radial: bool
) -> tuple[Outcome, Array]:
    """From [group, scenario]: the outcomes, and each group's weighted defaults as [level, loan]."""
    together = min(max(2**15 >> (len(loans.size) - 1).bit_length(), 4), GROUP)

    def step(total: Array, at: Scenarios) -> tuple[Array, Outcome]:
        outcome, marks = _block(at, loans, targets, seed, piloting, radial)
        summed = lax.cond(at.shares.any(), lambda: total + at.shares.T @ marks, lambda: total)
        return summed, outcome

    def group(own: Scenarios) -> tuple[Outcome, Array]:
        blocks = jax.tree.map(lambda leaf: leaf.reshape(-1, together, *leaf.shape[1:]), own)
        total, found = lax.scan(step, jnp.zeros((own.shares.shape[1], len(loans.size))), blocks)
        return jax.tree.map(lambda leaf: leaf.reshape(GROUP, *leaf.shape[2:]), found), total

    with jax.default_matmul_precision("highest"):
        return each(group, groups)


simulate_groups = Kernel(_simulate, "radial", batched=1)
