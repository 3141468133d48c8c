"""Margins that take their shape from a sample."""

from __future__ import annotations

import math
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints
from scipy.special import ndtr, softmax

from jtail._batches import padded_length
from jtail._compiled import compiled
from jtail._frames import as_table
from jtail._parameters import Location, Scale
from jtail._ranges import Range
from jtail._types import Data, Floats
from jtail.margins._base import Heaviness, Margin
from jtail.margins._extreme import GPD
from jtail.special._elementary import log
from jtail.special._quadrature import leading, legendre
from jtail.special._tails import Tails

_KNOTS = 65  # The cdf of a spliced law's body is a cubic between this many knots.


class Sampled(Margin):
    """The law of `loc` + `scale` Z, where Z has a shape that was built on the host from data."""

    _abstract = True
    _bounded = True
    arg_constraints = {"loc": constraints.real, "scale": constraints.positive}
    _kinds = {"loc": Location, "scale": Scale}
    loc: Array
    scale: Array

    def _build(self, data: Any, **options: Any) -> None:
        """The constructor's work: check one series of a user's, and take the shape from it."""
        table = as_table(data, "the data")
        if len(table.names) > 1:
            raise ValueError(
                f"{type(self).__name__} takes one series, not {len(table.names)} columns"
            )
        table.need_rows(self._fewest(**options), f"the {type(self).__name__} margin")
        table.need_variation()
        fields, usable = self._shape_of(table.values.T, **options)
        if not usable[0]:
            raise ValueError(
                f"column {table.names[0]!r} has too many equal values for {type(self).__name__}"
            )
        super().__init__(
            (), None, loc=0.0, scale=1.0, **{name: field[0] for name, field in fields.items()}
        )

    @classmethod
    def _fewest(cls) -> int:
        """The fewest rows that a sample may have."""
        return 2

    @classmethod
    def _shape_of(cls, samples: Floats) -> tuple[dict[str, Floats], Any]:
        """From samples[set, row]: the fields of each, and whether it could be built."""
        raise NotImplementedError

    @classmethod
    def _batch_of(cls, samples: Floats) -> tuple[Self, Any]:
        """A law for each of samples[set, row], as one batch, and whether each could be built."""
        fields, usable = cls._shape_of(samples)
        return cls._make((), **fields)._unmoved((len(samples),)), usable

    def _unmoved(self, batch: tuple[int, ...]) -> Self:
        """The same shape with a `loc` of 0 and a `scale` of 1, in this batch shape."""
        return self._with(loc=np.zeros(batch), scale=np.ones(batch))

    def _own_loglik(self, sample: Floats) -> float:
        """The log likelihood of the law's own sample, padded so that lengths share a program."""
        padded = np.resize(sample, padded_length(len(sample)))
        return float(np.asarray(self.log_prob(padded))[: len(sample)].sum())

    def _describe(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.gather_pytree_data_fields()}


def _at(table: Array, index: Array) -> Array:
    """table[*batch, index], where `index` ends with the batch."""
    if table.ndim == 1:
        return table[index]
    index = jnp.broadcast_to(index, jnp.broadcast_shapes(index.shape, table.shape[:-1]))
    return jnp.take_along_axis(
        table[(None,) * (index.ndim + 1 - table.ndim)], index[..., None], -1
    )[..., 0]


def _segment(table: Array, x: Array, side: str = "right") -> Array:
    """The k at which table[k] <= x < table[k + 1], kept within the table."""

    def search(row: Array, x: Array) -> Array:
        return jnp.searchsorted(row, x, side)

    each = search if table.ndim == 1 else jnp.vectorize(search, signature="(n),()->()")
    return jnp.clip(each(table, x) - 1, 0, table.shape[-1] - 2)


