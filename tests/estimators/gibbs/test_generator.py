"""The sampler's own random number generator, against `jax.random` in its place."""

import numpy as np
import pytest

import jaxmnp as jm
from benchmarks.gibbs import JaxStream
from jaxmnp.estimators.gibbs import setup
from tests import exact


@pytest.mark.slow
@pytest.mark.optimized
def test_jax_random_gives_the_same_posterior(monkeypatch):
    def fit():
        return jm.fit(exact.MODEL, exact.read(exact.frame()), jm.Gibbs(draws=5000), progress=False)

    ours = fit()
    monkeypatch.setattr(setup, "Stream", JaxStream)
    theirs = fit()
    assert not np.allclose(ours.draws["x"], theirs.draws["x"])
    error = np.hypot(ours.diagnostics["mcse"], theirs.diagnostics["mcse"])
    assert (error < 0.05 * ours.bse).all()
    assert (np.abs(ours.params - theirs.params) < 3.5 * error).all()
    np.testing.assert_allclose(ours.bse, theirs.bse, rtol=0.08)
    ends = (ours.conf_int(0.1) - theirs.conf_int(0.1)).div(ours.bse, axis=0)
    np.testing.assert_allclose(ends, 0, atol=0.2)
