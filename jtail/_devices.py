"""Which devices do the work, and how much of it each takes in one call."""

import functools
import math
import os
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")

# The megabytes of a call's main array: on a CPU what its cache holds, elsewhere enough to fill it.
_ON_CPU, _ELSEWHERE = 2.0, 512.0


def device_count() -> int:
    """How many devices share the work: all that JAX sees, or else the one `jax.default_device`."""
    return jax.device_count() if jax.default_device.value is None else 1


def on_cpu() -> bool:
    chosen = jax.default_device.value or jax.default_backend()
    return getattr(chosen, "platform", chosen) == "cpu"


def host_is_near() -> bool:
    """Whether NumPy can read a kernel's results at no cost, and so should sort and select."""
    return on_cpu() and jax.process_count() == 1


def on_this_device(function: Callable[P, T]) -> Callable[P, T]:
    """Wrap a function for another thread, which would not inherit `jax.default_device`."""
    device = jax.default_device.value

    @functools.wraps(function)
    def run(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_device(device):
            return function(*args, **kwargs)

    return run


def chunk_scale() -> float:
    """How many times more work a call takes than suits the cache of a CPU."""
    given = os.environ.get("JTAIL_CHUNK_MB", "").strip()
    if not given:
        return (_ON_CPU if on_cpu() else _ELSEWHERE) / _ON_CPU
    try:
        megabytes = float(given)
    except ValueError:
        megabytes = math.nan
    if not 0 < megabytes < math.inf:
        raise ValueError(f"JTAIL_CHUNK_MB must be a positive number of megabytes; got {given!r}")
    return megabytes / _ON_CPU


def each(function: Callable[[Any], T], items: Any) -> T:
    """Inside a kernel: `function` of each item, in turn on a CPU, and elsewhere all at once."""
    return jax.lax.map(function, items) if on_cpu() else jax.vmap(function)(items)
