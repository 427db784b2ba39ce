"""Read θ, β and means as users give them: by name or by position, one set or many."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from longcov._covariance.tracing import Traced
from longcov._data.panel import Panel
from longcov._data.row_values import labelled_rows, real_numbers
from longcov._errors import ModelError, first_few, option, unknown
from longcov._likelihood.problem import Problem
from longcov._likelihood.recording import compile_formula
from longcov._types import Floats


def read_theta(problem: Problem, theta: Any) -> tuple[Floats, bool]:
    """Return rows of the free parameters, as reported, and whether one set was given."""
    values = _in_order("theta", _without_held(problem, theta), problem.free_names)
    require_theta_shape(problem, values.shape)
    return np.atleast_2d(values), values.ndim == 1


def read_symbols(
    problem: Problem, theta: Any, mean: Any, library: Any, as_array: Callable[[Any], Any]
) -> list[Any]:
    """Return θ, and any mean with its values flattened, as arrays of a library like NumPy."""
    if _is_named(theta):
        named = _by_name("theta", _without_held(problem, theta), problem.free_names)
        theta = library.stack([*map(as_array, named)], axis=-1) if named else np.empty(0)
    elif isinstance(theta, list | tuple) and theta:
        theta = library.stack([*map(as_array, theta)])
    theta = library.atleast_1d(as_array(theta))
    require_theta_shape(problem, _known_shape(theta, (len(problem.free),)))
    if mean is None:
        return [theta]
    mean = as_array(_in_rows_order(problem.panel, mean))
    batch = batch_of_means(problem, _known_shape(mean, problem.panel.y.shape[: mean.ndim]))
    if batch and theta.ndim > 1:
        require_one_batch("mean", theta.shape[0], batch[0])
    return [theta, mean.reshape((*batch, problem.panel.y.size if batch else -1))]


def require_one_batch(name: str, thetas: int, others: int) -> None:
    """Refuse batches of two sizes."""
    if thetas != others:
        raise ModelError(f"theta has {thetas} rows, but {name} has {others}.")


def _known_shape(array: Any, expected: tuple[int, ...]) -> tuple[int, ...]:
    """PyTensor may not know a length until it runs, and the core checks it then."""
    shape = array.type.shape if hasattr(array, "type") else array.shape
    if len(shape) != len(expected):
        return shape
    return tuple(b if a is None else a for a, b in zip(shape, expected, strict=True))


def _without_held(problem: Problem, theta: Any) -> Any:
    covariance, is_held = problem.covariance, ~np.isnan(problem.held)
    if not (_is_named(theta) and is_held.any()):
        return theta
    held = dict(zip(covariance.names, covariance.report(problem.held), strict=True))
    theta = dict(theta.items())
    for name in np.array(covariance.names)[is_held]:
        with suppress(ModelError):  # A sampler's symbol is no number, and may take any value.
            if np.allclose(_numbers("theta", theta.pop(name, held[name])), held[name], 1e-9, 0):
                continue
        raise ModelError(f"{name} is fixed at {held[name]:g}, so theta cannot change it.")
    return theta


def require_theta_shape(problem: Problem, shape: tuple[int, ...]) -> None:
    """Refuse any shape but that of one θ or of rows of them."""
    if len(shape) not in (1, 2) or shape[-1] != len(problem.free):
        raise ModelError(
            f"theta needs a value for each of {first_few(problem.free_names, 12)}, or rows of "
            f"them, but its shape is {shape}."
        )


def reported_objective(problem: Problem, threads: int | None = None) -> Any:
    """Return the likelihood as a function of the free parameters, as the user sees them."""
    covariance, free, held = problem.covariance, problem.free, problem.held
    places = np.where(np.isnan(held), np.cumsum(np.isnan(held)) - 1, -1)

    def stored(inputs: Traced) -> Traced:
        converted = covariance.store(np.append(inputs[:-1], 0.5)[places])
        own = np.arange(len(held)) + len(held) * (places < 0)
        return np.concatenate([converted, np.nan_to_num(held)])[own]

    lower, upper = np.reshape([covariance.parameters[j].domain.limits for j in free], (-1, 2)).T
    front = compile_formula(stored, len(free) + 1)
    return problem.likelihood.objective(front, lower, upper, problem.free_names, threads)


def require_ml(problem: Problem, what: str) -> None:
    """Refuse a mean, or its coefficients, under REML."""
    if problem.options.method != "ml":
        raise ModelError(
            f"REML's likelihood has no {what}.",
            "For the full density, use " + option("method", "ml") + ".",
        )


def read_mean(problem: Problem, mean: Any) -> tuple[Floats, bool]:
    """Return means as rows of all their values, and whether one mean was given."""
    values = real_numbers(_in_rows_order(problem.panel, mean), "mean")
    batch = batch_of_means(problem, values.shape)
    return values.reshape(-1, problem.panel.y.size), not batch


def _in_rows_order(panel: Panel, mean: Any) -> Any:
    """Match a labelled mean to the rows used, and to the responses if it names them."""
    if not isinstance(mean, pd.Series | pd.DataFrame):
        return mean
    if mean.ndim == 2 and set(mean.columns) == set(panel.response_names):
        mean = mean[panel.response_names]
    return real_numbers(mean, "mean")[labelled_rows(panel, mean.index, "mean")]


def batch_of_means(problem: Problem, shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return the leading axis of several means, or none for one; refuse any other shape."""
    panel = problem.panel
    one = panel.y.shape if panel.y.shape[1] > 1 else panel.y.shape[:1]
    if shape in (one, panel.y.shape):
        return ()
    if shape[1:] == one:
        return shape[:1]
    lost = f"It left out {panel.n_dropped:,} with a missing value; " * bool(panel.n_dropped)
    raise ModelError(
        f"mean needs the shape {one}, for the rows that the model uses, or one more axis before "
        f"that for several means; but its shape is {shape}.",
        lost + "model.index labels the rows.",
    )


