"""A margin from its L-moments, as hydrologists fit floods."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from numpyro.distributions import Distribution

from jtail._arguments import as_confidence
from jtail._batches import in_float64
from jtail._parameters import with_parameters
from jtail.inference._bootstrap import Bootstrap
from jtail.inference._intervals import Interval, Quantity, as_quantity, over_models, sample_interval
from jtail.inference._point_fit import point_fit
from jtail.inference._problem import Problem
from jtail.inference._results import Fit
from jtail.inference._templates import free_keys, name_of


class MomentFit(Fit):
    """A margin fitted by L-moments.

    Errors and intervals come from simulated laws that could have given the sample's L-moments.

    Attributes
    ----------
    model : margin
        The fitted law.
    params : dict
        The parameters by name, such as "scale".
    loglik : float
        The log-likelihood at `params`, which is not its maximum; -inf if the law ends short of some
        of the data.
    copula_loglik : float
        0, as there is no copula.
    converged : bool
        Always true.
    at_boundary : tuple of str
        Empty, as no likelihood is searched.
    unidentified : tuple of str
        Empty, likewise.
    fixed : tuple of str
        The shape's name, if it was held.
    n_params : int
        How many numbers were estimated.
    n_rows : int
        The rows that were fitted.
    method : str
        "lmoments".
    factors : None
        One series has no factors.
    ranking : dict or None
        With "best" margins: by column, the AIC of each family, lowest first; NaN where a fit
        failed.
    names : tuple of str
        The names of the series.
    description : str
        What was fitted, in words.
    notes : tuple of str
        The warnings that the fit gave.
    """

    @cached_property
    def _plausible(self) -> dict[str, Any]:
        return self._problem.template._plausible(self._problem.x[0])

    def _errors(self) -> dict[str, Any]:
        return {key: (draws - draws[0]).std(ddof=1) for key, draws in self._plausible.items()}

    @in_float64
    def interval(
        self, quantity: str | Callable[[Distribution], ArrayLike] | Quantity, level: float = 0.95
    ) -> Interval:
        """The central interval among the laws that could have given the sample's L-moments.

        Parameters
        ----------
        quantity : str or callable
            A parameter's name, or a JAX function of the model.
        level : float
            The confidence level.

        Returns
        -------
        Interval
            Its numbers have the quantity's shape.
        """
        own, level = as_quantity(quantity, self.model, self._kinds), as_confidence(level)
        if own.function is None:
            key = own.name
            return sample_interval(key, self.params[key], self._plausible[key], level)
        models = with_parameters(self.model, self._plausible)
        return sample_interval(own.name, *over_models(own, self.model, models), level)

    def _level_interval(self, quantity: Quantity, level: float) -> Interval:
        return self.interval(quantity, level)

    def bootstrap(self, draws: int = 500, seed: int = 0) -> Bootstrap:
        """Refused: on records this short, its intervals would be too narrow.

        Parameters
        ----------
        draws, seed : int
            As in `Fit.bootstrap`.

        Returns
        -------
        Bootstrap
            Never: the call raises a ValueError.
        """
        raise ValueError("a fit by L-moments has no bootstrap; its intervals are simulated already")


def moment_fit(problem: Problem, names: tuple[str, ...]) -> MomentFit:
    template, free = problem.template, free_keys(problem.template)
    if not hasattr(template, "_by_l_moments"):
        raise ValueError(
            'method "lmoments" fits the gev, generalisedlogistic, pearson3 and logpearson3 margins;'
            f" got {name_of(template)}"
        )
    if problem.censored is not None or np.ptp(problem.weights):
        raise ValueError('L-moments take neither weights nor censored values; use method="mle"')
    keys = list(template._parameters())
    if not set(keys[:2]) <= set(free):
        raise ValueError(f'method "lmoments" can hold only {keys[2]} fixed')
    model = with_parameters(template, template._by_l_moments(problem.x[0]))
    # With every parameter held, this only evaluates the likelihood.
    found = point_fit(problem._replace(template=model), names)
    notes = [note for note in found.notes if "did not converge" not in note]
    if not found.converged:
        notes.append(
            f"the {found.description} with the L-moments of {names[0]!r} ends short of some of its"
            " data, so its likelihood is zero; levels far from that end may still serve"
        )
    fields: dict[str, Any] = found._fields() | {
        "loglik": found.loglik if found.converged else -np.inf,
        "converged": True,
        "fixed": tuple(key for key in keys if key not in free),
        "n_params": len(free),
        "method": "lmoments",
        "notes": tuple(notes),
        "_problem": problem._replace(method="lmoments"),
    }
    return MomentFit(**fields)
