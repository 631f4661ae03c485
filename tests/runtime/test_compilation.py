import os
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxmnp.runtime import compilation


@pytest.mark.parametrize("use", ["hot", "warm", "cold"])
def test_an_option_that_xla_has_dropped_is_left_out(use, monkeypatch):
    monkeypatch.setitem(compilation._CPU_OPTIONS[use], "xla_cpu_option_of_another_version", True)
    x = np.linspace(-1, 1, 5)
    assert_allclose(compilation.compiled(jnp.tanh, use)(x), np.tanh(x), rtol=1e-6)


@pytest.mark.skipif(sys.platform != "linux", reason="the limit on memory maps is Linux's")
def test_compiled_code_is_dropped_only_near_the_limit(monkeypatch):
    calls = []
    monkeypatch.setattr(jax, "clear_caches", lambda: calls.append(True))
    monkeypatch.setattr(compilation, "_FUNCTIONS", set())
    for share, dropped in [(1, False), (0, True)]:
        monkeypatch.setattr(compilation, "_MAP_SHARE", share)
        compilation.make_room_for_code()
        assert bool(calls) == dropped


def test_only_xlas_lines_about_tuning_hints_are_held_back(capfd):
    with compilation._without_false_alarm():
        os.write(2, b"Target machine feature +prefer-no-gather is not supported\nA real fault\n")
    assert capfd.readouterr().err == "A real fault\n"
