"""Fitting GPD margins and a copula to a pair, above thresholds."""

from __future__ import annotations

import operator
from collections.abc import Mapping, Sequence
from datetime import timedelta
from functools import partial
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from jtail._arguments import as_choice
from jtail._arrays import take
from jtail._batches import in_float64, parallel_map
from jtail._parameters import Form
from jtail._ranges import Range
from jtail._result import warn
from jtail._types import BySeries, Data, Floats
from jtail.copulas import Copula
from jtail.extremes import _censored, _joint_notes
from jtail.extremes._bayes import SamplingOption, stacked_draws
from jtail.extremes._censored import RATES, SCALES, SHAPES, THRESHOLDS, Excesses
from jtail.extremes._events import Events, events_of
from jtail.extremes._fit import without_faults
from jtail.extremes._joint_draws import by_nuts
from jtail.extremes._joint_estimates import JointEstimates
from jtail.extremes._joint_results import JointGpdFit
from jtail.extremes._sites import Sites, as_sites, named_pair
from jtail.inference._fit import check_sampling
from jtail.inference._nuts import Sampling
from jtail.inference._templates import (
    copula_template,
    keys_named,
    name_of,
    unrotated,
    with_fixed,
)


@in_float64
def fit_joint_gpd(
    x: Data | Sequence[Data] | Mapping[str, Data],
    thresholds: BySeries | Mapping[str, BySeries] | str = "95%",
    copula: str | type[Copula] | Copula = "gumbel",
    method: Literal["mle", "nuts"] = "mle",
    *,
    run: int | str | timedelta | None = None,
    years: ArrayLike | Mapping[str, float] | None = None,
    tail: str | Sequence[str] = "upper",
    fixed: Mapping[str, ArrayLike] | None = None,
    na_values: ArrayLike | None = None,
    **sampling: SamplingOption,
) -> JointGpdFit:
    """Fit a GPD to each of two series above its threshold, and a copula that joins them there.

    The likelihood is censored: of a value short of its threshold, it uses only that fact. Each
    threshold's own chance is its count of exceedances over one more than the number of rows; with a
    run, it is estimated with the rest. The events are taken as independent. At least 10 must pass
    each threshold, and 5 both.

    Parameters
    ----------
    x : table [row, 2], or many such
        A whole record, or a list of events. A dict of two series is matched by date. Many sites are
        a list or dict of tables, an array [site, row, 2], or an xarray Dataset of two variables. A
        site that cannot be fitted gives NaN.
    thresholds : pair, dict by column, a pair for each site, or str
        In the data's units; or a quantile of each series, such as "95%", which for either tail
        leaves about 5% of the values beyond it. A dict picks its two columns from a wider table.
    copula : str or class
        Any family with a density. "gumbel", "galambos", "huslerreiss", "tawn" and "extremalt" are
        extreme-value copulas. With "gaussian", the dependence fades far out.
    method : {"mle", "nuts"}
        Maximum likelihood, or a Bayesian fit.
    run : int, str or timedelta, optional
        Pair and decluster. Exceedances of either series are one event until this many rows, or this
        long (as in "48h"), pass without any. The event has the largest value of each series, so
        peaks need not share a row, nor records a step. By default each row is an event.
    years : number, or one for each site, optional
        The time observed, from which return periods take the rate of events. By default it comes
        from the dates.
    tail : {"upper", "lower"}, or one for each series
        With "lower", the values below the threshold are fitted.
    fixed : dict, optional
        Parameters to hold, as in `{"copula.psi1": 1}`, or `{"xi": 0}` for both series.
    na_values : list of numbers, optional
        Codes for a missing value, as in `fit_gev`.
    **sampling
        For "nuts": `priors`, a dict of NumPyro laws by key, and `chains` (4), `draws` in each chain
        (1000), `warmup` (300) and `seed` (0).

    Returns
    -------
    JointGpdFit

    Examples
    --------
    >>> from jtail import extremes
    >>> fit = extremes.fit_joint_gpd(extremes.demo_gauges(), [250.05, 0.5005], run="72h")
    >>> print(fit.joint_exceedances, round(fit.params["copula.theta"], 1))
    130 1.5
    """
    check_sampling(as_choice(method, "method", ["mle", "nuts"]), sampling)
    options: dict[str, Any] = sampling  # `checked` sees to the type of each
    settings, family = Sampling(**options).checked(), copula_template(copula, 2)
    if reason := unrotated(family)._singular:
        raise ValueError(
            f"the {name_of(family)} copula has no density, and so no likelihood: {reason}; see"
            " dependence.extreme_copula"
        )
    form = Form(_censored.template_of(family))
    _censored.prepare(form)
    sites = as_sites(named_pair(x, thresholds), tail, na_values)
    named = _named_form(family, sites.names, fixed)
    limits = sites.thresholds(thresholds)
    events, usable, notes = _events(sites, limits, run)
    span = np.array([own.years for own in events])
    if years is not None:
        span = sites.for_each(years, "years")[usable]
        Range(0).check(span, "years")

    values = _padded([own.values for own in events])
    counts = np.array([own.total for own in events], float)
    stormy = events[0].busy > 0
    data = Excesses.of(values, limits[usable], None if stormy else counts)
    units = _censored.units_of(data)
    standard = data._replace(x=data.x / units[..., None])
    held = named.numbers(named.model, (len(events),)).astype(float)
    sizes = (data.x > 0).sum(2)
    rates = sizes / (counts[:, None] + 1)
    held[:, RATES] = np.nan if stormy else rates
    held[:, SCALES] /= units
    # The records are looked over while the search waits for its kernel.
    jobs = (
        partial(_censored.estimate, form, held, standard, rates),
        partial(_joint_notes.of_records, sites, limits, usable, run),
    )
    found, doubts = parallel_map(operator.call, jobs)
    notes, loglik = doubts + notes, found.loglik - (sizes * np.log(units)).sum(1)
    numbers = found.model.copy()
    numbers[:, SCALES] *= units
    free = np.isnan(held[0])
    draws = diverging = None
    if method == "nuts":
        draws, diverging = _posterior(named, form, numbers, free, data, rates, settings)
        numbers = np.where(draws.std(0) > 1e-12 * abs(numbers), np.median(draws, 0), numbers)
        loglik = _censored.totals(form, numbers, data)[0]
        draws[..., THRESHOLDS] = limits[usable]
    numbers[:, THRESHOLDS] = limits[usable]
    if stormy:
        counts = data.storms / _censored.listed_chance(form, numbers)[0]

    estimates = JointEstimates(
        copula=family,
        numbers=numbers,
        free=free,
        at_limit=found.at_limit & (method == "mle"),
        loglik=loglik,
        converged=found.converged | (method == "nuts"),
        values=values,
        when=_padded([own.when for own in events]),
        counts=counts,
        least_rates=rates if stormy else None,
        observed=np.array([own.observed for own in events]),
        years=span,
        by_chance=np.array([own.by_chance for own in events]),
        draws=draws,
    )
    labels = [label for label, used in zip(sites.labels or [""], usable, strict=True) if used]
    notes += _joint_notes.of_events(events, estimates, sites.names, labels)
    notes += _joint_notes.of_estimates(estimates, named, labels)
    dated = all(record.times is not None for record in sites.records)
    fit = JointGpdFit._of(estimates, sites, usable, method, dated, diverging, notes)
    warn(fit.notes)
    return fit


