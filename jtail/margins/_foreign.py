"""NumPyro's own distributions as margins, with the tails that their cdfs round away restored."""

import math
import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln
from numpyro import distributions
from numpyro.distributions import Distribution, ExpandedDistribution, biject_to, constraints

from jtail._batches import broadcasting
from jtail._compiled import compiled
from jtail.margins._base import Heaviness, Margin
from jtail.margins._laplace import Laplace
from jtail.margins._normal import Normal
from jtail.margins._student import StudentT
from jtail.special import _loops
from jtail.special._derivatives import moving_as
from jtail.special._elementary import log, log1mexp, log_large, logit_of, softplus
from jtail.special._quadrature import weighted_sum
from jtail.special._roots import find_root
from jtail.special._tails import Tails

_EQUIVALENTS: dict[type, type[Margin]] = {
    distributions.Laplace: Laplace,
    distributions.Normal: Normal,
    distributions.StudentT: StudentT,
}


def check_margin(law: Any, what: str) -> None:
    """Refuse a law that cannot serve as a margin. `what` names it in the error."""
    if not isinstance(law, Distribution):
        raise TypeError(f"{what} must be a distribution, such as margins.Normal(); got {law!r}")
    law = unexpanded(law)
    if isinstance(law, Margin):
        return
    what = f"{what} ({type(law).__name__})"
    if law.support is None:
        raise ValueError(f"{what} has no support, or loses it when JAX copies it")
    if law.event_shape or law.support.is_discrete:
        raise ValueError(
            f"{what} must be a continuous law of one variable, or a count"
            " of jtail's own, such as margins.Poisson"
        )
    if not _offers(law, "cdf"):
        raise ValueError(f"{what} needs a cdf, and NumPyro has none for it")


@jax.jit(static_argnums=1)
@broadcasting
def _probe(law: Distribution, method: str) -> Array:
    """A call of the method that is traced but never run, to learn of its shape and its code.

    `jit` remembers the trace, so asking again costs little.
    """
    return getattr(law, method)(jnp.full((), 0.5))


def _offers(law: Distribution, method: str) -> bool:
    """Whether NumPyro implements this method for the law."""
    try:
        _probe.trace(law, method)
    except (NotImplementedError, ImportError):
        return False
    return True


def _cdf_is_incomplete(law: Distribution) -> bool:
    """Whether the cdf rests on an incomplete gamma or beta function.

    JAX lacks some of the derivatives of those, so `_logit_change` supplies them.
    """
    return bool(re.search("igamma|incomplete_beta", str(_probe.trace(law, "cdf").jaxpr)))


def unexpanded(law: Distribution) -> Distribution:
    """The law without NumPyro's expansions at any depth: they have no cdf, and shapes broadcast."""

    def is_expanded(node: Any) -> bool:
        return isinstance(node, ExpandedDistribution)

    if isinstance(law, Margin):
        return law
    return jax.tree.map(
        lambda node: unexpanded(node.base_dist) if is_expanded(node) else node,
        law,
        is_leaf=is_expanded,
    )


def as_margin(law: Distribution) -> Margin:
    """The law as a `Margin`: itself, jtail's own form of it, or else a wrapper around it."""
    law = unexpanded(law)
    if isinstance(law, Margin):
        return law
    if type(law) in _EQUIVALENTS:
        return _EQUIVALENTS[type(law)]._make((), **law.get_args())
    return _Foreign._make((), law=law)


def batch_of_law(law: Distribution) -> tuple[int, ...]:
    """A margin's batch shape as its parameters have it now; NumPyro's is stale after `vmap`."""
    shape = as_margin(law).batch_shape
    expanded = isinstance(law, ExpandedDistribution)
    return np.broadcast_shapes(shape, law.batch_shape) if expanded else shape


