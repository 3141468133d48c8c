"""The empirical copula: the ranks of a sample, a whole row at a time."""

from __future__ import annotations

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtail._frames import as_table
from jtail._types import Data
from jtail.copulas._base import Copula
from jtail.copulas._hooks import Flips
from jtail.special._draws import Shape
from jtail.special._quadrature import Cube
from jtail.special._supply import Source, key_of
from jtail.special._tails import Tails


class Empirical(Copula):
    """The law that gives each row of a sample the same chance, at its ranks over n + 1.

    With `margins.Empirical` of the same columns, a draw is one of the sample's own rows: that is
    historical simulation. It has no density and no conditional laws, and its tail coefficients
    exist only at a level.

    Parameters
    ----------
    data : array or table [row, variable]
        At least two rows and two columns, on any scale. Tied values share the average of their
        ranks.

    Attributes
    ----------
    ranks : array [variable, row]
        The rank of each value in its column, from 1 up.
    """

    pytree_data_fields = ("ranks",)
    _singular = "all its mass lies on the rows of its sample"
    _conditions = False
    ranks: Array

    def __init__(self, data: Data) -> None:
        table = as_table(data, "the data")
        table.need_columns("a copula")
        table.need_rows(2, "ranking")
        super().__init__((len(table.names),), None, ranks=_ranks(table.values.T))

    def _of(self, samples: Any) -> Self:
        """The copula of samples[..., variable, row]."""
        return self._with(ranks=_ranks(samples))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.shape(vars(self).get("ranks", ()))[:-2]

    def _own_axes_of(self, name: str, field: Any) -> list[int]:
        return [2] * (field is not None)

    def _describe(self) -> dict[str, Any]:
        return {"ranks": self.ranks}

    @property
    def _uniforms(self) -> Array:
        """The ranks over n + 1, as [variable, *batch, row]."""
        return jnp.moveaxis(self.ranks, -2, 0) / (self.ranks.shape[-1] + 1)

    @property
    def _drivers(self) -> int:
        return 0  # rows come in no order that a driver could follow

    def _draw(self, key: Source, shape: Shape) -> Tails:
        u = self._uniforms
        u = u.reshape(self.dim, *[1] * (len(shape) + 2 - u.ndim), *u.shape[1:])
        rows = jax.random.randint(key_of(key), (1, *shape, 1), 0, u.shape[-1])
        return Tails.from_uniform(jnp.take_along_axis(u, rows, -1)[..., 0])

    def _orthant(self, u: Tails, flips: Flips, cube: Cube) -> Array:
        inside: Any = True
        for own, limit, flip in zip(self._uniforms, u.uniform, flips, strict=True):
            # A limit that is one of the sample's own values must stay so through rounding.
            limit = limit[..., None] * (1 + 16 * jnp.finfo(own.dtype).eps)
            inside &= (1 - own if flip else own) <= limit
        return inside.mean(-1, dtype=u.logit.dtype)[None]

    def _conditional(self, given: Tails, other: Tails, index: int) -> Tails:
        raise NotImplementedError(f"Empirical has no conditional laws: {self._singular}")

    def _tail_excess(self, x: Array, high: Flips) -> Array:
        raise NotImplementedError(
            "a sample has no limit in its tails; give tail_dependence a level, or see"
            " dependence.tail_coefficient"
        )

    def _pairs(self) -> Copula:
        ranks = jnp.moveaxis(self.ranks, -2, 0)
        return self._reshaped(
            (2,), ranks=jnp.stack(jnp.broadcast_arrays(ranks[:, None], ranks), -2)
        )

    def _kendall_tau(self) -> Array:
        def agreements(row: Array) -> Array:
            signs = jnp.sign(self.ranks - row[..., None])
            return signs @ signs.mT

        sums = jax.lax.map(agreements, jnp.moveaxis(self.ranks, -1, 0)).sum(0)
        return _correlation(sums)

    def _spearman_rho(self) -> Array:
        centred = self._uniforms - 0.5
        return _correlation(jnp.einsum("i...r,j...r->...ij", centred, centred, precision="highest"))


def _ranks(samples: Any) -> Any:
    from scipy.stats import rankdata  # slow to import, and no other copula needs it

    return rankdata(samples, axis=-1)


def _correlation(products: Array) -> Array:
    return products[..., 0, 1] / jnp.sqrt(products[..., 0, 0] * products[..., 1, 1])
