"""The generalised logistic margin."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jtail._arrays import given, namespace
from jtail._compiled import compiled
from jtail._parameters import Location, Parameter, Scale
from jtail._types import Floats
from jtail.margins._base import Heaviness
from jtail.margins._extreme import Extreme, gumbel_powers
from jtail.margins._l_moments import ByLMoments, growth
from jtail.special._elementary import log
from jtail.special._tails import Tails


class _Shape(Parameter):
    def ends(self, dtype: Any = np.float64) -> tuple[float, float]:
        # Beyond 1 the density is infinite at its end, so the likelihood has no maximum.
        return -0.99, 0.99


class GeneralisedLogistic(Extreme, ByLMoments):
    """Hosking's law, whose odds of exceeding are (1 + xi z)^(-1 / xi), with z = (x - loc) / scale.

    It is the usual model of floods in the United Kingdom, and not SciPy's `genlogistic`.

    Parameters
    ----------
    loc : float or array
        The median.
    scale : float or array
        Above 0.
    xi : float or array
        Positive for a heavy upper tail, so it is minus Hosking's k. At 0 the law is logistic.
    validate_args : bool, optional
        Whether to check concrete parameters, as in NumPyro.
    """

    _kinds = {"loc": Location, "scale": Scale, "xi": _Shape}
    _shape_range = (-2.0, 2.0)

    def _log_density(self, x: Array) -> Array:
        y, exists = self._reduced(x)
        u = Tails.from_logit(y)
        return jnp.where(exists, u.lower + u.upper - self.xi * y - log(self.scale), -jnp.inf)

    def _to_tails(self, x: Array) -> Tails:
        return Tails.from_logit(self._reduced(x)[0])

    def _from_tails(self, tails: Tails) -> Array:
        return self._from_reduced(tails.logit)

    @compiled()
    def _moments(self) -> tuple[Array, Array]:
        # A logistic variable is the difference of two Gumbel ones.
        (first, second), (other_first, other_second) = map(gumbel_powers, (self.xi, -self.xi))
        return self._moments_from(first - other_first, second + other_second, jnp.abs(self.xi))

    def _heaviness(self) -> Heaviness:
        mirrored = super(GeneralisedLogistic, self._with(xi=-self.xi))._heaviness()
        return super()._heaviness()._replace(lower_index=mirrored.upper_index)

    def _cautions(self) -> list[str]:
        caution = (
            "with xi beyond 0.5 either way the likelihood is irregular at the end of the law, so"
            ' its standard errors do not hold; method="lmoments" of fit_margin has sound ones'
        )
        return [caution] if abs(self.xi) >= 0.5 else []

    def _estimate(self, x: Any, weights: Any) -> dict[str, Any]:
        xp, xi = namespace(x, weights), given(self.xi, 0.0)
        loc = given(self.loc, xp.vecdot(weights, x))
        scale = 0.7 * xp.vecdot(weights, abs(x - loc[:, None]))
        return self._covering(x, loc, scale, xi) | {"xi": xi}

    @staticmethod
    def _standard_l_moments(xi: Floats) -> tuple[Floats, Floats, Floats]:
        spread, near = 1 / np.sinc(xi), abs(xi) < 1e-4
        return np.where(near, np.pi**2 / 6 * xi, (spread - 1) / np.where(near, 1, xi)), spread, xi

    @staticmethod
    def _standard_values(p: Floats, xi: Floats) -> Floats:
        return growth(np.log(p / (1 - p)), xi)
