"""An argument is read whole, or else refused."""

import numpy as np
import pandas as pd
import pytest

import jaxmnp as jm
from jaxmnp.data.names import listed
from jaxmnp.models.priors import values
from jaxmnp.models.square import Square
from jaxmnp.models.terms.base import Context
from tests import exact

FRAME = pd.DataFrame({"trip": [7, 7, 8, 8], "mode": ["bus", "car"] * 2, "x": [1, 2, 3, 5]})
COLUMNS = dict(case="trip", alternative="mode")
DATA = jm.read_long(FRAME, **COLUMNS)
READERS_OF_LISTS = [
    lambda given: jm.ErrorComponents({"a": given}),
    lambda given: jm.Factors(1, pattern={"a": given}),
    lambda given: jm.LatentClasses(2, shared=given),
    lambda given: jm.NormalizedPrior().sample(given),
    lambda given: jm.NormalizedPrior(coefficient_variance=1).sample(3, coefficients=given),
    lambda given: jm.read_long(FRAME, **COLUMNS, alternatives=given),
    lambda given: jm.read_long(FRAME.assign(bus=1, car=1), **COLUMNS, drop_incomplete=given),
    lambda given: DATA.with_values({"x": 1}, alternatives=given),
    lambda given: listed(given, ["bus", "car"], "{} is not known."),
]


@pytest.mark.parametrize("read", READERS_OF_LISTS)
def test_a_mapping_is_not_taken_for_a_list(read):
    shares = {"bus": 0.2, "car": 0.0}
    for given in (shares, pd.Series(shares), pd.DataFrame([shares])):
        with pytest.raises((jm.ModelError, jm.DataError), match="list"):
            read(given)
    read(FRAME["mode"].drop_duplicates())


@pytest.mark.parametrize(
    "groups",
    [
        {"a": pd.Series({1: 1.0, 2: 1.0})},
        {"a": ["bus", {"b": ["car", "taxi"]}]},
        (("a", ("bus", "car")), ("a", ("air", "rail"))),
    ],
)
def test_error_components_refuse_what_they_would_drop(groups):
    with pytest.raises(jm.ModelError, match=r"cannot hold other groups|twice"):
        jm.ErrorComponents(groups)


@pytest.mark.parametrize("option", ["correlated", "shared_sd", "per_occasion"])
def test_a_list_is_not_taken_for_true(option):
    with pytest.raises(jm.ModelError, match=f"{option}= must be True or False"):
        jm.RandomCoefficients({"a": "normal", "b": "normal"}, **{option: ["a"]})


def test_the_rows_of_a_pattern_are_matched_by_label():
    pattern = pd.DataFrame({"f": [1, 1, 0]}, index=["car", "bus", "air"])
    bound = jm.Factors(1, pattern=pattern)._bind(Context(("air", "bus", "car"), 0, ()))
    assert [each.name for each in bound.parameters] == ["loading.1.bus", "loading.1.car"]


def test_a_series_of_choices_is_matched_by_label():
    assert DATA.with_choices(pd.Series({8: 0, 7: 1})).chosen.tolist() == [1, 0]


def test_the_prior_of_a_dummy_overrides_that_of_its_attribute():
    given = values.read_vector("mean", {"brand[T.b]": 2, "brand": 1})
    found = values.vector_for("mean", given, ("brand[T.b]", "brand[T.c]"), "", np.zeros(2))
    assert found.tolist() == [2, 1]


def test_a_matrix_whose_rows_alone_have_labels_is_matched_by_them():
    frame = pd.DataFrame([[2.0, 0.3], [0.3, 1.0]], index=["c", "b"])
    assert Square.read(frame, "Fixed").ordered(("b", "c"), "Fixed").tolist() == [[1, 0.3], [0.3, 2]]


def test_a_series_is_read_by_its_labels_after_a_fit():
    fit = jm.fit(jm.Logit("x | z"), exact.read(exact.frame()), progress=False)
    assert fit.wald_test(pd.Series({"x": -0.8})) == fit.wald_test({"x": -0.8})
    # The two are tied at the estimate, so their order changes with either parameter.
    gap = fit.params["x"] - fit.params["b:z"]
    found = fit.transform(lambda p: pd.Series({"x": p["x"], "b:z": p["b:z"] + gap}).sort_values())
    assert found["bse"].tolist() == pytest.approx(fit.bse[found.index].tolist(), rel=1e-4)


@pytest.mark.parametrize("option", ["centring", "ordering", "tilting"])
def test_a_simulators_switch_is_not_read_from_text(option):
    assert getattr(jm.GHK(**{option: 0}), option) is False
    with pytest.raises(jm.ModelError, match="True or False"):
        jm.GHK(**{option: "no"})
