"""What every copula must satisfy. Each case is a batch over the family's range of tau."""

from functools import cache

import jax
import numpy as np
import pytest
from scipy import stats

from jtail import copulas
from jtail._arrays import promote
from jtail.copulas._archimedean import ArchimedeanBase
from jtail.special._supply import Supply
from jtail.special._tails import Tails

from families import COSTLY, FAMILIES, direction
from support import CORR3, KEY, close

pytestmark = pytest.mark.usefixtures("x64")
DRAWS = 3000


def table(rotations=(0,), keep=lambda family: True, usual=None, slow=()):
    """Every family in every given rotation. Beyond the `usual` ones, a case needs --exhaustive."""

    def case(row, family, degrees):
        name = family.cls.__name__
        marks = [pytest.mark.xdist_group(name)]
        marks += [pytest.mark.slow] * (name in ("Hyperbolic", "ExtremalT", "Mixed", "BB7"))
        unusual = usual and degrees and (name in COSTLY or degrees != usual[row % len(usual)])
        if name in slow or unusual or name == "Pearson7":
            marks.append(pytest.mark.exhaustive)
        return pytest.param(row, degrees, id=f"{name}-{degrees}", marks=marks)

    cases = [
        case(row, family, degrees)
        for row, family in enumerate(FAMILIES)
        for degrees in rotations
        if keep(family)
    ]
    return pytest.mark.parametrize(("row", "degrees"), cases)


ALL = (0, 90, 180, 270)
unrotated = table()


def rotate(copula, degrees):
    return copulas.Rotated(copula, degrees) if degrees else copula


@cache
def build(row, degrees=0):
    return rotate(FAMILIES[row].at(FAMILIES[row].taus), degrees)


@cache
def draws(row, degrees=0):
    return np.asarray(build(row, degrees).sample(KEY, (DRAWS,)))


def each(function, u):
    """A statistic of each member's draws."""
    return np.reshape(
        [function(*pair.T) for pair in u.reshape(len(u), -1, 2).swapaxes(0, 1)], u.shape[1:-1]
    )


def turned(u, degrees):
    return np.where([degrees in (90, 180), degrees in (180, 270)], 1 - u, u)


def near_draws(row, degrees):
    """Points where the mass is, moved off any curve that carries it."""
    u = draws(row, degrees)[:40]
    return np.clip(u + 1e-4 * u * (1 - u) * np.array([1, np.e]), 0.002, 0.9981)


@table(ALL)
def test_draws_have_uniform_margins_and_the_stated_tau(row, degrees):
    copula, u = build(row, degrees), draws(row, degrees)
    assert u.shape == (DRAWS, *np.shape(FAMILIES[row].taus), 2)
    assert ((u > 0) & (u < 1)).all()
    assert stats.kstest(u, "uniform", axis=0).pvalue.min() > 1e-4
    tau = np.array(FAMILIES[row].taus) * (-1 if degrees in (90, 270) else 1)
    close(copula.kendall_tau(), tau, 0, 1e-9)
    found = each(lambda x, y: stats.kendalltau(x, y).statistic, u)
    assert (np.abs(found - tau) < 0.06 * np.sqrt(1 - tau**2) + 1e-9).all()


@pytest.mark.slow
@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.exhaustive)])
@unrotated
def test_draws_from_given_drivers_have_the_same_law(row, degrees, dim):
    """Sobol' points and importance sampling reach a family through them."""
    family = FAMILIES[row]
    many = dim > 2 and family.many
    copula = family.member(dim) if many else build(row, degrees)
    shape = (DRAWS, *copula.batch_shape)
    drivers = np.random.default_rng(0).normal(size=(copula._drivers, *shape))

    def driven(copula, supply):
        return promote(copula)._draw(supply, shape).uniform

    supply = Supply(drivers, KEY, copula._driver_table())
    u = np.moveaxis(np.asarray(jax.jit(driven)(copula, supply)), 0, -1)
    assert stats.kstest(u, "uniform", axis=0).pvalue.min() > 1e-4
    tau = np.asarray(copula.kendall_tau())[0, 1] if many else np.asarray(copula.kendall_tau())
    found = each(lambda x, y: stats.kendalltau(x, y).statistic, u[..., :2])
    assert (np.abs(found - tau) < 0.06 * np.sqrt(1 - tau**2) + 1e-9).all()


