"""The extension's interface; cpp/bindings/ gives the shapes. Each build has the same."""

from collections.abc import Sequence
from typing import Any, TypeAlias

from longcov._types import Flags, Floats, Ints

_Indices: TypeAlias = Ints | Sequence[int]
LANES: int
OPERATIONS: list[str]

def supports_avx2() -> bool: ...
def code_arrow_texts(chunks: Sequence[Any], rows: int, /) -> tuple[Ints, list[str]]: ...
def code_python_texts(objects: Any, /) -> tuple[Ints, list[str]] | None: ...
def used_levels(codes: Ints, levels: int, /) -> tuple[Ints, Ints] | None: ...
def all_finite(matrix: Floats, /) -> bool: ...
def sort_rows(
    runs: Ints, subject_of_run: Ints, time: Floats, threads: int, /
) -> tuple[Ints, Ints | None]: ...
def cross_product_factor(x: Floats, y: Floats, threads: int, /) -> tuple[Floats, Floats] | None: ...
def neighbours(
    residuals: Floats, follows: Flags, time: Floats, most: int, /
) -> tuple[Ints, float]: ...
def matching_rate(gaps: Floats, decay: float, /) -> float: ...
def visit_moments(
    residuals: Floats, follows: Flags, visit: Ints, visits: int, /
) -> tuple[Floats, Floats, bool]: ...

class Tape:
    def __init__(
        self,
        nodes: Ints,
        outputs: _Indices,
        constants: Sequence[float],
        columns: Sequence[Floats],
        indices: Sequence[Ints],
        flags: Sequence[Flags],
        inputs: int,
        rows: int,
        /,
    ) -> None: ...

class Program:
    def __init__(
        self,
        inputs: int,
        registers: Floats,
        nodes: Ints,
        calls: Sequence[Any],
        outputs: _Indices,
        /,
    ) -> None: ...
    def run(self, inputs: Floats, /) -> Floats: ...
    def jacobian(self, inputs: Floats, /) -> Floats: ...

class Columns:
    def __init__(
        self,
        z: Floats,
        u: Floats,
        x: Floats,
        y: Floats,
        weights: Floats,
        inverse: Floats,
        least_squares: Floats,
        /,
    ) -> None: ...

class Engine: ...

class Layout:
    @property
    def lacks_effects(self) -> bool: ...
    def fill(self, columns: Columns, threads: int, /) -> Engine: ...
    def step_moments(self, columns: Columns, /) -> tuple[Floats, Floats]: ...

def step_layout(
    tape: Tape, linked: Flags, first: int, starts: Ints, step_of: Ints, /
) -> Layout: ...
def bundled_layout(
    tape: Tape,
    order: int,
    nugget: int | None,
    effects: int,
    first_random: int,
    lengths: Ints,
    members: Ints,
    firsts: Ints,
    clusters: Ints,
    rows: Ints,
    /,
) -> Layout: ...
def dense_layout(
    tapes: Sequence[Tape],
    first: int,
    starts: Ints,
    pattern_of: Ints,
    clusters: Ints,
    counts: Floats,
    /,
) -> Layout: ...
def step_engine(
    tape: Tape, linked: Flags, width: int, counts: Floats, sums: Floats, /
) -> Engine: ...
def cluster_engine(
    parts: Sequence[Engine], effects: int, first_input: int, clusters: int, /
) -> Engine: ...
def find_patterns(keys: Floats, starts: Ints, /) -> tuple[Ints, Ints]: ...
def find_steps(keys: Floats, starts: Ints, most: int, /) -> tuple[Ints, Ints]: ...
def bundle(starts: Ints, clusters: Ints, /) -> tuple[Ints, Ints, Ints]: ...

class Arrangement:
    def __init__(
        self,
        program: Program,
        layouts: Sequence[Layout],
        starts: Ints,
        z: Floats,
        first_random: int,
        u: Floats,
        first_cluster: int,
        cluster_of: Ints,
        weights: Floats,
        threads: int,
        /,
    ) -> None: ...
    def whiten(
        self, stored: Floats, values: Floats, places: Ints | None, as_last: bool, /
    ) -> tuple[Floats, Floats]: ...
    def solve(
        self, stored: Floats, values: Floats, places: Ints | None, observed: Flags | None, /
    ) -> tuple[Floats, Floats]: ...
    def colour(
        self, stored: Floats, values: Floats, places: Ints | None, /
    ) -> tuple[Floats, Floats]: ...
    def multiply(self, points: Floats, values: Floats, places: Ints | None, /) -> Floats: ...
    def changes(self, *arguments: Any) -> Floats: ...

class Likelihood:
    def __init__(
        self,
        program: Program,
        engines: Sequence[Engine],
        remote: Any,
        rank: int,
        responses: int,
        rows: float,
        reml: bool,
        constant: float,
        first_response: int,
        semidefinite: Sequence[tuple[int, int]],
        /,
    ) -> None: ...
    @property
    def cost(self) -> float: ...
    def gradient_of_sums(
        self, stored: Floats, weight: float, a: Floats, threads: int, /
    ) -> Floats: ...

class Objective:
    def __init__(
        self,
        likelihood: Likelihood,
        front: Program,
        lower: Floats,
        upper: Floats,
        names: Sequence[str],
        threads: int,
        /,
    ) -> None: ...
    def evaluate(
        self,
        points: Floats,
        scale: float,
        profiled: bool,
        wanted: Sequence[str],
        coefficients: Floats | None,
        /,
    ) -> dict[str, Floats]: ...
    def value(self, point: object, /) -> float | None: ...
    def value_and_gradient(self, point: object, /) -> tuple[float, Floats] | None: ...
    def search(
        self, start: Floats, scale: float, profiled: bool, moves: bool, /
    ) -> dict[str, Any]: ...
    def newton(self, *arguments: Any) -> dict[str, Any]: ...
    def refit(self, *arguments: Any) -> dict[str, Floats]: ...

class AtCoefficients:
    def __init__(
        self, objective: Objective, triangle: Floats, least_squares: Floats, names: Sequence[str], /
    ) -> None: ...
    def value(self, point: object, beta: object, /) -> float | None: ...
    def value_and_gradient(self, point: object, beta: object, /) -> tuple[float, Floats] | None: ...

class Density:
    def __init__(
        self,
        objective: Objective,
        layouts: Sequence[Layout],
        columns: Columns,
        effects: int,
        first_input: int,
        clusters: int,
        places: _Indices,
        /,
    ) -> None: ...
    def value(self, point: object, mean: object, /) -> float | None: ...
    def value_and_gradient(self, point: object, mean: object, /) -> tuple[float, Floats] | None: ...
    def write(
        self, points: Floats, means: Floats, llf: Floats, gradient: Floats | None, /
    ) -> None: ...

class Chart:
    def __init__(self, of_values: Program, of_volume: Program, /) -> None: ...
    def values(self, points: Floats, /) -> Floats: ...
    def values_and_gradient(self, points: Floats, /) -> tuple[Floats, Floats]: ...
    def log_jacobian(self, points: Floats, /) -> Any: ...
    def log_jacobian_and_gradient(self, points: Floats, /) -> tuple[Any, Floats]: ...

def ad1_logdet(sd: Floats, rho: Floats, nugget: Floats, /) -> Floats: ...
def ad1_solve(sd: Floats, rho: Floats, b: Floats, nugget: Floats, /) -> Floats: ...
def ad1_inverse(sd: Floats, rho: Floats, /) -> tuple[Floats, Floats]: ...
def ad1_covariance(sd: Floats, rho: Floats, /) -> Floats: ...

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
