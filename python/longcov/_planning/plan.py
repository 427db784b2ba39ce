"""A planned study: its typical subjects, their covariance, their drop-out and the hypothesis."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from longcov._data.panel import Panel
from longcov._data.times import format_label
from longcov._errors import DataError, ModelError, first_few, unknown, warn
from longcov._inference.equations import independent_rows, read_hypothesis
from longcov._inference.hypotheses import Hypotheses
from longcov._inference.wald import in_basis
from longcov._likelihood.factor import Factor
from longcov._likelihood.layouts import Layouts
from longcov._likelihood.problem import Options, Problem, named_numbers, pose
from longcov._types import Floats

# A covariance is laid out on this many copies of the plan, with noise for a response.
_COPIES = 6


@dataclass(frozen=True, eq=False)
class Plan:
    """One copy of the study. The panel's response is the expected mean."""

    panel: Panel
    #: Has the covariance, the mean's basis and the options. Its own rows are not the plan's.
    problem: Problem
    stored: Floats
    #: The share of each row's copies that is observed.
    retention: Floats
    #: The hypothesis, as the user wrote it, and as independent rows over the basis with values.
    test: Any
    contrasts: Floats
    values: Floats

    @property
    def q(self) -> Floats:
        return self.panel.x @ self.problem.basis.inverse

    @property
    def has_cluster_effects(self) -> bool:
        return "cluster_random" in self.problem.covariance.effects

    def factor(self, panel: Panel) -> Factor:
        """Return the planned covariance of the plan's own rows, or of a trial's."""
        return Factor(Layouts.of(self.problem.covariance, panel), self.stored)

    def excess(self) -> Floats:
        """How far the planned means are from the hypothesis, by their own least-squares fit."""
        columns = np.hstack([self.q, self.panel.y])
        q, y = np.hsplit(self.factor(self.panel).whiten(columns)[0], [-1])
        gamma = np.linalg.lstsq(q, y[:, 0], rcond=None)[0]
        misfit = np.abs(self.q @ gamma - self.panel.y[:, 0]).max()
        if misfit > 1e-6 * np.ptp(self.panel.y) + 1e-12 * np.abs(self.panel.y).max():
            warn(
                f"The formula cannot reproduce the planned means: it is off by up to {misfit:.3g}. "
                "The power is that of its own best fit to them."
            )
        excess = self.contrasts @ gamma - self.values
        size = np.linalg.norm(self.contrasts, axis=1) * np.linalg.norm(gamma)
        return np.where(np.abs(excess) > 1e-12 * size, excess, 0)


def read_plan(
    panel: Panel, options: Options, theta: Any, retention: Any, test: Any, value: Any
) -> Plan:
    """Check each assumption against the plan."""
    panel.require_one_response("A plan")
    copies = panel.resampled(np.full(panel.unit_of_subject.max() + 1, _COPIES))
    noise = np.random.default_rng(0).standard_normal(copies.y.shape)
    if panel.sites.mean is not None:  # The noise must then leave the planned means as they are.
        noise = copies.y + 1e-3 * np.abs(copies.y).max() * noise
        panel = replace(panel, sites=panel.sites.at_mean(panel.with_offset(panel.y)[:, 0]))
    problem = pose(replace(copies, y=noise), options)
    known = {k: v for k, v in named_numbers("theta", theta).items() if not np.isnan(v)}
    stored = problem.stored_values(known, "theta")
    if np.isnan(stored).any():
        missing = np.array(problem.covariance.names)[np.isnan(stored)]
        raise ModelError(f"theta lacks {first_few(missing, 12)}.")
    plan = Plan(
        panel,
        problem,
        stored,
        _retention(panel, retention),
        test,
        *_hypothesis(problem, test, value),
    )
    seen = plan.q[plan.retention > 0]
    lost = plan.contrasts - plan.contrasts @ np.linalg.pinv(seen, 1e-10) @ seen
    if np.abs(lost).max() > 1e-7 * np.abs(plan.contrasts).max():
        raise ModelError(
            "The plan cannot estimate the hypothesis: it needs a visit that nobody reaches."
        )
    return plan


def _hypothesis(problem: Problem, test: Any, value: Any) -> tuple[Floats, Floats]:
    panel, basis = problem.panel, problem.basis
    assert panel.design is not None
    terms = {coded.term.name: coded.columns for coded in panel.design.coded}
    by_factors = {frozenset(name.split(":")): name for name in terms}
    name = (
        by_factors.get(frozenset(map(str.strip, test.split(":"))))
        if isinstance(test, str)
        else None
    )
    if name is not None:
        contrasts = Hypotheses(panel.design, basis).type_three()[name]
        weights = contrasts @ basis.triangle[:, terms[name]]
        if (
            weights.shape == (1, 1) and weights.item()
        ):  # It then has its coefficient's sign and unit.
            contrasts = contrasts / weights.item()
        test, is_estimable = contrasts @ basis.triangle, len(contrasts) > 0
    elif isinstance(test, str) and test not in panel.column_names and not set(test) & set("=+-*"):
        raise ModelError(unknown("term or coefficient", test, [*terms, *panel.column_names]))
    if name is None or is_estimable:
        rows, values = read_hypothesis(test, value, panel.column_names)
        kept = independent_rows(rows, values)
        contrasts, estimable = in_basis(basis, rows[kept])
        if estimable.all():
            return contrasts, values[kept]
    raise ModelError(
        "The plan cannot estimate the hypothesis.",
        "Give it a typical subject for each arm and each level, with covariates that vary.",
    )


def _retention(panel: Panel, retention: Any) -> Floats:
    shares, visits = np.ones(panel.n_rows), len(panel.axis.visit_positions)
    if retention is None:
        return shares
    labels = list(map(format_label, panel.subjects))
    given = dict.fromkeys(labels, retention)
    if isinstance(retention, Mapping):
        given = {format_label(label): own for label, own in retention.items()}
        for label in given.keys() - set(labels):
            raise DataError(unknown("planned subject", label, labels))
        if lacking := [label for label in labels if label not in given]:
            raise DataError(f"retention has no list for subject {first_few(lacking)}.")
    for label, first, end in zip(labels, panel.starts, panel.starts[1:], strict=False):
        try:
            own = np.asarray(given[label], dtype=float)
        except (TypeError, ValueError):
            own = np.empty(0)
        if own.shape not in ((visits,), (end - first,)) or not ((own >= 0) & (own <= 1)).all():
            raise ModelError(
                f"retention needs a share from 0 to 1 for each of the {visits} visits, not "
                f"{given[label]!r}."
            )
        if (np.diff(own) > 0).any():
            raise ModelError(
                f"retention rises in {own.tolist()}, but those who drop out do not come back.",
                "Give the share still observed at each visit, not the share lost.",
            )
        if np.ptp(own):
            panel.axis.require_order()
        shares[first:end] = own[panel.visit[first:end]] if len(own) == visits else own
    return shares
