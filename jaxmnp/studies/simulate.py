"""Choices drawn from a model."""

import numpy as np

from jaxmnp import options
from jaxmnp.data import ChoiceData, fingerprint
from jaxmnp.models.probit import Probit
from jaxmnp.models.specification import Params, Specification, utility


def simulate(model: Probit, data: ChoiceData, params: Params, *, seed: int = 0) -> ChoiceData:
    """The same data, with choices drawn from the model. The data need have no choices.

    Args:
        params: A value for every parameter, named as in `fit.params`.
    """
    rng = options.generator(seed, "simulate")
    specification, encoding = Specification.learn(model, data)
    coefficients, matrix = specification.read_all(params)
    design = encoding.encode(data)
    total = utility(
        specification.values(coefficients, matrix).coefficients[None], encoding.layout, design
    )
    errors = rng.standard_normal((len(data), len(matrix))) @ np.linalg.cholesky(matrix).T
    total[np.ix_(np.argsort(fingerprint(design), kind="stable"), specification.others)] += errors
    return data.with_choices(np.where(design.available, total, -np.inf).argmax(axis=1))
