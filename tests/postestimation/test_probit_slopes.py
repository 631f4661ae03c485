"""A probit's elasticities and best price among five alternatives, against quadrature."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from scipy.special import ndtr

import jaxmnp as jm
from tests.postestimation import survey

CASES, COUNT = 200, 5
RNG = np.random.default_rng(0)
PRICE = RNG.uniform(1, 3, (CASES, COUNT))
IS_OPEN = (RNG.random(PRICE.shape) < 0.8) | (np.arange(COUNT) == np.arange(CASES)[:, None] % COUNT)
WEIGHT = RNG.integers(1, 4, CASES)
NODES, NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(24)
NODE_WEIGHTS = NODE_WEIGHTS / NODE_WEIGHTS.sum()
# The market is the first few cases.
MARKET = 12


def read(cases):
    utility = -(1 + 0.5 * np.random.default_rng(1).standard_normal((CASES, 1))) * PRICE
    utility += np.random.default_rng(2).standard_normal(PRICE.shape) / np.sqrt(2)
    best = np.where(IS_OPEN, utility, -np.inf).argmax(axis=1)
    case, alt = np.nonzero(IS_OPEN[:cases])
    rows = dict(case=case, alt=alt, price=PRICE[case, alt], w=WEIGHT[case], y=alt == best[case])
    roles = dict(case="case", alternative="alt", choice="y", weight="w")
    return jm.read_long(pd.DataFrame(rows), alternatives=list(range(COUNT)), **roles)


def shares(p, price, deviation):
    """Each error has this standard deviation. The axes are case, j, k, taste and j's error."""
    constants = np.append(0, p.filter(like="Intercept"))
    slopes = p["price"] + p.get("sd.price", 0) * NODES
    utility = (constants[:, None] + price[..., None] * slopes) / deviation
    beats = ndtr((utility[:, :, None] - utility[:, None])[..., None] + NODES)
    is_rival = IS_OPEN[:MARKET, None] & ~np.eye(COUNT, dtype=bool)
    beats_all = np.where(is_rival[..., None, None], beats, 1).prod(axis=2)
    return WEIGHT[:MARKET] @ (beats_all @ NODE_WEIGHTS @ NODE_WEIGHTS * IS_OPEN[:MARKET])


@pytest.mark.parametrize(
    "random",
    [[], pytest.param([jm.RandomCoefficients({"price": "normal"})], marks=pytest.mark.slow)],
    ids=["from ties", "from second derivatives"],
)
def test_elasticities_with_weights_and_closed_alternatives(random):
    model = jm.Probit("price", covariance=jm.Independent(), random=random)
    fit = survey.quietly(model, read(CASES))
    deviation = np.sqrt(fit.error_covariance.iloc[0, 0] / 2)

    def elasticities(p):
        def logs(step):
            return np.log(shares(p, PRICE[:MARKET] * np.exp(step), deviation))

        return np.transpose([(logs(step) - logs(-step)) / 2e-4 for step in 1e-4 * np.eye(COUNT)])

    table = fit.elasticities("price", read(MARKET))
    survey.assert_like_delta_method(table, elasticities, fit, 0.005)


@pytest.mark.slow
def test_the_best_price():
    fit = survey.quietly(jm.Probit("price", covariance=jm.Independent()), read(CASES))
    deviation = np.sqrt(fit.error_covariance.iloc[0, 0] / 2)

    def best_price(p):
        def profit(price):
            prices = np.where(np.arange(COUNT) == 2, price, PRICE[:MARKET])
            return (price - 1) * shares(p, prices, deviation)[2]

        return optimize.brentq(lambda x: profit(x + 1e-4) - profit(x - 1e-4), 1, 4, xtol=1e-10)

    table = fit.optimal_price(2, read(MARKET), price="price", unit_cost=1)
    survey.assert_like_delta_method(table, best_price, fit, 0.003)
