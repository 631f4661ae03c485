"""Numbers after a fit that would mislead are put right, refused or warned of."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxmnp as jm
from jaxmnp.models.learned import specify
from jaxmnp.postestimation import individual, money, other_terms
from jaxmnp.postestimation.fitted import PosteriorSample
from tests import conjoint, exact
from tests.postestimation.fits import altered


def test_weights_of_mean_one_are_other_data(logit_fit, shopping):
    full = shopping.assign(open=True, w=0.5 + shopping["id"] % 2)
    plain = altered(logit_fit, data=exact.read(full))
    weighted = altered(logit_fit, data=exact.read(full, weight="w"))
    assert plain.llnull == pytest.approx(weighted.llnull)
    with pytest.raises(jm.ModelError, match="same choices and weights"):
        jm.lr_test(plain, weighted)


def test_a_cost_whose_reciprocal_has_no_mean(logit_fit, monkeypatch):
    levels = (np.arange(2**15) + 0.5) / 2**15

    def check(sizes):
        monkeypatch.setattr(money, "coefficient_draws", lambda fit: lambda row: -sizes[None])
        money.check_money(logit_fit._fitted, np.ones((1, 1)), "price")

    with pytest.warns(jm.FitWarning, match="may be infinite"):
        check(stats.gamma(1).ppf(levels))
    check(stats.lognorm(1.5).ppf(levels))


def cautions_under(formula, cost, attribute):
    table = conjoint.frame(people=400).query("alt != 'none'")
    table = table[table.groupby(["person", "task"])["y"].transform("any")]
    table = table.assign(x=np.sin(table.index), **{"list price": np.cos(table.index)})
    fit = conjoint.fit(formula, conjoint.read(table, outside=None))
    return other_terms.cautions(fit._fitted, [cost, attribute])


@pytest.mark.parametrize(
    ("formula", "cost", "other"),
    [
        ("x + price + price:income", "price", "price:income"),
        ("x + I(price / 100) + I(price**2)", "I(price / 100)", "I(price ** 2)"),
        ("x + I(price**2) | 1 | price", "left:price", "I(price ** 2)"),
    ],
)
def test_a_ratio_that_leaves_out_another_term(formula, cost, other):
    [message] = cautions_under(formula, cost, "x")
    assert f"{cost!r} also enters {other!r}," in message


@pytest.mark.parametrize(
    ("formula", "cost", "attribute"),
    [
        ("x + price + `list price`", "price", "x"),
        ("x | 1 | price", "left:price", "x"),
        ("price + brand", "price", "brand[T.bolt]"),
        ("price + C(brand, Sum)", "price", "C(brand, Sum)[S.acme]"),
        ("price + I(x * (x > 0)) + I(x * (x <= 0))", "price", "I(x * (x > 0))"),
        ("price:income + x:income", "price:income", "x:income"),
    ],
)
def test_terms_that_never_meet_are_no_cause_for_a_warning(formula, cost, attribute):
    assert not cautions_under(formula, cost, attribute)


def test_a_persons_mean_that_a_few_draws_decide():
    levels = (np.arange(4000) + 0.5) / 4000
    draws = np.column_stack([stats.lognorm(scale).ppf(levels) for scale in (1.5, 6)])
    index = pd.MultiIndex.from_product([["ann", "bob"], ["price"]])
    sample = PosteriorSample(np.zeros((1, 4000, 1)), None, 0, 1, (index, draws))
    with pytest.warns(jm.FitWarning, match=r"For \('bob', 'price'\), a few extreme draws"):
        individual.sampled_person_coefficients(sample, 0.05)


def test_a_root_of_what_does_not_move_has_no_slope(shopping):
    data = exact.read(shopping)
    encoding = specify(jm.Logit("sqrt(price * (x > 0))"), data)[1]
    tangent = encoding.slopes(data, "price", True)
    np.testing.assert_allclose(tangent.generic, encoding.encode(data).generic / 2)
