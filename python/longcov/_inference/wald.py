"""t and F tests of contrasts, and their tables."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from longcov._data.basis import Basis
from longcov._errors import ModelError, check_choice, first_few, option, warn
from longcov._inference.coefficients import VANISHED, Coefficients
from longcov._inference.equations import independent_rows
from longcov._inference.test_result import TestResult, f_test
from longcov._options import confidence_level, finite_number
from longcov._types import Flags, Floats

# Student's t is normal to ten digits here, and some versions of SciPy go no further.
MOST_DF = 1e10
T_COLUMNS = ["estimate", "se", "df", "t", "p", "lower", "upper"]
_T_INDEX = pd.Index(T_COLUMNS)
F_COLUMNS = ["F", "num_df", "den_df", "p"]
SIDES = {"two-sided": 0, "greater": 1, "less": -1, "equivalence": -1}


class Question(NamedTuple):
    """What a t test and its interval are asked."""

    level: float = 0.95
    #: 1 if the alternative is greater, −1 if it is less, and 0 if it is either.
    side: int = 0
    #: The value under the null hypothesis.
    null: float = 0.0
    #: For equivalence, the alternative is that the distance from `null` is less than this.
    within: float = 0.0

    @classmethod
    def checked(cls, level: float, alternative: str = "two-sided", margin: float = 0.0) -> Question:
        alternative = str(alternative).lower().replace(".", "-").replace("_", "-")
        check_choice("alternative", alternative, SIDES)
        level, margin = confidence_level(level), finite_number("margin", margin)
        if alternative != "equivalence":
            return cls(level, SIDES[alternative], margin)
        if not margin:
            raise ModelError(
                "A test of equivalence needs " + option("margin") + ": the least difference, or "
                "ratio, that matters."
            )
        if level <= 0.5:
            raise ModelError("For equivalence, " + option("level") + " must be above 0.5.")
        return cls(level, SIDES[alternative], within=abs(margin))

    @property
    def nulls(self) -> Floats:
        """What the lower and the upper limit are compared with."""
        return self.null + self.within * np.array([-1, 1])

    def excess(self, value: Floats) -> Floats:
        """How far estimates lie above the null hypothesis."""
        return np.abs(value - self.null) - self.within if self.within else value - self.null

    def multiple(self, df: Floats, comparisons: int = 1) -> Floats:
        """The standard errors from the estimate to a limit, with Bonferroni's for several."""
        return t_quantile(df, 1 - (1 - self.level) * (1 + abs(self.side)) / comparisons)

    def limits(self, value: Floats, half: Floats) -> tuple[Floats, Floats]:
        """Return an interval, which has no end on the side of a one-sided alternative."""
        below, above = (np.inf if self.side == each and not self.within else 0 for each in (-1, 1))
        return value - half - below, value + half + above


def in_basis(basis: Basis, rows: Floats) -> tuple[Floats, Flags]:
    """Turn rows over the user's flattened coefficients into contrasts; flag the estimable ones."""
    columns, responses = len(basis.kept), basis.least_squares.shape[1]
    by_response = rows.reshape(len(rows) * responses, columns)
    estimable = basis.estimable(by_response) & np.isfinite(by_response).all(axis=1)
    contrasts = (by_response @ basis.inverse).reshape(len(rows), responses * basis.rank)
    return contrasts, np.asarray(estimable.reshape(len(rows), responses).all(axis=1))


def t_quantile(df: Floats, level: float | Floats) -> Floats:
    """The multiple of a standard error that gives a two-sided interval."""
    return -special.stdtrit(np.minimum(df, MOST_DF), (1 - level) / 2)


def coefficient_contrasts(basis: Basis) -> tuple[Floats, Flags]:
    """Each of the user's flattened coefficients as a contrast, and whether it is not aliased."""
    responses = basis.least_squares.shape[1]
    return in_basis(basis, np.eye(responses * len(basis.kept)))[0], np.tile(basis.kept, responses)


def t_columns(
    coefficients: Coefficients,
    contrasts: Floats,
    estimable: Flags | slice,
    question: Question,
    offsets: Floats | None = None,
    added: Floats | None = None,
) -> Floats:
    """Estimate and test each contrast, as `T_COLUMNS`; those not `estimable` give NaN.

    Each may have a variance `added` to that of the coefficients, which is taken as known.
    """
    table, contrasts = np.full((len(contrasts), len(T_COLUMNS)), np.nan), contrasts[estimable]
    value = contrasts @ coefficients.values + (0 if offsets is None else offsets[estimable])
    se, df = np.sqrt(coefficients.variances(contrasts)), coefficients.df(contrasts)
    if coefficients.check and not np.isnan(se).any():
        coefficients.check.of_rows(contrasts, df)
    if added is not None:
        before, se = se, np.sqrt(se**2 + added[estimable])
        if coefficients.df_follow_variance:
            df = df * np.divide(se, before, np.ones_like(se), where=before > 0) ** 4
    table[estimable] = t_figures(value, se, df, question)
    return table


