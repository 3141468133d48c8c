"""The vine as a distribution, against closed forms and pyvinecopulib."""

import itertools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import pyvinecopulib as pv
from scipy import stats
from vines import LINKS, PATH, gaussian_vine, given_normal, path_of, student_vine

import jtail
from jtail import Joint, margins, risk
from jtail import copulas as c
from jtail.special._tails import Tails

from support import CORR3, KEY, close, compilations, random_correlation

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.xdist_group("vines")]
CORR = random_correlation(5)
NORMALS = [margins.Normal(0.0, 1.0)] * 5
POINTS = np.random.default_rng(0).uniform(0.02, 0.98, (50, 5))
CORNERS = np.array(list(itertools.product([1e-30, 0.4, 1 - 1e-15], repeat=5)))
PAIRS = [
    *(c.Gaussian(-0.4), c.StudentT(0.5, 4.0), c.Frank(3.0), c.Clayton(1.2), c.Gumbel(1.5)),
    *(c.Joe(1.6), c.BB1(0.5, 1.3), c.BB7(1.4, 0.7), c.Tawn(2.5, 0.4, 0.9), c.Tawn(2.0, 0.8, 0.3)),
]


def scores(u):
    return np.where(u < 0.5, stats.norm.ppf(u), stats.norm.isf(1 - u))


def test_gaussian_pairs_make_the_gaussian_copula_in_every_corner():
    z = scores(u := np.r_[POINTS, CORNERS])
    expected = stats.multivariate_normal(cov=CORR).logpdf(z) - stats.norm.logpdf(z).sum(1)
    close(gaussian_vine(CORR).log_prob(u), expected, 1e-11, 1e-11)


def test_the_transform_of_gaussian_pairs_whitens_in_the_vines_order():
    vine = gaussian_vine(CORR)
    order, u = list(vine.order), np.r_[POINTS, [[1e-30] * 5]]
    white = np.linalg.solve(np.linalg.cholesky(CORR[np.ix_(order, order)]), scores(u)[:, order].T)
    close(vine.rosenblatt(u)[:, order], stats.norm.cdf(white.T), 1e-10)
    close(vine.inverse_rosenblatt(vine.rosenblatt(POINTS)), POINTS, 1e-6)
    assert order == [0, 1, 2, 3, 4]
    close(vine.inverse_rosenblatt(u), stats.norm.cdf(scores(u) @ np.linalg.cholesky(CORR).T), 1e-10)


def test_draws_have_the_correlation_and_follow_the_key():
    u = np.asarray(gaussian_vine(CORR).sample(KEY, (3, 5000)))
    assert u.shape == (3, 5000, 5)
    close(np.cov(scores(u.reshape(-1, 5)).T), CORR, 0, 0.04)
    close(gaussian_vine(CORR).sample(KEY, (3, 5000)), u, 0)
    with jax.enable_x64(False):
        assert gaussian_vine(CORR).sample(KEY, (2,)).dtype == np.float32
        assert gaussian_vine(CORR).log_prob(POINTS).dtype == np.float32


def test_truncation_leaves_later_trees_independent():
    vine = gaussian_vine(CORR)
    rest = [(*link, c.Independence()) for link in LINKS[7:]]
    assert (vine.truncate(2).trees, vine.truncate(9).trees) == (2, 4)
    whole = c.Vine(vine.edges[:7] + rest).log_prob(POINTS)
    close(vine.truncate(2).log_prob(POINTS), whole, 1e-12, 1e-12)


def test_another_structure_of_the_same_families_compiles_nothing():
    star = [((4, j), ()) for j in range(4)] + [((0, j), (4,)) for j in (1, 2, 3)]
    star += [((1, 2), (0, 4)), ((1, 3), (0, 4)), ((2, 3), (0, 1, 4))]
    expected, other = gaussian_vine(CORR).log_prob(POINTS), gaussian_vine(CORR, star)
    with compilations() as seen:
        close(other.log_prob(POINTS), expected, 1e-10)
    assert not seen


