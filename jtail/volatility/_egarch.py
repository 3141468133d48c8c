"""Nelson's exponential GARCH(1,1)."""

from __future__ import annotations

import math
import operator
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr
from numpy.typing import ArrayLike

from jtail._arrays import namespace
from jtail._compiled import compiled
from jtail._parameters import Chart, Parameter
from jtail._ranges import Range
from jtail._types import Floats
from jtail.special._elementary import log
from jtail.volatility._persistence import NOT_NEGATIVE, ComplexChart
from jtail.volatility._recursion import backcast
from jtail.volatility._variance import VarianceModel, kinds_around

_MEAN_SIZE = math.sqrt(2 / math.pi)  # This is E|Z| for a normal Z.
_SOFT = 0.02  # It is added to 1 - beta, so that the log stays finite at beta = 1.


class _Coordinates(ComplexChart):
    """The chart of (omega, alpha, beta, gamma).

    omega is searched as the long-run level that it implies, and beta by the log of 1 - beta.
    """

    def begin(self, start: Any, fixed: Any) -> tuple[Any, Any, Any, Any]:
        omega, alpha, beta, gamma = start.T
        rest, zero = 1 - beta + _SOFT, 0 * start
        y = np.c_[omega / (2 * rest), alpha, np.log(rest) / 4, gamma]
        low = [-np.inf, 0, math.log(_SOFT) / 4, -np.inf]
        return y, zero + low, zero + np.array([np.inf, np.inf, math.log1p(_SOFT) / 4, np.inf]), None

    def decode(self, y: Any, anchor: Any) -> Any:
        level, alpha, log_rest, gamma = y.T
        rest = np.exp(4 * log_rest)
        return np.stack([2 * level * rest, alpha, self.within(1 + _SOFT - rest), gamma]).T

    def at_limit(self, numbers: Any) -> Any:
        _, alpha, beta, _ = numbers.T
        never = np.zeros(alpha.shape, bool)
        return np.c_[never, alpha < 1e-12, (beta < 1e-12) | (beta >= 1 - 1e-12), never]


class EGARCH(VarianceModel):
    """X = mu + sqrt(h) Z, with next log h = omega + alpha (|Z| - c) + gamma Z + beta log h.

    This is Nelson's exponential GARCH(1,1). c is sqrt(2 / pi) whatever the law of Z, as in the
    `arch` package. Each parameter is a number, or a vector with an entry for each column of a
    table.

    Parameters
    ----------
    mu : float or array
        The mean.
    omega : float or array
        The constant in the log variance, of either sign.
    alpha : float or array
        The weight of a residual's size, 0 or more.
    beta : float or array
        The weight of the last log variance, from 0 to 1.
    gamma : float or array
        Below 0, a fall raises the variance more than a rise does.
    df : float or array, optional
        Z has variance 1. It is Student's t with `df` > 2 degrees of freedom, or by default normal.
    skew : float or array, optional
        Between -1 and 1. With `df`, it makes Z follow Hansen's skewed t.
    """

    _kinds = kinds_around(
        omega=Parameter(Range(), 1),
        alpha=Parameter(NOT_NEGATIVE, 1),
        beta=Parameter(Range(0, 1, True, True), 1),
        gamma=Parameter(Range(), 1),
    )
    omega: Any
    alpha: Any
    beta: Any
    gamma: Any
    _corner = 0.0  # how far from zero |Z| is rounded off

    def __init__(
        self,
        mu: ArrayLike,
        omega: ArrayLike,
        alpha: ArrayLike,
        beta: ArrayLike,
        gamma: ArrayLike = 0.0,
        df: ArrayLike | None = None,
        *,
        skew: ArrayLike | None = None,
    ) -> None:
        super().__init__(mu, omega, alpha, beta, gamma, df, skew)

    @property
    def persistence(self) -> float | Floats | Array:
        """beta, a number or [series]: how much of a shock to log h is left a day later."""
        return self.beta

    def _in_units(self, shift: Any, unit: Any) -> Self:
        omega = self.omega + 2 * (1 - self.beta) * namespace(unit).log(unit)
        return super()._in_units(shift, unit)._with(omega=omega)

    # The state is the log of the next variance.
    def _state_at(self, variance: Any) -> Any:
        return namespace(variance).log(variance)

    def _moments(self, state: Any) -> tuple[Any, Any]:
        return self.mu, namespace(state).exp(state)

    def _first_state(self, x: Array, weights: Array) -> Array:
        return self.omega + self.beta * log(backcast((x - (weights * x).sum()) ** 2, weights))

    def _step(self, state: Any, x: Any) -> Any:
        xp = namespace(state, x)
        z = (x - self.mu) * xp.exp(-state / 2)
        size = abs(z)
        if self._corner:
            size = xp.where(size < self._corner, (z * z / self._corner + self._corner) / 2, size)
        state = self.omega + self.alpha * (size - _MEAN_SIZE) + self.gamma * z + self.beta * state
        # The clip keeps a path that explodes finite.
        most = 0.4 * math.log(np.finfo(state.dtype).max)
        return xp.clip(state, -most, most)

    def _smoothed(self) -> Self:
        """The model with |Z| rounded off near zero.

        The best mu is often one of the values. |Z| has a corner there, so a search would never see
        a slope of zero.
        """
        model = self._with()
        model._corner = 1e-3
        return model

    def _charts(self) -> list[Chart]:
        return self._around(_Coordinates())

    def _starts(self) -> list[dict[str, float]]:
        return [
            self._start_at(omega=0.0, alpha=0.12, beta=0.98, gamma=0.0),
            self._start_at(omega=0.0, alpha=0.3, beta=0.7, gamma=0.0),
        ]

    @compiled("horizon")
    def forecast(self, variance: ArrayLike, horizon: int) -> Array:
        """The expected variance of each coming day.

        With t innovations it is infinite after the first day, since exp(|Z|) then has no mean;
        `simulate` gives paths all the same.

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
        days = jnp.arange(operator.index(horizon)).reshape(-1, *[1] * first.ndim)
        fading = self.beta**days
        if self.df is None:
            up, down = (fading * (self.alpha + side * self.gamma) for side in (1, -1))
            news = jnp.logaddexp(up * up / 2 + log_ndtr(up), down * down / 2 + log_ndtr(down))
        else:
            news = jnp.full_like(fading * first, jnp.inf)
        steps = (fading * (self.omega - self.alpha * _MEAN_SIZE) + news).cumsum(0)
        return jnp.exp(fading * log(first) + jnp.concatenate([0 * first[None], steps[:-1]]))
