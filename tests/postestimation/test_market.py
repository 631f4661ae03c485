"""The market simulator, and the facts of a fit that other data cannot change."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax

import jaxmnp as jm
from tests import conjoint
from tests.conjoint import fit, read

TABLE = conjoint.frame(spread=0.4)
MARKET = pd.DataFrame(
    {
        "person": 101,
        "task": 1,
        "alt": ["A", "B", "C", "none"],
        "price": [1, 2, 3, None],
        "brand": ["acme", "bolt", "core", None],
    }
)


@pytest.fixture(scope="module")
def mixed():
    random = jm.RandomCoefficients({"price": "normal"})
    return fit(jm.Logit("price + brand | 0", random=random), read(TABLE))


def by_taste(params, table):
    """Probabilities by case, alternative and node of the price coefficient; and log weights."""
    nodes, table = np.linspace(-6, 6, 241), conjoint.coded(table)
    slopes = params["price"] + params["sd.price"] * nodes
    rest = table[["skip", "bolt", "core"]].to_numpy() @ params.iloc[[0, 2, 3]].to_numpy()
    utility = rest[:, None] + np.outer(table["price"], slopes)
    return softmax(utility.reshape(-1, table["alt"].nunique(), 241), axis=1), -0.5 * nodes**2


def test_new_products_for_newcomers_and_for_known_people(mixed):
    market = read(MARKET, choice=None, outside=None)
    each, prior = by_taste(mixed.params, MARKET)
    labels = MARKET["alt"]
    assert_allclose(mixed.predict(market)[labels], each @ softmax(prior), rtol=0.005)
    assert_allclose(mixed.shares(market)["estimate"][labels], each[0] @ softmax(prior), rtol=0.01)
    past = TABLE[TABLE["person"] == 101]
    chosen = by_taste(mixed.params, past)[0][past["y"].to_numpy().reshape(-1, 3) == 1]
    wanted = each @ softmax(prior + np.log(chosen).sum(axis=0))
    assert np.abs(wanted - each @ softmax(prior)).max() > 0.02
    assert_allclose(mixed.predict(market, given=mixed.data)[labels], wanted, rtol=0.02)
    assert mixed.utilities(market)["B"].item() == pytest.approx(
        2 * mixed.params["price"] + mixed.params["brand[T.bolt]"]
    )


def test_a_new_product_is_refused_where_labels_have_parameters():
    with pytest.raises(jm.DataError, match=r"'A', 'B', 'C'.*no constants"):
        fit("price", read(TABLE)).predict(read(MARKET, choice=None))


def test_the_refusal_of_a_new_product_names_the_errors_if_the_formula_allows_it():
    model = jm.Probit("price | 0", covariance=jm.Fixed(np.diag([1.0, 2, 3])))
    with pytest.raises(jm.DataError, match=r"a probit with Independent\(\) errors") as caught:
        fit(model, read(TABLE)).predict(read(MARKET, choice=None))
    assert "constants" not in str(caught.value)


def test_a_variable_of_the_person_moves_all_products_against_the_opt_out():
    with pytest.raises(jm.ModelError, match="zero for the opt-out 'none'"):
        fit("price + I(income * (alt == 'none')) | 0", read(TABLE))
    by_columns = read(conjoint.coded(TABLE), outside=None)
    wanted = fit("skip + price + skip:income | 0", by_columns).params["skip:income"]
    assert fit("price + income | 0", read(TABLE)).params["income"] == pytest.approx(-wanted)


def test_a_cost_that_enters_only_through_a_transform_is_refused():
    found = fit("log(price) + brand | 0", read(TABLE))
    with pytest.raises(jm.ModelError, match=r"enters only 'log\(price\)'.*give data="):
        found.willingness_to_pay("brand", cost="price")


def test_the_summary_says_if_tastes_do_not_last_for_want_of_a_panel(mixed):
    note = "Each choice is taken to be a different person's."
    classes = jm.Logit("price | 0", classes=jm.LatentClasses(2, shared=["none:Intercept"]))
    apart = read(conjoint.frame(people=400, spread=0.7), panel=None)
    assert note in fit(classes, apart).summary()
    assert note not in fit("price | 0", apart).summary()
    assert note not in mixed.summary()


@pytest.mark.parametrize("cells", [(None, None), (0, "0"), (0, "no brand")])
def test_an_opt_out_that_looks_like_one_need_not_be_declared_again(cells):
    found = fit("price + price:income + brand | 0", read(TABLE))
    market = MARKET.assign(income=3)
    declared = found.predict(read(market, choice=None))
    market.loc[3, ["price", "brand"]] = cells
    assert_allclose(found.predict(read(market, choice=None, outside=None)), declared)


def test_transforms_hold_in_simulate_likelihood_and_study():
    model = jm.Logit("scale(price) | 0")
    found = fit(model, read(TABLE))
    dearer = found.data.with_values({"price": lambda price: price + 2})
    wanted = found.predict(dearer).mean()
    for known in (found.model, model):
        drawn = [jm.simulate(known, dearer, found.params, seed=k).chosen for k in range(10)]
        assert_allclose(np.bincount(np.ravel(drawn)) / np.size(drawn), wanted, atol=0.02)
    loglik = jm.likelihood(found.model, dearer)
    value = loglik(loglik.unconstrain(found.params))
    assert value == pytest.approx(found.log_likelihood(dearer), rel=1e-5)
    assert fit(found.model, dearer).params.to_numpy() == pytest.approx(found.params.to_numpy())


def test_equal_prices_are_still_the_alternatives_own():
    found = fit("price + brand | 0", read(TABLE))
    equal = found.data.with_values({"price": 2})
    assert found.elasticities("price", equal).index.names == ["alternative", "changed"]


@pytest.mark.parametrize(
    "term",
    [
        "maximum(price - 2, 0)",
        "I((price - 2) * (price > 2))",
        "abs(price - 3)",
        "clip(price, 2, 3)",
        "where(price <= 2, 2, price)",
        "bs(price, knots=[2, 3], degree=1, upper_bound=5)",
    ],
)
def test_a_slope_at_a_kink_is_that_of_a_rise(term):
    found = fit(f"{term} | 0", read(TABLE))
    risen = found.data.with_values({"price": lambda x: x + 1e-6}, alternatives="left")
    slopes = found.marginal_effects("price")["estimate"].unstack()["left"]
    assert_allclose(slopes[conjoint.LABELS], 1e6 * found.scenario(risen)["estimate"], rtol=1e-4)


def test_both_sides_of_a_scenario_have_the_same_weights():
    table = TABLE.assign(w=TABLE["person"] % 3 + 1)
    found = fit("price | income", read(table, weight="w"))
    assert not found.scenario(read(table.iloc[::-1]))["estimate"].any()
    with pytest.warns(jm.FitWarning, match="different weights"):
        assert not found.scenario(read(table, weight="income"))["estimate"].any()
    with pytest.warns(jm.FitWarning, match="only one of them has weights"):
        found.scenario(read(table.head(30)))


def test_sampling_weights_have_no_units():
    tables, fits = [], []
    for scale in (1 / 480, 1000):
        data = read(TABLE.assign(w=scale * TABLE["income"]), weight="w")
        fits.append([fit(formula, data) for formula in ("price", "price + brand")])
        tables.append(jm.compare(fits[-1]))
    assert_allclose(fits[0][0].bse, fits[1][0].bse, rtol=1e-5)
    assert tables[0] == tables[1]
    with pytest.warns(jm.FitWarning, match="cannot count cases"):
        fit("price", data, standard_errors="hessian")


def test_arithmetic_outside_I_is_warned_of():
    with pytest.warns(jm.FitWarning, match=r"terms are: price \+ price:income"):
        assert fit("price/income", read(TABLE)).warnings


def test_a_slope_at_a_jump_stays_on_the_values_own_piece():
    table = TABLE.assign(price=TABLE["price"] - 1)
    found = fit("log(price + (price == 0)) | 0", read(table))
    p, price = found.predict()["left"], found.data.values("price")[:, 0]
    wanted = (found.params.iloc[1] * p * (1 - p) / np.maximum(price, 1)).mean()
    assert found.marginal_effects("price")["estimate"]["left", "left"] == pytest.approx(wanted)


def test_places_of_sampled_alternatives_are_not_taken_for_labels():
    table = pd.DataFrame({"id": np.arange(48).repeat(24), "alt": np.tile(np.arange(1, 25), 48)})
    table["y"] = table["alt"] == table["id"] % 24 + 1
    found = fit("1", jm.read_long(table, case="id", alternative="alt", choice="y"))
    few = pd.DataFrame({"id": np.arange(4).repeat(8), "alt": np.arange(32) % 24 + 1})
    with pytest.raises(jm.ModelError, match="alternatives="):
        found.shares(jm.read_long(few, case="id", alternative="alt"))


def test_another_reference_level_is_not_taken_for_the_fits():
    found = fit("price + brand | 0", read(TABLE))
    with pytest.warns(jm.DataWarning, match="another reference level"):
        jm.simulate(found.model, read(TABLE.replace("acme", "able")), found.params)
