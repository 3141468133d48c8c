"""VaR, ES and their errors from draws that carry weights, and come in independent replicates.

Weights average 1, and a draw's *mass* is its weight plus those of all larger losses. The functions
take NumPy's arrays or JAX's, so that they also run on a device.
"""

import itertools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jtail._arrays import namespace
from jtail._types import Floats, Ints
from jtail.risk._quantiles import Measures, reach_of
from jtail.special._sobol import REPLICATES


class Tail(NamedTuple):
    """The largest losses of some samples, from the worst down. Each field is [sample, rank]."""

    losses: Any
    weights: Any
    masses: Any
    places: Any  # among the draws

    @classmethod
    def of(cls, losses: Any, weights: Any, keep: int) -> "Tail":
        """Select from losses[case, portfolio, draw], which have weights[case, draw]."""
        xp, (cases, portfolios, count) = namespace(losses), losses.shape
        losses = losses.reshape(-1, count)
        places = _worst(losses, keep) if xp is np else jnp.argsort(-losses)[:, :keep]
        weights = _at(weights, places.reshape(cases, -1)).reshape(cases * portfolios, -1)
        return cls(_at(losses, places), weights, weights.cumsum(1), places)

    def ranks_within(self, masses: Any) -> Any:
        """[sample, k]: how many of the largest losses have no more than these masses together."""
        xp, (samples, keep) = namespace(self.masses), self.masses.shape
        # One bisection serves all the samples, where `searchsorted` would take one at a time.
        first, masses = keep * xp.arange(samples)[:, None], masses * (1 + 1e-11)
        at, flat, left = first + xp.zeros(masses.shape, int), self.masses.ravel(), keep
        while left > 1:
            half = left // 2
            at, left = at + half * (flat[half - 1 :].take(at) <= masses), left - half
        return at - first

    def shares(self, sample: int, levels: Floats, count: int) -> tuple[Floats, Ints]:
        """The `shares_by_rank` of the draws that have any, and the places of those draws."""
        shares = shares_by_rank(self.weights[sample], self.masses[sample], levels, count)
        used = np.flatnonzero(shares.any(0))
        return shares[:, used], self.places[sample, used]


def shares_by_rank(weights: Any, masses: Any, levels: Floats, count: Any) -> Any:
    """shares[k, rank] that make a mean over one tail into VaR at each level, and then into ES.

    A single draw would make VaR's slopes noise, so it is the mean of those around it.
    """
    xp, beyond = namespace(weights), count * (1 - levels[:, None])
    last = xp.count_nonzero(weights) - 1
    ranks = xp.minimum(xp.searchsorted(masses, beyond * (1 + 1e-11), side="right"), last)
    room = xp.minimum(masses[ranks] - weights[ranks], count - masses[ranks])
    reach = xp.maximum(xp.minimum(reach_of(levels[:, None], count), room), 0)
    near = weights * (abs(masses - masses[ranks]) <= reach)
    worse = xp.clip(beyond - (masses - weights), 0, weights) / beyond
    return xp.concatenate([near / near.sum(1, keepdims=True), worse])


def _at(rows: Any, places: Any) -> Any:
    """`take_along_axis` for matrices, which NumPy does faster by flat positions."""
    if isinstance(rows, np.ndarray):
        return rows.take(places + rows.shape[1] * np.arange(len(rows))[:, None], mode="clip")
    return jnp.take_along_axis(rows, places, 1)


def _worst(losses: Floats, keep: int) -> Any:
    """The places of the `keep` largest in each row, in order.

    Sorting numbers is several times faster than `argsort`, so each place is written over the last
    bits of its loss. Losses that agree in all the other bits count as tied.
    """
    count, bits = losses.shape[1], losses.view(np.int64)
    mask = 2 ** count.bit_length() - 1

    def selected(bits: Any) -> Any:
        keys = bits | mask
        keys ^= ~np.arange(count)  # which also inverts the loss's bits, so the largest comes first
        if keep < count:
            keys.partition(keep - 1)
        keys = keys[:, :keep].copy()
        keys.sort()
        return keys

    # Positive floats are in the order of their bits, and negative ones in the opposite order.
    keys = selected(bits) if keep < count else None
    if keys is None or keys[:, -1].max() >= 0:
        keys = selected(bits ^ ((bits >> 63) & (2**63 - 1)))
    keys &= mask
    return keys


