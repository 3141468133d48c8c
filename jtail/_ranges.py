"""The valid values of a parameter, and errors for those outside."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from numpyro.distributions import constraints

from jtail._arrays import is_traced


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
