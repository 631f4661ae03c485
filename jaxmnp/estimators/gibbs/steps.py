"""The Gibbs samplers of McCulloch, Polson and Rossi (2000), as published.

The model is W = Xβ + ε with ε ~ N(0, Σ) (eq. 1), and the alternative with the largest W is chosen
(eq. 2). A sweep draws each unknown given all the others. The paper's two samplers differ only in
the draw of Σ: §3.1 leaves its scale unidentified, and §4 fixes σ11 = 1.

In a panel, W = Xβ + Zb + ε with b ~ N(0, D) for each person. That is the hierarchical model of §8
(eq. 16), whose coefficients β_i are β + b_i. It adds the draws of b and D.

Sums are over the n cases, y stands for the choices, and W(ν, V) is the Wishart with mean νV⁻¹.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmnp.estimators.augmentation import latent_utilities
from jaxmnp.estimators.augmentation.random_effects import EffectConditional
from jaxmnp.estimators.gibbs.posterior_density import HALF_T_DF, EffectPrior, State, Target
from jaxmnp.models.priors.hyperparameters import NormalizedWishart, NormalWishart, Wishart
from jaxmnp.numerics import small_matrices
from jaxmnp.numerics.linalg import over_cases
from jaxmnp.numerics.random import Stream

Matrix = Float[Array, "D D"]


def sweep(target: Target, state: State, stream: Stream) -> State:
    """One Gibbs sweep (§3.1 and §4). The forks that it skips belong to `acceleration.py`."""
    state = draw_utilities(target, state, stream.fork(0))  # W | β, b, Σ, y
    state = draw_effects(target, state, stream.fork(1))  # b | W, β, Σ, D
    state, scatter = draw_beta(target, state, stream.fork(3))  # β | W, b, Σ
    state = draw_covariance(target, state, scatter, stream.fork(4))  # Σ | W, β, b
    return draw_effect_covariance(target, state, stream.fork(6))  # D | b


def draw_utilities(target: Target, state: State, stream: Stream, draw_base: bool = False) -> State:
    """Each W_ij from a truncated normal, given the other utilities and the choice (§3.1)."""
    data = target.data
    mean = data.fixed_part(state.beta) + data.random_part(state.effects)
    precision = data.precision(state.covariance)
    utilities = latent_utilities.draw_all(
        data, state.utilities, mean, precision, stream, draw_base=draw_base
    )
    return state._replace(utilities=utilities)


def draw_effects(target: Target, state: State, stream: Stream) -> State:
    """Each person's b, from the regression of their W - Xβ on Z under the prior N(0, D)."""
    if not target.has_effects:
        return state
    data = target.data
    precision = data.precision(state.covariance)
    conditional = EffectConditional.of(data, precision, state.effect_covariance)
    score = conditional.regression.score(data, state.utilities - data.fixed_part(state.beta))
    return state._replace(effects=conditional.draw(score, stream))


def draw_beta(target: Target, state: State, stream: Stream) -> tuple[State, Matrix]:
    """β, from the regression of W - Zb on X under the prior N(b̄, A⁻¹) of eq. 3 (§3.1):

        β ~ N(V (sum of X'Σ⁻¹(W - Zb) + A b̄), V),    V = (sum of X'Σ⁻¹X + A)⁻¹.

    Returns:
        The state, and the scatter matrix S: the sum of εε' at the new β. Drawing the change in β,
        from the residuals at the old β, gives both in one pass over the cases.
    """
    data = target.data
    residual = state.utilities - data.fixed_part(state.beta) - data.random_part(state.effects)
    moments = data.moments(residual)
    likelihood = data.normal_equations(moments, data.precision(state.covariance))
    change = stream.gaussian(
        precision=likelihood.information + target.beta_precision,
        score=likelihood.score + target.beta_precision @ (target.beta_mean - state.beta),
    )
    return state._replace(beta=state.beta + change), data.scatter(moments, change)


def draw_covariance(target: Target, state: State, scatter: Matrix, stream: Stream) -> State:
    """Σ, given the errors' scatter matrix S, in the way that its prior calls for."""
    prior = target.covariance_prior
    if prior is None:
        return state
    if isinstance(prior, Wishart):
        covariance = _draw_unidentified(prior, scatter, target.cases, stream)
    elif isinstance(prior, NormalWishart):
        covariance = _draw_identified(prior, state.covariance, scatter, target.cases, stream)
    else:
        covariance = _draw_normalized(prior, state.covariance, scatter, target.cases, stream)
    return state._replace(covariance=covariance)


def _draw_unidentified(prior: Wishart, scatter: Matrix, cases: Array, stream: Stream) -> Matrix:
    """Σ as in §3.1: under the prior Σ⁻¹ ~ W(ν, V) of eq. 4, Σ⁻¹ ~ W(ν + n, V + S)."""
    return stream.inverse_wishart(prior.df + cases, prior.scale + scatter)


