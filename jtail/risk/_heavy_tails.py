"""What heavy tails do to losses: which returns are capped, and which moments are infinite."""

from typing import Any

import jax
import numpy as np

from jtail._arrays import namespace
from jtail._batches import to_host
from jtail._types import Floats
from jtail.joint import Joint
from jtail.margins._base import Heaviness
from jtail.margins._foreign import as_margin
from jtail.risk._quantiles import Measures
from jtail.risk._settings import Settings
from jtail.volatility import GarchJoint

_LARGE_SHARE = 0.1  # of ES from capped draws, above which the cap is warned of


@np.errstate(divide="ignore")
def heaviness(models: Joint, horizon: int, cases: int = 1) -> Heaviness:
    """[case, series], of returns summed over the horizon; for one model, or one for each case."""
    each = [as_margin(law)._heaviness() for law in models._laws]
    xp, shared = namespace(*jax.tree.leaves(each)), not isinstance(models.margins, list)

    def joined(*values: Any) -> Any:
        if shared:
            return xp.broadcast_to(values[0], (cases, models.dim))
        return xp.stack([xp.broadcast_to(value, cases) for value in values], 1)

    tails = jax.tree.map(joined, *each)
    # Over several days, a variance that feeds on its own shocks leaves E exp(X) infinite.
    feeds = isinstance(models, GarchJoint) and models.garch and horizon > 1
    return tails._replace(upper_rate=xp.zeros_like(tails.upper_rate)) if feeds else tails


def heaviness_of_cases(models: Joint, horizon: int, mixed: bool = False) -> Heaviness:
    """`heaviness` on the host, of models with the cases first; if `mixed`, of their mixture."""
    tails = to_host(heaviness(models, horizon, len(jax.tree.leaves(models)[0])))
    return Heaviness(*(field.min(0, keepdims=True) for field in tails)) if mixed else tails


def caps_of(tails: Heaviness, settings: Settings, xp: Any = np) -> Any:
    """The cap on each log return: `max_return` where E exp(X) is infinite, else none."""
    return xp.where((tails.upper_rate <= 1) & (not settings.linear), settings.max_return, np.inf)


def infinite_moments(
    order: int, exposures: Any, tails: Heaviness, settings: Settings, xp: Any = np
) -> Any:
    """[case, portfolio, 1]: whether the loss has no moment of this order in its upper tail."""
    if settings.function:
        lacking = settings.function.growth.lacks_moment(order, tails, settings.max_return, xp)
        return lacking.any((1, 2))[:, None, None]
    if settings.linear:
        short, long = tails.upper_index <= order, tails.lower_index <= order
    else:
        short = (tails.upper_rate <= order) & xp.isinf(caps_of(tails, settings, xp))
        long = xp.zeros_like(short)
    return (((exposures < 0) & short[:, None]) | ((exposures > 0) & long[:, None])).any(
        -1, keepdims=True
    )


def with_infinities(
    found: Measures, exposures: Floats, tails: Heaviness, settings: Settings
) -> Measures:
    """No sample shows that a mean or a variance is infinite."""
    no_mean, no_variance = (infinite_moments(order, exposures, tails, settings) for order in (1, 2))
    return found._replace(
        es=np.where(no_mean, np.inf, found.es),
        es_stderr=np.where(no_variance, np.inf, found.es_stderr),
    )


def noise_notes(found: Measures) -> list[str]:
    """A note where ES rests on a few draws, as when a loss grows in several variables at once."""
    with np.errstate(invalid="ignore"):
        noisy = np.isfinite(found.es_stderr) & (found.es_stderr > 0.2 * (found.es - found.var))
        noisy &= found.es_stderr > 0.1 * abs(found.es)
    note = (
        "ES rests on a few very large draws, so it is rough and may be infinite; add draws to see"
    )
    return [note] * bool(noisy.any())


def cap_notes(capped_share: Floats, settings: Settings) -> list[str]:
    """A note where much of any portfolio's ES comes from capped draws."""
    if not (capped_share > _LARGE_SHARE).any():
        return []
    return [
        f"up to {capped_share.max():.0%} of ES comes from simulated log returns that were capped at"
        f" max_return = {settings.max_return:.3g}; for such short positions, ES reflects that cap"
    ]
