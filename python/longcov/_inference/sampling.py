"""A linear fit's `Coefficients`, under each choice of ddf and vcov."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from longcov._caching import cached_property
from longcov._data.basis import row_blocks, triangular_factor
from longcov._errors import ModelError, check_choice, option
from longcov._estimation.estimate import Estimate
from longcov._inference import kenward_roger
from longcov._inference.coefficients import Coefficients, Rule, constant_df
from longcov._inference.sandwich import POWERS, Sandwich
from longcov._inference.satterthwaite import Derivatives, pooled_df
from longcov._inference.size import SizeCheck
from longcov._likelihood.problem import Options, Problem
from longcov._types import Floats, Ints

DDF = (
    "satterthwaite",
    "kenward-roger",
    "kenward-roger-linear",
    "between-within",
    "residual",
    "normal",
)
VCOV = ("model", *POWERS)
# SAS's and mmrm's names for the same methods. "Asymptotic" is emmeans's df, and mmrm's vcov.
_ELSEWHERE = {
    **dict.fromkeys(("sat", "satterth"), "satterthwaite"),
    **dict.fromkeys(("kr", "kenwardroger"), "kenward-roger"),
    **dict.fromkeys(("kr(linear)", "kenwardroger(linear)"), "kenward-roger-linear"),
    **dict.fromkeys(("kr(firstorder)", "kenwardroger(firstorder)"), "kenward-roger-linear"),
    **dict.fromkeys(("bw", "betwithin"), "between-within"),
    "empirical": "CR0",
    "empirical-bias-reduced": "CR2",
    "empirical-jackknife": "CR3",
}
_CONSTANT = 1e-7
# With more units than this, and ten for each coefficient, no test's size is checked.
_MANY = 100


def check_sampling(ddf: str, vcov: str) -> tuple[str, str]:
    """Return both choices in their usual letter case, or refuse them."""
    ddf, vcov = (_ELSEWHERE.get(str(x).lower().replace(" ", ""), str(x)) for x in (ddf, vcov))
    ddf, vcov = ddf.lower(), vcov.upper().replace("MODEL", "model")
    ddf, vcov = ddf.replace("asymptotic", "normal"), vcov.replace("ASYMPTOTIC", "model")
    check_choice("ddf", ddf, DDF)
    check_choice("vcov", vcov, VCOV)
    return ddf, vcov


def with_sampling(options: Options, ddf: str | None, vcov: str | None) -> Options:
    """Return the options with these defaults of inference, or refuse them before any fit."""
    if ddf is None and vcov is None:
        return options
    checked = check_sampling(ddf or "satterthwaite", vcov or "model")
    if checked[0].startswith("kenward-roger"):
        _refuse_undefined_kenward_roger(options.method, checked[1])
    return replace(options, ddf=ddf and checked[0], vcov=vcov and checked[1])


def _refuse_undefined_kenward_roger(method: str, vcov: str) -> None:
    if method != "reml":
        cause, remedy = f"under {method.upper()}.", "Refit with " + option("method", "reml")
    elif vcov != "model":
        cause, remedy = f"with the sandwich errors {vcov}.", "Use " + option("vcov", "model")
    else:
        return
    otherwise = ", or use " + option("ddf", "satterthwaite") + "."
    raise ModelError(f"Kenward-Roger is not defined {cause}", remedy + otherwise)


class Samplings:
    """Makes each choice when it is first asked for. If it `warns`, its tests check their size."""

    def __init__(self, estimate: Estimate, warns: bool = False) -> None:
        self._estimate, self._warns = estimate, warns
        self._units = "clusters" if estimate.problem.counts.n_clusters else "subjects"
        self._made: dict[tuple[str, str], Coefficients] = {}
        self._sandwiches: dict[str, Sandwich] = {}

    def choice(self, ddf: str | None, vcov: str | None) -> tuple[str, str]:
        """Return both choices, which are the fit's own where they are None."""
        options = self._estimate.problem.options
        if ddf is None:
            # A failed fit has no Kenward-Roger adjustment, but must still be able to say so.
            is_lost = not self._estimate.converged and (options.ddf or "").startswith("kenward")
            ddf = "satterthwaite" if is_lost or not options.ddf else options.ddf
        return check_sampling(ddf, (options.vcov or "model") if vcov is None else vcov)

    def __call__(self, ddf: str | None = None, vcov: str | None = None) -> Coefficients:
        ddf, vcov = self.choice(ddf, vcov)
        if (ddf, vcov) not in self._made:
            self._made[ddf, vcov] = self._make(ddf, vcov)
        return self._made[ddf, vcov]

    @cached_property
    def _derivatives(self) -> Derivatives:
        return Derivatives.of(self._estimate)

    @cached_property
    def _drift(self) -> Floats | None:
        """REML ignores a variance that the mean absorbs, though standard errors depend on it."""
        flat = self._estimate.flat
        return Derivatives.of(self._estimate, flat).covariance if flat.size else None

    def _make(self, ddf: str, vcov: str) -> Coefficients:
        estimate, problem = self._estimate, self._estimate.problem
        values, model = estimate.gamma.ravel("F"), estimate.gamma_covariance
        if estimate.is_void:  # A covariance that drifts in every direction determines no variance.
            unit = np.eye(len(values))
            return Coefficients(values, unit, partial(constant_df, np.inf), drift=unit[None])
        is_gee = problem.options.method == "gee"
        if is_gee and vcov == "model" and ddf == "satterthwaite":
            raise ModelError(
                "Satterthwaite's df need the errors of theta, which moment estimates lack.",
                "Use them with "
                + option("vcov", "CR2")
                + ", or use "
                + option("ddf", "normal")
                + ".",
            )
        if ddf.startswith("kenward-roger"):
            _refuse_undefined_kenward_roger(problem.options.method, vcov)
            if not estimate.converged:
                raise ModelError("Kenward-Roger needs a fit that converged, and this one did not.")
            adjusted = kenward_roger.adjusted_covariance(self._derivatives, ddf.endswith("linear"))
            joint = partial(kenward_roger.scale_and_df, self._derivatives)
            return Coefficients(
                values, adjusted, self._derivatives.df, joint, model, self._drift, self._units
            )

        if vcov != "model" and vcov not in self._sandwiches:
            self._sandwiches[vcov] = Sandwich(estimate, vcov)
        sandwich = self._sandwiches.get(vcov)
        df: Rule
        if ddf == "satterthwaite":
            df = (sandwich or self._derivatives).df
        elif ddf == "between-within":
            df = BetweenWithin(problem).df
        else:
            residual = problem.n_rows - problem.basis.rank
            df = partial(constant_df, residual if ddf == "residual" else np.inf)
        check = self.size_check(ddf, vcov) if self._warns and (sandwich or not is_gee) else None
        covariance = sandwich.covariance if sandwich else model
        pooled = partial(_fai_cornelius, df, covariance) if ddf == "satterthwaite" else None
        if not sandwich:
            facts = self._drift, self._units, check, ddf == "satterthwaite"
            return Coefficients(values, model, df, pooled, None, *facts)
        together = sandwich.hotelling if pooled and vcov == "CR2" else pooled
        return Coefficients(values, covariance, df, together, model, None, self._units, check)

    def size_check(self, ddf: str, vcov: str) -> SizeCheck | None:
        """Set tests beside Kenward and Roger's, or a sandwich's beside Hotelling's."""
        problem, is_own = self._estimate.problem, ddf == "satterthwaite"
        count, rank = problem.counts.n_clusters or problem.n_subjects, problem.basis.rank
        sandwich = self._sandwiches.get(vcov)
        is_blind = sandwich is not None and sandwich.has_blind_unit
        if (count > _MANY + 10 * rank and not is_blind) or not self._estimate.converged:
            return None
        count, units = (count, self._units) if count > 1 else (problem.n_rows, "rows")
        remedy: str
        if sandwich and is_blind:
            remedy = (
                f"A sandwich misses the error of a coefficient that rests on one of the {units} "
                "alone. Merge such a level with another, or use " + option("vcov", "model") + "."
            )
            hotelling = partial(sandwich.hotelling, unbiased=True)
            return SizeCheck(sandwich.moments, hotelling, count, units, remedy)
        if sandwich:
            moments = None if is_own and vcov != "CR0" else sandwich.moments
            # Hotelling's takes the weights as known, which they are far from here.
            if self._estimate.n_parameters > 0.75 * count:
                remedy = "A sandwich needs a simpler structure, or more " + self._units + "."
                return SizeCheck(moments, _unknown, count, units, remedy)
            remedy = (
                "Use " + option("vcov", "CR2") + " with " + option("ddf", "satterthwaite") + "."
            )
            joint = None if is_own and vcov == "CR2" else partial(sandwich.hotelling, unbiased=True)
            return SizeCheck(moments, joint, count, units, remedy)
        is_ml = problem.options.method == "ml"
        remedy = (
            "Use "
            + (option("method", "reml") + " with " if is_ml else "")
            + option("ddf", "kenward-roger")
            + "."
        )
        # ML's variances are too small by about this factor, and its df too large.
        bias = 1 - is_ml * rank / problem.n_rows
        rows = None if is_own and not is_ml else partial(self._true_rows, bias)
        return SizeCheck(
            rows, partial(self._true_joint, bias), count, units, remedy, 25 if is_own else np.inf
        )

    def _true_rows(self, bias: float, contrasts: Floats) -> tuple[float, Floats]:
        return bias, bias * self._derivatives.df(contrasts)

    def _true_joint(self, bias: float, contrasts: Floats) -> tuple[float, float]:
        scale, df = kenward_roger.scale_and_df(self._derivatives, contrasts)
        return bias * scale, bias * df


