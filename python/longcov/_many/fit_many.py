"""Fit one model to many responses, or to many data sets."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from longcov._call import likelihood_of, settled, with_curve, with_family
from longcov._covariance.structure import Structure
from longcov._data.formula.curves.reading import with_parameters
from longcov._data.formula.parse import Formula, read_formula
from longcov._data.formula.scope import caller_scope
from longcov._data.formula.terms import Terms, bind_terms
from longcov._data.prepare import evaluate_response, prepare
from longcov._data.roles import Diagonal, TimeColumns
from longcov._data.table import as_frame, as_numbers, column, refuse_rows, variable
from longcov._errors import ConvergenceWarning, DataError, ModelError, first_few, option, warn
from longcov._estimation.search import check_optimizer
from longcov._inference.sampling import check_sampling
from longcov._likelihood.problem import Options
from longcov._many.batching import Batching, Work
from longcov._many.records import Tabulator, tidy
from longcov._many.refits import Refitter
from longcov._many.runner import pieces, run_jobs
from longcov._mean.families import Binomial, counts_trials, family_of
from longcov._types import Floats


def fit_many(
    formula: str,
    data: Any,
    *,
    subject: Hashable = ...,
    time: TimeColumns = None,
    cov: Structure | str | None = None,
    responses: Iterable[Hashable] | None = None,
    by: Hashable | None = None,
    method: str = "reml",
    group: Hashable | None = None,
    weights: Hashable | None = None,
    random: str | Diagonal | None = None,
    cluster: Hashable | None = None,
    cluster_random: str | Diagonal | None = None,
    fixed: Mapping[str, float] | None = None,
    start: Mapping[str, float] | None = None,
    optimizer: str = "auto",
    ddf: str | None = None,
    vcov: str | None = None,
    threads: int | None = None,
    executor: Executor | None = None,
    family: str | None = None,
    link: str | None = None,
    parameters: Mapping[str, str] | None = None,
) -> pd.DataFrame:
    """Fit many responses on one design, or many data sets, on all cores.

    Parameters
    ----------
    formula : str
        As for `fit`. For a single table, each term of ``"a + b + c ~ ..."`` is a fit of its own.
    data : table, or list or dict of tables
        One table of many responses, or the data sets.
    responses : list of str, optional
        Columns to fit in turn, in place of the formula's left side, which may then be left out. If
        that is computed, as ``log(y)`` or ``y - baseline`` is, each takes the place of its ``y``.
    by : str, optional
        A column whose every value marks a data set. Rows where it is missing are left out,
        with a warning.
    subject, time, cov, method, group, weights, random, cluster, cluster_random
        As for `fit`.
    fixed, start, optimizer, ddf, vcov, family, link, parameters
        Likewise. A binomial ``cbind(events, others)`` is one response.
    threads : int, optional
        How many cores to use; by default, all. Results do not depend on it.
    executor : concurrent.futures.Executor, optional
        Runs the fits in place of this machine's cores; Dask's is ``client.get_executor()``.

    Returns
    -------
    pandas.DataFrame
        A row per fit and parameter. ``fit`` is the response or the data set; ``part`` is "mean" or
        "covariance"; then come ``term``, the columns of `Fit.coef_table`, and the fit's ``llf, aic,
        bic, nobs, converged, message``. A fit that failed has one row, whose message says why.

    Warns
    -----
    ConvergenceWarning
        If any fit failed or did not converge.
    UserWarning
        If a fit that converged has a caution, which is then its message.
    """
    formula, tables = with_parameters(formula, parameters), _data_sets(data, by)
    given = (subject, time, group, weights, random, cluster, cluster_random)
    formula, cov, roles = settled(
        formula, [data] if tables is None else [*tables.values()], cov, *given
    )
    options = Options.checked(cov, likelihood_of(method, optimizer), fixed, start, threads=1)
    options = with_family(with_curve(options, formula), roles, method, family, link, ddf, vcov)
    sampling = check_sampling(options.ddf or "satterthwaite", options.vcov or "model")
    work = Work(options, check_optimizer(optimizer), Tabulator(*sampling))
    is_binomial = isinstance(family_of(options.parts), Binomial)
    if is_binomial and tables is None and counts_trials(read := read_formula(formula)):
        tables = {read.responses.text: data}
    roles, cores = replace(roles, covariates=options.structure.columns), threads
    if tables is None:
        frame = as_frame(data)
        names = [responses] if isinstance(responses, str) else responses
        names = None if names is None else list(names)
        read = read_formula(formula).spelled_out(frame.columns, names or ())
        values = _read_responses(read, frame, names)
        refitting = partial(Refitter, threads=threads, executor=executor, optimizer=work.optimizer)
        plan = Batching(work, read, frame, values, roles, refitting)
        labels, order, jobs = list(values), plan.order, plan.jobs
        cores = 1 if 2 * plan.on_threads > len(values) else threads
    elif responses is not None:
        raise ModelError("Give many responses or many data sets, not both.")
    else:
        labels = order = list(tables)
        frames = [as_frame(each) for each in tables.values()]
        scope = caller_scope([formula, *roles.formulas], frames[0].columns) if frames else None
        makers = [partial(prepare, formula, each, roles, scope) for each in frames]
        jobs = [partial(work.panels, makers[at.start : at.stop]) for at in pieces(len(makers), 16)]
    if not labels:
        raise DataError("There is nothing to fit: the list of responses or data sets is empty.")
    records = dict(zip(order, run_jobs(jobs, len(labels), executor, cores, "Fits"), strict=True))
    if failed := [label for label in labels if not records[label].converged]:
        warn(
            f"{len(failed)} of {len(labels)} fits failed or did not converge: {first_few(failed)}. "
            f"The column 'message' says why, such as: {records[failed[0]].message}",
            ConvergenceWarning,
        )
    if noted := [x for x in labels if records[x].converged and records[x].message]:
        warn(
            f"{len(noted)} of {len(labels)} fits have a caution in the column 'message': "
            f"{first_few(noted)}. The first: {records[noted[0]].message}"
        )
    return tidy(labels, [records[label] for label in labels])


def _data_sets(data: Any, by: Hashable | None) -> dict[Any, Any] | None:
    """The tables by label, or None if `data` is a single one."""
    if by is not None:
        frame = as_frame(data)
        if missing := (labels := column(frame, by)).isna().sum():
            warn(f"Left out {missing:,} of {len(frame):,} rows, in which {by!r} is missing.")
        return dict(iter(frame.groupby(labels.to_numpy(), observed=True)))
    if isinstance(data, Mapping):
        is_table = all(
            np.ndim(each) < 2 and not isinstance(each, Mapping) for each in data.values()
        )
        return None if is_table and data else dict(data)
    return dict(enumerate(data)) if isinstance(data, list | tuple | Iterator) else None


def _read_responses(
    formula: Formula, frame: pd.DataFrame, names: list[Any] | None
) -> dict[Any, Floats | str]:
    """Each response's values, NaN where missing; or why it cannot be used."""
    readers: dict[Any, Callable[[], Floats]] = {}
    left = formula.responses if names is None else formula.left
    if left is not None and names is None:
        for term in left.terms:
            own = replace(left, terms=[term], code={n: left.code[n] for n in term.factors})
            readers[term.name] = partial(evaluate_response, bind_terms(own, frame), frame)
    elif left is not None and any(
        len(x.product) > 1 or left.code[x.factors[0]] for x in left.terms
    ):
        terms = bind_terms(left, frame)
        place = _place_of_response(terms, frame, names or [])
        readers = {name: partial(_computed, terms, frame, place, name) for name in names or ()}
    elif names:
        if (block := _plain_block(frame, names)) is not None:
            return dict(zip(names, block, strict=True))
        readers = {name: partial(as_numbers, variable(frame, name), "response") for name in names}
    values: dict[Any, Floats | str] = {}
    for label, read in readers.items():
        try:
            values[label] = numbers = read()
            refuse_rows(np.isinf(numbers), frame.index, f"{label!r} is infinite", "Correct them.")
        except DataError as error:
            values[label] = str(error)
    return values


