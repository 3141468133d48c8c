"""The result of a fit."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from jtail._result import Result, paragraphs, show, text_table

if TYPE_CHECKING:
    import pandas as pd


def entries(
    values: dict[str, Any], names: tuple[str, ...], axes: int = 0
) -> Iterator[tuple[str, Any]]:
    """Each scalar parameter with its label; a correlation matrix gives one for each pair.

    The values have `axes` first axes of their own, such as days or draws.
    """
    for key, value in values.items():
        if np.ndim(value) == axes:
            yield key, value
        else:
            for i, j in zip(*np.triu_indices(len(names), 1), strict=True):
                yield f"{key}[{names[i]}, {names[j]}]", value[..., i, j][()]


class Fit(Result):
    """A fitted model, with how well it fits and whether the estimate can be trusted."""

    model: Any
    params: dict[str, Any]  # by key, such as "copula.theta" or "USD.scale"
    loglik: float
    converged: bool
    at_boundary: tuple[str, ...]  # the keys of parameters that ended on a limit of their range
    fixed: tuple[str, ...]
    n_params: int  # how many numbers were estimated
    n_rows: int
    names: tuple[str, ...]
    method: str
    description: str
    notes: tuple[str, ...]  # the warnings that the fit gave

    @property
    def aic(self) -> float:
        """Akaike's criterion; lower is better."""
        return 2 * self.n_params - 2 * self.loglik

    @property
    def bic(self) -> float:
        """Schwarz's criterion; lower is better."""
        return math.log(self.n_rows) * self.n_params - 2 * self.loglik

    def _status(self, key: str) -> str:
        return "fixed" if key in self.fixed else "at boundary" if key in self.at_boundary else ""

    def _records(self, keys: Any) -> list[tuple[Any, ...]]:
        return [
            (label, value, self._status(key))
            for key in keys
            for label, value in entries({key: self.params[key]}, self.names)
        ]

    def to_frame(self) -> "pd.DataFrame":
        """One row for each number in the model."""
        import pandas as pd

        columns = ["parameter", "estimate", "status"]
        return pd.DataFrame(self._records(self.params), columns=columns).set_index("parameter")

    def summary(self) -> str:
        state = "converged" if self.converged else "DID NOT CONVERGE"
        head = (
            f"{show(self.description)}: {self.method} on {self.n_rows:,} rows, {state}\n"
            f"log-likelihood {self.loglik:,.3f}, AIC {self.aic:,.3f}, BIC {self.bic:,.3f}"
        )
        large = [key for key, value in self.params.items() if np.size(value) > 4]
        records = self._records(key for key in self.params if key not in large)
        tables = [text_table(["parameter", "estimate", ""], records)] if records else []
        for key in large:
            rows = (
                [name, *(f"{x:.3f}" for x in row)]
                for name, row in zip(self.names, self.params[key], strict=True)
            )
            title = f"{key} {self._status(key)}".strip()
            fits = len(self.names) <= 12
            tables.append(
                text_table([title, *self.names], rows) if fits else f"{title}: see to_frame()"
            )
        return paragraphs(head, *tables, notes=self.notes)
