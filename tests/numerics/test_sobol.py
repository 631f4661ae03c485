import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.stats import qmc

from jaxmnp.numerics import sobol

# Beyond so many dimensions, the points come from SciPy.
LIMIT = 1 + len(sobol._DIMENSIONS)


@pytest.mark.parametrize("dimension", [1, 2, 5, LIMIT, LIMIT + 1])
@pytest.mark.parametrize(("draws", "doublings"), [(1, 0), (2, 1), (64, 6), (65, 7), (2**16, 16)])
def test_the_points_are_scipys_and_use_the_generator_as_scipy_does(dimension, draws, doublings):
    ours, theirs = np.random.default_rng(draws), np.random.default_rng(draws)
    for _ in range(2):
        table = sobol.table(draws, dimension, ours)
        assert table.dtype == np.uint32
        wanted = qmc.Sobol(dimension, bits=32, rng=theirs).random_base2(doublings)
        assert_array_equal(table / 2**32, wanted)
    assert ours.random() == theirs.random()


def test_scipy_is_asked_only_beyond_the_limit(monkeypatch):
    monkeypatch.delattr(qmc, "Sobol")
    assert sobol.table(4, LIMIT, np.random.default_rng(0)).shape == (4, LIMIT)
    with pytest.raises(AttributeError, match="Sobol"):
        sobol.table(4, LIMIT + 1, np.random.default_rng(0))
