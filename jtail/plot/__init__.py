"""Matplotlib views of results. Each function returns its figure."""

from jtail.plot._backtest import backtest, parameters

__all__ = ["backtest", "parameters"]
