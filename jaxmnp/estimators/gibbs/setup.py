"""From a problem and a prior to what the Gibbs sampler works on, and to where its chains start."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmnp.errors import ModelError, listing
from jaxmnp.estimators.augmentation import random_effects as effects
from jaxmnp.estimators.augmentation.latent_utilities import agreeing
from jaxmnp.estimators.augmentation.regression import augment
from jaxmnp.estimators.gibbs.chains import Chains, Draw
from jaxmnp.estimators.gibbs.hierarchy import Hierarchy
from jaxmnp.estimators.gibbs.target import State, Target
from jaxmnp.estimators.problem import Problem
from jaxmnp.models.covariance import Diagonal, Full
from jaxmnp.models.parameterization import Parameterization
from jaxmnp.models.priors.covariance import Prior, UnidentifiedPrior, Wishart
from jaxmnp.numerics import normal
from jaxmnp.numerics.devices import compiled, placed
from jaxmnp.numerics.random import Stream

# The default prior: the coefficients' information, in cases, and the half-t's scale in utility.
_INFORMATION, _DEVIATION = 0.01, 2.5
# How far apart chains start, where a step of 1 moves the utilities by about 1.
_DISPERSION = 0.3
# The least standard deviation to start from, in the same units. No chain can leave zero.
_LEAST_DEVIATION = 0.05


def check(problem: Problem, prior: Prior) -> None:
    """Refuse what the samplers cannot honour."""
    specification, weights = problem.specification, problem.data.weights
    effects.check_supported(specification, problem.panel is not None, "Gibbs")
    if problem.hosts.total(weights is not None and not np.isin(weights, (0, 1)).all()):
        raise ModelError(
            "Gibbs cannot honour weights, because it draws utilities for each case. Read the data "
            "without weight=, repeating the rows that stand for several cases, or use SML()."
        )
    if isinstance(specification.kernel.covariance, Diagonal) and len(specification.entries):
        raise ModelError(
            "Gibbs has priors for a Full() covariance, and takes a known one, Independent() or "
            "Fixed(). For Diagonal(), use SML() or MCEM()."
        )
    count = len(specification.coefficients)
    if held := [
        specification.names[k] for k in np.flatnonzero(~np.isnan(problem.fixed)) if k >= count
    ]:
        raise ModelError(
            f"Gibbs can hold only coefficients fixed, and not {listing(map(repr, held))}. Leave "
            "such a term out of the model, give a known covariance with Fixed(), or use SML()."
        )
    if isinstance(prior, UnidentifiedPrior):
        if not isinstance(specification.kernel.covariance, Full) and len(specification.others) > 1:
            raise ModelError(
                "UnidentifiedPrior is a prior for a Full() covariance, but this model's is known. "
                "Use IdentifiedPrior(), or covariance=Full()."
            )
        if np.nan_to_num(problem.fixed).any():
            raise ModelError(
                "Under UnidentifiedPrior the scale moves, so a coefficient can be held only at "
                "zero. Use IdentifiedPrior()."
            )


def make_target(problem: Problem, prior: Prior, accelerate: bool) -> Target:
    """On one host, chains go to the devices. On several, each chain spans them all."""
    specification, parameterization, layout = (
        problem.specification,
        problem.parameterization,
        problem.encoding.layout,
    )
    incidence = effects.incidence(specification, layout, problem.design)
    hosts = problem.hosts if problem.hosts.count > 1 else None
    data = augment(
        problem.design,
        layout,
        parameterization,
        incidence,
        problem.rank,
        problem.decision_maker_numbers,
        1,
        hosts,
    )

    free = np.isnan(specification.split(problem.fixed).coefficients)
    names = tuple(np.array(specification.coefficients)[free].tolist())
    basis, whitening = (
        np.asarray(parameterization.coefficients.basis)[free],
        np.asarray(parameterization.coefficients.whitening)[:, free],
    )
    mean, precision = prior._coefficients(names, _INFORMATION * whitening.T @ whitening)
    _check_proper(problem, precision, free)
    precision = basis.T @ precision @ basis
    if prior.coefficient_variance is None:
        # The same, without the rounding that nearly collinear columns would bring.
        precision = _INFORMATION * np.eye(len(names))

    is_sd = np.array([p.is_sd for p in specification.term_parameters], bool)
    scales, structure = (
        _DEVIATION * specification.term_block.scales(problem.column_scale),
        effects.Structure.of(specification),
    )
    scales[is_sd] = prior._deviations(specification.deviations, scales[is_sd])

    unidentified = isinstance(prior, UnidentifiedPrior)
    errors: Any = None
    if unidentified or len(specification.entries):
        errors = prior._covariance(tuple(specification.other_labels))
    elif unused := prior._covariance_options():
        raise ModelError(
            f"The prior sets {listing(unused)}, but this model's covariance has no parameter. "
            f"Leave that out{', or use covariance=Full()' * (len(specification.others) > 1)}."
        )
    if (cases := problem.size) < max(2, len(specification.others)):
        raise ModelError(f"Gibbs needs more than {cases} case(s) for this model. Add data.")
    scalable = accelerate and not np.nan_to_num(problem.fixed).any()
    parts: dict[str, Any] = dict(
        data=data,
        mean=whitening @ mean,
        precision=precision,
        errors=errors,
        hierarchy=Hierarchy(structure, scales[list(structure.scales)]),
        translations=effects.translations(specification, parameterization),
        constants=effects.constant_moves(specification, parameterization),
        collapse=scalable and len(specification.entries) > 0,
        rescale=prior.rescale if isinstance(prior, UnidentifiedPrior) else scalable,
        accelerate=accelerate,
    )
    return placed(Target(**parts))


def _check_proper(problem: Problem, precision: np.ndarray, free: np.ndarray) -> None:
    flat = np.flatnonzero(free)[np.diag(precision) == 0]
    if names := [problem.specification.names[k] for k in flat if problem.separated[k]]:
        raise ModelError(
            f"The data are separated along {listing(map(repr, names))}: some choices are predicted "
            "perfectly, so under a flat prior there is no posterior. Give a finite "
            "coefficient_variance=, or remove the variable that decides those choices."
        )


def scattered(problem: Problem, generators: list[np.random.Generator]) -> list[np.ndarray]:
    """The first chain starts at the problem's start, and the others around it."""
    starts = []
    for k, rng in enumerate(generators):
        theta = problem.start + _DISPERSION * (k > 0) * rng.standard_normal(len(problem.start))
        theta[problem.parameterization.is_sd & (np.abs(theta) < _LEAST_DEVIATION)] = (
            _LEAST_DEVIATION
        )
        starts.append(theta)
    return starts


