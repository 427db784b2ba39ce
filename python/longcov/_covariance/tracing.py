"""Record a formula written in NumPy's notation, so that the core can replay and differentiate it.

A formula takes `theta`, a vector of parameters, and arrays of data. Given an array it computes
numbers. Given a `Vector` it returns a `Symbol`, and its operations land on a `Recording`. It may
use arithmetic, indexing of `theta`, ``exp``, ``expm1``, ``log``, ``log1p``, ``sqrt``, ``minimum``
and SciPy's ``exprel``. Anything else goes through `tabulate`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from longcov._types import Floats, Ints

#: An array, or the `Vector` or `Symbol` that stands for one.
Traced: TypeAlias = Any
#: Takes the parameters and some function's slopes in a table; returns its slopes in the parameters.
PullBack: TypeAlias = Callable[[Floats, Floats], Floats]

_VALUES_PER_CALL = 100_000


@dataclass(frozen=True, eq=False)
class Table:
    """Inputs that Python works out from the parameters at each evaluation."""

    function: Callable[[Floats], Floats]
    pull_back: PullBack
    arguments: Ints
    slots: slice
    #: Whether both functions take a leading batch axis.
    batched: bool


@dataclass(eq=False)
class Recording:
    """Operations in order. The inputs are the parameters, then fixed numbers and tables."""

    n_inputs: int
    nodes: list[tuple[str, int, int]] = field(default_factory=list)
    constants: list[float] = field(default_factory=list)
    columns: list[Floats] = field(default_factory=list)
    indices: list[Ints] = field(default_factory=list)
    fixed_inputs: dict[int, float] = field(default_factory=dict)
    tables: list[Table] = field(default_factory=list)

    def add(self, operation: str, a: int, b: int = 0) -> Symbol:
        """Append a node."""
        self.nodes.append((operation, a, b))
        return Symbol(self, len(self.nodes) - 1)

    def node_of(self, value: Traced) -> int:
        """Return the node of a symbol, a number or a column of data."""
        if isinstance(value, Symbol):
            return value.node
        if np.ndim(value) == 0:
            self.constants.append(float(value))
            return self.add("constant", len(self.constants) - 1).node
        known = [j for j, column in enumerate(self.columns) if column is value]
        if not known:
            self.columns.append(value)
        return self.add("column", known[0] if known else len(self.columns) - 1).node

    def new_inputs(self, count: int) -> Ints:
        """Reserve slots among the inputs."""
        self.n_inputs += count
        return np.arange(self.n_inputs - count, self.n_inputs)


class Symbol(NDArrayOperatorsMixin):
    """A number, or a number per row, that depends on the parameters."""

    def __init__(self, recording: Recording, node: int) -> None:
        self.recording = recording
        self.node = node

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *arguments: Traced, **_: Any) -> Any:
        if method != "__call__":
            return NotImplemented
        if ufunc is np.power and isinstance(arguments[1], int) and arguments[1] == 2:
            return self * self
        return self.recording.add(ufunc.__name__, *map(self.recording.node_of, arguments))

    def __bool__(self) -> bool:
        raise TypeError("A covariance formula cannot branch on a parameter; use tabulate().")


@dataclass(frozen=True, eq=False)
class Vector:
    """Stands for an array of parameters."""

    recording: Recording
    slots: Ints

    def __len__(self) -> int:
        return len(self.slots)

    def __iter__(self) -> Iterator[Symbol]:
        return (self[j] for j in range(len(self)))

    def __getitem__(self, key: int | slice | Ints) -> Traced:
        if isinstance(key, slice):
            return Vector(self.recording, self.slots[key])
        if np.ndim(key) == 0:
            return self.recording.add("input", int(self.slots[key]))
        self.recording.indices.append(self.slots.astype(np.int32)[key])
        return self.recording.add("gather", len(self.recording.indices) - 1)


def append(theta: Traced, *numbers: float) -> Traced:
    """Return `theta` with fixed numbers at its end, for indexing."""
    if not isinstance(theta, Vector):
        return np.append(theta, numbers)
    slots = theta.recording.new_inputs(len(numbers))
    theta.recording.fixed_inputs.update(zip(slots.tolist(), numbers, strict=True))
    return Vector(theta.recording, np.append(theta.slots, slots))


def tabulate(
    function: Callable[[Floats], Floats],
    theta: Traced,
    size: int,
    pull_back: PullBack,
    batched: bool = False,
) -> Traced:
    """Return ``function(theta)``, `size` values for indexing, where `function` is any code."""
    if not isinstance(theta, Vector):
        return function(theta)
    recording = theta.recording
    slots = recording.new_inputs(size)
    place = slice(recording.n_inputs - size, recording.n_inputs)
    recording.tables.append(Table(function, pull_back, theta.slots, place, batched))
    return Vector(recording, slots)


def numerically(
    function: Callable[[Floats, Any], Floats],
    theta: Traced,
    data: Floats,
    size: Callable[[Floats], Floats] = np.abs,
) -> Traced:
    """Return ``function(theta, data)``, with numerical derivatives.

    It is called on the distinct values of `data`. `size` gives the change in each parameter over
    which the function may bend.
    """
    distinct, where = np.unique(data, return_inverse=True)
    # Ctrl-C is heard between pieces.
    pieces = np.array_split(distinct, 1 + len(distinct) // _VALUES_PER_CALL)

    def values(at: Floats) -> Floats:
        return np.concatenate([function(at, piece) for piece in pieces])

    return tabulate(values, theta, len(distinct), by_differences(values, size))[where]


def by_differences(
    function: Callable[[Floats], Floats], size: Callable[[Floats], Floats]
) -> PullBack:
    """Differentiate by central differences, or from one side at the edge of the range."""

    def pull_back(theta: Floats, slopes: Floats) -> Floats:
        gradient = np.empty(len(theta))
        for j, step in enumerate(np.diag(1e-5 * size(theta))):
            above, below = function(theta + step), function(theta - step)
            change = above - below
            if not np.isfinite(change).all():
                here = function(theta)
                change = 2 * (above - here if np.isfinite(above).all() else here - below)
            gradient[j] = (slopes * change).sum() / (2 * step[j])
        return gradient

    return pull_back
