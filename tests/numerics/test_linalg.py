import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxmnp.numerics import linalg

cholesky, solve = jax.jit(linalg.cholesky), jax.jit(linalg.solve)


@settings(max_examples=20)
@given(st.integers(0, 2**32), st.sampled_from([1, 6]))
def test_cholesky_and_solve_match_numpy(seed, size):
    rng = np.random.default_rng(seed)
    wide = rng.normal(size=(4, size, size + 2))
    matrices, vectors = wide @ wide.swapaxes(1, 2), rng.normal(size=(4, size))
    with jax.enable_x64(True):
        triangle, scales = map(np.asarray, cholesky(np.moveaxis(matrices, 0, -1)))
        solution = np.asarray(solve(np.moveaxis(matrices, 0, -1), vectors.T))
    factor = scales.T[:, :, None] * (np.eye(size) + np.moveaxis(triangle, -1, 0))
    assert_allclose(factor, np.linalg.cholesky(matrices), atol=1e-10)
    assert_allclose(solution.T, np.linalg.solve(matrices, vectors[..., None])[..., 0], rtol=1e-8)


@pytest.mark.usefixtures("x64")
def test_a_singular_matrix_gets_a_tiny_positive_pivot():
    triangle, scales = cholesky(np.ones((3, 3, 1)))
    assert np.isfinite(triangle).all()
    assert ((scales[1:] > 0) & (scales[1:] < 1e-7)).all()
