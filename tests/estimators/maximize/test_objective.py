"""The shortcuts that an objective takes in a large sample, or for a normal panel."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmnp as jm
from jaxmnp.estimators.maximize import tolerances
from jaxmnp.estimators.maximize.objective import Objective
from jaxmnp.estimators.maximize.optimum import Optimum
from jaxmnp.estimators.maximize.validation_draws import Validation
from jaxmnp.estimators.problem import prepare
from jaxmnp.runtime.checkpoint import Checkpoint
from tests import exact, quadrature

pytestmark = pytest.mark.usefixtures("x64")

TABLE = quadrature.panel_frame(90)
PANEL = exact.read(TABLE, panel="person")


def objective_of(model, data, simulator=None):
    return Objective.build(prepare(model, data), simulator, "hessian", lambda: None)


def mixed_logit(distribution="normal"):
    return jm.Logit("x | z", random=[jm.RandomCoefficients({"x": distribution})])


@pytest.mark.parametrize(
    ("parameters", "choices", "size"),
    [(5, 1, 16_384), (100, 1, 20_000), (5, 8, 2048), (5, 100, 1024), (40, 100, 2000)],
)
def test_a_subsample_is_taken_from_three_times_its_size(parameters, choices, size):
    assert tolerances.subsample_size(3 * size - 1, parameters, choices) is None
    assert tolerances.subsample_size(3 * size, parameters, choices) == size
    assert tolerances.subsample_size(32 * size, parameters, choices) == 2 * size


@pytest.fixture
def subsample_of_100(monkeypatch):
    monkeypatch.setattr(tolerances, "SUBSAMPLE", 100)
    for name in ("SUBSAMPLE_PER_PARAMETER", "SUBSAMPLE_PEOPLE", "SUBSAMPLE_PEOPLE_PER_PARAMETER"):
        monkeypatch.setattr(tolerances, name, 1)


@pytest.mark.usefixtures("subsample_of_100")
def test_a_panels_subsample_has_whole_people_with_enough_choices_between_them():
    def subsample(people):
        data = exact.read(exact.frame(4 * people), panel="person")
        return objective_of(mixed_logit(), data).subsample()

    assert subsample(74) is None
    assert np.bincount(subsample(75).problem.panel).tolist() == [4] * 25


@pytest.mark.usefixtures("subsample_of_100")
def test_only_tilted_ghk_in_a_large_sample_may_end_on_fewer_draws():
    small, large = (exact.read(exact.frame(cases)) for cases in (299, 300))
    assert objective_of(exact.MODEL, large).least_draws < tolerances.LEAST_DRAWS
    for other in (
        objective_of(exact.MODEL, small),
        objective_of(exact.MODEL, large, jm.GHK(tilting=False)),
        objective_of(mixed_logit(), large),
    ):
        assert other.least_draws == tolerances.LEAST_DRAWS


@pytest.mark.slow
@pytest.mark.parametrize(("limit", "takes_hessian"), [(400, True), (399, False), (100, False)])
def test_bhhh_takes_no_hessian_beyond_a_size_and_has_the_exact_errors(
    limit, takes_hessian, subsample_of_100, monkeypatch
):
    """Under the lowest limit the fit also starts on a subsample, and may end on fewer draws."""
    calls = []

    def with_hessian(*arguments, original=Optimum.with_hessian):
        calls.append(arguments)
        return original(*arguments)

    monkeypatch.setattr(Optimum, "with_hessian", with_hessian)
    monkeypatch.setattr(tolerances, "SUBSAMPLE", limit)
    table = exact.frame(400)
    fit = jm.fit(exact.MODEL, exact.read(table), standard_errors="bhhh", progress=False)
    estimate, llf, scores, _ = exact.maximize(table)
    assert bool(calls) == takes_hessian
    assert fit.converged
    assert "stands in" not in fit.summary()
    assert fit.llf == pytest.approx(llf, abs=0.05)
    assert_allclose((fit.params - estimate) / fit.bse, 0, atol=0.05)
    assert_allclose(fit.bse, np.sqrt(np.diag(np.linalg.inv(scores.T @ scores))), rtol=0.02)


def test_a_lattice_is_only_for_normal_terms_and_draws_that_the_fit_chooses():
    assert objective_of(mixed_logit(), PANEL).suits_lattice
    assert not objective_of(mixed_logit("negative lognormal"), PANEL).suits_lattice
    assert not objective_of(mixed_logit(), PANEL, jm.LogitKernel(draws=256)).suits_lattice
    assert not objective_of(mixed_logit(), PANEL, jm.LogitKernel(points="halton")).suits_lattice
    assert not objective_of(jm.Probit("x | z", random=mixed_logit().random), PANEL).suits_lattice


@pytest.mark.slow
def test_on_a_lattice_a_panels_log_likelihood_is_that_of_quadrature_within_its_stated_error():
    objective = objective_of(mixed_logit(), PANEL)
    problem = objective.problem
    params = problem.specification.read_all(quadrature.COEFFICIENTS | {"sd.x": 1.5})
    theta = problem.parameterization.invert(problem.specification, params)
    term = quadrature.normal_term(1.5 * quadrature.column(TABLE, "x")[:, :, None])
    wanted = quadrature.log_probabilities(TABLE, None, term, panel=True).sum()
    rng = np.random.default_rng(0)
    validation = Validation.at(objective, theta, 32, rng)
    logs = validation.objective.on_lattice(1024, rng).log_probabilities(theta)
    assert objective.weight.ravel() @ logs == pytest.approx(wanted, abs=0.005)

    # The tolerance calls for further replicates, which are on the lattice.
    tolerance = validation.visit.margin() / 8
    values, errors = np.transpose(
        [
            Validation.at(validation.objective, theta, 32, rng).log_likelihood(tolerance, rng)
            for _ in range(40)
        ]
    )
    assert errors.max() <= tolerance
    assert 0.6 < np.sqrt(np.mean(((values - wanted) / errors) ** 2)) < 1.5


@pytest.mark.parametrize("float32_again", [True, False])
def test_a_checkpoint_serves_only_draws_of_the_same_precision(float32_again, tmp_path, recwarn):
    # A plain logit has no draws to round, so its results cannot tell the precisions apart.
    built = objective_of(jm.Logit("x"), PANEL).redrawn(1, np.random.default_rng(0))

    def evaluate(float32):
        problem = replace(built.problem, checkpoint=Checkpoint(tmp_path / "checkpoint"))
        scorer = replace(built.scorer, float32_draws=float32)
        objective = replace(built, problem=problem, scorer=scorer)
        problem.checkpoint.run(lambda: objective.evaluate(problem.start))

    evaluate(True)
    evaluate(float32_again)
    assert any("starts afresh" in str(each.message) for each in recwarn) != float32_again


@pytest.mark.parametrize("cases", [399, 400])
def test_a_large_samples_first_search_stops_before_it_chases_noise(cases, monkeypatch):
    monkeypatch.setattr(tolerances, "SUBSAMPLE", 400)
    data = exact.read(exact.frame(cases))
    expected = len(exact.TRUTH) ** 0.5 / 4 if cases == 400 else tolerances.ROUGH
    assert objective_of(exact.MODEL, data).rough_tolerance == pytest.approx(expected)
    assert objective_of(jm.Logit("x | z"), data).rough_tolerance == tolerances.ROUGH


@pytest.mark.usefixtures("subsample_of_100")
def test_a_subsamples_search_stops_well_within_its_sampling_error():
    whole = objective_of(exact.MODEL, exact.read(exact.frame()), jm.SolowJoe())
    assert whole.rough_tolerance == tolerances.ROUGH
    assert whole.subsample().rough_tolerance == pytest.approx(len(exact.TRUTH) ** 0.5 / 4)
