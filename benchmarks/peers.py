"""The jobs as a careful user would write them with pyvinecopulib, SciPy and NumPy.

Fits use analytic gradients and start from the day before; quantiles use selection, not sorting.
Each backtest forecasts the given days, and returns VaR, ES and one fitted parameter for each.
"""

import functools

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


def fit_gjr(x, dist, starts):
    """For each column: its parameters, its residuals, and the next mean and volatility."""
    from arch import arch_model

    fits = [
        arch_model(own, o=1, dist=dist, rescale=False).fit(disp="off", starting_values=start)
        for own, start in zip(x.T, starts, strict=True)
    ]
    params = [fit.params.to_numpy() for fit in fits]
    mu, omega, alpha, gamma, beta = np.transpose(params)[:5]
    shock, size = np.transpose([(fit.resid[-1], fit.conditional_volatility[-1]) for fit in fits])
    size = np.sqrt(omega + (alpha + gamma * (shock < 0)) * shock**2 + beta * size**2)
    return params, np.transpose([fit.std_resid for fit in fits]), mu, size


def correlations(x, target, share, total):
    """[row + 1, series, series], where a is that share of the total a + b."""
    from scipy.signal import lfilter

    z = x / np.sqrt((x * x).mean(0))
    news = z[:, None] * z[..., None] - target
    q = target + np.r_[0 * news[:1], lfilter([share * total], [1, (share - 1) * total], news, 0)]
    sizes = np.sqrt(q.diagonal(0, 1, 2))
    return q / (sizes[:, None] * sizes[..., None])


def pair_terms(x, target, share, total):
    """[row, pair]: the log determinant and the quadratic form. As in jtail, pairs are fitted."""
    i, j = np.triu_indices(x.shape[1], 1)
    rho = correlations(x, target, share, total)[:-1, i, j]
    rest = 1 - rho * rho
    return np.log(rest), x[:, i] ** 2 + (x[:, j] - rho * x[:, i]) ** 2 / rest


def fit_dcc(cost, start):
    bounds = [(0, 0.9), (0, 0.9999), (1e-5, 0.5)][: len(start)]
    return optimize.minimize(cost, start, method="L-BFGS-B", bounds=bounds, tol=1e-11).x


def dcc_backtest(prices, days, weights, window, levels, draws):
    returns, rng = 100 * np.diff(np.log(prices), axis=0), np.random.default_rng(days[0])
    params, at, rows = [None] * returns.shape[1], (0.02, 0.97), []
    for day in days:
        params, z, mu, size = fit_gjr(returns[day : day + window], "normal", params)
        x, target = (z - z.mean(0)) / z.std(0), np.corrcoef(z.T)
        at = fit_dcc(lambda at, x=x, r=target: sum(map(np.mean, pair_terms(x, r, *at))), at)
        factor = np.linalg.cholesky(correlations(x, target, *at)[-1])
        drawn = z.mean(0) + z.std(0) * (rng.standard_normal((draws, len(mu))) @ factor.T)
        losses = -weights @ np.expm1((mu + size * drawn) / 100).T
        rows.append((*measures(losses, levels), (1 - at[0]) * at[1]))
    return [np.array(column) for column in zip(*rows, strict=True)]


def fit_student_dcc(u, target, start):
    """The share of a, a + b, and 1 / df; and the next row's correlation matrix."""
    latent = functools.lru_cache(2)(lambda df: special.stdtrit(df, u))

    def cost(at):
        df, x = 1 / at[2], latent(1 / at[2])
        log_det, square = pair_terms(x, target, *at[:2])
        joint = np.mean(log_det / 2 + (df / 2 + 1) * np.log1p(square / df))
        own = (df + 1) * np.log1p(x * x / df).mean() + np.log(df) + 2 * special.betaln(df / 2, 0.5)
        return joint - own

    at = fit_dcc(cost, start)
    return at, correlations(latent(1 / at[2]), target, *at[:2])[-1]


def student_dcc_backtest(prices, days, weights, window, levels, draws):
    returns, rng = 100 * np.diff(np.log(prices), axis=0), np.random.default_rng(days[0])
    dim, at, rows = returns.shape[1], (0.02, 0.97, 0.1), []
    params, margins = [None] * dim, np.tile([0.2, 0, -0.3], (dim, 1))
    target = np.corrcoef(returns[days[0] : days[0] + window].T)
    for day in days:
        params, z, mu, size = fit_gjr(returns[day : day + window], "t", params)
        margins = np.array([fit_student(z[:, j], margins[j]) for j in range(dim)])
        dfs, loc, scale = 1 / margins[:, 0], margins[:, 1], np.exp(margins[:, 2])
        u = special.stdtr(dfs, (z - loc) / scale)
        target = fit_student_copula(u, target)[0]
        at, corr = fit_student_dcc(u, target, at)
        latent = rng.standard_normal((draws, dim)) @ np.linalg.cholesky(corr).T
        latent /= np.sqrt(rng.chisquare(1 / at[2], (draws, 1)) * at[2])
        drawn = loc + scale * special.stdtrit(dfs, special.stdtr(1 / at[2], latent))
        losses = -weights @ np.expm1(np.minimum((mu + size * drawn) / 100, np.log(2))).T
        rows.append((*measures(losses, levels), (1 - at[0]) * at[1]))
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