@table(ALL, usual=(90, 180, 270))
def test_cdf_keeps_the_bounds_and_counts_the_draws(row, degrees):
    copula, u = build(row, degrees), draws(row, degrees)
    grid = [0, 1e-12, 0.05, 0.45, 0.9, 1 - 1e-9, 1]
    points = np.array([[a, b] for a in grid for b in grid])[:40]
    points = np.broadcast_to(
        np.expand_dims(points, tuple(range(1, u.ndim - 1))), (40, *u.shape[1:])
    )
    cdf = np.asarray(copula.cdf(points))
    assert (cdf <= points.min(-1) * (1 + 1e-9)).all()
    assert (cdf >= np.maximum(points.sum(-1) - 1 - 1e-12, 0)).all()
    counted = (u[:, None] <= points).all(-1).mean(0)
    assert (np.abs(counted - cdf) < 4.5 * np.sqrt(cdf * (1 - cdf) / DRAWS) + 1e-3).all()


@table(ALL, usual=(90, 180, 270))
def test_conditional_cdf_and_density_are_derivatives_of_the_cdf(row, degrees):
    copula, u = build(row, degrees), near_draws(row, degrees)
    for given, step in enumerate(1e-7 * np.eye(2)):
        # Beside a curve that carries mass, only the slope on one side is the derivative.
        slopes = np.diff([copula.cdf(u + side * step) for side in (-1, 0, 1)], axis=0) / 1e-7
        if given == 0 or degrees in (0, 90):
            slopes = [slopes.mean(0), *([] if FAMILIES[row].density else slopes)]
            close(np.abs(copula.conditional_cdf(u, given) - np.array(slopes)).min(0), 0, 0, 2e-4)
    if FAMILIES[row].density:
        step = np.array([0, 1e-9])
        slope = (copula.conditional_cdf(u + step, 0) - copula.conditional_cdf(u - step, 0)) / 2e-9
        close(np.exp(copula.log_prob(u)), slope, 1e-3, 1e-4)
    else:
        with pytest.raises(NotImplementedError, match="no density"):
            copula.log_prob(u)


@table(ALL, usual=(270, 0, 180, 0, 90))
def test_conditional_round_trip(row, degrees):
    copula, u = build(row, degrees), near_draws(row, degrees)
    given = int(degrees == 90)
    other = np.eye(2)[1 - given]
    p = np.random.default_rng(0).uniform(0.2, 0.8, u.shape[:-1])
    if np.min(FAMILIES[row].taus) > -0.9 or FAMILIES[row].cls is not copulas.Clayton:
        p[:4] = np.reshape([1e-6, 0.01, 0.99, 1 - 1e-6], (4, *[1] * (p.ndim - 1)))
    found = np.asarray(copula.conditional_icdf(np.where(other, p[..., None], u), given))
    at = np.where(other, found[..., None], u)
    # The generalised inverse: the cdf passes p there, continuously or by a jump.
    assert (
        copula.conditional_cdf(np.maximum(at - 1e-10 * other, 0), given) <= p * (1 + 1e-7)
    ).all()
    assert (
        copula.conditional_cdf(np.minimum(at + 1e-10 * other, 1), given) >= p * (1 - 1e-7)
    ).all()


def inner_members(row):
    """Members away from the ends of the range, so that a parameter can move both ways."""
    return FAMILIES[row].at(FAMILIES[row].taus[2:5])


def directions(copula):
    return ((name, direction(name, value)) for name, value in copula.get_args().items())


