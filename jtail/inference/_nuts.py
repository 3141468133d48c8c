"""Sampling a posterior with NumPyro's NUTS, in coordinates where it is nearly standard normal."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.infer.hmc import hmc

from jtail._arguments import as_count, as_draws, as_seed
from jtail._arrays import take
from jtail._batches import pad, pad_weights, parallel_map, to_host
from jtail._kernels import Kernel
from jtail._parameters import kinds_of, parameters_of, with_parameters
from jtail._types import Floats
from jtail.copulas import Copula
from jtail.copulas._cells import BY_INTERVALS, unturned
from jtail.inference._optimiser import minimise
from jtail.inference._priors import Prior
from jtail.inference._problem import Problem
from jtail.inference._search import average, changes
from jtail.inference._templates import split_model
from jtail.margins import Margin
from jtail.special._cells import Cell
from jtail.special._elementary import logit_of
from jtail.special._tails import Tails


class Sampling(NamedTuple):
    """The settings of NUTS that a fit takes as keywords."""

    priors: Any = None
    chains: int = 4
    draws: int = 1000  # in each chain
    warmup: int = 300
    seed: int = 0

    def checked(self) -> "Sampling":
        chains, warmup = as_count(self.chains, "chains"), as_count(self.warmup, "warmup")
        return Sampling(self.priors, chains, as_draws(self.draws, 4), warmup, as_seed(self.seed))


class _Posterior(NamedTuple):
    """A posterior held in arrays, so that other data and priors reuse the compiled sampler."""

    model: Any
    priors: list[Prior | None]  # in the order of the parameters; None for one that is fixed
    x: Any
    weights: Any  # summing to the effective number of rows; with cells, as `_by_kind` gives them
    censored: Any = None
    lower: Any = None

    def decode(self, z: Array) -> tuple[Any, Array]:
        values, log_prior, used = parameters_of(self.model), jnp.zeros(()), 0
        for (key, kind), prior in zip(kinds_of(self.model).items(), self.priors, strict=True):
            if prior is not None:
                value, density = prior.decode(z[used : used + kind.size])
                values[key] = value if value.ndim else kind.value(value[None])
                log_prior, used = log_prior + density, used + kind.size
        return with_parameters(self.model, values), log_prior

    def potential(self, z: Array) -> Array:
        model, log_prior = self.decode(z)
        value = -log_prior - (self._of_cells if isinstance(self.weights, list) else self._of)(model)
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    def _of(self, model: Any) -> Array:
        x = self.x[0] if isinstance(model, Margin) else self.x
        data = Tails.from_uniform(x) if isinstance(model, Copula) else x
        return average(model._log_density(data), self.weights)

    def _of_cells(self, model: Any) -> Array:
        if isinstance(model, Copula):
            total, cells = jnp.zeros(()), Cell(logit_of(self.lower), logit_of(self.x))
        else:
            own, cells = model._observed(self.x, self.censored)
            total = average(own.ravel(), jnp.concatenate(self.weights))
        copula, first = split_model(model)[0], 0
        if not copula or not kinds_of(copula):
            return total
        copula, cells = unturned(copula, cells)
        for route, weights in zip(BY_INTERVALS, self.weights, strict=True):
            rows, first = np.s_[:, first : first + len(weights)], first + len(weights)
            total += average(route(copula, take(cells, rows)), weights) if len(weights) else 0
        return total


def _by_kind(problem: Problem) -> tuple[Any, ...]:
    """The data of a `_Posterior`: each distinct row once, in the order of its number of intervals.

    The weights are a list, with an array for each such number.
    """
    (x, censored), margins = problem.orders(), split_model(problem.template)[1]
    atoms = [margin._at_atom(row) for margin, row in zip(margins, x, strict=False)]
    counts = np.minimum((censored | atoms if margins else problem.lower < problem.x).sum(0), 2)
    _, firsts, places = np.unique(np.r_[problem.x, x, censored], True, True, axis=1)
    totals, rows, weights = np.bincount(places, problem.weights) * problem.rows, [], []
    for count in range(3):
        own = np.flatnonzero(counts[firsts] == count)
        size = len(own) and 2 ** (len(own) - 1).bit_length()  # so that other data share the program
        rows.append(np.resize(firsts[own], size))
        weights.append(np.pad(totals[own], (0, size - len(own))))
    x, *marks = take((problem.x, problem.censored, problem.lower), np.s_[:, np.concatenate(rows)])
    return x, weights, *marks


_potential_and_slopes = Kernel(jax.value_and_grad(lambda z, posterior: posterior.potential(z)))


def _whitening(posterior: Any, start: Floats, count: float) -> tuple[Floats, Floats]:
    """The mode, and a square root of the covariance of the normal law that fits there."""

    def objective(z: Floats, _: None = None) -> tuple[Floats, Floats]:
        value, slopes = to_host(_potential_and_slopes(z[0], posterior))
        return value[None] / count, slopes[None] / count

    [mode], [value], _ = minimise(
        objective, None, *(start[None] + end for end in (0, -np.inf, np.inf))
    )
    # Differences over about one posterior deviation see through any kinks in the density.
    step = 0.5 / count**0.5
    slopes = changes(lambda z: objective(z[None])[1][0], mode, step * np.eye(len(mode)))
    hessian = np.nan_to_num(list(slopes), nan=0, posinf=0, neginf=0) * count / step
    if not np.isfinite(value):
        raise ValueError(
            "the priors leave no parameters under which the data are possible; widen them"
        )
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    return mode, vectors / np.sqrt(np.maximum(np.abs(values), 0.25))


def _chain(
    posterior: Any, mode: Array, root: Array, seed: int, chain: int, *, warmup: int, draws: int
) -> tuple[Any, Array]:
    def potential(white: Array) -> Array:
        return posterior.potential(mode + root @ white)

    start_key, key = jax.random.split(jax.random.fold_in(jax.random.key(seed), chain))
    # Chains start apart, so that R-hat can see a failure to mix; but never outside the support.
    start = 2 * jax.random.normal(start_key, mode.shape)
    start = lax.while_loop(
        lambda white: ~jnp.isfinite(potential(white)) & white.any(), lambda white: white / 2, start
    )
    begin, advance = hmc(potential, algo="NUTS")
    state = begin(
        start, warmup, step_size=0.5, target_accept_prob=0.85, max_tree_depth=8, rng_key=key
    )

    def step(state: Any, _: None) -> tuple[Any, tuple[Array, Array]]:
        state = advance(state)
        return state, (state.z, state.diverging)

    white, diverging = lax.scan(step, state, length=warmup + draws)[1]
    decoded = jax.vmap(lambda white: posterior.decode(mode + root @ white)[0])(white[warmup:])
    return decoded, diverging[warmup:]


_compiled_chain = Kernel(_chain, "warmup", "draws")


def run_chains(
    problem: Problem, estimate: Any, priors: dict[str, Prior], settings: Sampling
) -> tuple[Any, Any]:
    """A batch of models [chain, draw], and which of those draws diverged."""
    values, kinds = parameters_of(estimate), kinds_of(estimate)
    model = jax.tree.map(lambda leaf: np.asarray(leaf, float), estimate)
    data: Any = pad(problem.x), pad_weights(problem.weights) * problem.rows
    data = _by_kind(problem) if problem.has_cells else data
    posterior = _Posterior(model, [priors.get(key) for key in values], *data)
    start = [
        prior.encode(np.minimum(values[key], kinds[key].moderate)) for key, prior in priors.items()
    ]
    return sample(posterior, np.concatenate(start), problem.rows, settings)


def sample(posterior: Any, start: Floats, rows: float, settings: Sampling) -> tuple[Any, Any]:
    """Run NUTS on any pytree with `potential(z)` and `decode(z)`.

    Gives the decoded values [chain, draw], and which of those draws diverged.
    """
    mode, root = _whitening(posterior, start, rows)
    lengths = {"warmup": settings.warmup, "draws": settings.draws}

    def run(chain: int) -> Any:
        return to_host(_compiled_chain(posterior, mode, root, settings.seed, chain, **lengths))

    chains = parallel_map(run, range(settings.chains))
    return jax.tree.map(lambda *arrays: np.stack(arrays), *chains)
