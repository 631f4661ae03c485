"""The order of an outcome's levels, from frames and from each kind of file."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxmnp as jm
from jaxmnp.data.choice_data import variables_of
from jaxmnp.data.levels import learn_levels, level_column, level_positions
from tests.data.files.test_typed_formats import R_NA, r_vector, save_rds

# Neither their alphabetical order nor their order of appearance is the right one.
HEALTH = ("poor", "fair", "good")
POSITIONS = [2, 0, 1, 2]
TEXTS = [HEALTH[k] for k in POSITIONS]


def outcome(source, **options):
    return variables_of(jm.read_cases(source, **options)).column("y")


def coded(source, levels=None, **options):
    column = outcome(source, **options)
    levels = levels or learn_levels(column)
    return levels, level_positions(column, levels).tolist()


@pytest.fixture
def csv(tmp_path):
    def written(cells, sep=","):
        rows = [f"{k}{sep}{cell}" for k, cell in enumerate(cells)]
        (tmp_path / "a.csv").write_text("\n".join([f"x{sep}y", *rows]))
        return tmp_path / "a.csv"

    return written


@settings(max_examples=25)
@given(
    st.lists(st.integers(-30, 30), min_size=1, max_size=12),
    st.sampled_from([1, 0.5]),
    st.booleans(),
)
def test_numbers_go_by_size_and_survive_being_written_back(integers, step, as_text):
    numbers = np.array(integers) * step
    levels, positions = coded(pd.DataFrame({"y": numbers.astype(str) if as_text else numbers}))
    assert [float(level) for level in levels] == sorted(set(numbers))
    assert [float(levels[k]) for k in positions] == numbers.tolist()
    written = level_column(levels, np.array(positions))
    assert coded(pd.DataFrame({"y": written})) == (levels, positions)


def test_text_levels_survive_being_written_back():
    for levels in HEALTH, ("3", "2", "1"):
        written = level_column(levels, np.array(POSITIONS))
        assert coded(pd.DataFrame({"y": written})) == (levels, POSITIONS)


def test_spellings_of_one_number_are_one_level(csv):
    cells = ["10", "2", "2,0", "02", "-1,5"]
    assert coded(csv(cells, ";")) == (("-1.5", "2", "10"), [2, 1, 1, 1, 0])


@pytest.mark.parametrize(
    "cells",
    [["yes", "no", "yes"], ["Y", "N", "yes"], ["TRUE", "FALSE", "true"], ["1", "no", "Yes"]],
)
def test_no_comes_before_yes(csv, cells):
    levels, positions = coded(csv(cells))
    assert (len(levels), positions) == (2, [1, 0, 1])
    assert coded(csv(cells), ("0", "1"))[1] == [1, 0, 1]


def test_booleans():
    assert coded(pd.DataFrame({"y": [True, False]})) == (("False", "True"), [1, 0])


def test_listed_levels_ignore_letter_case_and_spaces(csv):
    assert coded(csv(["Good", " poor", "FAIR", "good"]), HEALTH)[1] == POSITIONS


@pytest.mark.parametrize("cells", [TEXTS, pd.Categorical(TEXTS), ["f", "m"], ["1", "2", "3+"]])
def test_text_with_no_order_is_refused(cells):
    with pytest.raises(jm.DataError, match=r"order is not known: .*highest with levels="):
        coded(pd.DataFrame({"y": cells}))


def test_a_level_that_is_not_listed_is_named(csv):
    with pytest.raises(jm.DataError, match=r"'goood' \(case 1.*not one of the outcome's levels"):
        coded(csv(["poor", "goood"]), HEALTH)


def test_a_continuous_outcome_is_refused():
    with pytest.raises(jm.DataError, match="201 different values, so it looks continuous"):
        coded(pd.DataFrame({"y": np.arange(201)}))


@pytest.mark.parametrize("blank", ["", "NA", "."])
@pytest.mark.parametrize(
    ("low", "high", "levels"), [("1", "2", None), ("no", "yes", None), ("poor", "fair", HEALTH)]
)
def test_a_blank_outcome_is_never_a_level(csv, blank, low, high, levels):
    path = csv([high, blank, low])
    with pytest.raises(jm.DataError, match=r"case 1\b.*drop_incomplete="):
        coded(path, levels)
    with pytest.warns(jm.DataWarning, match="Dropped 1 of 3"):
        assert coded(path, levels, drop_incomplete=True)[1] == [1, 0]


def test_a_listed_level_may_look_like_a_missing_value(csv):
    assert coded(csv(["some", "NA"]), ("NA", "some"))[1] == [1, 0]


@pytest.mark.parametrize("writer", ["to_parquet", "to_feather", "to_stata"])
def test_an_ordered_category_in_a_file(tmp_path, writer):
    frame = pd.DataFrame({"y": pd.Categorical(TEXTS, HEALTH, ordered=True)})
    getattr(frame, writer)(tmp_path / "a")
    assert coded(tmp_path / "a") == (HEALTH, POSITIONS)


def test_a_factor_of_r_must_be_ordered(tmp_path):
    def factor(*classes):
        y = r_vector([k + 1 for k in POSITIONS], levels=list(HEALTH), class_=list(classes))
        frame = r_vector([y], names=["y"], class_=["data.frame"], **{"row.names": [R_NA, -4]})
        return save_rds(tmp_path / "a.rds", frame)

    assert coded(factor("ordered", "factor")) == (HEALTH, POSITIONS)
    with pytest.raises(jm.DataError, match="order is not known"):
        coded(factor("factor"))


@pytest.fixture(params=["dta", "sav"])
def labelled(request, tmp_path):
    def written(codes, labels):
        frame, path = pd.DataFrame({"y": codes}), tmp_path / f"a.{request.param}"
        if request.param == "dta":
            frame.to_stata(path, value_labels={"y": labels})
        else:
            pyreadstat.write_sav(frame, path, variable_value_labels={"y": labels})
        return path

    return written


def test_value_labels_go_by_their_codes(labelled):
    path = labelled([10, -1, 2, 10], {10: "good", -1: "poor", 2: "fair", 99: "refused"})
    assert coded(path) == (HEALTH, POSITIONS)
    assert coded(path, ("10", "2", "-1"))[1] == [0, 2, 1, 0]


def test_yes_is_the_higher_level_even_if_its_code_is_lower(labelled):
    path = labelled([1, 2, 1], {1: "Yes", 2: "No"})
    assert coded(path) == (("No", "Yes"), [1, 0, 1])
    assert coded(path, ("0", "1"))[1] == [1, 0, 1]
    assert coded(path, ("1", "2"))[1] == [0, 1, 0]


def test_labels_of_codes_that_are_text_have_no_order(tmp_path):
    labels = {"y": {"P": "poor", "F": "fair", "G": "good"}}
    frame = pd.DataFrame({"y": list("GPFG")})
    pyreadstat.write_sav(frame, path := tmp_path / "a.sav", variable_value_labels=labels)
    with pytest.raises(jm.DataError, match="order is not known"):
        coded(path)
    assert coded(path, HEALTH)[1] == POSITIONS


def test_a_row_of_totals_is_pointed_out(csv):
    with pytest.warns(jm.DataWarning, match="ends in 24, which is the sum"):
        coded(csv([1, 2, 3] * 4 + [24]))
