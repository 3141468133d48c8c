"""The result of a Bayesian fit."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from jtail._arguments import as_confidence
from jtail._batches import in_float64
from jtail._parameters import entries, parameters_of, with_parameters
from jtail._result import counted
from jtail.inference._bootstrap import Bootstrap
from jtail.inference._data_notes import data_notes
from jtail.inference._diagnostics import diagnose, to_arviz, worst_of
from jtail.inference._intervals import Interval, Quantity, as_quantity, over_models, sample_interval
from jtail.inference._joint_stage import log_likelihoods
from jtail.inference._nuts import Sampling, run_chains
from jtail.inference._pipeline import copula_input
from jtail.inference._priors import priors_for
from jtail.inference._results import Fit
from jtail.inference._templates import split_model

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class BayesianFit(Fit):
    """`params` and `model` hold posterior medians, and for a correlation matrix the mean."""

    posterior: dict[str, Any]  # by key, each [draw, ...] with the chains one after another
    r_hat: dict[str, Any]  # split and rank-normalised; NaN for what is fixed
    ess: dict[str, Any]  # the effective number of draws
    diverging: Any  # [chain, draw]

    @property
    def divergences(self) -> int:
        """How many draws diverged."""
        return int(self.diverging.sum())

    @property
    def _models(self) -> Any:
        return with_parameters(self.model, self.posterior)

    @cached_property
    def stderr(self) -> dict[str, Any]:
        """By key: the posterior standard deviation."""
        return {key: (draws - draws[0]).std(0, ddof=1) for key, draws in self.posterior.items()}

    @in_float64
    def interval(self, quantity: Any, level: float = 0.95) -> Interval:
        """The central credible interval; `quantity` is as in `Fit.interval`."""
        own, level = as_quantity(quantity, self.model, self._kinds), as_confidence(level)
        if own.function is None:
            return sample_interval(own.name, self.params[own.name], self.posterior[own.name], level)
        return sample_interval(own.name, *over_models(own, self.model, self._models), level)

    def _level_interval(self, quantity: Quantity, level: float) -> Interval:
        return self.interval(quantity, level)

    def bootstrap(self, draws: int = 500, seed: int = 0) -> Bootstrap:
        """Refused: the posterior already shows the uncertainty."""
        raise ValueError(
            "a Bayesian fit has no bootstrap; use its posterior, or fit by another method"
        )

    def to_arviz(self) -> Any:
        """The draws and divergences as ArviZ's `InferenceData`. Needs the extra `jtail[arviz]`."""
        free = {key: draws for key, draws in self.posterior.items() if key not in self.fixed}
        return to_arviz(dict(entries(free, self.names, axes=1)), self.diverging)

    def plot(self) -> "Figure":
        """Histograms of the posterior."""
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
            f" {counted(self.divergences, 'divergence')}"
        )


def sample_posterior(start: Fit, settings: Sampling) -> BayesianFit:
    """`start` is a point estimate, which centres the default priors and begins the search."""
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
