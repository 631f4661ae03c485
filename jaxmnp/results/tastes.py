"""People's coefficients: over the population, and for each person given their choices."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from scipy.special import ndtri, softmax

from jaxmnp import options
from jaxmnp.data import ChoiceData, canonical_order
from jaxmnp.errors import ModelError
from jaxmnp.models.utilities import Utilities
from jaxmnp.numerics.blocks import map_blocks
from jaxmnp.numerics.devices import computing
from jaxmnp.numerics.points import make_points
from jaxmnp.simulators import engine, mixture, probabilities
from jaxmnp.simulators.probabilities import Shared
from jaxmnp.simulators.units import Block

if TYPE_CHECKING:
    from jaxmnp.results.result import Result

_POPULATION_DRAWS, _PERSON_DRAWS = 2**15, 2048
_coefficients = jax.jit(Utilities.coefficients)


def coefficient_draws(fit: "Result") -> Callable[[np.ndarray], Float[np.ndarray, "K+1 R"]]:
    """From parameters to the coefficients of a population, made from the same Sobol points."""
    from scipy.stats import qmc

    specification = fit._specification
    if not any(bound.varied for bound in specification.bound):
        return lambda row: specification.values(row).coefficients[:, None]
    utilities = specification.utilities(fit._encoding.layout)
    size = sum(effect.size for effect in utilities.effects)
    # In mirrored pairs, so that a symmetric coefficient has its exact mean.
    half = ndtri(qmc.Sobol(size, bits=52, rng=0).random(_POPULATION_DRAWS // 2)).T

    def draws(row: np.ndarray) -> np.ndarray:
        with computing():
            return np.asarray(
                _coefficients(utilities, specification.values(row), np.hstack([half, -half]))
            )

    return draws


def population_coefficients(fit: "Result") -> pd.DataFrame:
    """Draws of the random coefficients over the population, at the estimate: one in each row."""
    varied = [k for bound in fit._specification.bound for k in bound.varied]
    if not varied:
        raise _no_term("random coefficient")
    names = [fit._specification.coefficients[k] for k in varied]
    return pd.DataFrame(coefficient_draws(fit)(fit._params)[varied].T, columns=names)


def _no_term(kind: str) -> ModelError:
    return ModelError(
        f"This model has no {kind}, so everyone has the coefficients in `params`. Add one, as in "
        "random=[RandomCoefficients({'price': 'normal'})]."
    )


def _weighted(shared: Shared, block: Block) -> tuple[Float[Array, "B M R"], Float[Array, "B R"]]:
    joined, values, points = shared
    assert points is not None
    eta, logs = mixture.weighted_draws(joined, values, block, points)
    one = jax.tree.map(lambda x: x[0], values)
    return jax.vmap(lambda e: joined.utilities.own(one, e, joined.roles.outer))(eta), logs


def person_coefficients(
    fit: "Result", data: ChoiceData | None = None, *, alpha: float = 0.05
) -> pd.DataFrame:
    """Each person's own coefficients and effects given their choices, by person and name.

    The columns are the conditional mean (`estimate`), the standard deviation (`bse`), and the
    `lower` and `upper` ends of an interval, at the estimated parameters (Revelt and Train, 2000).
    Without a panel, each case is a person.
    """
    (data, design), specification = fit._encoded(data, choices=True), fit._specification
    tail, (owners, people) = options.level(alpha) / 2, specification.owners(data)
    if not specification.ties(data):
        lasting = tuple(replace(term, per_occasion=False) for term in specification.random)
        specification = replace(specification, random=lasting)
    bound = [
        b
        for b, t in zip(specification.bound, specification.random, strict=True)
        if not t.per_occasion
    ]
    # Factors and autoregressive errors have no meaning of their own to report.
    names = [name for b in bound for name in b.effects or [None] * b.effect.size]  # type: ignore
    named = np.flatnonzero([name is not None for name in names])
    if not len(named):
        raise _no_term("random term with a coefficient or an effect for each person")

    def digest(_: slice, out: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        own, weight = out[0][:, :, named], softmax(out[1], axis=-1)[:, :, None]
        mean = (weight * own).sum(-1)
        sd = np.sqrt((weight * (own - mean[..., None]) ** 2).sum(-1))
        weights = np.broadcast_to(weight, own.shape)
        ends = np.quantile(own, [tail, 1 - tail], axis=-1, weights=weights, method="inverted_cdf")
        return np.stack([mean, sd, *ends], axis=-1)

    simulator, width = engine.choose(None, specification), design.available.shape[1] - 1
    joined, units = probabilities.arrange(
        specification,
        fit._encoding.layout,
        simulator,
        width,
        canonical_order(design, owners),
        owners,
    )
    with computing():
        points = make_points(
            "sobol", joined.dimension, _PERSON_DRAWS, options.generator(0, "people")
        )
        values = jax.tree.map(lambda x: x[None], specification.values(fit._params))
        shared, blocks = Shared(joined, values, points), joined.blocks(design, units)
        blocks = probabilities.planned(shared, blocks)
        found = np.concatenate(list(map_blocks(_weighted, shared, blocks, digest)))[units.first]
    found = found[np.argsort(owners[units.cases[..., 0][units.first]])]
    index = pd.MultiIndex.from_product(
        [people, [names[k] for k in named]], names=[people.name or "case", "name"]
    )
    return pd.DataFrame(found.reshape(-1, 4), index, ["estimate", "bse", "lower", "upper"])
