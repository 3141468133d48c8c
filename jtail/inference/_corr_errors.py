"""The scores and curvature of an elliptical copula in its correlations, in closed form.

Differentiation takes a pass over the data for each of them, and 100 series have 4,950. With latent
values x, P = corr^-1 and y = P x, the log density is g(x'y) + log det(P) / 2 + terms free of corr.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtail._checks import Floats
from jtail._kernels import Kernel
from jtail.inference._templates import flips_in, split_model, unrotated
from jtail.special._tails import Tails


@Kernel
def _latent(model: Any, x: Array, logit: Array | None) -> tuple[Array, ...]:
    """The latent values and their slopes in the logits, and the first two derivatives of g."""
    copula = split_model(model)[0]
    family, logit = unrotated(copula), model._tails(x).logit if logit is None else logit
    scores, slopes, log_unit = jax.jvp(
        lambda logit: family._scores(Tails.from_logit(logit).flip(flips_in(copula))),
        (logit,),
        (jnp.ones_like(logit),),
        has_aux=True,
    )
    square = family._quadratic(scores)[0]
    first = jax.grad(lambda square: family._log_radial(square, log_unit).sum())
    return scores, slopes, *jax.jvp(first, (square,), (jnp.ones_like(square),))


class Correlations:
    """Pairs are in the order of `np.triu_indices`."""

    def __init__(self, model: Any, x: Floats, logit: Floats | None, weights: Floats) -> None:
        found = (np.asarray(part)[..., : len(weights)] for part in _latent(model, x, logit))
        scores, self.slopes, self.first, self.second = found
        self.precision = np.linalg.inv(unrotated(split_model(model)[0]).corr)
        self.y, self.weights = self.precision @ scores, weights
        self.a, self.b = np.triu_indices(len(scores), 1)

    def scores(self) -> Floats:
        """[pair, row]."""
        a, b = self.a, self.b
        return -self.precision[a, b, None] - 2 * self.first * self.y[a] * self.y[b]

    def curvature(self) -> Floats:
        """[pair, pair]: the Hessian of the average log density."""
        a, b, y, p = self.a, self.b, self.y, self.precision
        products = y[a] * y[b]
        found = (4 * self.weights * self.second * products) @ products.T
        k = p / 2 + (2 * self.weights * self.first * y) @ y.T
        for row, i, j in zip(found, a, b, strict=True):
            row += p[i, a] * k[j, b] + k[i, a] * p[j, b] + p[i, b] * k[j, a] + k[i, b] * p[j, a]
        return found

    def by_logit(self, pairs: Any, j: int) -> Floats:
        """[pair, row]: the slope of each row's weighted score in the logit of variable j."""
        a, b, y, p = self.a[pairs], self.b[pairs], self.y, self.precision[j, :, None]
        scale = -2 * self.weights * self.slopes[j]
        own, both = scale * self.first, 2 * scale * self.second * y[j]
        return (both * y[a] + own * p[a]) * y[b] + own * p[b] * y[a]

    def along(self, j: int, change: Floats) -> Floats:
        """[pair]: `by_logit` times a change in each row's logit, without forming that matrix."""
        scale = -2 * self.weights * self.slopes[j] * change
        own = np.outer(self.precision[j], self.y @ (scale * self.first))
        both = (2 * scale * self.second * self.y[j] * self.y) @ self.y.T
        return (both + own + own.T)[self.a, self.b]
