import functools
import itertools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_less
from scipy import special

import jaxmnp as jm
from jaxmnp.numerics import bivariate

pytestmark = pytest.mark.usefixtures("x64")

SIZE = 4096
HARD = [
    (0.0, 0.0, 0.3),
    (0.0, -1.5, -0.6),
    (0.7, 0.7, 0.999),
    (-1.0, 2.0, 0.5),
    (1.2, 0.4, -0.8),
    (-40.0, -40.0, 0.9),
    (-40.0, -35.0, -0.7),
    (-40.0, 3.0, 0.2),
    (-40.0, 41.0, -0.99),
    (-300.0, 10.0, -0.4),
    (-3.0, -3.0, 1 - 1e-12),
    (-3.0, 3.0, -1 + 1e-12),
    (-8.0, 8.00001, -1 + 1e-10),
    (10.0, -10.0005, -1 + 1e-9),
]


@functools.partial(jax.jit, static_argnums=1)
def _with_gradient(points, rough):
    value, gradient = jax.vjp(lambda x: bivariate.log_cdf(*x, rough=rough), points)
    return value, gradient(jnp.ones_like(value))[0]


def evaluate(h, k, rho, rough=False, dtype=float):
    """log P and its gradient, padded to one shape so that each variant compiles once."""
    points = np.array(np.broadcast_arrays(*np.atleast_1d(h, k, rho)), dtype)
    size = points.shape[1]
    outputs = _with_gradient(np.pad(points, [(0, 0), (0, SIZE - size)]), rough)
    assert all(x.dtype == dtype for x in outputs)
    return [np.asarray(x, float)[..., :size] for x in outputs]


def scattered(closest):
    """Points at every scale, many of them slivers or near the seams of the formula."""
    rng = np.random.default_rng(0)
    h, free = rng.normal(size=(2, SIZE)) * rng.choice([0.02, 1, 3, 20], (2, SIZE))
    rho = rng.choice([-1, -1, 1], SIZE) * (1 - closest ** rng.random(SIZE) ** 2)
    s = np.sqrt(1 - rho**2)
    return h, np.choose(rng.integers(3, size=SIZE), [free, rho * h + s * free, (rho + s) * h]), rho


@functools.cache
def exact(h, k, rho):
    """log P, its gradient and its Hessian, from Plackett's integral, whose terms are positive."""

    def density(h, k, r):
        square = 1 - r * r
        form = (h * h - 2 * r * h * k + k * k) / square
        return mpmath.exp(-form / 2) / (2 * mpmath.pi * mpmath.sqrt(square))

    def edge(h, k, r):
        return mpmath.npdf(h) * mpmath.ncdf((k - r * h) / mpmath.sqrt(1 - r * r))

    with mpmath.workdps(30):
        point = h, k, rho = [mpmath.mpf(x) for x in (h, k, rho)]
        mode = rho if h == -k else min(rho, h * k / max(h * h, k * k))
        largest = density(h, k, mode)
        area = mpmath.quad(lambda r: density(h, k, r) / largest if r > -1 else 0, [-1, mode, rho])
        p = largest * area + max(0, mpmath.ncdf(min(h, k)) - mpmath.ncdf(-max(h, k)))
        slopes = [edge, lambda h, k, r: edge(k, h, r), density]
        first = np.array([slope(*point) / p for slope in slopes])
        orders = np.eye(3, dtype=int).tolist()
        second = np.array([[mpmath.diff(f, point, n) / p for n in orders] for f in slopes])
        hessian = second - np.outer(first, first)
        return float(mpmath.log(p)), first.astype(float), hessian.astype(float)


def test_it_matches_owens_formula():
    rng = np.random.default_rng(1)
    (h, k), rho = 2 * rng.normal(size=(2, SIZE)), np.sin(rng.uniform(-1.56, 1.56, SIZE))
    s = np.sqrt((1 - rho) * (1 + rho))
    halves = [
        special.ndtr(x) / 2 - special.owens_t(x, (y - rho * x) / (s * x))
        for x, y in [(h, k), (k, h)]
    ]
    expected = sum(halves) - (h * k < 0) / 2
    assert_allclose(np.exp(evaluate(h, k, rho)[0]), expected, rtol=0, atol=1e-13)


def test_it_matches_the_closed_forms():
    bounds = [-500, -40, -6, -1, -1e-9, 0, 1e-300, 1e-3, 1, 2.5, 6, 40]
    h, k = np.array(list(itertools.product(bounds, bounds))).T
    tight = functools.partial(assert_allclose, rtol=1e-15, atol=1e-12)
    tight(evaluate(h, k, 0)[0], special.log_ndtr(h) + special.log_ndtr(k))
    tight(evaluate(h, k, 1)[0], special.log_ndtr(np.minimum(h, k)))
    tight(np.exp(evaluate(h, k, -1)[0]), np.maximum(special.ndtr(h) - special.ndtr(-k), 0))
    rho = np.cos(np.r_[0, np.geomspace(1e-7, 1.5, 200)])
    rho = np.r_[rho, -rho[1:]]
    assert_allclose(np.exp(evaluate(0, 0, rho)[0]), np.arccos(-rho) / (2 * np.pi), rtol=1e-9)


