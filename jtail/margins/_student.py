"""The Student t margin."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike
from numpyro.distributions import constraints

from jtail._arrays import namespace
from jtail._compiled import compiled
from jtail._parameters import Degrees, Location, Scale
from jtail.margins._base import Heaviness, Margin
from jtail.special import _student
from jtail.special._elementary import log
from jtail.special._student_table import converted_root, drawn_root, pays
from jtail.special._tails import Tails


class StudentT(Margin):
    """The law of `loc + scale * T`, where T is Student's t with `df` degrees of freedom.

    Parameters
    ----------
    df : float or array
        Above 0. Moments are finite below this order.
    loc : float or array
        The median.
    scale : float or array
        Above 0. For `df` above 2, the standard deviation is `scale` sqrt(`df` / (`df` - 2)).
    validate_args : bool, optional
        Whether to check concrete parameters, as in NumPyro.

    Examples
    --------
    >>> from jtail import margins
    >>> law = margins.StudentT(df=4.0, scale=0.01)
    >>> round(float(law.icdf(0.01)), 4)
    -0.0375

    A chance that 1 - `cdf` would round to zero:

    >>> print(f"{law.sf(10.0):.2e}")
    3.00e-12
    """

    arg_constraints = {
        "df": constraints.positive,
        "loc": constraints.real,
        "scale": constraints.positive,
    }
    reparametrized_params = ["df", "loc", "scale"]
    _kinds = {"df": Degrees, "loc": Location, "scale": Scale}
    _curvature = ((2.6, 0, 1.27), (0, 0.7, 0), (1.27, 0, 1.2))
    df: Array
    loc: Array
    scale: Array

    def __init__(
        self,
        df: ArrayLike,
        loc: ArrayLike = 0.0,
        scale: ArrayLike = 1.0,
        *,
        validate_args: bool | None = None,
    ) -> None:
        super().__init__((), validate_args, df=df, loc=loc, scale=scale)

    @property
    @compiled()
    def mean(self) -> Array:
        return jnp.broadcast_to(jnp.where(self.df > 1, self.loc, jnp.nan), self.batch_shape)

    @property
    @compiled()
    def variance(self) -> Array:
        finite = self.scale**2 * self.df / jnp.where(self.df > 2, self.df - 2, 1)
        value = jnp.where(self.df > 2, finite, jnp.where(self.df > 1, jnp.inf, jnp.nan))
        return jnp.broadcast_to(value, self.batch_shape)

    @property
    def _unit(self) -> Array:
        return self.scale * jnp.sqrt(self.df)

    def _log_density(self, x: Array) -> Array:
        s = _student.log1p_square((x - self.loc) / self._unit)
        return log(_student.inverse_beta(self.df) / self._unit) - (self.df + 1) / 2 * s

    def _to_tails(self, x: Array) -> Tails:
        root = _student.to_root((x - self.loc) / self._unit)
        return Tails.from_logit(_student.logit_from_root(self.df, root))

    def _from_tails(self, tails: Tails) -> Array:
        root = _student.root_from_logit(self.df, tails.logit)
        return self.loc + self._unit * _student.from_root(root)

    def _from_draws(self, tails: Tails) -> Array:
        # Draws from a t copula carry their own t values, which can be converted directly.
        if tails.student and pays(self.df + tails.student[0], tails.logit):
            root = converted_root(self.df, *tails.student)
        else:
            root = drawn_root(self.df, tails.logit)
        return self.loc + self._unit * _student.from_drawn_root(root)

    def _heaviness(self) -> Heaviness:
        return Heaviness(self.df, self.df, 0.0)

    def _estimate(self, x: Any, weights: Any) -> dict[str, Any]:
        xp = namespace(x, weights)
        mean = xp.vecdot(weights, x)
        unit = xp.vecdot(weights, abs(z := x - mean[:, None]))
        z, loc, square, whole = z / unit[:, None], 0 * mean, 0 * mean + 1, weights.sum(1)
        # These EM steps for 3 degrees of freedom shed outliers, and unlike a median need no sort.
        for _ in range(6):
            gaps = z - loc[:, None]
            w = weights / (gaps * gaps + 3 * square[:, None])
            total = w.sum(1)
            loc, square = loc + xp.vecdot(w, gaps) / total, whole / total - 3 * square
        return {"df": 4.0, "loc": mean + unit * loc, "scale": unit * xp.sqrt(square)}
