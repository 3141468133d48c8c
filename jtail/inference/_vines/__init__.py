"""Fitting vines on the host, a tree at a time, with each family's edges in one batch.

The words are those of `copulas._vines`. A value is held as logits[end, row]. It has one end if all
the data are exact, and else the two ends of its cell.
"""
