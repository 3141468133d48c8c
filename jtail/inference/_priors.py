"""Priors, and the map from the real line onto the values that each allows."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import distributions as dist
from numpyro.distributions import Distribution, constraints

from jtail._distribution import Model, Range
from jtail.inference._templates import keys_named, owners_of, parameters_of


class Prior(NamedTuple):
    """A law cut to (low, high), where an end that is None is infinite."""

    law: Distribution
    low: Any
    high: Any
    unit: Any  # the size of a step, if both ends are infinite

    def decode(self, z: Array) -> tuple[Array, Array]:
        """The value at a point z[coordinate], and the log density of that point."""
        if self.law.event_shape:
            bijection = dist.biject_to(constraints.corr_cholesky)
            factor = bijection(z)
            density = self.law.log_prob(factor) + bijection.log_abs_det_jacobian(z, factor)
            return jnp.where(np.eye(len(factor), dtype=bool), 1, factor @ factor.T), density
        (z,) = z
        if self.low is None and self.high is None:
            value, stretch = self.unit * z, 0 * z
        elif self.low is None or self.high is None:
            value, stretch = (
                self.high - jnp.exp(z) if self.low is None else self.low + jnp.exp(z),
                z,
            )
        else:
            value = self.low + (self.high - self.low) * jax.nn.sigmoid(z)
            stretch = jax.nn.log_sigmoid(z) + jax.nn.log_sigmoid(-z)
        return value, self.law.log_prob(value) + stretch

    def encode(self, value: Any) -> Any:
        """A point near the given value, and well inside the range."""
        if self.law.event_shape:
            return np.asarray(
                dist.biject_to(constraints.corr_cholesky).inv(np.linalg.cholesky(value))
            )
        value = value[0, 1] if np.ndim(value) else value
        if self.low is None and self.high is None:
            return np.array([value / self.unit])
        if self.low is None or self.high is None:
            gap = self.high - value if self.low is None else value - self.low
            return np.log([gap if gap > 0 else self.unit / 100])
        share = np.clip((value - self.low) / (self.high - self.low), 1e-3, 1 - 1e-3)
        return np.log([share / (1 - share)])


def _default(part: Any, name: str, valid: Range) -> Distribution:
    """Weakly informative. A margin's `loc` and `scale` are centred on its own estimate."""
    if name == "corr":
        return dist.Uniform(-1.0, 1.0) if part.dim == 2 else dist.LKJCholesky(part.dim, 1.0)
    if name == "loc":
        return dist.Normal(float(part.loc), 5 * float(part.scale))
    if name == "scale":
        return dist.LogNormal(math.log(part.scale), 2.0)
    if name == "df":
        return dist.LogNormal(math.log(10), 1.5)
    if name == "lam":
        return dist.Normal(0.0, 3.0)
    if name == "omega":
        return dist.LogNormal(0.0, 1.5)
    if math.isfinite(valid.low) and math.isfinite(valid.high):
        return dist.Uniform(float(valid.low), float(valid.high))
    return dist.Cauchy(float(valid.low), 2.0) if math.isfinite(valid.low) else dist.Cauchy(0.0, 5.0)


def _prior(part: Model, name: str, law: Any, key: str) -> Prior:
    dim = math.prod(part.event_shape)
    valid = Range(-1, 1) if name == "corr" else part._range(name, dim)
    law = _default(part, name, valid) if law is None else law
    law = law.base_dist if isinstance(law, dist.LKJ) else law
    matrix = name == "corr" and isinstance(law, dist.LKJCholesky) and law.dimension == dim
    scalar = isinstance(law, Distribution) and not law.event_shape and not law.support.is_discrete
    if not (matrix or (scalar and (name != "corr" or dim == 2))) or law.batch_shape:
        wanted = (
            f"LKJ({dim}, concentration)" if name == "corr" else "continuous law of one variable"
        )
        raise ValueError(f"the prior of {key} must be one NumPyro {wanted}; got {law!r}")
    law = jax.tree.map(lambda leaf: np.asarray(leaf, float), law)
    if matrix:
        return Prior(law, None, None, None)
    own = Range.of(law.support)
    low, high = float(max(valid.low, own.low)), float(min(valid.high, own.high))
    if low >= high:
        raise ValueError(f"the prior of {key} has no mass in the parameter's range, {valid}")
    unit = float(part.get_args()["scale"]) if name in ("loc", "scale") else 1.0
    return Prior(law, low if low > -math.inf else None, high if high < math.inf else None, unit)


def priors_for(template: Any, estimate: Any, given: Any) -> dict[str, Prior]:
    """By key, for each free parameter. A user's prior is cut to the parameter's range."""
    laws = {key: law for key, _, law in keys_named(template, given, "priors")}
    free = [key for key, blank in parameters_of(template).items() if np.isnan(blank).all()]
    for key in set(given or {}) & set(laws) - set(free):
        raise ValueError(f"{key} is fixed, so it cannot have a prior")
    if not free:
        raise ValueError("this model has no free parameter, so there is no posterior to sample")
    owners = owners_of(estimate)
    return {key: _prior(*owners[key], laws.get(key), key) for key in free}
