"""A user's data on the way to the rank kernels: checked, ranked on the host, and resampled."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jtail._arguments import as_count, as_floats, corner_of
from jtail._batches import batch_of, in_chunks, padded_length, parallel_map
from jtail._kernels import Kernel
from jtail._result import show
from jtail._types import Floats, is_dated
from jtail.dependence._ranks import rankable
from jtail.dependence.kernels import Ranks

# Two values are one if they differ by less than this share of their size, and of the nearby gaps.
_ROUNDING = 1e-9
_WORK = 2**17  # A kernel holds about this many rows times points at a time.


class Statistic(NamedTuple):
    """A kernel, the points at which it is wanted, and the rows that it needs."""

    function: Callable[..., Any]  # of the ranks and one entry of each of `points`
    points: tuple[Any, ...]
    reach: Any  # the largest rank that matters, in all variables or in each
    needed: int  # a row matters only if this many of its ranks are within reach
    finish: Callable[[Floats], Any]  # from the kernel's results, [point, ...], to the estimate
    options: tuple[Any, ...] = ()  # the kernel's last, static arguments
    traceable: bool = True


class Sample(NamedTuple):
    """A user's series, ready to be ranked in the tails that were asked for."""

    values: Floats  # [variable, row], with signs that make the extremes the smallest
    ordered: Floats  # the same, sorted
    names: tuple[str, ...]
    tail: tuple[str, ...]
    dated: bool

    @property
    def rows(self) -> int:
        return self.values.shape[1]

    @property
    def corner(self) -> str:
        """The tails in words: "upper", or "upper-lower" if they differ."""
        return "-".join(self.tail[:1] if len(set(self.tail)) == 1 else self.tail)

    def describe(self, what: str) -> str:
        """The heading of an estimate, with the series, tails and rows that it rests on."""
        listed = " and ".join(self.names) if len(self.names) == 2 else f"{len(self.names)} series"
        return show(f"{what} of {listed}: {self.corner} tail, {self.rows:,} rows")

    def ranks(self, reach: Any = None, needed: int = 0) -> Any:
        """`Ranks` in NumPy: of all rows, or of those that have `needed` ranks within `reach`."""
        values = self.values
        if needed:
            places = np.clip(np.ceil(reach), 1, self.rows).astype(int) - 1
            limits = self.ordered[np.arange(len(values)), places]
            values = values.compress((values <= limits[:, None]).sum(0, np.int16) >= needed, 1)
        beyond, through = np.empty(values.shape), np.empty(values.shape)
        for j, (column, ordered) in enumerate(zip(values, self.ordered, strict=True)):
            order = np.argsort(column)  # Searching is far faster for keys in order.
            beyond[j, order] = np.searchsorted(ordered, column[order], "left")
            through[j, order] = np.searchsorted(ordered, column[order], "right")
        return Ranks(beyond, through - beyond, float(self.rows))

    def resampled(self, seed: int, place: int, block: int) -> "Sample":
        """Resample number `place`, from blocks of consecutive rows that wrap around at the end."""
        starts = np.random.default_rng([seed, place]).integers(
            self.rows, size=-(-self.rows // block)
        )
        picks = (starts[:, None] + np.arange(block)).ravel()[: self.rows] % self.rows
        values = self.values.take(picks, 1)
        return self._replace(values=values, ordered=np.sort(values))

    def thresholds(self, k: Any, epsilon: Any = None, whole: bool = True) -> Floats:
        """A user's k, or else 1 / epsilon, as an array."""
        what = "k" if epsilon is None else "1 / epsilon"
        given = as_floats(k, "k") if epsilon is None else as_floats(epsilon, "epsilon")
        if np.asarray(k).dtype == bool or not given.size:
            raise ValueError(f"{what} must be a number of rows; got {k!r}")
        if epsilon is not None:
            with np.errstate(divide="ignore"):
                given = np.round(1 / given, 9)
        for wrong in given[(given < 1) | (given >= self.rows)]:
            hint = (
                "; for a k of 1 / epsilon, pass epsilon"
                if epsilon is None and 0 < wrong < 1
                else ""
            )
            raise ValueError(
                f"{what} counts the most extreme rows, so it must be from 1 to {self.rows - 1:,}"
                f" for these {self.rows:,} rows; got {wrong:g}{hint}"
            )
        if whole and epsilon is None and not given.ndim and given % 1:
            raise ValueError(f"k must be a whole number; got {k!r}")
        return np.floor(given) if whole else given

    def tie_notes(self, k: Any) -> list[str]:
        """A note for each column in which one value fills much of the k most extreme rows."""
        k, notes = int(np.max(k)), []
        for name, side, ordered in zip(self.names, self.tail, self.ordered, strict=True):
            tail = ordered[:k]
            sizes = np.searchsorted(ordered, tail, "right") - np.searchsorted(ordered, tail)
            if sizes.max() > max(k / 2, 3):
                value = ordered[sizes.argmax()] * (-1 if side == "upper" else 1) + 0
                notes.append(
                    f"ties swamp the {side} tail of {name!r}: {sizes.max():,} rows share the value"
                    f" {value:.6g}, against k = {k:,}; they count as if in random order, which"
                    " pulls the estimate toward independence"
                )
        return notes


def as_sample(x: Any, tail: Any) -> Sample:
    table = rankable(x)
    table.need_columns("tail dependence")
    high = corner_of(tail, len(table.names))
    values, ordered = (np.empty(table.values.shape[::-1]) for _ in range(2))

    def sort(j: int) -> int:
        # This works in place, since each thread would hold on to what it allocates.
        ordered[j] = np.multiply(table.values[:, j], -1.0 if high[j] else 1.0, out=values[j])
        ordered[j].sort()
        return j

    for j in parallel_map(sort, range(len(values))):
        _rejoin_ties(values[j], ordered[j])
    sides = tuple("upper" if up else "lower" for up in high)
    return Sample(values, ordered, table.names, sides, is_dated(table.index))


def as_norm_count(k: Any, rows: int) -> int:
    """A user's number of largest norms. The default is twice the root of the rows, up to half."""
    return as_count(min(round(2 * rows**0.5), rows // 2) if k is None else k, "k", 1, rows - 1)


def eta_of(logs: Floats, k: int) -> Any:
    """`kernels.eta` in NumPy, from the log of each row's largest rank, as logs[..., row].

    Warnings use it, since the kernel would take longer to compile than their estimates take to run.
    """
    smallest = np.partition(logs, k)
    return smallest[..., k] - smallest[..., :k].mean(-1)


def _rejoin_ties(column: Floats, ordered: Floats) -> None:
    """Make equal, in place, values that only rounding parts, such as 4.57 - 4.56 and 1.02 - 1.01.

    They must be close beside their own size, and also beside the gaps to their neighbours, which
    continuous data almost never are on any scale.
    """
    gaps = np.diff(ordered)
    # A first cut against the largest value is cheap, and usually leaves nothing to look at.
    near = np.flatnonzero(gaps <= _ROUNDING * max(-ordered[0], ordered[-1]))
    joined = near[gaps[near] <= _ROUNDING * np.abs(ordered[near + 1])]
    if not gaps[joined].any():
        return
    breaks = np.flatnonzero(np.diff(joined) > 1)
    first, last = joined[np.r_[0, breaks + 1]], joined[np.r_[breaks, -1]] + 1
    gaps = np.r_[np.inf, gaps, np.inf]
    width, room = ordered[last] - ordered[first], np.minimum(gaps[first], gaps[last + 1])
    split = (width > 0) & (width <= _ROUNDING * room) & np.isfinite(room)
    low, high = ordered[first[split]], ordered[last[split]]
    for values in (column, ordered) if split.any() else ():
        run = np.maximum(np.searchsorted(low, values, "right") - 1, 0)
        np.copyto(values, low[run], where=(values >= low[run]) & (values <= high[run]))


def _at_points(
    ranks: Ranks,
    points: tuple[Array, ...],
    function: Callable[..., Array],
    options: tuple[Any, ...],
) -> Array:
    """The kernel's results as [sample, point, ...], a few points at a time to bound memory."""
    samples, _, rows = ranks.beyond.shape
    together = 2 ** max(0, (_WORK // (samples * rows)).bit_length() - 1)

    def of_sample(own: Ranks) -> Array:
        return lax.map(lambda point: function(own, *point, *options), points, batch_size=together)

    return jax.vmap(of_sample)(ranks)


_compiled = Kernel(_at_points, "function", "options", batched=1)


def _padded(ranks: Ranks, length: int) -> Ranks:
    """The ranks, lengthened with rows that are extreme at no threshold."""
    pad = functools.partial(np.pad, pad_width=((0, 0), (0, length - ranks.beyond.shape[1])))
    return ranks._replace(
        beyond=pad(ranks.beyond, constant_values=ranks.rows),
        tied=pad(ranks.tied, constant_values=1),
    )


def evaluate(statistic: Statistic, samples: list[Sample]) -> Floats:
    """The estimate on each sample, along a new first axis."""
    function, points, reach, needed, finish, options, traceable = statistic
    ranks, count = [sample.ranks(reach, needed) for sample in samples], len(points[0])
    if traceable:
        # Rows and points are padded to a few lengths, so that few programs are compiled.
        length = padded_length(max(1, *(each.beyond.shape[1] for each in ranks)))
        batch = jax.tree.map(lambda *parts: np.stack(parts), *(_padded(r, length) for r in ranks))
        places = np.arange(min(1 << (count - 1).bit_length(), padded_length(count))) % count
        chosen = tuple(values[places] for values in points)
        found: Any = np.asarray(_compiled(batch, chosen, function=function, options=options))
    else:
        found = np.array(
            [[function(own, *point) for point in zip(*points, strict=True)] for own in ranks]
        )
    return np.stack([finish(values[:count]) for values in found])


def replicates(statistic: Statistic, sample: Sample, draws: int, seed: int, block: int) -> Floats:
    """[draw, ...]: the estimate on resampled rows."""
    return in_chunks(
        lambda places: evaluate(statistic, [sample.resampled(seed, p, block) for p in places]),
        draws,
        batch_of(2**18 // sample.values.size, 16),
    )
