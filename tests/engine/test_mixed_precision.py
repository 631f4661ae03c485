"""Draws in float32 against the same draws in float64, on each side of each rule between them."""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxmnp as jm
from jaxmnp.engine.mixed_precision import LARGEST_CONDITION, LOWEST_LOG, needs_float64
from jaxmnp.estimators.maximize.objective import Objective
from jaxmnp.estimators.problem import prepare
from jaxmnp.numerics import devices
from tests import exact, quadrature

slow = pytest.mark.slow
pytestmark = pytest.mark.usefixtures("x64")

# A person with six choices makes this one, in which all three alternatives are available.
ODD_CASE = 17
TABLE = quadrature.panel_frame(610).assign(
    open=lambda t: t["open"] | (t["id"] == ODD_CASE),
    # Its coefficient moves one choice into the tail.
    odd=lambda t: 1.0 * (t["y"] & (t["id"] == ODD_CASE)),
    # Its random coefficient adds far more variance to one case than to any other.
    wide=lambda t: np.where(t["id"] == ODD_CASE, 10.0 * ~t["y"], np.cos(np.arange(len(t)))),
    rank=lambda t: np.where(t["y"], 1, 2 + t.groupby("id")["x"].rank()),
)
FORMULA = "x + odd + wide | z"
ON_X = jm.RandomCoefficients({"x": "normal"})
CORRELATED = jm.RandomCoefficients({"x": "normal", "b:z": "normal"}, correlated=True)
PANEL = {"panel": "person"}
MODELS = {
    "probit": (jm.Probit(FORMULA, random=[jm.RandomCoefficients({"wide": "normal"})]), {}),
    "panel logit": (jm.Logit(FORMULA, random=[CORRELATED]), PANEL),
    "ranked logit": (jm.Logit(FORMULA, random=[ON_X]), {"choice": None, "rank": "rank"}),
}
USUAL = exact.TRUTH.to_dict() | {
    "odd": 0.0,
    "wide": 0.1,
    "sd.wide": 0.3,
    "sd.x": 0.6,
    "sd.b:z": 0.5,
    "corr.x.b:z": 0.3,
}


@cache
def objective_of(name, level, on_cpu):
    """An objective keeps its chunks, which differ on an accelerator."""
    model, layout = MODELS[name]
    table = TABLE.assign(x=TABLE["x"] + level, wide=TABLE["wide"] + level)
    problem = prepare(model, exact.read(table, **layout), fixed={"odd": 0.0})
    built = Objective.build(problem, None, "hessian", lambda: None)
    return built.redrawn(64, np.random.default_rng(0))


class Pass(NamedTuple):
    """The arrays lead with blocks and their rows."""

    logs: np.ndarray
    scores: np.ndarray


class Comparison:
    """One model's passes in both precisions, on the same draws."""

    def __init__(self, name, level=0.0):
        self.objective = objective_of(name, level, devices.on_cpu())
        self.has_odd_case = (self.objective.packing.cases == ODD_CASE).any(axis=2)
        self.odd_block = self.has_odd_case.any(axis=1)

    def values(self, changes):
        specification = self.objective.problem.specification
        params = np.array([(USUAL | changes)[name] for name in specification.names])
        return jax.tree.map(np.asarray, specification.values(params))

    def adapted(self, changes, float32=False):
        scorer = replace(self.objective.scorer, float32_draws=float32)
        return scorer.adapted(self.values(changes), self.objective.points)

    def run(self, scorer, changes, float32):
        scorer = replace(scorer, float32_draws=float32)
        chunks = scorer.map(logs_and_scores, self.values(changes), self.objective.points)
        parts = [[np.asarray(x)[: len(rows)] for x in arrays] for rows, arrays in chunks]
        logs, scores = map(np.concatenate, zip(*parts, strict=True))
        shape = self.objective.weight.shape
        return Pass(logs.reshape(shape), scores.reshape(*shape, -1))

    def in_float64(self, changes):
        """Marks the blocks whose results are float64's. The others must be within rounding."""
        scorer = self.adapted(changes)
        rounded, wanted = (self.run(scorer, changes, float32) for float32 in (True, False))
        assert np.isfinite(wanted.logs).all()
        errors = abs(rounded.logs - wanted.logs) / (1 + abs(wanted.logs))
        sizes = 1 + abs(wanted.scores).max(axis=2)
        score_errors = abs(rounded.scores - wanted.scores).max(axis=2) / sizes
        assert errors.max() < 2e-5
        assert score_errors.max() < 1e-3
        return np.maximum(errors, score_errors).max(axis=1) < 1e-11

    def with_odd_log(self, wanted):
        """The parameters under which the odd case's decision maker has this log probability."""

        def gap(coefficient):
            changes = {"odd": coefficient}
            logs = self.run(self.adapted(changes), changes, float32=False).logs
            return logs[self.has_odd_case].item() - wanted

        return {"odd": optimize.brentq(gap, 3 * wanted, 0, rtol=1e-3)}


def logs_and_scores(scores, _):
    return scores.logs, scores.scores


@pytest.fixture(params=["cpu", pytest.param("accelerator", marks=slow)])
def device(request):
    if request.param == "accelerator":
        request.getfixturevalue("accelerator")


@pytest.mark.parametrize(
    "name",
    ["probit", pytest.param("panel logit", marks=slow), pytest.param("ranked logit", marks=slow)],
)
def test_usual_values_are_in_float32_and_move_no_log_probability_much(name):
    comparison = Comparison(name)
    assert not comparison.in_float64({}).any()
    # As in a fit, the adaptation is now in float32 too.
    rounded = comparison.run(comparison.adapted({}, float32=True), {}, float32=True)
    wanted = comparison.run(comparison.adapted({}), {}, float32=False)
    assert_allclose(rounded.logs, wanted.logs, rtol=0, atol=1e-4)


