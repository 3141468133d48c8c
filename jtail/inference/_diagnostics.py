"""Whether Markov chains can be trusted."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from scipy.special import ndtri

from jtail._types import Flags, Ints
from jtail.dependence._ranks import ranks_of

_LARGEST_R_HAT, _FEWEST_EFFECTIVE = 1.01, 400


class Diverging:
    """For a result that may hold the flags diverging[chain, draw, ...] from NUTS."""

    diverging: Flags | None

    @property
    def divergences(self) -> int | Ints:
        """How many draws diverged: a number, or an array by series or site; 0 without NUTS."""
        if self.diverging is None:
            return 0
        counts = np.asarray(self.diverging.sum((0, 1)))
        return counts if counts.ndim else int(counts)


def worst_of(r_hat: dict[str, Any], ess: dict[str, Any]) -> tuple[float, float]:
    """The largest R-hat and the smallest effective size, over all keys."""
    worst, fewest = (
        np.concatenate(list(map(np.ravel, values.values()))) for values in (r_hat, ess)
    )
    return (np.inf, 0) if np.isnan(worst).all() else (np.nanmax(worst), np.nanmin(fewest))


def _diagnose(draws: Any) -> tuple[Any, Any]:
    """R-hat and effective size of draws[chain, draw, ...].

    Both use the normal scores of the ranks, so the posterior need have no moments.
    """
    flat = draws.reshape(draws.shape[0] * draws.shape[1], -1)
    scores = ndtri(ranks_of(flat) / (len(flat) + 1)).reshape(draws.shape)
    moving = np.ptp(draws, (0, 1)) > 0
    with np.errstate(invalid="ignore", divide="ignore"):
        r_hat, ess = split_gelman_rubin(scores), effective_sample_size(scores)
    return np.where(moving, r_hat, np.nan)[()], np.where(moving, np.abs(ess), np.nan)[()]


def diagnose(chains: dict[str, Any], diverging: Any) -> tuple[Any, Any, bool, list[str]]:
    """R-hat and effective size by key, whether the chains converged, and what is wrong."""
    checks = {key: _diagnose(draws) for key, draws in chains.items()}
    r_hat, ess = ({key: pair[k] for key, pair in checks.items()} for k in (0, 1))
    worst, fewest = worst_of(r_hat, ess)
    notes = []
    if worst > _LARGEST_R_HAT:
        notes.append(
            f"the chains have not mixed: R-hat is {worst:.3f}, above {_LARGEST_R_HAT}; raise warmup"
            " and draws"
        )
    if fewest < _FEWEST_EFFECTIVE:
        notes.append(
            f"the effective number of draws is only {fewest:,.0f}, below {_FEWEST_EFFECTIVE}; raise"
            " draws"
        )
    if diverging.any():
        notes.append(
            f"{diverging.sum():,} of {diverging.size:,} draws diverged, so part of the posterior"
            " may be missed; narrow the priors"
        )
    return r_hat, ess, bool(worst <= _LARGEST_R_HAT and diverging.mean() < 0.01), notes


def to_arviz(draws: dict[str, Any], diverging: Any) -> Any:
    """ArviZ's form of draws[draw, ...], chain after chain, and diverging[chain, draw, ...]."""
    try:
        import arviz
    except ImportError:
        raise ImportError('to_arviz needs ArviZ: pip install "jtail[arviz]"') from None
    posterior = {label: values.reshape(diverging.shape) for label, values in draws.items()}
    groups = {"posterior": posterior, "sample_stats": {"diverging": diverging.copy()}}
    return (
        arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)
    )
