"""A Utility away from its start and its own data, and where it is not smooth."""

from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax

import jaxmnp as jm
from jaxmnp.estimators.maximize import hessian
from jaxmnp.models.parts.function import FunctionPart
from jaxmnp.results import storage
from jaxmnp.runtime import archive

CASES = 300
RNG = np.random.default_rng(0)
COST = RNG.choice([1.0, 2, 3, 4], (CASES, 3))
CHOICES = (-0.8 * COST + RNG.gumbel(size=COST.shape)).argmax(axis=1)


def read(cost, choices=CHOICES):
    alternatives = list(range(cost.shape[1]))
    frame = pd.DataFrame(cost, columns=[f"c{j}" for j in alternatives]).assign(y=choices)
    return jm.read_wide(frame, choice="y", alternatives=alternatives, varying={"cost": "c{}"})


DATA = read(COST)
WIDER = read(np.column_stack([COST, np.full(CASES, 2.5)]))


def times_b(shape, start=-0.5):
    def mine(params, columns):
        return params["b"] * shape(columns["cost"], jnp)

    return jm.Utility(mine, start={"b": start}, columns="cost")


def fitted(shape, data=DATA, formula="| 0"):
    return jm.fit(jm.Logit(formula, utility=times_b(shape)), data)


def regret(cost, xp):
    return xp.logaddexp(0, cost[:, :, None] - cost[:, None, :]).sum(axis=2)


def loss(cost, xp):
    return xp.maximum(cost - cost[:, -1:], 0)


@pytest.mark.parametrize(
    "shape", [lambda x, xp: x / x.mean(), lambda x, xp: x / x.max(), lambda x, xp: x * x[:1]]
)
def test_a_start_of_zero_hides_no_dependence_on_other_cases(shape):
    with pytest.raises(jm.ModelError, match=r"'mine' .* depend on other cases"):
        jm.fit(jm.Logit("| 0", utility=times_b(shape, start=0)), DATA)


def test_a_start_of_zero_hides_no_dependence_on_closed_alternatives():
    frame = DATA.to_frame()
    offered = frame[frame["y"].astype(bool) | (np.arange(len(frame)) % 4 > 0)]
    data = jm.read_long(offered, case="case", alternative="alternative", choice="y")
    with pytest.raises(jm.ModelError, match=r"'mine' .* unavailable alternatives"):
        jm.fit(jm.Logit("| 0", utility=times_b(regret, start=0)), data)


def test_a_curvature_that_is_not_finite_is_blamed_on_the_function():
    specification = SimpleNamespace(parts=[FunctionPart(times_b(regret))])
    objective = SimpleNamespace(
        problem=SimpleNamespace(specification=specification), exact_information=lambda theta: None
    )
    with pytest.raises(jm.ModelError, match="'mine' may not be finite"):
        next(hessian.measurements(objective, np.zeros(1), np.full((1, 1), np.nan), 1, 1, RNG))


@pytest.mark.slow
def test_regret_that_counts_closed_alternatives_takes_new_ones_but_closes_none():
    fit = fitted(regret)
    for question in (lambda: fit.shares(DATA.without(2)), fit.diversion_ratios):
        with pytest.raises(jm.ModelError, match=r"'mine' .* unavailable alternatives"):
            question()
    cost = np.column_stack([COST, np.full(CASES, 2.5)])
    assert_allclose(fit.predict(WIDER), softmax(fit.params["b"] * regret(cost, np), axis=1))


@pytest.mark.slow
def test_a_reference_by_position_takes_no_new_product_and_has_the_slopes_of_a_rise():
    fit = fitted(loss)
    with pytest.raises(jm.DataError, match="'mine' goes by the position"):
        fit.scenario(WIDER)
    check_slopes(fit, loss, COST)


def check_slopes(fit, shape, cost, data=None):
    """Against differences of NumPy's logit. An infinite cost closes an alternative."""

    def shares(cost):
        with np.errstate(invalid="ignore"):
            utilities = fit.params["b"] * shape(cost, np)
        return softmax(np.where(np.isinf(cost), -np.inf, utilities), axis=1).mean(axis=0)

    steps = 1e-7 * np.eye(3)
    effects = np.column_stack([shares(cost + step) - shares(cost) for step in steps]) / 1e-7
    assert_allclose(fit.marginal_effects("cost", data)["estimate"], effects.ravel(), atol=1e-5)
    if data is None:
        ratios = np.column_stack([shares(cost * (1 + step)) / shares(cost) for step in steps])
        assert_allclose(fit.elasticities("cost")["estimate"], 1e7 * (ratios.ravel() - 1), atol=1e-5)
        diverted = (effects / -np.diag(effects))[~np.eye(3, dtype=bool)]
        assert_allclose(fit.diversion_ratios("cost")["estimate"], diverted, atol=1e-4)


@pytest.mark.slow
def test_slopes_at_a_knot_and_at_the_cheapest_alternative_are_those_of_a_rise():
    def shape(cost, xp):
        return xp.maximum(cost - 2, 0) + cost / cost.min(axis=1, keepdims=True)

    fit = fitted(shape)
    check_slopes(fit, shape, COST)
    check_slopes(fit, shape, COST + np.array([0, 0, np.inf]), DATA.without(2))


