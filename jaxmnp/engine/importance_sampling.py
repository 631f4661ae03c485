"""Importance sampling of a person's η, from a proposal that follows their posterior.

Any proposal leaves the simulator unbiased. The proposal here has logistic tails, heavier than the
prior's, so its weights are bounded. It is placed in these steps:

1. `laplace` finds the posterior's mode, and the covariance there.
2. `refit` matches the mean and covariance of weighted draws, which a skewed posterior needs.
3. `follow` moves the result with the parameters, as a normal posterior would move. The draws then
   stay on the posterior in a long panel, and become the prior's as a standard deviation nears zero.
4. `hold` keeps the draws of a widely spread lognormal coefficient in place. Its posterior has a
   thin ridge where the coefficient is huge, and a draw that crossed it would swamp the scores.
   It has a wide fan where the coefficient is small, which needs heavy tails (`tails_for`).

Steps 1 and 3 take the likelihood to be that of a logit whose utility differences have the kernel's
variances. Step 2 uses the model's own likelihood.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmnp.engine.averaging import SamePerson, person_totals
from jaxmnp.numerics import elementary, logit
from jaxmnp.numerics.linalg import product
from jaxmnp.simulators.base import IMPOSSIBLE

T = TypeVar("T")

# The scale of the logistic draws that suits a normal posterior, in its standard deviations.
_NORMAL_SCALE = 0.58
# Wider draws gain much on a skewed posterior, but their loss multiplies over the dimensions. So
# the dimensions share this much more scale between them.
_EXTRA_SCALE = 0.9
# In one or two dimensions, more scale than this loses more than it gains.
_WIDEST_SCALE = 0.85
# The heaviest tails, as in Student's t with two degrees of freedom; and the lightest.
_TAILS = (0.5, 0.05)
# The scale falls by this share of the tails' weight, which keeps the draws' core as it is.
_TAILS_SCALE = 0.35
_LOGISTIC_VARIANCE = math.pi**2 / 3

# The search for the mode takes at most this many iterations. Most people need under ten.
_MODE_STEPS = 40
# The multiples of a step that each iteration tries.
_STEP_LENGTHS = (0, 0.1, 0.4, 1, 2)
# The longest first step, in the prior's standard deviations.
_FIRST_RADIUS = 2.0
# The search ends when the next step promises, and the last one gained, less log density than this.
_MODE_TOLERANCE = 0.01
# Where the posterior is probed along each axis, in standard deviations from the mode.
_PROBES = (-2, 2)

# A proposal is refitted at least this many times.
_LEAST_REFITS = 2
# A proposal is refitted again while its effective sample size is below this share of the draws.
_POOR_SHARE = 0.25
_MOST_REFITS = 6


class Affine(NamedTuple):
    """η = centre + factor x, for standardized x."""

    centre: Float[Any, "*B M"]
    factor: Float[Any, "*B M M"]
    log_determinant: Float[Any, "*B"]

    @classmethod
    def identity(cls, rows: tuple[int, ...], size: int, dtype: Any = float) -> "Affine":
        factor = np.tile(np.eye(size, dtype=dtype), (*rows, 1, 1))
        return cls(np.zeros((*rows, size), dtype), factor, np.zeros(rows, dtype))

    def after(self, first: "Affine") -> "Affine":
        return Affine(
            self.centre + (self.factor * first.centre[:, None]).sum(2),
            product(self.factor, first.factor),
            self.log_determinant + first.log_determinant,
        )


class Differences(NamedTuple):
    """The unchosen alternatives' utilities less the chosen one's: mean + loadings @ effects(η).

    Attributes:
        effects: From n values of η for each row, to the row's effects; None if they are η.
    """

    mean: Float[Array, "B S D"]
    loadings: Float[Array, "B S D E"]
    effects: Callable[[Float[Array, "B M n"]], Float[Array, "B E n"]] | None

    def scaled(self, factor: Float[Array, "B S D"]) -> "Differences":
        return self._replace(mean=self.mean * factor, loadings=self.loadings * factor[..., None])

    def through_loadings(self, effects: Float[Array, "B E n"]) -> Float[Array, "B S D n"]:
        flat = self.loadings.reshape(len(effects), -1, effects.shape[1])
        return product(flat, effects).reshape(*self.mean.shape, -1)

    def at(self, eta: Float[Array, "B M n"]) -> Float[Array, "B S D n"]:
        effects = eta if self.effects is None else self.effects(eta)
        return self.mean[..., None] + self.through_loadings(effects)

    def slopes(self, eta: Float[Array, "B M"]) -> Float[Array, "B S D M"]:
        if (effects := self.effects) is None:
            return self.loadings
        _, linear = jax.linearize(lambda x: effects(x[..., None])[..., 0], eta)
        identity = Affine.identity(eta.shape[:1], eta.shape[1], eta.dtype).factor
        return self.through_loadings(jax.vmap(linear, -1, -1)(identity))

    def secants(self, normal: Affine) -> Float[Array, "B S D M"]:
        """The slopes for a normal's standardized x, taken over its width and not at a point.

        The slopes are then continuous in the parameters, even for a censored coefficient.
        """
        if self.effects is None:
            return self.through_loadings(normal.factor)
        offsets = jnp.concatenate([side * normal.factor for side in _PROBES], axis=2)
        low, high = jnp.split(self.effects(normal.centre[..., None] + offsets), 2, axis=2)
        return self.through_loadings((high - low) / (_PROBES[1] - _PROBES[0]))


class Laplace(NamedTuple):
    """A person's log-likelihood, expanded to second order in the utility differences at the mode.

    Attributes:
        normal: The mode, and a factor of the covariance there.
        sharpness: The factor that gives each difference's error the logit's variance.
        differences, shares: At the mode: the sharpened differences, and the unchosen alternatives'
            probabilities.
    """

    normal: Affine
    sharpness: Float[Any, "B S D"]
    differences: Float[Any, "B S D"]
    shares: Float[Any, "B S D"]


class _ModeSearch(NamedTuple):
    """`newton` is Newton's step, and `step` is that step cut to the radius."""

    expansion: Laplace
    newton: Float[Any, "B M"]
    step: Float[Any, "B M"]
    unfinished: Bool[Array, " B"]


