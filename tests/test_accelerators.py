"""An accelerator's path through the code, run on the CPU. It shows the work's shape, not its time.

JAX keeps what it has traced by shape, so the data here have sizes that no other test uses.
"""

import re

import jax
import numpy as np
import pytest
from jax.extend import core
from numpy.testing import assert_allclose

import jaxmnp as jm
from jaxmnp.engine import scorer, scores
from jaxmnp.estimators.gibbs import acceleration, chains, setup
from jaxmnp.estimators.maximize.objective import Objective
from jaxmnp.estimators.mcem import expansion
from jaxmnp.estimators.mcem.run import Run
from jaxmnp.estimators.mcem.steps import Sweeps
from jaxmnp.estimators.problem import prepare
from jaxmnp.numerics.random import Stream
from jaxmnp.runtime import chunks
from jaxmnp.runtime.compilation import CompiledFunction
from jaxmnp.runtime.progress import Progress
from tests import datasets, exact, quadrature
from tests.devices import FITS, MIXED, RANDOM, results

slow = pytest.mark.slow
pytestmark = pytest.mark.usefixtures("accelerator")
PANEL = exact.read(quadrature.panel_frame(), panel="person")
PRIORS = [jm.NormalizedPrior(), jm.IdentifiedPrior(), jm.UnidentifiedPrior()]


def objective_of(model, data, simulator=None):
    built = Objective.build(prepare(model, data), simulator, "hessian", lambda: None)
    return built.redrawn(32, np.random.default_rng(0))


def operations(function, *arguments):
    """All of them, with those inside loops and calls."""

    def within(jaxpr):
        yield from jaxpr.eqns
        for inner in core.subjaxprs(jaxpr):
            yield from within(inner)

    return list(within(jax.make_jaxpr(function)(*arguments).jaxpr))


def exported(function, *arguments):
    return jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])(*arguments).mlir_module()


@slow
@pytest.mark.parametrize("name", FITS)
def test_every_method_gives_the_cpus_result_and_gibbs_chains_run_together(name, monkeypatch):
    counts = set()

    def together(target, states, *others, original=chains._compiled_together):
        counts.add(len(states))
        return original(target, states, *others)

    monkeypatch.setattr(chains, "_compiled_together", together)
    found = results([name])
    monkeypatch.undo()
    assert_allclose(found[name], results([name])[name], atol=1e-6)
    assert counts == ({3} if name == "Gibbs" else set())


@pytest.mark.usefixtures("x64")
def test_an_evaluation_takes_each_chunk_once_and_moves_no_more_bytes_for_more_cases(monkeypatch):
    calls = []
    moved = []

    def size(tree, kind):
        return sum(leaf.nbytes for leaf in jax.tree.leaves(tree) if isinstance(leaf, kind))

    def call(function, *arguments, original=CompiledFunction.__call__):
        calls.append(scores.block_scores in [each for each in arguments if callable(each)])
        moved.append(size(arguments, np.ndarray))
        return original(function, *arguments)

    def upload(tree, *where, original=jax.device_put):
        moved.append(size(tree, np.ndarray))
        return original(tree, *where)

    def download(array, *arguments, original=np.asarray, **options):
        if isinstance(array, jax.Array):
            moved.append(array.nbytes)
        return original(array, *arguments, **options)

    def evaluate(cases):
        table = exact.frame(cases)
        objective = objective_of(jm.Logit("x"), exact.read(table))
        theta = objective.problem.start
        objective.evaluate(theta)
        calls.clear()
        moved.clear()
        with monkeypatch.context() as spying:
            spying.setattr(CompiledFunction, "__call__", call)
            spying.setattr(jax, "device_put", upload)
            spying.setattr(np, "asarray", download)
            value = objective.evaluate(theta + 0.1).value
        b, c, x = objective.params(theta + 0.1)
        weights = np.exp(exact.moments(table, [b, c, x, 0, 0, 0, 1])[0])
        shares = weights / weights.sum(axis=1, keepdims=True)
        assert value == pytest.approx(np.log(shares.ravel()[table["y"]]).sum(), rel=1e-10)
        return sum(calls), sum(moved)

    passes, few_bytes = evaluate(333)
    assert passes == 1
    assert 0 < few_bytes < 10_000
    assert evaluate(21_333) == (1, few_bytes)


@pytest.mark.usefixtures("x64")
def test_data_too_large_to_stay_give_the_same_sums_in_several_chunks(monkeypatch):
    data = exact.read(exact.frame(333))

    def evaluate():
        objective = objective_of(jm.Logit("x"), data)
        return objective.evaluate(objective.problem.start + 0.1, outer=True)

    wanted = evaluate()
    monkeypatch.setattr(chunks, "_USUAL_MEMORY", 1000)
    found = evaluate()
    for part in ("values", "scores", "outer", "per_case"):
        assert_allclose(getattr(found, part), getattr(wanted, part), atol=1e-10)


