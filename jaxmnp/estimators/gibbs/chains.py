"""Running Gibbs chains side by side, and keeping their draws.

The chains advance in segments: compiled calls of about half a second, between which the progress
line, Ctrl-C and the checkpoint get their turn. Within a segment a chain stops to record each sweep
that is kept.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxmnp.estimators.augmentation.regression import map_chains
from jaxmnp.estimators.gibbs import acceleration
from jaxmnp.estimators.gibbs.logit import steps as logit
from jaxmnp.estimators.gibbs.logit.density import LogitTarget
from jaxmnp.estimators.gibbs.logit.divergences import Divergences
from jaxmnp.estimators.gibbs.posterior_density import State, Target
from jaxmnp.estimators.problem import Problem
from jaxmnp.numerics import devices
from jaxmnp.numerics.random import Stream
from jaxmnp.runtime.checkpoint import Checkpoint
from jaxmnp.runtime.compilation import compiled
from jaxmnp.runtime.hosts import fetch

# The most sweeps that one segment records. It fixes the size of the compiled call's output.
_MOST_STOPS = 256
# The latent utilities that a chain draws in one segment: about half a second's work.
_SEGMENT_UTILITIES = 2e7
# The most values of people's effects to keep, which take 128 MB. Beyond that the draws are thinned.
_MOST_EFFECTS = 2**25
# The most effect values that one segment of one chain returns, which adds little to that memory.
_SEGMENT_EFFECTS = _MOST_EFFECTS // 8

AnyTarget = Target | LogitTarget


class Draw(NamedTuple):
    """The whitened β, Σ and the random terms' parameters at a sweep, on the identified scale.

    A checkpoint stores the fields in this order.
    """

    beta: Float[Array | np.ndarray, "*S K"]
    covariance: Float[Array | np.ndarray, "*S D D"]
    terms: Float[Array | np.ndarray, "*S Q"]

    def coefficients(self, problem: Problem) -> np.ndarray:
        """The coefficients in the units of the data, including the fixed ones."""
        transform = problem.parameterization.coefficients
        return np.asarray(transform.offset) + np.asarray(self.beta) @ np.asarray(transform.basis).T

    def parameters(self, problem: Problem) -> Float[np.ndarray, "*S P"]:
        """All the parameters, in the order of their names."""
        rows, columns = problem.specification.entries.T
        entries = np.asarray(self.covariance)[..., rows, columns]
        return np.concatenate([self.coefficients(problem), entries, self.terms], axis=-1)


class Segment(NamedTuple):
    """A chain's last state, and its parameters and people's effects at each stop.

    Attributes:
        divergences: The counts on the way to each stop, if the sampler takes Hamiltonian steps.
    """

    state: State
    draws: Draw
    effects: Float[Array | np.ndarray, "stops M I"]
    divergences: Divergences | None


def run_segment(
    target: AnyTarget, state: State, stream: Stream, spans: Int[Array, "stops 2"]
) -> Segment:
    """Make the sweeps whose numbers are in each half-open span, and record the state after each.

    A sweep's number selects its random draws, so the places of the stops do not affect the chain.
    """

    def sweep(number: Array, state: State) -> State:
        if isinstance(target, LogitTarget):
            return logit.sweep(target, state, stream.fork(number), number)
        return acceleration.sweep(target, state, stream.fork(number))

    def advance(state: State, span: Array) -> tuple[State, tuple[Draw, Array, Divergences | None]]:
        state = state._replace(divergences=jax.tree.map(jnp.zeros_like, state.divergences))
        new = lax.fori_loop(span[0], span[1], sweep, state)
        # A numerically singular Σ gives NaN. The chain then stays put, and is reported as stuck.
        finite = jnp.isfinite(new.beta.sum() + new.covariance.sum() + new.effect_covariance.sum())
        state = jax.tree.map(partial(jnp.where, finite), new, state)
        # The identified parameters are β/√σ11 and Σ/σ11 (§3.1).
        variance = state.covariance[0, 0]
        sd = jnp.sqrt(variance)
        terms = target.effect_prior.structure.parameters(state.effect_covariance / variance)
        draw = Draw(state.beta / sd, state.covariance / variance, terms)
        return state, (draw, (state.effects / sd).astype(jnp.float32), new.divergences)

    last, at_stops = lax.scan(advance, state, spans)
    return Segment(last, *at_stops)


def _run_together(
    target: AnyTarget, states: tuple[State, ...], streams: tuple[Stream, ...], spans: Array
) -> list[Segment]:
    """The same segment of several chains as one program, which keeps an accelerator busier."""
    state, stream = (jax.tree.map(lambda *x: jnp.stack(x), *parts) for parts in (states, streams))
    segments = jax.vmap(run_segment, (None, 0, 0, None))(target, state, stream, spans)
    return [jax.tree.map(itemgetter(k), segments) for k in range(len(states))]


_compiled_segment = compiled(run_segment)
_compiled_together = compiled(_run_together)


class Record(NamedTuple):
    """Values recorded at some `sweeps`. The first two axes of each array are chains × sweeps."""

    sweeps: Int[np.ndarray, " n"]
    values: PyTree

    @classmethod
    def joined(cls, records: Sequence["Record"]) -> "Record":
        values = jax.tree.map(lambda *x: np.concatenate(x, axis=1), *(r.values for r in records))
        return cls(np.concatenate([record.sweeps for record in records]), values)

    def at(self, sweeps: Sequence[int] | np.ndarray) -> "Record":
        """The part of this record that belongs to the given sweeps."""
        is_wanted = np.isin(self.sweeps, sweeps)
        return Record(self.sweeps[is_wanted], jax.tree.map(lambda x: x[:, is_wanted], self.values))


@dataclass(frozen=True)
class Chains:
    """Chains that have made `sweeps` sweeps each.

    Attributes:
        draws, effects: The parameters and people's effects, in one record for each segment.
        divergences: The counts on the way to every stop, kept or not, in a record for each
            segment. A sampler without Hamiltonian steps has no records.
    """

    states: tuple[State, ...]
    streams: tuple[Stream, ...]
    sweeps: int = 0
    draws: tuple[Record, ...] = ()
    effects: tuple[Record, ...] = ()
    divergences: tuple[Record, ...] = ()

    def only(self, kept: range) -> "Chains":
        """These chains, with one record of draws and one of effects, for the `kept` sweeps only."""
        draws = Record.joined(self.draws).at(kept)
        effects = Record.joined(self.effects).at(self._sweeps_with_effects(kept))
        return replace(self, draws=(draws,), effects=(effects,))

    def divergences_after(self, warmup: int, last: int) -> Divergences | None:
        """All chains' divergences up to the `last` sweep. The chains must have stopped at both."""
        if not self.divergences:
            return None
        stops, counts = Record.joined(self.divergences)
        is_counted = (warmup < stops) & (stops <= last)
        return Divergences(*(int(count[:, is_counted].sum(dtype=np.int64)) for count in counts))

    def run(self, target: AnyTarget, kept: range, checkpoint: Checkpoint) -> Iterator["Chains"]:
        """Go on to the last of the `kept` sweeps, and yield the chains after each segment."""
        effects = self.states[0].effects
        utilities_a_sweep = target.data.available.size * (1 + len(effects))
        most_sweeps = int(_SEGMENT_UTILITIES / utilities_a_sweep) + 1
        # Even an unused stop costs a pass over the state, so have no more stops than sweeps.
        most_stops = min(max(1, _SEGMENT_EFFECTS // max(1, effects.size)), _MOST_STOPS, most_sweeps)
        with_effects = self._sweeps_with_effects(kept)
        # A checkpoint cannot be continued if its sampler was tuned otherwise, or not at all, or did
        # not count its divergences.
        first = self.states[0]
        shapes = [part.shape for part in jax.tree.leaves((first.tuning, first.divergences))]
        warmup = kept.start - kept.step
        chains = self
        while chains.sweeps < kept[-1]:
            recorded = max(0, (chains.sweeps - kept.start) // kept.step + 1)
            upcoming = kept[recorded : recorded + most_stops]
            last = chains.sweeps + most_sweeps
            if first.divergences is not None and chains.sweeps < warmup:
                # A stop here keeps the warmup's divergences apart. If a longer run lengthens the
                # warmup, the warmup then ends at a sweep that was kept, which is a stop too.
                last = min(last, warmup)
            stops = np.unique(np.minimum(upcoming, last))
            keeps_effects = np.isin(stops, with_effects)
            compute = partial(chains._advance, target, stops, most_stops, keeps_effects)
            states, arrays = checkpoint.step("chains", (stops, *shapes), compute, chains.states)
            beta, covariance, terms, drawn_effects, *counts = arrays
            draws = Draw(beta, covariance, terms)
            divergences = [Record(stops, Divergences(*counts))] if counts else []
            chains = Chains(
                states=states,
                streams=chains.streams,
                sweeps=int(stops[-1]),
                draws=(*chains.draws, Record(stops, draws).at(upcoming)),
                effects=(*chains.effects, Record(stops[keeps_effects], drawn_effects)),
                divergences=(*chains.divergences, *divergences),
            )
            yield chains

    def _sweeps_with_effects(self, kept: range) -> Int[np.ndarray, " n"]:
        """The kept sweeps whose effects fit in memory.

        The sweeps are thinned by a power of two, so that a longer run keeps a subset of them.
        """
        values = len(self.states) * self.states[0].effects.size * len(kept)
        thinning = min(2 ** int(values // _MOST_EFFECTS).bit_length(), max(1, len(kept)))
        sweeps = np.asarray(kept)
        return sweeps[sweeps // kept.step % thinning == 0]

    def _advance(
        self,
        target: AnyTarget,
        stops: Int[np.ndarray, " n"],
        most_stops: int,
        keeps_effects: Bool[np.ndarray, " n"],
    ) -> tuple[tuple[State, ...], list[np.ndarray]]:
        """One segment of every chain: the last states, and the other arrays of a `Segment`."""
        # Empty spans at the end give every segment the same shape, so that it compiles once.
        ends = np.pad(np.append(self.sweeps, stops), (0, most_stops - len(stops)), "edge")
        spans = np.column_stack([ends[:-1], ends[1:]]).astype(np.int32)

        def unpadded(segment: Segment) -> Segment:
            padded = fetch((segment.draws, segment.effects, segment.divergences))
            draws, effects, divergences = jax.tree.map(lambda x: x[: len(stops)], padded)
            return Segment(segment.state, draws, effects[keeps_effects], divergences)

        def advance(k: int, spans: np.ndarray = spans) -> Segment:
            return unpadded(_compiled_segment(target, self.states[k], self.streams[k], spans))

        is_sharded = isinstance(target, Target) and target.data.shards > 1
        if not devices.on_cpu() and len(devices.workers()) == 1 and not is_sharded:
            together = _compiled_together(target, self.states, self.streams, spans)
            segments = [unpadded(segment) for segment in together]
        else:
            segments = map_chains(
                is_sharded,
                advance,
                range(len(self.states)),
                compile_first=lambda: advance(0, np.zeros_like(spans)),
            )
        by_chain = [
            jax.tree.leaves((each.draws, each.effects, each.divergences)) for each in segments
        ]
        arrays = [np.stack(part) for part in zip(*by_chain, strict=True)]
        return tuple(segment.state for segment in segments), arrays
