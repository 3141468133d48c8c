from unittest import mock

import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import jtail
from jtail import JtailWarning, copulas, plot
from jtail.risk._quantiles import Measures

from support import close, dem_gbp_reference, shared

QUICK = {"copula": "gaussian", "margins": "normal", "window": 50, "draws": 10_000}


@pytest.fixture
def pair(prices):
    return prices[["USD", "GBP"]].iloc[-151:]


@pytest.mark.parametrize(
    "name", ["gumbel", pytest.param("gumbel180", marks=pytest.mark.exhaustive)]
)
def test_haerdles_exceedance_rates(name, optimised):
    prices, expected = jtail.read_table(shared("dem_gbp_1979_1994.csv")), dem_gbp_reference()
    found = jtail.backtest(
        prices,
        units=expected["units"],
        copula=name,
        margins="normal",
        level=expected["level"],
        fixed={"loc": 0},
        draws=2560,
    )
    assert found.var.shape == (3469, 9, 4)
    assert found.converged.all()
    assert np.abs(100 * found.exceedance_rate - expected[name]["ifm"]["percent"]).mean() < 0.06
    theta = found.params["copula.theta"]
    close(
        [theta.min(), theta.max(), theta.mean(), np.median(theta)],
        expected[name]["ifm"]["theta_min_max_mean_median"],
        1e-4,
    )


def test_each_day_against_the_normal_formula(pair):
    units = np.array([[100, 0], [100, -50]])
    found = jtail.backtest(pair, units=units, level=[0.95, 0.99], pnl="linear", **QUICK)
    returns = np.log(pair).diff().to_numpy()
    assert found.dates.equals(pair.index[51:])
    errors = []
    for day in range(100):
        window, exposure = returns[day + 1 : day + 51], units * pair.to_numpy()[day + 50]
        close(found.params["copula.corr"][day], np.corrcoef(window.T), 0, 1e-6)
        close(found.pnl[day], exposure @ returns[day + 51], 1e-9, 1e-12)
        losses = -window @ exposure.T
        exact = stats.norm.ppf([0.95, 0.99], losses.mean(0)[:, None], losses.std(0)[:, None])
        errors.append((found.var[day] - exact) / found.var_stderr[day])
    # Fresh draws each day: the errors scatter around zero, and do not repeat.
    close(np.mean(errors, 0), 0, 0, 0.4)
    close(np.std(errors, 0), 1, 0.3)
    close(found.exceedance_rate, (-found.pnl[..., None] > found.var).mean(0))
    assert found.to_frame().shape == (400, 5)
    assert found.kupiec.p_value.shape == found.traffic_light.zone.shape == (2, 2)


def test_no_forecast_sees_its_own_day(pair):
    before = jtail.backtest(pair, units=[1, 2], **QUICK)
    close(before.pnl[:, 0], (pair.diff() @ [1, 2]).iloc[51:], 1e-9, 1e-14)
    changed = pair.copy()
    changed.iloc[91, 0] *= 0.9
    after = jtail.backtest(changed, units=[1, 2], **QUICK)
    assert after.dates[40] == pair.index[91]
    close(after.var[:41], before.var[:41], 0)
    assert after.var[41] > 2 * before.var[41]
    assert after.hits[40]


@pytest.mark.parametrize(("copula", "margins"), [("student", "student"), ("gumbel", "normal")])
def test_through_the_francs_jump(prices, copula, margins):
    stretch = prices[["USD", "CHF", "SEK"]].loc[:"2015-02-20"].iloc[-300:]
    found = jtail.backtest(
        stretch, [[1, 1, 1], [0, -1, 0]], None, copula, margins, draws=2000, max_return=0.3
    )
    assert found.converged.all()
    assert np.isfinite(found.es).all()
    assert found.hits[found.dates.get_loc("2015-01-15"), 1, 0]


def fitted_models():
    kinds = "student", ["laplace", "gev"], ["empirical", "normal"], ["normal", "spliced"]
    for volatility in (None, "garch", "gjr", "ewma", "egarch"):
        yield from ({"margins": margins, "volatility": volatility} for margins in kinds)
        yield pytest.param(
            {"margins": "skewstudent", "volatility": volatility}, marks=pytest.mark.exhaustive
        )
    for method in ("mle", "pseudo", "tau"):
        yield {"method": method}
        yield {"method": method, "volatility": "gjr", "correlation": "dcc"}


@pytest.mark.filterwarnings("ignore::jtail.JtailWarning")
@pytest.mark.parametrize("model", list(fitted_models()), ids=lambda own: str([*own.values()]))
def test_a_days_parameters_are_those_of_a_fit_on_its_window(prices, model):
    stretch = prices[["USD", "GBP"]].iloc[2300:2607]
    returns = jtail.log_returns(stretch)
    with mock.patch("jtail.risk._by_model.simulate_cases", side_effect=no_losses):
        found = jtail.backtest(
            stretch, window=300, **{"model": model} if "method" in model else model
        )
    assert found.converged.all()
    for day in (0, 5):
        fit = jtail.fit(returns.iloc[day : day + 300], **model)
        assert list(fit.params) == list(found.params)
        for key, value in fit.params.items():
            close(found.params[key][day], value, 1e-9)


