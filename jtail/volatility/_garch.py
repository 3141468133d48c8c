"""GARCH(1,1), and its asymmetric form of Glosten, Jagannathan and Runkle."""

import operator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jtail._arrays import as_array, is_traced, namespace
from jtail._compiled import compiled
from jtail._parameters import Chart, Parameter
from jtail._ranges import Range
from jtail.special import _loops
from jtail.volatility._dynamics import Filtered
from jtail.volatility._persistence import NOT_NEGATIVE, Persistence, Variance, check_recursion
from jtail.volatility._recursion import accumulate, backcast, discounted
from jtail.volatility._variance import VarianceModel, kinds_around


class GARCH(VarianceModel):
    """X = mu + e, with e = sqrt(h) Z and next h = omega + (alpha + gamma [e < 0]) e^2 + beta h.

    Parameters
    ----------
    mu, omega, alpha, beta, gamma : float or array
        Numbers, or vectors with an entry for each column of a table.
    df : float or array, optional
        Z has variance 1. It is Student's t with `df` > 2 degrees of freedom, or else normal.
    skew : float or array, optional
        With `df`, Z follows Hansen's skewed t.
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
        mu: Any,
        omega: Any,
        alpha: Any,
        beta: Any,
        gamma: Any = 0.0,
        df: Any = None,
        *,
        skew: Any = None,
    ) -> None:
        super().__init__(mu, omega, alpha, beta, gamma, df, skew)
        NOT_NEGATIVE.check(as_array(alpha) + as_array(gamma), "alpha + gamma")
        check_recursion(self)

    @property
    def persistence(self) -> Any:
        """alpha + gamma / 2 + beta."""
        return self.alpha + self.gamma / 2 + self.beta

    @property
    def _decay(self) -> Any:
        """`persistence`, but that a skewed Z has more or less than half its variance in falls."""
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
    def long_run_variance(self) -> Any:
        """Infinite if the model is not stationary."""
        xp: Any = jnp if is_traced(self) else np
        rest = 1 - self._decay
        return xp.where(rest > 1e-12, self.omega / xp.where(rest > 1e-12, rest, 1), np.inf)[()]

    def _news(self, shock: Any) -> Any:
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
        """The median over daily returns of shares, currencies and bonds."""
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
    def forecast(self, variance: Any, horizon: int) -> Array:
        """[day, ...]: the expected variance of each coming day, where the first has `variance`."""
        decay = self._decay

        def step(h: Array, _: None) -> tuple[Array, Array]:
            return self.omega + decay * h, h

        first = variance + self._zeros(variance)
        return _loops.scan(step, first, length=operator.index(horizon))[1]
