"""Every split of many samples at once, for a family with one free parameter.

Running sums of the log density and of its slope, at a few values of the parameter, give both for
any interval of rows. A cubic through the two values that bracket the maximum then locates it.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtail._batches import padded_length, to_host
from jtail._kernels import Kernel
from jtail._parameters import Correlation, Parameter
from jtail._types import Floats
from jtail.copulas import Copula
from jtail.inference._templates import free_count
from jtail.special._store import stored
from jtail.special._tails import Tails

_NODES = 16  # in one call of the kernel
_MOST_NODES = 4096
_IMPOSSIBLE = 1e6  # stands for minus infinity in sums, which must survive subtraction
_SOFT = 0.05  # how far beyond a closed end of the range the log scale has its pole
_GAP = 1e-7  # how near an open end the search goes
_LARGEST = 1e4  # as in any other search
_TOLERANCE = 1e-5  # of a refined log-likelihood


class Line(NamedTuple):
    """A scale y for the parameter, on which log densities are smooth."""

    name: str  # of the parameter
    low: float
    high: float
    poles: tuple[float, float]  # where y is infinite
    rough: tuple[float, float] | None  # where the support moves with the parameter
    kind: Parameter

    @classmethod
    def of(cls, family: Copula) -> "Line | None":
        """None unless the template's one free number is that which sets its dependence."""
        name = family._strength
        if name is None or free_count(family) != 1 or not np.isnan(getattr(family, name)).any():
            return None
        kind = family._parameters()[name]
        valid, rough = kind.valid, family._moving_support
        rough = rough if rough and valid.low < rough[0] else None
        low = rough[0] if rough else valid.low + _GAP * (not valid.has_low)
        high = valid.high - _GAP * (not valid.has_high)
        poles = low - (_SOFT if valid.has_low else _GAP), valid.high + _SOFT * valid.has_high
        return cls(name, max(low, -_LARGEST), min(high, _LARGEST), poles, rough, kind)

    def value(self, number: Any) -> Any:
        """The parameter, which for a correlation is a matrix."""
        return self.kind.value(np.asarray(number)[..., None])

    def number(self, params: dict[str, Any]) -> Any:
        return self.kind.numbers(params[self.name])[..., 0][()]

    def encode(self, value: Any) -> Any:
        below, above = self.poles
        if math.isinf(below):
            return np.arcsinh(value) if math.isinf(above) else -np.log(above - value)
        return np.log((value - below) / (1 if math.isinf(above) else above - value))

    def _value_and_slope(self, y: Any) -> tuple[Any, Any]:
        below, above = self.poles
        if math.isinf(below):
            return (
                (np.sinh(y), np.cosh(y)) if math.isinf(above) else (above - np.exp(-y), np.exp(-y))
            )
        if math.isinf(above):
            return below + np.exp(y), np.exp(y)
        share = 1 / (1 + np.exp(-y))
        return below + (above - below) * share, (above - below) * share * (1 - share)

    def decode(self, y: Any) -> Any:
        """The ends come back exactly."""
        first, last = self.ends
        inner = np.where(y >= last - 1e-12, self.high, self._value_and_slope(y)[0])
        return np.where(y <= first + 1e-12, self.low, inner)

    @property
    def ends(self) -> tuple[float, float]:
        return self.encode(self.low), self.encode(self.high)

    def nodes(self, near: float | None = None) -> Floats:
        """Values of y over the whole range; fewer, and closest at `near`, if the truth is known."""
        centre, width, count = (
            (0, 3, 3 * _NODES - 2) if near is None else (self.encode(near), 1, _NODES)
        )
        ends = np.arcsinh((np.array(self.ends) - centre) / width)
        nodes = centre + width * np.sinh(np.linspace(ends[0], ends[1], count))
        if self.rough:
            nodes = np.r_[self.encode(np.linspace(*self.rough, 2 * _NODES - 1)), nodes[1:]]
        return np.unique(nodes)


def _running(x: Array) -> Array:
    """Cumulative sums along the last axis, by products of blocks: XLA's own are slow on a CPU."""
    size = 16 if x.shape[-1] > 32 else x.shape[-1]  # which divides any padded length
    blocks = jnp.matmul(x.reshape(-1, size), np.triu(np.ones((size, size))), precision="highest")
    blocks = blocks.reshape(*x.shape[:-1], -1, size)
    if blocks.shape[-2] > 1:
        blocks += (_running(blocks[..., -1]) - blocks[..., -1])[..., None]
    return blocks.reshape(x.shape)


