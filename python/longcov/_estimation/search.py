"""The searches that bring a point near a maximum: SciPy's optimisers, and Fisher scoring."""

from __future__ import annotations

import numpy as np
from scipy import optimize

from longcov._estimation.curvature import Curvature
from longcov._estimation.objective import Objective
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

_SIMPLEX_SIZE = 0.2
_MOST_SCORING_STEPS = 200


def scipy_search(objective: Objective, start: Floats, method: str) -> tuple[Floats, int]:
    """Maximise with the scale profiled out; return the best point seen and the iterations."""
    chart, rows = objective.chart, objective.problem.n_rows
    has_gradient = method not in ("powell", "nelder-mead")
    best_point, best, first = start, -np.inf, None

    def function(point: Floats) -> float | tuple[float, Floats]:
        nonlocal best_point, best, first
        point = point.clip(chart.lower, chart.upper)
        if has_gradient:
            value, gradient = objective.slope(point, profiled=True)
        else:
            value, gradient = objective.values(point[None], profiled=True)[0], point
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
    bounds = optimize.Bounds(chart.lower, chart.upper) if method in ("l-bfgs-b", "slsqp") else None
    with np.errstate(all="ignore"):
        result = optimize.minimize(
            function, start, jac=has_gradient or None, method=method, bounds=bounds, options=options
        )
    return best_point, int(result.nit)


def scoring_search(objective: Objective, start: Floats, enough: float) -> tuple[Floats, int]:
    """Take Newton steps with the expected information, until one would gain less than `enough`.

    Each evaluation refits the mean by generalised least squares. For antedependence on complete
    data, a step then repeats the regressions of Cepeda-Cuervo and Núñez-Antón (2007).
    """
    point, value, gradient = objective.at_best_scale(start)
    for iteration in range(_MOST_SCORING_STEPS):
        try:
            step, gain = Curvature(objective.expected_information(point)).step(gradient)
        except np.linalg.LinAlgError:
            return point, iteration
        moved = line_search(objective, point, value, step) if gain > enough else None
        if moved is None:
            return point, iteration
        point, value, gradient = moved
    return point, _MOST_SCORING_STEPS


def line_search(
    objective: Objective, point: Floats, value: float, step: Floats, slack: float = 0.0
) -> tuple[Floats, float, Floats] | None:
    """Shorten `step` until it loses no more than `slack`; return the point, value and gradient."""
    for length in 0.3 ** np.arange(12):
        trial = (point + length * step).clip(objective.chart.lower, objective.chart.upper)
        reached, gradient = objective.slope(trial)
        if reached > value - slack:
            return trial, reached, gradient
    return None
