"""Choices drawn from a model."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxmnp import options
from jaxmnp.data import ChoiceData, Design, canonical_order
from jaxmnp.models.components import Heteroscedastic
from jaxmnp.models.kernels import Model
from jaxmnp.models.specification import Params, Specification
from jaxmnp.models.utilities import Utilities, Values
from jaxmnp.numerics.devices import computing


def simulate(model: Model, data: ChoiceData, params: Params, *, seed: int = 0) -> ChoiceData:
    """The same data, with choices drawn from the model. The data need have no choices.

    Args:
        params: A value for every parameter, named as in `fit.params`.
    """
    rng = options.generator(seed, "simulate")
    specification, encoding = Specification.learn(model, data)
    vector = specification.read_all(_with_zero(specification, params))
    values, utilities = specification.values(vector), specification.utilities(encoding.layout)
    design, count = encoding.encode(data), len(data)
    panel = data.panel if specification.random else None
    rank = np.argsort(canonical_order(design._replace(chosen=0 * design.chosen), panel))

    total = np.array(utilities.mean(values, design))
    if specification.is_logit:
        total += rng.gumbel(size=total.shape)[rank]
    else:
        factor = np.linalg.cholesky(specification.covariance(vector))
        total[:, specification.others] += rng.standard_normal((count, len(factor)))[rank] @ factor.T
    if specification.random:
        # A person takes the draw of their first case.
        firsts = (
            rank if panel is None else pd.Series(rank).groupby(panel).transform("min").to_numpy()
        )
        eta = [
            rng.standard_normal((bound.effect.size, count))[
                :, rank if term.per_occasion else firsts
            ]
            for term, bound in zip(specification.random, specification.bound, strict=True)
        ]
        with computing():
            total += np.asarray(_random_part(utilities, values, design, np.concatenate(eta)))
    return data.with_choices(np.where(design.available, total, -np.inf).argmax(axis=1))


@jax.jit
def _random_part(
    utilities: Utilities, values: Values, design: Design, eta: Float[Array, "M N"]
) -> Float[Array, "N J"]:
    terms = tuple(range(len(utilities.effects)))
    loadings, draws = utilities.loadings(values, design, terms), utilities.draw(values, eta, terms)
    return jnp.einsum("njm,mn->nj", loadings, draws)


def _with_zero(specification: Specification, params: Params) -> Params:
    """A fit that searched for `Heteroscedastic`'s zero has no parameter for that alternative."""
    searched = any(isinstance(t, Heteroscedastic) and t.zero is None for t in specification.random)
    if searched and isinstance(params, Mapping | pd.Series):
        missing = [
            f"sd.{name}" for name in specification.alternatives if f"sd.{name}" not in params
        ]
        if len(missing) == 1:
            return {**dict(params.items()), missing[0]: 0.0}
    return params
