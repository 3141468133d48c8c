"""What the built-in models of one series share: a constant mean, and innovations of variance 1."""

from __future__ import annotations

import operator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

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
        """A model with NaN for each parameter that a fit is to find; the others are `held`."""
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
        """A start for a search, from the recursion's own values and the usual ones for the rest."""
        start = {"mu": 0.0, "df": 8.0, "skew": 0.0} | own
        return {name: start[name] for name in self._parameters()}

    def _describe(self) -> str:
        law = "normal" if self.df is None else "student" if self.skew is None else "skewstudent"
        return f"{self._title()} with {INNOVATIONS[law]} innovations"

    def _title(self) -> str:
        return f"{type(self).__name__}(1,1)"

    def conditional(self, variance: ArrayLike) -> Margin:
        """The law of a day's value, given its variance.

        Parameters
        ----------
        variance : float or array
            Above 0. It broadcasts with the parameters.

        Returns
        -------
        Normal, StudentT or SkewStudentT
            With the mean `mu` and this variance.
        """
        variance = as_array(variance)
        Range(0).check(variance, "the variance")
        return self._conditional(self.mu, variance)

    def _conditional(self, mean: Any, variance: Any) -> Margin:
        """The law of the innovations, moved to this mean and variance."""
        if self.df is None:
            return Normal._make((), loc=mean, scale=variance**0.5)
        if self.skew is not None:
            return SkewStudentT._with_moments(mean, variance, self.df, self.skew)
        scale = (variance * (self.df - 2) / self.df) ** 0.5
        return StudentT._make((), df=self.df, loc=mean, scale=scale)

    def _innovations(self, like: Array) -> Margin:
        return self._conditional(0.0, jnp.ones((), like.dtype))

    def _filter_one(self, x: Array, first: Any) -> Filtered:
        """`filter` for one series, from the state `first`."""
        residuals, variance, states = self._follow_from(first, x)
        return Filtered(variance, residuals, self._moments(states[-1])[1])

    @compiled()
    def filter(self, x: ArrayLike, first_variance: ArrayLike | None = None) -> Filtered:
        """Run the model over one series, or over each column of a table.

        Parameters
        ----------
        x : array [row] or [row, series]
            Returns, oldest first, in the units of the parameters.
        first_variance : float or array [series], optional
            The first row's variance. By default it comes from the sizes of the first 75 rows.

        Returns
        -------
        Filtered
            Each row's variance and residual, and the next row's variance.
        """
        x = jnp.asarray(x)
        if x.ndim not in (1, 2):
            raise ValueError(f"x must be [row] or [row, series]; got the shape {x.shape}")

        def one(model: VarianceModel, x: Array, first: Any) -> Filtered:
            if first is None:
                return model._filter_one(x, model._first_state(x, jnp.full_like(x, 1 / len(x))))
            return model._filter_one(x, model._state_at(first))

        if x.ndim == 1:
            return one(self, x, first_variance)
        models, first = jax.tree.map(
            lambda leaf: jnp.broadcast_to(leaf, x.shape[1:]), (self, first_variance)
        )
        series_axes = Filtered._make((1, 1, 0))
        return jax.vmap(one, (0, 1, 0), series_axes)(models, x, first)

    def log_likelihood(self, x: ArrayLike, first_variance: ArrayLike | None = None) -> Array:
        """The log density of each row given the rows before it, summed over the rows.

        Parameters
        ----------
        x : array [row] or [row, series]
            Returns, oldest first, in the units of the parameters.
        first_variance : float or array [series], optional
            The first row's variance. By default it comes from the sizes of the first 75 rows.

        Returns
        -------
        array [] or [series]
        """
        return self.conditional(self.filter(x, first_variance).variance).log_prob(x).sum(0)

    def simulate(
        self, key: Array, variance: ArrayLike, steps: int, sample_shape: tuple[int, ...] = ()
    ) -> Array:
        """Paths of daily values.

        Parameters
        ----------
        key : PRNG key
            Such as `jax.random.key(0)`.
        variance : float or array [series]
            That of the first day.
        steps : int
            The number of days.
        sample_shape : tuple of int
            How many paths to draw; by default one.

        Returns
        -------
        array [day, *sample_shape] or [day, *sample_shape, series]
            The series are independent of each other.
        """
        return self._simulate(typed_key(key), variance, (operator.index(steps), *sample_shape))

    @compiled("shape")
    def _simulate(self, key: Array, variance: Any, shape: tuple[int, ...]) -> Array:
        zero = self._zeros(variance)
        draws = self._conditional(zero, zero + 1).sample(key, shape)
        return self._path(self._state_at(variance), draws)

    def _zeros(self, variance: Array) -> Array:
        """Zeros in the shape to which the parameters and a variance broadcast."""
        shapes = map(jnp.shape, jax.tree.leaves((self, variance)))
        return jnp.zeros(jnp.broadcast_shapes(*shapes), variance.dtype)

    def _broadcast(self, variance: Any) -> Array:
        """The variance in that shape, so that every series has one."""
        return variance + self._zeros(variance)
