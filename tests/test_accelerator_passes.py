"""An accelerator's passes over the data, run on the CPU: their results, their draws and memory."""

import gc
import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmnp as jm
from jaxmnp.engine import scores
from jaxmnp.engine.direct_hessian import DirectHessian
from jaxmnp.engine.logit_hessian import LogitHessian
from jaxmnp.estimators.maximize import allocation, tolerances
from jaxmnp.estimators.maximize.objective import Objective
from jaxmnp.estimators.problem import prepare
from jaxmnp.numerics import devices
from jaxmnp.runtime import chunks, compilation, memory
from jaxmnp.runtime.empty_arrays import without_empty_results
from tests import compiling

slow = pytest.mark.slow
pytestmark = pytest.mark.usefixtures("x64")
LOGNORMAL = [jm.RandomCoefficients({"x0": "lognormal", "x1": "normal"})]


def sample(cases, alternatives=3, columns=2, occasions=1):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(cases * alternatives, columns))).add_prefix("x")
    frame["case"], frame["alt"] = np.divmod(frame.index, alternatives)
    frame["person"] = frame["case"] // occasions
    frame["y"] = np.eye(alternatives, dtype=bool)[rng.integers(alternatives, size=cases)].ravel()
    panel = "person" if occasions > 1 else None
    return jm.read_long(frame, case="case", alternative="alt", choice="y", panel=panel)


def objective_of(model, data, draws):
    """All in float64, and with a formula for the Hessian wherever there is one."""
    problem = replace(prepare(model, data), float32_draws=False)
    built = Objective.build(problem, None, "hessian", lambda: None)
    formula = DirectHessian.of(built.scorer) or LogitHessian.of(built.scorer)
    return replace(built, hessian_formula=formula).redrawn(draws, np.random.default_rng(0))


@pytest.fixture
def launches(monkeypatch):
    """The arguments of each chunk of the scores."""
    found = []

    def run(chunk, term, shared, blocks, use, original=chunks.Chunk.run):
        if term is scores.block_scores:
            found.append((chunk, shared, blocks))
        return original(chunk, term, shared, blocks, use)

    monkeypatch.setattr(chunks.Chunk, "run", run)
    return found


def test_chunks_fit_and_are_under_a_quarter_padding(accelerator):
    for total in (1, 17, 33, 1025, 15_625):
        for fitting in (1, 7, 1000, 10**6):
            room = chunks.equal_room(total, fitting)
            assert room <= fitting
            assert total <= len(chunks.cut(total, room)) * room < 1.25 * total + room / 4


def test_the_working_set_counts_arrays_only_while_they_last():
    def term(_, x):
        for _ in range(5):
            x = jax.lax.sin(jax.lax.broadcast_in_dim(x, (100, 1000), (1,)))[0]
        return x

    matrix = 100 * 1000 * 8
    assert 2 * matrix < memory.working_set(term, None, jnp.zeros((3, 1000))) < 2.1 * matrix


CASES = {
    "probit": (jm.Probit("x0 + x1"), dict(cases=201, alternatives=4), 300),
    "long recursion": (
        jm.Probit("x0 | 0", covariance=jm.Independent()),
        dict(cases=67, alternatives=18),
        40,
    ),
    "mixed logit": (jm.Logit("x0 + x1", random=LOGNORMAL), dict(cases=2404, occasions=4), 100),
    "panel probit": (
        jm.Probit("x0 + x1", random=[jm.RandomCoefficients({"x1": "normal"})]),
        dict(cases=92, occasions=4),
        40,
    ),
}


@slow
@pytest.mark.parametrize("name", CASES)
def test_wide_batches_in_several_chunks_give_the_cpus_results(name, monkeypatch, launches):
    model, layout, draws = CASES[name]
    data = sample(**layout)

    def results():
        objective = objective_of(model, data, draws)
        theta = objective.problem.start + 0.3
        objective = objective.adapted(theta)
        scorer = objective.adapted_scorer()
        if name == "mixed logit":
            draw_id, is_first = objective.packing.draw_id, objective.packing.is_first
            multiples = np.select([draw_id % 97 == 0, draw_id % 13 == 0], [16, 2], 1)
            blocks = scorer.blocks.with_adaptation(draw_multiple=multiples)
            order = allocation.grouped(multiples, draw_id, is_first)
            scorer = replace(scorer, blocks=blocks, order=order)
        scorer = replace(scorer, may_skip_gradient=True)
        objective = replace(objective, adapted_scorer=lambda: scorer)
        launches.clear()
        at = objective.evaluate(theta, outer=True)
        found = [at.per_case, at.gradients, at.outer, at.effective_draws]
        if name in ("probit", "mixed logit"):
            found.append(objective.hessians(theta, at).hessians.sum(0))
        return found

    wanted = results()
    monkeypatch.setattr(devices, "on_cpu", lambda: False)
    # The batches are then several, and the last runs past the draws.
    monkeypatch.setattr(chunks, "_USUAL_MEMORY", 2**27 if name == "probit" else 2**30)
    for found, of_cpu in zip(results(), wanted, strict=True):
        assert_allclose(found, of_cpu, rtol=1e-7, atol=1e-8)

    if name == "mixed logit":
        # Only the last chunk has the people who need 16 times the draws.
        limits = [int(shared.points.limit) for _, shared, _ in launches]
        assert limits == [*sorted(limits[:-1]), 16 * draws]
        assert limits[0] == draws
        assert limits[-2] < 16 * draws


