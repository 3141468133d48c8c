"""The covariance of an estimate, from the equations that its method solves.

Every method sets the weighted sum over rows of some terms psi to zero. With J the derivative of
that sum in the parameters, a row's influence on the estimate is -J^-1 psi, and the covariance is
that of the influences: Godambe's sandwich. The methods differ only in psi.

    ifm     each margin's own score, and the copula's
    pseudo  the copula's score gains the effect of the row on every other row's rank
    tau     for the parameter that tau determines, the row's influence on that U-statistic
    mle     the joint score; here J alone gives the covariance, as the observed information
"""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import linalg

from jtail._batches import chunks, in_chunks, parallel_map
from jtail._checks import Floats
from jtail._kernels import Kernel
from jtail.dependence._ranks import mass_below
from jtail.inference._corr_errors import Correlations
from jtail.inference._solver import (
    RANK_METHODS,
    Problem,
    host_tails,
    pad,
    pad_weights,
    signed_tau,
    uniforms,
)
from jtail.inference._stages import average, standardised
from jtail.inference._templates import (
    flips_in,
    owners_of,
    parameters_of,
    split_model,
    unrotated,
    with_parameters,
)
from jtail.joint import Joint
from jtail.margins import Margin
from jtail.special._tails import Tails

Entry = tuple[str, tuple[Any, ...]]  # a parameter's key, and a place in its matrix

_MUCH_WORK = 4e6  # pairs times values, from which the closed form repays its compiling


class Covariance(NamedTuple):
    """Of the entries in units of `units`, which keeps it within the range of floats."""

    entries: list[Entry]
    matrix: Floats
    units: Floats


def free_entries(template: Any, held: tuple[str, ...] = ()) -> list[Entry]:
    entries: list[Entry] = []
    for key, blank in parameters_of(template).items():
        if np.isnan(blank).all() and key not in held:
            places = zip(*np.triu_indices(len(blank), 1), strict=True) if np.ndim(blank) else [()]
            entries += [(key, place) for place in places]
    return entries


def _tangents(model: Any, groups: list[list[Entry]]) -> Any:
    """A batch of tangents to the model, each along all the entries of one group."""
    values = {
        key: np.zeros((len(groups), *np.shape(value)))
        for key, value in parameters_of(model).items()
    }
    for j, group in enumerate(groups):
        for key, place in group:
            values[key][j, *place] = values[key][j, *place[::-1]] = 1
    return with_parameters(model, values)


def gathered(gradients: Any, entries: list[Entry]) -> Floats:
    """[..., entry], from a batch of gradients in the model."""
    values, parts = parameters_of(gradients), []
    for key, own in itertools.groupby(entries, lambda entry: entry[0]):
        at = np.transpose([place for _, place in own])
        value = np.asarray(values[key])
        parts.append(value[..., *at] + value[..., *at[::-1]] if len(at) else value[..., None])
    return np.concatenate(parts, -1)


def _margin_rows(model: Any, x: Array, _: Any) -> tuple[Array, None]:
    """[variable, row]: the margins' log densities."""
    if isinstance(model, Joint):
        return model._each(lambda margin, row: margin._log_density(row), x), None
    return (model._log_density(x) if isinstance(model, Margin) else jnp.zeros_like(x)), None


def _copula_rows(model: Any, x: Array, logit: Array | None) -> tuple[Array, Array]:
    """[1, row]: its log density, at `logit` if that is given; and the logits that it saw."""
    copula = split_model(model)[0]
    if copula is None or unrotated(copula)._singular:
        return jnp.zeros_like(x[:1]), jnp.zeros_like(x)
    u = model._tails(x) if logit is None else Tails.from_logit(logit)
    return copula._log_density(u)[None], u.logit


def _slopes(model: Any, tangents: Any, x: Array, logit: Array | None, weights: Array) -> Any:
    """Along each tangent, for margins and copula: the slopes of the gradient and of the rows."""

    def part(model: Any, logit: Array | None, rows_of: Any) -> tuple[Array, Any]:
        found = rows_of(model, x, logit)
        return average(found[0], weights), found

    def both(model: Any) -> Any:
        gradient = jax.grad(part, (0, 1), has_aux=True)
        return [gradient(model, logit, rows_of) for rows_of in (_margin_rows, _copula_rows)]

    return jax.vmap(lambda tangent: jax.jvp(both, (model,), (tangent,))[1])(tangents)


