"""Compiled programs that the host calls, on one device or on all of them."""

import functools
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, ClassVar, Generic, Protocol, TypeVar

import jax
import numpy as np

from jtail._batches import chunks, in_float64
from jtail._collector import collector_paused

T = TypeVar("T")

_FIRST_CALL = threading.Lock()
_COMPILERS = ThreadPoolExecutor(3, "jtail-compile")


@functools.cache
def known_options(**options: Any) -> dict[str, Any]:
    """These options of the CPU's compiler, or none if this version of XLA lacks one."""
    try:
        jax.jit(lambda: None, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return options if jax.default_backend() == "cpu" else {}


def _options(hasty: bool) -> dict[str, Any]:
    usual = known_options(
        xla_cpu_experimental_ynn_fusion_type="",  # its sums are slow in float64
        xla_disable_hlo_passes="cpu-parallel-task-assigner",  # each core has its own chunk
    )
    return usual | (known_options(xla_cpu_use_fusion_emitters=False) if hasty else {})


class Store(Protocol):
    """Keeps compiled programs between processes."""

    def program(self, name: str, lower: Callable[[], Any]) -> Callable[..., Any]: ...


class Kernel(Generic[T]):
    """`jax.jit` for a function that the host calls, and no other compiled code does.

    The first `batched` arguments, and all results, have a first axis of independent work. That axis
    is split over all the devices that JAX sees. `static` arguments are passed by name. A `hasty`
    kernel compiles about a third sooner, and runs 10% to 40% slower.
    """

    store: ClassVar[Store | None] = None

    def __init__(
        self, function: Callable[..., T], *static: str, batched: int = 0, hasty: bool = False
    ) -> None:
        self.function, self.static, self.batched, self.hasty = function, static, batched, hasty
        self._home = sys._getframe(1).f_globals["__name__"], sys._getframe(1).f_lasti
        self._jitted: dict[bool, Any] = {}
        self._ahead: dict[Any, Future[Any]] = {}

    def __call__(self, *args: Any, **options: Any) -> T:
        args, names = _anonymous(args)
        found = self._run(args, options)
        return _renamed(found, names) if names else found

    def prepare(self, *args: Any, **options: Any) -> None:
        """Start to compile for arguments of these shapes, while the caller does other work."""
        args = _anonymous(args)[0]
        key = _signature(args, options)
        with _FIRST_CALL:
            if key in self._ahead or jax.device_count() > 1:
                return
            traced = threading.Event()
            self._ahead[key] = _COMPILERS.submit(in_float64(self._compile), args, options, traced)
        traced.wait()

    def _compile(
        self, args: tuple[Any, ...], options: dict[str, Any], traced: threading.Event | None = None
    ) -> Any:
        def lower() -> Any:
            lowered = self._jit(False).lower(*args, **options)
            if traced:
                traced.set()
            return lowered

        try:
            if Kernel.store:
                return Kernel.store.program(f"{self._home} {_signature(args, options)}", lower)
            lower().compile()  # which JAX keeps, and `jax.clear_caches` can free
        finally:
            if traced:
                traced.set()
        return None

    def _run(self, args: tuple[Any, ...], options: dict[str, Any]) -> T:
        batch, devices = args[: self.batched], jax.device_count()
        count = len(jax.tree.leaves(batch)[0]) if batch and devices > 1 else 1
        if count > 1:
            return self._spread(args, options, count)
        if Kernel.store:
            key = _signature(args, options)
            with _FIRST_CALL:
                if key not in self._ahead:
                    self._ahead[key] = _COMPILERS.submit(in_float64(self._compile), args, options)
            return self._ahead[key].result()(*args)
        for job in list(self._ahead.values()):
            job.exception()  # waits; a fault shows in the call itself
        return self._jit(False)(*args, **options)

    def _spread(self, args: tuple[Any, ...], options: dict[str, Any], count: int) -> T:
        devices, sharding = jax.device_count(), _sharding("work")
        places = chunks(count, -(-count // devices) * devices)[0]

        def split(leaf: Any) -> jax.Array:
            whole = np.asarray(leaf)[places]
            return jax.make_array_from_callback(whole.shape, sharding, whole.__getitem__)

        batch = jax.tree.map(split, args[: self.batched])
        found = self._jit(True)(batch, args[self.batched :], **options)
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

    def _jit(self, spread: bool) -> Any:
        with _FIRST_CALL:
            if spread not in self._jitted:
                options: dict[str, Any] = {"compiler_options": _options(self.hasty)}
                if spread and jax.process_count() > 1:
                    # Each process of a cluster gets every result, so that all go on alike.
                    options["out_shardings"] = _sharding()
                function = collector_paused()(self._on_each_device if spread else self.function)
                self._jitted[spread] = jax.jit(function, static_argnames=self.static, **options)
            return self._jitted[spread]


def each(function: Callable[..., T], shared: int = 0) -> Callable[..., T]:
    """`vmap` over all but the last `shared` arguments. One item compiles sooner without."""

    @functools.wraps(function)
    def run(*args: Any, **options: Any) -> T:
        cut = len(args) - shared

        def one(batch: Any) -> T:
            return function(*batch, *args[cut:], **options)

        if len(jax.tree.leaves(args[:cut])[0]) > 1:
            return jax.vmap(one)(args[:cut])
        return jax.tree.map(
            lambda leaf: jax.numpy.asarray(leaf)[None],
            one(jax.tree.map(lambda leaf: leaf[0], args[:cut])),
        )

    return run


def host_is_near() -> bool:
    """Whether NumPy can read a kernel's results at no cost, and so should sort and select."""
    return jax.default_backend() == "cpu" and jax.process_count() == 1


def _sharding(*axes: str) -> jax.NamedSharding:
    return jax.NamedSharding(jax.sharding.Mesh(np.array(jax.devices()), ("work",)), jax.P(*axes))


def _signature(args: Any, options: dict[str, Any]) -> tuple[Any, ...]:
    leaves, structure = jax.tree.flatten(args)
    kinds = tuple(
        (leaf.shape, leaf.dtype) if hasattr(leaf, "dtype") else type(leaf) for leaf in leaves
    )
    return structure, kinds, tuple(sorted(options.items()))


def _has_names(node: Any) -> bool:
    return "names" in getattr(node, "pytree_aux_fields", ())


def _anonymous(args: Any) -> tuple[Any, tuple[str, ...]]:
    """Names of series are part of a model's type; without them, other data reuse the program."""
    names = next((node.names for node in jax.tree.leaves(args, _has_names) if _has_names(node)), ())
    return _renamed(args, tuple(map(str, range(len(names))))) if names else args, names


def _renamed(tree: T, names: tuple[str, ...]) -> T:
    return jax.tree.map(
        lambda node: node._with(names=names) if _has_names(node) else node, tree, is_leaf=_has_names
    )
