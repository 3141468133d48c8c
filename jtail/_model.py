"""What margins, copulas and joint laws share on top of NumPyro's `Distribution`."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeVar, cast

import jax
import numpy as np
from numpy.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import validate_sample

from jtail._arrays import as_array, fresh, is_traced
from jtail._parameters import Correlation, Family, Parameter, Positive
from jtail._ranges import Range, check_correlation
from jtail._stacking import Layout, layout_of, lined_up
from jtail._wrappers import Wrapping

F = TypeVar("F", bound=Callable[..., Any])


class Model(Wrapping, Family):
    """A distribution whose parameters are the keys of `arg_constraints`."""

    # The kind of each parameter that is more than its constraint says, such as a location.
    _kinds: ClassVar[dict[str, type[Parameter]]] = {}

    pytree_aux_fields: tuple[str, ...] = ("_layout",)
    _layout: Layout | None = None
    _unchecked = False  # True only while NumPyro's constructor runs on a copy
    # The values that `log_prob` takes with no warning; the density may still be zero there.
    _domain = Range()

    def __init__(
        self, event_shape: tuple[int, ...], validate_args: bool | None, **parameters: ArrayLike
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
        """The shape to which the parameters broadcast; () for a single law."""
        # Read from the parameters each time, since a stored shape is stale after `vmap`.
        shapes = [
            np.shape(value)[: np.ndim(value) - self.arg_constraints[name].event_dim]
            for name, value in lined_up(self)._held().items()
        ]
        return np.broadcast_shapes(*shapes)

    @classmethod
    def _name(cls) -> str:
        """The name by which a user chooses this family in a fit."""
        return cls.__name__.lower().replace("studentt", "student")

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

    def _parameters(self) -> dict[str, Parameter]:
        return self._kinds_in(math.prod(self.event_shape))

    @classmethod
    @functools.cache
    def _kinds_in(cls, dim: int) -> dict[str, Parameter]:
        """The kind of each parameter: from `_kinds`, or else from its constraint."""

        def kind(name: str) -> Parameter:
            valid, usual = cls._range(name, dim), Parameter
            if cls.arg_constraints[name] is constraints.corr_matrix:
                usual = Correlation
            elif valid == Range(0):
                usual = Positive
            return cls._kinds.get(name, usual)(valid, dim)

        return {name: kind(name) for name in cls.arg_constraints}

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
        """Raise a ValueError that names the first parameter outside its range.

        Parameters
        ----------
        strict : bool
            Traced parameters cannot be checked. If True they raise a RuntimeError, and if False
            they are passed over.
        """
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
        """A copy as `_with` makes it, but with another number of variables."""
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
