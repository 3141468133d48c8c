"""Draws from a joint law, given values or ranges of some of its variables.

Each given variable in turn is drawn within its range, from its law given those before it. A draw's
weight is the product of the chances of those ranges, so none is wasted however rare they are. This
is Geweke, Hajivassiliou and Keane's sampler.
"""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import expit

from jtail._arguments import as_floats
from jtail._arrays import promote, take
from jtail._batches import parallel_map, to_host
from jtail._kernels import Kernel
from jtail._names import find_name
from jtail._types import Floats, is_pandas
from jtail.copulas import Copula, Rotated
from jtail.copulas._cells import unturned
from jtail.copulas._elliptical import Elliptical
from jtail.copulas._vines._given import FREE, RANGE, VALUE, searched, sweep
from jtail.joint import Joint
from jtail.risk._draws import Draws, block_size
from jtail.risk._settings import Settings
from jtail.special import _draws
from jtail.special._cells import Cell, through
from jtail.special._keys import key_at
from jtail.special._tails import Tails


class Condition(NamedTuple):
    """Each array is [series]. Where nothing is given, the ends are infinite."""

    low: Floats
    high: Floats
    names: tuple[str, ...]

    @classmethod
    def of(cls, model: Joint, given: Any) -> "Condition":
        if not (isinstance(given, Mapping) or is_pandas(given, "Series")) or not len(given):
            raise ValueError(
                f"given must be a dict such as {{{model.names[0]!r}: (None, -0.02)}}, with a range"
                f" or a value for each series that it names; got {given!r}"
            )
        ends, seen = np.repeat([[-np.inf], [np.inf]], model.dim, 1), set()
        for name, value in given.items():
            j = model._place(
                find_name(name, model.names) or name if isinstance(name, str) else name
            )
            if j in seen:
                raise ValueError(f"given names {model.names[j]!r} twice")
            seen.add(j)
            ends[:, j] = _ends(value, f"given[{name!r}]")
        if np.isinf(ends).all():
            raise ValueError("given sets no limit at all; for that, use value_at_risk")
        return cls(ends[0], ends[1], model.names)

    @property
    def places(self) -> Any:
        return np.flatnonzero(np.isfinite(self.low) | np.isfinite(self.high))

    def part(self, j: Any) -> str:
        low, high, name = self.low[j], self.high[j], self.names[j]
        if np.isfinite(low) and np.isfinite(high):
            return f"{name} = {low:g}" if low == high else f"{low:g} <= {name} <= {high:g}"
        return f"{name} >= {low:g}" if np.isfinite(low) else f"{name} <= {high:g}"

    def __str__(self) -> str:
        return " and ".join(map(self.part, self.places))


def _ends(value: Any, what: str) -> tuple[float, float]:
    if value is None or np.shape(value) not in ((), (2,)):
        raise ValueError(f"{what} must be a value, or a range (low, high); got {value!r}")
    if not np.ndim(value):
        return (float(as_floats(value, what)),) * 2
    low, high = (
        none if end is None or end == none else float(as_floats(end, what))
        for end, none in zip(value, (-np.inf, np.inf), strict=True)
    )
    if low > high:
        raise ValueError(f"{what} cannot happen: its range runs from {low:g} down to {high:g}")
    return low, high


def _cells(model: Joint, ends: Array) -> tuple[Array, Array, Array]:
    """The cells of ends[series, low or high], and the log density at the low ends."""
    own, cells = promote(model)._each(lambda margin, row: margin._observed(row), ends)
    return cells.lower[:, 0], cells.upper[:, 1], own[:, 0]


def _block(
    model: Joint,
    copula: Copula,
    places: Array,
    cells: Cell,
    seed: int,
    block: int,
    *,
    known: tuple[int, ...],
    exact: int,
    size: int,
) -> tuple[Array, Array]:
    """x[series, draw] and the log weights. The first `exact` of the `known` variables are values.

    `places` gives the series from the known variables, followed by the others.
    """
    model, copula = promote((model, copula))
    shares = Tails.from_uniform(_draws.uniform(key_at(seed, block, 0), (len(known), size), float))
    rows, log_weight = [], jnp.zeros(size)
    for k, index in enumerate(known):
        cell = take(cells, k)
        if k < exact:
            rows.append(Tails.from_logit(jnp.full(size, cell.lower)))
            continue
        if k:
            cdf, quantile = copula._given(Tails.join(rows), known[:k], index)
            cell = through(cdf, jnp.stack(cell)[:, None])
        log_weight += cell.log_width
        rows.append(quantile(cell.at(shares.row(k))) if k else cell.at(shares.row(k)))
    u = Tails.join(rows)
    if len(known) < model.dim:
        rest = copula._draw_given(key_at(seed, block, 1), u, known, (size,))
        u = Tails.join([u, rest], jnp.concatenate)
    return model._each(lambda margin, row: margin._from_tails(row), take(u, places)), log_weight