def _named_form(family: Any, names: tuple[str, ...], fixed: Any) -> Form:
    """The template under the user's names, with what is `fixed`."""
    if "copula" in names:
        raise ValueError("a column is named 'copula', which is kept for its parameters; rename it")
    template = _censored.template_of(family, names)
    for key, name, _ in keys_named(template, fixed, "fixed") if isinstance(fixed, Mapping) else ():
        if key.endswith((".rate", ".threshold")) and not key.startswith("copula."):
            raise ValueError(f"fixed names {name!r}, which follows from the thresholds")
    form = Form(with_fixed(template, fixed))
    shapes = form.numbers(form.model)[SHAPES]
    Range(-1).check(shapes[~np.isnan(shapes)], "a fixed xi")
    unrotated(form.model.copula)._check_family()
    return form


def _events(sites: Sites, limits: Floats, run: Any) -> tuple[list[Events], Any, list[str]]:
    """The events of each site that can be fitted, which sites those are, and a note on the rest."""
    found, faults = [], {}
    for k, (record, j) in enumerate(sites.places):
        try:
            found.append(events_of(record, j, limits[k], sites.signs, run))
        except ValueError as error:
            faults[k] = str(error)
    return found, *without_faults(sites.labels or ("",), faults, "sites")


def _padded(parts: list[Floats]) -> Floats:
    """Stack the sites' arrays as [site, event, ...], with NaN after each site's last event."""
    found = np.full((len(parts), max(map(len, parts)), *parts[0].shape[1:]), np.nan)
    for row, part in zip(found, parts, strict=True):
        row[: len(part)] = part
    return found


def _posterior(
    named: Form,
    form: Form,
    numbers: Floats,
    free: Any,
    data: Excesses,
    rates: Floats,
    settings: Sampling,
) -> tuple[Floats, Any]:
    """Run NUTS at each site, for numbers[draw, site, number] and diverging[chain, draw, site]."""
    moving = free.copy()
    moving[RATES] = True
    each = [
        by_nuts(named, form, own, moving, take(data, k), rates[k], settings)
        for k, own in enumerate(numbers)
    ]
    return stacked_draws(each)
