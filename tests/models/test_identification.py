"""Structures whose identification is known from the algebra."""

import ast
import re

import numpy as np
import pandas as pd
import pytest

import jaxmnp as jm
from jaxmnp.estimators.problem import prepare

CHAIN = np.eye(4, k=1) + np.eye(4, k=-1)
SPLIT = {"p": [0, 1], "q": [2, 3]}


def check(model, panel=False, fixed=None):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"id": np.arange(40).repeat(4), "alt": np.tile(range(4), 40)})
    frame = frame.assign(
        x=1e6 * rng.normal(size=160), y=frame["alt"] == frame["id"] % 4, person=frame["id"] // 2
    )
    data = jm.read_long(
        frame, case="id", alternative="alt", choice="y", panel="person" if panel else None
    )
    problem = prepare(model, data, fixed=fixed)
    problem.check_identified()
    return len(problem.start)


def logit(*terms):
    return jm.Logit("x", random=terms)


@pytest.mark.parametrize(
    ("model", "panel", "count"),
    [
        (logit(jm.Heteroscedastic(zero=2)), False, 7),
        (logit(jm.Heteroscedastic()), True, 8),
        (logit(jm.ErrorComponents({"p": [0, 1], "q": [2], "r": [3]})), False, 7),
        (logit(jm.Factors(2)), False, 9),
        (logit(jm.Autoregressive(CHAIN)), False, 6),
        (jm.Probit("x", random=[jm.RandomCoefficients({"x": "lognormal"})]), False, 10),
        (jm.Probit("x", random=[jm.Factors(3)]), True, 15),
    ],
)
def test_identified(model, panel, count):
    assert check(model, panel) == count


@pytest.mark.parametrize(
    ("model", "panel", "involved"),
    [
        (logit(jm.Heteroscedastic()), False, "'sd.0', 'sd.1', 'sd.2', 'sd.3' can"),
        (logit(jm.Heteroscedastic(per_occasion=True)), True, "'sd.2', 'sd.3' can"),
        (logit(jm.ErrorComponents(SPLIT)), False, "'sd.p', 'sd.q' can"),
        (logit(jm.ErrorComponents(SPLIT)), True, "'sd.p', 'sd.q' can"),
        (logit(jm.ErrorComponents({"all": range(4), "p": [0]})), True, ": 'sd.all' can"),
        (logit(jm.Factors(3)), False, "'loading.3.3'"),
        (logit(jm.Factors(2, pattern=[[0, 0], [1, 1], [1, 1], [1, 1]])), True, "'loading.2.3'"),
        (logit(jm.Autoregressive(np.ones((4, 4)))), True, "'rho', 'sd.autoregressive' can"),
    ],
)
def test_refused_with_a_normalization_that_works(model, panel, involved):
    with pytest.raises(jm.ModelError, match=re.escape(involved)) as caught:
        check(model, panel)
    check(model, panel, ast.literal_eval(re.search(r"fixed=(\{.*\})", str(caught.value))[1]))


def test_a_full_kernel_leaves_no_room_for_a_component():
    random = [jm.ErrorComponents({"p": [1, 2]})]
    with pytest.raises(jm.ModelError, match=r"'sd\.p'.*Independent\(\)"):
        check(jm.Probit("x", random=random))
    check(jm.Probit("x", random=random, covariance=jm.Independent()))


def test_a_fixed_coefficient_settles_the_scale():
    assert check(logit(jm.Heteroscedastic()), fixed={"x": 1e-6}) == 7


def test_a_fixed_scale_settles_the_scale_only_if_it_has_units():
    def model(distribution):
        return logit(jm.RandomCoefficients({"x": distribution}), jm.Heteroscedastic())

    check(model("normal"), fixed={"sd.x": 1e-6})
    with pytest.raises(jm.ModelError, match="not identified"):
        check(model("lognormal"), fixed={"sd.x": 0.5})
