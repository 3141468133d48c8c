"""The exponentially weighted moving average of squares, as in RiskMetrics."""

import operator
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jtail._compiled import compiled
from jtail._parameters import Parameter
from jtail._ranges import Range
from jtail.volatility._recursion import backcast
from jtail.volatility._variance import VarianceModel, kinds_around

DECAY = 0.94  # RiskMetrics' own, for daily returns


class _Decay(Parameter):
    """Searched by the log of what is forgotten each day."""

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

    Parameters
    ----------
    decay : float or array
        Between 0 and 1: a number, or a vector with an entry for each column of a table.
    mu : float or array
        The mean.
    df, skew : float or array, optional
        The law of Z, as in `GARCH`.
    """

    _kinds = kinds_around(decay=_Decay(Range(0, 1), 1))
    _can_fix = ("mu", "decay")
    _endless = True
    decay: Any

    def __init__(
        self, decay: Any = DECAY, mu: Any = 0.0, df: Any = None, *, skew: Any = None
    ) -> None:
        super().__init__(mu, decay, df, skew)

    @classmethod
    def _template(cls, innovations: str, **held: float) -> Self:
        return super()._template(innovations, **{"mu": 0.0, "decay": DECAY} | held)

    @property
    def persistence(self) -> Any:
        """Always 1: the variance has no level to return to."""
        return 1 + 0 * self.decay

    # The state is the next variance.
    def _first_state(self, x: Array, weights: Array) -> Array:
        squares = (x - self.mu) ** 2
        first = backcast(squares, weights)
        return jnp.where(first > 0, first, (weights * squares).sum())  # after a stale start

    def _step(self, state: Any, x: Any) -> Any:
        return self.decay * state + (1 - self.decay) * (x - self.mu) ** 2

    def _starts(self) -> list[dict[str, float]]:
        return [self._start_at(decay=DECAY)]

    def _title(self) -> str:
        return "EWMA"

    @compiled("horizon")
    def forecast(self, variance: Any, horizon: int) -> Array:
        """The expected variance of each coming day, which stays as it is.

        Parameters
        ----------
        variance : float or array
            That of the first day.
        horizon : int
            The number of days.

        Returns
        -------
        array, [day, ...]
        """
        first = variance + self._zeros(variance)
        return jnp.broadcast_to(first, (operator.index(horizon), *first.shape))
