"""The analysis of completed data: at each visit, least squares on the arm and covariates.

It takes many samples at once, and pools them. Estimates are linear in the response, so a delta
needs only a column of its own, and one pass over the samples serves a whole grid of deltas.
"""

from __future__ import annotations

import numpy as np

from longcov._data.basis import independent_columns, orthogonalise
from longcov._data.formula.algebra import Side
from longcov._data.formula.design import build_design
from longcov._data.formula.grouping import refuse_bars
from longcov._data.formula.parse import Formula, read_formula
from longcov._data.formula.terms import bind_terms
from longcov._data.levels import code_levels
from longcov._data.prepare import evaluate_response
from longcov._data.table import require_finite
from longcov._errors import DataError, ModelError, check_choice, first_few, option, warn
from longcov._inference.coefficients import Coefficients, by_resampling, by_rubins_rules
from longcov._inference.footnotes import grid_notes
from longcov._inference.population import Population
from longcov._inference.reference_grid import WEIGHTS, ReferenceGrid
from longcov._inference.request import Request
from longcov._inference.scales import Scale
from longcov._inference.transforms import read_transform
from longcov._inference.wald import Question
from longcov._trial.analysis import Batch, Deletions, Study
from longcov._trial.schedule import Schedule
from longcov._types import Floats


