"""Generated gauge records, to try things on."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from jtail._arguments import as_seed

if TYPE_CHECKING:
    import pandas as pd

_A_YEAR = 12  # the mean number of storms
_THETA = 1.5  # of the Gumbel copula that joins a storm's two peaks
_RISE_AND_FALL = (0.5, 1.0, 0.6)  # over three days


def demo_gauges(seed: int = 0) -> pd.DataFrame:
    """Fifty years of generated daily records at a river's mouth.

    Twelve storms come in an average year, and the river peaks a day after the sea. Their peaks have
    the laws GPD(150, 90, 0.1) and GPD(0.3, 0.22, -0.1), and a Gumbel copula with theta = 1.5.

    Parameters
    ----------
    seed : int
        Another seed gives another record from the same laws.

    Returns
    -------
    pandas.DataFrame
        `flow` in m3/s and `surge` in m, for each day from October 1969 to September 2019.

    Examples
    --------
    >>> from jtail import extremes
    >>> gauges = extremes.demo_gauges()
    >>> gauges.shape, list(gauges.columns)
    ((18262, 2), ['flow', 'surge'])
    """
    import pandas as pd

    rng, dates = np.random.default_rng(as_seed(seed)), pd.date_range("1969-10-01", "2019-09-30")
    days = rng.integers(1, len(dates) - 2, rng.poisson(50 * _A_YEAR))
    first, second, share = rng.uniform(size=(3, len(days)))
    log_cdf = np.log(first * np.minimum(_THETA * second, 1))
    above = -np.expm1(log_cdf * np.stack([share, 1 - share]) ** (1 / _THETA))
    peaks = {"flow": 150 + 900 * (above[0] ** -0.1 - 1), "surge": 2.5 - 2.2 * above[1] ** 0.1}
    calm = {"flow": rng.gamma(8, 8, len(dates)), "surge": rng.normal(0, 0.08, len(dates))}
    for lag, name in ((1, "flow"), (0, "surge")):
        for step, height in enumerate(_RISE_AND_FALL, -1):
            np.maximum.at(calm[name], days + lag + step, height * peaks[name])
    return pd.DataFrame(calm, dates.rename("date")).round({"flow": 1, "surge": 3})
