"""Selecting and fitting vines, and the workflows that take them."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
import pyvinecopulib as pv
from scipy import stats
from vines import LINKS, PATH, gaussian_vine, partial, path_of

import jtail
from jtail import copulas as c
from jtail import risk
from jtail.cli import main
from jtail.dependence import pseudo_observations

from support import CORR3, close, compilations, random_correlation, shared

pytestmark = pytest.mark.xdist_group("vine fits")
FEW = ["independence", "gaussian", "gumbel"]
TRUE = path_of(c.Rotated(c.Gumbel(2.0), 90), c.Gumbel(2.5), c.Gaussian(0.3))
CORR = random_correlation(5)
from_peer = c.Vine.from_pyvinecopulib
PEERS = ["indep", "gaussian", "student", "clayton", "gumbel", "frank", "joe", "bb1", "bb7", "tawn"]


@cache
def drawn(rows=1000, seed=1):
    return TRUE.to_pyvinecopulib().sample(rows, seeds=[seed])


def normal_rows(corr, rows, seed=0):
    return np.random.default_rng(seed).multivariate_normal(np.zeros(len(corr)), corr, rows)


def peer_fit(u, families, **options):
    chosen = [getattr(pv.BicopFamily, name) for name in families]
    controls = pv.FitControlsVinecop(family_set=chosen, num_threads=2, **options)
    return pv.Vinecop.from_data(u, controls=controls)


def shape_of(vine):
    return {(frozenset(pair), given) for pair, given, _ in vine.edges}


def test_selection_finds_the_structure_families_and_parameters():
    fit = jtail.fit_copula(drawn(), "vine", families=FEW)
    assert sorted(fit.model.to_frame().family) == ["gaussian", "gumbel", "gumbel90"]
    assert (fit.n_params, fit.converged, fit.notes) == (3, True, ())
    for key, value in TRUE.get_args().items():
        assert abs(fit.params[f"copula.{key}"] - value) < 3 * fit.stderr[f"copula.{key}"] < 0.3
    close(fit.loglik, fit.model.to_pyvinecopulib().loglik(drawn()), 1e-8)
    assert "parameters (stderr)" in fit.summary()


@pytest.mark.parametrize("criterion", ["aic", "bic"])
def test_selection_agrees_with_pyvinecopulib(criterion):
    u = pseudo_observations(
        np.exp(normal_rows(random_correlation(7), 400)).cumsum(1) ** [-1, *[1] * 6]
    )
    u = pseudo_observations(u + normal_rows(np.eye(7), 400, 1) / 2)
    fit = jtail.fit_copula(u, "vine", families=FEW, criterion=criterion)
    peer = peer_fit(u, ["indep", *FEW[1:]], selection_criterion=criterion, preselect_families=False)
    assert shape_of(fit.model.truncate(3)) == shape_of(from_peer(peer).truncate(3))
    close(getattr(fit, criterion), getattr(peer, criterion)(u), 1e-4)


def test_a_given_structure_truncation_or_vine_is_kept():
    frame, star = pd.DataFrame(drawn(), columns=list("abc")), [(("a", "b"), ()), (("A", 2), ())]
    fit = jtail.fit_copula(frame, "vine", families=FEW, structure=star)
    assert [edge.pair for edge in fit.model.edges] == [(0, 1), (0, 2)]
    assert jtail.fit_copula(frame, "vine", families="gumbel90", truncate=1).n_params == 2
    named = c.Vine(TRUE.edges, names=list("abc"))
    fit = jtail.fit_copula(frame[list("cab")], named, fixed={"copula.a,c.rho": 0.25})
    close(list(fit.params.values()), [2, 2.5, 0.25], 0.08)
    assert (fit.n_params, fit.stderr["copula.a,c.rho"]) == (2, 0)


def test_weights_count_as_repeated_rows():
    counts = np.random.default_rng(0).integers(0, 3, 300)
    x = stats.norm.ppf(drawn()[:300])
    weighted = jtail.fit(x, "vine", "normal", families=FEW, weights=counts)
    repeated = jtail.fit(x.repeat(counts, 0), "vine", "normal", families=FEW)
    assert list(weighted.params) == list(repeated.params)
    close(list(weighted.params.values()), list(repeated.params.values()), 1e-5)


def test_mle_of_gaussian_pairs_is_the_normal_laws_with_its_errors():
    x = normal_rows(CORR, 500)
    fit, corr = jtail.fit(x, gaussian_vine(CORR), "normal", "mle"), np.corrcoef(x.T)
    rhos = np.array([partial(corr, *link) for link in LINKS])
    close(list(fit.params.values())[:10], rhos, 1e-5)
    close(list(fit.stderr.values())[:10], (1 - rhos**2) / 500**0.5, 1e-4)
    u = stats.norm.cdf(x)
    whole, plain = (jtail.fit_copula(u, own, "mle") for own in (gaussian_vine(CORR), "gaussian"))
    close(whole.loglik, plain.loglik)
    close(whole.stderr["copula.3,0.rho"], plain.stderr["copula.corr"][3, 0], 1e-4)
    assert jtail.fit_copula(u, gaussian_vine(CORR)).loglik < whole.loglik - 1e-4


@pytest.mark.parametrize("method", ["ifm", "pseudo"])
def test_errors_of_the_stages_reach_the_normal_bound(method):
    """Both estimators are efficient here. An edge's own information would be up to 30% smaller."""
    corr = np.array([[1, 0.9, 0.9], [0.9, 1, 0.7], [0.9, 0.7, 1]])
    fit = jtail.fit(normal_rows(corr, 20_000), gaussian_vine(corr, PATH), "normal", method)
    rhos = np.array([partial(corr, *link) for link in PATH])
    close(list(fit.stderr.values())[:3], (1 - rhos**2) / 20_000**0.5, 0.04)


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", ["ifm", "pseudo", "mle"])
def test_errors_match_the_scatter_of_estimates(method):
    rows = (stats.norm.ppf(drawn(500, seed)) for seed in range(300))
    fits = [jtail.fit(x, TRUE, "normal", method) for x in rows]
    estimates, errors = (
        np.array([list(getattr(fit, field).values())[:3] for fit in fits])
        for field in ("params", "stderr")
    )
    close(errors.mean(0), estimates.std(0), 0.12)


