"""From a problem and a prior to the posterior density, and to the chains' first states."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmnp.errors import ModelError, counted, listing
from jaxmnp.estimators.augmentation import latent_utilities, random_effects
from jaxmnp.estimators.augmentation.regression import regression_data
from jaxmnp.estimators.gibbs.chains import AnyTarget, Chains
from jaxmnp.estimators.gibbs.logit import steps as logit
from jaxmnp.estimators.gibbs.logit.arrangement import panel_of
from jaxmnp.estimators.gibbs.logit.density import LogitTarget
from jaxmnp.estimators.gibbs.logit.panel import Panel
from jaxmnp.estimators.gibbs.logit.prior_options import population_prior
from jaxmnp.estimators.gibbs.logit.rankings import RankedPanel
from jaxmnp.estimators.gibbs.ordered import setup as ordered
from jaxmnp.estimators.gibbs.posterior_density import EffectPrior, Moves, State, Target
from jaxmnp.estimators.problem import Problem
from jaxmnp.models.covariance import Diagonal, Full
from jaxmnp.models.equations.cuts import CutTransform
from jaxmnp.models.outcomes.ranking import Ranking
from jaxmnp.models.parameterization import Parameterization
from jaxmnp.models.priors.base import Prior
from jaxmnp.models.priors.covariance import UnidentifiedPrior
from jaxmnp.models.priors.hyperparameters import CovariancePrior, Wishart
from jaxmnp.models.terms.scaled import Scaled
from jaxmnp.numerics import normal
from jaxmnp.numerics.devices import placed
from jaxmnp.numerics.random import Stream
from jaxmnp.runtime.compilation import compiled

# In cases: the information in the default prior of β, which is negligible beside any sample, and
# does not depend on the units of the data.
_PRIOR_INFORMATION = 0.01
# In units of utility: the default scale of a standard deviation's half-t prior. An effect of this
# size all but decides a choice.
_HALF_T_SCALE = 2.5
# In θ, where a step of 1 moves the utilities by about 1: the standard deviation of the chains'
# starts. R-hat detects poor mixing only if chains start further apart than the posterior is wide.
_START_DISPERSION = 0.3
# In θ: the least standard deviation to start from, since no chain can leave zero.
_LEAST_START_DEVIATION = 0.05
# The distributions whose draw depends only on location + scale × a standard normal.
_FUNCTIONS_OF_A_NORMAL = {"normal", "lognormal", "censored normal"}


def draws_utilities(problem: Problem) -> bool:
    """Whether the sampler draws normal utilities. Otherwise it takes the steps of `logit/`."""
    specification = problem.specification
    return specification.kernel.is_normal and not specification.outcome.is_two_sided


def check_supported(problem: Problem, prior: Prior) -> None:
    """Refuse what the samplers cannot honour."""
    specification = problem.specification
    covariance = specification.kernel.covariance
    if specification.outcome.is_two_sided:
        ordered.check_supported(problem, prior)
        _check_terms(problem, "an ordered outcome", "RandomCoefficients, and RandomEffects")
    elif specification.kernel.is_normal:
        random_effects.check_supported(problem, "Gibbs")
    else:
        _check_logit(problem, prior)
    _check_weights(problem)
    options = prior._population_options()
    if options and (specification.kernel.is_normal or not specification.random):
        raise ModelError(
            f"The prior sets {listing(options)}, which only a Logit with random terms takes. Leave "
            "that out. A probit's random terms take deviation_scale=."
        )
    if isinstance(covariance, Diagonal) and len(specification.entries):
        raise ModelError(
            "Gibbs has priors for a Full() covariance, and takes a known one, Independent() or "
            "Fixed(). For Diagonal(), use SML() or MCEM()."
        )
    fixed = np.flatnonzero(~np.isnan(problem.fixed))
    if others := [specification.names[k] for k in fixed if k >= len(specification.coefficients)]:
        raise ModelError(
            f"Gibbs can hold only coefficients fixed, and not {listing(map(repr, others))}. Leave "
            "such a term out of the model, give a known covariance with Fixed(), or use SML()."
        )
    if isinstance(prior, UnidentifiedPrior):
        if not isinstance(covariance, Full) and len(specification.others) > 1:
            raise ModelError(
                "UnidentifiedPrior is a prior for a Full() covariance, but this model's is known. "
                "Use IdentifiedPrior(), or covariance=Full()."
            )
        if _fixes_scale(problem):
            raise ModelError(
                "Under UnidentifiedPrior the scale moves, so a coefficient can be held only at "
                "zero. Use IdentifiedPrior()."
            )


def _check_weights(problem: Problem) -> None:
    weights = problem.design.weight
    if not draws_utilities(problem):
        if (weights % 1).any():
            raise ModelError(
                "Gibbs cannot honour weights that are not whole numbers, because a posterior needs "
                "them to count people or cases. For sampling weights use SML(), which gives "
                "sandwich standard errors."
            )
    elif problem.hosts.total(not np.isin(weights, (0, 1)).all()):
        raise ModelError(
            "Gibbs cannot honour weights in a probit, because it draws utilities for each choice. "
            "Read the data without weight=, repeating the rows that stand for several cases, or "
            "use SML(). A Logit takes weights that are whole numbers."
        )


def _check_terms(problem: Problem, model: str, terms: str) -> None:
    """Refuse what Hamiltonian steps cannot draw. `model` and `terms` go into the message."""
    specification = problem.specification
    for term, bound in zip(specification.random, specification.bound_terms, strict=True):
        kinds = {name.removeprefix("negative ") for name in bound.distributions}
        if not (isinstance(bound.effect, Scaled) and kinds <= _FUNCTIONS_OF_A_NORMAL):
            raise ModelError(
                f"Gibbs does not suit this term: {term._describe()}. For {model} it takes normal, "
                f"lognormal and censored {terms}. Use SML()."
            )
    random_effects.check_one_level(problem, "Gibbs")


def _check_logit(problem: Problem, prior: Prior) -> None:
    specification = problem.specification
    if specification.kernel.family != "Gumbel":
        raise ModelError(f"Gibbs does not suit a {specification.kernel.name}. Use SML().")
    terms = "RandomCoefficients, RandomEffects, ErrorComponents and Heteroscedastic"
    _check_terms(problem, "a logit", terms)
    if isinstance(prior, UnidentifiedPrior):
        raise ModelError(
            "UnidentifiedPrior lets the scale of utility move, but a logit's is fixed. Use "
            "NormalizedPrior(), which takes the same options for the coefficients."
        )
    if problem.hosts.count > 1:
        raise ModelError("Gibbs fits a logit on one host only. Use one host, or SML().")


def make_target(problem: Problem, prior: Prior, accelerate: bool) -> AnyTarget:
    """The posterior of the problem's parameters under the prior."""
    beta_mean, beta_precision = _beta_prior(problem, prior)
    effect_prior = _effect_prior(problem, prior)
    covariance_prior = _covariance_prior(problem, prior)
    if not draws_utilities(problem):
        population = population_prior(problem, prior, beta_mean, beta_precision, effect_prior)
        return placed(LogitTarget(_panel(problem), population, accelerate))
    # On one host, each device runs its own chains. On several, each chain spans all the devices.
    sharded = problem.hosts.count > 1
    data = regression_data(problem, random_effects.incidence(problem), sharded=sharded)
    if problem.size < max(2, len(problem.specification.others)):
        raise ModelError(
            f"Gibbs needs more than {counted(problem.size, 'case')} for this model. Add data."
        )
    moves = _moves(problem, prior, accelerate)
    return placed(Target(data, beta_mean, beta_precision, covariance_prior, effect_prior, moves))


