"""A sweep that also moves Σ, with one alternative's utilities at a time integrated out.

N drawn utilities hold Σ to within about √(2/N), however little the choices say, so the plain
sampler needs hundreds of sweeps to cross the posterior. But write Σ⁻¹ = Q + ωω', where Q is the
precision of the differences that leave out alternative j. Given the other utilities, whether j is
chosen follows a binary probit with coefficients ω, which holds them far less tightly. So ω and j's
constant take a Metropolis step under that probit, proposed from Newton's method (Gamerman, 1997),
and j's utilities are then drawn afresh.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int

from jaxmnp.estimators.augmentation import latent_utilities as latent
from jaxmnp.estimators.gibbs.target import State, Target, log_normalized
from jaxmnp.models.priors.covariance import Normalized, Wishart
from jaxmnp.numerics import normal
from jaxmnp.numerics.linalg import inner, row, with_row
from jaxmnp.numerics.random import Stream

# Over-relaxation: a proposal goes this many Newton steps, with the spread that suits a normal law.
_REACH = 1.6
_SPREAD = (_REACH * (2 - _REACH)) ** 0.5


class _Point(NamedTuple):
    """Coefficients, their log posterior, and the normal proposal from there.

    The information is root·root', and Newton's step is root'⁻¹ `pull`.
    """

    coefficients: Float[Array, " C"]
    value: Float[Array, ""]
    pull: Float[Array, " C"]
    root: Float[Array, "C C"]

    def propose(self, stream: Stream) -> Float[Array, " C"]:
        whitened = _REACH * self.pull + _SPREAD * stream.normal(len(self.pull))
        return self.coefficients + solve_triangular(self.root, whitened, lower=True, trans=1)

    def log_flow(self, other: "_Point") -> Float[Array, ""]:
        """The density of being here and proposing the other."""
        noise = (
            (other.coefficients - self.coefficients) @ self.root - _REACH * self.pull
        ) / _SPREAD
        return self.value + jnp.log(jnp.diag(self.root)).sum() - noise @ noise / 2


def sweep(target: Target, state: State, stream: Stream) -> State:
    """For each alternative, move its row of Σ⁻¹ and its constant, and draw its utilities."""
    data = target.data
    contrasts = jnp.asarray(data.contrasts)

    def one(j: Array, carried: tuple) -> tuple:
        utilities, mean, linear, inverse = carried
        limit, own, here = latent.Limit.of(data, utilities, j), contrasts[:, j], stream.fork(j)
        # j's residual is taken at its bound, so that the choice is ω'x > 0 for its differences x.
        bounded = jnp.isfinite(limit.bound)
        edge = jnp.where(bounded, limit.sign * limit.bound, 0)
        residual = jnp.where((jnp.arange(len(mean)) == j)[:, None], edge, utilities) - mean
        columns = [e - residual[data.base] for i, e in enumerate(residual) if i != data.base]
        columns += [-jnp.ones_like(edge)] * (target.constants is not None)
        x = jnp.stack(columns) * (limit.sign * bounded)
        shift, inverse = _move(target, x, bounded, linear, inverse, state.spread, j, here.fork(0))
        if target.constants is not None:
            mean, linear = (
                with_row(mean, j, row(mean, j) + shift),
                linear + shift * target.constants[j],
            )
        utilities = latent.draw(
            utilities, mean, own @ inverse @ contrasts, j, limit, here.fork(1).at(data.number)
        )
        return utilities, mean, linear, inverse

    mean = data.mean(state.linear) + data.random_part(state.effects)
    carried = (state.utilities, mean, state.linear, jnp.linalg.inv(state.covariance))
    utilities, _, linear, inverse = lax.fori_loop(0, len(mean), one, carried)
    state = state._replace(
        utilities=utilities - utilities[data.base],
        linear=linear,
        covariance=jnp.linalg.inv(inverse),
    )
    if isinstance(target.errors, Wishart):
        return state
    return state.scaled(lax.rsqrt(state.covariance[0, 0]))


def _move(
    target: Target,
    x: Float[Array, "C L"],
    bounded: Array,
    linear: Float[Array, " K"],
    inverse: Float[Array, "D D"],
    spread: Float[Array, "M M"],
    j: Int[Array, ""],
    stream: Stream,
) -> tuple[Float[Array, ""], Float[Array, "D D"]]:
    """The change in j's constant, and the new Σ⁻¹.

    The probit's coefficients are ω and that change, both over j's conditional standard deviation.
    """
    size, own = len(inverse), jnp.asarray(target.data.contrasts)[:, j]
    omega = inverse @ own * lax.rsqrt(own @ inverse @ own)
    rest = inverse - jnp.outer(omega, omega)

    def parameters(coefficients: Array) -> tuple[Array, Array]:
        omega = coefficients[:size]
        return coefficients[size:].sum() / (own @ omega), rest + jnp.outer(omega, omega)

    def log_prior(coefficients: Array) -> Array:
        shift, inverse = parameters(coefficients)
        moved = linear if target.constants is None else linear + shift * target.constants[j]
        log_sharpness = jnp.log(own @ coefficients[:size])
        # |Σ⁻¹| is a constant times the sharpness squared. The last term is the Jacobian.
        density = _log_prior(target, moved, inverse, 2 * log_sharpness, spread)
        return density + (2 * size - len(coefficients)) * log_sharpness

    def at(coefficients: Array) -> _Point:
        b = inner(coefficients, x)
        mantissa = normal.mantissa(b)
        ratio = normal.scaled_density(b) / mantissa
        prior, slope = jax.value_and_grad(log_prior)(coefficients)
        sums = jnp.concatenate([x * (ratio * (ratio + b)), ratio[None]]) @ x.T
        root = jnp.linalg.cholesky(sums[:-1])
        value = prior + jnp.where(bounded, normal.log_cdf(b, mantissa), 0).sum()
        return _Point(
            coefficients, value, solve_triangular(root, sums[-1] + slope, lower=True), root
        )

    old = at(jnp.pad(omega, (0, len(x) - size)))
    new = at(old.propose(stream.fork(0)))
    accepted = jnp.log(stream.fork(1).uniform()) < new.log_flow(old) - old.log_flow(new)
    shift, moved = parameters(new.coefficients)
    return jnp.where(accepted, shift, 0), jnp.where(accepted, moved, inverse)


def _log_prior(
    target: Target,
    linear: Float[Array, " K"],
    inverse: Float[Array, "D D"],
    log_determinant: Float[Array, ""],
    spread: Float[Array, "M M"],
) -> Float[Array, ""]:
    """The prior's density in Σ⁻¹, whose log determinant is given but for a constant.

    The move changes Σ's first entry, so an identified prior is extended to every scale, with the
    Haar measure on the scale. The move is the same at any scale, so that one can be divided out.
    """
    prior, size = target.errors, len(inverse)
    if isinstance(prior, Wishart):
        density = (prior.df - size - 1) * log_determinant - (prior.scale * inverse).sum()
        return density / 2 + target.log_prior(linear, spread)
    assert prior is not None
    gamma = -jnp.linalg.solve(inverse[1:, 1:], inverse[1:, 0])
    variance = 1 / (inverse[0, 0] + gamma @ inverse[1:, 0])
    log_variance = jnp.log(variance)
    identified = log_determinant + size * log_variance
    if isinstance(prior, Normalized):
        density = log_normalized(prior, variance * inverse, identified)
    else:
        gap, trace = gamma - prior.mean, variance * (prior.scale * inverse[1:, 1:]).sum()
        density = ((prior.df + size) * identified - trace - gap @ prior.precision @ gap) / 2
    scaled = size * (size + 1) + len(linear) + len(target.hierarchy.members)
    jacobian = -scaled / 2 * log_variance - (size + 1) * log_determinant
    return density + jacobian + target.log_prior(linear / jnp.sqrt(variance), spread / variance)
