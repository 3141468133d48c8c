"""The choice among the ways to draw, for a model and for what is held."""

from collections.abc import Callable
from typing import Any, TypeVar

from jtail._types import Floats
from jtail.joint import Joint
from jtail.margins._base import Heaviness
from jtail.risk._draws import Draws
from jtail.risk._driven import MOST_DRIVERS, Driven, drivers_of
from jtail.risk._heavy_tails import caps_of
from jtail.risk._holders import Holder, Revaluer
from jtail.risk._rows import Rows, has_only_rows
from jtail.risk._settings import Settings
from jtail.risk._valuation import NotFinite

T = TypeVar("T")


def kind_of_draws(models: Joint, settings: Settings, mixed: bool = False) -> type[Draws]:
    """It refuses a `sampling` that the user named and the model cannot have."""
    if not mixed and has_only_rows(models, settings.horizon):
        return Rows
    drivers = 0 if settings.sampling == "plain" else drivers_of(models, settings.horizon)
    if 0 < drivers <= MOST_DRIVERS:
        return Driven
    if settings.sampling in ("auto", "plain"):
        return Draws
    cause = (
        f"a draw may take {MOST_DRIVERS:,} random numbers at most, and here it takes {drivers:,}"
        if drivers
        else f"this {type(models.copula).__name__} copula draws by picking rows or factors"
    )
    raise ValueError(f"sampling={settings.sampling!r} cannot serve: {cause}; use 'auto' or 'plain'")


def holder_of(exposures: Floats, tails: Heaviness, settings: Settings) -> Holder:
    if function := settings.function:
        return Revaluer(function, function.growth.caps(tails, settings.max_return))
    return Holder(exposures, caps_of(tails, settings))


def draws_for(
    holder: Holder,
    models: Joint,
    tails: Heaviness,
    settings: Settings,
    mixed: bool = False,
    first: int = 0,
) -> Draws:
    """Ready to be sampled. The other arguments are those of `Draws`."""
    kind = kind_of_draws(models, settings, mixed)
    draws = kind(models, caps_of(tails, settings), settings, mixed, first)
    if isinstance(draws, Driven):
        draws.aim(holder)
    return draws


def or_plain(simulate: Callable[..., T]) -> Callable[..., T]:
    """Wrap simulate(settings, ...): under "auto", plain draws take over if a function overflows.

    Aimed draws go thousands of times farther into the tails, which a pricing formula may not bear.
    """

    def run(settings: Settings, *args: Any, **options: Any) -> T:
        try:
            return simulate(settings, *args, **options)
        except NotFinite:
            if settings.sampling != "auto":
                raise
        return simulate(settings._replace(sampling="plain"), *args, **options)

    return run
