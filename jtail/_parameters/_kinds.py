"""The kinds of parameter that are one number. Their methods take NumPy's arrays or JAX's."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpyro import distributions as dist
from scipy import special

from jtail._arrays import namespace
from jtail._ranges import Range

GAUSSIAN = "the data show no heavier tails than the Gaussian model has"


class Chart(Protocol):
    """Coordinates in which `size` numbers are searched: within bounds, and with curvature near 1.

    Arrays are [set, number] or [set, coordinate].
    """

    size: int

    def begin(self, start: Any, fixed: Any) -> tuple[Any, Any, Any, Any]:
        """The start's coordinates, their lower and upper bounds, and an anchor for `decode`."""

    def decode(self, y: Any, anchor: Any) -> Any:
        """The numbers at these coordinates."""

    def pull(self, y: Any, anchor: Any, slopes: Any) -> Any:
        """Slopes in the coordinates, from those in the numbers."""

    def at_limit(self, numbers: Any) -> Any:
        """Which numbers the bounds hold in place."""


class Stretch(NamedTuple):
    """A scale on which an estimate is nearly normal, and whose intervals stay in range."""

    forward: Callable[[Any], Any] = np.asarray
    backward: Callable[[Any], Any] = np.asarray
    slope: Callable[[Any], Any] = np.ones_like  # of `forward`


CHANCE = Stretch(special.logit, special.expit, lambda p: 1 / (p * (1 - p)))


class Limit(NamedTuple):
    """A value at which the family turns into another, so that the data may not tell them apart."""

    value: float
    meaning: str
    also: tuple[str, ...] = ()  # the family's other parameters that then have no effect


class Parameter:
    """Any number in the range `valid`, in a family of `dim` variables. It is its own `Chart`."""

    shape: tuple[int, ...] = ()
    size = 1
    power = 0  # it is measured in the data's unit to this power
    shifts = False  # whether adding to the data adds to it
    fails_at_limit = False  # whether a search that ends on a bound has found no maximum
    fades_at_limit = False  # whether the likelihood is smooth through a `Limit`, and all but flat
    known = False  # whether it describes the record, and so no optimiser may move it
    fragile_below = -math.inf  # a fit down there may rest on a few rows, and so flatter the family
    moderate = math.inf  # a sampler starts no higher

    def __init__(self, valid: Range, dim: int) -> None:
        self.valid, self.dim = valid, dim

    def numbers(self, value: Any) -> Any:
        """[..., number]: the free entries of a value."""
        return namespace(value).asarray(value)[..., None]

    def value(self, numbers: Any) -> Any:
        """The inverse of `numbers`."""
        return numbers[..., 0]

    def slopes(self, gradient: Any) -> Any:
        """Slopes in the numbers, from a gradient in the value."""
        return self.numbers(gradient)

    def labels(self, key: str, names: Sequence[str]) -> list[str]:
        """A label for each of its numbers in a table, given the names of the series."""
        return [key]

    def in_units(self, value: Any, shift: Any, unit: Any) -> Any:
        """Its value for the data shift + unit X, from that for X."""
        value = value * unit**self.power if self.power else value
        return value + shift if self.shifts else value

    @property
    def typical(self) -> Any:
        """A moderate value, where nothing better is known."""
        low = self.valid.low if math.isfinite(self.valid.low) else min(0, self.valid.high - 2)
        return min(low + 1, (low + self.valid.high) / 2)

    def ends(self, dtype: Any = np.float64) -> tuple[float, float]:
        """The bounds of a search; a fit that ends on one says so.

        The default goes as far as 10,000, where an Archimedean copula's tau is above 0.999.
        """
        valid, gap = self.valid, 1e-9 if dtype == np.float64 else 1e-5
        low, high = valid.low + gap * (not valid.has_low), valid.high - gap * (not valid.has_high)
        return max(low, -1e4), min(high, 1e4)

    def encode(self, numbers: Any) -> Any:
        """The coordinates of these numbers, which `decode` turns back."""
        return namespace(numbers).arcsinh(numbers - max(self.valid.low, 0))

    def decode(self, y: Any, anchor: Any) -> Any:
        return max(self.valid.low, 0) + namespace(y).sinh(y)

    def pull(self, y: Any, anchor: Any, slopes: Any) -> Any:
        return slopes * namespace(y).cosh(y)

    def _bounds(self, dtype: Any) -> list[float]:
        return sorted(self.encode(np.array(self.ends(dtype))).tolist())

    def begin(self, start: Any, fixed: Any) -> tuple[Any, Any, Any, Any]:
        low, high = (namespace(start).full_like(start, end) for end in self._bounds(start.dtype))
        return self.encode(start), low, high, None

    def at_limit(self, numbers: Any) -> Any:
        (low, high), y = self._bounds(numbers.dtype), self.encode(numbers)
        rounding = 8 * np.finfo(numbers.dtype).eps * (1 + abs(y))
        return (y - rounding <= low) | (y + rounding >= high)

    def steps(self, numbers: Any) -> Any:
        """Steps for derivatives by differences: small on the search's scale, and within range."""
        room = np.minimum(numbers - self.valid.low, self.valid.high - numbers)
        return np.minimum(abs(self.pull(self.encode(numbers), None, 3e-6)), room / 100)

    @property
    def stretch(self) -> Stretch:
        return Stretch(backward=lambda y: np.clip(y, self.valid.low, self.valid.high))

    def prior(self, estimate: Any, unit: float) -> dist.Distribution:
        """A weakly informative prior, given a first estimate and the spread of the data."""
        low, high = self.valid[:2]
        if math.isfinite(low) and math.isfinite(high):
            return dist.Uniform(float(low), float(high))
        return dist.Cauchy(float(low), 2.0) if math.isfinite(low) else dist.Cauchy(0.0, 5.0)

    def limits(self, estimate: Any, rows: float) -> list[Limit]:
        """The limits that are worth testing against this estimate from so many rows."""
        return []