class Held(NamedTuple):
    """The steep elements of the terms' index, as a constant beside their slopes for x.

    Attributes:
        precision: How firmly each element is held.
    """

    index: Float[Any, "B H 1+M"]
    precision: Float[Any, "B H"]

    @classmethod
    def at(cls, proposal: Affine, index: Float[Array, "B H 1+M"], precision: Array) -> "Held":
        """The index as a function of the proposal's x, from the index as a function of η."""
        centre = index[..., :1] + product(index[..., 1:], proposal.centre[..., None])
        return cls(
            jnp.concatenate([centre, product(index[..., 1:], proposal.factor)], 2), precision
        )


class Proposal(NamedTuple):
    """`refitted` is in the coordinates in which Laplace's approximation is standard normal.

    Only a model that has lognormal coefficients has `held` and `tails`.
    """

    laplace: Laplace
    refitted: Affine
    held: Held | None = None
    tails: Float[Any, " B"] | None = None

    @classmethod
    def prior(cls, shape: tuple[int, ...], size: int, steep: int) -> "Proposal":
        """The prior, for rows whose utility differences have this shape."""
        prior = Affine.identity(shape[:-2], size)
        zeros = np.broadcast_to(0.0, shape)
        proposal = cls(Laplace(prior, zeros, zeros, zeros), prior)
        if not steep:
            return proposal
        held = Held(np.zeros((*shape[:-2], steep, 1 + size)), np.zeros((*shape[:-2], steep)))
        return proposal._replace(held=held, tails=np.full(shape[:-2], _TAILS[1]))

    def ordered(self, order: Int[Array, "B S D"]) -> "Proposal":
        """The proposal for the contrasts in another order."""
        normal, *by_contrast = self.laplace
        by_contrast = [jnp.take_along_axis(part, order, axis=-1) for part in by_contrast]
        return self._replace(laplace=Laplace(normal, *by_contrast))


