"""A probability carried with both of its tails, so that neither end is ever rounded away."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtail.special._elementary import log, log1mexp, log1p, log_eps, logit_of, magnitude, softplus
from jtail.special._normal import normal_from_logit, normal_logit
from jtail.special._store import stacked


class Tails(NamedTuple):
    """One probability u on several scales. The compiler drops the scales that go unused."""

    lower: Array  # log u
    upper: Array  # log(1 - u)
    logit: Array  # log(u / (1 - u))
    score: Array | None = None  # the normal quantile, kept when known to spare a round trip
    student: tuple[Array, Array] | None = None  # likewise, of draws: a df, and the root under it

    @classmethod
    def from_uniform(cls, u: Array) -> "Tails":
        return cls(log(u), log1p(-u), logit_of(u))

    @classmethod
    def from_logit(cls, logit: Array) -> "Tails":
        rest = softplus(-magnitude(logit))
        below = logit < 0
        return cls(jnp.where(below, logit, 0) - rest, jnp.where(below, 0, -logit) - rest, logit)

    @classmethod
    def from_log(cls, lower: Array) -> "Tails":
        # Where 1 - u has underflowed, stop at the smallest number so that gradients stay finite.
        lower = jnp.minimum(lower, -jnp.finfo(lower.dtype).tiny)
        upper = log1mexp(lower)
        return cls(lower, upper, lower - upper)

    @classmethod
    def from_loglog(cls, loglog: Array) -> "Tails":
        far = loglog < log_eps(loglog)
        lower = -jnp.exp(loglog)
        upper = jnp.where(far, loglog, log1mexp(jnp.where(far, -1, lower)))
        return cls(lower, upper, lower - upper)

    @classmethod
    def from_score(cls, score: Array) -> "Tails":
        return cls.from_logit(normal_logit(score))._replace(score=score)

    @classmethod
    def join(cls, parts: Sequence["Tails"], how: Callable[..., Array] = stacked) -> "Tails":
        """Stack (or concatenate) along the first axis."""
        return jax.tree.map(lambda *arrays: how(arrays), *_alike(parts))

    @classmethod
    def where(cls, condition: Array, first: "Tails", second: "Tails") -> "Tails":
        return jax.tree.map(lambda a, b: jnp.where(condition, a, b), *_alike([first, second]))

    @property
    def uniform(self) -> Array:
        return jnp.exp(self.lower)

    @property
    def loglog(self) -> Array:
        """log(-log u)."""
        far = self.upper < log_eps(self.upper)
        return jnp.where(far, self.upper, log(jnp.where(far, 1, -self.lower)))

    @property
    def normal_score(self) -> Array:
        return normal_from_logit(self.logit) if self.score is None else self.score

    def map(self, function: Callable[[Array], Array]) -> "Tails":
        """Reshape or index every scale alike."""
        return jax.tree.map(function, self)

    def row(self, index: int) -> "Tails":
        return self.map(lambda array: array[index])

    def flip(self, flips: bool | tuple[bool, ...] = True) -> "Tails":
        """1 - u: everywhere, or in the marked rows of the first axis."""
        if not np.any(flips):
            return self
        score = None if self.score is None else -self.score
        flipped = Tails(self.upper, self.lower, -self.logit, score)
        if np.all(flips):
            return flipped
        rows = jnp.asarray(flips).reshape(-1, *[1] * (self.logit.ndim - 1))
        return Tails.where(rows, flipped, self)


class GivenTails(Tails):
    """Made `from_uniform`, so 1 - u is never so small that log u would have lost it."""

    @property
    def loglog(self) -> Array:
        return log(-self.lower)


def _alike(parts: Sequence[Tails]) -> Sequence[Tails]:
    """Keep normal scores only if every part has them."""
    parts = [Tails(*part)._replace(student=None) for part in parts]
    if all(part.score is not None for part in parts):
        return parts
    return [part._replace(score=None) for part in parts]
