"""Work on the rows of many data sets, in one program that does not know their number or length.

Each set is cut into *lanes* of a fixed width, and each lane gets its own set's parameters. A *tile*
is a fixed number of lanes. On a CPU, the program loops over only as many lanes as are filled, so a
small job pays for little more than it uses.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jtail._arrays import namespace
from jtail._kernels import Kernel, host_is_near
from jtail.special._store import stored

_STEP = 2048  # values in one turn of the loop: enough to hide its cost, and all in the cache
_TILE = 2**15  # values in one call on a CPU


def over_rows(
    function: Callable[..., Any],
    numbers: Any,
    data: Any,
    width: int,
    looping: bool = False,
    **static: Any,
) -> Any:
    """function(numbers[set], data[set], **static) for every set, on the host or under a trace.

    Parameters
    ----------
    function : callable
        From numbers[number] and data[variable, row] to a pytree of arrays [..., row]. It must treat
        rows apart, unless a whole set fits in one lane. Lanes are padded with zeros.
    numbers : array, [set, number]
        The parameters of each set.
    data : array, [set, variable, row]
    width : int
        The rows in a lane. What depends only on the parameters is computed once a lane.
    looping : bool
        Whether `function` loops over its rows, which XLA does fast only for one lane at a time.

    Returns
    -------
    pytree of arrays, [..., set, row]
    """
    if namespace(numbers, data) is not np:
        return jax.vmap(functools.partial(function, **static), out_axes=-2)(numbers, data)
    (sets, variables, rows), each = data.shape, -(-data.shape[-1] // width)
    count, size = sets * each, _lanes_in_tile(variables * width)
    lanes = _aligned_zeros((-(-count // size) * size, variables, width))
    cut = lanes[:count].reshape(sets, each, variables, width).swapaxes(1, 2)
    whole, rest = divmod(rows, width)
    cut[:, :, :whole] = data[..., : whole * width].reshape(sets, variables, whole, width)
    cut[:, :, whole:, :rest] = data[..., None, whole * width :]
    own = np.asarray(numbers, float)[np.minimum(np.arange(len(lanes)) // each, sets - 1)]

    kernel, step = _kernel(), 1 if looping else _lanes_in_step(variables * width)
    options = {"function": function, "step": step, "static": tuple(static.items())}
    # All tiles are sent before any is read, so that a device never waits for the host.
    tiles = [
        kernel(own[at : at + size], lanes[at : at + size], min(size, count - at), **options)
        for at in range(0, count, size)
    ]

    def joined(*parts: Any) -> Any:
        filled = np.empty((*parts[0].shape[1:-1], count, width))
        by_lane = np.moveaxis(filled, -2, 0)
        for at, part in zip(range(0, count, size), parts, strict=True):
            by_lane[at : at + size] = np.asarray(part)[: count - at]
        return filled.reshape(*filled.shape[:-2], sets, each * width)[..., :rows]

    return jax.tree.map(joined, *tiles)


def prepare_rows(
    function: Callable[..., Any], numbers: int, variables: int, width: int, **static: Any
) -> None:
    """Start to compile the program of `over_rows` for so many numbers and variables."""
    size = _lanes_in_tile(variables * width)
    blanks = np.empty((size, numbers)), np.empty((size, variables, width))
    step = _lanes_in_step(variables * width)
    _kernel().prepare(*blanks, 0, function=function, step=step, static=tuple(static.items()))


def _aligned_zeros(shape: tuple[int, ...]) -> Any:
    """JAX reads an array without copying it only if it starts on a multiple of 64 bytes."""
    spare = np.zeros(math.prod(shape) + 8)
    return spare[-spare.ctypes.data % 64 // 8 :][: len(spare) - 8].reshape(shape)


def _kernel() -> Kernel[Any]:
    return _in_turn if host_is_near() and jax.device_count() == 1 else _at_once


def _lanes_in_step(values: int) -> int:
    return max(_STEP // values, 1)


def _lanes_in_tile(values: int) -> int:
    step = _lanes_in_step(values)
    most = _TILE if jax.default_backend() == "cpu" else 32 * _TILE * jax.device_count()
    return step * max(most // (step * values), 1)


def _looped(
    numbers: Array, lanes: Array, count: Array, *, function: Any, step: int, static: Any
) -> Any:
    """[lane, ..., row], of which the first `count` lanes are computed."""
    lane = functools.partial(function, **dict(static))

    @jax.jit  # so that it is traced once, for its shapes and for the loop
    def compute(first: Array) -> Any:
        own, data = (lax.dynamic_slice_in_dim(part, first, step) for part in (numbers, lanes))
        if step == 1:
            return jax.tree.map(lambda rows: rows[None], lane(own[0], stored(data[0])))
        return jax.vmap(lane)(own, stored(data))

    def fill(turn: Array, results: Any) -> Any:
        return jax.tree.map(
            lambda old, new: lax.dynamic_update_slice_in_dim(old, stored(new), turn * step, 0),
            results,
            compute(turn * step),
        )

    turns = lax.div((count + step - 1).astype(np.int64), np.int64(step))
    blank = jax.tree.map(
        lambda new: lax.empty((len(lanes), *new.shape[1:]), new.dtype),
        compute.eval_shape(turns),
    )
    return lax.fori_loop(0 * turns, turns, fill, blank)


def _mapped(
    numbers: Array, lanes: Array, count: Array, *, function: Any, step: int, static: Any
) -> Any:
    """[lane, ..., row]."""
    return jax.vmap(functools.partial(function, **dict(static)))(numbers, lanes)


_in_turn = Kernel(_looped, "function", "step", "static")
_at_once = Kernel(_mapped, "function", "step", "static", batched=2)
