"""A small conjoint survey, and its models' formulas in plain NumPy."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import softmax

import jaxmnp as jm

LABELS = ["left", "right", "none"]
ROLES = dict(case=["person", "task"], alternative="alt", panel="person", outside="none")
FORMULA = "price + hours + brand | 0"
NODES, NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(60)
NODE_WEIGHTS = NODE_WEIGHTS / NODE_WEIGHTS.sum()
HOURS = [jm.RandomCoefficients({"hours": "normal"})]


def frame(people=100, tasks=6, seed=0):
    """Students mind the price more, and people differ in how they value hours."""
    rng = np.random.default_rng(seed)
    levels = [range(people), range(tasks), LABELS]
    rows = pd.MultiIndex.from_product(levels, names=["person", "task", "alt"]).to_frame(index=False)
    rows["price"] = rng.choice([1.0, 2.0, 3.0, 4.0], len(rows))
    rows["hours"] = rng.choice([1.0, 2.0, 3.0], len(rows))
    rows["brand"] = rng.choice(["acme", "bolt", "core"], len(rows))
    rows["student"] = (rng.random(people) < 0.4).astype(int)[rows["person"]]
    rows["region"] = rng.choice(["north", "south"], people)[rows["person"]]
    rows["w"] = rng.integers(1, 4, people)[rows["person"]]
    hours = (0.6 + 0.5 * rng.standard_normal(people))[rows["person"]]
    utility = -(0.7 + 0.6 * rows["student"]) * rows["price"] + hours * rows["hours"]
    utility += 0.5 * (rows["brand"] == "core")
    is_none = rows["alt"] == "none"
    utility = np.where(is_none, -1.0, utility) + rng.gumbel(size=len(rows))
    by_case = utility.reshape(-1, 3)
    rows["y"] = (by_case == by_case.max(axis=1, keepdims=True)).ravel().astype(int)
    rows[["price", "hours", "brand"]] = rows[["price", "hours", "brand"]].mask(is_none)
    return rows


def read(rows, **options):
    return jm.read_long(rows, **{"choice": "y" if "y" in rows else None, **ROLES, **options})


def market(people=(0,)):
    """Two products and the opt-out, for each of these people of the survey."""
    products = pd.DataFrame(
        [["left", 2.0, 1.0, "acme"], ["right", 3.0, 3.0, "core"], ["none", None, None, None]],
        columns=["alt", "price", "hours", "brand"],
    )
    of_people = FRAME[["person", "student", "region", "w"]].drop_duplicates()
    return of_people[of_people["person"].isin(people)].merge(products, how="cross").assign(task=0)


def quietly(model, data, method=None, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jm.FitWarning)
        return jm.fit(model, data, method, progress=False, **options)


FRAME = frame()
DATA = read(FRAME)


@cache
def fitted(kind):
    if kind == "posterior":
        return quietly(jm.Logit(FORMULA, random=HOURS), DATA, jm.Gibbs(chains=2, draws=300))
    options = {
        "plain": {},
        "mixed": {"random": HOURS},
        "classes": {"classes": jm.LatentClasses(2, shared=["hours", "brand", "none:Intercept"])},
    }
    return quietly(jm.Logit(FORMULA, **options[kind]), DATA)


def grid(rows, name):
    """A variable as cases by alternatives, with 0 for the opt-out."""
    return rows[name].fillna(0).to_numpy(float).reshape(-1, 3)


def utilities(p, rows, price=None, hours=None):
    """Cases by alternatives by tastes. The two coefficients may have a value for each taste."""
    brands = rows["brand"].map({"bolt": p["brand[T.bolt]"], "core": p["brand[T.core]"]}).fillna(0)
    rest = np.where(rows["alt"] == "none", p["none:Intercept"], brands).reshape(-1, 3, 1)
    price = np.atleast_1d(p["price"] if price is None else price)
    hours = np.atleast_1d(p["hours"] if hours is None else hours)
    return rest + grid(rows, "price")[..., None] * price + grid(rows, "hours")[..., None] * hours


def tastes(kind, p):
    """The coefficients of each node of the quadrature or each class, and their probabilities."""
    if kind == "mixed":
        return {"hours": p["hours"] + p["sd.hours"] * NODES}, NODE_WEIGHTS
    if kind == "classes":
        prices = np.array([p["class1.price"], p["class2.price"]])
        return {"price": prices}, softmax([0, p["class2:Intercept"]])
    return {}, np.ones(1)


def joint(kind, p, rows):
    """For each person and taste, the probability of that taste and of the person's choices."""
    coefficients, prior = tastes(kind, p)
    by_taste = softmax(utilities(p, rows, **coefficients), axis=1)
    chosen = by_taste[grid(rows, "y") == 1]
    logs = pd.DataFrame(np.log(chosen)).groupby(rows["person"].to_numpy()[::3]).sum()
    return np.exp(logs) * prior


def taste_weights(kind, p, rows, past=None):
    """Cases by tastes. A person without a past has the population's."""
    _, prior = tastes(kind, p)
    weights = np.tile(prior, (len(rows) // 3, 1))
    if past is not None:
        known = joint(kind, p, past).reindex(rows["person"].to_numpy()[::3]).to_numpy()
        weights = np.where(np.isnan(known), weights, known / known.sum(axis=1, keepdims=True))
    return weights


def probabilities(kind, p, rows, past=None):
    by_taste = softmax(utilities(p, rows, **tastes(kind, p)[0]), axis=1)
    return np.einsum("njt,nt->nj", by_taste, taste_weights(kind, p, rows, past))


def delta_method(function, fit):
    """A function's value and standard error, by central differences."""
    params = fit.params
    slopes = []
    for name in params.index:
        step = 1e-4 * (params.index == name)
        slopes.append(np.ravel(function(params + step) - function(params - step)) / 2e-4)
    slopes = np.array(slopes)
    variances = np.einsum("pk,pq,qk->k", slopes, fit.cov_params().to_numpy(), slopes)
    return np.ravel(function(params)), np.sqrt(np.maximum(variances, 0))


def assert_like_delta_method(table, function, fit, rtol=1e-4):
    estimate, bse = delta_method(function, fit)
    np.testing.assert_allclose(table["estimate"], estimate, rtol=rtol, atol=1e-9)
    np.testing.assert_allclose(table["bse"], bse, rtol=3 * rtol, atol=1e-7)


def posterior_rows(fit):
    return pd.DataFrame({name: draws.ravel() for name, draws in fit.draws.items()})


def drawn_hours(fit):
    """Each person's coefficient of hours at each of a posterior's draws."""
    return fit._fitted.posterior.people[1].astype(float)
