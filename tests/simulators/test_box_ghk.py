"""Normal probabilities of boxes, and keys as seeds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxmnp as jm
from tests import exact

INF = np.inf
LOADINGS = np.array([0.9, -0.6, 0.7, 0.3])
COVARIANCE = np.outer(LOADINGS, LOADINGS) + np.diag(1 - LOADINGS**2)
# Each is the lower bounds, and then the upper. All can be held exactly in float32.
BOXES = np.array(
    [
        [[-1, -1, -1, -1], [1, 1, 1, 1]],
        [[-INF, 0.5, -INF, -2], [0.25, INF, INF, 1]],
        [[12, 10, 11, 9], [INF, INF, INF, INF]],
        [[-31, -31, -31, -31], [-30, -30, -30, -30]],
        [[20, -INF, -21, -1], [21, -15, -20, 1]],
        [[0.5, -1, 3, -8], [0.5 + 2**-20, -1 + 2**-16, 4, -8 + 2**-12]],
        [[25, -1, -1e30, 0], [25 + 2**-14, 1e30, 1, 0.25]],
    ]
)


def one_factor(lower, upper, loadings=LOADINGS):
    """Given the factor the variables are independent, which leaves one integral."""
    z, step = np.linspace(-70, 70, 7001, retstep=True)
    scale = np.sqrt(1 - loadings**2)[:, None]
    a, b = (
        (np.clip(x, -1e3, 1e3)[:, None] - loadings[:, None] * z) / scale for x in (lower, upper)
    )
    a, b = np.where(a + b > 0, (-b, -a), (a, b))
    logs = special.log_ndtr(b) + np.log(-np.expm1(special.log_ndtr(a) - special.log_ndtr(b)))
    return special.logsumexp(logs.sum(axis=0) + stats.norm.logpdf(z)) + np.log(step)


def log_box(lower, upper, covariance, simulator=None):
    return jm.mvn_logcdf(upper, covariance, simulator, lower=lower)


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_values_and_gradients_hold_in_the_tails_and_for_narrow_boxes(precision):
    def of_loadings(lower, upper, loadings):
        covariance = jnp.outer(loadings, loadings) + jnp.diag(1 - loadings**2)
        return log_box(lower, upper, covariance)

    with jax.enable_x64(precision == "float64"):
        function = jax.jit(jax.vmap(jax.value_and_grad(of_loadings, (0, 1, 2)), (0, 0, None)))
        values, gradients = jax.tree.map(np.asarray, function(BOXES[:, 0], BOXES[:, 1], LOADINGS))
    assert values.dtype == precision
    for box, value, *slopes in zip(BOXES, values, *gradients, strict=True):
        assert_allclose(value, one_factor(*box), rtol=1e-6, atol=3e-4)
        steps = 1e-3 * np.minimum(box[1] - box[0], 0.1)

        def moved(x, box=box, steps=steps):
            return one_factor(*(box + x[:8].reshape(2, 4) * steps), LOADINGS + 1e-5 * x[8:])

        wanted = exact.jacobian(moved, np.zeros(12), 1) / np.r_[steps, steps, [1e-5] * 4]
        assert_allclose(np.concatenate(slopes), wanted, rtol=3e-3, atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"ordering": False, "tilting": False}])
def test_derivatives_are_those_of_the_simulated_value(options, x64):
    """Few draws, so that they would differ from those of the exact value."""
    rng = np.random.default_rng(0)
    point = np.r_[-1, -2, 0.5, 2.0, 1, 0.3, rng.normal(size=12)]

    @jax.jit
    def value(x):
        factor = x[6:].reshape(3, 4)
        return log_box(x[:3], x[3:6] + np.array([0, INF, 1]), factor @ factor.T, simulator)

    simulator = jm.GHK(draws=5, **options)
    gradient = jax.jit(jax.grad(value))
    assert_allclose(gradient(point), exact.jacobian(value, point, 1e-5), atol=1e-5)
    if options:
        assert_allclose(jax.hessian(value)(point), exact.jacobian(gradient, point, 1e-5), atol=1e-4)


@pytest.mark.slow
def test_it_agrees_with_scipy_and_is_steady_for_any_covariance(x64):
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(60, 5, 6))
    covariances = factors @ factors.mT / 6
    # The later boxes lie ever further out, where a failed tilt would show as noise.
    lower = rng.normal(size=(60, 5)) * np.geomspace(0.3, 20, 60)[:, None] - 1
    upper = lower + rng.exponential(3, size=(60, 5))
    simulator = jm.GHK(draws=1024)
    found = [jm.mvn_logcdf(upper, covariances, simulator, lower=lower, seed=s) for s in range(4)]
    assert np.std(found, axis=0).max() < 0.01
    for k in range(5):
        wanted = stats.multivariate_normal.cdf(
            upper[k], cov=covariances[k], lower_limit=lower[k], abseps=1e-6, rng=0
        )
        assert_allclose(np.exp(found[0][k]), wanted, rtol=0.005, atol=2e-6)


@pytest.mark.slow
def test_empty_whole_undefined_and_singular_boxes(x64):
    lower = np.array([[0, 1], [0, 2], [INF, 0], [-INF, 0], [-INF, -INF], [np.nan, 0], [-1, -2]])
    upper = np.array([[1, 1], [1, 1], [INF, 1], [-INF, 1], [INF, INF], [1, 1], [2, 0.5]])
    covariances = np.array([np.eye(2)] * 6 + [np.ones((2, 2))])

    def probability(lower, upper, covariance):
        return jm.mvn_cdf(upper + 3, covariance, lower=lower + 3, mean=3)

    function = jax.jit(jax.vmap(jax.value_and_grad(probability, (0, 1, 2))))
    values, gradients = function(lower, upper, covariances)
    same = special.ndtr(0.5) - special.ndtr(-1)
    assert_allclose(values, [0, 0, 0, 0, 1, np.nan, same], atol=5e-4)
    assert all(np.abs(gradient[:5]).max() < 1e-100 for gradient in gradients)
    one = jm.mvn_cdf([[1.0], [3.0]], [[4.0]], lower=-2)
    assert_allclose(one, special.ndtr([0.5, 1.5]) - special.ndtr(-1))


def test_bounds_and_seeds_of_the_wrong_shape_are_refused():
    with pytest.raises(jm.ModelError, match="do not broadcast"):
        jm.mvn_cdf(np.ones(2), np.eye(2), lower=np.zeros(3))
    with pytest.raises(jm.ModelError, match="have 3 variables"):
        jm.mvn_cdf(np.ones(1), np.eye(1), lower=np.zeros(3))
    for seed in (np.zeros((3, 2), np.uint32), "1", 1.5, -1):
        with pytest.raises(jm.ModelError, match="seed="):
            jm.mvn_cdf(np.ones(2), np.eye(2), seed=seed)


@pytest.mark.slow
@pytest.mark.parametrize("lower", [None, -1.0])
def test_keys_give_independent_unbiased_values(lower, x64):
    def probability(key):
        return jm.mvn_cdf(np.ones(4), COVARIANCE, jm.GHK(draws=4), lower=lower, seed=key)

    keys = jax.random.split(jax.random.key(0), 2000)
    values = np.asarray(jax.jit(jax.vmap(probability))(keys))
    wanted = np.exp(one_factor(np.full(4, lower or -INF), np.ones(4)))
    assert len(np.unique(values)) == len(keys)
    assert abs(values.mean() - wanted) < 4 * values.std() / len(keys) ** 0.5
    assert_allclose([probability(keys[1]), probability(jax.random.key_data(keys[1]))], values[1])
