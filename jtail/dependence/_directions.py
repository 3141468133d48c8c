"""Dependence in each direction of a tail, after Hsing, Klüppelberg and Kuhn."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from jtail._arguments import as_count, as_floats
from jtail._batches import in_float64
from jtail._types import BySeries, Data, Flags, Floats
from jtail.dependence import kernels
from jtail.dependence._results import Exceedance, TailCurve, TailEstimate
from jtail.dependence._sample import Sample, Statistic, as_sample, eta_of

_USUAL_K = 200
_FEWEST_ROWS = 5  # A chance that rests on fewer rows than this gets a warning.


def angle_grid(count: int = 100, dim: int = 2) -> Floats:
    """Evenly spaced directions for `tail_function`, `tail_psi` and `spectral_measure`.

    Parameters
    ----------
    count : int
        The number of angles on each axis. They are the middles of equal parts of (0, pi/2).
    dim : int
        The number of series. A direction among them is `dim` - 1 angles.

    Returns
    -------
    array [count] or [count, ..., count, dim - 1]
        In radians: a vector for two series, and for more all combinations of the angles.
    """
    count, dim = as_count(count, "count"), as_count(dim, "dim", 2)
    if count ** (dim - 1) > 10**7:
        raise ValueError(
            f"{count} angles for each of {dim} series make too large a grid; use fewer"
        )
    angles = (np.arange(count) + 0.5) * np.pi / (2 * count)
    return angles if dim == 2 else np.stack(np.meshgrid(*[angles] * (dim - 1), indexing="ij"), -1)


@in_float64
def tail_function(
    x: Data,
    angles: ArrayLike | None = None,
    k: ArrayLike | Callable[[Floats], ArrayLike] = _USUAL_K,
    smooth: int = 0,
    *,
    tail: Literal["upper", "lower"] | Sequence[str] = "upper",
    epsilon: ArrayLike | Callable[[Floats], ArrayLike] | None = None,
    printed: bool = False,
) -> TailCurve:
    """rho(angle): 0 where extremes come alone, and 1 where they always come together.

    It sets the k most extreme rows of the first column against the k cot(angle) most extreme of the
    second, and likewise of any others. At pi/4 it is a pair's tail coefficient.

    Parameters
    ----------
    x : table [row, series]
        Two or more series on any scales, with no missing value and no constant column.
    angles : array [...] or [..., series - 1], optional
        In radians, from 0 to pi/2. With three or more series, a direction has an angle for each
        series after the first. The default is `angle_grid` with 200 angles for two series and 50 by
        50 for three; for more it is the diagonal alone.
    k : int, array or callable
        How many rows of the first column count as extreme: a number, one for each direction, or a
        function of `angles` that gives those. It must be below the number of rows.
    smooth : int
        Average each value with this many neighbours on each side. The angles must be in order.
    tail : {"upper", "lower"}, or one of these for each column
        Where the extremes are. Losses among returns are in the lower tail.
    epsilon : float, array or callable, optional
        1 / k, to be given in place of `k`.
    printed : bool
        Whether to give the papers' own form, which can leave [0, 1] near both ends.

    Returns
    -------
    TailCurve
        A pair's value is NaN where k cot(angle) is below 1, unless `printed`.

    Examples
    --------
    >>> import jtail
    >>> returns = jtail.log_returns(jtail.demo_prices()).iloc[:, :2]
    >>> angles = jtail.dependence.angle_grid(3)
    >>> rho = jtail.dependence.tail_function(returns, angles, k=100, tail="lower")
    >>> rho.value.round(2).tolist()
    [0.49, 0.24, 0.31]
    """
    return _curve("rho", as_sample(x, tail), angles, k, epsilon, smooth, bool(printed))


@in_float64
def tail_psi(
    x: Data,
    angles: ArrayLike | None = None,
    k: ArrayLike | Callable[[Floats], ArrayLike] = _USUAL_K,
    smooth: int = 0,
    *,
    tail: Literal["upper", "lower"] | Sequence[str] = "upper",
    epsilon: ArrayLike | Callable[[Floats], ArrayLike] | None = None,
) -> TailCurve:
    """psi(angle): the number of rows with R_1 <= k or R_2 <= k cot(angle), over k.

    R_j is the rank in column j, where 1 is the most extreme. Further columns count as the second
    does. `tail_function` rescales psi to run from 0 to 1.

    Parameters
    ----------
    x : table [row, series]
        Two or more series on any scales, with no missing value and no constant column.
    angles : array [...] or [..., series - 1], optional
        In radians, from 0 to pi/2. With three or more series, a direction has an angle for each
        series after the first. The default is `angle_grid` with 200 angles for two series and 50 by
        50 for three; for more it is the diagonal alone.
    k : int, array or callable
        How many rows of the first column count as extreme: a number, one for each direction, or a
        function of `angles` that gives those. It must be below the number of rows.
    smooth : int
        Average each value with this many neighbours on each side. The angles must be in order.
    tail : {"upper", "lower"}, or one of these for each column
        Where the extremes are. Losses among returns are in the lower tail.
    epsilon : float, array or callable, optional
        1 / k, to be given in place of `k`.

    Returns
    -------
    TailCurve

    Examples
    --------
    >>> import jtail
    >>> returns = jtail.log_returns(jtail.demo_prices()).iloc[:, :2]
    >>> angles = jtail.dependence.angle_grid(3)
    >>> jtail.dependence.tail_psi(returns, angles, k=100, tail="lower").value.round(2).tolist()
    [4.24, 1.76, 1.18]
    """
    return _curve("psi", as_sample(x, tail), angles, k, epsilon, smooth)


@in_float64
def spectral_measure(
    x: Data,
    angles: ArrayLike | None = None,
    k: ArrayLike | Callable[[Floats], ArrayLike] = _USUAL_K,
    smooth: int = 0,
    *,
    tail: Literal["upper", "lower"] | Sequence[str] = "upper",
    epsilon: ArrayLike | Callable[[Floats], ArrayLike] | None = None,
) -> TailCurve:
    """Phi(angle) of a pair: the rows with min(R_1, R_2) <= k and R_2 <= R_1 tan(angle), over k.

    R_j is the rank in column j, where 1 is the most extreme. Independent extremes put a mass of 1
    at each end, and complete dependence puts 1 at pi/4.

    Parameters
    ----------
    x : table [row, 2]
        Two series on any scales, with no missing value and no constant column.
    angles : array, optional
        In radians, from 0 to pi/2. The default is `angle_grid(200)`.
    k : int, array or callable
        How many rows of each column count as extreme: a number, one for each angle, or a function
        of `angles` that gives those. It must be below the number of rows.
    smooth : int
        Average each value with this many neighbours on each side. The angles must be in order.
    tail : {"upper", "lower"}, or one of these for each column
        Where the extremes are. Losses among returns are in the lower tail.
    epsilon : float, array or callable, optional
        1 / k, to be given in place of `k`.

    Returns
    -------
    TailCurve
        The measure's mass up to each angle.

    Examples
    --------
    >>> import jtail
    >>> returns = jtail.log_returns(jtail.demo_prices()).iloc[:, :2]
    >>> angles = jtail.dependence.angle_grid(3)
    >>> phi = jtail.dependence.spectral_measure(returns, angles, k=100, tail="lower")
    >>> phi.value.round(2).tolist()
    [0.71, 0.89, 1.08]
    """
    sample = as_sample(x, tail)
    if len(sample.names) > 2:
        raise ValueError(f"the spectral measure takes two columns; got {len(sample.names)}")
    return _curve("Phi", sample, angles, k, epsilon, smooth)


def _curve(
    symbol: str,
    sample: Sample,
    angles: Any,
    k: Any,
    epsilon: Any,
    smooth: Any,
    printed: bool = False,
) -> TailCurve:
    """The estimate of "rho", "psi" or "Phi", from a user's angles, thresholds and smoothing."""
    dim, smooth = len(sample.names), as_count(smooth, "smooth", 0)
    angles = angle_grid({2: 200, 3: 50}.get(dim, 1), dim) if angles is None else angles
    angles = as_floats(angles, "angles")
    directions = _directions(angles, dim, smooth)
    shape = directions.shape[:-1]
    k, epsilon = (given(angles) if callable(given) else given for given in (k, epsilon))
    k = _thresholds(sample, k, epsilon, whole=not printed)
    if k.ndim and k.shape != shape:
        raise ValueError(
            f"the threshold must be a number, or one for each direction, in the shape {shape}; got"
            f" the shape {k.shape}"
        )
    points = directions.reshape(-1, dim - 1), np.broadcast_to(k, shape).ravel()
    slopes = 1 / np.tan(np.maximum(points[0], 1e-30))
    limits = points[1][:, None] * np.c_[np.ones(len(slopes)), slopes]
    limits = np.minimum(np.floor(limits * (1 + 1e-12)), sample.rows)
    finish, reach = partial(_smoothed, shape=shape, reach=smooth), limits.max(0)
    what, statistic = {
        "rho": (
            "tail dependence function",
            Statistic(kernels.tail_function, points, reach, 2, finish, (printed,)),
        ),
        "psi": ("dependence function", Statistic(kernels.tail_psi, points, reach, 2, finish)),
        "Phi": (
            "spectral measure",
            Statistic(kernels.spectral_measure, points, k.max(), 1, finish),
        ),
    }[symbol]
    curve = TailCurve._of(
        sample,
        statistic._replace(finish=partial(finish, reach=0)),
        f"{what} {symbol}",
        k,
        sample.tie_notes(k),
        symbol=symbol,
        angles=angles,
        raw=None,
        independent=_by_chance(limits, sample.rows).reshape(shape)[()] if symbol == "rho" else None,
    )
    return dataclasses.replace(
        curve, value=finish(curve.value), raw=curve.value, _statistic=statistic
    )


