"""Curves on which a joint return period is the same, and the likeliest event on each.

A point is held as the logits of the two chances to exceed. Every kind of joint chance rises with
both, so one bisection along a line finds a point of the curve, whatever the copula.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike
from scipy import special

from jtail._arguments import as_floats
from jtail._batches import in_float64
from jtail._ranges import Range
from jtail._result import Columns, warn
from jtail._types import Floats
from jtail.copulas._joint_tails import joint_chances, kendall_tail
from jtail.extremes._joint_results import JointGpdFit
from jtail.extremes._periods import events_a_year, law_of, on_host
from jtail.inference import Fit
from jtail.inference._templates import unrotated
from jtail.joint import Joint
from jtail.margins._foreign import as_margin
from jtail.special._tails import Tails

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_POINTS = 101
_COMMONEST = 0.95  # an "and" curve ends where one variable passes its level this often
_RAREST = 0.01  # the others end where one passes it this much less often than either does


class Isolines(Columns):
    """Curves of one joint return period each. As a table, it lists their design events.

    With many sites, their axes come after that of the periods.

    Attributes
    ----------
    periods : array [period]
        In years.
    kind : {"and", "or", "kendall"}
        The kind of period, as in `joint_return_period`.
    curves : array [period, ..., point, 2]
        Levels along each curve, in the data's units.
    density : array [period, ..., point]
        The joint density there, over its highest value on the curve.
    design : array [period, ..., 2]
        The likeliest design event: the point of each curve where that density is highest. It is NaN
        if the copula has no density.
    own_periods : array [period, ..., 2]
        The return period of each of the design event's levels by itself.
    names : tuple of str
        The names of the two variables.
    description : str
        What was computed, in words.
    notes : tuple of str
        The warnings that it gave.
    """

    periods: Floats
    kind: Literal["and", "or", "kendall"]
    curves: Floats
    density: Floats
    design: Floats
    own_periods: Floats
    names: tuple[str, ...]
    _fit: JointGpdFit | None
    _rows: Floats | None  # [row, 2]: the data of any other fit

    def _columns(self) -> dict[str, Any]:
        count = self.design[0].size // 2
        columns: dict[str, Any] = {"period": self.periods.repeat(count)}
        if self.design.ndim > 2:
            labels = self._fit.sites if self._fit else range(count)
            columns["site"] = np.tile(np.array(labels, object), len(self.periods))
        for title, values in (("{} level", self.design), ("{} alone, years", self.own_periods)):
            columns |= {
                title.format(name): values[..., j].ravel() for j, name in enumerate(self.names)
            }
        return columns

    def plot(self, site: str | int | None = None, ax: Axes | None = None) -> Figure:
        """Draw the curves and their design events, over the fit's data if there are any.

        Parameters
        ----------
        site : str or int, optional
            The site's label or position, if there are many.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from jtail import plot

        return plot.isolines(self, site, ax)


def _at_logits(law: Joint, logits: Array) -> tuple[Array, Array, Array]:
    """The joint chances, the levels and the log density at the points logits[variable, ...]."""
    u = Tails.from_logit(-logits)
    x = law._each(lambda margin, row: margin._from_tails(row), u)
    chances = joint_chances(law.copula, u)
    if unrotated(law.copula)._singular:
        return chances, x, jnp.full_like(x[0], jnp.nan)
    own = law._each(lambda margin, row: margin._log_density(row), x).sum(0)
    return chances, x, own + law.copula._log_density(u)


def _commonest(law: Joint) -> Array:
    """[variable, *batch]: the highest chance to exceed at which each margin is continuous."""

    def highest(margin: Any, zero: Array) -> Array:
        if not margin._atoms:
            return zero + _COMMONEST
        atom = zero + getattr(margin, "threshold", 0)
        return jnp.exp(margin._tails_anywhere(atom).upper) * (1 - 1e-9)

    return law._each(highest, law._rows(jnp.zeros(2)))


def _solve(chance: Callable[[Floats], Any], wanted: Floats, low: Any, high: Any) -> Floats:
    """Find by bisection where a rising function takes the wanted value."""
    low, high, _ = np.broadcast_arrays(low, high, wanted)
    for _ in range(24):
        middle = (low + high) / 2
        short = np.asarray(chance(middle)) < wanted
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    # The function is now a line between the two.
    first, last = np.asarray(chance(low)), np.asarray(chance(high))
    share = (wanted - first) / np.where(last > first, last - first, np.inf)
    return low + np.clip(share, 0, 1) * (high - low)


