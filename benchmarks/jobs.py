"""The comparisons. Each side imports and builds what it needs, and returns the call to be timed."""

import itertools
import os
import warnings
from pathlib import Path

import numpy as np
from censored_peers import evd_is_there

from measure import CORES

ECB = Path(__file__).parent.parent / "jtail" / "io" / "ecb_eur_fx.csv"
MILLION = 10**6
FAMILIES = {"gumbel": (2.0,), "student": (0.5, 4.0)}


def prices_in(path):
    return np.loadtxt(path, str, delimiter=",", skiprows=1)[:, 1:].astype(float)


def share_of(items, part, parts):
    return np.array_split(items, parts)[part]


def heavy(rows, columns):
    rng = np.random.default_rng(0)
    return rng.standard_t(4, (rows, columns)) + rng.standard_t(4, (rows, 1))


def our_copula(family):
    import jax

    from jtail import copulas

    jax.config.update("jax_enable_x64", True)
    return (copulas.Gumbel if family == "gumbel" else copulas.StudentT)(*FAMILIES[family])


def within(gap, limit, what):
    """The verdict on two answers."""
    return f"{what} {gap:.0e}".replace("e-0", "e-").replace("0e+00", "0"), bool(gap <= limit)


class Job:
    against = "pyvinecopulib"
    floor = None
    parts = CORES  # processes that share the peer's work; 1 where it has threads, or cannot split

    def prepare(self, folder):
        """Make what both sides start from. It is not timed."""

    def scale(self, theirs):
        """How many times its timed work the peer needs for the whole job."""
        return 1


class Density(Job):
    parts = 1

    def __init__(self, family, name, floor):
        self.family, self.floor, self.title = family, floor, f"{name} density, a million points"

    def points(self):
        return np.random.default_rng(0).uniform(0.001, 0.999, (MILLION, 2))

    def ours(self):
        copula, u = our_copula(self.family), self.points()
        return lambda: copula.log_prob(u).block_until_ready()

    def peer(self, part, parts):
        import peers

        copula, u = (
            peers.bicop(self.family, *FAMILIES[self.family]),
            np.asfortranarray(self.points()),
        )
        return lambda: copula.pdf(u, num_threads=CORES)

    def check(self, ours, theirs):
        return within(np.abs(ours - np.log(theirs[0])).max(), 1e-8, "log density")


class Sampling(Job):
    parts = 1

    def __init__(self, family, name, floor):
        self.family, self.floor, self.title = family, floor, f"{name} sampling, a million points"

    def ours(self):
        import jax

        copula, key = our_copula(self.family), jax.random.key(0)
        return lambda: copula.sample(key, (MILLION,)).block_until_ready()

    def peer(self, part, parts):
        import peers

        copula = peers.bicop(self.family, *FAMILIES[self.family])
        return lambda: copula.sample(MILLION, seeds=[1], num_threads=CORES)

    def check(self, ours, theirs):
        first, second = (np.histogram2d(*u.T, 10)[0].cumsum(0).cumsum(1) for u in (ours, theirs[0]))
        return within(np.abs(first - second).max() / MILLION, 3e-3, "cdf")


class CopulaFit(Job):
    parts = 1

    def __init__(self, family, name, rows, floor=None):
        self.family, self.rows, self.floor = family, rows, floor
        self.title = f"{name} fit, {rows:,} rows"

    def ranks(self):
        return (heavy(self.rows, 2).argsort(0).argsort(0) + 1) / (self.rows + 1)

    def ours(self):
        import jtail

        u = self.ranks()
        return lambda: jtail.fit_copula(u, self.family).loglik

    def peer(self, part, parts):
        import pyvinecopulib as pv

        import peers

        copula, u = (
            peers.bicop(self.family, *FAMILIES[self.family]),
            np.asfortranarray(self.ranks()),
        )
        controls = pv.FitControlsBicop(parametric_method="mle", num_threads=CORES)
        return lambda: (copula.fit(u, controls), copula.loglik())[1]

    def check(self, ours, theirs):
        return within(abs(ours - theirs[0]), 1e-2, "log-likelihood")


