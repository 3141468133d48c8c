"""Derivatives by each of JAX's routes, set against finite differences of the values alone."""

import functools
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
HALVES = np.full(2, 0.5)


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

    def looped(*args):
        return jax.lax.scan(lambda _, half: (None, half * function(*args)), None, HALVES)[1].sum()

    return looped


@functools.lru_cache(4)
def both_orders(function, route):
    outer, inner = ROUTES["hessian" if route == "loop" else route]
    function = in_a_loop(function) if route == "loop" else function
    return jax.jit(outer(lambda *args: (inner(function)(*args),) * 2, has_aux=True))


def check_derivatives(function, size, route, tolerance=1e-4, step=1e-4, given=()):
    """Both orders of function(steps, *given), at the origin.

    The route "loop" is "hessian" inside a user's `scan`. Cases that differ only in `given` share
    their compiled code.
    """
    at, values = np.zeros(size), jax.jit(function)
    expected = differences(lambda at: values(at, *given), at, step)
    hessian, gradient = both_orders(function, route)(at, *given)
    for found, wanted in zip((gradient, hessian), expected, strict=True):
        assert np.abs(wanted).max() > 1e-3
        close(found, wanted, tolerance, tolerance * np.abs(wanted).max() / 10)
