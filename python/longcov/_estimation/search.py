"""The searches that bring a point near a maximum: the core's own, Fisher scoring, and SciPy's."""

from __future__ import annotations

import numpy as np

from longcov._errors import check_choice
from longcov._estimation.objective import Objective, Position
from longcov._estimation.optimum import newton
from longcov._process import serial_blas
from longcov._types import Floats

#: SciPy's options for each optimiser. The function is minus the log-likelihood per row.
SCIPY_OPTIONS: dict[str, dict[str, float]] = {
    "l-bfgs-b": {"ftol": 1e-13, "gtol": 2e-8, "maxcor": 30, "maxiter": 1000},
    "bfgs": {"gtol": 1e-7},
    "slsqp": {"ftol": 1e-12, "maxiter": 1000},
    "powell": {"xtol": 1e-6, "ftol": 1e-10},
    "nelder-mead": {"xatol": 1e-7, "fatol": 1e-12, "adaptive": True},
}
OPTIMIZERS = ("auto", *SCIPY_OPTIONS, "scoring")
QUASI_NEWTON = "quasi-newton"
_SIMPLEX_SIZE = 0.2


def check_optimizer(optimizer: str) -> str:
    """Return an optimiser's name in lower case, or refuse it."""
    check_choice("optimizer", str(optimizer).lower(), OPTIMIZERS)
    return optimizer.lower()


def search(objective: Objective, method: str, start: Floats, scale: float) -> tuple[Position, int]:
    """Return where a search from `start` ends, at the best scale there, and its iterations."""
    if method == QUASI_NEWTON or not len(start):
        return objective.quasi_newton(start, scale)
    with serial_blas():
        if method == "scoring":
            return _scoring(objective, start, scale)
        point, iterations = _by_scipy(objective, method, start, scale)
    return objective.at(point, scale, profiled=True), iterations


def _scoring(objective: Objective, start: Floats, scale: float) -> tuple[Position, int]:
    """Take Newton steps with the expected information.

    Each evaluation refits the mean by generalised least squares. For antedependence on complete
    data, a step then repeats the regressions of Cepeda-Cuervo and Núñez-Antón (2007).
    """
    # Newton's method converges faster at the end, if its information is as cheap.
    enough, none = 1e-2 if objective.has_exact_information else 1e-10, np.zeros(len(start), bool)
    found = newton(objective, objective.at(start, scale, profiled=True), none, none, enough)
    return found, found.steps


def _by_scipy(objective: Objective, method: str, start: Floats, scale: float) -> tuple[Floats, int]:
    """Maximise with the scale profiled out; return the best point seen and the iterations."""
    from scipy import optimize  # Slow to import, and most fits never need it.

    own, rows = objective.parameterisation, objective.problem.n_rows
    has_gradient = method not in ("powell", "nelder-mead")
    best_point, best, first = start, -np.inf, None

    def function(point: Floats) -> float | tuple[float, Floats]:
        nonlocal best_point, best, first
        point = point.clip(own.lower, own.upper)
        if has_gradient:
            position = objective.at(point, scale, profiled=True)
            value, gradient = position.llf, position.gradient
        else:
            value, gradient = objective.values(point[None], scale, profiled=True)[0], point
        first = value if first is None else first
        if value > best:
            best_point, best = point, value
        if not np.isfinite(value):
            # Infinity would end a line search; a value worse than the start makes it step back.
            return (0.1, np.zeros_like(point)) if has_gradient else 1e10
        loss = (first - value) / rows
        return (loss, -gradient / rows) if has_gradient else loss

    options: dict[str, object] = dict(SCIPY_OPTIONS[method])
    if method == "nelder-mead":
        corners = np.vstack([np.zeros(len(start)), np.eye(len(start))])
        options["initial_simplex"] = start + _SIMPLEX_SIZE * corners
        options["maxfev"] = min(500 * len(start), 20_000)
    bounds = optimize.Bounds(own.lower, own.upper) if method in ("l-bfgs-b", "slsqp") else None
    with np.errstate(all="ignore"):
        result = optimize.minimize(
            function, start, jac=has_gradient or None, method=method, bounds=bounds, options=options
        )
    return best_point, int(result.nit)
