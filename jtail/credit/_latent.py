"""The law of the loans' latent values: normal ones, all times one shared scale S."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import interpolate, special

from jtail import copulas
from jtail._arguments import as_choice, as_floats
from jtail._batches import in_chunks
from jtail._kernels import Kernel
from jtail._parameters import Degrees
from jtail._types import Floats
from jtail.copulas._mixture import from_logit

REACH = 9.5  # A standard normal variable has no chance that matters beyond this.
_SCORES = np.linspace(-REACH, REACH, 1901)
_NEEDS = {"gaussian": (), "student": ("df",), "logistic": (), "hyperbolic": ("lam", "omega")}

_quantiles = Kernel(lambda copula, logit: from_logit(copula._mixing(), logit))
_log_variances = Kernel(lambda copula, logit: copula._mixing().log_quantile(logit))


class Latent(NamedTuple):
    """The copula of a book: its name, its shape parameters, and the number of loans."""

    name: str
    shape: dict[str, float]
    loans: int

    @classmethod
    def checked(cls, copula: Any, df: Any, lam: Any, omega: Any, loans: int) -> "Latent":
        df = None if np.ndim(df) == 0 and df == math.inf else df
        given = {"df": df, "lam": lam, "omega": omega}
        shape = {key: as_floats(value, key) for key, value in given.items() if value is not None}
        name = copula or ("gaussian" if df is None else "student")
        needs = _NEEDS[as_choice(name, "copula", list(_NEEDS))]
        if set(shape) != set(needs) or any(value.ndim for value in shape.values()):
            wanted = "a number for " + " and for ".join(needs) if needs else "no df, lam or omega"
            raise ValueError(f"the {name} copula takes {wanted}")
        if shape.get("df", 1) < Degrees.ENDS[0]:
            raise ValueError(f"df must be at least {Degrees.ENDS[0]}; got {df!r}")
        latent = cls(name, {key: float(value) for key, value in shape.items()}, loans)
        latent.pair(0.0)  # The copula's constructor checks the ranges of the shape.
        return latent

    def __str__(self) -> str:
        return ", ".join(
            [f"{self.name} copula", *(f"{key} {v:g}" for key, v in self.shape.items())]
        )

    def pair(self, rho: Any) -> Any:
        """The copula of two of the loans."""
        if self.name == "logistic":
            return copulas.Logistic(rho)._with(_part_of=self.loans)
        family: Any = {"gaussian": copulas.Gaussian, "student": copulas.StudentT}.get(
            self.name, copulas.Hyperbolic
        )
        return family(rho, **self.shape)

    def thresholds(self, pd: Floats) -> Floats:
        """Each loan's latent quantile; it is infinite for a chance of 0 or 1."""
        chances, places = np.unique(np.where((pd > 0) & (pd < 1), pd, 0.5), return_inverse=True)
        if self.name == "gaussian":
            found = special.ndtri(chances)
        elif self.name == "student":
            found = special.stdtrit(self.shape["df"], chances)
        else:
            logits, pair = special.logit(chances), self.pair(0.0)
            found = in_chunks(lambda own: _quantiles(pair, logits[own]), len(logits), 256)
        return np.where(pd == 0, -np.inf, np.where(pd == 1, np.inf, found[places]))

    def inverse_scale(self) -> Callable[[Any], Floats]:
        """The function that gives 1 / S from the scale's normal score, which is high in bad times.

        The logistic law is no normal mixture, and gives 1 / R for its radius R instead.
        """
        scores, logs = _SCORES, np.zeros(len(_SCORES))
        if self.name == "student":
            logs = (
                np.log(_gamma_quantile(self.shape["df"] / 2, -scores) / (self.shape["df"] / 2)) / 2
            )
        elif self.name == "hyperbolic":
            logits = special.log_ndtr(scores) - special.log_ndtr(-scores)
            logs = -np.asarray(_log_variances(self.pair(0.0), logits)) / 2
        elif self.name == "logistic":
            scores, logs = _logistic_radius(self.loans)
        spline = interpolate.CubicSpline(scores, logs)
        return lambda score: np.exp(spline(np.clip(score, -REACH, REACH)))


def _gamma_quantile(shape: float, score: Floats) -> Floats:
    """The gamma quantile at a normal score, from whichever tail keeps its digits."""
    tail = special.ndtr(-np.abs(score))
    return np.where(score < 0, special.gammaincinv(shape, tail), special.gammainccinv(shape, tail))


def _logistic_radius(dim: int) -> tuple[Floats, Floats]:
    """Normal scores of R, and -log R there. R^2 is a gamma variable tilted by sigmoid(R^2)^2."""
    edges = np.linspace(-11, 11, 22_001)
    squares = _gamma_quantile(dim / 2, edges)
    middle = (edges[1:] + edges[:-1]) / 2
    mass = np.exp(-middle * middle / 2) * special.expit((squares[1:] + squares[:-1]) / 2) ** 2
    below, above = mass.cumsum()[:-1] / mass.sum(), mass[::-1].cumsum()[-2::-1] / mass.sum()
    scores = np.where(below < above, 1, -1) * special.ndtri(np.minimum(below, above))
    return scores[::10], -np.log(squares[1:-1:10]) / 2
