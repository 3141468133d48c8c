"""Draws of a censored fit's parameters: by NUTS, or by weighting proposals with the likelihood.

Both let the rates of exceedance vary too, so that intervals allow for their error.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import distributions as dist
from scipy import special

from jtail._arrays import take
from jtail._parameters import Form
from jtail._types import Floats
from jtail.extremes._censored import RATES, SCALES, SHAPES, Excesses, loglik, totals
from jtail.inference._bijections import OntoRange
from jtail.inference._nuts import Sampling, sample
from jtail.inference._priors import Prior, priors_for
from jtail.joint import Joint
from jtail.special._elementary import exprel

DRAWS = 2000
_ROUNDS = 9, 10, 12  # each takes 2 to this power proposals, and centres the next
_DEGREES = 6  # of the proposals' t law, whose tails must be heavier than the likelihood's


class _Posterior(NamedTuple):
    """The posterior of one site.

    As in `_bayes`, the sampler moves the reduced variate of the largest excess in place of each
    scale, so that the data always stay inside the support.
    """

    model: Joint
    priors: list[Prior | None]  # for each number; None for one that is fixed
    data: Excesses

    def decode(self, z: Array) -> tuple[Array, Array]:
        """The numbers at a point, and its log prior density."""
        form, log_prior = Form(self.model), jnp.zeros(())
        numbers = list(jnp.asarray(form.numbers(self.model)))
        free = [k - form.size for k, prior in enumerate(self.priors) if prior is not None]
        # A scale depends on its shape, which follows it.
        for k, point in reversed(list(zip(free, z, strict=True))):
            prior: Any = self.priors[k]
            if k in SCALES:
                j, spread = SCALES.index(k), jnp.exp(point)
                bend = numbers[SHAPES[j]] * spread
                value = self.data.x[j].max() / (spread * exprel(bend))
                density = prior.law.log_prob(value) + jnp.log(value / exprel(-bend))
                density = jnp.where(prior.law.support(value), density, -jnp.inf)
            else:
                value, density = prior.decode(point[None])
            numbers[k], log_prior = value[0, 1] if value.ndim else value, log_prior + density
        return jnp.stack(numbers), log_prior

    def potential(self, z: Array) -> Array:
        numbers, log_prior = self.decode(z)
        value = -log_prior - loglik(Form(self.model).build(numbers), self.data)
        return jnp.where(jnp.isnan(value), jnp.inf, value)


def by_nuts(
    named: Form,
    form: Form,
    numbers: Floats,
    moving: Any,
    data: Excesses,
    rates: Floats,
    settings: Sampling,
) -> tuple[Floats, Any]:
    """Run NUTS at one site, for numbers[chain, draw, number] and the draws that diverged.

    Among storms, the thresholds' chances are at least `rates`.
    """
    template, estimate = named.build(np.where(moving, np.nan, numbers)), named.build(numbers)
    laws: dict[str, Any] = {"xi": dist.Normal(0.0, 0.5)}
    for name, least in zip(named.model.names, rates, strict=True):
        laws |= {} if data.storms is None else {f"{name}.rate": dist.LogUniform(least, 1.0)}
    laws |= dict(settings.priors or {})
    chosen, start = priors_for(template, estimate, laws), []
    priors = [chosen.get(key) for key in named.kinds]
    for k, (prior, kind) in enumerate(zip(priors, named.kinds.values(), strict=True), -form.size):
        if prior is None:
            continue
        if k in SHAPES:
            assert prior.onto is not None
            low, high = prior.onto.low, prior.onto.high
            low, high = -1.0 if low is None else low, np.inf if high is None else high
            if high <= -1:
                raise ValueError("the prior of xi has no mass above -1")
            priors[k] = prior = prior._replace(onto=OntoRange.of(max(low, -1.0), high))
        if k in SCALES:
            start.append([np.log(np.log((data.x[SCALES.index(k)] > 0).sum()) + 0.5)])
        else:
            start.append(prior.encode(kind.value(np.minimum(numbers[[k]], kind.moderate))))
    # Padding to one of a few lengths lets other records reuse the compiled sampler.
    spare = -len(data.weights) % 2 ** max(6, len(data.weights).bit_length() - 2)
    data = Excesses(
        np.pad(data.x, ((0, 0), (0, spare))), np.pad(data.weights, (0, spare)), data.storms
    )
    rows = (data.x > 0).any(0).sum()
    return sample(
        _Posterior(form.build(numbers), priors, data), np.concatenate(start), rows, settings
    )


@functools.cache
def _proposals(size: int, order: int) -> Floats:
    """[point, coordinate]: an evenly spread sample of the standard t law."""
    from scipy.stats import qmc

    points = qmc.Sobol(size + 1, rng=order).random_base2(order)
    shrink = special.gammaincinv(_DEGREES / 2, points[:, :1]) * 2 / _DEGREES
    return special.ndtri(points[:, 1:]) / np.sqrt(shrink)


@np.errstate(all="ignore")
def by_weighting(
    form: Form, numbers: Floats, moving: Any, curvature: Floats, data: Excesses, least: Any
) -> tuple[Floats, float]:
    """Draw one site's numbers[draw, number] in proportion to their likelihood; add their worth.

    That is the posterior under a prior which is flat on the scales of the parameters' intervals,
    but for a factor exp(-xi / 2), which evens out the coverage of "and" and "or" in short records.
    Among storms, the rates are at least `least`, and their prior is flat in the log.
    The worth is the number of independent draws that would be as accurate.
    """
    places = np.flatnonzero(moving)
    kinds = [kind for kind, moves in zip(form.kinds.values(), moving, strict=True) if moves]
    own = list(zip(kinds, numbers[places], strict=True))
    centre = np.array([kind.stretch.forward(value) for kind, value in own])
    slopes = np.array([kind.stretch.slope(value) for kind, value in own])
    ends = np.array([kind.stretch.forward(np.array(kind.ends())) for kind in kinds]).T
    rated = np.isin(places - form.size, RATES)
    ends[0, rated] = ends[0, rated] if least is None else special.logit(least)
    stretched = np.nan_to_num(curvature[np.ix_(places, places)] / np.outer(slopes, slopes))
    # On a bound, or on a ridge, the curvature may be no guide. The later rounds then mend that.
    values, vectors = np.linalg.eigh(stretched)
    root = vectors / np.sqrt(np.maximum(np.abs(values), 1))

    for order in _ROUNDS:
        white = _proposals(len(places), order)
        y = centre + white @ root.T
        valid = ((y >= ends[0]) & (y <= ends[1])).all(1)
        y, white = y[valid], white[valid]
        draws = np.tile(numbers, (len(y), 1))
        draws[:, places] = np.transpose(
            [k.stretch.backward(v) for k, v in zip(kinds, y.T, strict=True)]
        )
        shared = take(jax.tree.map(lambda part: part[None], data), np.zeros(len(y), int))
        logs = totals(form, draws, shared)[0] - draws[:, SHAPES].sum(1) / 2
        logs += 0 if least is None else np.log1p(-draws[:, RATES]).sum(1)
        logs += (_DEGREES + len(places)) / 2 * np.log1p((white**2).sum(1) / _DEGREES)
        weights = special.softmax(np.where(np.isfinite(logs), logs, -np.inf))
        worth = 1 / (weights**2).sum()
        trust = worth / (worth + 2 * len(places))
        mean = weights @ y
        spread = (weights * (y - mean).T) @ (y - mean)
        centre = centre + trust * (mean - centre)
        root = np.linalg.cholesky(trust * spread + (1 - trust) * root @ root.T)
    picks = np.searchsorted(np.cumsum(weights), (np.arange(DRAWS) + 0.5) / DRAWS)
    return draws[np.minimum(picks, len(draws) - 1)], worth