def test_independent_data_give_a_vine_with_no_parameters():
    x = normal_rows(np.eye(3), 300, 1)
    fit = jtail.fit(x, "vine", "normal", families=FEW, criterion="bic")
    assert (fit.n_params, fit.copula_loglik) == (6, 0)
    close(fit.stderr["x0.loc"], x[:, 0].std() / 300**0.5, 1e-4)
    found = jtail.value_at_risk(fit, np.ones(3), pnl="linear")
    close(found.var, 2.326 * np.sqrt(x.var(0).sum()) - x.mean(0).sum(), 0.03)


@pytest.mark.parametrize(
    ("family", "note"), [("gaussian", "did not converge"), ("gumbel", "ended on a boundary")]
)
def test_a_near_copy_of_a_series_is_not_taken_for_independent(family, note):
    x = normal_rows(np.eye(2), 3000) @ [[1, 1], [0, 1e-6]]
    x[:2, 1] = x[0, 0] + [1e-9, -1e-9]  # so that the two orders differ
    x[1, 0] = x[0, 0] + 1e-9
    with pytest.warns(jtail.JtailWarning, match=note):
        fit = jtail.fit(x, "vine", "normal", families=["independence", family])
    assert fit.model.copula.to_frame().tau[0] > 0.999


def test_a_saved_vine_comes_back_whole(tmp_path):
    fit = jtail.fit(pd.DataFrame(stats.norm.ppf(drawn()), columns=list("abc")), TRUE, "normal")
    fit.save(tmp_path / "fit.json")
    assert jtail.load(tmp_path / "fit.json").summary() == fit.summary()
    jtail.save(gaussian_vine(CORR3, PATH, order=[2, 1, 0]), tmp_path / "vine.json")
    assert jtail.load(tmp_path / "vine.json").order == (2, 1, 0)


