"""A conjoint survey: two products and an opt-out, whose attributes are blank."""

import numpy as np
import pandas as pd

import jaxmnp as jm

LABELS = ["left", "right", "none"]
BRANDS = {"acme": 0.0, "bolt": 0.4, "core": 0.9}


def frame(people=80, tasks=6, seed=0, spread=0.0):
    rng, cases = np.random.default_rng(seed), people * tasks
    price = rng.choice([1.0, 2, 3, 4], (cases, 3))
    brand = rng.choice(list(BRANDS), (cases, 3))
    slope = (-0.7 + spread * rng.normal(size=people)).repeat(tasks)[:, None]
    utility = slope * price + np.vectorize(BRANDS.get)(brand)
    utility[:, 2] = -1.5
    chosen = (utility + rng.gumbel(size=utility.shape)).argmax(axis=1)
    table = pd.DataFrame(
        {
            "person": np.arange(people).repeat(3 * tasks) + 101,
            "task": np.tile(np.arange(1, tasks + 1).repeat(3), people),
            "alt": LABELS * cases,
            "price": price.ravel(),
            "brand": brand.ravel(),
            "income": rng.uniform(1, 5, people).repeat(3 * tasks),
            "y": (chosen[:, None] == np.arange(3)).ravel() * 1,
        }
    )
    table.loc[table["alt"] == "none", ["price", "brand"]] = None
    return table


def coded(table):
    """With the opt-out spelled out in columns."""
    inside = table["alt"] != "none"
    dummies = {name: 1 * (table["brand"] == name) for name in BRANDS}
    return table.assign(price=table["price"].fillna(0), skip=1 - inside, **dummies)


def read(table, **options):
    given = dict(case=["person", "task"], alternative="alt", choice="y", panel="person")
    return jm.read_long(table, **(given | {"outside": "none"} | options))


def fit(formula, data, **options):
    model = jm.Logit(formula) if isinstance(formula, str) else formula
    return jm.fit(model, data, progress=False, **options)
