"""The copula to which a copula's maxima tend, and its spectral measure."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jtail._arrays import is_traced, namespace, promote
from jtail._compiled import compiled
from jtail._stacking import lined_up
from jtail.copulas._archimedean import ArchimedeanBase
from jtail.copulas._base import Copula
from jtail.copulas._bounds import Comonotone, Countermonotone
from jtail.copulas._empirical import Empirical
from jtail.copulas._extremal_t import ExtremalT
from jtail.copulas._galambos import Galambos
from jtail.copulas._generated import Archimedean
from jtail.copulas._gumbel import Gumbel
from jtail.copulas._hooks import Flips
from jtail.copulas._independence import Independence
from jtail.copulas._max_linear import MaxLinear
from jtail.copulas._own_pickands import differentiated
from jtail.copulas._pickands import PickandsPair, Slopes
from jtail.copulas._rotated import Rotated
from jtail.copulas._student import StudentT
from jtail.special._draws import Shape
from jtail.special._elementary import log_large
from jtail.special._quadrature import Cube
from jtail.special._supply import Source
from jtail.special._tails import Tails


class Attractor(PickandsPair):
    """The limit of maxima in one corner of `copula`, where that is no named family.

    Above two variables it has a cdf and the measures of dependence, but no density and no draws.
    """

    _abstract = True
    _pair_only = False
    pytree_data_fields = ("copula",)
    pytree_aux_fields = ("high",)
    copula: Copula
    high: Flips

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.copula.batch_shape

    def _describe(self) -> dict[str, Any]:
        return {"copula": self.copula, "tail": _sides(self.high)}

    def _tail_excess(self, x: Array, high: Flips) -> Array:
        if all(high):
            return self.copula._tail_excess(x, self.high)
        if sum(high) > 1:
            raise NotImplementedError("this attractor has no tail function in a mixed corner")
        return Copula._tail_excess(self, x, high)

    def _at(self, logs: Array) -> Slopes:
        self._need_two("this attractor's density")
        return super()._at(logs)

    def _slopes(self, ratio: Array) -> Slopes:
        def pickands(t: Array) -> Array:
            return 1 - self.copula._tail_excess(jnp.stack([1 - t, t]), self.high)

        return differentiated(pickands, ratio)

    def _draw(self, key: Source, shape: Shape) -> Tails:
        self._need_two("drawing from this attractor")
        return super()._draw(key, shape)

    def _orthant(self, u: Tails, flips: Flips, cube: Cube) -> Array:
        if self.dim == 2 or any(flips):
            self._need_two("this attractor's chance of joint extremes")
            return super()._orthant(u, flips, cube)
        x = jnp.maximum(-u.lower, math.exp(-log_large(u.lower)))
        return jnp.exp(self.copula._tail_excess(x, self.high) - x.sum(0))[None]

    def _pairs(self) -> Copula:
        if len(set(self.high)) > 1:
            raise NotImplementedError("take the attractor of each pair in a mixed corner")
        return attractor_of(self.copula._pairs(), self.high[:2])


def attractor_of(copula: Copula, high: Flips) -> Copula:
    """The limiting copula of the maxima of the `high` variables and the minima of the others."""
    if isinstance(copula, Rotated):
        return attractor_of(copula.copula, copula._turn(high))
    if copula._max_stable and all(high):
        return copula
    if isinstance(copula, Empirical):
        raise ValueError("a sample has no limit in its tails; see dependence.extreme_copula")
    never = type(copula)._tail_excess is Copula._tail_excess
    if never or (isinstance(copula, PickandsPair) and copula.dim == 2):
        return Independence(copula.dim)
    if isinstance(copula, ArchimedeanBase) and len(set(high)) == 1:
        named = _of_generator(copula, high[0])
        if named is not None:
            return named
    if copula.dim == 2 and isinstance(copula, StudentT):
        sign = 1 if high[0] == high[1] else 2 * np.eye(2) - 1
        return ExtremalT._make((2,), corr=copula.corr * sign, df=copula.df)
    if copula.dim == 2 and isinstance(
        copula, ArchimedeanBase | MaxLinear | Comonotone | Countermonotone
    ):
        return _all_or_nothing(copula.tail_function(np.pi / 4, _sides(high)))
    return Attractor._make(copula.event_shape, copula=lined_up(copula), high=high)


def _sides(high: Flips) -> tuple[str, ...]:
    return tuple("upper" if up else "lower" for up in high)


def _of_generator(copula: ArchimedeanBase, upper: bool) -> Copula | None:
    """The named attractor that the generator's power at 0 or at 1 implies, or None if none is."""
    index = (promote(copula) if isinstance(copula, Archimedean) else copula)._tail_indices()[upper]
    if index is None:
        return Independence(copula.dim)
    if index is math.inf:
        return Comonotone(copula.dim)
    least = namespace(index).maximum(index, int(upper))
    if upper:
        return Gumbel._make(copula.event_shape, theta=least)
    return Galambos._make((2,), theta=least) if copula.dim == 2 else None


def _all_or_nothing(coefficient: Any) -> Copula:
    """The attractor in a corner where each member's tail coefficient is either 0 or 1."""
    if is_traced(coefficient) or np.ptp(np.round(coefficient)):
        shared = jnp.round(coefficient)
        return MaxLinear.asymmetric_pareto(shared, shared)
    return Comonotone() if np.max(coefficient) > 0.5 else Independence()


@compiled("batch")
def spectral_measure_of(self: Copula, angles: Any, batch: tuple[int, ...]) -> Array:
    """Phi of an extreme-value pair, for members of the shape `batch`.

    Up to pi / 4 it is l_y(1, tan angle), and beyond that l(1, 1) - l_x(1, tan angle).
    """
    angles = angles + jnp.zeros(batch, angles.dtype)
    eps = float(jnp.finfo(angles.dtype).eps)
    first, last = angles <= 0, angles >= math.pi / 2 * (1 - eps)
    # The nudge puts a mass that lies at the angle itself within it.
    ratio = jnp.log(jnp.tan(jnp.where(first | last, 1, angles))) + 32 * eps
    slopes = self._tail_slopes(jnp.where(first, -1e8, ratio))
    ones = jnp.ones((2, *[1] * angles.ndim), angles.dtype)
    whole = 2 - self._tail_excess(ones, (True, True))
    return jnp.where(last, whole, jnp.where(~first & (ratio > 0), whole - slopes[0], slopes[1]))
