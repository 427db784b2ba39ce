"""What `impute` returns."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from longcov._data.times import format_label
from longcov._errors import ModelError, check_choice, option
from longcov._inference.annotated import annotated
from longcov._inference.comparisons import refuse_tukey
from longcov._inference.footnotes import scale_notes
from longcov._inference.request import Request
from longcov._inference.wald import T_COLUMNS, product_index, t_table
from longcov._links import IDENTITY
from longcov._options import confidence_level, finite_number
from longcov._report import Report, Summarised
from longcov._results.fit import Fit
from longcov._results.notes import describe_covariance, notes
from longcov._trial.analysis import Study
from longcov._trial.ancova import ArmMeans
from longcov._trial.completed import completed, each_completed
from longcov._trial.delta import Delta, shifts
from longcov._trial.events import MAR, STRATEGIES
from longcov._trial.pooling import analysed, pooling_request

#: Each kind of inference, with its kind of standard error.
STANDARD_ERRORS = {
    "jackknife": "frequentist, by the jackknife",
    "anchored": "information anchored, by the jackknife of MAR with fixed shifts",
    "bootstrap": "frequentist, by the bootstrap",
    "multiple": "information anchored, by Rubin's rules",
}
_MOST_POINTS = 1_000_000


class Imputation(Summarised):
    """A trial whose missing responses have been imputed, as `impute` returns it.

    Attributes
    ----------
    fit : Fit
        The imputation model, fitted without the responses that follow a non-MAR event.
    inference : str
        As it was given to `impute`.
    standard_error : str
        Which kind the tables hold. A frequentist one is the spread over repeated trials, and can
        shrink as more data go missing. An information anchored one stays near that of MAR.
    """

    __module__ = "longcov"

    def __init__(self, study: Study) -> None:
        self._study, self.fit = study, Fit(study.estimate)
        self.inference, self.standard_error = study.inference, STANDARD_ERRORS[study.inference]

    def ancova(
        self,
        formula: str | None = None,
        weights: str = "counterfactual",
        delta: Delta | None = None,
        *,
        level: float = 0.95,
        alternative: str = "two-sided",
        margin: float | None = None,
        adjust: str | None = None,
        adjust_over: str = "by",
        scale: str = "linear",
        effect: str | None = None,
        percentile: bool = False,
    ) -> pd.DataFrame:
        """Estimate each arm's mean, and its difference from the control, at each visit.

        Parameters
        ----------
        formula : str, optional
            The right side of each visit's regression, such as ``"arm + baseline"``; by default,
            the arm alone.
        weights : {"counterfactual", "equal", "proportional"}, default "counterfactual"
            An arm's mean is that of all subjects, had they been in that arm. Or else it holds
            covariates at their mean, and weighs the levels of factors equally, as emmeans does, or
            by their counts.
        delta : Delta, optional
            What to add to the imputed responses.
        level, scale, effect
            As for `Fit.pairwise`. The scale is undone after the samples are pooled.
        alternative, margin, adjust, adjust_over
            Likewise, for the effects and not the means. A family is a visit's effects, or all.
        percentile : bool, default False
            Whether a bootstrap's limits and p-values are its own quantiles, and not normal.

        Returns
        -------
        pandas.DataFrame
            Indexed by visit and term, with the columns of `Fit.coef_table`. Its
            ``attrs["standard_error"]`` is this object's.
        """
        study, trial = self._study, self._study.trial
        request = Request.checked(level, alternative, margin, adjust, adjust_over, scale, effect)
        refuse_tukey(request)
        added, sizes = shifts(delta, trial, study.events)
        means = ArmMeans(study, formula, weights, list(range(trial.y.shape[1])), added)
        own, between = means.scales(request)
        parts = []
        for asked, on, are_effects in (
            (Request(request.level), own, False),
            (request, between, True),
        ):
            rows = means.rows(np.array([sizes]), on, are_effects).swapaxes(0, 1)
            parts.append(
                means.tests(rows, asked, on, percentile).reshape(*rows.shape[:2], len(T_COLUMNS))
            )
        table = np.concatenate(parts, axis=1)
        terms = study.terms(between.is_ratio)
        index = product_index([trial.visits.name, "term"], [trial.visits, terms])
        attrs = request.attrs(between) | {"standard_error": self.standard_error}
        notes = means.notes() + scale_notes(request, between, [str(means.left)], IDENTITY)
        return annotated(table.reshape(len(index), -1), index, attrs, notes)

    def tipping_point(
        self,
        formula: str | None,
        deltas: Mapping[Any, Sequence[float]],
        *,
        visit: Any = None,
        term: str | None = None,
        weights: str = "counterfactual",
        cells: str = "missing",
        step: Sequence[float] | None = None,
        lag: Sequence[float] | None = None,
        alpha: float = 0.05,
        alternative: str = "two-sided",
        margin: float | None = None,
        scale: str = "linear",
        effect: str | None = None,
        percentile: bool = False,
    ) -> pd.DataFrame:
        """Test one effect over a grid of deltas, to find where it stops being significant.

        Nothing is fitted again. Each row is what `ancova` gives with that `Delta`.

        Parameters
        ----------
        formula : str or None
            As for `ancova`.
        deltas : dict
            The sizes to try in each arm, such as ``{"Active": range(10), "Placebo": [0, -2]}``.
        visit : optional
            By default, the last.
        term : str, optional
            One of `ancova`'s. By default, the effect of the first arm in `deltas` that has one.
        cells, step, lag
            As for `Delta`.
        alpha : float, default 0.05
            The level of the test. The limits have confidence 1 − `alpha`.
        weights, alternative, margin, scale, effect, percentile
            As for `ancova`.

        Returns
        -------
        pandas.DataFrame
            Indexed by each arm's delta, with the columns of `ancova` and then ``significant``.
            `longcov.plot.tipping_point` draws it.
        """
        study, trial = self._study, self._study.trial
        if not hasattr(deltas, "items") or not len(deltas):
            raise ModelError("deltas must map arms to lists of sizes, as {'Active': [0, 1, 2]}.")
        sizes = [len(own) if isinstance(own, range) else np.size(own) for own in deltas.values()]
        if not 0 < np.prod(sizes, dtype=float) <= _MOST_POINTS:
            raise ModelError(f"The grid must have from 1 to {_MOST_POINTS:,} points.")
        axes = [[finite_number("Each delta", x) for x in np.ravel(own)] for own in deltas.values()]
        added = shifts(Delta(dict.fromkeys(deltas, 1), cells, step, lag), trial, study.events)[0]
        visit = trial.axis.visits[-1] if visit is None else format_label(visit)
        check_choice("visit", visit, trial.axis.visits)
        level = 1 - confidence_level(alpha, "alpha")
        request = Request.checked(level, alternative, margin, scale=scale, effect=effect)
        means = ArmMeans(study, formula, weights, [trial.axis.visits.index(visit)], added)
        own, between = means.scales(request)
        names, arms = study.terms(between.is_ratio), study.in_order
        if term is None:
            shifted = [arms.index(j) for j in map(trial.arm_number, deltas) if j != study.control]
            term = names[(len(arms) - 1 + (shifted or [1])[0]) % len(names)]
        check_choice("term", term, names)
        index = pd.MultiIndex.from_product(axes, names=list(deltas))
        place, points = names.index(term), index.to_frame().to_numpy(dtype=float)
        is_effect = place >= len(arms)
        on = between if is_effect else own
        rows = means.rows(points, on, is_effect)[place % len(arms)]
        table = means.tests(rows[None], request, on, percentile)
        result = t_table(table, index if len(axes) > 1 else index.get_level_values(0))
        result.attrs = {"alpha": alpha, "visit": visit, "term": term}
        result.attrs["standard_error"] = self.standard_error
        if (question := request.question(on)).within or on.is_back_transformed:
            result.attrs["nulls"] = on.shown.inverse(question.nulls).tolist()  # For the plot.
        result["significant"] = result["p"] < alpha
        return result

    def analyse(
        self,
        function: Callable[[pd.DataFrame], Any],
        delta: Delta | None = None,
        scale: str = "linear",
        *,
        level: float = 0.95,
        alternative: str = "two-sided",
        margin: float | None = None,
        adjust: str | None = None,
        adjust_over: str = "by",
    ) -> pd.DataFrame:
        """Run any analysis on each imputation, and pool the results by Rubin's rules.

        It needs ``inference="multiple"``.

        Parameters
        ----------
        function : callable
            Takes one imputation's rows of `completed`, and returns a table with ``estimate``,
            ``se`` and perhaps ``df``, such as a `Fit.pairwise` on the linear scale. If the
            response is such as ``log(y)``, the gaps of ``y`` are filled too. An analysis that
            raises an error is counted and left out, with a warning.
        delta : Delta, optional
            What to add to the imputed responses.
        scale, level, alternative, margin, adjust, adjust_over
            As for `pool`.

        Returns
        -------
        pandas.DataFrame
            As from `pool`.
        """
        if self.inference != "multiple":
            raise ModelError(
                "analyse needs drawn imputations, and these are conditional means.",
                "Impute with " + option("inference", "multiple") + ".",
            )
        if not callable(function):
            raise ModelError(f"function must take a completed table, and cannot be {function!r}.")
        request = pooling_request(level, alternative, margin, adjust, adjust_over, scale)
        result = analysed(function, each_completed(self._study, delta), request)
        result.attrs["standard_error"] = self.standard_error
        return result

    def completed(self, delta: Delta | None = None) -> pd.DataFrame:
        """Return the filled data, with a row for every subject and visit.

        Parameters
        ----------
        delta : Delta, optional
            What to add to the imputed responses.

        Returns
        -------
        pandas.DataFrame
            The table's columns, and ``imputed``. After multiple imputation it has each draw in
            turn, numbered from 1 in ``imputation``. Otherwise it has conditional means, which suit
            only estimates that are linear in the response, and give no standard errors. A response
            such as ``log(y)`` is a column of that name, and ``y`` keeps its gaps.
        """
        return completed(self._study, delta)

    def summary(self) -> Report:
        """Describe what was imputed, and how."""
        study, trial, events = self._study, self._study.trial, self._study.events
        problem, has_event = study.estimate.problem, events.after.any(axis=1)
        counts = {"subjects": np.ones(len(trial.y)), "imputed cells": trial.missing.sum(axis=1)}
        used = [j for j in range(len(STRATEGIES)) if (has_event & (events.strategy == j)).any()]
        counts |= {
            f"{list(STRATEGIES)[j].upper()} events": has_event & (events.strategy == j)
            for j in used
        }
        table = pd.DataFrame(
            {k: np.bincount(trial.arm_of, v).astype(int) for k, v in counts.items()}, trial.arms
        )
        table.insert(0, "reference", trial.arms[study.references])
        facts = {
            "Formula": str(problem.panel.formula),
            "Covariance": describe_covariance(problem),
            "Visits": ", ".join(trial.axis.visits),
            "Strategy": "; ".join(list(STRATEGIES.values())[j] for j in used or [MAR]),
            "Fits": f"{len(study.samples):,} by {problem.options.method.upper()}, "
            "and one of the whole trial",
            "Standard errors": self.standard_error,
        }
        remarks = notes(study.estimate)
        if later := int((~trial.missing).sum() - problem.n_rows):
            remarks.append(
                f"{later:,} responses follow an event: they are analysed, but not fitted."
            )
        if failures := study.samples.failures:
            remarks.append(f"{len(failures)} samples failed, and were replaced. {failures[0]}")
        for fits in study.samples.fits[1:]:
            remarks.append(
                f"{len(fits.keys):,} samples fell back on {fits.structure!r}, since the structures "
                "before it failed."
            )
        return Report("Imputation of missing responses", facts, {"By arm": table}, remarks)
