import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmnp as jm
from jaxmnp.estimators.maximize.linearization import Linearizer, linearized
from jaxmnp.estimators.problem import prepare
from tests import exact

TERMS = [jm.RandomCoefficients({"x": "negative lognormal"}), jm.Factors(1)]


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("fixed", [None, pytest.param({"sd.x": 0.5}, marks=pytest.mark.slow)])
def test_linear_terms_get_autodiffs_jacobians_without_compiling(fixed, compilations):
    data = exact.read(exact.frame(60), panel="person")
    problem = prepare(jm.Logit("x", random=TERMS), data, fixed=fixed)
    theta = -0.1 - np.arange(len(problem.start))
    compilations.clear()
    found = Linearizer(problem)(theta)
    assert fixed or not compilations
    expected = jax.jit(linearized)(problem.parameterization, theta)
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-12), found, expected)
