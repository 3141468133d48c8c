"""Claims to try things on."""

from typing import TYPE_CHECKING

import numpy as np

from jtail._arguments import as_count, as_seed

if TYPE_CHECKING:
    import pandas as pd


def demo_claims(claims: int = 1500, seed: int = 0) -> "pd.DataFrame":
    """Generated liability claims, of no real insurer.

    Losses are lognormal and expenses Weibull, under a Gumbel copula with a theta of 1.5.

    Parameters
    ----------
    claims : int
        The number of rows.
    seed : int
        Of the random draws.

    Returns
    -------
    DataFrame
        "loss", cut off at its policy's "limit"; "expense"; and "censored", where it was cut off.
    """
    import pandas as pd
    from scipy.special import ndtri_exp

    rng, count = np.random.default_rng(as_seed(seed)), as_count(claims, "claims")
    # Minus the log of the copula's value is one wait, or with a chance of 1 / theta two.
    waits = rng.gamma(1 + (rng.uniform(size=count) < 1 / 1.5))
    logs = -waits * rng.dirichlet([1, 1], count).T ** (1 / 1.5)
    loss, limit = (
        np.ceil(np.exp(9.4 + 1.6 * ndtri_exp(logs[0]))),
        rng.choice([1e5, 5e5, 1e6], count),
    )
    expense = np.ceil(1e4 * (-np.log(-np.expm1(logs[1]))) ** (1 / 0.75))
    columns = {"loss": np.minimum(loss, limit), "expense": expense, "limit": limit}
    return pd.DataFrame(columns | {"censored": loss >= limit})