class Backtest(Job):
    peer_days, peer_draws = None, 10_000  # None is all the days
    options = {"sampling": "plain"}  # the peer's own kind and number of draws

    def ours(self):
        import jtail

        prices, settings = self.prices(), {"window": self.window, "level": self.levels}

        def run():
            found = jtail.backtest(prices, **self.model, **settings, **self.options, progress=False)
            return found.var, found.es, found.params[self.key]

        return run

    def days(self):
        return len(self.prices()) - self.window - 1

    def peer(self, part, parts):
        import peers

        prices, days = (
            self.prices(),
            share_of(np.arange(self.peer_days or self.days()), part, parts),
        )
        loop = getattr(peers, self.loop)
        return lambda: loop(prices, days, self.held, self.window, self.levels, self.peer_draws)

    def scale(self, theirs):
        return self.days() / (self.peer_days or self.days())

    def check(self, ours, theirs):
        theirs = [np.concatenate(field) for field in zip(*theirs, strict=True)]
        var, es, parameter = (a[: len(b)] / b - 1 for a, b in zip(ours, theirs, strict=True))
        first = within(np.abs(parameter).max(), 1e-3, self.key.partition(".")[2])
        second = within(max(abs(var.mean()), abs(es.mean())), 0.015, "mean VaR and ES")
        return f"{first[0]}; {second[0]}", first[1] and second[1]


class GumbelBacktest(Backtest):
    against, floor, loop = "pyvinecopulib, NumPy", 4, "gumbel_backtest"
    window, levels, key = 250, np.array([0.95, 0.99, 0.995, 0.999]), "copula.theta"
    held = np.array([[1, 1], [1, 2], [2, 1], [2, 3], [3, 2], [-1, 2], [1, -2], [-2, 1], [2, -1]])
    model = {"units": held, "copula": "gumbel", "margins": "normal", "fixed": {"loc": 0}}

    @property
    def title(self):
        return f"Gumbel backtest, {'DEM/GBP' if 'DEM_GBP' in os.environ else 'USD/GBP'}, 3,469 days"

    def prices(self):
        return (
            prices_in(os.environ["DEM_GBP"])
            if "DEM_GBP" in os.environ
            else 1 / prices_in(ECB)[-3720:, :2]
        )


class StudentBacktest(Backtest):
    title, against, floor = "t backtest, 8 currencies, 1,000 days", "SciPy", 20
    window, levels, key, loop = 500, np.array([0.99]), "copula.df", "student_backtest"
    held, model, peer_days = np.full((1, 8), 1 / 8), {}, 100

    def prices(self):
        return 1 / prices_in(ECB)[3600:5101]  # through January 2015


class AtEqualError:
    """With aimed draws. At no level may the error in VaR be above that of the peer's."""

    def var(self, **options):
        import jtail

        settings = {"window": self.window, "level": self.levels, "progress": False}
        with warnings.catch_warnings(action="ignore"):
            return jtail.backtest(self.prices(), **self.model, **settings, **options).var

    def prepare(self, folder):
        self.truth = self.var(draws=2**16, seed=1)  # whose own error is small beside the others

    def errors(self, var):
        """[level]: the root mean square of the relative errors, over the days and portfolios."""
        return np.sqrt(((var / self.truth[: len(var)] - 1) ** 2).mean((0, 1)))

    def check(self, ours, theirs):
        peer = np.concatenate([own[0] for own in theirs])
        own, other = self.errors(ours[0]), self.errors(peer)
        worst = (own / other).argmax()
        text = f"error of {self.levels[worst]:.1%} VaR {own[worst]:.2%} ({other[worst]:.2%})"
        # The peer's error is itself an estimate, from its own days.
        return text, bool(own[worst] <= other[worst] * (1 + 3 / (2 * len(peer)) ** 0.5))