class _Foreign(Margin):
    """A NumPyro law as a margin.

    Integrals and root searches run in y, the point of the real line that a bijection carries to x,
    so that they never leave the support.
    """

    pytree_data_fields = ("law",)
    law: Distribution

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return _probe.trace(self.law, "cdf").out_info.shape

    @property
    def _bounded(self) -> bool:
        return self.law.support is not constraints.real

    def _from_line(self, y: Array) -> tuple[Array, Array]:
        bijection = biject_to(self.law.support)
        x = bijection(y)
        return x, bijection.log_abs_det_jacobian(y, x)

    def _to_line(self, x: Array) -> Array:
        return biject_to(self.law.support).inv(x)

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
        # With a small shape, these two have mass where x rounds to an end.
        if isinstance(self.law, distributions.Beta):
            a, b = self.law.concentration1, self.law.concentration0
            return gammaln(a + b) - gammaln(a) - gammaln(b) - a * softplus(-y) - b * softplus(y)
        if isinstance(self.law, distributions.Gamma):
            z = y + jnp.log(self.law.rate)
            return self.law.concentration * z - jnp.exp(z) - gammaln(self.law.concentration)
        x, slope = jax.jvp(self._bijection, (y,), (jnp.ones_like(y),))
        below, above, x = self._inside(x)
        value = self._log_density(x) + log(jnp.abs(jnp.where(below | above, 1, slope)))
        # Far out, a transformed law's Jacobian overflows, and its density comes back infinite.
        return jnp.where(below | above | ~jnp.isfinite(value), -jnp.inf, value)

    def _log_tail(self, y: Array, side: Array) -> Array:
        """The log of the mass beyond y, by exp-sinh quadrature in units of the local decay."""
        still, at = lax.stop_gradient((self, y))

        def height_and_slope(y: Array) -> tuple[Array, Array]:
            return jax.jvp(still._log_density_in_y, (y,), (side,))

        (top, slope), (_, bend) = jax.jvp(height_and_slope, (at,), (side,))
        # Near the mode there is no slope, and the bend gives the width.
        rate = jnp.maximum(-slope, 0) + jnp.sqrt(jnp.abs(jnp.nan_to_num(bend)))
        unit = jnp.where(rate > 0, 1 / rate, 1 + jnp.abs(at))
        t = np.arange(-46, 58) / 12 if y.dtype == jnp.float64 else np.arange(-19, 20) / 6
        steps = np.exp(np.pi / 2 * np.sinh(t))
        weights = steps * np.pi / 2 * np.cosh(t) * (t[1] - t[0])

        def height(step: Array) -> Array:
            point = y + side * unit * step
            live = still._log_density_in_y(lax.stop_gradient(point)) > top - log_large(y)
            value = self._log_density_in_y(jnp.where(live, point, y))
            return jnp.where(live, jnp.exp(value - top), 0)

        total = weighted_sum(height, *(jnp.asarray(a, y.dtype) for a in (steps, weights)))
        return top + log(unit * total)

    def _to_tails(self, x: Array) -> Tails:
        x = jnp.broadcast_to(x, jnp.broadcast_shapes(x.shape, self.batch_shape))
        if not _cdf_is_incomplete(self.law):
            return Tails.from_logit(self._logit(x))
        if isinstance(self.law, distributions.MixtureSameFamily | distributions.MixtureGeneral):
            return _mixed_tails(self.law, x)
        still, at = lax.stop_gradient((self, x))
        return Tails.from_logit(moving_as(_logit_change, still._logit(at), (self, x)))

    def _logit(self, x: Array) -> Array:
        """The logit of the cdf: from NumPyro in the body, and by quadrature in the far tails."""
        if isinstance(self.law, distributions.Beta) and _loops.in_shard_map():
            # JAX's own incomplete beta function raises an error there.
            return self._integrated(x, self._rising(x), jnp.full_like(x, -log_large(x)))
        p = self.law.cdf(x)
        cut = 1e-4 if x.dtype == jnp.float64 else 1e-2
        far = (p < cut) | (p > 1 - cut)
        direct = logit_of(jnp.where(far, 0.5, p))

        def integrate(direct: Array) -> Array:
            # Too close to an end of the support for any step, the cdf is all there is.
            plain = log(jnp.maximum(jnp.minimum(p, 1 - p), jnp.finfo(x.dtype).tiny))
            return jnp.where(far, self._integrated(x, p < 0.5, plain), direct)

        return _loops.if_any(far, integrate, direct)

    def _integrated(self, x: Array, low: Array, otherwise: Array) -> Array:
        """The logit, from the density's integral below x where `low`, and else above."""
        side = jnp.where(low, -1, 1).astype(x.dtype)
        tail = self._log_tail(self._bijection.inv(x), side * self._direction)
        tail = jnp.where(jnp.isfinite(tail) & (tail < 0), tail, otherwise)
        return side * (log1mexp(tail) - tail)

    def _rising(self, x: Array) -> Array:
        """Whether x lies below the mode in y. The integral is best when it runs away from that."""
        y = self._bijection.inv(x)
        return jax.jvp(self._log_density_in_y, (y,), (jnp.ones_like(y) * self._direction,))[1] > 0

    @property
    def _direction(self) -> int:
        """1 if x rises with y, and -1 if it falls, as it does where there is only an upper end."""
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

    @compiled()
    def _heaviness(self) -> Heaviness:
        """The tails' indices and rate, read off the slope of the log density very far out."""

        def decay(far: float, end: Any) -> tuple[Array, Array]:
            x = self._inside(jnp.full(self.batch_shape, far))[2]
            index = jnp.round(-jax.jvp(self._log_density, (x,), (x,))[1] - 1, 6)
            index = jnp.where(jnp.isfinite(end) | jnp.isnan(index), jnp.inf, index)
            return index, index / abs(far)

        low, high = self._ends()
        return Heaviness(decay(-1e12, low)[0], *decay(1e12, high))


def _mixed_tails(law: Any, x: Array) -> Tails:
    """A mixture's tails, summed over its parts: one quadrature cannot follow several modes."""
    if isinstance(law, distributions.MixtureSameFamily):
        parts = as_margin(law.component_distribution)._tails_anywhere(x[..., None])
    else:
        each = [as_margin(part)._tails_anywhere(x) for part in law.component_distributions]
        parts = Tails.join(each, lambda arrays: jnp.stack(arrays, -1))
    shares = jax.nn.log_softmax(law.mixing_distribution.logits)
    lower, upper = (jax.nn.logsumexp(shares + tail, -1) for tail in (parts.lower, parts.upper))
    return Tails.from_logit(lower - upper)


def _logit_change(logit: Array, fixed: tuple[_Foreign, Array], moved: Any) -> Array:
    """A stand-in that has the derivatives of the cdf's logit, for `moving_as`.

    The slope in x comes from the density, and that in the parameters from the integral of the
    density's own derivative.
    """
    (margin, x), u = fixed, Tails.from_logit(logit)
    by_x = jnp.exp(margin._log_density(x) - u.lower - u.upper) * moved[1]
    low = jnp.where(jnp.abs(logit) < 5, margin._rising(x), logit < 0)
    return by_x + moved[0]._integrated(x, low, jnp.where(low, u.lower, u.upper))


class _Between:
    """A bijection onto an interval that, unlike NumPyro's, is not clipped near the ends."""

    def __init__(self, low: Any, high: Any) -> None:
        self.low, self.high = low, high

    def __call__(self, y: Array) -> Array:
        u, width = Tails.from_logit(y), self.high - self.low
        return jnp.where(y < 0, self.low + width * u.uniform, self.high - width * jnp.exp(u.upper))

    def inv(self, x: Array) -> Array:
        return log(x - self.low) - log(self.high - x)
