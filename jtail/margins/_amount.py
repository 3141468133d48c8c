"""What the laws of positive amounts share, such as claims and flows."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
from jax import Array

from jtail._arrays import namespace
from jtail._parameters import Limit, Positive
from jtail.margins._base import Margin, Refusal


class Concentration(Positive):
    """A shape that grows as the data's spread shrinks beside their size."""

    def ends(self, dtype: Any = float) -> tuple[float, float]:
        return 1e-4, 1e8


class Fading(Positive):
    """A shape that turns its family into a simpler one as it grows. `simpler` names that family."""

    moderate, simpler = 50.0, ""

    def limits(self, estimate: Any, rows: float) -> list[Limit]:
        meaning = f"it may as well be infinite: the {self.simpler} margin fits no worse"
        return [Limit(self.ends()[1], meaning)] if estimate**2 > rows / 50 else []


class Amount(Margin):
    """A law on the positive numbers, whose family gives the quantile of log X."""

    _abstract = True
    _bounded = True

    def _log_quantile(self, tails: Any, drawn: bool) -> Array:
        """The quantile of log X. `drawn` allows the quicker route that suffices for draws."""
        raise NotImplementedError

    def _from_tails(self, tails: Any) -> Array:
        return jnp.exp(self._log_quantile(tails, False))

    def _from_draws(self, tails: Any) -> Array:
        x = jnp.exp(self._log_quantile(tails, True))
        # A draw that underflowed to zero would have no density.
        return jnp.maximum(x, jnp.finfo(x.dtype).tiny)

    def _ends(self) -> tuple[Any, Any]:
        return 0.0, jnp.inf

    def _from_line(self, y: Array) -> tuple[Array, Array]:
        return jnp.exp(y), y

    def _to_line(self, x: Array) -> Array:
        return jnp.log(x)

    def _refusals(self, x: Any) -> Iterator[Refusal]:
        rule = "the {name} margin takes only positive values"
        yield x < 0, f"{rule}; correct that row, or choose another family"
        yield x == 0, rule + '; for zeros among them, choose "zeroinflated {name}"'


def log_moments(x: Any, weights: Any) -> tuple[Any, Any]:
    """The mean and the standard deviation of log x[set, row]."""
    xp = namespace(x, weights)
    logs = xp.log(x)
    mean = xp.vecdot(weights, logs)
    return mean, xp.sqrt(xp.vecdot(weights, (logs - mean[:, None]) ** 2))
