"""Impute a trial's missing responses under assumptions about what followed each event."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from longcov._call import settled
from longcov._covariance.structure import Structure
from longcov._data.formula.parse import Formula, read_formula
from longcov._data.prepare import BoundModel
from longcov._data.roles import Roles
from longcov._data.table import NO_COLUMN, as_frame
from longcov._errors import DataError, ModelError, check_choice, first_few, option, warn
from longcov._estimation.estimate import Estimate
from longcov._estimation.fallback import first_that_converges, listed_options
from longcov._likelihood.problem import Options, Problem
from longcov._many.bootstrap import MAX_REFITS, warn_of_small_strata
from longcov._mean.fitted_variance import require_linear
from longcov._model import posed
from longcov._options import generator, whole_number
from longcov._results.notes import failure_note
from longcov._trial.analysis import Study
from longcov._trial.events import MAR, Events, read_events, read_references
from longcov._trial.filling import Filler
from longcov._trial.result import STANDARD_ERRORS, Imputation
from longcov._trial.samples import Resampling, Sampler
from longcov._trial.schedule import Schedule, schedule
from longcov._types import Ints

_DEFAULT_SAMPLES = {"bootstrap": 1000, "multiple": 200}


def impute(
    formula: str,
    data: Any,
    *,
    subject: Hashable = ...,
    time: Hashable = None,
    arm: Hashable,
    cov: Structure | str | Sequence[Structure | str] | None = None,
    reference: Any = None,
    events: Any = None,
    strategy: str | None = None,
    inference: str = "jackknife",
    n: int | None = None,
    seed: int | np.random.Generator | None = None,
    method: str = "reml",
    group: Hashable | None = None,
    strata: Hashable | Sequence[Hashable] = (),
    max_failures: int | None = None,
    threads: int | None = None,
    executor: Executor | None = None,
) -> Imputation:
    """Impute a trial's missing responses, as missing at random or by reference to another arm.

    Parameters
    ----------
    formula, data, subject, time, cov, method
        As for `fit`, but the structure is "un" by default. The mean needs the arm, the visit and
        normally their interaction. A missed visit needs no row, if each covariate is constant
        within subjects or within visits.
    arm : str
        The column of treatment arms.
    reference : label or dict, optional
        The control arm, or each arm's reference. Only MAR and LMCF can do without one; effects are
        then against the first arm.
    events : table or "dropout", optional
        A row for each subject who had an intercurrent event, with the `subject` and the first
        `time` that it affects. "dropout" puts one after each subject's last response. Every other
        gap is missing at random.
    strategy : str, optional
        What follows an event: "mar", "j2r" (jump to reference), "cr" (copy reference), "cir" (copy
        increments in reference) or "lmcf" (last mean carried forward). Or a column of `events`.
        The default is "j2r", with a warning if `events` has a column of other strategies.
    inference : {"jackknife", "anchored", "bootstrap", "multiple"}, default "jackknife"
        The first three impute conditional means. "multiple" draws imputations from fits to
        bootstrap samples, and pools them by Rubin's rules. See `Imputation.standard_error`.
    n : int, optional
        The number of bootstrap samples, 1,000 by default, or of imputations, 200 by default.
    seed : int or numpy.random.Generator, optional
        The same seed gives the same result, on any number of cores.
    group : str, optional
        Pass the arm's column for a covariance in each arm.
    strata : str or list of str, optional
        Columns within whose levels samples are drawn, besides the arm. Small strata make the
        standard errors too small, and get a warning.
    max_failures : int, optional
        How many samples may fail and be replaced; by default, 1% of `n`.
    threads, executor
        As for `fit_many`.

    Returns
    -------
    Imputation

    References
    ----------
    Carpenter, Roger and Kenward (2013). Analysis of longitudinal trials with protocol deviation.

    Wolbers and others (2022). Standard and reference-based conditional mean imputation.
    """
    check_choice("inference", inference := str(inference).lower(), STANDARD_ERRORS)
    if cov is None and not read_formula(formula).bars:
        cov = "un"
    frame = as_frame(data)
    formula, cov, roles = settled(formula, [frame], cov, subject, time, group)
    plan, rng = listed_options(cov, method, None, None, threads), generator(seed)
    if inference in _DEFAULT_SAMPLES:
        n = whole_number(option("n"), _DEFAULT_SAMPLES[inference] if n is None else n, 2)
        if n > MAX_REFITS:
            raise ModelError(f"n is {n:,}, but the limit is {MAX_REFITS:,}.")
    elif n is not None:
        raise ModelError(
            "The jackknife leaves out each subject once, so it takes no " + option("n") + "."
        )
    if max_failures is not None:
        whole_number(option("max_failures"), max_failures, 0)
    strata = strata if isinstance(strata, list | tuple) else [] if strata is None else [strata]
    for name, is_given in (("strata", strata), ("max_failures", max_failures is not None)):
        if is_given and n is None:
            warn("The jackknife draws no samples, so it does not use " + option(name) + ".")
    if roles.subject == NO_COLUMN or roles.time == NO_COLUMN or len(roles.times) > 1:
        raise ModelError("Imputation needs one column of visits, and one of subjects.")
    read = read_formula(formula).spelled_out(frame.columns)
    trial = schedule(read, frame, roles.subject, roles.times[0], arm)
    happened = read_events(trial, events, strategy)
    references = read_references(trial, reference, happened)
    resampling = Resampling(trial.subjects, None if n is None else _strata(trial, strata))
    pose = _poser(read, trial, happened, roles, plan)
    estimate = first_that_converges(plan, pose)
    if not estimate.converged:
        raise DataError(f"The imputation model could not be fitted. {failure_note(estimate)}")
    filler = Filler.of(estimate.problem, trial, happened, references)
    _refuse_undetermined(estimate, trial, filler, draws=inference == "multiple")
    assumed, anchor = happened, np.zeros(trial.y.shape)
    if inference == "anchored":
        assumed = replace(happened, strategy=np.full(len(trial.y), MAR))
        at, own = (estimate.gamma.T, estimate.stored[None]), filler
        filler = Filler.of(estimate.problem, trial, assumed, references)
        anchor = (own(*at) - filler(*at))[0]

    def models() -> Iterator[tuple[Estimate, Filler]]:
        yield estimate, filler
        for options in plan[len(estimate.passed_over) + 1 :]:
            with contextlib.suppress(DataError, ModelError):  # The samples' failures then stand.
                if (later := first_that_converges([options], pose)).converged:
                    fills = Filler.of(later.problem, trial, assumed, references)
                    _refuse_undetermined(later, trial, fills, draws=inference == "multiple")
                    yield later, fills

    sampler = Sampler(models(), resampling, threads, executor)
    samples = sampler.jackknife() if n is None else sampler.bootstrap(n, max_failures, rng)
    return Imputation(
        Study(trial, happened, references, inference, estimate, samples, filler, anchor)
    )


def _poser(
    read: Formula, trial: Schedule, events: Events, roles: Roles, plan: list[Options]
) -> Callable[[Options], Problem]:
    """Prepare to fit the responses that are on treatment, or are assumed to be like those."""
    y = np.where(events.after & (events.strategy != MAR)[:, None], np.nan, trial.y)
    if (empty := np.isnan(y).all(axis=0)).any():
        raise DataError(
            f"Every response at visit {first_few(trial.visits[empty])} follows an event, so the "
            "model cannot be fitted there.",
            "Leave that visit out.",
        )
    reads = tuple(each for options in plan for each in options.structure.columns)
    for options in plan:
        require_linear(options.structure, "Imputation")
    table = trial.table.copy(deep=False)
    table[trial.response] = y.ravel()
    formula = read.with_response(trial.response)
    model = BoundModel.of(formula, replace(roles, covariates=reads), table)
    needed = [name for terms in (model.mean, *model.sites.values()) for name in terms.columns]
    trial.require_known(needed, "Imputation")
    mean = model.mean.columns
    if events.uses_reference.any() and trial.arm not in mean and not trial.made_from_arm(mean):
        raise ModelError(f"The formula lacks the arm, {trial.arm!r}, so no mean has a reference.")
    return partial(posed, formula, table, roles)


def _refuse_undetermined(estimate: Estimate, trial: Schedule, filler: Filler, draws: bool) -> None:
    if not estimate.flat.size:
        return
    seeds = np.zeros(1, dtype=int) if draws else None
    filled = estimate.identified(lambda stored: filler(estimate.gamma.T, stored[None], seeds)[0])
    if np.isnan(filled).any():
        names = np.array(estimate.problem.covariance.names)[estimate.unidentified]
        raise DataError(
            f"The values of {trial.cells(np.isnan(filled))} depend on {first_few(names)}, which "
            "the responses in the fit do not determine.",
            "Use a simpler covariance, or one for all arms.",
        )


def _strata(trial: Schedule, names: Any) -> list[Ints]:
    keys = np.transpose([trial.arm_of, *(trial.by_subject(name, "A stratum") for name in names)])
    stratum = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    drawn = [np.bincount(stratum[trial.arm_of == arm]) for arm in range(len(trial.arms))]
    warn_of_small_strata(drawn, "subjects", "Use fewer strata, or the jackknife.")
    return [np.flatnonzero(stratum == each) for each in range(stratum.max() + 1)]