def _panel(problem: Problem) -> Panel:
    """The data by person, with the likelihood of their kind of outcome."""
    outcome = problem.specification.outcome
    if isinstance(outcome, Ranking):
        return RankedPanel.of(problem, outcome)
    return ordered.ordered_panel_of(problem) if outcome.is_two_sided else panel_of(problem)


def _beta_prior(
    problem: Problem, prior: Prior
) -> tuple[Float[np.ndarray, " K"], Float[np.ndarray, "K K"]]:
    """The mean and the precision of the whitened β."""
    specification = problem.specification
    transform = problem.parameterization.coefficients
    free = np.flatnonzero(np.isnan(specification.split(problem.fixed).coefficients))
    names = tuple(specification.coefficients[k] for k in free)
    basis = np.asarray(transform.basis)[free]
    whitening = np.asarray(transform.whitening)[:, free]
    mean, precision = prior._coefficients(names, _PRIOR_INFORMATION * whitening.T @ whitening)

    # The log of a coefficient's size is whitened about a centre that its variable's size sets. The
    # default prior is centred there too, so that it does not depend on the units.
    _, given_precision = prior._coefficients(names, np.zeros((len(names), len(names))))
    is_default = (mean == 0) & (np.diag(given_precision) == 0)
    mean = np.where(is_default, 0, mean - np.asarray(transform.offset)[free])

    flat = free[np.diag(precision) == 0]
    if "random_mean_weight=" in prior._population_options():
        flat = np.setdiff1d(flat, specification.varied)
    if unbounded := [specification.names[k] for k in flat if problem.separated[k]]:
        raise ModelError(
            f"The data are separated along {listing(map(repr, unbounded))}: some choices are "
            "predicted perfectly, so under a flat prior there is no posterior. Give a finite "
            "coefficient_variance=, or remove the variable that decides those choices."
        )
    one_signed = {k for term in specification.bound_terms for k in term.one_signed}
    if vanishing := [specification.names[k] for k in flat if k in one_signed]:
        raise ModelError(
            f"Under a flat prior on {listing(map(repr, vanishing))} there is no posterior, because "
            "the likelihood levels off as a coefficient of one sign vanishes. Give a finite "
            "coefficient_variance=."
        )
    if prior.coefficient_variance is None:
        # This equals the product below, without the rounding that nearly collinear columns bring.
        return whitening @ mean, _PRIOR_INFORMATION * np.eye(len(names))
    return whitening @ mean, basis.T @ precision @ basis


