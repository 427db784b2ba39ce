"""The extension's interface; cpp/bindings/ gives the shapes. Each build has the same."""

from collections.abc import Sequence

from longcov._types import Flags, Floats, Ints

LANES: int
OPERATIONS: list[str]

def supports_avx2() -> bool: ...

class Tape:
    def __init__(
        self,
        nodes: Ints,
        outputs: Ints,
        constants: Sequence[float],
        columns: Sequence[Floats],
        indices: Sequence[Ints],
        inputs: int,
        rows: int,
        /,
    ) -> None: ...

class Columns:
    def __init__(
        self, x: Floats, y: Floats, weights: Floats, inverse: Floats, least_squares: Floats, /
    ) -> None: ...
    def pack(self, at: Ints, z: Floats, threads: int, /) -> Floats: ...
    def step_moments(self, first: int, step: Ints, linked: Flags, counts: Floats, /) -> Floats: ...

class Engine:
    @property
    def cost(self) -> float: ...
    def sums(self, inputs: Floats, threads: int, /) -> tuple[Floats, Floats]: ...
    def gradient(self, inputs: Floats, weight: float, a: Floats, threads: int, /) -> Floats: ...

def step_engine(tape: Tape, counts: Floats, linked: Floats, moments: Floats, /) -> Engine: ...
def stream_engine(
    tape: Tape, values: Floats, lengths: Ints, nugget: int | None, effects: int, first: int, /
) -> Engine: ...
def dense_engine(
    tape: Tape, columns: Floats, starts: Ints, pattern_of: Ints, counts: Ints, /
) -> Engine: ...
def find_patterns(keys: Floats, starts: Ints, /) -> Ints: ...
def profile(
    logdets: Floats,
    grams: Floats,
    scales: Floats | None,
    rank: int,
    rows: float,
    reml: bool,
    want_a: bool,
    threads: int,
    /,
) -> tuple[Floats, Floats, Floats]: ...
def ad1_logdet(sd: Floats, rho: Floats, nugget: Floats, /) -> Floats: ...
def ad1_solve(sd: Floats, rho: Floats, b: Floats, nugget: Floats, /) -> Floats: ...
def ad1_inverse(sd: Floats, rho: Floats, /) -> tuple[Floats, Floats]: ...
def ad1_covariance(sd: Floats, rho: Floats, /) -> Floats: ...
def filter_series(links: Floats, nugget: float, values: Floats, whiten: bool, /) -> Floats: ...
def whiten_random_effects(starts: Ints, z: Floats, g: Floats, values: Floats, /) -> Floats: ...

class Study:
    def __init__(
        self, orders: Ints, values: Floats, seen: Ints, starts: Ints, counts: Ints, /
    ) -> None: ...
    def density_terms(self, draws: Floats, threads: int, /) -> tuple[Floats, Floats]: ...

class Sampler:
    def __init__(
        self,
        study: Study,
        precision: Floats,
        shift: Floats,
        shape: Floats,
        rate: Floats,
        starts: Floats,
        seeds: Ints,
        /,
    ) -> None: ...
    def advance(self, sweeps: int, threads: int, /) -> Floats: ...
