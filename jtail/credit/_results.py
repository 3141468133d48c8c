"""The loss of a book of loans."""

from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from jtail._arguments import as_floats
from jtail._result import Columns, percent
from jtail._types import Floats

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class CreditLoss(Columns):
    """In the exposures' money. Each array has one entry for each level."""

    var: Floats
    es: Floats
    expected_loss: float  # exact
    levels: Floats

    _shown: ClassVar[tuple[str, ...]] = ("var", "es", "economic_capital")

    @property
    def economic_capital(self) -> Floats:
        """VaR less the expected loss."""
        return self.var - self.expected_loss

    def _columns(self) -> dict[str, Any]:
        return {"level": self.levels} | super()._columns()


class PortfolioLoss(CreditLoss):
    """A simulated loss. The error of economic capital is that of VaR."""

    var_stderr: Floats
    es_stderr: Floats
    contributions: Floats  # [loan, level]: each one's mean loss in the tail; they sum to ES
    losses: Floats  # [draw], in rising order
    weights: Floats  # [draw]: the probability that each stands for
    loans: Any  # [loan]: their labels, or else their numbers
    model: str

    _shown = ("var", "var_stderr", "es", "es_stderr", "economic_capital")

    def tail_probability(self, loss: Any) -> Any:
        """The chance of losing more than this."""
        beyond = np.r_[self.weights[::-1].cumsum()[::-1], 0]
        places = np.searchsorted(self.losses, as_floats(loss, "loss") * (1 + 1e-12), "right")
        return np.minimum(beyond[places], 1)[()]

    def contribution_frame(self) -> "pd.DataFrame":
        """One row for each loan, and a column for each level."""
        import pandas as pd

        return pd.DataFrame(
            self.contributions, self.loans, [f"ES {percent(p)}" for p in self.levels]
        )

    def plot(self, ax: Any = None) -> "Figure":
        """The chance of passing each loss; see `jtail.plot.loss_tails`."""
        from jtail import plot

        return plot.loss_tails(self, ax)
