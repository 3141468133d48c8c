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
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import linalg

from jtail._batches import in_chunks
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

_MANY_PAIRS = 100  # from here on, the closed form saves more time than it takes to compile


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


def directions(model: Any, entries: list[Entry]) -> Any:
    """A batch of tangents to the model, one along each entry."""
    values = {
        key: np.zeros((len(entries), *np.shape(value)))
        for key, value in parameters_of(model).items()
    }
    for j, (key, place) in enumerate(entries):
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


def _log_densities(model: Any, x: Array, logit: Array | None) -> tuple[Array, Array]:
    """For each row, of the margins and of the copula; the latter at `logit` if that is given."""
    zero = jnp.zeros_like(x[0])
    if isinstance(model, Margin):
        return model._log_density(x[0]), zero
    own, copula = zero, split_model(model)[0]
    if isinstance(model, Joint):
        own = model._each(lambda margin, row: margin._log_density(row), x).sum(0)
    if unrotated(copula)._singular:
        return own, zero
    return own, copula._log_density(model._tails(x) if logit is None else Tails.from_logit(logit))


def _slopes(model: Any, tangents: Any, x: Array, logit: Array | None, weights: Array) -> Any:
    """Along each tangent, for margins and copula: the rows' scores, and the gradient's slope."""

    def both(model: Any) -> Any:
        def part(k: int, model: Any, logit: Array | None) -> tuple[Array, Array]:
            rows = _log_densities(model, x, logit)[k]
            return average(rows, weights), rows

        return [jax.grad(part, (1, 2), has_aux=True)(k, model, logit) for k in (0, 1)]

    return jax.vmap(lambda tangent: jax.jvp(both, (model,), (tangent,))[1])(tangents)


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
    x, rows = problem.x, len(problem.weights)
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
    of_copula = np.array([key.startswith("copula.") and copula is not None for key, _ in entries])

    by_tau = _steps(problem.method, entries) == 1
    paired = np.array([bool(place) for _, place in entries])
    apart = by_tau | (paired & (paired.sum() >= _MANY_PAIRS))
    passes = np.flatnonzero(~apart)

    def along(chunk: Any) -> tuple[Floats, Floats, Floats]:
        tangents = directions(model, [entries[j] for j in passes[chunk]])
        ((by_margins, _), own), ((by_copula, by_logit), joint) = jax.device_get(
            _compiled_slopes(model, tangents, *data)
        )
        terms = np.where(of_copula[passes[chunk], None], joint, own)[:, :rows]
        if ranked and u is not None and of_copula[passes[chunk]].any():
            terms += _rank_effect(problem, u, by_logit.swapaxes(0, 1)[..., :rows])
        return terms, gathered(by_margins, entries), gathered(by_copula, entries)

    terms, slope = np.zeros((len(entries), rows)), np.zeros((len(entries), len(entries)))
    if len(passes):
        size = min(len(passes), int(np.clip(2**18 // x.size, 1, 4)))
        terms[passes], own, joint = in_chunks(along, len(passes), size)
        jointly = problem.method == "mle"
        slope[:, passes] = (own + joint if jointly else np.where(of_copula, joint, own)).T
        # The copula's Hessian is symmetric, so the other passes hold these cross terms too.
        slope[np.ix_(passes, apart)] = joint[:, apart] * (of_copula | jointly)[passes, None]
    if by_tau.any():
        terms[by_tau], slope[by_tau] = _tau_influence(problem, copula), 0
        slope[by_tau, by_tau] = -1
    elif apart.any():
        pairs = Correlations(model, *data[:2], problem.weights)
        terms[apart], slope[np.ix_(apart, apart)] = pairs.scores(), pairs.curvature()
        if ranked and u is not None:
            terms[apart] += in_chunks(
                lambda own: _rank_effect(
                    problem, u, (pairs.by_logit(own, j) for j in range(len(x)))
                ),
                apart.sum(),
                32,
            )
    return terms, slope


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
