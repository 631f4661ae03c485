"""People's coefficients: over the population, and for each person given their choices."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float
from scipy.special import logsumexp, ndtri, softmax

from jaxmnp import validation
from jaxmnp.data import ChoiceData, canonical_order
from jaxmnp.engine.base import Shared
from jaxmnp.engine.evaluator import Evaluator
from jaxmnp.engine.mixed import MixedEngine
from jaxmnp.engine.packing import Block
from jaxmnp.errors import ModelError, warn_of
from jaxmnp.models.utility import Utilities
from jaxmnp.numerics.devices import computing
from jaxmnp.runtime.blocks import map_blocks

if TYPE_CHECKING:
    from jaxmnp.results.result import Result

_POPULATION_DRAWS, _PERSON_DRAWS = 2**15, 2048
# So many effective draws put a mean within 2% of a standard deviation. A person gets at most the
# second number of sets of draws to reach them.
EFFECTIVE_DRAWS, _MOST_SETS = 2500, 64
_coefficients = jax.jit(Utilities.coefficients)


def coefficient_draws(fit: "Result") -> Callable[[np.ndarray], Float[np.ndarray, "K+1 R"]]:
    """From parameters to the coefficients of a population, made from the same Sobol points."""
    from scipy.stats import qmc

    specification = fit._specification
    if not any(bound.varied for bound in specification.bound_terms):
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
    varied = [k for bound in fit._specification.bound_terms for k in bound.varied]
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
    engine, values, points = shared
    assert points is not None
    assert isinstance(engine, MixedEngine)
    eta, logs = engine.weighted_draws(values, block, points)
    one = jax.tree.map(lambda x: x[0], values)
    return jax.vmap(lambda e: engine.utilities.own(one, e, engine.roles.per_person))(eta), logs


def _conditional(
    shared: Shared,
    blocks: Block,
    first: Bool[np.ndarray, "blocks B"],
    named: np.ndarray,
    tail: float,
) -> tuple[Float[np.ndarray, "people names 4"], Float[np.ndarray, " people"]]:
    """Each person's mean, standard deviation and interval; and their effective sample size.

    A block gets further sets of draws until all its people have enough.
    """

    def digest(_: slice, out: tuple[np.ndarray, np.ndarray]) -> tuple[np.ndarray, ...]:
        own, weight = out[0][:, :, named], softmax(out[1], axis=-1)[:, :, None]
        mean = (weight * own).sum(-1)
        variance = (weight * (own - mean[..., None]) ** 2).sum(-1)
        weights = np.broadcast_to(weight, own.shape)
        ends = np.quantile(own, [tail, 1 - tail], axis=-1, weights=weights, method="inverted_cdf")
        summary = np.stack([mean, variance, *ends], axis=-1)
        return summary, logsumexp(out[1], axis=-1), (weight**2).sum(axis=(2, 3))

    assert shared.points is not None
    pooled = np.zeros((*first.shape, len(named), 4))
    log_total, squares = np.full(first.shape, -np.inf), np.ones(first.shape)
    for number in range(_MOST_SETS):
        needy = (first & (squares * EFFECTIVE_DRAWS > 1)).any(axis=1)
        if not needy.any():
            break
        # The proposals were fitted on the second set.
        fresh = shared._replace(points=shared.points.reshifted(number + 2))
        some = jax.tree.map(lambda x, needy=needy: x[needy], blocks)
        chunks = zip(*map_blocks(_weighted, fresh, some, digest), strict=True)
        summary, log_weight, own_squares = map(np.concatenate, chunks)
        log_total[needy] = np.logaddexp(log_total[needy], log_weight)
        share = np.exp(log_weight - log_total[needy])
        squares[needy] = (1 - share) ** 2 * squares[needy] + share**2 * own_squares
        change, share = summary - pooled[needy], share[..., None]
        change[..., 1] += (1 - share) * change[..., 0] ** 2
        pooled[needy] += share[..., None] * change
    pooled[..., 1] = np.sqrt(np.maximum(pooled[..., 1], 0))
    return pooled[first], 1 / squares[first]


def person_coefficients(
    fit: "Result", data: ChoiceData | None = None, *, alpha: float = 0.05
) -> pd.DataFrame:
    """Each person's own coefficients and effects given their choices, by person and name.

    The columns are the conditional mean (`estimate`), the standard deviation (`bse`), and the
    `lower` and `upper` ends of an interval, at the estimated parameters (Revelt and Train, 2000).
    Without a panel, each case is a person.
    """
    fit = fit._among(data)
    (data, design), specification = fit._encoded(data, choices=True), fit._specification
    tail, (owners, people) = validation.level(alpha) / 2, specification.owners(data)
    if not specification.ties(data):
        lasting = tuple(replace(term, per_occasion=False) for term in specification.random)
        specification = replace(specification, random=lasting)
    bound = [
        b
        for b, t in zip(specification.bound_terms, specification.random, strict=True)
        if not t.per_occasion
    ]
    # Factors and autoregressive errors have no meaning of their own to report.
    names = [name for b in bound for name in b.effects or [None] * b.effect.size]  # type: ignore
    named = np.flatnonzero([name is not None for name in names])
    if not len(named):
        raise _no_term("random term with a coefficient or an effect for each person")

    evaluator = Evaluator.build(
        specification,
        fit._encoding.layout,
        design,
        order=canonical_order(design, owners),
        panel=owners,
        most_alternatives=design.available.shape[1],
    )
    with computing():
        points = evaluator.points(_PERSON_DRAWS, validation.generator(0, "people"))
        values = specification.values(fit._params)
        blocks = evaluator.adapted(values, points).blocks
        shared = evaluator.shared(values, points)
        found, effective = _conditional(shared, blocks, evaluator.packing.is_first, named, tail)
    if (poor := effective < EFFECTIVE_DRAWS).any():
        message = (
            f"For {poor.sum():,} of these people, the choices are so unlikely under the model that "
            f"as few as {effective.min():,.0f} draws count. Their coefficients are uncertain by up "
            f"to {effective.min() ** -0.5:.0%} of a standard deviation. Check their data."
        )
        warn_of([message])
    found = found[np.argsort(owners[evaluator.first_cases])]
    index = pd.MultiIndex.from_product(
        [people, [names[k] for k in named]], names=[people.name or "case", "name"]
    )
    return pd.DataFrame(found.reshape(-1, 4), index, ["estimate", "bse", "lower", "upper"])
