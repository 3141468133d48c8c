"""The loss of a book of loans."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from jtail._arguments import as_floats
from jtail._result import Columns, percent
from jtail._types import Floats, Ints

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class CreditLoss(Columns):
    """The loss of a book of loans in one period, in the exposures' money.

    Attributes
    ----------
    var, es : array [level]
        Value at risk and expected shortfall, as positive losses.
    expected_loss : float
        The sum of pd x exposure x lgd, which is exact.
    levels : array [level]
        The confidence levels.
    description : str
        The book, the copula and the method.
    notes : tuple of str
        The warnings that the calculation gave.
    """

    var: Floats
    es: Floats
    expected_loss: float
    levels: Floats

    _shown: ClassVar[tuple[str, ...]] = ("var", "es", "economic_capital")

    @property
    def economic_capital(self) -> Floats:
        """VaR less the expected loss, as [level]."""
        return self.var - self.expected_loss

    def _columns(self) -> dict[str, Any]:
        return {"level": self.levels} | super()._columns()


class PortfolioLoss(CreditLoss):
    """The simulated loss of a book of loans in one period, in the exposures' money.

    Attributes
    ----------
    var, es : array [level]
        Value at risk and expected shortfall, as positive losses.
    expected_loss : float
        The sum of pd x exposure x lgd, which is exact.
    levels : array [level]
        The confidence levels.
    var_stderr, es_stderr : array [level]
        The simulation's standard errors. That of economic capital is that of VaR.
    contributions : array [loan, level]
        Each loan's mean loss in the tail. They sum to ES.
    losses : array [draw]
        The simulated losses, in rising order.
    weights : array [draw]
        The probability that each of them stands for.
    loans : pandas.Index or array [loan]
        The loans' labels, or else their numbers.
    model : str
        The copula and its shape, in words.
    description : str
        The book, the copula and the method.
    notes : tuple of str
        The warnings that the calculation gave.
    """

    var_stderr: Floats
    es_stderr: Floats
    contributions: Floats
    losses: Floats
    weights: Floats
    loans: pd.Index | Ints
    model: str

    _shown = ("var", "var_stderr", "es", "es_stderr", "economic_capital")

    def tail_probability(self, loss: ArrayLike) -> Floats:
        """The chance of losing more than a given amount, from the weighted draws.

        Parameters
        ----------
        loss : float or array
            In the exposures' money.

        Returns
        -------
        float or array
            In the shape of `loss`. It is 0 beyond the largest draw.
        """
        beyond = np.r_[self.weights[::-1].cumsum()[::-1], 0]
        places = np.searchsorted(self.losses, as_floats(loss, "loss") * (1 + 1e-12), "right")
        return np.minimum(beyond[places], 1)[()]

    def contribution_frame(self) -> pd.DataFrame:
        """Each loan's part of ES.

        Returns
        -------
        pandas.DataFrame
            A row for each loan, and a column for each level, such as "ES 99%".
        """
        import pandas as pd

        return pd.DataFrame(
            self.contributions, self.loans, [f"ES {percent(p)}" for p in self.levels]
        )

    def plot(self, ax: Axes | None = None) -> Figure:
        """The chance of passing each loss; see `jtail.plot.loss_tails`.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from jtail import plot

        return plot.loss_tails(self, ax)
