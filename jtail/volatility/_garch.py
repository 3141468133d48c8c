"""GARCH(1,1), and its asymmetric form of Glosten, Jagannathan and Runkle."""

import operator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtail._arrays import as_array, is_traced, namespace, typed_key
from jtail._compiled import compiled
from jtail._parameters import Chart, Location, Parameter
from jtail._ranges import Range
from jtail.margins import Margin, Normal, StudentT
from jtail.special import _loops
from jtail.volatility._dynamics import Dynamics, Filtered
from jtail.volatility._persistence import (
    NOT_NEGATIVE,
    InnovationDegrees,
    Persistence,
    Variance,
    check_recursion,
)
from jtail.volatility._recursion import accumulate, backcast


class GARCH(Dynamics):
    """X = mu + e, with e = sqrt(h) Z and next h = omega + (alpha + gamma [e < 0]) e^2 + beta h.

    Z has variance 1. It is Student's t with `df` > 2 degrees of freedom, or normal if that is None.
    Parameters may be vectors, with an entry for each column of a table.
    """

    _kinds = {
        "mu": Location(Range(), 1),
        "omega": Variance(Range(0), 1),
        "alpha": Parameter(NOT_NEGATIVE, 1),
        "beta": Parameter(NOT_NEGATIVE, 1),
        "gamma": Parameter(Range(), 1),
        "df": InnovationDegrees(Range(2), 1),
    }
    _of_innovations = ("df",)
    mu: Any
    omega: Any
    alpha: Any
    beta: Any
    gamma: Any
    df: Any

    def __init__(
        self, mu: Any, omega: Any, alpha: Any, beta: Any, gamma: Any = 0.0, df: Any = None
    ) -> None:
        Range().check(mu, "mu")
        NOT_NEGATIVE.check(
            as_array(alpha) + as_array(gamma),
            "alpha + gamma" if np.any(is_traced(gamma) or gamma) else "alpha",
        )
        self.mu, self.omega, self.alpha, self.beta = map(as_array, (mu, omega, alpha, beta))
        self.gamma, self.df = as_array(gamma), None if df is None else as_array(df)
        check_recursion(self)

    @classmethod
    def _template(cls, student: bool, asymmetric: bool = False) -> Self:
        """With NaN for what a fit is to find."""
        free = np.float64(np.nan)
        gamma = free if asymmetric else np.float64(0)
        return cls._make(free, free, free, free, gamma, free if student else None)

    @property
    def persistence(self) -> Any:
        return self.alpha + self.gamma / 2 + self.beta

    @property
    def long_run_variance(self) -> Any:
        """Infinite if the model is not stationary."""
        xp: Any = jnp if is_traced(self) else np
        rest = 1 - self.persistence
        return xp.where(rest > 1e-12, self.omega / xp.where(rest > 1e-12, rest, 1), np.inf)[()]

    def conditional(self, variance: Any) -> Margin:
        """The law of a day's value, given its variance."""
        variance = as_array(variance)
        Range(0).check(variance, "the variance")
        return self._conditional(self.mu, variance)

    def _conditional(self, mean: Any, variance: Any) -> Margin:
        if self.df is None:
            return Normal._make((), loc=mean, scale=variance**0.5)
        return StudentT._make(
            (), df=self.df, loc=mean, scale=(variance * (self.df - 2) / self.df) ** 0.5
        )

    def _news(self, shock: Any) -> Any:
        extra = namespace(shock, self.gamma).where(shock < 0, self.gamma, 0)
        return self.omega + (self.alpha + extra) * shock * shock

    # The state is the next variance.
    def _first_state(self, x: Array, weights: Array) -> Array:
        return self.omega + self.persistence * backcast((x - (weights * x).sum()) ** 2, weights)

    def _step(self, state: Any, x: Any) -> Any:
        return self._news(x - self.mu) + self.beta * state

    def _moments(self, state: Any) -> tuple[Any, Any]:
        return self.mu, state

    def _innovations(self, like: Array) -> Margin:
        return self._conditional(0.0, jnp.ones((), like.dtype))

    def _charts(self) -> list[Chart]:
        kinds = list(self._parameters().values())
        return [kinds[0], Persistence(), *kinds[5:]]

    def _starts(self) -> list[dict[str, float]]:
        """A slow variance and a fast one: a short series may have a maximum near each."""
        usual = {"mu": 0.0, "gamma": 0.0, "df": 8.0}
        slow, fast = (0.02, 0.06, 0.92), (0.4, 0.18, 0.42)
        return [
            usual | dict(zip(("omega", "alpha", "beta"), own, strict=True)) for own in (slow, fast)
        ]

    def _shown(self) -> list[str]:
        return [name for name in self._parameters() if name != "gamma" or self.gamma != 0]

    def _describe(self) -> str:
        law = "normal" if self.df is None else "t"
        return f"{'GJR-' * bool(self.gamma != 0)}GARCH(1,1) with {law} innovations"

    @compiled()
    def filter(self, x: Any, first_variance: Any = None) -> Filtered:
        """Run the model over x[row], or x[row, series].

        With no `first_variance`, it starts from the sizes of the first 75 rows.
        """
        if x.ndim not in (1, 2):
            raise ValueError(f"x must be [row] or [row, series]; got the shape {x.shape}")

        def one(model: GARCH, x: Array, first: Array | None) -> Filtered:
            first = model._first_state(x, jnp.full_like(x, 1 / len(x))) if first is None else first
            # The recursion is linear in the variance, so it needs no loop over the rows.
            news = jnp.pad(model._news(x - model.mu), (1, 0))
            variances = accumulate(news.at[0].add(first), model.beta)
            return Filtered(
                variances[:-1], (x - model.mu) / jnp.sqrt(variances[:-1]), variances[-1]
            )

        if x.ndim == 1:
            return one(self, x, first_variance)
        models, first = jax.tree.map(
            lambda leaf: jnp.broadcast_to(leaf, x.shape[1:]), (self, first_variance)
        )
        return jax.vmap(one, (0, 1, 0), Filtered(1, 1, 0))(models, x, first)

    def log_likelihood(self, x: Any, first_variance: Any = None) -> Array:
        """Of the series, summed over its rows."""
        return self.conditional(self.filter(x, first_variance).variance).log_prob(x).sum(0)

    @compiled("horizon")
    def forecast(self, variance: Any, horizon: int) -> Array:
        """[day, ...]: the expected variance of each coming day, where the first has `variance`."""

        def step(h: Array, _: None) -> tuple[Array, Array]:
            return self.omega + self.persistence * h, h

        return _loops.scan(
            step, variance + 0 * self._news(self.beta), length=operator.index(horizon)
        )[1]

    def simulate(
        self, key: Any, variance: Any, steps: int, sample_shape: tuple[int, ...] = ()
    ) -> Array:
        """Paths [day, *sample_shape, ...], where the first day has `variance`."""
        return self._simulate(typed_key(key), variance, (operator.index(steps), *sample_shape))

    @compiled("shape")
    def _simulate(self, key: Array, variance: Any, shape: tuple[int, ...]) -> Array:
        zero = jnp.zeros(
            jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves((self, variance)))), variance.dtype
        )
        draws = jnp.asarray(self._conditional(zero, zero + 1).sample(key, shape))
        return self._path(variance, draws)
