"""A user's choices for a simulation of losses."""

import math
from typing import Any, NamedTuple

import numpy as np

from jtail._arguments import (
    MOST_DRAWS,
    as_choice,
    as_count,
    as_draws,
    as_floats,
    as_levels,
    as_seed,
)
from jtail._result import percent

MAX_RETURN = math.log(2)


class Settings(NamedTuple):
    levels: Any
    draws: int
    seed: int
    linear: bool
    max_return: float  # infinite for no cap
    horizon: int

    @classmethod
    def checked(
        cls, level: Any, draws: Any, seed: Any, pnl: Any, max_return: Any, horizon: Any
    ) -> "Settings":
        levels, draws = as_levels(level), as_draws(draws, 1, MOST_DRAWS)
        fewest = math.ceil(round(1 / (1 - levels.max()), 6))
        if draws < fewest:
            raise ValueError(
                f"too few draws: {draws:,} leave none beyond the {percent(levels.max())} level; "
                f"use at least {fewest:,}, and better {100 * fewest:,}"
            )
        cap = math.inf if max_return in (None, math.inf) else as_floats(max_return, "max_return")
        if np.ndim(cap) or cap <= 0:
            raise ValueError(
                f"max_return must be a positive log return, or None; got {max_return!r}"
            )
        linear = as_choice(pnl, "pnl", ["exact", "linear"]) == "linear"
        return cls(levels, draws, as_seed(seed), linear, float(cap), as_count(horizon, "horizon"))

    def static(self) -> "Settings":
        """Hashable, and the same for every seed, so that it can key a compiled program."""
        return self._replace(levels=tuple(self.levels), seed=0)
