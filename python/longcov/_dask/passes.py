"""Pose a problem on a Dask data frame, in a fixed number of passes over it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from longcov._covariance.visits import shares_visits, unattended_note
from longcov._dask.remote import RemoteProblem, Totals, Workers, dask, later, reduced, whole
from longcov._dask.subsample import Request, covariates_of, without_rows
from longcov._dask.sufficient import merge, summarise
from longcov._data.basis import Basis, basis_from_factor
from longcov._data.formula.scope import caller_scope
from longcov._data.new_rows import read_like
from longcov._data.panel import Panel
from longcov._data.prepare import BoundModel
from longcov._data.roles import Roles
from longcov._data.table import NO_COLUMN
from longcov._errors import ModelError, warn
from longcov._likelihood.problem import Options, Problem, pose
from longcov._mean.fitted_variance import require_linear


def pose_on_cluster(formula: str, data: Any, roles: Roles, options: Options) -> Problem:
    """Return the problem, whose rows stay on the workers."""
    library, empty = dask(), data._meta
    require_linear(options.structure, "A Dask table")
    if options.parts:
        raise ModelError(
            "A Dask table takes only a linear mean of normal responses, by ML or REML.",
            "Fit data.compute() instead, if it fits in memory.",
        )
    model = BoundModel.of(formula, roles, empty)
    formula, read = model.formula, (model.gaps.get(name, name) for name in model.columns(empty))
    names = list(dict.fromkeys(read))
    if NO_COLUMN in names:
        data = data.assign(**{NO_COLUMN: 0})
    scope = caller_scope([formula, *roles.formulas], empty.columns)
    request = Request(formula, roles, scope)

    # Bring each independent unit's rows together. A shuffle by tasks survives a lost worker.
    table = data[names].shuffle(roles.identifiers[0], shuffle_method="tasks")
    frames = library.persist(*table.to_delayed())
    chosen = reduced(request.choose, [later(request.choose, [f]) for f in frames])
    (prepared,) = library.persist(later(request.prepare, chosen))
    subsample = prepared[0]

    recipe = later(without_rows, subsample)
    panels = library.persist(*(later(read_like, recipe, each) for each in frames))
    sizes = (later(len, each) for each in frames)
    each_total = [later(Totals.of, *both) for both in zip(panels, sizes, strict=True)]
    totals, names, cautions = library.compute(
        reduced(Totals.merged, each_total), subsample.response_names, prepared[1]
    )
    for caution in cautions:
        warn(caution)
    basis = basis_from_factor(totals.factor, totals.n_rows, names)
    unattended = later(unattended_note, subsample) if options.structure.reads == "lag" else ""
    laid_out = later(_lay_out, subsample, whole(options), whole(basis))
    (own, shared), *kept = library.compute(laid_out, unattended, later(covariates_of, subsample))

    # Dask runs a partition on each of its own threads.
    template = whole(replace(own, options=replace(options, threads=options.threads or 1)))
    problems = library.persist(*(later(_with_rows, template, each) for each in panels))
    statistics = None
    if shared:
        statistics = reduced(merge, [later(summarise, each) for each in problems]).compute()
    workers = Workers(problems) if statistics is None else None
    return RemoteProblem(
        options, own.panel, basis, own.covariance, own.held, totals, statistics, workers, *kept
    )


def _lay_out(subsample: Panel, options: Options, basis: Basis) -> tuple[Problem, bool]:
    problem = pose(subsample, options, basis)
    is_summable = problem.covariance.is_pairwise and "cluster_random" not in subsample.sites
    return replace(problem, panel=without_rows(subsample)), is_summable and shares_visits(subsample)


def _with_rows(template: Problem, panel: Panel | None) -> Problem | None:
    return None if panel is None else replace(template, panel=panel)
