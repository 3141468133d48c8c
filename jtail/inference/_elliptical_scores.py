"""The scores of an elliptical copula, from two programs that do not know its dimension.

With latent values x and P = corr^-1, the log density is

    radial(x'P x) + log det(P) / 2 - sum own(x).

The family gives `own` and `radial`, number by number. The rest is matrix products, and so are the
slopes in the correlations, of which 100 series have 4,950.
"""

from typing import Any

import jax
import numpy as np
from jax import Array

from jtail._arrays import lower_factor, namespace
from jtail._parameters import Form
from jtail.inference._scores import WIDTH, Scores, with_slopes
from jtail.inference._search import average
from jtail.special._tails import Tails
from jtail.special._tiles import over_rows, prepare_rows

_WIDE = 4096  # a lane long enough to repay a table of quantiles


def with_shapes(pair: Form, shapes: Array) -> Any:
    """The uncorrelated pair with these *shapes*: the numbers after the correlations, such as df."""
    return pair.build(jax.numpy.append(jax.numpy.zeros(1, shapes.dtype), shapes))


def _latent_lane(shapes: Array, data: Array, *, pair: Form, near: bool, by_data: bool) -> Scores:
    def latent(shapes: Array, data: Array) -> Any:
        x, log_unit, own = with_shapes(pair, shapes)._latent(Tails.from_logit(data), near)
        return (x[0], own[0]), log_unit if log_unit.ndim else None

    return with_slopes(latent, shapes, data, by_data)


def _radial_lane(numbers: Array, data: Array, *, pair: Form) -> Scores:
    """Scores of the radial term. The last number is the dimension; the last slope, in x'P x."""

    def radial(moved: Array, data: Array) -> Any:
        family = with_shapes(pair, moved[:-1])
        return family._log_radial(numbers[-1], data[0] + moved[-1], data[1]), None

    return with_slopes(radial, numbers.at[-1].set(0), data, False)


def _options(pair: Form, near: bool, by_data: bool) -> dict[str, Any]:
    """Haste costs a table no speed, and latent values with no shapes are computed only once."""
    return {"pair": pair, "near": near, "by_data": by_data, "hasty": near or pair.size == 1}


def prepare_elliptical(form: Form) -> None:
    pair = Form(form.model._spherical_pair())
    prepare_rows(_latent_lane, pair.size - 1, 1, _WIDE, **_options(pair, near=True, by_data=False))
    prepare_rows(_radial_lane, pair.size, 2, WIDTH, hasty=True, pair=pair)


def latent_scores(form: Form, numbers: Any, logits: Any, by_data: bool = False) -> Scores:
    """Scores of the pair (x, own), with the log of x's unit in `others` if it has one.

    Arrays are [set, ..., variable, row].
    """
    pair, flat = Form(form.model._spherical_pair()), logits.reshape(len(logits), 1, -1)
    shapes, on_host = numbers[:, form.size - pair.size + 1 :], namespace(numbers, logits) is np

    def run(shapes: Any, flat: Any, near: bool) -> Scores:
        return over_rows(_latent_lane, shapes, flat, _WIDE, **_options(pair, near, by_data))

    found = run(shapes, flat, on_host)
    if on_host and np.isnan(sums := found.value[0].sum(1)).any():
        far = np.isnan(sums) & np.isfinite(flat).all((1, 2)) & np.isfinite(shapes).all(1)
        if far.any():
            exact = run(shapes[far], flat[far], False)
            found = found._replace(
                others=None if exact.others is None else np.zeros(flat[:, 0].shape)
            )
            for whole, part in zip(*map(jax.tree.leaves, (found, exact)), strict=True):
                whole[..., far, :] = part
    return jax.tree.map(
        lambda rows: rows.reshape(*rows.shape[:-1], *logits.shape[1:]).swapaxes(0, -3), found
    )


