"""The steps of Monte Carlo EM (Natarajan, McCulloch and Kiefer, 2000, §3 and §7).

Parameter expansion (Liu, Rubin and Wu, 1998) lets the M-step also fit what the model normalizes: a
scale for the utilities, and a mean and a scale for the effects. Folding them back into the
parameters leaves EM's fixed point where it is, and shortens the way there.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmnp.estimators.augmentation import latent_utilities as latent
from jaxmnp.estimators.augmentation.random_effects import Conditional, Structure
from jaxmnp.estimators.augmentation.regression import Augmented, Moments
from jaxmnp.models.parameterization import Parameterization
from jaxmnp.models.transforms import FLOOR, angles, free_entries
from jaxmnp.numerics.devices import compiled
from jaxmnp.numerics.random import Stream

# The most iterations in one compiled call.
SEGMENT = 256
# Sweeps that the paper's E-step discards, so that its draws owe little to the last iteration's.
DISCARDED = 10
_SCORING_STEPS = 2
_LENGTHS = np.array([0, 1, 0.5, 0.125, 0.02])


class Iterate(NamedTuple):
    """The parameters. Where an M-step has a closed form, `kernel` is Σ and `terms` are the random
    terms' parameters. Otherwise they are those parts of θ, as `linear` always is."""

    linear: Float[Array, " K"]
    kernel: Float[Array, "*Q"]
    terms: Float[Array, " R"]


class Regression(eqx.Module):
    """The linear mixed model that the latent utilities follow.

    Attributes:
        absent: The effects whose standard deviation is fixed at zero. They have no column in Z, and
            variance 1 in D, which keeps it invertible.
        shifts, moves: See `effects.translations`.
        stretches: The effects that each free standard deviation scales.
        closed_kernel, closed_terms: Whether the M-step for Σ, or for D, has a closed form.
        accelerated: Whether to expand the parameters and to sweep the base's utility too.
        scale_free: Whether nothing but Σ is fixed in units of utility.
    """

    data: Augmented
    parameterization: Parameterization
    structure: Structure
    absent: Bool[Array, " M"]
    shifts: Float[Array | np.ndarray, "M T"]
    moves: Float[Array | np.ndarray, "K T"]
    stretches: Float[Array, "M Q"]
    closed_kernel: bool = eqx.field(static=True)
    closed_terms: bool = eqx.field(static=True)
    accelerated: bool = eqx.field(static=True)
    scale_free: bool = eqx.field(static=True)

    def errors(self, at: Iterate) -> Float[Array, "D D"]:
        """Σ."""
        return (
            at.kernel
            if self.closed_kernel
            else self.parameterization.covariance.unpadded(at.kernel)
        )

    def terms(self, at: Iterate) -> Float[Array, " Q"]:
        return at.terms if self.closed_terms else self.parameterization.terms(at.terms)

    def effects(self, terms: Float[Array, " Q"]) -> Float[Array, "M M"]:
        """D."""
        return self.structure.covariance(terms) + jnp.diag(self.absent)

    def theta(self, at: Iterate) -> Float[Array, " T"]:
        """θ. Where an M-step has a closed form, nothing in its part is fixed."""
        kernel, terms = at.kernel, at.terms
        if self.closed_kernel:
            kernel = free_entries(kernel) if len(kernel) > 1 else kernel[:0, 0]
        if self.closed_terms and len(terms):
            terms = terms / self.parameterization.terms.scale
            for part in self.parameterization.terms.correlations:
                terms = terms.at[part.positions].set(angles(at.terms[part.positions]))
        return jnp.concatenate([at.linear, kernel, terms])

    def reported(self, at: Iterate) -> Float[Array, " P"]:
        parameterization = self.parameterization
        rows, columns = parameterization.covariance.entries.T
        coefficients, terms = (
            parameterization.coefficients.offset + parameterization.coefficients.basis @ at.linear,
            self.terms(at),
        )
        return jnp.concatenate(
            [coefficients, self.errors(at)[rows, columns], parameterization.terms.reported(terms)]
        )


class Draw(NamedTuple):
    """One joint draw of the missing data. `pull` is `Conditional.pull` for these utilities."""

    utilities: Float[Array, "J L"]
    residual: Float[Array, "J L"]
    effects: Float[Array, "M I"]
    pull: Float[Array, "M I"]


