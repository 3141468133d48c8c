"""The decorator that compiles a model's public methods."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

from jtail._arrays import as_array, promote
from jtail._batches import broadcasting
from jtail._stacking import lined_up

F = TypeVar("F", bound=Callable[..., Any])


def compiled(*static: str) -> Callable[[F], F]:
    """Compile a method of array-likes, which then sees JAX arrays of one floating type.

    The arguments named in `static` are passed as they are, and each value of them has its own
    program. A model that `vmap` or `scan` has stacked is lined up first; see `_stacking.py`.
    """

    def decorate(method: F) -> F:
        signature = inspect.signature(method)

        @broadcasting
        def run(arrays: dict[str, Any], options: tuple[tuple[str, Any], ...]) -> Any:
            ready = {name: lined_up(value) for name, value in promote(arrays).items()}
            return method(**ready, **dict(options))

        run.__name__ = method.__name__
        fast = jax.jit(run, static_argnums=1)

        @functools.wraps(method)
        def call(*args: Any, **kwargs: Any) -> Any:
            given = signature.bind(*args, **kwargs).arguments
            arrays = {
                name: value if value is None or name == "self" else as_array(value)
                for name, value in given.items()
                if name not in static
            }
            return fast(arrays, tuple((name, given[name]) for name in static if name in given))

        return cast(F, call)

    return decorate
