import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from jaxmnp.numerics import normal
from jaxmnp.numerics.random import Stream

pytestmark = pytest.mark.usefixtures("x64")
ROOT = Stream.of(np.random.default_rng(0))


def forks(draw, count=20_000):
    return np.asarray(jax.jit(jax.vmap(lambda k: draw(ROOT.fork(k))))(jnp.arange(count)))


def test_uniforms_are_independent_within_and_between_forks():
    u = forks(lambda stream: jnp.stack([stream.uniform(4), stream.fork(0).uniform(4)]))
    u = np.hstack([u[1:].reshape(-1, 8), u[:-1, 0]])
    assert stats.kstest(u[:, :8].ravel(), "uniform").pvalue > 0.01
    for i, j in zip(*np.triu_indices(12, 1), strict=True):
        assert stats.chisquare(np.histogram2d(u[:, i], u[:, j], 8)[0].ravel()).pvalue > 1e-4


def test_chi_squares():
    df = jnp.array([2, 3.5, 40, 1e6])
    for column, n in zip(forks(lambda stream: stream.chi_square(df)).T, df, strict=True):
        assert stats.kstest(column, stats.chi2(float(n)).cdf).pvalue > 0.005


def test_inverse_wisharts():
    scale = np.array([[2, 0.7, -0.3], [0.7, 1, 0.2], [-0.3, 0.2, 3]])
    ours = forks(lambda stream: stream.inverse_wishart(4.0, jnp.asarray(scale)))
    theirs = stats.invwishart.rvs(4, scale, len(ours), random_state=1)
    for i, j in zip(*np.triu_indices(3), strict=True):
        assert stats.ks_2samp(ours[:, i, j], theirs[:, i, j]).pvalue > 0.002


@pytest.mark.parametrize("b", [40, 3, 0, -8, -40, -149, -151, -1e3, -1e4])
def test_a_truncated_draw_is_the_quantile_however_far_out(b):
    u = np.array([1e-9, 0.01, 0.5, 0.99, 1 - 1e-6])
    z = np.asarray(normal.truncated(jnp.full(5, float(b)), jnp.asarray(u)))
    np.testing.assert_allclose(np.exp(special.log_ndtr(z) - special.log_ndtr(b)), u, rtol=1e-6)
