"""The Hessian of a probit that GHK integrates directly, in one pass.

The Hessian of log P is P''/P − ss', for the scores s. An ordinary pass gives P and s, and this one
gives P''. The coefficients move only the utilities' mean, and the other parameters only their
covariance. The simulator has the derivatives for those two, and this file takes them to the
parameters.

The chain rule through a Cholesky factor costs as much as a hundred draws. So where the cases allow,
a block is made of cases whose contrasts are the same and in nearly the same order. They are all
taken in one order, and share that work.
"""

from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmnp.data.design import case_blocks
from jaxmnp.engine.base import Shared
from jaxmnp.engine.direct import DirectEngine
from jaxmnp.engine.hessian_formula import HessianFormula, Plan, SetHessians
from jaxmnp.engine.packing import Block
from jaxmnp.engine.pass_steps import Kernel
from jaxmnp.engine.passes import Passes
from jaxmnp.engine.scores import Data, whole_block
from jaxmnp.models.reduced import Slopes
from jaxmnp.models.utility import Values
from jaxmnp.simulators import ghk_chain, ghk_hessian
from jaxmnp.simulators.ghk_hessian import Moments

# Blocks share their contrasts unless their padding would multiply the cases by more than this.
_MOST_PADDING = 2
# Cases are sorted by this many of their first contrasts. Even a million cases share no more.
_SORTED_CONTRASTS = 6
# A chunk's results have about this many entries, so that they stay in a CPU's cache.
_CHUNK_ENTRIES = 2**19


class _Results(NamedTuple):
    """A block's results. The last two are None unless random terms join the covariance.

    Attributes:
        covariance_slopes: The slopes of each group's `free_entries`, along the directions.
        curvature: What those entries' second derivatives add to the block's weighted Hessian.
    """

    logs: Float[Any, " B"]
    moments: Moments
    covariance_slopes: Float[Any, "G T E"] | None
    curvature: Float[Any, "T T"] | None


