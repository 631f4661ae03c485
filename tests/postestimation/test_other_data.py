"""Slips in a market or a scenario are warned of, and data that only resemble them are not.

Any warning that a test does not expect is an error.
"""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmnp as jm
from tests import conjoint
from tests.conjoint import fit

FORMULA = "price + brand | 0"
# As survey tools export it: the concepts are numbered, and the last is the opt-out.
TABLE = conjoint.frame().assign(alt=lambda rows: rows["alt"].map(conjoint.LABELS.index) + 1)
MARKET = pd.DataFrame(
    {
        "person": 101,
        "task": 1,
        "alt": [1, 2, 4, 3],
        "price": [1, 2, 3, None],
        "brand": ["acme", "bolt", "core", None],
    }
)
WIDE_MARKET = pd.DataFrame(
    {"price_1": [1], "brand_1": "acme", "price_2": 2, "brand_2": "bolt"}
    | {"price_4": 3, "brand_4": "core"}
)


def read(table, **options):
    return conjoint.read(table, **{"outside": 3} | options)


def market(table, **options):
    return read(table, choice=None, **options)


def wide_market(table, alternatives):
    varying = {"price": "price_{}", "brand": "brand_{}"}
    return jm.read_wide(table, alternatives=alternatives, varying=varying, outside=3)


@pytest.fixture(scope="module")
def found():
    return fit(FORMULA, read(TABLE))


@pytest.fixture(scope="module", params=["fitted", "loaded"])
def either(request, found, tmp_path_factory):
    if request.param == "fitted":
        return found
    path = tmp_path_factory.mktemp("fit") / "survey.jaxmnp"
    found.save(path)
    return jm.load(path)


@pytest.mark.parametrize("outside", [3, None])
@pytest.mark.parametrize("cells", [(2, "core"), (2, None), (0, "bolt")])
def test_a_product_with_the_label_of_the_opt_out(either, cells, outside):
    table = MARKET.copy()
    table.loc[3, ["price", "brand"]] = cells
    with pytest.warns(jm.DataWarning, match="'3' has attributes") as caught:
        shown = either.predict(market(table, outside=outside))
    assert caught[0].filename == __file__
    assert_allclose(shown, either.predict(market(MARKET)))


def test_a_wide_product_with_the_label_of_the_opt_out(either):
    with pytest.warns(jm.DataWarning, match="'3' has attributes"):
        either.shares(wide_market(WIDE_MARKET.assign(price_3=2, brand_3="core"), [1, 2, 3, 4]))
    coded_as_nothing = wide_market(WIDE_MARKET.assign(price_3=0, brand_3=None), [1, 2, 3, 4])
    assert_allclose(either.predict(coded_as_nothing), either.predict(market(MARKET)))


def test_a_survey_may_fill_the_opt_outs_cells_with_anything(found):
    filler = {"price": 99, "brand": "acme"}
    filled = fit(FORMULA, read(TABLE.fillna(filler)))
    wanted = found.predict(market(MARKET))
    assert_allclose(filled.predict(market(MARKET.fillna(filler))), wanted, rtol=1e-6)


def test_a_change_to_every_price_does_not_make_the_opt_out_a_product():
    table = TABLE.fillna({"price": 0})
    found = fit(FORMULA, read(table))
    in_pandas = market(table.assign(price=table["price"] + 1).iloc[::-1])
    wanted = found.scenario(found.data.with_values({"price": lambda price: price + 1}))
    assert_allclose(found.scenario(in_pandas), wanted)
    all_core = market(MARKET).with_values({"brand": "core", "price": 2})
    assert np.ptp(found.predict(all_core)[["1", "2", "4"]].to_numpy()) < 1e-12


def test_a_market_without_the_opt_out(either):
    with pytest.warns(jm.DataWarning, match="opt-out '3', but it is missing from case"):
        forgotten = either.predict(market(MARKET.head(3), outside=None))
    assert_allclose(forgotten, either.predict(market(MARKET).without(3)))
    two = pd.concat([MARKET, MARKET.head(3).assign(task=2)])
    with pytest.warns(jm.DataWarning, match=r"missing from case \(101, 2\),"):
        either.shares(market(two))


def test_the_opt_out_may_be_missing_where_choices_were_forced(found):
    opts_out = TABLE["y"].where(TABLE["alt"] == 3).bfill() == 1
    forced = TABLE[~opts_out & (TABLE["alt"] != 3)]
    assert np.isfinite(found.log_likelihood(read(forced, outside=None)))
    with_both_kinds = fit(FORMULA, read(pd.concat([TABLE, forced.assign(task=-forced["task"])])))
    assert with_both_kinds.predict(market(MARKET.head(3), outside=None))["3"].item() == 0


def test_both_sides_of_a_scenario_give_one_warning(found):
    launch = market(MARKET.head(3), outside=None)
    with pytest.warns(jm.DataWarning, match="missing") as caught:
        found.scenario(launch, baseline=launch.without(4))
    assert len(caught) == 1


def test_products_of_a_wide_market_that_are_not_listed(found):
    with pytest.warns(jm.DataWarning, match="columns for '4', which are not read"):
        listed = found.predict(wide_market(WIDE_MARKET, [1, 2, 3]))
    other_columns = WIDE_MARKET.drop(columns="brand_4").assign(price_mean=2, brand_mean="acme")
    assert_allclose(found.predict(wide_market(other_columns, [1, 2, 3])), listed)
    # One of the fit's own alternatives is left out on purpose.
    assert found.predict(wide_market(WIDE_MARKET, [1, 4, 3]))["2"].item() == 0


def test_a_change_to_a_variable_that_the_model_does_not_use(found):
    richer = found.data.with_values({"income": 9})
    with pytest.warns(jm.DataWarning, match="does not use 'income'") as caught:
        assert not found.scenario(richer)["estimate"].any()
    assert caught[0].filename == __file__
    with pytest.warns(jm.DataWarning, match="does not use 'income'"):
        found.consumer_surplus(richer, cost="price")
    assert found.scenario(richer.with_values({"price": 1}))["estimate"].all()
    assert found.scenario(richer.without(2), baseline=richer)["estimate"].all()