def test_gradients_in_every_parameter_and_batches():
    def density(theta):
        pairs = c.Rotated(c.Gumbel(theta[..., 0]), 90), c.Gaussian(rho=theta[..., 1])
        return path_of(*pairs, c.Gumbel(theta[..., 2])).log_prob(POINTS[:4, None, :3]).sum(0)

    theta = np.array([1.7, 0.4, 1.2])
    moved = np.asarray(density(theta + 1e-6 * np.r_[np.eye(3), -np.eye(3)]))
    slopes = jax.jit(jax.grad(lambda theta: density(theta)[0]))(theta)
    close(slopes, (moved[:3] - moved[3:]) / 2e-6, 1e-6)


def test_a_frame_is_matched_by_name_and_the_table_shows_the_edges():
    vine = gaussian_vine(CORR, names=["a", "b", "c", "d", "e"])
    frame = pd.DataFrame(POINTS, columns=vine.names).iloc[:, ::-1]
    close(vine.log_prob(frame), vine.log_prob(POINTS), 0)
    assert re.search(r"e, a \| c +2 +gaussian +rho", repr(vine))
    table = vine.to_frame()
    close(table.tau[0], 2 / np.pi * np.arcsin(CORR[3, 0]))
    assert (table.pair[0], table.given[9]) == (("d", "a"), ("a", "b", "c"))
    assert Joint(vine, NORMALS).names == vine.names
    with pytest.raises(ValueError, match="the vine's variables are"):
        Joint(vine, NORMALS, names=vine.names[::-1])


def test_plot_has_a_panel_for_each_tree():
    figure = gaussian_vine(CORR, names=["$a", *"bcde"]).plot([1, 4])
    assert [ax.get_title() for ax in figure.axes] == ["tree 1", "tree 4"]
    assert [len(ax.lines) for ax in figure.axes] == [4, 1]
    figure.canvas.draw()


@pytest.mark.parametrize(
    ("links", "message"),
    [
        ([*PATH[:2], ((0, 1), (2,))], r"edge \(0, 1\) given \(2,\) needs an edge in tree 1"),
        ([*PATH[:2], ((2, 0), ())], r"edge \(2, 0\) closes a cycle"),
        ([*PATH, ((1, 0), ())], r"edge \(1, 0\) is listed twice"),
        ([((0, 1), ()), ((0, 2), (1,))], r"edge \(0, 2\) given \(1,\) needs"),
        ([((0, 1), ()), ((2, 3), ())], r"needs 3 edges, and has 2; add the edge \(0, 2\)"),
        ([*PATH[:2], ((0, 2), (2,))], r"edge \(0, 2\) given \(2,\) has a variable twice"),
        ([*LINKS[:7], ((3, 4), (0, 2))], r"edge \(3, 4\) given \(0, 2\) needs"),
        ([((0, -1), ())], r"edge \(0, -1\) given \(\) has -1"),
        ([((0, 1, 2), ())], "must join two variables"),
        ([*PATH[:2], ((0, 2), 1)], "must hold two tuples"),
        ([], "at least one edge"),
    ],
)
def test_an_invalid_structure_names_the_edge(links, message):
    with pytest.raises(ValueError, match=message):
        c.Vine([(*link, c.Independence()) for link in links])


def test_an_invalid_pair_or_order_is_refused():
    for pair in (c.Gumbel(2.0, 3), c.Comonotone(), "gumbel"):
        with pytest.raises((TypeError, ValueError), match=r"edge \(1, 2\)"):
            path_of(c.Independence(), pair)
    with pytest.raises(ValueError, match=r"nearest that it can is \(0, 1, 2\)"):
        gaussian_vine(CORR3, PATH, order=[0, 2, 1])


def mixed_vine(shift):
    """Over four shifts, every family meets every rotation."""
    turned = [c.Rotated(pair, 90 * ((k + shift) % 4)) for k, pair in enumerate(PAIRS)]
    pairs = np.roll(np.array(turned, object), 3 * shift)
    return c.Vine([(*link, pair) for link, pair in zip(LINKS, pairs, strict=True)])