def check_gradient(function, copula, degrees, tolerance):
    both = jax.jit(jax.value_and_grad(lambda inner: function(rotate(inner, degrees))))
    gradient = jax.device_get(both(copula)[1])
    for name, step in directions(copula):
        moved = (
            type(copula)(**{**copula.get_args(), name: getattr(copula, name) + h * step})
            for h in (1e-6, -1e-6)
        )
        ahead, behind = (float(both(member)[0]) for member in moved)
        close((getattr(gradient, name) * step).sum(), (ahead - behind) / 2e-6, tolerance, tolerance)


def has_parameters(family):
    return bool(family.cls.arg_constraints)


@table(ALL, lambda family: family.density and has_parameters(family), usual=(0,))
def test_gradient_of_the_density_under_jit(row, degrees):
    u = draws(row, degrees)[:10, 2:5]
    check_gradient(lambda copula: copula.log_prob(u).sum(), inner_members(row), degrees, 1e-5)


@table(keep=has_parameters, slow=COSTLY)
def test_gradient_of_the_cdf(row, degrees):
    u = near_draws(row, 0)[:10, 2:5] * np.array([1, 0.97])
    check_gradient(lambda copula: copula.cdf(u).sum(), inner_members(row), degrees, 1e-5)


@table(keep=has_parameters, slow=COSTLY)
def test_draws_carry_the_gradient_of_an_expectation(row, degrees):
    """12 E (U1 - 1/2)(U2 - 1/2) is Spearman's rho, so both have the same derivative."""
    copula = inner_members(row)
    name, step = next(directions(copula))

    def moved(h):
        return type(copula)(**{**copula.get_args(), name: getattr(copula, name) + h * step})

    def products(h):
        return 12 * (moved(h).sample(KEY, (DRAWS,)) - 0.5).prod(-1)

    values, slopes = jax.device_get(jax.jit(lambda h: jax.jvp(products, (h,), (1.0,)))(0.0))
    ahead, behind = (np.asarray(moved(h).spearman_rho()) for h in (1e-4, -1e-4))
    for found, expected in ((values, (ahead + behind) / 2), (slopes, (ahead - behind) / 2e-4)):
        assert (np.abs(found.mean(0) - expected) < 4.5 * found.std(0) / DRAWS**0.5).all()


@table(keep=has_parameters)
def test_a_batch_equals_vmap_over_its_members(row, degrees):
    copula, u = build(row), near_draws(row, 0)
    method = "log_prob" if FAMILIES[row].density else "cdf"

    def single(member, u):
        assert member.batch_shape == ()
        return getattr(member, method)(u)

    members = jax.tree.map(
        lambda leaf: leaf if np.ndim(leaf) else np.full(u.shape[1], leaf), copula
    )
    close(jax.vmap(single, (0, 1), 1)(members, u), getattr(copula, method)(u), 1e-9, 1e-9)


@table(ALL, lambda family: family.tails, usual=(180, 270, 90))
def test_tail_coefficients_in_the_four_corners(row, degrees):
    base, copula = build(row), build(row, degrees)
    corners = {
        0: ("lower", "upper"),
        90: ("upper_lower", "lower_upper"),
        180: ("upper", "lower"),
        270: ("lower_upper", "upper_lower"),
    }[degrees]
    for corner, expected in zip(corners, FAMILIES[row].tails(base), strict=True):
        close(getattr(copula.tail_dependence(), corner), expected, 1e-9, 1e-15)


@table(slow=[*COSTLY, "Nelsen12", "Nelsen19"])
def test_tail_coefficients_at_a_level_count_the_draws(row, degrees):
    u, found = draws(row), build(row).tail_dependence(0.8)
    for value, flip in zip(found, (0, 180, 270, 90), strict=True):
        close(value, (turned(u, flip) < 0.2).all(-1).mean(0) / 0.2, 0, 0.15)


@table(keep=lambda family: family.tails)
def test_tail_function_at_45_degrees_is_the_tail_coefficient(row, degrees):
    copula, upper = build(row), FAMILIES[row].tails(build(row))[1]
    close(copula.tail_function(np.pi / 4), upper, 1e-9, 1e-15)
    close(copula.tail_psi(np.pi / 4), 2 - upper)