def _directions(angles: Floats, dim: int, smooth: int) -> Floats:
    """A user's angles, checked, as [..., dim - 1]."""
    if not angles.size:
        raise ValueError("angles are empty")
    for wrong in angles[(angles < 0) | (angles > np.float32(np.pi / 2))]:
        raise ValueError(f"angles are in radians, from 0 to pi/2; got {wrong:g}")
    if dim > 2 and angles.shape[-1:] != (dim - 1,):
        raise ValueError(
            f"with {dim} columns, a direction is {dim - 1} angles on the last axis; got the shape"
            f" {angles.shape}. See angle_grid, or pick two columns"
        )
    directions = angles[..., None] if dim == 2 else angles
    for axis in range(directions.ndim - 1) if smooth else ():
        steps = np.diff(directions, axis=axis)
        if not ((steps >= 0).all(axis) | (steps <= 0).all(axis)).all():
            raise ValueError("smooth averages neighbouring angles, so they must be in order")
    return directions


def _thresholds(sample: Sample, k: Any, epsilon: Any, whole: bool = True) -> Floats:
    """`Sample.thresholds` where k has a default, which an epsilon may replace."""
    if epsilon is not None and k is not None and not np.array_equal(k, _USUAL_K):
        raise ValueError("give the threshold as either k or epsilon, not both")
    return sample.thresholds(k, epsilon, whole)


