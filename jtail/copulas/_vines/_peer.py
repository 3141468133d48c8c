"""Vines to and from pyvinecopulib, which is imported only here.

It counts variables from 1, and draws them from the end of its order. Its rotations by 90 and 270
degrees also exchange the two variables, and so the weights of Tawn's family.
"""

import itertools
from typing import Any

import numpy as np

from jtail.copulas._base import Copula
from jtail.copulas._bb1 import BB1
from jtail.copulas._bb7 import BB7
from jtail.copulas._clayton import Clayton
from jtail.copulas._frank import Frank
from jtail.copulas._gaussian import Gaussian
from jtail.copulas._gumbel import Gumbel
from jtail.copulas._independence import Independence
from jtail.copulas._joe import Joe
from jtail.copulas._rotated import Rotated
from jtail.copulas._student import StudentT
from jtail.copulas._tawn import Tawn
from jtail.copulas._vines._design import Pair
from jtail.copulas._vines._skeleton import Link

_FAMILIES: dict[str, Any] = {
    "indep": Independence,
    "gaussian": Gaussian,
    "student": StudentT,
    "clayton": Clayton,
    "gumbel": Gumbel,
    "frank": Frank,
    "joe": Joe,
    "bb1": BB1,
    "bb7": BB7,
    "tawn": Tawn,
}
_SYMMETRIC = (Independence, Gaussian, StudentT, Frank)  # a flip changes the first parameter's sign
_KNOWN = ", ".join(_FAMILIES)


def _package() -> Any:
    try:
        import pyvinecopulib
    except ImportError:
        raise ImportError("this needs pyvinecopulib: pip install pyvinecopulib") from None
    return pyvinecopulib


def from_peer(vinecop: Any) -> tuple[list[tuple[Any, Any, Copula]], list[int]]:
    """The edges and the order of a `Vinecop`, as `Vine` takes them."""
    if not isinstance(vinecop, _package().Vinecop):
        raise TypeError(f"expected a pyvinecopulib.Vinecop; got a {type(vinecop).__name__}")
    matrix, dim, pairs = np.array(vinecop.matrix, int) - 1, vinecop.dim, vinecop.pair_copulas
    order = [j - 1 for j in vinecop.order]
    edges: list[tuple[Any, Any, Copula]] = []
    if not vinecop.trunc_lvl:
        edges = [(own, (), Independence()) for own in itertools.pairwise(order)]
    for tree in range(min(vinecop.trunc_lvl, dim - 1)):
        for column in range(dim - 1 - tree):
            given = tuple(sorted(matrix[:tree, column].tolist()))
            link = Link((order[column], int(matrix[tree, column])), given)
            copula = _from_pair(pairs[tree][column], link) if tree < len(pairs) else Independence()
            edges.append((*link, copula))
    return edges, order[::-1]


def _from_pair(bicop: Any, link: Link) -> Copula:
    name, values = bicop.family.name, np.ravel(bicop.parameters).tolist()
    if name not in _FAMILIES:
        raise ValueError(
            f"{link.label()} has the family {name}, which jtail lacks; fit with a family_set"
            f" among {_KNOWN}"
        )
    if name == "tawn":
        values = [values[2], *values[:2][:: -1 if bicop.rotation % 180 else 1]]
    copula = _FAMILIES[name](*values)
    return Rotated(copula, bicop.rotation) if bicop.rotation else copula


def to_peer(vine: Any) -> Any:
    pv, order = _package(), vine.order[::-1]
    matrix = np.zeros((vine.dim, vine.dim), np.uint64)
    np.fill_diagonal(matrix[::-1], np.add(order, 1))
    pairs: list[list[Any]] = [[None] * (vine.dim - 1 - tree) for tree in range(vine.trees)]
    for pair, given, copula in vine.edges:
        own, other = sorted(pair, key=order.index)
        at = len(given), order.index(own)
        matrix[at] = other + 1
        pairs[at[0]][at[1]] = _to_pair(copula, own != pair[0], Link(pair, given).label(vine.names))
    return pv.Vinecop.from_structure(matrix=np.asfortranarray(matrix), pair_copulas=pairs)


def _to_pair(copula: Copula, swapped: bool, label: str) -> Any:
    pv, (pair, family) = _package(), Pair.of(copula)
    name = {kind: name for name, kind in _FAMILIES.items()}.get(type(family))
    if name is None:
        raise ValueError(f"{label} has the family {pair.name}; pyvinecopulib takes only {_KNOWN}")
    values, degrees = np.array(pair.form.numbers(family), float), pair.degrees
    if isinstance(family, _SYMMETRIC):
        values[:1], degrees = values[:1] * pair.signs.prod(), 0
    if name == "tawn":
        values = values[[2, 1, 0] if bool(degrees % 180) != swapped else [1, 2, 0]]
    degrees = -degrees % 360 if swapped else degrees
    kind = getattr(pv.BicopFamily, name)
    blank = pv.Bicop(family=kind)
    ends = np.ravel(blank.parameters_lower_bounds), np.ravel(blank.parameters_upper_bounds)
    if name == "indep":
        return blank
    # A fit may end on an open end of the peer's range, which is the same law to rounding.
    inside = np.clip(values, *ends)
    if not np.allclose(inside, values, 0, 1e-9):
        ranges = " and ".join(f"[{low:g}, {high:g}]" for low, high in zip(*ends, strict=True))
        raise ValueError(f"{label} is {copula!r}, but pyvinecopulib keeps {name} within {ranges}")
    return pv.Bicop(family=kind, rotation=degrees, parameters=inside[:, None])
