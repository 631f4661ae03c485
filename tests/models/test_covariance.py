import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxmnp as jm
from jaxmnp.models.kernel import Normal
from jaxmnp.models.parameter_blocks import Pilot
from jaxmnp.models.parameterization import Parameterization
from jaxmnp.models.specification import Specification

LEVELS = np.array([[2.0, 0.5, 0], [0.5, 1, 0.2], [0, 0.2, 3]])
NO_COEFFICIENTS = Pilot(np.zeros(0), np.zeros((0, 0)), np.zeros(0), unexplained=None)
constrain = jax.jit(lambda parameterization, theta: parameterization(theta).covariance)


def specification(structure, alternatives="abcd", base=0):
    return Specification(tuple(alternatives), base, (), Normal(structure))


def test_parameter_names():
    full = ("cov.a.c", "cov.a.d", "cov.c.c", "cov.c.d", "cov.d.d")
    assert specification(jm.Full(), base=1).names == full
    assert specification(jm.Diagonal()).names == ("cov.b.c", "cov.c.c", "cov.d.d")
    assert specification(jm.Independent()).names == ()
    assert specification(jm.Full(), "ab").names == specification(jm.Diagonal(), "ab").names == ()


@pytest.mark.parametrize(
    ("structure", "fixed"),
    [
        (jm.Full(), {}),
        (jm.Full(), {"cov.d.c": -0.7}),
        (jm.Full(), {"cov.b.c": 3.0, "cov.d.d": 400.0}),
        (jm.Full(), {"cov.c.c": 1.0, "cov.d.d": 0.5}),
        (jm.Diagonal(), {}),
        (jm.Diagonal(), {"cov.c.c": 0.1}),
        (jm.Diagonal(), {"cov.b.c": 0.9}),
    ],
)
@settings(max_examples=15)
@given(seed=st.integers(0, 2**32))
def test_any_theta_gives_a_valid_covariance_that_maps_back(structure, fixed, seed):
    spec = specification(structure)
    fixed_values = spec.read(fixed, "fixed")
    parameterization = Parameterization.build(spec, fixed_values, NO_COEFFICIENTS)
    theta = np.random.default_rng(seed).normal(size=np.isnan(fixed_values).sum())
    with jax.enable_x64(True):
        matrix = np.asarray(constrain(parameterization, theta))[1:, 1:]
        again = np.asarray(
            constrain(
                parameterization, parameterization.invert(spec, matrix[tuple(spec.entries.T)])
            )
        )[1:, 1:]
    entries = matrix[tuple(spec.entries.T)]
    assert matrix[0, 0] == 1
    assert np.linalg.eigvalsh(matrix)[0] > 0
    assert_allclose(spec.covariance(entries), matrix, atol=1e-12)
    assert (entries == fixed_values)[~np.isnan(fixed_values)].all()
    assert_allclose(again, matrix, atol=1e-7)


def test_entries_that_force_another_to_be_large_are_completed():
    spec = specification(jm.Full())
    given = spec.read({"cov.b.c": 0.99, "cov.b.d": 0.99, "cov.c.c": 1, "cov.d.d": 1}, "fixed")
    assert 2 * 0.99**2 - 1 < spec.covariance(spec.complete(given, "fixed"))[1, 2] < 1


def test_fixed_takes_levels_or_differences_by_position_or_label():
    # From base b: var(a - b) = 2, cov(a - b, c - b) = 0.3 and var(c - b) = 3.6.
    differences = np.array([[2, 0.3], [0.3, 3.6]])
    forms = [
        LEVELS,
        7 * differences,
        pd.DataFrame(LEVELS, list("abc"), list("abc")).loc[list("cab"), list("bca")],
        pd.DataFrame(differences[::-1, ::-1], list("ca"), list("ca")),
    ]
    for form in forms:
        assert_allclose(specification(jm.Fixed(form), "abc", 1).default_covariance, differences / 2)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([1, 2], "square matrix"),
        ([[1, np.nan], [np.nan, 1]], "finite"),
        ([[1, 2], [2, 1]], "positive definite"),
        ([[1, 0], [0.5, 1]], "symmetric"),
        (np.eye(5), "3 alternatives"),
        (np.ones((3, 3)), "no variance"),
        (pd.DataFrame(np.eye(2), list("ab"), list("ab")), "must be for b, c"),
    ],
)
def test_bad_fixed_matrices(matrix, message):
    with pytest.raises(jm.ModelError, match=message):
        _ = specification(jm.Fixed(matrix), "abc").default_covariance


@pytest.mark.parametrize(
    ("structure", "params", "message"),
    [
        (jm.Full(), {"cov.b.b": 2}, "first difference has variance 1"),
        (jm.Full(), {"cov.b.cc": 0}, "Did you mean 'cov.b.c'"),
        (jm.Full(), {"cov.b.c": "high"}, "finite number"),
        (jm.Full(), {"cov.b.c": 2, "cov.c.c": 1}, "not positive definite"),
        (jm.Full(), [0.5], "must map names to numbers"),
        (jm.Diagonal(), {"cov.b.c": -0.1}, "negative variance"),
        (jm.Independent(), {"cov.b.c": 0}, "not free"),
    ],
)
def test_bad_values(structure, params, message):
    spec = specification(structure)
    with pytest.raises(jm.ModelError, match=message):
        spec.complete(spec.read(params, "fixed"), "fixed")


def test_a_class_is_not_a_covariance():
    with pytest.raises(jm.ModelError, match=r"Full\(\).*the class Diagonal"):
        jm.Probit("x", covariance=jm.Diagonal)
