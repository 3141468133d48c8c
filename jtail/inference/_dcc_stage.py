"""The stage of a fit that lets the copula's correlation move, on the host.

The constant fit gives the target. The weights a and b, and shapes such as df, then maximise the
mean log-likelihood of pairs of series. For two series that is the whole likelihood. For many it
needs no matrices, and it lacks the pull of `a` toward zero that the whole likelihood then has
(Pakel, Shephard, Sheppard and Engle, 2021).
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtail._arrays import given, take
from jtail._parameters import Family, Form, Parameter
from jtail._types import Floats
from jtail.inference._elliptical_scores import latent_scores, radial_scores, with_shapes
from jtail.inference._scores import Scores, with_slopes
from jtail.inference._search import Found, changes, in_slices, maximise
from jtail.special._elementary import log1p
from jtail.special._store import stored
from jtail.special._tiles import over_rows, summed_rows
from jtail.volatility import DCC
from jtail.volatility._recursion import discounted_columns

_PAIRS = 28, 100  # all pairs of eight series; then as many as series, up to the second number
_START = 0.02, 0.95


class _Searched(Family):
    """What this stage finds. Its numbers are a, b, a correlation that is held at 0, and shapes."""

    def __init__(self, dcc: DCC, pair: Any) -> None:
        self.dcc, self.pair = dcc, pair

    def _parameters(self) -> dict[str, Parameter]:
        return {}

    def _with(self, **fields: Any) -> Self:
        return self

    def _children(self) -> list[tuple[str, Any]]:
        return [(self.dcc._root, self.dcc), (self.pair._root, self.pair)]

    def _with_children(self, children: list[Any]) -> Self:
        return type(self)(*children)


def _log_density(moved: Array, numbers: Array, data: Array, pair: Form) -> Array:
    """One pair's log density [row] at `moved`, to first order in the shapes around `numbers`.

    Numbers are a, b, the target and shapes. Data are two latent series, their slopes, and weights.
    """
    slopes = data[2:-1].reshape(len(numbers) - 3, 2, data.shape[-1])
    x = data[:2] + ((moved - numbers)[3:, None, None] * slopes).sum(0)
    first, second = (own * jnp.sqrt(1 / (data[-1] @ (own * own))) for own in x)
    a, b, target = moved[0], moved[1], numbers[2]
    news = [first * first - 1, second * second - 1, first * second - target]
    past = discounted_columns(jnp.stack(news, 1), b).T
    q = 1 + a * past[0], 1 + a * past[1], target + a * past[2]
    rho = stored(q[2] * jnp.sqrt(1 / (q[0] * q[1])))
    square = x[0] * x[0] + (x[1] - rho * x[0]) ** 2 / (1 - rho * rho)
    radial = with_shapes(pair, moved[3:])._log_radial(2, square, jnp.zeros((), x.dtype))
    return radial - log1p(-rho * rho) / 2


def _rows_lane(numbers: Array, data: Array, *, pair: Form) -> Scores:
    return with_slopes(
        lambda moved, data: (_log_density(moved, numbers, data, pair), None), numbers, data, False
    )


def _mean_lane(numbers: Array, data: Array, *, pair: Form) -> Array:
    def mean(moved: Array) -> Array:
        return stored(_log_density(moved, numbers, data, pair)) @ data[-1]

    return jnp.append(*jax.value_and_grad(mean)(numbers))


def _latent(copula: Any, logits: Floats) -> Scores:
    """`latent_scores`, with the separate unit that huge values have multiplied back in."""
    pair = Form(copula._spherical_pair())
    found = latent_scores(pair, pair.numbers(pair.model, (len(logits),)), logits)
    if found.others is None:
        return found
    (x, own), (slopes, own_slopes) = found[:2]
    unit = np.exp(np.minimum(found.others, 100))
    return Scores((x * unit, own), (slopes * unit[:, None], own_slopes))


def _pairs_of(corr: Floats) -> tuple[Any, Floats]:
    """The places[set, pair, 2] of the most correlated pairs, and those correlations."""
    dim = corr.shape[-1]
    places = np.transpose(np.triu_indices(dim, 1))
    values = corr[:, *places.T]
    chosen = np.argsort(-abs(values), kind="stable")[:, : np.clip(dim, *_PAIRS)]
    return places[chosen], np.take_along_axis(values, chosen, 1)


def _lanes(numbers: Floats, latent: Scores, places: Any, targets: Floats) -> tuple[Floats, ...]:
    """For each set and pair: its numbers, data and weights; and each series' share of the pairs."""
    x, slopes, count = latent.value[0], latent.by_number[0], targets.shape[1]
    values = np.concatenate([x[:, None], slopes], 1)  # [set, value or slope, series, row]
    sets, kinds = np.ogrid[: len(x), : values.shape[1]]
    data = values[sets[..., None, None], kinds[..., None], places[:, :, None]]
    numbers = numbers.repeat(count, 0)
    numbers[:, 2] = targets.ravel()
    data = data.reshape(len(numbers), -1, x.shape[-1])
    shares = (places[..., None] == np.arange(x.shape[1])).sum((1, 2)) / count
    return numbers, data, np.broadcast_to(1 / x.shape[-1], data[:, 0].shape), shares


