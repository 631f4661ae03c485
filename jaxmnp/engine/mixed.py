"""A unit's probability as a mean over draws of its random terms: E[ Π_t P(choice t | η) ]."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmnp.data import Design
from jaxmnp.engine import averaging, importance_sampling
from jaxmnp.engine.averaging import Mean, Weights, log_mean
from jaxmnp.engine.base import Engine
from jaxmnp.engine.importance_sampling import Affine, Moments
from jaxmnp.engine.packing import Block, Plan
from jaxmnp.models.utility import Values
from jaxmnp.numerics import normal
from jaxmnp.numerics.qmc import BATCH, QMCDraws, scramble
from jaxmnp.simulators import logit_kernel, max_utility
from jaxmnp.simulators.base import IMPOSSIBLE, Draws, Occasion
from jaxmnp.simulators.ghk import GHK
from jaxmnp.simulators.logit_kernel import LogitKernel

# A proposal is refitted from at most so many draws, or the second number if each has inner ones.
_REFIT_DRAWS, _NESTED_REFIT_DRAWS = 256, 64


class _Slot(NamedTuple):
    """What does not change with the draws. Loadings are of rivals less the chosen alternative."""

    gap: Float[Array, "S D"]
    covariance: Float[Array, "S D+1 D+1"]
    outer: Float[Array, "S D M"]
    inner: Float[Array, "S D _"]
    tracked: Float[Array, "S D+1 _"]
    coefficients: Float[Array, " K+1"]
    terms: Float[Array, " Q"]

    def draw(self, engine: Engine, eta: Float[Array, "M R"], terms: tuple[int, ...]) -> Array:
        return engine.utilities.draw(Values(self.coefficients, None, self.terms), eta, terms)

    def gaps(self, engine: Engine, eta: Float[Array, "M R"]) -> Float[Array, "S D R"]:
        return self.gap[..., None] + self.outer @ self.draw(engine, eta, engine.roles.outer)


def _slot(engine: Engine, values: Values, design: Design, rivals: Int[Array, "S D"]) -> _Slot:
    members = jnp.concatenate([jnp.asarray(design.chosen)[:, None], rivals], axis=1)
    occasions = jnp.arange(len(members))[:, None]
    mean = engine.utilities.mean(values, design)[occasions, members]
    folded, outer, inner, tracked = (
        engine.utilities.loadings(values, design, terms)[occasions, members]
        for terms in engine.roles
    )
    covariance = engine.rule.levels(values.covariance)[members[:, :, None], members[:, None]]
    gap, outer, inner = (x[:, 1:] - x[:, :1] for x in (mean, outer, inner))
    covariance += folded @ folded.swapaxes(1, 2)
    return _Slot(gap, covariance, outer, inner, tracked, values.coefficients, values.terms)


def slots_of(engine: Engine, values: Values, block: Block) -> tuple[_Slot, Bool[Array, "B S D"]]:
    values = values.rows(len(block.place))
    slots = jax.vmap(_slot, (None, 0, 0, 0))(engine, values, block.design, block.plan.rivals)
    return slots, block.plan.rivals != block.design.chosen[..., None]


def link(engine: Engine, block: Block) -> Float[Array, "B B"] | None:
    """The matrix that sums over each person's slots, if any person has several."""
    return (
        (block.place[:, None] == block.place).astype(block.weight.dtype) if engine.split else None
    )


class _Fixed(NamedTuple):
    """What a slot's probability is not differentiated by. `slots` is how many its person has."""

    active: Bool[Array, "S D"]
    place: Int[Array, ""]
    row: Int[Array, " S"]
    slots: Float[Array, ""]


class _Sample(NamedTuple):
    """R draws for a slot. Summed over a person's slots, `logs` are their log weights."""

    logs: Float[Array, "*B R"]
    eta: Float[Array, "*B M R"]
    standardized: Float[Array, "*B M R"]


