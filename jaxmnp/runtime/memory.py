"""An accelerator's memory: how much there is, and how much the work on one block takes.

The work is measured on its traced program. Asking the compiler would cost a compilation for each
answer. XLA fuses many of the arrays that are counted here, so the real need is usually less.
"""

import functools
import math
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jaxtyping import PyTree

from jaxmnp.numerics import devices
from jaxmnp.runtime import cache as disk
from jaxmnp.runtime.compilation import disk_key, interpreting


def stated_bytes() -> int | None:
    """The memory that JAX may use on one device, if the device states it."""
    return (devices.local_devices()[0].memory_stats() or {}).get("bytes_limit")


def working_set(term: Callable, shared: PyTree, blocks: PyTree, on_disk: bool = False) -> int:
    """The bytes that `term(shared, block)` takes for each of the `blocks` that run together.

    With `on_disk`, the answer is kept beside the compiled code, so a later process traces nothing.
    """
    shapes = jax.eval_shape(_with_one_block, shared, blocks)
    leaves, structure = jax.tree.flatten(shapes)
    return _working_set(term, structure, tuple(leaves), devices.precision(), on_disk)


def _with_one_block(shared: PyTree, blocks: PyTree) -> tuple[PyTree, PyTree]:
    return shared, jax.tree.map(lambda x: x[0], blocks)


@functools.lru_cache(maxsize=64)
def _working_set(
    term: Callable, structure: Any, leaves: tuple, precision: str, on_disk: bool
) -> int:
    shapes = [(leaf.shape, leaf.dtype) for leaf in leaves]
    key = disk_key(("working set", term, structure, shapes, precision)) if on_disk else None
    if key is not None and (entry := disk.read(key)) is not None and entry.isdigit():
        return int(entry)
    shared, block = jax.tree.unflatten(structure, leaves)
    with interpreting():
        program = jax.make_jaxpr(term)(shared, block)
    total = 1 + sum(map(_bytes, jax.tree.leaves(block))) + _peak(program)
    if key is not None:
        disk.write(key, str(total).encode())
    return total


def _bytes(array: Any) -> int:
    """The bytes of anything with a shape and a dtype; 0 for JAX's tokens, which lack them."""
    return math.prod(array.shape) * array.dtype.itemsize if hasattr(array, "dtype") else 0


def _peak(program: Any) -> int:
    """The most bytes that a jaxpr's own arrays hold at once, when each lasts until its last use."""
    program = getattr(program, "jaxpr", program)
    last_use = {id(used): k for k, step in enumerate(program.eqns) for used in step.invars}
    last_use |= {id(result): len(program.eqns) for result in program.outvars}
    freed: Counter[int] = Counter()
    held = peak = 0
    for k, step in enumerate(program.eqns):
        sizes = [(_bytes(result.aval), last_use.get(id(result), k)) for result in step.outvars]
        if step.primitive.name == "mul" and sizes[0][1] == k + 1 < len(program.eqns):
            # XLA sums a product as it makes it. The product is often far the largest array.
            sizes = [] if program.eqns[k + 1].primitive.name == "reduce_sum" else sizes
        made = sum(size for size, _ in sizes)
        within = max(map(_peak, _inner_programs(step)), default=0)
        # A loop holds its state beside the work of one turn. A call's work includes its results.
        is_loop = step.primitive.name in ("scan", "while")
        peak = max(peak, held + (made + within if is_loop else max(made, within)))
        for size, last in sizes:
            freed[last] += size
        held += made - freed[k]
    return peak


def _inner_programs(step: Any) -> Iterator[Any]:
    for parameter in step.params.values():
        for value in parameter if isinstance(parameter, tuple) else (parameter,):
            if hasattr(value, "eqns"):
                yield value
