"""The exponentially weighted moving average of squares, as in RiskMetrics."""

from __future__ import annotations

import operator
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jtail._compiled import compiled
from jtail._parameters import Parameter
from jtail._ranges import Range
from jtail._types import Floats
from jtail.volatility._recursion import backcast
from jtail.volatility._variance import VarianceModel, kinds_around

DECAY = 0.94  # This is RiskMetrics' own value for daily returns.


class _Decay(Parameter):
    """The decay, which is searched by the log of what is forgotten each day."""

    def ends(self, dtype: Any = np.float64) -> tuple[float, float]:
        return 0.5, 0.9999

    def encode(self, numbers: Any) -> Any:
        return np.log1p(-numbers) / 3

    def decode(self, y: Any, anchor: Any) -> Any:
        return -np.expm1(3 * y)

    def pull(self, y: Any, anchor: Any, slopes: Any) -> Any:
        return -3 * slopes * np.exp(3 * y)


class EWMA(VarianceModel):
    """X = mu + e, with e = sqrt(h) Z and next h = decay h + (1 - decay) e^2.

    Each parameter is a number, or a vector with an entry for each column of a table.

    Parameters
    ----------
    decay : float or array
        Between 0 and 1. The default is RiskMetrics' value for daily returns.
    mu : float or array
        The mean.
    df : float or array, optional
        Z has variance 1. It is Student's t with `df` > 2 degrees of freedom, or by default normal.
    skew : float or array, optional
        Between -1 and 1. With `df`, it makes Z follow Hansen's skewed t.
    """

    _kinds = kinds_around(decay=_Decay(Range(0, 1), 1))
    _can_fix = ("mu", "decay")
    _endless = True
    decay: Any

    def __init__(
        self,
        decay: ArrayLike = DECAY,
        mu: ArrayLike = 0.0,
        df: ArrayLike | None = None,
        *,
        skew: ArrayLike | None = None,
    ) -> None:
        super().__init__(mu, decay, df, skew)

    @classmethod
    def _template(cls, innovations: str, **held: float) -> Self:
        return super()._template(innovations, **{"mu": 0.0, "decay": DECAY} | held)

    @property
    def persistence(self) -> float | Floats | Array:
        """Always 1, in the shape of `decay`: the variance has no level to return to."""
        return 1 + 0 * self.decay

    # The state is the next variance.
    def _first_state(self, x: Array, weights: Array) -> Array:
        squares = (x - self.mu) ** 2
        first = backcast(squares, weights)
        # If the price does not move at first, start from the whole series' mean square.
        return jnp.where(first > 0, first, (weights * squares).sum())

    def _step(self, state: Any, x: Any) -> Any:
        return self.decay * state + (1 - self.decay) * (x - self.mu) ** 2

    def _starts(self) -> list[dict[str, float]]:
        return [self._start_at(decay=DECAY)]

    def _title(self) -> str:
        return "EWMA"

    @compiled("horizon")
    def forecast(self, variance: ArrayLike, horizon: int) -> Array:
        """The expected variance of each coming day, which stays as it is.

        Parameters
        ----------
        variance : float or array [series]
            That of the first day, such as the `next_variance` from `filter`.
        horizon : int
            The number of days.

        Returns
        -------
        array [day] or [day, series]
            The first day's is `variance` itself.
        """
        first = self._broadcast(variance)
        return jnp.broadcast_to(first, (operator.index(horizon), *first.shape))