@pytest.mark.slow
@pytest.mark.parametrize("shift", range(4))
def test_density_and_transform_agree_with_pyvinecopulib(shift):
    vine = mixed_vine(shift)
    peer = vine.to_pyvinecopulib()
    u = peer.inverse_rosenblatt(POINTS)
    for own in (vine, c.Vine.from_pyvinecopulib(peer)):
        close(own.log_prob(u), np.log(peer.pdf(u)), 1e-8, 1e-8)
        close(own.inverse_rosenblatt(POINTS), u, 0, 1e-7)


@pytest.mark.parametrize(
    ("degrees", "pair"), [*itertools.product((0, 90, 180, 270), [(0, 1), (1, 0)])]
)
def test_tawn_converts_in_either_order_and_every_rotation(degrees, pair):
    copula, u = c.Rotated(c.Tawn(3.0, 0.3, 0.9), degrees), POINTS[:, :2]
    peer = c.Vine([(pair, (), copula)]).to_pyvinecopulib()
    turned = np.where([degrees in (90, 180), degrees in (180, 270)], 1 - u[:, pair], u[:, pair])
    plain = pv.Bicop(family=pv.BicopFamily.tawn, parameters=np.array([[0.3], [0.9], [3.0]]))
    close(peer.pdf(u), plain.pdf(turned))
    close(c.Vine.from_pyvinecopulib(peer).to_pyvinecopulib().pdf(u), peer.pdf(u))


def test_a_peers_truncated_vine_keeps_its_order():
    structure = pv.RVineStructure.sample(5, seeds=[3])
    structure.truncate(2)
    normal = pv.Bicop(family=pv.BicopFamily.gaussian, parameters=np.array([[0.4]]))
    peer = pv.Vinecop.from_structure(structure, pair_copulas=[[normal] * 4, [normal] * 3])
    close(c.Vine.from_pyvinecopulib(peer).log_prob(POINTS), np.log(peer.pdf(POINTS)), 1e-9, 1e-9)
    assert c.Vine.from_pyvinecopulib(peer).to_pyvinecopulib().order == peer.order
    with pytest.raises(ValueError, match=r"edge \(0, 1\) has the family plackett"):
        path_of(c.Plackett(2.0), c.Independence()).to_pyvinecopulib()
    with pytest.raises(ValueError, match=r"keeps student within .*\[2, 50\]"):
        path_of(c.StudentT(0.5, 70.0), c.Independence()).to_pyvinecopulib()


@pytest.mark.exhaustive
def test_the_transform_agrees_with_pyvinecopulib_and_stays_finite_far_out():
    for vine in map(mixed_vine, range(4)):
        u = vine.to_pyvinecopulib().inverse_rosenblatt(POINTS)
        close(vine.rosenblatt(u), POINTS, 0, 1e-7)
        for method in (vine.log_prob, vine.rosenblatt, vine.inverse_rosenblatt):
            assert np.isfinite(method(CORNERS)).all()


@pytest.mark.exhaustive
@pytest.mark.parametrize("wide", [True, False])
def test_every_family_has_finite_gradients_under_jit(wide):
    vine, u = mixed_vine(1), np.r_[POINTS[:5], [[1e-30] * 5]]
    exact = vine.log_prob(u)
    with jax.enable_x64(wide):
        value, slopes = jax.jit(jax.value_and_grad(lambda own: own.log_prob(u).sum()))(vine)
    close(value, exact.sum(), 1e-10 if wide else 1e-3)
    for key, slope in slopes.get_args().items():
        up, down = (vine._with(**{key: getattr(vine, key) + h}) for h in (1e-6, -1e-6))
        close(slope, (up.log_prob(u) - down.log_prob(u)).sum() / 2e-6, 1e-5 if wide else 2e-2, 1e-4)


@pytest.mark.slow
def test_t_pairs_make_the_t_copula_in_every_corner():
    u = np.r_[POINTS, CORNERS]
    x = np.where(u < 0.5, stats.t(4).ppf(u), stats.t(4).isf(1 - u))
    expected = stats.multivariate_t(shape=CORR, df=4).logpdf(x) - stats.t(4).logpdf(x).sum(1)
    close(student_vine(CORR, 4.0).log_prob(u), expected, 1e-9, 1e-9)


