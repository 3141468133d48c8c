"""Priors: a user's own, or those that the parameters' kinds give."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from numpyro import distributions as dist
from numpyro.distributions import Distribution

from jtail._parameters import Correlation, owners_of
from jtail._ranges import Range
from jtail.inference._bijections import OntoRange, correlation_at, correlation_point
from jtail.inference._templates import free_keys, keys_named


class Prior(NamedTuple):
    """A law of one number, cut to the range of `onto`; or if that is None, of a Cholesky factor."""

    law: Distribution
    onto: OntoRange | None

    def decode(self, z: Array) -> tuple[Array, Array]:
        """The value at a point z[coordinate], and the log density of that point."""
        if self.onto is None:
            matrix, factor, stretch = correlation_at(z)
            return matrix, self.law.log_prob(factor) + stretch
        value, stretch = self.onto.value(z[0])
        return value, self.law.log_prob(value) + stretch

    def encode(self, value: Any) -> Any:
        """A point near the given value, and well inside the range."""
        if self.onto is None:
            return correlation_point(value)
        point = self.onto.point(value[0, 1] if np.ndim(value) else value, 0.01)
        return np.array([point if None in self.onto[:2] else np.clip(point, -7, 7)])


def _prior(part: Any, name: str, law: Any, key: str) -> Prior:
    kind, unit = part._parameters()[name], float(part._frame()[1])
    law = kind.prior(getattr(part, name), unit) if law is None else law
    law = law.base_dist if isinstance(law, dist.LKJ) else law
    paired = isinstance(kind, Correlation)
    matrix = paired and isinstance(law, dist.LKJCholesky) and law.dimension == kind.dim
    scalar = isinstance(law, Distribution) and not law.event_shape and not law.support.is_discrete
    if not (matrix or (scalar and kind.size == 1)) or law.batch_shape:
        wanted = f"LKJ({kind.dim}, concentration)" if paired else "continuous law of one variable"
        raise ValueError(f"the prior of {key} must be one NumPyro {wanted}; got {law!r}")
    law = jax.tree.map(lambda leaf: np.asarray(leaf, float), law)
    if matrix:
        return Prior(law, None)
    own = Range.of(law.support)
    low, high = float(max(kind.valid.low, own.low)), float(min(kind.valid.high, own.high))
    if low >= high:
        raise ValueError(f"the prior of {key} has no mass in the parameter's range, {kind.valid}")
    return Prior(law, OntoRange.of(low, high, unit**kind.power))


def priors_for(template: Any, estimate: Any, given: Any) -> dict[str, Prior]:
    """The prior of each free parameter, by key. A user's is cut to the parameter's range."""
    laws = {key: law for key, _, law in keys_named(template, given, "priors")}
    free = free_keys(template)
    for key in set(given or {}) & set(laws) - set(free):
        raise ValueError(f"{key} is fixed, so it cannot have a prior")
    if not free:
        raise ValueError("this model has no free parameter, so there is no posterior to sample")
    owners = owners_of(estimate)
    return {key: _prior(*owners[key], laws.get(key), key) for key in free}
