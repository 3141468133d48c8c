"""The interface of a margin."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike
from numpyro.distributions import constraints

from jtail._arrays import float_type, namespace, typed_key
from jtail._compiled import compiled
from jtail._model import Model, checked_sample
from jtail._parameters import kinds_of
from jtail._supports import support_of
from jtail.special import _draws
from jtail.special._cells import Cell
from jtail.special._keys import fast_key
from jtail.special._tails import Tails

# Which values a family cannot be fitted to, and what to tell the user. "{name}" is the family's.
Refusal = tuple[Any, str]


class Heaviness(NamedTuple):
    """How slowly a margin's tails fall, which decides whether an expected shortfall exists."""

    lower_index: Any = math.inf  # the lower tail's moments are finite below this order
    upper_index: Any = math.inf
    upper_rate: Any = math.inf  # E exp(t X) is finite for t below this


class Margin(Model):
    """The base of all margins: a law on the line that reports both tails on the log scale.

    A margin is a NumPyro distribution. It follows JAX's precision, and works under `jit`, `vmap`
    and `grad`. A family's parameters may be arrays, which broadcast to its `batch_shape`. Build a
    family such as `StudentT`; the constructor of this class is for subclasses.

    Parameters
    ----------
    event_shape : tuple
        Empty, since a margin has one variable.
    validate_args : bool or None
        Whether to check concrete parameters, as in NumPyro.
    **parameters : float or array
        A value for each key of the family's `arg_constraints`.
    """

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> constraints.Constraint:
        return support_of(self)

    _abstract = True  # no family to fit by name; the mark is not inherited
    _bounded: Any = False  # whether some member of the family has a finite end
    _atoms: Any = False  # whether some values have a chance, which `_log_density` then gives
    _discrete: Any = False  # whether all its values do
    # Whether `_estimate` is the maximum-likelihood estimate, or only a place to start.
    _exact_estimate: ClassVar[bool] = False
    # Whether `_log_density` takes NumPy's arrays too, so that such a fit compiles nothing.
    _on_host: ClassVar[bool] = False
    _must_fix: ClassVar[str | None] = None  # a parameter that the likelihood cannot estimate

    def _log_density(self, x: Array) -> Array:
        """The log density at x, which the caller has moved inside the support."""
        raise NotImplementedError

    def _to_tails(self, x: Array) -> Tails:
        """The log chances of lying below and above x, which is inside the support."""
        raise NotImplementedError

    def _from_tails(self, tails: Tails) -> Array:
        """The quantile at a probability strictly between 0 and 1."""
        raise NotImplementedError

    def _from_draws(self, tails: Tails) -> Array:
        """`_from_tails` for random draws, which never lie beyond a probability of 1e-19."""
        return self._from_tails(tails)

    def _at_atom(self, x: Any) -> Any:
        """Which values have a chance of their own, in NumPy or JAX."""
        return namespace(x).zeros(x.shape, bool)

    def _cell(self, x: Array) -> tuple[Array, Array]:
        """The logits of P(X < x) and of P(X <= x), at any x."""
        logit = self._tails_anywhere(x).logit
        return logit, logit

    def _observed(self, x: Array, censored: Array | None = None) -> tuple[Array, Cell]:
        """The log likelihood of each value, and its cell. A `censored` one is a lower limit."""
        own, (lower, upper) = self._log_density_anywhere(x), self._cell(x)
        if censored is None:
            return own, Cell(lower, upper)
        own = jnp.where(censored > 0, Tails.from_logit(lower).upper, own)
        return own, Cell(lower, jnp.where(censored > 0, jnp.inf, upper))

    def _refusals(self, x: Any) -> Iterator[Refusal]:
        """Flags for the values of x[row] that this template cannot fit, each with its message."""
        return iter(())

    @property
    def mean(self) -> Array:
        """The mean, as [*batch_shape]; inf or NaN if the tails are too heavy to have one."""
        return self._moments()[0]

    @property
    def variance(self) -> Array:
        """The variance, as [*batch_shape]; inf or NaN if the tails are too heavy to have one."""
        return self._moments()[1]

    def _moments(self) -> tuple[Array, Array]:
        """The mean and the variance, for a family that works them out together."""
        raise NotImplementedError(
            f"{type(self).__name__} has no formula for its moments; estimate them from sample()"
        )

    def _heaviness(self) -> Heaviness:
        return Heaviness()

    def _kinks(self) -> dict[str, float]:
        """The Fisher information, at unit scale, of each location where the density has a kink.

        A likelihood has no curvature to measure at a kink, so this stands in for it.
        """
        return {}

    def _ends(self) -> tuple[Any, Any]:
        """The lower and the upper end of the support."""
        return -jnp.inf, jnp.inf

    def _from_line(self, y: Array) -> tuple[Array, Array]:
        """A smooth, rising map from the real line onto the support, and the log of its slope."""
        if not self._bounded:
            return y, jnp.zeros_like(y)
        tails = Tails.from_logit(y)
        x = self._from_tails(tails)
        return x, tails.lower + tails.upper - self._log_density(x)

    def _to_line(self, x: Array) -> Array:
        """The inverse of `_from_line`."""
        return self._tails_anywhere(x).logit if self._bounded else x

    @compiled()
    def _bounds(self) -> tuple[Array, ...]:
        return tuple(jnp.broadcast_to(end, self.batch_shape) for end in self._ends())

    @compiled()
    def _onto_support(self, y: Any) -> tuple[Array, ...]:
        return tuple(jnp.broadcast_arrays(*self._from_line(y)))

    @compiled()
    def _off_support(self, x: Any) -> Array:
        return self._to_line(x)

    def _estimate(self, x: Any, weights: Any) -> dict[str, Any]:
        """A first estimate of each parameter from x[set, row], by key, in NumPy or JAX.

        It must follow the units of the data. Each set's weights sum to 1. `self` is a template,
        whose own parameters are NaN where they are free.
        """
        return {key: kind.typical for key, kind in kinds_of(self).items()}

    def _inside(self, x: Array) -> tuple[Array, Array, Array]:
        """Flags for x below and above the support, and x with those points moved inside it.

        A formula that met such a point would put NaN in the gradient, even if masked afterwards.
        """
        low, high = self._ends()
        below, above = x <= low, x >= high
        one_sided = jnp.where(jnp.isfinite(low), low + 1, jnp.minimum(high - 1, 0))
        inner = jnp.where(jnp.isfinite(low) & jnp.isfinite(high), (low + high) / 2, one_sided)
        return below, above, jnp.where(below | above, inner, x)

    def _log_density_anywhere(self, x: Array) -> Array:
        below, above, x = self._inside(x)
        return jnp.where(below | above, -jnp.inf, self._log_density(x))

    def _tails_anywhere(self, x: Any) -> Tails:
        """`_to_tails` at any x, inside the support or not."""
        below, above, x = self._inside(x)
        end = jnp.where(below, -jnp.inf, jnp.inf).astype(x.dtype)
        return Tails.where(below | above, Tails.from_logit(end), self._to_tails(x))

    @checked_sample
    @compiled()
    def log_prob(self, value: ArrayLike) -> Array:
        """The log density, or the log chance of a value that has one, such as a count.

        Parameters
        ----------
        value : float or array
            In the data's units. It broadcasts with `batch_shape`.

        Returns
        -------
        array
            It is -inf outside the support, and NaN at NaN.
        """
        x = jnp.asarray(value)
        return jnp.where(jnp.isnan(x), jnp.nan, self._log_density_anywhere(x))

    @compiled()
    def cdf(self, value: ArrayLike) -> Array:
        """The chance of a value at or below `value`.

        Parameters
        ----------
        value : float or array
            In the data's units. It broadcasts with `batch_shape`.

        Returns
        -------
        array
            P(X <= value). Near 1 it loses digits, which `sf` keeps.
        """
        return self._tails_anywhere(value).uniform

    @compiled()
    def log_cdf(self, value: ArrayLike) -> Array:
        """The log of `cdf`, accurate in both tails.

        Parameters
        ----------
        value : float or array
            In the data's units. It broadcasts with `batch_shape`.

        Returns
        -------
        array
            log P(X <= value).
        """
        return self._tails_anywhere(value).lower

    @compiled()
    def sf(self, value: ArrayLike) -> Array:
        """The chance of exceeding `value`, accurate however small it is.

        Parameters
        ----------
        value : float or array
            In the data's units. It broadcasts with `batch_shape`.

        Returns
        -------
        array
            P(X > value).
        """
        return jnp.exp(self._tails_anywhere(value).upper)

    @compiled()
    def log_sf(self, value: ArrayLike) -> Array:
        """The log of `sf`, accurate in both tails.

        Parameters
        ----------
        value : float or array
            In the data's units. It broadcasts with `batch_shape`.

        Returns
        -------
        array
            log P(X > value).
        """
        return self._tails_anywhere(value).upper

    @compiled()
    def icdf(self, q: ArrayLike) -> Array:
        """The quantile function: the smallest value at which the cdf reaches `q`.

        Parameters
        ----------
        q : float or array
            Probabilities from 0 to 1, which broadcast with `batch_shape`.

        Returns
        -------
        array
            In the data's units. 0 and 1 give the ends of the support, which may be infinite.
        """
        q, (low, high) = jnp.asarray(q), self._ends()
        x = self._from_tails(Tails.from_uniform(jnp.where((q == 0) | (q == 1), 0.5, q)))
        return jnp.where(q == 0, low, jnp.where(q == 1, high, x))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Independent draws. Those of a continuous law are differentiable in its parameters.

        Parameters
        ----------
        key : PRNG key
            Such as `jax.random.key(0)`.
        sample_shape : tuple of int
            How many draws to make of each member of the batch; by default one.

        Returns
        -------
        array [*sample_shape, *batch_shape]
        """
        return self._sample(typed_key(key), tuple(sample_shape))

    @compiled("shape")
    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        u = _draws.uniform(fast_key(key), shape + self.batch_shape, float_type(self))
        return self._from_draws(Tails.from_uniform(u))
