import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from jaxmnp.numerics import small_matrices

pytestmark = pytest.mark.usefixtures("x64", "accelerator")


def factorizations(matrix, right):
    factor = small_matrices.cholesky(matrix)
    return (
        factor,
        small_matrices.solve_lower(factor, right),
        small_matrices.solve_transposed(factor, right[:, 0]),
        small_matrices.inverse(matrix),
    )


@pytest.mark.parametrize(("size", "by_library"), [(1, False), (16, False), (17, True)])
def test_they_match_scipy_on_both_sides_of_the_largest_written_out(size, by_library):
    rng = np.random.default_rng(size)
    root = rng.normal(size=(size, size + 3))
    matrix = root @ root.T
    right = rng.normal(size=(size, 2))
    factor = linalg.cholesky(matrix, lower=True)
    wanted = (
        factor,
        linalg.solve(factor, right),
        linalg.solve(factor.T, right[:, 0]),
        linalg.inv(matrix),
    )
    lowered = jax.jit(factorizations).lower(matrix, right)
    assert ("custom_call" in lowered.as_text()) == by_library
    for found, expected in zip(lowered.compile()(matrix, right), wanted, strict=True):
        assert_allclose(found, expected, atol=1e-10)


def test_an_indefinite_matrix_gives_nan():
    assert np.isnan(small_matrices.cholesky(np.array([[1.0, 2.0], [2.0, 1.0]]))).any()