class Empirical(Sampled):
    """The sample's own law, made continuous: its cdf joins the points (x_(i), i / (n + 1)).

    It ends one average gap beyond the data, so it can say nothing of worse days than those seen.
    `mean` and `variance` are those of this law, and so differ a little from the sample's.

    Parameters
    ----------
    data : array [row] or a table of one column
        At least two concrete values, not all equal and none missing. Their order does not matter.

    Attributes
    ----------
    knots : array [row + 2]
        The sorted sample, between the two ends of the support.
    loc, scale : float
        A shift and a stretch of the knots. They are 0 and 1 unless a filter has moved the law.
    """

    pytree_data_fields = ("knots",)
    knots: Array

    def __init__(self, data: Data) -> None:
        self._build(data)

    @classmethod
    def _shape_of(cls, samples: Floats) -> tuple[dict[str, Floats], Any]:
        ordered, gap = np.sort(samples), np.ptp(samples, 1, keepdims=True) / samples.shape[1]
        return {"knots": np.c_[ordered[:, :1] - gap, ordered, ordered[:, -1:] + gap]}, gap[:, 0] > 0

    def _ends(self) -> tuple[Any, Any]:
        first, last = self.knots[..., 0], self.knots[..., -1]
        return self.loc + self.scale * first, self.loc + self.scale * last

    @compiled()
    def _moments(self) -> tuple[Array, Array]:
        # The law is an even mixture of uniform laws, one on each gap between knots.
        widths = jnp.diff(self.knots)
        middles = self.knots[..., :-1] + widths / 2
        mean = self.loc + self.scale * middles.mean(-1)
        variance = self.scale**2 * (middles.var(-1) + (widths**2).mean(-1) / 12)
        return mean, jnp.broadcast_to(variance, mean.shape)

    def _place(self, x: Array, side: str) -> tuple[Array, Array]:
        """The fractional rank of x, and the width of its gap."""
        z = (x - self.loc) / self.scale
        k = _segment(self.knots, z, side)
        start, width = _at(self.knots, k), _at(self.knots, k + 1) - _at(self.knots, k)
        return k + (z - start) / width, width

    def _log_density(self, x: Array) -> Array:
        return -log(self._place(x, "right")[1] * self.scale * (self.knots.shape[-1] - 1))

    def _own_loglik(self, sample: Floats) -> float:
        knots = np.asarray(self.knots)
        widths = np.diff(knots)[np.searchsorted(knots, sample, "right") - 1]
        return float(-np.log(widths * (len(knots) - 1)).sum())

    def _to_tails(self, x: Array) -> Tails:
        # Tied values share the middle of their ranks.
        rank = (self._place(x, "left")[0] + self._place(x, "right")[0]) / 2
        return Tails.from_uniform(rank / (self.knots.shape[-1] - 1))

    def _from_tails(self, tails: Tails) -> Array:
        rank = tails.uniform * (self.knots.shape[-1] - 1)
        k = jnp.clip(jnp.floor(rank).astype(jnp.int32), 0, self.knots.shape[-1] - 2)
        start = _at(self.knots, k)
        return self.loc + self.scale * (start + (rank - k) * (_at(self.knots, k + 1) - start))


