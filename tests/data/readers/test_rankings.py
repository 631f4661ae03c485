"""Rankings, scores and best-worst answers, against ranks worked out case by case."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import jaxmnp as jm
from jaxmnp.data import Encoding, Formula
from jaxmnp.data.stored import restore_data, store_data
from jaxmnp.models.outcomes.ranking import Ranking
from jaxmnp.runtime.hosts import Hosts

NAN = np.nan
LABELS = ["a", "b", "c", "d"]


def long_frame(values, available=None, **columns):
    values = np.array(values)
    cases = len(values)
    frame = pd.DataFrame({"id": np.arange(cases).repeat(4), "alt": LABELS * cases})
    frame["y"] = values.ravel()
    frame["x"] = np.random.default_rng(0).normal(size=4 * cases)
    frame["open"] = 1 if available is None else np.ravel(available).astype(int)
    return frame.assign(**{name: np.ravel(cells) for name, cells in columns.items()})


def read(frame, **options):
    return jm.read_long(frame, case="id", alternative="alt", available="open", **options)


def read_wide(frame, **options):
    return jm.read_wide(frame, alternatives=LABELS, **options)


def by_counting(values, available):
    """One more than the number of different values that are better."""
    ranks = np.zeros(values.shape, int)
    for n, j in zip(*np.nonzero(available), strict=True):
        stated = {x for x in values[n, available[n]] if not np.isnan(x)}
        ranks[n, j] = 1 + sum(np.isnan(values[n, j]) or x < values[n, j] for x in stated)
    return ranks


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_ranks_and_scores_with_blanks_gaps_ties_and_closed_alternatives(seed):
    rng = np.random.default_rng(seed)
    values = rng.choice([1, 1.5, 5, 7, 99, NAN], size=(30, 4))
    available = rng.random((30, 4)) < 0.8
    available[np.arange(30), rng.integers(4, size=30)] = True
    expected = by_counting(values, available)
    values[~available] = -1

    shuffled = long_frame(values, available).sample(frac=1, random_state=0).sort_values("id")
    wide = pd.DataFrame(np.hstack([values, available]), columns=[*LABELS, *"ABCD"])
    flags = dict(zip(LABELS, "ABCD", strict=True))
    for data in (
        read(shuffled, rank="y", alternatives=LABELS, drop_incomplete=True),
        read(shuffled.assign(y=3 - shuffled["y"]), score="y", alternatives=LABELS),
        read_wide(wide, rank="{}", available=flags, drop_incomplete=True),
        read_wide(wide.assign(**-wide[LABELS]), score="{}", available=flags),
        read(shuffled, alternatives=LABELS).with_ranks(values),
    ):
        assert_array_equal(data.ranks, expected)
        assert (expected[np.arange(30), data.chosen] == 1).all()


def test_a_text_file_may_mark_blanks_and_use_decimal_commas(tmp_path):
    path = tmp_path / "ranks.csv"
    path.write_text("a;b;c;d\n1,5;1,5;NA;3\n;2;1;.\n;;;1\n")
    expected = [[1, 1, 3, 2], [3, 2, 1, 3], [2, 2, 2, 1]]
    assert_array_equal(read_wide(path, rank="{}").ranks, expected)


def test_only_a_rank_column_that_is_listed_makes_a_case_incomplete():
    frame = long_frame([[1, 2, NAN, NAN], [4, 3, 2, 1], [1, 2, 3, 4]])
    frame.loc[11, "x"] = NAN
    with pytest.warns(jm.DataWarning, match="Dropped 1 of 3"):
        assert read(frame, rank="y", drop_incomplete=["x"]).cases.tolist() == [0, 1]
    with pytest.warns(jm.DataWarning, match="Dropped 1 of 3"):
        assert read(frame, rank="y", drop_incomplete=["y"]).cases.tolist() == [1, 2]


def test_an_opt_out_is_ranked_like_any_other():
    frame = long_frame([[1, NAN, NAN, 2], [2, 1, 3, NAN]], x=[[1, 2, 3, NAN]] * 2)
    data = read(frame, rank="y", outside="d", drop_incomplete=True)
    assert_array_equal(data.ranks, [[1, 3, 3, 2], [2, 1, 3, 4]])


def test_best_and_worst_as_flags_or_labels():
    available = [[1, 1, 1, 1], [1, 1, 1, 1], [0, 1, 1, 0], [0, 0, 1, 0]]
    best = np.array(["b", "a", "c", "c"])
    worst = np.array(["a", None, "b", "c"])
    expected = [[3, 1, 2, 2], [1, 2, 2, 2], [0, 2, 1, 0], [0, 0, 1, 0]]
    flags = long_frame(best[:, None] == LABELS, available, w=worst[:, None] == LABELS)
    labels = flags.assign(y=best.repeat(4), w=worst.repeat(4))
    for frame in (flags, labels):
        assert_array_equal(read(frame, choice="y", worst="w", drop_incomplete=True).ranks, expected)
    wide = pd.DataFrame(available, columns=LABELS).assign(y=best, w=worst)
    data = read_wide(wide, choice="y", worst="w", available="{}", drop_incomplete=True)
    assert_array_equal(data.ranks, expected)
    assert list(data.to_frame()) == ["case", "alternative", "rank", *LABELS]


FIRST = [[1, 0, 0, 0]]


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (long_frame([[1, 2, 0, 0]]), dict(rank="y"), "holds '0'.*case 0.*leave the cell blank"),
        (long_frame([["1", "", "x", "2"]]), dict(rank="y"), "holds 'x'.*rank= takes numbers"),
        (long_frame([[1, 2, 3, np.inf]]), dict(score="y"), "infinite"),
        (long_frame([[NAN] * 4, [2] * 4]), dict(score="y"), "no alternative above another"),
        (long_frame([[1, 2, 3, 4]]), dict(choice="y"), "give it as rank="),
        (long_frame(FIRST), dict(rank="y", choice="y"), "choice= and rank= both"),
        (long_frame(FIRST), dict(rank="y", score="y"), "rank= and score= both"),
        (long_frame(FIRST), dict(rank="alt"), "also as rank="),
        (long_frame(FIRST), dict(worst="y"), "Give its column as choice="),
        (long_frame(FIRST), dict(worst="y", rank="x"), "not with rank="),
        (long_frame(FIRST), dict(choice="y", worst="y"), "as best and as worst in case 0"),
        (long_frame(FIRST, w=[0, 0, 1, 1]), dict(choice="y", worst="w"), "more than one.*worst"),
        (long_frame(FIRST, w=[0, 0, 0, 0]), dict(choice="y", worst="w"), "names no worst"),
        (
            long_frame(FIRST, [1, 1, 1, 0], w=[0, 0, 0, 1]),
            dict(choice="y", worst="w"),
            "worst alternative is unavailable",
        ),
    ],
)
def test_mistakes_are_named(frame, options, message):
    with pytest.raises(jm.DataError, match=message):
        read(frame, **options)


def test_best_and_worst_written_as_ranks_give_a_warning():
    with pytest.warns(jm.DataWarning, match="choice= and worst="):
        read(long_frame([[1, NAN, NAN, 4], [NAN, 4, 1, NAN]]), rank="y")


RANKS = [[2, 1, 3, 3], [1, 0, 2, 3], [3, 2, 1, 1], [1, 1, 1, 1]]
RANKED = read(long_frame(RANKS, np.array(RANKS) > 0), rank="y")


def test_ranks_last_through_changes_frames_and_saving():
    assert "rankings with ties" in repr(RANKED)
    assert not RANKED.ranks.flags.writeable
    table = pd.DataFrame(RANKS, columns=LABELS)
    for data in (
        RANKED.with_values({"x": 1}),
        read(RANKED.to_frame(), rank="y"),
        restore_data(store_data(RANKED, ["x"])),
        RANKED.with_ranks(table.iloc[::-1, ::-1]),
    ):
        assert_array_equal(data.ranks, RANKS)
    assert RANKED.without("a").ranks is None
    assert "ranks" not in store_data(RANKED.with_choices(RANKED.chosen), ["x"])
    with pytest.raises(jm.DataError, match="4 cases by 4 alternatives"):
        RANKED.with_ranks([1, 2, 3, 4])
    with pytest.raises(jm.DataError, match="rank of 0 or less"):
        RANKED.with_ranks(RANKED.ranks - 1)


def test_a_table_of_ranks_whose_labels_do_not_match_is_never_taken_in_silence():
    table = pd.DataFrame(RANKS, columns=LABELS)
    with pytest.warns(jm.DataWarning, match="rows are taken in order") as caught:
        RANKED.with_ranks(table.set_axis([10, 11, 12, 13]))
    assert caught[0].filename == __file__
    with pytest.warns(jm.DataWarning, match="columns are taken in order"):
        RANKED.with_ranks(table.set_axis(list("wxyz"), axis=1))
    with pytest.raises(jm.DataError, match="no column for 'a'"):
        RANKED.with_ranks(table.set_axis(list("dcbx"), axis=1))
    with pytest.raises(jm.DataError, match="must be numbers"):
        RANKED.with_ranks(table.assign(a="best"))


def test_ranks_may_have_missing_integers_or_come_as_a_long_series():
    table = pd.DataFrame(RANKS, columns=LABELS).astype("Int64")
    table.loc[0, ["c", "d"]] = pd.NA
    assert_array_equal(RANKED.with_ranks(table).ranks, RANKS)
    long = pd.DataFrame(RANKS, columns=LABELS).stack().iloc[::-1]
    assert_array_equal(RANKED.with_ranks(long).ranks, RANKS)


def test_a_design_has_the_ranks_from_zero_in_the_encodings_order():
    encoding = Encoding.learn(Formula("x"), RANKED)
    backwards = read(RANKED.to_frame(), rank="y", alternatives=LABELS[::-1])
    assert_array_equal(encoding.encode(backwards).ranks, np.array(RANKS) - 1)
    assert encoding.slopes(RANKED, "x", False).ranks is None


def check(ranks):
    data = read(long_frame(np.ones((len(ranks), 4)))).with_ranks(ranks)
    encoding = Encoding.learn(Formula("0"), data)
    Ranking().check_estimable(encoding, encoding.encode(data), np.ones(3, bool), Hosts())


def test_constants_need_each_alternative_above_another_and_below_another():
    check([[1, 2, 3, 4], [2, 1, 4, 3]])
    with pytest.raises(jm.ModelError, match="Nobody ranked 'd' above"):
        check([[1, 2, 3, 4], [2, 1, 3, 3]])
    with pytest.raises(jm.ModelError, match="Nobody ranked 'a' below"):
        check([[1, 2, 3, 4], [1, 1, 3, 2], [1, 2, 1, 1]])
    with pytest.raises(jm.DataError, match="nothing to learn from"):
        check([[1, 1, 1, 1]])
