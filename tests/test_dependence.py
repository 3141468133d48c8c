import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jtail
from jtail import dependence
from jtail.dependence._correlation import weighted_tau
from jtail.dependence._ranks import uniform_ranks

from support import close


def tied(seed, rows=60, columns=3):
    rng = np.random.default_rng(seed)
    return np.round(rng.normal(size=(rows, columns)) + rng.normal(size=(rows, 1)), seed % 3)


def test_known_answers():
    close(dependence.pseudo_observations([0, 5, 0, 2]), [0.3, 0.8, 0.3, 0.6])
    close(dependence.pseudo_observations([2, 0, 5, 0]), [0.6, 0.3, 0.8, 0.3])
    close(dependence.kendall_tau({"a": [1, 1, 2, 3, 3], "b": [1, 2, 2, 3, 4]})[0, 1], 0.824957911)
    close(dependence.kendall_tau(np.c_[np.arange(70_000), np.arange(70_000)]), 1, 1e-12)


def test_names_and_dates_are_kept(returns):
    u = dependence.pseudo_observations(returns)
    pd.testing.assert_frame_equal(u, returns.rank() / (len(returns) + 1))


@pytest.mark.parametrize(
    "function", [dependence.pseudo_observations, dependence.kendall_tau, dependence.spearman_rho]
)
def test_missing_values_and_constant_columns_are_named(function):
    with pytest.raises(ValueError, match="'b' has a missing value in row 1"):
        function({"a": [1, 2, 3], "b": [1, np.nan, 2]})
    with pytest.raises(ValueError, match="'b' is constant"):
        function({"a": [1, 2, 3], "b": [4, 4, 4]})


@given(st.integers(0, 10_000))
def test_against_counting_all_pairs(seed):
    x = tied(seed)
    close(dependence.spearman_rho(x), stats.spearmanr(x).statistic, 1e-12, 1e-14)
    u = stats.rankdata(x, axis=0) / 61
    close(dependence.empirical_copula(x), (u[:, None] >= u).all(-1).mean(1))

    counts = np.random.default_rng(seed).integers(1, 4, 60)
    tau, influence = weighted_tau(x.T, counts / counts.sum())
    close(tau, dependence.kendall_tau(np.repeat(x, counts, 0)), 1e-12, 1e-14)
    nudged = (1 - 1e-6) * counts / counts.sum() + 1e-6 * np.eye(60)[7]
    close(
        influence[:, 7], (weighted_tau(x.T, nudged)[0] - tau)[np.triu_indices(3, 1)] / 1e-6, 0, 1e-4
    )


def test_empirical_copula_over_several_blocks():
    x, points = tied(2, 5000), np.random.default_rng(0).random((2, 7, 3))
    u = stats.rankdata(x, axis=0) / 5001
    close(dependence.empirical_copula(x, points), (u <= points[..., None, :]).all(-1).mean(-1))


def test_traceable_ranks_match_scipy():
    x = tied(1)
    close(
        uniform_ranks(jnp.asarray(x.T), jnp.full(60, 1 / 60), 60, jnp).T,
        stats.rankdata(x, axis=0) / 61,
        1e-5,
    )


def test_nearest_correlation_of_highams_example():
    found = dependence.nearest_correlation([[1, 1, 0], [1, 1, 1], [0, 1, 1]])
    close(found, [[1, 0.7607, 0.1573], [0.7607, 1, 0.7607], [0.1573, 0.7607, 1]], 0, 1e-4)
    assert np.linalg.eigvalsh(found)[0] > 0


def test_an_indefinite_sine_of_tau_is_repaired_and_reported():
    x = tied(2, 200)
    close(dependence.kendall_correlation(x), np.sin(np.pi / 2 * pd.DataFrame(x).corr("kendall")))
    with pytest.warns(jtail.JtailWarning, match="not positive definite"):
        corr = dependence.kendall_correlation(tied(2, 12, 10))
    jtail.copulas.Gaussian(corr)