class FewerDraws(AtEqualError):
    """jtail takes only the draws that it needs to match the peer."""

    @property
    def title(self):
        return f"- at the peer's error, with {self.options['draws']:,} aimed draws"


class MoreDraws(AtEqualError):
    """jtail has its defaults, and the peer takes the draws that it needs to match that."""

    title, options = "- at jtail's default error, with more draws for the peer", {}

    def prepare(self, folder):
        super().prepare(folder)
        gains = (self.errors(self.var(sampling="plain")) / self.errors(self.var())) ** 2
        os.environ["PEER_DRAWS"] = str(round(10_000 * gains.min()))

    @property
    def peer_draws(self):
        return int(os.environ["PEER_DRAWS"])


class GumbelFewerDraws(FewerDraws, GumbelBacktest):
    floor, options = 10, {"draws": 1024}


class GumbelMoreDraws(MoreDraws, GumbelBacktest):
    floor, peer_days = 10, 200


class StudentFewerDraws(FewerDraws, StudentBacktest):
    floor, options = 40, {"draws": 384}


class StudentMoreDraws(MoreDraws, StudentBacktest):
    floor, peer_days = 40, 12


class DccBacktest(Backtest):
    title, against, floor = "Normal GJR-DCC backtest, 4 currencies, 500 days", "arch, NumPy", 10
    window, levels, key, loop = 1000, np.array([0.99]), "dcc.b", "dcc_backtest"
    held, peer_days = np.full((1, 4), 1 / 4), 40
    model = {"copula": "gaussian", "margins": "normal", "volatility": "gjr", "correlation": "dcc"}

    def prices(self):
        return 1 / prices_in(ECB)[1700:3201, :4]


class StudentDccBacktest(DccBacktest):
    title, against = "The same with t innovations, margins and copula", "arch, SciPy"
    model, loop, peer_days = {"volatility": "gjr", "correlation": "dcc"}, "student_dcc_backtest", 20


class GevFits(Job):
    title, against, floor = "1,000 GEV fits of 60 values", "SciPy", 100

    def data(self):
        xi = np.linspace(-0.2, 0.4, 1000)
        return 10 + 2 * (np.random.default_rng(0).exponential(size=(60, 1000)) ** -xi - 1) / xi

    def ours(self):
        import jtail

        x = self.data()
        return lambda: jtail.extremes.fit_gev(x).loglik

    def peer(self, part, parts):
        from scipy.stats import genextreme as law

        series = share_of(self.data().T[::5], part, parts)
        return lambda: [law.logpdf(x, *law.fit(x)).sum() for x in series]

    def scale(self, theirs):
        return 5

    def check(self, ours, theirs):
        return within(
            max((np.concatenate(theirs) - ours[::5]).max(), 0), 1e-5, "likelihood lower by"
        )


class CensoredFits(Job):
    title, floor = "1,000 censored fits of a pair, 2,000 rows", 10
    against = "evd" if evd_is_there() else "SciPy"

    def data(self):
        x = heavy(2_000_000, 2).reshape(1000, 2000, 2)
        return x, np.quantile(x, 0.95, 1)

    def ours(self):
        import jtail

        x, thresholds = self.data()
        return lambda: jtail.extremes.fit_joint_gpd(x, thresholds).loglik

    def peer(self, part, parts):
        import censored_peers

        own = [share_of(values[::5], part, parts) for values in self.data()]
        return getattr(censored_peers, f"by_{self.against.lower()}")(*own)

    def scale(self, theirs):
        return 5

    def check(self, ours, theirs):
        return within(
            max((np.concatenate(theirs) - ours[::5]).max(), 0), 1e-5, "likelihood lower by"
        )


