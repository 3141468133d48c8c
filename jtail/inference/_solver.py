"""Fitting a batch of data sets by any point method, from the host.

Ranks are taken here in NumPy, which sorts far faster than XLA on a CPU. Each stage is compiled
apart, so that methods, rotations and families share what they have in common.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jtail._batches import padded_length, to_host
from jtail._checks import Floats
from jtail._kernels import Kernel, each
from jtail.copulas import Copula
from jtail.dependence._correlation import correlation_of, weighted_tau
from jtail.dependence._ranks import uniform_ranks
from jtail.inference import _stages
from jtail.inference._charts import Found
from jtail.inference._stages import Solved, assemble, hold_kinks, rotated_found
from jtail.inference._templates import flips_in, split_model, unrotated
from jtail.joint import Joint
from jtail.margins import Normal
from jtail.special._tails import Tails

RANK_METHODS = ("pseudo", "tau")


class Problem(NamedTuple):
    template: Any  # a Joint, a copula or a margin
    method: str
    x: Floats  # [variable, row]
    weights: Floats  # [row], summing to 1
    rows: float  # their effective number

    def batch(self, size: int = 1) -> "Problem":
        """The same problem `size` times, along a new first axis."""
        template, x, weights = jax.tree.map(
            lambda leaf: np.broadcast_to(leaf, (size, *np.shape(leaf))),
            (self.template, self.x, self.weights),
        )
        return self._replace(template=template, x=x, weights=weights)


def pad(values: Floats, fine: bool = False) -> Floats:
    """Repeat rows along the last axis up to one of a few lengths, which share compiled code."""
    rows = values.shape[-1]
    return values.take(np.arange(padded_length(rows, fine)) % rows, -1)


def pad_weights(weights: Floats, fine: bool = False) -> Floats:
    padded = pad(weights, fine)
    return padded * (np.arange(padded.shape[-1]) < weights.shape[-1])


def _fit_flipped(template: Copula, u: Tails, weights: Array, flips: Array) -> Found:
    return _stages.fit_family(template, Tails.where(flips[:, None], u.flip(), u), weights)


_fit_margins = Kernel(each(_stages.fit_margins), batched=3, hasty=True)
_fit_copula = Kernel(each(_fit_flipped, shared=1), batched=3, hasty=True)
_fit_jointly = Kernel(each(_stages.fit_jointly), batched=4, hasty=True)
_tails = Kernel(
    each(lambda margins, x: Joint._make(x.shape[:1], margins=margins)._tails(x)),
    batched=2,
    hasty=True,
)


def uniforms(problem: Problem, rank: Any) -> Floats:
    """[set, variable, row]: the ranks, or else the data, which are uniform already.

    `rank` says which, for all variables or for each.
    """
    if not np.any(rank):
        return problem.x
    pairs = zip(problem.x, problem.weights, strict=True)
    ranks = np.stack([uniform_ranks(*pair, problem.rows) for pair in pairs])
    return ranks if np.all(rank) else np.where(rank[:, None], ranks, problem.x)


def host_tails(u: Floats) -> Any:
    lower: Any = np.log(u)
    upper: Any = np.log1p(-u)
    return Tails(lower, upper, lower - upper)


def solve_margins(problem: Problem) -> list[Found]:
    """Of a batch, like all the functions here."""
    templates = split_model(problem.template)[1]
    if not templates:
        return []
    return to_host(_fit_margins(templates, pad(problem.x), pad_weights(problem.weights)))


def solve_copula(problem: Problem, margins: list[Any], rerank: Any = False) -> Found:
    """Given the fitted margins, if any. `rerank` marks uniform variables to be ranked again."""
    template = split_model(problem.template)[0]
    family = unrotated(template)
    beyond: dict[str, Any] = {}
    if problem.method == "tau":
        family, beyond = _invert_tau(problem, family, flips_in(template))
    ranked, sets = problem.method in RANK_METHODS, len(problem.x)
    if family._singular:
        found = Found(family, np.full(sets, np.nan), np.ones(sets, bool), family)
    else:
        if margins and not ranked:
            u = _tails(margins, pad(problem.x))
        else:
            u = host_tails(pad(uniforms(problem, ranked and (bool(margins) or rerank))))
        flips = np.array(flips_in(template))
        found = to_host(_fit_copula(family, u, pad_weights(problem.weights), flips))
    if problem.method == "tau" and set(beyond) == set(family.arg_constraints):
        found = found._replace(converged=np.ones(sets, bool))  # nothing was searched for
    return rotated_found(template, found._replace(at_limit=found.at_limit._with(**beyond)))


def _prepare_copula(problem: Problem) -> None:
    """Its kernel takes longest to compile, so that starts before the margins are fitted."""
    copula, margins = split_model(problem.template)
    if copula and margins and not unrotated(copula)._singular:
        x: Any = np.empty((*problem.x.shape[:-1], padded_length(problem.x.shape[-1])))
        scored = problem.method not in RANK_METHODS and all(isinstance(m, Normal) for m in margins)
        u = Tails(x, x, x, x if scored else None)
        _fit_copula.prepare(unrotated(copula), u, x[:, 0], np.array(flips_in(copula)))


def solve(problem: Problem, rerank: Any = False) -> Solved:
    _prepare_copula(problem)
    parts = solve_margins(problem)
    if split_model(problem.template)[0] is not None:
        parts = [*parts, solve_copula(problem, [found.model for found in parts], rerank)]
    solved = assemble(problem.template, parts, np)
    return refine(problem, solved) if problem.method == "mle" and len(parts) > 1 else solved


def refine(problem: Problem, start: Solved) -> Solved:
    """From inference for margins to the joint maximum."""
    data = pad(problem.x), pad_weights(problem.weights)
    solved = to_host(_fit_jointly(problem.template, start.model, *data))
    smooth = hold_kinks(problem.template, solved.model)
    return solved if smooth is None else to_host(_fit_jointly(smooth, solved.model, *data))


def signed_tau(x: Floats, weights: Floats, flips: tuple[bool, ...]) -> tuple[Floats, Floats]:
    """`weighted_tau` after a rotation is undone."""
    return weighted_tau(np.where(np.array(flips)[:, None], -x, x), weights)


def _invert_tau(
    problem: Problem, family: Any, flips: tuple[bool, ...]
) -> tuple[Copula, dict[str, Any]]:
    """The family with the parameter that tau determines fixed, and where that met a limit."""
    name = next((name for name in ("corr", "theta") if name in family.arg_constraints), None)
    if name is None:
        return family, {}
    fixed = getattr(family, name)
    if not np.isnan(fixed).any():
        return family, {name: np.zeros(fixed.shape, bool)}
    taus = np.stack(
        [signed_tau(*pair, flips)[0] for pair in zip(problem.x, problem.weights, strict=True)]
    )
    if name == "corr":
        values, notes = zip(*map(correlation_of, taus), strict=True)
        repaired = np.broadcast_to(np.array(list(map(bool, notes)))[:, None, None], taus.shape)
        return family._with(corr=np.stack(values)), {name: repaired}
    # One theta serves all pairs, so it takes their average tau.
    tau, reach = taus[:, *np.triu_indices(family.dim, 1)].mean(1), family._tau_range(family.dim)
    reached = np.clip(
        tau, reach.low + 1e-6 * (not reach.has_low), reach.high - 1e-6 * (not reach.has_high)
    )
    theta = np.asarray(type(family).from_tau(reached, family.dim).theta)
    return family._with(theta=theta), {name: reached != tau}


@Kernel
def _log_likelihoods(model: Any, x: Array, weights: Array) -> Array:
    copula, margins = split_model(model)
    rows = [margin._log_density(row) for margin, row in zip(margins, x, strict=False)]
    if copula:
        rows.append(copula._log_density(model._tails(x) if margins else Tails.from_uniform(x)))
    return jax.numpy.stack([_stages.average(row, weights) for row in rows])


def log_likelihoods(problem: Problem, model: Any) -> Floats:
    """For each row on average: of each margin of one model, and last of its copula."""
    return np.asarray(_log_likelihoods(model, pad(problem.x), pad_weights(problem.weights)))
