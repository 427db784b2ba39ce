"""The likelihood in PyTensor's graphs, and under PyMC's sampler."""

import pickle

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import longcov as lc
from cases import plausible, ragged
from dense import Dense
from known_posterior import MODEL, RHO, TABLE, X, check
from longcov.pymc import loglik

THETA, MEAN = np.array([2.0, 0.6]), X @ [0.1, 0.2, 0.3]


@pytest.fixture(autouse=True)
def uncompiled():
    """PyTensor takes long to compile its own operations. The manual's example runs those."""
    with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
        yield


@pytest.mark.parametrize("mode", [None, "JAX"])
@pytest.mark.parametrize("responses", [("y",), ("y", "y2")], ids=len)
def test_values_and_gradients_are_the_models(responses, mode):
    dense = Dense(lc.SAD(), ragged(), "ml", weights="w", random="1", responses=responses)
    model, rng = lc.Model(**dense.arguments), np.random.default_rng(0)
    theta = plausible(model.parameter_names, rng)
    mean = rng.normal(size=(len(model.index), len(responses))).squeeze()
    symbols = [pt.dvector(), pt.tensor(shape=[None] * mean.ndim)]
    value = 2 * loglik(model, *symbols)
    function = pytensor.function(symbols, [value, *pt.grad(value, symbols)], mode=mode)
    found = function(list(theta.values()), mean)
    expected = np.hstack(model.loglik_and_grad(theta, mean=mean))
    assert_allclose(np.hstack([np.ravel(each, "F") for each in found]), 2 * expected)
    if mean.ndim == 2:
        with pytest.raises((AssertionError, ValueError), match=r"(?i)shape"):
            function(list(theta.values()), mean.T)


def test_theta_in_any_form_and_outside_its_space():
    model, rho = lc.Model(**Dense(lc.CAR1(), TABLE).arguments), pt.dscalar()
    for theta in ({"rho": rho, "sigma2": 2}, [2, rho], pt.stack([2, rho])):
        value = loglik(model, theta)
        function = pytensor.function([rho], [value, pt.grad(value, rho)])
        expected, gradient = model.loglik_and_grad(THETA)
        assert_allclose(function(0.6), [expected, gradient[1]])
        assert function(1.5)[0] == -np.inf


def test_a_graph_can_be_sent_to_another_process_and_vectorised():
    theta, thetas = pt.dvector(), pt.dmatrix()
    theta, value = pickle.loads(pickle.dumps((theta, loglik(MODEL, theta, MEAN))))
    values = pytensor.graph.vectorize_graph(value, {theta: thetas})
    points = np.outer([1, 1.2], THETA)
    assert_allclose(values.eval({thetas: points}), MODEL.loglik(points, mean=MEAN))


def test_a_short_chain_finds_a_known_posterior():
    with pm.Model():
        z = pm.Flat("z", shape=4)
        pm.Potential("y", loglik(MODEL, {"sigma2": pt.exp(z[3]), "rho": RHO}, pt.dot(X, z[:3])))
        chain = pm.sample(
            600,
            tune=300,
            chains=1,
            random_seed=0,
            progressbar=False,
            compute_convergence_checks=False,
        )
    z = chain.posterior["z"].to_numpy()[0]
    check(z[:, :3], np.exp(z[:, 3]))


def unsized(theta, mean):
    symbols = pt.dvector(), pt.dvector()
    return loglik(MODEL, *symbols).eval(dict(zip(symbols, (theta, mean), strict=True)))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: loglik(MODEL, {"sigma2": pt.dscalar()}), "lacks 'rho'"),
        (lambda: loglik(MODEL, pt.ones(3)), "'sigma2', 'rho'"),
        (lambda: loglik(MODEL, THETA, pt.ones(3)), "model.index"),
        (lambda: loglik(MODEL, np.array([THETA] * 2)), "one theta"),
        (lambda: unsized([1.0], MEAN), "'sigma2', 'rho'"),
        (lambda: unsized(THETA, MEAN[1:]), "model.index"),
    ],
)
def test_bad_arguments_are_named(call, cause):
    with pytest.raises(lc.ModelError, match=cause):
        call()