class _Pass(NamedTuple):
    """Slopes along one tangent."""

    margin_gradient: Floats  # [entry]
    copula_gradient: Floats
    margin_scores: Floats  # [variable, row]
    copula_scores: Floats  # [row]
    logits: Floats  # [variable, row]


_compiled_slopes = Kernel(_slopes)


def covariance(problem: Problem, model: Any, held: tuple[str, ...]) -> Covariance:
    """Of the free parameters that are not `held`, which count as known. NaN if there is none."""
    entries = free_entries(problem.template, held)
    if not entries:
        return Covariance([], np.zeros((0, 0)), np.zeros(0))
    owners = owners_of(model)
    terms, slope = _equations(problem, model, entries)
    units = np.ones(len(entries))
    for j, (part, name) in enumerate(owners[key] for key, _ in entries):
        if name in ("loc", "scale"):
            units[j] = part.scale
            slope[j, j] -= part._kinks().get(name, 0)

    # Scaled to a unit diagonal, since a large df has a tiny curvature.
    size = np.sqrt(np.abs(np.diag(slope)))
    with np.errstate(invalid="ignore", divide="ignore"):
        scaled = -slope / np.outer(size, size)
    if not _is_peak(scaled, _steps(problem.method, entries)):
        return Covariance(entries, np.full(slope.shape, np.nan), units)
    if problem.method == "mle":
        inverse = np.linalg.inv(scaled) / np.outer(size, size)
        return Covariance(entries, (inverse + inverse.T) / (2 * problem.rows), units)
    influence = np.linalg.solve(scaled, terms / size[:, None]) * problem.weights / size[:, None]
    return Covariance(entries, influence @ influence.T, units)


def _steps(method: str, entries: list[Entry]) -> Any:
    """Which step estimates each: 0 the margins' or the only one, 1 that by tau, 2 the copula's."""
    keys = np.array([key for key, _ in entries])
    by_tau = np.isin(keys, ["copula.corr", "copula.theta"]) & (method == "tau")
    return np.where(by_tau, 1, 2 * np.char.startswith(keys, "copula.")) * (method != "mle")


def _is_peak(scaled: Floats, steps: Any) -> bool:
    """No step depends on a later one, so their own blocks hold all the eigenvalues."""
    try:
        for step in np.unique(steps):
            block = scaled[np.ix_(steps == step, steps == step)]
            block[np.diag_indices_from(block)] -= 1e-10
            linalg.cholesky(block, overwrite_a=True)
    except ValueError:  # as is LinAlgError
        return False
    return bool(np.isfinite(scaled).all())


def _equations(problem: Problem, model: Any, entries: list[Entry]) -> tuple[Floats, Floats]:
    """psi[entry, row] and J[entry, entry], with each margin's data standardised."""
    copula, margins = split_model(model)
    x = problem.x
    if margins:
        x = np.stack(
            [(row - margin.loc) / margin.scale for row, margin in zip(x, margins, strict=True)]
        )
        standard = list(map(standardised, margins, margins))
        model = model._with(margins=standard) if copula else standard[0]
    ranked = problem.method in RANK_METHODS
    u = uniforms(problem.batch(), bool(margins))[0] if copula and (ranked or not margins) else None
    data = pad(x), None if u is None else host_tails(pad(u)).logit, pad_weights(problem.weights)
    model = jax.tree.map(lambda leaf: np.asarray(leaf, float), model)

    by_tau = _steps(problem.method, entries) == 1
    paired = np.array([bool(place) for _, place in entries])
    closed = paired & ~by_tau & (paired.sum() * x.size >= _MUCH_WORK)
    pairs = Correlations(model, *data[:2], problem.weights) if closed.any() else None
    variable = _variables(model, entries)
    groups = _groups(entries, ~(by_tau | closed), (variable < 0) | (problem.method == "mle"))
    passes = _passes(problem, model, entries, groups, data, u if ranked else None)

    terms, slope = np.zeros((len(entries), x.shape[1])), np.zeros((len(entries), len(entries)))
    for group, found in zip(groups, passes, strict=True):
        # Hessians are symmetric, so a pass gives a row and a column.
        for j, own in zip(group, variable[group], strict=True):
            if problem.method == "mle":
                slope[j] = slope[:, j] = found.margin_gradient + found.copula_gradient
            elif own < 0:
                terms[j], slope[j] = found.copula_scores, found.copula_gradient
                slope[closed, j] = found.copula_gradient[closed]
            else:
                terms[j] = found.margin_scores[own]
                slope[variable == own, j] = found.margin_gradient[variable == own]
                if pairs and not ranked:
                    slope[closed, j] = pairs.along(own, found.logits[own])
    if by_tau.any():
        terms[by_tau], slope[by_tau] = _tau_influence(problem, copula), 0
        slope[by_tau, by_tau] = -1
    if pairs:
        terms[closed], slope[np.ix_(closed, closed)] = pairs.scores(), pairs.curvature()
        if ranked and u is not None:
            terms[closed] += in_chunks(
                lambda own: _rank_effect(
                    problem, u, (pairs.by_logit(own, j) for j in range(len(x)))
                ),
                closed.sum(),
                32,
            )
    return terms, slope


