"""A user's own P&L or loss: a JAX function of one scenario, valued on many.

Simulations stop at the scenarios, so their programs serve any function. The function itself is
compiled apart, and afresh for each job, since what it reads from outside may have changed.
"""

import copy
import inspect
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jtail._result import listed
from jtail._types import Floats
from jtail.margins._base import Heaviness

_PRICE_LIKE = 0.5  # the rate of exponential growth, from which a variable is taken for a log return
_PROBES, _PROBES_32 = np.array([[20, 40, 80, 1e30, 1e60], [20, 40, 80, 1e10, 1e15]])


class NotFinite(ValueError):
    """A user's function gave NaN or an infinity for some scenario."""


class Growth(NamedTuple):
    """How a loss grows as one variable falls or rises without end. Each is [down or up, series]."""

    power: Any  # p, where it grows as |x|^p; 0 where it does not grow
    rate: Any  # r, where it grows as exp(r |x|), as a short position in a price does; else 0

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, losses: Callable[[Any], Any], dim: int, xp: Any = np) -> Self:
        """Probe the function losses(x[series, scenario]) far out along each axis."""
        far = _PROBES if jnp.result_type(float) == np.float64 else _PROBES_32
        axes, span = np.eye(dim) * np.multiply.outer([-1, 1], far)[..., None, None], far[4] / far[3]
        # The other variables rest at 0, and then at 1 for the sake of products.
        x = np.stack([axes, np.where(np.eye(dim), axes, 1)])
        found = losses(x.reshape(-1, dim).T).reshape(x.shape[:-1])
        logs = xp.log(xp.where(found > 0, found, np.nan))
        first, second, _, last = xp.moveaxis(logs[:, :, 1:] - logs[:, :, :-1], 2, 0)
        # Twice the step gives an exponential twice the rise, and a bond near its pole far more.
        overflows = xp.isposinf(logs[:, :, 2])
        near, steady = xp.where(overflows, 80, second), overflows | (abs(second / first - 2) < 0.5)
        rate = xp.where(~xp.isfinite(last) & steady, near / 40, 0)
        power = xp.where(xp.isfinite(last), last / np.log(span), xp.minimum(near / np.log(2), 1))
        power, rate = (xp.round(xp.nan_to_num(own).max(0), 6) for own in (power, rate))
        return cls(xp.maximum(power, 0), xp.where(rate >= _PRICE_LIKE, rate, 0))

    def _explodes(self, order: int, tails: Heaviness, xp: Any) -> Any:
        """[case, down or up, series]: where exponential growth leaves no such moment."""
        heavy = xp.isfinite(tails.lower_index), tails.upper_rate <= order * self.rate[1]
        return xp.stack(heavy, 1) & (self.rate > 0)

    def caps(self, tails: Heaviness, most: float, xp: Any = np) -> Any:
        """[case, down or up, series]: how far each log return may go."""
        return xp.where(self._explodes(1, tails, xp), most, np.inf)

    def lacks_moment(self, order: int, tails: Heaviness, most: float, xp: Any = np) -> Any:
        """[case, down or up, series]: which tails leave the loss without a moment of this order."""
        by_power = (xp.stack(tails[:2], 1) <= order * self.power) & (self.rate == 0)
        return by_power | (self._explodes(order, tails, xp) & xp.isinf(self.caps(tails, most, xp)))