@pytest.mark.slow
def test_a_root_has_an_elasticity_at_zero_but_no_marginal_effect_and_no_value_below():
    data = read(COST - 1)
    fit = fitted(lambda x, xp: xp.sqrt(x), data)
    rise = fit.scenario(data.with_values({"cost": lambda x: 1.000001 * x}, alternatives=0)).iloc[0]
    elasticity = fit.elasticities("cost")["estimate"].iloc[0]
    assert elasticity == pytest.approx(1e6 * rise["estimate"] / rise["baseline"], abs=1e-4)
    with pytest.raises(jm.ModelError, match="'mine' has no finite slope"):
        fit.marginal_effects("cost")
    with pytest.raises(jm.DataError, match="'mine' is not finite in case"):
        fit.predict(read(COST - 2))


@pytest.mark.slow
def test_a_step_is_never_passed_over_in_silence():
    def step(cost, xp):
        return cost > 2

    fit = fitted(step)
    with pytest.raises(jm.ModelError, match="no finite slope"):
        fit.elasticities("cost")
    with pytest.raises(jm.ModelError, match="only through steps"):
        fit.elasticities("cost", read(COST - 0.03))
    with pytest.warns(jm.FitWarning, match="is flat in 'cost'"):
        fit.elasticities("cost", read(COST - 0.5))
    with pytest.warns(jm.FitWarning, match="leave out the effect of that step"):
        fitted(step, formula="cost | 0").elasticities("cost", read(COST - 0.03))


@pytest.mark.slow
def test_load_compares_every_case_and_opens_an_older_file(tmp_path):
    cost = COST.copy()
    cost[1, 0] = 50
    fit = fitted(lambda x, xp: xp.minimum(x, 10), read(cost))
    path = tmp_path / "fit"
    fit.save(path)
    assert jm.load(path, utility=fit.model.utility).llf == fit.llf
    with pytest.raises(jm.ModelError, match=r"'mine'.* other values"):
        jm.load(path, utility=times_b(lambda x, xp: x))
    with pytest.raises(jm.ModelError, match="'mine' failed with"):
        jm.load(path, utility=times_b(lambda x, xp: x * xp.ones(4)))
    content = archive.read(path, storage._FORMAT, storage._VERSION)
    del content["all_utility_values"]
    archive.write(path, storage._FORMAT, storage._VERSION, content)
    assert jm.load(path, utility=fit.model.utility).llf == fit.llf


@pytest.mark.slow
def test_a_search_that_ends_at_the_edge_of_a_log_blames_the_function():
    rng = np.random.default_rng(0)
    changes = rng.choice([0.0, 1, 2, 3], (600, 3))
    choices = (-3.0 * (changes > 0) + rng.gumbel(size=changes.shape)).argmax(axis=1)
    utility = jm.Utility(
        lambda params, columns: params["b"] * jnp.log(columns["cost"] + params["shift"]),
        start={"b": -1.0, "shift": 1.0},
        columns="cost",
    )
    with pytest.raises(jm.ModelError, match="'<lambda>' may not be finite"):
        jm.fit(jm.Logit("| 1", utility=utility), read(changes, choices))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxmnp.FitWarning")
def test_kinks_agree_with_a_scenario_with_classes_an_opt_out_and_a_variable_of_the_case():
    frame = DATA.to_frame().assign(budget=np.repeat(1.0 + np.arange(CASES) % 3, 3))
    data = jm.read_long(frame, case="case", alternative="alternative", choice="y", outside=2)
    utility = jm.Utility(
        lambda params, columns: params["b"] * jnp.maximum(columns["cost"] - columns["budget"], 0),
        start={"b": -0.5},
        columns=["cost", "budget"],
    )
    model = jm.Logit("| 0", utility=utility, classes=jm.LatentClasses(2))
    fit = jm.fit(model, data, jm.SML(starts=1), fixed={"class1.b": -2, "class2.b": -0.3})
    for variable, where in (("cost", {"alternatives": 0}), ("budget", {})):
        rise = fit.scenario(data.with_values({variable: lambda x: x + 1e-6}, **where))
        effect = fit.marginal_effects(variable)["estimate"].iloc[0]
        assert effect == pytest.approx(1e6 * rise["estimate"].iloc[0], rel=1e-4)


def test_simulate_refuses_data_on_which_the_function_is_not_finite():
    def logarithm(params, columns):
        return params["b"] * jnp.log(columns["t"])

    model = jm.Logit("| 0", utility=jm.Utility(logarithm, start={"b": -1.0}, columns=["t"]))
    frame = pd.DataFrame({"t0": [1.0, -1.0], "t1": [2.0, 3.0]})
    data = jm.read_wide(frame, alternatives=[0, 1], varying={"t": "t{}"})
    with pytest.raises(jm.DataError, match=r"logarithm.* not finite"):
        jm.simulate(model, data, {"b": -1.0})
