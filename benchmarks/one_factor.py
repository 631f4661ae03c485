"""Choices whose exact probabilities are known at any size: independent errors and one factor.

Utility is v + z η + ε, with v and z given for each case and alternative, and η standard normal.
Given η the utilities are independent, so quadrature suffices. None of it uses jaxmnp's numerics.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special, stats

import jaxmnp as jm

_RANDOM = [jm.RandomCoefficients({"z": "normal"})]
PROBIT = jm.Probit("v + z | 0", covariance=jm.Independent(), random=_RANDOM)
LOGIT = jm.Logit("v + z | 0", random=_RANDOM)
PARAMS = {"v": 1.0, "z": 0.0, "sd.z": 1.0}

# The probit's scale gives a difference of two errors variance 1.
_ERROR_SD = np.sqrt(0.5)
# The trapezoid rule converges geometrically on integrands this smooth.
_NODES, _STEP = np.linspace(-8, 8, 161, retstep=True)
_WEIGHTS = _STEP * stats.norm.pdf(_NODES)


@dataclass(frozen=True)
class Sample:
    """A model, choices drawn from it at `PARAMS`, and the exact probability of each."""

    model: jm.Probit | jm.Logit
    data: jm.ChoiceData
    exact: np.ndarray


def _probit(means: np.ndarray, chosen: int) -> np.ndarray:
    leads = (means[chosen] - np.delete(means, chosen, axis=0)) / _ERROR_SD
    return special.ndtr(leads[..., None] + _NODES).prod(axis=0) @ _WEIGHTS


def _logit(means: np.ndarray, chosen: int) -> np.ndarray:
    return special.softmax(means, axis=0)[chosen]


def sample(model: jm.Probit | jm.Logit, cases: int, alternatives: int) -> Sample:
    rng, shape = np.random.default_rng(alternatives), (cases, alternatives)
    v, z = rng.standard_normal((2, *shape))
    if model is PROBIT:
        errors, given_factor = rng.normal(scale=_ERROR_SD, size=shape), _probit
    else:
        errors, given_factor = rng.gumbel(size=shape), _logit
    chosen = (v + z * rng.standard_normal((cases, 1)) + errors).argmax(axis=1)
    exact = [
        given_factor(v[n, :, None] + z[n, :, None] * _NODES, chosen[n]) @ _WEIGHTS
        for n in range(cases)
    ]
    case, label = np.indices(shape).reshape(2, -1)
    frame = pd.DataFrame(
        {"case": case, "label": label, "v": v.ravel(), "z": z.ravel(), "y": label == chosen[case]}
    )
    data = jm.read_long(frame, case="case", alternative="label", choice="y")
    return Sample(model, data, np.array(exact))