def error_of_sum(sums: Any, count: Any) -> Any:
    """The standard error of the total of sums[..., replicate], which share `count` draws."""
    xp = namespace(sums)
    shares = (count - xp.arange(REPLICATES) + REPLICATES - 1) // REPLICATES / count
    gaps = sums - shares * xp.einsum("...r->...", sums)[..., None]
    return xp.sqrt(xp.einsum("...r,...r->...", gaps, gaps) * REPLICATES / (REPLICATES - 1))


def _sums_above(tail: Tail, ranks: Any, *values: Any) -> list[Any]:
    """[sample, k, replicate] for each of values[sample, rank]: their sums above rising `ranks`."""
    xp, (samples, levels) = namespace(ranks), ranks.shape
    keep, size = tail.places.shape[1], samples * (levels + 1) * REPLICATES
    lengths = xp.diff(ranks, axis=1, prepend=0, append=keep).ravel()
    firsts = xp.arange(0, size, REPLICATES)
    sums: list[Any]
    if xp is np:
        bins = firsts.repeat(lengths) + (tail.places.ravel() & REPLICATES - 1)
        sums = [np.bincount(bins, own.ravel(), size) for own in values]
    else:
        bins = firsts.repeat(lengths, total_repeat_length=samples * keep)
        bins += tail.places.ravel() % REPLICATES
        sums = [jnp.bincount(bins, own.ravel(), length=size) for own in values]
    # `cumsum` is slow on so short an axis.
    parts = [own.reshape(samples, -1, REPLICATES).swapaxes(0, 1)[:-1] for own in sums]
    return [xp.stack(list(itertools.accumulate(own)), 1) for own in parts]


@np.errstate(over="ignore", invalid="ignore")  # uncapped losses may overflow when squared
def measure_tail(
    tail: Tail, levels: Floats, count: Any, marked: bool, actual: Any
) -> tuple[Measures, Any]:
    """`measure` as [sample, level], for `count` draws; and the last rank that each sample read."""
    xp, order = namespace(tail.losses), np.argsort(-levels)
    beyond = count * (1 - levels[order])
    ranks = tail.ranks_within(beyond[None])
    var, weight = _at(tail.losses, ranks), _at(tail.weights, ranks)
    # Those below the last VaR are left out of every sum.
    weighted = [tail.weights, tail.weights * (tail.losses - var[:, -1:])]
    marks = tail.losses * (tail.losses.view(np.int64) & 1) if marked else None
    weighted += [] if marks is None else [tail.weights * marks]
    masses, rises, *capped = _sums_above(tail, ranks, *weighted)
    excesses = rises - (var - var[:, -1:])[..., None] * masses
    es = var + excesses.sum(-1) / beyond

    # The error of the mass above VaR, times the slope of the loss in the mass around there.
    slack = xp.hypot(error_of_sum(masses, count), weight / math.sqrt(12))
    reach = xp.maximum(3 * slack, 6 * weight)
    ends = tail.ranks_within(xp.concatenate([beyond - reach, beyond + reach], 1))
    (high, low), (less, more) = (
        xp.split(_at(own, ends), 2, 1) for own in (tail.losses, tail.masses)
    )
    var_error = slack * (high - low) / xp.maximum(more - less, weight)

    share = xp.zeros_like(es)
    if marks is not None:
        part = capped[0].sum(-1) + xp.maximum(beyond - masses.sum(-1), 0) * _at(marks, ranks)
        share = xp.clip(part / xp.where(es == 0, 1, beyond * es), 0, 1)
    larger = xp.count_nonzero(tail.losses >= actual[:, None], 1, keepdims=True)
    larger = xp.where(larger > 0, _at(tail.masses, xp.maximum(larger - 1, 0)), 0)
    depth = xp.where(actual[:, None] > var, xp.maximum(1 - larger / beyond, 0), 0)
    found = var, es, var_error, error_of_sum(excesses, count) / beyond, share, depth
    return Measures(*(field[:, np.argsort(order)] for field in found)), ends.max(1)
