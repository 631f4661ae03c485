from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import stats

from jaxmnp.numerics import lattice
from jaxmnp.numerics.qmc import lattice_points, make_points

pytestmark = pytest.mark.usefixtures("x64")

CASES = 4000


def uniforms(points, draws):
    """By dimension, draw and case."""
    rows = np.asarray(points.table).swapaxes(0, 1).reshape(len(points.salt), -1)[:, :draws]
    shifts = np.asarray(points.shifts(jnp.arange(CASES)))
    return np.stack([points.uniform(*each, jnp.float64) for each in zip(rows, shifts, strict=True)])


def shifted_lattice(draws, dimension=3):
    return uniforms(lattice_points(dimension, draws, np.random.default_rng(0), 64), draws)


@pytest.mark.parametrize("doublings", [0, 1, 5, 10, 14])
def test_the_first_power_of_two_of_the_points_are_the_multiples_of_one_vector(doublings):
    count = 2**doublings
    table = lattice.table(count, lattice.MOST_DIMENSIONS)
    assert_array_equal(table, lattice.table(2**14 + 3, lattice.MOST_DIMENSIONS)[:count])
    points = table[np.argsort(table[:, 0])] / 2**32
    multiples = np.outer(np.arange(count), lattice._VECTOR) % count / count
    assert_array_equal(points, multiples)
    # Every coordinate takes each of its values once.
    assert (np.sort(points, axis=0) * count == np.arange(count)[:, None]).all()


def test_every_case_keeps_the_lattice():
    u = shifted_lattice(64)
    moved = u - u[:, :1] - (lattice.table(64, 3).T / 2**32)[..., None]
    assert abs(moved - moved.round()).max() < 1e-9


@pytest.mark.parametrize("draws", [1, 40, 64])
def test_a_shifted_lattice_is_unbiased_for_any_number_of_draws(draws):
    u = shifted_lattice(draws)
    assert min(stats.kstest(row, "uniform").pvalue for row in u[:, -1]) > 1e-3
    # This function is neither smooth nor periodic. Its mean is the volume of a simplex.
    means = (u.sum(axis=0) < 1).mean(axis=0)
    assert abs(means.mean() - 1 / 6) < 3 * stats.sem(means)


def test_a_lattice_has_less_error_than_sobol_points_for_a_smooth_periodic_function():
    def error(u):
        return np.sqrt(np.mean(((6 * u * (1 - u)).prod(axis=0).mean(axis=0) - 1) ** 2))

    sobol = [make_points("sobol", 3, 64, np.random.default_rng(seed)) for seed in range(8)]
    assert error(shifted_lattice(64)) < 0.8 * np.mean([error(uniforms(each, 64)) for each in sobol])


def test_sobol_points_are_the_same_when_marked_as_no_lattice():
    points = make_points("sobol", 3, 64, np.random.default_rng(0))
    marked = replace(points, is_lattice=np.bool_(False))
    assert_array_equal(uniforms(marked, 64), uniforms(points, 64))
