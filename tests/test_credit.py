import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

from jtail import JtailWarning, credit

from support import close

pytestmark = pytest.mark.usefixtures("optimised")
KNOWN = {None: ([65, 119], [88.04, 146.16]), 5: ([166, 367], [251.96, 447.73])}


def measures(losses, chances, level):
    """VaR and ES of a discrete law."""
    var = losses[np.argmax(chances.cumsum() >= level)]
    return var, var + chances @ np.maximum(losses - var, 0) / (1 - level)


def by_convolution(groups, df):
    """The law of the loss, from groups of (loans, pd, whole size, loading)."""
    z = np.linspace(-8, 8, 161)
    scores = np.linspace(-7, 7, 113) if df else np.zeros(1)
    scales = np.sqrt(stats.chi2.ppf(special.ndtr(scores), df) / df) if df else np.ones(1)
    points = 1 + sum(loans * size for loans, _, size, _ in groups)
    turns = np.exp(-2j * np.pi * np.arange(points // 2 + 1) / points)
    law = 0
    for scale, weight in zip(scales, special.softmax(-(scores**2) / 2), strict=True):
        transform = 1
        for loans, chance, size, loading in groups:
            limit = stats.t.ppf(chance, df or np.inf) * scale
            p = special.ndtr((limit - loading * z) / np.sqrt(1 - loading**2))[:, None]
            transform = transform * (1 - p + p * turns**size) ** loans
        law = law + weight * special.softmax(-z * z / 2) @ transform
    return np.arange(points), np.fft.irfft(law, points)


@pytest.mark.parametrize("df", KNOWN)
def test_known_answers(df):
    var, es = KNOWN[df]
    exact = credit.homogeneous_loss(1000, 0.01, 1, 1, 0.4, df)
    close(exact.var, var)
    close(exact.es, es, 0, 0.005)
    found = credit.portfolio_loss(np.full(1000, 0.01), 1, 1, 0.4, df, draws=30_000)
    close(found.var, var, 0.02)
    close(found.es, es, 0.01)
    close(found.economic_capital, found.var - 10)
    close(found.contributions, found.es / 1000)


@pytest.mark.parametrize("df", KNOWN)
@pytest.mark.slow
def test_twenty_seeds_on_an_unequal_book(df):
    groups = [(150, 0.002, 3, 0.5), (150, 0.02, 1, 0.3), (60, 0.008, 2, 0.4)]
    var, es = measures(*by_convolution(groups, df), 0.999)
    chance, size, loading = np.repeat([group[1:] for group in groups], [150, 150, 60], 0).T
    runs = [
        credit.portfolio_loss(chance, 2 * size, 0.5, loading, df, draws=30_000, seed=seed)
        for seed in range(20)
    ]
    close([run.var[1] for run in runs], var, 0, max(0.035 * var, 1))
    close([run.es[1] for run in runs], es, 0.02)
    close(np.std([run.es[1] for run in runs]), runs[0].es_stderr[1], 0.5)
    close(runs[0].contributions.sum(0), runs[0].es)
    close(runs[0].expected_loss, chance @ size)


def test_contributions_are_mean_losses_in_the_tail():
    chance, size = np.array([0.02, 0.05, 0.1, 0, 1]), np.array([8, 4, 1, 100, 3])
    states = np.array(list(np.ndindex(2, 2, 2)))

    def given(z):
        p = special.ndtr((special.ndtri(chance[:3]) - 0.5 * z) / 0.75**0.5)
        return np.where(states, p, 1 - p).prod(1) * stats.norm.pdf(z)

    law = integrate.quad_vec(given, -9, 9)[0]
    shares = np.diff(np.clip(np.r_[0, law.cumsum()], 0.99, 1)) / 0.01
    found = credit.portfolio_loss(chance, size, 1, 0.5, level=[0.99, 0.995])
    close(found.contributions[:, 0], [*(shares @ states * size[:3]), 0, 3], 0.03)
    assert found.var[0] == 3 + (states @ size[:3])[np.argmax(shares > 0)]


@pytest.mark.slow
def test_correlated_sectors_against_plain_simulation():
    rng, sectors = np.random.default_rng(0), np.repeat(["b", "a", "c"], 40)
    corr = pd.DataFrame([[1, 0.6, -0.2], [0.6, 1, 0], [-0.2, 0, 1]], list("bac"), list("bac"))
    size, loading = rng.uniform(1, 2, 120), np.repeat([0.7, 0.5, 0.3], 40)
    factors = rng.multivariate_normal(np.zeros(3), corr, 200_000).repeat(40, 1)
    latent = loading * factors + np.sqrt(1 - loading**2) * rng.normal(size=factors.shape)
    losses = np.sort((latent < special.ndtri(0.02)) @ size)
    found = credit.portfolio_loss(0.02, size, 1, loading, factor_corr=corr, sectors=sectors)
    close(found.es[0], losses[-2000:].mean(), 0.025)
    close(found.tail_probability(losses[-10_000]), 0.05, 0.05)


@pytest.mark.parametrize(
    "model", [{"copula": "logistic"}, {"copula": "hyperbolic", "lam": -0.5, "omega": 1.5}]
)
@pytest.mark.slow
def test_other_copulas_keep_each_chance_and_their_own_pairs(model):
    chance = np.array([0.05, 0.1, 0.2])
    found = credit.portfolio_loss(chance, [1, 2, 4], 1, 0.6, level=[0.9, 0.99], **model)
    defaults = np.rint(found.losses).astype(int)[:, None] >> np.arange(3) & 1
    joint = credit.joint_default_probability(chance, 0.6, **model)
    close(np.diag(joint), chance)
    close((defaults.T * found.weights) @ defaults, joint, 0.06)


def test_pairs():
    limits, shape = stats.t.ppf([0.01, 0.05], 4), [[1, 0.2], [0.2, 1]]

    def both(square):
        law = stats.multivariate_normal(cov=shape)
        return law.cdf(limits * np.sqrt(square / 4)) * stats.chi2.pdf(square, 4)

    joint = integrate.quad(both, 0, 60)[0]
    close(credit.joint_default_probability([0.01, 0.05], [0.4, 0.5], 4)[0, 1], joint, 1e-6)
    expected = (joint - 0.0005) / np.sqrt(0.01 * 0.99 * 0.05 * 0.95)
    close(credit.default_correlation([0.01, 0.05], [0.4, 0.5], 4)[0, 1], expected, 1e-6)


def test_the_limit_of_a_large_book():
    vasicek = special.ndtr((special.ndtri(0.01) + 0.4 * special.ndtri([0.99, 0.999])) / 0.84**0.5)
    close(credit.large_portfolio_loss(0.01, 1, 1, 0.4).var, vasicek)
    limit = credit.large_portfolio_loss(0.01, 1, 1, 0.4, 5)

    def beyond(square):
        gap = stats.t.ppf(0.01, 5) * np.sqrt(square / 5) - 0.84**0.5 * special.ndtri(limit.var)
        return special.ndtr(gap / 0.4) * stats.chi2.pdf(square, 5)

    close(integrate.quad_vec(beyond, 0, 80)[0], [0.01, 0.001], 1e-5)
    close(limit.es, credit.homogeneous_loss(20_000, 0.01, 5e-5, 1, 0.4, 5).es, 1e-3)


def test_irb_capital():
    close(credit.irb_capital([0.001, 0.01, 0.05], 0.45), [0.0237232, 0.0738534, 0.1198835], 0, 1e-7)
    close(credit.irb_capital([0, 1], 0.45), 0)


def test_certain_books():
    found = credit.portfolio_loss([0, 1], [5, 7], 0.5, 0.3, draws=1000)
    close([*found.var, *found.es, found.expected_loss], 3.5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"pd": [0.01, 2]}, "'pd' has the value 2 in row 1.*write 2% as 0.02"),
        ({"pd": [0.01, np.nan]}, "missing value in row 1"),
        ({"exposure": pd.Series([1, -1], ["a", "b"])}, r"row 1 \(b\).*cannot be negative"),
        ({"loading": [1, 0]}, "row 0.*between -1 and 1"),
        ({"loading": [[0.8, 0.8], [0, 0]]}, "systematic variance of 1.28 in row 0"),
        ({"lgd": [1, 1, 1]}, "lgd has 3"),
        ({"copula": "hyperbolic"}, "lam and for omega"),
        ({"loading": np.eye(2) / 2, "factor_corr": 1.5}, "correlation matrix"),
    ],
)
def test_bad_input_names_its_row(change, message):
    book = {"pd": [0.01, 0.02], "exposure": 1, "lgd": 1, "loading": 0.3}
    with pytest.raises(ValueError, match=message):
        credit.portfolio_loss(**book | change)


def test_a_comparison_says_what_its_capital_leaves_out():
    # Basel's risk weight at a pd of 1% is 92.32% for 2.5 years; 5 years have 1 + 2.5 b times it.
    bounded = 1e6 * 0.08 * 0.9232 * (1 + 2.5 * (0.11852 - 0.05478 * np.log(0.01)) ** 2)
    with pytest.warns(JtailWarning, match="between 1 and 5 years"):
        long = credit.compare_capital(0.01, [1e5] * 10, 0.45, 0.4, maturity=25, draws=2000)
    close(float(long.notes[0].split()[-1].replace(",", "")), bounded, 1e-4)
    assert "overlooks" not in str(long)
    # The last loan defaults once in 2,000 years, so it is half of the tail and no part of VaR.
    lumpy = credit.compare_capital([0.01] * 9 + [5e-4], [1] * 9 + [1000], 1, 0.4, draws=20_000)
    assert lumpy.heavy.var[0] <= 9
    assert "overlooks" in str(lumpy)
    with pytest.warns(JtailWarning, match="breaks down"):
        safe = credit.compare_capital([0.01] * 9 + [1e-6], 1, 1, 0.4, draws=2000)
    assert "breaks down" in safe.notes[0]
