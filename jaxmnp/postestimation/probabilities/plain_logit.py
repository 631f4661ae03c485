"""A logit whose utilities are known, which NumPy computes with nothing to compile.

As alternative k's utility rises by v_k, the probability P_j rises by P_j (δ_jk − P_k) v_k. Sums of
such slopes over cases are matrix products.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jaxmnp.data import Design
from jaxmnp.postestimation.precision import Request
from jaxmnp.postestimation.probabilities.base import (
    Direction,
    DrawIds,
    Prediction,
    Predictor,
    case_chunks,
    numbers_per_case,
)
from jaxmnp.postestimation.probabilities.reduced import Reduced, Tastes

# About this many arrays of utilities are in use at a time, and should fit the processor's cache.
_ARRAYS = 16

ByCase = Float[np.ndarray, "S J n"]


@dataclass(frozen=True, eq=False)
class PlainLogit(Predictor):
    tastes: Tastes | None = None

    def cells(self, design: Design) -> int:
        return 0

    def chunks(
        self, design: Design, request: Request, direction: Direction | None, draw_ids: DrawIds
    ) -> Iterator[Prediction]:
        reduced = Reduced.at(self.fit, request.rows, self.tastes)
        alternatives = design.available.shape[1]
        width = 1 if direction is None else direction.size + 1
        for cases in case_chunks(len(design.weight), _ARRAYS * _size(design, request) * width):
            p = _probabilities(reduced, design, cases)
            table = p[:, :, None]
            if direction is not None:
                pv = p * _rises(reduced, direction, cases)
                if direction.together:
                    slopes = (pv - p * pv.sum(axis=1, keepdims=True))[:, :, None]
                else:
                    slopes = (np.eye(alternatives)[..., None] - table) * pv[:, None]
                table = np.concatenate([slopes, table], axis=2)
            yield Prediction(cases, np.moveaxis(table, 3, 1))

    def means(
        self, design: Design, request: Request, direction: Direction | None, draw_ids: DrawIds
    ) -> Float[np.ndarray, "S J K+1"]:
        weight = design.weight / design.weight.sum()
        if direction is None and request.linear:
            return self._linear_shares(design, weight, request.rows)[..., None]
        if direction is None or direction.together:
            return super().means(design, request, direction, draw_ids)
        reduced = Reduced.at(self.fit, request.rows, self.tastes)
        alternatives = design.available.shape[1]
        table = np.zeros((len(request.rows), alternatives, alternatives + 1))
        diagonal = np.arange(alternatives)
        for cases in case_chunks(len(weight), _size(design, request)):
            p = _probabilities(reduced, design, cases)
            weighted_pv = p * _rises(reduced, direction, cases) * weight[cases]
            table[..., :-1] -= p @ weighted_pv.mT
            table[:, diagonal, diagonal] += weighted_pv.sum(axis=2)
            table[..., -1] += p @ weight[cases]
        return table

    def _linear_shares(
        self, design: Design, weight: Float[np.ndarray, " N"], rows: Float[np.ndarray, "S P"]
    ) -> Float[np.ndarray, "S J"]:
        """The shares to first order. Share j has the gradient Σ w P_j (x_j − Σ_k P_k x_k)."""
        layout = self.fit.encoding.layout
        reduced = Reduced.at(self.fit, rows[:1])
        alternatives = design.available.shape[1]
        each = np.arange(alternatives)[:, None]
        shares = np.zeros(alternatives)
        # The last column collects the coefficients that `Layout` marks as absent.
        gradient = np.zeros((alternatives, rows.shape[1] + 1))
        for cases in case_chunks(len(weight), numbers_per_case(design) + rows.shape[1]):
            some = design.take(cases)
            p = _probabilities(reduced, design, cases)[0].T
            mean_variables = np.zeros((len(p), gradient.shape[1]))
            of_generic = p[..., None] * some.generic
            mean_variables[:, layout.generic] = of_generic.sum(axis=1)
            gradient[:, layout.generic] += np.tensordot(weight[cases], of_generic, 1)
            own = [(layout.case, some.case[:, None]), (layout.specific, some.specific)]
            for positions, variables in own:
                products = p[..., None] * variables
                mean_variables[:, positions] = products
                gradient[each, positions] += np.tensordot(weight[cases], products, 1)
            gradient -= (p.T * weight[cases]) @ mean_variables
            shares += weight[cases] @ p
        return shares + (rows - rows[0]) @ gradient[:, :-1].T


def _size(design: Design, request: Request) -> int:
    return len(request.rows) * design.available.shape[1]


def _probabilities(reduced: Reduced, design: Design, cases: slice) -> ByCase:
    utility = np.ascontiguousarray(reduced.offsets(design, cases).T)
    utility[:, ~design.available[cases].T] = -np.inf
    utility -= utility.max(axis=1, keepdims=True)
    exponentials = np.exp(utility, out=utility)
    exponentials /= exponentials.sum(axis=1, keepdims=True)
    return exponentials


def _rises(reduced: Reduced, direction: Direction, cases: slice) -> ByCase:
    """The slope of each alternative's utility."""
    return reduced.offsets(direction.tangent, cases, is_tangent=True).T