class Valuation:
    """`what` is the argument's name: "pnl", or "loss". Arrays x are [series, scenario].

    Where scenarios start from known prices, the function may take those as a second argument.
    `differenced` then marks the series that move by differences, which are never capped.
    """

    def __init__(
        self, function: Any, what: str, names: tuple[str, ...], differenced: Any = None
    ) -> None:
        if not callable(function):
            raise ValueError(f"{what} must be a function of one scenario; got {function!r}")
        self.function, self.what, self.names = function, what, names
        self.levels = np.ones((1, len(names)))  # [case, series]
        self._differenced = False if differenced is None else differenced
        self._with_levels = _required(function) == 2
        if self._with_levels and differenced is None:
            raise ValueError(
                f"{what} takes two arguments, but only a backtest or a forecast has prices to pass"
                " as the second; bind it, as in lambda changes: f(changes, today)"
            )
        self._values = jax.jit(lambda x, levels: jax.vmap(self.loss, (1, None))(x, levels))
        self._check()

    def loss(self, x: Any, levels: Any = None) -> Any:
        """The loss in one scenario x[series], in JAX."""
        value = self.function(x, levels) if self._with_levels else self.function(x)
        if value is None or isinstance(value, dict | str) or jnp.size(jnp.asarray(value)) != 1:
            got = type(value).__name__ if isinstance(value, dict | str | None) else "the shape"
            raise ValueError(
                f"{self.what} must give one number for one scenario of the shape"
                f" ({len(self.names)},); it gave {got}"
                + f" {jnp.shape(jnp.asarray(value))}, so perhaps it needs a sum"
                * (got == "the shape")
            )
        value = jnp.asarray(value, x.dtype).reshape(())
        return value if self.what == "loss" else 0 - value

    def _check(self) -> None:
        one = jax.ShapeDtypeStruct((len(self.names),), jnp.result_type(float))
        try:
            jax.eval_shape(self.loss, one, one)
        except (TypeError, IndexError, ValueError) as error:
            if str(error).startswith(f"{self.what} must"):
                raise
            raise ValueError(
                f"{self.what} must be a JAX function of one scenario, an array of the shape"
                f" ({len(self.names)},) in the order {listed(self.names)}: use jax.numpy, with"
                f" jnp.where in place of `if`. It raised {type(error).__name__}:"
                f" {str(error).splitlines()[0]}"
            ) from error

    def at(self, levels: Floats) -> Self:
        """A copy that knows the prices[case, series] that each case starts from."""
        other = copy.copy(self)
        other.levels = levels
        return other

    def unchecked(self, x: Floats, case: int = 0, only: int | None = None) -> Floats:
        """The losses[scenario], whatever they are; with `only`, where all other series are zero."""
        count, levels = x.shape[1], self.levels[min(case, len(self.levels) - 1)]
        # A few sizes, since each is compiled: for one scenario, for a window, and for draws.
        size = 1 if count == 1 else 500 if count <= 2000 or len(x) > 32 else 5000
        rows, found = slice(None) if only is None else only, []
        for first in range(0, count, size):
            part = np.zeros((len(x), size))
            part[rows, : count - first] = x[rows, first : first + size]
            found.append(self._values(part, levels))
        return np.concatenate(found)[:count]

    def losses(self, x: Floats, case: int = 0) -> Floats:
        """[scenario]."""
        found = self.unchecked(x, case)
        if not np.isfinite(found).all():
            self.refuse(x, found)
        return found

    def refuse(self, x: Floats, found: Floats) -> None:
        at = np.argmin(np.isfinite(found))
        values = [f"{name} = {value:.4g}" for name, value in zip(self.names, x[:, at], strict=True)]
        raise NotFinite(
            f"{self.what} gave {'NaN' if np.isnan(found[at]) else 'an infinite value'} for"
            f" {1 - np.isfinite(found).mean():.2%} of some scenarios, as at {listed(values)};"
            " it must give a finite number for any values that the model can take"
        )

    def slopes(self, x: Floats) -> Floats:
        """[series, scenario]: of the loss."""
        return np.nan_to_num(self._slopes(x, self.levels[0]), posinf=0, neginf=0)

    @cached_property
    def _slopes(self) -> Any:
        return jax.jit(jax.vmap(jax.grad(self.loss), (1, None), 1))

    @cached_property
    def growth(self) -> Growth:
        found = Growth.of(self.unchecked, len(self.names))
        return found._replace(rate=np.where(self._differenced, 0, found.rate))

    def parts(self, x: Floats) -> Floats:
        """[series, scenario]: Aumann and Shapley's split of each loss, which is Euler's for a sum.

        All variables move from zero to the scenario in small steps, and at each step a variable is
        charged with the change that its own move makes. Differences, unlike slopes, also see a
        jump. What is left over, such as the loss where nothing moves, is shared by size.
        """
        dim, parts = len(x), np.zeros(x.shape)
        steps = int(np.clip(1024 // dim, 4, 32))
        middles = (np.arange(steps)[:, None, None] + 0.5) / steps
        shares = middles + np.array([0.5, -0.5])[:, None, None, None] * np.eye(dim) / steps
        size = max(2**21 // shares.size, 1)
        for own in (np.s_[at : at + size] for at in range(0, x.shape[1], size)):
            points = np.moveaxis(shares[..., None] * x[:, own], 3, 0)
            ahead, behind = self.unchecked(points.reshape(dim, -1)).reshape(points.shape[1:])
            with np.errstate(invalid="ignore"):
                parts[:, own] = np.nan_to_num(ahead - behind, posinf=0, neginf=0).sum(0)
        sizes = np.where(parts.any(0), abs(parts), abs(x) + 1e-300)
        return parts + (self.losses(x) - parts.sum(0)) * (sizes / sizes.sum(0))


def _required(function: Any) -> int:
    """How many arguments it must be given."""
    try:
        arguments = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return 1
    return sum(own.default is own.empty and own.kind < own.VAR_POSITIONAL for own in arguments)
