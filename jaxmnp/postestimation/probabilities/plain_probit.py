"""A probit without random terms, whose slopes in the utilities are densities of ties.

As alternative k's utility rises, it takes from j the people for whom the two are tied and best:

    −∂P_j / ∂V_k = f(U_k − U_j = 0) P(U_j is above all the others | U_k = U_j).

That is the same for k and j, and is a probit probability with one dimension fewer. So the delta
method needs one gradient for each pair of alternatives, and no second derivative.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from jaxmnp import validation
from jaxmnp.data import Design
from jaxmnp.models.outcomes.base import Outcome
from jaxmnp.numerics.devices import computing
from jaxmnp.numerics.qmc import QMCDraws, make_points
from jaxmnp.postestimation.precision import MOST_DRAWS, Request
from jaxmnp.postestimation.probabilities.base import (
    Direction,
    DrawIds,
    Prediction,
    case_chunks,
    draw_keys,
)
from jaxmnp.postestimation.probabilities.one_by_one import OneByOne
from jaxmnp.postestimation.probabilities.reduced import Reduced
from jaxmnp.runtime.blocks import BLOCK
from jaxmnp.runtime.chunks import gather_blocks, share_for
from jaxmnp.simulators.base import Contrasts
from jaxmnp.simulators.ghk import GHK, Choices


class _Ties(NamedTuple):
    """B ties. `difference` has 1 for k and −1 for j, and the `contrasts` put j above the rest."""

    mean: Float[Any, "B J"]
    difference: Float[Any, "B J"]
    contrasts: Contrasts
    draw_id: Int[Any, " B"]


def _log_densities(
    shared: tuple[Float[Array, "J J"], QMCDraws], ties: _Ties
) -> tuple[Float[Array, " B"], Float[Array, "B J"], Float[Array, "B J J"]]:
    """The log of each tie's density, and its gradients for the utilities' mean and covariance."""
    common_covariance, points = shared
    simulator = GHK()

    def logs(mean: Float[Array, "B J"], covariance: Float[Array, "B J J"]) -> Float[Array, " B"]:
        gap = (mean * ties.difference).sum(1)
        with_gap = (covariance * ties.difference[:, None]).sum(2)
        variance = (with_gap * ties.difference).sum(1)
        regression = with_gap / variance[:, None]
        given_tie = Choices(
            mean - regression * gap[:, None],
            covariance - regression[:, :, None] * with_gap[:, None],
            ties.contrasts,
        )
        contrasts, tilt = simulator._adapt(jax.lax.stop_gradient(given_tie))
        given_tie = given_tie._replace(contrasts=contrasts)
        of_being_best = simulator._log_probability(given_tie, tilt, points, ties.draw_id)
        return of_being_best - (gap**2 / variance + jnp.log(2 * np.pi * variance)) / 2

    covariance = jnp.broadcast_to(common_covariance, (len(ties.mean), *common_covariance.shape))
    results, pullback = jax.vjp(logs, ties.mean, covariance)
    of_mean, of_covariance = pullback(jnp.ones_like(results))
    return results, of_mean, of_covariance


@dataclass(frozen=True, eq=False)
class PlainProbit(OneByOne):
    """For three or more alternatives, and GHK."""

    def chunks(
        self, design: Design, request: Request, direction: Direction | None, draw_ids: DrawIds
    ) -> Iterator[Prediction]:
        if direction is None or direction.together or not request.linear:
            yield from super().chunks(design, request, direction, draw_ids)
            return
        reduced = Reduced.at(self.fit, request.rows)
        count = design.available.shape[1]
        first, second = np.triu_indices(count, 1)
        each = np.arange(count)
        size = count**2 * max(len(request.rows), count**2 // 2)
        for cases in case_chunks(len(design.weight), size):
            keys = draw_keys(request, draw_ids, cases)[0]
            densities = self._densities(reduced, design, cases, keys, request.draws)
            table = np.zeros((len(keys), count, count + 1, len(request.rows)))
            table[:, first, second] = table[:, second, first] = -densities
            table[:, each, each] = -table[:, :, :-1].sum(axis=2)
            table[:, :, :-1] *= reduced.offsets(direction.tangent, cases, is_tangent=True)[:, None]
            by_row = np.moveaxis(table, 3, 0)
            ids = None if draw_ids is None else draw_ids[cases]
            by_row[..., -1:] = self.by_case(design.take(cases), request, None, ids)
            yield Prediction(cases, by_row)

    def _densities(
        self,
        reduced: Reduced,
        design: Design,
        cases: slice,
        keys: UInt32[np.ndarray, " n"],
        draws: int,
    ) -> Float[np.ndarray, "n pairs S"]:
        """The density of each pair's tie. Its log is taken to first order around the first row."""
        means, covariances = reduced.offsets(design, cases), reduced.values.covariance
        available = design.available[cases]
        count = available.shape[1]
        first, second = np.triu_indices(count, 1)
        is_offered = available[:, first] & available[:, second]
        if not (total := is_offered.sum()):
            return np.zeros((*is_offered.shape, reduced.row_count))
        in_blocks = np.minimum(np.arange(total + -total % BLOCK), total - 1).reshape(-1, BLOCK)
        case, pair = (positions[in_blocks] for positions in np.nonzero(is_offered))
        difference = (np.eye(count)[second] - np.eye(count)[first])[pair]
        contrasts = Outcome().contrasts(first[pair], available[case] & (difference < 1), count - 2)
        ties = _Ties(means[case, :, 0], difference, contrasts, keys[case].view(np.int32))
        with computing():
            rng = validation.generator(self.seed, "ties")
            points = make_points("sobol", count - 3, draws, rng, max(draws, MOST_DRAWS))
            share = share_for(BLOCK * count**2)
            results = gather_blocks(_log_densities, (covariances[0], points), ties, share=share)

        def by_pair(result: np.ndarray) -> Float[np.ndarray, "n pairs _"]:
            table = np.zeros((*is_offered.shape, result[0, 0].size))
            table[is_offered] = result.reshape(in_blocks.size, -1)[:total]
            return table

        logs, of_mean, of_covariance = map(by_pair, results)
        steps = (covariances - covariances[0]).reshape(len(covariances), -1).T
        changes = of_mean @ (means - means[..., :1]) + np.tensordot(of_covariance, steps, 1)
        return np.exp(logs + changes) * is_offered[..., None]
