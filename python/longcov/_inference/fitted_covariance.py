"""A subject's fitted covariance at chosen times, and its regressions."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from longcov._covariance.cholesky import regressions
from longcov._data.panel import MAX_DENSE_ROWS, Panel
from longcov._data.sites import Sites
from longcov._data.table import as_frame, variable
from longcov._data.times import format_label
from longcov._errors import DataError, ModelError, first_few, unknown, warn
from longcov._estimation.estimate import Estimate
from longcov._inference.rows import require_one_scale
from longcov._likelihood.blocks import Blocks
from longcov._types import Floats


def covariance(estimate: Estimate, times: Any, group: Any, typical: bool = False) -> pd.DataFrame:
    """The whole matrix at weight 1; with several responses, they vary fastest.

    If `typical`, a column that the times do not settle takes its median at each of them.
    """
    matrices, labels = _matrices(estimate, times, group, typical)
    response_matrix = estimate.problem.covariance.response_matrix
    matrix = estimate.identified(lambda at: np.kron(matrices(at)[0], response_matrix(at)))
    if times is not None and not _is_semidefinite(matrices(estimate.stored)[0]):
        warn(
            "The fitted covariance is not positive definite at these times: the structure holds "
            "only at times like those of the data."
        )
    names = estimate.problem.panel.response_names
    if len(names) > 1:
        labels = pd.MultiIndex.from_product([labels, names], names=[labels.name, "response"])
    return pd.DataFrame(matrix, labels, labels)


def _is_semidefinite(matrix: Floats) -> bool:
    if not np.isfinite(matrix).all():
        return False
    return bool(np.linalg.eigvalsh(matrix)[0] >= -1e-9 * np.abs(matrix).max())


def correlation(estimate: Estimate, times: Any, group: Any) -> pd.DataFrame:
    """The whole correlation matrix, which a variance function alone does not change."""
    whole = estimate.problem.covariance
    is_scaled = whole.is_pairwise and not (whole.effects or whole.structure.nugget)
    matrix = covariance(estimate, times, group, typical=is_scaled)
    return matrix / np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))


def autoregression(estimate: Estimate, group: Any) -> pd.DataFrame:
    """Each visit's coefficients on its predecessors, and its innovation variance."""
    matrices, labels = _matrices(estimate, None, group)
    whole = estimate.problem.covariance
    orders = None
    if whole.is_plain_markov:
        orders = tuple(min(v, 1) for v in range(len(labels)))
    elif not (whole.structure.nugget or whole.effects):
        orders = whole.structure.orders(len(labels))
    phi = estimate.identified(lambda at: regressions(matrices(at)[0], orders)[0])
    table = pd.DataFrame(phi[:, :-1] + 0.0, labels, labels[:-1].rename(None))
    table["innovation_variance"] = estimate.identified(
        lambda at: regressions(matrices(at)[0], orders)[1]
    )
    return table


def _matrices(
    estimate: Estimate, times: Any, group: Any, typical: bool = False
) -> tuple[Blocks, pd.Index]:
    panel = estimate.problem.panel
    require_one_scale(estimate)
    axis, number = panel.axis, group_number(panel, group)
    frame = None if times is None else _as_table(panel, times)
    if frame is None:
        positions = axis.visit_positions
    else:
        positions = axis.positions_of([variable(frame, name) for name in axis.names])
    if not 0 < len(positions) <= MAX_DENSE_ROWS or not np.isfinite(positions).all():
        raise DataError(
            f"A matrix needs 1 to {MAX_DENSE_ROWS:,} times, none missing; here there are "
            f"{len(positions):,}. Choose some with times=[...]."
        )
    labels = axis.index_of(positions)
    whole, sites = estimate.problem.covariance, Sites(axis, positions)
    columns: dict[Hashable, Any] = {"group": np.full(len(positions), number)}
    for key in (*whole.structure.columns, *whole.effects):
        columns[key] = _column_at(estimate, key, sites, frame, typical)
    rows = np.arange(len(positions))[None]
    if not whole.is_pairwise and (np.diff(positions[:, 0]) <= 0).any():
        raise DataError(f"The times must increase under {whole.structure!r}.")
    return Blocks(whole, Sites(axis, positions, columns, panel.sites.labels), rows), labels


def group_number(panel: Panel, group: Any) -> int:
    if panel.groups is None:
        if group is not None:
            raise ModelError("This fit has no covariance groups, so leave out group=.")
        return 0
    labels = [format_label(each) for each in panel.groups]
    if group is None:
        raise ModelError(
            f"Each group has its own covariance. Pass group=, one of {first_few(labels, 12)}."
        )
    if format_label(group) not in labels:
        raise ModelError(unknown("group", group, labels))
    return labels.index(format_label(group))


def _as_table(panel: Panel, times: Any) -> pd.DataFrame:
    if isinstance(times, Mapping) or hasattr(times, "columns"):
        return as_frame(times)
    try:
        frame = pd.DataFrame(times if np.ndim(times) == 2 else {0: list(times)})
        return frame.set_axis(list(panel.axis.names), axis=1)
    except (TypeError, ValueError) as error:
        raise DataError(f"times must list values of {first_few(panel.axis.names)}.") from error


def _column_at(
    estimate: Estimate, key: Hashable, sites: Sites, frame: pd.DataFrame | None, typical: bool
) -> Floats:
    """A column of `Sites` at some times: from the table if it has it, else from the fit's rows."""
    panel = estimate.problem.panel
    reading, values = panel.readings.get(key), panel.sites[key]
    is_mean = values is panel.sites.mean
    source = estimate.problem.observed.design if is_mean else reading
    needed = set(source.terms.columns) if source else None
    given = None if frame is None or needed is None or not needed <= set(frame.columns) else frame
    is_of_time = (
        needed == set(panel.axis.names) and panel.axis.numeric and len(panel.axis.names) == 1
    )
    if given is None and (needed == set() or is_of_time):
        given = panel.axis.index_of(sites.positions).to_frame()
    if reading and given is not None:
        if not is_mean:
            return reading.reader.read(reading, given)[0]
        x, offset, _ = estimate.design(given)
        return estimate.model.link.inverse(x @ estimate.beta[:, 0] + offset)
    if len(values) and (values == values[0]).all():
        return np.repeat(values[:1], len(sites), axis=0)
    visits = panel.axis.visit_of(sites.positions)
    by_visit = np.zeros((len(panel.axis.visit_positions), *values.shape[1:]), values.dtype)
    by_visit[panel.visit] = values
    if (by_visit[panel.visit] == values).all() and np.isin(visits, panel.visit).all():
        return by_visit[visits]
    if typical:
        rows = (values[panel.visit == v] if v in panel.visit else values for v in visits)
        ones = np.ones((1, *values.shape[1:]), values.dtype)
        return np.array([np.quantile(x if len(x) else ones, 0.5, 0, method="lower") for x in rows])
    what = "The random effects depend" if isinstance(key, str) else "The variance depends"
    raise ModelError(
        f"{what} on more than time.",
        f"Pass times= a table with the time and {first_few(sorted(map(str, needed or ['them'])))}.",
    )
