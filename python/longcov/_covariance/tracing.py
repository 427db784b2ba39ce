"""Record a formula written in NumPy's notation, so that the core can replay and differentiate it.

A formula takes `theta`, a vector of parameters, and arrays of data. Given numbers it computes
numbers. Given a `Symbol` it returns one, and its operations land on a `Recording`. It may use
arithmetic, indexing, ``@``, ``sum``, ``concatenate``, ``stack``, ``append``, ``exp``, ``expm1``,
``log``, ``log1p``, ``sqrt``, ``tanh``, ``minimum``, and SciPy's ``exprel`` and ``gammainc`` (of
shape 3 or 5). Anything else goes through `tabulate` or `numerically`.

What has a value for each row goes on a *tape*, which an engine streams. The rest is worked out once
an evaluation, in the *registers* of a *program*.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from longcov._errors import ModelError
from longcov._types import Floats, Ints

#: An array, or the `Symbol` that stands for one.
Traced: TypeAlias = Any
#: Takes the parameters and some function's gradient in a table; returns that in the parameters.
PullBack: TypeAlias = Callable[[Floats, Floats], Floats]

_VALUES_PER_CALL = 100_000


class Recording:
    """A program as it is being written. `codes` numbers the operations that the core knows."""

    def __init__(self, inputs: int, codes: Mapping[str, int]) -> None:
        self.inputs, self.size, self.codes = inputs, inputs, codes
        #: Four numbers each: the operation, the registers of its arguments, and that of its result.
        self.nodes: list[int] = []
        self.constants: dict[float, int] = {}
        self.calls: list[tuple[Ints, int, Any, Any]] = []
        #: The registers that tapes read, each with its place among the program's outputs.
        self.outputs: dict[int, int] = {}
        #: The rows of the tape that is being recorded.
        self.rows: int | None = None
        self.counter = itertools.count()

    def copy(self) -> Recording:
        """Return one that can be added to apart from this."""
        other = Recording(self.inputs, self.codes)
        other.size, other.nodes, other.calls = self.size, self.nodes.copy(), self.calls.copy()
        other.constants, other.outputs = self.constants.copy(), self.outputs.copy()
        return other

    @property
    def theta(self) -> Symbol:
        return Symbol(self, np.arange(self.inputs))

    def code(self, operation: str) -> int:
        if operation not in self.codes:
            raise ModelError(f"The core cannot replay {operation}.", "Use tabulate() for that.")
        return self.codes[operation]

    def registers(self, value: Traced) -> Any:
        """Return the register of a number or a symbol, or an array of them."""
        if isinstance(value, Symbol):
            return value.registers
        if not isinstance(value, int | float) and np.ndim(value):
            flat = [self.registers(each) for each in np.ravel(value).tolist()]
            return np.array(flat, dtype=np.intp).reshape(np.shape(value))
        if (register := self.constants.setdefault(float(value), self.size)) == self.size:
            self.size += 1
        return register

    def emit(self, operation: str, arguments: Sequence[Traced]) -> Any:
        """Add an operation on each element; return the registers of its results."""
        a, b = self.registers(arguments[0]), self.registers(arguments[-1])
        first = self.size
        if not isinstance(a, np.ndarray) and not isinstance(b, np.ndarray):
            self.nodes += (self.code(operation), a, b, first)
            self.size += 1
            return first
        shape = np.broadcast(a, b).shape
        nodes = np.empty((*shape, 4), dtype=np.intp)
        self.size += nodes.size // 4
        out = np.arange(first, self.size).reshape(shape)
        nodes[..., 0], nodes[..., 1], nodes[..., 2], nodes[..., 3] = self.code(operation), a, b, out
        self.nodes += nodes.ravel().tolist()
        return out

    def output(self, register: int) -> int:
        """Make a register an output of the program, and return its place."""
        return self.outputs.setdefault(register, len(self.outputs))


class Symbol(NDArrayOperatorsMixin):
    """An array that depends on the parameters.

    It has registers, or else an `operation` on `arguments` that waits to go on a tape.
    """

    def __init__(
        self, recording: Recording, registers: Any, operation: str = "", arguments: Any = ()
    ) -> None:
        self.recording, self._registers = recording, registers
        self.operation, self.arguments, self.number = operation, arguments, next(recording.counter)
        self.shape: Any = (recording.rows,) if operation else getattr(registers, "shape", ())

    @property
    def registers(self) -> Any:
        if self._registers is None:
            self._registers = self.recording.emit(self.operation, self.arguments)
        return self._registers

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *arguments: Traced, **options: Any
    ) -> Any:
        if method != "__call__" or options:
            return NotImplemented
        if ufunc is np.matmul:
            return _product(*arguments)
        for number, place in zip(arguments, (0, 1), strict=False):
            if isinstance(number, int | float) and (ufunc, place, number) in _SHORTCUTS:
                return _SHORTCUTS[ufunc, place, number](arguments[1 - place])
        recording, shapes = self.recording, {getattr(each, "shape", ()) for each in arguments}
        if shapes - {()} == {(recording.rows,)}:
            return Symbol(recording, None, ufunc.__name__, arguments)
        return Symbol(recording, recording.emit(ufunc.__name__, arguments))

    def __array_function__(self, function: Any, _: Any, arguments: Any, options: Any) -> Any:
        registers = self.recording.registers
        if function in (np.concatenate, np.stack):
            arrays = [registers(each) for each in arguments[0]]
            return Symbol(self.recording, function(arrays, *arguments[1:], **options))
        if function is np.append:
            arrays = [registers(each) for each in arguments[:2]]
            return Symbol(self.recording, np.append(*arrays, *arguments[2:], **options))
        if function is np.sum:
            return self.sum(*arguments[1:], **options)
        return {np.ndim: self.ndim, np.shape: self.shape}.get(function, NotImplemented)

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Symbol]:
        return (self[j] for j in range(len(self)))

    def __getitem__(self, key: Any) -> Symbol:
        registers = np.asarray(self.registers)[key]
        return Symbol(self.recording, registers if registers.ndim else int(registers))

    def sum(self, axis: int | None = None) -> Traced:
        """Add, as NumPy does: along one axis, or by default along all."""
        registers = np.asarray(self.registers)
        terms = Symbol(
            self.recording, registers.ravel() if axis is None else np.moveaxis(registers, axis, 0)
        )
        if len(terms) < 2:
            return terms[0] if len(terms) else np.zeros(terms.shape[1:])
        half = len(terms) // 2
        total = (terms[:half] + terms[half : 2 * half]).sum(axis=0)
        return total + terms[-1] if len(terms) % 2 else total

    def __bool__(self) -> bool:
        raise TypeError("A covariance formula cannot branch on a parameter; use tabulate().")


# By the operation, the place of a plain number among its arguments, and that number.
_SHORTCUTS: dict[tuple[Any, int, float], Callable[[Traced], Traced]] = {
    **{(np.add, place, 0): lambda x: x for place in (0, 1)},
    **{(np.multiply, place, 1): lambda x: x for place in (0, 1)},
    **{(np.multiply, place, 0): lambda x: 0.0 for place in (0, 1)},
    (np.subtract, 1, 0): lambda x: x,
    (np.power, 1, 2): lambda x: x * x,
}


def _product(left: Traced, right: Traced) -> Traced:
    """`left` @ `right`, where one of them is a vector."""
    if np.ndim(left) == 1:
        return ((left if np.ndim(right) == 1 else left[:, None]) * right).sum(axis=0)
    if np.ndim(right) > 1:
        raise TypeError("A covariance formula cannot multiply two matrices; use tabulate().")
    return (left * right).sum(axis=-1)


def tabulate(
    function: Callable[[Floats], Floats], theta: Traced, size: int, pull_back: PullBack
) -> Traced:
    """Return ``function(theta)``, `size` values for indexing, where `function` is any code."""
    if not isinstance(theta, Symbol):
        return function(theta)
    recording, first = theta.recording, theta.recording.size
    recording.nodes += (recording.code("call"), len(recording.calls), 0, first)
    quiet = np.errstate(all="ignore")
    recording.calls.append((theta.registers, size, quiet(function), quiet(pull_back)))
    recording.size += size
    return Symbol(recording, np.arange(first, recording.size))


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

    def pull_back(theta: Floats, in_values: Floats) -> Floats:
        gradient = np.empty(len(theta))
        for j, step in enumerate(np.diag(1e-5 * size(theta))):
            above, below = function(theta + step), function(theta - step)
            change = above - below
            if not np.isfinite(change).all():
                here = function(theta)
                change = 2 * (above - here if np.isfinite(above).all() else here - below)
            gradient[j] = (in_values * change).sum() / (2 * step[j])
        return gradient

    return pull_back
