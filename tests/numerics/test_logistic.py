import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxmnp.numerics.logistic import log_between
from jaxmnp.simulators.base import IMPOSSIBLE

LOWER = [-60.0, -3.0, -0.03125, 0.0, 2.0, 60.0]
WIDTHS = [2.0**-14, 0.09375, 0.109375, 1.0, 40.0]


def exact(lower, minus_upper):
    return mpmath.log(1 / (1 + mpmath.exp(minus_upper)) - 1 / (1 + mpmath.exp(-lower)))


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-12), ("float32", 1e-5)])
def test_the_log_and_its_derivatives_in_both_tails(dtype, tolerance, x64):
    points = [(a, -a - width) for a in LOWER for width in WIDTHS]
    with mpmath.workdps(80):
        orders = [(0, 0), (1, 0), (0, 1), (2, 0), (1, 1)]
        expected = [[float(mpmath.diff(exact, point, n)) for n in orders] for point in points]

    def derivatives(point):
        def function(x):
            return log_between(x[0], x[1])

        return jnp.r_[function(point), jax.grad(function)(point), jax.hessian(function)(point)[0]]

    computed = jax.jit(jax.vmap(derivatives))(np.array(points, dtype))
    assert_allclose(computed, expected, rtol=tolerance, atol=tolerance)


def test_absent_bounds(x64):
    lower = jnp.array([IMPOSSIBLE, 1.0, IMPOSSIBLE])
    minus_upper = jnp.array([1.0, IMPOSSIBLE, IMPOSSIBLE])
    one_sided = -np.log1p(np.e)
    assert_allclose(log_between(lower, minus_upper), [one_sided, one_sided, 0], atol=1e-14)
