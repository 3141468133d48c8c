"""The vine copula."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import jax
import numpy as np
from jax import Array

from jtail._arguments import as_count
from jtail._arrays import as_array, float_type, is_traced, namespace, typed_key
from jtail._compiled import compiled
from jtail._labels import in_order_of
from jtail._model import checked_sample
from jtail._parameters import Parameter
from jtail._stacking import lined_up
from jtail._types import Data
from jtail.copulas._base import Copula, TailDependence, rounded_inward
from jtail.copulas._hooks import Flips
from jtail.copulas._rotated import Rotated
from jtail.copulas._vines import _measures, _table
from jtail.copulas._vines._design import Design, Pair
from jtail.copulas._vines._host import at_many
from jtail.copulas._vines._packed import Packed
from jtail.copulas._vines._skeleton import Link, Skeleton, as_link, as_names
from jtail.special import _draws
from jtail.special._draws import Shape
from jtail.special._keys import fast_key
from jtail.special._quadrature import Cube
from jtail.special._supply import Source
from jtail.special._tails import Tails

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure
    from pyvinecopulib import Vinecop


class Edge(NamedTuple):
    """One edge of a vine.

    Attributes
    ----------
    pair : tuple of int
        The positions of the copula's first and second variable.
    given : tuple of int
        The positions of the variables that are known.
    copula : Copula
        The copula of the pair, given those.
    """

    pair: tuple[int, int]
    given: tuple[int, ...]
    copula: Copula


class Vine(Copula):
    """A regular vine: the copula of many variables, built from a copula for each of some pairs.

    Tree 1 joins the variables. Each later tree joins edges of the one before that share a node,
    and describes what dependence is left. A pair's copula does not vary with the given values.

    Parameters
    ----------
    edges : list of (pair, given, copula)
        In any order. `pair` holds the positions of the copula's first and second variable, and
        `given` those of the others that are known: none in tree 1, one in tree 2, and so on. Each
        copula has two variables and a density. Leaving out the last trees truncates the vine, as
        if they held only independence.
    names : list of str, optional
        The variables' names. Edges may then use them, and frames are matched by them.
    order : list, optional
        The order in which `rosenblatt` takes the variables, by position or name. By default it is
        as near 0, 1, 2, ... as the structure allows.
    validate_args : bool, optional
        As in NumPyro. The pairs have checked their own parameters.

    Examples
    --------
    >>> from jtail import copulas
    >>> vine = copulas.Vine([
    ...     ((0, 1), (), copulas.Gumbel(2.0)),
    ...     ((1, 2), (), copulas.Clayton(1.0)),
    ...     ((0, 2), (1,), copulas.Frank(1.0)),
    ... ])
    >>> vine.dim, vine.trees
    (3, 2)
    >>> round(float(vine.log_prob([0.2, 0.3, 0.4])), 2)
    0.7
    """

    _abstract = True  # "vine" is a choice among many families, and not one of them
    _conditions = True
    pytree_data_fields = ("values",)
    pytree_aux_fields = ("_design",)
    values: list[Any]  # the parameters, edge by edge
    _design: Design

    def __init__(
        self,
        edges: Iterable[tuple[Sequence[int | str], Sequence[int | str], Copula]],
        *,
        names: Sequence[str] | None = None,
        order: Sequence[int | str] | None = None,
        validate_args: bool | None = None,
    ) -> None:
        labels = as_names(names)
        checked = sorted((_as_edge(edge, labels) for edge in edges), key=lambda e: len(e[0].given))
        skeleton = Skeleton([link for link, _, _ in checked], labels)
        own = None if order is None else skeleton.checked_order(order, labels)
        self._design = Design(skeleton, [pair for _, pair, _ in checked], own, labels)
        self.values = [value for _, _, values in checked for value in values]
        try:
            self.batch_shape  # noqa: B018
        except ValueError:
            shapes = dict.fromkeys(np.shape(value) for value in self.values)
            raise ValueError(
                f"the pairs' batch shapes must broadcast; got {list(shapes)}"
            ) from None
        super().__init__((skeleton.dim,), validate_args)

    @classmethod
    def _of(cls, design: Design, numbers: Any) -> Self:
        """The vine with this design and these numbers[*batch, number], unchecked."""
        values = list(namespace(numbers).moveaxis(numbers, -1, 0))
        return cls._make((design.skeleton.dim,), _design=design, values=values)

    @property
    def edges(self) -> list[Edge]:
        """The edges, tree by tree, each as a named tuple (pair, given, copula)."""
        design, numbers = self._design, self._numbers()
        return [
            Edge(*link, pair.build(numbers[..., slice(*design.starts[edge : edge + 2])]))
            for edge, (link, pair) in enumerate(
                zip(design.skeleton.links, design.pairs, strict=True)
            )
        ]

    @property
    def trees(self) -> int:
        """How many trees it has: one fewer than its variables, unless it is truncated."""
        return len(self._design.skeleton.trees)

    @property
    def order(self) -> tuple[int, ...]:
        """The positions of the variables, in the order in which `rosenblatt` takes them."""
        return self._design.order

    @property
    def names(self) -> tuple[str, ...] | None:
        """The names of the variables, if it was given any."""
        return self._design.names

    def truncate(self, trees: int) -> Vine:
        """The vine with only its first trees.

        Parameters
        ----------
        trees : int
            How many to keep, from 1 up.

        Returns
        -------
        Vine
            With the same names and order, and independence in the place of the later trees.
        """
        kept = [edge for edge in self.edges if len(edge.given) < as_count(trees, "trees")]
        return Vine(kept, names=self.names, order=self.order)

    # A parameter has a name such as "0,1.theta", which is no field of its own.

    def _parameters(self) -> dict[str, Parameter]:
        return self._design.kinds

    def __getattr__(self, name: str) -> Any:
        if "." not in name or name not in self._design.places:
            raise AttributeError(f"'Vine' object has no attribute {name!r}")
        return self.values[self._design.places[name]]

    def _with(self, **fields: Any) -> Self:
        if own := [name for name in fields if "." in name]:
            fields["values"] = list(self.values)
            for name in own:
                fields["values"][self._design.places[name]] = fields.pop(name)
        return super()._with(**fields)

    def get_args(self) -> dict[str, Array]:
        """The parameters of all the edges.

        Returns
        -------
        dict
            Each value under a name that starts with its edge's pair, such as "0,1.theta". A pair's
            correlation is called "rho".
        """
        return dict(zip(self._design.kinds, self.values, strict=True))

    def _checked_args(self) -> dict[str, Any]:
        return {}

    def _check_parameter(self, name: str, value: Any, dim: int) -> None:  # type: ignore[override]
        self._design.kinds[name].valid.check(value, f"Vine: {name}")

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*set(map(np.shape, lined_up(self).values)))

    def _own_axes_of(self, name: str, field: Any) -> list[int]:
        return [0] * len(field)

    def _numbers(self) -> Any:
        """All the parameters as one array [*batch, number]."""
        values = lined_up(self).values
        xp = namespace(*values)
        return xp.stack(xp.broadcast_arrays(*values), -1) if values else np.zeros(0)

    def _packed(self, first: Sequence[int] = ()) -> Packed:
        return self._packed_with(self._numbers(), first)

    def _packed_with(self, numbers: Any, first: Sequence[int] = ()) -> Packed:
        order = self._design.order_from(tuple(map(int, first)))
        lead = max((order.index(j) + 1 for j in first), default=0)
        return Packed.of(self._design.families, numbers, *self._design.plan(order), order, lead)

    def _points(self, value: Any) -> Any:
        return as_array(in_order_of(self.names, value, "the values") if self.names else value)

    @checked_sample
    def log_prob(self, value: Data) -> Array:
        """The log density.

        Parameters
        ----------
        value : array or table [..., variable]
            Probabilities. A frame is matched to the vine's names, if it has any.

        Returns
        -------
        array [...]
            It is -inf outside the open unit cube, and NaN at NaN.
        """
        return at_many(self, "log_prob", value)

    def rosenblatt(self, u: Data) -> Array:
        """Rosenblatt's transform: each variable's cdf, given those before it in `order`.

        Parameters
        ----------
        u : array or table [..., variable]
            Probabilities. Draws from the vine become independent uniform values.

        Returns
        -------
        array [..., variable]
            Each variable stays in its own column.
        """
        return at_many(self, "rosenblatt", self._points(u))

    def inverse_rosenblatt(self, p: Data) -> Array:
        """The inverse of `rosenblatt`: each variable's quantile, given those before it in `order`.

        Parameters
        ----------
        p : array or table [..., variable]
            Probabilities. Independent uniform values become draws from the vine.

        Returns
        -------
        array [..., variable]
            Each variable stays in its own column.
        """
        return at_many(self, "inverse_rosenblatt", self._points(p))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        shape = (*sample_shape, *self.batch_shape, self.dim)
        return _inside(self.inverse_rosenblatt(_uniform(typed_key(key), shape, float_type(self))))

    def _log_density(self, u: Tails) -> Array:
        return self._packed()._log_density(u)

    def _rosenblatt(self, u: Tails) -> Tails:
        return self._packed()._rosenblatt(u)

    def _inverse_rosenblatt(self, p: Tails) -> Tails:
        return self._packed()._inverse_rosenblatt(p)

    def _draw(self, key: Source, shape: Shape) -> Tails:
        return self._packed()._draw(key, shape)

    def _draw_given(self, key: Array, given: Tails, known: tuple[int, ...], shape: Shape) -> Tails:
        return self._packed(known)._draw_given(key, given, known, shape)

    # A vine of two variables is its one pair, which has exact answers.

    def _only_pair(self) -> tuple[Copula, int]:
        """The copula of a vine of two variables, and the place of variable 0 in it."""
        self._need_two("for a vine, this")
        [edge] = self.edges
        return edge.copula, edge.pair[0]

    def _conditional(self, given: Tails, other: Tails, index: int) -> Tails:
        copula, first = self._only_pair()
        return copula._conditional(given, other, index ^ first)

    def _conditional_inverse(self, given: Tails, p: Tails, index: int) -> Tails:
        copula, first = self._only_pair()
        return copula._conditional_inverse(given, p, index ^ first)

    def _is_opposed(self) -> Any:
        copula = self._only_pair()[0]
        if isinstance(copula, Rotated):
            return copula.copula._is_opposed() ^ (copula.degrees != 180)
        return copula._is_opposed()

    def _orthant(self, u: Tails, flips: Flips, cube: Cube) -> Array:
        if self.dim > 2:
            return _measures.orthant(self, u, flips, cube)
        copula, first = self._only_pair()
        step = 1 - 2 * first
        return copula._orthant(u.map(lambda scale: scale[::step]), flips[::step], cube)

    def _tail_excess(self, x: Array, high: Flips) -> Array:
        if self.dim > 2:
            raise ValueError(
                "a vine of more than two variables has no tail function or attractor in closed"
                " form; tail_dependence() gives its pairs' coefficients"
            )
        copula, first = self._only_pair()
        return copula._tail_excess(x[:: 1 - 2 * first], high[:: 1 - 2 * first])

    @compiled()
    def kendall_tau(self) -> Array:
        """Kendall's tau of each pair of variables, given none of the others.

        Returns
        -------
        array [*batch_shape], or [*batch_shape, variable, variable] above two variables
            A matrix is simulated, to about 0.005.
        """
        return _measures.kendall_tau(self) if self.dim > 2 else self.edges[0].copula.kendall_tau()

    @compiled()
    def spearman_rho(self) -> Array:
        """Spearman's rho of each pair of variables, given none of the others.

        Returns
        -------
        array [*batch_shape], or [*batch_shape, variable, variable] above two variables
            A matrix is simulated, to about 0.005.
        """
        return _measures.spearman_rho(self) if self.dim > 2 else self.edges[0].copula.spearman_rho()

    @compiled()
    def _tail_limits(self) -> TailDependence:
        return _measures.tail_chances(self, None, False) if self.dim > 2 else super()._tail_limits()

    @compiled("conditional")
    def _tail_chances(self, level: Any, conditional: bool) -> TailDependence:
        if self.dim == 2:
            return super()._tail_chances(level, conditional)
        found = jax.lax.map(
            lambda own: _measures.tail_chances(self, own, conditional), level.ravel()
        )
        return jax.tree.map(lambda value: value.reshape(level.shape + value.shape[1:]), found)

    def to_frame(self) -> pd.DataFrame:
        """The edges as a table. It needs one vine with concrete parameters, and not a batch.

        Returns
        -------
        DataFrame
            A row for each edge, with the columns "tree", "pair", "given", "family", "parameters"
            (a dict) and "tau", which is Kendall's tau of the edge's own copula.
        """
        import pandas as pd

        return pd.DataFrame(_table.edge_columns(self._one("a table")))

    def plot(self, trees: int | Sequence[int] | None = None) -> Figure:
        """Draw the vine's trees; see `jtail.plot.vine`.

        Parameters
        ----------
        trees : int or list of int, optional
            Which to draw, counted from 1. By default the first three, or above eight variables
            only the first.

        Returns
        -------
        Figure
        """
        from jtail import plot

        return plot.vine(self, trees)

    def to_pyvinecopulib(self) -> Vinecop:
        """The same copula in pyvinecopulib, which must be installed.

        Returns
        -------
        pyvinecopulib.Vinecop
            A family or a parameter's value that the package lacks is a ValueError.
        """
        from jtail.copulas._vines._peer import to_peer

        return to_peer(self._one("pyvinecopulib"))

    @classmethod
    def from_pyvinecopulib(cls, vinecop: Vinecop, names: Sequence[str] | None = None) -> Self:
        """The same copula as one of pyvinecopulib's.

        Parameters
        ----------
        vinecop : pyvinecopulib.Vinecop
            Its families must be among indep, gaussian, student, clayton, gumbel, frank, joe, bb1,
            bb7 and tawn, in any rotation.
        names : list of str, optional
            The variables' names.

        Returns
        -------
        Vine
            Its `rosenblatt` takes the variables in the same order.
        """
        from jtail.copulas._vines._peer import from_peer

        edges, order = from_peer(vinecop)
        return cls(edges, names=names, order=order)

    def _one(self, what: str) -> Self:
        if self.batch_shape or is_traced(self):
            raise ValueError(f"{what} needs one vine with concrete parameters, and not a batch")
        return self

    def __repr__(self) -> str:
        if is_traced(self) or not all(np.ndim(v) == 0 and v == v for v in self.values):
            return f"<{_table.headline(self)}>"
        return _table.vine_text(self)


def _as_edge(edge: Any, names: Sequence[str] | None) -> tuple[Link, Pair, list[Any]]:
    """A user's edge, checked: its link, its kind of copula and its parameters' values."""
    if not isinstance(edge, tuple | list) or len(edge) != 3:
        raise ValueError(f"each edge of a vine must be (pair, given, copula); got {edge!r}")
    link, copula = as_link(edge[0], edge[1], names), edge[2]
    if not isinstance(copula, Copula) or isinstance(copula, Vine):
        raise TypeError(f"{link.label(names)} needs a copula, such as Gumbel(2.0); got {copula!r}")
    if copula.dim != 2:
        raise ValueError(f"{link.label(names)} needs a copula of two variables, not {copula.dim}")
    try:
        pair, family = Pair.of(copula)
    except ValueError as error:
        raise ValueError(f"{link.label(names)}: {error}") from None
    kinds = family._parameters().items()  # of which only a correlation matrix has a shape
    return link, pair, [getattr(family, "_rho" if kind.shape else name) for name, kind in kinds]


@jax.jit(static_argnums=(1, 2))
def _uniform(key: Array, shape: Shape, dtype: Any) -> Array:
    return _draws.uniform(fast_key(key), shape, dtype)


_inside = jax.jit(rounded_inward)
