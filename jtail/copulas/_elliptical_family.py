"""Elliptical copulas from a user's density generator."""

from __future__ import annotations

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from numpy.typing import ArrayLike
from numpyro.distributions import constraints

from jtail._arrays import float_type, given, is_traced
from jtail._compiled import compiled
from jtail.copulas._base import Copula
from jtail.copulas._elliptical import Elliptical
from jtail.copulas._hooks import Flips
from jtail.copulas._panels import interpolated
from jtail.copulas._radial import (
    Coordinate,
    Generator,
    Length,
    generator_of,
    log_height,
    log_mass,
    radius_table,
)
from jtail.copulas._separation import separate
from jtail.copulas._spherical_steps import Laws
from jtail.copulas._student import StudentT
from jtail.margins import Gamma
from jtail.special import _draws
from jtail.special._derivatives import value_and_slope
from jtail.special._draws import Shape
from jtail.special._elementary import LOG2, log, log_large, logit_of, magnitude
from jtail.special._store import across, total
from jtail.special._student import from_root, logit_from_root, root_from_logit, to_root
from jtail.special._supply import Source, split
from jtail.special._tails import Tails


class EllipticalFamily(Elliptical):
    """The copula of the law whose density is proportional to g(x' corr^-1 x), for your own g.

    Subclass it with a `log_generator`, and the ranges of any parameters other than `corr` in
    `arg_constraints`. The rest follows by quadrature and root finding, for up to 200 variables.
    If g falls like q^(-(alpha + dim) / 2), the tails are those of the t copula with alpha degrees
    of freedom; if faster, they are independent.

    Parameters
    ----------
    corr : float or array, optional
        A correlation matrix, or a batch [..., dim, dim]. For two variables, a number or a vector.
    *values : float or array
        The generator's parameters, in the order of `arg_constraints`.
    cholesky : array, optional
        In place of `corr`, its lower triangular factor.
    rho : float or array, optional
        In place of `corr`, the correlation of two variables. Its shape is the batch shape.
    validate_args : bool, optional
        Whether to check concrete parameters, and the generator at those.
    **named : float or array
        The generator's parameters, by name.

    Examples
    --------
    >>> from numpyro.distributions import constraints
    >>> from jtail import copulas
    >>> class PowerExponential(copulas.EllipticalFamily):
    ...     arg_constraints = {"beta": constraints.positive}
    ...
    ...     def log_generator(self, q, dim):
    ...         return -(q**self.beta) / 2
    >>> round(float(PowerExponential(0.5, beta=0.7).kendall_tau()), 3)
    0.333
    """

    _abstract = True
    _most_variables = 200
    arg_constraints = {"corr": constraints.corr_matrix}
    pytree_aux_fields = ("_part_of",)
    _part_of: int | None = None  # the dimension of the law of which this is a margin

    def __init_subclass__(cls, **options: Any) -> None:
        own = {name: rule for name, rule in cls.arg_constraints.items() if name != "corr"}
        for name, rule in own.items():
            if name in ("rho", "validate_args") or hasattr(EllipticalFamily, name):
                raise TypeError(
                    f"{cls.__name__}: a copula has its own {name!r}; choose another name"
                )
            if rule.event_dim or rule.is_discrete:
                raise TypeError(f"{cls.__name__}: {name} must be one real number; got {rule}")
        cls.arg_constraints = {"corr": constraints.corr_matrix, **own}
        cls.reparametrized_params = list(cls.arg_constraints)
        super().__init_subclass__(**options)

    def __init__(
        self,
        corr: ArrayLike | None = None,
        *values: ArrayLike,
        cholesky: ArrayLike | None = None,
        rho: ArrayLike | None = None,
        validate_args: bool | None = None,
        **named: ArrayLike,
    ) -> None:
        names = list(self.arg_constraints)[1:]
        if len(values) > len(names) or not set(named) <= set(names[len(values) :]):
            raise TypeError(f"{type(self).__name__} takes {', '.join(['corr', *names])}, each once")
        shapes = dict.fromkeys(names) | dict(zip(names, values, strict=False)) | named
        super().__init__(corr, cholesky, rho, validate_args, **shapes)

    def log_generator(self, q: Array, dim: int) -> Array:
        """log g(q) up to a constant, elementwise in `jax.numpy`. It must be smooth and finite.

        Parameters
        ----------
        q : array
            The quadratic form, above 0.
        dim : int
            The number of variables of the whole law.

        Returns
        -------
        array
            log g(q), where `q` broadcasts with the parameters.
        """
        raise NotImplementedError(f"{type(self).__name__} must define log_generator(self, q, dim)")

    @property
    def _whole(self) -> int:
        return self._part_of or self.dim

    def _shapes(self) -> dict[str, Any]:
        """The generator's parameters."""
        return {name: getattr(self, name) for name in list(self.arg_constraints)[1:]}

    def _curve(self, t: Array) -> Array:
        """log g against t = log q."""
        return jnp.asarray(self.log_generator(jnp.exp(t), self._whole), t.dtype) + jnp.zeros_like(t)

    def _bare(self, **shapes: Any) -> Self:
        """A copy without the matrix, whose batch and derivatives the integrals have no use for."""
        return self._make((2,), corr=None, _part_of=self._whole, **self._shapes() | shapes)

    def _generator(self, dtype: Any) -> Generator:
        batch = np.broadcast_shapes(*map(np.shape, self._shapes().values()))
        return generator_of(self._bare(), jnp.zeros(batch, dtype))

    def _margin(self, dtype: Any) -> tuple[Generator, Coordinate]:
        g, zero = self._generator(dtype), jnp.zeros((), dtype)
        return g, Coordinate(g, self._whole, zero, zero)

    def _pairs(self) -> Copula:
        return super()._pairs()._with(_part_of=self._whole)

    def _spherical_pair(self) -> Self:
        return super()._spherical_pair()._with(_part_of=self._whole)

    def _scores(self, u: Tails) -> tuple[Array, Array]:
        return _shared(self._margin(u.logit.dtype)[1].quantile(u.logit))

    def _latent(self, u: Tails, near: bool = False) -> tuple[Array, Array, Array]:
        def exact(logit: Array) -> tuple[Length, Array]:
            x = self._margin(logit.dtype)[1].quantile(logit)
            return x, self._log_part(1, x.value * x.value, x.log_unit)

        def smooth(logit: Array) -> Array:
            x, own = exact(logit)
            return jnp.stack([log(x.value / logit) + x.log_unit, own])

        if near and not self.batch_shape and u.logit.dtype == jnp.float64:
            log_ratio, own = interpolated(smooth, magnitude(u.logit))
            unit = jax.lax.stop_gradient(log_ratio)
            x = Length(u.logit * jnp.exp(log_ratio - unit), unit)
        else:
            x, own = exact(u.logit)
        return *_shared(x), own

    def _log_part(self, count: Any, square: Array, log_unit: Array) -> Array:
        """The log density of fewer variables than the whole law has."""
        (g, margin), rest = self._margin(square.dtype), self._whole - count
        mass = log_mass(g, rest, square, log_unit)[0]
        return mass + _log_area(rest, mass) - margin.log_mass - _log_area(self._whole, mass)

    def _log_radial(self, count: Any, square: Array, log_unit: Array) -> Array:
        g, margin = self._margin(square.dtype)
        whole = log_height(g, square, log_unit) - margin.log_mass - _log_area(self._whole, square)
        if self._whole == 2 or self._part_of is None:
            return whole
        part = self._log_part(jnp.minimum(count, self._whole - 1), square, log_unit)
        return jnp.where(count == self._whole, whole, part)

    def _log_radial_tail(self, square: Array, log_unit: Array) -> Array:
        # In a plane, area is uniform in the squared radius, so cutting out a disc only shifts g.
        g, margin = self._margin(square.dtype)
        square = jnp.minimum(square, jnp.finfo(square.dtype).max ** 0.4)
        return log_mass(g, self._whole, square, log_unit)[0] - margin.log_mass

    def _conditional(self, given: Tails, other: Tails, index: int) -> Tails:
        return self._given(given.map(lambda array: array[None]), (index,), 1 - index)[0](other)

    def _conditional_inverse(self, given: Tails, p: Tails, index: int) -> Tails:
        return self._given(given.map(lambda array: array[None]), (index,), 1 - index)[1](p)

    def _laws(self, dtype: Any) -> Laws:
        g, whole = self._generator(dtype), self._whole
        return lambda count, square, log_unit: Coordinate(g, whole - count, square, log_unit, whole)

    def _along(self, z: Array, logit: Array) -> Tails:
        """The draws in the directions z[variable, ...], whose radii have these logits."""
        g, margin = self._margin(z.dtype)
        log_radius = radius_table(g, self._whole).log_quantile(logit)
        unit = jax.lax.stop_gradient(log_radius)
        x = self._correlate(z * (jnp.exp(log_radius - unit) / jnp.sqrt(total(z * z))))
        return Tails.from_logit(margin.logit(Length(x, unit)))

    @property
    def _drivers(self) -> int:
        return self.dim + 1

    def _draw(self, key: Source, shape: Shape) -> Tails:
        (normal_key, key), dtype = split(key), float_type(self)
        z = _draws.normal(normal_key, (self.dim, *shape), dtype)
        return self._along(z, logit_of(_draws.uniform(key, shape, dtype)))

    def _from_normals(self, w: Array) -> Tails:
        half = jnp.full((), 0.5, w.dtype)
        chi_squared = Gamma._make((), concentration=self.dim * half, rate=half)
        return self._along(w, chi_squared._to_tails(total(w * w)).logit)

    def _simulate_cdf(self, u: Tails, factor: Array, points: Array) -> Array:
        # Genz's draws come from the t law that best follows this one beyond the rarest limit.
        probes = jnp.minimum(u.logit[0], 0) - jnp.array([2, 8], points.dtype)
        x = self._margin(points.dtype)[1].quantile(jnp.concatenate([probes, u.logit]))
        near, far = log(-x.value[:2]) + x.log_unit[:2]
        df, cap = 6 / jnp.maximum(far - near, 1e-3), log_large(points) * 2 / 3
        floor = 1 / jnp.expm1(jnp.minimum(root_from_logit(df, probes[0]) ** 2, cap))
        limits = x.value[2:] * jnp.exp(jnp.minimum(x.log_unit[2:] - near, cap / 2))

        def to_logit(k: Array, squares: Array, z: Array) -> Array:
            return logit_from_root(df + k, to_root(z / jnp.sqrt(floor + squares)))

        def from_logit(k: Array, squares: Array, logit: Array) -> Array:
            root = root_from_logit(df + k, logit)
            z = jnp.sqrt(floor + squares) * from_root(root, jnp.maximum(root * root / 2 - cap, 0))
            return jnp.clip(z, -math.exp(cap), math.exp(cap))

        log_chance, squares = separate(limits, factor, points, to_logit, from_logit)
        drawn = gammaln((df + self.dim) / 2) - gammaln(df / 2) - self.dim / 2 * log(math.pi * floor)
        drawn -= (df + self.dim) / 2 * jnp.log1p(squares / floor)
        unit = jax.lax.stop_gradient(near)
        wanted = self._log_radial(self.dim, squares * jnp.exp(2 * (near - unit)), unit)
        return jnp.exp(log_chance + wanted + self.dim * near - drawn)

    def _tail_excess(self, x: Array, high: Flips) -> Array:
        # Schmidt's theorem 4.4: only the index of regular variation matters.
        g = self._generator(x.dtype)
        light = jnp.isinf(g.power)
        alpha = jnp.where(light, 1, -2 * g.power - self._whole) + 0 * g.value
        like = StudentT._make(
            self.event_shape, corr=self.corr, df=jnp.where(alpha > 0, alpha, jnp.nan)
        )
        return jnp.where(light, 0 * alpha, like._tail_excess(x, high))

    def validate_args(self, strict: bool = True) -> None:
        super().validate_args(strict)
        if not self._unchecked:
            self._check_generator()

    def _check_family(self) -> None:
        if not is_traced(self._shapes()):
            kinds, shapes = self._parameters(), self._shapes().items()
            start = {key: given(own, kinds[key].typical) for key, own in shapes}
            self._with(**start)._check_generator(", where a fit starts")

    def _check_generator(self, where: str = "") -> None:
        self._check_dim(self.dim)
        if is_traced(self._shapes()):
            return
        with jax.ensure_compile_time_eval():
            *faults, failure = np.asarray(self._bare()._faults()).reshape(6, -1)
        n = self._whole
        rules = (
            (
                "be positive, with a finite log, for all q > 0; log_generator fails near"
                " q = {q:.3g}. If g only underflows there, write its log without exp"
            ),
            f"be integrable: it must fall faster than q^-{n / 2:g} in {n} dimensions",
            f"grow more slowly than q^-{(n - 1) / 2:g} near q = 0, or its margins have a pole",
            f"fall at least as fast as q^-{n / 2 + 0.02:g}, or its tail is too heavy to integrate",
            "be smooth; a kink, a jump or a sharp hump makes its integrals inexact",
        )
        for fault, rule in zip(faults, rules, strict=True):
            for j in np.flatnonzero(fault):
                shapes = zip(
                    self._shapes(), np.broadcast_arrays(*self._shapes().values()), strict=True
                )
                at = ", ".join(f"{name} = {own.flat[j]:g}" for name, own in shapes)
                raise ValueError(
                    f"{type(self).__name__}: {f'at {at}{where}, ' if at else ''}the generator must "
                    + rule.format(q=np.exp(failure[j]))
                )

    @compiled()
    def _faults(self) -> Array:
        """Whether each rule is broken; and the log q at which the formula fails."""
        g, margin = self._margin(float_type(self))
        inner_slope = value_and_slope(self._curve, 0 * g.edge - 20)[1]
        # The table's rule is far finer than that of the other integrals.
        miss = jnp.abs(radius_table(g, self._whole).log_mass - margin.log_mass)
        rounding = 20 * jnp.finfo(miss.dtype).eps * jnp.abs(margin.log_mass)
        faults = (
            jnp.isnan(g.value),
            2 * g.slope + self._whole > -1e-5,
            2 * inner_slope + self._whole < 1 + 1e-5,
            jnp.isnan(margin.log_mass),
            ~(miss < 2e-5 + rounding),
        )
        return jnp.stack([*faults, g.failure])


def _shared(x: Length) -> tuple[Array, Array]:
    """The values x[variable, ...] over their largest unit, and the log of that unit."""
    log_unit = across(jnp.maximum, x.log_unit)
    return x.over(log_unit), log_unit


def _log_area(dim: Any, like: Array) -> Array:
    """The log of the area of the unit sphere in `dim` dimensions."""
    half = jnp.asarray(dim / 2, like.dtype)
    return LOG2 + half * math.log(math.pi) - gammaln(half)
