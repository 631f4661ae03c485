"""A unit's probability as a mean over draws of its random terms: E[ Π_t P(choice t | η) ]."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmnp.data import Design
from jaxmnp.models.utilities import Values
from jaxmnp.numerics import normal
from jaxmnp.numerics.points import BATCH, WIDE_BATCH, Points, scramble
from jaxmnp.simulators import centring, max_utility
from jaxmnp.simulators.averaging import log_mean
from jaxmnp.simulators.base import Draws, Occasion
from jaxmnp.simulators.engine import Engine
from jaxmnp.simulators.ghk import GHK
from jaxmnp.simulators.units import Block, Plan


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


def _batch_size(engine: Engine) -> int:
    if engine.dimension == 0:
        return 1
    return BATCH if engine.inner_draws > 1 or engine.rule.own_net else WIDE_BATCH


def _slot_batch(
    engine: Engine, points: Points, i: Array, slot: _Slot, given: tuple
) -> tuple[Float[Array, " R"], Float[Array, " R"], Float[Array, "M R"]]:
    """One slot's log probability under batch i of the draws, their log weights, and their η."""
    active, plan, place, rows = given
    size, repeats, dtype = _batch_size(engine), engine.inner_draws, slot.gap.dtype
    outer, inner = (
        engine.utilities.size(terms) for terms in (engine.roles.outer, engine.roles.inner)
    )
    count = -(-size // BATCH)
    table = lax.dynamic_slice_in_dim(points.table, i * count, count).swapaxes(0, 1)
    table = table.reshape(len(table), count * BATCH)[:, :size]

    def uniforms(table: Array, key: Array) -> Float[Array, "dimension points keys"]:
        return jax.vmap(points.uniform, (0, 0, None))(table, points.shifts(key), dtype)

    u = uniforms(table, place[None])[..., 0]
    eta, log_weight = normal.ndtri(u[:outer]), jnp.zeros(size, dtype)
    if engine.centred:
        eta, log_weight = centring.propose(plan.centre, plan.root, eta)
    gaps = slot.gaps(engine, eta)

    # Each occasion and outer draw has a key, which shifts one small net of inner draws.
    numbers = (i * size + jnp.arange(size)).astype(jnp.uint32)
    keys = scramble(~rows.astype(jnp.uint32))[:, None] ^ scramble(numbers + np.uint32(2**30))
    net = Points(points.table[:1], points.salt, None, BATCH, points.kind)

    def inner_uniforms(key: Array) -> Float[Array, "dimension R"]:
        if not engine.panel:
            return u[outer:]
        flat = uniforms(net.table[0, :, :repeats], key).reshape(len(table), repeats * size)
        return flat[: inner + engine.rule_dimension]

    if engine.roles.tracked:
        occasions = Occasion(gaps, slot.covariance, active)
        u = jax.vmap(inner_uniforms)(keys)
        return max_utility.log_sequence(occasions, slot.tracked, u), log_weight, eta

    def one_occasion(occasion: Occasion, loadings: Array, key: Array) -> Float[Array, " R"]:
        u, gap = inner_uniforms(key), jnp.tile(occasion.gap, repeats)
        if inner:
            gap += loadings @ slot.draw(engine, normal.ndtri(u[:inner]), engine.roles.inner)
        key = scramble(key + jnp.arange(1, repeats + 1, dtype=jnp.uint32)[:, None]).ravel()
        logs = engine.rule.log_probability(occasion._replace(gap=gap), Draws(u[inner:], net, key))
        if repeats == 1:
            return logs
        return jax.nn.logsumexp(logs.reshape(repeats, size), axis=0) - np.log(repeats).item()

    logs = jax.vmap(one_occasion)(Occasion(gaps, slot.covariance, active), slot.inner, keys)
    return logs.sum(0), log_weight, eta


def _draws(slots: _Slot, constants: tuple, i: Array) -> tuple[Array, Array, Array]:
    engine, points, given = constants
    return jax.vmap(_slot_batch, (None, None, None, 0, 0))(engine, points, i, slots, given)


def _batch(slots: _Slot, constants: tuple, i: Array) -> tuple[Array, Array]:
    return _draws(slots, constants, i)[:2]


def weighted_draws(
    engine: Engine, values: Values, block: Block, points: Points
) -> tuple[Float[Array, "B M R"], Float[Array, "B R"]]:
    """Draws of each slot's η, with log weights that make them a sample given its choices."""
    slots, active = slots_of(engine, values, block)
    constants = (engine, points, (active, block.plan, block.place, block.row))
    batches = jnp.arange(points.capacity // _batch_size(engine))
    found = lax.map(lambda i: _draws(slots, constants, i), batches)
    logs, extra, eta = (jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1) for x in found)
    joined = link(engine, block)
    return eta, (logs if joined is None else joined @ logs) + extra


def log_probabilities(
    engine: Engine, values: Values, block: Block, points: Points
) -> Float[Array, " B"]:
    slots, active = slots_of(engine, values, block)
    constants = (engine, points, (active, block.plan, block.place, block.row))
    draws = points.draws if engine.dimension else 1
    return log_mean(
        slots, constants, link(engine, block), draws, batch=_batch, size=_batch_size(engine)
    )


def plan(engine: Engine, values: Values, block: Block) -> Plan:
    """Centre each person's draws, and for GHK put each occasion's strongest rivals first."""
    (slots, active), plan = slots_of(engine, values, block), block.plan
    occasions = Occasion(slots.gap, slots.covariance, active)
    variance = jnp.diagonal(jax.vmap(jax.vmap(Occasion.differenced))(occasions), axis1=2, axis2=3)
    size = engine.utilities.size(engine.roles.outer)
    eta = jnp.zeros((len(active), size), variance.dtype)

    def gaps(eta: Float[Array, "B M"]) -> Float[Array, "B S D"]:
        return jax.vmap(lambda slot, e: slot.gaps(engine, e[:, None])[..., 0])(slots, eta)

    def inner_variance(slot: _Slot) -> Float[Array, "S D"]:
        zeros = jnp.zeros((slot.inner.shape[-1], 1), variance.dtype)
        slope = jax.jacfwd(lambda e: slot.draw(engine, e, engine.roles.inner)[:, 0])(zeros)
        return ((slot.inner @ slope[..., 0]) ** 2).sum(-1)

    if engine.roles.inner:
        variance += jax.vmap(inner_variance)(slots)
    if engine.centred:
        eta, root = centring.laplace(gaps, variance, active, link(engine, block), size)
        plan = plan._replace(centre=eta, root=root)
    if isinstance(engine.simulator, GHK) and engine.simulator.ordering:
        order = jnp.argsort(jnp.where(active, -gaps(eta) / jnp.sqrt(variance), jnp.inf), axis=-1)
        plan = plan._replace(rivals=jnp.take_along_axis(plan.rivals, order, axis=-1))
    return plan
