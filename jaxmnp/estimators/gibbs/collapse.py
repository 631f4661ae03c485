"""A draw of the utilities that also moves Σ, with one alternative's utilities integrated out.

N drawn utilities determine Σ to within about √(2/N), however little the choices say about it. So
the paper's sampler needs hundreds of sweeps to cross the posterior.

Write Σ⁻¹ = Q + ωω', where Q is the precision of the differences that leave out alternative j. Given
the other utilities, whether j is chosen follows a binary probit with coefficients ω, which
determines ω far less tightly. So ω and j's constant take a Metropolis step under that probit, with
a proposal from Newton's method (Gamerman, 1997). Then j's utilities are drawn anew.

A ranking may bound j's utility on both sides. The binary probit is then an interval regression.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmnp.estimators.augmentation.latent_utilities import Truncation, draw_one
from jaxmnp.estimators.gibbs.posterior_density import (
    Expansion,
    State,
    Target,
    log_normalized_wishart,
)
from jaxmnp.models.priors.hyperparameters import NormalizedWishart, Wishart
from jaxmnp.numerics import interval, normal, small_matrices
from jaxmnp.numerics.linalg import inner, over_cases, row, with_row
from jaxmnp.numerics.random import Stream

# In Newton steps: how far away a proposal is centred. Going past the mode makes successive draws
# negatively correlated, which is over-relaxation.
_OVERRELAXATION = 1.6
# In posterior standard deviations: the proposal's noise. A normal posterior then always accepts.
_PROPOSAL_SD = (_OVERRELAXATION * (2 - _OVERRELAXATION)) ** 0.5


class _Current(NamedTuple):
    """What changes from one alternative to the next. `mean` is Xβ + Zb, and `inverse` is Σ⁻¹."""

    utilities: Float[Array, "J L"]
    mean: Float[Array, "J L"]
    beta: Float[Array, " K"]
    inverse: Float[Array, "D D"]


def draw_utilities_and_covariance(target: Target, state: State, stream: Stream) -> State:
    """For each alternative, move its row of Σ⁻¹ and its constant, and then draw its utilities."""
    data = target.data
    contrasts = jnp.asarray(data.contrasts)
    constant_shifts = target.moves.constant_shifts

    def update(j: Array, current: _Current) -> _Current:
        utilities, mean, beta, _ = current
        stream_j = stream.fork(j)
        truncation = Truncation.of(data, utilities, j)
        probit = _binary_probit(target, current, truncation, j)
        constant_change, inverse = _metropolis_step(
            target, probit, current, state.effect_covariance, j, stream_j.fork(0)
        )
        if constant_shifts is not None:
            mean = with_row(mean, j, row(mean, j) + constant_change)
            beta = beta + constant_change * constant_shifts[j]
        precision_row = contrasts[:, j] @ inverse @ contrasts
        uniform = stream_j.fork(1).at(data.draw_id)
        utilities = draw_one(utilities, mean, precision_row, j, truncation, uniform)
        return _Current(utilities, mean, beta, inverse)

    first = _Current(
        utilities=state.utilities,
        mean=data.fixed_part(state.beta) + data.random_part(state.effects),
        beta=state.beta,
        inverse=small_matrices.inverse(state.covariance),
    )
    last = lax.fori_loop(0, len(state.utilities), update, first)
    state = state._replace(
        utilities=last.utilities - last.utilities[data.base],
        beta=last.beta,
        covariance=small_matrices.inverse(last.inverse),
    )
    if isinstance(target.covariance_prior, Wishart):
        return state
    return state.scaled(lax.rsqrt(state.covariance[0, 0]))


class _BinaryProbit(NamedTuple):
    """The binary probit of whether j is chosen. An outcome has probability Φ(coefficients · x).

    The coefficients are ω and, if the model has constants, the change in j's constant over j's
    conditional standard deviation.

    Attributes:
        informative: The cases in which j's utility has a bound.
        width: In a ranking, the distance to the other bound, which may be infinite. Φ at that
            bound is then subtracted from the probability.
    """

    x: Float[Array, "C L"]
    informative: Bool[Array, " L"]
    width: Float[Array, " L"] | None


def _binary_probit(
    target: Target, current: _Current, truncation: Truncation, j: Int[Array, ""]
) -> _BinaryProbit:
    """j's binary probit. Its regressors are the residuals' differences, with W_j at its bound."""
    base = target.data.base
    informative = jnp.isfinite(truncation.bound)
    bound = jnp.where(informative, truncation.sign * truncation.bound, 0)
    width = None
    if truncation.floor is not None:
        # A very narrow interval is widened about its middle. That multiplies its probability by a
        # constant, to within less than the rounding that it would otherwise suffer.
        contrast = jnp.asarray(target.data.contrasts)[:, j]
        sd = lax.rsqrt(contrast @ current.inverse @ contrast)
        distance = truncation.bound - truncation.floor
        width = jnp.maximum(distance, sd * jnp.finfo(bound.dtype).eps ** (1 / 3))
        bound += jnp.where(width > distance, truncation.sign * (width - distance) / 2, 0)
    is_j = (jnp.arange(len(current.mean)) == j)[:, None]
    residual = jnp.where(is_j, bound, current.utilities) - current.mean
    columns = [other - residual[base] for k, other in enumerate(residual) if k != base]
    if target.moves.constant_shifts is not None:
        columns.append(-jnp.ones_like(bound))
    return _BinaryProbit(jnp.stack(columns) * (truncation.sign * informative), informative, width)


def _fit_one_bound(probit: _BinaryProbit, coefficients: Float[Array, " C"]) -> Expansion:
    x = probit.x
    index = inner(coefficients, x)
    mantissa = normal.mantissa(index)
    mills_ratio = normal.scaled_density(index) / mantissa
    # One product gives the information and, in its last row, the score.
    weights = mills_ratio * (mills_ratio + index)
    sums = over_cases(jnp.concatenate([x * weights, mills_ratio[None]]), x)
    log_likelihood = jnp.where(probit.informative, normal.log_cdf(index, mantissa), 0).sum()
    return Expansion(log_likelihood, sums[-1], sums[:-1])


def _fit_two_bounds(
    probit: _BinaryProbit, coefficients: Float[Array, " C"], contrast: Float[Array, " D"]
) -> Expansion:
    """An interval's log-likelihood. The regressors at the floor are x - width × j's contrast."""
    x, informative, width = probit
    assert width is not None
    direction = jnp.pad(contrast, (0, len(x) - len(contrast)))
    has_floor = jnp.isfinite(width)
    width = jnp.where(has_floor, width, 0)
    upper = inner(coefficients, x)
    lower = upper - width * (direction @ coefficients)
    logs, at_lower, at_upper = interval.probability(jnp.where(has_floor, lower, -jnp.inf), upper)
    # The derivatives are by a shift of both bounds, and by a fall of the lower one alone.
    by_shift = at_upper - at_lower
    by_fall = width * at_lower
    shift_weights = by_shift**2 + upper * at_upper - lower * at_lower
    cross_weights = by_fall * (by_shift + lower)
    fall_weights = by_fall * (by_fall - width * lower)
    sums = over_cases(jnp.concatenate([x * shift_weights, cross_weights[None], by_shift[None]]), x)
    cross = jnp.outer(sums[-2], direction)
    of_fall = fall_weights.sum() * jnp.outer(direction, direction)
    return Expansion(
        value=jnp.where(informative, logs, 0).sum(),
        gradient=sums[-1] + by_fall.sum() * direction,
        information=sums[:-2] + cross + cross.T + of_fall,
    )


class _NewtonProposal(NamedTuple):
    """The probit's coefficients, their log posterior, and the normal proposal made from them.

    Attributes:
        cholesky: The factor L of the information, LL'.
        whitened_score: L⁻¹ times the score. Newton's step is L'⁻¹ times the whitened score.
    """

    coefficients: Float[Array, " C"]
    log_posterior: Float[Array, ""]
    whitened_score: Float[Array, " C"]
    cholesky: Float[Array, "C C"]

    def draw(self, stream: Stream) -> Float[Array, " C"]:
        noise = stream.normal(len(self.coefficients))
        step = _OVERRELAXATION * self.whitened_score + _PROPOSAL_SD * noise
        return self.coefficients + small_matrices.solve_transposed(self.cholesky, step)

    def log_joint(self, other: "_NewtonProposal") -> Float[Array, ""]:
        """The log posterior of these coefficients, plus the log density of proposing `other`."""
        step = (other.coefficients - self.coefficients) @ self.cholesky
        noise = (step - _OVERRELAXATION * self.whitened_score) / _PROPOSAL_SD
        return self.log_posterior + jnp.log(jnp.diag(self.cholesky)).sum() - noise @ noise / 2


def _metropolis_step(
    target: Target,
    probit: _BinaryProbit,
    current: _Current,
    effect_covariance: Float[Array, "M M"],
    j: Int[Array, ""],
    stream: Stream,
) -> tuple[Float[Array, ""], Float[Array, "D D"]]:
    """The change in j's constant, and the new Σ⁻¹."""
    x = probit.x
    size = len(current.inverse)
    contrast = jnp.asarray(target.data.contrasts)[:, j]
    old_omega = current.inverse @ contrast * lax.rsqrt(contrast @ current.inverse @ contrast)
    q = current.inverse - jnp.outer(old_omega, old_omega)

    def parameters(coefficients: Array) -> tuple[Array, Array]:
        omega = coefficients[:size]
        constant_change = coefficients[size:].sum() / (contrast @ omega)
        return constant_change, q + jnp.outer(omega, omega)

    def log_prior(coefficients: Array) -> Array:
        constant_change, inverse = parameters(coefficients)
        beta = current.beta
        if target.moves.constant_shifts is not None:
            beta = beta + constant_change * target.moves.constant_shifts[j]
        # The determinant of Σ⁻¹ is a constant over j's conditional variance.
        log_inverse_sd = jnp.log(contrast @ coefficients[:size])
        density = _log_prior(target, beta, inverse, 2 * log_inverse_sd, effect_covariance)
        log_jacobian = (2 * size - len(coefficients)) * log_inverse_sd
        return density + log_jacobian

    def proposal_from(coefficients: Array) -> _NewtonProposal:
        if probit.width is None:
            fit = _fit_one_bound(probit, coefficients)
        else:
            fit = _fit_two_bounds(probit, coefficients, contrast)
        prior, prior_score = jax.value_and_grad(log_prior)(coefficients)
        cholesky = small_matrices.cholesky(fit.information)
        whitened_score = small_matrices.solve_lower(cholesky, fit.gradient + prior_score)
        return _NewtonProposal(coefficients, prior + fit.value, whitened_score, cholesky)

    old = proposal_from(jnp.pad(old_omega, (0, len(x) - size)))
    new = proposal_from(old.draw(stream.fork(0)))
    accepted = jnp.log(stream.fork(1).uniform()) < new.log_joint(old) - old.log_joint(new)
    constant_change, inverse = parameters(new.coefficients)
    return jnp.where(accepted, constant_change, 0), jnp.where(accepted, inverse, current.inverse)