def t_table(
    figures: Floats, index: pd.Index | None = None, kind: Any = pd.DataFrame
) -> pd.DataFrame:
    """Label rows of `T_COLUMNS`."""
    return kind(figures, index, _T_INDEX.view(), copy=False)


def t_figures(value: Floats, se: Floats, df: Floats, question: Question) -> Floats:
    """Return `T_COLUMNS` along a new last axis."""
    df = np.where(np.isnan(se), np.nan, df)
    side, most = question.side, np.minimum(df, MOST_DF)
    with np.errstate(all="ignore"):
        t = question.excess(value) / se
    p = special.stdtr(most, -side * t) if side else 2 * special.stdtr(most, -np.abs(t))
    return np.stack([value, se, df, t, p, *question.limits(value, se * question.multiple(df))], -1)


def product_index(names: Sequence[Any], levels: Sequence[Any]) -> pd.Index:
    """Label each combination of the levels, the last varying fastest."""
    # Levels coded in their given order let pandas find the index sorted.
    codes = np.indices([len(each) for each in levels]).reshape(len(names), -1)
    index = pd.MultiIndex(levels, codes, names=names, verify_integrity=False)
    return index if len(names) > 1 else index.get_level_values(0)


def warn_not_estimable(names: Any) -> None:
    """Name what came out as NaN, if anything did."""
    if len(names):
        warn(
            f"Not estimable, and so NaN: {first_few(names)}. The mean has an empty cell or "
            "collinear columns; summary() names the aliased coefficients."
        )


def joint_test(
    coefficients: Coefficients, contrasts: Floats, values: Floats | float = 0.0
) -> TestResult:
    """Test that independent contrasts equal `values`."""
    m, covariance = len(contrasts), coefficients.covariance
    excess = contrasts @ coefficients.values - values
    # Whitened by the model's covariance, contrasts of any scale are well conditioned.
    root = np.linalg.cholesky(covariance if coefficients.model is None else coefficients.model)
    triangle = np.linalg.qr((contrasts @ root).T)[1].T
    white, excess = np.linalg.solve(triangle, contrasts), np.linalg.solve(triangle, excess)
    sizes, vectors = np.linalg.eigh(white @ covariance @ white.T)
    scale, df = np.nan, np.nan
    if sizes[0] >= VANISHED * max(sizes[-1], 1):
        if np.isnan(coefficients.variances(np.vstack([contrasts, white]))).any():
            return TestResult("F", np.nan, m, np.nan, np.nan, note="A variance is not identified.")
        if m > 1 and coefficients.joint:
            scale, df = coefficients.joint(contrasts)
        else:
            scale, df = 1.0, float(coefficients.df(contrasts).min())
    if np.isnan(scale):
        warn(
            f"There are too few {coefficients.units} for a Kenward-Roger or sandwich test of {m} "
            "contrasts, which is NaN."
        )
        return TestResult("F", np.nan, m, np.nan, np.nan)
    if coefficients.check:
        coefficients.check.of_joint(contrasts, scale, df)
    return f_test("F", scale * ((excess @ vectors) ** 2 / sizes).sum() / m, m, df)


def linear_test(
    coefficients: Coefficients, basis: Basis, rows: Floats, values: Floats
) -> TestResult:
    """Test that rows over the user's coefficients equal `values`."""
    kept = independent_rows(rows, values)
    contrasts, estimable = in_basis(basis, rows[kept])
    if not estimable.all():
        warn_not_estimable([f"row {j} of L" for j in np.flatnonzero(kept)[~estimable]])
        return TestResult("F", np.nan, len(contrasts), np.nan, np.nan, note="L is not estimable.")
    result = joint_test(coefficients, contrasts, values[kept])
    if len(contrasts) > 1:
        return result
    checked, question = replace(coefficients, check=None), Question(null=values[kept][0])
    row = t_columns(checked, contrasts, estimable, question)[0].tolist()
    return replace(result, details={"estimate": row[0], "se": row[1], "t": row[3]})


def row_tests(
    coefficients: Coefficients, basis: Basis, rows: Floats, values: Floats
) -> pd.DataFrame:
    """Test each row over the user's coefficients against its value."""
    contrasts, estimable = in_basis(basis, rows)
    warn_not_estimable([f"row {j}" for j in np.flatnonzero(~estimable)])
    table = t_columns(coefficients, contrasts, estimable, Question(), -values)
    table[:, [0, -2, -1]] += values[:, None]
    return t_table(table)


def term_test(coefficients: Coefficients, contrasts: Floats) -> dict[str, float]:
    """Return a row of `term_table`, for contrasts of one response that hold in every response."""
    responses = len(coefficients.values) // contrasts.shape[1]
    result = joint_test(coefficients, np.kron(np.eye(responses), contrasts))
    return dict(zip(F_COLUMNS, (result.statistic, result.df, result.den_df, result.p), strict=True))


def term_table(rows: dict[str, dict[str, float]]) -> pd.DataFrame:
    """Tabulate a row per term, with F, its df and p first; an empty row is all NaN."""
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="term"), dtype=float)
    return table.reindex(columns=list(dict.fromkeys([*F_COLUMNS, *table.columns])))
