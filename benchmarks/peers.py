"""The jobs as a careful user would write them with pyvinecopulib, SciPy and NumPy.

Fits use analytic gradients and start from the day before; quantiles use selection, not sorting.
Each backtest forecasts the given days, and returns VaR, ES and one fitted parameter for each.
"""

import numpy as np
from scipy import optimize, special


def measures(losses, levels):
    draws = losses.shape[1]
    ranks = np.ceil(np.round(draws * levels, 6)).astype(int) - 1
    tail = np.sort(np.partition(losses, ranks.min(), axis=1)[:, ranks.min() :], axis=1)
    var = tail[:, ranks - ranks.min()]
    excess = np.maximum(tail[:, None, :] - var[:, :, None], 0).sum(2)
    return var, var + excess / (draws * (1 - levels))


def gumbel_backtest(prices, days, units, window, levels, draws):
    import pyvinecopulib as pv

    returns = np.diff(np.log(prices), axis=0)
    controls = pv.FitControlsBicop(parametric_method="mle")
    copula = pv.Bicop(family=pv.BicopFamily.gumbel)
    rows = []
    for day in days:
        x = returns[day : day + window]
        scale = np.sqrt((x * x).mean(0))
        copula.fit(np.asfortranarray(special.ndtr(x / scale)), controls)
        simulated = special.ndtri(copula.sample(draws, seeds=[day + 1])) * scale
        losses = -(units * prices[day + window]) @ np.expm1(simulated).T
        rows.append((*measures(losses, levels), copula.parameters[0, 0]))
    return [np.array(column) for column in zip(*rows, strict=True)]


def fit_student(x, start):
    """(1 / df, loc, log scale), for standardised data."""

    def objective(point):
        df, loc, scale = 1 / point[0], point[1], np.exp(point[2])
        z = (x - loc) / scale
        spread, pull = np.log1p(z * z / df).mean(), (df + 1) * z / (df + z * z)
        value = special.betaln(df / 2, 0.5) + np.log(df) / 2 + point[2] + (df + 1) / 2 * spread
        by_scale = 1 - (pull * z).mean()
        by_df = special.digamma(df / 2) - special.digamma((df + 1) / 2) + spread + by_scale / df
        return value, np.array([-df * df * by_df / 2, -pull.mean() / scale, by_scale])

    bounds = [(1e-4, 4), (None, None), (None, None)]
    return optimize.minimize(objective, start, jac=True, method="L-BFGS-B", bounds=bounds).x


def fit_student_copula(u, corr):
    """Brent's method over df, which needs new quantiles at each step, around a search for corr."""
    rows, dim = u.shape
    below = np.tril_indices(dim, -1)
    factor = np.linalg.cholesky(corr)
    point = (factor / np.diag(factor)[:, None])[below]

    def unpack(point):
        raw = np.eye(dim)
        raw[below] = point
        norms = np.linalg.norm(raw, axis=1, keepdims=True)
        return raw / norms, norms

    def joint(point, x, df):
        factor, norms = unpack(point)
        inverse = np.linalg.inv(factor)
        white = x @ inverse.T
        square = (white * white).sum(1)
        value = np.log(np.diag(factor)).sum() + (df + dim) / 2 * np.log1p(square / df).mean()
        moments = (white.T * ((df + dim) / (df + square))) @ white / rows
        slope = inverse.T @ (np.eye(dim) - moments)
        return value, ((slope - (slope * factor).sum(1, keepdims=True) * factor) / norms)[below]

    def profile(inverse_df):
        nonlocal point
        df = 1 / inverse_df
        x = special.stdtrit(df, u)
        found = optimize.minimize(joint, point, (x, df), jac=True, method="L-BFGS-B")
        point = found.x
        gammas = special.gammaln([(df + dim) / 2, df / 2, (df + 1) / 2]) @ [1, dim - 1, -dim]
        return found.fun - gammas - (df + 1) / 2 * np.log1p(x * x / df).sum() / rows

    found = optimize.minimize_scalar(profile, bounds=(1e-4, 0.5), method="bounded")
    factor, _ = unpack(point)
    return factor @ factor.T, 1 / found.x


def student_backtest(prices, days, weights, window, levels, draws):
    returns = np.diff(np.log(prices), axis=0)
    dim, unit = returns.shape[1], returns.std(0)
    margins = np.tile([0.2, 0, -0.3], (dim, 1))
    corr = np.corrcoef(returns[days[0] : days[0] + window].T)
    rng, rows = np.random.default_rng(days[0]), []
    for day in days:
        x = returns[day : day + window] / unit
        margins = np.array([fit_student(x[:, j], margins[j]) for j in range(dim)])
        dfs, loc, scale = 1 / margins[:, 0], margins[:, 1], np.exp(margins[:, 2])
        corr, df = fit_student_copula(special.stdtr(dfs, (x - loc) / scale), corr)
        latent = rng.standard_normal((draws, dim)) @ np.linalg.cholesky(corr).T
        latent /= np.sqrt(rng.chisquare(df, (draws, 1)) / df)
        simulated = unit * (loc + scale * special.stdtrit(dfs, special.stdtr(df, latent)))
        losses = -weights @ np.expm1(np.minimum(simulated, np.log(2))).T
        rows.append((*measures(losses, levels), df))
    return [np.array(column) for column in zip(*rows, strict=True)]


def bicop(family, *parameters):
    import pyvinecopulib as pv

    return pv.Bicop(family=getattr(pv.BicopFamily, family), parameters=np.array([parameters]).T)


def gumbel_scan(u, trim=10):
    """The change-point statistic, by refitting both sides of every split."""
    import pyvinecopulib as pv

    copula, controls = bicop("gumbel", 2.0), pv.FitControlsBicop(parametric_method="mle")

    def loglik(part):
        copula.fit(np.asfortranarray(part), controls)
        return copula.loglik()

    return max(loglik(u[:k]) + loglik(u[k:]) for k in range(trim, len(u) - trim + 1)) - loglik(u)


def credit_losses(chances, size, loading, df, draws, seed):
    """Plain simulation, in float32 and in blocks that stay in the cache."""
    own, rng, losses = np.sqrt(1 - loading**2), np.random.default_rng(seed), []
    limits, size = (
        np.float32([special.stdtrit(df, chances) / own, -loading / own]),
        np.float32(size),
    )
    for _ in range(draws // 20):
        shared = np.float32(np.c_[np.sqrt(rng.chisquare(df, 20) / df), rng.normal(size=20)])
        losses.append((rng.standard_normal((20, len(size)), np.float32) < shared @ limits) @ size)
    return np.concatenate(losses)
