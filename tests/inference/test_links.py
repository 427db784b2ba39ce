"""Each link against its own inverse, and the inverse's derivative against differences."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from longcov._links import LINKS


@pytest.mark.parametrize("link", LINKS.values(), ids=LINKS)
def test_a_link_has_its_inverse_and_slope(link):
    eta = np.linspace(-4, 2, 13)
    assert_allclose(link.apply(link.inverse(eta)), eta, atol=1e-10)
    differences = (link.inverse(eta + 1e-6) - link.inverse(eta - 1e-6)) / 2e-6
    assert_allclose(link.slope(eta), differences, rtol=1e-6)
    assert pickle.loads(pickle.dumps(link.apply))(0.3) == link.apply(0.3)
