"""The log-likelihood as a PyTensor operation, for PyMC."""

from __future__ import annotations

from typing import Any

import numpy as np

from longcov._errors import ModelError, import_extra
from longcov._likelihood.arguments import batch_of_means, read_symbols, require_theta_shape
from longcov._likelihood.density import Density
from longcov._model import Model, density_of

pytensor: Any = import_extra("pytensor", "pymc")
pt: Any = import_extra("pytensor.tensor", "pymc")

__all__ = ["loglik"]


def loglik(model: Model, theta: Any, mean: Any = None) -> Any:
    """Return a model's log-likelihood as a scalar for ``pm.Potential``, with its gradient.

    Parameters
    ----------
    model : Model
        The data and the covariance's structure.
    theta : tensor, list or dict
        A value for each of the model's `parameter_names`, in that order or by name.
    mean : tensor, optional
        A value for each row in the model's `index`, with a column for each of several responses.
        It needs ``method="ml"``. By default the mean is the formula's, with β profiled out.

    Returns
    -------
    pytensor.tensor.TensorVariable
        As from `Model.loglik`: −inf outside the parameter space. It has no second derivatives.
    """
    density = density_of(model, mean)
    arrays = read_symbols(density.problem, theta, mean, pt, _as_floats)
    if any(each.ndim > 1 for each in arrays):
        raise ModelError("longcov.pymc.loglik takes one theta and one mean.")
    if isinstance(mean, pytensor.graph.Variable) and mean.ndim == 2:
        # A shape that is not yet known could be transposed, and would flatten just as well.
        arrays[1] = pt.specify_shape(_as_floats(mean), density.problem.panel.y.shape).ravel()
    return _Loglik(density)(*arrays)[0]


def _as_floats(values: Any) -> Any:
    # PyTensor would hold a Python number in 32 bits, if floatX asks for that.
    is_symbolic = isinstance(values, pytensor.graph.Variable)
    return pt.cast(values if is_symbolic else np.asarray(values, dtype=float), "float64")


class _Loglik(pytensor.graph.Op):
    """From θ, and perhaps a flat mean, to the value and its gradient in each. It is one pass."""

    __props__ = ("density",)

    def __init__(self, density: Density) -> None:
        self.density = density

    def make_node(self, *arrays: Any) -> Any:
        return pytensor.graph.Apply(self, arrays, [pt.dscalar(), *(x.type() for x in arrays)])

    def infer_shape(self, *arguments: Any) -> list[Any]:
        return [(), *arguments[-1]]

    def perform(self, node: Any, arrays: Any, outputs: Any) -> None:
        problem, size = self.density.problem, len(arrays[0])
        require_theta_shape(problem, arrays[0].shape)
        if len(arrays) > 1 and len(arrays[1]) != problem.panel.y.size:
            batch_of_means(problem, arrays[1].shape)  # It says what is wrong.
        value, slopes = np.empty(()), np.empty(sum(map(len, arrays)))
        self.density.write(value, slopes, *arrays)
        outputs[0][0], outputs[1][0] = value, slopes[:size]
        for in_mean in outputs[2:]:  # The core has one response after another.
            in_mean[0] = slopes[size:].reshape(-1, problem.n_rows).T.ravel()

    def pullback(self, arrays: Any, outputs: Any, given: Any) -> list[Any]:
        if not all(isinstance(x.type, pytensor.gradient.DisconnectedType) for x in given[1:]):
            return [pytensor.gradient.grad_not_implemented(self, *x) for x in enumerate(arrays)]
        return [given[0] * each for each in outputs[1:]]

    if not hasattr(pytensor.graph.Op, "pullback"):  # Its name before PyTensor 3.
        L_op = pullback


def _in_jax(op: _Loglik, **_: Any) -> Any:
    from longcov.jax import _value, jax

    def outputs(*arrays: Any) -> tuple[Any, ...]:
        # JAX drops whichever of these is not used.
        slopes = jax.grad(lambda x: _value(op.density, *x))(jax.lax.stop_gradient(arrays))
        return _value(op.density, *arrays), *slopes

    return outputs


@pytensor.graph.node_rewriter([_Loglik])
def _prepare_for_jax(*_: Any) -> None:
    """Wait until a graph is bound for JAX, since loading that backend changes JAX's settings."""
    import_extra("pytensor.link.jax.dispatch", "jax").jax_funcify.register(_Loglik, _in_jax)


_rewriting = import_extra("pytensor.graph.rewriting.basic", "pymc")
pytensor.compile.optdb.register(
    "longcov_for_jax", _rewriting.in2out(_prepare_for_jax), "jax", position=100
)