class GarchFits(Job):
    title, against = "640 GARCH-t fits of 750 days", "arch"

    def data(self):
        returns = -100 * np.diff(np.log(prices_in(ECB)), axis=0)
        return np.lib.stride_tricks.sliding_window_view(returns, 750, axis=0)[::80].reshape(-1, 750)

    def ours(self):
        import jtail

        x = self.data().T
        return lambda: jtail.fit_garch(x).loglik

    def peer(self, part, parts):
        from arch import arch_model

        def loglik(x):
            fit = arch_model(x, dist="t", rescale=False).fit(disp="off", show_warning=False)
            # Its optimiser can end a little beyond alpha + beta = 1, where jtail may not follow.
            inside = fit.params["alpha[1]"] + fit.params["beta[1]"] <= 1
            return fit.loglikelihood if inside else np.nan, fit.params["alpha[1]"]

        series = share_of(self.data()[::5], part, parts)
        return lambda: list(map(loglik, series))

    def scale(self, theirs):
        return 5

    def check(self, ours, theirs):
        """jtail does not search for maxima at alpha = 0; see docs/volatility.md."""
        loglik, alpha = np.concatenate(theirs).T
        gaps = loglik - ours[::5]
        lower, count = gaps > 1e-5, np.isfinite(gaps).sum()
        text = f"likelihood lower in {lower.sum()} of {count}"
        if lower.any():
            text += f", by {gaps[lower].max():.2g}"
        return text, bool((alpha[lower] < 0.005).all())


class CriticalValue(Job):
    title, floor = "Change-point critical value, 5,000 x 120 rows", 50

    def ours(self):
        import jtail

        seeds = itertools.count()  # a repeated call would be answered from the cache
        return lambda: jtail.changepoint.critical_value("gumbel", 2, 120, seed=next(seeds))

    def peer(self, part, parts):
        import peers

        truth = peers.bicop("gumbel", 2.0)
        samples = [truth.sample(120, seeds=[seed]) for seed in range(part, 250, parts)]
        return lambda: [(u, peers.gumbel_scan(u)) for u in samples]

    def scale(self, theirs):
        return 20

    def check(self, ours, theirs):
        import jtail

        pairs = list(itertools.chain(*theirs))
        gaps = [jtail.changepoint.likelihood_ratio(u).statistic - own for u, own in pairs]
        # The peer searches only near the estimate from tau, and so misses some maxima.
        text, same = within(np.median(np.abs(gaps)), 1e-4, "median statistic")
        return text, same and abs(np.mean([own > ours for _, own in pairs]) - 0.05) < 0.04