@slow
@pytest.mark.usefixtures("accelerator")
def test_one_program_serves_a_subsample_and_any_draws_and_is_compiled_ahead(monkeypatch):
    monkeypatch.setattr(
        tolerances, "subsample_size", lambda people, *_: 200 if people > 200 else None
    )
    objective = objective_of(jm.Probit("x0"), sample(1500), 32)
    programs = chunks._compiled(False, objective.scorer.use)._programs

    def of_scores():
        return {call for call in programs if scores.block_scores in call.static}

    before = of_scores()
    objective.compile()
    prepared = of_scores()
    assert len(prepared - before) == 1
    part = objective.subsample()
    assert part.problem.size < 1500
    rng, theta = np.random.default_rng(0), objective.problem.start
    for each, draws in [(part, 32), (objective, 32), (objective, 600)]:
        assert np.isfinite(each.redrawn(draws, rng).adapted(theta).evaluate(theta).value)
    assert of_scores() == prepared


@slow
@pytest.mark.usefixtures("accelerator")
def test_a_hessian_in_float64_may_follow_one_in_float32():
    """JAX keeps a NumPy constant in the precision of its first trace, so none may be shared."""
    data = sample(130, alternatives=5)

    def hessian(precision):
        with devices.computing(precision):
            objective = objective_of(jm.Probit("x0"), data, 32)
            theta = objective.problem.start
            return objective.hessians(theta, objective.evaluate(theta)).hessians.sum(0)

    rounded = hessian("float32")
    assert_allclose(rounded, hessian("float64"), atol=1e-3 * np.abs(rounded).max())


def test_empty_results_stay_out_of_a_program_and_come_back_with_their_shapes():
    doubled = without_empty_results(lambda x: (2 * x, x[:, :0]), "cold", static=0)
    full, empty = doubled(np.ones((3, 2)))
    assert_allclose(full, np.full((3, 2), 2.0))
    assert isinstance(empty, np.ndarray)
    assert (empty.shape, empty.dtype) == ((3, 0), np.float64)


def on_device():
    gc.collect()
    return sum(array.nbytes for array in jax.live_arrays())


WIDE = jm.Probit(" + ".join(f"x{k}" for k in range(40)))


@slow
@pytest.mark.usefixtures("accelerator")
def test_the_design_goes_over_once_for_all_adaptations_weights_and_hessians(monkeypatch):
    uploads = []

    def upload(tree, *where, original=jax.device_put):
        uploads.extend(x.nbytes for x in jax.tree.leaves(tree) if isinstance(x, np.ndarray))
        return original(tree, *where)

    objective = objective_of(WIDE, sample(1090, columns=40), 32)
    design = objective.scorer.columns.generic.nbytes
    before = on_device()
    monkeypatch.setattr(jax, "device_put", upload)
    theta = objective.problem.start
    kept = [objective.adapted(theta + 0.01 * k) for k in range(3)]
    kept.append(kept[0].reweighted(2.0))
    values = [each.evaluate(theta).value for each in kept]
    kept[0].hessians(theta, kept[0].evaluate(theta))
    assert values[3] == pytest.approx(2 * values[0], rel=1e-12)
    assert design < sum(uploads) < 1.6 * design
    assert design < on_device() - before < 1.6 * design
    del objective, kept
    assert on_device() - before < 0.1 * design


@slow
@pytest.mark.usefixtures("accelerator")
def test_chunks_of_a_design_that_does_not_fit_leave_room_for_its_columns(monkeypatch):
    data = sample(4100, columns=40)
    model = jm.Logit(" + ".join(f"x{k}" for k in range(40)))
    objective = objective_of(model, data, 1)
    device_memory = objective.scorer.columns.generic.nbytes // 2
    monkeypatch.setattr(chunks, "_USUAL_MEMORY", device_memory)
    before = on_device()
    held = []

    def call(function, *arguments, original=compilation.CompiledFunction.__call__):
        results = original(function, *arguments)
        held.append(sum(array.nbytes for array in jax.live_arrays()) - before)
        return results

    monkeypatch.setattr(compilation.CompiledFunction, "__call__", call)
    objective.evaluate(objective.problem.start, outer=True)
    assert 0 < max(held) < device_memory / 2


@slow
@pytest.mark.usefixtures("accelerator", "cache_home")
def test_a_warm_cache_traces_no_chunk_for_its_size_and_compiles_nothing(monkeypatch, compilations):
    data = sample(139)

    def evaluate():
        memory._working_set.cache_clear()
        for function in compilation._FUNCTIONS:
            function.forget()
        objective = objective_of(jm.Probit("x0"), data, 32)
        return objective.adapted(objective.problem.start).evaluate(objective.problem.start).value

    wanted = evaluate()
    compilations.clear()
    monkeypatch.delattr(memory, "_peak")
    assert evaluate() == wanted
    # Loading a program lowers a factorization, to set up its library.
    assert [each for each in compilations if "cholesky" not in each["fun_name"]] == []


@slow
def test_two_accelerators_give_the_sums_of_one_cpu():
    script = """
import jax, jaxmnp as jm, numpy as np
from jaxmnp.numerics import devices
from tests.test_accelerator_passes import objective_of, sample

def gradient():
    objective = objective_of(jm.Probit("x0"), sample(331), 32)
    theta = objective.problem.start + 0.2
    return objective.adapted(theta).evaluate(theta).gradient

with devices.computing():
    with jax.default_device(jax.devices()[0]):
        wanted = gradient()
    devices.on_cpu = lambda: False
    assert len(devices.workers()) == 2
    np.testing.assert_allclose(gradient(), wanted, rtol=1e-9)
"""
    settings = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "2"}
    root = Path(__file__).parents[1]
    subprocess.run(
        [sys.executable, "-c", compiling.PRELUDE + script], env=settings, cwd=root, check=True
    )
