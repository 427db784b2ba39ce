"""Hand recorded formulas to the core, as programs and tapes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from longcov._core import core
from longcov._covariance.tracing import Recording, Symbol, Traced
from longcov._types import Flags, Floats, Ints

_CODES = {name: code for code, name in enumerate(core.OPERATIONS)}


def new_recording(inputs: int) -> Recording:
    """Start a program whose first outputs are its inputs."""
    recording = Recording(inputs, _CODES)
    recording.outputs = {j: j for j in range(inputs)}
    return recording


def to_program(recording: Recording, outputs: Any = None) -> Any:
    """Finish a program; by default its outputs are those that its tapes read."""
    return Template(recording, outputs)(np.empty(0))


def compile_formula(formula: Callable[[Symbol], Traced], inputs: int) -> Any:
    """Return the program of a formula from one vector to another."""
    return Template.of(formula, inputs)(np.empty(0))


class Template:
    """A finished recording, from which programs are made that hold its last inputs constant."""

    def __init__(self, recording: Recording, outputs: Any = None) -> None:
        self._inputs, self._calls = recording.inputs, recording.calls
        self._registers = np.zeros(recording.size)
        if recording.constants:
            self._registers[list(recording.constants.values())] = list(recording.constants)
        self._nodes = np.array(recording.nodes, dtype=np.int32).reshape(-1, 4)
        self._outputs = list(recording.outputs) if outputs is None else outputs

    @classmethod
    def of(cls, formula: Callable[[Symbol], Traced], inputs: int) -> Template:
        recording = new_recording(inputs)
        return cls(recording, recording.registers(formula(recording.theta)))

    def __call__(self, constants: Floats) -> Any:
        inputs, registers = self._inputs - len(constants), self._registers.copy()
        registers[inputs : self._inputs] = constants
        return core.Program(inputs, registers, self._nodes, self._calls, self._outputs)


def place_matrix(recording: Recording, entries: Traced) -> int:
    """Make consecutive outputs of a lower triangle's entries, and return the place of the first."""
    # Fresh copies, since an entry may be an output already, or the same 0 as another.
    copies = recording.emit("multiply", (entries, 1.0)).tolist()
    return min(map(recording.output, copies), default=0)


@dataclass(eq=False)
class Trace:
    """What a formula did to each of some rows, as the core's `Tape` takes it."""

    nodes: Ints
    ends: list[int]
    constants: list[float]
    columns: list[Floats]
    indices: list[Ints]
    flags: list[Flags]
    inputs: int
    rows: int

    def tape(self, rows: Ints | None = None) -> Any:
        """Return the tape of all its rows, or of those that are listed."""
        by_row: list[Any] = [self.columns, self.indices, self.flags]
        if rows is not None:
            by_row = [[each.take(rows) for each in kind] for kind in by_row]
        columns, indices, flags = by_row
        count = self.rows if rows is None else len(rows)
        return core.Tape(
            self.nodes, self.ends, self.constants, columns, indices, flags, self.inputs, count
        )


def trace(recording: Recording, formula: Callable[[Symbol], Sequence[Traced]], rows: int) -> Trace:
    """Record `formula`'s outputs over `rows` rows."""
    recording.rows = rows
    outputs = formula(recording.theta)
    recording.rows = None
    waiting, found = list(outputs), {}
    while waiting:
        each = waiting.pop()
        if isinstance(each, Symbol) and each.operation and each.number not in found:
            found[each.number] = each
            waiting += each.arguments

    tape = _Tape(recording)
    for number in sorted(found):
        a, b = (tape.node_of(found[number].arguments[end]) for end in (0, -1))
        tape.known[id(found[number])] = tape.add(found[number].operation, a, b)
    ends = [tape.node_of(each) for each in outputs]
    nodes = np.array(tape.nodes, dtype=np.int32)
    inputs = len(recording.outputs)
    constants, columns, indices, flags = tape.leaves.values()
    return Trace(nodes, ends, constants, columns, indices, flags, inputs, rows)


class _Tape:
    """A tape's nodes, and the numbers, columns, indices and flags that its leaves pick."""

    def __init__(self, recording: Recording) -> None:
        self.recording = recording
        self.nodes: list[tuple[int, int, int]] = []
        self.leaves: dict[str, list[Any]] = {
            "constant": [],
            "column": [],
            "gather": [],
            "flags": [],
        }
        self.known: dict[int, int] = {}

    def add(self, operation: str, a: int, b: int = 0) -> int:
        self.nodes.append((self.recording.code(operation), a, b))
        return len(self.nodes) - 1

    def node_of(self, value: Traced) -> int:
        if id(value) not in self.known:
            self.known[id(value)] = self._leaf(value)
        return self.known[id(value)]

    def _leaf(self, value: Traced) -> int:
        if not isinstance(value, Symbol):
            varies = getattr(value, "ndim", 0)
            kind = "constant" if not varies else "flags" if value.dtype == bool else "column"
            self.leaves[kind].append(value if varies else float(value))
            return self.add(kind, len(self.leaves[kind]) - 1)
        if not value.shape:
            return self.add("input", self.recording.output(value.registers))
        places = value.registers
        if places.max() >= self.recording.inputs:  # The inputs are the first outputs already.
            places = np.zeros(self.recording.size, dtype=np.int32)
            places[value.registers] = 1
            used = np.flatnonzero(places)
            places[used] = [self.recording.output(each) for each in used.tolist()]
            places = places[value.registers]
        self.leaves["gather"].append(places)
        return self.add("gather", len(self.leaves["gather"]) - 1)
