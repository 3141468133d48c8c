"""NumPyro's own distributions as margins, with the tails that their cdfs round away restored."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro import distributions
from numpyro.distributions import Distribution, biject_to, constraints

from jtail.margins._base import Heaviness, Margin
from jtail.margins._laplace import Laplace
from jtail.margins._normal import Normal
from jtail.margins._student import StudentT
from jtail.special._elementary import log, log1mexp, log_large, logit_of
from jtail.special._quadrature import weighted_sum
from jtail.special._roots import find_root
from jtail.special._tails import Tails

_EQUIVALENTS: dict[type, type[Margin]] = {
    distributions.Laplace: Laplace,
    distributions.Normal: Normal,
    distributions.StudentT: StudentT,
}


def check_margin(law: Any, what: str) -> None:
    if isinstance(law, Margin):
        return
    if not isinstance(law, Distribution):
        raise TypeError(f"{what} must be a distribution, such as margins.Normal(); got {law!r}")
    what = f"{what} ({type(law).__name__})"
    if law.event_shape or law.support.is_discrete:
        raise ValueError(f"{what} must be a continuous law of one variable")
    if not _offers(as_margin(law), "_to_tails"):
        raise ValueError(f"{what} needs a cdf, and NumPyro has none for it")


def _offers(law: Distribution, method: str) -> bool:
    try:
        jax.eval_shape(getattr(law, method), jnp.full(law.batch_shape, 0.5))
    except (NotImplementedError, ImportError):
        return False
    return True


def as_margin(law: Distribution) -> Margin:
    if isinstance(law, Margin):
        return law
    if type(law) in _EQUIVALENTS:
        return _EQUIVALENTS[type(law)]._make((), **law.get_args())
    return _Foreign._make((), law=law)


class _Foreign(Margin):
    """Works in y, the point of the real line that NumPyro's bijection carries to x."""

    pytree_data_fields = ("law",)
    law: Distribution

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.law.batch_shape

    def _ends(self) -> tuple[Any, Any]:
        support = self.law.support
        return getattr(support, "lower_bound", -jnp.inf), getattr(support, "upper_bound", jnp.inf)

    @property
    def _bijection(self) -> Any:
        support = self.law.support
        if hasattr(support, "lower_bound") and hasattr(support, "upper_bound"):
            return _Between(*self._ends())
        return biject_to(support)

    def _log_density(self, x: Array) -> Array:
        return self.law.log_prob(x)

    def _log_density_in_y(self, y: Array) -> Array:
        x, slope = jax.jvp(self._bijection, (y,), (jnp.ones_like(y),))
        below, above, x = self._inside(x)
        value = self._log_density(x) + log(jnp.abs(jnp.where(below | above, 1, slope)))
        return jnp.where(below | above | jnp.isnan(value), -jnp.inf, value)

    def _log_tail(self, y: Array, side: Array) -> Array:
        """The log of the mass beyond y, by exp-sinh quadrature in units of the local decay."""
        top, slope = lax.stop_gradient(jax.jvp(self._log_density_in_y, (y,), (side,)))
        unit = jnp.where(slope < 0, -1 / slope, 1 + jnp.abs(lax.stop_gradient(y)))
        t = np.arange(-46, 58) / 12 if y.dtype == jnp.float64 else np.arange(-19, 20) / 6
        steps = np.exp(np.pi / 2 * np.sinh(t))
        weights = steps * np.pi / 2 * np.cosh(t) * (t[1] - t[0])

        def height(step: Array) -> Array:
            point = y + side * unit * step
            live = lax.stop_gradient(self._log_density_in_y(point)) > top - log_large(y)
            value = self._log_density_in_y(jnp.where(live, point, y))
            return jnp.where(live, jnp.exp(value - top), 0)

        total = weighted_sum(height, *(jnp.asarray(a, y.dtype) for a in (steps, weights)))
        return top + log(unit * total)

    def _to_tails(self, x: Array) -> Tails:
        x = jnp.broadcast_to(x, jnp.broadcast_shapes(x.shape, self.batch_shape))
        p = self.law.cdf(x)
        cut = 1e-4 if x.dtype == jnp.float64 else 1e-2
        far = (p < cut) | (p > 1 - cut)
        direct = logit_of(jnp.where(far, 0.5, p))

        def integrate() -> Array:
            y, side = self._bijection.inv(x), jnp.where(p < 0.5, -1, 1).astype(x.dtype)
            tail = self._log_tail(y, side * self._direction)
            # Too close to an end of the support for any step, the cdf is all there is.
            plain = log(jnp.maximum(jnp.minimum(p, 1 - p), jnp.finfo(x.dtype).tiny))
            tail = jnp.where(far, jnp.where(jnp.isfinite(tail), tail, plain), -1)
            return jnp.where(far, side * (log1mexp(tail) - tail), direct)

        return Tails.from_logit(lax.cond(far.any(), integrate, lambda: direct))

    @property
    def _direction(self) -> int:
        """-1 where x falls as y rises."""
        only_upper = isinstance(self.law.support, constraints.less_than)
        return -1 if only_upper else 1

    def _from_tails(self, tails: Tails) -> Array:
        def miss(y: Array) -> Array:
            x = self._bijection(self._direction * y)
            return self._tails_anywhere(x).logit - tails.logit

        start = jnp.zeros(
            jnp.broadcast_shapes(tails.logit.shape, self.batch_shape), tails.logit.dtype
        )
        if _offers(self.law, "icdf"):
            guess = self._direction * self._bijection.inv(self._from_draws(tails))
            start += jnp.where(jnp.isfinite(guess), guess, 0)
        reach = math.exp(2 * log_large(start))
        return self._bijection(self._direction * find_root(miss, start, -reach, reach))

    def _from_draws(self, tails: Tails) -> Array:
        if not _offers(self.law, "icdf"):
            return self._from_tails(tails)
        limits = jnp.finfo(tails.logit.dtype)
        return self.law.icdf(jnp.clip(tails.uniform, limits.epsneg, 1 - limits.epsneg))

    def _heaviness(self) -> Heaviness:
        """Read off the slope of the log density, very far out."""

        def decay(far: float, end: Any) -> tuple[Array, Array]:
            x = self._inside(jnp.full(self.batch_shape, far))[2]
            index = jnp.round(-jax.jvp(self._log_density, (x,), (x,))[1] - 1, 6)
            index = jnp.where(jnp.isfinite(end) | jnp.isnan(index), jnp.inf, index)
            return index, index / abs(far)

        low, high = self._ends()
        return Heaviness(decay(-1e12, low)[0], *decay(1e12, high))


class _Between:
    """A bijection onto an interval that, unlike NumPyro's, is not clipped near the ends."""

    def __init__(self, low: Any, high: Any) -> None:
        self.low, self.high = low, high

    def __call__(self, y: Array) -> Array:
        u, width = Tails.from_logit(y), self.high - self.low
        return jnp.where(y < 0, self.low + width * u.uniform, self.high - width * jnp.exp(u.upper))

    def inv(self, x: Array) -> Array:
        return log(x - self.low) - log(self.high - x)
