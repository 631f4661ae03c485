import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jaxmnp.numerics.qmc import KINDS, make_points

pytestmark = pytest.mark.usefixtures("x64")


def uniforms(kind, draws, cases, dtype=jnp.float64):
    points = make_points(kind, 3, draws, np.random.default_rng(0))
    rows = points.table.swapaxes(0, 1).reshape(3, -1)[:, :draws]
    shifts = points.shifts(jnp.arange(cases))
    return np.stack([points.uniform(rows[k], shifts[k], dtype) for k in range(3)])


@pytest.mark.parametrize("kind", KINDS)
def test_a_point_is_uniform_and_independent_across_cases_and_dimensions(kind):
    first = uniforms(kind, 5, 20_000)[:, 0]
    assert min(stats.kstest(row, "uniform").pvalue for row in first) > 1e-3
    correlations = np.corrcoef([*first[:, :-1], *first[:, 1:]])
    assert_allclose(correlations, np.eye(6), atol=0.03)


def test_every_case_keeps_sobol_points_stratified():
    u = uniforms("sobol", 64, 10)
    assert (np.sort((u * 64).astype(int), axis=1) == np.arange(64)[:, None]).all()
    cells = (u[0] * 8).astype(int) * 8 + (u[1] * 8).astype(int)
    assert (np.sort(cells, axis=0) == np.arange(64)[:, None]).all()


def test_every_case_keeps_antithetic_pairs():
    u = uniforms("antithetic", 10, 7)
    assert_allclose(u[:, ::2] + u[:, 1::2], 1, rtol=0, atol=1e-15)


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.float64])
def test_the_extreme_points_stay_inside_the_unit_interval(dtype):
    points = make_points("sobol", 1, 1, np.random.default_rng(0))
    u = points.uniform(jnp.array([0, 2**32 - 1], jnp.uint32), jnp.zeros(1, jnp.uint32), dtype)
    assert u.dtype == dtype
    assert 0 < u[0, 0] < 1e-6
    assert 1 - 1e-6 < u[1, 0] < 1
