"""Draws from scrambled Sobol' points, aimed at the largest losses by a pilot."""

import math
from typing import Any

import jax
import numpy as np

from jtail._batches import parallel_map
from jtail._types import Floats, Ints
from jtail.joint import Joint
from jtail.risk._aim import Aim, aim_at, tail_shares
from jtail.risk._draws import Draws, Run, Sample, Shape, drawn_gains
from jtail.risk._holders import Holder, Revaluer
from jtail.risk._settings import Settings
from jtail.risk._valuation import NotFinite
from jtail.special._keys import key_at
from jtail.special._sobol import REPLICATES, sobol
from jtail.special._supply import Supply

MOST_DRIVERS = 1024  # beyond this, the pilot and the rotation would cost more than they gain
_BLOCK = 2560
_MEMBERS = 10  # of a mixture, for each replicate of each block
_PILOT_RUN = 2**30  # the number of the first round, which no run of the results has
_STRIDE = 30  # each round of the pilot looks this many times farther into the tail
_MOST_AIMED = 64  # portfolios that a pilot looks at


def drivers_of(models: Joint, horizon: int) -> int:
    """How many a draw takes; 0 if its copula takes none."""
    own = models._packed().copula._drivers
    # A correlation that moves is drawn through one more driver for each earlier day of the path.
    moving = horizon - 1 if getattr(models, "dcc", None) else 0
    return horizon * (own + moving) if own else 0


def driven_block(work: Any, seed: Any, shape: Shape) -> Sample:
    flat, cap, table, aim, (case, run, block) = work
    model, key = flat.model(), key_at(seed, run, case)
    points = sobol(key, len(aim.axes), block * shape.size, shape.size)
    if model.batch_shape:
        # Each member of a mixture needs consecutive points, since only those are evenly spread.
        points = points.reshape(len(points), _MEMBERS, -1, REPLICATES).swapaxes(1, 2)
    drivers, weights = aim.drivers(points.reshape(len(points), -1))
    rows = drivers.reshape(len(drivers), -1, *model.batch_shape)
    supply = Supply(rows, jax.random.fold_in(key, block), table)
    return Sample(drawn_gains(model, cap, supply, shape), weights, drivers)


class Driven(Draws):
    """Each run of each case has scramblings of its own. `aim` comes before any `sample`."""

    block = staticmethod(driven_block)
    weighted = True

    def __init__(
        self, models: Joint, caps: Floats, settings: Settings, mixed: bool = False, first: int = 0
    ) -> None:
        super().__init__(models, caps, settings, mixed, first)
        self.drivers = drivers_of(models, settings.horizon)
        self.size = _BLOCK if mixed else min(self.count + -self.count % REPLICATES, _BLOCK)
        table = self._copula._driver_table()
        self._tables = np.broadcast_to(table, (self._members, table.shape[-1]))
        # Neighbouring days have much the same tails, so they share the first one's pilot.
        self._sharing = int(np.clip(2**19 // self.count, 1, 250))
        pilots = -(-len(caps) // self._sharing)
        self._aims = Aim(*(np.tile(own, (pilots, 1, 1)) for own in Aim.nowhere(self.drivers)))
        if mixed:  # the replicates are independent only if each has its own order of the members
            rng, places = np.random.default_rng(settings.seed), np.arange(self._members)
            self._orders = rng.permuted(np.tile(places[:, None], REPLICATES), axis=0)

    def work(self, cases: Ints, blocks: Ints, run: Run) -> tuple[Any, ...]:
        members = cases
        if self._mixed:
            turns = _MEMBERS * (run.first + blocks[:, None]) + np.arange(_MEMBERS)
            members = self._orders[turns % self._members].reshape(len(blocks), -1)
        return (
            self._flat[members],
            self.caps[cases],
            self._tables[members],
            Aim(*(own[cases // self._sharing] for own in self._aims)),
            np.array([self._first + cases, np.full(len(cases), run.number), blocks]).T,
        )

    def aim(self, holder: Holder) -> None:
        """Run the pilots."""
        chances = 1 - self.settings.levels
        chances = np.array([chances.max(), chances.min()])  # an aim for both serves those between
        # The last round aims at the levels themselves, and may go a little further than a stride.
        rounds = max(math.ceil(-math.log(chances.min()) / math.log(_STRIDE) - 0.1), 2)
        reaches = [*_STRIDE ** -np.arange(1.0, rounds), 0]
        draws = -(-max(2048, 24 * self.drivers) // self.size) * self.size
        chosen = np.unique(
            np.linspace(0, holder.exposures.shape[1] - 1, _MOST_AIMED).round().astype(int)
        )
        wary = isinstance(holder, Revaluer) and self.settings.sampling == "auto"

        def pilot(place: int) -> float:
            """It sets one aim, and gives about how many times more often its draws reach a tail."""
            case = np.array([place * self._sharing])
            for turn, reach in enumerate(reaches):
                run, reached = Run(_PILOT_RUN + turn, 0, draws), np.unique(chances.clip(reach))
                gains, [weights], [drivers] = self.sample(case, run, drivers=True)
                [losses] = holder.losses(gains, case, chosen)
                shares = tail_shares(losses, weights, reached)
                self._aims.axes[place], self._aims.pulls[place] = aim_at(drivers, shares)
            if not len(shares):
                return 1.0
            if wary and self._explodes(holder, place, run, losses[0], weights, shares[-1]):
                self._aims.pulls[place] = 0
                return 1.0
            return 1 / np.vecdot(shares, weights).max()

        places = range(len(self._aims.axes))
        found = list(parallel_map(pilot, places) if len(places) > 1 else map(pilot, places))
        if self.settings.sampling == "sobol":
            self._aims.pulls[:] = 0
        else:
            self.tail_share *= max(found[0], 1)

    def _explodes(
        self, holder: Holder, place: int, run: Run, losses: Floats, weights: Floats, shares: Floats
    ) -> bool:
        """Whether scenarios beyond the reach of plain draws would swamp a function's ES.

        A bond's price does that under a t law, where yields fall by tens of points. Aimed draws
        would meet such a scenario now and then, and ES would jump from seed to seed. The other
        arguments describe the last round of the pilot, and the shares its draws have in one tail.
        """
        case, pulls = np.array([place * self._sharing]), self._aims.pulls[place].copy()
        self._aims.pulls[place] = np.minimum(5 * pulls, 40)
        far = self.sample(case, run._replace(number=run.number + 1))
        self._aims.pulls[place] = pulls
        try:
            [[beyond]] = holder.losses(far.gains, case, slice(None))
        except NotFinite:
            return True
        level, rare = shares @ losses, far.weights[0] * (far.weights[0] < 1e-3)
        return rare @ np.maximum(beyond - level, 0) > 2 * weights @ np.maximum(losses - level, 0)
