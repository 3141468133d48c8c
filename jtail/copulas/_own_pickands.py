"""Extreme-value copulas from a user's Pickands function."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jtail._arrays import as_array, float_type, given, is_traced
from jtail._compiled import compiled
from jtail._ranges import Range
from jtail.copulas._pickands import PickandsPair, Slopes
from jtail.special._derivatives import value_and_slope
from jtail.special._elementary import log, sigmoid
from jtail.special._quadrature import leading

_RULES = (
    "be finite, with finite derivatives, between 0 and 1",
    "be 1 at both ends",
    "be at least max(t, 1 - t)",
    "be convex",
    "have no kink, or its copula has no density; MaxLinear takes one that is piecewise linear",
)


class ExtremeValue(PickandsPair):
    """The pair C(u, v) = exp(log(uv) A(log v / log(uv))), for your own Pickands function A.

    Subclass it with a `pickands` function, and the ranges of its parameters in `arg_constraints`.
    The rest follows by automatic differentiation, so the far corners have only as many digits as
    that formula has near t = 0 and t = 1. The upper tail coefficient is 2 - 2 A(1/2).

    Parameters
    ----------
    *values, **named : float or array
        The parameters, in the order of `arg_constraints` or by name.
    validate_args : bool, optional
        Whether to check that concrete parameters give a copula.

    Examples
    --------
    >>> from numpyro.distributions import constraints
    >>> from jtail import copulas
    >>> class Mixed(copulas.ExtremeValue):
    ...     arg_constraints = {"theta": constraints.unit_interval}
    ...
    ...     def pickands(self, t):
    ...         return 1 - self.theta * t * (1 - t)
    >>> round(float(Mixed(0.8).tail_dependence().upper), 3)
    0.4
    """

    _abstract = True

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.reparametrized_params = list(cls.arg_constraints)
        if "pickands" in vars(cls):
            cls.pickands = _taking_lists(cls.pickands)  # type: ignore[method-assign]

    def __init__(
        self, *values: ArrayLike, validate_args: bool | None = None, **named: ArrayLike
    ) -> None:
        names = list(self.arg_constraints)
        if len(values) > len(names) or sorted(named) != sorted(names[len(values) :]):
            raise TypeError(f"{type(self).__name__} takes the parameters ({', '.join(names)})")
        super().__init__((2,), validate_args, **dict(zip(names, values, strict=False)), **named)

    def pickands(self, t: ArrayLike) -> Array:
        """A(t), elementwise in `jax.numpy`: convex, between max(t, 1 - t) and 1.

        Parameters
        ----------
        t : array
            The second variable's share, log v / log(uv).

        Returns
        -------
        array
            A(t), where `t` broadcasts with the parameters.
        """
        raise NotImplementedError(f"{type(self).__name__} must define pickands(self, t)")

    def _slopes(self, ratio: Array) -> Slopes:
        return differentiated(self.pickands, ratio)

    def validate_args(self, strict: bool = True) -> None:
        super().validate_args(strict)
        if not self._unchecked and not is_traced(self):
            self._need_copula()

    def _check_family(self) -> None:
        held = {
            name: given(getattr(self, name), kind.typical)
            for name, kind in self._parameters().items()
        }
        if not is_traced(held):
            self._with(**held)._need_copula()

    def _need_copula(self) -> None:
        with jax.ensure_compile_time_eval(), jax.enable_x64(True):
            faults = np.asarray(jax.tree.map(lambda leaf: np.asarray(leaf, float), self)._faults())
        for fault, rule in zip(faults, _RULES, strict=True):
            if fault:
                raise ValueError(f"{self!r}: the Pickands function must {rule}")

    @compiled()
    def _faults(self) -> Array:
        """Whether each of `_RULES` is broken."""
        like = jnp.zeros(self.batch_shape, float_type(self))
        t = leading((np.arange(4096) + 0.4) / 4096, like) + like
        height, slope, bend = _derivatives(self.pickands, t)
        ends = self.pickands(leading([1e-9, 1 - 1e-9], like) + like)
        # Between neighbours, the slope must rise by no more than its derivative explains.
        unexplained = jnp.diff(slope, axis=0) - 3 * jnp.maximum(bend[1:], bend[:-1]) / len(t)
        faults = (
            ~jnp.isfinite(height + slope + bend),
            ~(jnp.abs(ends - 1) < 1e-6),
            height < jnp.maximum(t, 1 - t) - 1e-9,
            (bend < -1e-6) | (height > 1 + 1e-9) | (jnp.diff(slope, axis=0) < -1e-6).any(),
            unexplained > 1e-3,
        )
        return jnp.stack([fault.any() for fault in faults])

    @classmethod
    def from_tau(cls, tau: ArrayLike, **others: ArrayLike) -> Self:
        """The member that has the given Kendall's tau.

        Parameters
        ----------
        tau : float or array
            At least 0, and below 1.
        **others : float or array
            All the parameters but one, with which tau must rise.

        Returns
        -------
        ExtremeValue
            A member of this family. If none has this tau, it is a ValueError.
        """
        tau, free = as_array(tau), [name for name in cls.arg_constraints if name not in others]
        if len(free) != 1:
            return super().from_tau(tau)
        Range(0, 1, has_low=True).check(tau, f"{cls.__name__}: Kendall's tau")
        start = float(cls._kinds_in(2)[free[0]].typical)
        values: dict[str, Any] = others | {free[0]: start}
        values[free[0]] = cls(**values)._solve_tau(tau, free[0], start)
        found = cls(**values)
        if not is_traced(found) and not np.allclose(found.kendall_tau(), tau, 0, 1e-4):
            raise ValueError(f"{cls.__name__}: no {free[0]} gives a Kendall's tau of {tau}")
        return found


def _taking_lists(formula: Any) -> Any:
    @functools.wraps(formula)
    def pickands(self: ExtremeValue, t: Any) -> Any:
        return formula(self, as_array(t))

    return pickands


def _derivatives(pickands: Callable[[Array], Array], t: Array) -> tuple[Array, Array, Array]:
    """A, A' and A''."""
    first = functools.partial(value_and_slope, lambda t: pickands(t) + jnp.zeros_like(t))
    (height, slope), (_, bend) = value_and_slope(first, t)
    return height, slope, bend


def differentiated(pickands: Callable[[Array], Array], ratio: Array) -> Slopes:
    """The slopes of a Pickands function, held within what a copula allows where digits run out."""
    limits = jnp.finfo(ratio.dtype)
    edge, floor = -math.log(8 * limits.eps), float(limits.tiny) ** 0.4
    held = jnp.clip(ratio, -edge, edge)
    t, rest = sigmoid(held), sigmoid(-held)
    height, slope, bend = _derivatives(pickands, t)
    kept = jnp.stack([height - t * slope, height + rest * slope])
    lost = log(jnp.clip(1 - kept, floor, 1))
    kept = jnp.where(kept < 1, log(jnp.maximum(kept, limits.eps)), 0)
    # l is at least x, so x (1 - l_x) is at most y l_y; and likewise for y.
    lost = jnp.minimum(lost, jnp.stack([ratio + kept[1], kept[0] - ratio]))
    return Slopes(
        kept, lost, log(jnp.maximum(t * t * rest * bend, floor)) + jnp.minimum(ratio + edge, 0)
    )
