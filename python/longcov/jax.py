"""The log-likelihood as a JAX function, for NumPyro and any other library built on JAX."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from longcov._errors import ModelError, import_extra
from longcov._likelihood.arguments import read_symbols
from longcov._likelihood.density import Density
from longcov._model import Model, density_of

jax: Any = import_extra("jax", "jax")
jnp = jax.numpy

__all__ = ["loglik"]


def loglik(model: Model, theta: Any, mean: Any = None) -> Any:
    """Evaluate a model's log-likelihood in JAX. It works under ``jit``, ``grad`` and ``vmap``.

    JAX must have 64-bit floats: call ``jax.config.update("jax_enable_x64", True)`` first. The
    work is done by longcov's core on the processor, and there are no second derivatives.

    Parameters
    ----------
    model : Model
        The data and the covariance's structure.
    theta : array or dict
        A value for each of the model's `parameter_names`, in that order or by name.
    mean : array, optional
        A value for each row in the model's `index`, with a column for each of several responses.
        It needs ``method="ml"``. By default the mean is the formula's, with β profiled out.

    Returns
    -------
    jax.Array
        As from `Model.loglik`: −inf outside the parameter space, where the gradient is NaN.

    Examples
    --------
    >>> import jax, longcov as lc, longcov.jax
    >>> jax.config.update("jax_enable_x64", True)
    >>> table = lc.datasets.load("orthodont")
    >>> model = lc.Model("distance ~ age", table, subject="Subject", time="age", cov=lc.CAR1())
    >>> slopes = jax.grad(longcov.jax.loglik, 1)(model, {"sigma2": 6.0, "rho": 0.9})
    >>> bool(slopes["rho"] < 0)
    True
    """
    if jax.dtypes.canonicalize_dtype(float) != np.float64:
        raise ModelError(
            "longcov.jax needs 64-bit floats, since a sampler's steps drown in the rounding error "
            "of a 32-bit log-likelihood.",
            'First call jax.config.update("jax_enable_x64", True), or numpyro.enable_x64().',
        )
    density = density_of(model, mean)
    arrays = read_symbols(density.problem, theta, mean, jnp, partial(jnp.asarray, dtype=float))
    # A callback's arguments share their batch axes, to which vmap adds at the front.
    rank = max(each.ndim for each in arrays)
    return _value(density, *(jax.lax.expand_dims(x, range(rank - x.ndim)) for x in arrays))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _value(density: Density, *arrays: Any) -> Any:
    return _call(density, False, *arrays)[0]


@_value.defjvp
def _tangent(density: Density, arrays: Any, tangents: Any) -> tuple[Any, Any]:
    value, gradient = _value_and_gradient(density, *arrays)
    size = arrays[0].shape[-1]
    change = (gradient[..., :size] * tangents[0]).sum(axis=-1)
    for in_mean in tangents[1:]:  # The gradient has one response after another.
        slopes = gradient[..., size:].reshape(*value.shape, *density.problem.panel.y.shape[::-1])
        change += (slopes.mT.reshape(*value.shape, in_mean.shape[-1]) * in_mean).sum(axis=-1)
    return value, change


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _value_and_gradient(density: Density, *arrays: Any) -> Any:
    return _call(density, True, *arrays)


@_value_and_gradient.defjvp
def _refuse(*_: Any) -> None:
    raise NotImplementedError(
        "longcov.jax.loglik has no second derivatives. Take differences of its gradient."
    )


@dataclass(frozen=True)
class _Callback:
    """Equal callbacks share their compiled code, so that a call outside jit compiles just once."""

    density: Density
    has_gradient: bool

    def shapes(self, *arrays: Any) -> list[tuple[int, ...]]:
        batch = np.broadcast_shapes(*(each.shape[:-1] for each in arrays))
        return [batch, (*batch, sum(each.shape[-1] for each in arrays))][: 1 + self.has_gradient]

    def __call__(self, _: Any, results: Any, *arrays: Any) -> None:
        slopes = np.asarray(results[1]) if self.has_gradient else None
        self.density.write(np.asarray(results[0]), slopes, *map(np.asarray, arrays))

    def returning(self, *arrays: Any) -> list[Any]:
        results = list(map(np.empty, self.shapes(*arrays)))
        self(None, results, *arrays)
        return results


def _in_place_callback() -> Callable[..., Any] | None:
    """It costs a tenth as much as the plain kind, but it hands over the device's own memory."""
    try:
        from jax.experimental.buffer_callback import buffer_callback
    except ImportError:
        return None
    return buffer_callback if jax.default_backend() == "cpu" else None


def _call(density: Density, has_gradient: bool, *arrays: Any) -> Any:
    callback = _Callback(density, has_gradient)
    results = [jax.ShapeDtypeStruct(each, float) for each in callback.shapes(*arrays)]
    if wrap := _in_place_callback():
        return wrap(callback, results, vmap_method="expand_dims")(*arrays)
    return jax.pure_callback(callback.returning, results, *arrays, vmap_method="expand_dims")
