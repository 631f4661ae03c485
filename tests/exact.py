"""A three-alternative probit with an exact likelihood, written without jaxmnp, to test against."""

import numpy as np
import pandas as pd
from scipy import optimize, special

import jaxmnp as jm

MODEL = jm.Probit("x | z")
TRUTH = pd.Series(
    {
        "b:Intercept": 0.3,
        "c:Intercept": -0.2,
        "x": -0.8,
        "b:z": 0.5,
        "c:z": -0.4,
        "cov.b.c": 0.4,
        "cov.c.c": 1.3,
    }
)


def frame(cases=400, seed=0, truth=TRUTH):
    """Long data in which a fifth of the cases cannot choose c."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "id": np.arange(cases).repeat(3),
            "alt": ["a", "b", "c"] * cases,
            "x": rng.normal(size=3 * cases),
            "z": rng.normal(size=cases).repeat(3),
            "w": rng.integers(1, 4, cases).repeat(3),
            "person": np.arange(cases).repeat(3) // 4,
            "open": np.c_[np.ones((cases, 2), bool), rng.random(cases) > 0.2].ravel(),
        }
    )
    utility, covariance = moments(table, truth)
    utility += rng.multivariate_normal(np.zeros(3), covariance, cases)
    table["y"] = (utility == utility.max(axis=1, keepdims=True)).ravel()
    return table


def read(table, **options):
    options = {"available": "open", "alternatives": ["a", "b", "c"], "choice": "y"} | options
    return jm.read_long(table, case="id", alternative="alt", **options)


def moments(table, params):
    b, c, x, bz, cz, bc, cc = np.asarray(params)
    utility = x * table["x"].to_numpy().reshape(-1, 3) + [0, b, c]
    utility += table["z"].to_numpy().reshape(-1, 3) * [0, bz, cz]
    utility[~table["open"].to_numpy().reshape(-1, 3)] = -1e3
    return utility, np.array([[0, 0, 0], [0, 1, bc], [0, bc, cc]])


def bivariate(h, k, rho):
    """Owen's (1956) formula for the bivariate normal distribution function."""
    root = np.sqrt(1 - rho**2)
    return (
        (special.ndtr(h) + special.ndtr(k)) / 2
        - special.owens_t(h, (k - rho * h) / (h * root))
        - special.owens_t(k, (h - rho * k) / (k * root))
        - 0.5 * (h * k < 0)
    )


def probabilities(table, params):
    utility, covariance = moments(table, params)
    columns = []
    for j in range(3):
        difference = np.eye(3)[j] - np.delete(np.eye(3), j, axis=0)
        s = difference @ covariance @ difference.T
        bounds = utility @ difference.T / np.sqrt(np.diag(s))
        columns.append(bivariate(*bounds.T, s[0, 1] / np.sqrt(s[0, 0] * s[1, 1])))
    return np.stack(columns, axis=1)


def log_probabilities(table, params):
    return np.log(probabilities(table, params)[table["y"].to_numpy().reshape(-1, 3)])


def jacobian(function, x, step=1e-4):
    x = np.asarray(x, float)
    slopes = [(function(x + h) - function(x - h)) / (2 * step) for h in step * np.eye(len(x))]
    return np.stack(slopes, axis=-1)


def maximize(table, weight=1.0, expand=lambda free: free, start=TRUTH):
    """The estimate, its log-likelihood, the cases' scores and the inverse information.

    `expand` turns the free parameters into all seven.
    """

    def per_case(free):
        return log_probabilities(table, expand(free))

    def gradient(free):
        return jacobian(lambda p: np.sum(weight * per_case(p)), free)

    found = optimize.root(gradient, np.asarray(start))
    assert np.abs(found.fun).max() < 1e-4
    inverse = np.linalg.inv(-jacobian(gradient, found.x, 1e-3))
    return found.x, np.sum(weight * per_case(found.x)), jacobian(per_case, found.x), inverse
