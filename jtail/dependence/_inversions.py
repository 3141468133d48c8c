"""Kendall's tau of many pairs of columns, by merge sorts that NumPy runs on whole batches."""

from typing import Any

import numpy as np

from jtail._batches import in_chunks
from jtail._types import Floats

_SHORTEST_RUN = 24  # Below this length, comparing all pairs is faster than merging.


def tau_matrix(columns: Floats) -> Floats:
    """tau-b, from columns[variable, row]."""
    tau, (first, second) = np.eye(len(columns)), np.triu_indices(len(columns), 1)
    if len(first):
        tau[first, second] = tau[second, first] = tau_of_pairs(columns, first, second)
    return tau


def tau_of_pairs(columns: Floats, first: Any, second: Any) -> Floats:
    """[pair]: tau-b between the columns at two lists of places."""
    rows = columns.shape[1]
    bits = (rows - 1).bit_length()
    codes = np.stack([np.unique(column, return_inverse=True)[1] for column in columns])
    codes = codes.astype(np.int32 if bits < 16 else np.int64)
    pairs = rows * (rows - 1) // 2
    untied = pairs - _tied_pairs(np.sort(codes))

    def balance(places: Any) -> Any:
        """The number of concordant pairs of rows, less that of discordant ones."""
        i, j = first[places], second[places]
        keys = np.sort(codes[i] << bits | codes[j])
        either = untied[i] + untied[j] - pairs
        if (np.maximum(untied[i], untied[j]) < pairs).any():
            either += _tied_pairs(keys)
        return either - 2 * _inversions(keys & (1 << bits) - 1)

    found = in_chunks(balance, len(first), int(np.clip(2**17 // rows, 1, len(first))))
    scale = np.sqrt(untied[first].astype(float) * untied[second])
    return np.clip(found / scale, -1, 1)


def _tied_pairs(ordered: Any) -> Any:
    """For each sorted row, how many pairs of its entries are equal."""
    places = np.arange(1, ordered.shape[1])
    starts = np.maximum.accumulate(places * (ordered[:, 1:] != ordered[:, :-1]), 1)
    return (places - starts).sum(1)


def _inversions(codes: Any) -> Any:
    """For each row, how many pairs of its entries are in strictly falling order."""
    batch, length = codes.shape
    merges = ((length - 1) // _SHORTEST_RUN).bit_length()
    run = -(-length // 2**merges)
    keys = np.full((batch, run << merges), 2 * length, np.int32)  # Padding adds no inversion.
    keys[:, :length] = 2 * codes

    runs = np.ascontiguousarray(keys.reshape(-1, run).T)
    falls = np.zeros(runs.shape, np.uint8)
    for gap in range(1, run):
        falls[gap:] += (runs[:-gap] > runs[gap:]).view(np.uint8)
    count = falls.sum(0, np.int32).reshape(batch, -1).sum(1, np.int64)

    for _ in range(merges):
        # The last bit marks the right half of each block. Each inversion between the halves
        # moves one marked entry one place to the left.
        keys.reshape(-1, 2, run)[:, 1] |= 1
        keys.reshape(-1, 2 * run).sort()
        marks = keys & 1
        keys ^= marks
        blocks = marks.reshape(batch, -1, 2 * run)
        places = blocks.sum(1, np.int32) @ np.arange(2 * run)
        count += blocks.shape[1] * (run * (3 * run - 1) // 2) - places
        run *= 2
    return count