def _unknown(contrasts: Floats) -> tuple[float, float]:
    return np.nan, np.nan


def _fai_cornelius(df: Rule, covariance: Floats, contrasts: Floats) -> tuple[float, float]:
    vectors = np.linalg.eigh(contrasts @ covariance @ contrasts.T)[1]
    return 1.0, pooled_df(df(vectors.T @ contrasts))


class BetweenWithin:
    """Degrees of freedom split by level, by rank and so whatever the coding.

    The levels are the clusters, if there are any, the subjects and the rows. A contrast has the df
    of the innermost level whose changes alone can estimate it.
    """

    def __init__(self, problem: Problem) -> None:
        panel, self._rank = problem.all_rows("ddf='between-within'"), problem.basis.rank
        levels = [panel.subject_of_row]
        if panel.clusters is not None:
            levels.insert(0, panel.unit_of_subject[levels[0]])
        #: For each level, the directions of the mean that are constant within its units.
        self._constant = [_constant_within(problem, unit) for unit in levels]
        self._units = np.array([*(unit.max() + 1 for unit in levels), panel.n_rows])

    def df(self, contrasts: Floats) -> Floats:
        """The degrees of freedom of each row of flattened contrasts."""
        if not contrasts.size:
            return np.full(len(contrasts), np.inf)
        df = self.df_among(contrasts, self._units)
        if df.min() < 1:
            raise ModelError(
                "The mean leaves no degrees of freedom between or within subjects.",
                "Use " + option("ddf", "satterthwaite") + ".",
            )
        return df

    def df_among(self, contrasts: Floats, units: Floats) -> Floats:
        """The same in a study of this design with so many clusters if any, subjects and rows."""
        ranks = [0, *(each.shape[1] for each in self._constant), self._rank]
        df = np.diff(units, prepend=0) - np.diff(ranks)
        by_response = contrasts.reshape(len(contrasts), -1, self._rank)
        least = _CONSTANT * np.linalg.norm(contrasts, axis=1)
        reached = [
            np.linalg.norm(by_response @ each, axis=(1, 2)) > least for each in self._constant
        ]
        return np.select(reached, df[:-1], df[-1]).astype(float)


def _constant_within(problem: Problem, unit: Ints) -> Floats:
    x, inverse = problem.panel.x, problem.basis.inverse
    if not problem.basis.rank:
        return np.empty((0, 0))
    examples = np.unique(unit, return_index=True)[1][unit]
    changes = triangular_factor(
        (x[rows] - x[examples[rows]]) @ inverse for rows in row_blocks(len(x))
    )
    _, sizes, directions = np.linalg.svd(changes / np.sqrt(len(x)))
    return directions[sizes < _CONSTANT].T
