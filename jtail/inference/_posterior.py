"""The result of a Bayesian fit."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from numpyro.distributions import Distribution

from jtail._arguments import as_confidence
from jtail._batches import in_float64
from jtail._parameters import entries, parameters_of, with_parameters
from jtail._result import counted
from jtail._types import Flags, Floats
from jtail.inference._bootstrap import Bootstrap
from jtail.inference._data_notes import data_notes
from jtail.inference._diagnostics import Diverging, diagnose, to_arviz, worst_of
from jtail.inference._intervals import Interval, Quantity, as_quantity, over_models, sample_interval
from jtail.inference._joint_stage import log_likelihoods
from jtail.inference._nuts import Sampling, run_chains
from jtail.inference._pipeline import copula_input
from jtail.inference._priors import priors_for
from jtail.inference._results import Fit
from jtail.inference._templates import split_model

if TYPE_CHECKING:
    from arviz import InferenceData
    from matplotlib.figure import Figure


class BayesianFit(Fit, Diverging):
    """A fit by `method="nuts"`, with draws from the posterior.

    Attributes
    ----------
    model : Joint, copula or margin
        The law at `params`.
    params : dict
        By key, the posterior median, or for a correlation matrix the mean.
    loglik : float
        The log-likelihood at `params`.
    copula_loglik : float
        The copula's part of it; 0 with no copula.
    converged : bool
        Whether no R-hat is above 1.01, and fewer than 1% of the draws diverged.
    at_boundary : tuple of str
        The keys that lay on a limit of their range in the point estimate that NUTS started from.
    unidentified : tuple of str
        The keys of those that the data cannot tell from a limit, such as an infinite df.
    fixed : tuple of str
        The keys of those that were held.
    n_params : int
        How many numbers were estimated.
    n_rows : int
        The rows that were fitted, without any of weight 0.
    method : str
        "nuts".
    factors : None
        NUTS fits no factors.
    ranking : dict or None
        With "best" margins: by column, the AIC of each family, lowest first; NaN where a fit
        failed.
    names : tuple of str
        The names of the series.
    description : str
        What was fitted, in words.
    notes : tuple of str
        The warnings that the fit gave.
    posterior : dict
        By key, the draws [draw, ...], with the chains one after another.
    r_hat : dict
        By key, the split R-hat of the draws' normal scores; NaN for what is fixed.
    ess : dict
        By key, the effective number of draws; NaN for what is fixed.
    diverging : array of bool [chain, draw]
        Whether each draw diverged.
    """

    posterior: dict[str, Floats]
    r_hat: dict[str, float | Floats]
    ess: dict[str, float | Floats]
    diverging: Flags

    @property
    def _models(self) -> Any:
        return with_parameters(self.model, self.posterior)

    @cached_property
    def stderr(self) -> dict[str, float | Floats]:
        """The posterior standard deviations, with the keys and shapes of `params`."""
        return {key: (draws - draws[0]).std(0, ddof=1) for key, draws in self.posterior.items()}

    @in_float64
    def interval(
        self, quantity: str | Callable[[Distribution], ArrayLike] | Quantity, level: float = 0.95
    ) -> Interval:
        """The central credible interval.

        Parameters
        ----------
        quantity : str or callable
            A parameter's key; for a model with a copula, "kendall_tau", "spearman_rho",
            "lower_tail" or "upper_tail"; or a JAX function of the model.
        level : float
            The posterior probability between its ends.

        Returns
        -------
        Interval
            Its numbers have the quantity's shape.
        """
        own, level = as_quantity(quantity, self.model, self._kinds), as_confidence(level)
        if own.function is None:
            return sample_interval(own.name, self.params[own.name], self.posterior[own.name], level)
        return sample_interval(own.name, *over_models(own, self.model, self._models), level)

    def _level_interval(self, quantity: Quantity, level: float) -> Interval:
        return self.interval(quantity, level)

    def bootstrap(self, draws: int = 500, seed: int = 0) -> Bootstrap:
        """Refused: the posterior already shows the uncertainty.

        Parameters
        ----------
        draws, seed : int
            As in `Fit.bootstrap`.

        Returns
        -------
        Bootstrap
            Never: the call raises a ValueError.
        """
        raise ValueError(
            "a Bayesian fit has no bootstrap; use its posterior, or fit by another method"
        )

    def to_arviz(self) -> InferenceData:
        """The draws of the free parameters, and the divergences, for ArviZ.

        This needs the extra `jtail[arviz]`.

        Returns
        -------
        arviz.InferenceData
            From ArviZ 1 on, the `xarray.DataTree` that takes its place.
        """
        free = {key: draws for key, draws in self.posterior.items() if key not in self.fixed}
        return to_arviz(dict(entries(free, self.names, axes=1)), self.diverging)

    def plot(self) -> Figure:
        """Histograms of the posterior.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from jtail import plot

        return plot.draws(dict(entries(self.posterior, self.names, axes=1)))

    def _columns(self, errors: bool) -> dict[str, dict[str, Any]]:
        ends = {
            f"{share:.1%}": {
                key: np.quantile(draws, share, 0) for key, draws in self.posterior.items()
            }
            for share in (0.025, 0.975)
        }
        sizes = {key: np.round(size) for key, size in self.ess.items()}
        return super()._columns(True) | ends | {"r_hat": self.r_hat, "ess": sizes}

    def _headline(self) -> str:
        chains, draws = self.diverging.shape
        worst, fewest = worst_of(self.r_hat, self.ess)
        return (
            f"{super()._headline()}\n{counted(chains, 'chain')} of {draws:,} draws: largest R-hat"
            f" {worst:.3f}, smallest effective size {fewest:,.0f},"
            f" {counted(self.diverging.sum(), 'divergence')}"
        )


def sample_posterior(start: Fit, settings: Sampling) -> BayesianFit:
    """Run NUTS. The point estimate `start` centres the default priors and begins the search."""
    problem = start._problem._replace(method="nuts")
    if not np.isfinite(start.loglik) or any(
        start._kinds[key].fails_at_limit for key in start.at_boundary
    ):
        raise ValueError(f"the posterior has no place to start: {start.notes[0]}")
    models, diverging = run_chains(
        problem, start.model, priors_for(problem.template, start.model, settings.priors), settings
    )
    chains = parameters_of(models)
    posterior = {key: draws.reshape(-1, *draws.shape[2:]) for key, draws in chains.items()}
    params = {
        key: draws.mean(0) if draws.ndim > 1 and key not in start.fixed else np.median(draws, 0)
        for key, draws in posterior.items()
    }
    r_hat, ess, converged, notes = diagnose(chains, diverging)
    notes += data_notes(problem, start.names)
    flagged = dict.fromkeys(start.unidentified + start.at_boundary)
    notes += [
        f"the likelihood of {key} is highest at or near an end of its range, so its posterior"
        " reflects the prior and that limit"
        for key in flagged
    ]

    model = with_parameters(start.model, params)
    one = problem.batch()
    logits = None if split_model(model)[1] else copula_input(one, [])
    logliks = log_likelihoods(model, one.x, one.weights, one.censored, logits)[0] * problem.rows
    fields: dict[str, Any] = start._fields() | {
        "model": model,
        "params": params,
        "loglik": float(logliks.sum()),
        "copula_loglik": float(logliks[-1]) if split_model(model)[0] else 0.0,
        "converged": converged,
        "method": "nuts",
        "notes": tuple(notes),
        "_problem": problem,
    }
    return BayesianFit(**fields, posterior=posterior, r_hat=r_hat, ess=ess, diverging=diverging)
