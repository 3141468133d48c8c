"""The stage of a fit that finds the dependence, from logits[set, variable, row], or their cells."""

from typing import Any

import jax
import numpy as np

from jtail._arrays import namespace
from jtail._kernels import Kernel
from jtail._parameters import Correlation, Form
from jtail.copulas import Copula, Empirical, Independence, Vine
from jtail.copulas._elliptical import Elliptical
from jtail.dependence._correlation import correlation_of, weighted_tau
from jtail.inference._cell_scores import CellScores, middles
from jtail.inference._elliptical_scores import EllipticalScores, latent_scores, prepare_elliptical
from jtail.inference._scores import Scores, density_mean, density_scores, prepare_mean
from jtail.inference._search import Found, maximise
from jtail.inference._templates import flips_in, unrotated
from jtail.inference._vines._choice import is_vine
from jtail.inference._vines._scores import VineScores
from jtail.special._cells import Cell


def turned(copula: Copula, logits: Any) -> Any:
    """The logits with the copula's rotation undone, so that rotations share their programs."""
    flips = np.array(flips_in(copula))[:, None]
    if not flips.any():
        return logits
    if isinstance(logits, Cell):
        return logits.flip(flips)
    return namespace(logits).where(flips, -logits, logits)


def _is_constant(family: Copula) -> bool:
    """Whether its log density is 0, or does not exist, and so needs no program."""
    return isinstance(family, Independence) or bool(family._singular)


def family_scores(form: Form, numbers: Any, logits: Any, by_data: bool = False) -> Any:
    """The `Scores` of a copula that is not a rotation."""
    if _is_constant(form.model):
        zero = jax.tree.map(lambda own: namespace(own).zeros_like(own).swapaxes(0, 1), logits)
        value = jax.tree.leaves(zero)[0][0] + (np.nan if form.model._singular else 0)
        return Scores(value, namespace(value).zeros((form.size, *value.shape), value.dtype), zero)
    if isinstance(form.model, Vine):
        return VineScores(form, numbers, logits, whole=by_data)
    if isinstance(logits, Cell):
        return CellScores(form, numbers, logits, by_data, family_scores)
    if isinstance(form.model, Elliptical):
        return EllipticalScores(form, numbers, latent_scores(form, numbers, logits, by_data))
    return density_scores(form, numbers, logits, by_data)


def family_mean(form: Form, numbers: Any, logits: Any, weights: Any) -> tuple[Any, Any]:
    """The mean of `family_scores`; for a vine, of those of its whole density."""
    if isinstance(form.model, Vine):
        return VineScores(form, numbers, logits, whole=True).mean(weights)
    if _is_constant(form.model) or isinstance(form.model, Elliptical) or isinstance(logits, Cell):
        return family_scores(form, numbers, logits).mean(weights)
    return density_mean(form, numbers, logits, weights)


def prepare_copula(template: Copula) -> None:
    """Start to compile the copula's scores, which take longest, while earlier stages run."""
    form = Form(unrotated(template))
    if isinstance(form.model, Elliptical):
        prepare_elliptical(form)
    elif not (_is_constant(form.model) or is_vine(template)):
        prepare_mean(form, template.dim)


def fit_dependence(
    template: Copula,
    logits: Any,
    weights: Any,
    by_tau: bool = False,
    factors: int | None = None,
    **search: Any,
) -> Found:
    """Fit a copula by likelihood, or with `by_tau` take what Kendall's tau determines from that.

    `search` holds options of `maximise`.
    """
    family, xp, sets = unrotated(template), namespace(*jax.tree.leaves(logits)), len(weights)
    if isinstance(family, Empirical):  # a rotation of it would be no fit
        nothing = np.full(sets, np.nan)
        return Found(family._of(logits), nothing, np.ones(sets, bool), np.zeros((sets, 0), bool))
    form = Form(family, factors)
    seen = turned(template, jax.tree.map(lambda v: xp.where(weights[:, None] > 0, v, 0), logits))
    logits = middles(seen) if isinstance(seen, Cell) else seen
    fixed = form.numbers(family, (sets,))
    beyond = np.zeros(fixed.shape, bool)
    if by_tau and (matched := tau_numbers(form) & np.isnan(fixed[0])).any():
        fixed[:, matched], beyond[:, matched] = _invert_tau(family, logits, weights)
    start = form.numbers(family._with(**family._start(logits, weights)), (sets,))

    # With no parameter but its matrix, a family's latent values stay the same throughout.
    steady = isinstance(family, Elliptical) and len(form.kinds) == 1 and seen is logits
    data = latent_scores(form, fixed, logits) if steady else seen

    def loglik(numbers: Any, arguments: Any) -> tuple[Any, Any]:
        if steady:
            return EllipticalScores(form, numbers, arguments[0]).mean(arguments[1])
        return family_mean(form, numbers, *arguments)

    found = maximise(loglik, (data, weights), form, fixed, start.astype(logits.dtype), **search)
    searched = not by_tau or np.isnan(fixed).any()
    return found._replace(
        model=found.model if family is template else template._with_children([found.model]),
        converged=found.converged | (not searched),
        at_limit=found.at_limit | beyond,
    )


def tau_numbers(form: Form) -> Any:
    """Flags [number] on those of a family's numbers that Kendall's tau determines."""
    return form.marks([f"{form.model._root}{form.model._strength}"])


def _invert_tau(family: Any, logits: Any, weights: Any) -> tuple[Any, Any]:
    """The numbers [set, number] that match the data's tau, and flags where it is out of reach."""
    taus = np.stack([weighted_tau(*own)[0] for own in zip(logits, weights, strict=True)])
    kind = family._parameters()[family._strength]
    if isinstance(kind, Correlation):
        matrices, repairs = zip(*map(correlation_of, taus), strict=True)
        return kind.numbers(np.stack(matrices)), np.array(list(map(bool, repairs)))[:, None]
    # One number serves all pairs, so it takes their average tau.
    tau, reach = taus[:, *np.triu_indices(family.dim, 1)].mean(1), family._tau_range(family.dim)
    low, high = reach.low + 1e-6 * (not reach.has_low), reach.high - 1e-6 * (not reach.has_high)
    reached = type(family).from_tau(np.clip(tau, low, high), family.dim)
    return kind.numbers(getattr(reached, family._strength)), ((tau < low) | (tau > high))[:, None]


def tau_influence(family: Any, logits: Any, weights: Any) -> Any:
    """[number, row]: each row's effect on the numbers that tau determines, for one data set."""
    tau, influence = weighted_tau(logits, weights)
    kind = family._parameters()[family._strength]
    if isinstance(kind, Correlation):
        return np.pi / 2 * np.cos(np.pi / 2 * kind.numbers(tau))[:, None] * influence
    return influence.mean(0) / float(getattr(_tau_slopes(family), family._strength))


_tau_slopes = Kernel(jax.grad(lambda family: family._kendall_tau()))
