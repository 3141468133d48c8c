"""Work in chunks of a few sizes, in float64 and on all cores."""

import collections
import contextlib
import functools
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from numpy.typing import NDArray

from jtail._devices import chunk_scale, device_count, on_cpu, on_this_device

P = ParamSpec("P")
T = TypeVar("T")
Advance = Callable[[int], Any]


def broadcasting(function: Callable[P, T]) -> Callable[P, T]:
    """Broadcast arrays of different rank on purpose, even if users forbid it in their own code."""

    @functools.wraps(function)
    def run(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.numpy_rank_promotion("allow"):
            return function(*args, **kwargs)

    return run


def in_float64(function: Callable[P, T]) -> Callable[P, T]:
    """Run `broadcasting` and with 64-bit mode on, for this call and thread alone."""

    @functools.wraps(function)
    def run(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.enable_x64(True), jax.numpy_rank_promotion("allow"):
            return function(*args, **kwargs)

    return run


def to_host(tree: Any) -> Any:
    return jax.tree.map(np.asarray, tree)


def _threads() -> int:
    """One for each core, and one that works while another waits for Python's lock."""
    if jax.process_count() > 1:  # a cluster's processes must all divide their work alike
        return 1
    if not on_cpu():  # one prepares a call while the device works on the other's
        return 2
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, 8) + 1


def parallel_map(function: Callable[[Any], T], jobs: Iterable[Any]) -> Iterator[T]:
    """Results in order. XLA runs a small kernel on one core, so each core gets its own thread."""
    if jax.process_count() > 1:  # a cluster's processes must make their calls in one order
        yield from map(in_float64(function), jobs)
        return
    workers = _threads()
    # Having freed one large block, glibc keeps smaller ones for reuse, which spares page faults.
    np.empty(30 * 2**20, np.uint8)
    pool = ThreadPoolExecutor(workers)
    waiting: collections.deque[Future[T]] = collections.deque()
    try:
        for job in jobs:
            waiting.append(pool.submit(on_this_device(in_float64(function)), job))
            if len(waiting) > 2 * workers:  # bounds the memory of finished results
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def batch_of(fitting: int, most: int = 64) -> int:
    """The size of a batch, given how many items fit in the cache of a CPU."""
    return max(int(min(max(fitting, 1), most) * chunk_scale()), 1) * device_count()


def chunks(count: int, size: int) -> list[NDArray[np.int_]]:
    """Positions in equal chunks; the last repeats its end, so that one shape compiles."""
    if chunk_scale() > 1:  # a small job would fill chunks that large mostly with repeats
        size = min(size, 2 ** (-(-count // device_count()) - 1).bit_length() * device_count())
    return [
        np.minimum(np.arange(first, first + size), count - 1) for first in range(0, count, size)
    ]


def in_chunks(
    function: Callable[[NDArray[np.int_]], T],
    count: int,
    size: int,
    advance: Advance | None = None,
) -> T:
    """function(positions) for all positions below `count`, joined along the first axis."""
    return _joined(function, chunks(count, size), count, advance)


def in_shares(
    function: Callable[[NDArray[np.int_]], T], count: int, most: int, advance: Advance | None = None
) -> T:
    """`in_chunks` for searches, whose programs serve any size, with `most` positions at most.

    Each step of a search takes some time in Python, so the shares are as few as will give every
    thread the same work.
    """
    # The host holds a search's arrays, so they grow less than a device's chunks do.
    shares = -(-count // max(int(most / max(chunk_scale() / 16, 1)), 1))
    if shares > _threads():
        shares = min(shares + -shares % _threads(), count)
    return _joined(function, np.array_split(np.arange(count), shares), count, advance)


def _joined(function: Any, jobs: list[Any], count: int, advance: Advance | None) -> Any:
    def run(places: Any) -> Any:
        return to_host(function(places))

    results = parallel_map(run, jobs) if len(jobs) > 1 else map(in_float64(run), jobs)
    parts = []
    for places, part in zip(jobs, results, strict=True):
        if advance:
            advance(int(places[-1] - places[0]) + 1)
        parts.append(part)
    return jax.tree.map(lambda *arrays: np.concatenate(arrays)[:count], *parts)


def padded_length(rows: int, fine: bool = False) -> int:
    """The next of a few lengths, so that data of many lengths share compiled programs.

    Where the work outweighs compiling, `fine` lengths waste less of it.
    """
    bits = (rows - 1).bit_length()
    step = 2 ** max(7, bits - (3 if fine else 2 if bits > 13 else 0))
    return -(-rows // step) * step


def pad(values: NDArray[Any]) -> NDArray[Any]:
    """Repeat rows along the last axis, up to a `padded_length`."""
    return values.take(np.arange(padded_length(values.shape[-1])) % values.shape[-1], -1)


def pad_weights(weights: NDArray[Any]) -> NDArray[Any]:
    """The weights of rows that `pad` has extended; the repeats weigh nothing."""
    return np.pad(weights, (0, padded_length(len(weights)) - len(weights)))


@contextlib.contextmanager
def progress_bar(show: bool | None, total: int, label: str, unit: str) -> Iterator[Advance]:
    """A progress bar on stderr. With `show=None`, only in a terminal or a notebook."""
    if show is False:
        yield lambda count: None
        return
    from tqdm import tqdm

    notebook = "ipykernel" in sys.modules
    disable = False if show or notebook else None
    with tqdm(total=total, desc=label, unit=unit, disable=disable, leave=False) as bar:
        yield bar.update
