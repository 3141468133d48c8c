"""Joint tail risk on JAX: how bad can things get together?"""

import importlib
import time as _time
from typing import TYPE_CHECKING, Any

from jtail import _collector

__version__ = "0.1.0"
_IMPORTED_AT = _time.time()

if TYPE_CHECKING:
    from jtail import (
        changepoint,
        copulas,
        credit,
        dependence,
        elliptical,
        extremes,
        inference,
        io,
        margins,
        plot,
        risk,
        special,
        volatility,
    )
    from jtail._result import JtailWarning
    from jtail.inference import (
        compare,
        fit,
        fit_copula,
        fit_elliptical_garch,
        fit_garch,
        fit_margin,
        goodness_of_fit,
    )
    from jtail.io import demo_prices, differences, load, log_returns, read_prices, read_table, save
    from jtail.joint import Joint
    from jtail.risk import backtest, forecast, value_at_risk

# Names load on first use, so that `jtail --help` and a bad file need not wait for JAX.
_HOMES = {
    "_result": "JtailWarning",
    "inference": "compare fit fit_copula fit_elliptical_garch fit_garch fit_margin goodness_of_fit",
    "io": "demo_prices differences load log_returns read_prices read_table save",
    "joint": "Joint",
    "risk": "backtest forecast value_at_risk",
}
_MODULES = (
    "changepoint copulas credit dependence elliptical extremes inference io margins plot risk"
    " special volatility"
)
__all__ = sorted(" ".join([*_HOMES.values(), _MODULES]).split())


@_collector.collector_paused()
def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names.split():
            globals()[name] = getattr(importlib.import_module(f"jtail.{home}"), name)
            return globals()[name]
    if name in __all__:
        return importlib.import_module(f"jtail.{name}")
    raise AttributeError(f"module 'jtail' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
