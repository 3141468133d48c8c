"""BB1 and BB7, and the conditional quantiles that they share with Gumbel and Joe."""

import itertools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

import jtail
from jtail import copulas as c
from jtail.inference._templates import copula_template, name_of
from jtail.special._tails import Tails

from support import close

PARAMETERS = {
    c.BB1: [(0.8, 1.6), (0, 2.5), (1e-7, 1.001), (3, 1), (0, 1), (7, 7)],
    c.BB7: [(1.8, 1.2), (2.5, 0), (1.001, 1e-7), (1, 3), (1, 0), (6, 25)],
}
EACH = pytest.mark.parametrize("family", [c.BB1, pytest.param(c.BB7, marks=pytest.mark.slow)])


def by_generator(family, theta, delta, first, second):
    """The log density and the conditional cdf's logit, from phi and its two derivatives."""
    theta, delta = (mp.mpf(value) or mp.mpf(10) ** -60 for value in (theta, delta))

    def slopes(u, rest):
        """phi, -phi' and phi'' at u = 1 - rest."""
        if family is c.BB1:
            y, dy = u**-theta - 1, theta * u ** (-theta - 1)
            slope = delta * y ** (delta - 1) * dy
            return y**delta, slope, slope * ((delta - 1) * dy / y + (theta + 1) / u)
        w, dw = 1 - rest**theta, theta * rest ** (theta - 1)
        slope = delta * w ** (-delta - 1) * dw
        return w**-delta - 1, slope, slope * ((delta + 1) * dw / w + (theta - 1) / rest)

    one, two = (slopes(1 / (1 + mp.exp(-x)), 1 / (1 + mp.exp(x))) for x in (first, second))
    t = one[0] + two[0]
    if family is c.BB1:
        cdf = (1 + t ** (1 / delta)) ** (-1 / theta)
    else:
        cdf = 1 - (1 - (1 + t) ** (-1 / delta)) ** (1 / theta)
    _, slope, bend = slopes(cdf, 1 - cdf)
    h = one[1] / slope
    return float(mp.log(bend * one[1] * two[1] / slope**3)), float(mp.log(h / (1 - h)))


@jax.jit
def hooks(copula, logits):
    """At logits[variable, ...]: the log density, and the conditional cdf and quantile as logits."""
    u = Tails.from_logit(logits)
    pair = u.row(0), u.row(1), 0
    return jnp.stack(
        [
            copula._log_density(u),
            copula._conditional(*pair).logit,
            copula._conditional_inverse(*pair).logit,
        ]
    )


def grid(values):
    return np.array(list(itertools.product(values, values)), float).T


def check_corners(family, parameters, values):
    logits, copula = grid(values), family(*map(float, parameters))
    with mp.workdps(int(np.ptp(values) * np.prod(np.add(parameters, 1)) / 2.2) + 150):
        density, h = np.transpose([by_generator(family, *parameters, *at) for at in logits.T])
    found = hooks(copula, logits)
    close(found[0], density, 1e-12, 2e-11)
    close(found[1], h, 1e-12, 2e-11)
    close(hooks(copula, np.stack([logits[0], h]))[2], logits[1], 1e-11, 1e-11)


@EACH
def test_far_corners_against_mpmath(family, x64):
    for parameters in PARAMETERS[family][:5]:
        check_corners(family, parameters, [-300, -0.8, 1.5, 45, 300])


@pytest.mark.exhaustive
@pytest.mark.parametrize("family", PARAMETERS)
def test_a_finer_grid_against_mpmath(family, x64):
    for parameters in PARAMETERS[family][:5]:
        check_corners(family, parameters, [-800, -80, -70, -30, -4, 0, 0.3, 9, 36, 38, 75, 800])
    check_corners(family, PARAMETERS[family][5], [-90, -4, 0, 0.3, 9, 90])


