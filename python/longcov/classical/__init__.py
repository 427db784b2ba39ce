"""The classical tests for repeated measures, after Rao (1996).

Each takes a long table. Time is a factor, which the test crosses with the formula's terms, so the
formula holds between-subject terms only. Subjects who missed a visit are left out, with a warning;
`longcov.fit` can use them.
"""

from longcov.classical._covariates import covariate_tests
from longcov.classical._kronecker import kronecker_manova, type_h_test
from longcov.classical._mardia import mardia
from longcov.classical._profile import profile_analysis
from longcov.classical._sphericity import ar1_epsilon, sphericity
from longcov.classical._split_plot import split_plot

__all__ = [
    "ar1_epsilon",
    "covariate_tests",
    "kronecker_manova",
    "mardia",
    "profile_analysis",
    "sphericity",
    "split_plot",
    "type_h_test",
]