def _place_of_response(left: Terms, frame: pd.DataFrame, names: list[Any]) -> str:
    """Return the name in a computed left side that stands for each response in turn."""
    for name in names:
        variable(frame, name)
    found = [x for x in left.columns if x in names or x not in frame.columns] or left.columns
    if len(left.terms) > 1 or len(found) != 1:
        raise ModelError(
            f"It is not clear where in {str(left)!r} each of " + option("responses") + " belongs.",
            "Write one response, and let one name that is no column stand for them.",
        )
    return found[0]


def _computed(left: Terms, frame: pd.DataFrame, place: str, name: Any) -> Floats:
    others = {each: left.read(frame, each).series().array for each in left.columns if each != place}
    table = pd.DataFrame(others | {place: column(frame, name).array}, frame.index)
    return evaluate_response(left, table)


def _plain_block(frame: pd.DataFrame, names: list[Any]) -> Floats | None:
    """Return columns of finite numbers all at once, which is far quicker than one by one."""
    if not frame.columns.is_unique or not all(map(pd.api.types.is_hashable, names)):
        return None
    places = frame.columns.get_indexer(pd.Index(names, tupleize_cols=False))
    chosen = frame.iloc[:, places[places >= 0]]
    if (places < 0).any() or not all(
        isinstance(x, np.dtype) and x.kind in "fiu" for x in set(chosen.dtypes)
    ):
        return None
    block = chosen.to_numpy(dtype=float).T
    return None if np.isinf(block).any() else block
