"""Engle's dynamic conditional correlation, of the latent values of a Gaussian or t copula."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jtail._arrays import as_array, namespace
from jtail._compiled import compiled
from jtail._parameters import Chart, Parameter
from jtail._ranges import Range
from jtail._types import Floats
from jtail.special import _loops
from jtail.special._draws import Shape
from jtail.special._supply import Source
from jtail.special._tails import Tails
from jtail.volatility._dynamics import Parameters
from jtail.volatility._persistence import NOT_NEGATIVE, ComplexChart

_SOFT = 0.01  # It is added inside each log of the search, to keep that finite at its bound.
_MOST = 0.9999  # The limit of a + b. At 1, nothing would keep the matrix from turning singular.
_STRETCH = 8.0  # The logs are divided by it, which brings the curvature along them near 1.


class _Coordinates(ComplexChart):
    """The chart of (a, b): the logs of a's share of a + b, and of 1 - a - b."""

    size = 2

    def begin(self, start: Any, fixed: Any) -> tuple[Any, Any, Any, Any]:
        total = start.sum(1)
        rows = np.c_[start[:, 0] / total, _MOST - total], 0 * start, 0 * start + [0.9, _MOST]
        y, low, high = (np.log(row + _SOFT) / _STRETCH for row in rows)
        return y, low, high, None

    def decode(self, y: Any, anchor: Any) -> Any:
        share, rest = self.within(np.exp(_STRETCH * y) - _SOFT).T
        total = self.within(_MOST - rest)
        return np.stack([total * share, total * (1 - share)]).T

    def at_limit(self, numbers: Any) -> Any:
        a, b = numbers.T
        return np.c_[a < 1e-12, (a < 1e-12) | (a + b > _MOST - 1e-12) | (a > 9 * b - 1e-12)]


class DCC(Parameters):
    """Engle's dynamic conditional correlation: next Q = (1 - a - b) target + a z z' + b Q.

    A day's correlation is Q, scaled to a unit diagonal. `jtail.fit` makes one, given
    `correlation="dcc"`.

    Parameters
    ----------
    a, b : float
        The weights of the last day's news, and of its Q. Neither is negative, and their sum is
        below 1.
    target : array [series, series]
        The correlation matrix to which Q returns.
    state : array [series, series], optional
        The next day's Q. The default is `target`.

    Examples
    --------
    A day on which both series fall raises their correlation:

    >>> from jtail import volatility
    >>> model = volatility.DCC(a=0.05, b=0.9, target=[[1.0, 0.3], [0.3, 1.0]])
    >>> [round(float(corr[0, 1]), 3) for corr in model.filter([[-3.0, -3.0]])]
    [0.3, 0.525]
    """

    _root = "dcc."
    _kinds = {
        "a": Parameter(NOT_NEGATIVE, 1),
        "b": Parameter(NOT_NEGATIVE, 1),
        **dict.fromkeys(["target", "state", "_spread"]),
    }
    a: Any
    b: Any
    target: Any
    state: Any
    _spread: Any  # [series]: a copula's latent value is divided by this to give z

    def __init__(
        self, a: ArrayLike, b: ArrayLike, target: ArrayLike, state: ArrayLike | None = None
    ) -> None:
        self.a, self.b, self.target = as_array(a), as_array(b), as_array(target)
        self.state = self.target if state is None else as_array(state)
        self._spread = np.ones(np.shape(target)[:-1])
        for name, kind in self._parameters().items():
            kind.valid.check(getattr(self, name), name)
        Range(0, 1, has_low=True).check(self.a + self.b, "a + b")

    def _parameters(self) -> dict[str, Parameter]:
        return {name: kind for name, kind in self._kinds.items() if kind}

    def _charts(self) -> list[Chart]:
        return [_Coordinates()]

    @property
    def persistence(self) -> float | Floats | Array:
        """a + b: the share of Q's distance from `target` that is expected to last a day."""
        return self.a + self.b

    @property
    def corr(self) -> Floats | Array:
        """The next day's correlation matrix, as [series, series]."""
        sizes = namespace(self.state).linalg.diagonal(self.state) ** -0.5
        corr = self.state * sizes[..., None] * sizes[..., None, :]
        return namespace(corr).where(np.eye(corr.shape[-1], dtype=bool), 1, (corr + corr.mT) / 2)

    def _after(self, z: Any) -> DCC:
        """The model after the rows z[..., series, row]. One matrix product replaces a loop."""
        xp, rows = namespace(z, self.b), z.shape[-1]
        a, b = (xp.asarray(value)[..., None, None] for value in (self.a, self.b))
        weights = a * b ** xp.arange(rows - 1, -1, -1)
        rest = 1 - b**rows - weights.sum(-1, keepdims=True)
        return self._with(state=rest * self.target + b**rows * self.state + (z * weights) @ z.mT)

    @compiled()
    def filter(self, z: ArrayLike) -> Array:
        """The correlation matrix of each row, given the rows before it.

        Parameters
        ----------
        z : array [row, series]
            Standardised values, oldest first. The first row's Q is `state`.

        Returns
        -------
        array [row + 1, series, series]
            The last is that of the row after them.
        """

        def step(model: DCC, row: Array) -> tuple[DCC, Floats | Array]:
            return model._after(row[:, None]), model.corr

        last, each = _loops.scan(step, self, z)
        return jnp.concatenate([each, last.corr[None]])

    def _begin_paths(self, shape: Shape, horizon: int) -> Paths:
        """Paths that all start at `state`, with room for the news of each day but the last."""
        news = jnp.zeros((horizon - 1, len(self.state), *shape), self.state.dtype)
        return Paths(self.state, news)

    def _draw_day(self, copula: Any, paths: Paths, key: Source) -> tuple[Paths, Tails]:
        """One day on each path, from the family of `copula`.

        Each Q is a sum of squares, so a draw is the sum of their roots, each times uncorrelated
        values. No path then needs a matrix of its own, or a factor of one.
        """
        (shared, news), dim = paths, len(self.state)
        factor, tail = jnp.linalg.cholesky(shared), (slice(None), *[None] * (news.ndim - 2))
        sizes = jnp.sqrt(jnp.diagonal(shared)[tail] + (news * news).sum(0))

        def correlate(white: Array) -> Array:
            own = (news * white[dim:, None]).sum(0)
            return (jnp.tensordot(factor, white[:dim], 1, precision="highest") + own) / sizes

        u, latent = copula._draw_through(correlate, key, dim + len(news), news.shape[2:])
        newest = jnp.sqrt(self.a) * latent / self._spread[tail]
        shared = (1 - self.persistence) * self.target + self.b * shared
        return Paths(shared, jnp.concatenate([newest[None], jnp.sqrt(self.b) * news[:-1]])), u


class Paths(NamedTuple):
    """On each simulated path, Q is `shared` plus the sum of the outer squares of its `news`."""

    shared: Array  # [series, series]
    news: Array  # [day, series, *path], the newest first
