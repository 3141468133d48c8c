"""A vine's edges as a table."""

from typing import Any

import numpy as np
from jax import Array

from jtail._batches import chunks, in_float64, parallel_map
from jtail._kernels import Kernel
from jtail._parameters import Form
from jtail._result import counted, text_table
from jtail._types import Floats

_MOST_GIVEN = 5  # variables that a line of text lists


def _taus(numbers: Array, *, form: Form) -> Array:
    return form.build(numbers)._kendall_tau() + 0 * numbers[:, 0]


_compiled_taus = Kernel(_taus, "form", hasty=True)


@in_float64
def edge_taus(vine: Any) -> Floats:
    """[edge]: Kendall's tau of each pair copula of one concrete vine."""
    design, numbers = vine._design, np.asarray(vine._numbers(), float)
    taus = np.zeros(len(design.pairs))

    def fill(group: tuple[Form, Any]) -> None:
        form, edges = group
        for own in (edges[places] for places in chunks(len(edges), 8) if form.size):
            taus[own] = _compiled_taus(numbers[design.numbers_of(own)], form=form)

    list(parallel_map(fill, design.by_family(range(len(taus)))))
    return taus * design.signs.prod(1) + 0.0


def edge_columns(vine: Any) -> dict[str, list[Any]]:
    """The table's columns by heading, each with an entry for each edge."""
    design, links = vine._design, vine._design.skeleton.links
    names = design.names or range(vine.dim)
    values = iter((key.rpartition(".")[2], float(value)) for key, value in vine.get_args().items())
    return {
        "tree": [len(link.given) + 1 for link in links],
        "pair": [tuple(names[j] for j in link.pair) for link in links],
        "given": [tuple(names[j] for j in link.given) for link in links],
        "family": [pair.name for pair in design.pairs],
        "parameters": [dict(next(values) for _ in range(pair.form.size)) for pair in design.pairs],
        "tau": edge_taus(vine).tolist(),
    }


def headline(vine: Any) -> str:
    trees = f"{counted(vine.trees, 'tree')}{', truncated' * (vine.trees < vine.dim - 1)}"
    return f"Vine of {vine.dim} variables: {trees}, {counted(len(vine.values), 'parameter')}"


def vine_text(vine: Any, errors: Any = None) -> str:
    """The table as text. `errors` has a standard error for each parameter, in their order."""
    remaining = iter([] if errors is None else errors)

    def shown(name: str, value: float) -> str:
        error = next(remaining, None)
        return f"{name} {value:.4g}" + (
            "" if error is None else f" ({error:.2g})".replace("nan", "-")
        )

    def row(tree: int, pair: Any, given: Any, family: str, values: Any, tau: float) -> list[Any]:
        others = ", ".join(map(str, given)) if len(given) <= _MOST_GIVEN else f"{len(given)} others"
        edge = ", ".join(map(str, pair)) + f" | {others}" * bool(given)
        return [edge, tree, family, ", ".join(shown(*own) for own in values.items()), f"{tau:.3f}"]

    heading = ["edge", "tree", "family", "parameters" + " (stderr)" * (errors is not None), "tau"]
    return f"{headline(vine)}\n{text_table(heading, map(row, *edge_columns(vine).values()))}"
