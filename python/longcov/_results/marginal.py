"""A fit's marginal means, and what is made of them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from longcov._caching import cached_property
from longcov._errors import ModelError, check_choice, option, unknown
from longcov._inference.counterfactual import Subjects
from longcov._inference.means import Means
from longcov._inference.population import Population
from longcov._inference.reference_grid import WEIGHTS, ReferenceGrid
from longcov._inference.request import Request
from longcov._inference.study_table import study_table
from longcov._inference.transforms import transforms_of
from longcov._options import whole_number
from longcov._results.estimates import Estimates

_MOST_DECIMALS = 20
_OF_GRID = ("weights", "at", "slope", "ddf", "vcov")


class MarginalMeans(Estimates):
    """The part of `Fit` that averages the mean, and compares the averages."""

    def marginal_means(
        self,
        factor: str | Sequence[str],
        by: str | Sequence[str] | None = None,
        *,
        weights: str = "equal",
        at: Mapping[str, Any] | None = None,
        slope: str | None = None,
        scale: str = "linear",
        effect: str | None = None,
        adjust: str | None = None,
        adjust_over: str = "by",
        alternative: str = "two-sided",
        margin: float | None = None,
        ddf: str | None = None,
        vcov: str | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Estimate the mean at each level of a factor: SAS's least-squares means.

        Parameters
        ----------
        factor, by : str or list of str
            Columns of the formula. Each combination of their values gets a mean.
        weights : {"equal", "proportional", "counterfactual"}, default "equal"
            How the levels of other factors are averaged: equally, or by their share of the rows.
            A nested factor is averaged within its parent. "counterfactual" is G-computation: it
            predicts every subject at each level, averages, and allows for their sampling.
        at : dict, optional
            The value, or values, of some columns. Other covariates are held at their mean, unless
            they were evidently made from the columns named, which they then follow.
        slope : str, optional
            A covariate. Each estimate is then the mean's derivative in it, on the scale chosen.
        scale : {"linear", "response"}, default "linear"
            "response" undoes a link, or a transform such as ``log(y)`` in the formula. Errors
            follow by the delta method; tests and limits are those of the linear scale.
        effect : {"ratio", "odds-ratio"}, optional
            With `slope`: the factor by which the mean, or its odds, grows in each unit.
        adjust, adjust_over, alternative, margin
            As for `pairwise`, for tests of the means themselves.
        ddf, vcov, level
            As for `coef_table`.

        Returns
        -------
        pandas.DataFrame
            Indexed by `factor` and `by`, with the columns of `coef_table`; NaN where not estimable.
            It prints what was held and averaged over, which is its ``attrs["note"]``.
        """
        request = Request.checked(level, alternative, margin, adjust, adjust_over, scale, effect)
        return self._means(factor, by, weights, at, slope, ddf, vcov).marginal(request)

    def pairwise(
        self,
        factor: str | Sequence[str],
        by: str | Sequence[str] | None = None,
        *,
        reference: Any = None,
        adjust: str | None = None,
        adjust_over: str = "by",
        alternative: str = "two-sided",
        margin: float | None = None,
        weights: str = "equal",
        at: Mapping[str, Any] | None = None,
        slope: str | None = None,
        scale: str = "linear",
        effect: str | None = None,
        ddf: str | None = None,
        vcov: str | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Compare the marginal means of a factor: each later level minus each earlier one.

        Parameters
        ----------
        factor, by, weights, at, slope, scale
            As for `marginal_means`. Levels are compared within each value of `by`.
        reference : optional
            A level, such as the control. Each other level minus it is then all that is compared.
        adjust : str, optional
            Adjusts p-values and limits: "tukey" for all pairs; "dunnett" for a reference, by
            default the first level; "mvt", the multivariate t, for any family; "sidak";
            "bonferroni"; or "holm", "hochberg" and "fdr", which have Bonferroni's limits.
        adjust_over : {"by", "all"}, default "by"
            A family for each value of `by`, or one of all the rows.
        alternative : {"two-sided", "greater", "less", "equivalence"}, default "two-sided"
            How the effect lies to `margin` if the null hypothesis is false. A one-sided interval
            is infinite on that side. "equivalence" makes two one-sided tests of ±`margin`, each
            at 1 − `level`, so that its limits are 90% by default.
        margin : float, optional
            The effect under the null hypothesis, on the scale shown: by default 0, or 1 for a
            ratio. For equivalence, a ratio's 1.25 stands for 0.8 to 1.25.
        effect : {"difference", "ratio", "odds-ratio"}, optional
            How means on the response scale are compared. By default it is a ratio under a log, an
            odds ratio under a logit, and otherwise a difference, as it is for slopes.
        ddf, vcov, level
            As for `coef_table`.

        Returns
        -------
        pandas.DataFrame
            Indexed by contrast, such as "TRT - PBO" or "TRT / PBO", and `by`, with the columns of
            `coef_table`.
        """
        request = Request.checked(level, alternative, margin, adjust, adjust_over, scale, effect)
        means = self._means(factor, by, weights, at, slope, ddf, vcov)
        return means.pairwise(_listed(factor), reference, request)

    def contrast(
        self,
        factor: str | Sequence[str],
        contrasts: Mapping[Any, Any],
        by: str | Sequence[str] | None = None,
        *,
        adjust: str | None = None,
        adjust_over: str = "by",
        alternative: str = "two-sided",
        margin: float | None = None,
        weights: str = "equal",
        at: Mapping[str, Any] | None = None,
        slope: str | None = None,
        scale: str = "linear",
        effect: str | None = None,
        ddf: str | None = None,
        vcov: str | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Estimate weighted sums of marginal means. They do not depend on how factors are coded.

        Parameters
        ----------
        factor : str or list of str
            The columns whose means are weighed.
        contrasts : dict
            Each contrast's name, and a dict from levels to weights; other levels get 0. With
            several factors, a level is a tuple. A list has a weight for each row of
            ``marginal_means(factor)``. For a ratio, the weights are the means' powers.
        by, adjust, adjust_over, alternative, margin, weights, at, slope, scale, effect
            As for `pairwise`.
        ddf, vcov, level
            As for `coef_table`.

        Returns
        -------
        pandas.DataFrame
            Indexed by contrast and `by`, with the columns of `coef_table`; NaN where not estimable.

        Examples
        --------
        >>> import longcov as lc
        >>> trial = lc.datasets.load("three_arms")
        >>> fit = lc.fit("change ~ arm * visit", trial, subject="id", time="visit", cov="cs")
        >>> doses = {"doses": {"Low": 0.5, "High": 0.5, "Placebo": -1}}
        >>> fit.contrast("arm", doses, by="visit").index[-1]
        ('doses', 'Week 16')
        """
        request = Request.checked(level, alternative, margin, adjust, adjust_over, scale, effect)
        means = self._means(factor, by, weights, at, slope, ddf, vcov)
        return means.contrast(_listed(factor), contrasts, request)

    def report(
        self,
        factor: str | Sequence[str],
        by: str | Sequence[str] | None = None,
        *,
        reference: Any = None,
        decimals: int = 2,
        **options: Any,
    ) -> pd.DataFrame:
        """Lay out a study report's table: the arms' means, and each arm against the reference.

        Parameters
        ----------
        factor, by
            As for `pairwise`: the arm, and often the visit.
        reference : optional
            The control; by default, the first level.
        decimals : int, default 2
            For estimates, errors and limits. A p-value has four.
        **options
            Any others of `pairwise`. Its test and adjustment are for the comparisons alone.

        Returns
        -------
        pandas.DataFrame
            Of plain text, with a column for each arm. Each value of `by` has rows for the subjects
            with a response, the mean (SE), the comparison (SE), its limits and its p-value. "NE"
            is not estimable. ``attrs["note"]`` is a footnote.
        """
        for name in options.keys() - {*_OF_GRID, *Request._fields}:
            raise TypeError(unknown("argument of report", name, [*_OF_GRID, *Request._fields]))
        if whole_number(option("decimals"), decimals, 0) > _MOST_DECIMALS:
            raise ModelError(option("decimals") + f" must be at most {_MOST_DECIMALS}.")
        self._problem.all_rows("Counting each arm's subjects")
        of_grid = {name: options.pop(name) for name in _OF_GRID if name in options}
        request, means = Request.checked(**options), self._means(factor, by, **of_grid)
        return study_table(means, _listed(factor), reference, request, decimals)

    @cached_property
    def _population(self) -> Population:
        panel = self._problem.panel
        if panel.design is None:
            raise ModelError("Marginal means need a model made from a formula.")
        return Population.of(self._problem, panel.design)

    def _means(
        self,
        factor: Any,
        by: Any,
        weights: str = "equal",
        at: Any = None,
        slope: Any = None,
        ddf: str | None = None,
        vcov: str | None = None,
    ) -> Means:
        problem, link = self._problem, self._estimate.model.link
        check_choice("weights", weights, WEIGHTS)
        panel = problem.panel if weights == "equal" else problem.all_rows(f"weights={weights!r}")
        grid = ReferenceGrid(self._population, _listed(factor) + _listed(by), weights, at, slope)
        subjects = Subjects.of(panel, grid) if weights == "counterfactual" else None
        facts = transforms_of(panel, link), link, grid, subjects, self._estimate.converged
        return Means(self._sampling(ddf, vcov), problem.basis, *facts)


def _listed(names: Any) -> list[str]:
    if names is None:
        return []
    return list(names) if pd.api.types.is_list_like(names) else [names]
