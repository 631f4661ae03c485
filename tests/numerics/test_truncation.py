"""The probability of an interval, and its derivatives, against mpmath."""

import jax
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxmnp.numerics.truncation import log_interval


def exact_derivatives(upper, width):
    """log P, its slopes for the upper bound and the width, and their Jacobian."""
    b = mpmath.mpf(upper)
    a = b - min(width, 1e4)
    sign = -1 if a + b > 0 else 1
    mass = abs(mpmath.ncdf(sign * b) - mpmath.ncdf(sign * a))
    at_a, at_b = mpmath.npdf(a) / mass, mpmath.npdf(b) / mass
    slopes = np.array([at_b - at_a, at_a])
    ratios = np.array([[a * at_a - b * at_b, -a * at_a], [-a * at_a, a * at_a]])
    hessian = ratios - np.outer(slopes, slopes)
    return float(mpmath.log(mass)), slopes.astype(float), hessian.astype(float)


@pytest.mark.parametrize(
    ("precision", "tolerance"),
    [("float64", 1e-11), pytest.param("float32", 2e-5, marks=pytest.mark.slow)],
)
def test_an_interval_has_its_mass_and_slopes_at_any_place_and_width(precision, tolerance):
    middles, widths = np.meshgrid(
        [-200, -37, -3, 0, 0.75, 9, 37], 2.0 ** np.array([-14, -7, -3, -2, 0, 4])
    )
    upper = np.r_[(middles + widths / 2).ravel(), -37, 0, 3]
    width = np.r_[widths.ravel(), [np.inf] * 3]

    def derivatives(x):
        value, slopes = jax.value_and_grad(lambda x: log_interval(*x))(x)
        return slopes, (value, slopes)

    with jax.enable_x64(precision == "float64"):
        function = jax.jit(jax.vmap(jax.jacfwd(derivatives, has_aux=True)))
        hessians, (logs, slopes) = jax.tree.map(np.asarray, function(np.c_[upper, width]))
    with mpmath.workdps(50):
        for k in range(len(upper)):
            log, slope, hessian = exact_derivatives(upper[k], width[k])
            assert_allclose(logs[k], log, rtol=tolerance, atol=tolerance)
            # The slope for the upper bound is exactly zero for an interval around zero.
            assert_allclose(slopes[k, 0], slope[0], rtol=10 * tolerance, atol=tolerance / 100)
            assert_allclose(slopes[k, 1], slope[1], rtol=10 * tolerance, atol=1e-30)
            # A narrow interval's curvature in the width dwarfs the others, and sets their scale.
            scale = np.sqrt(1 + np.abs(np.diag(hessian)))
            assert (np.abs(hessians[k] - hessian) < 100 * tolerance * np.outer(scale, scale)).all()


def test_a_width_that_is_not_positive_gives_nan():
    assert np.isnan(jax.jit(log_interval)(np.ones(3), np.array([0, -1, np.nan]))).all()
