"""The scores that a fit uses, which come from a model reduced to its random terms."""

import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmnp as jm
from jaxmnp.estimators.maximize.objective import Objective
from jaxmnp.estimators.problem import prepare
from tests import exact, quadrature

pytestmark = pytest.mark.usefixtures("x64")

TABLE = quadrature.panel_frame(90).eval("v = x * z + 1").eval("u = x**2")
PANEL = exact.read(TABLE, panel="person", weight="w")
# Random coefficients in each part of the formula, of which one is drawn whole.
RANDOM = jm.RandomCoefficients({"x": "negative lognormal", "b:z": "normal", "c:v": "normal"})


def objective_of(model, data=PANEL, simulator=None, draws=64):
    objective = Objective.build(prepare(model, data), simulator, "hessian", lambda: None)
    return objective.redrawn(draws, np.random.default_rng(0))


NORMAL = [jm.RandomCoefficients({"x": "normal", "b:z": "normal"}, per_occasion=True)]
# One for each engine, and the plain logit.
CASES = {
    "plain logit": (jm.Logit("x | z | v"), None),
    "mixed": (jm.Logit("x | z | v", random=[RANDOM]), jm.LogitKernel(draws=64)),
    "direct": (jm.Probit("x | z | v", random=NORMAL), jm.GHK(draws=64)),
    "pairwise": (jm.Probit("x | z | v", random=NORMAL), jm.SolowJoe()),
}


@pytest.mark.parametrize("name", CASES)
def test_they_are_the_slopes_of_the_whole_models_likelihood(name):
    model, simulator = CASES[name]
    objective = objective_of(model, simulator=simulator)
    theta = objective.problem.start + 0.1
    objective = objective.adapted(theta)
    found = objective.evaluate(theta, outer=True)
    problem = objective.problem
    adaptation = objective.adapted_scorer().blocks.adaptation
    whole = objective.evaluator
    whole = dataclasses.replace(whole, blocks=whole.blocks._replace(adaptation=adaptation))
    people = whole.first_cases if problem.panel is None else problem.panel[whole.first_cases]

    def logs(at):
        values = objective.linearize(at).values
        return whole.log_probabilities(values, objective.points)[np.argsort(people)]

    scores = exact.jacobian(logs, theta)
    weights = TABLE.groupby("person" if name == "mixed" else "id")["w"].first().to_numpy()
    assert found.value == pytest.approx(weights @ logs(theta), abs=1e-9)
    assert_allclose(found.gradient, weights @ scores, atol=1e-5)
    assert_allclose(found.outer, scores.T * weights @ scores, atol=1e-5)


@pytest.mark.filterwarnings("ignore::jaxmnp.FitWarning")
@pytest.mark.parametrize(
    ("kind", "options"),
    [(jm.Probit, {}), (jm.Logit, {"random": [jm.RandomCoefficients({"x": "normal"})]})],
)
@pytest.mark.slow
def test_another_fixed_column_compiles_nothing(kind, options, compilations):
    jm.fit(kind("x | z", **options), PANEL, progress=False)
    compilations.clear()
    jm.fit(kind("u + x | z", **options), PANEL, progress=False)
    assert not compilations


def test_a_plain_logit_compiles_nothing(compilations):
    assert jm.fit(jm.Logit("u + x | z | v"), PANEL, progress=False).converged
    assert not compilations


@pytest.mark.parametrize(("occasions", "net_size"), [(400, 2), (401, 4)])
@pytest.mark.slow
def test_a_panel_probit_is_unbiased_on_both_sides_of_a_change_in_its_inner_draws(
    occasions, net_size
):
    table = exact.frame(occasions).assign(person=0)
    random = [jm.RandomCoefficients({"x": "normal"})]
    model = jm.Probit("x | z", covariance=jm.Independent(), random=random)
    objective = objective_of(model, exact.read(table, panel="person"), jm.GHK(draws=2048), 2048)
    problem = objective.problem
    params = problem.specification.read_all(quadrature.COEFFICIENTS | {"sd.x": 0.3})
    theta = problem.parameterization.invert(problem.specification, params)
    term = quadrature.normal_term(0.3 * quadrature.column(table, "x")[:, :, None])
    (wanted,) = quadrature.log_probabilities(table, quadrature.INDEPENDENT, term, panel=True)

    assert objective.engine.net_size == net_size
    assert objective.adapted(theta).evaluate(theta).value == pytest.approx(wanted, abs=0.03)
