"""A fit's tests and intervals for the mean."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import pandas as pd

from longcov._errors import ModelError, check_choice
from longcov._inference import wald
from longcov._inference.equations import read_hypothesis
from longcov._inference.hypotheses import term_hypotheses
from longcov._inference.means import Means
from longcov._inference.multivariate import whitened_wilks
from longcov._inference.population import Population
from longcov._inference.reference_grid import ReferenceGrid
from longcov._inference.test_result import TestResult
from longcov._results.estimates import Estimates


class MeanInference(Estimates):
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
        return wald.t_table(table, labels)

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

    def anova(self, type: int = 3, ddf: str | None = None, vcov: str | None = None) -> pd.DataFrame:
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
        population = None if panel.design is None else self._population
        terms = term_hypotheses(population, problem.basis, panel.column_names, type)
        return wald.term_table({k: test(rows) if len(rows) else {} for k, rows in terms.items()})

    def marginal_means(
        self,
        factor: str | Sequence[str],
        by: str | Sequence[str] | None = None,
        *,
        weights: str = "equal",
        at: Mapping[str, Any] | None = None,
        ddf: str | None = None,
        vcov: str | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Estimate the mean at each level of a factor: SAS's least-squares means.

        Parameters
        ----------
        factor, by : str or list of str
            Columns of the formula. Each combination of their values gets a mean.
        weights : {"equal", "proportional"}, default "equal"
            How the levels of other factors are averaged: equally, or by their share of the rows.
            A nested factor is averaged within its parent.
        at : dict, optional
            The value, or values, of some columns. Other covariates are held at their mean, unless
            they were evidently made from the columns named, which they then follow.
        ddf, vcov, level
            As for `coef_table`.

        Returns
        -------
        pandas.DataFrame
            Indexed by `factor` and `by`, with the columns of `coef_table`; NaN where not estimable.
        """
        question = wald.Question.checked(level)
        return self._means(factor, by, weights, at, ddf, vcov).marginal(question)

    def pairwise(
        self,
        factor: str | Sequence[str],
        by: str | Sequence[str] | None = None,
        *,
        reference: Any = None,
        adjust: str | None = None,
        alternative: str = "two-sided",
        margin: float = 0.0,
        weights: str = "equal",
        at: Mapping[str, Any] | None = None,
        ddf: str | None = None,
        vcov: str | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Compare the marginal means of a factor: each later level minus each earlier one.

        Parameters
        ----------
        factor, by, weights, at
            As for `marginal_means`. Levels are compared within each value of `by`.
        reference : optional
            A level, such as the control. Each other level minus it is then all that is compared.
        adjust : {None, "tukey", "dunnett", "bonferroni", "holm"}, default None
            Adjusts p-values and intervals within each value of `by`. Tukey's is for all pairs, and
            Dunnett's for a reference, by default the first level. Holm's test has Bonferroni's
            intervals.
        alternative : {"two-sided", "greater", "less"}, default "two-sided"
            How the difference lies to `margin` if the null hypothesis is false. A one-sided
            interval is infinite on that side.
        margin : float, default 0
            The difference under the null hypothesis, as for non-inferiority.
        ddf, vcov, level
            As for `coef_table`.

        Returns
        -------
        pandas.DataFrame
            Indexed by contrast, such as "TRT - PBO", and `by`, with the columns of `coef_table`.
        """
        means = self._means(factor, by, weights, at, ddf, vcov)
        question = wald.Question.checked(level, alternative, margin)
        return means.pairwise(_listed(factor), reference, adjust, question)

    @cached_property
    def _population(self) -> Population:
        panel = self._problem.panel
        if panel.design is None:
            raise ModelError("Marginal means need a model made from a formula.")
        return Population.of(self._problem, panel.design)

    def _means(
        self, factor: Any, by: Any, weights: str, at: Any, ddf: str | None, vcov: str | None
    ) -> Means:
        problem = self._problem
        check_choice("weights", weights, ("equal", "proportional"))
        if weights != "equal":
            problem.all_rows(f"weights={weights!r}")
        grid = ReferenceGrid(self._population, _listed(factor) + _listed(by), weights, at)
        return Means(self._sampling(ddf, vcov), problem.basis, problem.panel.response_names, grid)


def _listed(names: Any) -> list[str]:
    if names is None:
        return []
    return list(names) if pd.api.types.is_list_like(names) else [names]
