"""What a user might ask of each file in `format_1` and `format_2`, through public names alone."""

import numpy as np

import jtail


def ends(interval):
    return interval.low, interval.high


def moved_on(fit):
    return fit.update([[0.01, -0.02]]).model


USES = {
    "fit": lambda fit: [fit.aic, fit.bic, fit.model.copula.tail_dependence().lower],
    "margin": lambda fit: [*fit.stderr.values(), *ends(fit.interval("scale"))],
    "posterior": lambda fit: [fit.stderr["USD.scale"], *ends(fit.interval("GBP.loc")), fit.bic],
    "filtered": lambda fit: [fit.model.next_variance, fit.garch.residuals, fit.aic],
    "garch": lambda fit: [fit.forecast(3), fit.variance, jtail.risk.historical(fit.residuals).es],
    "elliptical_garch": lambda fit: [fit.next_variance, fit.model.persistence, fit.residuals],
    "comparison": lambda found: [found.aic, found.best.bic, found.to_frame()["parameters"]],
    "bootstrap": lambda found: [*found.stderr.values(), found.to_frame()],
    "gev": lambda fit: [fit.return_level(100), *fit.return_level_interval(100, method="delta")],
    "gev_trend": lambda fit: [fit.return_level(50, covariates={"t": 40}), fit.bic],
    "gpd": lambda fit: [
        fit.return_level(10),
        fit.quantile(0.999),
        *fit.return_level_interval(10),
        *fit.expected_shortfall_interval(0.99),
    ],
    "gpd_clusters": lambda fit: [fit.return_level([1, 10]), fit.quantile(0.999), fit.per_year],
}
# Files that only format 2 has.
LATER_USES = {
    "sampled": lambda fit: [*fit.stderr.values(), fit.model.margins[0].icdf(0.05), fit.aic],
    "filtered_bootstrap": lambda found: [
        *ends(found.interval("USD.beta")),
        *ends(found.interval(lambda model: model.margins[0].icdf(0.05))),
    ],
    "dynamic": lambda fit: [*moved_on(fit).next_variance, moved_on(fit).copula.corr, fit.loadings],
    "whole_rows": lambda fit: [moved_on(fit).next_variance, jtail.value_at_risk(fit, level=0.9).es],
    "cholesky": lambda copula: [copula.cholesky, copula.corr, copula.df],
    "vine": lambda fit: [fit.model.log_prob([0.01, -0.02, 0.0]), fit.model.copula.order, fit.aic],
    "gev_grid": lambda fit: [fit.return_level(50).sel(lat=2), fit.converged],
}


def numbers_in(answers):
    return np.concatenate([np.ravel(answer) for answer in answers]).tolist()
