"""What the families with one parameter share."""

from __future__ import annotations

from typing import Any, ClassVar, Self

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jtail._arrays import as_array, is_traced
from jtail._ranges import Range
from jtail.copulas._base import Copula


class OneParameter(Copula):
    """A family whose Kendall's tau rises with its parameter `theta`."""

    reparametrized_params = ["theta"]
    theta: Array

    _strength: ClassVar[str | None] = "theta"
    _exchangeable = True
    _typical: ClassVar[float] = 2.0  # a theta of moderate dependence, where searches begin
    _taus: ClassVar[Range] = Range(0, 1, has_low=True)

    def __init__(
        self, theta: ArrayLike, dim: int = 2, *, validate_args: bool | None = None
    ) -> None:
        super().__init__((self._check_dim(dim),), validate_args, theta=theta)

    def _describe(self) -> dict[str, Any]:
        return {"theta": self.theta, "dim": self.dim}

    def _is_opposed(self) -> Array:
        return self.theta < 0

    def _start(self, logits: Any, weights: Any) -> dict[str, Any]:
        return {"theta": self._typical}

    @classmethod
    def _tau_range(cls, dim: int) -> Range:
        if cls._range("theta", dim) == cls._range("theta", 2):
            return cls._taus
        return cls._taus._replace(low=0, has_low=True)

    @classmethod
    def _theta_of(cls, tau: Any) -> Any:
        return cls._make((2,), theta=cls._typical)._solve_tau(tau, "theta", cls._typical)

    @classmethod
    def from_tau(cls, tau: ArrayLike, dim: int = 2) -> Self:
        """The member of the family that has the given Kendall's tau.

        Parameters
        ----------
        tau : float or array
            Within the range that the family reaches in `dim` variables; else it is a ValueError.
        dim : int
            The number of variables.

        Returns
        -------
        Copula
            A member of this family, with the shape of `tau` as its batch shape.
        """
        tau, dim = as_array(tau), cls._check_dim(dim)
        where = "" if dim == 2 else f" in {dim} dimensions"
        cls._tau_range(dim).check(tau, f"{cls.__name__}: Kendall's tau", where)
        theta = cls._theta_of(tau)
        if not is_traced(theta):
            # Rounding must not carry the end of tau's range past the end of theta's.
            valid = cls._range("theta", dim)
            theta = np.clip(np.asarray(theta), valid.low, valid.high)
            theta = float(theta) if isinstance(tau, float) else theta
        return cls(theta, dim)
