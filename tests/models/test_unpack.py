"""A `Utility`'s parameters, put together again under JAX's transformations."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmnp as jm

NETWORK = eqx.nn.Linear(2, 1, key=jax.random.key(0))
UTILITY = jm.Utility(lambda p, c: 0, start={"power": 0.5, "network": NETWORK}, columns=["x"])
# In another order than the utility's, and with a coefficient of the formula.
NAMES = ("network.bias[0]", "cost", "network.weight[0,1]", "power", "network.weight[0,0]")


@pytest.mark.parametrize(
    "unpack",
    [
        lambda vector: UTILITY.unpack(dict(zip(NAMES, vector, strict=True))),
        lambda vector: UTILITY.unpack(vector, names=NAMES),
    ],
)
def test_it_has_a_gradient_under_jit_and_vmap(unpack):
    def function(vector):
        params = unpack(vector)
        return params["network"](jnp.array([2.0, 3.0]))[0] + params["power"] ** 2

    gradients = jax.jit(jax.vmap(jax.grad(function)))(np.arange(10.0).reshape(2, 5))
    assert_allclose(gradients, [[1, 0, 3, 6, 2], [1, 0, 3, 16, 2]])


def test_with_names_the_program_does_not_grow_with_the_weights():
    utility = jm.Utility(lambda p, c: 0, start={"b": np.zeros(1000)}, columns=["x"])
    gradient = jax.grad(lambda vector: utility.unpack(vector, names=utility.names)["b"].sum())
    assert len(jax.make_jaxpr(gradient)(np.zeros(1000)).eqns) < 30


def test_a_vector_needs_its_names():
    with pytest.raises(jm.ModelError, match=r"names=loglik\.names"):
        UTILITY.unpack(np.zeros(5))
    with pytest.raises(jm.ModelError, match="a plain vector of 5 values"):
        UTILITY.unpack(np.zeros(4), names=NAMES)
    with pytest.raises(jm.ModelError, match=r"no value for 'network\.weight\[0,0\]'"):
        UTILITY.unpack(np.zeros(4), names=NAMES[:4])
