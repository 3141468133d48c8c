"""Integrals of a density generator g, of which nothing is known but that it is smooth.

Once some variables of a spherical law are known, and their squares sum to `square`, the `count`
others have a density like g(square + |z|^2). Each function here is one integral over their radius.
Lengths come over a unit, whose log is carried beside them, since heavy tails overflow any float.
"""

import itertools
import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import Chebyshev
from scipy import special

from jtail._batches import broadcasting
from jtail.special import _loops
from jtail.special._derivatives import value_and_slope
from jtail.special._elementary import LOG2, log, log1mexp, log_eps, log_large, magnitude
from jtail.special._quadrature import leading, legendre
from jtail.special._roots import find_root
from jtail.special._tails import Tails

# The range of asinh(log radius) that integrals cover. It is enough for tail indices of 0.04.
_WINDOW = math.asinh(-80), math.asinh(1000)
_STEPS = np.linspace(0, 1, 17)


class Length(NamedTuple):
    """value * exp(log_unit). The unit carries no derivatives."""

    value: Array
    log_unit: Array

    def over(self, log_unit: Array) -> Array:
        return self.value * jnp.exp(self.log_unit - log_unit)


class Generator(NamedTuple):
    """log g against t = log q: the family's own formula up to `edge`, and then a straight line."""

    family: Any
    edge: Array
    value: Array  # at the edge; NaN if the formula fails too soon for a line to stand in for it
    slope: Array
    power: Array  # the limit of the slope, or -inf if g falls faster than any power
    failure: Array  # the first t at which the formula overflows or fails

    def __call__(self, t: Array) -> Array:
        beyond = t > self.edge
        own = self.family._curve(jnp.where(beyond, self.edge, jnp.maximum(t, -2 * log_large(t))))
        return own + jnp.where(beyond, t - self.edge, 0) * self.slope + 0 * self.value


@jax.jit
@broadcasting
def generator_of(family: Any, like: Array) -> Generator:
    """Find where a family's formula for log g gives out, and the line that continues it.

    `like` has the type and the batch shape of the generator's parameters.
    """
    still, most, steps = lax.stop_gradient(family), 2 * log_large(like), leading(_STEPS, like)

    def zoom(ends: tuple[Array, Array]) -> tuple[Array, Array]:
        t = ends[0] + (ends[1] - ends[0]) * steps
        value, slope = value_and_slope(still._curve, t)
        fine = (jnp.abs(value) < math.exp(log_large(like))) & jnp.isfinite(slope)
        failure = jnp.where(fine, ends[1], t).min(0)
        return jnp.where(t < failure, t, ends[0]).max(0), failure

    last, failure = _loops.repeat(zoom, (like - 20, like + most), 4)
    # The slopes of a power times a slowly varying factor settle, as c + k / t does.
    t = last * leading([0.25, 0.125**0.5, 0.5, 1], like)
    values, (early, middle, late, _) = value_and_slope(still._curve, t)
    settles = (last > 25) & (
        jnp.abs(late - middle) <= 0.95 * jnp.abs(middle - early) + 1e-5 * jnp.abs(late)
    )
    sound = settles | (jnp.abs(values[-1]) > 1e4) | (failure > most - 1)
    edge = jnp.where(settles, last / 2, last)
    values, slopes = value_and_slope(family._curve, jnp.stack([edge / 2, edge]))
    power = jnp.where(settles, 2 * slopes[1] - slopes[0], -jnp.inf)
    return Generator(family, edge, jnp.where(sound, values[1], jnp.nan), slopes[1], power, failure)


class _Peak(NamedTuple):
    low: Array
    mode: Array
    high: Array
    is_cut: Array  # whether the window ends before the integrand does


def _find_peak(log_f: Callable[[Array], Array], like: Array) -> _Peak:
    """A coarse grid finds the ends, however many humps lie between; finer ones find the highest."""
    steps = leading(_STEPS, like)

    def zoom(ends: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], _Peak]:
        points, cell = ends[0] + (ends[1] - ends[0]) * steps, (ends[1] - ends[0]) / 16
        values = lax.stop_gradient(log_f(jnp.sinh(points)))
        top = values.max(0)
        live = values >= top + 1.25 * log_eps(top)
        mode = jnp.where(values == top, points, ends[1]).min(0)
        low = jnp.maximum(jnp.where(live, points, mode).min(0) - cell, ends[0])
        high = jnp.minimum(jnp.where(live, points, mode).max(0) + cell, ends[1])
        peak = _Peak(low, mode, high, values[-1] > top + 0.75 * log_eps(top))
        return (jnp.maximum(mode - cell, ends[0]), jnp.minimum(mode + cell, ends[1])), peak

    low, mode, high, is_cut = _loops.scan(zoom, (like + _WINDOW[0], like + _WINDOW[1]), None, 3)[1]
    mode = jnp.clip(mode[-1], low[0] + 1e-3, high[0] - 1e-3)
    return _Peak(jnp.sinh(low[0]), jnp.sinh(mode), jnp.sinh(high[0]), is_cut[0])