def _maxima(
    logits: Array, family: Copula, nodes: Array, rows: int, name: str
) -> tuple[Array, Array]:
    """The largest log-likelihood and its y, as [set, side, row]: up to that row, and after it.

    `nodes` holds y, the parameter, and its slope in y.
    """
    u = Tails.from_logit(jnp.moveaxis(logits, 1, 0)[:, None])
    kind = family._parameters()[name]
    u = u._replace(score=u.normal_score if isinstance(kind, Correlation) else None).map(stored)
    y, parameter, pace = nodes[..., None, None]

    def log_density(value: Array) -> Array:
        return family._with(**{name: stored(kind.value(value[..., None]))})._log_density(u)

    value, slope = map(stored, jax.jvp(log_density, (parameter,), (pace,)))
    fine, real = jnp.isfinite(value + slope), (jnp.arange(logits.shape[-1]) < rows)[None, None]
    inward = jnp.where(y < 0, _IMPOSSIBLE, -_IMPOSSIBLE)
    parts = jnp.where(fine, value, -_IMPOSSIBLE), jnp.where(fine, slope, inward)
    values, slopes = (stored(_running(jnp.where(real, part, 0))) for part in parts)

    def peak(side: Callable[[Array], Array]) -> tuple[Array, Array]:
        def at(sums: Array, node: Array) -> Array:
            return jnp.take_along_axis(side(sums), node[None], 0, mode="clip")[0]

        best, top = jnp.zeros(values.shape[1:], jnp.int32), side(values[0])
        for node in range(1, _NODES):  # written out, since XLA's argmax is slow
            best, top = (
                jnp.where(side(values[node]) > top, node, best),
                jnp.maximum(top, side(values[node])),
            )
        left = stored(jnp.clip(best - (at(slopes, stored(best)) <= 0), 0, _NODES - 2))
        start, width = nodes[0][left], jnp.diff(nodes[0])[left]
        ends = [stored(at(sums, left + step)) for step in (0, 1) for sums in (values, slopes)]
        value, place = _cubic_peak(ends[0], width * ends[1], ends[2], width * ends[3])
        return value, start + width * place

    before, after = peak(lambda sums: sums), peak(lambda sums: sums[..., -1:] - sums)
    return jnp.stack([before[0], after[0]], 1), jnp.stack([before[1], after[1]], 1)


def _cubic_peak(v0: Array, d0: Array, v1: Array, d1: Array) -> tuple[Array, Array]:
    """The maximum on [0, 1] of the cubic with these end values and slopes, and its place."""
    square, cube = 3 * (v1 - v0) - 2 * d0 - d1, d0 + d1 - 2 * (v1 - v0)
    inside = (d0 > 0) & (d1 <= 0) & (jnp.abs(v1 - v0) < _IMPOSSIBLE / 2)
    place = d0 / (jnp.sqrt(jnp.maximum(square * square - 3 * cube * d0, 0)) - square)
    place = jnp.where(inside, jnp.clip(place, 0, 1), v1 > v0)
    # Beside the edge of a support one slope is huge, and the cubic would overshoot the tangents.
    top = jnp.maximum(v0, v1)
    peak = jnp.minimum(
        v0 + place * (d0 + place * (square + place * cube)), top + jnp.minimum(d0, -d1)
    )
    return jnp.where(inside, peak, top), place


_compiled = Kernel(_maxima, "name", batched=1)


def maxima(family: Copula, line: Line, logits: Floats, nodes: Floats) -> tuple[Floats, Floats]:
    """`_maxima`, from logits[set, variable, row] and any number of nodes."""
    rows = logits.shape[-1]
    best: Any = None
    table = np.stack([nodes, line.decode(nodes), line._value_and_slope(nodes)[1]])
    padded = np.pad(logits, ((0, 0), (0, 0), (0, padded_length(rows) - rows)))
    for first in range(0, len(nodes) - 1, _NODES - 1):
        block = table[:, : first + _NODES][:, -_NODES:]
        found = to_host(_compiled(padded, family, block, rows, name=line.name))
        best = (
            [np.where(found[0] > best[0], *pair) for pair in zip(found, best, strict=True)]
            if best
            else found
        )
    return best[0][..., :rows], best[1][..., :rows]


def refined_maxima(
    family: Copula, line: Line, logits: Floats, wanted: Any
) -> tuple[Floats, Floats]:
    """With further nodes around the maxima that wanted[side, row] marks, until they settle."""
    nodes = line.nodes()
    value, y = maxima(family, line, logits, nodes)
    moving = np.broadcast_to(wanted, value.shape)
    for _ in range(8):
        # A maximum on a node may lie in the cell on either side of it.
        cells = np.r_[
            np.searchsorted(nodes, y[moving] - 1e-11), np.searchsorted(nodes, y[moving] + 1e-11)
        ]
        cells = np.unique(np.clip(cells, 1, len(nodes) - 1))
        finer = np.union1d(
            nodes, np.linspace(nodes[cells - 1], nodes[cells], 4, endpoint=False)[1:]
        )
        if not cells.size or len(finer) > _MOST_NODES:
            break
        last, (value, y), nodes = value, maxima(family, line, logits, finer), finer
        stuck = np.isin(y, nodes[1:-1])  # beside a value that the data rule out
        moving = wanted & ((np.abs(value - last) > _TOLERANCE) | stuck)
    return value, y
