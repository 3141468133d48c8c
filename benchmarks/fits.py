"""Many small fits: the GEV against SciPy, and GARCH on moving windows against `arch`.

python benchmarks/fits.py
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import stats

import jtail

from measure import compare


def our_gev(x):
    return jtail.extremes.fit_gev(x).loglik


def scipy_gev(x):
    return [stats.genextreme.logpdf(column, *stats.genextreme.fit(column)).sum() for column in x.T]


def our_garch(x):
    return jtail.fit_garch(x).loglik


def arch_garch(x):
    from arch import arch_model

    models = (arch_model(column, dist="t", rescale=False) for column in x.T)
    fits = [model.fit(disp="off", show_warning=False) for model in models]
    # Its optimiser can end a little beyond alpha + beta = 1, where jtail may not follow.
    inside = [fit.params["alpha[1]"] + fit.params["beta[1]"] <= 1 for fit in fits]
    return np.where(inside, [fit.loglikelihood for fit in fits], np.nan)


def main():
    maxima = stats.genextreme.rvs(-np.linspace(-0.2, 0.4, 1000), 10, 2, (60, 1000), random_state=0)
    returns = 100 * jtail.log_returns(jtail.demo_prices()).to_numpy()
    windows = sliding_window_view(returns, 750, axis=0)[::80].reshape(-1, 750).T
    for title, ours, peer, x in [
        ("GEV", our_gev, scipy_gev, maxima),
        ("GARCH-t", our_garch, arch_garch, windows),
    ]:
        title = f"{x.shape[1]:,} {title} fits of {len(x)} values"
        loglik, expected = map(np.array, compare(title, ours, peer, x, peer_repeats=1))
        gap = (loglik - expected)[~np.isnan(expected)]
        print(
            f"  of {len(gap)} comparable, log-likelihood lower by over 1e-6 in"
            f" {(gap < -1e-6).sum()} (at worst {gap.min():.2g}), higher by over 0.01 in"
            f" {(gap > 0.01).sum()}"
        )


if __name__ == "__main__":
    main()
