"""Pearson's type III, and its log form."""

from __future__ import annotations

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike
from numpyro.distributions import constraints
from scipy import special

from jtail._arrays import given, namespace
from jtail._compiled import compiled
from jtail._parameters import Location, Parameter, Scale
from jtail._types import Floats
from jtail.margins._base import Heaviness
from jtail.margins._extreme import Reduced
from jtail.margins._l_moments import ByLMoments
from jtail.margins._lognormal import Logged
from jtail.margins._normal import Normal
from jtail.special._elementary import exprel, log, log1p_ratio
from jtail.special._incomplete import GAMMA, exp_excess, gamma_logit, log_gamma_density
from jtail.special._inverse import invert
from jtail.special._tails import Tails

_RULES = {"loc": constraints.real, "scale": constraints.positive, "skew": constraints.real}


class _Skew(Parameter):
    def ends(self, dtype: Any = np.float64) -> tuple[float, float]:
        # Beyond 2 the density is infinite at its end, so the likelihood has no maximum.
        return -1.98, 1.98


class Pearson3(Reduced, ByLMoments):
    """A gamma law, shifted and perhaps mirrored to have the given moments.

    It is normal at `skew=0`, and otherwise ends at `loc` - 2 `scale` / `skew`.

    Parameters
    ----------
    loc : float or array
        The mean.
    scale : float or array
        The standard deviation.
    skew : float or array
        The skewness.
    validate_args : bool, optional
        Whether to check concrete parameters, as in NumPyro.
    """

    arg_constraints = _RULES
    reparametrized_params = list(_RULES)
    _kinds = {"loc": Location, "scale": Scale, "skew": _Skew}
    _shape_range = (-10.0, 10.0)
    skew: Array

    def __init__(
        self,
        loc: ArrayLike = 0.0,
        scale: ArrayLike = 1.0,
        skew: ArrayLike = 0.0,
        *,
        validate_args: bool | None = None,
    ) -> None:
        super().__init__((), validate_args, loc=loc, scale=scale, skew=skew)

    @property
    def _bend(self) -> Array:
        return self.skew / 2

    @property
    @compiled()
    def mean(self) -> Array:
        return jnp.broadcast_to(self.loc, self.batch_shape)

    @property
    @compiled()
    def variance(self) -> Array:
        return jnp.broadcast_to(self.scale**2, self.batch_shape)

    def _log_density(self, x: Array) -> Array:
        w, exists = self._reduced(x)
        value = log_gamma_density(self._bend, w) - self._bend * w - log(self.scale)
        return jnp.where(exists, value, -jnp.inf)

    def _to_tails(self, x: Array) -> Tails:
        return Tails.from_logit(gamma_logit(self._bend, self._reduced(x)[0]))

    def _from_tails(self, tails: Tails) -> Array:
        return self._from_reduced(invert(GAMMA, (self._bend,), tails.logit, False))

    def _from_draws(self, tails: Tails) -> Array:
        return self._from_reduced(invert(GAMMA, (self._bend,), tails.logit, True))

    def _heaviness(self) -> Heaviness:
        length = self.scale * abs(namespace(self.skew).maximum(self._bend, 0))
        return Heaviness(upper_rate=1 / length)

    def _cautions(self) -> list[str]:
        caution = (
            "with a skewness beyond 1.41 the likelihood is irregular at the end of the law, so its"
            ' standard errors do not hold; method="lmoments" of fit_margin has sound ones'
        )
        return [caution] if abs(self.skew) > math.sqrt(2) else []

    def _estimate(self, x: Any, weights: Any) -> dict[str, Any]:
        normal = Normal._make((), loc=self.loc, scale=self.scale)._estimate(x, weights)
        skew = given(self.skew, 0.0)
        return self._covering(x, normal["loc"], normal["scale"], skew / 2) | {"skew": skew}

    @staticmethod
    def _standard_l_moments(skew: Floats) -> tuple[Floats, Floats, Floats]:
        # Nearer to 0 the formula loses digits, and the L-skewness is in proportion to the skewness.
        size = np.maximum(abs(skew), 1e-3)
        a = 4 / size**2
        ratio = (6 * special.betainc(a, 2 * a, 1 / 3) - 3) * skew / size
        return 0 * a, special.poch(a, 0.5) / np.sqrt(np.pi * a), ratio

    @staticmethod
    def _standard_values(p: Floats, skew: Floats) -> Floats:
        a = 4 / np.maximum(abs(skew), 1e-3) ** 2
        z = (special.gammaincinv(a, np.where(skew < 0, 1 - p, p)) - a) / np.sqrt(a)
        return np.where(skew < 0, -z, z)


