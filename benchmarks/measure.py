"""Timing and memory, each side in a fresh process with no compilation cache."""

import multiprocessing
import os
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor


def timed(function):
    start = time.perf_counter()
    return function(), time.perf_counter() - start


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**20 if sys.platform == "darwin" else 2**10
    )


def in_processes(function, job, count=1):
    # The peer's matrices are small, and run faster without threads.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(count, multiprocessing.get_context("spawn")) as pool:
        return list(pool.map(function, [job] * count))


def _measured(job):
    function, data, repeats = job
    warnings.simplefilter("ignore")
    result, first = timed(lambda: function(data))
    best = min((timed(lambda: function(data))[1] for _ in range(repeats)), default=first)
    return result, best, first, peak_megabytes()


def compare(title, ours, peer, data, repeats=3, peer_repeats=None, scale=1):
    """Print the times and memory of both sides on the same data, and return their results.

    The peer does 1 / `scale` of the work.
    """
    [(result, seconds, first, memory)] = in_processes(_measured, (ours, data, repeats))
    peer_job = peer, data, repeats if peer_repeats is None else peer_repeats
    [(expected, peer_seconds, _, peer_memory)] = in_processes(_measured, peer_job)
    peer_seconds *= scale
    print(
        f"{title}\n  jtail {seconds:.3g} s, first call {first:.1f} s, {memory:.0f} MB\n"
        f"  peer {peer_seconds:.3g} s, {peer_memory:.0f} MB: {peer_seconds / seconds:.1f}x"
    )
    return result, expected