def _variables(model: Any, entries: list[Entry]) -> Any:
    """The variable whose margin owns each entry, or -1 for the copula."""
    owners, places = owners_of(model), {id(m): j for j, m in enumerate(split_model(model)[1])}
    return np.array([places.get(id(owners[key][0]), -1) for key, _ in entries])


def _groups(entries: list[Entry], wanted: Any, alone: Any) -> list[list[int]]:
    """The entries of each pass. Margins that are fitted apart share one for each parameter."""
    groups: dict[Any, list[int]] = {}
    for j in np.flatnonzero(wanted).tolist():
        groups.setdefault(j if alone[j] else entries[j][0].rpartition(".")[2], []).append(j)
    return list(groups.values())


def _passes(
    problem: Problem,
    model: Any,
    entries: list[Entry],
    groups: list[list[int]],
    data: tuple[Any, ...],
    ranks: Floats | None,
) -> Iterator[_Pass]:
    rows, size = len(problem.weights), int(np.clip(2**18 // problem.x.size, 1, 4))

    def run(chunk: Any) -> list[_Pass]:
        tangents = _tangents(model, [[entries[j] for j in groups[k]] for k in chunk])
        ((by_margins, _), (own, _)), ((by_copula, by_logit), (joint, logits)) = jax.device_get(
            _compiled_slopes(model, tangents, *data)
        )
        joint = joint[:, 0, :rows]
        if ranks is not None:
            joint = joint + _rank_effect(problem, ranks, by_logit.swapaxes(0, 1)[..., :rows])
        gradients = gathered(by_margins, entries), gathered(by_copula, entries)
        return list(map(_Pass, *gradients, own[..., :rows], joint, logits[..., :rows]))

    found = parallel_map(run, chunks(len(groups), min(size, len(groups) or 1)))
    return itertools.islice(itertools.chain.from_iterable(found), len(groups))


def _rank_effect(problem: Problem, u: Floats, by_logit: Iterable[Floats]) -> Floats:
    """What each row adds to the score by raising the ranks of the rows above it.

    `by_logit` has an [entry, row] for each variable.
    """
    effect: Any = -sum(
        mass_below(row, (slopes / (p * (1 - p))).T)
        for row, p, slopes in zip(problem.x, u, by_logit, strict=True)
    )
    return (effect - problem.weights @ effect).T


def _tau_influence(problem: Problem, copula: Any) -> Floats:
    tau, influence = signed_tau(problem.x, problem.weights, flips_in(copula))
    family = unrotated(copula)
    if "corr" in family.arg_constraints:
        pairs = tau[np.triu_indices(len(tau), 1)]
        return np.pi / 2 * np.cos(np.pi / 2 * pairs)[:, None] * influence
    return influence.mean(0) / float(_tau_slope(family).theta)


_tau_slope = jax.jit(jax.grad(lambda family: family._kendall_tau()))


def standard_errors(template: Any, found: Covariance) -> dict[str, Any]:
    """By key: zero for what is fixed, and NaN where there is no error to give."""
    errors = {
        key: np.where(np.isnan(blank), np.nan, 0) for key, blank in parameters_of(template).items()
    }
    for (key, place), error in zip(
        found.entries, found.units * np.sqrt(np.diag(found.matrix)), strict=True
    ):
        errors[key][place] = errors[key][place[::-1]] = error
    for error in errors.values():
        if error.ndim:
            np.fill_diagonal(error, 0)
    return {key: error[()] for key, error in errors.items()}