def _draw_identified(
    prior: NormalWishart, covariance: Matrix, scatter: Matrix, cases: Array, stream: Stream
) -> Matrix:
    """Σ as in §4 and appendix A.2, which regress the other errors, Z, on the first, U.

    Under the priors γ ~ N(γ̄, B⁻¹) and Φ⁻¹ ~ W(κ, C) of eqs. 6 and 7, the draws are

        γ | Φ ~ N(A (Φ⁻¹Z'U + Bγ̄), A),    A = (U'U Φ⁻¹ + B)⁻¹,
        Φ⁻¹ | γ ~ W(κ + n, C + (Z - Uγ')'(Z - Uγ')).

    The appendix misplaces the transposes of the last product.
    """
    _, phi = to_gamma_phi(covariance)
    phi_inverse = small_matrices.inverse(phi)
    uu = scatter[0, 0]
    zu = scatter[1:, 0]
    gamma = stream.fork(0).gaussian(
        precision=uu * phi_inverse + prior.gamma_precision,
        score=phi_inverse @ zu + prior.gamma_precision @ prior.gamma_mean,
    )
    to_residual = jnp.column_stack([-gamma, jnp.eye(len(gamma))])
    scale = prior.scale + to_residual @ scatter @ to_residual.T
    phi = stream.fork(1).inverse_wishart(prior.df + cases, scale)
    return from_gamma_phi(gamma, phi)


def _draw_normalized(
    prior: NormalizedWishart, covariance: Matrix, scatter: Matrix, cases: Array, stream: Stream
) -> Matrix:
    """Σ under `NormalizedPrior`, which is not in the paper: Σ = Σ̃/σ̃11, with Σ̃⁻¹ ~ W(ν, V).

    Draw σ̃11 given Σ, and then γ and Φ given σ̃11. An inverse Wishart's γ and Φ are independent of
    its first entry, so they can be taken from an unrestricted draw.
    """
    chi_square = stream.fork(0).chi_square(jnp.asarray(prior.df * len(scatter))[None])
    first_variance = jnp.trace(small_matrices.solve(covariance, prior.scale)) / chi_square
    scale = prior.scale / first_variance + scatter
    gamma, phi = to_gamma_phi(stream.fork(1).inverse_wishart(prior.df + cases, scale))
    return from_gamma_phi(gamma, phi)


def to_gamma_phi(covariance: Matrix) -> tuple[Float[Array, " D-1"], Float[Array, "D-1 D-1"]]:
    """The slopes γ of the other errors on the first, and the residual covariance Φ (§4)."""
    gamma = covariance[1:, 0] / covariance[0, 0]
    return gamma, covariance[1:, 1:] - jnp.outer(gamma, covariance[1:, 0])


def from_gamma_phi(gamma: Float[Array, " D-1"], phi: Float[Array, "D-1 D-1"]) -> Matrix:
    """Σ = [[1, γ'], [γ, Φ + γγ']] (eq. 5)."""
    first_column = jnp.append(1, gamma)
    return jnp.outer(first_column, first_column) + jnp.pad(phi, (1, 0))


def draw_effect_covariance(target: Target, state: State, stream: Stream) -> State:
    """D, given everyone's b."""
    if not target.has_effects:
        return state
    prior = target.effect_prior
    df, scale = wishart_given(prior, state.effect_covariance, stream)
    counts = np.full(prior.structure.size, state.effects.shape[1])
    scatter = over_cases(state.effects, state.effects)
    covariance = effect_covariance_from(prior, df, scale, counts, scatter, stream)
    return state._replace(effect_covariance=covariance)


def wishart_given(
    prior: EffectPrior, covariance: Float[Array, "M M"], stream: Stream
) -> tuple[Float[np.ndarray, " M"], Float[Array, "M M"]]:
    """Draw one inverse Wishart, as (df, scale), from Huang and Wand's (2013) mixture, given D."""
    diagonal = HALF_T_DF * stream.fork(0).chi_square(jnp.asarray(HALF_T_DF + prior.block_sizes))
    return HALF_T_DF + prior.block_sizes - 1, jnp.diag(diagonal / prior.mixing_rates(covariance))


def effect_covariance_from(
    prior: EffectPrior,
    df: Float[Array | np.ndarray, " M"] | float,
    scale: Float[Array | np.ndarray, "M M"],
    counts: Float[Array | np.ndarray, " M"],
    scatter: Float[Array, "M M"],
    stream: Stream,
) -> Float[Array, "M M"]:
    """D, given the scatter matrix of `counts` draws of each effect.

    Each of D's blocks has an inverse Wishart prior, with its part of `df` and `scale`.
    """
    members = prior.members
    firsts = members.argmax(1)
    df = jnp.broadcast_to(df, len(scatter))

    # Effects that share a variance pool their squares.
    squares = jnp.diag(scale)[firsts] + members @ jnp.diag(scatter)
    variances = squares / stream.fork(1).chi_square(df[firsts] + members @ counts)
    covariance = jnp.diag(variances @ members)

    # A correlated term's whole block is drawn instead.
    for k, (first, last) in enumerate(prior.structure.blocks):
        block = np.s_[first:last, first:last]
        drawn = stream.fork(2 + k).inverse_wishart(
            df[first] + counts[first], (scatter + scale)[block]
        )
        covariance = covariance.at[block].set(drawn)
    return covariance
