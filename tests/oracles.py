"""Values from the defining formulas, in mpmath's arbitrary precision."""

import mpmath as mp

# (phi, its inverse), from Härdle's Table 7 and Nelsen's Table 4.1.
GENERATORS = {
    "Gumbel": (lambda u, a: (-mp.log(u)) ** a, lambda t, a: mp.exp(-(t ** (1 / a)))),
    "Clayton": (lambda u, a: (u**-a - 1) / a, lambda t, a: (1 + a * t) ** (-1 / a)),
    "Frank": (
        lambda u, a: -mp.log(mp.expm1(-a * u) / mp.expm1(-a)),
        lambda t, a: -mp.log1p(mp.exp(-t) * mp.expm1(-a)) / a,
    ),
    "Joe": (lambda u, a: -mp.log1p(-((1 - u) ** a)), lambda t, a: 1 - (-mp.expm1(-t)) ** (1 / a)),
    "AMH": (lambda u, a: mp.log((1 - a * (1 - u)) / u), lambda t, a: (1 - a) / (mp.exp(t) - a)),
    "Nelsen12": (lambda u, a: (1 / u - 1) ** a, lambda t, a: 1 / (1 + t ** (1 / a))),
    "Nelsen14": (lambda u, a: (u ** (-1 / a) - 1) ** a, lambda t, a: (1 + t ** (1 / a)) ** -a),
    "Nelsen19": (lambda u, a: mp.exp(a / u) - mp.exp(a), lambda t, a: a / mp.log(t + mp.exp(a))),
}


def scaled_derivative(function, x, order):
    """By differences relative to x, which may be as small as 1e-600."""
    return mp.diff(lambda s: function(x * (1 + s)), 0, order) / x**order


def archimedean_cdf(family, theta, u):
    phi, psi = GENERATORS[family]
    theta = mp.mpf(theta)
    return psi(sum(phi(mp.mpf(x), theta) for x in u), theta)


def archimedean(family, theta, u):
    """The cdf, the log density, its derivative in theta, and the conditional cdf."""
    phi, psi = GENERATORS[family]

    def derivative(theta, order):
        total = sum(phi(mp.mpf(x), theta) for x in u)
        slopes = [scaled_derivative(lambda x: phi(x, theta), mp.mpf(x), 1) for x in u[:order]]
        return scaled_derivative(lambda t: psi(t, theta), total, order) * mp.fprod(slopes)

    with mp.workdps(400):
        theta, step = mp.mpf(theta), mp.mpf(10) ** -60
        here, ahead = (mp.log(derivative(at, len(u))) for at in (theta, theta + step))
        values = (
            archimedean_cdf(family, theta, u),
            here,
            (ahead - here) / step,
            derivative(theta, 1),
        )
        return [float(value) for value in values]


def student_tail(df, x):
    """P(T > |x|)."""
    df, x = mp.mpf(df), mp.mpf(x)
    return mp.betainc(df / 2, 0.5, 0, df / (df + x * x), regularized=True) / 2


def hyperbolic_generator(lam, omega, dim):
    order = mp.mpf(lam) - mp.mpf(dim) / 2
    norm = mp.besselk(lam, omega) * (2 * mp.pi) ** (mp.mpf(dim) / 2)

    def generator(q):
        shape = (1 + q / omega) ** (order / 2) * mp.besselk(order, mp.sqrt(omega * (omega + q)))
        return float(shape / norm)

    return generator
