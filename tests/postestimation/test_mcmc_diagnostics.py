"""The diagnostics against ArviZ, and against closed forms for autoregressions."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxmnp import ModelError
from jaxmnp.postestimation.mcmc_diagnostics import (
    autocorrelation,
    ess_bulk,
    ess_tail,
    mcse_mean,
    rhat,
)

STATISTICS = [rhat, ess_bulk, ess_tail, mcse_mean]
TAILS = (0.05, 0.95)


def autoregression(rho, chains, length, seed=0):
    """Stationary chains of variance 1, with a parameter for each of `rho`."""
    rho = np.array(rho)
    draws = np.random.default_rng(seed).standard_normal((chains, length, len(rho)))
    for t in range(1, length):
        draws[:, t] = rho * draws[:, t - 1] + np.sqrt(1 - rho**2) * draws[:, t]
    return draws


@pytest.fixture(scope="module")
def arviz():
    with warnings.catch_warnings():
        # Version 0.23 announces its successor once a day.
        warnings.simplefilter("ignore")
        return pytest.importorskip("arviz")


@pytest.mark.parametrize("shape", [(4, 500), (3, 101), (2, 14), (2, 5), (1, 200)])
def test_agrees_with_arviz(arviz, shape):
    draws = autoregression([-0.8, 0, 0.5, 0.9, 0.999, 0.3, 0.3, 0.3], *shape)
    draws[..., 5] = np.exp(3 * draws[..., 5])
    draws[..., 6] = np.round(4 * draws[..., 6])
    draws[0, :, 7] += 2
    columns = np.moveaxis(draws, 2, 0)
    assert_allclose(ess_bulk(draws), [arviz.ess(c, method="bulk") for c in columns])
    assert_allclose(ess_tail(draws), [arviz.ess(c, method="tail", prob=TAILS) for c in columns])
    assert_allclose(mcse_mean(draws), np.ravel([arviz.mcse(c, method="mean") for c in columns]))
    if shape[0] > 1:
        assert_allclose(rhat(draws), [arviz.rhat(c, method="rank") for c in columns])


def test_autoregressions_have_their_closed_forms():
    rho = np.array([-0.3, 0, 0.5, 0.8])
    draws = autoregression(rho, 4, 20_000)
    effective = 80_000 * (1 - rho) / (1 + rho)
    assert_allclose(ess_bulk(draws), effective, rtol=0.08)
    assert_allclose(mcse_mean(draws), effective**-0.5, rtol=0.04)
    assert_allclose(ess_tail(draws)[1], 80_000, rtol=0.05)
    assert_allclose(rhat(draws), 1, atol=0.002)
    assert_allclose(autocorrelation(draws, 5), rho ** np.arange(6)[:, None], atol=0.02)


def test_autocorrelation_is_the_direct_sum_and_ends_with_the_chain():
    draws = autoregression([0.5], 1, 6)
    centred = draws.ravel() - draws.mean()
    direct = np.correlate(centred, centred, "full")[5:] / (centred @ centred)
    assert_allclose(autocorrelation(draws, 7)[:, 0], [*direct, np.nan, np.nan])


def test_rhat_sees_a_shift_a_spread_and_a_trend_in_one_chain():
    draws = autoregression([0, 0, 0], 4, 1000)
    draws[0, :, 0] += 1
    draws[0, :, 1] *= 3
    draws[0, :, 2] += np.linspace(-2, 2, 1000)
    assert (rhat(draws) > 1.05).all()
    assert list(rhat(draws[:1]) > 1.05) == [False, False, True]


@pytest.mark.parametrize("statistic", [*STATISTICS, lambda draws: autocorrelation(draws, 2).T])
def test_what_is_undefined_is_nan_and_leaves_the_rest_alone(statistic):
    draws = autoregression([0.5] * 4, 2, 50)
    draws[..., 0] = 0.1
    draws[1, 3, 1:3] = np.nan, np.inf
    found = statistic(draws)
    assert np.isnan(found[:3]).all()
    assert np.isfinite(found[3]).all()
    assert_allclose(found[3:], statistic(draws[..., 3:]))
    for length in 0, 3:
        assert np.isnan(statistic(draws[:, :length])).all()
    assert len(statistic(draws[..., :0])) == 0


@pytest.mark.parametrize("chains", [2, 3, 4])
def test_chains_stuck_apart_have_not_mixed(chains):
    draws = np.broadcast_to(0.1 * np.arange(1, chains + 1)[:, None, None], (chains, 100, 1))
    assert rhat(draws) == np.inf
    assert ess_bulk(draws) < 2 * chains
    assert ess_tail(draws) < 2 * chains
    assert np.isnan(autocorrelation(draws, 1)).all()


def test_mistakes_are_refused():
    with pytest.raises(ModelError, match=r"shape \(chain, draw, parameter\)"):
        rhat(np.zeros((4, 100)))
    with pytest.raises(ModelError, match="lags="):
        autocorrelation(np.zeros((4, 100, 1)), -1)
