"""Derivatives by each of JAX's routes, set against finite differences of the values alone."""

import itertools

import jax
import numpy as np

from support import close

FORWARD, REVERSE = jax.jacfwd, jax.jacrev
# Each route is (outer, inner), and gives the gradient by its inner mode.
ROUTES = {
    "hessian": (FORWARD, REVERSE),
    "forward": (FORWARD, FORWARD),
    "reverse": (REVERSE, REVERSE),
    "mixed": (REVERSE, FORWARD),
}


def differences(function, at, steps):
    """The gradient and the Hessian of a function of a vector, by central differences."""
    moves = np.diag(np.broadcast_to(steps, len(at)))
    gradient = [(function(at + a) - function(at - a)) / (2 * a.sum()) for a in moves]

    def second(a, b):
        signs = itertools.product((1, -1), repeat=2)
        return sum(s * t * function(at + s * a + t * b) for s, t in signs) / (4 * a.sum() * b.sum())

    return np.array(gradient), np.array([[second(a, b) for a in moves] for b in moves])


def in_a_loop(function):
    """The same function, computed in a `scan`. A gradient through one drops `custom_jvp` rules."""
    return lambda at: jax.lax.scan(lambda _, half: (None, half * function(at)), None, HALVES)[
        1
    ].sum()


HALVES = np.full(2, 0.5)


def check_derivatives(function, size, route, tolerance=1e-4, step=1e-4):
    """Both orders, at the origin. The route "loop" is "hessian" inside a user's `scan`."""
    at = np.zeros(size)
    expected = differences(jax.jit(function), at, step)
    if route == "loop":
        function, route = in_a_loop(function), "hessian"
    outer, inner = ROUTES[route]
    hessian, gradient = jax.jit(outer(lambda at: (inner(function)(at),) * 2, has_aux=True))(at)
    for found, wanted in zip((gradient, hessian), expected, strict=True):
        assert np.abs(wanted).max() > 1e-3
        close(found, wanted, tolerance, tolerance * np.abs(wanted).max() / 10)
