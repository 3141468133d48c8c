"""Dependence in each direction of a tail, after Hsing, Klüppelberg and Kuhn."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from jtail._arguments import as_count, as_floats
from jtail._batches import in_float64
from jtail._types import Floats
from jtail.dependence import kernels
from jtail.dependence._results import Exceedance, TailCurve, TailEstimate
from jtail.dependence._sample import Sample, Statistic, as_sample, evaluate

_USUAL_K = 200
_FEWEST_ROWS = 5  # behind an extrapolated chance, below which it is warned of


def angle_grid(count: int = 100, dim: int = 2) -> Floats:
    """`count` even angles inside (0, pi/2); for more series, all their combinations."""
    count, dim = as_count(count, "count"), as_count(dim, "dim", 2)
    if count ** (dim - 1) > 10**7:
        raise ValueError(
            f"{count} angles for each of {dim} series make too large a grid; use fewer"
        )
    angles = (np.arange(count) + 0.5) * np.pi / (2 * count)
    return angles if dim == 2 else np.stack(np.meshgrid(*[angles] * (dim - 1), indexing="ij"), -1)


@in_float64
def tail_function(
    x: Any,
    angles: Any = None,
    k: Any = _USUAL_K,
    smooth: int = 0,
    *,
    tail: Any = "upper",
    epsilon: Any = None,
    printed: bool = False,
) -> TailCurve:
    """rho(angle): 0 where extremes come alone, and 1 where they always come together.

    It sets the k most extreme rows of the first column against the k cot(angle) most extreme of
    the second. It is NaN where the second count is 0. Angles are in radians; m columns take
    `angles[..., m - 1]`, as from `angle_grid`. `k`, or `epsilon` = 1 / k, is a number, one for each
    angle, or a function of the angles. `smooth` averages over that many neighbours on each side.
    `tail` is "upper", "lower", or one of these for each column. `printed` gives the papers' own
    form, which leaves [0, 1] near both ends.
    """
    return _curve("rho", as_sample(x, tail), angles, k, epsilon, smooth, bool(printed))


@in_float64
def tail_psi(
    x: Any,
    angles: Any = None,
    k: Any = _USUAL_K,
    smooth: int = 0,
    *,
    tail: Any = "upper",
    epsilon: Any = None,
) -> TailCurve:
    """psi(angle): the rows with R_1 <= k or R_2 <= k cot(angle), over k; see `tail_function`."""
    return _curve("psi", as_sample(x, tail), angles, k, epsilon, smooth)


@in_float64
def spectral_measure(
    x: Any,
    angles: Any = None,
    k: Any = _USUAL_K,
    smooth: int = 0,
    *,
    tail: Any = "upper",
    epsilon: Any = None,
) -> TailCurve:
    """Phi(angle) of a pair: the rows with min(R_1, R_2) <= k and R_2 <= R_1 tan(angle), over k.

    Independent extremes put a mass of 1 at each end, and complete dependence puts 1 at pi / 4.
    The arguments are those of `tail_function`.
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
    """[..., dim - 1]."""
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
    if epsilon is not None and k is not None and not np.array_equal(k, _USUAL_K):
        raise ValueError("give the threshold as either k or epsilon, not both")
    return sample.thresholds(k, epsilon, whole)


def _by_chance(limits: Floats, rows: int) -> Floats:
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
    x: Any, k: Any = _USUAL_K, *, tail: Any = "upper", epsilon: Any = None
) -> TailEstimate:
    """psi on the diagonal: how many independent series the columns' extremes amount to.

    `k` is a number or several.
    """
    sample = as_sample(x, tail)
    k = _thresholds(sample, k, epsilon)
    statistic = Statistic(
        kernels.extremal_coefficient, (k.ravel(),), k.max(), 2, partial(_shaped, shape=k.shape)
    )
    return TailEstimate._of(sample, statistic, "extremal coefficient", k, sample.tie_notes(k))


@in_float64
def extreme_measure(
    x: Any,
    inside: Callable[[Floats], Any],
    k: Any = _USUAL_K,
    *,
    tail: Any = "upper",
    epsilon: Any = None,
) -> TailEstimate:
    """The measure Lambda of any extreme set: the number of rows in it, over k.

    `inside` takes points[row, column], which are the ranks over k, and marks those in the set.
    Small is extreme: `lambda p: p.min(1) <= 1` holds the rows with any rank up to k.
    """
    sample = as_sample(x, tail)
    k = _thresholds(sample, k, epsilon)
    if not callable(inside):
        raise ValueError(f"inside must be a function that marks rows; got {inside!r}")
    count, finish = partial(_measure, inside), partial(_shaped, shape=k.shape)
    statistic = Statistic(count, (k.ravel(),), None, 0, finish, traceable=False)
    return TailEstimate._of(sample, statistic, "measure of a set", k, sample.tie_notes(k))


def _measure(inside: Callable[[Floats], Any], ranks: kernels.Ranks, k: float) -> Any:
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
    x: Any, chances: Any, k: int = _USUAL_K, *, tail: Any = "upper", epsilon: Any = None
) -> Exceedance:
    """The chance of a joint extreme, which may lie far beyond the data.

    `chances[..., column]` are those that each series on its own passes its level in one row; a
    number holds for all. The event is scaled up until its likeliest margin holds k rows, counted
    there, and scaled back. For levels in the data's units, see `extremes.joint_exceedance`.
    """
    sample = as_sample(x, tail)
    return exceedance_of(
        sample, by_column(chances, sample.names, "chances"), one_k(sample, k, epsilon)
    )


def one_k(sample: Sample, k: Any, epsilon: Any) -> Floats:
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
    """Scaling an event down holds only for dependent extremes."""
    k = np.round(np.sqrt([sample.rows]))
    statistic = Statistic(kernels.eta, (k,), None, 0, partial(_shaped, shape=()))
    eta = evaluate(statistic, [sample])[0]
    if (1 - eta) * np.sqrt(k[0]) < 1.645:
        return []
    return [
        f"these extremes look tail independent (eta = {eta:.2f}, below 1 at the 5%"
        " level), so `all` probably overstates the chance; read it as an upper bound"
    ]