class ArmMeans:
    """Pooled coefficients: for each visit and arm, the mean and then its slope in each shift."""

    def __init__(
        self, study: Study, formula: str | None, weights: str, visits: list[int], shifts: Floats
    ) -> None:
        self._study, self._shifts = study, shifts
        read = read_formula(f"C(Q({study.trial.arm!r}))" if formula is None else formula)
        refuse_bars(read)
        self._regressions = _regressions(study.trial, read.mean, weights, visits)
        self._added = _added(study.trial, read)
        is_changed = read.left is not None and self._added.any()
        #: The response that is analysed.
        self.left = (
            bind_terms(read.responses, study.trial.table) if is_changed else study.trial.left
        )
        whole = Batch(np.ones((1, len(study.trial.y))), study.whole())
        if study.inference == "multiple":
            self.coefficients = self._pooled(whole)
            return
        width = sum(each.q.shape[1] for each in self._regressions)
        found = [self._estimates(batch) for batch in study.resamples(width)]
        self._samples = self._estimable(np.concatenate(found))
        is_jackknife = study.inference != "bootstrap"
        self.coefficients = by_resampling(self._estimates(whole)[0], self._samples, is_jackknife)

    def notes(self) -> list[str]:
        """Say what the means hold and average over, if there is more than the arm."""
        grids = [each.grid for each in self._regressions]
        if len(grids[0].population.columns) == 1:
            return []
        subjects = self._study.trial.y if grids[0].weighting == "counterfactual" else None
        first, *others = (grid_notes(grid, None, subjects) for grid in grids)
        shared = [line for line in first if all(line in own for own in others)]
        return shared if shared == first else ["Covariates are held at each visit's mean.", *shared]

    def scales(self, request: Request) -> list[Scale]:
        """Return the scale of the arms' means, and that of their effects."""
        transform, response = read_transform(self.left)[0], str(self.left)
        return [request.scale_of(transform, response, rows) for rows in ("means", "effects")]

    def rows(self, sizes: Floats, scale: Scale, are_effects: bool) -> Floats:
        """Return the means or the effects, for each row of the shifts' sizes at each visit.

        They are (terms, visits × sizes, any), as `scales` has them.
        """
        study, values, points = self._study, self.coefficients.values, np.insert(sizes, 0, 1, 1)
        rows = np.kron(np.eye(len(values) // points.shape[1]), points)
        rows = np.insert(rows, len(values), 0, axis=1)
        rows = rows.reshape(-1, len(study.references), len(points), len(values) + 1).swapaxes(0, 1)
        rows = scale.tested(rows.reshape(len(rows), -1, len(values) + 1), values, are_effects)
        return study.effects()(rows) if are_effects else rows[study.in_order]

    def tests(self, rows: Floats, request: Request, scale: Scale, percentile: bool) -> Floats:
        """Return `T_COLUMNS` for (visits, terms, any). A family is a visit's terms."""
        families, question = request.families((*rows.shape[:2], 1)), request.question(scale)
        rows = rows.reshape(-1, rows.shape[2])
        table = request.tests(self.coefficients, rows, slice(None), question, families)
        if percentile:
            if request.adjust != "none" or scale.multiple is None:
                raise ModelError(
                    "Percentile limits take no " + option("adjust") + ", and only an effect that "
                    "is a difference on the imputed scale."
                )
            self._by_percentiles(table, rows, question)
        return scale.show(table)

    def _by_percentiles(self, table: Floats, rows: Floats, question: Question) -> None:
        """Replace p and the limits. Among n samples, the percentile q lies at rank (n + 1) q."""
        if self._study.inference != "bootstrap":
            raise ModelError("Percentile limits need inference='bootstrap'.")
        ranks = np.arange(1, len(self._samples) + 1) / (len(self._samples) + 1)
        tail = (1 - question.level) / (1 if question.side else 2)
        if tail < ranks[0]:
            warn(
                f"{len(ranks)} samples do not reach the {tail:.3g} quantile, so the percentile "
                "limits are too narrow. Raise " + option("n") + "."
            )
        for row, own in zip(table, rows, strict=True):
            ranked = np.sort(self._samples @ own[:-1] + own[-1])
            # Beyond the samples, all that is known is that p is at most that of the nearest.
            below, under_top = np.interp(question.nulls, ranked, ranks)
            row[4] = {0: 2 * min(below, 1 - below), 1: below, -1: 1 - under_top}[question.side]
            row[4] = max(row[4], below) if question.within else row[4]
            limits = np.interp([tail, 1 - tail], ranks, ranked)
            row[5:] = np.where(np.isinf(row[5:]), row[5:], limits)

    def _estimates(self, batch: Batch | Deletions) -> Floats:
        """The coefficients in each sample; NaN if they are not estimable there."""
        found, designs = [], [(each.q, each.visits) for each in self._regressions]
        for each, filled in zip(self._regressions, batch.filled_sums(designs), strict=True):
            if self._added.any():
                filled = filled + batch.sums(each.q, self._added[:, each.visits])
            slopes = (batch.sums(each.q, shift[:, each.visits]) for shift in self._shifts)
            sums = np.stack(np.broadcast_arrays(filled, *slopes), axis=-1)
            found.append(each.loads(batch)[:, None] @ sums.swapaxes(1, 2))
        return np.concatenate(found, axis=1).reshape(len(found[0]), -1)

    def _pooled(self, whole: Batch) -> Coefficients:
        """Pool the imputations, each with its covariance by least squares."""
        found, squares, total = [], np.zeros(()), np.zeros(())
        for filled in self._study.imputations():
            found.append(self._estimates(Batch(whole.frequencies, filled)))
            own = self._residuals(filled + self._added)
            squares, total = squares + np.tensordot(own, own, ((0, 1), (0, 1))), total + own.sum(0)
        draws = np.concatenate(found)
        columns = np.concatenate([total[None] / len(draws), self._residuals(self._shifts)])
        spread = np.tensordot(columns, columns, (1, 1))
        spread[0, :, 0] = squares / len(draws)
        of_visit = [j for j, each in enumerate(self._regressions) for _ in each.visits]
        df = np.array([each.residual_df for each in self._regressions])
        loads = [each.loads(whole)[0] @ each.q.T for each in self._regressions] / np.sqrt(df)[
            :, None, None
        ]
        unit = np.tensordot(loads, loads, (2, 2))[of_visit][:, :, of_visit]
        within = np.einsum("vawb,dvew->vadwbe", unit, spread).reshape(2 * [draws.shape[1]])
        return by_rubins_rules(draws, within, df[of_visit].repeat(len(within) // len(of_visit)))

    def _residuals(self, responses: Floats) -> Floats:
        """Those of (any, subjects, visits), at the visits analysed."""
        each = ((own.q, responses[..., own.visits]) for own in self._regressions)
        return np.concatenate([y - q @ (q.T @ y / len(q)) for q, y in each], axis=-1)

    def _estimable(self, samples: Floats) -> Floats:
        lost, is_bootstrap = np.isnan(samples).any(axis=1), self._study.inference == "bootstrap"
        if not lost.any():
            return samples
        if is_bootstrap and lost.mean() < 0.5:
            warn(f"{lost.sum()} samples lack a level that the ANCOVA needs, and are left out.")
            return samples[~lost]
        keys = np.concatenate([fits.keys for fits in self._study.samples.fits]).astype(int)
        who = ["in most samples"] if is_bootstrap else self._study.trial.subjects[keys[lost]]
        raise DataError(
            f"The ANCOVA's means are not estimable without subject {first_few(who)}.",
            "Merge a level that so few subjects hold with another.",
        )


class _Regression:
    """One design, and the visits that share it."""

    def __init__(self, trial: Schedule, mean: Side, weights: str, visits: list[int]) -> None:
        rows = np.arange(len(trial.subjects)) * trial.y.shape[1] + visits[0]
        table = trial.table.iloc[rows].reset_index(drop=True)
        terms = bind_terms(mean, table)
        columns = {name: terms.read(table, name) for name in terms.columns}
        design, x, _, seen = build_design(terms, columns, len(table), trial.axis)
        require_finite(x, design.names, trial.subjects)
        if design.offsets or (len(x) <= x.shape[1] and len(x) <= independent_columns(x)[0].sum()):
            raise ModelError(
                "The ANCOVA takes no offset, and needs more subjects than coefficients."
            )
        self._basis = basis = orthogonalise(x, x[:, :0], [])
        self.visits, self.q, self.residual_df = visits, x @ basis.inverse, len(x) - basis.rank
        self._aliased = np.array(design.names)[~basis.kept]
        population = Population(
            design, seen, np.arange(len(x)), lambda name: np.mean(seen[name]), arms=[trial.arm]
        )
        self.grid = ReferenceGrid(population, [trial.arm], weights, {trial.arm: trial.arms})
        self.grid.warn_of_doubts()

    def loads(self, batch: Batch | Deletions) -> Floats:
        """What turns Q'y into each arm's mean: (samples, arms, rank); NaN if not estimable."""
        rows = self.grid.rows(average=batch.average)[..., :-1]
        if not self._basis.estimable(rows.reshape(-1, rows.shape[2])).all():
            raise DataError(
                "In the ANCOVA, a covariate or an empty cell is confounded with the arm.",
                f"Leave out or merge what gives {first_few(self._aliased)}.",
            )
        rows, gram = rows @ self._basis.inverse, batch.sums(self.q, self.q)
        loads = rows @ np.linalg.pinv(gram, 1e-10, hermitian=True)
        loads[np.abs(loads @ gram - rows).max(axis=2) > 1e-7 * np.abs(rows).max()] = np.nan
        return loads


def _added(trial: Schedule, formula: Formula) -> Floats:
    """Return what the left side adds to the imputed response: (subjects, visits)."""
    if formula.left is None or [x.name for x in formula.left.terms] == [trial.response]:
        return np.zeros(trial.y.shape)
    if (rest := formula.added_to(trial.response)) is not None:
        terms = bind_terms(rest, trial.table)
        if trial.response not in terms.columns:
            trial.require_known(terms.columns, "The ANCOVA")
            return evaluate_response(terms, trial.table).reshape(trial.y.shape)
    raise ModelError(
        f"The ANCOVA's response is the imputed {trial.response!r}, perhaps less a covariate, and "
        f"cannot be {formula.left.text!r}.",
        "Leave the left side out, or impute that response.",
    )


def _regressions(trial: Schedule, mean: Side, weights: str, visits: list[int]) -> list[_Regression]:
    """Return a regression for each visit, or one for all if no covariate changes over time."""
    check_choice("weights", weights, WEIGHTS)
    terms = bind_terms(mean, trial.table)
    if trial.arm not in terms.columns:
        raise ModelError(f"The ANCOVA's formula, {mean.text!r}, needs the arm, {trial.arm!r}.")
    trial.require_known(terms.columns, "The ANCOVA")
    trial.made_from_arm(terms.columns)  # It warns of any that cannot follow the arm.
    each = (code_levels(terms.read(trial.table, name))[0] for name in terms.columns)
    changes = any(np.ptp(codes.reshape(trial.y.shape), axis=1).any() for codes in each)
    groups = [[visit] for visit in visits] if changes else [visits]
    return [_Regression(trial, mean, weights, own) for own in groups]
