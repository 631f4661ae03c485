"""A kernel with a parameter of its own, against a nested logit in NumPy."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.nn import logsumexp
from numpy.testing import assert_allclose

import jaxmnp as jm
from jaxmnp.models.kernel import ClosedForm
from jaxmnp.models.model import KernelModel
from jaxmnp.models.terms.base import Parameter
from jaxmnp.simulators.base import IMPOSSIBLE

pytestmark = pytest.mark.usefixtures("x64")

PEOPLE = 12
OCCASIONS = 3
CASES = PEOPLE * OCCASIONS
RNG = np.random.default_rng(0)
X = RNG.normal(size=(CASES, 4))
CHOSEN = RNG.integers(4, size=CASES)
# Every third case lacks one alternative, which may be the one outside the nest.
AVAILABLE = np.ones((CASES, 4), bool)
AVAILABLE[np.arange(0, CASES, 3), (CHOSEN[::3] + 1) % 4] = False


@dataclass(frozen=True)
class OneNest(ClosedForm):
    """All alternatives but the first share a nest."""

    name = "nested logit"

    def parameters(self, context):
        return (Parameter("lambda", start=1.0),)

    def log_probability(self, occasion):
        (scale,) = occasion.kernel
        utility = jnp.pad(occasion.differences, ((1, 0), (0, 0)))
        available = jnp.append(True, occasion.active)[:, None]
        in_nest = occasion.alternatives[:, None] > 0
        inclusive = logsumexp(jnp.where(available & in_nest, utility / scale, IMPOSSIBLE), axis=0)
        alone = logsumexp(jnp.where(available & ~in_nest, utility, IMPOSSIBLE), axis=0)
        chosen = jnp.where(in_nest[0], (scale - 1) * inclusive, 0)
        return chosen - jnp.logaddexp(scale * inclusive, alone)


def read(**options):
    case, alternative = np.nonzero(AVAILABLE)
    table = pd.DataFrame(
        {
            "case": case,
            "person": case // OCCASIONS,
            "alternative": np.array(list("abcd"))[alternative],
            "y": CHOSEN[case] == alternative,
            "x": X[case, alternative],
        }
    )
    return jm.read_long(
        table,
        case="case",
        alternative="alternative",
        choice="y",
        alternatives=list("abcd"),
        **options,
    )


def nested_logit(coefficient, scale):
    """Each choice's probability: that of its nest, times that of the choice within the nest."""
    alone = np.exp(coefficient * X[:, 0]) * AVAILABLE[:, 0]
    within = np.exp(coefficient * X[:, 1:] / scale) * AVAILABLE[:, 1:]
    total = within.sum(axis=1)
    of_nest = total**scale / (alone + total**scale)
    probabilities = np.column_stack([1 - of_nest, within * (of_nest / total)[:, None]])
    return probabilities[np.arange(CASES), CHOSEN]


def test_probabilities_and_the_slope_in_the_kernels_parameter():
    loglik = jm.likelihood(KernelModel("x | 0", kernel=OneNest()), read())
    assert tuple(loglik.names) == ("x", "lambda")
    theta = loglik.unconstrain({"x": 0.7, "lambda": 0.5})
    assert_allclose(np.exp(loglik.per_case(theta)), nested_logit(0.7, 0.5), rtol=1e-9)

    step = loglik.unconstrain({"x": 0.7, "lambda": 0.5 + 1e-5}) - theta
    change = np.log(nested_logit(0.7, 0.5 + 1e-5) / nested_logit(0.7, 0.5 - 1e-5)).sum() / 2
    assert jax.jit(jax.grad(loglik))(theta) @ step == pytest.approx(change, rel=1e-6)


def test_with_a_random_coefficient_in_a_panel():
    model = KernelModel("x | 0", kernel=OneNest(), random=[jm.RandomCoefficients({"x": "normal"})])
    simulator = jm.LogitKernel(draws=4096, centring=False)
    loglik = jm.likelihood(model, read(panel="person"), simulator)
    assert tuple(loglik.names) == ("x", "lambda", "sd.x")
    theta = loglik.unconstrain({"x": 0.7, "lambda": 0.5, "sd.x": 0.6})

    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    given_node = np.array([nested_logit(0.7 + 0.6 * node, 0.5) for node in nodes])
    expected = weights @ given_node.reshape(-1, PEOPLE, OCCASIONS).prod(axis=2) / weights.sum()
    assert_allclose(np.exp(loglik.per_case(theta)), expected, rtol=5e-3)