class Spliced(Sampled):
    """A kernel-smoothed body, with a GPD for the share `tail` of the data at each end.

    The cdf is continuous; the density may jump at the two thresholds. `lower` and `upper` are the
    GPDs of -X and of X beyond them, from Zhang and Stephens's estimator.

    Parameters
    ----------
    data : array [row] or a table of one column
        At least 10 / `tail` concrete values, none missing. Their order does not matter.
    tail : float
        The share of the rows in each tail, above 0 and at most 0.4.

    Attributes
    ----------
    thresholds, scales, shapes : array [2]
        Where the lower and the upper tail begin, and the scale and xi of their GPDs.
    levels : array [knot]
        The cdf at evenly spaced knots between the thresholds.
    slopes : array [knot]
        The slope of the cdf there, as its rise per knot.
    loc, scale : float
        A shift and a stretch of that shape. They are 0 and 1 unless a filter has moved the law.

    Examples
    --------
    Unlike `Empirical`, it gives a chance to values far beyond the data:

    >>> import numpy as np
    >>> from jtail import margins
    >>> x = np.random.default_rng(0).standard_t(4, 1000)
    >>> law = margins.Spliced(x)
    >>> round(float(law.upper.xi), 2), bool(law.sf(2 * x.max()) > 0)
    (0.24, True)
    """

    pytree_data_fields = ("thresholds", "scales", "shapes", "levels", "slopes")
    thresholds: Array
    scales: Array
    shapes: Array
    levels: Array
    slopes: Array

    def __init__(self, data: Data, tail: float = 0.1) -> None:
        Range(0, 0.4, has_high=True).check(tail, "tail")
        self._build(data, tail=tail)

    @classmethod
    def _fewest(cls, tail: float = 0.1) -> int:
        return math.ceil(10 / tail)  # Each tail then has ten exceedances.

    @classmethod
    def _shape_of(cls, samples: Floats, tail: float = 0.1) -> tuple[dict[str, Floats], Any]:
        with np.errstate(all="ignore"):  # A sample that gives NaN is reported as unusable.
            rows = [_splice(sample, tail) for sample in np.sort(samples)]
        fields = dict(
            zip(cls.pytree_data_fields, map(np.array, zip(*rows, strict=True)), strict=True)
        )
        return fields, np.all([np.isfinite(field).all(1) for field in fields.values()], 0)

    def _tail(self, side: int) -> GPD:
        """The GPD of the lower tail, mirrored, for side 0, and that of the upper tail for 1."""
        loc = (2 * side - 1) * (self.loc + self.scale * self.thresholds[..., side])
        return GPD._make(
            (), loc=loc, scale=self.scale * self.scales[..., side], xi=self.shapes[..., side]
        )

    @property
    def lower(self) -> GPD:
        """The law of -X, given that X is in the lower tail."""
        return self._tail(0)

    @property
    def upper(self) -> GPD:
        """The law of X, given that it is in the upper tail."""
        return self._tail(1)

    def _ends(self) -> tuple[Any, Any]:
        return -self.lower._ends()[1], self.upper._ends()[1]

    def _inside(self, x: Array) -> tuple[Array, Array, Array]:
        low, high = self._ends()
        return x <= low, x >= high, jnp.where((x <= low) | (x >= high), self.upper.loc, x)

    def _heaviness(self) -> Heaviness:
        return self.upper._heaviness()._replace(lower_index=self.lower._heaviness().upper_index)

    @property
    def _step(self) -> Array:
        """The distance between knots. The lower law is mirrored, so its `loc` is added."""
        return (self.upper.loc + self.lower.loc) / (_KNOTS - 1)

    def _cubic(self, k: Array, t: Array) -> tuple[Array, Array]:
        """The cdf and its slope, a share t of the way through segment k."""
        start, first, last = _at(self.levels, k), _at(self.slopes, k), _at(self.slopes, k + 1)
        rise = _at(self.levels, k + 1) - start
        b, c = 3 * rise - 2 * first - last, first + last - 2 * rise
        return start + t * (first + t * (b + t * c)), first + t * (2 * b + 3 * t * c)

    def _body(self, x: Array) -> tuple[Array, Array]:
        """`_cubic` at x, or at the nearer threshold if x is in a tail."""
        place = jnp.clip((x + self.lower.loc) / self._step, 0, _KNOTS - 1)
        k = jnp.minimum(jnp.floor(place).astype(jnp.int32), _KNOTS - 2)
        return self._cubic(k, place - k)

    @compiled()
    def _moments(self) -> tuple[Array, Array]:
        # The body's density is quadratic between knots, so three of Gauss's nodes there are exact.
        like = jnp.zeros(self.batch_shape, self.levels.dtype)
        t, weights = (leading(np.tile(own, _KNOTS - 1), like) for own in legendre(3))
        k = leading(np.repeat(np.arange(_KNOTS - 1), 3), like)
        masses = weights * self._cubic(k.astype(jnp.int32), t)[1]
        x = (k + t) * self._step - self.lower.loc
        low, high = self.levels[..., 0], 1 - self.levels[..., -1]
        mean = (masses * x).sum(0) - low * self.lower.mean + high * self.upper.mean
        variance = (masses * (x - mean) ** 2).sum(0)
        variance += low * (self.lower.variance + (self.lower.mean + mean) ** 2)
        variance += high * (self.upper.variance + (self.upper.mean - mean) ** 2)
        return mean, jnp.where(self.shapes.max(-1) < 0.5, variance, jnp.inf)

    def _pieces(self, x: Array, beyond: Any) -> tuple[Array, Array, Array, Array]:
        """Where x is in each tail, and log(the tail's share) + beyond(its GPD, x) for each."""
        low, high = -x > self.lower.loc, x > self.upper.loc
        lower = log(self.levels[..., 0]) + beyond(self.lower, jnp.where(low, -x, self.lower.loc))
        upper = log(1 - self.levels[..., -1]) + beyond(
            self.upper, jnp.where(high, x, self.upper.loc)
        )
        return low, high, lower, upper

    def _log_density(self, x: Array) -> Array:
        low, high, lower, upper = self._pieces(x, GPD._log_density)
        return jnp.where(low, lower, jnp.where(high, upper, log(self._body(x)[1] / self._step)))

    def _to_tails(self, x: Array) -> Tails:
        low, high, lower, upper = self._pieces(x, lambda law, x: -law._reduced(x)[0])
        inner = Tails.where(
            high, Tails.from_log(upper).flip(), Tails.from_uniform(self._body(x)[0])
        )
        return Tails.where(low, Tails.from_log(lower), inner)

    def _from_tails(self, tails: Tails) -> Array:
        first, last = self.levels[..., 0], self.levels[..., -1]
        p = jnp.clip(tails.uniform, first, last)
        k = _segment(self.levels, p)
        t = (p - _at(self.levels, k)) / (_at(self.levels, k + 1) - _at(self.levels, k))
        for _ in range(5):  # The cubic is nearly a line, so a few of Newton's steps suffice.
            value, slope = self._cubic(k, t)
            t = jnp.clip(t - (value - p) / slope, 0, 1)
        depths = log(first) - tails.lower, log(1 - last) - tails.upper
        lower, upper = (
            law._from_reduced(jnp.maximum(y, 0))
            for law, y in zip((self.lower, self.upper), depths, strict=True)
        )
        return jnp.where(
            depths[0] > 0,
            -lower,
            jnp.where(depths[1] > 0, upper, (k + t) * self._step - self.lower.loc),
        )


