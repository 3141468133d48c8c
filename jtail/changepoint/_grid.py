"""Every split of many samples at once, for a family with one free parameter.

Running sums of the log density and of its slope, at a few values of the parameter, give both for
any interval of rows. A cubic through the two values that bracket the maximum then locates it.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtail._arrays import take
from jtail._batches import batch_of, chunks, to_host
from jtail._kernels import Kernel
from jtail._parameters import Correlation, Parameter
from jtail._types import Floats
from jtail.copulas import Copula
from jtail.inference._templates import free_count
from jtail.special._store import stored
from jtail.special._tails import Tails

_NODES = 16  # One call of the kernel tries this many values of the parameter.
_BLOCK = 16  # One matrix product gives the running sums of this many rows.
_LANE = 128  # A sample is padded to a multiple of this many rows.
_TILE = 2**14  # One call takes this many values, unless one sample has more.
_MOST_NODES = 4096
IMPOSSIBLE = 1e6  # Its negative stands for minus infinity in sums, which must survive subtraction.
_SOFT = 0.05  # The log scale has its pole this far beyond a closed end of the range.
_GAP = 1e-7  # The search stops this far short of an open end.
_TOLERANCE = 1e-5  # A maximum has settled once further nodes move it by less than this.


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
        return cls(name, max(low, kind.ends()[0]), min(high, kind.ends()[1]), poles, rough, kind)

    def value(self, number: Any) -> Any:
        """The parameter, which for a correlation is a matrix."""
        return self.kind.value(np.asarray(number)[..., None])

    def number(self, params: dict[str, Any]) -> Any:
        """The inverse of `value`, from parameters by name."""
        return self.kind.numbers(params[self.name])[..., 0][()]

    def encode(self, value: Any) -> Any:
        """The y of a value of the parameter."""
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
        """The parameter's value at y. The ends of the range come back exactly."""
        first, last = self.ends
        inner = np.where(y >= last - 1e-12, self.high, self._value_and_slope(y)[0])
        return np.where(y <= first + 1e-12, self.low, inner)

    @property
    def ends(self) -> tuple[float, float]:
        """The lowest and the highest y."""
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


def _maxima(
    logits: Array, real: Array, owners: Array, family: Copula, nodes: Array, name: str
) -> tuple[Array, Array]:
    """The largest log-likelihood and its y, as [tile, side, lane, row]: up to that row, and after.

    Samples lie end to end in logits[tile, variable, lane, row], so that one program serves every
    length. `real` marks the rows that are no padding, and owners[tile, lane] numbers the samples.
    `nodes` holds y, the parameter, and its slope in y.
    """
    tiles, dim, lanes, _ = logits.shape
    u = Tails.from_logit(jnp.moveaxis(logits, 1, 0).reshape(dim, 1, tiles, -1))
    kind = family._parameters()[name]
    u = u._replace(score=u.normal_score if isinstance(kind, Correlation) else None).map(stored)
    y, parameter, pace = nodes[..., None, None]

    def log_density(value: Array) -> Array:
        return family._with(**{name: stored(kind.value(value[..., None]))})._log_density(u)

    value, slope = map(stored, jax.jvp(log_density, (parameter,), (pace,)))
    fine, inward = jnp.isfinite(value + slope), jnp.where(y < 0, IMPOSSIBLE, -IMPOSSIBLE)
    same = owners[:, :, None] == owners[:, None]

    def running(part: Array) -> tuple[Array, Array]:
        """The sums up to each row of a sample, and after it. XLA's own cumsum is slow."""
        blocks = jnp.where(real.reshape(1, tiles, -1), part, 0).reshape(-1, _BLOCK)
        within = jnp.matmul(blocks, np.triu(np.ones((_BLOCK, _BLOCK))), precision="highest")
        within = within.reshape(_NODES, tiles, lanes, -1, _BLOCK)
        upto = stored(within[..., -1]).cumsum(-1)
        earlier, whole = (
            (upto[..., -1:] * mask).sum(2)[..., None] for mask in (jnp.triu(same, 1), same)
        )
        offset = earlier + upto - within[..., -1]
        return within + stored(offset)[..., None], stored(whole - offset)[..., None] - within

    def peak(values: Array, slopes: Array) -> tuple[Array, Array]:
        # The loops over nodes are written out, since XLA's argmax and gather are slow.
        def at(rows: Array, node: Array) -> Array:
            found = rows[0]
            for k in range(1, _NODES):
                found = jnp.where(node == k, rows[k], found)
            return found

        best, top = jnp.zeros_like(values[0]), values[0]
        for k in range(1, _NODES):
            best, top = jnp.where(values[k] > top, k, best), jnp.maximum(top, values[k])
        best = stored(best)
        left = stored(jnp.clip(best - (at(slopes, best) <= 0), 0, _NODES - 2))
        start, width = at(nodes[0], left), stored(at(jnp.roll(nodes[0], -1) - nodes[0], left))
        ends = [stored(at(sums, left + step)) for step in (0, 1) for sums in (values, slopes)]
        value, place = _cubic_peak(ends[0], width * ends[1], ends[2], width * ends[3])
        return value, start + width * place

    sums = running(jnp.where(fine, value, -IMPOSSIBLE)), running(jnp.where(fine, slope, inward))
    before, after = map(peak, *sums)
    value, y = (
        jnp.stack(sides, 1).reshape(tiles, 2, lanes, _LANE)
        for sides in zip(before, after, strict=True)
    )
    return value, y


