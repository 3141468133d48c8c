"""The covariance of an estimate, from the equations that all its stages solve together.

Every stage sets the weighted sum over rows of some terms psi to zero. With J the derivative of all
those sums in all the parameters, a row's influence on the estimate is -J^-1 psi, and the covariance
is that of the influences: Godambe's sandwich. J comes from differences of the scores, so errors
compile nothing new. For filters and margins, psi is their own score. For the copula it is:

    ifm     the copula's own score
    pseudo  that score gains the effect of the row on every other row's rank
    tau     for the numbers that tau determines, the row's influence on that U-statistic
    mle     the joint score; with no filter, J alone gives the covariance: the observed information.
            A pairwise likelihood is no true one, and keeps its sandwich

A vine that is fitted tree by tree has a stage for each edge, whose psi is that edge's own score.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from jtail._arrays import take
from jtail._parameters import Correlation, Form
from jtail._types import Floats
from jtail.copulas import Independence, Vine
from jtail.copulas._elliptical import Elliptical
from jtail.dependence._ranks import mass_below
from jtail.inference._copula_stage import family_scores, tau_influence, tau_numbers, turned
from jtail.inference._filter_stage import run_filters, with_weights
from jtail.inference._joint_stage import model_scores
from jtail.inference._margin_stage import standard_values
from jtail.inference._pipeline import copula_input
from jtail.inference._problem import NO_OPTIONS, Problem
from jtail.inference._rank_cells import rank_influence
from jtail.inference._scores import density_scores
from jtail.inference._search import changes
from jtail.inference._templates import split_model, unrotated
from jtail.special._cells import Cell

_FILTER, _MARGIN, _TAU, _COPULA = range(4)  # the stages


class Covariance(NamedTuple):
    """The covariance of a model's numbers, followed by those of each series' filter."""

    known: Any  # [number]: those that have errors
    matrix: Floats  # of those, in their `units`, which keeps it within the range of floats
    units: Floats

    def errors(self) -> Floats:
        """The standard errors [number], with NaN where there is none to give."""
        errors = np.full(len(self.known), np.nan)
        errors[self.known] = self.units * np.sqrt(np.diag(self.matrix))
        return errors


def by_key(form: Form, errors: Floats, fixed: Sequence[str]) -> dict[str, Any]:
    """Errors [..., number] as a dict, with zero for what is fixed and on a matrix's diagonal."""
    errors = np.where(form.marks(fixed), 0, errors[..., : form.size])
    return {
        key: (kind.value(errors[..., form.places[key]]) - kind.value(np.zeros(kind.size)))[()]
        for key, kind in form.kinds.items()
    }


class _Numbers(NamedTuple):
    """What is known of each number, as arrays [number]. Values are for standardised data."""

    value: Floats
    step: Floats  # for differences; zero where the scores give their own `curvature`
    unit: Floats
    stage: Any
    series: Any  # -1 for the copula

    @classmethod
    def of(cls, family: Any, frame: tuple[Any, Any], stage: int, series: int) -> "_Numbers":
        form = Form(family)
        value, step, unit = form.numbers(family._standardised(*frame)), *np.zeros((2, form.size))
        for kind, place in zip(form.kinds.values(), form.places.values(), strict=True):
            closed = isinstance(kind, Correlation) and isinstance(unrotated(family), Elliptical)
            step[place] = 0 if closed or isinstance(family, Vine) else kind.steps(value[place])
            unit[place] = kind.in_units(1.0, 0.0, frame[1]) - kind.in_units(0.0, 0.0, frame[1])
        return cls(value, step, unit, np.full(form.size, stage), np.full(form.size, series))


