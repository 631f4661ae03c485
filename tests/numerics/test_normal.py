import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

from jaxmnp.numerics import elementary, normal

pytestmark = pytest.mark.usefixtures("x64")

BOUNDS = np.r_[-np.geomspace(1e8, 9, 60), np.linspace(-9, 9, 361), 20, 40, 1e6]


@jax.jit
def quantile(b, u):
    return normal.quantile(b, normal.mantissa(b), u)


def test_exp_and_log_match_numpy():
    x = np.linspace(-690, 700, 20001)
    assert_allclose(elementary.exp(jnp.asarray(x)), np.exp(x), rtol=2e-13)
    y = np.r_[np.exp(x), np.linspace(0.5, 2, 2001)]
    assert_allclose(elementary.log(jnp.asarray(y)), np.log(y), rtol=2e-15, atol=1e-16)


def test_log_cdf_and_mills_ratio_match_mpmath():
    b = jnp.asarray(BOUNDS)
    with mpmath.workdps(40):
        logs = [float(mpmath.log(mpmath.ncdf(x))) for x in BOUNDS]
        ratios = [float(mpmath.npdf(x) / mpmath.ncdf(x)) for x in BOUNDS]
    assert_allclose(normal.log_cdf(b, normal.mantissa(b)), logs, rtol=1e-13, atol=1e-15)
    assert_allclose(normal.mills(b), ratios, rtol=1e-12, atol=1e-300)


def test_quantile_matches_scipy():
    u = np.r_[np.geomspace(1e-10, 0.5, 100), 1 - np.geomspace(1e-4, 0.5, 100)]
    b = np.linspace(-39, 9, 97)[:, None]
    expected = special.ndtri_exp(np.log(u) + special.log_ndtr(b))
    assert_allclose(quantile(b, u), expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize("b", [-1e6, -400.0, -200.0, -30.0, -1.0, 0.0, 2.0, 7.0])
def test_quantile_slope_is_the_ratio_of_mills_ratios(b):
    u = np.linspace(0.01, 0.99, 20)
    z = special.ndtri_exp(np.log(u) + special.log_ndtr(b))
    expected = special.erfcx(-z / np.sqrt(2)) / special.erfcx(-b / np.sqrt(2))
    found = normal.quantile_slope(jnp.asarray(b), quantile(b, u), u)
    assert_allclose(found, expected, rtol=1e-4 if b < -300 else 1e-6)


@given(st.floats(-300, 300), st.floats(2**-32, 1 - 2**-20))
def test_a_draw_obeys_its_bound(b, u):
    assert -np.inf < quantile(b, u) < b + 1e-8


def test_float32_keeps_its_own_precision():
    bounds = BOUNDS[np.abs(BOUNDS) < 900]
    b = jnp.asarray(bounds, jnp.float32)
    logs = normal.log_cdf(b, normal.mantissa(b))
    assert logs.dtype == jnp.float32
    assert_allclose(logs, special.log_ndtr(bounds), rtol=3e-6, atol=1e-6)
    expected = special.ndtri_exp(np.log(0.3) + special.log_ndtr(bounds))
    assert_allclose(quantile(b, jnp.float32(0.3)), expected, rtol=3e-6, atol=3e-6)


def test_float32_exp_and_log_are_within_a_few_roundings():
    rounding = np.finfo(np.float32).eps
    x = np.linspace(-87, 87, 20001, dtype=np.float32)
    powers = jax.jit(elementary.exp)(x)
    assert powers.dtype == jnp.float32
    # Rounding x itself moves e^x by up to |x| / 2 roundings.
    assert (abs(powers / np.exp(x, dtype=float) - 1) < rounding * (2 + abs(x) / 2)).all()
    y = np.r_[np.exp(x), np.linspace(0.5, 2, 2001, dtype=np.float32)]
    assert_allclose(jax.jit(elementary.log)(y), np.log(y, dtype=float), rtol=3 * rounding)


def test_float32_exp_levels_off_beyond_its_range():
    x = np.array([-np.inf, -1e30, -88, 88, 1e30, np.inf], np.float32)
    assert_allclose(jax.jit(elementary.exp)(x), np.exp(87 * np.sign(x, dtype=float)), rtol=1e-5)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("bound", [0.5, 20.0, 40.0])
def test_a_sum_of_logs_and_its_gradient_hold_when_every_term_is_at_the_bound(dtype, bound):
    terms = np.exp(np.tile([-bound, bound], (45, 1))).astype(dtype)

    def total(terms):
        sums = elementary.sum_of_logs(terms, bound)
        return sums.sum(), sums

    gradient, sums = jax.jit(jax.grad(total, has_aux=True))(terms)
    assert_allclose(sums, [-45 * bound, 45 * bound], rtol=1e-6)
    assert_allclose(gradient, 1 / terms, rtol=1e-5)


def test_float32_mills_ratio_matches_scipy():
    b = np.linspace(-40, 5, 2001, dtype=np.float32)
    wanted = np.sqrt(2 / np.pi) / special.erfcx(-b.astype(float) / np.sqrt(2))
    assert_allclose(jax.jit(normal.mills)(b), wanted, rtol=3e-6)


def test_float32_quantiles_match_scipy_from_the_least_uniform_to_the_greatest():
    tail = np.geomspace(2.0**-24, 0.5, 200)
    u = np.r_[tail, 1 - tail].astype(np.float32)
    assert_allclose(jax.jit(normal.ndtri)(u), special.ndtri(u.astype(float)), rtol=0, atol=3e-6)
    # Near 1, the rounding of u Φ(b) is magnified by 1 / (1 − u Φ(b)).
    u = u[u < 0.99]
    b = np.linspace(-20, 9, 59, dtype=np.float32)[:, None]
    wanted = special.ndtri_exp(np.log(u, dtype=float) + special.log_ndtr(b.astype(float)))
    assert_allclose(quantile(b, u), wanted, rtol=0, atol=1e-5)


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.float64])
def test_nan_is_not_turned_into_a_number(dtype):
    b = jnp.asarray(jnp.nan, dtype)
    assert jnp.isnan(elementary.exp(b))
    assert jnp.isnan(elementary.log(b))
    assert jnp.isnan(normal.log_cdf(b, normal.mantissa(b)))
