"""Running compiled kernels over many chunks of work, in float64 and on all cores and devices."""

import collections
import contextlib
import functools
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Generic, ParamSpec, TypeVar

import jax
import numpy as np
from numpy.typing import NDArray

P = ParamSpec("P")
T = TypeVar("T")
Advance = Callable[[int], Any]

_FIRST_CALL = threading.Lock()


def in_float64(function: Callable[P, T]) -> Callable[P, T]:
    """Run with 64-bit mode on, for this call and thread alone."""

    @functools.wraps(function)
    def run(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return run


@functools.cache
def _compiler_options() -> dict[str, Any]:
    """What suits many small float64 kernels on a CPU, if this version of XLA knows the options."""
    options = {
        "xla_cpu_experimental_ynn_fusion_type": "",  # its sums are slow in float64
        "xla_disable_hlo_passes": "cpu-parallel-task-assigner",  # each core has its own chunk
    }
    try:
        jax.jit(lambda: None, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return options if jax.default_backend() == "cpu" else {}


class Kernel(Generic[T]):
    """`jax.jit` for a function that the host calls, and no other compiled code does.

    The first `batched` arguments, and all results, have a first axis of independent work. That axis
    is split over all the devices that JAX sees. `static` arguments are passed by name.
    """

    def __init__(self, function: Callable[..., T], *static: str, batched: int = 0) -> None:
        self.function, self.static, self.batched = function, static, batched
        self._programs: dict[bool, Callable[..., T]] = {}

    def __call__(self, *args: Any, **options: Any) -> T:
        # Names of series are part of a model's type; without them, other data reuse the program.
        named = [node for node in jax.tree.leaves(args, _has_names) if _has_names(node)]
        if not named:
            return self._run(args, options)
        blank = tuple(map(str, range(len(named[0].names))))
        return _renamed(self._run(_renamed(args, blank), options), named[0].names)

    def _run(self, args: tuple[Any, ...], options: dict[str, Any]) -> T:
        batch, devices = args[: self.batched], jax.device_count()
        count = len(jax.tree.leaves(batch)[0]) if batch and devices > 1 else 1
        if count == 1:
            return self._program(False)(*args, **options)
        places, sharding = chunks(count, -(-count // devices) * devices)[0], _sharding("work")

        def split(leaf: Any) -> jax.Array:
            whole = np.asarray(leaf)[places]
            return jax.make_array_from_callback(whole.shape, sharding, whole.__getitem__)

        found = self._program(True)(jax.tree.map(split, batch), args[self.batched :], **options)
        return jax.tree.map(lambda leaf: np.asarray(leaf)[:count], found)

    def _on_each_device(self, batch: Any, shared: Any, **options: Any) -> T:
        work = _sharding("work")
        return jax.shard_map(
            lambda own, shared: self.function(*own, *shared, **options),
            mesh=work.mesh,
            in_specs=(work.spec, jax.P()),
            out_specs=work.spec,
            check_vma=False,
        )(batch, shared)

    def _program(self, spread: bool) -> Callable[..., T]:
        with _FIRST_CALL:
            if spread not in self._programs:
                # Each process of a cluster gets every result, so that all of them go on alike.
                gathered: Any = (
                    spread and jax.process_count() > 1 and {"out_shardings": _sharding()}
                )
                self._programs[spread] = jax.jit(
                    self._on_each_device if spread else self.function,
                    static_argnames=self.static,
                    compiler_options=_compiler_options(),
                    **(gathered or {}),
                )
            return self._programs[spread]


def _sharding(*axes: str) -> jax.NamedSharding:
    return jax.NamedSharding(jax.sharding.Mesh(np.array(jax.devices()), ("work",)), jax.P(*axes))


def host_is_near() -> bool:
    """Whether NumPy can read a kernel's results at no cost, and so should sort and select."""
    return jax.default_backend() == "cpu" and jax.process_count() == 1


def _has_names(node: Any) -> bool:
    return "names" in getattr(node, "pytree_aux_fields", ())


def _renamed(tree: T, names: tuple[str, ...]) -> T:
    return jax.tree.map(
        lambda node: node._with(names=names) if _has_names(node) else node, tree, is_leaf=_has_names
    )


def to_host(tree: Any) -> Any:
    return jax.tree.map(np.asarray, tree)


def parallel_map(function: Callable[[Any], T], jobs: Iterable[Any]) -> Iterator[T]:
    """Results in order. XLA runs a small kernel on one core, so each core gets its own thread."""
    if jax.process_count() > 1:  # a cluster's processes must make their calls in one order
        yield from map(in_float64(function), jobs)
        return
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    workers = min(cores or 1, 8)
    pool = ThreadPoolExecutor(workers)
    waiting: collections.deque[Future[T]] = collections.deque()
    try:
        for job in jobs:
            waiting.append(pool.submit(in_float64(function), job))
            if len(waiting) > 2 * workers:  # bounds the memory of finished results
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def batch_of(fitting: int, most: int = 64) -> int:
    """The size of a batch, given how many items fit in the cache of each device."""
    return min(max(fitting, 1), most) * jax.device_count()


def chunks(count: int, size: int) -> list[NDArray[np.int_]]:
    """Positions in equal chunks; the last repeats its end, so that one shape compiles."""
    return [
        np.minimum(np.arange(first, first + size), count - 1) for first in range(0, count, size)
    ]


def in_chunks(
    function: Callable[[NDArray[np.int_]], T], count: int, size: int, advance: Advance | None = None
) -> T:
    """function(positions) for all positions below `count`, joined along the first axis."""
    parts: list[T] = []
    for part in parallel_map(lambda places: to_host(function(places)), chunks(count, size)):
        if advance:
            advance(min(size, count - size * len(parts)))
        parts.append(part)
    return jax.tree.map(lambda *arrays: np.concatenate(arrays)[:count], *parts)


def padded_length(rows: int) -> int:
    """The next of a few lengths, so that data of many lengths share compiled programs."""
    step = 2 ** max(7, (rows - 1).bit_length() - 2)
    return -(-rows // step) * step


@contextlib.contextmanager
def progress_bar(show: bool | None, total: int, label: str, unit: str) -> Iterator[Advance]:
    """On stderr. With `show=None`, only in a terminal or a notebook."""
    if show is False:
        yield lambda count: None
        return
    from tqdm import tqdm

    notebook = "ipykernel" in sys.modules
    disable = False if show or notebook else None
    with tqdm(total=total, desc=label, unit=unit, disable=disable, leave=False) as bar:
        yield bar.update
