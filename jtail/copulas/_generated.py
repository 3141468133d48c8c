"""Archimedean copulas from a user's generator."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.distributions import constraints
from scipy import special

from jtail._arrays import float_type, is_traced
from jtail._compiled import compiled
from jtail._ranges import Range
from jtail.copulas._archimedean import ArchimedeanBase
from jtail.copulas._generator_steps import Derivatives
from jtail.special import _draws, _loops
from jtail.special._derivatives import value_and_slope
from jtail.special._draws import Shape
from jtail.special._elementary import log, log_large, logaddexp, logsumexp, sigmoid
from jtail.special._power_series import differentiated, expanded, product, reciprocal
from jtail.special._quadrature import leading
from jtail.special._roots import find_root
from jtail.special._store import stacked
from jtail.special._supply import Source
from jtail.special._tails import Tails


class Archimedean(ArchimedeanBase):
    """The copula C(u) = phi^-1(phi(u1) + phi(u2) + ...), for your own generator phi.

    Subclass it with a `generator`, and the range of its one parameter `theta` in
    `arg_constraints`; by default that is all positive numbers. The rest follows by automatic
    differentiation and root finding. If phi grows like u^-a at 0 and falls like (1 - u)^b at 1,
    the lower tail coefficient is 2^(-1 / a), and the upper one 2 - 2^(1 / b).

    Parameters
    ----------
    theta : float or array
        The generator's parameter. `from_tau` needs Kendall's tau to rise with it.
    dim : int
        The number of variables, from 2 to 6.
    validate_args : bool, optional
        Whether to check a concrete `theta`, and that the generator gives a copula there.

    Examples
    --------
    >>> import jax.numpy as jnp
    >>> from numpyro.distributions import constraints
    >>> from jtail import copulas
    >>> class Nelsen13(copulas.Archimedean):
    ...     arg_constraints = {"theta": constraints.greater_than_eq(1.0)}
    ...
    ...     def generator(self, u):
    ...         return (1 - jnp.log(u)) ** self.theta - 1
    >>> round(float(Nelsen13(2.0).cdf([0.5, 0.5])), 3)
    0.309
    """

    _abstract = True
    _most_variables = 6  # each one more triples the work of differentiating the generator
    arg_constraints = {"theta": constraints.positive}

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if list(cls.arg_constraints) != ["theta"]:
            raise TypeError(f"{cls.__name__}.arg_constraints must have the one key 'theta'")
        cls._typical = cls._kinds_in(2)["theta"].typical

    def generator(self, u: Array) -> Array:
        """phi(u), elementwise in `jax.numpy`: decreasing and convex, with phi(1) = 0.

        Parameters
        ----------
        u : array
            Probabilities from 0 to 1, which broadcast with `self.theta`.

        Returns
        -------
        array
            phi(u). At u = 0 it must be infinite or infinitely steep.
        """
        raise NotImplementedError(f"{type(self).__name__} must define generator(self, u)")

    def _curve(self, logit: Array) -> Array:
        """log phi against the logit. Near u = 1, where floats lose u, a fitted curve takes over."""
        logit = logit + jnp.zeros(self.batch_shape, logit.dtype)
        edge, value, index, bend = self._near_one(logit.dtype)
        beyond = logit > edge
        past = jnp.where(beyond, logit - edge, 0)
        direct = jnp.log(self.generator(1 / (1 + jnp.exp(-jnp.where(beyond, 0, logit)))))
        return jnp.where(beyond, value - index * past + bend * (jnp.exp(-past) - 1), direct)

    def _near_one(self, dtype: Any) -> tuple[float, Array, Array, Array]:
        """phi is like (1 - u)^index (1 + c (1 - u)); fit that through three points."""
        gaps = 2.0 ** -(19 if dtype == jnp.float64 else 9) * np.array([1, 2, 4])
        logits = np.log(1 / gaps - 1)
        values = jnp.log(
            self.generator(leading(1 - gaps, self.theta).astype(dtype) + 0 * self.theta)
        )
        steps = logits[0] - logits[1:]
        solver = np.linalg.inv(np.c_[steps, np.expm1(steps)]).tolist()
        index, bend = (a * (values[1] - values[0]) + b * (values[2] - values[0]) for a, b in solver)
        # An index that is 1 but for rounding would put a false spike into the corner's density.
        plain = jnp.abs(index - 1) < gaps[0]
        bend = jnp.where(
            plain, (values[2] - values[0] - steps[1].item()) / math.expm1(steps[1]), bend
        )
        return float(logits[0]), values[0], jnp.where(plain, 1, index), bend

    def _log_derivatives(self, logit: Array, order: int) -> list[Array]:
        """log |psi^(k)| for k = 0..order, where psi has the given logit."""
        curve = expanded(self._curve, logit, order)
        u = Tails.from_logit(jnp.broadcast_to(logit, curve.shape[1:]))
        # With t = phi(u), the first ratio is t |psi'| / psi, and the later ones are over that.
        log_first = u.upper - log(-curve[1])
        ratios = _ratios(differentiated(curve)[:-1], u.uniform, jnp.exp(log_first))
        # Past the resolution of u a derivative can round to zero; a negative one is an error.
        limits = jnp.finfo(logit.dtype)
        rounding = 10 * math.factorial(order) * limits.eps
        ratios = jnp.where(ratios > -rounding, jnp.maximum(ratios, limits.tiny**0.25), jnp.nan)
        terms = enumerate(jnp.unstack(log(ratios)), 1)
        return [u.lower, *(u.lower + log_first + term - k * curve[0] for k, term in terms)]

    def _log_generator(self, u: Tails) -> Array:
        return self._curve(u.logit)

    def _log_slope(self, u: Tails) -> Array:
        return -self._log_derivatives(u.logit, 1)[1]

    def _solve(self, miss: Callable[[Array], Array], like: Array) -> Array:
        """The logit at which an increasing function is zero; a generator overflows on the left."""

        def guarded(logit: Array) -> Array:
            value = miss(logit)
            return jnp.where(jnp.isnan(value), -jnp.inf, value)

        reach = 100 * log_large(like)
        start = jnp.where(jnp.isnan(like), like, jnp.zeros(self.batch_shape, like.dtype))
        return find_root(guarded, start, -reach, reach)

    def _inverse(self, log_t: Array) -> Tails:
        return Tails.from_logit(self._solve(lambda logit: log_t - self._curve(logit), log_t))

    def _log_derivative(self, log_t: Array, order: int) -> Array:
        return self._all_orders(log_t, order)[-1]

    def _derivatives_to(self, most: int) -> Derivatives:
        return lambda log_t, order: stacked(self._all_orders(log_t, most))[order]

    def _all_orders(self, log_t: Array, most: int) -> list[Array]:
        # A generator that is finite at 0 leaves no mass where the sum exceeds that value.
        inside = ~(log_t >= jnp.log(lax.stop_gradient(self).generator(jnp.zeros_like(log_t))))
        logit = self._inverse(jnp.where(inside, log_t, self._curve(jnp.zeros_like(log_t)))).logit
        return [jnp.where(inside, own, -jnp.inf) for own in self._log_derivatives(logit, most)]

    def _conditional(self, given: Tails, other: Tails, index: int) -> Tails:
        first = self._log_generator(given)
        log_t = logaddexp(first, self._log_generator(other))
        return Tails.from_log(
            jnp.maximum(self._log_derivative(log_t, 1) + self._log_slope(given), -1e30)
        )

    def _kendall_cdf(self, logit: Array) -> Array:
        """P(C(U) <= the probability with this logit)."""
        log_t, terms = self._curve(logit), self._log_derivatives(logit, self.dim - 1)
        return sum(
            jnp.exp(term + k * log_t - math.lgamma(k + 1)) for k, term in enumerate(terms[1:], 1)
        ) + jnp.exp(terms[0])

    @property
    def _drivers(self) -> int:
        return self.dim + 1

    def _draw(self, key: Source, shape: Shape) -> Tails:
        u = _draws.uniform(key, (self.dim + 1, *shape), float_type(self))
        log_e = log(-log(u[1:]))
        logit = self._solve(lambda logit: log(self._kendall_cdf(logit) / u[0]), u[0])
        return self._inverse(self._curve(logit) + log_e - logsumexp(log_e, 0))

    def _tail_indices(self) -> tuple[Array, Array]:
        """From the curve's slope at the farthest points that floats resolve."""
        far = leading(-log_large(self.theta) * np.array([1, 0.3, 0.1, 0.03, 0.01]), self.theta)
        slopes = -value_and_slope(self._curve, far)[1]
        lower = jnp.take_along_axis(slopes, jnp.isfinite(slopes).argmax(0)[None], 0)[0]
        return lower, self._near_one(self.theta.dtype)[2]

    @classmethod
    def _check_parameter(cls, name: str, value: Any, dim: int) -> None:
        super()._check_parameter(name, value, dim)
        if is_traced(value):
            return
        with jax.ensure_compile_time_eval():
            faults = np.asarray(cls._make((dim,), theta=value)._faults())
        rules = (
            "be 0 at u = 1",
            "be positive and decreasing",
            (
                f"have an inverse whose first {dim} derivatives alternate in sign, or it gives no"
                " copula"
            ),
            "be infinite or infinitely steep at u = 0, or its copula has no density",
        )
        for fault, rule in zip(faults, rules, strict=True):
            if fault:
                raise ValueError(f"{cls.__name__}: at theta = {value}, the generator must {rule}")

    def _check_family(self) -> None:
        self._check_parameter("theta", self._typical, self.dim)

    @compiled()
    def _faults(self) -> Array:
        """Whether each of the rules in `_check_parameter` is broken."""
        logit = leading(np.linspace(-3, 3, 25), self.theta)
        value, slope = value_and_slope(self._curve, logit)
        seen = (
            ~jnp.isposinf(value) & (value > -log_large(value) / 2) & (value < log_large(value) / 2)
        )
        zero = jnp.zeros_like(self.theta)
        start, steepness = value_and_slope(self.generator, zero)
        faults = (
            ~(jnp.abs(self.generator(zero + 1)) <= 1e-6 * jnp.abs(self.generator(zero + 0.5))),
            (self.generator(sigmoid(logit)) < 0) | (seen & ~(slope < 0)),
            seen & jnp.isnan(self._log_derivatives(logit, self.dim)[-1]),
            jnp.isfinite(start) & jnp.isfinite(steepness),
        )
        return jnp.stack([fault.any() for fault in faults])

    @classmethod
    def _tau_range(cls, dim: int) -> Range:
        return Range(-1, 1, has_low=True)

    @classmethod
    def _theta_of(cls, tau: Any) -> Any:
        theta = super()._theta_of(tau)
        if not is_traced(theta) and not np.allclose(
            cls._make((2,), theta=theta).kendall_tau(), tau, 0, 1e-4
        ):
            raise ValueError(f"{cls.__name__}: no theta gives a Kendall's tau of {tau}")
        return theta


def _ratios(slope: Array, u: Array, first: Array) -> Array:
    """t^k |psi^(k)| / psi over its value at k = 1, for k = 1, 2, ...

    `slope` is the series of the curve's slope in the logit, and has as many terms as the result.
    If D is minus the derivative in log t, each ratio r gives the next as D r + (k + first ratio) r.
    """
    if len(slope) == 1:
        return jnp.ones_like(slope)
    powers = np.arange(len(slope))
    flat = reciprocal(slope / slope[:1])
    odds = (u[None] / leading(special.factorial(powers), u)).at[0].set(1)  # 1 + u (e^h - 1)
    start = product(flat, reciprocal(odds))

    def step(ratio: Array, k: Array) -> tuple[Array, Array]:
        onward = product(flat, differentiated(ratio)) / -slope[:1]
        return onward + k * ratio + first[None] * product(start, ratio), ratio[0]

    return _loops.scan(step, start, jnp.asarray(powers + 1, u.dtype))[1]
