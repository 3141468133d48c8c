"""The base of margins that change another margin, as truncation does."""

from __future__ import annotations

from typing import Any, ClassVar, Self

import numpy as np
from numpyro.distributions import constraints

from jtail._stacking import lined_up
from jtail._supports import support_of
from jtail.margins._base import Margin
from jtail.margins._foreign import as_margin, check_margin


class Wrapped(Margin):
    """A law built on `margin`. Its keys are its own parameters' names and that margin's."""

    pytree_data_fields = ("margin",)
    _abstract = True
    _usual: ClassVar[str | None] = None  # the family within it, where a user names none
    margin: Margin

    def _wrap(self, margin: Any, validate_args: bool | None, **parameters: Any) -> None:
        check_margin(margin, f"the margin within {type(self).__name__}")
        self.margin = as_margin(lined_up(margin))
        super().__init__((), validate_args, **parameters)

    @constraints.dependent_property(event_dim=0)
    def support(self) -> constraints.Constraint:
        return constraints.nonnegative_integer if self._discrete else support_of(self)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        self = lined_up(self)
        shapes = map(np.shape, self._held().values())
        return np.broadcast_shapes(self.margin.batch_shape, *shapes)

    @property
    def _discrete(self) -> bool:
        return self.margin._discrete

    def _children(self) -> list[tuple[str, Any]]:
        return [("", self.margin)]

    def _with_children(self, children: list[Any]) -> Self:
        return self._with(margin=children[0])

    def _frame(self) -> tuple[Any, Any]:
        return self.margin._frame()

    def _standardised(self, shift: Any, unit: Any) -> Self:
        # Limits take the very steps that the data take, so that a value on a limit stays on it.
        kinds = self._parameters().items()
        own = {name: (getattr(self, name) - shift) / unit for name, kind in kinds if kind.shifts}
        return self._with(margin=self.margin._standardised(shift, unit), **own)

    def _kinks(self) -> dict[str, float]:
        return self.margin._kinks()

    def _describe(self) -> dict[str, Any]:
        return {"margin": self.margin, **self._held()}
