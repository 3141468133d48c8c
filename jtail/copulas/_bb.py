"""What BB1 and BB7 share. Each joins Clayton's generator to one that has an upper tail."""

from __future__ import annotations

from typing import Any

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jtail._arrays import as_array, is_traced, namespace
from jtail._parameters import Parameter
from jtail._ranges import Range
from jtail.copulas._archimedean import ArchimedeanBase
from jtail.copulas._base import Copula


class _Power(Parameter):
    def ends(self, dtype: Any = np.float64) -> tuple[float, float]:
        return self.valid.low, 200.0  # where either parameter alone gives a tau of 0.99


class BothTails(ArchimedeanBase):
    """An Archimedean pair with a second parameter, so that tau alone does not determine it."""

    reparametrized_params = ["theta", "delta"]
    delta: Array

    _kinds = {"theta": _Power, "delta": _Power}
    _strength = None
    _pair_only = True
    _inverts_pairs = True

    def __init__(
        self, theta: ArrayLike, delta: ArrayLike, *, validate_args: bool | None = None
    ) -> None:
        Copula.__init__(self, (2,), validate_args, theta=theta, delta=delta)

    def _describe(self) -> dict[str, Any]:
        return self.get_args()

    def _reachable(self, tau: Any, name: str) -> Any:
        """`tau` as an array, after a check that the family reaches it with `name` held.

        `self` is the weakest such member, so its own tau is the least that can be asked for.
        """
        tau, what = as_array(tau), f"{type(self).__name__}: Kendall's tau"
        Range(0, 1, has_low=True).check(tau, what)
        if not is_traced((tau, self)):
            least = np.asarray(self.kendall_tau())
            short = tau < least - 100 * np.finfo(least.dtype).eps
            if np.any(short):
                bound = np.broadcast_to(least, np.shape(short))[short].flat[0]
                raise ValueError(f"{what} is at least {bound:g} at this {name}; lower {name}")
        return tau


def tail_closeness(logits: Any, weights: Any) -> tuple[Any, Any]:
    """[set], for the lower and the upper tail: -log(3 E|u^2 - v^2|), which is 0 at independence.

    The logs of both families' parameters are nearly linear in these two.
    """
    xp = namespace(logits, weights)
    first, second = xp.tanh(logits[:, 0] / 2), xp.tanh(logits[:, 1] / 2)
    gaps = 0.75 * weights * abs(first - second)
    lower, upper = ((gaps * (2 + side * (first + second))).sum(1) for side in (-1, 1))
    return -xp.log(xp.maximum(lower, 0.02)), -xp.log(xp.maximum(upper, 0.02))
