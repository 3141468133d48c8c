"""What a family of copulas implements, and what it gets if it does not.

The hooks take and give `Tails` whose *first* axis runs over the variables and whose last axes are
the batch, so that parameters broadcast and rows are contiguous.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtail._arrays import float_type
from jtail._compiled import compiled
from jtail._model import Model
from jtail._ranges import Range
from jtail.special import _draws
from jtail.special._draws import Shape
from jtail.special._elementary import log_large
from jtail.special._quadrature import Cube, leading, unit_rule, weighted_sum
from jtail.special._roots import find_root
from jtail.special._store import stacked, stored
from jtail.special._supply import Source
from jtail.special._tails import Tails

if TYPE_CHECKING:
    from jtail.copulas._base import Copula

Flips = tuple[bool, ...]
Conditional = tuple[Callable[[Tails], Tails], Callable[[Tails], Tails]]  # a cdf, and its inverse


class Hooks(Model):
    """The private side of `Copula`."""

    # The parameter that sets the strength of dependence, which Kendall's tau determines.
    _strength: ClassVar[str | None] = None
    _pair_only: ClassVar[bool] = False
    # The most variables that it takes, if a user's generator defines the family.
    _most_variables: ClassVar[int | None] = None
    _exchangeable: ClassVar[bool] = False  # whether each pair's law is the same in either order
    _max_stable: ClassVar[bool] = False  # whether it is an extreme-value copula
    # Why the family has no density, if it has none.
    _singular: ClassVar[str | None] = None
    # The range of theta over which the support moves and the density is bounded, if there is one.
    _moving_support: ClassVar[tuple[float, float] | None] = None

    @property
    def dim(self) -> int:
        """The number of variables."""
        return self.event_shape[0]

    def _log_density(self, u: Tails) -> Array:
        raise NotImplementedError(
            f"{type(self).__name__} has no density, and so no log_prob: {self._singular}"
        )

    def _orthant(self, u: Tails, flips: Flips, cube: Cube) -> Array:
        """The cdf at u of the law in which the variables marked in `flips` become 1 - U.

        The result is [replicate, ...]. It has one replicate unless it was simulated on `cube`.
        """
        raise NotImplementedError

    def _conditional(self, given: Tails, other: Tails, index: int) -> Tails:
        """P(the other variable <= `other` | variable `index` = `given`)."""
        raise NotImplementedError

    def _conditional_inverse(self, given: Tails, p: Tails, index: int) -> Tails:
        def miss(logit: Array) -> Array:
            return self._conditional(given, Tails.from_logit(logit), index).logit - p.logit

        shape = jnp.broadcast_shapes(given.logit.shape, p.logit.shape, self.batch_shape)
        reach = 1e3 + 4 * (jnp.abs(given.logit) + jnp.abs(p.logit))
        return Tails.from_logit(
            find_root(miss, jnp.broadcast_to(given.logit, shape), -reach, reach)
        )

    def _log_censored(self, u: Tails, exact: Array, corner: Tails) -> Array:
        """The log of a pair's cdf, differentiated in the variables that are `exact` in each row.

        The others are known only to lie below `corner[variable]`, and `u` holds that for them.
        """
        rows = u.row(0), u.row(1)
        if self._exchangeable:
            given, other = (Tails.where(exact[0], rows[j], rows[1 - j]) for j in (0, 1))
            one = self._conditional(given, other, 0).lower
        else:
            sides = [self._conditional(rows[j], rows[1 - j], j).lower for j in (0, 1)]
            one = jnp.where(exact[0], sides[0], sides[1])
        none = jnp.log(self._orthant(corner, (False, False), Cube(jax.random.key(0)))[0])
        some = jnp.where(exact[0] & exact[1], self._log_density(u), one)
        return jnp.where(exact[0] | exact[1], some, none)

    def _pass_on(self, u: Tails) -> tuple[Array, Array]:
        """For a vine: a pair's log density, and the logit of each variable given the other."""
        if self._exchangeable:
            passed = self._conditional(u.map(lambda scale: stored(scale[::-1])), u, 0).logit
        else:
            passed = stacked([self._conditional(u.row(j), u.row(1 - j), j).logit for j in (1, 0)])
        return self._log_density(u), passed

    def _pass_back(self, given: Tails, p: Tails, index: int) -> tuple[Array, Array]:
        """For a vine: the logits of `_conditional_inverse`, and of `given` conditional on that."""
        found = self._conditional_inverse(given, p, index).map(stored)
        return found.logit, self._conditional(found, given, 1 - index).logit

    def _swapped(self) -> Self | None:
        """The member with a pair's variables exchanged, if the family has it."""
        return None

    def _packed(self, first: Sequence[int] = ()) -> Copula:
        """The same law, for programs that draw from it or take its density.

        A vine then leaves its structure out of its type, and can be given the `first` variables.
        """
        return cast("Copula", self)

    def _is_opposed(self) -> Any:
        """Whether a pair's mass lies nearer the diagonal on which one falls as the other rises."""
        return False

    @property
    def _drivers(self) -> int:
        """How many values a draw takes from a `Supply`; 0 if it is best drawn from a key.

        A sampler gets independent values for any more that it asks for, so a wrong count costs
        only accuracy.
        """
        return self.dim

    def _driver_table(self) -> Any:
        """[*batch, number]: what the host works out beforehand for draws from a `Supply`."""
        return np.zeros((*self.batch_shape, 0))

    def _draw(self, key: Source, shape: Shape) -> Tails:
        """Draws as [variable, *shape], where `shape` ends with the batch.

        This default serves a pair, whose second variable it takes from its conditional quantile.
        """
        u = Tails.from_uniform(_draws.uniform(key, (2, *shape), float_type(self)))
        return Tails.join([u.row(0), self._conditional_inverse(u.row(0), u.row(1), 0)])

    def _draw_given(self, key: Array, given: Tails, known: tuple[int, ...], shape: Shape) -> Tails:
        """The other variables in their order, when those at `known` equal `given`."""
        p = _draws.uniform(key, (self.dim - len(known), *shape), given.logit.dtype)
        return self._in_turn(given, known, Tails.from_uniform(p))

    @property
    def _conditions(self) -> bool:
        """Whether the family implements `_given` for this number of variables."""
        return self.dim == 2

    def _given(self, given: Tails, known: tuple[int, ...], index: int) -> Conditional:
        """The law of variable `index`, when those at `known` equal `given`."""
        self._need_two("conditional sampling")
        return (
            lambda u: self._conditional(given.row(0), u, known[0]),
            lambda p: self._conditional_inverse(given.row(0), p, known[0]),
        )

    def _in_turn(self, given: Tails, known: tuple[int, ...], p: Tails) -> Tails:
        """The other variables, each at its quantile p given all before it."""
        rows, first = list(map(given.row, range(len(known)))), len(known)
        for k, index in enumerate(sorted(set(range(self.dim)) - set(known))):
            rows.append(self._given(Tails.join(rows), known, index)[1](p.row(k)))
            known += (index,)
        return Tails.join(rows[first:])

    def _rosenblatt(self, u: Tails) -> Tails:
        """The cdf of each variable, given all before it."""
        self._need_conditions()
        rows = list(map(u.row, range(self.dim)))
        laws = (self._given(Tails.join(rows[:k]), tuple(range(k)), k) for k in range(1, self.dim))
        return Tails.join(
            [rows[0], *(law[0](row) for law, row in zip(laws, rows[1:], strict=True))]
        )

    def _inverse_rosenblatt(self, p: Tails) -> Tails:
        """Each variable at its quantile p, given all before it."""
        self._need_conditions()
        first = p.map(lambda scale: scale[:1])
        return followed(first, self._in_turn(first, (0,), p.map(lambda scale: scale[1:])))

    def _need_conditions(self) -> None:
        if not self._conditions:
            raise ValueError(
                f"this {type(self).__name__} copula of {self.dim} variables has no law of one"
                " variable given others, and so no Rosenblatt transform"
                + (f": {self._singular}" if self._singular else "")
            )

    @property
    def _normals(self) -> int:
        """How many values `_from_normals` takes."""
        return self.dim

    def _from_normals(self, w: Array) -> Tails:
        """A smooth map that turns independent standard normals w[normal, ...] into draws."""
        return self._inverse_rosenblatt(Tails.from_score(w))

    def _tail_excess(self, x: Array, high: Flips) -> Array:
        """sum(x) - l(x), with l the stable tail dependence function of the given corner.

        It is 0 where extremes are independent.
        """
        return jnp.zeros(jnp.broadcast_shapes(x.shape[1:], self.batch_shape), x.dtype)

    def _tail_slopes(self, ratio: Array) -> Array:
        """[variable, ...]: the slopes of an extreme-value pair's l, where log(y / x) = `ratio`."""
        reach = log_large(ratio) / 2
        x = jnp.exp(jnp.stack([0 * ratio, jnp.clip(ratio, -reach, reach)]))
        return 1 - jax.grad(lambda x: self._tail_excess(x, (True, True)).sum())(x)

    def _pairs(self) -> Copula:
        """The two-variable margins, as a batch [i, j, *batch], or just one if all are alike."""
        return cast("Copula", self._reshaped((2,)))

    def _kendall_tau(self) -> Array:
        def cdf(first: Tails, p: Tails) -> Array:
            u = Tails.join([first, self._conditional_inverse(first, p, 0)])
            return self._orthant(u, (False, False), Cube(jax.random.key(0)))[0]

        return 4 * self._integrate(cdf) - 1

    def _spearman_rho(self) -> Array:
        def product(first: Tails, p: Tails) -> Array:
            return (first.uniform - 0.5) * (self._conditional_inverse(first, p, 0).uniform - 0.5)

        return 12 * self._integrate(product)

    def _integrate(self, function: Callable[[Tails, Tails], Array]) -> Array:
        """The integral of function(u, p) over the unit square, for each member of the batch."""
        nodes, weights = unit_rule(float_type(self), 16)
        like = jnp.zeros(self.batch_shape, weights.dtype)
        inner = nodes.map(lambda scale: leading(scale, like) + like)

        def line(first: Tails) -> Array:
            first = first.map(lambda scale: scale + like[None])
            return (leading(weights, like) * function(first, inner)).sum(0)

        return weighted_sum(line, nodes, weights)

    @compiled("name", "start", "valid")
    def _solve_tau(self, tau: Any, name: str, start: float, valid: Range | None = None) -> Array:
        """The value of a parameter that gives this tau, which must rise with it."""
        valid = valid or self._range(name, 2)
        tau = tau + jnp.zeros(self.batch_shape, tau.dtype)

        def miss(value: Array) -> Array:
            return self._with(**{name: value})._kendall_tau() - tau

        ends = max(valid.low, -1e12), min(valid.high, 1e12)
        return find_root(miss, jnp.full_like(tau, start), *ends)

    def _start(self, logits: Any, weights: Any) -> dict[str, Any]:
        """Where a fit begins, from logits[set, variable, row] and weights[set, row]."""
        return {name: kind.typical for name, kind in self._parameters().items()}

    def _check_family(self) -> None:
        """Before a fit, refuse a user's family that is no copula at all."""

    @classmethod
    def _check_dim(cls, dim: Any) -> int:
        if not isinstance(dim, int | np.integer) or dim < 2:
            raise ValueError(f"{cls.__name__}: dim must be a whole number, 2 or more; got {dim!r}")
        if cls._pair_only and dim != 2:
            raise ValueError(f"{cls.__name__} is a copula in two dimensions only; got dim={dim}")
        if cls._most_variables and dim > cls._most_variables:
            raise ValueError(
                f"{cls.__name__}: a copula from a generator takes up to {cls._most_variables}"
                f" variables; got {dim}"
            )
        return int(dim)

    def _need_two(self, what: str) -> None:
        if self.dim != 2:
            raise ValueError(f"{what} needs two variables; this copula has {self.dim}")


def followed(first: Tails, others: Tails) -> Tails:
    """first[1, ...] and then others[variable, ...], which may have gained the batch's shape."""
    first = first.map(lambda scale: jnp.broadcast_to(scale, (1, *others.logit.shape[1:])))
    return Tails.join([first, others], jnp.concatenate)
