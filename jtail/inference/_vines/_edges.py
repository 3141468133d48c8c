"""What edges pass on to the next tree. Each family has one program, whatever the vine."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jtail._parameters import Form
from jtail._types import Floats
from jtail.copulas import Independence
from jtail.copulas._vines._packed import held, pair_step
from jtail.inference._cell_scores import distinct_rows
from jtail.inference._scores import WIDTH
from jtail.special._cells import Cell
from jtail.special._elementary import log, logsumexp
from jtail.special._quadrature import leading, unit_rule
from jtail.special._tails import Tails
from jtail.special._tiles import over_rows, prepare_rows

_NARROWEST = 1e-10  # in logits; rounding must not turn a cell into an exact value


def as_ends(logits: Any) -> Floats:
    """Logits [set, variable, row], or their cells, as [set, variable, end, row]."""
    return np.stack(logits, 2) if isinstance(logits, Cell) else logits[:, :, None]


def flipped(ends: Floats, signs: Floats) -> Floats:
    """ends[..., variable, end, row], with u turned into 1 - u where signs[..., variable] is -1."""
    signs = signs[..., None, None]
    return signs * (ends if ends.shape[-2] == 1 else np.where(signs < 0, ends[..., ::-1, :], ends))


def _exact_lane(numbers: Array, logits: Array, *, form: Form) -> tuple[Array, Array]:
    return pair_step(form.build(numbers), logits)


def _averaged_lane(numbers: Array, data: Array, *, form: Form, index: int) -> Array:
    """The conditional cdf at both ends of a cell, averaged over the cell of variable `index`.

    Strong dependence makes a step where the diagonal meets each end, and the integral splits there.
    """
    pair, given, other = form.build(numbers), Cell(*data[:2]), Cell(*data[2:])
    steps = map(given.share, other.flip(pair._is_opposed()))
    first, last = (
        jnp.where(jnp.isinf(s), spare, s) for s, spare in zip(steps, (-1, 1), strict=True)
    )
    first, last, end = jnp.minimum(first, last), jnp.maximum(first, last), 0 * first + jnp.inf
    panels = Cell(jnp.stack([-end, first, last]), jnp.stack([first, last, end]))
    nodes, weights = unit_rule(data.dtype, 3)
    points = given.at(panels.at(nodes.map(lambda scale: leading(scale, panels.lower))))
    ends = Tails.from_logit(jnp.where(jnp.isinf(data[2:]), 0, data[2:])[:, None, None])
    found = pair._conditional(points, ends, index)
    shares = log(leading(weights, panels.lower)) + panels.log_width
    below, above = (logsumexp((side + shares).reshape(2, -1, len(end)), 1) for side in found[:2])
    return held(below - above)


def prepare_edges(form: Form) -> None:
    if not isinstance(form.model, Independence):
        prepare_rows(_exact_lane, form.size, 2, WIDTH, form=form)


@np.errstate(all="ignore")
def passed_on(form: Form, numbers: Floats, signs: Floats, ends: Floats) -> tuple[Floats, Floats]:
    """The log density[edge, row] and the next values, for ends[edge, variable, end, row].

    The edges have one family, with numbers[edge, number], and rotations that signs[edge, variable]
    give. Of a cell, the density is the average, and a value is given the other's whole cell.
    """
    if isinstance(form.model, Independence):
        return np.zeros_like(ends[:, 0, 0]), ends
    ends = flipped(ends, signs)
    if ends.shape[2] == 2:
        density, passed = _of_cells(form, numbers, ends)
    else:
        density, passed = over_rows(_exact_lane, numbers, ends[:, :, 0], WIDTH, form=form)
        passed = passed.swapaxes(0, 1)[:, :, None]
    return density, flipped(passed, signs)


def _of_cells(form: Form, numbers: Floats, ends: Floats) -> tuple[Floats, Floats]:
    wide, endless = ends[:, :, 0] < ends[:, :, 1], np.isinf(ends)
    corners = np.where(endless, 0, ends).swapaxes(1, 2).reshape(-1, 2, ends.shape[-1])
    density, passed = over_rows(_exact_lane, numbers.repeat(2, 0), corners, WIDTH, form=form)
    passed = passed.reshape(2, -1, 2, ends.shape[-1]).swapaxes(0, 1)
    for index in (0, 1):
        if len(edges := np.flatnonzero(wide[:, index].any(1))):
            data = np.concatenate([ends[edges, index], ends[edges, 1 - index]], 1)
            chosen, places = distinct_rows(data, wide[edges, index])
            data, side = (
                np.take_along_axis(data, chosen[:, None], 2),
                index * (not form.model._exchangeable),
            )
            found = over_rows(
                _averaged_lane, numbers[edges], data, 16, cost=32, form=form, index=side
            )
            found = np.take_along_axis(found.swapaxes(0, 1), places[:, None], 2)
            marked = wide[edges, index, None]
            passed[edges, 1 - index] = np.where(marked, found, passed[edges, 1 - index])
    passed = np.where(endless, ends, passed)
    passed[:, :, 1] = np.where(
        wide, np.fmax(passed[:, :, 1], passed[:, :, 0] + _NARROWEST), passed[:, :, 0]
    )
    # The wider cell's chance, given the narrower one, is the more accurate.
    before, after = np.where(wide, _log_width(ends), -np.inf), _log_width(passed)
    ratio = np.where(before[:, 0] > before[:, 1], *(after - before).swapaxes(0, 1))
    return np.where(wide.any(1), ratio, density[::2]), passed


def _log_width(ends: Floats) -> Floats:
    """`Cell.log_width` in NumPy."""
    lower, upper = ends[..., 0, :], ends[..., 1, :]
    return np.log(-np.expm1(lower - upper)) - np.logaddexp(0, -upper) - np.logaddexp(0, lower)