class Moments(NamedTuple):
    """The moments of weighted, standardized draws."""

    mean: Float[Array, "B M"]
    covariance: Float[Array, "B M M"]
    effective_draws: Float[Array, " B"]


def tails_for(index: Float[Array, "B H 1+M"], precision: Float[Array, "B H"]) -> Float[Array, " B"]:
    """The tails' weight: more for an index that is firmly held, and less as M grows."""
    firmness = (precision * (index[..., 1:] ** 2).sum(2)).max(1)
    heaviest = _TAILS[0] * math.sqrt(2 / max(2, index.shape[2] - 1))
    return jnp.maximum(heaviest * firmness / (1 + firmness), _TAILS[1])


def draw(
    proposal: Affine, uniform: Float[Array, "M R"], tails: Float[Array, ""] | None = None
) -> tuple[Float[Array, "M R"], Float[Array, "M R"], Float[Array, " R"]]:
    """For one person: x, η, and the log of η's prior density over its proposal density.

    With `tails` of a, a logistic draw y becomes sinh(ay) / a.
    """
    scale: Any = min(_NORMAL_SCALE + _EXTRA_SCALE / len(uniform), _WIDEST_SCALE)
    logistic = elementary.log(uniform / (1 - uniform))
    density = uniform * (1 - uniform)
    # `fraction` keeps a uniform this far from 0 and 1.
    bound = min(33, jnp.finfo(uniform.dtype).nmant + 2) * math.log(2)
    if tails is not None:
        scale *= 1 - _TAILS_SCALE * tails
        growth = elementary.exp(tails * logistic)
        logistic = (growth - 1 / growth) / (2 * tails)
        density *= 2 / (growth + 1 / growth)
        bound *= 1 + _TAILS[0]
    standardized = elementary.stored(scale * logistic)
    eta = elementary.stored(proposal.centre[:, None] + product(proposal.factor, standardized))
    log_prior = -0.5 * ((eta * eta).sum(0) + len(eta) * math.log(2 * math.pi))
    log_density = elementary.sum_of_logs(density / scale, bound)
    return standardized, eta, log_prior - log_density + proposal.log_determinant


