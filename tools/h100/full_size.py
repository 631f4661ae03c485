"""The programs of a row of the check, as a million cases would make them.

The row runs on the CPU at its own size, along the accelerator's path. Each new program is then
compiled for the card, with its arrays enlarged along every axis that counts cases, people or
blocks. The size of a chunk is not in proportion to the cases, so a pass over chunks is instead made
again on enlarged data. jaxmnp then plans the chunks for the card's memory, and each program is
compiled and returns zeros.
"""

import hashlib
import math
import traceback
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple
from unittest.mock import patch

import jax
import numpy as np

from jaxmnp.checks.examples import CASES
from jaxmnp.checks.rows import Row
from jaxmnp.checks.worker import Outcome, outcome_of
from jaxmnp.engine import packing
from jaxmnp.engine.accelerator_pass import AcceleratorPass
from jaxmnp.estimators.likelihood.people import People
from jaxmnp.numerics import devices
from jaxmnp.runtime import chunks, compilation, memory
from tools.h100 import card
from tools.h100.calls import Call, handled_by

_FULL_CASES = 1_000_000
# A chunk is planned for a much smaller share, but its programs also take the data that stay.
_CHUNK_BYTES = card.USABLE_BYTES // 4


class Program(NamedTuple):
    """One that compiled has `facts`, and another an `error`. `planned` is in bytes."""

    name: str
    planned: int
    facts: card.Facts | None = None
    error: str = ""

    @property
    def fault(self) -> str:
        if self.facts is not None and self.facts.size > self.planned:
            return "takes more memory than was planned"
        return self.error


class Compiler:
    """It hands each distinct program to `report`, once over all rows."""

    def __init__(self, report: Callable[[Program], None]) -> None:
        self._report = report
        self._digests: set[bytes] = set()
        self._seen: set[tuple] = set()
        self._results: dict[tuple, Any] = {}
        # Of the row that is running: the lengths of the axes to enlarge, and by how much.
        self._lengths: set[int] = set()
        self._factor = 1

    def run(self, row: Row) -> Outcome:
        """The outcome is that of the row's run on the CPU."""
        self._lengths = _lengths_that_grow(row)
        self._factor = math.ceil(_FULL_CASES / (CASES * row.copies))
        real_pass = AcceleratorPass.run
        real_map = chunks.map_blocks

        def run_pass(small: AcceleratorPass, *arguments: Any) -> Iterator:
            def at_full_size() -> Iterator:
                data = {name: getattr(small, name) for name in ("blocks", "columns", "order")}
                data = jax.tree.map(lambda x: np.concatenate([np.asarray(x)] * self._factor), data)
                blocks = small.whole_blocks * self._factor
                return real_pass(replace(small, **data, whole_blocks=blocks), *arguments)

            return self._in_chunks(partial(real_pass, small, *arguments), at_full_size)

        def map_blocks(term: Any, shared: Any, blocks: Any, *rest: Any, **named: Any) -> Iterator:
            def at_full_size() -> Iterator:
                return real_map(term, *self._enlarged((shared, blocks)), lambda *_: None)

            small = partial(real_map, term, shared, blocks, *rest, **named)
            return self._in_chunks(small, at_full_size)

        replacements = [
            (devices, "on_cpu", lambda: False),
            # Every call is then made in this thread, and through `jax.jit`.
            (devices, "in_background", _without_a_thread),
            (compilation, "_on_the_only_device", lambda: False),
            (memory, "stated_bytes", lambda: card.USABLE_BYTES),
            (AcceleratorPass, "run", run_pass),
            (chunks, "map_blocks", map_blocks),
        ]
        with ExitStack() as stack, handled_by(self._on_whole_sample):
            for replacement in replacements:
                stack.enter_context(patch.object(*replacement))
            return outcome_of(row)

    def _on_whole_sample(self, call: Call) -> Any:
        """Nothing divides such a program, so it may take all of the memory."""
        if self._is_new(call):
            try:
                full = call._replace(arguments=_with_more_people(call.arguments, self._factor))
                lowered = full.lowered(lambda x: card.argument(x, self._full_shape(x)))
                self._compile(call.name, lowered, card.USABLE_BYTES)
            except Exception as error:
                self._fail(call.name, error)
        return call.run()

    def _in_chunks(self, small: Callable[[], Iterator], full: Callable[[], Iterator]) -> Iterator:
        """The results of the `small` pass. If it has a new program, the `full` pass is compiled."""
        new = []

        def run_and_note(call: Call) -> Any:
            if self._is_new(call):
                new.append(call.name)
            return call.run()

        with handled_by(run_and_note):
            results = list(small())
        if new:
            try:
                with handled_by(self._on_chunk), patch.object(jax, "device_put", lambda x, *_: x):
                    list(full())
            except Exception as error:
                self._fail(", ".join(new), error)
        return iter(results)

    def _on_chunk(self, call: Call) -> Any:
        signature = call.signature
        if signature not in self._results:
            lowered = call.lowered(lambda x: card.argument(x, np.shape(x)))
            self._compile(call.name, lowered, _CHUNK_BYTES)
            self._results[signature] = jax.tree.map(_zeros, lowered.out_info)
        return self._results[signature]

    def _is_new(self, call: Call) -> bool:
        count = len(self._seen)
        self._seen.add(call.signature)
        return len(self._seen) > count

    def _compile(self, name: str, lowered: Any, planned: int) -> None:
        digest = hashlib.sha256(lowered.as_text().encode()).digest()
        if digest in self._digests:
            return
        self._digests.add(digest)
        try:
            self._report(Program(name, planned, card.compiled(lowered)))
        except jax.errors.JaxRuntimeError as error:
            self._fail(name, error)

    def _fail(self, name: str, error: Exception) -> None:
        traceback.print_exception(error)
        cause = str(error).partition("\n")[0]
        self._report(Program(name, 0, error=f"{type(error).__name__}: {cause}"))

    def _full_shape(self, array: Any) -> tuple[int, ...]:
        return tuple(n * self._factor if n in self._lengths else n for n in np.shape(array))

    def _enlarged(self, tree: Any) -> Any:
        """With the data repeated."""

        def repeated(array: Any) -> Any:
            times = [self._factor if n in self._lengths else 1 for n in np.shape(array)]
            return np.tile(np.asarray(array), times) if self._factor in times else array

        return jax.tree.map(repeated, tree)


def _with_more_people(tree: Any, factor: int) -> Any:
    """A `Likelihood` counts its people in a static field too, which must agree with its arrays."""

    def is_people(node: Any) -> bool:
        return isinstance(node, People)

    def grown(node: Any) -> Any:
        if not is_people(node):
            return node
        return replace(node, room=tuple((rows, factor * count) for rows, count in node.room))

    return jax.tree.map(grown, tree, is_leaf=is_people)


def _without_a_thread(task: Callable[[], Any]) -> Callable[[], Any]:
    result = task()
    return lambda: result


def _lengths_that_grow(row: Row) -> set[int]:
    """The cases and the people, their blocks, and the rows and occasions of those."""
    cases = np.arange(CASES * row.copies)
    person = cases // row.example.occasions
    lengths = {len(cases), int(person.max()) + 1}
    for packed in (packing.single_cases(cases), packing.people(cases, person, one_row=False)):
        blocks, rows, occasions = packed.cases.shape
        lengths |= {blocks, blocks * rows, blocks * rows * occasions}
    return lengths


def _zeros(like: Any) -> np.ndarray:
    """They take no memory."""
    return np.broadcast_to(np.zeros((), like.dtype), like.shape)
