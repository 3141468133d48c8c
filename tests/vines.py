"""Vines whose laws are known in closed form, and that the tests of vines share."""

import numpy as np

from jtail import copulas

# A regular vine that is neither a path nor a star, with pairs in either order.
LINKS = [
    *(((3, 0), ()), ((0, 1), ()), ((2, 0), ()), ((2, 4), ())),
    *(((3, 1), (0,)), ((1, 2), (0,)), ((4, 0), (2,))),
    *(((2, 3), (0, 1)), ((1, 4), (0, 2))),
    ((4, 3), (0, 1, 2)),
]
PATH = [((0, 1), ()), ((1, 2), ()), ((0, 2), (1,))]


def partial(corr, pair, given):
    precision = np.linalg.inv(corr[np.ix_([*pair, *given], [*pair, *given])])
    return -precision[0, 1] / np.sqrt(precision[0, 0] * precision[1, 1])


def gaussian_vine(corr, links=LINKS, **options):
    edges = [(*link, copulas.Gaussian(partial(corr, *link))) for link in links]
    return copulas.Vine(edges, **options)


def student_vine(corr, df, links=LINKS):
    """Each variable that is given adds a degree of freedom."""
    return copulas.Vine(
        [(*link, copulas.StudentT(partial(corr, *link), df + len(link[1]))) for link in links]
    )


def path_of(*pairs, **options):
    return copulas.Vine([(*link, pair) for link, pair in zip(PATH, pairs, strict=False)], **options)


def given_normal(corr, known, values):
    """The mean and covariance of the other normal variables."""
    rest = np.delete(np.arange(len(corr)), known)
    slopes = corr[np.ix_(rest, known)] @ np.linalg.inv(corr[np.ix_(known, known)])
    return slopes @ values, corr[np.ix_(rest, rest)] - slopes @ corr[np.ix_(known, rest)]
