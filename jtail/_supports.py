"""The support of a law that has an end, and the map onto it that NUTS and SVI need.

A GEV is bounded below, above or not at all, as `xi` has it, and `xi` may itself be latent. None of
NumPyro's constraints covers that, so the law supplies its own bounds and its own map.
"""

import sys
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import biject_to, constraints
from numpyro.distributions.transforms import Transform

from jtail._batches import broadcasting


class Bounded(constraints.interval):
    """The finite values within a law's ends. Its last `event_dim` axes make one value.

    Being an interval with arrays for bounds tells NumPyro that the support may move between draws.
    """

    def __init__(self, law: Any, event_dim: int) -> None:
        self.law, self.event_dim = law, event_dim

    @property
    def lower_bound(self) -> Array:
        return self.law._bounds()[0]

    @property
    def upper_bound(self) -> Array:
        return self.law._bounds()[1]

    @broadcasting
    def __call__(self, x: Any) -> Array:
        (low, high), x = self.law._bounds(), jnp.asarray(x)
        return ((x >= low) & (x <= high) & jnp.isfinite(x)).all(range(-self.event_dim, 0))

    def feasible_like(self, prototype: Any) -> Array:
        return self.law._onto_support(jnp.zeros(jnp.shape(prototype)))[0]

    def tree_flatten(self) -> Any:
        return (self.law,), (("law",), {"event_dim": self.event_dim})

    def __repr__(self) -> str:
        return f"support of {self.law!r}"


class _OntoSupport(Transform):
    def __init__(self, support: Bounded) -> None:
        self.support = support

    @property
    def domain(self) -> constraints.Constraint:
        axes = self.support.event_dim
        return constraints.independent(constraints.real, axes) if axes else constraints.real

    @property
    def codomain(self) -> Bounded:
        return self.support

    def __call__(self, y: Any) -> Array:
        return self.support.law._onto_support(y)[0]

    def _inverse(self, x: Any) -> Array:
        return self.support.law._off_support(x)

    def log_abs_det_jacobian(self, y: Any, x: Any, intermediates: Any = None) -> Array:
        return self.support.law._onto_support(y)[1].sum(range(-self.support.event_dim, 0))

    def tree_flatten(self) -> Any:
        return (self.support,), (("support",), {})


biject_to.register(Bounded, _OntoSupport)


def support_of(law: Any) -> constraints.Constraint:
    """The true support, for all but the few parts of NumPyro that cannot work with one."""
    if law._bounded and not _needs_whole_line(law):
        return Bounded(law, law.event_dim)
    return constraints.real_vector if law.event_dim else constraints.real


def _needs_whole_line(law: Any) -> bool:
    """Whether the code that asks would refuse a true support, or go wrong with it.

    A mixture takes its first component's support for its own, a censored law rules out limits
    beyond the ends, and `LocScaleReparam` insists on the real line. NumPyro's `Independent` hides
    that a support moves, so that draws are mapped with stale bounds. The whole line is right for
    them all, since the density is zero beyond the ends. They read the same attribute as the
    samplers do, so only the caller's name tells them apart.
    """
    frame, askers = sys._getframe(2), []
    while frame.f_back and frame.f_code.co_name == "support":  # ours, and those of any wrappers
        frame = frame.f_back
        if frame.f_globals.get("__name__", "").startswith("numpyro."):
            askers.append(frame.f_code.co_qualname.partition(".")[0])
    may_move = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(law))
    unable = ["Mixture", "Censored", "LocScaleReparam", *["Independent"] * may_move]
    return any(word in name for word in unable for name in askers)