def _slot_batch(
    engine: Engine, points: QMCDraws, i: Array, slot: _Slot, proposal: Affine | None, fixed: _Fixed
) -> _Sample:
    """Batch i of one slot's draws."""
    size, repeats, dtype = engine.batch_size, engine.inner_draws, slot.gap.dtype
    outer, inner = (
        engine.utilities.size(terms) for terms in (engine.roles.outer, engine.roles.inner)
    )
    count = -(-size // BATCH)
    table = lax.dynamic_slice_in_dim(points.table, i * count, count).swapaxes(0, 1)
    table = table.reshape(len(table), count * BATCH)[:, :size]

    def uniforms(table: Array, key: Array) -> Float[Array, "dimension points keys"]:
        return jax.vmap(points.uniform, (0, 0, None))(table, points.shifts(key), dtype)

    u = uniforms(table, fixed.place[None])[..., 0]
    if proposal is None:
        standardized = eta = normal.ndtri(u[:outer])
        log_weight = jnp.zeros(size, dtype)
    else:
        standardized, eta, log_weight = importance_sampling.draw(proposal, u[:outer])
        log_weight /= fixed.slots
    if isinstance(engine.simulator, LogitKernel) and engine.panel and not inner:
        effects = slot.draw(engine, eta, engine.roles.outer)
        gap = jnp.where(fixed.active, slot.gap, IMPOSSIBLE)
        logs = logit_kernel.log_sequence(gap, slot.outer, effects)
        return _Sample(logs + log_weight, eta, standardized)
    gaps = slot.gaps(engine, eta)

    # Each occasion and outer draw has a key, which shifts one small net of inner draws.
    numbers = (i * size + jnp.arange(size)).astype(jnp.uint32)
    keys = scramble(~fixed.row.astype(jnp.uint32))[:, None] ^ scramble(numbers + np.uint32(2**30))
    net = QMCDraws(points.table[:1], points.salt, None, BATCH, points.kind)

    def inner_uniforms(key: Array) -> Float[Array, "dimension R"]:
        if not engine.panel:
            return u[outer:]
        flat = uniforms(net.table[0, :, :repeats], key).reshape(len(table), repeats * size)
        return flat[: inner + engine.rule_dimension]

    if engine.roles.tracked:
        occasions = Occasion(gaps, slot.covariance, fixed.active)
        u = jax.vmap(inner_uniforms)(keys)
        return _Sample(max_utility.log_sequence(occasions, slot.tracked, u), eta, standardized)

    def one_occasion(occasion: Occasion, loadings: Array, key: Array) -> Float[Array, " R"]:
        u, gap = inner_uniforms(key), jnp.tile(occasion.gap, repeats)
        if inner:
            gap += loadings @ slot.draw(engine, normal.ndtri(u[:inner]), engine.roles.inner)
        key = scramble(key + jnp.arange(1, repeats + 1, dtype=jnp.uint32)[:, None]).ravel()
        logs = engine.rule.log_probability(occasion._replace(gap=gap), Draws(u[inner:], net, key))
        if repeats == 1:
            return logs
        return jax.nn.logsumexp(logs.reshape(repeats, size), axis=0) - np.log(repeats).item()

    logs = jax.vmap(one_occasion)(Occasion(gaps, slot.covariance, fixed.active), slot.inner, keys)
    return _Sample(logs.sum(0) + log_weight, eta, standardized)


def _sample(inputs: tuple, constants: tuple, i: Array) -> _Sample:
    engine, points, fixed = constants
    slots, proposal = inputs
    return jax.vmap(partial(_slot_batch, engine, points, i))(slots, proposal, fixed)


def _batch(inputs: tuple, constants: tuple, i: Array) -> Float[Array, "B R"]:
    return _sample(inputs, constants, i).logs


class _Integrand(NamedTuple):
    """A block at given values: all that its draws need, but for the points and the proposal."""

    engine: Engine
    slots: _Slot
    fixed: _Fixed
    link: Float[Array, "B B"] | None

    @classmethod
    def of(cls, engine: Engine, values: Values, block: Block) -> "_Integrand":
        slots, active = slots_of(engine, values, block)
        joined = link(engine, block)
        count = jnp.ones_like(block.weight) if joined is None else joined.sum(1)
        return cls(engine, slots, _Fixed(active, block.place, block.row, count), joined)

    def differences(self, eta: Float[Array, "B M n"]) -> Float[Array, "B S D n"]:
        return jax.vmap(lambda slot, own: slot.gaps(self.engine, own))(self.slots, eta)

    def followed(self, plan: Plan) -> Affine | None:
        """The plan's proposal, moved to these values."""
        if plan.proposal is None:
            return None
        moved = importance_sampling.follow(plan.proposal.laplace, self.differences, self.link)
        return moved.after(plan.proposal.refitted)

    def sample(self, proposal: Affine | None, points: QMCDraws, i: Array) -> _Sample:
        """Batch i, with whole people's log weights."""
        found = _sample((self.slots, proposal), (self.engine, points, self.fixed), i)
        return found if self.link is None else found._replace(logs=self.link @ found.logs)

    def moments(self, proposal: Affine, points: QMCDraws, draws: Array | int) -> Moments:
        """Of the standardized draws, given each person's choices."""
        size = self.engine.batch_size

        def add(i: Array, state: tuple[Weights, tuple]) -> tuple[Weights, tuple]:
            logs, _, x = self.sample(proposal, points, i)
            sums, weight, shrink = state[0].add(logs, i * size, draws)
            first, second = averaging.scaled(state[1], shrink)
            weighted = weight[:, None] * x
            return sums, (first + weighted.sum(2), second + weighted @ x.swapaxes(1, 2))

        start = (Weights.none(proposal.centre), (0 * proposal.centre, 0 * proposal.factor))
        sums, powers = lax.fori_loop(0, averaging.batches(draws, size), add, start)
        mean, second = averaging.scaled(powers, 1 / sums.total)
        return Moments(mean, second - mean[:, :, None] * mean[:, None], sums.effective_draws)


def weighted_draws(
    engine: Engine, values: Values, block: Block, points: QMCDraws
) -> tuple[Float[Array, "B M R"], Float[Array, "B R"]]:
    """Draws of each slot's η, with log weights that make them a sample given its choices."""
    integrand = _Integrand.of(engine, values, block)
    proposal = integrand.followed(block.plan)
    batches = jnp.arange(points.capacity // engine.batch_size)
    found = lax.map(lambda i: integrand.sample(proposal, points, i)[:2], batches)
    logs, eta = (jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1) for x in found)
    return eta, logs


def simulate(engine: Engine, values: Values, block: Block, points: QMCDraws) -> Mean:
    """Each slot's log probability of all its decision maker's choices."""
    integrand = _Integrand.of(engine, values, block)
    draws = points.draws if engine.dimension else 1
    if block.plan.effort is not None and points.count is not None:
        draws = jnp.minimum(draws * block.plan.effort, points.capacity)
    inputs = (integrand.slots, integrand.followed(block.plan))
    constants = (engine, points, integrand.fixed)
    return log_mean(inputs, constants, integrand.link, draws, batch=_batch, size=engine.batch_size)


def plan(engine: Engine, values: Values, block: Block, points: QMCDraws | None) -> Plan:
    """Fit each person's proposal, and for GHK put each occasion's strongest rivals first."""
    integrand, plan = _Integrand.of(engine, values, block), block.plan
    slots, active = integrand.slots, integrand.fixed.active
    occasions = Occasion(slots.gap, slots.covariance, active)
    variance = jnp.diagonal(jax.vmap(jax.vmap(Occasion.differenced))(occasions), axis1=2, axis2=3)
    size = engine.utilities.size(engine.roles.outer)
    eta = jnp.zeros((len(active), size), variance.dtype)

    def inner_variance(slot: _Slot) -> Float[Array, "S D"]:
        zeros = jnp.zeros((slot.inner.shape[-1], 1), variance.dtype)
        slope = jax.jacfwd(lambda e: slot.draw(engine, e, engine.roles.inner)[:, 0])(zeros)
        return ((slot.inner @ slope[..., 0]) ** 2).sum(-1)

    if engine.roles.inner:
        variance += jax.vmap(inner_variance)(slots)
    if engine.centred:
        assert points is not None
        given = (integrand.differences, variance, active, integrand.link, size)
        expansion = importance_sampling.laplace(*given)
        eta = expansion.normal.centre
        draws = jnp.minimum(points.draws, _NESTED_REFIT_DRAWS if engine.nested else _REFIT_DRAWS)
        normal = importance_sampling.follow(expansion, integrand.differences, integrand.link)
        refitted = importance_sampling.refit(
            lambda proposal: integrand.moments(proposal, points.reshifted(1), draws), normal, draws
        )
        plan = plan._replace(proposal=importance_sampling.Proposal(expansion, refitted))
    if isinstance(engine.simulator, GHK) and engine.simulator.ordering:
        gaps = integrand.differences(eta[..., None])[..., 0]
        order = jnp.argsort(jnp.where(active, -gaps / jnp.sqrt(variance), jnp.inf), axis=-1)
        rivals = jnp.take_along_axis(plan.rivals, order, axis=-1)
        plan = plan._replace(rivals=rivals, proposal=plan.proposal and plan.proposal.ordered(order))
    return plan
