"""Importance sampling: where to draw scenarios, and what each then weighs.

A point holds the factors and, last, the normal score of the shared scale, so that it is standard
normal under every copula. Points are drawn around a few centres in the tail, which pilot runs find,
and a tenth as they come, which keeps every weight under 10.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import optimize, special

from jtail._batches import Advance, batch_of, chunks, parallel_map, to_host
from jtail._types import Floats
from jtail.credit._book import Book
from jtail.credit._defaults import GROUP, Loans, Outcome, Scenarios, simulate_groups
from jtail.credit._latent import Latent

_PLAIN = 0.1  # This share of the points is drawn from the true law.
_PILOT_DRAWS, _PILOT_ROUNDS = 1024, 3
_DIRECTIONS = 3  # The search for centres starts along this many main directions of the loadings.
_NOISY = 0.1  # Defaults are tilted too if the loans' own variance is over this share of the rest.


class Proposal(NamedTuple):
    """The law that points are drawn from: a mixture of standard normal laws with moved centres."""

    centres: Floats  # [component, coordinate]; the first is the origin
    shares: Floats
    aims: Any  # each component's target, from 1; 0 for the first
    targets: Floats  # the losses to which defaults are tilted, or zeros

    def draw(self, count: int, seed: Any) -> tuple[Floats, Any, "Proposal"]:
        """Points, the component of each, and the proposal with the shares that were really drawn.

        The components get fixed numbers of points, which removes some noise.
        """
        owners = np.searchsorted(self.shares.cumsum()[:-1], (np.arange(count) + 0.5) / count)
        noise = np.random.default_rng(seed).standard_normal((count, self.centres.shape[1]))
        shares = np.bincount(owners, minlength=len(self.shares)) / count
        return self.centres[owners] + noise, owners, self._replace(shares=shares)

    def log_parts(self, points: Floats) -> Floats:
        """[point, component]: its share times its density, over the true density."""
        with np.errstate(divide="ignore"):
            return points @ self.centres.T + np.log(self.shares) - (self.centres**2).sum(1) / 2

    def weights(self, points: Floats, log_ratios: Floats) -> Floats:
        """The probability that each draw stands for."""
        tilts = np.c_[np.zeros(len(points)), log_ratios][:, self.aims]
        return np.exp(-special.logsumexp(self.log_parts(points) + tilts, 1)) / len(points)


class Simulator:
    """Runs the kernel on one book.

    Losses are in units of the largest loan's, and leave out those that are certain.
    """

    def __init__(self, book: Book, latent: Latent, levels: Floats, seed: int) -> None:
        size = np.where((book.pd > 0) & (book.pd < 1), book.size, 0)
        self.book, self.latent, self.levels, self.seed = book, latent, levels, seed
        self.unit = size.max() or 1.0
        self.loans = Loans.of(book, latent.thresholds(book.pd), size / self.unit)
        self._inverse_scale = latent.inverse_scale()

    def scenarios(self, points: Floats, aims: Any) -> Scenarios:
        shares = np.zeros((len(points), len(self.levels)))
        return Scenarios(
            np.arange(len(points)), points[:, :-1], self._inverse_scale(points[:, -1]), aims, shares
        )

    def run(
        self, at: Scenarios, targets: Floats, piloting: bool = False, advance: Advance | None = None
    ) -> tuple[Outcome, Floats]:
        """The outcomes, and the sum of `at.shares` over each loan's defaults as [level, loan]."""
        count, radial = len(at.position), self.latent.name == "logistic"

        def simulate(places: Any) -> Any:
            groups = jax.tree.map(lambda leaf: leaf[places.reshape(-1, GROUP)], at)
            # The last chunk is padded by repeating a scenario, whose defaults must count only once.
            groups.shares.reshape(len(places), -1)[1:][np.diff(places) == 0] = 0
            return to_host(
                simulate_groups(groups, self.loans, targets, self.seed, piloting, radial=radial)
            )

        total, parts = np.zeros((len(self.levels), len(self.loans.size))), []
        jobs = (
            np.minimum(GROUP * groups[0] + np.arange(GROUP * len(groups)), count - 1)
            for groups in chunks(-(-count // GROUP), batch_of(1))
        )
        for outcome, sums in parallel_map(simulate, jobs):
            parts.append(jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), outcome))
            total += sums.sum(0)
            if advance:
                advance(outcome.loss.size)
        joined = jax.tree.map(lambda *arrays: np.concatenate(arrays, dtype=float)[:count], *parts)
        return joined, total[:, : len(self.book.pd)]

    def plain(self) -> Proposal:
        """The proposal that is the true law."""
        origin = np.zeros((1, self.book.loadings.shape[1] + 1))
        return Proposal(origin, np.ones(1), np.zeros(1, int), np.zeros(2))

    def tuned(self) -> Proposal:
        """A proposal aimed at the lowest and at the highest level, by the cross-entropy method."""
        if not self.loans.size.any():
            return self.plain()
        chances = 1 - np.array([self.levels.min(), self.levels.max()])
        starts = self._directions()
        centres = np.concatenate([0 * starts[:1], *(-special.ndtri(p) * starts for p in chances)])
        aims = np.r_[0, np.repeat([1, 2], len(starts))]
        shares = np.where(aims == 0, _PLAIN, (1 - _PLAIN) / (len(aims) - 1))
        proposal, targets, noise = Proposal(centres, shares, aims, np.zeros(2)), np.zeros(2), 0.0
        for stage in range(1, _PILOT_ROUNDS + 1):
            points, owners, proposal = proposal.draw(_PILOT_DRAWS, [self.seed, stage])
            outcome = self.run(self.scenarios(points, 0 * owners), proposal.targets, True)[0]
            weights, noise = proposal.weights(points, outcome.log_ratios), 0.0
            for j, chance in enumerate(chances):
                targets[j], tail = _tail_of(outcome, weights, chance)
                proposal = _recentred(proposal, j + 1, points, tail)
                spread = tail @ (outcome.mean - tail @ outcome.mean) ** 2
                noise = max(noise, tail @ outcome.variance / (spread + 1e-300))
        # The logistic law leaves the loans dependent in each scenario, so it cannot be tilted.
        tilted = noise > _NOISY and self.latent.name != "logistic"
        return proposal._replace(targets=targets * tilted)

    def _directions(self) -> Floats:
        """Unit vectors along which losses may grow."""
        book, size = self.book, self.loans.size[: len(self.book.pd)]
        weighted = book.loadings * np.sqrt(size * book.pd)[:, None]
        axes = np.linalg.svd(weighted, full_matrices=False).Vh
        axes = axes[:_DIRECTIONS] * np.where(axes[:_DIRECTIONS].sum(1, keepdims=True) < 0, -1, 1)
        axes = np.pad(np.r_[axes, -axes], ((0, 0), (0, 1)))
        if self.latent.name == "gaussian":
            return axes
        scale = np.eye(axes.shape[1])[-1:]
        return np.r_[0.6 * axes + 0.8 * scale, axes[[0, len(axes) // 2]]]


def _tail_of(outcome: Outcome, weights: Floats, chance: float) -> tuple[float, Floats]:
    """Roughly the loss that is passed with this chance, and each point's part in passing it.

    In each scenario the loss is taken to be a gamma variable with the right mean and variance.
    """
    mean = np.maximum(outcome.mean, 1e-100)
    scale = np.maximum(outcome.variance, 1e-6 * mean * mean) / mean

    def parts(log_loss: float) -> Floats:
        return weights * special.gammaincc(mean / scale, np.exp(log_loss) / scale)

    ends = np.log([1e-3, 1e3 * (1 + mean.max())])
    reached = parts(ends[0]).sum() > chance
    log_loss = (
        optimize.brentq(lambda x: parts(x).sum() - chance, *ends, xtol=1e-4) if reached else ends[0]
    )
    tail = parts(log_loss) + 1e-300
    return float(np.exp(log_loss)), tail / tail.sum()


def _recentred(proposal: Proposal, aim: int, points: Floats, tail: Floats) -> Proposal:
    """One step of EM for the components with this aim."""
    own = proposal.aims == aim
    parts = special.softmax(proposal.log_parts(points)[:, own], 1) * tail[:, None]
    # The old centre counts for a few points, so that one with little support does not wander.
    mass, inertia = parts.sum(0), points.shape[1] * (tail @ tail)
    centres, shares = proposal.centres.copy(), proposal.shares.copy()
    centres[own] = (parts.T @ points + inertia * centres[own]) / (mass + inertia)[:, None]
    shares[own] = shares[own].sum() * (0.97 * mass + 0.03 / own.sum())
    return proposal._replace(centres=centres, shares=shares)