def _log_integral(log_f: Callable[[Array], Array], like: Array) -> tuple[Array, Array]:
    """The log of the integral of exp(log_f) over the whole line, and the integrand's mode.

    The nodes thin out geometrically on each side of the mode.
    """
    peak = _find_peak(log_f, like)
    spans = jnp.log1p(2 * jnp.stack([peak.mode - peak.low, peak.high - peak.mode]))
    sides = leading([-0.5, 0.5], like)

    def add(state: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[Any, None]:
        (top, total), t = state, spans * row[0]
        value = log_f(peak.mode + sides * (jnp.exp(t) - 1)) + t
        new = jnp.maximum(top, lax.stop_gradient(value))
        return (new, total * jnp.exp(top - new) + row[1] * jnp.exp(value - new)), None

    rule = legendre(64 if like.dtype == jnp.float64 else 32)
    start = jnp.full_like(spans, -jnp.inf), jnp.zeros_like(spans)
    tops, totals = _loops.scan(add, start, tuple(jnp.asarray(a, like.dtype) for a in rule))[0]
    top = tops.max(0)
    value = top + log((spans * totals * jnp.exp(tops - top)).sum(0) / 2)
    return jnp.where(peak.is_cut, jnp.nan, value), peak.mode


def _zeros(g: Generator, *arrays: Array) -> Array:
    return jnp.zeros(jnp.broadcast_shapes(g.edge.shape, *map(jnp.shape, arrays)), g.edge.dtype)


def _split(y: Array) -> tuple[Array, Array, Array]:
    """exp(y) and 1, both over the larger of them, and the log of that."""
    small = jnp.exp(-jnp.abs(y))
    return jnp.where(y < 0, small, 1), jnp.where(y < 0, 1, small), jnp.maximum(y, 0)


def log_height(g: Generator, square: Array, log_unit: Array) -> Array:
    """log g(square unit^2). The floor keeps a generator with a pole or a cusp at 0 finite."""
    return g(2 * log_unit + log(square + math.exp(-log_large(square))))


@jax.jit
@broadcasting
def log_mass(g: Generator, count: Any, square: Array, log_unit: Array) -> tuple[Array, Array]:
    """The log of the integral of s^(count - 1) g(square + s^2), and that of a typical s."""
    lift = lax.stop_gradient(log(jnp.maximum(square, 1)) / 2)
    square, log_unit = square * jnp.exp(-2 * lift), log_unit + lift

    def log_f(y: Array) -> Array:
        s, one, extra = _split(y)
        return count * y + log_height(g, square * one * one + s * s, log_unit + extra)

    value, mode = _log_integral(log_f, _zeros(g, square, log_unit))
    return value + count * log_unit, mode + log_unit


@cache
def _cap_series(count: int) -> list[float]:
    """The Chebyshev series, in 2 z - 1, of log(P(U_1 > z) / (1 - z^2)^a).

    U is uniform on the sphere in `count` dimensions, and a = (count - 1) / 2.
    """
    a, k = (count - 1) / 2, np.arange(1000)[:, None]

    def exact(z: Any) -> Any:
        series = 1 + np.cumprod((2 * a + k) / (a + 1 + k) * (1 - z) / 2, 0).sum(0)
        return np.log(series / a) - 2 * a * LOG2 - special.betaln(a, a)

    terms = Chebyshev.interpolate(exact, 80, [0, 1]).coef
    return terms[: np.flatnonzero(np.abs(terms) < 2e-14)[0] + 1].tolist()


def _cap_terms(count: Any, most: int, dtype: Any) -> list[Any] | None:
    """`_cap_series`, or None for a single variable. A traced count is at most `most`."""
    if isinstance(count, int):
        return None if count == 1 else _cap_series(count)
    rows = [[-LOG2], *map(_cap_series, range(2, most + 1))]
    table = np.array(list(itertools.zip_longest(*rows, fillvalue=0.0)))
    return list(jnp.asarray(table, dtype)[:, count - 1])


def _log_cap(series: list[Any], z: Array) -> Array:
    first, *terms = series
    w, near, far = 2 * z - 1, jnp.zeros_like(z), jnp.zeros_like(z)
    for term in terms[::-1]:
        near, far = term + 2 * w * near - far, near
    return first + w * near - far


@jax.jit
@broadcasting
def _logit(
    g: Generator, count: Any, square: Array, log_unit: Array, cap: Any, x: Length, mass: Any
) -> Array:
    size = lax.stop_gradient(x.log_unit + log(jnp.maximum(magnitude(x.value), 1)))
    shared = jnp.maximum(size, log_unit)
    square, cut = square * jnp.exp(2 * (log_unit - shared)), magnitude(x.over(shared))

    def log_f(y: Array) -> Array:  # at the radius cut + exp(y), times the share beyond the cut
        s, one, extra = _split(y)
        c = cut * one
        height = y + log_height(g, square * one * one + (c + s) ** 2, shared + extra)
        if cap is None:
            return height - LOG2
        return height + (count - 1) / 2 * (y + extra + log(2 * c + s)) + _log_cap(cap, c / (c + s))

    tail = _log_integral(log_f, _zeros(g, square, cut))[0] + count * shared - mass
    tail = jnp.minimum(tail, -LOG2 / 2)  # which only rounding can pass, where log g is vast
    return jnp.where(x.value < 0, -1, 1) * (log1mexp(tail) - tail)


class Coordinate:
    """The law of one of the `count` unknown variables. A traced `count` is at most `most`."""

    def __init__(
        self, g: Generator, count: Any, square: Array, log_unit: Array, most: int = 0
    ) -> None:
        cap, count = _cap_terms(count, most, square.dtype), jnp.asarray(count, square.dtype)
        self._law = g, count, square, log_unit, cap
        self.log_mass, radius = log_mass(g, count, square, log_unit)
        self._log_scale = radius - jnp.log(count) / 2

    def logit(self, x: Length) -> Array:
        """The logit of the cdf at x."""
        return _logit(*self._law, x, self.log_mass)

    def quantile(self, logit: Array) -> Length:
        return _quantile(self._law, logit, self.log_mass, self._log_scale)


@jax.jit
@broadcasting
def _quantile(law: tuple[Any, ...], logit: Array, mass: Any, scale: Any) -> Length:
    def length(y: Array) -> Length:  # sinh(y), on which both light and heavy tails are gentle
        extra = lax.stop_gradient(jnp.abs(y))
        return Length((jnp.exp(y - extra) - jnp.exp(-y - extra)) / 2, scale + extra)

    def miss(y: Array) -> Array:
        found = _logit(*law, length(y), mass)
        return jnp.arcsinh(found / 2) - jnp.arcsinh(logit / 2)

    start = jnp.arcsinh(Tails.from_logit(lax.stop_gradient(logit)).normal_score)
    start += 0 * lax.stop_gradient(mass)  # NaN, if the generator is at fault
    tolerance = 1e-10 if logit.dtype == jnp.float64 else 1e-5
    return length(find_root(miss, start, -1e5, 1e5, tolerance))


class RadiusTable(NamedTuple):
    """The law of the whole radius, at knots on the first axis. Draws need no root from it."""

    log_radius: Array
    logit: Array
    slope: Array  # of the log radius in the logit
    log_mass: Array

    def log_quantile(self, logit: Array) -> Array:
        """The log radius at which the cdf has this logit, by cubic interpolation between knots."""
        cells, batch = len(self.logit) - 1, self.logit.shape[1:]
        members = np.arange(math.prod(batch), dtype=np.int32).reshape(batch)

        def at(table: Array, knot: Array) -> Array:
            return table.reshape(len(table), -1)[knot, members]

        def halve(knot: Array, step: Array) -> tuple[Array, None]:
            return jnp.where(at(self.logit, knot + step) <= logit, knot + step, knot), None

        logit = jnp.clip(logit, self.logit[0], self.logit[-1])
        steps = cells >> jnp.arange(1, cells.bit_length(), dtype=jnp.int32)
        knot = _loops.scan(halve, jnp.zeros(logit.shape, jnp.int32), steps)[0]
        (y, start, first), (next_y, end, second) = (
            [at(table, knot + side) for table in self[:3]] for side in (0, 1)
        )
        rise, run = next_y - y, end - start
        p = (logit - start) / run
        return (
            y
            + p * rise
            + p * (1 - p) * ((1 - p) * (first * run - rise) - p * (second * run - rise))
        )


@jax.jit(static_argnums=1)
@broadcasting
def radius_table(g: Generator, count: int) -> RadiusTable:
    like = _zeros(g)

    def log_f(y: Array) -> Array:
        return count * y + g(2 * y)

    peak = _find_peak(log_f, like)
    low, high = (jnp.arcsinh(4 * (end - peak.mode)) for end in (peak.low, peak.high))
    cells = 2 + (2048 if like.dtype == jnp.float64 else 512)
    nodes, weights = legendre(3)
    # Each cell's Gauss nodes, and last its right end.
    places = (np.arange(cells) + np.r_[nodes, 1][:, None]) / cells
    t = low + (high - low) * leading(places.ravel(), like).reshape(4, cells, *[1] * like.ndim)
    y = peak.mode + jnp.sinh(t) / 4
    heights = log_f(y)
    widths = leading(weights, t[0]) * jnp.cosh(t[:3]) * (high - low) / (4 * cells)
    # The floor, far below any draw, keeps the dead knots' slopes finite.
    top, floor = lax.stop_gradient(heights.max((0, 1))), 2 * log_eps(like)
    heights = jnp.exp(jnp.maximum(heights - top, floor))
    masses = (widths * heights[:3]).sum(0)
    below, above = jnp.cumsum(masses, 0)[:-1], lax.cumsum(masses, 0, reverse=True)[1:]
    slope = below * above / (masses.sum(0) * heights[3, :-1])
    return RadiusTable(y[3, :-1], log(below) - log(above), slope, top + log(masses.sum(0)))