def _log_prior(
    target: Target,
    beta: Float[Array, " K"],
    inverse: Float[Array, "D D"],
    log_determinant: Float[Array, ""],
    effect_covariance: Float[Array, "M M"],
) -> Float[Array, ""]:
    """The log prior as a density of Σ⁻¹, whose log determinant is given up to a constant.

    The move changes σ11. So an identified prior is extended to every scale, with the Haar measure
    on the scale. The move is the same at any scale, so the scale can be divided out afterwards.
    """
    prior = target.covariance_prior
    assert prior is not None
    size = len(inverse)
    if isinstance(prior, Wishart):
        density = (prior.df - size - 1) * log_determinant - (prior.scale * inverse).sum()
        return density / 2 + target.log_prior(beta, effect_covariance)

    gamma = -small_matrices.solve(inverse[1:, 1:], inverse[1:, 0])
    first_variance = 1 / (inverse[0, 0] + gamma @ inverse[1:, 0])
    log_variance = jnp.log(first_variance)
    identified_log_determinant = log_determinant + size * log_variance
    if isinstance(prior, NormalizedWishart):
        density = log_normalized_wishart(
            prior, first_variance * inverse, identified_log_determinant
        )
    else:
        deviation = gamma - prior.gamma_mean
        quadratic = deviation @ prior.gamma_precision @ deviation
        trace = first_variance * (prior.scale * inverse[1:, 1:]).sum()
        density = ((prior.df + size) * identified_log_determinant - trace - quadratic) / 2
    # Each entry of Σ scales as the square of utility, and β and D's deviations as utility does.
    powers_of_scale = size * (size + 1) + len(beta) + len(target.effect_prior.members)
    log_jacobian = -powers_of_scale / 2 * log_variance - (size + 1) * log_determinant
    others = target.log_prior(beta / jnp.sqrt(first_variance), effect_covariance / first_variance)
    return density + log_jacobian + others
