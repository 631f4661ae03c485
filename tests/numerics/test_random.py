"""The samplers' generator: its uniforms are independent, and its other draws are exact."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from jaxmnp.numerics import normal
from jaxmnp.numerics.random import Stream

pytestmark = pytest.mark.usefixtures("x64")
ROOT = Stream.of(np.random.default_rng(0))
# Independent draws exceed this z statistic once in 1.7 million tries.
Z_LIMIT = 5


def forks(draw, count=20_000):
    return np.asarray(jax.jit(jax.vmap(lambda k: draw(ROOT.fork(k))))(jnp.arange(count)))


def test_uniforms_are_independent_within_and_between_forks():
    u = forks(lambda stream: jnp.stack([stream.uniform(4), stream.fork(0).uniform(4)]))
    u = np.hstack([u[1:].reshape(-1, 8), u[:-1, 0]])
    assert stats.kstest(u[:, :8].ravel(), "uniform").pvalue > 0.01
    for i, j in zip(*np.triu_indices(12, 1), strict=True):
        assert stats.chisquare(np.histogram2d(u[:, i], u[:, j], 8)[0].ravel()).pvalue > 1e-4


def transforms(uniforms):
    """With mean 0 and variance 1: the uniforms, their distance from a half, and their low bits."""
    low_bits = uniforms * 2**16 % 1
    return 12**0.5 * (np.stack([uniforms, 2 * np.abs(uniforms - 0.5), low_bits]) - 0.5)


def largest_serial_z(uniforms):
    """Along the first axis, at short lags and at powers of two, where a weak hash would fail."""
    values = transforms(uniforms)
    lags = {*range(1, 17), *(2**k for k in range(len(uniforms).bit_length() - 1))}
    sums = [
        (values[:, lag:] * values[:, :-lag]).reshape(3, -1).sum(axis=1) / uniforms[lag:].size ** 0.5
        for lag in lags
    ]
    return np.abs(sums).max()


def largest_cross_z(uniforms):
    """Between any two rows, at the same counter."""
    values = transforms(uniforms)
    sums = values @ values.swapaxes(1, 2) / uniforms.shape[1] ** 0.5
    return np.abs(np.triu(sums, 1)).max()


def test_a_stream_has_no_serial_correlation():
    assert largest_serial_z(np.asarray(ROOT.uniform(2**20))) < Z_LIMIT


def test_a_cases_draws_have_no_serial_correlation_over_sweeps():
    by_sweep = forks(lambda stream: stream.fork(0).fork(1).uniform(32), count=2**15)
    assert largest_serial_z(by_sweep) < Z_LIMIT


def test_the_streams_of_chains_sweeps_and_steps_are_uncorrelated():
    chains = [ROOT, Stream.of(np.random.default_rng(1)), Stream(np.zeros(2, np.uint32))]
    sweeps = [chain.fork(number) for chain in chains for number in range(3)]
    steps = [sweep.fork(step) for sweep in sweeps for step in range(3)]
    alternatives = [step.fork(j) for step in steps[:9] for j in range(3)]
    streams = chains + sweeps + steps + alternatives
    assert largest_cross_z(np.stack([stream.uniform(2**16) for stream in streams])) < Z_LIMIT


def test_keys_that_differ_in_one_bit_fork_into_uncorrelated_streams():
    bits = np.kron(np.eye(2), 2 ** np.arange(32)[:, None]).astype(np.uint32)
    streams = [Stream(key).fork(0) for key in [ROOT.key, *(ROOT.key ^ bits)]]
    assert largest_cross_z(np.stack([stream.uniform(2**16) for stream in streams])) < Z_LIMIT


def test_those_tests_notice_one_repeated_draw_in_twenty():
    uniforms = np.random.default_rng(0).random((2, 2**16))
    uniforms[1, ::20] = uniforms[0, ::20]
    assert largest_cross_z(uniforms) > Z_LIMIT
    assert largest_serial_z(uniforms.T.ravel()) > Z_LIMIT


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
