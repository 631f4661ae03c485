"""Divergent Hamiltonian trajectories: which they are, and that each is counted once."""

import shutil
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxmnp as jm
from jaxmnp.estimators.gibbs import chains, diagnostics, setup
from jaxmnp.estimators.gibbs.logit import hamiltonian, steps
from jaxmnp.estimators.gibbs.logit.divergences import Divergences, Report, is_divergent
from jaxmnp.estimators.gibbs.logit.tuning import TUNING_SWEEPS
from jaxmnp.estimators.problem import prepare
from jaxmnp.numerics.random import Stream
from jaxmnp.runtime.progress import Progress
from tests.estimators.gibbs import geweke

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore::jaxmnp.FitWarning")

TESTS = Path(__file__).parents[2]
# A lognormal coefficient that the data say next to nothing of, so that many trajectories diverge.
LOGNORMAL = jm.Logit("x | 0", random=[jm.RandomCoefficients({"x": "lognormal"})])
DATA = geweke.small_data(3)


def fitted(checkpoint=None, **settings):
    method = jm.Gibbs(**dict(chains=2, draws=300, warmup=160) | settings)
    return jm.fit(LOGNORMAL, DATA, method, checkpoint=checkpoint, progress=False)


def test_the_rule_is_stans():
    gains = jnp.array([0, 2000, -999, -1001, -np.inf, np.inf, np.nan])
    assert is_divergent(gains).tolist() == [False] * 3 + [True] * 4


@pytest.mark.parametrize(
    ("counts", "accelerate", "fact", "warns"),
    [
        ((0, 0), True, "none after the warmup", False),
        ((500, 10), True, "500 of 50,000 steps for one person, and 10 of 1,000 joint steps", False),
        ((0, 11), True, "0 of 50,000 steps for one person, and 11 of 1,000 joint steps", True),
        ((501, 0), False, "501 of 50,000 steps for one person", True),
    ],
)
def test_a_fit_warns_if_over_one_in_a_hundred_of_either_kind_diverge(
    counts, accelerate, fact, warns
):
    target = SimpleNamespace(data=SimpleNamespace(people=50), accelerate=accelerate)
    report = Report.of(Divergences(*counts), target, sweeps=1000)
    assert report.total == sum(counts)
    assert report.facts == (("Divergences", fact),)
    assert ["deviation_scale=" in warning for warning in report.warnings] == [True] * warns


def test_an_older_file_has_no_count():
    posterior = jm.load(TESTS / "results" / "samples" / "version-1-posterior.jaxmnp")
    assert posterior.divergences is None
    assert "Divergences" not in posterior.summary()


@slow
@pytest.mark.optimized
def test_the_count_is_of_every_sweep_after_the_warmup(monkeypatch):
    def record(self, target, *others, run=chains.Chains.run):
        started.append((target, self))
        return run(self, target, *others)

    started = []
    monkeypatch.setattr(chains.Chains, "run", record)
    whole = fitted()
    target, first = started[0]

    # The same chains, with a stop at every sweep.
    numbers = np.arange(1280, dtype=np.int32)
    spans = np.column_stack([numbers, numbers + 1]).reshape(-1, 256, 2)
    counts = []
    with jax.enable_x64():
        for state, stream in zip(first.states, first.streams, strict=True):
            for span in spans:
                segment = chains._compiled_segment(target, state, stream, span)
                state = segment.state
                counts.append(np.sum(segment.divergences, axis=0))
    by_sweep = np.reshape(counts, (2, -1)).sum(axis=0)
    assert by_sweep[:160].any()
    assert whole.divergences == by_sweep[160:460].sum() > 0
    assert fitted(draws=6, thin=50).divergences == whole.divergences
    assert fitted(draws=100).extend(200).divergences == whole.divergences

    # An automatic run lengthens its warmup as it grows.
    verdicts = iter([False, False, True])
    monkeypatch.setattr(diagnostics, "mixed_or_stuck", lambda *_: next(verdicts))
    grown = fitted(draws=None, warmup=None)
    assert grown.warmup > 250
    same = fitted(draws=grown.iterations - grown.warmup, warmup=grown.warmup)
    assert grown.divergences == same.divergences


