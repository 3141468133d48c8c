"""The layout of figures."""

import pandas as pd
from matplotlib import pyplot

import jtail


def test_a_backtest_with_a_long_name_and_many_levels_stays_within_its_figure(prices):
    two, name = prices.iloc[-700:, :2], "Global macro overlay, hedged class of the fund (EUR) " * 2
    weights = pd.DataFrame([[1, 1], [1, -1]], [name, "other"], two.columns)
    levels = [0.9, 0.95, 0.975, 0.99]
    figure = jtail.forecast(two, weights, None, levels, "riskmetrics", 100).backtest.plot()
    figure.canvas.draw()
    [ax] = figure.axes
    for part in (ax.get_legend(), ax.title):
        assert all(figure.bbox.contains(*corner) for corner in part.get_window_extent().corners())
    assert ax.get_position().width > 0.85
    pyplot.close(figure)