def laplace(
    differences: Differences,
    variance: Float[Array, "B S D"],
    active: Bool[Array, "B S D"],
    same_person: SamePerson,
    size: int,
) -> tuple[Laplace, Affine]:
    """Laplace's approximation, by Gauss-Newton steps; and `follow` of it at the same parameters.

    Each utility difference has the `variance`, given η. Each iteration moves to the best of
    several steps. With effects that are not normal it also probes along every axis, which finds
    the way off the plateau on which a censored coefficient is zero. Steps stay within a radius,
    since Newton's is far too long where the probabilities are all near 0 or 1.
    """
    sharpness = jnp.sqrt(_LOGISTIC_VARIANCE / variance)
    sharpened = differences.scaled(sharpness)
    prior = Affine.identity((len(variance),), size, variance.dtype)
    is_linear = differences.effects is None

    def improve(state: tuple[Array, _ModeSearch]) -> tuple[Array, _ModeSearch]:
        iteration, search = state
        normal = search.expansion.normal
        moves = [search.step[..., None] * np.array(_STEP_LENGTHS, variance.dtype)]
        moves += [] if is_linear else [distance * normal.factor for distance in _PROBES]
        trials = normal.centre[..., None] + jnp.concatenate(moves, axis=2)
        tried = jnp.where(active[..., None], sharpened.at(trials), IMPOSSIBLE)
        log_totals = logit.denominator(jnp.moveaxis(tried, 2, 0), and_zero=True).log
        losses = person_totals(same_person, log_totals.sum(1)) + 0.5 * (trials * trials).sum(1)
        losses = jnp.where(jnp.isnan(losses), jnp.inf, losses)
        is_best = jnp.argmin(losses, axis=1)[:, None, None] == np.arange(losses.shape[1])
        eta = jnp.where(is_best, trials, 0).sum(2)
        log_total = jnp.where(is_best, log_totals, 0).sum(2, keepdims=True)

        seen = sharpened.at(eta[..., None])[..., 0]
        slopes = sharpened.slopes(eta)
        shares = jnp.exp(jnp.where(active, seen - log_total, IMPOSSIBLE))
        score = -person_totals(same_person, (shares[..., None] * slopes).sum((1, 2))) - eta
        information = person_totals(same_person, _information(shares, slopes))
        newton = _normal(score, information + prior.factor)
        expansion = Laplace(newton._replace(centre=eta), sharpness, seen, shares)

        moved = _length(eta - normal.centre)
        radius = jnp.where(moved > 0, 2 * moved, _STEP_LENGTHS[1] * _length(search.step) / 4)
        radius = jnp.where(iteration == 0, _FIRST_RADIUS, radius)
        step = newton.centre * jnp.fmin(1, radius / _length(newton.centre))[:, None]
        gained = losses[:, 0] - losses.min(1)
        unfinished = jnp.maximum((score * step).sum(1), gained) > _MODE_TOLERANCE
        taken = search.unfinished & jnp.isfinite(newton.centre).all(1)
        following = _ModeSearch(expansion, newton.centre, step, unfinished | (iteration == 0))
        return iteration + 1, _where(taken, following, search._replace(unfinished=taken))

    def goes_on(state: tuple[Array, _ModeSearch]) -> Bool[Array, ""]:
        return (state[0] < _MODE_STEPS) & state[1].unfinished.any()

    zeros = jnp.zeros_like(variance)
    everyone = jnp.ones(len(variance), bool)
    start = _ModeSearch(
        Laplace(prior, sharpness, zeros, zeros), prior.centre, prior.centre, everyone
    )
    expansion, newton, *_ = lax.while_loop(goes_on, improve, (jnp.int32(0), start))[1]
    if is_linear:
        return expansion, expansion.normal._replace(centre=expansion.normal.centre + newton)
    return expansion, follow(expansion, differences, same_person)


def follow(expansion: Laplace, differences: Differences, same_person: SamePerson) -> Affine:
    """The normal posterior that the expansion implies under the current parameters."""
    old = expansion.normal
    shares = expansion.shares
    sharpened = differences.scaled(expansion.sharpness)
    slopes = sharpened.secants(old)
    change = sharpened.at(old.centre[..., None])[..., 0] - expansion.differences
    moved_shares = shares * (1 + change - (shares * change).sum(2, keepdims=True))
    score = -person_totals(same_person, (moved_shares[..., None] * slopes).sum((1, 2)))
    score -= (old.factor * old.centre[..., None]).sum(1)
    precision = person_totals(same_person, _information(shares, slopes))
    precision += product(old.factor.mT, old.factor)
    return old.after(_normal(score, precision))


def hold(proposal: Affine, held: Held, index: Float[Array, "B H 1+M"]) -> Affine:
    """The nearest proposal under which the current `index` gives about the held values."""
    gamma = index[..., 1:]
    pull = gamma.mT * held.precision[:, None]
    missed = held.index - Held.at(proposal, index, held.precision).index
    identity = np.eye(gamma.shape[2], dtype=gamma.dtype)
    spread = _normal(jnp.zeros_like(proposal.centre), identity + product(pull, gamma)).factor
    change = product(spread, product(spread.mT, product(pull, missed)))
    factor = proposal.factor + change[..., 1:]
    return Affine(proposal.centre + change[..., 0], factor, jnp.linalg.slogdet(factor)[1])


