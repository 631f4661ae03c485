import pytest

from jaxmnp.data import Formula
from jaxmnp.errors import ModelError


def test_equal_by_text():
    assert {Formula("a | b"): 1}[Formula("a | b")] == 1
    assert Formula("a | b").text == "a | b"


@pytest.mark.parametrize(
    ("text", "sizes", "constants"),
    [
        ("", [0, 0, 0], True),
        ("0 | 1 | 0", [0, 0, 0], True),
        ("1 | a - 1 | 1", [0, 1, 0], False),
        ("(a + b)**2 | c + (a + log(b)) ^ 2", [3, 4, 0], True),
        ("a*b | 0", [3, 0, 0], False),
        ("a ||\n b", [1, 0, 1], True),
        ("I((a > 1) | ~(b == '|')) + `c|~(d` | e", [2, 1, 0], True),
    ],
)
def test_parts(text, sizes, constants):
    formula = Formula(text)
    assert [len(part) for part in formula.parts] == sizes
    assert formula.constants == constants


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "must be text"),
        ("y ~ a", "has a ~"),
        ("a | b | c | d", "4 parts"),
        ("log(a", "brackets"),
        ("(a | b)", "Cannot read"),
        ("a +", "Cannot read"),
        ("a b", "backticks"),
        ("`a", "Cannot read"),
        (".", "Cannot read"),
        ("2:a", r"inside I\(\)"),
        ("a + a**2", r"I\(x\*\*2\)"),
        ("log(a + 1)^2", "not a power"),
        ("a - 1", "second part"),
        ("I(a ^ 2)", r"powers with \*\*"),
        ("lg(a)", "Did you mean 'log'"),
        ("print(a)", "cannot call 'print'"),
        ("np.load(a)", "cannot call 'np.load'"),
        ("I(a - a.mean())", "cannot call 'a.mean'"),
        ("I(a[0])", "Cannot read"),
    ],
)
def test_refused(text, message):
    with pytest.raises(ModelError, match=message):
        Formula(text)


@pytest.mark.parametrize(
    "text", ["a/b", "(a / b) + c", "a - b", "-a + b", "x | log(a)/b", "(a + b)**2", "a %in% b"]
)
def test_an_operator_that_looks_like_arithmetic_has_a_caution(text):
    assert "is not arithmetic" in Formula(text).cautions[0]


@pytest.mark.parametrize(
    "text", ["I(a/b) + log(a - b)", "a * b + a:c", "a * b - a", "a | b - 1", "`a-b` + {a / b}"]
)
def test_other_formulas_have_none(text):
    assert not Formula(text).cautions