@in_float64
def isolines(
    model_or_fit: JointGpdFit | Fit | Joint,
    periods: ArrayLike = (10, 100),
    kind: Literal["and", "or", "kendall"] = "and",
    per_year: ArrayLike | None = None,
) -> Isolines:
    """The pairs of levels that share a joint return period, and the likeliest of them.

    Parameters
    ----------
    model_or_fit : JointGpdFit, Fit or Joint
        Of two variables. For a fit above thresholds, the curves end at those.
    periods : float or list of floats
        In years.
    kind, per_year
        As in `joint_return_period`.

    Returns
    -------
    Isolines
        With NaN at a site where a period is too short for its thresholds.

    Examples
    --------
    >>> from jtail import extremes
    >>> fit = extremes.fit_joint_gpd(extremes.demo_gauges(), [250.05, 0.5005], run="72h")
    >>> found = extremes.isolines(fit, [100])
    >>> print("flow {:.0f}, surge {:.2f}".format(*found.design[0]))
    flow 922, surge 1.29
    """
    law, rate = law_of(model_or_fit, kind), events_a_year(model_or_fit, per_year)
    fit = model_or_fit if isinstance(model_or_fit, JointGpdFit) else None
    if not isinstance(law, Joint) or law.dim != 2:
        raise ValueError("isolines need a joint law of two variables, with their margins")
    if any(as_margin(margin)._discrete for margin in law._laws):
        raise ValueError("counts have no curves of equal period; see joint_return_period")
    periods = np.atleast_1d(as_floats(periods, "periods"))
    if periods.ndim > 1 or not periods.size:
        raise ValueError(f"periods must be a number or a list; got the shape {periods.shape}")
    Range(0).check(periods, "a period")
    names = law.names
    law = fit._estimates.form.build(fit._estimates.numbers) if fit else law
    batch = np.broadcast_shapes(law.batch_shape, np.shape(rate))
    wanted = np.broadcast_to(
        1 / np.multiply.outer(periods, rate + np.zeros(batch)), (len(periods), *batch)
    )
    logits, reached = _curves(law, wanted, kind)
    notes = _short_notes(periods, reached, fit is not None)

    _, x, density = on_host(_at_logits)(law, logits(np.linspace(0, 1, _POINTS)))
    # Ever finer grids around the highest point find it to a part in ten million.
    low, high = np.zeros(wanted.shape), np.ones(wanted.shape)
    for _ in range(4):
        shares = np.linspace(low, high, _POINTS)
        at = logits(shares)
        _, design, heights = on_host(_at_logits)(law, at)
        best = np.argmax(np.nan_to_num(heights, nan=-np.inf), 0)[None]
        low, high = (
            np.take_along_axis(shares, np.clip(best + k, 0, _POINTS - 1), 0)[0] for k in (-1, 1)
        )
    design, at = (np.take_along_axis(part, best[None], 1)[:, 0] for part in (design, at))
    top = np.take_along_axis(heights, best, 0)
    if np.isnan(top).all():
        notes.append("this copula has no density, so no event on a curve is the likeliest")
    elif (reached & ((low == 0) | (high == 1))).any():
        notes.append(
            "a design event lies at the end of its curve, where the density is still rising; the"
            " likeliest way to that period is then an extreme in one variable alone"
        )
    signs = fit._signs if fit else 1

    def shaped(values: Floats, axes: int) -> Floats:
        """From [*axes, period, *batch], with those first axes last and in reverse."""
        values = np.where(reached, values, np.nan)
        return np.moveaxis(
            fit._own(values) if fit else values, range(axes), range(-1, -axes - 1, -1)
        )

    warn(notes)
    return Isolines(
        periods=periods,
        kind=kind,
        curves=shaped(x, 2) * signs,
        density=shaped(np.exp(density - top), 1),
        design=shaped(design + 0 * top, 1) * signs,
        own_periods=shaped(1 / (rate * special.expit(at)) + 0 * top, 1),
        names=names,
        description=f'the likeliest design events, by "{kind}" return period in years',
        notes=tuple(notes),
        _fit=fit,
        _rows=model_or_fit._problem.x.T if isinstance(model_or_fit, Fit) else None,
    )


def _curves(law: Joint, wanted: Floats, kind: str) -> tuple[Callable[[Floats], Floats], Any]:
    """The curves on which the joint chance is wanted[period, *batch], and which of them exist.

    They come as a function from shares[point] of the way along each curve to logits[variable,
    point, period, *batch].
    """
    tops = special.logit(on_host(_commonest)(law))
    tops = np.stack([top + np.zeros(wanted.shape) for top in tops])
    reached, wanted = wanted < 1, np.minimum(wanted, 1 - 1e-9)
    if kind == "kendall":  # its curves are those of an "or" event with a higher chance
        logit = _solve(
            lambda y: on_host(kendall_tail)(law.copula, special.expit(y)),
            wanted,
            special.logit(wanted),
            20,
        )
        wanted, kind = special.expit(logit), "or"
    least, full = special.logit(wanted), np.zeros((_POINTS, *wanted.shape))

    def chance(first: Any, second: Any) -> Any:
        # Always in one shape, so that one program serves.
        return on_host(_at_logits)(law, np.stack([first + full, second + full]))[0][
            int(kind == "or")
        ]

    if kind == "and":
        reached &= chance(*tops)[0] > wanted
        edges, low = tops, least
    else:
        reached &= (least < tops).all(0)
        edges = special.logit(_RAREST * wanted) + 0 * tops
        low = edges[0]
    # Each end lies on the line where one variable is at its edge.
    first = _solve(lambda y: chance(edges[0], y)[0], wanted, low, tops[1]) - edges[0]
    last = edges[1] - _solve(lambda y: chance(y, edges[1])[0], wanted, low, tops[0])

    def logits(shares: Floats) -> Floats:
        shares = shares.reshape(shares.shape + (1,) * (full.ndim - shares.ndim))
        gap = (first + shares * (last - first)) / 2
        y = _solve(
            lambda y: chance(y - gap, y + gap), wanted, low - abs(gap), tops.max(0) + 0 * gap
        )
        return np.minimum(np.stack([y - gap, y + gap]), tops[:, None])

    return logits, reached


def _short_notes(periods: Floats, reached: Any, thresholds: bool) -> list[str]:
    """Note the sites at which a period is too short; refuse it if no other site is left."""
    if reached.all():
        return []
    short = periods[~reached.reshape(len(periods), -1).all(1)].max()
    cause = (
        "short of the thresholds, where the fit says nothing"
        if thresholds
        else "in the body of the law"
    )
    note = f"the curve of a period of {short:g} lies {cause}; take longer periods"
    if not reached.any() or reached[0].size == 1:
        raise ValueError(note)
    return [f"at some sites, which give NaN, {note}"]
