"""Sobol' points, in several replicates that are each scrambled in their own way.

Each point is uniform on the unit cube, but the points of one replicate fill it far more evenly than
independent ones. The replicates are independent, so their spread gives an honest error.

The sequence is built here because importing SciPy's takes longer than most simulations.
"""

import functools
import itertools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from jtail.special._store import stored

REPLICATES = 16  # point i belongs to replicate i % 16
_DIGITS = 26  # binary ones of a point's position in its replicate


def _irreducible() -> Iterator[int]:
    """The polynomials modulo 2 that have no factor, from x + 1 on; each bit is a coefficient."""

    def divides(factor: int, rest: int) -> bool:
        while (shift := rest.bit_length() - factor.bit_length()) >= 0:
            rest ^= factor << shift
        return not rest

    found: list[int] = []
    for candidate in itertools.count(3, 2):
        small = itertools.takewhile(lambda own: own < 2 * candidate**0.5, found)  # noqa: B023
        if not any(divides(factor, candidate) for factor in small):
            found.append(candidate)
            yield candidate


@functools.cache
def _directions(dim: int) -> NDArray[np.uint32]:
    """[coordinate, digit]: what each digit of a position adds to the point, with bits reversed."""
    rows, rng = [[1] * _DIGITS], np.random.default_rng(0)
    for polynomial in itertools.islice(_irreducible(), dim - 1):
        degree = polynomial.bit_length() - 1
        # Any odd numbers of these sizes may start Sobol's recurrence.
        row = [2 * int(rng.integers(2**k)) + 1 for k in range(degree)]
        while len(row) < _DIGITS:
            terms = [row[-k] << k for k in range(1, degree + 1) if polynomial >> (degree - k) & 1]
            row.append(functools.reduce(int.__xor__, terms, row[-degree]))
        rows.append(row)
    mirrored = [[int(f"{own:0{k + 1}b}"[::-1], 2) for k, own in enumerate(row)] for row in rows]
    return np.array(mirrored, np.uint32)


def _mirrored(bits: Array) -> Array:
    for width, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        bits = (bits >> width) & np.uint32(mask) | (bits & np.uint32(mask)) << width
    return bits >> 16 | bits << 16


def sobol(key: Array, dim: int, first: Array, count: int) -> Array:
    """[coordinate, point] in float64: `count` points from `first` on; both are multiples of 16."""
    positions = (first // REPLICATES + jnp.arange(count // REPLICATES)).astype(jnp.uint32)
    digits = (positions >> np.arange(_DIGITS, dtype=np.uint32)[:, None]) & 1
    terms = _directions(dim).T[..., None] * digits[:, None]
    bits = stored(lax.reduce(terms, np.uint32(0), lax.bitwise_xor, (0,)))[..., None]
    # Owen's scrambling flips each digit by a random function of the digits before it. With the
    # first digit in the lowest bit, sums and products do just that, as Laine and Karras noticed.
    seeds = stored(jax.random.bits(key, (5, dim, 1, REPLICATES), jnp.uint32))
    for add, times in (seeds[:2], seeds[2:4]):
        bits = (bits + add) * (times | 1)
        bits ^= bits * np.uint32(0x9E3779BA)
    # Twenty more digits, from a hash, let a point come as near to either end as a plain draw does.
    last = ((bits ^ seeds[4]) * np.uint32(0x85EBCA6B)) >> 12
    whole = _mirrored(bits).astype(jnp.uint64) << 20 | last.astype(jnp.uint64)
    above_one = lax.bitcast_convert_type(whole | np.uint64(1023 << 52), jnp.float64)
    return stored(above_one - (1 - 2.0**-53)).reshape(dim, count)
