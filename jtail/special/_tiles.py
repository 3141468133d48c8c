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
from jtail._batches import padded_length
from jtail._devices import chunk_scale, device_count, host_is_near, on_cpu
from jtail._kernels import Kernel
from jtail.special._store import stored

_STEP = 4096  # values in one turn of the loop: enough to hide its cost, and all in the cache
# Values in one call on a CPU. Rows that are handed back cost time even in lanes that are not used.
_TILE, _SUMMED_TILE = 2**16, 2**18


def over_rows(
    function: Callable[..., Any],
    numbers: Any,
    data: Any,
    width: int | None,
    hasty: bool = False,
    cost: int = 1,
    **static: Any,
) -> Any:
    """function(numbers[set], data[set], **static) for every set, on the host or under a trace.

    Parameters
    ----------
    function : callable
        From numbers[number] and data[variable, row] to a pytree of arrays [..., row]. It must treat
        rows apart, unless `width` is None.
    numbers : array, [set, number]
        The parameters of each set.
    data : array, [set, variable, row]
    width : int or None
        The rows in a lane; what depends only on the parameters is computed once a lane. With None,
        each set is one lane, so `function` may loop over its rows. The lane is then padded with
        zeros to a power of two, and each such length has its own program.
    hasty : bool
        As for a `Kernel`.
    cost : int
        How many values `function` works on for each one that it is given.
    **static
        Hashable options of `function`.

    Returns
    -------
    pytree of arrays, [..., set, row]
    """
    if namespace(numbers, data) is not np:
        return jax.vmap(functools.partial(function, **static), out_axes=-2)(numbers, data)
    tiles, count = _run(function, numbers, [data], width, _TILE, hasty, static, cost)

    def joined(*parts: Any) -> Any:
        filled, size = np.empty((*parts[0].shape[1:-1], count, parts[0].shape[-1])), len(parts[0])
        by_lane = np.moveaxis(filled, -2, 0)
        for at, part in zip(range(0, count, size), parts, strict=True):
            by_lane[at : at + size] = np.asarray(part)[: count - at]
        return filled.reshape(*filled.shape[:-2], len(data), count // len(data) * filled.shape[-1])

    return jax.tree.map(lambda *parts: joined(*parts)[..., : data.shape[-1]], *tiles)


def summed_rows(
    function: Callable[..., Any],
    numbers: Any,
    data: Any,
    weights: Any,
    width: int | None,
    hasty: bool = False,
    **static: Any,
) -> Any:
    """[set, ...]: like `over_rows`, for a `function` that gives one array of sums over its rows.

    It finds weights[set, row] as a last variable. Sums are far quicker to hand back than rows.
    """
    if (xp := namespace(numbers, data, weights)) is not np:
        both = xp.concatenate([data, weights[:, None]], 1)
        return jax.vmap(functools.partial(function, **static))(numbers, both)
    blocks = [data, weights[:, None]]
    tiles, count = _run(function, numbers, blocks, width, _SUMMED_TILE, hasty, static)
    sums = np.concatenate(tiles)[:count]
    return sums.reshape(len(data), -1, *sums.shape[1:]).sum(1)


def prepare_rows(
    function: Callable[..., Any],
    numbers: int,
    variables: int,
    width: int,
    hasty: bool = False,
    summed: bool = False,
    cost: int = 1,
    **static: Any,
) -> None:
    """Start to compile `over_rows`, or if `summed` the other, for so many numbers and variables."""
    step, size = _layout(variables * cost, width, _SUMMED_TILE if summed else _TILE)
    blanks = np.empty((size, numbers)), np.empty((size, variables, width))
    _kernel(hasty).prepare(*blanks, 0, function=function, step=step, static=tuple(static.items()))


def _run(
    function: Any,
    numbers: Any,
    blocks: list[Any],
    width: int | None,
    tile: int,
    hasty: bool,
    static: dict[str, Any],
    cost: int = 1,
) -> tuple[list[Any], int]:
    """The results of each tile, and the number of lanes. `blocks` hold the variables."""
    (sets, _, rows), variables = blocks[0].shape, sum(block.shape[1] for block in blocks)
    looping, width = width is None, width or max(padded_length(rows), 512)
    (step, size), (whole, rest) = _layout(variables * cost, width, tile), divmod(rows, width)
    each = whole + bool(rest)
    count, kernel = sets * each, _kernel(hasty)
    lanes = _aligned((-(-count // size) * size, variables, width))
    computed = len(lanes) if kernel is _at_once else count + step
    lanes[count:computed] = lanes[each - 1 : count : each, :, rest or width :] = 0
    cut = lanes[:count].reshape(sets, each, variables, width).swapaxes(1, 2)
    for block in blocks:
        own, cut = cut[:, : block.shape[1]], cut[:, block.shape[1] :]
        own[:, :, :whole] = block[..., : whole * width].reshape(*block.shape[:2], whole, width)
        own[:, :, whole:, :rest] = block[..., None, whole * width :]
    if rest and not looping:  # zeros could lie outside a law's support
        lanes[each - 1 : count : each, : blocks[0].shape[1], rest:] = blocks[0][..., :1]
    own = np.asarray(numbers, float)[np.minimum(np.arange(len(lanes)) // each, sets - 1)]

    # XLA makes a loop over rows fast only for one lane at a time.
    options = {
        "function": function,
        "step": 1 if looping else step,
        "static": tuple(static.items()),
    }
    # All tiles are sent before any is read, so that a device never waits for the host.
    return [
        kernel(own[at : at + size], lanes[at : at + size], min(size, count - at), **options)
        for at in range(0, count, size)
    ], count


def _aligned(shape: tuple[int, ...]) -> Any:
    """JAX reads an array without copying it only if it starts on a multiple of 64 bytes."""
    spare = np.empty(math.prod(shape) + 8)
    return spare[-spare.ctypes.data % 64 // 8 :][: len(spare) - 8].reshape(shape)


def _kernel(hasty: bool) -> Kernel[Any]:
    if host_is_near() and device_count() == 1:
        return _in_haste if hasty else _in_turn
    return _at_once


def _layout(variables: int, width: int, tile: int) -> tuple[int, int]:
    """The lanes in one turn of the loop, and in a tile."""
    step = max(_STEP // (variables * width), 1)
    most = tile if on_cpu() else int(_TILE * chunk_scale() / 8) * device_count()
    return step, step * max(most // (step * variables * width), 1)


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
_in_haste = Kernel(_looped, "function", "step", "static", hasty=True)
_at_once = Kernel(_mapped, "function", "step", "static", batched=2)
