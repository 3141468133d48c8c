"""Sklar's theorem: a copula and margins make a joint law."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike
from numpyro.distributions import Distribution, constraints

from jtail._arrays import as_array, float_type, is_traced, take, typed_key
from jtail._blocks import at_points, in_blocks
from jtail._compiled import compiled
from jtail._labels import in_order_of
from jtail._model import Model, checked_sample
from jtail._names import unnamed
from jtail._stacking import lined_up
from jtail._supports import support_of
from jtail._types import Data
from jtail.copulas._base import Copula, Estimate, cdf_from_tails, event_first
from jtail.copulas._cells import log_cell_density
from jtail.copulas._independence import Independence
from jtail.margins._base import Margin
from jtail.margins._foreign import as_margin, batch_of_law, check_margin, unexpanded
from jtail.special import _loops
from jtail.special._cells import Cell
from jtail.special._draws import Shape
from jtail.special._keys import fast_key
from jtail.special._quadrature import Cube
from jtail.special._store import across, stored
from jtail.special._supply import Source, by_day
from jtail.special._tails import Tails

__all__ = ["Joint"]


class Joint(Model):
    """The law whose variables have the given margins and depend on each other as `copula` says.

    Its cdf is C(F1(x1), F2(x2), ...). It is a NumPyro distribution: it follows JAX's precision,
    and works under `jit`, `vmap` and `grad`. The leading axes of any points broadcast with its
    `batch_shape`.

    Parameters
    ----------
    copula : Copula
        The dependence.
    margins : list, dict or Distribution
        One law for each variable, in order or by name. Or else a single law, which all variables
        share or whose last batch axis runs over them. Besides jtail's own margins, any continuous
        NumPyro distribution that has a cdf will do.
    names : sequence of str, optional
        They label the variables in results, and let values, weights and stress scenarios be given
        by name. By default they are the keys of `margins`, a vine's names, or "x0", "x1" and so
        on. With a dict of margins, they set its order.
    validate_args : bool, optional
        As in NumPyro. The copula and the margins have checked their own parameters.

    Examples
    --------
    >>> import jax
    >>> from jtail import Joint, copulas, margins
    >>> laws = {"stock": margins.Normal(0.0, 0.02), "bond": margins.Normal(0.0, 0.01)}
    >>> model = Joint(copulas.Clayton(2.0), laws)
    >>> round(float(model.cdf({"stock": -0.04, "bond": -0.02})), 3)
    0.016
    >>> model.sample(jax.random.key(0), (1000,)).shape
    (1000, 2)
    """

    pytree_data_fields: tuple[str, ...] = ("copula", "margins")
    pytree_aux_fields = ("names",)
    margins: list[Distribution] | Distribution

    def __init__(
        self,
        copula: Copula,
        margins: Sequence[Distribution] | Mapping[str, Distribution] | Distribution,
        names: Sequence[str] | None = None,
        *,
        validate_args: bool | None = None,
    ) -> None:
        if not isinstance(copula, Copula):
            raise TypeError(f"Joint needs a copula first, such as Gumbel(2.0); got {copula!r}")
        own = list(getattr(copula, "names", None) or ())  # a vine may have them
        if isinstance(margins, Mapping):
            named = {str(name): law for name, law in margins.items()}
            usual = own if set(own) == set(named) else list(named)
            names = usual if names is None else list(map(str, names))
            if set(names) != set(named):
                raise ValueError(f"margins name {list(named)}, but names holds {names}")
            margins = [named[name] for name in names]
        if isinstance(margins, list | tuple):
            margins, count = list(map(lined_up, margins)), len(margins)
            for j, margin in enumerate(margins):
                check_margin(margin, f"margin {j}")
        else:
            check_margin(margins, "the margin")
            margins, last = lined_up(margins), batch_of_law(margins)[-1:]
            count = last[0] if last > (1,) else copula.dim
        if count != copula.dim:
            raise ValueError(
                f"the copula has {copula.dim} variables, but there are {count} margins"
            )
        labels = (own or unnamed(count)) if names is None else list(map(str, names))
        if len(labels) != count or len(set(labels)) != count:
            raise ValueError(f"names must hold {count} different names; got {labels}")
        if own != labels and set(own) & set(labels):
            raise ValueError(f"the vine's variables are {own}, but the margins' are {labels}")
        self.copula, self.margins, self.names = lined_up(copula), margins, tuple(labels)
        super().__init__(copula.event_shape, validate_args)

    @constraints.dependent_property(is_discrete=False, event_dim=1)
    def support(self) -> constraints.Constraint:
        return support_of(self)

    @property
    def dim(self) -> int:
        """The number of variables."""
        return self.copula.dim

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape to which the batches of the copula and the margins broadcast."""
        self = lined_up(self)
        end = -1 if isinstance(self.margins, Distribution) else None
        shapes = [batch_of_law(margin)[:end] for margin in self._laws]
        return np.broadcast_shapes(self.copula.batch_shape, *shapes)

    @property
    def _laws(self) -> list[Any]:
        """The margins as they were given: one for each variable, or one for all."""
        return [self.margins] if isinstance(self.margins, Distribution) else self.margins

    def _children(self) -> list[tuple[str, Any]]:
        labels = ["margins"] if isinstance(self.margins, Distribution) else self.names
        laws = [(f"{label}.", law) for label, law in zip(labels, self._laws, strict=True)]
        return [("copula.", self.copula), *laws]

    def _with_children(self, children: list[Any]) -> Self:
        copula, *laws = children
        shared = isinstance(self.margins, Distribution)
        return self._with(copula=copula, margins=laws[0] if shared else laws)

    def _own_axes_of(self, name: str, field: Any) -> list[int]:
        if name != "margins":
            return super()._own_axes_of(name, field)
        shared = isinstance(field, Distribution)  # its last axis runs over the variables
        return [count + shared for law in self._laws for count in as_margin(law)._own_axes()]

    def _points(self, value: Any) -> Any:
        return as_array(in_order_of(self.names, value, "the values"))

    @property
    def has_rsample(self) -> bool:
        """True: draws of continuous margins are differentiable in the parameters."""
        return True

    @property
    def mean(self) -> Array:
        """Each margin's mean, as [*batch_shape, variable]."""
        return self._moment("mean")

    @property
    def variance(self) -> Array:
        """Each margin's variance, as [*batch_shape, variable]."""
        return self._moment("variance")

    @compiled("name")
    def _moment(self, name: str) -> Array:
        moments = [getattr(unexpanded(law), name) for law in self._laws]
        if isinstance(self.margins, Distribution):
            return jnp.broadcast_to(moments[0], self.shape())
        return jnp.stack([jnp.broadcast_to(own, self.batch_shape) for own in moments], -1)

    @property
    def _bounded(self) -> bool:
        return any(as_margin(law)._bounded for law in self._laws)

    def _by_variable(self, function: Callable[[Margin, Any], Any], value: Array) -> Any:
        """`_each` for value[..., variable], with the variables last in the result too."""
        found = self._each(function, self._rows(value))
        return jax.tree.map(lambda rows: jnp.moveaxis(rows, 0, -1), found)

    @compiled()
    def _bounds(self) -> tuple[Array, ...]:
        return self._by_variable(
            lambda margin, zero: tuple(zero + end for end in margin._ends()),
            jnp.zeros(self.dim, float_type(self)),
        )

    @compiled()
    def _onto_support(self, y: Any) -> tuple[Array, ...]:
        return self._by_variable(lambda margin, row: margin._onto_support(row), y)

    @compiled()
    def _off_support(self, x: Any) -> Array:
        return self._by_variable(lambda margin, row: margin._to_line(row), x)

    def _describe(self) -> dict[str, Any]:
        return {"copula": self.copula, "margins": self.margins}

    def _each(self, function: Callable[[Margin, Any], Any], rows: Any) -> Any:
        """function(margin j, rows[j]) for every j, stacked. Rows have the full batch shape."""
        if isinstance(self.margins, Distribution):
            last = jax.tree.map(lambda row: jnp.moveaxis(row, 0, -1), rows)
            values = function(as_margin(self.margins), last)
            return jax.tree.map(lambda value: jnp.moveaxis(value, -1, 0), values)
        groups = stack_alike([as_margin(margin) for margin in self.margins])
        if len(groups) == 1:
            return jax.vmap(function)(groups[0][1], rows)
        parts = [jax.vmap(function)(margins, take(rows, places)) for places, margins in groups]
        if isinstance(parts[0], Tails):
            joined = Tails.join(parts, _concatenated)
        else:
            joined = jax.tree.map(lambda *arrays: _concatenated(arrays), *parts)
        return take(joined, np.argsort(np.concatenate([places for places, _ in groups])))

    def _rows(self, value: Array) -> Array:
        """A user's value[..., variable] as [variable, ...], broadcast with the whole batch."""
        rows = event_first(self, value, self.dim)
        shape = jnp.broadcast_shapes(rows.shape[1:], self.batch_shape)
        return jnp.broadcast_to(rows, (self.dim, *shape))

    def _tails(self, x: Array) -> Tails:
        """The copula's arguments at x[variable, ...], which lies inside the support."""
        return self._each(lambda margin, row: margin._to_tails(row), x)

    def _log_density(self, x: Array) -> Array:
        if self._atoms:
            return self._log_chance(x)
        below, above, x = self._each(lambda margin, row: margin._inside(row), x)
        own = self._each(lambda margin, row: margin._log_density(row), x).sum(0)
        value = own + self.copula._log_density(self._tails(x))
        return jnp.where((below | above).any(0), -jnp.inf, value)

    @property
    def _atoms(self) -> bool:
        return any(as_margin(law)._atoms for law in self._laws)

    def _observed(self, x: Array, censored: Array | None = None) -> tuple[Array, Cell]:
        """The margins' log likelihood at x[variable, ...], and the cells that the copula sees."""
        own, cells = self._each(lambda margin, row: margin._observed(*row), (x, censored))
        return own.sum(0), cells

    def _log_chance(self, x: Array) -> Array:
        """`_log_density`, where some values have a chance of their own."""
        if self.dim > 2 and not isinstance(self.copula, Independence):
            raise ValueError(
                "with counts or extra zeros, log_prob needs two variables at most; jtail.fit takes"
                " more, by pairwise likelihood"
            )
        own, cells = self._observed(x)
        if isinstance(self.copula, Independence):
            return own
        laws = [as_margin(law) for law in (self._laws * 2)[:2]]
        counts = range(sum(law._discrete for law in laws), sum(law._atoms for law in laws) + 1)
        inside = (cells.lower < cells.upper) | jnp.isfinite(cells.lower)
        possible = (own > -jnp.inf) & inside.all(0)
        cells = Cell(*(jnp.where(possible, end, 0) for end in cells))
        return jnp.where(possible, own + log_cell_density(self.copula, cells, counts), -jnp.inf)

    def _draw(self, key: Source, shape: Shape) -> Array:
        """Draws as [variable, *shape]. They pass as `Tails`, so neither tail is rounded away."""
        return self._each(lambda margin, u: margin._from_draws(u), self.copula._draw(key, shape))

    def _draw_sums(self, key: Source, shape: Shape, horizon: int) -> Array:
        """Draws [variable, *shape] of the sum over `horizon` days, which are independent here."""
        if horizon == 1:
            return self._draw(key, shape)
        zero = jnp.zeros((self.dim, *shape), float_type(self))
        days = by_day(key, horizon)
        return _loops.scan(lambda total, key: (total + self._draw(key, shape), None), zero, days)[0]

    def _packed(self, first: Sequence[int] = ()) -> Self:
        """The same law with its copula packed; see the `_packed` of `copulas/_hooks.py`."""
        own = lined_up(self)
        copula = own.copula._packed(first)
        return self if copula is own.copula else own._with(copula=copula)

    @checked_sample
    def log_prob(self, value: Data) -> Array:
        """The log density.

        A count or an extra zero enters by its chance. That needs two variables at most, unless the
        copula is `Independence`.

        Parameters
        ----------
        value : array or table [..., variable]
            In the data's units. A frame, a labelled row or a dict is matched to `names`.

        Returns
        -------
        array [...]
            It is -inf outside the support, and NaN at NaN.
        """
        return self._packed()._log_probs(value)

    @compiled()
    def _log_probs(self, value: Any) -> Array:
        return at_points(self, self._log_prob, value)

    def _log_prob(self, value: Array) -> Array:
        x = stored(self._rows(value))
        return jnp.where(across(jnp.logical_or, jnp.isnan(x)), jnp.nan, self._log_density(x))

    def cdf(self, value: Data) -> Array:
        """The chance that all the variables are at or below `value`.

        Parameters
        ----------
        value : array or table [..., variable]
            In the data's units. A frame, a labelled row or a dict is matched to `names`.

        Returns
        -------
        array [...]
            P(X <= value). Where that takes simulation, `cdf_estimate` gives the error too.
        """
        return self.cdf_estimate(value).value

    def cdf_estimate(self, value: Data, key: Array | None = None, points: int = 2**15) -> Estimate:
        """The cdf with its standard error. `Copula.cdf_estimate` says when it is simulated.

        Parameters
        ----------
        value : array or table [..., variable]
            In the data's units. A frame, a labelled row or a dict is matched to `names`.
        key : PRNG key, optional
            It randomises the simulation. The default is a fixed key, so calls repeat exactly.
        points : int
            About how many points to simulate for each value.

        Returns
        -------
        Estimate
            `value` and `stderr`, each as [...].
        """
        key = jax.random.key(0) if key is None else typed_key(key)
        return self._cdf(self._points(value), key, int(points))

    def sf(self, value: Data) -> Array:
        """The chance that all the variables exceed `value`, as accurate as the copula's `sf`.

        Parameters
        ----------
        value : array or table [..., variable]
            In the data's units. A frame, a labelled row or a dict is matched to `names`.

        Returns
        -------
        array [...]
            P(X > value), which is not 1 - `cdf`.
        """
        return self._cdf(self._points(value), jax.random.key(0), 2**15, True).value

    @compiled("points", "high")
    def _cdf(self, value: Any, key: Array, points: int, high: bool = False) -> Estimate:
        below, above, x = self._each(lambda margin, row: margin._inside(row), self._rows(value))
        u = self._tails(x)
        if self._atoms:  # the cdf of a last count is 1
            above |= u.logit == jnp.inf
        if high:
            u, below, above = u.flip(), above, below
        return cdf_from_tails(self.copula, u, below, above, Cube(key, points), high)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Independent draws. Those of continuous margins are differentiable in the parameters.

        Parameters
        ----------
        key : PRNG key
            Such as `jax.random.key(0)`.
        sample_shape : tuple of int
            How many draws to make of each member of the batch; by default one.

        Returns
        -------
        array [*sample_shape, *batch_shape, variable]
        """
        return self._packed()._sample(typed_key(key), tuple(sample_shape))

    @compiled("shape")
    def _sample(self, key: Array, shape: Shape) -> Array:
        def draw(key: Array, shape: Shape) -> Array:
            return jnp.moveaxis(stored(self._draw(key, shape)), 0, -1)

        return in_blocks(self, draw, fast_key(key), shape)

    def sample_conditional(
        self, key: Array, given: Mapping[int | str, ArrayLike], sample_shape: tuple[int, ...] = ()
    ) -> Array:
        """Draws of all the variables when some are fixed.

        Above two variables, the copula must be elliptical, Archimedean, a vine or `Independence`.
        To give a range and not a value, see `risk.stress`.

        Parameters
        ----------
        key : PRNG key
            Such as `jax.random.key(0)`.
        given : dict
            Values by name or position, as in {"USD": -0.05}, for at least one variable and not for
            all. Each lies inside the support of its margin, which has no counts or extra zeros.
            They may be arrays of scenarios, which broadcast with each other and with the batch.
        sample_shape : tuple of int
            How many draws to make in each scenario; by default one.

        Returns
        -------
        array [*sample_shape, *scenario_shape, variable]
            The fixed variables hold their given values.
        """
        places = {self._place(name): as_array(value) for name, value in dict(given).items()}
        if len(places) != len(given) or not 0 < len(places) < self.dim:
            raise ValueError(
                f"given must fix each variable at most once, and from 1 to {self.dim - 1} of them; "
                f"got {list(given)}"
            )
        xp: Any = jnp if is_traced(places) else np
        values = xp.stack(xp.broadcast_arrays(*(places.get(j, 0.0) for j in range(self.dim))), -1)
        known = tuple(sorted(places))
        for j in known:
            if as_margin((self._laws * self.dim)[j])._atoms:
                raise ValueError(
                    f"a value of {self.names[j]} may stand for a range of probabilities, which"
                    " sample_conditional cannot take; see risk.stress"
                )
        if not is_traced((self, values)):
            impossible = np.asarray(self._outside(values))
            for j in known:
                if impossible[j].any():
                    raise ValueError(
                        f"the value given for {self.names[j]} is not in its margin's support"
                    )
        return self._packed(known)._sample_given(typed_key(key), values, known, tuple(sample_shape))

    def _place(self, name: Any) -> int:
        if name in self.names:
            return self.names.index(name)
        if isinstance(name, int | np.integer) and -self.dim <= name < self.dim:
            return int(name) % self.dim
        raise ValueError(f"{name!r} is neither a position nor one of {', '.join(self.names)}")

    @compiled()
    def _outside(self, values: Any) -> Array:
        """Whether each value is NaN or outside its margin's support, as [variable, ...]."""
        below, above, x = self._each(lambda margin, row: margin._inside(row), self._rows(values))
        return below | above | jnp.isnan(x)

    @compiled("known", "shape")
    def _sample_given(self, key: Array, values: Any, known: tuple[int, ...], shape: Shape) -> Array:
        x = self._rows(values)
        x = x.reshape(self.dim, *[1] * len(shape), *x.shape[1:])
        given = take(
            self._each(lambda margin, row: margin._tails_anywhere(row), x), np.array(known)
        )
        shape += x.shape[1 + len(shape) :]
        drawn = self.copula._draw_given(fast_key(key), given, known, shape)
        # The fixed rows borrow a drawn one, and are then overwritten with their exact values.
        fixed = np.isin(np.arange(self.dim), known)
        u = take(drawn, np.maximum(np.cumsum(~fixed) - 1, 0))
        others = self._each(lambda margin, row: margin._from_tails(row), u)
        return jnp.where(fixed, jnp.moveaxis(x, 0, -1), jnp.moveaxis(others, 0, -1))


def _concatenated(arrays: Sequence[Array]) -> Array:
    return stored(jnp.concatenate([stored(array) for array in arrays]))


def stack_alike(margins: Sequence[Margin]) -> list[tuple[Any, Margin]]:
    """The places of each kind of margin, and those margins stacked, so a kind compiles once."""
    kinds: dict[Any, list[int]] = {}
    for j, margin in enumerate(margins):
        leaves, structure = jax.tree.flatten(margin)
        kinds.setdefault((structure, *map(jnp.shape, leaves)), []).append(j)
    return [
        (
            np.array(places),
            jax.tree.map(lambda *x: stored(jnp.stack(x)), *(margins[j] for j in places)),
        )
        for places in kinds.values()
    ]