def radial_scores(pair: Form, shapes: Any, squares: Any) -> Scores:
    """Scores of the radial term.

    `shapes` end with the dimension. squares[set, 2, row] holds x'P x and the log of x's unit.
    """
    return over_rows(_radial_lane, shapes, squares, WIDTH, hasty=True, pair=pair)


class EllipticalScores:
    """Like `Scores`, but the correlations' slopes are formed row by row only on request."""

    def __init__(self, form: Form, numbers: Any, latent: Scores) -> None:
        xp = namespace(numbers, *latent.value)
        self.corr: Any = next(iter(form.kinds.values()))
        (x, own), (x_slopes, own_slopes), log_unit = latent.value, latent.by_number, latent.others
        # Huge values come over a unit of their own; those of one row must share theirs.
        by_data, row_unit = latent.by_data, xp.zeros_like(x[:, 0])
        if log_unit is not None:
            row_unit = log_unit.max(1)
            shrink = xp.exp(log_unit - row_unit[:, None])
            x, x_slopes = x * shrink, x_slopes * shrink[:, None]
            by_data = by_data and (by_data[0] * shrink[:, None], by_data[1])
        factor = lower_factor(self.corr.value(numbers[:, : self.corr.size]))
        whitener = xp.linalg.inv(factor)
        white = whitener @ x
        self.precision, self.y = whitener.mT @ whitener, whitener.mT @ white

        self._pair = Form(form.model._spherical_pair())
        self._shapes = xp.concatenate(
            [numbers[:, self.corr.size :], xp.full_like(numbers[:, :1], self.corr.dim)], 1
        )
        self._squares = xp.stack([xp.einsum("svr,svr->sr", white, white), row_unit], 1)
        radial = self._radial(self._squares)
        half_log_det = xp.log(xp.linalg.diagonal(factor)).sum(1, keepdims=True)
        ones = xp.ones(x.shape[1], x.dtype)  # NumPy multiplies faster than it sums along this axis
        self.value = radial.value - half_log_det - ones @ own
        self._pull = 2 * radial.by_number[-1]  # the slope in x is this times y
        through_x = self._pull * xp.einsum("svr,skvr->ksr", self.y, x_slopes)
        self._by_shape = radial.by_number[:-1] + through_x - (ones @ own_slopes).swapaxes(0, 1)
        self.by_data = by_data and (
            self._pull[:, None] * self.y * by_data[0][:, 0] - by_data[1][:, 0]
        ).swapaxes(0, 1)

    def _radial(self, squares: Any) -> Scores:
        return radial_scores(self._pair, self._shapes, squares)

    def mean(self, weights: Any) -> tuple[Any, Any]:
        moments = (self.y * (weights * self._pull)[:, None]) @ self.y.mT
        slopes = self.corr.numbers(-self.precision - moments), average(self._by_shape, weights).T
        return average(self.value, weights), namespace(moments).concatenate(slopes, 1)

    def rows(self) -> Any:
        (a, b), y = self.corr.pairs, self.y.swapaxes(0, 1)
        pairs = (-self._pull * y)[a] * y[b] - self.precision[:, a, b].T[..., None]
        return np.concatenate([pairs, self._by_shape])

    def curvature(self, weights: Any) -> Any:
        """[pair, pair]: the Hessian of the first set's average log density in the correlations."""
        step = self._squares * np.array([[1e-4], [0]])
        above, below = (
            self._radial(self._squares + side).by_number[-1, 0] for side in (step, -step)
        )
        bend = (above - below) / np.maximum(2 * step[0, 0], 1e-300)
        (a, b), y, p = self.corr.pairs, self.y[0], self.precision[0]
        products = y[a] * y[b]
        found = (4 * weights * bend * products) @ products.T
        k = p / 2 + (weights * self._pull[0] * y) @ y.T
        for row, i, j in zip(found, a, b, strict=True):
            row += p[i, a] * k[j, b] + k[i, a] * p[j, b] + p[i, b] * k[j, a] + k[i, b] * p[j, a]
        return found
