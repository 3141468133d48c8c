"""Special functions that JAX lacks or computes slowly."""

from jtail.special._student import student_cdf, student_quantile

__all__ = ["student_cdf", "student_quantile"]
