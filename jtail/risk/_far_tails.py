"""The part of a sum's tail that draws estimate worst, taken from the margins instead.

Under a heavy tail, much of ES lies in losses so rare that most simulations miss them, and come out
too low. But the mean of each variable's excess over a high threshold is an integral of its own
margin. That integral replaces the excesses of the draws, as a control variate, and what is left of
the sum is bounded.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jtail._arrays import promote
from jtail._kernels import Kernel
from jtail._types import Floats
from jtail.inference._templates import draws_rows
from jtail.joint import Joint
from jtail.margins._base import Heaviness

# The logs of multiples of the threshold, which reach from just above 1 to about 1e150.
_STEP = 1 / 32
_T = np.arange(-100, 100) * _STEP
_LOGS = 345 / (1 + 100 * np.exp(-np.pi * np.sinh(_T)))
_WEIGHTS = _LOGS * (1 - _LOGS / 345) * np.pi * np.cosh(_T) * _STEP


def _log_tails(models: Joint, x: Array) -> Array:
    """[series, point, model], from x[series, point]."""
    models = promote(models)
    rows = x[..., None] + jnp.zeros(models.batch_shape)
    return models._each(lambda margin, row: margin._tails_anywhere(row).upper, rows)


_compiled = Kernel(_log_tails, hasty=True)


class FarTails(NamedTuple):
    """Each field is [series]."""

    thresholds: Floats  # infinite where the draws are left as they are
    means: Floats  # of the excesses over them

    @classmethod
    def of(cls, models: Joint, tails: Heaviness, thresholds: Floats) -> "FarTails":
        """`tails` are those of the mixture of `models`."""
        # Heavy gains could cancel the losses, and then the excesses would only add noise.
        chosen = (tails.upper_rate[0] == 0) & (tails.upper_index[0] > 1) & (thresholds > 0)
        chosen &= (thresholds < 1e150) & np.isinf(tails.lower_index).all()
        if not chosen.any() or draws_rows(models):  # whose draws never reach that far
            return cls(np.full(len(chosen), np.inf), np.zeros(len(chosen)))
        start = np.where(chosen, thresholds, 1)
        logs = np.asarray(_compiled(models, start[:, None] * np.exp(_LOGS)))
        heights = np.exp(logs + _LOGS[:, None]).mean(2)
        # Beyond the last point, a tail is a plain power.
        rest = heights[:, -1] / np.where(chosen, tails.upper_index[0] - 1, np.inf)
        means = np.where(chosen, start * (heights @ _WEIGHTS + rest), 0)
        return cls(np.where(chosen, thresholds, np.inf), means)