@pytest.mark.exhaustive
def test_measures_of_pairs_are_those_of_the_t_copula():
    vine, off = student_vine(CORR, 4.0), ~np.eye(5, dtype=bool)
    close(vine.kendall_tau(), 2 / np.pi * np.arcsin(CORR), 0, 0.005)
    close(gaussian_vine(CORR).spearman_rho(), 6 / np.pi * np.arcsin(CORR / 2), 0, 0.005)
    for found, sign in zip(vine.tail_dependence(), (1, 1, -1, -1), strict=True):
        rho = sign * CORR[off]
        close(found[off], 2 * stats.t(5).cdf(-np.sqrt(5 * (1 - rho) / (1 + rho))), 0, 0.005)
    for conditional in (False, True):
        expected = c.StudentT(CORR, 4.0).tail_dependence(0.99, conditional)
        for own, wanted in zip(vine.tail_dependence(0.99, conditional), expected, strict=True):
            close(own[off], wanted[off], 0, 0.01)


@pytest.mark.exhaustive
def test_tail_coefficients_know_which_variable_is_low():
    found = path_of(c.Rotated(c.Clayton(2.0), 270), c.Independence()).tail_dependence()
    close([found.lower_upper[0, 1], found.upper_lower[1, 0]], 2**-0.5, 0, 0.005)
    close([found.lower_upper[1, 0], found.lower[0, 1], found.lower_upper[0, 2]], 0, 0, 1e-9)


@pytest.mark.slow
def test_cdf_and_survival_match_scipy():
    vine, u = gaussian_vine(CORR), np.array([[0.5, 0.7, 0.3, 0.9, 0.6], [0.9, 1, 0.8, 0.9, 1e-4]])
    law = stats.multivariate_normal(cov=CORR, abseps=1e-9, releps=1e-4, seed=0)
    close(vine.cdf(u), law.cdf(np.minimum(scores(u), 9)), 3e-3)
    close(vine.sf(1 - u), law.cdf(np.minimum(scores(u), 9)), 3e-3)


@pytest.mark.parametrize(
    "known", [[4, 2], pytest.param([3, 4], marks=pytest.mark.slow)], ids=["neighbours", "far apart"]
)
def test_conditional_draws_follow_the_normal_law(known):
    values = np.array([[-4.0, 1.0], [0.5, 0.0]])
    given = dict(zip(known, values.T, strict=True))
    x = np.asarray(Joint(gaussian_vine(CORR), NORMALS).sample_conditional(KEY, given, (6000,)))
    close(x[..., known], values, 0)
    for own, case in zip(np.delete(x, known, -1).swapaxes(0, 1), values, strict=True):
        mean, cov = given_normal(CORR, known, case)
        white = np.linalg.solve(np.linalg.cholesky(cov), (own - mean).T)
        assert stats.kstest(white, "norm", axis=1).pvalue.min() > 1e-3
        assert len(np.unique(own[:, 0])) == len(own)


@pytest.mark.slow
@pytest.mark.parametrize("degrees", [0, pytest.param(180, marks=pytest.mark.exhaustive)])
def test_stress_follows_the_normal_law(degrees):
    vine = c.Rotated(gaussian_vine(CORR), 180) if degrees else gaussian_vine(CORR)
    model, weights = Joint(vine, NORMALS), np.array([1.0, 2, -1, 0, 0])
    found = risk.stress(model, weights, {3: -4.0, 4: 1.0}, pnl="linear")
    mean, cov = given_normal(CORR, [3, 4], np.array([-4.0, 1.0]))
    close(found.mean[:3], mean, 0, 0.02)
    var = stats.norm.ppf(0.99) * np.sqrt(weights[:3] @ cov @ weights[:3]) - weights[:3] @ mean
    close(found.var, var, 0, 4 * found.var_stderr.max())
    found = risk.stress(model, weights, {3: (None, -3), 4: (None, -3.5)}, pnl="linear")
    pair = stats.multivariate_normal(cov=CORR[3:, 3:], abseps=1e-16)
    close(found.probability, pair.cdf([-3, -3.5]), 0, 4 * found.probability_stderr)
    assert found.probability_stderr < 0.01 * found.probability
    close(risk.stress(model, weights, {1: (3, None)}).probability, stats.norm.sf(3))