class _Equations:
    """psi of one fit, as a function of its standardised numbers. Either model may be None."""

    def __init__(self, problem: Problem, model: Any, filters: Any) -> None:
        self.problem, self.x, self.weights = problem, problem.x[None], problem.weights[None]
        (self.copula, margins), self.censored = split_model(model), take(problem.censored, None)
        self.frames, self.filter = [law._frame() for law in margins], filters and Form(filters)
        parts = [_Numbers.of(self.copula, (0.0, 1.0), _COPULA, -1)] if self.copula else []
        parts += [_Numbers.of(m, m._frame(), _MARGIN, j) for j, m in enumerate(margins)]
        self.form, self.logits = model and Form(model), None
        self.count = self.form.size if model else 0
        if self.copula and (problem.ranked or not margins):
            seen = run_filters(filters, problem.x).residuals if filters else problem.x
            self.logits = copula_input(problem._replace(x=seen).batch(), margins)
        if filters:
            frames = list(zip(problem.x.mean(1), problem.x.std(1), strict=True))
            parts += [
                _Numbers.of(take(filters, j), own, _FILTER, j) for j, own in enumerate(frames)
            ]
            self.x = standard_values(self.x, frames)
        self.numbers = _Numbers(*map(np.concatenate, zip(*parts, strict=True)))
        self.jointly = problem.method == "mle" and bool(
            isinstance(self.copula, Vine) or (self.copula and margins)
        )

    def scores(self, numbers: Floats, smooth: bool = False) -> tuple[Any, Any]:
        """The model's scores, and the filters'."""
        x, filtered = self.x, None
        if self.filter:
            own = numbers[self.count :].reshape(-1, self.filter.size)
            filtered = density_scores(self.filter, own, with_weights(x[0]))
            filtered = take(filtered, (..., slice(x.shape[-1])))
            x = run_filters(self.filter.build(own), x[0]).residuals[None] if self.form else x
        if not self.form:
            return None, filtered
        x = standard_values(x, self.frames) if self.frames else x
        model = self.form.build(numbers[None, : self.count])
        return model_scores(model, x, self.logits, self.jointly, smooth, self.censored), filtered

    def mean(self, numbers: Floats) -> Floats:
        own = self.scores(numbers, smooth=True)
        return np.concatenate([part.mean(self.weights)[1].ravel() for part in own if part])


@np.errstate(all="ignore")
def covariance(problem: Problem, model: Any, filters: Any, known: Any) -> Covariance:
    """The covariance of the numbers that known[number] marks, with the others taken as given.

    It is all NaN if the estimate is no peak.

    `model` is the law of the data, or of the residuals of `filters`, which has a model a series.
    """
    if not known.any():
        return Covariance(known, np.zeros((0, 0)), np.zeros(0))
    copula, margins = split_model(model)
    size = Form(copula).size if copula else 0
    if margins and size and not known[:size].any() and problem.method != "mle":
        # No earlier stage depends on the copula, whose scores may be very many.
        model = model._with(copula=Independence._make(copula.event_shape))
        plain = problem._replace(method="ifm", options=NO_OPTIONS)
        return covariance(plain, model, filters, known[size:])._replace(known=known)
    equations = _Equations(problem, model, filters)
    stage, units = equations.numbers.stage.copy(), equations.numbers.unit[known]
    if equations.jointly:
        stage[stage == _COPULA] = _MARGIN
    if problem.method == "tau":
        by_tau = np.flatnonzero(tau_numbers(Form(unrotated(equations.copula))))
        stage[by_tau] = _TAU
    scores, filtered = equations.scores(equations.numbers.value)
    slope = _slope(equations, scores, known, stage)[np.ix_(known, known)]
    within, stages = _restriction(copula, problem.options.factors, known), stage[known]
    if within is not None:
        slope, stages = within.T @ slope @ within, stages[len(within) - within.shape[1] :]

    # Scaled to a unit diagonal, since a large df has a tiny curvature.
    sizes = np.sqrt(np.abs(np.diag(slope)))[:, None]
    scaled = -slope / (sizes * sizes.T)
    if not _is_peak(scaled, stages):
        return Covariance(known, np.full((len(units), len(units)), np.nan), units)
    if problem.method == "mle" and not filters and not problem.by_pairs:
        inverse = np.linalg.inv(scaled) / (sizes * sizes.T)
        matrix = (inverse + inverse.T) / (2 * problem.rows)
    else:
        terms = _terms(equations, scores, filtered, known, stage)[known]
        terms = terms if within is None else within.T @ terms
        influence = np.linalg.solve(scaled, terms / sizes) * problem.weights / sizes
        if filters:
            own = known[equations.count :]
            last = len(influence) - own.sum()
            influence[last:] = _mixing(filters, problem.x)[np.ix_(own, own)] @ influence[last:]
        matrix = influence @ influence.T
    return Covariance(known, matrix if within is None else within @ matrix @ within.T, units)


def _mixing(filters: Any, x: Floats) -> Floats:
    """[number, number]: how a change of units mixes the filters' numbers, beyond scaling each.

    It is the identity for most, but EGARCH's omega gains a multiple of its beta.
    """
    form, blocks = Form(filters), []
    for unit in x.std(1):
        moved = form.build(np.r_[np.zeros((1, form.size)), np.eye(form.size)])._in_units(0.0, unit)
        base, *others = form.numbers(moved, (form.size + 1,))
        slopes = np.transpose(others - base)
        blocks.append(slopes / slopes.diagonal()[:, None])
    return linalg.block_diag(*blocks)


def _restriction(copula: Any, factors: int | None, known: Any) -> Floats | None:
    """[known number, direction]: where the estimate can move, if factors tie its correlations."""
    if not (factors and known[0]):
        return None
    chart: Any = Form(copula, factors).charts[0][0]
    return linalg.block_diag(chart.tangents(copula.corr), np.eye(known.sum() - chart.size))


