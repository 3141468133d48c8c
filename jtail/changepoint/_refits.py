"""Splits of samples by refitting both sides, for a family with several free parameters."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jtail._batches import batch_of, chunks, padded_length, to_host
from jtail._checks import Floats
from jtail._kernels import Kernel
from jtail.copulas import Copula
from jtail.inference._stages import fit_family
from jtail.special._store import stored
from jtail.special._tails import Tails


def _fit(logits: Array, first: Array, last: Array, family: Copula) -> tuple[Any, Array, Array]:
    """On the rows from `first` up to `last`; with the log density of every row under that fit."""
    u = Tails.from_logit(logits)
    u = u._replace(score=u.normal_score).map(stored)
    rows = jax.numpy.arange(logits.shape[-1])
    found = fit_family(family, u, ((rows >= first) & (rows < last)) / (last - first))
    return found.model.get_args(), found.converged, found.model._log_density(u)


_compiled = Kernel(jax.vmap(_fit, (0, 0, 0, None)), batched=3)


def fit_intervals(family: Copula, logits: Floats, first: Any, last: Any) -> tuple[Any, Any, Floats]:
    """From logits[set, variable, row]: the fit on each [set, interval], and its running sums."""
    sets, _, rows = logits.shape
    padded = logits[..., np.arange(padded_length(rows)) % rows]
    first, last = np.broadcast_arrays(first, last)
    owners = np.repeat(np.arange(sets), first.shape[1])
    parts = [
        to_host(_compiled(padded[owners[places]], first.flat[places], last.flat[places], family))
        for places in chunks(first.size, batch_of(2**12 // padded[0].size, 8))
    ]
    params, converged, densities = jax.tree.map(
        lambda *arrays: np.concatenate(arrays)[: first.size].reshape(
            *first.shape, *arrays[0].shape[1:]
        ),
        *parts,
    )
    return (
        params,
        converged,
        np.nan_to_num(densities[..., :rows], nan=-1e6, posinf=-1e6, neginf=-1e6).cumsum(-1),
    )
