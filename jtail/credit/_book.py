"""A user's loans, checked. Each error names its row."""

from typing import Any, NamedTuple

import numpy as np

from jtail._arguments import as_floats
from jtail._frames import as_table
from jtail._result import some_of
from jtail._table import Table
from jtail._types import Floats, is_pandas

_PERCENT = "it is a fraction from 0 to 1, so write 2% as 0.02, or in a file add (%) to the heading"
_RULES = {
    "pd": (lambda x: (x < 0) | (x > 1), _PERCENT),
    "lgd": (lambda x: (x < 0) | (x > 1), _PERCENT),
    "exposure": (lambda x: x < 0, "an exposure cannot be negative"),
    "loading": (lambda x: np.abs(x) >= 1, "a loading lies strictly between -1 and 1"),
    "correlation": (lambda x: (x < 0) | (x >= 1), "it is 0 or more, and below 1 or 100%"),
    "maturity": (lambda x: (x <= 0) | (x > 100), "it is in years, above 0 and at most 100"),
}


class Book(NamedTuple):
    """The loans as the models see them."""

    pd: Floats  # [loan]
    size: Floats  # [loan]: what is lost in a default
    loadings: Floats  # [loan, factor], on independent factors
    index: Any  # the loans' labels, or None

    @property
    def own(self) -> Floats:
        """The weight of each loan's own noise in its latent value, as [loan]."""
        return np.sqrt(1 - (self.loadings**2).sum(1))

    def classes(self, *fields: Floats) -> tuple[Any, Any]:
        """One loan of each kind that these fields tell apart, and each loan's kind."""
        table = np.column_stack([*fields, self.loadings])
        _, first, kind = np.unique(table, axis=0, return_index=True, return_inverse=True)
        return first, kind.ravel()


def loan_table(**given: Any) -> Table:
    """A user's columns, checked by their names' rules. A number holds for all the loans."""
    labelled = [v.index for v in given.values() if is_pandas(v, "Series")]
    if any(not index.equals(labelled[0]) for index in labelled):
        raise ValueError("the loans' columns have different indexes; align them first")
    for name, value in given.items():
        if np.ndim(value) > 1:
            raise ValueError(
                f"{name} must be a number, or one for each loan; got the shape {np.shape(value)}"
            )
    lengths = {name: len(value) for name, value in given.items() if np.ndim(value)}
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{name} has {count:,}" for name, count in lengths.items())
        raise ValueError(f"each column needs one value for each loan, but {listed}")
    count = max(lengths.values(), default=1)
    columns = {name: np.broadcast_to(np.asarray(value), count) for name, value in given.items()}
    index = labelled[0] if labelled and not labelled[0].equals(_counting(count)) else None
    table = as_table(columns, "the loans", gaps=True)._replace(index=index)
    table.refuse(np.isnan(table.values), "a missing value", "fill it in, or drop the loan")
    for j, name in enumerate(table.names):
        faulty, remedy = _RULES[name.partition(" ")[0]]
        table.refuse(
            faulty(table.values) & (np.arange(len(given)) == j), "the value {value:g}", remedy
        )
    return table


def _counting(count: int) -> Any:
    """The index that pandas gives by itself, which is no set of labels."""
    import pandas as pd

    return pd.RangeIndex(count)


def as_book(pd: Any, exposure: Any, lgd: Any, loading: Any, factor_corr: Any, sectors: Any) -> Book:
    """A user's loans, checked, with correlated factors turned into independent ones."""
    factors: dict[str, Any] = {"loading": loading}
    if is_pandas(loading, "DataFrame"):
        factors = {f"loading {name}": column for name, column in loading.items()}
    elif np.ndim(loading) == 2:
        factors = {f"loading {j}": column for j, column in enumerate(np.transpose(loading))}
    table = loan_table(pd=pd, exposure=exposure, lgd=lgd, **factors)
    loadings, names = table.values[:, 3:], [name.partition(" ")[2] for name in factors]
    if sectors is not None:
        if len(factors) > 1 or np.shape(sectors) != (len(loadings),):
            raise ValueError("sectors need a label for each loan, and each loan one loading")
        if factor_corr is None:
            raise ValueError("sectors need factor_corr, the correlation between their factors")
        labels, places = np.unique(np.asarray(sectors).astype(str), return_inverse=True)
        loadings, names = loadings * np.eye(len(labels))[places], list(labels)
    if factor_corr is not None:
        loadings = loadings @ _root(factor_corr, names)
    share = Table((loadings**2).sum(1, keepdims=True), ("loading",), table.index)
    remedy = "the factors must explain less than all of a loan's variance"
    share.refuse(share.values >= 1, "a systematic variance of {value:g}", remedy)
    chance, amount, share_lost = table.values.T[:3]
    return Book(chance, amount * share_lost, loadings, table.index)


def _root(given: Any, names: list[str]) -> Floats:
    """A square root of the factors' correlation matrix, which may be singular."""
    if is_pandas(given, "DataFrame") and not is_pandas(given.columns, "RangeIndex"):
        given = given.rename(index=str, columns=str)
        absent = [name not in given.index or name not in given.columns for name in names]
        if any(absent):
            raise ValueError(f"factor_corr has no row and column for {some_of(names, absent)}")
        given = given.loc[names, names]
    corr, count = as_floats(given, "factor_corr"), len(names)
    corr = corr if corr.ndim else np.where(np.eye(count, dtype=bool), 1, corr)
    if corr.shape != (count, count):
        raise ValueError(
            f"factor_corr must be a number or a {count} x {count} matrix; got the shape"
            f" {corr.shape}"
        )
    values, vectors = np.linalg.eigh(corr)
    if not np.allclose(corr, corr.T) or not np.allclose(np.diag(corr), 1) or values[0] < -1e-9:
        raise ValueError(
            "factor_corr must be a correlation matrix: symmetric, with ones on the diagonal and no"
            " negative eigenvalue"
        )
    return vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
