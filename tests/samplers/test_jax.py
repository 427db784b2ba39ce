"""The likelihood under JAX's transformations, and under NumPyro's sampler."""

import gc
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import longcov as lc
import longcov.jax
from cases import plausible, ragged
from dense import Dense
from known_posterior import MODEL, RHO, TABLE, X, check
from longcov.jax import loglik

THETA, MEAN = np.array([2.0, 0.6]), X @ [0.1, 0.2, 0.3]
RNG = np.random.default_rng(0)


@pytest.fixture(autouse=True)
def double_precision():
    jax.config.update("jax_enable_x64", True)


@pytest.fixture(params=["in place", "plain"])
def either_callback(request, monkeypatch):
    if request.param == "plain":
        monkeypatch.setattr(longcov.jax, "_in_place_callback", lambda: None)


@pytest.mark.parametrize(
    "options",
    [
        {"cov": lc.SAD(), "weights": "w", "random": "1", "cluster_random": "1"},
        {"cov": lc.CustomCorrelation(lambda d, width: 1 / (1 + (d / width) ** 2), {"width": 1})},
        {"cov": lc.AR1(), "responses": ("y", "y2")},
    ],
    ids=["effects", "custom", "responses"],
)
def test_values_and_gradients_are_the_models(options, either_callback):
    dense = Dense(data=ragged(), method="ml", **options)
    model = lc.Model(**dense.arguments)
    theta = plausible(model.parameter_names, RNG)
    mean = RNG.normal(size=(len(model.index), len(dense.responses))).squeeze()
    value, (in_theta, in_mean) = jax.jit(
        jax.value_and_grad(lambda *both: 2 * loglik(model, *both), (0, 1))
    )(theta, mean)
    expected, gradient = model.loglik_and_grad(theta, mean=mean)
    assert value == pytest.approx(2 * expected)
    assert_allclose([*map(in_theta.get, theta), *np.ravel(in_mean, "F")], 2 * gradient)


def test_the_profiled_likelihood_in_both_modes_and_outside_jit():
    model = lc.Model(**Dense(lc.CAR1(), TABLE).arguments)
    value, gradient = model.loglik_and_grad(THETA)
    assert loglik(model, [2, 0.6]) == loglik(model, THETA) == value
    for differentiate in (jax.grad, jax.jacfwd):
        assert_allclose(jax.jit(differentiate(lambda at: loglik(model, at)))(THETA), gradient)


def test_batches_at_any_depth(either_callback):
    thetas, means = np.outer([1, 1.2, 2], THETA), np.outer([1, -1], MEAN)
    both = jax.value_and_grad(lambda *arrays: loglik(MODEL, *arrays), (0, 1))
    values, slopes = jax.jit(jax.vmap(jax.vmap(both, (0, None)), (None, 0)))(thetas, means)
    for j, mean in enumerate(means):
        expected = MODEL.loglik_and_grad(thetas, mean=mean)
        assert expected[0][-1] == -np.inf
        assert_allclose(values[j], expected[0])
        assert_allclose(np.hstack([each[j] for each in slopes]), expected[1])
    assert_allclose(jax.vmap(lambda at: loglik(MODEL, at))(thetas), MODEL.loglik(thetas))
    total = jax.jit(jax.grad(lambda mean: loglik(MODEL, thetas[:2], mean).sum()))(MEAN)
    assert_allclose(total, MODEL.loglik_and_grad(thetas[:2], mean=MEAN)[1][:, 2:].sum(axis=0))


def test_labelled_values_and_compiled_code_that_outlives_its_model():
    model = lc.Model(**Dense(lc.CAR1(), TABLE, "ml").arguments, fixed={"rho": RHO})
    fit = model.fit()
    assert loglik(model, fit.theta, fit.fittedvalues.sort_index()) == pytest.approx(fit.llf)
    compiled = jax.jit(lambda at, own=model: loglik(own, at)).lower(2.0).compile()
    del model, fit
    gc.collect()
    assert compiled(2.0) == pytest.approx(MODEL.loglik([2, RHO]))


def test_a_short_chain_finds_a_known_posterior():
    import numpyro
    from numpyro import distributions, infer

    def posterior():
        flat = distributions.ImproperUniform(distributions.constraints.real, (), (4,))
        z = numpyro.sample("z", flat)
        numpyro.factor("y", loglik(MODEL, {"sigma2": jnp.exp(z[3]), "rho": RHO}, X @ z[:3]))

    chain = infer.MCMC(infer.NUTS(posterior), num_warmup=300, num_samples=1500, progress_bar=False)
    chain.run(jax.random.key(0))
    z = np.asarray(chain.get_samples()["z"])
    check(z[:, :3], np.exp(z[:, 3]))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: loglik(MODEL.fit(), THETA), "not a Fit"),
        (lambda: loglik(MODEL, {"sigma2": 1, "roh": 0.5}), "Did you mean 'rho'"),
        (lambda: jax.jit(lambda x: loglik(MODEL, x))(np.ones(3)), "'sigma2', 'rho'"),
        (lambda: jax.jit(lambda x: loglik(MODEL, THETA, x))(MEAN[1:]), "model.index"),
        (lambda: loglik(MODEL, [THETA] * 2, np.array([MEAN] * 3)), "mean has 3"),
        (lambda: loglik(lc.Model(**Dense(lc.CAR1(), TABLE).arguments), THETA, MEAN), "'ml'"),
        (lambda: jax.hessian(lambda x: loglik(MODEL, x))(THETA), "second derivatives"),
    ],
)
def test_bad_arguments_are_named(call, cause):
    with pytest.raises((lc.ModelError, NotImplementedError), match=cause):
        call()


def test_single_precision_is_refused_at_the_call():
    jax.config.update("jax_enable_x64", False)
    with pytest.raises(lc.ModelError, match="jax_enable_x64"):
        loglik(MODEL, THETA)


def test_neither_library_is_loaded_until_it_is_asked_for():
    code = """
import sys
sys.modules.update(jax=None, pytensor=None, pymc=None)
from longcov import *
import longcov, pytest
for extra in ("jax", "pymc"):
    with pytest.raises(ImportError, match=rf"pip install .*\\[{extra}\\]"):
        getattr(longcov, extra)
"""
    subprocess.run([sys.executable, "-c", code], check=True)
