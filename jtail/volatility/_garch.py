"""GARCH(1,1), and its asymmetric form of Glosten, Jagannathan and Runkle."""

from __future__ import annotations

import operator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jtail._arrays import as_array, is_traced, namespace
from jtail._compiled import compiled
from jtail._parameters import Chart, Parameter
from jtail._ranges import Range
from jtail._types import Floats
from jtail.special import _loops
from jtail.volatility._dynamics import Filtered
from jtail.volatility._persistence import NOT_NEGATIVE, Persistence, Variance, check_recursion
from jtail.volatility._recursion import accumulate, backcast, discounted
from jtail.volatility._variance import VarianceModel, kinds_around


class GARCH(VarianceModel):
    """X = mu + e, with e = sqrt(h) Z and next h = omega + (alpha + gamma [e < 0]) e^2 + beta h.

    Each parameter is a number, or a vector with an entry for each column of a table. A
    `persistence` of 1 or more gives a warning. `jtail.fit_garch` fits this model.

    Parameters
    ----------
    mu : float or array
        The mean.
    omega : float or array
        The constant, above 0, in the data's units squared.
    alpha, beta : float or array
        The weights of the last squared shock and of the last variance, each 0 or more.
    gamma : float or array
        The extra weight of a fall, at least -`alpha`. Any value but 0 gives the GJR form.
    df : float or array, optional
        Z has variance 1. It is Student's t with `df` > 2 degrees of freedom, or by default normal.
    skew : float or array, optional
        Between -1 and 1. With `df`, it makes Z follow Hansen's skewed t.

    Examples
    --------
    After a fall of 5%, the daily volatility in percent drifts back toward 1:

    >>> from jtail import volatility
    >>> model = volatility.GARCH(mu=0.0, omega=0.05, alpha=0.1, beta=0.85)
    >>> seen = model.filter([0.5, -5.0], first_variance=1.0)
    >>> [round(float(h) ** 0.5, 2) for h in model.forecast(seen.next_variance, 3)]
    [1.83, 1.79, 1.76]
    """

    _kinds = kinds_around(
        omega=Variance(Range(0), 1),
        alpha=Parameter(NOT_NEGATIVE, 1),
        beta=Parameter(NOT_NEGATIVE, 1),
        gamma=Parameter(Range(), 1),
    )
    omega: Any
    alpha: Any
    beta: Any
    gamma: Any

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
        NOT_NEGATIVE.check(as_array(alpha) + as_array(gamma), "alpha + gamma")
        check_recursion(self)

    @property
    def persistence(self) -> float | Floats | Array:
        """alpha + gamma / 2 + beta, a number or [series]. Below 1, shocks die away."""
        return self.alpha + self.gamma / 2 + self.beta

    @property
    def _decay(self) -> Any:
        """The true rate at which the expected variance returns to its level.

        It is `persistence`, except that a skewed Z has more or less than half its variance in
        falls.
        """
        if self.skew is None:
            return self.persistence
        law: Any = self._conditional(0.0, 1.0)
        # The side of zero that lies wholly within one half of the law is a piece of a t law.
        width, edge = law.scale * (1 + abs(self.skew)), abs(law.loc)
        t, df = -edge / width, self.df
        plain = self._with(skew=None)._conditional(0.0, df / (df - 2))
        mass, rest = plain.cdf(t), (df + t * t) * jnp.exp(plain.log_prob(t))
        square = (df * mass - t * rest) / (df - 2) + 2 * t * rest / (df - 1) + t * t * mass
        long_side = (1 + abs(self.skew)) * width * width * square
        falls = jnp.where(self.skew < 0, long_side, 1 - long_side)
        return self.alpha + self.gamma * falls + self.beta

    @property
    def long_run_variance(self) -> float | Floats | Array:
        """The level to which forecasts return, a number or [series]; inf if not stationary."""
        xp: Any = jnp if is_traced(self) else np
        rest = 1 - self._decay
        return xp.where(rest > 1e-12, self.omega / xp.where(rest > 1e-12, rest, 1), np.inf)[()]

    def _news(self, shock: Any) -> Any:
        """What a shock adds to the next variance, with the constant."""
        extra = namespace(shock, self.gamma).where(shock < 0, self.gamma, 0)
        return self.omega + (self.alpha + extra) * shock * shock

    # The state is the next variance.
    def _first_state(self, x: Array, weights: Array) -> Array:
        return self.omega + self.persistence * backcast((x - (weights * x).sum()) ** 2, weights)

    def _step(self, state: Any, x: Any) -> Any:
        return self._news(x - self.mu) + self.beta * state

    def _states(self, first: Any, x: Array) -> tuple[Any, Any]:
        return discounted(first, self._news(x - self.mu), self.beta)

    def _filter_one(self, x: Array, first: Any) -> Filtered:
        # The recursion is linear in the variance, so it needs no loop over the rows.
        news = jnp.pad(self._news(x - self.mu), (1, 0))
        variances = accumulate(news.at[0].add(first), self.beta)
        return Filtered(variances[:-1], (x - self.mu) / jnp.sqrt(variances[:-1]), variances[-1])

    def _charts(self) -> list[Chart]:
        return self._around(Persistence())

    @property
    def _curvature(self) -> Any:
        """A typical curvature: the median over daily returns of shares, currencies and bonds."""
        return np.diag([1.6, 0.55, 0.25, 0.37, 0.025, 2.2, 1][: len(self._parameters())])

    def _starts(self) -> list[dict[str, float]]:
        """A slow variance and a fast one: a short series may have a maximum near each."""
        return [
            self._start_at(omega=0.02, alpha=0.06, beta=0.92, gamma=0.0),
            self._start_at(omega=0.4, alpha=0.18, beta=0.42, gamma=0.0),
        ]

    def _shown(self) -> list[str]:
        return [name for name in self._parameters() if name != "gamma" or self.gamma != 0]

    def _title(self) -> str:
        return f"{'GJR-' * bool(self.gamma != 0)}GARCH(1,1)"

    @compiled("horizon")
    def forecast(self, variance: ArrayLike, horizon: int) -> Array:
        """The expected variance of each coming day.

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
        decay = self._decay

        def step(h: Array, _: None) -> tuple[Array, Array]:
            return self.omega + decay * h, h

        return _loops.scan(step, self._broadcast(variance), length=operator.index(horizon))[1]
