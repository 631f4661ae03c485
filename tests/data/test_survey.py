"""Conjoint and market data as they come, against the same data coded column by column."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import softmax

import jaxmnp as jm
from tests import conjoint
from tests.conjoint import fit, read

TABLE = conjoint.frame()
BY_COLUMNS = read(conjoint.coded(TABLE), outside=None)


@pytest.fixture(scope="module")
def plain():
    return fit("skip + price + bolt + core | 0", BY_COLUMNS)


@pytest.mark.parametrize("filler", [None, 0, "-"])
@pytest.mark.parametrize("labels", [conjoint.LABELS, conjoint.LABELS[::-1]])
def test_an_opt_outs_cells_are_ignored(plain, filler, labels):
    table = TABLE.astype(object).where(TABLE.notna(), filler)
    found = fit("price + brand | 0", read(table, alternatives=labels, drop_incomplete=True))
    assert list(found.params.index) == ["none:Intercept", "price", "brand[T.bolt]", "brand[T.core]"]
    assert_allclose(found.params, plain.params, rtol=1e-6)
    assert_allclose(found.bse, plain.bse, rtol=1e-4)


def test_an_opt_out_has_no_term_in_the_third_part_and_none_in_a_transform():
    table = conjoint.coded(TABLE)
    centred = TABLE["price"] - TABLE["price"].mean()
    table = table.assign(**{x: centred.where(table["alt"] == x, 0) for x in ("left", "right")})
    wanted = fit("left + right | income", read(table, outside=None))
    found = fit("0 | income | center(price)", read(TABLE))
    assert found.llf == pytest.approx(wanted.llf)
    assert found.params["left:center(price)"] == pytest.approx(wanted.params["left"])
    assert "none:center(price)" not in found.params


def test_a_wide_opt_out_needs_no_columns(plain):
    wide = TABLE[TABLE["alt"] != "none"].pivot(index=["person", "task"], columns="alt")
    wide.columns = [f"{name}.{label}" for name, label in wide.columns]
    wide["pick"] = TABLE.loc[TABLE["y"] == 1, "alt"].to_numpy()
    varying = {"price": "price.{}", "brand": {x: f"brand.{x}" for x in ("left", "right")}}
    given = dict(choice="pick", alternatives=conjoint.LABELS, case="task", panel="person")
    data = jm.read_wide(wide, varying=varying, outside="none", **given)
    assert fit("price + brand | 0", data).llf == pytest.approx(plain.llf)
    with pytest.raises(jm.DataError, match="outside='none'"):
        jm.read_wide(wide, varying=varying, **given)


@pytest.mark.parametrize(
    ("formula", "filler"),
    [("price | 0", None), ("brand", None), ("log(price)", 0), ("brand", 0), ("C(price)", 0)],
)
def test_an_undeclared_opt_out_is_named(formula, filler):
    data = read(TABLE.astype(object).where(TABLE.notna(), filler), outside=None)
    with pytest.raises(ValueError, match="outside='none'") as caught:
        fit(formula, data)
    assert "drop_incomplete" not in str(caught.value)
    with pytest.raises(jm.DataError, match="outside='none'"):
        read(TABLE, outside=None, drop_incomplete=True)


def test_tasks_are_numbered_within_people():
    for data in (read(TABLE), read(TABLE, case="task"), read(read(TABLE).to_frame())):
        assert data.cases[:7].tolist() == [*((101, k) for k in range(1, 7)), (102, 1)]
    with pytest.raises(jm.DataError, match=r"case=\['person', 'task'\]"):
        read(TABLE, case="task", panel=None)


def markets():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"market": np.arange(25).repeat(3), "good": list("abc") * 25})
    table = table.assign(price=rng.uniform(1, 3, 75), sold=rng.integers(0, 12, 75))
    each = table.loc[table.index.repeat(table["sold"]), ["market", "good"]]
    prices = table.pivot(index="market", columns="good", values="price").add_prefix("price.")
    return table, each.join(prices, on="market").reset_index(drop=True)


@pytest.mark.parametrize(
    "options", [{}, {"standard_errors": "sandwich"}, {"cluster": "market"}], ids=str
)
def test_counts_are_as_many_single_choices(options):
    table, each = markets()
    wide = dict(alternatives=list("abc"), varying={"price": "price.{}"})
    wanted = fit("price", jm.read_wide(each, choice="good", **wide), **options)
    pivoted = table.pivot(index="market", columns="good")
    pivoted.columns = pivoted.columns.map(".".join)
    for data in (
        jm.read_long(table, case="market", alternative="good", count="sold"),
        jm.read_wide(pivoted, count="sold.{}", **wide),
    ):
        found = fit("price", data, **options)
        assert_allclose([found.llf, found.bic, found.nobs], [wanted.llf, wanted.bic, wanted.nobs])
        assert_allclose(found.bse, wanted.bse, rtol=1e-4)
        assert_allclose(found.shares(), wanted.shares(), rtol=1e-4)
        assert found.log_likelihood() == pytest.approx(wanted.llf)
        assert len(found.predict()) == 25
        drawn = jm.simulate(found.model, data, found.params)
        assert_array_equal(drawn.counts.sum(axis=1), data.counts.sum(axis=1))


def test_what_is_no_count_is_refused():
    table, roles = markets()[0], dict(case="market", alternative="good")
    with pytest.raises(jm.DataError, match="whole numbers"):
        jm.read_long(table, count="price", **roles)
    with pytest.raises(jm.DataError, match="count="):
        jm.read_long(table.assign(good=table.index % 3), choice="sold", **roles)


def test_sampled_alternatives_keep_their_ids_in_little_memory(tmp_path):
    rng = np.random.default_rng(0)
    km = rng.gamma(2, 1, (600, 5))
    table = pd.DataFrame({"home": np.arange(600).repeat(5), "km": km.ravel()})
    table["zone"] = np.concatenate([rng.choice(4000, 5, replace=False) for _ in km])
    table["y"] = np.eye(5)[(rng.gumbel(size=km.shape) - km).argmax(axis=1)].ravel()
    data = jm.read_long(table, case="home", alternative="zone", choice="y")
    assert data.available.shape == (600, 5)
    assert_array_equal(data.labels.astype(int).to_numpy().ravel(), table["zone"])
    fit("km | 0", data).save(tmp_path / "fit")
    found = jm.load(tmp_path / "fit")
    assert found.llf == fit("km | 0", jm.read_long(table, case="home", choice="y")).llf
    each = pd.Series(softmax(found.params["km"] * km, axis=1).ravel())
    wanted, shares = each.groupby(table["zone"].astype(str)).sum() / 600, found.shares()
    assert_allclose(shares["estimate"], wanted[shares.index])
    zone = str(table["zone"][0])
    assert found.scenario(data.without(zone))["estimate"][zone] == pytest.approx(-wanted[zone])
    with pytest.raises(jm.ModelError, match=r"sampled.*km \| 0"):
        fit("km", data)


@pytest.mark.parametrize("term", ["C(brand, Sum)", "C(brand, contr.sum)", "C(brand, Sum('acme'))"])
def test_effects_are_deviations_from_the_mean_level(plain, term):
    found = fit(f"price + {term} | 0", read(TABLE))
    levels = pd.Series([0, *plain.params[["bolt", "core"]]], list(conjoint.BRANDS))
    assert found.llf == pytest.approx(plain.llf)
    assert found.params[f"{term}[S.bolt]"] == pytest.approx(levels["bolt"] - levels.mean())
    assert (f"{term}[S.acme]" in found.params) != ("acme" in term)


def test_names_are_taken_as_typed():
    found = fit("I(price/10) + C(brand) | 0", read(TABLE), fixed={"NONE: intercept": -1})
    dummies = ["C(brand)[T.bolt]", "C(brand)[T.core]"]
    assert found.params["none:Intercept"] == -1
    assert list(found.willingness_to_pay("Brand", cost="i(Price/10)").index) == dummies
    assert found.wald_test("brand") == found.wald_test(dummies)
    model = jm.Logit("price + brand | 0", random=jm.RandomCoefficients({"BRAND": "lognormal"}))
    names = jm.likelihood(model, read(TABLE), fixed={"sd.brand": 1}).names
    assert names[-2:] == ("sd.brand[T.bolt]", "sd.brand[T.core]")


@pytest.mark.parametrize("form", ["${:,.2f}", "{:.1f} %", "{:.2f} €", "₹{:.0f}"])
def test_one_sign_throughout_a_column_is_read(tmp_path, form):
    table = TABLE.assign(price=(1000 * TABLE["price"]).map(form.format, na_action="ignore"))
    table.to_csv(tmp_path / "a.csv", index=False)
    for source in (table, tmp_path / "a.csv"):
        assert_allclose(read(source).values("price").ravel(), 1000 * TABLE["price"])
    table.loc[4, "price"] = "£3"
    table.to_csv(tmp_path / "a.csv", index=False)
    with pytest.raises(jm.DataError, match=r"at line \d.*same currency"):
        fit("price", read(tmp_path / "a.csv"))


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_an_error_gives_the_line_of_the_file(tmp_path, suffix):
    table, path = TABLE.head(30).astype(object), tmp_path / f"a.{suffix}"
    table.loc[12, "price"] = "oops"
    if suffix == "csv":
        path.write_text("A title\n\n" + table.to_csv(index=False))
    else:
        table.to_excel(path, index=False, startrow=2)
    with pytest.raises(jm.DataError, match=r"'oops'.*at line 16\)"):
        fit("price", read(path))
