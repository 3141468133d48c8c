"""The contract's first and second derivatives, in parameters and values, by every route."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import distributions as dist

from jtail import Joint, copulas

from differences import ROUTES, check_derivatives
from families import COSTLY, FAMILIES, NUMPYRO_MARGINS, SLOW_MARGINS, direction, every_margin, named
from support import KEY, close

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.slow]


def cases(rows, usual):
    """Every row by every route. Beyond those that are `usual`, a case needs --exhaustive."""
    return [
        pytest.param(
            *row,
            route,
            id="-".join([named(row[0]), *map(str, row[1:]), route]),
            marks=[pytest.mark.exhaustive] * (not usual(*row, route)),
        )
        for row in rows
        for route in [*ROUTES, "loop"]
    ]


def moved(law, steps):
    """The law with each parameter moved by its own step, in a direction that keeps it valid."""
    pairs = zip(law.get_args().items(), steps, strict=False)
    return law._with(**{name: x + step * direction(name, x) for (name, x), step in pairs})


def points(dim):
    """Rows near the diagonal, where every member has mass."""
    return np.linspace([0.2, 0.75, 0.04], [0.45, 0.97, 0.11], dim).T


def several(family):
    """A user's generator takes minutes to compile in five variables."""
    return 4 if issubclass(family.cls, copulas.Archimedean) else 5


def sizes(keep):
    return [
        (family, dim)
        for family in filter(keep, FAMILIES)
        for dim in ((2, several(family)) if family.many else (2,))
    ]


def usual_density(family, dim, route):
    """The route of `jax.hessian`, in as many variables as the family takes."""
    cheap = named(family) not in COSTLY or named(family) == "Joe"
    return cheap and route == "hessian" and (dim > 2 or not family.many)


def has_parameters(family):
    return family.cls.arg_constraints


def has_density(family):
    return family.density and has_parameters(family)


@pytest.mark.parametrize(("family", "dim", "route"), cases(sizes(has_density), usual_density))
def test_density(family, dim, route):
    copula, u = family.member(dim), points(dim)

    def function(steps):
        return moved(copula, steps).log_prob(u + steps[-1] * u * (1 - u) * np.arange(dim)).sum()

    check_derivatives(function, len(copula.get_args()) + 1, route)


@pytest.mark.parametrize(
    ("family", "dim", "route"), cases(sizes(has_parameters), lambda *case: False)
)
def test_cdf(family, dim, route):
    copula, u = family.member(dim), points(dim)

    def function(steps):
        cdf = moved(copula, steps).cdf_estimate(u + steps[-1] * u, points=64).value
        return jnp.log(cdf + 1e-4).sum()  # Nelsen2's is zero near the origin

    check_derivatives(function, len(copula.get_args()) + 1, route)


@pytest.mark.exhaustive
@pytest.mark.parametrize("family", list(filter(has_density, FAMILIES)), ids=named)
def test_conditional_quantile_of_a_rotation(family):
    copula, u = family.member(2), points(2) * [-1, 1] + [1, 0]

    def function(steps):
        return copulas.Rotated(moved(copula, steps), 90).conditional_icdf(u + steps[-1] * u).sum()

    check_derivatives(function, len(copula.get_args()) + 1, "loop")


def of_a_margin(steps, margin, p, x):
    unit = jnp.ptp(x) / 10
    own, at = moved(margin, unit * steps), x + unit * steps[-1]
    logs = own.log_prob(at) + 2 * own.log_cdf(at) + 3 * own.log_sf(at)
    return logs.sum() + own.icdf(p + steps[-1] * p * (1 - p)).sum() / unit


@pytest.mark.parametrize(
    ("margin", "route"),
    cases(
        zip(every_margin()),
        lambda margin, route: route == "loop" and named(margin) not in SLOW_MARGINS,
    ),
)
def test_margin(margin, route):
    p = np.array([0.03, 0.4, 0.8, 0.97])
    given = jax.tree.map(np.float64, margin), p, np.asarray(margin.icdf(p))
    check_derivatives(of_a_margin, len(margin.get_args()) + 1, route, given=given)


@pytest.mark.parametrize(
    ("row", "route"),
    cases(
        zip(NUMPYRO_MARGINS),
        lambda row, route: route == "hessian" and named(row) in ("Beta", "InverseGamma"),
    ),
)
def test_numpyro_law_as_a_margin(row, route):
    (margin, law), copula = row, copulas.Gaussian(0.6)
    names = list(margin.arg_constraints)
    x = np.c_[law.ppf([1e-6, 0.03, 0.4, 0.8, 0.999]), np.linspace(-1, 1, 5)]

    def function(steps):
        own = {name: getattr(margin, name) + steps[j] for j, name in enumerate(names)}
        joint = Joint(copula, [type(margin)(**own), dist.Normal()])
        return joint.log_prob(x + steps[-1] * x / 10).sum()

    check_derivatives(function, len(names) + 1, route)


@pytest.mark.parametrize("row", NUMPYRO_MARGINS, ids=named)
@pytest.mark.exhaustive
def test_draws_from_a_numpyro_margin(row):
    margin, names = row[0], list(row[0].arg_constraints)

    def function(steps):
        own = {name: getattr(margin, name) + steps[j] for j, name in enumerate(names)}
        return jnp.log1p(Joint(copulas.Frank(2.0), type(margin)(**own)).sample(KEY, (3,))).sum()

    check_derivatives(function, len(names), "hessian")


@pytest.mark.parametrize("route", ["hessian", "reverse"])
def test_gumbel_curvature_in_five_variables(route):
    """The value is mpmath's, from the fifth derivative of the inverse generator."""
    outer, inner = ROUTES[route]

    def density(theta):
        return copulas.Gumbel(theta, dim=5).log_prob(np.linspace(0.2, 0.8, 5))

    close(jax.jit(outer(inner(density)))(1.2), -0.341362581049, 1e-8)
