import pytest

from jaxmnp.cli import values
from jaxmnp.cli.output import with_flags


def test_a_quoted_label_may_hold_a_comma():
    assert values.items('bus, "car, shared",rail') == ["bus", "car, shared", "rail"]


def test_labels_and_columns_may_hold_colons():
    assert values.columns("8:30:t:a,8:0", ["8", "8:30"]) == {"8:30": "t:a", "8": 0}


@pytest.mark.parametrize(
    ("python", "shell"),
    [
        ("Check case=, available= and weight=.", "Check --case, --available and --weight."),
        ("as in SML(GHK(draws=512)).", "as in --draws 512."),
        ("with SML(starts=), another", "with --starts, another"),
        ("with fixed={'car:x': 0}.", "with --fixed 'car:x=0'."),
    ],
)
def test_messages_name_flags(python, shell):
    assert with_flags(python) == shell


@pytest.mark.parametrize("text", ["I(1 + weight== 2)", "Column 'case=' is", "my_base= x"])
def test_the_users_own_names_are_kept(text):
    assert with_flags(text) == text
