"""What the built-in models of one series share: a constant mean, and innovations of variance 1."""

import operator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtail._arrays import as_array, typed_key
from jtail._compiled import compiled
from jtail._parameters import Chart, Location, Parameter
from jtail._ranges import Range
from jtail.margins import Margin, Normal, SkewStudentT, StudentT
from jtail.volatility._dynamics import Dynamics, Filtered
from jtail.volatility._persistence import InnovationDegrees

INNOVATIONS = {"student": "t", "normal": "normal", "skewstudent": "skewed t"}


def kinds_around(**own: Parameter) -> dict[str, Parameter]:
    """A recursion's own kinds, between those of the mean and of the innovations."""
    shapes = {"df": InnovationDegrees(Range(2), 1), "skew": Parameter(Range(-1, 1), 1)}
    return {"mu": Location(Range(), 1), **own, **shapes}


class VarianceModel(Dynamics):
    """X = mu + sqrt(h) Z. Z is normal; or t, given `df`; or Hansen's skewed t, given `skew` too."""

    _of_innovations = ("df", "skew")
    _can_fix: tuple[str, ...] = ("mu",)
    mu: Any
    df: Any
    skew: Any

    def __init__(self, *values: Any) -> None:
        for (name, kind), value in zip(self._kinds.items(), values, strict=True):
            setattr(self, name, None if value is None else as_array(value))
            if value is not None:
                kind.valid.check(getattr(self, name), name)
        if self.skew is not None and self.df is None:
            raise ValueError("skew belongs to skewed t innovations, which need df too")

    @classmethod
    def _template(cls, innovations: str, **held: float) -> Self:
        """With NaN for what a fit is to find."""
        absent = {"normal": ("df", "skew"), "student": ("skew",)}.get(innovations, ())
        values = [
            None if key in absent else np.float64(held.get(key, np.nan)) for key in cls._kinds
        ]
        return cls._make(*values)

    def _state_at(self, variance: Any) -> Any:
        """The state in which the next value has this variance."""
        return variance

    def _moments(self, state: Any) -> tuple[Any, Any]:
        return self.mu, state

    def _around(self, chart: Chart) -> list[Chart]:
        """`_charts`, given the one that serves the recursion's own parameters."""
        kinds = list(self._parameters().values())
        return [kinds[0], chart, *kinds[1 + chart.size :]]

    def _start_at(self, **own: float) -> dict[str, float]:
        start = {"mu": 0.0, "df": 8.0, "skew": 0.0} | own
        return {name: start[name] for name in self._parameters()}

    def _describe(self) -> str:
        law = "normal" if self.df is None else "student" if self.skew is None else "skewstudent"
        return f"{self._title()} with {INNOVATIONS[law]} innovations"

    def _title(self) -> str:
        return f"{type(self).__name__}(1,1)"

    def conditional(self, variance: Any) -> Margin:
        """The law of a day's value, given its variance."""
        variance = as_array(variance)
        Range(0).check(variance, "the variance")
        return self._conditional(self.mu, variance)

    def _conditional(self, mean: Any, variance: Any) -> Margin:
        if self.df is None:
            return Normal._make((), loc=mean, scale=variance**0.5)
        if self.skew is not None:
            return SkewStudentT._with_moments(mean, variance, self.df, self.skew)
        scale = (variance * (self.df - 2) / self.df) ** 0.5
        return StudentT._make((), df=self.df, loc=mean, scale=scale)

    def _innovations(self, like: Array) -> Margin:
        return self._conditional(0.0, jnp.ones((), like.dtype))

    def _filter_one(self, x: Array, first: Any) -> Filtered:
        residuals, variance, states = self._follow_from(first, x)
        return Filtered(variance, residuals, self._moments(states[-1])[1])

    @compiled()
    def filter(self, x: Any, first_variance: Any = None) -> Filtered:
        """Run the model over x[row], or x[row, series].

        With no `first_variance`, it starts from the sizes of the first 75 rows.
        """
        if x.ndim not in (1, 2):
            raise ValueError(f"x must be [row] or [row, series]; got the shape {x.shape}")

        def one(model: VarianceModel, x: Array, first: Array | None) -> Filtered:
            if first is None:
                return model._filter_one(x, model._first_state(x, jnp.full_like(x, 1 / len(x))))
            return model._filter_one(x, model._state_at(first))

        if x.ndim == 1:
            return one(self, x, first_variance)
        models, first = jax.tree.map(
            lambda leaf: jnp.broadcast_to(leaf, x.shape[1:]), (self, first_variance)
        )
        return jax.vmap(one, (0, 1, 0), Filtered(1, 1, 0))(models, x, first)

    def log_likelihood(self, x: Any, first_variance: Any = None) -> Array:
        """Of the series, summed over its rows."""
        return self.conditional(self.filter(x, first_variance).variance).log_prob(x).sum(0)

    def simulate(
        self, key: Any, variance: Any, steps: int, sample_shape: tuple[int, ...] = ()
    ) -> Array:
        """Paths [day, *sample_shape, ...], where the first day has `variance`."""
        return self._simulate(typed_key(key), variance, (operator.index(steps), *sample_shape))

    @compiled("shape")
    def _simulate(self, key: Array, variance: Any, shape: tuple[int, ...]) -> Array:
        zero = self._zeros(variance)
        draws = jnp.asarray(self._conditional(zero, zero + 1).sample(key, shape))
        return self._path(self._state_at(variance), draws)

    def _zeros(self, variance: Array) -> Array:
        """With the shape that the parameters and a variance broadcast to."""
        shapes = map(jnp.shape, jax.tree.leaves((self, variance)))
        return jnp.zeros(jnp.broadcast_shapes(*shapes), variance.dtype)
