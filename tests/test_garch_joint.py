"""A `GarchJoint` that a user builds, and that no fit gave."""

from jtail import copulas, margins, volatility


def test_the_constructor_gives_a_law_that_does_not_move():
    law = volatility.GarchJoint(copulas.Gaussian(0.3), [margins.Normal(), margins.Normal()])
    assert (law.garch, law.dcc, law.next_variance) == (None, None, None)
