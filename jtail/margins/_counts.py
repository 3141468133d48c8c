"""Margins for counts. Both cdfs extend smoothly to real counts, which gives their quantiles."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike
from numpyro.distributions import constraints

from jtail._arrays import given, namespace
from jtail._compiled import compiled
from jtail._parameters import Chance, Positive
from jtail.margins._amount import Fading
from jtail.margins._base import Heaviness, Margin, Refusal
from jtail.special._elementary import log, log1p, logit_of
from jtail.special._incomplete import (
    beta_logit,
    gamma_logit,
    log_beta_density,
    log_gamma_density,
    rough_score,
)
from jtail.special._inverse import Law, invert
from jtail.special._tails import Tails


class Count(Margin):
    """A law on 0, 1, 2, ... Its `_law` gives the logit of P(X <= k) at the point log(k + 1)."""

    support = constraints.nonnegative_integer
    _abstract = True
    _bounded = _atoms = _discrete = True
    _law: ClassVar[Law]

    def _log_mass(self, k: Array) -> Array:
        raise NotImplementedError

    def _logit(self, k: Array) -> Array:
        return self._law.logit(*self.get_args().values(), log1p(k))

    def _ends(self) -> tuple[Any, Any]:
        return 0.0, jnp.inf

    def _inside(self, x: Array) -> tuple[Array, Array, Array]:
        below, above = x < 0, x == jnp.inf
        return below, above, jnp.where(below | above, 0, x)

    def _at_atom(self, x: Any) -> Any:
        return x == namespace(x).floor(x)

    def _log_density(self, x: Array) -> Array:
        return jnp.where(self._at_atom(x), self._log_mass(jnp.floor(x)), -jnp.inf)

    def _to_tails(self, x: Array) -> Tails:
        return Tails.from_logit(self._logit(jnp.floor(x)))

    def _cell(self, x: Array) -> tuple[Array, Array]:
        x = jnp.broadcast_to(x, jnp.broadcast_shapes(x.shape, self.batch_shape))
        lower, upper = self._tails_anywhere(jnp.stack([jnp.ceil(x) - 1, x])).logit
        return lower, upper

    def _real_count(self, logit: Array, drawn: bool) -> Array:
        """The real k, 0 or more, at which the smooth cdf has this logit. It has no gradient."""
        still, logit = lax.stop_gradient((self, logit))
        least = still._logit(jnp.zeros((), logit.dtype))
        parameters = tuple(still.get_args().values())
        point = invert(self._law, parameters, jnp.maximum(logit, least), drawn, least)
        return jnp.where(logit <= least, 0, jnp.maximum(jnp.expm1(point), 0))

    def _from_tails(self, tails: Tails) -> Array:
        nearest = jnp.round(self._real_count(tails.logit, False))
        # A probability that is the cdf of a count must give that count back, despite rounding.
        slack = float(jnp.finfo(nearest.dtype).eps) ** 0.78 * (1 + jnp.abs(tails.logit))
        return nearest + (self._logit(nearest) < tails.logit - slack)

    def _from_draws(self, tails: Tails) -> Array:
        return jnp.ceil(self._real_count(tails.logit, True))

    @compiled()
    def icdf(self, q: ArrayLike) -> Array:
        # Near 1 a probability has lost digits, so a count's own cdf may have been rounded up past
        # it. Lowering q by that rounding gives the count back.
        q = jnp.asarray(q)
        return super().icdf(jnp.where(q < 1, q * (1 - 2 * jnp.finfo(q.dtype).eps), q))

    def _refusals(self, x: Any) -> Iterator[Refusal]:
        yield (x < 0) | (x != np.floor(x)), "the {name} margin takes only counts: 0, 1, 2 and so on"


def _bracket(moments: Any, *arguments: Array) -> tuple[Array, Array, Array]:
    """A start and two bounds for the search for log(k + 1), from Cornish and Fisher's quantile.

    `arguments` are the parameters, from which `moments` gives the mean and variance, and last the
    logit of the probability.
    """
    (mean, variance), z = moments(*arguments[:-1]), rough_score(Tails.from_logit(arguments[-1]))
    count = mean + jnp.sqrt(variance) * z + (2 * variance / mean - 1) * (z * z - 1) / 6
    start = jnp.log1p(jnp.maximum(count, 0))
    return start, jnp.full_like(start, -1), jnp.maximum(start, jnp.log1p(variance / mean)) + 10


def _poisson_logit(rate: Array, point: Array) -> Array:
    """The logit of P(X <= k) at log(k + 1): the chance that Gamma(k + 1) exceeds the rate."""
    spread = jnp.exp(-point / 2)
    return -gamma_logit(spread, (log(rate) - point) / spread)


class _Mean(Positive):
    def ends(self, dtype: Any = np.float64) -> tuple[float, float]:
        return 1e-9, 1e15


class Poisson(Count):
    """The law of a count of independent events.

    Parameters
    ----------
    rate : float or array
        The mean, above 0.
    validate_args : bool, optional
        Whether to check concrete parameters, as in NumPyro.
    """

    arg_constraints = {"rate": constraints.positive}
    _kinds = {"rate": _Mean}
    _law = Law(_poisson_logit, partial(_bracket, lambda rate: (rate, rate)))
    _exact_estimate = True
    rate: Array

    def __init__(self, rate: ArrayLike, *, validate_args: bool | None = None) -> None:
        super().__init__((), validate_args, rate=rate)

    @property
    @compiled()
    def mean(self) -> Array:
        return self.rate

    @property
    def variance(self) -> Array:
        return self.mean

    def _log_mass(self, k: Array) -> Array:
        spread = jnp.sqrt(1 / (k + 1))
        w = log(self.rate / (k + 1)) / spread
        return log_gamma_density(spread, w) - log(spread * self.rate)

    def _estimate(self, x: Any, weights: Any) -> dict[str, Any]:
        return {"rate": (weights * x).sum(1)}


def _binomial_logit(total: Array, probs: Array, point: Array) -> Array:
    """The logit of P(X <= k) at log(k + 1): the cdf of Beta(total, k + 1) at 1 - probs."""
    return beta_logit(total, jnp.exp(point), -logit_of(probs))


def _binomial_moments(total: Array, probs: Array) -> tuple[Array, Array]:
    mean = total * probs / (1 - probs)
    return mean, mean / (1 - probs)


class _Total(Fading):
    simpler = "poisson"


class NegativeBinomial(Count):
    """The law of a count that varies more than Poisson's, as claims of unlike policies do.

    It counts the successes before `total_count` failures. Its mean is `total_count` x `probs` /
    (1 - `probs`), and its variance is that over 1 - `probs`.

    Parameters
    ----------
    total_count : float or array
        Above 0, and not necessarily whole; R's `size`, and SciPy's `n`.
    probs : float or array
        The chance of a success, as in NumPyro. R's `prob` and SciPy's `p` are 1 - `probs`.
    validate_args : bool, optional
        Whether to check concrete parameters, as in NumPyro.
    """

    arg_constraints = {
        "total_count": constraints.positive,
        "probs": constraints.open_interval(0.0, 1.0),
    }
    _kinds = {"total_count": _Total, "probs": Chance}
    _law = Law(_binomial_logit, partial(_bracket, _binomial_moments))
    total_count: Array
    probs: Array

    def __init__(
        self, total_count: ArrayLike, probs: ArrayLike, *, validate_args: bool | None = None
    ) -> None:
        super().__init__((), validate_args, total_count=total_count, probs=probs)

    @property
    @compiled()
    def mean(self) -> Array:
        return _binomial_moments(self.total_count, self.probs)[0]

    @property
    @compiled()
    def variance(self) -> Array:
        return _binomial_moments(self.total_count, self.probs)[1]

    def _log_mass(self, k: Array) -> Array:
        density = log_beta_density(self.total_count, k + 1, -logit_of(self.probs))
        return density - log(self.probs * (self.total_count + k))

    def _heaviness(self) -> Heaviness:
        return Heaviness(upper_rate=-namespace(self.probs).log(self.probs))

    def _estimate(self, x: Any, weights: Any) -> dict[str, Any]:
        xp = namespace(x, weights)
        mean = xp.vecdot(weights, x)
        extra = xp.maximum(xp.vecdot(weights, (x - mean[:, None]) ** 2) - mean, mean / 20)
        total = given(self.total_count, mean * mean / extra)
        return {"total_count": total, "probs": mean / (mean + total)}
