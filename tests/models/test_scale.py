"""Scales, willingness-to-pay space and two levels: their limits, and what they refuse."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmnp as jm
from tests import nonlinear

FRAME = nonlinear.table(300, 7)
LOGNORMAL = jm.RandomCoefficients({"price": "negative lognormal"})
NORMAL = jm.RandomCoefficients({"x": "normal"})


@pytest.fixture(scope="module")
def data():
    return nonlinear.Case(scale=True).simulated(FRAME)


def within(name, distribution):
    return jm.RandomCoefficients({name: distribution}, per_occasion=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: dict(scale=jm.Scale()), "does nothing"),
        (lambda: dict(scale="g"), "such as Scale"),
        (lambda: dict(scale=jm.Scale("0 + C(g)")), "collinear"),
        (lambda: dict(wtp="cost"), "not a coefficient"),
        (lambda: dict(wtp="price", scale=jm.Scale("g", constants=False)), "constants are in money"),
        (lambda: dict(wtp="price", scale=jm.Scale(random=True), random=LOGNORMAL), "already a"),
        (lambda: dict(random=[NORMAL, within("x", "uniform")]), "normal in both"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(jm.ModelError, match=message):
        jm.fit(jm.Logit("price + x", **options()), data)


@pytest.mark.slow
def test_two_levels_need_a_panel(data):
    cases = nonlinear.read(FRAME, panel=None).with_choices(data.chosen)
    with pytest.raises(jm.ModelError, match="not identified"):
        jm.fit(jm.Logit("price + x", random=[NORMAL, within("x", "normal")]), cases)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-4, 1, 1e4])
@pytest.mark.parametrize("kind", [jm.Logit, jm.Probit])
def test_money_is_the_plain_model_in_other_parameters(data, kind, unit):
    data = data.with_values({"price": lambda price: unit * price})
    plain = jm.fit(kind("price + x"), data)
    fit = jm.fit(kind("price + x", wtp="price"), data)
    assert fit.llf == pytest.approx(plain.llf, abs=0.02)
    for interval in ("delta", "fieller"):
        wanted = plain.willingness_to_pay(cost="price", interval=interval) / unit
        found = fit.willingness_to_pay(cost="price", interval=interval) / unit
        assert_allclose(found, wanted, atol=0.003)
    assert_allclose(found["estimate"], fit.params[found.index] / unit)


@pytest.mark.slow
def test_a_scale_of_one_is_the_plain_model(data):
    plain = jm.fit(jm.Logit("price + x"), data)
    model = jm.Logit("price + x", scale=jm.Scale("g", random=True))
    fit = jm.fit(model, data, fixed={"scale.g": 0, "sd.scale": 0})
    assert fit.llf == pytest.approx(plain.llf, abs=0.05)
    assert_allclose(fit.params[plain.params.index], plain.params, atol=0.003)


@pytest.mark.slow
def test_a_fixed_price_lets_every_group_have_a_scale(data):
    fit = jm.fit(jm.Logit("price + x", scale=jm.Scale("g")), data)
    model = jm.Logit("price + x", wtp="price", scale=jm.Scale("0 + C(g)"))
    each = jm.fit(model, data, fixed={"price": -1})
    wanted = np.log(-fit.params["price"]) + np.array([0, fit.params["scale.g"]])
    assert_allclose(each.params.filter(like="scale."), wanted, atol=1e-3)
    with pytest.raises(jm.ModelError, match="who is choosing"):
        fit.consumer_surplus(data.with_values({"g": 1}), cost="price")


@pytest.mark.slow
def test_an_unscaled_constant_has_no_value_in_money(data):
    fit = jm.fit(jm.Logit("price + x", scale=jm.Scale("g", constants=False)), data)
    assert list(fit.willingness_to_pay(cost="price").index) == ["x"]
    with pytest.raises(jm.ModelError, match="differs with the scale"):
        fit.willingness_to_pay("b:Intercept", cost="price")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:'price' also enters")
def test_surplus_is_the_same_in_either_space_when_the_price_has_an_interaction(data):
    dearer = data.with_values({"price": lambda price: price + 1}, alternatives="a")
    plain, in_money = (
        jm.fit(jm.Logit("price + price:g + x", wtp=wtp), data).consumer_surplus(
            dearer, cost="price", by_case=True, interval="fieller"
        )
        for wtp in (None, "price")
    )
    assert_allclose(in_money, plain, atol=0.001)


@pytest.mark.slow
def test_fits_to_different_rankings_are_not_compared(data):
    ranks = np.tile([1, 2, 3], (len(data), 1))
    ranked = jm.simulate(jm.Logit("x | 0"), data.with_ranks(ranks), {"x": 1})
    # The same first choices, with the other two swapped where all three were offered.
    swapped = np.where((ranked.ranks > 1) & data.available[:, 2:], 5 - ranked.ranks, ranked.ranks)
    small = jm.fit(jm.Logit("x | 0"), ranked)
    assert jm.lr_test(small, jm.fit(jm.Logit("x"), ranked)).df == 2
    with pytest.raises(jm.ModelError, match="not to the same choices"):
        jm.lr_test(small, jm.fit(jm.Logit("x"), data.with_ranks(swapped)))
