"""EM's steps, against direct maximization and the exact likelihood."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxmnp as jm
from jaxmnp.estimators.mcem import expansion, steps
from jaxmnp.estimators.mcem.run import Run, Window
from jaxmnp.estimators.problem import prepare
from jaxmnp.runtime.progress import Progress
from tests import datasets, exact

pytestmark = pytest.mark.usefixtures("x64")
slow = pytest.mark.slow

SAMPLE = np.array([[1.7, 0.5, 0.9], [0.5, 2.2, 0.4], [0.9, 0.4, 1.6]])
# Under Diagonal(), this one's best fit gives the base no variance.
OPPOSED = np.array([[1.2, -0.2, -0.1], [-0.2, 2.0, 0.1], [-0.1, 0.1, 0.9]])


def run_of(problem, draws, accelerated=True):
    return Run(problem, draws, accelerated, np.random.default_rng(0))


def misfit(matrix, sample):
    if np.linalg.eigvalsh(matrix)[0] <= 0:
        return 1e9
    return np.linalg.slogdet(matrix)[1] + np.trace(np.linalg.solve(matrix, sample))


@pytest.mark.parametrize(
    ("covariance", "fixed", "sample", "expanded"),
    [
        (jm.Full(), {}, SAMPLE, False),
        (jm.Full(), {}, SAMPLE, True),
        pytest.param(jm.Diagonal(), {}, SAMPLE, True, marks=slow),
        pytest.param(jm.Diagonal(), {}, SAMPLE, False, marks=slow),
        pytest.param(jm.Diagonal(), {}, OPPOSED, False, marks=slow),
        pytest.param(
            jm.Full(), {"cov.train.bus": 0.1, "cov.car.car": 1.2}, SAMPLE, True, marks=slow
        ),
        pytest.param(jm.Independent(), {}, SAMPLE, True, marks=slow),
    ],
)
def test_the_step_for_the_errors_finds_the_best_fit(covariance, fixed, sample, expanded):
    model = jm.Probit("gcost", covariance=covariance)
    problem = prepare(model, datasets.travelmode()[1], fixed=fixed)
    run = run_of(problem, 1, expanded)
    specification = problem.specification

    @jax.jit
    def update(model, old):
        if expanded:
            return expansion.update_covariance_and_scale(model, old, jnp.asarray(sample))
        return steps.update_covariance(model, old, jnp.asarray(sample)), 1.0

    iterate = run.history.state.parameters
    for _ in range(30):
        new, scale = update(run.model, iterate.covariance)
        iterate = iterate._replace(covariance=new)

    start = specification.complete(problem.fixed, "fixed")
    free = np.isnan(problem.fixed) & ~np.isnan(start)

    def matrix(x):
        params = start.copy()
        params[free] = x[1:]
        return specification.covariance(params) * (x[0] if expanded else 1)

    bounds = [(1e-4 if covariance == jm.Diagonal() else None, None)] * (1 + free.sum())
    best = optimize.minimize(
        lambda x: misfit(matrix(x), sample),
        [1, *start[free]],
        method="SLSQP",
        bounds=bounds,
        tol=1e-14,
    )
    assert_allclose(scale**2 * run.model.covariance(iterate), matrix(best.x), atol=1e-4)


@pytest.mark.parametrize("accelerated", [True, pytest.param(False, marks=slow)])
@pytest.mark.optimized
def test_the_exact_maximum_is_a_fixed_point(accelerated):
    table = exact.frame()
    maximum, _, _, inverse = exact.maximize(table, table["w"].to_numpy()[::3])
    start = dict(zip(exact.TRUTH.index, maximum, strict=True))
    run = run_of(prepare(exact.MODEL, exact.read(table, weight="w"), start), 500, accelerated)
    run.advance(150, Progress(False))
    assert_allclose((run.later_iterates().mean - maximum) / np.sqrt(np.diag(inverse)), 0, atol=0.06)


@pytest.mark.optimized
def test_iterations_raise_the_exact_likelihood():
    table = exact.frame()
    run = run_of(prepare(exact.MODEL, exact.read(table), {"x": 0.5, "cov.b.c": -0.5}), 2000)
    run.advance(8, Progress(False))
    values = [exact.log_probabilities(table, row).sum() for row in run.path.to_numpy()]
    assert (np.diff(values) > 0).all()


@pytest.mark.optimized
def test_segments_do_not_change_the_path():
    problem = prepare(exact.MODEL, exact.read(exact.frame()))
    whole = run_of(problem, 5)
    parts = run_of(problem, 5)
    whole.advance(300, Progress(False))
    for count in (7, 1, 292):
        parts.advance(count, Progress(False))
    assert whole.path.equals(parts.path)


def test_jitter_leaves_out_a_trend():
    noise = np.random.default_rng(0).normal(size=(4000, 1))
    window = Window(0.1 * noise + np.linspace(0, 5, 4000)[:, None], np.full(4000, 10))
    assert window.jitter == pytest.approx([0.1], rel=0.05)
