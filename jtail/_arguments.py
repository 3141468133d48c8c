"""Checks on a user's numbers and choices. Each error names its cause."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from jtail._types import Floats

MOST_DRAWS = 500_000_000
MOST_RESAMPLES = 1_000_000  # fewer, since each is fitted or scanned


def as_floats(value: Any, what: str) -> Floats:
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{what} must be numbers in a regular shape; got {value!r}") from None
    if not np.isfinite(array).all():
        raise ValueError(f"{what} must be finite; got {array[~np.isfinite(array)].flat[0]}")
    return array


def as_levels(level: Any) -> Floats:
    """Confidence levels as a vector."""
    levels = np.atleast_1d(as_floats(level, "level"))
    if levels.ndim > 1 or not levels.size:
        raise ValueError(f"level must be a number, or a list of them; got {level!r}")
    for value in levels[(levels < 0.5) | (levels >= 1)]:
        meant = 1 - value if 0 < value < 0.5 else value / 100 if 50 <= value < 100 else None
        raise ValueError(
            f"level is the confidence level, at least 0.5 and below 1; got {value:g}"
            + ("" if meant is None else f". Did you mean {meant:.10g}?")
        )
    return levels


def as_confidence(level: Any) -> float:
    value = as_floats(level, "the interval's level")
    if value.ndim or not 0.5 <= value < 1:
        raise ValueError(
            f"the interval's level must be at least 0.5 and below 1, such as 0.95; got {level!r}"
        )
    return float(value)


def as_count(value: Any, what: str, least: int = 1, most: float = math.inf) -> int:
    whole = isinstance(value, numbers.Real) and math.isfinite(value) and value == math.floor(value)
    if not whole or isinstance(value, bool) or not least <= value <= most:
        span = f"{least:,} or more" if most == math.inf else f"from {least:,} to {most:,}"
        raise ValueError(f"{what} must be a whole number, {span}; got {value!r}")
    return int(value)


def as_draws(value: Any, least: int = 1, most: int = MOST_RESAMPLES) -> int:
    draws = as_count(value, "draws", least)
    if draws > most:
        raise ValueError(f"too many draws: {draws:,}, and the limit here is {most:,}")
    return draws


def as_seed(seed: Any) -> int:
    return as_count(seed, "seed", 0, 2**63 - 1)


def as_choice(value: Any, what: str, choices: Sequence[Any]) -> Any:
    if not isinstance(value, str | None) or value not in choices:
        raise ValueError(f"{what} must be one of {', '.join(map(repr, choices))}; got {value!r}")
    return value


def corner_of(tail: Any, dim: int) -> tuple[bool, ...]:
    """For each variable, whether the named corner has it high."""
    sides = tail.split("_") if isinstance(tail, str) else list(map(str, np.ravel(tail)))
    sides = sides * dim if isinstance(tail, str) and len(sides) == 1 else sides
    if len(sides) != dim or not set(sides) <= {"lower", "upper"}:
        raise ValueError(
            f'tail must be "upper", "lower", or one of these for each of the {dim} variables; '
            f"got {tail!r}"
        )
    return tuple(side == "upper" for side in sides)