def test_compare_counts_the_selected_parameters():
    ranking = jtail.compare(drawn(), ["gaussian", "vine"], None, "pseudo", families=FEW)
    assert ranking.names == ("vine", "gaussian")
    close(
        ranking.aic[0],
        6 - 2 * ranking.best.model.to_pyvinecopulib().loglik(pseudo_observations(drawn())),
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"copula": "gumbel", "truncate": 2}, "truncate applies only where a vine is selected"),
        ({"copula": TRUE, "families": FEW}, "pass it as `structure`"),
        ({"families": ["gumble"]}, "unknown copula 'gumble'"),
        ({"families": []}, "families is empty"),
        ({"families": ["comonotone"]}, "has no density"),
        ({"truncate": 0}, "truncate must be"),
        ({"criterion": "mbic"}, "criterion must be"),
        ({"structure": "dvine"}, "structure must be a Vine"),
        ({"structure": LINKS}, r"edge \(3, 0\) given \(\) has 3, but there are only 3"),
        ({"structure": gaussian_vine(CORR)}, "the vine has 5 variables"),
        ({"method": "tau"}, "fitted by likelihood"),
        ({"fixed": {"copula.df": 4}}, "no parameters until it is selected"),
        ({"correlation": "dcc"}, "needs a copula with a correlation matrix"),
    ],
)
def test_bad_choices_name_their_cause(options, message):
    with pytest.raises(ValueError, match=message):
        jtail.fit(stats.norm.ppf(drawn()), **{"copula": "vine"} | options)


def test_workflows_that_cannot_take_a_vine_say_so():
    for call in (jtail.goodness_of_fit, jtail.inference.estimate):
        with pytest.raises(ValueError, match="a vine can be fitted by"):
            call(drawn(), "vine")
    counts = stats.poisson(3).ppf(drawn())
    with pytest.raises(ValueError, match="cannot be ranked together"):
        jtail.compare(counts, ["vine", "gaussian"], "poisson")


@pytest.mark.slow
def test_discrete_columns_have_pyvinecopulibs_likelihood():
    law, u = stats.poisson(3), drawn(400).copy()
    counts, lower = law.ppf(u[:, 1:]), u.copy()
    u[:, 1:], lower[:, 1:] = law.cdf(counts), law.cdf(counts - 1)
    fit = jtail.fit_copula(u, TRUE, lower=lower)
    peer = fit.model.to_pyvinecopulib()
    peer.var_types = ["c", "d", "d"]
    close(fit.loglik, peer.loglik(np.c_[u, lower]), 1e-5)
    peer.fit(np.c_[u, lower])
    close(*(np.sort([*own.get_args().values()]) for own in (fit.model, from_peer(peer))), 1e-5)


@pytest.mark.slow
def test_wide_intervals_warn_only_where_a_later_tree_is_given_them():
    def with_zeros(column, share):
        u = drawn(400)
        zero = (u < share) & (np.arange(3) == column)
        return jtail.fit_copula(np.where(zero, share, u), TRUE, lower=np.where(zero, 0, u))

    assert with_zeros(0, 0.8).notes == with_zeros(1, 0.1).notes == ()
    with pytest.warns(jtail.JtailWarning, match="given 'x1', whose intervals are wide"):
        with_zeros(1, 0.8)


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", ["ifm", "mle", "pseudo"])
def test_counts_and_censored_columns_recover_the_vine(method):
    u = drawn(1500)
    x = np.c_[stats.lognorm(1).ppf(u[:, 0]), stats.poisson(8).ppf(u[:, 1]), stats.norm.ppf(u[:, 2])]
    censored = np.c_[x[:, 0] > 2, np.zeros((1500, 2), bool)]
    x[:, 0] = np.minimum(x[:, 0], 2)
    laws = ["lognormal", "poisson", "normal"]
    fit = jtail.fit(x, "vine", laws, method, censored=censored, families=FEW)
    assert fit.converged
    assert "pairwise" not in fit.description
    for key, value in TRUE.get_args().items():
        assert abs(fit.params[f"copula.{key}"] - value) < 3 * fit.stderr[f"copula.{key}"] < 0.3
    if method != "mle":
        spread = fit.bootstrap(60).stderr
        close([fit.stderr[key] / spread[key] for key in list(fit.params)[:3]], 1, 0.3)
    close(risk.aggregate(fit, draws=100_000).mean, np.exp(0.5) + 8, 0.05)


@pytest.mark.slow
def test_a_backtest_selects_on_schedule_and_never_looks_ahead():
    prices = pd.DataFrame(np.exp(np.cumsum(stats.norm.ppf(drawn()[:400]) / 100, 0)))
    options = {"copula": "vine", "margins": "normal", "families": FEW, "window": 200}
    test = jtail.backtest(prices, **options, reselect_every=60, draws=4000)
    assert "selected every 60 rows" in test.description
    assert (test.failed, len(test.params)) == (0, 6)
    with compilations() as seen:
        shorter = jtail.backtest(prices[:330], **options, reselect_every=60, draws=4000)
    assert not seen
    close(shorter.var, test.var[:129], 1e-6)
    known = jtail.backtest(prices, copula=TRUE, margins="normal", window=200, draws=4000)
    close(test.var.mean(), known.var.mean(), 0.03)
    close(known.params["copula.1,2.theta"].mean(), 2.5, 0.15)


