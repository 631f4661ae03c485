"""The pure layer's keys, batches, other data and derivatives, against exact likelihoods."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxmnp as jm
from tests import exact, quadrature

pytestmark = pytest.mark.usefixtures("x64")
slow = pytest.mark.slow

TABLE = exact.frame(150)
KEYS = jax.random.split(jax.random.key(0), 400)
LOGIT = jm.Logit("x | z")
MIXED = jm.Logit("x | z", random=[jm.RandomCoefficients({"x": "normal"})])
MIXED_TRUTH = quadrature.COEFFICIENTS | {"sd.x": 1.5}


def at_truth(model, data, truth, simulator=None):
    loglik = jm.likelihood(model, data, simulator, start=truth)
    theta = loglik.unconstrain(truth)
    return loglik.adapt(theta), theta


def logit_probabilities(table):
    utility, _ = exact.moments(table, exact.TRUTH)
    return np.exp(utility) / np.exp(utility).sum(axis=1, keepdims=True)


def logit_logs(table):
    return np.log(logit_probabilities(table)[quadrature.column(table, "y")])


def assert_mean(values, expected):
    """Within four standard errors of the mean."""
    error = np.std(values, axis=0) / np.sqrt(len(values))
    assert (np.abs(np.mean(values, axis=0) - expected) < 4 * error).all()


def uneven_panel():
    """People with 1 to 6 cases, and three with 30, who take several rows."""
    table = quadrature.panel_frame(330)
    person = np.where(table["id"] < 90, table["id"] // 30, table["person"] + 3)
    return table.assign(person=pd.factorize(person)[0], w=1 + person % 3)


def test_a_sample_has_distinct_cases_and_the_mean_of_the_whole():
    loglik, theta = at_truth(LOGIT, exact.read(TABLE, weight="w"), quadrature.COEFFICIENTS)

    def of_sample(key):
        sample = loglik.sample(key, 40)
        return sample(theta), sample.per_case(theta)

    totals, logs = jax.jit(jax.vmap(of_sample))(KEYS)
    expected = logit_logs(TABLE)
    assert_mean(totals, TABLE["w"][::3] @ expected)
    drawn = np.abs(np.asarray(logs)[..., None] - expected).argmin(axis=-1)
    assert_allclose(logs, expected[drawn], atol=1e-12)
    assert all(len(set(cases)) == 40 for cases in drawn)
    assert len(np.unique(drawn)) == 150
    assert loglik.sample(KEYS[0], 150) is loglik


@slow
def test_a_sample_of_a_panel_takes_people_whole():
    table = uneven_panel()
    loglik, theta = at_truth(MIXED, exact.read(table, panel="person", weight="w"), MIXED_TRUTH)
    assert loglik._packed.likelihood.engine.spans_rows
    whole = np.asarray(loglik.per_case(theta))
    term = quadrature.normal_term(1.5 * quadrature.column(table, "x")[..., None])
    assert_allclose(whole, quadrature.log_probabilities(table, None, term, panel=True), atol=0.01)

    def of_sample(key):
        sample = loglik.sample(key, 30).sample(jax.random.fold_in(key, 1), 17)
        return jax.value_and_grad(sample)(theta), sample.per_case(theta)

    (totals, gradients), logs = jax.jit(jax.vmap(of_sample))(KEYS)
    assert np.abs(np.asarray(logs)[..., None] - whole).min(axis=-1).max() < 1e-10
    assert_mean(totals, loglik(theta))
    assert_mean(gradients, jax.grad(loglik)(theta))
    with pytest.raises(jm.ModelError, match="different numbers of cases"):
        loglik.sample(0, 30).probabilities(theta)


@slow
def test_the_work_of_a_sample_does_not_grow_with_the_whole():
    def cost(cases):
        loglik = jm.likelihood(exact.MODEL, exact.read(exact.frame(cases)))
        step = jax.jit(lambda f, key: jax.grad(f.sample(key, 128).redraw(key))(f.start))
        program = step.lower(loglik, KEYS[0]).compile()
        return program.memory_analysis().temp_size_in_bytes, program.cost_analysis()["flops"]

    assert_allclose(cost(50_000), cost(500), rtol=0.05)


@slow
@pytest.mark.parametrize("points", ["sobol", "halton", "antithetic", "random"])
def test_redrawn_probabilities_are_unbiased_and_vary_as_seeds_do(points):
    data, simulator = exact.read(TABLE), jm.GHK(draws=4, points=points, tilting=False)
    loglik, theta = at_truth(exact.MODEL, data, exact.TRUTH, simulator)
    logs = jax.vmap(lambda key: loglik.redraw(key).per_case(theta))(KEYS)
    expected = exact.log_probabilities(TABLE, exact.TRUTH)
    assert_mean(np.exp(logs - expected).mean(axis=1), 1)
    by_seed = [
        jm.likelihood(exact.MODEL, data, simulator, seed=seed).adapt(theta).per_case(theta)
        for seed in range(40)
    ]
    assert 0.5 < np.var(logs, axis=0).sum() / np.var(by_seed, axis=0).sum() < 2
    assert_allclose(loglik.redraw(KEYS[1]).redraw(KEYS[0]).per_case(theta), logs[0], atol=1e-12)


def test_every_style_of_key_serves_and_others_are_refused():
    loglik = jm.likelihood(LOGIT, exact.read(TABLE))
    salts = [
        jax.random.key_data(jm.validation.random_key(key, "a"))
        for key in (7, jnp.int32(7), jax.random.key(7), jax.random.PRNGKey(7))
    ]
    assert_allclose(salts, [salts[0]] * 4, rtol=0)
    for key in (KEYS, 0.5, None):
        with pytest.raises(jm.ModelError, match="one key"):
            loglik.redraw(key)
    with pytest.raises(jm.ModelError, match="static_argnums"):
        jax.jit(loglik.sample)(KEYS[0], 10)
    with pytest.raises(jm.ModelError, match="outside jit"):
        jax.jit(lambda: loglik.with_data(exact.read(TABLE)))()
    with pytest.raises(jm.DataError, match="no choices"):
        loglik.with_data(exact.read(TABLE, choice=None))


def test_parts_of_the_data_add_up_to_the_whole_under_one_vector():
    whole = jm.likelihood(jm.Logit("scale(x) | z"), exact.read(TABLE))
    theta = whole.start + 0.2
    parts = [whole.with_data(exact.read(part)) for _, part in TABLE.groupby(TABLE["id"] % 2)]
    assert_allclose(sum(part(theta) for part in parts), whole(theta), rtol=1e-12)


@slow
def test_likelihoods_with_other_codings_are_not_confused_by_jit():
    model = jm.Logit("scale(x) | z")
    first, second = (
        jm.likelihood(model, exact.read(TABLE.assign(x=TABLE["x"] * k))) for k in (1, 5)
    )
    same = jax.jit(lambda loglik: loglik)
    same(first)
    data = exact.read(TABLE)
    assert same(second).with_data(data)(first.start) == second.with_data(data)(first.start)
    assert first.with_data(data)(first.start) != second.with_data(data)(first.start)


@slow
def test_other_data_may_be_a_panel_or_not_and_in_any_order_of_alternatives():
    table = quadrature.panel_frame(90)
    loglik, theta = at_truth(MIXED, exact.read(table, panel="person"), MIXED_TRUTH)
    again = loglik.with_data(exact.read(table, panel="person"))
    assert_allclose(again.per_case(theta), loglik.per_case(theta), atol=1e-12)
    other = loglik.with_data(exact.read(TABLE, alternatives=["c", "a", "b"]))
    term = quadrature.normal_term(1.5 * quadrature.column(TABLE, "x")[..., None])
    expected = quadrature.log_probabilities(TABLE, None, term)
    assert_allclose(other.per_case(theta), expected, atol=0.02)
    chosen = quadrature.column(TABLE, "y")[:, [2, 0, 1]]
    assert_allclose(other.probabilities(theta)[chosen], np.exp(expected), atol=0.005)


def test_counts_have_a_row_of_probabilities_for_each_case_and_cannot_be_simulated():
    counts = np.random.default_rng(0).integers(1, 4, len(TABLE)) * TABLE["open"]
    counts[(TABLE["id"] % 4 == 0) & (TABLE["alt"] == "a")] = 0
    counts[TABLE["id"] == 5] = 0
    data = exact.read(TABLE.assign(n=counts), choice=None, count="n")
    loglik, theta = at_truth(LOGIT, data, quadrature.COEFFICIENTS)
    expected = logit_probabilities(TABLE)
    expected[5] = np.nan
    assert_allclose(loglik.probabilities(theta), expected, atol=1e-12)
    with pytest.raises(jm.ModelError, match="counts"):
        loglik.simulate(theta, 0)


@slow
def test_a_probits_probabilities_scores_and_hessian_are_the_exact_ones():
    table = TABLE.assign(w=TABLE["w"] - 1)
    loglik, theta = at_truth(exact.MODEL, exact.read(table, weight="w"), exact.TRUTH)

    def probabilities(at):
        return exact.probabilities(table, loglik.constrain(at))

    def logs(at):
        return exact.log_probabilities(table, loglik.constrain(at))

    def gradient(at):
        return table["w"][::3].to_numpy() @ exact.jacobian(logs, at)

    assert_allclose(loglik.probabilities(theta), probabilities(theta), atol=1e-3)
    slopes = jax.jacrev(lambda at: loglik.probabilities(at).mean(axis=0))(theta)
    assert_allclose(slopes, exact.jacobian(probabilities, theta).mean(axis=0), atol=1e-3)
    assert_allclose(loglik.scores(theta), exact.jacobian(logs, theta), atol=0.02)
    assert_allclose(loglik.hessian(theta), exact.jacobian(gradient, theta, 1e-3), atol=0.3)


@slow
def test_a_probits_simulated_choices_have_the_exact_probabilities():
    loglik, theta = at_truth(exact.MODEL, exact.read(TABLE), exact.TRUTH, jm.GHK(draws=64))
    logs = jax.vmap(lambda key: loglik.simulate(theta, key).per_case(theta))(KEYS)
    expected = exact.probabilities(TABLE, exact.TRUTH)
    gaps = np.abs(np.asarray(logs)[..., None] - np.log(np.maximum(expected, 1e-300)))
    counts = (gaps.argmin(axis=-1)[..., None] == np.arange(3)).sum(axis=0)
    # An alternative is known here by its probability, so those must differ.
    usable = (np.diff(np.sort(expected), axis=1) > 0.02).all(axis=1) & (expected > 0.02).all(axis=1)
    mean = len(KEYS) * expected[usable]
    statistic = ((counts[usable] - mean) ** 2 / mean).sum()
    assert 0.001 < stats.chi2.cdf(statistic, 2 * usable.sum()) < 0.999


@slow
def test_adam_on_minibatches_with_fresh_draws_finds_the_exact_maximum():
    table = exact.frame(4000)
    loglik = jm.likelihood(exact.MODEL, exact.read(table), jm.GHK(draws=16))
    optimizer = optax.adam(optax.cosine_decay_schedule(0.05, 1200))

    def step(carry, key):
        theta, state = carry
        batch = loglik.sample(key, 256).redraw(key)
        update, state = optimizer.update(-jax.grad(batch)(theta), state)
        return (theta + update, state), None

    start = (loglik.start, optimizer.init(loglik.start))
    (theta, _), _ = jax.lax.scan(step, start, jax.random.split(KEYS[0], 1200))
    params, _, _, inverse = exact.maximize(table)
    assert (np.abs(loglik.constrain(theta) - params) < 0.7 * np.sqrt(np.diag(inverse))).all()


@slow
def test_a_study_is_one_vmap_over_keys():
    loglik, truth = at_truth(LOGIT, exact.read(exact.frame(1000)), quadrature.COEFFICIENTS)

    def standardized_error(key):
        sample = loglik.simulate(truth, key)

        def newton(_, theta):
            return theta - jnp.linalg.solve(sample.hessian(theta), jax.grad(sample)(theta))

        theta = jax.lax.fori_loop(0, 4, newton, truth)
        return (theta - truth) / jnp.sqrt(jnp.diag(jnp.linalg.inv(-sample.hessian(theta))))

    z = jax.jit(jax.vmap(standardized_error))(KEYS)
    assert_allclose(z.mean(axis=0), 0, atol=0.2)
    assert_allclose(z.std(axis=0), 1, atol=0.12)


@slow
def test_a_step_moves_a_networks_weights_by_no_more_than_itself():
    start = {"inner": np.full((1, 2), 0.5), "outer": np.array([[0.01], [0.02]]), "slope": 0.0}

    def network(params, columns):
        hidden = jnp.tanh(columns["x"][..., None] @ params["inner"])
        return (hidden @ params["outer"])[..., 0] + params["slope"] * columns["x"] ** 2 / 100

    utility = jm.Utility(network, start=start, columns=["x"])
    loglik = jm.likelihood(jm.Logit("0 | z", utility=utility), exact.read(TABLE))
    at_start = loglik.params(loglik.start)
    assert_allclose(at_start[list(utility.names)], [0.5, 0.5, 0.01, 0.02, 0], atol=1e-12)
    assert_allclose(loglik.unconstrain(at_start), loglik.start, atol=1e-12)
    moves = loglik.params(loglik.start + 1) - at_start
    assert_allclose(moves[["inner[0,0]", "inner[0,1]"]], 1)
    assert moves["slope"] > 10
