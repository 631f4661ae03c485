"""All of a case's probabilities in one pass over the draws, for a kernel that has their formula.

A block holds pairs of a case and a row of parameters. So one market under thousands of a
posterior's draws fills its blocks as well as thousands of cases under one estimate do.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, UInt32

from jaxmnp import validation
from jaxmnp.data import Design
from jaxmnp.models.parts.base import Mixture
from jaxmnp.models.utility import Utilities, Values
from jaxmnp.numerics import normal
from jaxmnp.numerics.devices import computing
from jaxmnp.numerics.elementary import stored
from jaxmnp.numerics.qmc import QMCDraws, make_points
from jaxmnp.postestimation.precision import MOST_DRAWS, Request
from jaxmnp.postestimation.probabilities.base import (
    Direction,
    DrawIds,
    Prediction,
    Predictor,
    case_chunks,
    draw_keys,
)
from jaxmnp.postestimation.probabilities.one_by_one import OneByOne
from jaxmnp.postestimation.probabilities.reduced import Reduced
from jaxmnp.runtime.blocks import BLOCK
from jaxmnp.runtime.chunks import gather_blocks, share_for

_DRAWS_AT_A_TIME = 32
# With this many rows of parameters, each case gets whole blocks, so that a block shares its draws.
_MANY_ROWS = 4 * BLOCK


class _Model(eqx.Module):
    """What all blocks share. `together` is as in `Direction`."""

    utilities: Utilities
    points: QMCDraws
    kernel: Any = eqx.field(static=True)
    mixture: Mixture = eqx.field(static=True)
    together: bool = eqx.field(static=True)


class _Pairs(NamedTuple):
    """Each of B cases under its own values. If there is one key, all get the same draws."""

    values: Values
    design: Design
    keys: UInt32[Any, " #B"]
    tangent: tuple[Any, Any] | None


@dataclass(frozen=True, eq=False)
class ClosedForm(Predictor):
    seed: int = 0

    def cells(self, design: Design) -> int:
        return int(design.available.sum()) if self.fit.specification.random else 0

    def chunks(
        self, design: Design, request: Request, direction: Direction | None, draw_ids: DrawIds
    ) -> Iterator[Prediction]:
        if direction is not None and design.columns is not None:
            # A user's function may have no slope in a variable that stays as it is, and a
            # derivative in forward mode would then be NaN.
            yield from OneByOne(self.fit, seed=self.seed).chunks(
                design, request, direction, draw_ids
            )
            return
        specification = self.fit.specification
        reduced = Reduced.at(self.fit, request.rows)
        reduced = reduced._replace(values=reduced.values.replaced(covariance=None))
        utilities = reduced.reduction.utilities
        rng = validation.generator(self.seed, "predict")
        with computing():
            capacity = max(request.draws, MOST_DRAWS)
            dimension = utilities.size(utilities.all_terms)
            points = make_points("sobol", dimension, request.draws, rng, capacity)
        together = direction is not None and direction.together
        model = _Model(utilities, points, specification.kernel, specification.mixture, together)

        count = len(request.rows)
        width = count + -count % BLOCK if count >= _MANY_ROWS else count
        size = reduced.numbers_per_case(design)
        if direction is not None:
            size = 2 * size + direction.size * design.available.shape[1]
        for cases in case_chunks(len(design.weight), width * size):
            keys = draw_keys(request, draw_ids, cases)
            total = keys.shape[1] * width
            pair = np.minimum(np.arange(total + -total % BLOCK), total - 1).reshape(-1, BLOCK)
            case, row = np.divmod(pair, width)
            row = np.minimum(row, count - 1)
            keys = keys[row, case]
            if not dimension or (keys == keys[:, :1]).all():
                keys = keys[:, :1]
            by_pair = [reduced.designs(design, cases), None]
            if direction is not None:
                tangent = reduced.designs(direction.tangent, cases, is_tangent=True)
                by_pair[1] = (tangent.generic, tangent.added)  # type: ignore[call-overload]
            designs, tangents = jax.tree.map(lambda x, at=(row, case): x[at], by_pair)
            values = jax.tree.map(lambda x, row=row: x[row], reduced.values)
            pairs = _Pairs(values, designs, keys, tangents)
            with computing():
                tables = gather_blocks(_tables, model, pairs, share=share_for(BLOCK * size))
            tables = tables.reshape(-1, *tables.shape[2:])[:total]
            by_case = tables.reshape(-1, width, *tables.shape[1:])[:, :count]
            yield Prediction(cases, by_case.swapaxes(0, 1))


def _tables(model: _Model, pairs: _Pairs) -> Float[Array, "B J K+1"]:
    if len(pairs.keys) == 1:
        return jax.vmap(_table, (None, 0, 0, None, 0))(model, *pairs._replace(keys=pairs.keys[0]))
    return jax.vmap(_table, (None, 0, 0, 0, 0))(model, *pairs)


def _table(
    model: _Model, values: Values, case: Design, key: Array, tangent: tuple | None
) -> Float[Array, "J K+1"]:
    """One case's `Prediction.table`."""

    def probabilities(generic: Any, added: Any) -> Float[Array, " J"]:
        moved = case._replace(generic=generic, added=added)

        def of_class(position: Array) -> Array:
            return _in_class(model, model.utilities.of_class(values, position), moved, key)

        by_class = jax.vmap(of_class)(jnp.arange(model.utilities.class_count))
        return (jnp.exp(model.mixture.log_priors(values, moved))[:, None] * by_class).sum(0)

    at = (case.generic, case.added)
    if tangent is None:
        return probabilities(*at)[:, None]

    def along(moving: Float[Any, " J"]) -> tuple[Array, Array]:
        return jax.jvp(probabilities, at, (moving[:, None] * tangent[0], tangent[1]))

    count = len(case.available)
    moving = np.ones((1, count)) if model.together else np.eye(count)
    levels, slopes = jax.vmap(along, out_axes=(None, 1))(moving.astype(case.generic.dtype))
    return jnp.column_stack([slopes, levels])


def _in_class(model: _Model, values: Values, case: Design, key: Array) -> Float[Array, " J"]:
    """One case's probabilities in one latent class: their mean over draws of the random terms."""
    utilities, points = model.utilities, model.points
    design = jax.tree.map(lambda x: x[None], case)
    mean = utilities.mean(values, design)[0][:, None]
    if not (terms := utilities.all_terms):
        return model.kernel.probabilities(values.kernel, mean, case.available)[:, 0]
    loadings = utilities.loadings(values, design, terms)[0]
    shifts = points.shifts(key[None])
    size = points.batch_size(_DRAWS_AT_A_TIME)

    def add(batch: Array, total: Float[Array, "J R"]) -> Array:
        table = points.batch(batch, size)
        uniform = jax.vmap(points.uniform, (0, 0, None))(table, shifts, mean.dtype)[..., 0]
        effects = stored(utilities.draw(values, normal.ndtri(uniform), terms))
        by_draw = model.kernel.probabilities(
            values.kernel, mean + loadings @ effects, case.available
        )
        return total + jnp.where(batch * size + jnp.arange(size) < points.draws, by_draw, 0)

    zeros = jnp.zeros((len(mean), size), mean.dtype)
    return lax.fori_loop(0, points.batches(points.draws, size), add, zeros).sum(1) / points.draws