def _splice(ordered: Floats, tail: float) -> tuple[Any, ...]:
    """The fields of `Spliced`, from one sorted sample."""
    rows = len(ordered)
    thresholds = ordered[[int(tail * rows + 1e-9), -1 - int(tail * rows + 1e-9)]]
    excesses = (
        thresholds[0] - ordered[ordered < thresholds[0]][::-1],
        ordered[ordered > thresholds[1]] - thresholds[1],
    )
    scales, shapes = zip(*map(_zhang_stephens, excesses), strict=True)

    knots = np.linspace(thresholds[0], thresholds[1], _KNOTS)
    step = knots[1] - knots[0]
    # This is Silverman's bandwidth, widened where the knots could not resolve it.
    width = max(
        0.9 * np.subtract(*ordered[[3 * rows // 4, rows // 4]]) / 1.349 * rows**-0.2, 2 * step
    )
    z = (knots[:, None] - ordered) / width
    # A trace of a uniform law keeps the cdf rising across any gap in the data.
    cdf = ndtr(z).mean(1) + 1e-6 * np.arange(_KNOTS)
    slopes = np.exp(-z * z / 2).mean(1) * step / (width * math.sqrt(2 * math.pi)) + 1e-6
    stretch = (1 - sum(map(len, excesses)) / rows) / (cdf[-1] - cdf[0])
    return (
        thresholds,
        scales,
        shapes,
        len(excesses[0]) / rows + stretch * (cdf - cdf[0]),
        stretch * slopes,
    )


def _zhang_stephens(excesses: Floats) -> tuple[float, float]:
    """The GPD's scale and xi, from the likelihood-weighted mean of -xi / scale over a grid.

    It is close to maximum likelihood, needs no search, and always holds the data in its support.
    """
    count = len(excesses)
    if count < 5:
        return np.nan, np.nan
    size = 20 + math.isqrt(count)
    grid = 1 / excesses[-1] + (1 - np.sqrt(size / (np.arange(size) + 0.5))) / (
        3 * excesses[int(count / 4 + 0.5) - 1]
    )
    shapes = np.log1p(-grid[:, None] * excesses).mean(1)
    rate = grid @ softmax(count * (np.log(-grid / shapes) - shapes))
    xi = np.log1p(-rate * excesses).mean()
    return -xi / rate, xi