@slow
@pytest.mark.optimized
# The moments that the summary implies for so wide a lognormal overflow.
@pytest.mark.filterwarnings("ignore:overflow encountered:RuntimeWarning")
def test_the_count_is_shown_saved_and_resumed(tmp_path, monkeypatch):
    with pytest.warns(jm.FitWarning, match="Hamiltonian steps diverged.*deviation_scale="):
        whole = fitted()
    assert "of 4,800 steps for one person" in whole.summary()
    whole.save(tmp_path / "fit")
    loaded = jm.load(tmp_path / "fit")
    assert loaded.divergences == whole.divergences
    assert loaded.summary() == whole.summary()

    def tick(self, count=1, unit=""):
        ticks.append(unit)
        # The first segment is the warmup, and the second has some of the draws.
        if unit == "sweeps" and ticks.count(unit) == 3:
            raise KeyboardInterrupt

    ticks = []
    monkeypatch.setattr(Progress, "tick", tick)
    cut = fitted(tmp_path / "checkpoint")
    missing = 300 - cut.draws["x"].shape[1]
    assert cut.divergences < whole.divergences
    assert cut.extend(missing).divergences == whole.divergences
    resumed = fitted(tmp_path / "checkpoint")
    assert resumed.summary() == whole.summary()
    assert not list(tmp_path.glob("*.old"))


@slow
@pytest.mark.optimized
def test_a_checkpoint_without_counts_is_set_aside(tmp_path):
    sample = TESTS / "runtime" / "samples" / "without-divergences.checkpoint"
    with pytest.warns(jm.FitWarning, match="comes from another version"):
        afresh = fitted(shutil.copy(sample, tmp_path), draws=5)
    (kept,) = tmp_path.glob("*.old")
    assert kept.read_bytes() == sample.read_bytes()
    assert_array_equal(afresh.draws["x"], fitted(draws=5).draws["x"])


@slow
@pytest.mark.optimized
@pytest.mark.usefixtures("x64")
def test_crossing_cut_points_is_no_divergence_but_too_long_a_step_is():
    # One case of 60 is at the middle level, so the cut points are close together.
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"id": np.arange(60) // 4, "x": rng.normal(size=60)})
    frame["y"] = np.append(1, 2 * rng.integers(2, size=59))
    model = jm.Ordered("y ~ x", link="logit", random=[jm.RandomEffects()])
    problem = prepare(model, jm.read_cases(frame, panel="id"))
    target = setup.make_target(problem, jm.NormalizedPrior(), accelerate=True)
    (start,) = setup.start_chains(problem, target, 1, rng).states
    stream = Stream.of(rng)

    def sweep(number, state):
        return steps.sweep(target, state, stream.fork(number), number)

    @jax.jit
    def proposals(state, length):
        tuning = state.tuning._replace(length=length)
        state = state._replace(tuning=tuning, divergences=Divergences.none())

        def propose(number):
            moved, acceptance = hamiltonian.draw_jointly(target, state, stream.fork(number))
            return acceptance, moved.divergences.joint

        return jax.lax.map(propose, 1000 + jnp.arange(500))

    tuned = jax.jit(lambda: jax.lax.fori_loop(0, TUNING_SWEEPS, sweep, start))()
    acceptance, diverged = proposals(tuned, 0.5)
    refused = (acceptance == 0).mean()
    assert refused > 0.1
    # The few that do diverge come so near to crossing that the gradient explodes.
    assert diverged.mean() < refused / 10
    # Far longer steps would cross the cut points at once, before the energy could show an error.
    _, diverged = proposals(tuned, 3.0)
    assert diverged.mean() > 0.1
