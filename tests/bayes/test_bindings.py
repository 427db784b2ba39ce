"""The sampler's bindings raise, or return numbers, whatever they are given."""

import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from junk import spoilt
from longcov._core import core


def valid_arguments(seed):
    rng = np.random.default_rng(seed)
    visits, width, patterns = rng.integers(1, 7, 3)
    orders = rng.integers(np.arange(visits) + 1)
    seen = rng.integers(2, size=(patterns, visits))
    seen[:, -1] = 1
    sizes = rng.integers(8, 12, patterns)
    coefficients = width - 1 + orders.sum()
    return {
        "orders": orders,
        "values": rng.standard_normal((sizes.sum(), visits, width))
        * seen.repeat(sizes, 0)[..., None],
        "seen": seen,
        "starts": np.append(0, sizes.cumsum()),
        "counts": sizes + rng.integers(4, size=patterns),
        "precision": np.ones(coefficients),
        "shift": np.zeros(coefficients),
        "shape": np.ones(visits),
        "rate": np.ones(visits),
        "draws": rng.uniform(0.1, 1, (2, coefficients + visits)),
        "seeds": np.arange(2),
        "sweeps": 3,
        "threads": 2,
    }


def call(orders, values, seen, starts, counts, draws, seeds, sweeps, threads, **priors):
    study = core.Study(orders, values, seen, starts, counts)
    terms = study.density_terms(draws, threads)
    sampler = core.Sampler(study, *priors.values(), draws, seeds)
    del study  # The sampler must keep the data alive.
    return sampler.advance(sweeps, threads), *terms


@given(st.integers(0, 2**32))
def test_valid_arguments_give_finite_numbers(seed):
    arguments = valid_arguments(seed)
    draws, squares, logdets = call(**arguments)
    assert draws.shape == (2, 3, arguments["draws"].shape[1])
    assert np.isfinite(draws).all() and np.isfinite(logdets).all() and (squares >= 0).all()


@settings(max_examples=300)
@given(st.integers(0, 2**32), st.sampled_from(list(valid_arguments(0))), st.data())
@pytest.mark.filterwarnings("ignore:invalid value encountered in cast")
@pytest.mark.filterwarnings("ignore:Conversion of an array with ndim:DeprecationWarning")
def test_one_bad_argument_never_crashes(seed, name, data):
    arguments = valid_arguments(seed)
    arguments[name] = data.draw(spoilt(arguments[name]))
    with contextlib.suppress(TypeError, ValueError):
        assert call(**arguments)[0].ndim == 3


@pytest.mark.parametrize("name", [name for name, v in valid_arguments(1).items() if np.ndim(v)])
def test_every_shape_is_checked(name):
    arguments = valid_arguments(1)
    for wrong in (arguments[name][None], np.concatenate([arguments[name]] * 2)):
        with pytest.raises(ValueError, match=r"wrong shape|starts must"):
            call(**arguments | {name: wrong})