class Location(Parameter):
    """A point on the data's own axis."""

    power, shifts = 1, True

    def ends(self, dtype: Any = np.float64) -> tuple[float, float]:
        return -math.inf, math.inf

    def encode(self, numbers: Any) -> Any:
        return numbers

    def decode(self, y: Any, anchor: Any) -> Any:
        return y

    def pull(self, y: Any, anchor: Any, slopes: Any) -> Any:
        return slopes

    def prior(self, estimate: Any, unit: float) -> dist.Distribution:
        return dist.Normal(float(estimate), 5 * unit)


class LogLocation(Location):
    """A point on the axis of the data's logarithm."""

    power, shifts = 0, False

    def in_units(self, value: Any, shift: Any, unit: Any) -> Any:
        return value + namespace(unit).log(unit)

    def prior(self, estimate: Any, unit: float) -> dist.Distribution:
        return dist.Normal(float(estimate), 10.0)


class Bound(Location):
    """A limit of what can be observed. It is always known, and never estimated."""

    known = True


class Chance(Parameter):
    """A probability, searched by its logit."""

    def ends(self, dtype: Any = np.float64) -> tuple[float, float]:
        gap = 1e-9 if dtype == np.float64 else 1e-5
        return gap, 1 - gap

    def encode(self, numbers: Any) -> Any:
        return namespace(numbers).log(numbers / (1 - numbers))

    def decode(self, y: Any, anchor: Any) -> Any:
        return 1 / (1 + namespace(y).exp(-y))

    def pull(self, y: Any, anchor: Any, slopes: Any) -> Any:
        return slopes / (2 + 2 * namespace(y).cosh(y))

    @property
    def stretch(self) -> Stretch:
        return CHANCE


class Positive(Parameter):
    """A number above 0, searched by its log."""

    def ends(self, dtype: Any = np.float64) -> tuple[float, float]:
        return 1e-4, 1e4

    def encode(self, numbers: Any) -> Any:
        return namespace(numbers).log(numbers)

    def decode(self, y: Any, anchor: Any) -> Any:
        return namespace(y).exp(y)

    def pull(self, y: Any, anchor: Any, slopes: Any) -> Any:
        return slopes * namespace(y).exp(y)

    @property
    def stretch(self) -> Stretch:
        return Stretch(np.log, np.exp, np.reciprocal)


class Scale(Positive):
    """A length on the data's axis. One that shrinks to nothing sits on tied values."""

    power, fails_at_limit = 1, True

    def ends(self, dtype: Any = np.float64) -> tuple[float, float]:
        return 1e-9, 1e30  # searches see data of unit spread

    def prior(self, estimate: Any, unit: float) -> dist.Distribution:
        return dist.LogNormal(math.log(estimate), 2.0)


class Rate(Scale):
    """The inverse of a length."""

    power = -1


class Degrees(Parameter):
    """Degrees of freedom. The likelihood is smooth in their inverse, through the normal law."""

    ENDS = 0.25, 1e5
    fades_at_limit, moderate, typical = True, 50.0, 5.0

    def ends(self, dtype: Any = np.float64) -> tuple[float, float]:
        return self.ENDS

    @property
    def _reach(self) -> float:
        """More variables say more of the tails; this keeps the curvature near 1."""
        return max(1, 0.75 * self.dim - 0.5)

    def encode(self, numbers: Any) -> Any:
        return namespace(numbers).log1p(self._reach / numbers)

    def decode(self, y: Any, anchor: Any) -> Any:
        return self._reach / namespace(y).expm1(y)

    def pull(self, y: Any, anchor: Any, slopes: Any) -> Any:
        return slopes * self.decode(y, anchor) / namespace(y).expm1(-y)

    @property
    def stretch(self) -> Stretch:
        return Stretch(lambda df: -1 / df, lambda y: 1 / np.maximum(-y, 0), lambda df: df**-2.0)

    def prior(self, estimate: Any, unit: float) -> dist.Distribution:
        return dist.LogNormal(math.log(10), 1.5)

    def limits(self, estimate: Any, rows: float) -> list[Limit]:
        # A df far below the square root of the number of rows needs no test.
        infinite = Limit(self.ENDS[1], f"it may as well be infinite: {GAUSSIAN}")
        return [infinite] if estimate**2 > rows / 50 else []
