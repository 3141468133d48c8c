"""What a data set must satisfy before it is fitted, and its padded form."""

import numpy as np

from jtail._batches import padded_length
from jtail._checks import Floats, Table
from jtail.copulas import Copula
from jtail.inference._templates import name_of, unrotated

FEWEST_ROWS = 10


def fewest_rows(copula: Copula) -> int:
    """A correlation matrix needs more rows than columns."""
    has_matrix = "corr" in unrotated(copula).arg_constraints
    return max(FEWEST_ROWS, copula.dim + 2 if has_matrix else 0)


def need_density(copula: Copula) -> None:
    reason = unrotated(copula)._singular
    if reason:
        raise ValueError(f"the {name_of(copula)} copula has no likelihood to fit: {reason}")


def need_distinct(table: Table) -> None:
    """Refuse two columns that are in exactly the same order, or in exactly opposite orders."""
    seen: dict[bytes, str] = {}
    for name, column in zip(table.names, table.values.T, strict=True):
        # Rounded, so that a rescaled copy of a column keeps the same ties.
        ranks = np.unique(np.round(column / np.ptp(column), 12), return_inverse=True)[1]
        twin = seen.get(ranks.tobytes()) or seen.get((ranks.max() - ranks).tobytes())
        if twin:
            raise ValueError(
                f"columns {twin!r} and {name!r} are perfectly dependent: one determines the other, "
                "so no copula with a density fits them; leave one out"
            )
        seen[ranks.tobytes()] = name


def padded(values: Floats) -> tuple[Floats, Floats]:
    """[column, row] and weights that sum to 1. Padding repeats real rows, with no weight."""
    count = len(values)
    rows = np.arange(padded_length(count))
    return np.ascontiguousarray(values[rows % count].T), np.where(rows < count, 1 / count, 0)
