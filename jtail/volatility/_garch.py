"""GARCH(1,1), and its asymmetric form of Glosten, Jagannathan and Runkle."""

import operator
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtail._distribution import Range, as_array, compiled, fresh, is_traced, typed_key
from jtail._result import warn
from jtail.margins import Margin, Normal, StudentT
from jtail.special import _loops
from jtail.special._elementary import log
from jtail.volatility._recursion import accumulate, backcast

NOT_NEGATIVE = Range(0, has_low=True)


class Filtered(NamedTuple):
    """A series seen through a model."""

    variance: Any  # [row]: given the rows before it
    residuals: Any  # [row]: standardised
    next_variance: Any  # of the row after the last


class Parameters:
    """A pytree of named numbers, which are checked when a user makes it and never after."""

    _fields: tuple[str, ...]
    df: Any

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(
            cls,
            lambda model: (list(map(fresh, model._values.values())), None),
            lambda _, values: cls._make(*values),
        )

    @classmethod
    def _make(cls, *values: Any) -> Self:
        model = object.__new__(cls)
        model.__dict__.update(zip(cls._fields, values, strict=True))
        return model

    @property
    def _values(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._fields}

    def _set(self, *values: Any) -> None:
        self.__dict__.update(
            zip(
                self._fields,
                (None if value is None else as_array(value) for value in values),
                strict=True,
            )
        )
        fields = self._values
        Range(0).check(fields["omega"], "omega")
        for name in ("alpha", "beta"):
            NOT_NEGATIVE.check(fields[name], name)
        if self.df is not None:
            Range(2).check(self.df, "df")
        if not is_traced(self) and np.any(self.persistence >= 1):
            warn([nonstationary_note(np.max(self.persistence))])

    @property
    def persistence(self) -> Any:
        """How much of a shock to the variance is left a day later; below 1 it dies away."""
        raise NotImplementedError

    def __repr__(self) -> str:
        shown = {name: value for name, value in self._values.items() if value is not None}
        fields = (
            (
                f"{name}={value:.6g}"
                if not (np.ndim(value) or is_traced(value))
                else f"{name}=<{' x '.join(map(str, np.shape(value)))}>"
            )
            for name, value in shown.items()
        )
        return f"{type(self).__name__}({', '.join(fields)})"


def nonstationary_note(persistence: float, whose: str = "the GARCH model") -> str:
    return (
        f"{whose} is not stationary: its persistence is {persistence:.6g}, so shocks never die away"
        " and there is no long-run variance; forecasts of a few days are still finite"
    )


class GARCH(Parameters):
    """X = mu + e, with e = sqrt(h) Z and next h = omega + (alpha + gamma [e < 0]) e^2 + beta h.

    Z has variance 1. It is Student's t with `df` > 2 degrees of freedom, or normal if that is None.
    Parameters may be vectors, with an entry for each column of a table.
    """

    _fields = ("mu", "omega", "alpha", "beta", "gamma", "df")
    mu: Any
    omega: Any
    alpha: Any
    beta: Any
    gamma: Any

    def __init__(
        self, mu: Any, omega: Any, alpha: Any, beta: Any, gamma: Any = 0.0, df: Any = None
    ) -> None:
        Range().check(mu, "mu")
        NOT_NEGATIVE.check(
            as_array(alpha) + as_array(gamma),
            "alpha + gamma" if np.any(is_traced(gamma) or gamma) else "alpha",
        )
        self._set(mu, omega, alpha, beta, gamma, df)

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

    def _news(self, shock: Array) -> Array:
        return self.omega + (self.alpha + jnp.where(shock < 0, self.gamma, 0)) * shock * shock

    def _first_variance(self, x: Array, weights: Array) -> Array:
        return self.omega + self.persistence * backcast((x - (weights * x).sum()) ** 2, weights)

    def _variances(self, x: Array, first: Array) -> Array:
        """For one series: of each row, and of the one after."""
        return accumulate(jnp.pad(self._news(x - self.mu), (1, 0)).at[0].add(first), self.beta)

    def _log_densities(self, x: Array, variances: Array) -> Array:
        residuals = (x - self.mu) * jnp.sqrt(1 / variances)
        return (
            self._conditional(0.0, jnp.ones((), x.dtype))._log_density(residuals)
            - log(variances) / 2
        )

    @compiled()
    def filter(self, x: Any, first_variance: Any = None) -> Filtered:
        """Run the model over x[row], or x[row, series].

        With no `first_variance`, it starts from the sizes of the first 75 rows.
        """
        if x.ndim not in (1, 2):
            raise ValueError(f"x must be [row] or [row, series]; got the shape {x.shape}")

        def one(model: GARCH, x: Array, first: Array | None) -> Filtered:
            first = (
                model._first_variance(x, jnp.full_like(x, 1 / len(x))) if first is None else first
            )
            variances = model._variances(x, first)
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

        def step(h: Array, z: Array) -> tuple[Array, Array]:
            shock = jnp.sqrt(h) * z
            return self._news(shock) + self.beta * h, self.mu + shock

        return _loops.scan(step, variance + 0 * draws[0], draws)[1]
