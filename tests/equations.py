"""Data with a binary and an ordered outcome, and their models' likelihoods by quadrature."""

import itertools
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr, softmax

import jaxmnp as jm

CDF = {"probit": ndtr, "logit": expit}
CUTS = [-1.0, 0.0, 1.2]


@cache
def _frame(people, occasions, seed, classes):
    rng = np.random.default_rng(seed)
    cases = people * occasions

    def by_person(values):
        return np.repeat(values, occasions)

    frame = pd.DataFrame(
        {
            "id": by_person(np.arange(people)),
            "x": rng.normal(size=cases),
            "z": rng.uniform(1, 3, cases),
            "g": by_person(rng.integers(2, size=people)),
            "w": by_person(rng.integers(1, 4, people)),
            "town": by_person(rng.integers(60, size=people)),
        }
    )
    effect, slope = rng.multivariate_normal([1, 0.8], [[0.6, 0.2], [0.2, 0.4]], people).T
    if classes:
        effect, slope = np.array([[1.4, 1.5], [0.5, -0.7]])[1 * (rng.random(people) < 0.35)].T
    latent = by_person(effect) + by_person(slope) * frame.x - 0.5 * frame.z
    latent += rng.normal(size=cases) * np.exp(-0.3 * frame.g)
    return frame.assign(y=1 + np.digitize(latent, CUTS), b=1 * (latent > 0))


def frame(people=250, occasions=5, seed=0, classes=False):
    """`y` has the levels 1 to 4, and `b` is 0 or 1. People differ normally, or in two classes."""
    return _frame(people, occasions, seed, classes).copy()


@cache
def fitted(link, random=False):
    """The ordered model of `frame()`, which many tests share."""
    model = jm.Ordered("y ~ x + z", link=link, random=[jm.RandomEffects()] * random)
    return jm.fit(model, jm.read_cases(frame(), panel="id"), progress=False)


def _nodes(p, count):
    """The weights of a Gauss-Hermite rule, and each random term's values at its nodes."""
    names = [name for name in ("x", "Intercept", "scale") if f"sd.{name}" in p]
    points, weights = np.polynomial.hermite_e.hermegauss(count)
    grid = np.array(list(itertools.product(range(count), repeat=len(names))), int)
    normal = dict(zip(names, points[grid].T, strict=True))
    if rho := p.get("corr.x.Intercept", p.get("corr.Intercept.x")):
        normal["Intercept"] = rho * normal["x"] + np.sqrt(1 - rho**2) * normal["Intercept"]
    terms = {name: p[f"sd.{name}"] * values[:, None] for name, values in normal.items()}
    return (weights / weights.sum())[grid].prod(axis=1), terms


def _given_terms(p, frame, link, count):
    """The nodes' weights, and the levels' probabilities by node, case and level."""
    weights, terms = _nodes(p, count)
    x, z, g = (frame[name].to_numpy() for name in "xzg")
    index = np.zeros((len(weights), 1)) + (p["x"] + terms.get("x", 0)) * x + p.get("z", 0) * z
    index += terms.get("Intercept", 0)
    cuts = [p[name] for name in sorted(p) if name.startswith("cut")] or [-p["Intercept"]]
    scale = np.exp(p.get("scale.g", 0) * g + terms.get("scale", 0) - p.get("sd.scale", 0) ** 2 / 2)
    below = CDF[link]((np.array(cuts) - index[..., None]) * scale[..., None])
    return weights, np.diff(below, prepend=0, append=1)


def by_node(params, frame, link, count=48):
    """As `_given_terms`, with the nodes of all latent classes in turn."""
    params = dict(params)
    if "class2:Intercept" not in params:
        return _given_terms(params, frame, link, count)
    weights, probabilities = [], []
    for c, share in enumerate(softmax([0, params["class2:Intercept"]]), 1):
        named = {name.removeprefix(f"class{c}."): value for name, value in params.items()}
        of_class = _given_terms(named, frame, link, count)
        weights.append(share * of_class[0])
        probabilities.append(of_class[1])
    return np.concatenate(weights), np.concatenate(probabilities)


def probabilities(params, frame, link):
    """By case and level."""
    return np.tensordot(*by_node(params, frame, link), 1)


def joint(params, frame, link, count=48):
    """By node and person: the node's weight times the probability of the person's outcomes."""
    weights, by_level = by_node(params, frame, link, count)
    level = frame.b if by_level.shape[2] == 2 else frame.y - 1
    observed = by_level[:, np.arange(len(frame)), level]
    first_cases = np.flatnonzero(~frame.id.duplicated())
    return weights[:, None] * np.multiply.reduceat(observed, first_cases, axis=1)


def log_likelihoods(params, frame, link, count=48):
    """By person."""
    return np.log(joint(params, frame, link, count).sum(axis=0))


def jacobian(function, params, step=1e-4):
    """Central differences, with a last axis for the parameters."""
    moves = step * np.eye(len(params))
    slopes = [(function(params + move) - function(params - move)) / (2 * step) for move in moves]
    return np.stack(slopes, axis=-1)
