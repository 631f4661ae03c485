"""What holds after any fit, across models, weights, panels, availability, layouts and saving."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmnp as jm

LABELS = ["a", "b", "c"]
FORMULAS = [
    "cost + time | income",
    "scale(cost) + log(time) | center(income)",
    "I(cost / income) + rich_c + poly(time, 2)",
    "cost + maximum(cost - 2, 0) | 1 | time",
]
MODELS = [
    jm.Logit,
    lambda formula, **options: jm.Probit(formula, covariance=jm.Independent(), **options),
    lambda formula, **options: jm.Logit(
        formula, random=jm.ErrorComponents({"ab": ["a", "b"]}), **options
    ),
]
NESTED = partial(jm.Logit, nests=jm.Nests({"ab": ["a", "b"]}))
CURVED = jm.Utility(
    lambda params, columns: params["size"] * columns["cost"] ** 3,
    start={"size": 0},
    columns=["cost"],
)
# The model of each seed from 24 on. The formulas take turns, and wtp= needs the first or the last.
OTHERS = [
    *[NESTED] * 4,
    partial(jm.Logit, wtp="cost"),
    partial(jm.Logit, scale=jm.Scale("I(person % 2)")),
    partial(jm.Logit, utility=CURVED),
    partial(jm.Probit, covariance=jm.Independent(), wtp="cost", scale=jm.Scale("I(person % 2)")),
    partial(jm.Logit, classes=jm.LatentClasses(2, shared=["cost", "time"])),
    jm.Logit,
]
RANKED = 33
# Below 24, these pair every formula with every model, and read each in both layouts.
SEEDS = [0, 1, 2, 3, 6, 8, 11, 16, 17, 19, 21, 22, *range(24, 34)]


def survey(rng, cases=600):
    cost, time = rng.integers(1, 5, (cases, 3)), rng.uniform(1, 3, (cases, 3))
    table = pd.DataFrame({"id": np.arange(cases), "person": np.arange(cases) // 6})
    table["income"] = rng.uniform(1, 3, cases)
    table["w"] = 1 + table["person"] % 3
    table["open.a"] = rng.random(cases) < rng.choice([0.7, 1])
    taste = 1.5 * rng.normal(size=cases)[table["person"], None] * [1, 1, 0]
    utility = taste - 0.5 * cost - 0.7 * time + rng.gumbel(size=cost.shape)
    utility[~table["open.a"], 0] = -np.inf
    table["pick"] = np.take(LABELS, utility.argmax(axis=1))
    for j, label in enumerate(LABELS):
        table[f"rank.{label}"] = (utility >= utility[:, [j]]).sum(axis=1)
        table[f"cost.{label}"], table[f"time.{label}"] = cost[:, j], time[:, j]
    return table


def read(table, labels, long, **options):
    varying = {"cost": "cost.{}", "time": "time.{}", "rich_c": {"a": 0, "b": 0, "c": "income"}}
    given = dict(case="id", choice="pick", alternatives=labels, panel="person", **options)
    if "rank" in options:
        del given["choice"]
    data = jm.read_wide(table, varying=varying, available={"a": "open.a"}, **given)
    if not long:
        return data
    frame = data.to_frame().merge(table[["id", "income"]])
    return jm.read_long(frame, alternative="alternative", **given)


@pytest.mark.parametrize(
    "seed", [pytest.param(k, marks=[] if k in (6, 29) else [pytest.mark.slow]) for k in SEEDS]
)
@pytest.mark.filterwarnings(
    "ignore:.* (coefficients in money are far|a coefficient in money is not)"
)
def test_answers_agree_with_each_other_and_ignore_what_is_arbitrary(seed, tmp_path):
    rng = np.random.default_rng(seed)
    table, formula = survey(rng), FORMULAS[seed % 4]
    kind = MODELS[seed % 3] if seed < 24 else OTHERS[seed - 24]
    options = {"weight": "w"} if rng.random() < 0.5 else {}
    if seed == RANKED:
        options["rank"] = "rank.{}"
    fit = jm.fit(kind(formula), read(table, LABELS, seed // 12 % 2, **options), progress=False)
    if rng.random() < 0.5:
        fit.save(tmp_path / "fit")
        fit = jm.load(tmp_path / "fit", utility=fit.model.utility)
    data = fit.data

    for name, which in (("cost", "b"), ("income", None)):
        if name in formula:
            risen = data.with_values({name: lambda x: x * (1 + 1e-6)}, alternatives=which)
            change, slopes = fit.scenario(risen), fit.elasticities(name)["estimate"]
            wanted = slopes if which is None else slopes.unstack()[which]
            assert_allclose(1e6 * change["estimate"] / change["baseline"], wanted, 0.01, 1e-3)

    shuffled = table.sample(frac=1, random_state=0)
    assert_allclose(fit.scenario(read(shuffled, LABELS[::-1], True))["estimate"], 0, atol=1e-12)

    other = read(shuffled, LABELS[::-1], True).with_values({"cost": 3, "income": lambda x: x + 1})
    drawn = [jm.simulate(fit.model, other, fit.params, seed=k).chosen for k in range(20)]
    shares = np.bincount(np.ravel(drawn))[::-1] / np.size(drawn)
    assert_allclose(shares, fit.predict(other).mean(), atol=0.025)

    minutes = shuffled.assign(**{f"time.{x}": 60 * shuffled[f"time.{x}"] for x in LABELS})
    again = jm.fit(
        kind(formula, base="b"), read(minutes, LABELS[::-1], False, **options), progress=False
    )
    wanted, found = fit.elasticities("time"), again.elasticities("time")
    assert_allclose(
        found.loc[wanted.index, ["estimate", "bse"]], wanted[["estimate", "bse"]], 0.03, 2e-3
    )
