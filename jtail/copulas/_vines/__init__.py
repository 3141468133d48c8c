"""Vine copulas, which build the law of many variables from copulas of pairs.

An *edge* joins a pair of variables, given some others. Those with t - 1 given variables make *tree*
t. An edge takes two conditional probabilities, and passes two on to the next tree. Each of these
*values* is carried as a logit, so that neither tail is lost.
"""