@pytest.mark.exhaustive
def test_nuts_agrees_with_the_likelihood():
    best, fit = (jtail.fit_copula(drawn(), TRUE, method) for method in ("mle", "nuts"))
    assert fit.converged
    for key, error in best.stderr.items():
        close(fit.params[key], best.params[key], 0, error / 4)
        close(fit.stderr[key], error, 0.1)


@pytest.mark.slow
def test_the_command_line_fits_saves_and_reuses_a_vine(tmp_path, capsys):
    saved, picture = str(tmp_path / "vine.json"), tmp_path / "vine.png"
    flags = ["--demo", "--columns", "USD,GBP,JPY", "--window", "500", "--copula", "vine", "--json"]
    choices = ["--families", ",".join(FEW), "--margins", "normal"]
    assert not main(
        ["fit", *flags, *choices, "--truncate", "1", "--save", saved, "--plot", str(picture)]
    )
    first = json.loads(capsys.readouterr().out)["edges"]
    assert [edge["tree"] for edge in first] == [1, 1]
    assert picture.read_bytes().startswith(b"\x89PNG")
    assert not main(["var", *flags, *choices, "--structure", saved, "--criterion", "bic"])
    again = json.loads(capsys.readouterr().out)["fit"]["edges"]
    assert [edge["pair"] for edge in again] == [edge["pair"] for edge in first]
    assert not main(["fit", *flags, *choices, "--no-errors", "--compare", "gaussian"])
    assert len(json.loads(capsys.readouterr().out)["comparison"]) == 2


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "pair",
    [c.Rotated(c.Tawn(4.0, 0.25, 0.9), 90), c.BB1(1.0, 1.6), c.Rotated(c.BB7(2.5, 0.6), 270)],
)
def test_all_the_usual_families_are_told_apart(pair):
    vine = path_of(pair, c.StudentT(0.8, 3.0), c.Frank(1.5))
    fit = jtail.fit_copula(vine.to_pyvinecopulib().sample(5000, seeds=[1]), "vine", structure=PATH)
    assert list(fit.model.to_frame().family) == list(vine.to_frame().family)
    close(list(fit.params.values()), list(vine.get_args().values()), 0.2)


@pytest.mark.exhaustive
@pytest.mark.parametrize("weights", [(0.02, 1.0), (1.0, 0.05)])
def test_a_ridge_that_is_slow_to_find_is_not_given_up(weights):
    u = c.Vine([((0, 1), (), c.Tawn(3.0, *weights))]).to_pyvinecopulib().sample(30_000, seeds=[1])
    close(list(jtail.fit_copula(u, "vine").params.values()), [3, *weights], 0.1)


@pytest.mark.exhaustive
def test_twenty_german_shares_fit_as_well_as_in_pyvinecopulib():
    prices = pd.read_csv(shared("german_stocks_1974_1996.csv"), index_col=0)
    returns = np.diff(np.log(prices.to_numpy()), axis=0)
    u, unseen = map(pseudo_observations, (returns[-4000:-2000], returns[-2000:]))
    fit, peer = jtail.fit_copula(u, "vine"), peer_fit(u, PEERS)
    assert fit.aic < peer.aic(u) * 0.997
    # The peer's density is NaN on a few rows.
    gains = fit.model.log_prob(unseen) - (theirs := np.log(peer.pdf(unseen)))
    assert np.nansum(gains) > -0.003 * np.nansum(theirs)


@pytest.mark.exhaustive
def test_a_hundred_series_compile_no_more_than_twenty():
    x = normal_rows(0.4 + 0.6 * np.eye(100), 500) / np.random.default_rng(1).gamma(9, 1, (500, 1))
    jtail.fit_copula(pseudo_observations(x[:, :20]), "vine", families=FEW, truncate=3)
    with compilations() as seen:
        fit = jtail.fit_copula(pseudo_observations(x), "vine", families=FEW, truncate=3)
    assert (len(seen), len(fit.model.edges)) == (0, 99 + 98 + 97)
