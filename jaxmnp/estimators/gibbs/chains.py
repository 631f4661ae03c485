"""Gibbs chains, run side by side in short segments, and the record of the sweeps that are kept."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from jaxmnp.estimators.gibbs import steps as gibbs
from jaxmnp.estimators.gibbs.target import State, Target
from jaxmnp.numerics.devices import compiled, parallel_map
from jaxmnp.numerics.random import Stream
from jaxmnp.runtime.hosts import fetch

# A segment has at most this many stops, and latent utilities for about half a second's work.
_STOPS, _UTILITIES = 256, 2e7
# People's effects are kept at fewer sweeps, if all would take more numbers than this.
_MOST_EFFECTS = 2**25


class Draw(NamedTuple):
    """The parameters at a sweep, on the identified scale. `terms` are the random terms'."""

    linear: Float[Array | np.ndarray, "*S K"]
    covariance: Float[Array | np.ndarray, "*S D D"]
    terms: Float[Array | np.ndarray, "*S Q"]


class Record(NamedTuple):
    """Values at some sweeps. Their arrays lead with chains × sweeps."""

    sweeps: Int[np.ndarray, " n"]
    values: PyTree

    def at(self, sweeps: Sequence[int] | np.ndarray) -> "Record":
        """Those of the given sweeps that it has."""
        found = np.isin(self.sweeps, sweeps)
        return Record(self.sweeps[found], jax.tree.map(lambda x: x[:, found], self.values))


def _joined(records: Sequence[Record]) -> Record:
    values = jax.tree.map(lambda *x: np.concatenate(x, axis=1), *(r.values for r in records))
    return Record(np.concatenate([record.sweeps for record in records]), values)


def segment(
    target: Target, state: State, stream: Stream, spans: Int[Array, "stops 2"]
) -> tuple[State, tuple[Draw, Float[Array, "stops M I"]]]:
    """Go from stop to stop. A sweep's number selects its draws, so where the stops are has no
    effect on the chain."""

    def sweep(number: Array, state: State) -> State:
        return gibbs.step(target, state, stream.fork(number))

    def advance(state: State, span: Array) -> tuple[State, tuple[Draw, Array]]:
        new = lax.fori_loop(span[0], span[1], sweep, state)
        # A Σ that is singular to rounding gives NaN. The chain then stays, and is seen to be stuck.
        sound = jnp.isfinite(new.linear.sum() + new.covariance.sum() + new.spread.sum())
        state = jax.tree.map(partial(jnp.where, sound), new, state)
        variance = state.covariance[0, 0]
        scale = jnp.sqrt(variance)
        terms = target.hierarchy.structure.parameters(state.spread / variance)
        draw = Draw(state.linear / scale, state.covariance / variance, terms)
        return state, (draw, (state.effects / scale).astype(jnp.float32))

    return lax.scan(advance, state, spans)


_compiled_segment = compiled(segment)


@dataclass(frozen=True)
class Chains:
    """Chains after `sweeps` sweeps each, with records of their parameters and people's effects."""

    states: tuple[State, ...]
    streams: tuple[Stream, ...]
    sweeps: int = 0
    draws: tuple[Record, ...] = ()
    effects: tuple[Record, ...] = ()

    def only(self, kept: range) -> "Chains":
        """With each record in one piece, and nothing in it but the `kept` sweeps."""
        draws, effects = (
            _joined(self.draws).at(kept),
            _joined(self.effects).at(self._pictured(kept)),
        )
        return replace(self, draws=(draws,), effects=(effects,))

    def _pictured(self, kept: range) -> Int[np.ndarray, " n"]:
        """The kept sweeps whose effects there is room for. Later runs keep a subset of them."""
        numbers = len(self.states) * self.states[0].effects.size * len(kept)
        stride = min(2 ** int(numbers // _MOST_EFFECTS).bit_length(), max(1, len(kept)))
        sweeps = np.asarray(kept)
        return sweeps[sweeps // kept.step % stride == 0]

    def run(self, target: Target, kept: range, checkpoint: Callable) -> Iterator["Chains"]:
        """Go on to the last of the `kept` sweeps, and yield the chains after each segment.

        Each segment is taken through `checkpoint`, which is `Checkpoint.step`.
        """
        chains, first, pictured = self, self.states[0], self._pictured(kept)
        length = int(_UTILITIES / (target.data.available.size * (1 + len(first.effects)))) + 1
        # Even a stop that is not used costs a pass over the state.
        size = int(np.clip(_MOST_EFFECTS // 8 // max(1, first.effects.size), 1, _STOPS))
        size = min(size, length)
        while chains.sweeps < kept[-1]:
            ahead = kept[max(0, (chains.sweeps - kept.start) // kept.step + 1) :][:size]
            stops = np.unique(np.minimum(ahead, chains.sweeps + length))
            compute = partial(chains._segment, target, stops, size, np.isin(stops, pictured))
            states, (*draws, effects) = checkpoint("chains", (stops,), compute, chains.states)
            chains = Chains(
                states,
                chains.streams,
                int(stops[-1]),
                (*chains.draws, Record(stops, Draw(*draws)).at(ahead)),
                (*chains.effects, Record(stops[np.isin(stops, pictured)], effects)),
            )
            yield chains

    def _segment(
        self, target: Target, stops: np.ndarray, size: int, pictured: np.ndarray
    ) -> tuple[tuple, list]:
        """The states at the last stop, the parts of `Draw` at each, and the pictured effects."""
        ends = np.pad(np.append(self.sweeps, stops), (0, size - len(stops)), "edge")
        spans = np.column_stack([ends[:-1], ends[1:]]).astype(np.int32)

        def advance(k: int, spans: np.ndarray = spans) -> tuple[State, tuple]:
            state, (draws, effects) = _compiled_segment(
                target, self.states[k], self.streams[k], spans
            )
            draws, effects = jax.tree.map(lambda x: x[: len(stops)], fetch((draws, effects)))
            return state, (*draws, effects[pictured])

        chains = range(len(self.states))
        # Chains that span devices take turns, or they would wait for each other.
        if target.data.shards > 1:
            results = list(map(advance, chains))
        else:
            results = list(parallel_map(advance, chains, lambda: advance(0, 0 * spans)))
        states, outputs = zip(*results, strict=True)
        return states, [np.stack(part) for part in zip(*outputs, strict=True)]