@unrotated
def test_float32_is_finite_and_as_accurate_as_its_inputs(row, degrees):
    copula = jax.tree.map(lambda leaf: np.asarray(leaf, np.float32), build(row))
    u = near_draws(row, 0).astype(np.float32)
    u[:3] = np.reshape(
        [[1e-30, 1e-30], [1 - 2**-24, 1 - 2**-24], [1e-6, 1 - 1e-6]], (3, *[1] * (u.ndim - 2), 2)
    )
    methods = ["cdf", "log_prob"] if FAMILIES[row].density else ["cdf"]
    with jax.enable_x64(False):
        sample = np.asarray(copula.sample(KEY, (DRAWS,)))
        results = [np.asarray(getattr(copula, method)(u)) for method in methods]
    assert sample.dtype == np.float32
    assert stats.kstest(sample, "uniform", axis=0).pvalue.min() > 1e-4

    exact = jax.tree.unflatten(
        jax.tree.structure(copula),
        [
            type(wide)(narrow) if isinstance(wide, float) else narrow.astype(float)
            for wide, narrow in zip(
                jax.tree.leaves(build(row)), jax.tree.leaves(copula), strict=True
            )
        ],
    )
    for method, found in zip(methods, results, strict=True):
        assert found.dtype == np.float32
        function, wide = getattr(exact, method), u.astype(float)
        expected = np.asarray(function(wide))
        # What a few steps in the last digit of each input would change.
        nudges = (wide * (1 - 5e-7 * np.maximum(1, -np.log(wide)) * side) for side in np.eye(2))
        with np.errstate(invalid="ignore"):
            allowed = sum(np.abs(np.asarray(function(nudged)) - expected) for nudged in nudges)
            allowed += 3e-4 * (np.abs(expected) + (method == "log_prob")) + 1e-35
            fine = (np.abs(found - expected) <= 4 * allowed) | (found == expected)
        if FAMILIES[row].tails is None:  # a user's formula loses digits in the corners
            fine[:3] = True
        assert fine.all(), (method, np.argwhere(~fine), found[~fine], expected[~fine])


@table((0, 180), lambda family: family.many, usual=(0, 180, 0), slow=["Hyperbolic", "Nelsen13"])
def test_three_variables(row, degrees):
    family = FAMILIES[row]
    if "corr" in family.cls.arg_constraints:
        base = family.cls(CORR3, **family.others)
    else:
        base = family.cls.from_tau(np.ravel(family.taus)[-3:][0], dim=3)
    copula = rotate(base, degrees)
    u = np.asarray(copula.sample(KEY, (10_000,)))
    assert stats.kstest(u, "uniform", axis=0).pvalue.min() > 1e-4
    taus = [[stats.kendalltau(x, y).statistic for x in u.T] for y in u.T]
    close(copula.kendall_tau(), taus, 0, 0.03)
    points = np.array([[0.3, 0.6, 0.7], [0.1, 0.2, 0.15], [0.9, 0.95, 0.8], [0.5, 1, 0.4]])
    close(
        copula.cdf_estimate(points, points=2048).value,
        (u[:, None] <= points).all(-1).mean(0),
        0,
        0.02,
    )
    if family.density and not degrees:
        # Under the copula, 1 / density integrates to the volume of a box.
        inside = ((u > 0.3) & (u < 0.7)).all(-1)
        ratios = np.where(inside, np.exp(-np.asarray(copula.log_prob(u))), 0)
        close(ratios.mean(), 0.4**3, 0, 4.5 * ratios.std() / 100)


@table(keep=lambda family: family.cls in (copulas.Gumbel, copulas.Joe, copulas.Frank))
def test_a_closed_form_density_equals_the_generic_route(row, degrees):
    copula, u = inner_members(row), draws(row)[:10, 2:5]
    generic = jax.jit(ArchimedeanBase._log_density)(
        copula, Tails.from_uniform(np.moveaxis(u, -1, 0))
    )
    close(copula.log_prob(u), generic, 1e-9, 1e-9)