def test_value_and_gradient_match_mpmath_in_the_tails():
    value, gradient = evaluate(*np.transpose(HARD))
    assert_allclose(value, [exact(*point)[0] for point in HARD], rtol=1e-15, atol=1e-9)
    assert_allclose(gradient.T, [exact(*point)[1] for point in HARD], rtol=2e-9, atol=1e-300)


def test_the_hessian_is_exact_even_where_a_loop_drops_the_rule():
    def direct(x):
        return bivariate.log_cdf(*x).sum()

    def looped(x):
        return jax.lax.map(direct, x[None]).sum()

    points = np.transpose(HARD)
    steps = np.broadcast_to(np.eye(3)[..., None], (3, *points.shape))
    for total in [direct, looped]:
        column = jax.jit(lambda x, step, total=total: jax.jvp(jax.grad(total), (x,), (step,))[1])
        hessians = np.transpose([column(points, step) for step in steps])
        for point, hessian in zip(HARD, hessians, strict=True):
            _, gradient, expected = exact(*point)
            # The Hessian of a logarithm is a difference, so the gradient's square sets its error.
            slack = 1e-12 if point[2] > -0.99 else 2e-9
            scale = abs(expected) + abs(np.outer(gradient, gradient))
            assert_array_less(abs(hessian - expected), slack * scale + 1e-25)


@pytest.mark.parametrize(("rough", "dtype"), [(True, np.float64), (False, np.float32)])
def test_the_cheaper_variants_keep_their_stated_errors(rough, dtype):
    points = np.array(scattered(1e-7), dtype)
    (value, gradient), (expected, slopes) = evaluate(*points, rough, dtype), evaluate(*points)
    assert_allclose(np.exp(value), np.exp(expected), rtol=0, atol=1e-6)
    rounding = 8 * np.finfo(dtype).eps * abs(expected)
    assert_array_less(abs(value - expected), np.where(points[2] > -0.99, 1e-5, 1e-4) + rounding)
    assert_allclose(gradient, slopes, rtol=2e-4, atol=1e-6)


@pytest.mark.parametrize(
    ("rough", "dtype"), [(False, np.float64), (True, np.float64), (False, np.float32)]
)
def test_value_and_gradient_are_always_finite(rough, dtype):
    sizes = np.array([0, 1e-300, 1e-20, 1e-7, 1, 40, 1e3, 1 / np.finfo(dtype).eps])
    bounds, rhos = np.r_[sizes, -sizes], np.array([0, 0.5, 1 - 1e-7, 1 - 1e-12, 1])
    points = np.transpose(list(itertools.product(bounds, bounds, np.r_[rhos, -rhos])))
    value, gradient = evaluate(*points, rough, dtype)
    assert np.isfinite(value).all()
    assert np.isfinite(gradient).all()
    assert (value <= 0).all()
    assert (gradient >= 0).all()


@given(st.floats(-60, 60), st.floats(-60, 60), st.floats(-1, 1))
def test_it_is_symmetric_and_sums_to_its_margin(h, k, rho):
    value, swapped, rest = evaluate([h, k, h], [k, h, -k], [rho, rho, -rho])[0]
    assert_allclose(np.logaddexp(value, rest), special.log_ndtr(h), rtol=2e-15, atol=1e-12)
    if rho > -1:
        assert_allclose(value, swapped, rtol=2e-15, atol=1e-9)


def test_the_public_functions_take_infinite_bounds_and_pass_nan():
    inf, nan, half = np.inf, np.nan, np.log(0.5)
    cases = [
        (inf, 0, 0.5, half),
        (-40, inf, -1, special.log_ndtr(-40)),
        (1e300, 0, 1, half),
        (inf, inf, 1, 0),
        (-inf, 1, 0.5, -inf),
        (-inf, inf, -1, -inf),
        (1, -1, -1, -inf),
        (nan, -inf, 0, nan),
        (0, nan, 0, nan),
        (0, 0, nan, nan),
        (0, 0, 1.5, nan),
    ]
    *points, expected = np.transpose(cases)
    value, gradient = jax.jit(jax.vmap(jax.value_and_grad(jm.bvn_logcdf, (0, 1, 2))))(*points)
    assert_allclose(value, expected, rtol=1e-14, atol=1e-13)
    assert (np.isfinite(gradient) == ~np.isnan(expected)).all()
    assert_allclose(np.array(gradient)[:, 0], [0, np.sqrt(2 / np.pi), 0], rtol=1e-12)


def test_the_public_functions_broadcast_in_the_current_precision():
    with jax.enable_x64(False):
        value = jm.bvn_cdf([[0], [np.inf]], 0, [-1, 0, 0.5])
    assert value.dtype == jnp.float32
    assert_allclose(value, [[0, 1 / 4, 1 / 3], [0.5, 0.5, 0.5]], atol=1e-6)


def test_the_public_functions_refuse_bad_arguments():
    with pytest.raises(jm.ModelError, match=r"between -1 and 1.*1\.5"):
        jm.bvn_cdf(0, 0, [0.2, np.nan, -1.5])
    with pytest.raises(jm.ModelError, match="do not broadcast"):
        jm.bvn_logcdf([0, 1], [0, 1, 2], 0)