def _by_chance(limits: Floats, rows: int) -> Floats:
    """The rho that independent columns would give on average, at limits[direction, variable]."""
    union = rows * (1 - (1 - limits / rows).prod(1))
    room = limits.sum(1) - limits.max(1)
    return np.clip((limits.sum(1) - union) / np.where(room > 0, room, np.nan), 0, 1)


def _smoothed(values: Any, shape: tuple[int, ...], reach: int) -> Any:
    """The mean over a box, cut short at the edges. What is not finite stays, and does not count."""
    values = np.reshape(values, shape)
    if not reach:
        return values[()]
    known = np.isfinite(values)
    sums = np.stack([np.where(known, values, 0), known])
    for axis in range(1, sums.ndim):
        box, length = np.ones(2 * min(reach, sums.shape[axis]) + 1), sums.shape[axis]
        whole = np.apply_along_axis(np.convolve, axis, sums, box)
        sums = whole.take(np.arange(length) + len(box) // 2, axis)
    return np.where(known, sums[0] / np.maximum(sums[1], 1), values)[()]


def _shaped(values: Floats, shape: tuple[int, ...]) -> Any:
    return values.reshape(shape + values.shape[1:])[()]


@in_float64
def extremal_coefficient(
    x: Data,
    k: ArrayLike = _USUAL_K,
    *,
    tail: Literal["upper", "lower"] | Sequence[str] = "upper",
    epsilon: ArrayLike | None = None,
) -> TailEstimate:
    """psi on the diagonal: how many independent series the columns' extremes amount to.

    It is the number of rows that are extreme in any column, over k. So it runs from 1 for complete
    dependence to the number of columns.

    Parameters
    ----------
    x : table [row, series]
        Two or more series on any scales, with no missing value and no constant column.
    k : int or array of int
        How many rows of each column count as extreme. It must be below the number of rows.
    tail : {"upper", "lower"}, or one of these for each column
        Where the extremes are. Losses among returns are in the lower tail.
    epsilon : float or array, optional
        1 / k, to be given in place of `k`.

    Returns
    -------
    TailEstimate
        Its `value` has the shape of `k`.

    Examples
    --------
    >>> import jtail
    >>> returns = jtail.log_returns(jtail.demo_prices()).iloc[:, :2]
    >>> found = jtail.dependence.extremal_coefficient(returns, k=100, tail="lower")
    >>> round(float(found.value), 2)
    1.76
    """
    sample = as_sample(x, tail)
    k = _thresholds(sample, k, epsilon)
    statistic = Statistic(
        kernels.extremal_coefficient, (k.ravel(),), k.max(), 2, partial(_shaped, shape=k.shape)
    )
    return TailEstimate._of(sample, statistic, "extremal coefficient", k, sample.tie_notes(k))


@in_float64
def extreme_measure(
    x: Data,
    inside: Callable[[Floats], Flags],
    k: ArrayLike = _USUAL_K,
    *,
    tail: Literal["upper", "lower"] | Sequence[str] = "upper",
    epsilon: ArrayLike | None = None,
) -> TailEstimate:
    """The measure Lambda of any extreme set: the number of rows in it, over k.

    Parameters
    ----------
    x : table [row, series]
        Two or more series on any scales, with no missing value and no constant column.
    inside : callable
        It takes points[row, series], which are the average ranks over k, and gives True for each
        row in the set. Small is extreme.
    k : int or array of int
        The rank that becomes 1 on that scale. It must be below the number of rows.
    tail : {"upper", "lower"}, or one of these for each column
        Where the extremes are. Losses among returns are in the lower tail.
    epsilon : float or array, optional
        1 / k, to be given in place of `k`.

    Returns
    -------
    TailEstimate
        Its `value` has the shape of `k`.

    Examples
    --------
    The rows that have any rank up to k:

    >>> import jtail
    >>> returns = jtail.log_returns(jtail.demo_prices()).iloc[:, :2]
    >>> found = jtail.dependence.extreme_measure(returns, lambda p: p.min(1) <= 1, k=100)
    >>> round(float(found.value), 2)
    1.8
    """
    sample = as_sample(x, tail)
    k = _thresholds(sample, k, epsilon)
    if not callable(inside):
        raise ValueError(f"inside must be a function that marks rows; got {inside!r}")
    count, finish = partial(_measure, inside), partial(_shaped, shape=k.shape)
    statistic = Statistic(count, (k.ravel(),), None, 0, finish, traceable=False)
    return TailEstimate._of(sample, statistic, "measure of a set", k, sample.tie_notes(k))


def _measure(inside: Callable[[Floats], Any], ranks: kernels.Ranks, k: float) -> Any:
    """`kernels.extreme_measure` on the host, with a check on what the user's function gives."""

    def marks(points: Floats) -> Any:
        found = np.asarray(inside(points))
        if found.dtype != bool or found.shape != points.shape[:1]:
            raise ValueError(
                f"inside must give True or False for each of the {len(points):,} rows; got"
                f" {found.dtype} in the shape {found.shape}"
            )
        return found

    return kernels.extreme_measure(ranks, marks, k)


@in_float64
def exceedance_probability(
    x: Data,
    chances: BySeries,
    k: int = _USUAL_K,
    *,
    tail: Literal["upper", "lower"] | Sequence[str] = "upper",
    epsilon: float | None = None,
) -> Exceedance:
    """The chance of a joint extreme in one row, which may lie far beyond the data.

    The event is scaled up until its likeliest margin holds k rows, counted there, and scaled back.
    That holds only for dependent extremes, so those that look tail independent get a warning. For
    levels in the data's units, see `extremes.joint_exceedance`.

    Parameters
    ----------
    x : table [row, series]
        Two or more series on any scales, with no missing value and no constant column.
    chances : float, array [..., series] or dict
        For each series on its own, the chance that it passes its level in one row. A number holds
        for all, and a dict must name every column.
    k : int
        How many rows of a column count as extreme. It must be below the number of rows.
    tail : {"upper", "lower"}, or one of these for each column
        Where the extremes are. Losses among returns are in the lower tail.
    epsilon : float, optional
        1 / k, to be given in place of `k`.

    Returns
    -------
    Exceedance
        Its `any` and `all` are the chances that at least one series passes, and that all do.

    Examples
    --------
    Both series have their worst day in 1,000:

    >>> import jtail
    >>> returns = jtail.log_returns(jtail.demo_prices()).iloc[:, :2]
    >>> found = jtail.dependence.exceedance_probability(returns, 0.001, k=100, tail="lower")
    >>> round(float(found.all), 5)
    0.00024
    """
    sample = as_sample(x, tail)
    return exceedance_of(
        sample, by_column(chances, sample.names, "chances"), one_k(sample, k, epsilon)
    )


def one_k(sample: Sample, k: Any, epsilon: Any) -> Floats:
    """A user's k or epsilon, where only one number will do."""
    k = _thresholds(sample, k, epsilon)
    if k.ndim:
        raise ValueError(f"k must be one number here; got the shape {k.shape}")
    return k


def by_column(given: Any, names: tuple[str, ...], what: str) -> Floats:
    """[..., column], from a number, an array, or a dict by name."""
    if hasattr(given, "items"):
        named = {str(name): as_floats(value, what) for name, value in given.items()}
        if set(named) != set(names):
            raise ValueError(
                f"{what} must name each column ({', '.join(names)}); got {list(named)}"
            )
        return np.stack(np.broadcast_arrays(*map(named.__getitem__, names)), -1)
    values = as_floats(given, what)
    if values.ndim and (values.shape[-1] != len(names) or not values.size):
        raise ValueError(
            f"{what} need one value for each of the {len(names)} columns; got the shape"
            f" {values.shape}"
        )
    return values * np.ones(len(names))


def exceedance_of(
    sample: Sample, chances: Floats, k: Floats, notes: tuple[str, ...] = ()
) -> Exceedance:
    """`exceedance_probability` for a checked sample, with any `notes` of the caller's first."""
    for wrong in chances[(chances < 0) | (chances > 1)]:
        raise ValueError(f"chances must be from 0 to 1, not in percent; got {wrong:g}")
    listed = chances.reshape(-1, chances.shape[-1])
    likeliest = np.maximum(listed.max(1, keepdims=True), 1e-300)
    limits = np.maximum(k / likeliest, sample.rows) * listed
    found = [*notes, *sample.tie_notes(k)]
    if ((limits > 0) & (limits < _FEWEST_ROWS)).any():
        found.append(
            f"the chances differ so much that fewer than {_FEWEST_ROWS} rows stand for the rarest"
            " series, which makes `all` rough; raise k"
        )
    if (likeliest < k / sample.rows).any():
        found += _independence_notes(sample)
    points, finish = (listed, np.full(len(listed), k)), partial(_shaped, shape=chances.shape[:-1])
    statistic = Statistic(kernels.exceedance_probability, points, limits.max(0), 2, finish)
    return Exceedance._of(sample, statistic, "joint extremes", k, found, chances=chances)


def _independence_notes(sample: Sample) -> list[str]:
    """A note if the extremes look tail independent, since scaling an event down then fails."""
    k = round(sample.rows**0.5)
    eta = eta_of(np.log(sample.ranks().average.max(0)), k)
    if (1 - eta) * np.sqrt(k) < 1.645:
        return []
    return [
        f"these extremes look tail independent (eta = {eta:.2f}, below 1 at the 5%"
        " level), so `all` probably overstates the chance; read it as an upper bound"
    ]
