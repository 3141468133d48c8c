"""A short cut for the commonest small fit: a pair copula with one parameter, on ordinary ranks.

The pipeline's steps in Python take ten times as long as the arithmetic of such a fit. So here one
program does the whole search. Wherever there might be anything to say, such as ties, values that
are not uniform or an estimate on a boundary, it gives up and leaves the fit to the pipeline.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import ndtri

from jtail._devices import on_cpu
from jtail._kernels import Kernel
from jtail._parameters import Form, kinds_of
from jtail._table import Table
from jtail._types import Floats
from jtail.copulas._theta import OneParameter
from jtail.dependence._ranks import snapped
from jtail.dependence._uniformity import heavily_tied
from jtail.inference._problem import FEWEST_ROWS, Problem
from jtail.inference._results import Fit
from jtail.inference._templates import copula_template, describe, flips_in, unrotated
from jtail.special._store import stored
from jtail.special._tails import GivenTails

_WIDTH, _MOST_ROWS = 256, 4096  # rows at a time; and in all, above which the pipeline is as fast
_MOST_STEPS, _LAST_STEP = 12, 2e-5  # a step that small leaves an error near 1e-9


class _State(NamedTuple):
    """`y` is the next coordinate to try; `value` and `slope` are those one `move` before it."""

    count: Any
    y: Any
    move: Any
    value: Any
    slope: Any


def _search(u: Array, rows: Array, *, family: type[OneParameter]) -> Array:
    """[theta, log-likelihood] of u[variable, row], by Newton's steps; NaN near a boundary."""
    [kind] = family._kinds_in(2).values()
    low, high = kind._bounds(np.float64)
    if family._moving_support:  # a likelihood can have many peaks there
        low = kind.encode(np.array(family._moving_support[1]))

    def sums(y: Array, first: Array) -> Array:
        """Over some rows: the log density, its slope, and the square of that."""
        own = GivenTails.from_uniform(lax.dynamic_slice_in_dim(u, first, _WIDTH, 1)).map(stored)

        def log_density(y: Array) -> Array:
            return family._make((2,), theta=stored(kind.decode(y, None)))._log_density(own)

        values, slopes = jax.jvp(log_density, (y,), (1.0,))
        wanted = first + jnp.arange(_WIDTH) < rows
        return jnp.stack([jnp.where(wanted, own, 0).sum() for own in (values, slopes, slopes**2)])

    def step(old: _State) -> _State:
        turns = (rows + _WIDTH - 1) // _WIDTH
        value, slope, information = lax.fori_loop(
            0, turns, lambda turn, total: total + sums(old.y, turn * _WIDTH), jnp.zeros(3)
        )
        # That of the cubic through the last two points, or at first the one that is expected.
        curvature = (6 * (value - old.value) / old.move - 4 * slope - 2 * old.slope) / old.move
        curvature = jnp.where((old.count > 0) & (curvature > 0), curvature, information)
        room = 0.9 * (low - old.y), 0.9 * (high - old.y)
        move = jnp.clip(jnp.clip(slope / curvature, -1, 1), *room)
        return _State(old.count + 1, old.y + move, move, value, slope)

    def going(state: _State) -> Array:
        return (state.count < _MOST_STEPS) & (abs(state.move) > _LAST_STEP)

    start = _State(0, kind.encode(np.array(family._typical, float)), 1.0, 0.0, 0.0)
    _, y, move, value, slope = lax.while_loop(going, step, start)
    held = (abs(move) <= _LAST_STEP) & (y > low + 1e-3) & (y < high - 1e-3)
    return jnp.where(held, jnp.stack([kind.decode(y, None), value + slope * move / 2]), jnp.nan)


_compiled = Kernel(_search, "family")


class _Family(NamedTuple):
    template: Any
    kind: type[OneParameter]
    form: Form
    flips: Any  # [variable, 1], or None with no rotation
    description: str


@functools.lru_cache(64)
def _family_named(name: str) -> _Family | None:
    try:
        template = copula_template(name, 2)
    except ValueError:  # the pipeline knows more names, and says what is wrong with the others
        return None
    family, flips = unrotated(template), flips_in(template)
    if not isinstance(family, OneParameter) or family._singular or len(kinds_of(family)) > 1:
        return None
    turned = np.array(flips)[:, None] if any(flips) else None
    return _Family(template, type(family), Form(template), turned, describe(template))


def _is_ordinary(u: Floats) -> bool:
    """At least as strict as the pipeline's checks of ties, uniformity and twin columns."""
    rows, ordered = u.shape[1], np.sort(u)
    gap = abs(ordered - np.arange(1, rows + 1) / (rows + 1)).max()
    if gap > 1e-9:  # else they are ranks with no ties, which are as uniform as values can be
        if (ordered[:, 4:] - ordered[:, :-4]).min() < 1e-9 and heavily_tied(snapped(u)).any():
            return False
        if gap > 0.1 - 2 / rows or np.square(ndtri(u)).mean(1).min() < 0.65:
            return False
    other = u[1].take(u[0].argsort())
    steps = other[1:] - other[:-1]
    return steps.min() < -1e-9 and steps.max() > 1e-9


def short_cut(table: Table, name: str, method: str) -> Fit | None:
    """What the pipeline would give for these uniforms, or None."""
    rows, columns = table.values.shape
    if columns != 2 or not 3 * FEWEST_ROWS <= rows <= _MOST_ROWS or not on_cpu():
        return None
    family, u = _family_named(name), np.ascontiguousarray(table.values.T)
    if family is None or not _is_ordinary(u):
        return None
    if family.flips is not None and u.min() < 1e-6:  # whose digits 1 - u would lose
        return None
    padded = np.empty((2, _MOST_ROWS))
    padded[:, rows : rows + _WIDTH] = 0.5  # the rest is never read
    padded[:, :rows] = u if family.flips is None else np.where(family.flips, 1 - u, u)
    running = _compiled(padded, rows, family=family.kind)
    problem = Problem(family.template, method, u, np.full(rows, 1 / rows), float(rows))
    found = np.asarray(running)
    if not math.isfinite(found[1]):
        return None
    [(key, kind)], theta = family.form.kinds.items(), found[0]
    if kind.limits(theta, rows):
        return None
    return Fit(
        model=family.form.build(found[:1]),
        params={key: theta},
        loglik=float(found[1]),
        copula_loglik=float(found[1]),
        converged=True,
        at_boundary=(),
        unidentified=(),
        fixed=(),
        n_params=1,
        n_rows=rows,
        names=table.names,
        method=method,
        description=family.description,
        factors=None,
        notes=(),
        _problem=problem,
    )