@pytest.mark.exhaustive
def test_conditional_draws_with_two_modes_follow_the_t_law():
    model = Joint(student_vine(CORR, 3.0), [margins.StudentT(3.0, 0.0, 1.0)] * 5)
    values, known = np.array([-12.0, 9.0]), [3, 4]
    x = np.asarray(model.sample_conditional(KEY, dict(zip(known, values, strict=True)), (8000,)))
    mean, cov = given_normal(CORR, known, values)
    widening = (3 + values @ np.linalg.solve(CORR[3:, 3:], values)) / 5
    white = np.linalg.solve(np.linalg.cholesky(cov * widening), (x[:, :3] - mean).T)
    assert stats.kstest(white, stats.t(5).cdf, axis=1).pvalue.min() > 1e-3


@pytest.mark.exhaustive
def test_draws_under_jit_are_the_same_and_carry_gradients():
    def product(rho):
        vine = path_of(c.Gaussian(rho), c.Gaussian(0.6), c.Gaussian(0.0))
        z = Tails.from_uniform(vine.sample(KEY, (20_000,))).normal_score
        return (z[:, 0] * z[:, 2]).mean()

    value, slope = jax.jit(jax.value_and_grad(product))(0.5)
    close(value, product(0.5))
    close([value, slope], [0.3, 0.6], 0, 0.03)


@pytest.mark.exhaustive
def test_vmap_and_unconstrain_keep_the_law():
    vines = path_of(c.Gumbel(np.array([1.5, 2.5])), c.Gaussian(0.3), c.Gumbel(1.2))
    each = jax.vmap(lambda theta: path_of(c.Gumbel(theta), c.Gaussian(0.3), c.Gumbel(1.2)))
    expected = vines.log_prob(POINTS[0, :3])
    close(each(jnp.array([1.5, 2.5])).log_prob(POINTS[0, :3]), expected)
    free, build = jtail.inference.unconstrain(vines)
    assert list(free) == ["copula.0,1.theta", "copula.1,2.rho", "copula.0,2.theta"]
    close(build(free).log_prob(POINTS[0, :3]), expected)
    assert vines.sample(KEY, (4,)).shape == (4, 2, 3)


@pytest.mark.exhaustive
def test_a_vine_of_one_pair_is_that_pair():
    pair, u = c.Rotated(c.Tawn(3.0, 0.3, 0.9), 90), POINTS[:, :2]
    vine = c.Vine([((1, 0), (), pair)])
    close(vine.log_prob(u), pair.log_prob(u[:, ::-1]))
    close(vine.cdf(u), pair.cdf(u[:, ::-1]))
    close(vine.rosenblatt(u)[:, 1], pair.conditional_cdf(u[:, ::-1], 1))
    close(vine.conditional_icdf(u), pair.conditional_icdf(u[:, ::-1], 1))
    close(vine.tail_dependence().upper_lower, pair.tail_dependence().lower_upper)
    close(vine.kendall_tau(), pair.kendall_tau())


@pytest.mark.parametrize("method", ["cdf", "sf", "conditional_cdf", "conditional_icdf"])
def test_chances_match_a_frame_to_the_names(method):
    pair = c.Tawn(3.0, 0.3, 0.9)
    vine = c.Vine([((0, 1), (), pair)], names=["a", "b"])
    frame = pd.DataFrame({"b": [0.7], "a": [0.2]})
    close(getattr(vine, method)(frame), getattr(pair, method)([0.2, 0.7]))


def test_a_rotated_vine_keeps_its_names():
    pair = c.Tawn(3.0, 0.3, 0.9)
    turned = c.Rotated(c.Vine([((0, 1), (), pair)], names=["a", "b"]), 180)
    close(turned.log_prob(pd.DataFrame({"b": [0.7], "a": [0.2]})), pair.log_prob([0.8, 0.3]))
    assert jtail.Joint(turned, jtail.margins.Normal()).names == ("a", "b")