def _cubic_peak(v0: Array, d0: Array, v1: Array, d1: Array) -> tuple[Array, Array]:
    """The maximum on [0, 1] of the cubic with these end values and slopes, and its place."""
    square, cube = 3 * (v1 - v0) - 2 * d0 - d1, d0 + d1 - 2 * (v1 - v0)
    inside = (d0 > 0) & (d1 <= 0) & (jnp.abs(v1 - v0) < IMPOSSIBLE / 2)
    place = d0 / (jnp.sqrt(jnp.maximum(square * square - 3 * cube * d0, 0)) - square)
    place = jnp.where(inside, jnp.clip(place, 0, 1), v1 > v0)
    # Beside the edge of a support one slope is huge, and the cubic would overshoot the tangents.
    top = jnp.maximum(v0, v1)
    peak = jnp.minimum(
        v0 + place * (d0 + place * (square + place * cube)), top + jnp.minimum(d0, -d1)
    )
    return jnp.where(inside, peak, top), place


_compiled = Kernel(_maxima, "name", batched=3)


def _layout(dim: int, rows: int) -> tuple[int, int]:
    """The lanes in a sample, and in a tile."""
    each = -(-rows // _LANE)
    return each, max(_TILE // (dim * _LANE), 1 << (each - 1).bit_length())


def samples_in_tile(dim: int, rows: int) -> int:
    each, lanes = _layout(dim, rows)
    return lanes // each


def maxima(family: Copula, line: Line, logits: Floats, nodes: Floats) -> tuple[Floats, Floats]:
    """`_maxima` as [set, side, row], from logits[set, variable, row] and any number of nodes."""
    sets, dim, rows = logits.shape
    each, lanes = _layout(dim, rows)
    if sets == 1 and each == 1:  # One short sample would waste nearly all of a tile.
        lanes = 1
    together = lanes // each
    tiles, used = -(-sets // together), together * each

    def laid_out(x: Any) -> Any:
        """[tile, variable, lane, row], with zeros for padding."""
        x = np.pad(x, ((0, tiles * together - sets), (0, 0), (0, each * _LANE - rows)))
        x = (
            x.reshape(tiles, together, -1, each, _LANE)
            .swapaxes(1, 2)
            .reshape(tiles, -1, used, _LANE)
        )
        return np.pad(x, ((0, 0), (0, 0), (0, lanes - used), (0, 0)))

    owners = np.tile(np.arange(lanes) // each, (tiles, 1))
    data = laid_out(logits), laid_out(np.ones((sets, 1, rows), bool))[:, 0], owners
    table = np.stack([nodes, line.decode(nodes), line._value_and_slope(nodes)[1]])

    def of_tiles(places: Any) -> Floats:
        own, best = take(data, places), None
        for first in range(0, len(nodes) - 1, _NODES - 1):
            block = table[:, : first + _NODES][:, -_NODES:]
            found = np.array(to_host(_compiled(*own, family, block, name=line.name)))
            best = found if best is None else np.where(found[0] > best[0], found, best)
        return np.asarray(best)

    best = np.concatenate(list(map(of_tiles, chunks(tiles, batch_of(1)))), 1)[:, :tiles]
    best = best[:, :, :, :used].reshape(2, tiles, 2, together, -1).swapaxes(2, 3)
    value, y = best.reshape(2, tiles * together, 2, -1)[:, :sets, :, :rows]
    return value, y


def refined_maxima(
    family: Copula, line: Line, logits: Floats, wanted: Any
) -> tuple[Floats, Floats]:
    """`maxima`, with nodes added around those that wanted[side, row] marks until they settle."""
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
        # A maximum stays on an inner node if it lies beside a value that the data rule out.
        stuck = np.isin(y, nodes[1:-1])
        moving = wanted & ((np.abs(value - last) > _TOLERANCE) | stuck)
    return value, y