class Credit(Job):
    title, against, floor = "99.9% credit ES to 1%, 10,000 loans, t", "NumPy", 20

    def book(self, loans=10_000):
        rng = np.random.default_rng(0)
        return (
            0.001 * 50 ** rng.random(loans),
            rng.lognormal(0, 1, loans),
            rng.uniform(0.25, 0.5, loans),
        )

    def ours(self):
        import jtail

        chances, size, loading = self.book()

        def run():
            found = jtail.credit.portfolio_loss(chances, size, 1, loading, 5, 0.999, 2000)
            return found.es[0], found.es_stderr[0]

        return run

    def peer(self, part, parts):
        import peers

        return lambda: peers.credit_losses(*self.book(), 5, 100_000 // parts, part)

    def shortfall(self, theirs):
        losses = np.concatenate(theirs)
        terms = (
            np.quantile(losses, 0.999) + np.maximum(losses - np.quantile(losses, 0.999), 0) / 0.001
        )
        return terms.mean(), terms.std() / len(terms) ** 0.5 / terms.mean()

    def scale(self, theirs):
        return (self.shortfall(theirs)[1] / 0.01) ** 2

    def check(self, ours, theirs):
        es, error = self.shortfall(theirs)
        text, same = within(abs(ours[0] / es - 1), 3 * error, "ES")
        return text, same and ours[1] < 0.01 * ours[0]


class Rho(Job):
    title, against, floor, parts = "rho at 200 angles, a million rows", "SciPy, NumPy", 5, 1
    angles = (np.arange(200) + 0.5) * np.pi / 400

    def ours(self):
        import jtail

        x = heavy(MILLION, 2)
        return lambda: jtail.dependence.tail_function(x, self.angles, 1000).value

    def peer(self, part, parts):
        from concurrent.futures import ThreadPoolExecutor

        from scipy import stats

        x, limits = heavy(MILLION, 2), np.minimum(MILLION, np.floor(1000 / np.tan(self.angles)))

        def run():
            with ThreadPoolExecutor(CORES) as pool:
                first, second = pool.map(stats.rankdata, -x.T)
            # Only the first column's extremes can count, and one search serves every angle.
            return np.searchsorted(np.sort(second[first <= 1000]), limits, "right") / np.minimum(
                1000, limits
            )

        return run

    def check(self, ours, theirs):
        return within(np.abs(ours - np.concatenate(theirs)).max(), 1e-12, "values")


class Tau(Rho):
    title, against, floor, parts = "Kendall's tau matrix, 5,000 x 50", "SciPy", 2, CORES

    def ours(self):
        import jtail

        x = heavy(5000, 50)
        return lambda: jtail.dependence.kendall_tau(x)[np.triu_indices(50, 1)]

    def peer(self, part, parts):
        from scipy import stats

        x, pairs = (
            heavy(5000, 50).T.copy(),
            share_of(np.transpose(np.triu_indices(50, 1)), part, parts),
        )
        return lambda: [stats.kendalltau(*x[pair]).statistic for pair in pairs]


class Losses(Job):
    """Both sides hand back every draw. SciPy's quantiles are called without their wrappers."""

    title, against, floor = "A million draws of ten losses, t copula", "SciPy", 5
    corr, df = 0.5 + 0.5 * np.eye(10), 4.0
    shapes = spreads = np.array([0.5, 1, 1.5, 2, 2.5])

    def ours(self):
        import jax

        from jtail import Joint, copulas, margins

        jax.config.update("jax_enable_x64", True)
        laws = [margins.Gamma(a) for a in self.shapes] + [
            margins.LogNormal(0, s) for s in self.spreads
        ]
        model, key = Joint(copulas.StudentT(self.corr, self.df), laws), jax.random.key(0)
        return lambda: np.asarray(model.sample(key, (MILLION,)))

    def peer(self, part, parts):
        from scipy import special, stats

        law = stats.multivariate_t(shape=self.corr, df=self.df, seed=part)

        def run():
            u = special.stdtr(self.df, law.rvs(MILLION // parts))
            gammas = special.gammaincinv(self.shapes, u[:, :5])
            return np.c_[gammas, np.exp(self.spreads * special.ndtri(u[:, 5:]))]

        return run

    def check(self, ours, theirs):
        first, second = (np.quantile(x.sum(1), 0.9) for x in (ours, np.concatenate(theirs)))
        return within(abs(first / second - 1), 0.02, "the total's 90% quantile")


class Reading(Rho):
    title, against, floor = "Reading the ECB file, 7,142 x 8", "pandas", None

    def ours(self):
        import jtail

        return lambda: jtail.read_table(ECB).to_numpy()

    def peer(self, part, parts):
        import pandas as pd

        return lambda: pd.read_csv(ECB, index_col=0, parse_dates=True).to_numpy()


def twenty_series():
    """The ranks of 2,000 daily returns."""
    if "SHARES" in os.environ:
        x = np.diff(np.log(prices_in(os.environ["SHARES"])), axis=0)[-4000:-2000]
    else:  # four sectors, in a market that falls more sharply than it rises
        rng = np.random.default_rng(0)
        x = np.tile(rng.standard_t(5, (2000, 4)), 5) + rng.standard_t(5, (2000, 20))
        x = x * rng.uniform(0.4, 1, 20) - rng.gamma(4, 0.5, (2000, 1))
    ends = [[np.sort(own).searchsorted(own, side) for side in ("left", "right")] for own in x.T]
    return (np.mean(ends, 1).T + 0.5) / 2001


class VineSelection(Job):
    floor, parts = 3, 1
    families = "indep gaussian student clayton gumbel frank joe bb1 bb7 tawn"

    @property
    def title(self):
        return f"Vine selection, 20 {'shares' if 'SHARES' in os.environ else 'series'}, 2,000 rows"

    def ours(self):
        import jtail

        u = twenty_series()
        return lambda: jtail.fit_copula(u, "vine").aic

    def peer(self, part, parts):
        import pyvinecopulib as pv

        families = [getattr(pv.BicopFamily, name) for name in self.families.split()]
        controls = pv.FitControlsVinecop(
            family_set=families, selection_criterion="aic", num_threads=CORES
        )
        u = twenty_series()
        return lambda: pv.Vinecop.from_data(u, controls=controls).aic()

    def check(self, ours, theirs):
        return within(max(1 - ours / theirs[0], 0), 3e-3, "AIC worse by")


class VineUse(Job):
    """Both sides take the vine that jtail selects."""

    floor, parts = 5, 1

    def prepare(self, folder):
        import jtail

        vine = jtail.fit_copula(twenty_series(), "vine").model
        jtail.save(vine, Path(folder, "ours.json"))
        Path(folder, "theirs.json").write_text(vine.to_pyvinecopulib().to_json())
        os.environ["VINES"] = folder

    def our_vine(self):
        import jax

        import jtail

        jax.config.update("jax_enable_x64", True)
        return jtail.load(Path(os.environ["VINES"], "ours.json"))

    def their_vine(self):
        import pyvinecopulib as pv

        return pv.Vinecop.from_json(Path(os.environ["VINES"], "theirs.json").read_text())


class VineDensity(VineUse):
    title = "That vine's density, 2,000 rows"

    def ours(self):
        vine, u = self.our_vine(), twenty_series()
        return lambda: vine.log_prob(u).block_until_ready()

    def peer(self, part, parts):
        vine, u = self.their_vine(), np.asfortranarray(twenty_series())
        return lambda: vine.pdf(u, num_threads=CORES)

    def check(self, ours, theirs):
        # The peer clips its probabilities, which a few rows feel.
        gap = np.quantile(np.abs(ours - np.log(theirs[0])), 0.99)
        return within(gap, 1e-7, "log density in 99% of rows")


class VineSampling(VineUse):
    title = "That vine's draws, 2,000 rows"

    def ours(self):
        import jax

        vine, key = self.our_vine(), jax.random.key(0)
        return lambda: vine.sample(key, (2000,)).block_until_ready()

    def peer(self, part, parts):
        vine = self.their_vine()
        return lambda: vine.sample(2000, seeds=[1], num_threads=CORES)

    def check(self, ours, theirs):
        gaps = np.corrcoef(ours.T) - np.corrcoef(theirs[0].T)
        return within(np.abs(gaps).mean(), 0.04, "correlations, on average,")


JOBS = {
    "gumbel-density": Density("gumbel", "Gumbel", 6),
    "gumbel-sampling": Sampling("gumbel", "Gumbel", 3),
    "t-density": Density("student", "t copula", 10),
    "t-sampling": Sampling("student", "t copula", 8),
    "t-fit": CopulaFit("student", "t copula", 2500, 5),
    "vine-selection": VineSelection(),
    "vine-density": VineDensity(),
    "vine-sampling": VineSampling(),
    "gumbel-backtest": GumbelBacktest(),
    "gumbel-fewer-draws": GumbelFewerDraws(),
    "gumbel-more-draws": GumbelMoreDraws(),
    "t-backtest": StudentBacktest(),
    "t-fewer-draws": StudentFewerDraws(),
    "t-more-draws": StudentMoreDraws(),
    "dcc-backtest": DccBacktest(),
    "t-dcc-backtest": StudentDccBacktest(),
    "gev": GevFits(),
    "censored": CensoredFits(),
    "critical-value": CriticalValue(),
    "garch": GarchFits(),
    "credit": Credit(),
    "losses": Losses(),
    "rho": Rho(),
    "tau": Tau(),
    "small-fit": CopulaFit("gumbel", "Gumbel", 250, 1),
    "reading": Reading(),
}