def refit(moments: Callable[[Affine], Moments], normal: Affine, draws: Array) -> Affine:
    """A correction to the `normal` proposal."""
    count, size = normal.centre.shape
    identity = Affine.identity((count,), size, normal.centre.dtype)

    def wanted(step: Array | int, share: Array) -> Bool[Array, " B"]:
        return (step < _LEAST_REFITS) | ((share < _POOR_SHARE) & (step < _MOST_REFITS))

    def improve(state: tuple) -> tuple:
        step, current, share = state
        mean, covariance, effective = moments(normal.after(current))
        # Few draws in many dimensions give mostly noise. So the mean is shrunk as by James and
        # Stein, and the present covariance counts as one draw for each number that is fitted.
        kept = jnp.maximum(0, 1 - size / effective / (mean**2).sum(1))
        trust = (effective / (effective + size * (size + 3) / 2))[:, None, None]
        covariance = trust * covariance + (1 - trust) * identity.factor
        factor = lax.linalg.cholesky(covariance, symmetrize_input=False)
        matched = current.after(Affine(kept[:, None] * mean, factor, _log_determinant(factor)))
        taken = wanted(step, share) & jnp.isfinite(matched.log_determinant)
        return step + 1, *_where(taken, (matched, effective / draws), (current, share))

    start = (0, identity, identity.log_determinant)
    return lax.while_loop(lambda state: wanted(state[0], state[2]).any(), improve, start)[1]


def _length(vectors: Float[Array, "B M"]) -> Float[Array, " B"]:
    return jnp.sqrt((vectors * vectors).sum(1))


def _where(condition: Bool[Array, " B"], first: T, second: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a.T, b.T).T, first, second)


def _information(
    shares: Float[Array, "B S D"], slopes: Float[Array, "B S D M"]
) -> Float[Array, "B M M"]:
    """A logit's information about the coefficients of variables with these slopes."""
    weighted = shares[..., None] * slopes
    centred = slopes - weighted.sum(2, keepdims=True)
    shape = (len(slopes), -1, slopes.shape[-1])
    return product(weighted.reshape(shape).mT, centred.reshape(shape))


def _log_determinant(triangle: Float[Array, "B M M"]) -> Float[Array, " B"]:
    return jnp.log((triangle * jnp.eye(triangle.shape[1], dtype=triangle.dtype)).sum(2)).sum(1)


@jax.custom_jvp
def _normal(score: Float[Array, "B M"], precision: Float[Array, "B M M"]) -> Affine:
    """The normal distribution whose log density has this slope and curvature at zero."""
    lower = lax.linalg.cholesky(precision, symmetrize_input=False)
    identity = jnp.broadcast_to(jnp.eye(score.shape[1], dtype=score.dtype), lower.shape)
    factor = lax.linalg.triangular_solve(
        lower, identity, left_side=True, lower=True, transpose_a=True
    )
    centre = (factor * (factor * score[..., None]).sum(1, keepdims=True)).sum(2)
    return Affine(centre, factor, -_log_determinant(lower))


@_normal.defjvp
def _normal_jvp(primals: tuple, tangents: tuple) -> tuple[Affine, Affine]:
    """The slopes of `_normal`, by products alone. Autodiff would solve three more systems."""
    normal = _normal(*primals)
    of_score, of_precision = tangents
    factor = normal.factor
    identity = np.eye(factor.shape[1], dtype=factor.dtype)
    whitened = product(factor.mT, product(of_precision, factor))
    pull = of_score[..., None] - product(of_precision, normal.centre[..., None])
    return normal, Affine(
        centre=product(factor, product(factor.mT, pull))[..., 0],
        factor=product(factor, whitened * (identity / 2 - np.triu(np.ones_like(identity)))),
        log_determinant=-0.5 * (whitened * identity).sum((1, 2)),
    )