def read_beta(problem: Problem, beta: Any) -> tuple[Floats, bool]:
    """Return the basis's coefficients less their least-squares values, and if there is one set.

    Their shape is (sets, rank, responses).
    """
    require_ml(problem, "beta")
    values, single = coefficients(beta, problem.panel.column_names, problem.panel.response_names)
    aliased = np.isnan(values) & ~problem.basis.kept[:, None]
    with np.errstate(all="ignore"):
        gamma = problem.basis.triangle @ np.where(aliased, 0, values)
        return gamma - problem.basis.least_squares, single


def coefficients(beta: Any, columns: list[str], responses: list[str]) -> tuple[Floats, bool]:
    """Return β as (sets, columns, responses), and whether one set was given."""
    shape = (len(columns), len(responses))
    if len(responses) == 1:
        values = _in_order("beta", beta, columns)[..., None]
    elif _is_named(beta):
        each = [_in_order("beta", own, columns) for own in _by_name("beta", beta, responses)]
        values = _numbers("beta", each).T
    else:
        values = _numbers("beta", beta)
    if values.ndim > 3 or values.shape[-2:] != shape:
        each_response = f" and each of {len(responses)} responses" if len(responses) > 1 else ""
        raise ModelError(f"beta needs a value for each of {first_few(columns, 12)}{each_response}.")
    return values.reshape(-1 if values.size else 1, *shape), values.ndim == 2


def _is_named(values: Any) -> bool:
    if isinstance(values, pd.Series | pd.DataFrame):
        return values.keys().dtype.kind not in "iu"
    return isinstance(values, Mapping)


def _in_order(what: str, values: Any, names: Sequence[str]) -> Floats:
    if not _is_named(values):
        return np.atleast_1d(_numbers(what, values))
    if isinstance(values, pd.Series) and values.index.tolist() == names:
        return _numbers(what, values.to_numpy())
    columns = [_numbers(what, each) for each in _by_name(what, values, names)]
    try:
        return np.stack(np.broadcast_arrays(*columns), axis=-1) if columns else np.empty(0)
    except ValueError as error:
        raise ModelError(f"The values in {what} have different lengths.") from error


def _by_name(what: str, values: Any, names: Sequence[str]) -> list[Any]:
    given = dict(values.items())
    for name in given.keys() - set(names):
        raise ModelError(unknown(f"name in {what}", name, names))
    if missing := [name for name in names if name not in given]:
        raise ModelError(f"{what} lacks {first_few(missing)}.")
    return [given[name] for name in names]


def _numbers(what: str, values: Any) -> Floats:
    try:
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise ModelError(f"{what} must hold numbers: {error}") from error


def stored_theta(problem: Problem, values: Floats) -> Floats:
    """Return all the stored values, from rows of the free parameters as reported."""
    reported = np.full((len(values), len(problem.held)), 0.5)
    reported[:, problem.free] = values
    with np.errstate(all="ignore"):
        stored = np.array([problem.covariance.store(row) for row in reported])
    return np.where(np.isnan(problem.held), stored, problem.held)
