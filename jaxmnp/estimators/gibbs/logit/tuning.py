"""What a mixed logit's chain learns in its first sweeps, which shapes its Hamiltonian steps.

After `TUNING_SWEEPS` nothing here changes, so the chain is an exact Markov chain from then on.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from jaxmnp.estimators.gibbs.logit.centring import Centring
from jaxmnp.estimators.gibbs.logit.density import LogitTarget, People, scores_of
from jaxmnp.estimators.gibbs.logit.prior import inverse_factor_of
from jaxmnp.estimators.gibbs.posterior_density import State
from jaxmnp.numerics import small_matrices
from jaxmnp.numerics.linalg import over_cases

# The sweeps in which a chain is tuned, which are fewer than the shortest default warmup.
TUNING_SWEEPS = 150
# Sweep n has a weight in the averages that grows as n to this power, so that the start fades.
_RECENCY = 3
# The share of joint steps that should be accepted.
_ACCEPTANCE = 0.7
# In standard deviations of u: the first length of a leapfrog step, and the greatest.
_FIRST_LENGTH = 0.1
_GREATEST_LENGTH = 0.7
# At sweep n, the log of the length moves by gain / (n + delay) times the miss in the acceptance.
_GAIN = 10
_GAIN_DELAY = 10


class Tuning(NamedTuple):
    """Averages over the sweeps so far, and what follows from them.

    Attributes:
        score, information: Each person's log-likelihood is about score'v - v' information v / 2.
        covariance: The average of D.
        score_products: The sum of the outer products of people's scores in θ. It estimates the
            information about θ given everyone's u.
        directions: The inverse of θ's mass matrix is directions @ directions.T.
        length: The length of a leapfrog step in the joint move.
    """

    score: Float[Array, "C I"]
    information: Float[Array, "C C I"]
    covariance: Float[Array, "M M"]
    score_products: Float[Array, "P P"]
    centring: Centring
    directions: Float[Array, "P P"]
    length: Float[Array, ""]

    @classmethod
    def blank(cls, target: LogitTarget, state: State) -> "Tuning":
        """Averages of zero, which the first sweep replaces, and the first length of a step."""
        count, people = target.data.offset.shape
        size = len(state.effects)
        parameters = len(target.pack(state.beta, state.effect_covariance))
        return cls(
            score=jnp.zeros((count, people)),
            information=jnp.zeros((count, count, people)),
            covariance=jnp.zeros((size, size)),
            score_products=jnp.zeros((parameters, parameters)),
            centring=Centring(
                precision=jnp.zeros((size, size, people)),
                intercept=jnp.zeros((size, people)),
                slopes=jnp.zeros((size, count, people)),
            ),
            directions=jnp.zeros((parameters, parameters)),
            length=jnp.full((), _FIRST_LENGTH, state.beta.dtype),
        )


def tune_centring(target: LogitTarget, state: State, number: Array) -> Tuning:
    """Add each person's likelihood, expanded about their present v, to the averages."""
    data = target.data
    tuning = state.tuning
    underlying = data.underlying(data.means(state.beta), state.effects)
    _, gradient = data.likelihoods(underlying)
    information = data.information(underlying)
    score = _averaged(tuning.score, gradient + (information * underlying).sum(1), number)
    information = _averaged(tuning.information, information, number)
    covariance = _averaged(tuning.covariance, state.effect_covariance, number)
    return tuning._replace(
        score=score,
        information=information,
        covariance=covariance,
        centring=Centring.of(score, information, inverse_factor_of(covariance)),
    )


def tune_mass(target: LogitTarget, state: State, people: People, number: Array) -> Tuning:
    """Add people's scores in θ to the averages."""
    tuning = state.tuning
    scores = scores_of(target, target.pack(state.beta, state.effect_covariance), people)
    products = _averaged(tuning.score_products, over_cases(scores, scores), number)
    # The prior counts too, lest a parameter that the data say little of take huge steps. For L it
    # is taken as one unit: of a log on the diagonal, and of the row's standard deviation below it.
    inverse_factor = inverse_factor_of(tuning.covariance)
    _, of_beta = target.prior.given(state.beta, inverse_factor.T @ inverse_factor)
    rows, _ = target.below_diagonal
    of_logs = jnp.ones(len(target.effect_prior.members))
    of_factor = jnp.concatenate([of_logs, 1 / jnp.diag(tuning.covariance)[rows]])
    mass = products + block_diag(of_beta, jnp.diag(of_factor))
    identity = jnp.eye(len(mass), dtype=mass.dtype)
    directions = small_matrices.solve_transposed(small_matrices.cholesky(mass), identity)
    return tuning._replace(score_products=products, directions=directions)


def tuned_length(
    length: Float[Array, ""], acceptance: Float[Array, ""], number: Array
) -> Float[Array, ""]:
    """A Robbins-Monro step in the log of the length, given the last probability of acceptance."""
    gain = _GAIN / (number.astype(length.dtype) + _GAIN_DELAY)
    moved = jnp.minimum(length * jnp.exp(gain * (acceptance - _ACCEPTANCE)), _GREATEST_LENGTH)
    return jnp.where(number < TUNING_SWEEPS, moved, length)


def _averaged(average: Array, latest: Array, number: Array) -> Array:
    share = (_RECENCY + 1) / (number.astype(average.dtype) + _RECENCY + 1)
    return average + share * (latest - average)
