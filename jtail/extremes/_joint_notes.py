"""What a user should know of a fit above two thresholds. One cause gets one note."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from jtail._parameters import Form
from jtail._result import Note, cause_of, some_of
from jtail._types import Floats
from jtail.copulas import Copula
from jtail.copulas._elliptical import Elliptical
from jtail.extremes._censored import SHAPES
from jtail.extremes._clusters import cluster_notes
from jtail.extremes._events import Events, clocks_of, view
from jtail.extremes._joint_results import JointEstimates
from jtail.extremes._sites import Sites
from jtail.extremes._threshold import tie_notes
from jtail.inference._templates import unrotated
from jtail.margins._extreme import irregular_note

_FALSE_ALARMS = 0.01  # the chance that dependent extremes are said to fade, over a whole batch
_LEAST_SHARE = 0.1  # of the rows, on which that is judged; the tail alone has too few


def of_records(sites: Sites, limits: Floats, usable: Any, run: Any) -> list[str]:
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


def _fading(events: Events, limits: Floats) -> tuple[float, float]:
    """Ledford and Tawn's eta, and how many errors it lies below an extreme-value copula's own.

    That is less than 1 too, since some rows above any finite threshold are there by chance.
    """
    values, size = events.ranked, int((events.values > limits).sum(0).min())
    if len(values) == events.total:
        size = max(size, int(_LEAST_SHARE * events.total))
    columns = np.nan_to_num(values.T, nan=-np.inf, neginf=-np.inf)
    tops = np.sort(np.partition(-columns, min(size, len(values) - 1))[:, : size + 1])
    size = int((tops < tops[:, -1:]).sum(1).min())  # a tie that straddles the cut is left out
    rows = -columns[:, (-columns <= tops[:, size - 1 : size]).all(0)]
    ranks = [
        np.searchsorted(top, own) + np.searchsorted(top, own, "right")
        for top, own in zip(tops, rows, strict=True)
    ]
    if not size or not rows.size:
        return 0.0, 0.0
    eta = np.log(2 * size / np.max(ranks, 0)).mean()
    # Under such a copula, both pass a chance p with a chance of chi p + (2 - chi)(1 - chi) p^2 / 2.
    p, share = size / events.total, rows.shape[1] / size
    chi = max(share - p, 0) / (1 - p)
    expected = 1 - (2 - chi) * (1 - chi) * p / (4 * max(share, p))
    return float(eta), float((1 - eta / expected) * np.sqrt(rows.shape[1]))


def of_events(
    events: list[Events], limits: Floats, family: Copula, names: Sequence[str], labels: list[str]
) -> list[str]:
    notes, both = [], f"{names[0]!r} and {names[1]!r}"
    busy = np.array([own.busy for own in events])
    if (busy > 0.5).any():
        notes.append(
            f"storms fill {busy.max():.0%} of the record{_where(labels, busy > 0.5)}, so separate"
            " ones run together; shorten the run, or take thresholds further out"
        )
    above = [own.values > limit for own, limit in zip(events, limits, strict=True)]
    joint = np.array([own.all(1).sum() for own in above])
    counts, totals = np.array([own.sum(0) for own in above]), np.array([e.total for e in events])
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
        etas, scores = np.transpose(list(map(_fading, events, limits)))
        fades = ~alone & (special.ndtr(-scores) < _FALSE_ALARMS / len(events))
        if fades.any():
            notes.append(
                f"{both} look independent far out in the tail{_where(labels, fades)}: their"
                f" dependence fades (eta = {etas[fades][0]:.2f}, and 1 if it lasted),"
                " but this copula keeps it. So the chance that both exceed is overstated; compare"
                ' with copula="gaussian"'
            )
    return notes


def of_estimates(found: JointEstimates, named: Form, labels: list[str]) -> list[str]:
    notes, keys = [], list(named.kinds)
    if not found.converged.all():
        notes.append(
            f"the fit{_where(labels, ~found.converged)} did not converge; look for equal values,"
            " take a copula with fewer parameters, or use more data"
        )
    for k in np.flatnonzero(found.at_limit.any(0)).tolist():
        held = found.at_limit[:, k]
        notes.append(
            f"{keys[k]} ended on a boundary of its range{_where(labels, held)}, at"
            f" {found.numbers[held, k][0]:.6g}; it has no standard error"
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