def _mean(pair: Form, numbers: Floats, latent: Scores, *pairs: Any) -> tuple[Floats, Floats]:
    """The mean log density over rows and pairs, with its slopes."""
    *lanes, shares = _lanes(numbers, latent, *pairs)
    found = summed_rows(_mean_lane, lanes[0], lanes[1], lanes[2], None, pair=pair)
    found = found.reshape(len(numbers), -1, found.shape[1]).mean(1)
    found[:, 4:] -= np.einsum("sv,skv->sk", shares, latent.by_number[1].mean(-1))
    return found[:, 0] - np.vecdot(shares, latent.value[1].mean(-1)), found[:, 1:]


def _row_slopes(pair: Form, numbers: Floats, latent: Scores, *pairs: Any) -> Floats:
    """For one set, each row's slopes [number, row] of the mean log density over pairs."""
    own, data, weights, [shares] = _lanes(numbers, latent, *pairs)
    data = np.concatenate([data, weights[:, None]], 1)
    slopes = over_rows(_rows_lane, own, data, None, hasty=True, pair=pair).by_number.mean(1)
    slopes[3:] -= shares @ latent.by_number[1][0]
    return slopes


def fit_dcc(template: DCC, blank: Any, constant: Any, logits: Floats) -> Found:
    """Fit the weights and shapes, given the copula's template `blank` and its constant fit.

    The result's model is the pair (the DCC, the copula).
    """
    form, sets = Form(_Searched(template, blank._spherical_pair())), len(logits)
    fixed = form.numbers(form.model, (sets,))
    start = form.numbers(_Searched(template, constant._spherical_pair()), (sets,))
    start[:, :2] = np.outer(1 - np.nansum(fixed[:, :2], 1) % 1, _START)
    steady = not np.isnan(fixed[:, 3:]).any()

    def loglik(numbers: Floats, data: Any) -> tuple[Floats, Floats]:
        latent = data[0] if steady else _latent(form.build(numbers).pair, data[0])
        value, slopes = _mean(Form(form.model.pair), numbers, latent, *data[1:])
        return np.where(numbers[:, :2].sum(1) < 1, value, np.nan), slopes

    data = _latent(constant, logits) if steady else logits, *_pairs_of(constant.corr)
    found = maximise(
        in_slices(loglik, data[2][0].size * logits.shape[-1]), data, form, fixed, start
    )
    dcc = found.model.dcc._with(target=constant.corr)
    shapes = given(fixed, form.numbers(found.model, (sets,)))[:, 3:]
    copula = Form(constant).numbers(constant, (sets,))
    copula[:, copula.shape[1] - shapes.shape[1] :] = shapes
    return found._replace(model=(dcc, Form(constant).build(copula)))


def moved_on(dcc: DCC, copula: Any, logits: Floats, seen: int, sets: Any, rows: Any) -> DCC:
    """For each k, the DCC of set sets[k] after rows[k] rows. The fit saw the first `seen`."""
    x = _latent(copula, logits).value[0]
    spread = np.sqrt((x[..., :seen] ** 2).mean(-1))
    dcc, z, last = dcc._with(state=dcc.target, _spread=spread), x / spread[..., None], 0
    found = take(dcc, sets)
    for row in np.unique(rows):
        dcc, last = dcc._after(z[..., last:row]), row
        found.state[rows == row] = dcc.state[sets[rows == row]]
    return found


def dcc_loglik(dcc: DCC, copula: Any, logits: Floats) -> float:
    """The copula's whole log-likelihood, for one set. `dcc` has the spread of its latent values."""
    x, own = take(_latent(copula, logits[None]).value, 0)
    dcc, squares, half_log_dets = dcc._with(state=dcc.target), np.zeros((1, 2, x.shape[1])), 0.0
    for row, values in enumerate(x.T[..., None]):
        # The sizes that turn Q into a correlation are moved over to the values.
        sizes, factor = np.sqrt(dcc.state.diagonal()), np.linalg.cholesky(dcc.state)
        squares[0, 0, row] = (np.linalg.solve(factor, sizes * values[:, 0]) ** 2).sum()
        half_log_dets += np.log(factor.diagonal() / sizes).sum()
        dcc = dcc._after(values / dcc._spread[:, None])
    pair = Form(copula._spherical_pair())
    shapes = np.r_[pair.numbers(pair.model)[1:], len(x)]
    return float(radial_scores(pair, shapes[None], squares).value.sum() - half_log_dets - own.sum())


@np.errstate(all="ignore")
def dcc_errors(dcc: DCC, copula: Any, logits: Floats, held: Any) -> dict[str, Floats]:
    """By key, the sandwich's errors of this stage alone; NaN for the keys that are `held`."""
    form = Form(_Searched(dcc, copula._spherical_pair()))
    at, pairs = form.numbers(form.model), _pairs_of(dcc.target[None])
    known = ~form.marks(held) & (np.arange(form.size) != 2)
    steps = 1e-5 * np.maximum(at, 0.01)

    def scores(numbers: Floats) -> Floats:
        latent = _latent(form.build(numbers).pair, logits[None])
        return _row_slopes(Form(form.model.pair), numbers[None], latent, *pairs)[known]

    errors = np.full(form.size, np.nan)
    if known.any():
        slopes = changes(lambda numbers: scores(numbers).sum(1), at, np.diag(steps)[known])
        curvature = np.array(list(slopes)).T / steps[known]
        if (np.linalg.eigvals(curvature).real < 0).all():
            errors[known] = np.linalg.norm(np.linalg.solve(curvature, scores(at)), axis=1)
    return {key: errors[place][0] for key, place in form.places.items() if place.start != 2}