class LogPearson3(Logged):
    """The law whose logarithm follows `Pearson3`: the usual model of floods in the United States.

    Parameters
    ----------
    loc : float or array
        The mean of the natural logarithm. Multiply that of log10 by log(10).
    scale : float or array
        The standard deviation of that logarithm, which converts from log10 in the same way.
    skew : float or array
        Its skewness, which is the same in any base.
    validate_args : bool, optional
        Whether to check concrete parameters, as in NumPyro.
    """

    arg_constraints = _RULES
    reparametrized_params = list(_RULES)
    _kinds = Logged._kinds | {"skew": _Skew}
    _family_of_log = Pearson3
    skew: Array

    def __init__(
        self,
        loc: ArrayLike = 0.0,
        scale: ArrayLike = 1.0,
        skew: ArrayLike = 0.0,
        *,
        validate_args: bool | None = None,
    ) -> None:
        super().__init__((), validate_args, loc=loc, scale=scale, skew=skew)

    def _log_moment(self, order: int) -> Array:
        """log E (X / exp(loc))^order, which may be infinite."""
        t = order * self.scale
        pull = t * self.skew / 2
        y = t * log1p_ratio(-jnp.where(pull < 1, pull, 0))
        return jnp.where(pull < 1, y * y * exp_excess(-self.skew / 2 * y), jnp.inf)

    @property
    @compiled()
    def mean(self) -> Array:
        return jnp.exp(self.loc + self._log_moment(1))

    @property
    @compiled()
    def variance(self) -> Array:
        first, second = self._log_moment(1), self._log_moment(2)
        gap = jnp.where(jnp.isinf(second), 0, second - 2 * first)
        return jnp.where(jnp.isinf(second), jnp.inf, self.mean**2 * gap * exprel(gap))

    def _ends(self) -> tuple[Any, Any]:
        low, high = self._of_log._ends()
        top = jnp.exp(jnp.where(jnp.isinf(high), 0, high))
        return jnp.exp(low), jnp.where(jnp.isinf(high), jnp.inf, top)

    def _inside(self, x: Array) -> tuple[Array, Array, Array]:
        below, above, _ = self._of_log._inside(log(x))
        below |= x <= 0
        return below, above, jnp.where(below | above, jnp.exp(self.loc), x)

    def _from_line(self, y: Array) -> tuple[Array, Array]:
        logs, slope = self._of_log._from_line(y)
        return jnp.exp(logs), logs + slope

    def _to_line(self, x: Array) -> Array:
        return self._of_log._to_line(log(x))

    def _heaviness(self) -> Heaviness:
        rate = namespace(self.skew).where(self.skew < 0, np.inf, 0.0)
        return Heaviness(upper_index=self._of_log._heaviness().upper_rate, upper_rate=rate)

    def _cautions(self) -> list[str]:
        return self._of_log._cautions()

    def _by_l_moments(self, x: Floats) -> dict[str, float]:
        return self._of_log._by_l_moments(np.log(x))

    def _plausible(self, x: Floats) -> dict[str, Floats]:
        return self._of_log._plausible(np.log(x))
