"""The parameters of a GARCH recursion: their checks, and coordinates in which to search them."""

import math
from typing import Any

import numpy as np

from jtail._arrays import is_traced
from jtail._parameters import Degrees, Positive
from jtail._ranges import Range
from jtail._result import warn
from jtail.volatility._dynamics import nonstationary_note

NOT_NEGATIVE = Range(0, has_low=True)
_SOFT = 0.02  # It is added inside each log of the search, to keep that finite at its bound.
_STRETCH = 3.0  # The logs are divided by it, which brings the curvature along them near 1.


class Variance(Positive):
    """A parameter in the data's units squared."""

    power = 2


class InnovationDegrees(Degrees):
    ENDS = 2.05, Degrees.ENDS[1]  # A t law has a variance only above 2.


def check_recursion(model: Any) -> None:
    """Refuse a user's invalid parameters, and warn if the model is not stationary."""
    Range(0).check(model.omega, "omega")
    for name in ("alpha", "beta"):
        NOT_NEGATIVE.check(getattr(model, name), name)
    if model.df is not None:
        Range(2).check(model.df, "df")
    if not is_traced(model) and np.any(model.persistence >= 1):
        warn([nonstationary_note(np.max(model.persistence))])


class ComplexChart:
    """A `Chart` on the host, whose `decode` takes complex coordinates too."""

    size = 4

    def decode(self, y: Any, anchor: Any) -> Any:
        raise NotImplementedError

    def pull(self, y: Any, anchor: Any, slopes: Any) -> Any:
        # A tiny imaginary step gives each derivative of `decode` exactly.
        moved = self.decode(y[:, None] + 1e-30j * np.eye(self.size), anchor).imag * 1e30
        return np.vecdot(moved, slopes[:, None])

    @staticmethod
    def within(share: Any) -> Any:
        """`share` clipped to [0, 1] in its real part alone.

        Rounding must not carry a value past its bound, and the imaginary part holds the slope.
        """
        return share + (np.clip(share.real, 0, 1) - share.real)


class Persistence(ComplexChart):
    """The `Chart` of (omega, alpha, beta, gamma), on the host. Persistence stays at or below 1.

    Its coordinates are the logs of the long-run variance, of 1 - persistence and of the news's
    share of persistence; and last how far the news tilts toward falls, from -1 to 1.
    """

    def begin(self, start: Any, fixed: Any) -> tuple[Any, Any, Any, Any]:
        omega, alpha, beta, gamma = start.T
        news, tilted = alpha + gamma / 2, np.isnan(fixed[:, 3:]) * np.array([0, 0, 0, 1])
        rest = 1 - news - beta + _SOFT
        logs = np.log([omega / rest + _SOFT, rest, news / (news + beta) + _SOFT]) / _STRETCH
        low = np.log([_SOFT + 1e-7, _SOFT, _SOFT, 1]) / _STRETCH - tilted
        high = np.log([math.inf, 1 + _SOFT, 1 + _SOFT, 1]) / _STRETCH + tilted
        return np.c_[logs.T, gamma / (2 * news)], low, high, None

    def decode(self, y: Any, anchor: Any) -> Any:
        level, rest, share = np.exp(_STRETCH * y[..., :3]).T
        persistence, share = self.within(np.stack([1 + _SOFT - rest, share - _SOFT]))
        news, tilt = persistence * share, y[..., 3].T
        omega = (level - _SOFT) * rest
        return np.stack([omega, news * (1 - tilt), persistence - news, 2 * news * tilt]).T

    def at_limit(self, numbers: Any) -> Any:
        omega, alpha, beta, gamma = numbers.T
        persistence = alpha + gamma / 2 + beta
        # If news has no weight, omega and beta cannot be told apart.
        deaf = alpha + abs(gamma) < 1e-12
        return np.c_[
            deaf | (omega < 1e-6 * (1 + _SOFT - persistence)),
            alpha < 1e-12,
            deaf | (beta < 1e-12) | (persistence >= 1 - 1e-12),
            alpha + gamma < 1e-12,
        ]
