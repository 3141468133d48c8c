"""Margins with extra zeros."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike
from numpyro.distributions import Distribution, constraints

from jtail._arrays import namespace
from jtail._compiled import compiled
from jtail._parameters import Chance
from jtail._ranges import Range
from jtail.margins._base import Heaviness, Refusal
from jtail.margins._wrapped import Wrapped
from jtail.special._elementary import log, log1p, logaddexp
from jtail.special._tails import Tails


class ZeroInflated(Wrapped):
    """Zero with the chance `gate`, and otherwise a draw from `margin`: dry days, or no claim.

    At zero, `log_prob` is the log of a chance and not of a density. To fit it, name both families,
    as in "zeroinflated gamma".

    Parameters
    ----------
    margin : Margin
        The law of the other values. If it counts, its own zeros come on top.
    gate : float or array
        At least 0, and below 1.
    validate_args : bool, optional
        Whether to check concrete parameters, as in NumPyro.
    """

    arg_constraints = {"gate": constraints.unit_interval}
    _kinds = {"gate": Chance}
    _atoms, _usual = True, "gamma"
    gate: Array

    def __init__(
        self, margin: Distribution, gate: ArrayLike, *, validate_args: bool | None = None
    ) -> None:
        self._wrap(margin, validate_args, gate=gate)

    @classmethod
    def _range(cls, name: str, dim: int) -> Range:
        return Range(0, 1, has_low=True)

    @property
    @compiled()
    def mean(self) -> Array:
        return (1 - self.gate) * self.margin.mean

    @property
    @compiled()
    def variance(self) -> Array:
        return (1 - self.gate) * (self.margin.variance + self.gate * self.margin.mean**2)

    @property
    def _bounded(self) -> bool:
        return self.margin._bounded

    def _frame(self) -> tuple[Any, Any]:
        return 0.0, super()._frame()[1]  # A shift would move the zeros.

    def _ends(self) -> tuple[Any, Any]:
        low, high = self.margin._ends()
        return jnp.minimum(low, 0), jnp.maximum(high, 0)

    def _inside(self, x: Array) -> tuple[Array, Array, Array]:
        below, above, _ = self.margin._inside(x)
        below, above = below & (x < 0), above & (x > 0)
        return below, above, jnp.where(below | above, 0, x)

    def _at_atom(self, x: Any) -> Any:
        return (x == 0) | self.margin._at_atom(x)

    def _plus_gate(self, log_chance: Array) -> Array:
        """log(gate + exp(log_chance))."""
        return logaddexp(log(jnp.maximum(self.gate, jnp.finfo(log_chance.dtype).tiny)), log_chance)

    def _log_density(self, x: Array) -> Array:
        own = log1p(-self.gate) + self.margin._log_density_anywhere(x)
        at_zero = self._plus_gate(jnp.where(self.margin._at_atom(x), own, -jnp.inf))
        return jnp.where(x == 0, at_zero, own)

    def _mixed(self, logit: Array, past_zero: Array) -> Array:
        """The logit of the cdf, from the inner law's. The zeros lie below where `past_zero`."""
        u, rest = Tails.from_logit(jnp.where(past_zero, logit, -logit)), log1p(-self.gate)
        value = self._plus_gate(rest + u.lower) - (rest + u.upper)
        return jnp.where(past_zero, value, -value)

    def _to_tails(self, x: Array) -> Tails:
        return Tails.from_logit(self._mixed(self.margin._tails_anywhere(x).logit, x >= 0))

    def _cell(self, x: Array) -> tuple[Array, Array]:
        lower, upper = self.margin._cell(x)
        return self._mixed(lower, x > 0), self._mixed(upper, x >= 0)

    def _through(self, quantile: Callable[[Tails], Array], tails: Tails) -> Array:
        """Zero where the probability falls on the zeros, and else the inner law's `quantile`."""
        lower, upper = self._cell(jnp.zeros((), tails.logit.dtype))
        below, above = tails.logit <= lower, tails.logit > upper
        rest = jnp.where(below, tails.lower, tails.upper) - log1p(-self.gate)
        near = Tails.from_log(jnp.where(below | above, rest, -1))
        zero = jnp.where(jnp.isnan(tails.logit), jnp.nan, 0)
        return jnp.where(below | above, quantile(Tails.where(below, near, near.flip())), zero)

    def _from_tails(self, tails: Tails) -> Array:
        return self._through(self.margin._from_tails, tails)

    def _from_draws(self, tails: Tails) -> Array:
        return self._through(self.margin._from_draws, tails)

    def _heaviness(self) -> Heaviness:
        return self.margin._heaviness()

    def _refusals(self, x: Any) -> Iterator[Refusal]:
        return ((faults & (x != 0), remedy) for faults, remedy in self.margin._refusals(x))

    def _estimate(self, x: Any, weights: Any) -> dict[str, Any]:
        xp, zero = namespace(x, weights), x == 0
        share, others = (weights * zero).sum(1), xp.where(zero, 0, weights)
        # The zeros have no weight, but must be replaced by a value that the inner family takes.
        filled = xp.where(zero, x.max(1, keepdims=True), x)
        inner = self.margin._estimate(filled, others / others.sum(1, keepdims=True))
        return inner | {"gate": xp.maximum(share * (0.8 if self._discrete else 1), 1e-9)}
