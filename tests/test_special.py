import jax
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from jtail.special import (
    _draws,
    _elementary,
    _normal,
    _student,
    _student_table,
    student_cdf,
    student_quantile,
)
from jtail.special._keys import key_at
from jtail.special._store import stored

import oracles
from support import KEY, close, column, reference

pytestmark = pytest.mark.usefixtures("x64")


def test_reference_quantiles_and_their_derivative_in_df():
    rows = reference("student_quantile.csv")
    df, p = column(rows, "df"), column(rows, "p")
    value, slope = jax.vmap(jax.value_and_grad(student_quantile))(df, p)
    close(value, column(rows, "quantile"), 1e-12)
    close(slope, column(rows, "dquantile_ddf"), 1e-9, 1e-12)
    close(student_cdf(df, column(rows, "quantile")), p, 1e-11)


@pytest.mark.parametrize("size", [200, 6000], ids=["XLA's", "our own"])
def test_logs_and_exponentials_to_the_ends_of_their_range(size):
    """A long array takes another route than a short one."""

    def check(function, x, expected, tolerance=2e-15):
        x = np.resize(x, (-(-len(x) // size), size))
        with np.errstate(all="ignore"):
            wanted = expected(x)
        np.testing.assert_allclose(list(map(jax.jit(function), x)), wanted, tolerance)

    sizes = np.r_[np.geomspace(1e-300, 700, 3000), np.linspace(0, 5, 3000), np.inf, np.nan]
    x = np.r_[sizes, -sizes]
    check(_elementary.log, np.r_[x, 1e308], np.log)
    check(_elementary.log1p, np.r_[x, 1e308, -1], np.log1p)
    check(_elementary.expm1, x, np.expm1)
    check(_elementary.expm1, [708, 709.7, 711, -709, -800], np.expm1, 1e-13)
    check(
        _elementary.log1mexp,
        -sizes,
        lambda x: np.where(x < -1, np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
    )


def test_known_answers():
    close(student_quantile(3, 1e-250), -2.22576982382e83, 1e-11)
    value, (by_df, by_x) = jax.value_and_grad(student_cdf, (0, 1))(4.0, 0.0)
    assert (value, by_df) == (0.5, 0)
    close(by_x, 3 / 8)


def test_ends_and_invalid_arguments():
    close(student_cdf(3, np.array([-np.inf, np.inf])), [0, 1])
    assert student_quantile(3, np.array([0.0, 0.5, 1.0])).tolist() == [-np.inf, 0, np.inf]
    close(student_quantile(np.inf, 0.01), special.ndtri(0.01))
    assert np.isnan(student_quantile(np.array([3, 3, -1.0]), np.array([-0.1, 1.1, 0.3]))).all()


@given(st.floats(-1, 5), st.floats(-4, 1.4))
def test_cdf_against_mpmath(log_df, log_x):
    df, x = 10**log_df, -(10**log_x)
    with mp.workdps(40):
        p = float(oracles.student_tail(df, x))
    close(student_cdf(df, x), p, 1e-12)
    close(student_quantile(df, p), x, 1e-10)


def test_second_derivatives_against_mpmath():
    hessians = [
        jax.jit(jax.hessian(lambda z, f=f: f(z[0], z[1]))) for f in (student_cdf, student_quantile)
    ]
    for df, x in [(0.7, -30.0), (4.0, -1.5), (4.0, -0.003), (60.0, -7.0)]:
        with mp.workdps(40):
            orders = [(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)]
            p, a, b, aa, ab, bb = (float(mp.diff(oracles.student_tail, (df, x), n)) for n in orders)
        second = np.array([[aa, ab], [ab, bb]])
        close(hessians[0](np.array([df, x])), second, 1e-7)
        moves = np.array([[1, 0], [-a / b, 1 / b]])  # of (df, x) with (df, p)
        close(hessians[1](np.array([df, p])), -moves.T @ second @ moves / b, 1e-7)


def test_float32():
    df, p = np.float32([[0.8], [4], [200]]), np.float32([1e-25, 1e-6, 0.2, 0.4999, 0.99])
    with jax.enable_x64(False):
        x = np.asarray(student_quantile(df, p))
    assert x.dtype == np.float32
    close(x, stats.t.ppf(p.astype(float), df.astype(float)), 5e-5)


def test_normal_quantile_in_every_piece():
    z = np.concatenate([-np.geomspace(1e-3, 1e8, 300), np.geomspace(1e-3, 1e3, 50)])
    logit = special.log_ndtr(z) - special.log_ndtr(-z)
    close(_normal.normal_from_logit(logit), z, 1e-11)
    close(_normal.normal_logit(z), logit, 1e-12)
    z = np.linspace(-8.9, 8.9, 999)
    close(_normal.drawn_normal(special.log_ndtr(z), special.log_ndtr(-z)), z, 0, 1e-11)


def test_tables_for_draws_match_scipy():
    df, logit = np.array([[1.0], [2.5], [30], [1e4]]), np.linspace(-43, -0.01, 600)
    x = stats.t.ppf(special.expit(logit), df)
    root = -np.sqrt(np.log1p(x * x / df))
    close(_student_table.drawn_root(df, logit), root, 1e-10)
    close(_student_table.drawn_logit(df, root), logit, 1e-10)
    close(_student.from_root(root) * np.sqrt(df), x, 1e-12)
    close(_student_table.converted_root(df[::-1], df, root), root[::-1], 1e-9)


@pytest.mark.parametrize(("low", "high", "error"), [(0.25, 1, 3e-8), (1, 1e7, 1e-11)])
def test_tables_serve_every_df(low, high, error):
    df, logit = np.geomspace(low, high, 60)[:, None], np.linspace(-43, -0.01, 300)
    root = _student.root_from_logit(df, logit)  # which is held to mpmath above
    close(_student_table.drawn_root(df, logit), root, error)
    close(_student_table.drawn_logit(df, root), logit, 10 * error)


def test_random_draws_have_their_laws():
    assert stats.kstest(_draws.normal(KEY, (20_001,), float), "norm").pvalue > 1e-3
    shapes = np.array([0.01, 0.5, 3, 1e6])
    logs = _draws.log_gamma(KEY, jax.numpy.asarray(shapes), (20_000, 4))
    for draws, shape in zip(logs.T, shapes, strict=True):
        assert stats.kstest(draws, stats.loggamma(shape).cdf).pvalue > 1e-3
    stable = np.exp(_draws.log_stable(KEY, jax.numpy.asarray(0.5), (20_000,)))
    assert stats.kstest(stable, stats.levy(scale=0.5).cdf).pvalue > 1e-3


def test_random_bits_are_those_of_splitmix64():
    """The published outputs for the state 1234567; and streams are unrelated."""
    with jax.enable_x64(True):
        key = jax.random.wrap_key_data(np.uint32([0, 1234567]), impl=jax.random.key_impl(key_at(0)))
        assert jax.random.bits(key, (2,)).tolist() == [6457827717110365317, 3203168211198807973]
        keys = [key_at(0), key_at(1), key_at(0, 0), key_at(0, 1), *jax.random.split(key_at(0))]
        u = np.array([jax.random.uniform(key, (40_000,)) for key in keys])
    close(np.corrcoef([*u, *np.roll(u, 1, 1)]), np.eye(12), 0, 0.02)


@pytest.mark.parametrize("mix", [lambda x, same: x + 2 * same[::-1], lambda x, same: x - same[0]])
def test_a_value_and_its_stored_twin_can_be_read_together(mix):
    @jax.jit
    def compiled(rows):
        x = jax.numpy.exp(rows)
        return jax.numpy.sin(stored(mix(x, stored(x)))).sum(0)

    x = np.exp(rows := np.random.default_rng(0).random((2, 30)))
    close(compiled(rows), np.sin(mix(x, x)).sum(0))


def test_log_of_subnormal_numbers_where_they_are_kept(monkeypatch):
    """XLA flushes them to zero on a CPU. NumPy keeps them, as a GPU does, so it takes the steps."""
    monkeypatch.setattr(_elementary, "jnp", np)
    monkeypatch.setattr(_elementary.lax, "bitcast_convert_type", lambda x, kind: x.view(kind))
    x = np.geomspace(5e-324, 1e-300, 1000)
    close(_elementary._log(x, x - 1), np.log(x), 1e-15)