def start_chains(problem: Problem, target: Target, count: int, rng: np.random.Generator) -> Chains:
    generators = rng.spawn(count)
    pairs = zip(scattered(problem, generators), map(Stream.of, generators), strict=True)
    states = tuple(_compiled_first_state(problem.parameterization, target, *pair) for pair in pairs)
    return Chains(states, tuple(map(Stream.of, generators)))


def coefficients(problem: Problem, linear: np.ndarray) -> np.ndarray:
    return (
        np.asarray(problem.parameterization.coefficients.offset)
        + linear @ np.asarray(problem.parameterization.coefficients.basis).T
    )


def parameters(problem: Problem, draws: Draw) -> Float[np.ndarray, "*S P"]:
    """In the order of their names."""
    linear, covariance, terms = map(np.asarray, draws)
    rows, columns = problem.specification.entries.T
    return np.concatenate(
        [coefficients(problem, linear), covariance[..., rows, columns], terms], axis=-1
    )


def first_state(
    parameterization: Parameterization, target: Target, theta: Array, stream: Stream
) -> State:
    linear, kernel, _, terms = parameterization.split(theta)
    data = target.data
    covariance, spread = (
        parameterization.covariance.unpadded(kernel),
        target.hierarchy.structure.covariance(parameterization.terms(terms)),
    )
    noise = normal.ndtri(
        jax.vmap(lambda j: stream.fork(j).at(data.number))(jnp.arange(len(covariance)))
    )
    errors = jnp.insert(jnp.linalg.cholesky(covariance) @ noise, data.base, 0, axis=0)
    none = jnp.zeros((len(spread), len(data.person_weight)))
    state = State(agreeing(data, data.mean(linear) + errors), linear, covariance, none, spread)
    if isinstance(target.errors, Wishart):
        # Without Nobile's step, a chain is slow to find the scale that the prior expects.
        return state.scaled(jnp.sqrt(target.errors.scale[0, 0] / target.errors.df))
    return state


_compiled_first_state = compiled(first_state, "warm")
