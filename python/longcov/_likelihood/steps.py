"""Cross-products per distinct pair of consecutive times: all that a Markov model needs of them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from longcov._covariance.covariance import Covariance
from longcov._covariance.points import Pairs, Points
from longcov._covariance.tracing import Traced, Vector
from longcov._data.basis import row_blocks
from longcov._likelihood.core import core
from longcov._likelihood.part import Part, record
from longcov._likelihood.rows import Rows
from longcov._types import Floats

# A step costs about as much as this many streamed rows.
_ROWS_PER_STEP = 6
_PROBE_ROWS = 4096


@dataclass(frozen=True, eq=False)
class StepSums:
    """Sums per step, as cpp/engines/step_engine.hpp defines them."""

    #: The earlier and the later time, (steps, 2). They are equal for a subject's first row.
    times: Floats
    counts: Floats
    moments: Floats

    def __add__(self, other: StepSums) -> StepSums:
        times, step = np.unique(np.vstack([self.times, other.times]), axis=0, return_inverse=True)
        moments = np.zeros((len(times), *self.moments.shape[1:]))
        np.add.at(moments, step.ravel(), np.concatenate([self.moments, other.moments]))
        return StepSums(
            times, np.bincount(step.ravel(), np.append(self.counts, other.counts)), moments
        )

    def part(self, covariance: Covariance, group: int) -> Part:
        """Return the part of the likelihood that these sums stand for."""
        earlier, later = (Points(covariance.axis, self.times[:, [side]]) for side in (0, 1))
        linked = later.time > earlier.time

        def formula(stored: Vector) -> list[Traced]:
            variances = [covariance.variance(stored, group, points) for points in (later, earlier)]
            return [*variances, covariance.step(stored, group, Pairs(earlier, later), linked).slack]

        recording, tape = record(formula, len(covariance.parameters), len(linked))
        return Part(recording, core.step_engine(tape, self.counts, linked, self.moments))


def sum_steps(rows: Rows, covariance: Covariance, group: int) -> StepSums | None:
    """Sum a group's rows by step; None unless its model is plainly Markov and steps recur."""
    panel, own = rows.panel, rows.panel.group_rows(group)
    if not covariance.is_plain_markov or panel.time.shape[1] > 1:
        return None
    time, linked = panel.time[own, 0], panel.follows[own]
    if len(pd.unique(time[:_PROBE_ROWS])) > _PROBE_ROWS // 2:
        return None
    later, times = pd.factorize(time, sort=True)
    earlier = later[np.arange(len(later)) - linked]
    step_of_row, codes = pd.factorize(later * len(times) + earlier, sort=True)
    width = rows.width
    too_large = 3 * len(codes) * width**2 > max(len(time) * width, 1e7)
    if len(codes) * _ROWS_PER_STEP > len(time) or too_large:
        return None

    counts = np.bincount(step_of_row)
    by_step = np.argsort(step_of_row.astype(np.min_scalar_type(len(codes))), kind="stable")
    columns = rows.columns(own)
    products = np.zeros((len(codes), 2 * width, 2 * width))
    for total, members in zip(products, np.split(by_step, counts.cumsum()[:-1]), strict=True):
        for block in row_blocks(len(members)):
            before = columns.take(members[block] - 1, axis=0) * linked[members[0]]
            both = np.hstack([columns.take(members[block], axis=0) - before, before])
            total += both.T @ both
    d, b = slice(width), slice(width, None)
    mixed = products[:, d, b] + products[:, b, d]
    moments = np.stack([products[:, d, d], mixed, products[:, b, b]], axis=1)
    return StepSums(times[np.column_stack(np.divmod(codes, len(times))[::-1])], counts, moments)
