"""A pair copula's density, averaged over cells: the likelihood of censored and discrete values.

Times the margins' own chances or densities, it is the exact likelihood of a row. All of it comes
from the conditional cdf, in logits, so nothing cancels however far out a cell lies.
"""

import jax.numpy as jnp
from jax import Array, lax

from jtail.copulas._base import Copula
from jtail.copulas._rotated import Rotated
from jtail.special import _loops
from jtail.special._cells import Cell, through
from jtail.special._elementary import log, logsumexp
from jtail.special._quadrature import leading, unit_rule
from jtail.special._tails import Tails


def _log_chance(copula: Copula, given: Tails, other: Cell, second: Array) -> Array:
    """The log chance of the cell `other`, conditional on the value `given`.

    The given variable is the pair's first, except in the rows where `second` is set.
    """
    ends = jnp.stack(jnp.broadcast_arrays(*other))
    ends = ends.reshape(2, *[1] * (given.logit.ndim + 1 - ends.ndim), *ends.shape[1:])

    def cdf(at: Tails) -> Tails:
        found = copula._conditional(given, at, 0)
        if copula._exchangeable:
            return found
        return Tails.where(second, copula._conditional(given, at, 1), found)

    return through(cdf, ends).log_width


def _chosen(cells: Cell, second: Array) -> tuple[Cell, Cell]:
    """One variable's cell in each row, and the other's."""
    own, other = (Cell(*(jnp.where(second, e[1 - j], e[j]) for e in cells)) for j in (0, 1))
    return own, other


def at_points(copula: Copula, cells: Cell) -> Array:
    """The log density, for rows in which both variables are exact. Cells are [variable, ...]."""
    return copula._log_density(Tails.from_logit(cells.lower))


def along_lines(copula: Copula, cells: Cell) -> Array:
    """The log of the density's mean over a cell, for rows in which just one variable is exact."""
    second = cells.lower[0] < cells.upper[0]
    given, other = _chosen(cells, second)
    return _log_chance(copula, Tails.from_logit(given.lower), other, second) - other.log_width


def over_boxes(copula: Copula, cells: Cell) -> Array:
    """The same for rows in which neither is exact: `along_lines`, averaged over the narrower cell.

    Strong dependence makes a step in that integrand, where the diagonal meets an end of the other
    cell. Only one such step fits in the narrower cell, and the integral is split there.
    """
    widths = lax.stop_gradient(cells).log_width
    second = widths[1] < widths[0]
    own, other = _chosen(cells, second)
    first, last = map(own.share, other.flip(copula._is_opposed()))
    split = lax.stop_gradient(jnp.where(jnp.isinf(first), last, first))
    split = jnp.where(jnp.isinf(split), 0, split)
    end = jnp.full_like(split, jnp.inf)
    panels = Cell(jnp.stack([-end, split]), jnp.stack([split, end]))
    nodes, weights = unit_rule(split.dtype, 8)
    given = own.at(panels.at(nodes.map(lambda scale: leading(scale, panels.lower))))
    terms = _log_chance(copula, given, other, second)
    terms += log(leading(weights, panels.lower)) + panels.log_width
    return logsumexp(terms.reshape(-1, *terms.shape[2:]), 0) - other.log_width


BY_INTERVALS = (at_points, along_lines, over_boxes)  # by the number of intervals in a row


def unturned(copula: Copula, cells: Cell) -> tuple[Copula, Cell]:
    """The copula without its rotations, and the cells flipped to make up for them."""
    while isinstance(copula, Rotated):
        flips = jnp.array(copula._flips).reshape(-1, *[1] * (cells.lower.ndim - 1))
        copula, cells = copula.copula, cells.flip(flips)
    return copula, cells


def log_cell_density(copula: Copula, cells: Cell, counts: range = range(3)) -> Array:
    """The log of the density's mean over each row's cells, whichever variables are exact.

    `counts` holds the numbers of intervals that a row can have. No other route is compiled, and
    one that no row needs is not run.
    """
    copula, cells = unturned(copula, cells)
    count = (cells.lower < cells.upper).sum(0)
    shape = jnp.broadcast_shapes(count.shape, copula.batch_shape)
    value = jnp.zeros(shape, cells.lower.dtype)
    for k in counts:

        def fill(value: Array, k: int = k) -> Array:
            # Other rows get a harmless cell, which keeps their gradients finite.
            zero = jnp.zeros_like(cells.lower)
            spare = Cell(zero, zero + leading(jnp.arange(2) < k, zero[0]))
            own = Cell(*(jnp.where(count == k, *ends) for ends in zip(cells, spare, strict=True)))
            return jnp.where(count == k, BY_INTERVALS[k](copula, own), value)

        value = _loops.if_any(count == k, fill, value)
    return value
