"""The probabilities of a logit whose nests may overlap, and may hold other nests.

Each nest m has a sum over its alternatives j and its inner nests n,

    S_m = Σ_j (α_jm exp V_j)^(1/λ_m) + Σ_n S_n^(λ_n / λ_m),

and a member's probability within the nest is its term's share of S_m. The sums are formed from the
innermost nests outwards, and the probabilities are then multiplied from the top level inwards.
"""

from typing import Any

import jax.numpy as jnp
from jax.nn import logsumexp
from jaxtyping import Array, Bool, Float

from jaxmnp.models.nests.parameters import NestBlock
from jaxmnp.simulators.base import IMPOSSIBLE

# An allocation of zero counts as this, so that its logarithm is finite in float32 too.
_LEAST_ALLOCATION = 1e-30


def log_probabilities(
    block: NestBlock,
    params: Any,
    alternatives: Any,
    utility: Float[Any, "A R"],
    available: Bool[Any, "A #R"],
) -> tuple[Float[Array, "A R"], Float[Array, " R"]]:
    """For the alternatives at these positions: log P, and log Σ S_m^λ_m over the top level."""
    lambdas = block.lambdas(params)[:, None]
    allocations = block.allocations(params)[alternatives, :, None]
    counted = jnp.asarray(block.membership)[alternatives, :, None] & available[:, None]
    # A closed alternative may have a utility of -inf, which would make the slopes NaN.
    utility = jnp.where(available, utility, 0)
    log_allocations = jnp.log(jnp.maximum(allocations, _LEAST_ALLOCATION))
    terms = jnp.where(counted, (utility[:, None] + log_allocations) / lambdas, IMPOSSIBLE)
    log_sums = logsumexp(terms, axis=0)
    offered = counted.any(axis=0)

    levels = []
    for nests in reversed(block.inner_levels):
        parents = block.has_parent[nests].argmax(axis=1)
        is_child = block.has_parent[nests, :, None]
        of_inner = lambdas[nests] / lambdas[parents] * log_sums[nests]
        of_inner = jnp.where(offered[nests], of_inner, IMPOSSIBLE)
        by_parent = jnp.where(is_child, of_inner[:, None], IMPOSSIBLE)
        log_sums = logsumexp(jnp.concatenate([log_sums[None], by_parent]), axis=0)
        levels.append((nests, parents, of_inner - log_sums[parents]))
        # From here on, these nests count only through the nests that hold them.
        offered |= (is_child & offered[nests, None]).any(axis=0)
        offered = offered.at[nests].set(False)

    # Each nest's log probability, plus `log_total`.
    of_nests = jnp.where(offered, lambdas * log_sums, IMPOSSIBLE)
    log_total = logsumexp(of_nests, axis=0)
    for nests, parents, given_parent in reversed(levels):
        of_nests = of_nests.at[nests].set(of_nests[parents] + given_parent)
    return logsumexp(terms - log_sums + of_nests, axis=1) - log_total, log_total
