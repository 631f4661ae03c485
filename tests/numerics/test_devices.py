import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxmnp.numerics import devices


@pytest.mark.parametrize("use", ["hot", "warm", "cold"])
def test_an_option_that_xla_has_dropped_is_left_out(use, monkeypatch):
    monkeypatch.setitem(devices._CPU_OPTIONS[use], "xla_cpu_option_of_another_version", True)
    x = np.linspace(-1, 1, 5)
    assert_allclose(devices.compiled(jnp.tanh, use)(x), np.tanh(x), rtol=1e-6)