def _effect_prior(problem: Problem, prior: Prior) -> EffectPrior:
    specification = problem.specification
    is_sd = np.array([parameter.is_sd for parameter in specification.term_parameters], bool)
    scales = _HALF_T_SCALE * specification.term_block.scales(problem.column_scale)
    scales[is_sd] = prior._deviations(specification.deviations, scales[is_sd])
    structure = random_effects.EffectStructure.of(specification)
    return EffectPrior(structure, scales[list(structure.deviations)])


def _covariance_prior(problem: Problem, prior: Prior) -> CovariancePrior | None:
    """The prior of Σ, or None if Σ is known."""
    specification = problem.specification
    if isinstance(prior, UnidentifiedPrior) or len(specification.entries):
        return prior._covariance(tuple(specification.other_labels))
    if unused := prior._covariance_options():
        remedy = "Leave that out"
        if len(specification.others) > 1 and specification.kernel.is_normal:
            remedy += ", or use covariance=Full()"
        raise ModelError(
            f"The prior sets {listing(unused)}, but this model's covariance has no parameter. "
            f"{remedy}."
        )
    return None


def _moves(problem: Problem, prior: Prior, accelerate: bool) -> Moves:
    may_rescale = accelerate and not _fixes_scale(problem)
    return Moves(
        accelerate=accelerate,
        collapse=may_rescale and len(problem.specification.entries) > 0,
        rescale=prior.rescale if isinstance(prior, UnidentifiedPrior) else may_rescale,
        location_shifts=random_effects.location_shifts(problem),
        constant_shifts=random_effects.constant_shifts(problem),
    )


def _fixes_scale(problem: Problem) -> bool:
    """Whether a parameter is fixed at a value other than zero, which rescaling would change."""
    return bool(np.nan_to_num(problem.fixed).any())


def start_chains(
    problem: Problem, target: AnyTarget, count: int, rng: np.random.Generator
) -> Chains:
    """`count` chains, before their first sweep."""
    generators = rng.spawn(count)
    starts = dispersed_starts(problem, generators)
    states = tuple(
        _compiled_first_state(problem.parameterization, target, start, Stream.of(generator))
        for start, generator in zip(starts, generators, strict=True)
    )
    return Chains(states, tuple(map(Stream.of, generators)))


def dispersed_starts(problem: Problem, generators: list[np.random.Generator]) -> list[np.ndarray]:
    """A θ for each chain: the problem's start for the first, and points near it for the others."""
    least = _LEAST_START_DEVIATION
    starts = []
    for chain, rng in enumerate(generators):
        dispersion = _START_DISPERSION if chain > 0 else 0.0
        theta = problem.start + dispersion * rng.standard_normal(len(problem.start))
        theta = ordered.with_rising_cuts(problem, theta)
        starts.append(problem.parameterization.off_zero(theta, below=least, to=least))
    return starts


def first_state(
    parameterization: Parameterization, target: AnyTarget, theta: Array, stream: Stream
) -> State:
    """A chain's state at θ. A probit also gets random utilities that agree with the choices."""
    blocks = parameterization.split(theta)
    structure = target.effect_prior.structure
    effect_covariance = structure.covariance(parameterization.terms(blocks.terms))
    if isinstance(target, LogitTarget):
        beta = blocks.coefficients
        if isinstance(parameterization.coefficients, CutTransform):
            beta = ordered.whitened(parameterization.coefficients, beta)
        return logit.first_state(target, beta, effect_covariance, stream)
    data = target.data
    covariance = parameterization.covariance.unpadded(blocks.covariance)
    uniforms = jax.vmap(lambda j: stream.fork(j).at(data.draw_id))(jnp.arange(len(covariance)))
    errors = jnp.linalg.cholesky(covariance) @ normal.ndtri(uniforms)
    utilities = data.fixed_part(blocks.coefficients) + jnp.insert(errors, data.base, 0, axis=0)
    state = State(
        utilities=latent_utilities.made_to_agree(data, utilities),
        beta=blocks.coefficients,
        covariance=covariance,
        effects=jnp.zeros((structure.size, len(data.person_weight))),
        effect_covariance=effect_covariance,
    )
    prior = target.covariance_prior
    if isinstance(prior, Wishart):
        # Start at the scale that the prior expects, which is slow to find without Nobile's step.
        return state.scaled(jnp.sqrt(prior.scale[0, 0] / prior.df))
    return state


_compiled_first_state = compiled(first_state, "warm")
