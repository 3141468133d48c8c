"""What the report's sections work from, and what each gives back."""

from argparse import Namespace
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

import jtail
from jtail._result import listed
from jtail._types import is_dated

_KEPT = 0.8  # the share of the longest history that a series must have, to be studied jointly


class Study(NamedTuple):
    options: Namespace
    prices: Any  # with NaN where a series has none
    forecast: Any

    @property
    def returns(self) -> Any:
        """Each series' log returns between its own prices, with NaN where it has no price."""
        logs = np.log(self.prices)
        return (logs - logs.ffill().shift()).iloc[1:]

    def common(self) -> tuple[Any, list[str]]:
        """Returns over the rows that series share, and a note on any that are left out.

        A short series is left out, rather than cut the history of the others.
        """
        counts = self.prices.count()
        long = counts >= min(_KEPT * counts.max(), counts.nlargest(2).min())
        note = f"too short to study beside the others: {listed(list(counts.index[~long]))}"
        return jtail.log_returns(self.prices.loc[:, long].dropna()), [note] * (not long.all())

    @property
    def unit(self) -> str:
        dated = is_dated(self.prices.index)
        step = self.prices.index.to_series().diff().median() if dated else None
        return "day" if step == np.timedelta64(1, "D") else "period"

    def money(self, amount: float) -> str:
        """An amount as text: a percentage under the default weights, which sum to 1."""
        if not self.options.weights and not self.options.units:
            return f"{amount:.2%}"
        return f"{amount:,.0f}" if abs(amount) >= 1000 else f"{amount:.4g}"


class Section(NamedTuple):
    finding: str  # for the summary
    parts: list[str]
    notes: Sequence[str] = ()