def no_losses(settings, models, exposures, *advance, **others):
    """Simulating would compile a program for each kind of model, and says nothing of the fits."""
    return Measures(*np.zeros((6, len(exposures), 1, 1)))


def test_fixed_values_for_each_day(pair):
    path = np.linspace(-0.9, 0.9, 100)
    found = jtail.backtest(
        pair, [1, 1], fixed={"copula.corr": path, "loc": 0, "scale": 0.01}, pnl="linear", **QUICK
    )
    close(found.params["copula.corr"][:, 0, 1], path, 0)
    close(found.var[:, 0, 0], 0.01 * stats.norm.ppf(0.99) * np.sqrt(2 + 2 * path), 0.07)


def test_failed_windows_are_flagged_counted_and_carried(pair):
    pegged = pair.copy()
    pegged.iloc[60:120, 1] = pegged.iloc[60, 1]
    with pytest.warns(JtailWarning, match="failed on 10 of 100 days.*margin of 'GBP'"):
        found = jtail.backtest(pegged, **QUICK)
    assert np.flatnonzero(~found.converged).tolist() == list(range(60, 70))
    close(found.params["GBP.scale"][60:70], found.params["GBP.scale"][59], 0)
    assert np.isfinite(found.var).all()
    assert "10 failed fits" in repr(found)

    with pytest.warns(JtailWarning, match="first 10 days had none to reuse"):
        late = jtail.backtest(pegged.iloc[60:], **QUICK)
    assert np.isnan(late.var[:, 0, 0]).tolist() == [True] * 10 + [False] * 30
    close(late.exceedance_rate, late.hits.sum() / 30)


def test_plots_and_the_progress_bar(pair, capsys):
    found = jtail.backtest(
        pair.rename(columns={"USD": r"$\a_b$"}), level=0.9, progress=True, **QUICK
    )
    assert "simulating" in capsys.readouterr().err
    pnl, var, marks = found.plot().axes[0].lines
    close(pnl.get_ydata(), found.pnl[:, 0])
    close(var.get_ydata(), -found.var[:, 0, 0])
    close(marks.get_ydata(), found.pnl[found.hits[..., 0]])
    figure = plot.parameters(found)
    figure.canvas.draw()  # which fails if a name is taken for a formula
    assert [ax.get_ylabel() for ax in figure.axes] == ["copula.corr", "margin loc", "margin scale"]
    pyplot.close("all")


def test_copula_plots():
    curve = plot.tail_dependence(copulas.Clayton(2), "lower").axes[0].lines[0]
    u = 1 - curve.get_xdata()
    close(curve.get_ydata(), (2 * u**-2 - 1) ** -0.5 / u)
    close(plot.elliptical_tail_coefficient([0.5]).axes[0].lines[0].get_xydata()[60], [3, 0.3125])
    close(plot.spectral_density(0, 0.0).axes[0].lines[0].get_ydata(), 1 / (2 * np.pi))
    circles = plot.contours([copulas.Independence()] * 3).axes
    radius = np.linalg.norm(circles[2].collections[0].get_paths()[1].vertices, axis=1)
    close(radius, np.sqrt(-2 * np.log(2 * np.pi * 0.01)), 1e-3)
    assert plot.density(copulas.Clayton(2)).axes[0].get_title() == "Clayton(theta=2)"
    with pytest.raises(ValueError, match="two variables"):
        plot.density(copulas.Clayton(2, 3))
    pyplot.close("all")


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda p: p.assign(GBP=1.2), {}, "'GBP' is constant"),
        (lambda p: p.mask(p == p.iloc[7, 1]), {}, "'GBP' has a missing value in row 7"),
        (lambda p: p.mask(p == p.iloc[7, 1], 0), {}, "'GBP' has the non-positive price 0 in row 7"),
        (lambda p: p.iloc[:51], {}, "too few rows.*needs at least 52"),
        (lambda p: p.iloc[::-1], {}, "oldest to newest"),
        (lambda p: p.set_axis(p.index.astype(str)).iloc[::-1], {}, "oldest to newest"),
        (lambda p: p, {"weights": [1, 2, 3]}, "wrong length"),
        (lambda p: p, {"weights": [1, 2], "units": [1, 2]}, "not both"),
        (lambda p: p, {"level": 0.01}, "Did you mean 0.99"),
        (lambda p: p, {"window": 3}, "window must be a whole number, 10 or more"),
        (lambda p: p, {"fixed": {"loc": np.zeros(99)}}, "each of the 100 forecast days"),
    ],
)
def test_errors_name_their_cause(pair, change, options, message):
    with pytest.raises(ValueError, match=message):
        jtail.backtest(change(pair), **(QUICK | options))
