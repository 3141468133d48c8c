"""What margins, copulas and joint laws share on top of NumPyro's `Distribution`."""

import functools
import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import validate_sample

from jtail._batches import broadcasting
from jtail._stacking import Layout, layout_of, lined_up
from jtail._wrappers import Wrapping

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")

_BLOCK = 2**17  # numbers: enough for XLA to share each step between cores


def is_traced(value: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def fresh(value: Any) -> Any:
    """A new view of a NumPy array.

    JAX remembers by identity an array that it has rounded to float32, and then fails on the same
    array in 64-bit mode.
    """
    return value.view() if type(value) is np.ndarray else value


def as_array(value: Any) -> Any:
    """A number or an array. Concrete values stay off the device, and so keep all their digits."""
    if isinstance(value, jax.Array):
        return value
    if type(value) in (int, float):
        return float(value)
    if is_traced(value):
        return jnp.asarray(value)
    array = np.asarray(value)
    return fresh(array) if array.dtype.kind == "f" else array.astype(float)


def typed_key(key: Any) -> jax.Array:
    """A PRNG key in its typed form, which is never taken for a number."""
    if not hasattr(key, "dtype") or (not np.ndim(key) and _is_number(key)):
        raise TypeError(f"expected a PRNG key such as jax.random.key(0); got {key!r}")
    return jax.random.wrap_key_data(key) if _is_number(key) else key


def _is_number(leaf: Any) -> bool:
    return jnp.issubdtype(getattr(leaf, "dtype", type(leaf)), jnp.number)


def float_type(tree: Any) -> Any:
    """The floating type that all numbers in a pytree promote to."""
    numbers = filter(_is_number, jax.tree.leaves(tree))
    return jnp.promote_types(jnp.result_type(*numbers, float), jnp.float32)


def promote(tree: T) -> T:
    """Give every number in a pytree one floating type."""
    dtype = float_type(tree)
    return jax.tree.map(
        lambda leaf: jax.lax.convert_element_type(leaf, dtype) if _is_number(leaf) else leaf, tree
    )


def compiled(*static: str) -> Callable[[F], F]:
    """Compile a method of array-likes, which then sees JAX arrays of one floating type."""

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


class Range(NamedTuple):
    """The valid values of a scalar parameter."""

    low: float = -math.inf
    high: float = math.inf
    has_low: bool = False
    has_high: bool = False

    @classmethod
    def of(cls, constraint: constraints.Constraint) -> "Range":
        low = float(getattr(constraint, "lower_bound", -math.inf))
        high = float(getattr(constraint, "upper_bound", math.inf))
        with jax.ensure_compile_time_eval():
            closed = [math.isfinite(end) and bool(constraint(np.array(end))) for end in (low, high)]
        return cls(low, high, *closed)

    def holds(self, values: Any) -> Any:
        """For each of some concrete values, whether it is in range."""
        above = (values >= self.low) if self.has_low else (values > self.low)
        return above & ((values <= self.high) if self.has_high else (values < self.high))

    def __str__(self) -> str:
        return f"{'[' if self.has_low else '('}{self.low:g}, {self.high:g}{')]'[self.has_high]}"

    def check(self, value: Any, what: str, where: str = "") -> None:
        """Refuse a concrete value out of range; a traced one cannot be checked."""
        if is_traced(value):
            return
        array = np.asarray(value)
        valid = self.holds(array)
        if not valid.all():
            raise ValueError(f"{what} must be in {self}{where}; got {array[~valid].flat[0]:g}")


def check_correlation(corr: Any, what: str) -> None:
    """Refuse a concrete matrix that is not a correlation matrix of full rank."""
    if is_traced(corr):
        return
    matrix = np.asarray(corr)
    tolerance = 1e-5 if matrix.dtype == np.float32 else 1e-7
    rule = f"{what} must be a correlation matrix: symmetric and positive definite, with ones on "
    rule += "the diagonal and the other entries in (-1, 1)"
    diagonal = np.eye(matrix.shape[-1], dtype=bool)
    for faults, fault in (
        (diagonal & ~(np.abs(matrix - 1) <= tolerance), "its diagonal holds"),
        (~diagonal & ~(np.abs(matrix) < 1), "it holds"),
        (np.abs(matrix - matrix.swapaxes(-1, -2)) > tolerance, "it is not symmetric at"),
    ):
        if faults.any():
            raise ValueError(f"{rule}; {fault} {matrix[faults][0]:g}")
    smallest = np.linalg.eigvalsh(matrix.astype(float)).min()
    if smallest <= 1e-15:
        raise ValueError(f"{rule}; its smallest eigenvalue is {smallest:.3g}")


class Model(Wrapping):
    """A distribution whose parameters are the keys of `arg_constraints`."""

    pytree_aux_fields: tuple[str, ...] = ("_layout",)
    _layout: Layout | None = None
    _unchecked = False  # while NumPyro's constructor runs on a copy
    # The values that `log_prob` takes with no warning; the density may still be zero there.
    _domain = Range()

    def __init__(
        self, event_shape: tuple[int, ...], validate_args: bool | None, **parameters: Any
    ) -> None:
        for name, value in parameters.items():
            setattr(self, name, as_array(value))
        super().__init__((), event_shape, validate_args=validate_args)
        self._layout = layout_of(self)

    @classmethod
    @functools.cache
    def gather_pytree_data_fields(cls) -> tuple[str, ...]:
        # NumPyro's order varies between processes, which would defeat the compilation cache.
        return tuple(sorted(super().gather_pytree_data_fields()))

    @classmethod
    @functools.cache
    def gather_pytree_aux_fields(cls) -> tuple[str, ...]:
        return tuple(sorted(super().gather_pytree_aux_fields()))

    def tree_flatten(self) -> tuple[tuple[Any, ...], Any]:
        fields, static = super().tree_flatten()
        return tuple(map(fresh, fields)), static

    @property
    def batch_shape(self) -> tuple[int, ...]:
        # Read from the parameters each time, since a stored shape is stale after `vmap`.
        shapes = [
            np.shape(value)[: np.ndim(value) - self.arg_constraints[name].event_dim]
            for name, value in lined_up(self)._held().items()
        ]
        return np.broadcast_shapes(*shapes)

    def _held(self) -> dict[str, Any]:
        """The parameters, in the form in which they are stored."""
        return self.get_args()

    def _own_axes(self) -> list[int]:
        """For each leaf of the pytree, how many of its last axes are no batch axes."""
        fields = zip(self.gather_pytree_data_fields(), self.tree_flatten()[0], strict=True)
        return [count for field in fields for count in self._own_axes_of(*field)]

    def _own_axes_of(self, name: str, field: Any) -> list[int]:
        if name in self.arg_constraints:
            return [self.arg_constraints[name].event_dim] * (field is not None)
        if isinstance(field, Model):
            return field._own_axes()
        batch = len(self.batch_shape)
        return [max(np.ndim(leaf) - batch, 0) for leaf in jax.tree.leaves(field)]

    @classmethod
    def _range(cls, name: str, dim: int) -> Range:
        """The valid values of a scalar parameter in `dim` dimensions."""
        return Range.of(cls.arg_constraints[name])

    @classmethod
    def _check_parameter(cls, name: str, value: Any, dim: int) -> None:
        what = f"{cls.__name__}: {name}"
        if cls.arg_constraints[name] is constraints.corr_matrix:
            check_correlation(value, what)
        else:
            valid = cls._range(name, dim)
            valid.check(
                value, what, "" if valid == cls._range(name, 2) else f" in {dim} dimensions"
            )

    def validate_args(self, strict: bool = True) -> None:
        if self._unchecked:
            return
        if strict and is_traced(self):
            raise RuntimeError("Cannot validate arguments inside jitted code.")
        for name, value in self._checked_args().items():
            self._check_parameter(name, value, math.prod(self.event_shape))

    def _checked_args(self) -> dict[str, Any]:
        return self.get_args()

    @classmethod
    def _make(cls, event_shape: tuple[int, ...], **fields: Any) -> Self:
        """An instance that holds the fields as they are, unchecked."""
        return object.__new__(cls)._reshaped(event_shape, **fields)

    def _reshaped(self, event_shape: tuple[int, ...], **fields: Any) -> Self:
        """`_with`, and another number of variables."""
        copy = self._with(**fields, _unchecked=True)
        Distribution.__init__(copy, (), event_shape)
        del copy._unchecked
        return copy

    def _with(self, **fields: Any) -> Self:
        """A copy with some fields replaced, unchecked. The caller sees to it that they line up."""
        copy = object.__new__(type(self))
        copy.__dict__.update(self.__dict__, **fields, _layout=None)
        return copy

    def _points(self, value: Any) -> Any:
        """A user's values as an array."""
        return as_array(value)

    def _cautions(self) -> list[str]:
        """Why standard errors from the likelihood may mislead at these concrete parameters."""
        return []

    def _describe(self) -> dict[str, Any]:
        """The constructor's arguments, for `repr`."""
        return self.get_args()

    def __repr__(self) -> str:
        def show(value: Any) -> str:
            if isinstance(value, Distribution | list | tuple) or is_traced(value):
                return repr(value)
            array = np.asarray(value)
            if array.dtype.kind not in "fiu":
                return repr(value)
            return f"{array:.6g}" if array.ndim == 0 else f"<{' x '.join(map(str, array.shape))}>"

        fields = ", ".join(f"{name}={show(value)}" for name, value in self._describe().items())
        return f"{type(self).__name__}({fields})"


def checked_sample(method: F) -> F:
    """For a `log_prob` that is right at any value: take lists and tables, and warn as NumPyro does.

    NumPyro's own check takes as long as a density, and turns NaN into -inf. So it is run for its
    warning alone, and only on a value that deserves one.
    """
    complain = validate_sample(lambda self, value: 0.0)

    @functools.wraps(method)
    def run(self: Model, value: Any) -> Any:
        value = self._points(value)
        if np.size(value) and not is_traced(value):
            for end in (extreme.reduce(np.asarray(value), None) for extreme in (np.fmin, np.fmax)):
                if not (np.isnan(end) or self._domain.holds(end)):
                    complain(self, np.full(self.event_shape, end))
                    break
        return method(self, value)

    return cast(F, run)


def blocks_of(model: Model, shape: tuple[int, ...]) -> tuple[int, int]:
    """How many blocks, and of how many points, keep one model's work in the cache of a CPU."""
    count = math.prod(shape) if all(isinstance(size, int) for size in shape) else 1
    blocks = count * math.prod(model.event_shape) // _BLOCK
    if blocks < 4 or model.batch_shape or jax.default_backend() != "cpu":
        return 1, count
    blocks = next((k for k in range(blocks, 2 * blocks) if not count % k), blocks)
    return blocks, -(-count // blocks)


def at_points(
    model: Model, function: Callable[[jax.Array], jax.Array], value: jax.Array
) -> jax.Array:
    """function(value[..., variable]), a block at a time."""
    blocks, size = blocks_of(model, value.shape[:-1])
    if blocks == 1 or value.shape[-1:] != model.event_shape:
        return function(value)
    points = value.reshape(-1, value.shape[-1])
    padded = jnp.pad(points, ((0, blocks * size - len(points)), (0, 0)), constant_values=0.5)
    found = jax.lax.map(function, padded.reshape(blocks, size, -1))
    return found.ravel()[: len(points)].reshape(value.shape[:-1])


def in_blocks(
    model: Model,
    draw: Callable[[jax.Array, tuple[int, ...]], jax.Array],
    key: jax.Array,
    shape: tuple[int, ...],
) -> jax.Array:
    """draw(key, shape), which is [*shape, variable], a block at a time."""
    blocks, size = blocks_of(model, shape)
    if blocks == 1:
        return draw(key, shape + model.batch_shape)
    found = jax.lax.map(lambda key: draw(key, (size,)), jax.random.split(key, blocks))
    return found.reshape(blocks * size, -1)[: math.prod(shape)].reshape(*shape, -1)