@pytest.mark.parametrize("bits", [64, pytest.param(32, marks=pytest.mark.exhaustive)])
@EACH
def test_gradients_are_finite_far_out_and_smooth_at_the_limits(family, bits):
    logits = grid([-1e4, -750, -60, -1, 0.5, 30, 750, 1e4])
    with jax.enable_x64(bits == 64):

        @jax.jit
        def both(copula, logits):
            found, pull = jax.vjp(hooks, copula, logits)
            return found, pull(jnp.ones_like(found))

        def at(*parameters):
            """Each point has its own copy of the parameters, and so its own gradient."""
            return both(family(*np.outer(parameters, np.ones(64))), logits)

        for parameters in [*PARAMETERS[family], (200, 200)]:
            assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(at(*parameters)))
        if bits == 32:
            return
        near = (np.abs(logits) < 2).all(0)
        for limit, (j, name) in itertools.product(
            PARAMETERS[family][1:5], enumerate(["theta", "delta"])
        ):
            values = [at(*limit + k * 1e-5 * np.eye(2)[j])[0].sum(0) for k in range(3)]
            slope = np.array([-3, 4, -1]) @ np.array(values) / 2e-5
            close(getattr(at(*limit)[1][0], name)[near], slope[near], 1e-6, 1e-7)


@pytest.mark.parametrize(
    ("copula", "density", "tau"),
    [
        (c.BB1(0.8, 1.6), -0.486835749, 0.553571429),
        pytest.param(c.BB7(1.8, 1.2), -0.258744178, 0.496316, marks=pytest.mark.slow),
    ],
)
def test_known_answers(copula, density, tau, x64):
    close(copula.log_prob([0.3, 0.7]), density, 0, 1e-9)
    close(copula.kendall_tau(), tau, 0, 1e-6)


@pytest.mark.parametrize("family", [c.Gumbel, pytest.param(c.Joe, marks=pytest.mark.slow)])
def test_quantiles_of_gumbel_and_joe_against_mpmath(family, x64):
    logits = grid([-300, -0.8, 1.5, 300])
    for theta in (1.0, 1.001, 3.0):
        limit = (c.BB1, 0, theta) if family is c.Gumbel else (c.BB7, theta, 0)
        with mp.workdps(1200):
            h = [by_generator(*limit, *at)[1] for at in logits.T]
        close(hooks(family(theta), np.stack([logits[0], h]))[2], logits[1], 1e-11, 1e-11)


@pytest.mark.parametrize(
    ("name", "truth"),
    [
        ("bb1", (0.8, 1.6)),
        pytest.param("bb790", (1.8, 1.2), marks=pytest.mark.slow),
        pytest.param("bb1180", (2.0, 3.0), marks=pytest.mark.exhaustive),
    ],
)
def test_fits_agree_with_pyvinecopulib(name, truth):
    pv = pytest.importorskip("pyvinecopulib")
    peer = pv.Bicop(
        family=getattr(pv.BicopFamily, name[:3]),
        rotation=int(name[3:] or 0),
        parameters=np.array(truth)[:, None],
    )
    u = pv.to_pseudo_obs(peer.sample(500, seeds=[1]))
    peer.fit(u)
    fit = jtail.fit_copula(u, name)
    close([fit.params["copula.theta"], fit.params["copula.delta"]], peer.parameters[:, 0], 2e-3)


def test_names_and_refusals():
    for name in ("bb1", "bb7", "bb190", "bb1180", "bb790", "bb7270"):
        assert name_of(copula_template(name, 2)) == name
    u = np.random.default_rng(0).uniform(size=(50, 3))
    with pytest.raises(ValueError, match="tau does not determine the bb7 copula"):
        jtail.fit_copula(u[:, :2], "bb7", method="tau")
    with pytest.raises(ValueError, match="two dimensions only"):
        jtail.fit_copula(u, "bb1")
    with pytest.raises(ValueError, match=r"at least 0\.5 at this delta"):
        c.BB1.from_tau([0.7, 0.3], delta=2)
    with pytest.raises(ValueError, match="BB7: theta must be in"):
        c.BB7(0.5, 1)
