"""Timing and memory of fresh processes, each with an empty store of programs.

As a script, it runs one side of one job: measure.py JOB SIDE PART PARTS RESULT
"""

import multiprocessing
import os
import pickle
import resource
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


class Measured(NamedTuple):
    results: list[Any]  # of each process
    seconds: float  # the median of the later calls
    first: float
    cold: float  # from the launch of the process to its first result
    megabytes: float


def timed(function):
    start = time.perf_counter()
    return function(), time.perf_counter() - start


def peak_megabytes():
    if sys.platform == "linux":  # where ru_maxrss starts from the parent's peak
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def in_fresh_process(function, *args):
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.dict(os.environ, JTAIL_CACHE_DIR=folder),
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
    ):
        return pool.submit(function, *args).result()


def command_seconds(command, **environment):
    return timed(
        lambda: subprocess.run(
            command, env=os.environ | environment, capture_output=True, check=True
        )
    )[1]


def side_of(job, side, parts=1):
    """With several parts, each runs in its own process, and all at the same time."""
    # Each core has its own work, so threads within BLAS would only compete.
    environment = os.environ | ({"OPENBLAS_NUM_THREADS": "1"} if parts > 1 else {})
    with tempfile.TemporaryDirectory() as folder:
        environment["JTAIL_CACHE_DIR"] = str(Path(folder, "store"))
        paths, launch = [Path(folder, str(part)) for part in range(parts)], time.time()
        running = [
            subprocess.Popen(
                [sys.executable, __file__, job, side, path.name, str(parts), path], env=environment
            )
            for path in paths
        ]
        if any([process.wait() for process in running]):  # noqa: C419
            raise SystemExit(f"{side} failed on {job}")
        results, seconds, first, ready, memory = zip(
            *(pickle.loads(p.read_bytes()) for p in paths), strict=True
        )
    return Measured(list(results), max(seconds), max(first), max(ready) - launch, sum(memory))


def _work(job, side, part, parts, path):
    import numpy as np

    from jobs import JOBS

    warnings.simplefilter("ignore")
    call = JOBS[job].ours() if side == "jtail" else JOBS[job].peer(int(part), int(parts))
    result, first = timed(call)
    ready, later = time.time(), []
    while sum(later) < 3 and len(later) < 25:
        later.append(timed(call)[1])
    result = result if isinstance(result, tuple | list) else np.asarray(result)
    Path(path).write_bytes(
        pickle.dumps((result, statistics.median(later), first, ready, peak_megabytes()))
    )


if __name__ == "__main__":
    _work(*sys.argv[1:])
