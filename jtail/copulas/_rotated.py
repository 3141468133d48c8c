"""Rotations of a copula."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jtail._arrays import as_array
from jtail._stacking import lined_up
from jtail.copulas._base import Copula
from jtail.copulas._hooks import Conditional, Flips
from jtail.special._draws import Shape
from jtail.special._quadrature import Cube
from jtail.special._supply import Source
from jtail.special._tails import Tails

_FLIPS = {0: (False, False), 90: (True, False), 180: (True, True), 270: (False, True)}


def flips_of(degrees: int, dim: int) -> Flips:
    """Which variables a rotation turns into 1 - U."""
    if degrees not in _FLIPS:
        raise ValueError(f"a rotation must be 0, 90, 180 or 270 degrees; got {degrees!r}")
    if degrees in (90, 270) and dim != 2:
        raise ValueError(
            f"a rotation by {degrees} degrees needs two variables, not {dim}; only 180 takes more"
        )
    return _FLIPS[degrees] if dim == 2 else _FLIPS[degrees][:1] * dim


class Rotated(Copula):
    """A copula with 1 - U in the place of U for some variables, which moves its tails.

    Parameters
    ----------
    copula : Copula
        The one to rotate.
    degrees : {0, 90, 180, 270}
        90 flips the first variable, 180 all of them, and 270 the second. 90 and 270 need two
        variables, and change the sign of Kendall's tau.
    validate_args : bool, optional
        As in NumPyro. `copula` has checked its own parameters.

    Examples
    --------
    >>> from jtail import copulas
    >>> tails = copulas.Rotated(copulas.Gumbel(2.0), 180).tail_dependence()
    >>> round(float(tails.lower), 3), round(float(tails.upper), 3)
    (0.586, 0.0)
    """

    _abstract = True
    pytree_data_fields = ("copula",)
    pytree_aux_fields = ("degrees",)

    def __init__(self, copula: Copula, degrees: int, *, validate_args: bool | None = None) -> None:
        if not isinstance(copula, Copula):
            raise TypeError(f"Rotated needs a copula, such as Gumbel(2.0); got {copula!r}")
        flips_of(degrees, copula.dim)
        self.copula, self.degrees = lined_up(copula), int(degrees)
        super().__init__(copula.event_shape, validate_args)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.copula.batch_shape

    @property
    def names(self) -> tuple[str, ...] | None:
        """The names of the variables, if the unrotated copula is a vine that has any."""
        return getattr(self.copula, "names", None)

    def _points(self, value: Any) -> Any:
        return self.copula._points(value)

    @property
    def has_rsample(self) -> bool:
        """Whether draws are differentiable in the parameters, as for the unrotated copula."""
        return self.copula.has_rsample

    @property
    def _flips(self) -> Flips:
        return flips_of(self.degrees, self.dim)

    def _turn(self, flips: Flips) -> Flips:
        return tuple(map(operator.xor, flips, self._flips))

    def _children(self) -> list[tuple[str, Any]]:
        return [("", self.copula)]

    def _with_children(self, children: list[Any]) -> Self:
        return self._with(copula=children[0])

    def _packed(self, first: Sequence[int] = ()) -> Copula:
        inner = self.copula._packed(first)
        return self if inner is self.copula else self._with(copula=inner)

    def _describe(self) -> dict[str, Any]:
        return {"copula": self.copula, "degrees": self.degrees}

    def _log_density(self, u: Tails) -> Array:
        return self.copula._log_density(u.flip(self._flips))

    def _orthant(self, u: Tails, flips: Flips, cube: Cube) -> Array:
        return self.copula._orthant(u, self._turn(flips), cube)

    def _conditional(self, given: Tails, other: Tails, index: int) -> Tails:
        own, others = self._flips[index], self._flips[1 - index]
        return self.copula._conditional(given.flip(own), other.flip(others), index).flip(others)

    def _conditional_inverse(self, given: Tails, p: Tails, index: int) -> Tails:
        own, others = self._flips[index], self._flips[1 - index]
        return self.copula._conditional_inverse(given.flip(own), p.flip(others), index).flip(others)

    @property
    def _drivers(self) -> int:
        return self.copula._drivers

    def _driver_table(self) -> Any:
        return self.copula._driver_table()

    def _draw(self, key: Source, shape: Shape) -> Tails:
        return self.copula._draw(key, shape).flip(self._flips)

    def _draw_given(self, key: Array, given: Tails, known: tuple[int, ...], shape: Shape) -> Tails:
        given = given.flip(tuple(self._flips[j] for j in known))
        drawn = self.copula._draw_given(key, given, known, shape)
        return drawn.flip(tuple(np.delete(self._flips, known).tolist()))

    @property
    def _conditions(self) -> bool:
        return self.copula._conditions

    def _given(self, given: Tails, known: tuple[int, ...], index: int) -> Conditional:
        given, flip = given.flip(tuple(self._flips[j] for j in known)), self._flips[index]
        cdf, quantile = self.copula._given(given, known, index)
        return lambda u: cdf(u.flip(flip)).flip(flip), lambda p: quantile(p.flip(flip)).flip(flip)

    def _rosenblatt(self, u: Tails) -> Tails:
        return self.copula._rosenblatt(u.flip(self._flips)).flip(self._flips)

    def _inverse_rosenblatt(self, p: Tails) -> Tails:
        return self.copula._inverse_rosenblatt(p.flip(self._flips)).flip(self._flips)

    @property
    def _normals(self) -> int:
        return self.copula._normals

    def _from_normals(self, w: Array) -> Tails:
        return self.copula._from_normals(w).flip(self._flips)

    def _tail_excess(self, x: Array, high: Flips) -> Array:
        return self.copula._tail_excess(x, self._turn(high))

    def _pairs(self) -> Copula:
        return self._reshaped((2,), copula=self.copula._pairs())

    def _kendall_tau(self) -> Array:
        return _sign(self.degrees) * self.copula._kendall_tau()

    def _spearman_rho(self) -> Array:
        return _sign(self.degrees) * self.copula._spearman_rho()

    @classmethod
    def from_tau(
        cls, tau: ArrayLike, family: type[Copula], degrees: int, **others: ArrayLike
    ) -> Self:
        """The rotated member of a family that has the given Kendall's tau.

        Parameters
        ----------
        tau : float or array
            Kendall's tau after the rotation. At 90 and 270 degrees, the family must reach -tau.
        family : type
            A class of copulas, such as `Gumbel`.
        degrees : {0, 90, 180, 270}
            The rotation.
        **others
            Further arguments of the family's own `from_tau`, such as `dim`.

        Returns
        -------
        Rotated
        """
        return cls(family.from_tau(_sign(degrees) * as_array(tau), **others), degrees)


def _sign(degrees: int) -> int:
    return -1 if degrees in (90, 270) else 1