@dataclass(frozen=True)
class DirectHessian(HessianFormula):
    """`group` is the number of adjacent cases that share their contrasts: a block's, or 1."""

    alternatives: int
    group: int

    gives_ratios = True

    @classmethod
    def of(cls, passes: Passes) -> "DirectHessian | None":
        """The formula for these passes, or None unless GHK draws the errors directly."""
        if not isinstance(passes.engine, DirectEngine) or passes.engine.dimension == 0:
            return None
        _, size, _, alternatives = passes.blocks.design.available.shape
        counts = np.unique_counts(_kinds(*_by_row(passes.blocks))).counts
        fills_blocks = (-(-counts // size)).sum() * size <= _MOST_PADDING * counts.sum()
        # A random coefficient gives each case a covariance of its own.
        shares = fills_blocks and not len(passes.reduction.columns)
        return cls(alternatives, size if shares else 1)

    @property
    def cost(self) -> float:
        return 2 + self.alternatives**2 / (4 if self.group == 1 else 20)

    def plan(
        self,
        passes: Passes,
        values: Values,
        tangents: Values,
        logs: Float[np.ndarray, " rows"] | None,
    ) -> Plan:
        assert logs is not None
        blocks = passes.blocks._replace(extra=logs.reshape(passes.blocks.weight.shape))
        size = blocks.weight.shape[1]
        order = _alike_together(blocks, self.group > 1)

        # The lines that move coefficients come first.
        coefficients = int(tangents.coefficients.any(axis=1).sum())
        to_lines = np.eye(len(tangents.terms))
        directions = None
        if passes.engine.roles.in_covariance:
            directions = (tangents.covariance[coefficients:], tangents.terms[coefficients:])
        else:
            of_entries = ghk_chain.free_entries(tangents.covariance).T
            to_lines = np.vstack([to_lines[:coefficients], of_entries])
        contrasts = passes.engine.max_contrasts
        entries = size * contrasts**3 * (1 + contrasts / self.group)
        share = np.clip(_CHUNK_ENTRIES / entries / 16, 1 / 16, 1 / 2)
        return Plan(
            passes=replace(passes, blocks=blocks, order=order, runs_once=True),
            kernel=Kernel(_in_groups_of(self.group), "hot", share=float(share), sums=self.sums),
            directions=directions,
            given=passes.reduction.slopes(tangents.coefficients[:coefficients].T),
            completed=lambda sums: SetHessians(to_lines.T @ sums @ to_lines),
        )

    @staticmethod
    def sums(
        data: Data, results: _Results, given: Slopes
    ) -> tuple[Int[Any, " n"], Float[Any, "n P P"]]:
        xp = data.weight.__array_namespace__()
        blocks, groups, size, _ = results.moments.upper.shape
        mean_slopes = data.columns.along(given).astype(results.moments.upper.dtype)
        mean_slopes = mean_slopes.reshape(blocks * groups, size, *mean_slopes.shape[3:])
        moments, covariance_slopes = jax.tree.map(
            lambda x: x.reshape(blocks * groups, *x.shape[2:]),
            (results.moments, results.covariance_slopes),
        )
        by_group = ghk_chain.second_derivatives(moments, mean_slopes, covariance_slopes)
        total = by_group.reshape(blocks, groups, *by_group.shape[1:]).sum(1)
        if results.curvature is not None:
            before = (mean_slopes.shape[-1], 0)
            total += xp.pad(results.curvature, ((0, 0), before, before))
        # An accelerator's chunk is filled up with copies of a block, which must not count again.
        has_weight = (data.weight > 0).any(axis=1)
        return xp.arange(blocks), xp.where(has_weight[:, None, None], total, 0)


def _by_row(blocks: Block) -> list[Int[np.ndarray, "rows D"]]:
    """The higher and the lower alternatives of each row's contrasts."""
    contrasts = blocks.adaptation.contrasts
    rows = blocks.weight.size
    return [np.asarray(part).reshape(rows, -1) for part in (contrasts.higher, contrasts.lower)]


def _kinds(
    higher: Int[np.ndarray, "rows D"], lower: Int[np.ndarray, "rows D"]
) -> Int[np.ndarray, " rows"]:
    """A number for each row, which is the same for the same contrasts in any order."""
    count = int(max(higher.max(), lower.max())) + 1
    codes = np.random.default_rng(0).integers(2**56, size=(count, count))
    kinds = np.zeros(len(higher), codes.dtype)
    for rows in case_blocks(*higher.shape):
        kinds[rows] = codes[higher[rows], lower[rows]].sum(axis=1)
    return kinds


def _alike_together(blocks: Block, by_kind: bool) -> Int[np.ndarray, "blocks B"]:
    """A `Passes.order` of the rows that have weight. If `by_kind`, each block has one kind."""
    size = blocks.weight.shape[1]
    is_used = blocks.weight.ravel() > 0
    is_used[0] = True  # a host may have no others
    runs = [np.flatnonzero(is_used)]
    if by_kind:
        (rows,) = runs
        higher, lower = (part.take(rows, axis=0) for part in _by_row(blocks))
        kinds = _kinds(higher, lower)
        lower = lower[:, :_SORTED_CONTRASTS]
        digits = (lower.max() + 1.0) ** -np.arange(lower.shape[1])
        order = np.lexsort((lower @ digits, kinds))
        runs = np.split(rows[order], np.flatnonzero(np.diff(kinds[order])) + 1)
    padded = [np.append(run, np.full(-len(run) % size, ~run[-1])) for run in runs]
    return np.concatenate(padded).reshape(-1, size)


@cache
def _in_groups_of(group: int) -> Any:
    return partial(_block_results, group)


def _block_results(group: int, shared: Shared, data: tuple[Block, Array]) -> _Results:
    engine, values, points, directions = shared
    block = whole_block(*data)
    assert isinstance(engine, DirectEngine)
    assert points is not None
    middle = slice(group // 2, None, group)
    contrasts = jax.tree.map(lambda x: x[middle].repeat(group, 0), block.adaptation.contrasts)
    choices = engine.choices(values, block.with_adaptation(contrasts=contrasts))
    moments = ghk_hessian.moments(
        engine.simulator, choices, points, block.draw_id, block.weight, block.extra, group
    )
    if directions is None:
        return _Results(block.extra, moments, None, None)
    of_covariance, of_terms = directions
    one_of_each_group = jax.tree.map(lambda x: x[middle], block)

    def covariance(terms: Float[Array, " Q"]) -> Float[Array, "G J J"]:
        return engine.choices(values.replaced(terms=terms[None]), one_of_each_group).covariance

    (terms,) = values.terms
    slopes = of_covariance + jnp.einsum("gijq,tq->gtij", jax.jacfwd(covariance)(terms), of_terms)
    gradient = moments.covariance_gradient()
    curvature = (
        of_terms @ jax.hessian(lambda at: (gradient * covariance(at)).sum())(terms) @ of_terms.T
    )
    return _Results(block.extra, moments, ghk_chain.free_entries(slopes), curvature)