def _slope(equations: _Equations, scores: Any, known: Any, stage: Any) -> Floats:
    """The derivative J[number, number] of the equations, in the columns that are `known`."""
    value, step, _, _, series = equations.numbers
    # Where the copula does not tie the series together, one difference serves a number of each.
    tied = equations.logits is None and (equations.jointly or known[series < 0].any())
    block, moved = series * (not tied), np.flatnonzero(known & (step > 0))
    turn = np.array([(block[moved[:k]] == block[j]).sum() for k, j in enumerate(moved)])
    groups = [moved[turn == k] for k in np.unique(turn)]
    moves = (step * np.isin(np.arange(len(step)), group) for group in groups)
    slope = np.zeros((len(value), len(value)))
    for group, change in zip(groups, changes(equations.mean, value, moves), strict=True):
        slope[:, group] = np.where(block[:, None] == block[group], change[:, None], 0) / step[group]

    pairs = np.flatnonzero(known & (step == 0))
    if len(pairs):  # a Hessian is symmetric, so their columns follow from their rows
        others = np.flatnonzero((stage == stage[pairs[0]]) | (series < 0))
        slope[np.ix_(others, pairs)] = slope[np.ix_(pairs, others)].T
        if stage[pairs[0]] != _TAU:
            own = scores.copula.curvature(equations.weights[0])
            slope[np.ix_(pairs, pairs)] = own[np.ix_(pairs, pairs)]
    slope[stage == _TAU] = 0
    slope[stage == _TAU, stage == _TAU] = -1
    return slope


def _is_peak(scaled: Floats, stage: Any) -> bool:
    """Whether the estimate is a maximum at every stage.

    No stage depends on a later one, so their own blocks hold all the eigenvalues.
    """
    try:
        for own in np.unique(stage):
            block = scaled[np.ix_(stage == own, stage == own)]
            block[np.diag_indices_from(block)] -= 1e-9
            linalg.cholesky(block, overwrite_a=True)
    except ValueError:  # LinAlgError is one too
        return False
    return bool(np.isfinite(scaled).all())


def _terms(equations: _Equations, scores: Any, filtered: Any, known: Any, stage: Any) -> Floats:
    """Each row's terms psi[number, row] in the equations at the top of this file."""
    parts = [scores.rows()[:, 0]] if scores else []
    parts += [np.concatenate(filtered.by_number.swapaxes(0, 1))] if filtered else []
    terms, weights = np.concatenate(parts), equations.weights[0]
    if equations.problem.ranked:
        family = unrotated(equations.copula)
        logits = turned(equations.copula, equations.logits)
        if known[stage == _COPULA].any():
            by_cells = isinstance(logits, Cell)
            effect = _cell_effect(equations) if by_cells else _rank_effect(family, logits, weights)
            terms[equations.numbers.series < 0] += effect
        if known[stage == _TAU].any():
            terms[stage == _TAU] = tau_influence(family, logits[0], weights)
    return terms


def _rank_effect(family: Any, logits: Floats, weights: Floats) -> Floats:
    """[number, row]: what each row adds to the score by raising the ranks of the rows above it."""
    form, step = Form(family), 1e-5
    numbers, moves = form.numbers(family, (1,)), step * np.eye(family.dim)[..., None]
    slopes = changes(lambda moved: family_scores(form, numbers, moved).rows()[:, 0], logits, moves)
    effect: Any = 0
    for own, by_logit in zip(logits[0], slopes, strict=True):
        by_rank = by_logit * (weights * (2 + 2 * np.cosh(own)) / step)
        effect = effect - mass_below(own, by_rank.T)
    return (effect - weights @ effect).T


def _cell_effect(equations: _Equations) -> Floats:
    """`_rank_effect`, where ranks are tied or censored."""
    form, step, weights = Form(unrotated(equations.copula)), 1e-5, equations.weights[0]
    numbers, ends = form.numbers(form.model, (1,)), np.array(equations.logits)
    exact, effect = ends[0] == ends[1], np.zeros((len(weights), form.size))

    def rows(moved: Floats) -> Floats:
        return family_scores(form, numbers, turned(equations.copula, Cell(*moved))).rows()[:, 0]

    for j, (x, censored) in enumerate(zip(*equations.problem.orders(), strict=True)):
        # An exact value moves as its lower end.
        own = step * (np.arange(ends.shape[2]) == j)[:, None]
        moves = np.stack([own + 0 * exact, own * exact]), np.stack([0 * exact, own * ~exact])
        slopes = Cell(*((change * weights / step).T for change in changes(rows, ends, moves)))
        effect += rank_influence(x, weights, censored, Cell(*ends[:, 0, j]), slopes)
    return (effect - weights @ effect).T