def trips(function, *arguments):
    """Through the loop over blocks, which is the first."""
    loops = [each for each in operations(function, *arguments) if each.primitive.name == "scan"]
    return loops[0].params["length"]


@pytest.mark.slow
def test_the_pure_layer_takes_as_many_blocks_at_once_as_fit(monkeypatch):
    def per_case(blocks):
        data = exact.read(exact.frame(64 * blocks))
        loglik = jm.likelihood(jm.Logit("x"), data)
        return loglik, trips(loglik.per_case, loglik.start)

    loglik, count = per_case(37)
    assert count == 1
    assert trips(jax.grad(loglik), loglik.start) == 1
    monkeypatch.setattr(chunks, "_USUAL_MEMORY", 1000)
    assert per_case(38)[1] == 38


def test_mvn_cdf_takes_all_its_events_in_one_trip():
    upper = np.zeros((64 * 37, 3))
    assert trips(lambda x: jm.mvn_cdf(x, 0.5 + 0.5 * np.eye(3)), upper) == 1


@pytest.mark.slow
def test_the_float32_pure_layer_rounds_no_products():
    with jax.enable_x64(False):
        loglik = jm.likelihood(jm.Logit("x | z", random=RANDOM), PANEL)
        found = operations(jax.value_and_grad(loglik), loglik.start)
    precisions = {
        each.params["precision"] for each in found if each.primitive.name == "dot_general"
    }
    assert precisions == {(jax.lax.Precision.HIGHEST,) * 2}


SIMULATORS = [jm.GHK, jm.MaxUtility, jm.ErrorPartition, jm.Stern, jm.Clark, jm.LogitKernel]
APPROXIMATIONS = [jm.SolowJoe, jm.MendellElston, jm.ExpectationPropagation]


@slow
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("kind", SIMULATORS + APPROXIMATIONS)
def test_every_simulators_gradient_lowers_without_what_a_tpu_rejects(kind):
    logit = kind is jm.LogitKernel
    examples = []
    if kind in SIMULATORS:
        examples.append((jm.Logit("x", random=RANDOM) if logit else MIXED, PANEL))
    if not logit:
        examples.append(datasets.travelmode())
    for model, data in examples:
        objective = objective_of(model, data, kind())

        def total(theta, objective=objective):
            values = objective.problem.parameterization(theta)
            likelihood = objective.scorer.traceable().adapted(values, objective.points)
            return likelihood.total(values, objective.points)

        text = exported(jax.grad(total), objective.problem.start)
        assert "callback" not in text
        assert not re.search(r"bitcast_convert.*f64", text)


@slow
@pytest.mark.parametrize("prior", PRIORS)
def test_every_samplers_step_lowers_without_library_factorizations(prior):
    problem = prepare(jm.Probit("x", random=RANDOM), PANEL)
    rng = np.random.default_rng(0)
    key = Stream.of(rng).key
    target = setup.make_target(problem, prior, accelerate=True)
    (state,) = setup.start_chains(problem, target, 1, rng).states
    run = Run(problem, 4, True, rng)

    def sweep(key):
        return tuple(acceleration.sweep(target, state, Stream(key)))

    def iterate(key):
        return expansion.iteration(run.model, run.history.state, Stream(key), Sweeps(0, 2))

    assert "callback" not in exported(sweep, key)
    assert "callback" not in exported(lambda key: iterate(key).utilities, key)
    names = {each.primitive.name for each in operations(sweep, key)}
    assert not names & {"cholesky", "triangular_solve", "lu", "eigh", "qr"}


@pytest.mark.filterwarnings("ignore:There are only 18 people")
@pytest.mark.slow
def test_a_checkpoint_resumes_although_sums_differ_in_their_last_digits(tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    evaluations = []

    def noisy(*arguments, original=scorer._compiled_summary):
        found = original(*arguments)
        return jax.tree.map(lambda x: np.asarray(x) * (1 + 1e-15 * rng.normal()), found)

    def tick(self, count=1, unit="evaluations"):
        evaluations.append(unit)
        if len(evaluations) == 12:
            raise MemoryError

    def fit():
        model = jm.Logit("x", random=RANDOM)
        return jm.fit(model, PANEL, checkpoint=tmp_path / "checkpoint", progress=False)

    monkeypatch.setattr(scorer, "_compiled_summary", noisy)
    monkeypatch.setattr(Progress, "tick", tick)
    with pytest.raises(MemoryError):
        fit()
    resumed = fit()
    assert resumed.converged
    assert fit().params.equals(resumed.params)
    assert not list(tmp_path.glob("*.old"))
