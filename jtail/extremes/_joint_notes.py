"""What a user should know of a fit above two thresholds. One cause gets one note."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from jtail._batches import parallel_map
from jtail._parameters import Form
from jtail._result import Note, cause_of, some_of
from jtail._types import Floats
from jtail.copulas._elliptical import Elliptical
from jtail.extremes._censored import RATES, SCALES, SHAPES, THRESHOLDS
from jtail.extremes._clusters import cluster_notes
from jtail.extremes._events import Events, clocks_of, view
from jtail.extremes._joint_estimates import JointEstimates
from jtail.extremes._sites import Sites
from jtail.extremes._threshold import tie_notes
from jtail.inference._templates import unrotated
from jtail.margins._extreme import irregular_note

_FALSE_ALARMS = 0.01  # the chance that dependent extremes are said to fade, over a whole batch
_LEAST_SHARE = 0.1  # of the rows, on which that is judged; the tail alone has too few


def of_records(sites: Sites, limits: Floats, usable: Any, run: Any) -> list[str]:
    """The notes on the data themselves: their gaps, their ties and their clusters."""
    notes, first = [], 0
    for record in sites.records:
        own = slice(first, first + len(record.table.names) // 2)
        first, table = own.stop, record.table
        # Records with different steps leave cells empty in one table, and that is no gap.
        apart = run is not None and usable[own][0] and clocks_of(record, 0)
        notes += [note for note in record.notes if not (apart and cause_of(note) == "missing")]
        for k, sign in enumerate(sites.signs):
            side = view(record, 0, table.values[:, k::2], sign)
            side.table = side.table._replace(names=table.names[k::2])
            notes += tie_notes(side, limits[own, k], usable[own])
        if run is None and usable[own].any():
            notes += cluster_notes(record, limits[own].ravel(), usable[own].repeat(2))
    return list({cause_of(note): note for note in reversed(notes)}.values())[::-1]


def _where(labels: Sequence[str], marked: Any) -> str:
    return f" at {some_of(labels, marked)}" if labels[0] else ""


def _fading(events: list[Events], passing: Any, totals: Floats) -> Floats:
    """`_shortfall` as [3, site], where `passing` events at each site pass the rarer threshold.

    Sites with the same numbers of rows are judged together, in batches.
    """
    groups: dict[tuple[int, int], list[int]] = {}
    for k, (own, size) in enumerate(zip(events, passing.tolist(), strict=True)):
        rows = len(own.ranked)
        size = max(size, int(_LEAST_SHARE * rows)) if rows == own.total else size
        groups.setdefault((rows, min(size, rows - 1)), []).append(k)
    jobs = [
        (size, places[at : at + step])
        for (rows, size), places in groups.items()
        for step in [1 + 2**17 // rows]
        for at in range(0, len(places), step)
    ]

    def judge(job: tuple[int, list[int]]) -> Floats:
        size, own = job
        return _shortfall(np.stack([events[k].ranked.T for k in own]), size, totals[own])

    order = np.argsort(np.concatenate([places for _, places in jobs]))
    return np.concatenate(list(parallel_map(judge, jobs)), 1)[:, order]


@np.errstate(all="ignore")
def _shortfall(values: Floats, size: int, totals: Floats) -> Floats:
    """How far joint exceedances fall short, further out, of what an extreme-value copula keeps.

    In values[site, variable, row], they are counted beyond ever higher cuts, which never split a
    tie. About `size` values pass the first, and a Gumbel copula that matches its count gives the
    others' expectations. Returns the shortfall in standard errors, and the count and its
    expectation at the third cut.
    """
    tops = -values
    tops.partition(size)  # NaN sorts last
    tops = -np.sort(tops[..., : size + 1])
    cuts = tops[..., size >> np.arange(6)]
    passed = values > cuts[..., :1]
    site, row = np.divmod(np.flatnonzero(passed[:, 0] & passed[:, 1]), values.shape[2])
    beyond: Any = (values[site, :, row, None] > cuts[site]).all(1)
    seen = np.transpose([np.bincount(site, own, len(values)) for own in beyond.T])
    # Before each value's first place in `tops` come just those that are larger.
    firsts = np.where(np.diff(tops, prepend=np.inf) < 0, np.arange(size + 1), 0)
    chances = np.maximum.accumulate(firsts, 2)[..., size >> np.arange(6)] / totals[:, None, None]

    def both(theta: Floats, chances: Floats) -> Floats:
        y = -np.log1p(-chances)
        return chances.sum(1) + np.expm1(-((y[:, 0] ** theta + y[:, 1] ** theta) ** (1 / theta)))

    low, high = np.zeros((len(values), 1)), np.ones((len(values), 1))  # bounds on 1 / theta
    for _ in range(12):
        middle = (low + high) / 2
        strong = both(1 / middle, chances[..., :1]) > seen[:, :1] / totals[:, None]
        low, high = np.where(strong, middle, low), np.where(strong, high, middle)
    expected = both(np.minimum(1 / high, 30), chances)
    kept = np.maximum(expected[:, 1:] / expected[:, :1], 0)
    variance = seen[:, 0] * (kept @ (2 * np.arange(5) + 1) - kept.sum(1) ** 2)
    # Each margin's own counts are known, so only the rows that are not joint leave room to vary.
    variance *= np.maximum(1 - seen[:, 0] / (totals * chances[..., 0].min(1)), 0.25)
    shortfall = seen[:, 0] * kept.sum(1) - seen[:, 1:].sum(1)
    return np.stack([shortfall / np.sqrt(variance + 1), seen[:, 2], seen[:, 0] * kept[:, 1]])


def of_events(
    events: list[Events], found: JointEstimates, names: Sequence[str], labels: list[str]
) -> list[str]:
    """The notes on the events: storms that merge, and dependence that is absent or fades."""
    notes, both = [], f"{names[0]!r} and {names[1]!r}"
    busy = np.array([own.busy for own in events])
    if (busy > 0.5).any():
        notes.append(
            f"storms fill {busy.max():.0%} of the record{_where(labels, busy > 0.5)}, so separate"
            " ones run together; shorten the run, or take thresholds further out"
        )
    counts, joint = found.exceedances[:, :2], found.exceedances[:, 2]
    limits, family = found.numbers[:, THRESHOLDS], found.copula
    totals = np.array([own.total for own in events])
    fractions = (limits[:, 0] == limits[:, 1]) & (limits[:, 0] > 0.5) & (limits[:, 0] < 1)
    if (fractions & (counts.max(1) > 0.3 * totals)).all():
        notes.append(
            f"{(counts.max(1) / totals).max():.0%} of the events pass the threshold"
            f' {limits[0, 0]:g}; if a quantile was meant, write "{100 * limits[0, 0]:g}%"'
        )
    chance = counts.prod(1) / totals
    spread = np.sqrt(chance * (1 - counts / totals[:, None]).prod(1))
    alone = joint - 0.5 < chance + special.ndtri(1 - _FALSE_ALARMS) * spread
    if alone.any():
        k = alone.argmax()
        notes.append(
            Note.of(
                "independent",
                f"{both} look independent in the tail{_where(labels, alone)}: {joint[k]:,} joint"
                f" exceedances, where chance alone gives {chance[k]:,.1f}. The least dependence in"
                " a fit then rules the long return periods; see their intervals, or take"
                ' copula="independence"',
            )
        )
    # An elliptical family can fade by itself, through its degrees of freedom.
    keeps = not isinstance(unrotated(family), Elliptical) and family.attractor()._parameters()
    if keeps and not alone.all():
        scores, seen, expected = _fading(events, counts.min(1), found.counts)
        fades = ~alone & (special.ndtr(-scores) < _FALSE_ALARMS / len(events))
        if fades.any():
            notes.append(
                f"{both} look independent far out in the tail{_where(labels, fades)}: beyond"
                f" higher thresholds there are {seen[fades][0]:,.0f} joint exceedances, where"
                f" lasting dependence gives {expected[fades][0]:,.0f}. This copula then overstates"
                ' the chance that both exceed; compare with copula="gaussian"'
            )
    return notes


@np.errstate(all="ignore")
def _bent(found: JointEstimates) -> Any:
    """[site, variable]: whether a margin misses its own excesses, as a wrong copula can make it.

    Their reduced variates should be exponential, which Neyman's test checks in two moments.
    """
    limits, scales, shapes = (found.numbers[:, at, None] for at in (THRESHOLDS, SCALES, SHAPES))
    z = np.fmax(found.values.mT - limits, 0) / scales
    y = np.where(shapes == 0, z, np.log1p(shapes * z) / shapes)
    first, second = (own.sum(2) / found.exceedances[:, :2] for own in (y, y * y))
    statistic = found.exceedances[:, :2] * ((first - 1) ** 2 + (second / 2 - 2 * first + 1) ** 2)
    free = found.free[SCALES] & found.free[SHAPES] & found.converged[:, None]
    return free & (statistic > -2 * np.log(_FALSE_ALARMS / len(z)))


def of_estimates(found: JointEstimates, named: Form, labels: list[str]) -> list[str]:
    """The notes on the estimates: failed searches, bounds, bent margins and unusual shapes."""
    notes, keys = [], list(named.kinds)
    if not found.converged.all():
        notes.append(
            f"the fit{_where(labels, ~found.converged)} did not converge; look for equal values,"
            " take a copula with fewer parameters, or use more data"
        )
    for k in np.flatnonzero(found.at_limit.any(0)).tolist():
        if k - len(keys) in RATES:  # the fewest chance coincidences are no fault
            continue
        held = found.at_limit[:, k]
        notes.append(
            f"{keys[k]} ended on a boundary of its range{_where(labels, held)}, at"
            f" {found.numbers[held, k][0]:.6g}; it has no standard error"
        )
    if (bent := _bent(found)).any():
        name = keys[SHAPES[bent.any(0).argmax()]].removesuffix(".xi")
        notes.append(
            f"the margin of {name!r}{_where(labels, bent.any(1))} does not fit its own excesses, so"
            " its levels are wrong: this copula bends it. Take thresholds further out, or another"
            " copula, and compare with fit_gpd"
        )
    for k in (k for k in SHAPES if found.free[k]):
        name, shapes = repr(keys[k].removesuffix(".xi")), found.numbers[:, k]
        if (light := (shapes <= -0.5) & ~found.at_limit[:, k] & (found.draws is None)).any():
            notes.append(irregular_note(name + _where(labels, light)))
        if (shapes >= 1).any():
            notes.append(
                f"xi of {name}{_where(labels, shapes >= 1)} is 1 or more, a law with no finite"
                " mean; look for an outlier, use more data, or hold xi with `fixed`"
            )
    return notes