def check_both_sides_of_the_lowest_log(comparison, choices):
    assert len(comparison.odd_block) > 2
    assert not comparison.in_float64(comparison.with_odd_log(0.95 * LOWEST_LOG * choices)).any()
    beyond = comparison.in_float64(comparison.with_odd_log(1.05 * LOWEST_LOG * choices))
    assert (beyond == comparison.odd_block).all()


@pytest.mark.usefixtures("device")
def test_only_the_block_of_a_case_beyond_the_lowest_log_is_redone():
    check_both_sides_of_the_lowest_log(Comparison("probit"), choices=1)


@pytest.mark.usefixtures("device")
@slow
def test_the_lowest_log_of_a_person_counts_all_their_rows():
    comparison = Comparison("panel logit")
    packing = comparison.objective.packing
    rows = (packing.draw_id == packing.draw_id[comparison.has_odd_case]).sum()
    assert rows > 1
    check_both_sides_of_the_lowest_log(comparison, choices=rows * packing.cases.shape[2])


@slow
def test_the_lowest_log_of_a_ranking_counts_each_of_its_choices():
    check_both_sides_of_the_lowest_log(Comparison("ranked logit"), choices=2)


@pytest.mark.usefixtures("device")
@slow
def test_several_blocks_are_redone_when_people_are_regrouped_by_their_draws():
    objective = Comparison("panel logit").objective
    theta = objective.problem.start
    scorer = objective.adapted(theta).adapted_scorer()
    order = np.random.default_rng(0).permutation(scorer.order)
    values = Comparison("panel logit").values({"x": 400.0})
    rounded, wanted = (
        replace(scorer, order=order, float32_draws=float32).log_probabilities(
            values, objective.points
        )
        for float32 in (True, False)
    )
    draw_id = objective.packing.draw_id.ravel()
    choices = (draw_id[:, None] == draw_id).sum(1) * objective.packing.cases.shape[2]
    is_beyond = wanted < 1.001 * LOWEST_LOG * choices
    assert is_beyond.sum() > 5
    assert_allclose(rounded[is_beyond], wanted[is_beyond], rtol=1e-12)
    assert_allclose(rounded, wanted, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("share", [0.95, 1.05])
def test_a_nearly_singular_covariance_takes_every_block_to_float64(share):
    # With variances of 1, the least eigenvalue is 1 less the correlation.
    changes = {"cov.b.c": 1 - 1 / (share * LARGEST_CONDITION), "cov.c.c": 1.0, "sd.wide": 0.0}
    # No choice is then far in the tail, although the errors of b and c all but agree.
    small = {name: USUAL[name] / 50 for name in [*quadrature.COEFFICIENTS, "wide", "sd.x"]}
    assert (Comparison("probit").in_float64(changes | small) == (share > 1)).all()


@pytest.mark.parametrize("share", [0.95, 1.05])
@slow
def test_nearly_singular_correlations_take_every_block_to_float64(share):
    changes = {"corr.x.b:z": 1 / (share * LARGEST_CONDITION) - 1}
    assert (Comparison("panel logit").in_float64(changes) == (share > 1)).all()


@pytest.mark.usefixtures("device")
@pytest.mark.parametrize("share", [0.95, 1.05])
def test_only_the_block_to_which_a_term_adds_too_much_variance_is_redone(share):
    comparison = Comparison("probit")
    # Σ is the identity. The odd case has a variance of 1 + (10 sd)².
    deviation = np.sqrt(share * LARGEST_CONDITION - 1) / 10
    changes = {"cov.b.c": 0.0, "cov.c.c": 1.0, "sd.wide": deviation}
    assert (comparison.in_float64(changes) == (comparison.odd_block & (share > 1))).all()


@pytest.mark.parametrize("rule", [needs_float64, jax.jit(needs_float64, static_argnums=0)])
def test_a_block_with_any_result_that_is_not_finite_is_marked(rule):
    results = Pass(np.zeros((4, 2), np.float32), np.zeros((4, 2, 3), np.float32))
    results.logs[1, 0] = np.nan
    results.scores[3, 1, 2] = np.inf
    assert rule(1, results, None, None).tolist() == [False, True, False, True]


@pytest.mark.parametrize("name", ["probit", pytest.param("panel logit", marks=slow)])
def test_a_level_that_all_alternatives_share_costs_no_digits(name):
    assert not Comparison(name, level=1e6).in_float64({}).any()


@pytest.mark.parametrize("name", ["probit", "panel logit"])
@pytest.mark.parametrize("float32", [False, True])
@slow
def test_log_probabilities_without_scores_equal_those_with_scores(name, float32):
    comparison = Comparison(name)
    values = comparison.values({})
    points = comparison.objective.points
    plain = comparison.adapted({})
    assert not plain.may_skip_gradient
    wanted = comparison.run(plain, {}, float32=False)
    skipping = replace(plain, may_skip_gradient=True, float32_draws=float32)
    error = 2e-5 if float32 else 1e-12
    assert_allclose(skipping.log_probabilities(values, points), wanted.logs.ravel(), error, error)
    with_scores = comparison.run(skipping, {}, float32)
    assert_allclose(with_scores.logs, wanted.logs, error, error)
    assert_allclose(with_scores.scores, wanted.scores, 50 * error, 50 * error)