class Sampler(NamedTuple):
    """The Gibbs sampler of the utilities and the effects, given the choices and the parameters."""

    model: Regression
    mean: Float[Array, "J L"]
    precision: Float[Array, "J J"]
    conditional: Conditional | None

    @classmethod
    def of(cls, model: Regression, linear: Array, errors: Array, terms: Array) -> "Sampler":
        data, precision = model.data, model.data.precision(errors)
        random = model.structure.size
        conditional = Conditional.of(data, precision, model.effects(terms)) if random else None
        return cls(model, data.mean(linear), precision, conditional)

    def first(self, utilities: Float[Array, "J L"]) -> Draw:
        """A state for `next` to go on from."""
        data, residual = self.model.data, utilities - self.mean
        none = jnp.zeros((self.model.structure.size, len(data.person_weight)))
        pull = self.conditional.pull(data, residual) if self.conditional else none
        return Draw(utilities, residual, none, pull)

    def next(self, last: Draw, stream: Stream) -> Draw:
        data, mean, effects = self.model.data, self.mean, last.effects
        if self.conditional:
            effects = self.conditional.draw(last.pull, stream.fork(1))
            mean = mean + data.random_part(effects)
        moving = self.model.accelerated
        utilities = latent.sweep(
            data, last.utilities, mean, self.precision, stream.fork(0), move_base=moving
        )
        return self.first(utilities)._replace(residual=utilities - mean, effects=effects)


class Statistics(NamedTuple):
    """What the M-steps need: weighted sums over cases or people, averaged over the draws.

    Attributes:
        moments: Of the residuals U - Xβ - Zb, from joint draws of U and b.
        total, square: Of b and of bb'.
        slope, curvature: Of the complete log-likelihood, in a multiplier of each effect.
    """

    moments: Moments
    total: Float[Array, " M"]
    square: Float[Array, "M M"]
    slope: Float[Array, " M"]
    curvature: Float[Array, "M M"]

    @classmethod
    def of(cls, sampler: Sampler, draw: Draw) -> "Statistics":
        data, b = sampler.model.data, draw.effects
        weighted = b * data.person_weight
        products = weighted[:, None] * b
        information = sampler.conditional.information if sampler.conditional else 0
        curvature = (products * information).sum(-1)
        slope = (weighted * draw.pull).sum(1) - curvature.sum(1)
        return cls(data.moments(draw.residual), weighted.sum(1), products.sum(-1), slope, curvature)


def e_step(
    sampler: Sampler,
    utilities: Float[Array, "J L"],
    stream: Stream,
    discarded: Int[Array, ""],
    sweeps: Int[Array, ""],
) -> tuple[Float[Array, "J L"], Statistics]:
    """Steps 1 and 1'. The chain goes on from the last E-step's utilities."""

    def sweep(k: Array, state: tuple[Draw, Statistics]) -> tuple[Draw, Statistics]:
        draw, share = sampler.next(state[0], stream.fork(k)), (k >= discarded) / sweeps
        new = Statistics.of(sampler, draw)
        return draw, jax.tree.map(lambda total, x: total + share * x, state[1], new)

    first = sampler.first(utilities)
    zeros = jax.tree.map(jnp.zeros_like, Statistics.of(sampler, first))
    last, statistics = lax.fori_loop(0, discarded + sweeps, sweep, (first, zeros))
    return last.utilities, statistics


def m_step(
    model: Regression, at: Iterate, precision: Float[Array, "J J"], statistics: Statistics
) -> tuple[Iterate, Float[Array, ""]]:
    """The conditional M-steps, and the scale of the utilities that they have divided out."""
    data = model.data
    step = jnp.linalg.solve(*data.regression(statistics.moments, precision))
    sample = data.scatter(statistics.moments, step) / data.weight.sum()
    kernel, scale = _fit_errors(model, at.kernel, (sample + sample.T) / 2)
    terms = at.terms
    if len(terms):
        terms, shift = _fit_effects(model, at, statistics, scale)
        step += model.moves @ shift
    return Iterate((at.linear + step) / scale, kernel, terms), scale


def _fit_errors(model: Regression, kernel: Array, sample: Array) -> tuple[Array, Array]:
    """Step 2b, given the residuals' sample covariance."""
    expanded, one = model.accelerated and model.scale_free, jnp.ones(())
    if not model.closed_kernel:
        kernel = score(model.parameterization.covariance.unpadded, kernel, sample, expanded)
        ratio = jnp.linalg.solve(model.parameterization.covariance.unpadded(kernel), sample)
        return kernel, jnp.sqrt(jnp.diag(ratio).mean()) if expanded else one
    sample = _floored(sample, sample[0, 0])
    if expanded:
        return sample / sample[0, 0], jnp.sqrt(sample[0, 0])
    # The regression of the other errors on the first is free, whatever the first's variance.
    slopes = sample[0] / sample[0, 0]
    return sample + (1 - sample[0, 0]) * jnp.outer(slopes, slopes), one


