"""A fit's tests and intervals for the mean."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import pandas as pd

from longcov._data.new_rows import read_design
from longcov._inference import wald
from longcov._inference.equations import read_hypothesis
from longcov._inference.hypotheses import term_hypotheses
from longcov._inference.multivariate import whitened_wilks
from longcov._inference.test_result import TestResult
from longcov._results.marginal import MarginalMeans
from longcov._tables import name_index


class MeanInference(MarginalMeans):
    """The part of `Fit` that answers questions about the mean."""

    def coef_table(
        self, ddf: str | None = None, vcov: str | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Test each coefficient.

        Parameters
        ----------
        ddf : str, optional
            The degrees of freedom: "satterthwaite", "kenward-roger", "kenward-roger-linear",
            "between-within", "residual" or "normal". Kenward-Roger also adjusts the standard
            errors; it needs REML and ``vcov="model"``. The default is the fit's own, which is
            "satterthwaite" unless `fit` was given another.
        vcov : {"model", "CR0", "CR2", "CR3"}, optional
            Standard errors from the model, or a sandwich by subject, or by cluster if there are
            any. The default is the fit's own, or else "model".
        level : float, default 0.95
            The intervals' confidence level.

        Returns
        -------
        pandas.DataFrame
            Columns ``estimate, se, df, t, p, lower, upper``; NaN for an aliased coefficient.
        """
        (contrasts, kept, labels), question = self._coefficients, wald.Question.checked(level)
        table = wald.t_columns(self._sampling(ddf, vcov), contrasts, kept, question)
        result = wald.t_table(table, labels)
        if not self._estimate.converged:
            result.attrs["converged"] = False
        return result

    def test(
        self, L: Any, value: Any = 0.0, *, ddf: str | None = None, vcov: str | None = None
    ) -> TestResult:
        """Test the linear hypothesis L β = value.

        Parameters
        ----------
        L : array, dict, str, table, or a list of dicts or strs
            Rows of weights over the coefficients, by position or by name; a coefficient's name;
            or equations such as ``"age = 0.5"``. With several responses, coefficients run one
            response after another and are named ``"response:coefficient"``.
        value : float or array, default 0
            The right-hand side.
        ddf, vcov : str
            As for `coef_table`.

        Returns
        -------
        TestResult
            An F test. For a single row, ``details`` has its ``estimate``, ``se`` and ``t``.
        """
        hypothesis = read_hypothesis(L, value, self._problem.panel.coefficient_names)
        return wald.linear_test(self._sampling(ddf, vcov), self._problem.basis, *hypothesis)

    def anova(
        self,
        type: int = 3,
        ddf: str | None = None,
        vcov: str | None = None,
        *,
        at: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame:
        """Test each term of the mean. The result does not depend on the contrast coding.

        Parameters
        ----------
        type : {3, 2}, default 3
            Type III compares equal-weight marginal means, with covariates at zero. Type II tests
            a term after all those that do not contain it.
        ddf : str, optional
            As for `coef_table`. With several responses and no choice of `ddf`, the test is
            Wilks's Λ on the whitened rows, with Rao's F.
        vcov : str, optional
            As for `coef_table`.
        at : dict, optional
            Holds some columns at a value, and tests what is left of each term there. At one visit,
            ``sex:arm:visit`` becomes ``sex:arm``. A factor given several levels is tested among
            those.

        Returns
        -------
        pandas.DataFrame
            A row per term, with ``F, num_df, den_df, p``; NaN for what is not estimable. Wilks's
            test adds ``wilks, chi2, chi2_p``.
        """
        problem, panel = self._problem, self._problem.panel
        is_plain = (
            not (ddf or problem.options.ddf) and self._sampling.choice(ddf, vcov)[1] == "model"
        )
        if is_plain and problem.covariance.has_responses:
            test = partial(whitened_wilks, self._estimate)
        else:
            test = partial(wald.term_test, self._sampling(ddf, vcov))
        population = None if panel.design is None and at is None else self._population
        terms = term_hypotheses(population, problem.basis, panel.column_names, type, at)
        return wald.term_table({k: test(rows) if len(rows) else {} for k, rows in terms.items()})

    def design(self, new: Any) -> pd.DataFrame:
        """Return rows of the design matrix, coded as in the fit, such as for `test`.

        Parameters
        ----------
        new : table
            With the formula's columns.

        Returns
        -------
        pandas.DataFrame
            With the index of `new`, and a column for each label of `params`. A row with a missing
            value is NaN. An offset is not included.
        """
        x, _, index = read_design(self._problem.panel, new)
        return pd.DataFrame(x, index, name_index(self._problem.panel.column_names))
