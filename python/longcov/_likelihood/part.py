"""A part of the likelihood: some subjects, their engine, and the formula that feeds it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np

from longcov._covariance.tracing import Recording, Table, Traced, Vector
from longcov._data.basis import row_blocks
from longcov._errors import ModelError
from longcov._likelihood.core import core
from longcov._likelihood.rows import Rows
from longcov._types import Floats


class Summand(Protocol):
    """Whatever contributes sums to a likelihood. Arrays have a leading batch axis."""

    @property
    def cost(self) -> float:
        """Roughly the multiplications in one evaluation."""

    def sums(self, stored: Floats, threads: int) -> tuple[Floats, Floats]:
        """Return Σ ln|V| and Σ C' V⁻¹ C."""

    def gradient(self, stored: Floats, weight: float, a: Floats, threads: int) -> Floats:
        """Return the gradient of weight × Σ ln|V| + tr(A Σ C' V⁻¹ C)."""


@dataclass(frozen=True, eq=False)
class Part:
    """A `Summand` in this process."""

    recording: Recording
    engine: Any

    @property
    def cost(self) -> float:
        tabulated = sum(table.slots.stop - table.slots.start for table in self.recording.tables)
        return self.engine.cost + 500 * tabulated + 1e5 * len(self.recording.tables)

    def sums(self, stored: Floats, threads: int) -> tuple[Floats, Floats]:
        return self.engine.sums(self._inputs(stored), threads)

    def gradient(self, stored: Floats, weight: float, a: Floats, threads: int) -> Floats:
        slopes = self.engine.gradient(self._inputs(stored), weight, a, threads)
        for table in self.recording.tables:
            for rows in _calls(table, len(stored)):
                arguments = stored[rows, table.arguments]
                slopes[rows, table.arguments] += table.pull_back(
                    arguments, slopes[rows, table.slots]
                )
        return slopes[:, : stored.shape[1]]

    def _inputs(self, stored: Floats) -> Floats:
        recording = self.recording
        if recording.n_inputs == stored.shape[1]:
            return stored
        inputs = np.empty((len(stored), recording.n_inputs))
        inputs[:, : stored.shape[1]] = stored
        inputs[:, list(recording.fixed_inputs)] = list(recording.fixed_inputs.values())
        for table in recording.tables:
            for rows in _calls(table, len(stored)):
                inputs[rows, table.slots] = table.function(inputs[rows, table.arguments])
        return inputs


def _calls(table: Table, batch: int) -> Iterable[int | slice]:
    """The rows of a batch that each call of a table's function takes."""
    if not table.batched:
        return range(batch)
    return row_blocks(batch, 1 + (table.slots.stop - table.slots.start) // 16)


#: Whatever a part needs that the responses do not change has been worked out; this does the rest.
Plan: TypeAlias = Callable[[Rows], Part]


def record(
    formula: Callable[[Vector], Sequence[Traced]], parameters: int, rows: int
) -> tuple[Recording, Any]:
    """Record the outputs of `formula` over `rows` rows; return the recording and its tape."""
    recording = Recording(parameters)
    outputs = [
        recording.node_of(each) for each in formula(Vector(recording, np.arange(parameters)))
    ]
    codes = {name: code for code, name in enumerate(core.OPERATIONS)}
    if foreign := {name for name, _, _ in recording.nodes} - set(codes):
        raise ModelError(f"The core cannot replay {sorted(foreign)}; use tabulate() for that.")
    tape = core.Tape(
        np.array([(codes[name], a, b) for name, a, b in recording.nodes], dtype=np.int32),
        np.array(outputs),
        recording.constants,
        recording.columns,
        recording.indices,
        recording.n_inputs,
        rows,
    )
    recording.columns.clear()  # The tape holds them now, in the type that it needs.
    return recording, tape