def _fit_effects(
    model: Regression, at: Iterate, statistics: Statistics, scale: Array
) -> tuple[Array, Array]:
    """Step 2a', and the effects' common part, as a multiple of each of `shifts`."""
    people, shifts = model.data.person_weight.sum(), model.shifts
    mean, sample = statistics.total / people, statistics.square / people
    shift, factors = jnp.zeros(shifts.shape[1]), jnp.ones(model.stretches.shape[1])
    if model.accelerated:
        weighted = jnp.linalg.solve(model.effects(model.terms(at)), shifts).T
        shift = jnp.linalg.solve(weighted @ shifts, weighted @ mean)
        rest = mean - shifts @ shift
        sample += jnp.outer(rest, rest) - jnp.outer(mean, mean)
        groups = model.stretches
        curvature = groups.T @ statistics.curvature @ groups
        curvature += jnp.diag(jnp.diag(curvature) == 0)
        factors += jnp.linalg.solve(curvature, statistics.slope @ groups)
    factors = jnp.where(model.parameterization.terms.is_sd, factors / scale, 1)
    if model.closed_terms:
        sample = _floored(sample, jnp.diag(sample)) if model.structure.pairs else sample
        return model.structure.parameters(sample) * factors, shift
    theta = score(lambda t: model.effects(model.parameterization.terms(t)), at.terms, sample, False)
    return theta * factors[model.parameterization.terms.free], shift


def _floored(matrix: Float[Array, "D D"], units: Array) -> Float[Array, "D D"]:
    """With conditional variances no smaller than θ allows, so that it stays invertible."""
    root = jnp.linalg.cholesky(matrix)
    root += jnp.diag(jnp.maximum(FLOOR * jnp.sqrt(units) - jnp.diag(root), 0))
    return root @ root.T


def score(
    covariance: Callable[[Array], Array],
    theta: Float[Array, " Q"],
    sample: Float[Array, "D D"],
    any_scale: bool,
) -> Float[Array, " Q"]:
    """Fisher scoring toward the θ whose covariance, or some multiple of it, best fits a sample's.

    No step fits worse, which is all that EM needs; the next iteration goes on from here.
    """
    size = len(sample)

    def misfit(theta: Array) -> Array:
        root = jnp.linalg.cholesky(covariance(theta))
        trace = jnp.trace(jax.scipy.linalg.cho_solve((root, True), sample))
        value = 2 * jnp.log(jnp.diag(root)).sum() + (size * jnp.log(trace) if any_scale else trace)
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    def improve(theta: Array, _: None) -> tuple[Array, None]:
        inverse = jnp.linalg.inv(covariance(theta))
        slopes = inverse @ jnp.moveaxis(jax.jacfwd(covariance)(theta), -1, 0)
        ratio, identity = inverse @ sample, jnp.eye(size)
        if any_scale:
            ratio *= size / jnp.trace(ratio)
            slopes -= jnp.einsum("qii->q", slopes)[:, None, None] * identity / size
        gradient = jnp.einsum("qij,ji->q", slopes, ratio - identity)
        # Where a variance nears zero the information vanishes, and the map's own curvature,
        # which is at most about this, takes its place.
        ridge = 2 * jnp.linalg.norm((ratio - identity) @ inverse) + 1e-12
        information = jnp.einsum("pij,qji->pq", slopes, slopes) + ridge * jnp.eye(len(theta))
        trials = theta + _LENGTHS[:, None] * jnp.linalg.solve(information, gradient)
        return trials[jax.vmap(misfit)(trials).argmin()], None

    return lax.scan(improve, theta, length=_SCORING_STEPS)[0] if len(theta) else theta


class State(NamedTuple):
    at: Iterate
    utilities: Float[Array, "J L"]


def iterate(
    model: Regression,
    state: State,
    stream: Stream,
    discarded: Int[Array, ""],
    sweeps: Int[Array, ""],
) -> State:
    at = state.at
    sampler = Sampler.of(model, at.linear, model.errors(at), model.terms(at))
    utilities, found = e_step(sampler, state.utilities, stream, discarded, sweeps)
    at, scale = m_step(model, at, sampler.precision, found)
    return State(at, utilities / scale)


@compiled
def segment(
    model: Regression,
    state: State,
    stream: Stream,
    span: Int[Array, " 2"],
    discarded: Int[Array, ""],
    sweeps: Int[Array, ""],
) -> tuple[State, Float[Array, "SEGMENT P"]]:
    """The iterations whose numbers are in the half-open `span`, and the parameters after each."""

    def next_state(state: State, number: Array) -> State:
        return iterate(model, state, stream.fork(number), discarded, sweeps)

    def step(state: State, number: Array) -> tuple[State, Array]:
        state = lax.cond(number < span[1], next_state, lambda state, _: state, state, number)
        return state, model.reported(state.at)

    return lax.scan(step, state, span[0] + jnp.arange(SEGMENT))
