"""The names by which statsmodels' users, and maketables, ask a fit for what it has."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from longcov._inference import wald
from longcov._inference.equations import read_hypothesis
from longcov._inference.test_result import TestResult
from longcov._options import confidence_level
from longcov._results.mean import MeanInference
from longcov._results.rows import RowResults

# Names that have no single meaning for these models, and what to ask for instead.
_INSTEAD = {
    "scale": "theta, which has the variances",
    "rsquared": "aic, bic or anova(), since R² has no agreed form for correlated errors",
    "get_prediction": "predict(new, interval='confidence')",
    "get_influence": "influence()",
    "get_robustcov_results": "coef_table(vcov='CR2')",
    "wald_test_terms": "anova()",
    "t_test_pairwise": "pairwise(factor)",
    "compare_lr_test": "longcov.lr_test(small, large)",
    "summary2": "summary() or coef_table()",
    "bse_re": "theta_table()",
    "normalized_cov_params": "cov_params()",
}


def _with_value(hypothesis: Any) -> tuple[Any, Any]:
    """Part statsmodels' pair ``(R, q)``, in which R is a matrix, from any other hypothesis."""
    is_pair = isinstance(hypothesis, tuple) and len(hypothesis) == 2 and np.ndim(hypothesis[0]) == 2
    return hypothesis if is_pair else (hypothesis, 0.0)


class Conventions(MeanInference, RowResults):
    """The part of `Fit` that answers to other packages' names, under its own `ddf` and `vcov`."""

    @property
    def tvalues(self) -> pd.Series | pd.DataFrame:
        """The t statistic of each of `params`."""
        return self._like_params(self.coef_table()["t"].to_numpy())

    @property
    def pvalues(self) -> pd.Series | pd.DataFrame:
        """The two-sided p-value of each of `params`."""
        return self._like_params(self.coef_table()["p"].to_numpy())

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return confidence intervals for `params`.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        pandas.DataFrame
            The lower and the upper limit, in columns 0 and 1.
        """
        table = self.coef_table(level=1 - confidence_level(alpha, "alpha"))
        return table[["lower", "upper"]].set_axis([0, 1], axis=1)

    @property
    def fe_params(self) -> pd.Series | pd.DataFrame:
        """The same as `params`, which never holds covariance parameters."""
        return self.params

    @property
    def bse_fe(self) -> pd.Series | pd.DataFrame:
        """The same as `bse`."""
        return self.bse

    @property
    def endog_names(self) -> str:
        """The response's name."""
        return ", ".join(self._problem.panel.response_names)

    @property
    def cov_type(self) -> str:
        """The fit's own `vcov` and `ddf`, such as "model, satterthwaite"."""
        return ", ".join(self._sampling.choice(None, None)[::-1])

    @property
    def df_model(self) -> int:
        """The rank of the mean, less 1 if it can fit a constant."""
        panel, basis = self._problem.all_rows("df_model"), self._problem.basis
        q = panel.x @ basis.inverse
        return basis.rank - np.allclose(q @ np.linalg.lstsq(q, np.ones(len(q)), rcond=None)[0], 1)

    @property
    def df_resid(self) -> int:
        """The rows less the rank of the mean. Each test has its own df: see `coef_table`."""
        return self._problem.n_rows - self._problem.basis.rank

    @property
    def resid_pearson(self) -> pd.Series | pd.DataFrame:
        """The same as ``residuals("pearson")``."""
        return self.residuals("pearson")

    def t_test(self, r_matrix: Any) -> pd.DataFrame:
        """Estimate and test each row of a hypothesis by itself, as SAS's ``estimate`` does.

        Parameters
        ----------
        r_matrix : array, dict, str, table or list
            As `L` for `test`, or a pair of a matrix and its right-hand side.

        Returns
        -------
        pandas.DataFrame
            A row for each, with the columns of `coef_table`.
        """
        hypothesis = read_hypothesis(*_with_value(r_matrix), self._problem.panel.coefficient_names)
        return wald.row_tests(self._sampling(), self._problem.basis, *hypothesis)

    def f_test(self, r_matrix: Any) -> TestResult:
        """Test all the rows of a hypothesis at once: the same as `test`, and as ``wald_test``.

        Parameters
        ----------
        r_matrix : array, dict, str, table or list
            As `L` for `test`, or a pair of a matrix and its right-hand side.

        Returns
        -------
        TestResult
        """
        return self.test(*_with_value(r_matrix))

    wald_test = f_test

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if name in _INSTEAD:
                raise AttributeError(f"A Fit has no {name!r}. Use {_INSTEAD[name]}.")
            return object.__getattribute__(self, name)

    # maketables finds these by name, so it is no dependency. Its release 0.2 first tries
    # statsmodels' names, so the two sets must give the same figures.

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        table = self.coef_table().set_axis(self._problem.panel.coefficient_names)
        return table.rename(columns={"estimate": "b", "lower": "ci95l", "upper": "ci95u"})

    def __maketables_stat__(self, key: str) -> Any:
        estimate, problem = self._estimate, self._problem
        return {
            "N": problem.n_rows,
            "subjects": problem.n_subjects,
            "covariance": repr(problem.options.structure),
            "ll": estimate.llf,
            "aic": estimate.aic,
            "bic": estimate.bic,
            "se_type": self.cov_type,
        }.get(key)

    @property
    def __maketables_depvar__(self) -> str:
        return self.endog_names

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N", "subjects", "covariance", "aic"]

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {"subjects": "Subjects", "covariance": "Covariance"}
