"""A user's choices for a simulation of losses."""

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import numpy as np
from numpy.typing import ArrayLike

from jtail._arguments import (
    MOST_DRAWS,
    as_choice,
    as_count,
    as_draws,
    as_floats,
    as_levels,
    as_seed,
)
from jtail._holdings import Holdings, as_holdings
from jtail._result import percent
from jtail.risk._valuation import Valuation

MAX_RETURN = math.log(2)
Sampling: TypeAlias = Literal["auto", "plain", "sobol", "importance"]
PnL: TypeAlias = Literal["exact", "linear"] | Callable[..., ArrayLike]


class Settings(NamedTuple):
    levels: Any
    draws: int
    seed: int
    linear: bool
    max_return: float  # infinite for no cap
    horizon: int
    function: Valuation | None = None  # a user's own P&L; it sees the draws that `linear` gives
    sampling: str = "plain"

    @classmethod
    def checked(
        cls,
        level: Any,
        draws: Any,
        seed: Any,
        pnl: Any,
        max_return: Any,
        horizon: Any,
        names: tuple[str, ...] = (),
        differenced: Any = None,
        sampling: str = "plain",
    ) -> "Settings":
        """`names` and `differenced` are as for a `Valuation`."""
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
        if not callable(pnl) and not (isinstance(pnl, str) and pnl in ("exact", "linear")):
            raise ValueError(f"pnl must be one of 'exact', 'linear', or a function; got {pnl!r}")
        function = Valuation(pnl, "pnl", names, differenced) if callable(pnl) else None
        horizon = as_count(horizon, "horizon")
        as_choice(sampling, "sampling", get_args(Sampling))
        linear = pnl != "exact"
        return cls(levels, draws, as_seed(seed), linear, float(cap), horizon, function, sampling)

    def holdings(self, held: Any, names: tuple[str, ...], what: str = "weights") -> Holdings:
        """A function holds one of each series, so that the slopes in them are its parts."""
        if self.function and held is not None:
            raise ValueError(f"a pnl function holds the positions itself, so leave out {what}")
        return as_holdings(np.ones(len(names)) if self.function else held, names, what)

    def at(self, levels: Any) -> "Settings":
        """The same settings, whose function knows the prices[case, series] of each case."""
        return self._replace(function=self.function and self.function.at(levels))

    def static(self) -> "Settings":
        """Hashable, and the same for every seed, so that it can key a compiled program."""
        return self._replace(levels=tuple(self.levels), seed=0)