def _vine_block(
    model: Joint, kinds: Array, cells: Cell, seed: int, block: int, *, search: bool, size: int
) -> tuple[Array, Array]:
    """`_block` for a model whose vine is packed for this condition."""
    model, key = promote(model), key_at(seed, block, 0)
    vine: Any
    vine, cells = unturned(model.copula, cells)
    if search:
        u, log_weight = searched(vine, key, kinds, cells, size, weighted=True)
    else:
        p = Tails.from_uniform(_draws.uniform(key, (model.dim, size), float)).logit
        u, log_weight = sweep(vine, kinds, take(cells, np.s_[:, None]), p)
    # A rotation has turned the signs of the cells, and so of the draws.
    signs = unturned(model.copula, Cell(*np.ones((2, model.dim, 1))))[1].lower
    x = model._each(lambda margin, row: margin._from_tails(row), Tails.from_logit(signs * u))
    return x, log_weight


_compiled_vine_block = Kernel(_vine_block, "search", "size")
_compiled_cells = Kernel(_cells, hasty=True)
_compiled_block = Kernel(_block, "known", "exact", "size")


def _in_order(copula: Copula, order: Any) -> Copula | None:
    """The copula of the variables in this order, if it is of the same type."""
    if isinstance(copula, Elliptical):
        return copula._with(corr=np.asarray(copula.corr)[np.ix_(order, order)])
    if isinstance(copula, Rotated) and copula.degrees in (0, 180):
        inner = _in_order(copula.copula, order)
        return inner and copula._with(copula=inner)
    return copula if copula._exchangeable else None


class Sampler:
    """Blocks of x[series, draw] that meet a condition, each with its log weights[draw]."""

    def __init__(self, model: Joint, condition: Condition, settings: Settings) -> None:
        self.model, self.condition, self.settings = model, condition, settings
        lower, upper, density = to_host(
            _compiled_cells(model._packed(), np.transpose(condition[:2]))
        )
        self.cells, self.exact = Cell(lower, upper), lower == upper
        is_value = (condition.low == condition.high) & np.isfinite(lower) & (density > -np.inf)
        for j in np.flatnonzero(~(lower < upper) & ~is_value):
            raise ValueError(
                f"the condition {condition.part(j)} cannot happen: that margin has no such values"
            )

    def __iter__(self) -> Iterator[tuple[Floats, Floats]]:
        low, high = (end[:, None] for end in self.condition[:2])
        if self.model.copula._conditions:
            # Rounding may put a draw just outside its range.
            return ((np.clip(x, low, high), log_weight) for x, log_weight in self._in_turn())
        if self.exact.any():
            raise ValueError(
                f"the {type(self.model.copula).__name__} copula has no law given a value; give a"
                " range, such as (None, -0.02), or use a copula with a density"
            )
        settings = self.settings._replace(linear=True)
        plain = Draws(take(self.model, None), np.full((1, len(low)), np.inf), settings)
        return ((x, np.where(((x >= low) & (x <= high)).all(0), 0, -np.inf)) for x in plain.gains())

    def _in_turn(self) -> Iterator[tuple[Floats, Floats]]:
        # Values come first, and then ranges from the rarest on, which keeps the weights even.
        (lower, upper), given, count = self.cells, self.condition.places, self.settings.draws
        widths = np.minimum(expit(upper) - expit(lower), 1) + 1e-300 * ~self.exact
        known = given[np.argsort(widths[given], kind="stable")]
        packed, size = self.model._packed(known.tolist()), block_size(count, self.model.dim)
        run = self._plain(known) if packed is self.model else self._of_vine(packed, known)

        def block(at: int) -> Any:
            found = to_host(run(self.settings.seed, at // size, size=size))
            return take(found, np.s_[..., : count - at])

        return parallel_map(block, range(0, count, size))

    def _plain(self, known: Any) -> Any:
        order = np.r_[known, np.delete(np.arange(self.model.dim), known)]
        # With the variables in that order, one program serves a condition on any of them.
        moved = _in_order(self.model.copula, order)
        arrays = self.model, moved or self.model.copula, np.argsort(order), take(self.cells, known)
        places = tuple(range(len(known)) if moved else known.tolist())
        return partial(_compiled_block, *arrays, known=places, exact=int(self.exact.sum()))

    def _of_vine(self, model: Joint, known: Any) -> Any:
        vine: Any = unturned(model.copula, self.cells)[0]
        kinds = np.full(model.dim, FREE)
        kinds[known] = np.where(self.exact[known], VALUE, RANGE)
        # A variable that is drawn before another given one should heed it.
        search = (kinds[vine.order.astype(int)[: vine.lead - 1]] != VALUE).any()
        return partial(_compiled_vine_block, model, kinds, self.cells, search=bool(search))
