"""One sweep of McCulloch, Polson and Rossi's (2000) Gibbs samplers."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmnp.estimators.augmentation import latent_utilities as latent
from jaxmnp.estimators.augmentation.random_effects import Conditional
from jaxmnp.estimators.gibbs import collapse, moves
from jaxmnp.estimators.gibbs.target import State, Target, join, split
from jaxmnp.models.priors.covariance import Normalized, Wishart
from jaxmnp.numerics.random import Stream


def step(target: Target, state: State, stream: Stream) -> State:
    """Draw W, b, β, Σ and D in turn, each given the rest."""
    data, has_effects = target.data, len(state.effects) > 0
    if has_effects and target.accelerate:
        state = moves.wander(target, state, stream.fork(8))
    if target.collapse:
        state = collapse.sweep(target, state, stream.fork(0))
    precision, mean = data.precision(state.covariance), data.mean(state.linear)
    if not target.collapse:
        total = mean + data.random_part(state.effects)
        utilities = latent.sweep(
            data, state.utilities, total, precision, stream.fork(0), move_base=target.accelerate
        )
        state = state._replace(utilities=utilities)
    residual = state.utilities - mean
    if has_effects:
        conditional = Conditional.of(data, precision, state.spread)
        pull = conditional.pull(data, residual)
        state = state._replace(effects=conditional.draw(pull, stream.fork(1)))
        if target.accelerate:
            state = moves.stretch(target, state, conditional.information, pull, stream.fork(2))
        residual -= data.random_part(state.effects)

    moments = data.moments(residual)
    information, pull = data.regression(moments, precision)
    change = stream.fork(3).gaussian(
        information + target.precision, pull + target.precision @ (target.mean - state.linear)
    )
    scatter = data.scatter(moments, change)
    state = state._replace(
        linear=state.linear + change,
        covariance=_covariance(target, state.covariance, scatter, stream.fork(4)),
    )
    if has_effects:
        if target.accelerate:
            state = moves.translate(target, state, stream.fork(5))
        state = state._replace(
            spread=target.hierarchy.draw(state.spread, state.effects, stream.fork(6))
        )
    return moves.rescale(target, state, scatter, stream.fork(7)) if target.rescale else state


def _covariance(
    target: Target, covariance: Float[Array, "D D"], scatter: Float[Array, "D D"], stream: Stream
) -> Float[Array, "D D"]:
    """Σ, given the errors' sum of products."""
    prior, cases = target.errors, target.data.weight.sum()
    if isinstance(prior, Wishart):
        return stream.inverse_wishart(prior.df + cases, prior.scale + scatter)
    if isinstance(prior, Normalized):
        # Draw the σ̃11 that Σ was divided by. An inverse Wishart's γ and Φ are independent of its
        # first entry, so those of one draw are right when that entry is known.
        count = jnp.asarray(prior.df * len(scatter))[None]
        first = jnp.trace(jnp.linalg.solve(covariance, prior.scale)) / stream.fork(0).chi_square(
            count
        )
        return join(
            *split(stream.fork(1).inverse_wishart(prior.df + cases, prior.scale / first + scatter))
        )
    if prior is None:
        return covariance
    # Appendix A.2: the regression of the other errors, Z, on the first, U.
    weights = jnp.linalg.inv(split(covariance)[1])
    gamma = stream.fork(0).gaussian(
        scatter[0, 0] * weights + prior.precision,
        weights @ scatter[1:, 0] + prior.precision @ prior.mean,
    )
    unexplained = jnp.column_stack([-gamma, jnp.eye(len(gamma))])
    scale = prior.scale + unexplained @ scatter @ unexplained.T
    return join(gamma, stream.fork(1).inverse_wishart(prior.df + cases, scale))
