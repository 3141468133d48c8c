"""Losses from loans that default together."""

from jtail.credit._exact import homogeneous_loss, large_portfolio_loss
from jtail.credit._irb import (
    CapitalComparison,
    compare_capital,
    demo_loans,
    irb_capital,
    irb_loading,
)
from jtail.credit._losses import portfolio_loss
from jtail.credit._pairs import default_correlation, joint_default_probability
from jtail.credit._results import CreditLoss, PortfolioLoss

__all__ = [
    "CapitalComparison",
    "CreditLoss",
    "PortfolioLoss",
    "compare_capital",
    "default_correlation",
    "demo_loans",
    "homogeneous_loss",
    "irb_capital",
    "irb_loading",
    "joint_default_probability",
    "large_portfolio_loss",
    "portfolio_loss",
]
