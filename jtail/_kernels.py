"""Kernels: functions that the host calls as compiled programs, on one device or on all of them."""

import collections
import functools
import sys
import threading
import types
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Generic, TypeVar

import jax
import numpy as np

from jtail._batches import chunks, in_float64
from jtail._collector import collector_paused
from jtail._devices import device_count, on_cpu
from jtail._program_store import stored_program

T = TypeVar("T")

_MOST_PROGRAMS = 200  # held in memory; each takes some of the process's limited memory maps
_PROGRAMS: collections.OrderedDict[Any, Future[Any]] = collections.OrderedDict()
_PARTS = 2  # that a program is compiled in; each further one costs more than it saves
_LOCK = threading.Lock()
_COMPILERS = ThreadPoolExecutor(3, "jtail-compile")
_KNOWN_CODE = ("jtail", "jax", "jaxlib", "numpy", "numpyro", "builtins")


class Kernel(Generic[T]):
    """`jax.jit` for a function that the host calls, with its programs kept in the store.

    The first `batched` arguments, and all results, have a first axis of independent work. That axis
    is split over all the devices that JAX sees. `static` arguments are passed by name. The
    function sees the names of a model's series only if it is `named`. A `hasty` kernel compiles
    with half the work, and runs up to three times slower.
    """

    def __init__(
        self,
        function: Callable[..., T],
        *static: str,
        batched: int = 0,
        named: bool = False,
        hasty: bool = False,
    ) -> None:
        self.function, self.static, self.batched, self.named = function, static, batched, named
        self.hasty = hasty
        # The place that made it names it in the store, since its function may be a lambda.
        self._home = sys._getframe(1).f_globals["__name__"], sys._getframe(1).f_lasti

    def __call__(self, *args: Any, **options: Any) -> T:
        args, names = (args, ()) if self.named else _anonymous(args)
        batch, devices = args[: self.batched], device_count()
        count = len(jax.tree.leaves(batch)[0]) if batch and devices > 1 else 1
        if count > 1:
            found = self._spread(args, options, count)
        else:
            found = self._program(args, options).result()(*args)
        return _renamed(found, names) if names else found

    def prepare(self, *args: Any, **options: Any) -> None:
        """Start to compile for arguments of these shapes, while the caller does other work."""
        if device_count() == 1:
            self._program(args if self.named else _anonymous(args)[0], options, ahead=True)

    def _program(self, args: Any, options: dict[str, Any], ahead: bool = False) -> Future[Any]:
        signature = _signature(args, options)
        device = jax.default_device.value
        key = self, signature, device, on_cpu()
        with _LOCK:
            if key in _PROGRAMS:
                _PROGRAMS.move_to_end(key)
                return _PROGRAMS[key]
            future = _PROGRAMS[key] = Future()
            if len(_PROGRAMS) > _MOST_PROGRAMS:
                _PROGRAMS.popitem(last=False)

        @in_float64
        def build() -> None:
            try:
                with jax.default_device(device):
                    future.set_result(self._load_or_compile(args, options, signature))
            except BaseException as error:  # an interrupt too, or other callers would wait forever
                _PROGRAMS.pop(key, None)
                future.set_exception(error)

        if ahead:
            _COMPILERS.submit(build)
        else:
            build()
        return future

    def _load_or_compile(self, args: Any, options: dict[str, Any], signature: Any) -> Any:
        # A new wrapper each time, so that JAX's caches let go of the program when we do.
        @collector_paused()
        @functools.wraps(self.function)
        def function(*args: Any) -> T:
            return self.function(*args, **options)

        name = _spelled((self._home, signature))
        if name is None:  # a user's code is left to JAX's own cache, which they can clear
            return jax.jit(function, compiler_options=_compiler_options(self.hasty))
        return stored_program(
            name, lambda: jax.jit(function).lower(*args).compile(_compiler_options(self.hasty))
        )

    def _spread(self, args: tuple[Any, ...], options: dict[str, Any], count: int) -> T:
        devices, sharding = jax.device_count(), _sharding("work")
        places = chunks(count, -(-count // devices) * devices)[0]

        def split(leaf: Any) -> jax.Array:
            whole = np.asarray(leaf)[places]
            return jax.make_array_from_callback(whole.shape, sharding, whole.__getitem__)

        batch = jax.tree.map(split, args[: self.batched])
        found = self._on_each_device(batch, args[self.batched :], **options)
        return jax.tree.map(lambda leaf: np.asarray(leaf)[:count], found)

    @functools.cached_property
    def _on_each_device(self) -> Any:
        work = _sharding("work")

        def run(batch: Any, shared: Any, **options: Any) -> T:
            return jax.shard_map(
                lambda own, shared: self.function(*own, *shared, **options),
                mesh=work.mesh,
                in_specs=(work.spec, jax.P()),
                out_specs=work.spec,
                check_vma=False,
            )(batch, shared)

        # Each process of a cluster gets every result, so that all go on alike.
        shared: Any = {"out_shardings": _sharding()} if jax.process_count() > 1 else {}
        options = _compiler_options(self.hasty)
        return jax.jit(run, static_argnames=self.static, compiler_options=options, **shared)


def _compiler_options(hasty: bool) -> dict[str, Any]:
    return _cpu_options(hasty) if on_cpu() else {}


@functools.cache
def _cpu_options(hasty: bool) -> dict[str, Any]:
    """Those of them that this version of XLA has."""
    options: dict[str, Any] = {
        "xla_cpu_experimental_ynn_fusion_type": "",  # its sums are slow in float64
        "xla_disable_hlo_passes": "cpu-parallel-task-assigner",  # each core has its own chunk
        "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",  # fewer hand-offs
        "xla_cpu_parallel_codegen_split_count": _PARTS,
        "xla_cpu_prefer_vector_width": 512,  # where the processor has vectors that wide
    }
    if hasty:
        options |= {"xla_cpu_use_fusion_emitters": False, "xla_llvm_disable_expensive_passes": True}
    if _accepted(options):
        return options
    return {name: value for name, value in options.items() if _accepted({name: value})}


def _accepted(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _sharding(*axes: str) -> jax.NamedSharding:
    return jax.NamedSharding(jax.sharding.Mesh(np.array(jax.devices()), ("work",)), jax.P(*axes))


def _signature(args: Any, options: dict[str, Any]) -> tuple[Any, ...]:
    leaves, structure = jax.tree.flatten(args)
    kinds = tuple(
        (leaf.shape, leaf.dtype) if hasattr(leaf, "dtype") else type(leaf) for leaf in leaves
    )
    return structure, kinds, tuple(sorted(options.items()))


def _spelled(value: Any) -> str | None:
    """Text that means this value in any process, or None if it involves a user's own code."""
    if isinstance(value, str | int | float | np.generic | np.dtype | None):
        return repr(value)
    if isinstance(value, type | types.FunctionType):
        name = f"{value.__module__}.{value.__qualname__}"
        home = sys.modules.get(value.__module__)
        # A class made at run time can claim any module, so it must also be found there.
        found = value is type(None) or getattr(home, value.__qualname__, None) is value
        return name if found and name.partition(".")[0] in _KNOWN_CODE else None
    if isinstance(value, jax.tree_util.PyTreeDef):
        parts = [value.node_data(), *value.children()]
    elif isinstance(value, tuple | list):
        parts = [type(value), *value]
    elif hasattr(value, "structure") and type(value).__module__.startswith("jtail."):
        parts = [type(value), value.structure]
    else:
        return None
    spelled: list[Any] = list(map(_spelled, parts))
    return None if None in spelled else f"({', '.join(spelled)})"


def _has_names(node: Any) -> bool:
    return "names" in getattr(node, "pytree_aux_fields", ())


def _anonymous(args: Any) -> tuple[Any, tuple[str, ...]]:
    """Names of series are part of a model's type; without them, other data reuse the program."""
    if all(type(arg) in (np.ndarray, int) for arg in args):
        return args, ()
    names = next((node.names for node in jax.tree.leaves(args, _has_names) if _has_names(node)), ())
    return _renamed(args, tuple(map(str, range(len(names))))) if names else args, names


def _renamed(tree: T, names: tuple[str, ...]) -> T:
    return jax.tree.map(
        lambda node: node._with(names=names) if _has_names(node) else node, tree, is_leaf=_has_names
    )
